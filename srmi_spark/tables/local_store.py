"""Delta tables through deltalake, without a JVM."""

import os
import re
import shutil
import tempfile
import uuid
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.dataset
import pyarrow.fs
from deltalake import ColumnProperties, CommitProperties, DeltaTable, Transaction, WriterProperties, write_deltalake
from deltalake.exceptions import DeltaError, TableNotFoundError
from deltalake.fs import DeltaStorageHandler

from ..engine.local import BATCH_ROWS, LocalTable
from ..engine.locations import Location
from ..engine.parquet_parts import measurements
from ..engine.protocol import Table
from ..engine.storage_errors import Transient, storage_error
from ..spec.errors import SrmiError
from . import own_files, s3
from .commits import (
    APP_ID,
    NO_STATISTICS,
    RECENT_COMMITS,
    RETENTION,
    Commit,
    check_inside,
    column_names,
    labelled_version,
    last_write,
    unreadable,
)
from .delta_types import conform, delta_metadata, from_delta, stored_names
from .readers.parquet import PARQUET, PARQUET_ON_DISK


class LocalStore:
    def read(
        self, place: Location, version: int | None = None, schema: pa.Schema | None = None, confined: bool = False
    ) -> tuple[Table, int]:
        delta = _open(place, version)
        if confined or schema is not None:
            check_inside(place, delta.table_uri, _files(delta, place, "path"))
        stored = _portable_schema(delta)
        wanted = schema or stored
        stored_as = dict(zip(wanted.names, column_names(place, stored.names, schema), strict=True))

        def read(names: list[str]) -> pa.Table:
            columns = [stored_as[name] for name in names]
            try:
                plain = _plain_files(delta, place, stored)
                rows = _scanned(delta, stored, columns) if plain is None else plain.to_table(columns=columns)
                return conform(rows.select(columns), pa.schema([wanted.field(name) for name in names]))
            except (DeltaError, OSError, pa.ArrowException) as error:
                raise _of_the_store(error, place) or unreadable(place, version) from None

        return LocalTable(wanted, read), delta.version()

    def size(self, place: Location, version: int | None = None) -> int:
        """Bytes on disk."""
        return sum(_files(_open(place, version), place, "size_bytes"))

    def exists(self, place: Location) -> bool:
        if place.in_s3:
            return bool(s3.entries(place.child("_delta_log")))
        check_delta_path(place)
        try:
            return DeltaTable.is_deltatable(place.name)
        except TableNotFoundError:
            return False

    def occupied(self, place: Location) -> bool:
        if place.in_s3:
            return bool(s3.files(place))
        try:
            files = pa.fs.PyFileSystem(DeltaStorageHandler(place.name))
            return any(found.is_file for found in files.get_file_info(pa.fs.FileSelector("", True, True)))
        except (DeltaError, FileNotFoundError):
            return False

    def check_writable(self, place: Location) -> None:
        check_delta_path(place, writing=True)
        if place.in_s3:
            s3.check_writable(place)
        if lacks_hard_links(place):
            raise SrmiError(
                f"'{place.name}' lies on a Volume or another mounted store without hard links, where the local engine "
                "cannot commit Delta tables. Use --engine spark, or write to a catalog name or the store's own URL."
            )

    def write(self, table: Table, place: Location, names: list[str], after: int | None = None) -> int:
        assert isinstance(table, LocalTable)
        rows = table.to_arrow()
        fields = [pa.field(n, f.type, metadata=delta_metadata(f)) for n, f in zip(names, table.schema, strict=True)]
        rows = pa.Table.from_arrays(rows.columns, schema=pa.schema(fields))
        delta, label = _open(place) if self.exists(place) else None, uuid.uuid4().hex
        commit = CommitProperties(custom_metadata={"userMetadata": label})
        options: dict[str, Any] = {
            "mode": "overwrite",
            "commit_properties": commit,
            "configuration": RETENTION | NO_STATISTICS,
        }
        same_schema = False
        try:
            if delta:
                if absent := {k: v for k, v in RETENTION.items() if k not in delta.metadata().configuration}:
                    delta.alter.set_table_properties(absent)
                same_schema = (before := _portable_schema(delta)) == rows.schema
                same_schema &= list(map(delta_metadata, before)) == list(map(delta_metadata, table.schema))
                options |= {"schema_mode": None if same_schema else "overwrite", "configuration": None}
            if after is not None:  # the version that follows `delta`, or none: a rival's commit makes this one fail
                if after != (last_write(self.commits, place)["version"] if delta else -1):
                    raise DeltaError
                commit.max_commit_retries, commit.app_transactions = 0, [Transaction(APP_ID, after + 1)]
                options["mode"] = "overwrite" if delta else "error"
            target = delta if delta and after is not None else _uri(place)
            large = rows.num_rows > BATCH_ROWS and place.kind == "path" and after is None
            if large and delta and same_schema and own_files.takes_own_files(delta):
                own_files.overwrite(delta, Path(place.name, f"part-{label}-"), rows, commit)
            else:
                options |= {"storage_options": s3.delta_options(place), "writer_properties": _encodings(rows)}
                write_deltalake(target, rows.combine_chunks(), **options)  # which keeps the order within one chunk
        except (DeltaError, OSError) as error:
            if explained := _of_the_store(error, place):
                raise explained from None
            cause = "Spark wrote it with column mapping" if "column-map" in str(error) else type(error).__name__
            raise (SrmiError if "column-map" in str(error) else Transient)(
                f"Cannot write the Delta table '{place.name}' ({cause}). Check permissions and free space, "
                "write elsewhere, or use --engine spark."
            ) from None
        return labelled_version(self.commits(place, RECENT_COMMITS), label, place)

    def commits(self, place: Location, most: int) -> list[Commit]:
        return list(_open(place).history(most))

    def version(self, place: Location) -> int:
        return _open(place).version()

    def stamp(self, place: Location) -> str:
        delta = _open(place)
        return f"{delta.metadata().id} {delta.version()}"

    def hold(self, rows: pa.Table) -> Table:
        return LocalTable.of(rows)

    def drop(self, place: Location) -> None:
        if place.kind == "path":
            shutil.rmtree(place.name, ignore_errors=True)
        elif place.in_s3:
            s3.remove(place)
        elif self.exists(place):
            files = pa.fs.PyFileSystem(DeltaStorageHandler(place.name))
            for found in files.get_file_info(pa.fs.FileSelector("", recursive=True)):
                if found.is_file:
                    files.delete_file(found.path)


def _encodings(rows: pa.Table) -> WriterProperties:
    plain = ColumnProperties(dictionary_enabled=False, statistics_enabled="NONE")
    return WriterProperties(compression="SNAPPY", column_properties=dict.fromkeys(measurements(rows), plain))


def _files(delta: DeltaTable, place: Location, column: str) -> list[Any]:
    try:
        actions = pa.table(delta.get_add_actions())
    except (DeltaError, OSError):
        raise unreadable(place, delta.version()) from None
    return actions.select([column])[0].to_pylist() if actions.num_rows else []


def _portable_schema(delta: DeltaTable) -> pa.Schema:
    return pa.schema([from_delta(f.name, f.type, f.metadata) for f in pa.schema(delta.schema().to_arrow())])


def _open(place: Location, version: int | None = None) -> DeltaTable:
    check_delta_path(place)
    try:
        return DeltaTable(_uri(place), version=version, storage_options=s3.delta_options(place))
    except (DeltaError, OSError) as error:
        raise _of_the_store(error, place) or unreadable(place, version) from error


def _uri(place: Location) -> str:
    return f"s3://{place.key}" if place.in_s3 else place.name


def _of_the_store(error: Exception, place: Location) -> SrmiError | None:
    return storage_error(error, place.name) if place.in_s3 else None


def lacks_hard_links(place: Location) -> bool:
    """deltalake commits to a folder by one, and mounted stores have none."""
    if place.kind != "path":
        return False
    path = Path(place.name).absolute()
    nearest = next(filter(os.path.exists, (path, *path.parents)))
    try:
        with tempfile.TemporaryDirectory(prefix=".srmi_", dir=nearest) as trial:
            Path(trial, "a").touch()
            os.link(Path(trial, "a"), Path(trial, "b"))
    except OSError as error:
        return error.filename2 is not None  # which only the link sets
    return False


def check_delta_path(place: Location, writing: bool = False) -> None:
    """deltalake misreads these, or panics. With # or ? it finds no history, which only a writer needs."""
    misread = rf"[][|{'#?' * writing}]|%[0-9a-fA-F]{{2}}" if place.kind == "path" else r"[][|#?%*{}^~<>`\"\\]"
    name = os.path.realpath(place.name) if place.kind == "path" else place.key if place.in_s3 else ""
    if found := re.search(misread, name):
        raise SrmiError(f"The path of a Delta table cannot hold '{found[0]}', as '{place.name}' does. Choose another.")


def is_plain(delta: DeltaTable) -> bool:
    """Whether a table is just the rows of its files: no partitions, mapped names or deletion vectors."""
    protocol = delta.protocol()
    simple = protocol.min_reader_version == 1 or protocol.reader_features == ["timestampNtz"]
    return simple and not delta.metadata().partition_columns


def plain_paths(place: Location, version: int, schema: pa.Schema) -> list[str] | None:
    """The files of a table in a folder, if they are all there and hold just the rows of that schema."""
    delta = _open(place, version)
    check_inside(place, delta.table_uri, _files(delta, place, "path"))
    stored = _portable_schema(delta)
    alike = is_plain(delta) and stored.names == stored_names(schema.names) and stored.types == schema.types
    return files if alike and all(map(os.path.isfile, files := delta.file_uris())) else None


def _plain_files(delta: DeltaTable, place: Location, schema: pa.Schema) -> pa.dataset.Dataset | None:
    """They keep the stored order, while deltalake's own scan returns a table's parts as its threads finish them."""
    if not is_plain(delta):
        return None
    if not place.in_s3:
        files = sorted(delta.file_uris())
        return pa.dataset.dataset(files, schema, PARQUET_ON_DISK) if all(map(os.path.isfile, files)) else None
    names = sorted(_files(delta, place, "path"))
    if not all(re.fullmatch(r"\w[\w.-]*", name) for name in names):
        return None
    keys = [place.child(name).key for name in names]
    return pa.dataset.FileSystemDataset.from_paths(keys, schema, PARQUET, s3.filesystem(place))


def _scanned(delta: DeltaTable, stored: pa.Schema, columns: list[str]) -> pa.Table:
    """Asking for the schema has deltalake convert its string views, which PyArrow before 18 cannot."""
    scan = delta.scan(columns=columns)
    return pa.table(scan, schema=pa.schema([stored.field(name) for name in scan.schema.names]))
