"""Parquet files that Python tasks write and read by themselves, several times faster than through the JVM's rows."""

import os
import uuid
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress

import pyarrow as pa
import pyarrow.parquet as pq

from ..spec.errors import SrmiError
from .row_hashing import checksums
from .sums import Sums, add

_HEAD = 4_096


def measurements(rows: pa.Table) -> list[str]:
    """The columns of mostly distinct floats. Trying a dictionary on them doubles the time of writing them."""
    head = rows.slice(0, _HEAD)
    floats = (field.name for field in head.schema if pa.types.is_floating(field.type))
    return [name for name in floats if 2 * len(head[name].unique()) > head.num_rows]


def part_writer(path: str, rows: pa.Table) -> pq.ParquetWriter:
    """For rows like these. Statistics could skip none, as they lie in no order, and unrounded ones do not shrink."""
    measured, head = measurements(rows), rows.slice(0, _HEAD)
    packed = (pa.compress(head[name].drop_null().to_numpy().tobytes(), "snappy") for name in measured)
    compression = "none" if sum(map(len, packed)) > 0.9 * head.nbytes else "snappy"
    repeating = [name for name in rows.column_names if name not in measured]
    return pq.ParquetWriter(
        path, rows.schema, use_dictionary=repeating, compression=compression, write_statistics=False
    )


def write_parts(starts: Sequence[str], schemas: Sequence[pa.Schema], pieces: Iterable[tuple[int, pa.Table]]) -> Sums:
    """One task's file of each table. For each table's number: its checksums, and its files with their rows."""
    paths, writers = [f"{start}{uuid.uuid4().hex}.parquet" for start in starts], {}
    sums: Sums = {}
    try:
        with ExitStack() as stack:
            for number, rows in pieces:
                stored = pa.Table.from_arrays(rows.columns, schema=schemas[number])
                if number not in writers:
                    writers[number] = stack.enter_context(part_writer(paths[number], stored))
                writers[number].write_table(stored)
                sums = add(sums, {number: checksums(rows)})
    except OSError:
        raise SrmiError(
            f"Spark's executors cannot write in '{os.path.dirname(os.path.dirname(starts[0]))}'. Check permissions "
            "and free space, or write to a place that all of them reach."
        ) from None
    return {number: (total, [(os.path.basename(paths[number]), int(total[0]))]) for number, total in sums.items()}


def part_checksums(part: tuple[int, str]) -> Sums:
    (number, path), total = part, None
    with suppress(OSError, pa.ArrowException), pq.ParquetFile(path) as file:  # the count of rows will show it
        for group in range(file.num_row_groups):
            total = add(total, checksums(file.read_row_group(group, use_threads=False)))
    return {number: total}
