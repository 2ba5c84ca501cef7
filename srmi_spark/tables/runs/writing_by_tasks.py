"""A Spark run into a folder: one job writes the Parquet files of all its tables, and the driver commits them.

The rows never become the JVM's, and Delta's own jobs are spared. The driver reaches a folder anyway.
"""

import uuid
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
from deltalake import CommitProperties, Schema
from deltalake.exceptions import DeltaError
from deltalake.transaction import AddAction, create_table_with_add_actions

from ...engine.locations import Location
from ...engine.parquet_parts import part_checksums, write_parts
from ...engine.spark import fold, made_together, sum_over
from ...engine.storage_errors import Transient
from ...engine.sums import Sums, add
from ...engine.tasks import Fold
from ..commits import NO_STATISTICS, RECENT_COMMITS, RETENTION, labelled_version
from ..delta_types import delta_metadata
from ..local_store import LocalStore, _files, _open, _portable_schema
from ..own_files import added, takes_own_files
from ..spark_store import NEEDS_MAPPING
from .patching import Patched, staying_rows
from .read_back import compare_checksums

_BYTES_PER_TASK = 32 << 20  # smaller files are merged, or each night would add one


def is_possible(tables: Mapping[str, Any], names: Mapping[str, list[str]], place: Location) -> bool:
    """Left to Spark: a change of schema or properties, notes on columns, and features that writers must serve."""
    if place.kind != "path" or not place.url.startswith("file:"):
        return False
    if not made_together(list(tables.values())):
        folders = ((table, Path(place.child(name).name)) for name, table in tables.items())
        if not all(isinstance(t, Patched) and all(map(Path.is_file, t.files_in(folder))) for t, folder in folders):
            return False
    for name, table in tables.items():
        schema = _stored_schema(table, names[name])
        if any(map(NEEDS_MAPPING.search, schema.names)) or any(map(delta_metadata, table.schema)):
            return False
        if LocalStore().exists(place.child(name)):
            delta = _open(place.child(name))
            before, properties = _portable_schema(delta), delta.metadata().configuration
            alike = before == schema and RETENTION.keys() <= properties.keys()
            if not (alike and takes_own_files(delta)) or any(map(delta_metadata, before)):
                return False
    return True


def write(tables: Mapping[str, Any], names: Mapping[str, list[str]], place: Location) -> dict[str, int]:
    """The checksums are taken as the rows are written. The files that each commit names are then read in one job."""
    made, label = list(tables.values()), uuid.uuid4().hex
    folders = [Path(place.child(name).name).absolute() for name in tables]
    schemas = [_stored_schema(table, names[name]) for name, table in tables.items()]
    versions, named = {}, set[Path]()
    try:
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
        write_files = partial(write_parts, [str(folder / f"part-{label}-") for folder in folders], schemas)
        written = fold(made, write_files) if made_together(made) else _patch(made, folders, schemas, write_files)
        for number, name in enumerate(tables):
            files = {folders[number] / file: rows for file, rows in written[number][1]}
            actions = [added(*pair) for pair in files.items()]
            named |= files.keys()
            versions[name] = _commit(place.child(name), schemas[number], actions, label)
    except (DeltaError, OSError) as error:
        raise Transient(
            f"Cannot write the Delta tables in '{place.name}' ({type(error).__name__}). Check permissions and free "
            "space, or write to a place that the driver and all executors reach."
        ) from None
    finally:  # what failed or repeated tasks left
        for left in {file for folder in folders for file in folder.glob(f"part-{label}-*")} - named:
            left.unlink(missing_ok=True)
    _read_back(made, [(place.child(name), version) for name, version in versions.items()], schemas, written)
    return versions


def _patch(tables: list[Patched], folders: list[Path], schemas: list[pa.Schema], write_files: Fold) -> Sums:
    """Tasks copy the rows that stay, file by file. Those that are added pass through the driver."""
    shares = list[tuple[int, list[str]]]()
    for number, (table, folder) in enumerate(zip(tables, folders, strict=True)):
        taken = _BYTES_PER_TASK
        for size, file in sorted((file.stat().st_size, str(file)) for file in table.files_in(folder)):
            if taken + size > _BYTES_PER_TASK:
                shares.append((number, []))
                taken = 0
            shares[-1][1].append(file)
            taken += size
    readers = [partial(staying_rows, t.stays, stored, t.schema) for t, stored in zip(tables, schemas, strict=True)]
    copied = sum_over(tables[0].cluster, shares, partial(_copy, readers, write_files))
    return add(copied, write_files((number, rows) for number, t in enumerate(tables) for rows in t.added.batches()))


def _copy(readers: list[Any], write_files: Fold, share: tuple[int, list[str]]) -> Sums:
    number, files = share
    return write_files((number, rows) for rows in readers[number](files))


def _read_back(made: list[Any], commits: list[tuple[Location, int]], schemas: list[pa.Schema], written: Any) -> None:
    parts = []
    for number, (table, version) in enumerate(commits):
        if _portable_schema(delta := _open(table, version)) == schemas[number]:  # else none of its rows is found
            parts += [(number, str(Path(table.name, file).absolute())) for file in _files(delta, table, "path")]
    found = sum_over(made[0].cluster, parts, part_checksums) or {}
    for number, table in enumerate(made):
        compare_checksums(table.schema.names, written[number][0], found.get(number))


def _stored_schema(table: Any, names: list[str]) -> pa.Schema:
    return pa.schema(zip(names, table.schema.types, strict=True))


def _commit(table: Location, schema: pa.Schema, actions: list[AddAction], label: str) -> int:
    commit = CommitProperties(custom_metadata={"userMetadata": label})
    if LocalStore().exists(table):
        _open(table).create_write_transaction(list(actions), "overwrite", schema, commit_properties=commit)
    else:
        columns = Schema.from_arrow(schema)
        create_table_with_add_actions(
            table.name, columns, actions, configuration=RETENTION | NO_STATISTICS, commit_properties=commit
        )
    return labelled_version(LocalStore().commits(table, RECENT_COMMITS), label, table)
