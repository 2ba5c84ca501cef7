"""The record of which cells a run imputed, from which the data with its gaps can be rebuilt.

Delta keeps no order of rows, and a table need have no id. So the record has one row for each row of the data:
`key_0` hashes that row as it stood in the input, and `key_1` to `key_m` as it stands in each completed table (with an
id, `key_0` hashes the id and serves for all). `gaps` has one bit for each column, set where the input had no value.
Rows with equal hashes are equal, so it does not matter which is taken for which.

Under `keep_imputed` three more hashes tell the next night what changed: of the row's household or id, of its observed
values, and of the columns that no model reads.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..engine.protocol import Arrays, Decode, Finished, Table
from ..engine.row_hashing import row_hashes
from ..spec.cells import blanked
from ..spec.errors import SrmiError

DIGESTS = ("unit", "observed", "carried")
Digests = Callable[[pa.Table], list[np.ndarray]]


def record_schema(m: int, id_column: str | None, digests: bool = False) -> pa.Schema:
    keys = [(f"key_{number}", pa.int64()) for number in range(1 if id_column else m + 1)]
    return pa.schema([*keys, ("gaps", pa.binary()), *((name, pa.int64()) for name in DIGESTS * digests)])


def record_gaps(
    finished: Finished,
    completers: Sequence[Decode],
    schema: pa.Schema,
    filled: Mapping[str, Sequence[Any]],
    id_column: str | None,
    digests: Digests | None = None,
) -> Table:
    """`completers` make the completed tables, of `schema`. `filled` maps the imputed columns to their missing codes."""
    record = record_schema(len(completers), id_column, bool(digests))
    completers = [] if id_column else completers
    return finished.table(partial(_record, completers, schema, filled, id_column, digests, record), record)


def record_of_rows(
    schema: pa.Schema, filled: Mapping[str, Sequence[Any]], id_column: str, digests: Digests, rows: pa.Table
) -> pa.Table:
    """With an id, the record follows from the input alone."""
    return _record([], schema, filled, id_column, digests, record_schema(0, id_column, True), rows, {})


def row_keys(rows: pa.Table, id_column: str | None) -> np.ndarray:
    flat = [field.name for field in rows.schema if not pa.types.is_nested(field.type)]
    return row_hashes(rows, [id_column] if id_column else flat)


def _record(
    completers: Sequence[Decode],
    schema: pa.Schema,
    filled: Mapping[str, Sequence[Any]],
    id_column: str | None,
    digests: Digests | None,
    record: pa.Schema,
    rows: pa.Table,
    state: Arrays,
) -> pa.Table:
    keys = [row_keys(rows, id_column), *(row_keys(complete(rows, state), None) for complete in completers)]
    present = set(rows.column_names)
    gaps = np.zeros((rows.num_rows, len(schema)), bool)
    for index, name in enumerate(schema.names):
        if name in filled:
            gaps[:, index] = blanked(rows[name], filled[name]).is_null() if name in present else True
    bits = np.packbits(gaps, axis=1)
    cells = pa.Array.from_buffers(pa.binary(bits.shape[1]), len(bits), [None, pa.py_buffer(bits)])
    return pa.Table.from_arrays([*keys, cells.cast(pa.binary()), *(digests(rows) if digests else ())], schema=record)


def original_and_completed(tables: Sequence[Table], gaps: Table, id_column: str | None) -> Iterator[pa.Table]:
    """The data with its gaps, then each completed table, all with their rows in the order of the first table."""
    record = pa.concat_tables(gaps.batches())
    for number, table in enumerate(tables, 1):
        rows = pa.concat_tables(table.batches())
        places = _places(row_keys(rows, id_column), _keys(record, number))
        if number == 1:
            record = record.take(np.argsort(places))
            yield _emptied(rows, record["gaps"].combine_chunks())
        yield rows if number == 1 else rows.take(places)


def in_input_order(table: Table, number: int, gaps: Table, source: pa.Table, id_column: str | None) -> pa.Table:
    """Completed table `number`, which Spark holds in an order of its own, in the order of the rows of `source`."""
    record, rows = pa.concat_tables(gaps.batches()), pa.concat_tables(table.batches())
    record = record.take(_places(_keys(record, 0), row_keys(source, id_column)))
    return rows.take(_places(row_keys(rows, id_column), _keys(record, number)))


def _keys(record: pa.Table, number: int) -> np.ndarray:
    return record[f"key_{number}" if "key_1" in record.column_names else "key_0"].to_numpy()


def _places(hashes: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For each key, the row that has it."""
    by_hash, by_key = np.argsort(hashes, kind="stable"), np.argsort(keys, kind="stable")
    if not np.array_equal(hashes[by_hash], keys[by_key]):
        raise SrmiError("The run's tables do not match its record of imputed cells, so one was changed. Impute again.")
    places = np.empty_like(by_hash)
    places[by_key] = by_hash
    return places


def packed_bits(gaps: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """The record's column `gaps`, as a row of bytes for each row."""
    return np.frombuffer(b"".join(gaps.to_pylist()), np.uint8).reshape(len(gaps), -1)


def _emptied(rows: pa.Table, bits: pa.Array) -> pa.Table:
    gaps = np.unpackbits(packed_bits(bits), axis=1, count=rows.num_columns).astype(bool)
    columns = [
        pc.if_else(gap, pa.scalar(None, cells.type), cells) if gap.any() else cells
        for cells, gap in zip(rows.columns, gaps.T, strict=True)
    ]
    return pa.Table.from_arrays(columns, schema=rows.schema)
