"""Which records of an input are new, changed or gone since a run, whose record of gaps holds a digest of each."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engine.local import LocalTable
from ...engine.protocol import Arrays, Block, Table
from ...engine.row_hashing import count_blocks, row_hashes
from ...engine.sums import Sums
from ...spec.cells import blanked
from ...spec.plan import Plan, missing_codes
from ...spec.settings import Settings
from ...tables.imputed_mask import DIGESTS

MOST_HELD = 4_000_000  # keys of changed records, or their cells, on the driver


class Refit(Exception):
    """The earlier imputations cannot be kept. `reason` is a word for programs, and the message is for people."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


@dataclass(frozen=True)
class Records:
    """`unit` names the columns of the household, or the id. `codes` has each compared column's missing codes."""

    id: str
    unit: Sequence[str]
    codes: Mapping[str, Sequence[Any]]
    carried: Sequence[str]  # the columns whose cells may change without a change of the record

    @classmethod
    def of(cls, plan: Plan, settings: Settings, schema: pa.Schema) -> "Records":
        """The unit is the innermost cluster, or an outer one that shares a value.

        A PSU that only stands in for `cluster` is none: a few changes would touch them all.
        """
        assert settings.id
        clusters, codes = settings.cluster_keys[-1] if settings.cluster_keys else (), missing_codes(settings, schema)
        compared = {settings.id, *clusters, settings.time or settings.id, *plan.columns} & set(schema.names)
        sharing = [level for name in plan.columns if (level := settings.level_of(name)) is not None]
        unit = settings.cluster_keys[min(sharing)] if sharing else clusters if settings.cluster else [settings.id]
        carried = set(schema.names) - compared
        carried |= {name for name in compared if codes[name] and not getattr(plan.columns.get(name), "predicts", 0)}
        return cls(settings.id, list(unit), {name: codes[name] for name in sorted(compared)}, sorted(carried))

    def observed(self, rows: pa.Table) -> pa.Table:
        names = [name for name in self.codes if name in rows.column_names]
        return pa.table({name: blanked(rows[name], self.codes[name]) for name in names})

    def units(self, rows: pa.Table) -> np.ndarray:
        return row_hashes(rows, self.unit)

    def digests(self, rows: pa.Table) -> list[np.ndarray]:
        return [self.units(rows), row_hashes(self.observed(rows), list(self.codes)), row_hashes(rows, self.carried)]

    def among(self, units: np.ndarray, rows: pa.Table) -> pa.Table:
        return rows.filter(is_among(self.units(rows), units))


def is_among(hashes: np.ndarray, units: np.ndarray) -> pa.Array:
    return pc.is_in(hashes, pa.array(units, pa.int64()))


@dataclass(frozen=True)
class Changes:
    new: int
    changed: int
    deleted: int
    recopied: int  # records in which only a column changed that no model reads
    units: np.ndarray  # the hashes of the households, or records, that have any of the first three
    corrected: np.ndarray  # those of them that have a changed record


def held(table: Table) -> Table:
    """Local rows are otherwise made again whenever they are read."""
    return LocalTable.of(table.to_arrow()) if isinstance(table, LocalTable) else table


def find_changes(before: Table, now: Table, rows: int) -> Changes:
    """From two records of gaps."""
    old, new = (record.select(["key_0", *DIGESTS]) for record in (before, now))
    n_blocks = count_blocks(rows, len(old.schema))
    with closing(old.stack([new], "side").group(["key_0"], n_blocks, _as_arrays)) as blocks:
        (*counts, repeated), units, corrected = blocks.run(partial(_compare, MOST_HELD // n_blocks))
    if repeated:
        raise Refit("models_unfit", "Ids are repeated.")
    if any(part is None for part in units):
        raise Refit("share", "Too many records changed to list them.")
    added, changed, deleted, recopied = map(int, counts)
    return Changes(added, changed, deleted, recopied, *(np.unique(np.concatenate(each)) for each in (units, corrected)))


def _as_arrays(rows: pa.Table) -> Arrays:
    return {name: rows[name].to_numpy() for name in rows.column_names}


def _compare(most: int, block: Block) -> Sums:
    order = np.argsort(block.data["key_0"] * 2 + block.data["side"] - 1)
    ids, units, hashes, carried, sides = (block.data[name][order] for name in ("key_0", *DIGESTS, "side"))
    paired = ids[1:] == ids[:-1]
    equal = paired & (hashes[1:] == hashes[:-1]) & (units[1:] == units[:-1])
    alone, differs = (~(np.append(False, each) | np.append(each, False)) for each in (paired, equal))
    counts = [alone & (sides == 2), paired & ~equal, alone & (sides == 1), equal & (carried[1:] != carried[:-1])]
    counts.append(paired & (sides[1:] == sides[:-1]))
    found = [np.unique(each) for each in (units[differs], units[differs & ~alone])]
    listed = ([each if len(found[0]) <= most else None] for each in found)
    return np.array([np.count_nonzero(each) for each in counts]), *listed
