"""Parquet files that PyArrow writes into the folder of a Delta table, for a commit to name."""

import json
from pathlib import Path

import pyarrow as pa
from deltalake import CommitProperties, DeltaTable
from deltalake.transaction import AddAction

from ..engine.local import BATCH_ROWS, cores, in_parallel
from ..engine.parquet_parts import part_writer

_PLAIN_FEATURES = {"timestampNtz", "appendOnly", "invariants"}


def takes_own_files(delta: DeltaTable) -> bool:
    """Whether it has no partitions, and no feature that writers must serve."""
    protocol = delta.protocol()
    plain = protocol.min_writer_version <= 2 or set(protocol.writer_features or [""]) <= _PLAIN_FEATURES
    return plain and not delta.metadata().partition_columns


def added(file: Path, rows: int) -> AddAction:
    about = file.stat()
    return AddAction(file.name, about.st_size, {}, about.st_mtime_ns // 10**6, True, json.dumps({"numRecords": rows}))


def overwrite(delta: DeltaTable, start: Path, rows: pa.Table, commit: CommitProperties) -> None:
    """In half the time and memory that deltalake's own writer takes. The table has that schema already.

    The files' names begin with `start`, and sort in the order of the rows.
    """
    size = -(-rows.num_rows // min(cores(), -(-rows.num_rows // BATCH_ROWS)))
    parts = {Path(f"{start}{n:05}.parquet"): rows.slice(at, size) for n, at in enumerate(range(0, rows.num_rows, size))}

    def write(file: Path) -> AddAction:
        with part_writer(str(file), rows) as writer:
            writer.write_table(parts[file], BATCH_ROWS)
        return added(file, parts[file].num_rows)

    try:
        actions = list(in_parallel(write, list(parts)))
    except BaseException:
        for file in parts:
            file.unlink(missing_ok=True)
        raise
    delta.create_write_transaction(actions, "overwrite", delta.schema(), commit_properties=commit)
