"""A stored Spark table less some rows and with others, which takes no join and no shuffle."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset

from ...engine.local import BATCH_ROWS, LocalTable
from ...engine.protocol import Table
from ...engine.spark import SparkTable
from ..delta_types import conform
from ..readers.parquet import PARQUET_ON_DISK
from .relational import mapped

Stays = Callable[[pa.Table], pa.Array]


@dataclass(frozen=True)
class Patched(SparkTable):
    """`stays` reads the columns `keys` of the `old` rows."""

    old: SparkTable = field(kw_only=True)
    keys: Sequence[str] = field(kw_only=True)
    stays: Stays = field(kw_only=True)
    added: Table = field(kw_only=True)

    @classmethod
    def over(cls, old: Any, keys: Sequence[str], stays: Stays, added: Table, schema: pa.Schema) -> "Patched":
        read = old.select(list(dict.fromkeys([*schema.names, *keys])))
        left: Any = mapped(read, partial(_staying, stays, schema.names), schema)
        new: Any = added.select(schema.names)
        new = SparkTable.from_arrow(old.cluster, new.to_arrow()) if isinstance(new, LocalTable) else new
        frame = left.frame.union(new.frame.coalesce(1) if isinstance(added, LocalTable) else new.frame)
        return cls(old.cluster, frame, schema, old.parts + new.parts, old=old, keys=keys, stays=stays, added=added)

    def select(self, names: Sequence[str]) -> SparkTable:
        """Spark cannot see that Python needs no other column."""
        return self.over(self.old, self.keys, self.stays, self.added, pa.schema(map(self.schema.field, names)))

    def files_in(self, folder: Path) -> list[Path]:
        """Those of the old rows, if that is their table."""
        return [folder / unquote(uri).rpartition("/")[2] for uri in self.old.frame.inputFiles()]


def staying_rows(stays: Stays, stored: pa.Schema, schema: pa.Schema, files: list[str]) -> Iterator[pa.Table]:
    """Of files whose columns are those of `schema`, under their `stored` names."""
    for part in pa.dataset.dataset(files, stored, PARQUET_ON_DISK).to_batches(batch_size=BATCH_ROWS, use_threads=False):
        rows = conform(pa.Table.from_batches([part]), schema)
        yield rows.filter(stays(rows))


def _staying(stays: Stays, names: list[str], rows: pa.Table) -> pa.Table:
    return rows.select(names).filter(stays(rows))
