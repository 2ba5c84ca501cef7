"""A Parquet file or folder, with what pandas and Spark meant by it."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset

from ...engine.locations import Location
from ...engine.storage_errors import storage_error
from ...spec.decisions import Decision
from ...spec.errors import SrmiError, listed
from ...spec.metadata import notes, with_notes
from .. import s3
from ..delta_types import check_names, conform, load_schema, needs_nanoseconds, portable
from .pandas_parquet import named_range, with_order, with_ranges
from .rows import FileRows

# Spark's INT96 timestamps hold microseconds; as nanoseconds, the year 9999 would overflow.
_IN_MICROSECONDS = {"coerce_int96_timestamp_unit": "us"}
PARQUET = pa.dataset.ParquetFileFormat(_IN_MICROSECONDS)
PARQUET_ON_DISK = pa.dataset.ParquetFileFormat(_IN_MICROSECONDS, {"pre_buffer": False})  # half the memory
_SPARK_READS = {
    "bool", "int8", "int16", "int32", "int64", "float", "double", "string", "large_string", "binary", "large_binary",
    "date32[day]",
}  # fmt: skip


def parquet_rows(place: Location, decisions: list[Decision]) -> tuple[FileRows, bool]:
    """The rows, and whether Spark's own reader would give the same."""
    with _explained(place.name):
        dataset, instants, alike = _dataset(place, decisions)
        meant = pa.schema([_as_meant(field, dataset.schema, instants) for field in dataset.schema])
        finest = [field.name for field in meant if pa.types.is_timestamp(field.type) and field.type.unit == "ns"]
        scan = (batch for batch in dataset.to_batches(columns=finest)) if finest else ()
        exact = {name for batch in scan for name in finest if needs_nanoseconds(batch[name])}
        has_categories = any(pa.types.is_dictionary(kind) for kind in meant.types)
        head = dataset.head(1) if has_categories else dataset.schema.empty_table()
        schema = portable(conform(head, meant), exact).schema

    def batches() -> Iterator[pa.Table]:
        with _explained(place.name):
            for batch in with_ranges(dataset.scanner(batch_readahead=2, fragment_readahead=1)):
                yield conform(portable(conform(pa.table(batch), meant), exact), schema)

    distinct = len({name.lower() for name in schema.names}) == len(schema)
    return FileRows(schema, batches), alike and distinct and all(map(_spark_reads, meant.types))


def _dataset(place: Location, decisions: list[Decision]) -> tuple[pa.dataset.Dataset, set[str], bool]:
    """With the columns of every file. Also the INT96 columns, and whether no type had to be changed."""
    path, system = (place.key, s3.filesystem(place)) if place.in_s3 else (Path(place.name), None)
    found = pa.dataset.dataset(path, None, PARQUET if system else PARQUET_ON_DISK, system)
    if not found.files:
        raise SrmiError(f"The folder '{place.name}' holds no Parquet file.")
    fields: dict[str, pa.Field] = {}
    holders, instants, files, alike = Counter[str](), set(), 0, True
    named, ranges, inside, ordered = [], dict[str, pa.Field](), set(), set()
    for part in found.get_fragments():
        stored, filled = part.physical_schema, bool(part.metadata.num_rows)
        check_names(stored.names)
        instants |= {column.path for column in part.metadata.schema if column.physical_type == "INT96"}
        keys_of_file, index = _partition(part.path, str(path)), named_range(part)
        named.append({key: value for key, value in keys_of_file.items() if key not in stored.names})
        ordered |= {field.name for field in stored if getattr(field.type, "ordered", False)}
        inside |= keys_of_file.keys() & set(stored.names)
        ranges |= {name: with_notes(pa.field(name, pa.int64()), pandas={"index": 0}) for name in index}
        holders.update([*stored.names, *named[-1], *index] if filled else ())
        files += filled
        for field in stored:
            if (known := fields.setdefault(field.name, field.with_nullable(True))).type != field.type:
                fields[field.name], alike = known.with_type(_common_type(known, field.type, part.path)), False
    if partial := [name for name, count in holders.items() if count < files]:
        message = f"Only some files of the folder hold {listed(partial)}; in the rows of the others these are gaps"
        decisions.append(Decision("", "read_columns", message, warning=True))
    partitions = dict.fromkeys(name for each in named for name in each)
    keys = [fields.get(name) or _key(name, {each[name] for each in named if name in each}) for name in partitions]
    fields |= {key.name: key for key in keys}
    fields |= {name: field for name, field in ranges.items() if name not in fields}
    fields |= {name: with_order(fields[name], found, decisions) for name in sorted(ordered)}
    schema = pa.schema(fields.values(), found.schema.metadata)
    # Spark finds partitions only below a folder, and beside no loose file. It would read the code 007 as 7.
    plain = all(each.keys() == named[0].keys() for each in named) and not (keys and found.files == [str(path)])
    padded = any(re.fullmatch(r"0\d+", value) for each in named for value in each.values())
    hive = pa.dataset.partitioning(pa.schema(keys), flavor="hive")
    spark_agrees = alike and plain and not (padded or ranges or inside)
    return pa.dataset.dataset(path, schema, found.format, system, hive), instants, spark_agrees


def _partition(file: str, root: str) -> dict[str, str]:
    """What the folders on the way to a file say of its rows."""
    folders = Path(file if file == root else os.path.relpath(file, root)).parent.parts
    return {unquote(key): unquote(value) for key, sign, value in (f.partition("=") for f in folders) if sign}


def _key(name: str, values: set[str]) -> pa.Field:
    values = values - {"__HIVE_DEFAULT_PARTITION__"}
    whole = values and all(re.fullmatch(r"0|-?[1-9]\d*", value) and abs(int(value)) < 2**31 for value in values)
    return pa.field(name, pa.int32() if whole else pa.string())


def _common_type(known: pa.Field, other: pa.DataType, file: str) -> pa.DataType:
    """Such as double for integers and doubles, since pandas writes either, as a column has gaps or none."""
    kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (known.type, other)]
    if any(map(pa.types.is_decimal, kinds)):
        kinds = [pa.decimal128(20, 0) if pa.types.is_integer(kind) else kind for kind in kinds]
    try:
        return pa.unify_schemas([pa.schema([("", kind)]) for kind in kinds], promote_options="permissive").types[0]
    except pa.ArrowException:
        raise SrmiError(
            f"Column '{known.name}' is {other} in '{Path(file).name}', but {known.type} in other files of the folder. "
            "Give it one type."
        ) from None


@contextmanager
def _explained(path: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if "not in range" in str(error):
            raise SrmiError(
                f"A column of '{path}' holds doubles in some files, and integers too large for those in others. "
                "Give it one type."
            ) from None
        unreadable = SrmiError(f"'{path}' is not a readable Parquet file or folder, nor a Delta table.")
        raise storage_error(error, path) or unreadable from None


def _as_meant(field: pa.Field, stored: pa.Schema, instants: set[str]) -> pa.Field:
    if field.name in instants:
        return field.with_type(pa.timestamp("us", "UTC"))
    if "arrow_type" in notes(field) and pa.types.is_time32(field.type):  # our export; Parquet has no seconds
        own = load_schema(notes(field)["arrow_type"]).field(0).type
        return field.with_type(own if pa.types.is_time32(own) else field.type)
    if field.name.startswith("__index_level_") and stored.pandas_metadata:  # row numbers must not predict
        return with_notes(field, pandas={"index": 0})
    return field


def _spark_reads(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return _spark_reads(kind.value_type)
    if pa.types.is_nested(kind):
        return all(_spark_reads(kind.field(index).type) for index in range(kind.num_fields))
    if pa.types.is_timestamp(kind):
        return kind.unit != "ns"
    return pa.types.is_decimal128(kind) or str(kind) in _SPARK_READS
