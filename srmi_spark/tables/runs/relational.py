"""Two operations on whole tables that need no blocks, on either engine."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ...engine.local import LocalTable, in_parallel
from ...engine.protocol import Table
from ..delta_types import conform


def mapped(table: Any, change: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> Table:
    """`change` gets the rows in batches of no fixed size, and returns rows of `schema`."""
    if isinstance(table, LocalTable):

        def read(names: list[str]) -> pa.Table:
            parts = in_parallel(lambda rows: conform(change(rows), schema), list(table.batches()))
            return pa.concat_tables([schema.empty_table(), *parts]).select(names)

        return LocalTable(schema, read)
    from ...engine import spark

    frame = spark._map(table.frame, partial(_changed, change, table.schema, schema), to=spark._positional(schema))
    return spark.SparkTable(table.cluster, frame, schema, table.parts)


def _changed(
    change: Callable[[pa.Table], pa.Table], before: pa.Schema, after: pa.Schema, batches: Any
) -> Iterator[Any]:
    from ...engine import tasks

    for rows in tasks._gathered(batches, before):
        yield from tasks._positional(conform(change(rows), after))


def looked_up(table: Any, key: str, others: Sequence[Any], schema: pa.Schema) -> Table:
    """The rows of `table`, with the columns of `others` from the first of those that has the row's `key`.

    `others` have the same columns, and keys that are unique. `schema` gives the result's columns and types.
    """
    taken = [name for name in others[0].schema.names if name != key]
    if isinstance(table, LocalTable):
        return LocalTable(schema, partial(_look_up_locally, table, key, others, taken, schema))
    from ...engine import spark

    def named(each: Any, names: list[str], start: str) -> Any:
        return each.select(names).frame.toDF(*(f"{start}{index}" for index in range(len(names))))

    own = [key, *(name for name in schema.names if name not in (key, *taken))]
    found, *later = (named(other, [key, *taken], "b") for other in others)
    for frame in later:
        found = found.union(frame.join(found.select("b0"), "b0", "left_anti"))
    joined = named(table, own, "a").withColumnRenamed("a0", "b0").join(found, "b0", "left")
    columns = [f"b{[key, *taken].index(n)}" if n in (key, *taken) else f"a{own.index(n)}" for n in schema.names]
    fields = zip(columns, spark._positional(schema), strict=True)
    frame = joined.select([joined[column].cast(field.dataType).alias(field.name) for column, field in fields])
    return spark.SparkTable(table.cluster, frame, schema, table.parts)


def _look_up_locally(
    table: LocalTable, key: str, others: Sequence[LocalTable], taken: list[str], schema: pa.Schema, names: list[str]
) -> pa.Table:
    taken = [name for name in taken if name in names]
    rows = table.read([key, *(name for name in names if name not in (key, *taken))])
    columns = dict(zip(rows.column_names, rows.columns, strict=True))
    if taken:
        wanted = pa.schema([table.schema.field(key), *map(schema.field, taken)])
        found = pa.concat_tables(conform(other.read(wanted.names), wanted) for other in others)
        places = pc.index_in(rows[key], found[key].combine_chunks()).combine_chunks()  # the first, of equal keys
        waiting = {name: found[name] for name in taken}
        del found  # so that each column's memory serves the next
        columns |= zip(taken, in_parallel(lambda name: waiting.pop(name).take(places), taken), strict=True)
    return conform(pa.table([columns[name] for name in names], names), pa.schema(map(schema.field, names)))
