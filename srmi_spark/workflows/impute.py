"""The main job, from settings and input to m completed tables."""

import os
import secrets
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ..engine.local import one_blas_thread
from ..engine.locations import locate
from ..engine.progress import Progress
from ..engine.protocol import Arranged, Blocks, Table
from ..engine.row_hashing import count_blocks
from ..samplers.chained.sampler import run_chained
from ..samplers.clustered.placement import unplaced, with_clusters, without_clusters
from ..samplers.common.outcome import Outcome
from ..samplers.common.output import complete_rows, output_schema
from ..samplers.common.plausibility import implausible
from ..samplers.common.prepare_input import in_blocks, plan_for
from ..samplers.common.values import encode_block
from ..samplers.factored.checks import factored_plan
from ..samplers.factored.sampler import run_factored
from ..spec.decisions import Decision
from ..spec.errors import SrmiError, raise_together
from ..spec.hints import read_hints
from ..spec.plan import Plan
from ..spec.settings import Config, Settings, read_settings
from ..tables import codec
from ..tables.imputed_mask import Digests, record_gaps
from ..tables.runs.locks import Confirm, locked
from ..tables.runs.manifest import check_destination
from ..tables.sources import Source, engine_for, open_source, store_of
from .build_manifest import describe_run
from .run_data import RunData

Where = str | os.PathLike[str] | None
Sampler = Callable[[Blocks, int], Outcome]  # of the blocks and their number


def impute_with(frame: Any, config: Config, overrides: dict[str, Any], out: Where, report: Progress) -> RunData:
    settings, faults = read_settings(config, overrides)
    if settings.seed is None:
        settings = settings.model_copy(update={"seed": secrets.randbits(53)})
    if isinstance(frame, pd.DataFrame):
        frame = frame.copy()  # Arrow shares its memory, and the caller may go on to change it
    with closing(open_for(frame, settings, out, faults, report)) as source:
        plan, decisions = checked_plan(source, settings, faults)
        with publishing(out, source) as confirm:
            run = impute_planned(frame, source, plan, settings, sampler_of(plan, settings, decisions, report), report)
            if out is not None:
                run.write(out, report, confirm)
    return run


def open_for(
    frame: Any, settings: Settings, out: Where, faults: list[str], report: Progress, labels: Sequence[str] = ()
) -> Source:
    """The input, on an engine that can write to `out`."""
    destination = None if out is None else locate(out, "output")
    if destination:
        check_destination(destination, settings.engine)
    report("Reading", 0)
    try:
        hints = read_hints(settings).model_copy(update={"labels": labels})
        source = open_source(frame, engine_for(destination, settings.engine), hints, settings.scratch)
    except SrmiError as error:
        raise_together([*faults, str(error)])
    try:
        if destination:
            store_of(source.table).check_writable(destination)
    except BaseException:
        source.close()
        raise
    return source


def publishing(out: Where, source: Source) -> AbstractContextManager[Confirm]:
    """The lock is taken before the work, so that a second run is refused at once."""
    return nullcontext(lambda: None) if out is None else locked(locate(out, "output"), store_of(source.table))


def checked_plan(source: Source, settings: Settings, faults: list[str]) -> tuple[Plan, list[Decision]]:
    plan, decisions = plan_for(source, settings, faults)
    if settings.sampler == "factored":
        return factored_plan(plan, settings), [*decisions, *without_clusters(settings)]
    return placed_plan(plan, settings, source.table), decisions


def placed_plan(plan: Plan, settings: Settings, table: Table) -> Plan:
    return with_clusters(plan, settings, table, count_blocks(plan.rows, len(table.schema) + _state(plan, settings)))


def _state(plan: Plan, settings: Settings) -> int:
    """The cells that a row takes in a block, beside its columns."""
    gaps = sum(column.missing for column in plan.columns.values() if column.filled)
    return settings.m * gaps // plan.rows + plan.bulk


def sampler_of(plan: Plan, settings: Settings, decisions: list[Decision], report: Progress) -> Sampler:
    plan = unplaced(plan)

    def sample(blocks: Blocks, n_blocks: int) -> Outcome:
        run = run_factored if settings.sampler == "factored" else run_chained
        outcome = run(blocks, n_blocks, plan, settings, report)
        return replace(
            outcome, decisions=[*decisions, *outcome.decisions, *implausible(blocks, n_blocks, plan, settings.m)]
        )

    return sample


def impute_planned(
    frame: Any,
    source: Source,
    plan: Plan,
    settings: Settings,
    sample: Sampler,
    report: Progress,
    wrap: Callable[[Arranged], Arranged] = lambda blocks: blocks,
    digests: Digests | None = None,
) -> RunData:
    table, state, clusters, plan = source.table, _state(plan, settings), plan.clusters, unplaced(plan)
    report("Packing rows into blocks", 0)
    with (
        one_blas_thread(),
        in_blocks(table, settings.id, plan.rows, partial(encode_block, plan), state, clusters) as arranged,
    ):
        blocks = wrap(arranged)
        outcome = sample(blocks, count_blocks(plan.rows, len(table.schema) + state))
        finished = blocks.finish()
    schema = output_schema(plan, table.schema, settings.flags)
    completers = [partial(complete_rows, plan, schema, chain) for chain in range(settings.m)]
    tables = [finished.table(complete, schema) for complete in completers]
    filled = {name: column.missing_codes for name, column in plan.columns.items() if column.filled}
    record = record_gaps(finished, completers, schema, filled, settings.id, digests)
    manifest = describe_run(tables[0], plan.rows, source.origin, settings, outcome)
    original = frame if isinstance(frame, pd.DataFrame) else source.streamed
    fitted = outcome.fitted if settings.store_models else None
    kind = source.origin["kind"]
    return RunData(manifest, tables, original, kind, lambda: record, lambda: codec.encode(fitted) if fitted else None)
