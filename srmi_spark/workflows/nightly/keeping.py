"""`keep_imputed`: the next run from the last one, with only the new and changed records imputed.

Those are drawn from the stored models, chain by chain, so each table goes on standing for one draw of the parameters,
and Rubin's rules still hold. New models beside old imputations would not, so a refresh imputes every record.
"""

from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ...diagnostics.gates import run_gates
from ...engine.progress import Progress, silent
from ...engine.protocol import Table
from ...engine.storage_errors import can_retry
from ...engine.sums import Sums
from ...samplers.common.blurring.cells import is_round
from ...samplers.common.output import output_schema
from ...samplers.common.steps import StoredModels
from ...spec.columns import Column
from ...spec.decisions import Decision
from ...spec.errors import SrmiError, listed
from ...spec.plan import Plan
from ...spec.settings import Settings
from ...tables import codec
from ...tables.imputed_mask import record_of_rows, record_schema
from ...tables.runs.history import Manifest
from ...tables.runs.relational import mapped
from ...tables.sources import Source
from ..apply_models import apply_with
from ..build_manifest import made_now
from ..run_data import RunData
from .changes import Records, Refit, find_changes, held
from .content import key_of
from .merging import Redone, rows_of_units
from .withdrawal import withdraw

NOT_OF_THE_TABLES = {"engine", "scratch", "nightly", "analyses", "quality", "release"}


def updated(
    last: RunData, source: Source, plan: Plan, settings: Settings, decisions: list[Decision], report: Progress
) -> tuple[RunData, dict[str, int]]:
    """The run, and the counts of its records by what happened to them. Raises Refit."""
    table, kept, before = source.table, last.manifest["kept"], last.gaps()
    assert before
    fitted, records = _models(last, plan), Records.of(plan, settings, table.schema)
    schema = _schema(output_schema(plan, table.schema, settings.flags), last.tables[0].schema, plan, table.schema)
    filled = {name: column.missing_codes for name, column in plan.columns.items() if column.filled}
    record = partial(record_of_rows, schema, filled, records.id, records.digests)
    report("Finding the records that changed", 0)
    gaps = held(mapped(table, record, record_schema(last.m, records.id, digests=True)))
    changes = find_changes(before, gaps, plan.rows)
    touched = kept["changed"] + changes.new + changes.changed + changes.deleted
    if touched > settings.nightly.refresh_share * kept["rows"]:
        raise Refit("share", f"Since the fit to {kept['rows']:,} rows, {touched:,} have come, changed or gone.")
    fitted, withdrawn, lasting = withdraw(fitted, last.tables[0], table, plan, records, changes)
    redrawn = [np.union1d(changes.units, withdrawn.recipients(each, records)) for each in last.tables]

    report("Imputing the records that changed", 0)
    models, units = codec.encode(fitted), np.unique(np.concatenate(redrawn))
    wanted = rows_of_units(table, records, units, before, changes)
    imputed = wanted.select([records.id]).aggregate(len) or 0
    seed = int(key_of(last.manifest["settings"]["seed"], kept["run"], kept["nights"])[:13], 16)
    fresh = _fresh(replace(last, models=lambda: models), wanted, settings, seed) if imputed else None
    redone = Redone(records, schema, list(filled), wanted, fresh.tables if fresh else None, redrawn)
    if table.engine == "spark" and not changes.recopied and _alike(schema, last.tables[0].schema):
        tables, gaps = redone.patched(last.tables), redone.patched_record(before, record, changes.units)
    else:
        tables = redone.joined(table, last.tables)

    manifest = _manifest(last.manifest, fresh, plan, settings, lasting, decisions, tables[0])
    manifest["input"] = source.origin
    manifest["kept"] |= {"changed": touched, "nights": kept["nights"] + 1}
    _check_gates(manifest, settings)
    counts = {"new": changes.new, "changed": changes.changed, "deleted": changes.deleted}
    counts |= {"imputed_again": imputed - changes.new - changes.changed, "kept": plan.rows - imputed}
    return RunData(manifest, tables, gaps=lambda: gaps, models=lambda: models), counts


def _models(last: RunData, plan: Plan) -> StoredModels:
    try:
        fitted = codec.decode(last.models() or b"")
    except ValueError:
        raise Refit("models_unfit", "The last run holds no models that can be read.") from None
    if changed := sorted(fitted.scheme.plan.columns.keys() ^ plan.columns.keys()):
        raise Refit("columns", f"{listed(changed)} took part in the models and no longer does, or the reverse.")
    return fitted


def _schema(now: pa.Schema, before: pa.Schema, plan: Plan, given: pa.Schema) -> pa.Schema:
    """Where the last decimal has left a column of a text file, its imputations keep theirs."""
    for index, entry in enumerate(now):
        imputed = entry.name in plan.columns and plan.columns[entry.name].filled
        if entry.name not in before.names and (entry.name in given.names or entry.name in plan.columns):
            raise Refit("columns", f"The completed tables gain the column '{entry.name}'.")
        if imputed and (kind := before.field(entry.name).type) != entry.type:
            if pa.types.is_integer(entry.type) and kind == pa.float64():
                now = now.set(index, entry.with_type(kind))
            elif not (pa.types.is_integer(kind) and entry.type in (pa.int64(), pa.float64())):
                raise Refit("columns", f"Column '{entry.name}' is stored as another type.")
    return now


def _alike(now: pa.Schema, before: pa.Schema) -> bool:
    return (now.names, now.types) == (before.names, before.types)


def _fresh(last: RunData, rows: Table, settings: Settings, seed: int) -> RunData:
    try:
        fresh = apply_with(
            last, Source(rows, {"kind": "table"}), {"seed": seed, "scratch": settings.scratch}, None, silent
        )
    except SrmiError as error:
        if can_retry(error):
            raise
        raise Refit("models_unfit", f"The models cannot impute the changed records. {error}") from None
    _check_gates(fresh.manifest, settings)
    return fresh


def _check_gates(manifest: Manifest, settings: Settings) -> None:
    """The gates then judge a run of new models, rather than refuse every night what old ones cannot do."""
    for verdict in run_gates(manifest, settings.nightly.gates.model_copy(update={"r_hat": None})):
        if not verdict.passed:
            raise Refit("models_unfit", f"With the stored models, the gate {verdict.gate} fails.")


def _manifest(
    last: Manifest,
    fresh: RunData | None,
    plan: Plan,
    settings: Settings,
    lasting: Iterable[Decision],
    decisions: Iterable[Decision],
    first: Table,
) -> Manifest:
    """That of the fit, with tonight's counts. Those of cells that stay empty or break a rule only ever grow."""
    added = {record["name"]: record for record in fresh.manifest["columns"]} if fresh else {}
    columns = []
    for record in last["columns"]:
        more = added.get(record["name"], {})
        record = record | {"method": record["method"] or more.get("method")}
        record |= {key: record.get(key, 0) + more[key] for key in ("empty", "imputed_breaks") if more.get(key)}
        columns.append(record | {"filled": record["filled"] or more.get("filled", 0)})
    filled = {each["name"]: each for each in columns if plan.columns[each["name"]].filled}
    doubtful = [name for name, each in filled.items() if each.get("empty") or plan.filters(name)]
    empty = dict(zip(doubtful, first.select(doubtful).aggregate(_count_empty), strict=True)) if doubtful else {}
    for record in columns:
        missing = record["missing"] = plan.columns[name := record["name"]].missing
        somewhere = bool(missing and record["filled"])  # if not in the first table
        record["filled"] = max(missing - int(empty.get(name, 0)), int(somewhere)) if name in filled else 0
    of_the_fit = last["decisions"][: last["kept"]["decisions"]]
    of_the_fit += [each for each in map(asdict, lasting) if each not in of_the_fit]
    known = {(each["column"], each["kind"]) for each in of_the_fit}
    tonight = [*map(asdict, decisions), *(fresh.manifest["decisions"] if fresh else ())]
    warnings = {
        key: each for each in tonight if each["warning"] and (key := (each["column"], each["kind"])) not in known
    }
    given = {name: value for name, value in last["settings"].items() if name not in NOT_OF_THE_TABLES}
    given |= settings.model_dump(mode="json", include=NOT_OF_THE_TABLES, exclude_defaults=True)
    # The mean of one imputed cell is its donor's value.
    traces = {name: each for name, each in last["traces"].items() if not _of_one_value(each, plan.columns[name])}
    changed = {"engine": first.engine, "rows": plan.rows, "settings": given, "columns": columns, "traces": traces}
    changed |= {"decisions": [*of_the_fit, *warnings.values()], "kept": last["kept"] | {"decisions": len(of_the_fit)}}
    return last | made_now() | changed


def _count_empty(rows: pa.Table) -> Sums:
    return np.array([cells.null_count for cells in rows.columns])


def _of_one_value(trace: dict[str, Any], column: Column) -> bool:
    means, spreads = (np.array(trace[key], float) for key in ("mean", "sd"))
    return not column.categorical and bool((~is_round(means) & (spreads < 1e-6 * np.abs(means))).any())
