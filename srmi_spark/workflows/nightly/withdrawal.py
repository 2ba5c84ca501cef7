"""Taking back the values and labels that have left the input, from the stored models and from their recipients.

Amounts were blurred when they were handed on, so few records hold any: a label, code or date whose last holder left,
or a number that now looks like a mistake.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engine.protocol import Table
from ...engine.sums import Sums
from ...models.base.coding import Coding
from ...samplers.common.blurring.choosing import copies_donors, may_be_copied
from ...samplers.common.steps import StoredModels
from ...spec.cells import to_floats
from ...spec.decisions import Decision
from ...spec.drafting.init_hints import SENTINELS
from ...spec.errors import listed
from ...spec.plan import Plan
from .changes import Changes, Records, Refit
from .scrubbing import Values, coded_rows, codes_near, numbers_in, without_labels, without_values

_FAR, _APART, _BLURRED = 1.0, 0.1, 0.02  # shares of the range; by the last a blurred value may lie beyond it
_LEAST_CODE, _FAR_BELOW = 777, 50
_WRONG = (
    "has lost values that lay far out or look like codes for no answer. The stored models were fitted with them, "
    "so run once with --refresh"
)


@dataclass(frozen=True)
class Withdrawn:
    """What no completed table may go on holding: some numbers and labels, and the numbers outside some ranges."""

    numbers: Values = field(default_factory=dict)
    labels: dict[str, pa.Array] = field(default_factory=dict)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)

    def recipients(self, table: Table, records: Records) -> np.ndarray:
        """Their units."""
        if not (names := [*self.numbers, *self.labels, *self.ranges]):
            return np.empty(0, np.int64)
        narrow = table.select(list(dict.fromkeys([*records.unit, *names])))
        return np.unique(np.concatenate(narrow.aggregate(partial(self._holding, records))))

    def _holding(self, records: Records, rows: pa.Table) -> Sums:
        holds = np.zeros(rows.num_rows, bool)
        for name, values in self.numbers.items():
            holds |= np.isin(to_floats(rows[name].combine_chunks()), values)
        for name, labels in self.labels.items():
            holds |= np.asarray(pc.is_in(rows[name].combine_chunks(), labels.cast(rows[name].type)))
        for name, (low, high) in self.ranges.items():
            cells = to_floats(rows[name].combine_chunks())
            holds |= (cells < low) | (cells > high)
        return [records.units(rows.filter(holds))]


def withdraw(
    fitted: StoredModels, before: Table, table: Table, plan: Plan, records: Records, changes: Changes
) -> tuple[StoredModels, Withdrawn, list[Decision]]:
    """`before` is a completed table of the last run, and `plan` is tonight's.

    What a correction replaced waits until a record is deleted, since that may be the one which it came from. It does
    not wait if it lay beyond the values that remain, as a typing error does, or looks like a code for no answer.
    """
    stored, lost = fitted.scheme, _lost_labels(fitted.scheme.plan, plan, table)
    left, mended = _former_values(fitted, before, records, changes) if changes.changed or changes.deleted else ({}, {})
    former = {name: np.union1d(fitted.corrected.get(name, []), left.get(name, [])) for name in fitted.corrected | left}
    former = {name: values for name, values in former.items() if len(values)}
    ranges = {name: _range(plan, name) for name in former}
    beyond = any(values[0] < ranges[name][0] or values[-1] > ranges[name][1] for name, values in former.items())
    due = changes.deleted or beyond or any(_no_answers(values).any() for values in mended.values())
    gone, nearest = _no_longer_observed(former, table, records) if due else ({}, {})
    fitted = replace(fitted, corrected={} if due else former)

    withdrawn, decisions = Withdrawn(), []
    for name in (name for name in lost if plan.columns[name].filled):
        withdrawn.labels[name] = pa.array(lost[name], stored.plan.columns[name].storage)
    for name, values in gone.items():
        (low, high), delta = ranges[name], stored.plan.columns[name].delta
        wrong = _were_wrong(values, np.isin(values, mended.get(name, [])), low, high)
        decisions += [Decision(name, "wrong_values_gone", _WRONG, warning=True)] * bool(wrong.any())
        if plan.columns[name].filled and copies_donors(stored.plan, name):
            if len(copied := np.union1d(may_be_copied(values, name, stored.plan, stored.blurs), values[wrong])):
                withdrawn.numbers[name] = copied + delta
            below, above = (values[wrong] < low).any(), (values[wrong] > high).any()
            if below or above:
                reach = np.where([below, above], _BLURRED * np.minimum(high - low, np.abs([low, high])), np.inf)
                withdrawn.ranges[name] = (low + delta - reach[0], high + delta + reach[1])
    return without_labels(without_values(fitted, gone, nearest), lost), withdrawn, decisions


def _no_answers(values: np.ndarray) -> np.ndarray:
    """The usual codes, but for those that are as often answers."""
    return np.isin(values, SENTINELS) & (np.abs(values) >= _LEAST_CODE)


def _were_wrong(gone: np.ndarray, mended: np.ndarray, low: float, high: float) -> np.ndarray:
    """Those that look like mistakes beside the range that remains. That a correction replaced one is evidence too."""
    out, width = np.maximum(low - gone, gone - high), high - low
    code = np.isin(gone, SENTINELS) & (out > 0) & (mended | (gone < 0) & (low >= 0) | _no_answers(gone))
    far = (out > _FAR * width) | (gone > 0) & (gone < low / _FAR_BELOW)
    apart = (out > _APART * width) | (gone < low / 2) & (low >= 0)
    return far | code | mended & (apart | _no_answers(gone))


def _range(plan: Plan, name: str) -> tuple[float, float]:
    """A column of numbers counts as binary tonight, if only two values are left."""
    if not (column := plan.columns[name]).categorical:
        return column.observed_range
    numbers = to_floats(pa.array(column.levels, column.storage))
    return numbers.min(), numbers.max()


def _lost_labels(stored: Plan, plan: Plan, table: Table) -> dict[str, list[Any]]:
    lost = {}
    for name, column in stored.columns.items():
        known, now = [level for level in column.levels if level is not None], set(plan.columns[name].levels)
        if known and not plan.columns[name].categorical:  # a third value makes a binary column one of numbers
            now = set(table.select([name]).aggregate(partial(_present, pa.array(known, column.storage))))
        if absent := [level for level in known if level not in now]:
            lost[name] = absent
    columns = stored.columns.values()
    solved = (each.when for each in columns) if stored.rules or stored.telling else ()
    read = {name for each in (*solved, *stored.rules, *(c.derive for c in columns)) for name in stored.sources(each)}
    read |= {*stored.by, stored.clusters.time or "" if stored.clusters else ""}
    if fixed := [name for name in lost if name in read or stored.columns[name].derive]:
        raise Refit("erasure", f"A label of {listed(fixed)} has left the input, and the rules or groups need it.")
    return lost


def _present(labels: pa.Array, rows: pa.Table) -> Sums:
    return labels.filter(pc.is_in(labels.cast(rows[0].type), rows[0].combine_chunks())).to_pylist()


def _former_values(fitted: StoredModels, before: Table, records: Records, changes: Changes) -> tuple[Values, Values]:
    """Of the changed and deleted records, and of the changed ones. Only those that may be anywhere else, to be few."""
    scheme, known = fitted.scheme, numbers_in(fitted)
    known = {name: values.astype(np.float32) for name, values in known.items() if name in records.codes}
    exact = {name for name in known if copies_donors(scheme.plan, name) and name not in scheme.blurs}
    look = partial(_kept_elsewhere, known, exact, coded_rows(scheme), records, changes)
    found = before.select(list(dict.fromkeys([*records.unit, *known]))).aggregate(look)
    left, mended = ({name: np.unique(np.concatenate(parts[side])) for name, parts in found.items()} for side in (0, 1))
    return left, mended


def _kept_elsewhere(
    known: Values,
    exact: set[str],
    coded: Mapping[str, tuple[Coding, np.ndarray]],
    records: Records,
    changes: Changes,
    rows: pa.Table,
) -> Sums:
    """Compared in single precision, in which some models hold them."""
    rows, found = records.among(changes.units, rows), {}
    rows, corrected = map(records.observed, (rows, records.among(changes.corrected, rows)))
    for name, numbers in known.items():
        values = np.unique(to_floats(rows[name].combine_chunks().drop_null()))
        single = values.astype(np.float32)
        wanted = (numbers[np.searchsorted(numbers, single).clip(max=len(numbers) - 1)] == single) | (name in exact)
        if name in coded:
            wanted |= np.isin(codes_near(coded[name][0], values), coded[name][1]).any(axis=0)
        found[name] = [values[wanted]], [np.intersect1d(values[wanted], to_floats(corrected[name].combine_chunks()))]
    return found


@dataclass(frozen=True)
class _Neighbours:
    """For each of some values, the nearest observed ones below and above."""

    below: np.ndarray
    above: np.ndarray

    def __add__(self, other: "_Neighbours") -> "_Neighbours":
        return _Neighbours(np.maximum(self.below, other.below), np.minimum(self.above, other.above))


def _neighbours(records: Records, former: Values, rows: pa.Table) -> Sums:
    found, rows = {}, records.observed(rows)
    for name, values in former.items():
        ordered = np.concatenate([[-np.inf], np.sort(to_floats(rows[name].combine_chunks().drop_null())), [np.inf]])
        places = np.searchsorted(ordered, values)
        found[name] = _Neighbours(ordered[places - 1], ordered[places])
    return found


def _no_longer_observed(former: Values, table: Table, records: Records) -> tuple[Values, Values]:
    """Those of the former values, and for each the nearest that is."""
    gone, nearest = {}, {}
    found = table.select(list(former)).aggregate(partial(_neighbours, records, former)) if former else {}
    for name, near in found.items():
        if (absent := near.above != (values := former[name])).any():
            sides = np.array([near.below, near.above])[:, absent]
            distances = np.where(sides == 0, np.finfo(float).max, np.abs(sides - values[absent]))  # an amount stays one
            gone[name], nearest[name] = values[absent], distances.argmin(axis=0).choose(sides)
    return gone, nearest
