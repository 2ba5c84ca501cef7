"""Tonight's tables from the last run's, and the records that were imputed again."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engine.local import LocalTable
from ...engine.protocol import Table
from ...engine.sums import Sums
from ...tables.imputed_mask import DIGESTS
from ...tables.runs.relational import looked_up, mapped
from ...tables.sources import store_of
from .changes import MOST_HELD, Changes, Records, held, is_among

_UNIT = DIGESTS[0]


def rows_of_units(table: Table, records: Records, units: np.ndarray, record: Table, changes: Changes) -> Table:
    """On the driver if they are few, since each of Spark's jobs would take longer than all their sweeps."""
    rows = len(units)
    if list(records.unit) != [records.id]:
        rows = changes.new + changes.changed + record.select([_UNIT]).aggregate(partial(_count_among, units))
    if rows * len(table.schema) > MOST_HELD:
        return _only(table, records, units)
    return LocalTable.of(pa.concat_tables(table.aggregate(lambda rows: [records.among(units, rows)])))


@dataclass(frozen=True)
class Redone:
    records: Records
    schema: pa.Schema  # of the completed tables
    filled: list[str]
    rows: Table  # of the input
    drawn: Sequence[Table] | None  # those rows completed, if there are any
    units: Sequence[np.ndarray]  # that each table takes from them

    def joined(self, table: Table, last: Sequence[Table]) -> list[Table]:
        """The rows of the input, in its order, with the imputed columns of either."""
        added = (store_of(table).hold(t.to_arrow()) if isinstance(t, LocalTable) else t for t in self._added())
        pairs = zip(added, map(self._imputed_columns, last), strict=True)
        return [looked_up(table, self.records.id, pair, self.schema) for pair in pairs]

    def patched(self, last: Sequence[Table]) -> list[Table]:
        """Spark's tables without a join, for a night on which nothing else changed."""
        from ...tables.runs.patching import Patched

        records, tables = self.records, list[Table]()
        for old, units, cells in zip(last, self.units, self._added(), strict=True):
            whole = held(looked_up(_only(self.rows, records, units), records.id, [cells], self.schema))
            tables.append(Patched.over(old, records.unit, partial(_outside, records.units, units), whole, self.schema))
        return tables

    def patched_record(self, last: Table, record_of: Callable[[pa.Table], pa.Table], units: np.ndarray) -> Table:
        from ...tables.runs.patching import Patched

        renewed = mapped(_only(self.rows, self.records, units), record_of, last.schema)
        return Patched.over(last, [_UNIT], partial(_outside, _recorded_units, units), renewed, last.schema)

    def _added(self) -> Iterator[Table]:
        drawn = self.drawn or [LocalTable.of(self.schema.empty_table())] * len(self.units)
        for table, units in zip(drawn, self.units, strict=True):
            yield self._imputed_columns(_only(table, self.records, units))

    def _imputed_columns(self, table: Table) -> Table:
        """With the id and the flags. A column that had no gap before tonight has no flags yet."""
        own = (self.records.id, *self.filled)
        names = [name for name in self.schema.names if name in own or name not in self.rows.schema.names]
        present = [name for name in names if name in table.schema.names]
        if present == names:
            return table.select(names)
        return mapped(table.select(present), partial(_flagged, names), pa.schema(map(self.schema.field, names)))


def _flagged(names: list[str], rows: pa.Table) -> pa.Table:
    return pa.table([rows[n] if n in rows.column_names else pa.repeat(False, rows.num_rows) for n in names], names)


def _only(table: Table, records: Records, units: np.ndarray) -> Table:
    return held(mapped(table, partial(records.among, units), table.schema))


def _recorded_units(record: pa.Table) -> np.ndarray:
    return record[_UNIT].to_numpy()


def _outside(units_of: Callable[[pa.Table], np.ndarray], units: np.ndarray, rows: pa.Table) -> pa.Array:
    return pc.invert(is_among(units_of(rows), units))


def _count_among(units: np.ndarray, record: pa.Table) -> Sums:
    return record.filter(is_among(_recorded_units(record), units)).num_rows
