"""Delta tables through Spark, and Spark DataFrames in and out."""

import inspect
import os
import re
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import to_arrow_type
from pyspark.sql.types import StructField

from ..engine.cluster import Cluster, user_errors
from ..engine.locations import Location
from ..engine.protocol import Table
from ..engine.spark import SparkTable, spark_schema
from ..spec.errors import SrmiError
from .commits import (
    APP_ID,
    RECENT_COMMITS,
    RETENTION,
    Commit,
    check_inside,
    column_names,
    labelled_version,
    unreadable,
)
from .delta_types import check_names, delta_metadata, from_delta, stored_names
from .listing import holds_files
from .local_store import LocalStore, plain_paths

NEEDS_MAPPING = re.compile(r"[ ,;{}()\n\t=]")
_UNESCAPED = re.compile(r"[\w./-]+", re.ASCII)  # a path that Spark takes neither as a pattern nor as a URL
_REFUSES_OLD_VERSIONS = "spark.databricks.delta.vacuum.enforceTimeTravelWithinDeletedFileRetentionDuration"


def from_spark(
    cluster: Cluster, frame: DataFrame, schema: pa.Schema | None = None, files: int | None = None
) -> SparkTable:
    return SparkTable.of(cluster, frame, arrow_schema(frame) if schema is None else schema, files)


def arrow_schema(frame: DataFrame) -> pa.Schema:
    check_names(frame.columns)
    return pa.schema([_arrow_field(field) for field in frame.schema])


def _arrow_field(field: StructField) -> pa.Field:
    # PySpark 4.2 must be told the zone of a timestamp, which earlier ones take to be UTC.
    zone: dict[str, Any] = {"timezone": "UTC"} if "timezone" in inspect.signature(to_arrow_type).parameters else {}
    try:
        return from_delta(field.name, to_arrow_type(field.dataType, **zone), field.metadata)
    except TypeError:
        raise SrmiError(f"Column '{field.name}' has a type that Arrow cannot carry. Cast it or drop it.") from None


def to_spark(table: Table, names: Sequence[str] = ()) -> DataFrame:
    assert isinstance(table, SparkTable)
    frame = table.frame
    if any(known := list(map(delta_metadata, table.schema))):
        frame = frame.select([sql.col(f"c{i}").alias(f"c{i}", metadata=each) for i, each in enumerate(known)])
    return frame.toDF(*(names or table.schema.names))


def blank_codes(frame: DataFrame, codes: Mapping[str, Sequence[Any]]) -> DataFrame:
    names = frame.columns
    frame = frame.toDF(*(f"c{index}" for index in range(len(names))))
    columns = zip(map(sql.col, frame.columns), map(codes.get, names), strict=True)
    return frame.select([sql.when(~c.isin(*given), c) if given else c for c, given in columns]).toDF(*names)


@dataclass
class SparkStore:
    cluster: Cluster

    def read(
        self, place: Location, version: int | None = None, schema: pa.Schema | None = None, confined: bool = False
    ) -> tuple[Table, int]:
        if schema is not None and version is not None and (plain := self._plain(place, version, schema)):
            return plain, version
        try:
            pinned = self.version(place) if version is None else version
            frame, found = self._at_any_age(place, pinned)
            files = frame.inputFiles()
            if (confined or schema is not None) and place.kind != "table":  # a catalog governs its own files
                folder = Path(place.name).absolute().as_uri() if place.kind == "path" else place.name
                check_inside(place, folder, files)
            if schema is not None:
                frame = frame.select([f"`{name.replace('`', '``')}`" for name in column_names(place, found, schema)])
            return from_spark(self.cluster, frame, schema, len(files)), pinned
        except AnalysisException as error:
            raise unreadable(place, version) from error

    def _plain(self, place: Location, version: int, schema: pa.Schema) -> Table | None:
        """A run's table in a folder as its Parquet files, since Delta takes a second or two to open each table."""
        files = plain_paths(place, version, schema) if place.kind == "path" and place.url.startswith("file:") else None
        if not files or not all(_UNESCAPED.fullmatch(file) for file in files):
            return None
        reader = self.cluster.spark.read.schema(spark_schema(schema, stored_names(schema.names)))
        return from_spark(self.cluster, reader.parquet(*(f"file:{file}" for file in files)), schema, len(files))

    def _at_any_age(self, place: Location, version: int) -> tuple[DataFrame, list[str]]:
        """A table without our RETENTION still has the files of its old versions, unless it was vacuumed."""
        try:
            return self._at(place, version)
        except Exception as error:
            if "BEYOND_DELETED_FILE_RETENTION" not in str(error):
                raise
        try:
            self.cluster.spark.conf.set(_REFUSES_OLD_VERSIONS, "false")  # for good, since Connect resolves late
            return self._at(place, version)
        except Exception:
            raise SrmiError(
                f"This session refuses version {version} of '{place.name}' for its age. Raise the property "
                "delta.deletedFileRetentionDuration of the run's tables with ALTER TABLE."
            ) from None

    @user_errors()
    def _at(self, place: Location, version: int) -> tuple[DataFrame, list[str]]:
        if place.kind == "table":  # on Spark 3.5, the reader's option would give it the latest schema
            frame = self.cluster.spark.sql(f"SELECT * FROM {place.sql_name} VERSION AS OF {int(version)}")
        else:
            frame = self.cluster.spark.read.format("delta").option("versionAsOf", version).load(place.url)
        return frame, frame.columns

    def exists(self, place: Location) -> bool:
        if place.by_driver():
            return LocalStore().exists(place)
        if place.kind == "table" and not self.cluster.spark.catalog.tableExists(place.sql_name):
            return False  # quicker, and quieter in the logs, than a query that fails
        try:
            return bool(self.commits(place, 1))
        except AnalysisException:
            return False

    def occupied(self, place: Location) -> bool:
        if place.kind == "table":
            return self.cluster.spark.catalog.tableExists(place.sql_name)
        return holds_files(self.cluster, place)

    def write(self, table: Table, place: Location, names: list[str], after: int | None = None) -> int:
        assert isinstance(table, SparkTable)
        mapping = {"delta.columnMapping.mode": "name"} if any(map(NEEDS_MAPPING.search, names)) else {}
        if place.kind != "table" and self.exists(place):  # only a catalog's overwrite sets properties anew
            self._add_properties(place, RETENTION | mapping)
        writer = to_spark(table, names).write.format("delta").mode("overwrite").option("overwriteSchema", "true")
        writer = writer.option("userMetadata", label := uuid.uuid4().hex)
        # Rows lie in the order of a hash, so no file could be skipped by its statistics, which cost a quarter more.
        writer = writer.option("delta.dataSkippingNumIndexedCols", "0").options(**RETENTION, **mapping)
        if after is not None:  # Delta skips this write, or fails it, if a rival committed the same transaction
            writer = writer.option("txnAppId", APP_ID).option("txnVersion", after + 1)
        with user_errors():
            if place.kind == "table":
                writer.saveAsTable(place.sql_name)
            else:
                writer.save(place.url)
        return labelled_version(self.commits(place, RECENT_COMMITS), label, place)

    def version(self, place: Location) -> int:
        return self.commits(place, 1)[0]["version"]

    def stamp(self, place: Location) -> str:
        commit = self.commits(place, 1)[0]
        return f"{place.name} {commit['version']} {commit['timestamp']}"

    def hold(self, rows: pa.Table) -> Table:
        return SparkTable.from_arrow(self.cluster, rows)

    def drop(self, place: Location) -> None:
        if not self.cluster.remove(place) and self.exists(place):
            self.write(self.hold(pa.table({"dropped": pa.array([], pa.bool_())})), place, ["dropped"])

    def check_writable(self, place: Location) -> None:
        spark, _ = self.cluster.spark, place.url  # which refuses a URL that has no connector
        managed = "DATABRICKS_RUNTIME_VERSION" in os.environ or not self.cluster.has_context
        if not managed and "Delta" not in (spark.conf.get("spark.sql.extensions", "") or ""):
            raise SrmiError(
                "This Spark session has no Delta Lake, so the run could not be saved. Start it with Delta's "
                "extension, or stop it and let srmi_spark start one."
            )
        if place.kind == "table" and place.parent and not spark.catalog.databaseExists(place.parent):
            raise SrmiError(
                f"There is no schema {place.parent} for '{place.name}'. If a path is meant, start it with ./"
            )

    @user_errors()
    def commits(self, place: Location, most: int) -> list[Commit]:
        if place.by_driver():  # a second faster than asking Spark
            return LocalStore().commits(place, most)
        commits = self.cluster.spark.sql(f"DESCRIBE HISTORY {place.in_sql} LIMIT {most}")
        wanted = commits.selectExpr("version", "unix_micros(timestamp) AS timestamp", "operation", "userMetadata")
        return [row.asDict() for row in wanted.collect()]

    def _add_properties(self, place: Location, wanted: dict[str, str]) -> None:
        present = {row["key"] for row in self.cluster.spark.sql(f"SHOW TBLPROPERTIES {place.in_sql}").collect()}
        if absent := ", ".join(f"'{key}' = '{value}'" for key, value in wanted.items() if key not in present):
            with suppress(AnalysisException):  # for names that only deltalake takes unmapped, and which now go
                self.cluster.spark.sql(f"ALTER TABLE {place.in_sql} SET TBLPROPERTIES ({absent})")
