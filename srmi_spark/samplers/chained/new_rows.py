"""Imputing new rows from a run's last draws. Chain i of the new rows goes with table i of the run."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ...engine import serialisation
from ...engine.protocol import Block, Blocks
from ...engine.sums import Sums, add
from ...spec.cells import as_cell, is_number, storable_range
from ...spec.columns import Column
from ...spec.decisions import Decision
from ...spec.errors import SrmiError, listed, raise_together
from ...spec.labels import folded
from ...spec.plan import Plan
from ...spec.profile import Profile, bulk_cells
from ..clustered.structure import household_breaks, survey_clusters
from ..common.column_statistics import take_census
from ..common.outcome import Outcome, conclude
from ..common.steps import START, Drawn, ImputationPass, Scheme, StoredModels, audit
from .schedule import in_turns

_TOGETHER = "Impute the old and the new rows together instead."
_FIRST_SWEEP = 1 << 20  # beyond any of the run, whose random streams the new rows must not repeat


def check_columns(fitted: StoredModels, schema: pa.Schema) -> None:
    plan = fitted.scheme.plan
    faults = (
        [f"The run matched {listed(fitted.searched)} by an exact search of its rows. {_TOGETHER}"]
        if fitted.searched
        else []
    )
    needed = [name for name, column in plan.columns.items() if not column.derive]
    needed += plan.clusters.keys[-1] if plan.clusters else ()
    if absent := [name for name in dict.fromkeys(needed) if name not in schema.names]:
        faults.append(f"The new rows lack {listed(absent)}, which the run's models use. Add them, even if empty.")
    raise_together(faults)


def adapt(
    fitted: StoredModels,
    schema: pa.Schema,
    profiles: Mapping[str, Profile],
    codes: Mapping[str, tuple[Any, ...]],
    seed: int,
) -> tuple[StoredModels, list[Decision]]:
    """The run's scheme with the new rows' counts, types, labels and missing codes."""
    scheme, rows = fitted.scheme, next(iter(profiles.values())).rows
    columns = dict(scheme.plan.columns)
    faults, decisions = [], []
    for name, column in scheme.plan.columns.items():
        profile = profiles.get(name, Profile(rows, rows, frozenset()))
        try:
            columns[name] = column = _retyped(column, schema.field(name).type if profile.observed else column.storage)
            unseen = _unseen(scheme.plan, column, profile)
        except SrmiError as error:
            faults.append(f"Column '{name}' {error}")
            continue
        columns[name] = replace(
            column, missing=profile.missing, levels=(*column.levels, *unseen), missing_codes=codes.get(name, ())
        )
        if unseen:
            message = f"has {len(unseen)} label(s) that the run never saw; they are kept, and predict as the average"
            decisions.append(Decision(name, "unseen_levels", message, warning=True))
        spellings = {folded(level) for level in column.levels if isinstance(level, str)}
        if alike := sum(isinstance(label, str) and folded(label) in spellings for label in unseen):
            message = f"{alike:,} of its labels differ from one of the run only in case or spaces. Spell them alike"
            decisions.append(Decision(name, "alike_labels", message, warning=True))
        if profile.missing and not column.filled and (column.predicts or name in scheme.plan.by):
            faults.append(_no_model(name))
    raise_together(faults)
    plan = replace(scheme.plan, columns=columns, rows=rows, bulk=bulk_cells(profiles))
    idle = {name for name, was in scheme.plan.columns.items() if was.method and not was.missing + columns[name].missing}
    return _without(replace(fitted, scheme=replace(scheme, plan=plan, seed=seed)), idle), decisions


def _without(fitted: StoredModels, idle: set[str]) -> StoredModels:
    """Columns that have gaps neither in the run nor now stay as they are, and get no flags."""
    scheme, drawn = fitted.scheme, [visit for visit in fitted.drawn if visit.name not in idle]
    columns = {name: replace(each, method=None) if name in idle else each for name, each in scheme.plan.columns.items()}
    position = {visit.name: scheme.book.position[visit.name] for visit in drawn}
    scheme = replace(scheme, plan=replace(scheme.plan, columns=columns), book=replace(scheme.book, position=position))
    return replace(fitted, scheme=scheme, drawn=drawn, sweeps=fitted.sweeps if len(position) > 1 else 1)


def _no_model(name: str) -> str:
    return (
        f"Column '{name}' has gaps where the run had none, so it has no model for them. Make the run with "
        "`store_models: all`, which serves all but `by` and the design, or impute the old and the new rows together."
    )


def _retyped(column: Column, storage: pa.DataType) -> Column:
    """Any type of number serves for any other, since pandas turns integers with gaps into floats."""
    if storage == column.storage:
        return column
    levels = [None if cell is None else as_cell(cell, storage) for cell in column.levels]
    if not (is_number(storage) and is_number(column.storage)) or levels.count(None) > column.levels.count(None):
        raise SrmiError(f"holds {storage}, but in the run it held {column.storage}. Cast it.")
    (low, high), (lowest, highest) = column.possible, storable_range(storage)
    return replace(column, storage=storage, levels=tuple(levels), possible=(max(low, lowest), min(high, highest)))


def _unseen(plan: Plan, column: Column, profile: Profile) -> list[Any]:
    if not column.categorical:
        spike = column.type == "semicontinuous" and profile.lowest == 0
        if column.transform and not spike and (profile.lowest < 0 or (profile.lowest == 0 and not column.power)):
            raise SrmiError("has values that its `transform` cannot take. Mend them, or declare `missing_codes`.")
        return []
    if profile.distinct is None:
        raise SrmiError("has thousands of labels that the run never saw. Is it the same column?")
    unseen = sorted(profile.distinct - set(column.levels))
    expressions = (e for each in plan.columns.values() for e in (each.when, each.lower, each.upper, each.derive) if e)
    amount = is_number(column.storage) and not column.predicts  # that had few values, and that rules read as a number
    read = not amount and any(column.name in each.columns for each in (*expressions, *plan.rules))
    if unseen and (column.name in plan.by or read):
        raise SrmiError(f"has {len(unseen)} label(s) that the run never saw, and a rule or `by` reads it. {_TOGETHER}")
    return unseen


def run_new_rows(blocks: Blocks, n_blocks: int, fitted: StoredModels, decisions: list[Decision]) -> Outcome:
    """With the parameters fixed blocks are independent, so many sweeps take one pass if the models fit a message."""
    scheme, groups = fitted.scheme, {visit.name: visit.draws[0].keys() for visit in fitted.drawn}
    faults = []
    for name, census in take_census(blocks, scheme.plan, n_blocks).items():
        modelled, needed = groups.get(name, ()), np.flatnonzero(census.recipients).tolist()
        if scheme.plan.columns[name].method and None not in modelled and not set(needed) <= set(modelled):
            faults.append(_no_model(name))
    raise_together(faults)
    if scheme.plan.clusters:
        survey_clusters(blocks, scheme.plan, decisions)
    sweeps = range(_FIRST_SWEEP, _FIRST_SWEEP + fitted.sweeps)
    last = [visit for visit in fitted.drawn if visit.sweep != START]
    starts = {visit.name: visit for visit in fitted.drawn if visit.sweep == START and len(sweeps) > 1}
    first = [starts.get(visit.name, visit) for visit in last]
    steps = [*_in_steps(first, sweeps[:1]), *_in_steps(last, sweeps[1:])] if starts else _in_steps(last, sweeps)
    sums: Sums = None
    for number, step in enumerate(steps, 1):
        sums = add(sums, blocks.run(_Sweeps(scheme, *step, sweeps[-1], last=number == len(steps)), keep=True))
    (_, moments, counted), counts = sums
    decisions += household_breaks(blocks, scheme.plan, scheme.chains)
    moments = {(name, sweep - _FIRST_SWEEP): sums for (name, sweep), sums in moments.items()}
    fallbacks = Counter({(name, sweep - _FIRST_SWEEP, *rest): n for (name, sweep, *rest), n in counted.items()})
    # Each chain keeps its own parameters, so the chains differ for good, and R-hat says nothing.
    return conclude(scheme, fitted.sweeps, decisions, {}, fallbacks, moments, counts, with_r_hat=False)


def _in_steps(visits: list[Drawn], sweeps: range) -> list[tuple[list[Drawn], range]]:
    turns = list(in_turns(visits, [len(serialisation.dumps(visit)) for visit in visits]))
    return [(turns[0], sweeps)] if len(turns) == 1 else [(turn, range(s, s + 1)) for s in sweeps for turn in turns]


@dataclass(frozen=True)
class _Sweeps:
    scheme: Scheme
    visits: list[Drawn]
    sweeps: range
    last_sweep: int
    last: bool

    def __call__(self, block: Block) -> Sums:
        drawn = [Drawn(visit.name, sweep, visit.draws) for sweep in self.sweeps for visit in self.visits]
        sums = ImputationPass(self.scheme, drawn, 0, {}, self.sweeps.stop, self.last_sweep)(block)
        return sums, audit(self.scheme, block) if self.last else None
