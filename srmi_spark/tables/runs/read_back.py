"""Comparing stored tables with the rows that were written, before a manifest names them.

By the count of rows and a checksum of each column, in which the order of rows plays no part.
"""

from collections.abc import Sequence
from typing import Any

from ...engine.local import LocalTable
from ...engine.protocol import Table
from ...engine.row_hashing import checksums, checksums_of_each
from ...engine.storage_errors import Transient
from ...spec.errors import listed

_CELLS_AT_ONCE = 4_000_000  # so that the same memory serves all columns


def check_read_back(written: Sequence[Table], stored: Sequence[Table]) -> None:
    if isinstance(written[0], LocalTable):
        for pair in zip(written, stored, strict=True):
            _in_process(*pair)
        return
    from ...engine.spark import fold

    expected, found = (fold(tables, checksums_of_each) or {} for tables in (written, stored))
    for number, table in enumerate(written):
        compare_checksums(table.schema.names, expected.get(number), found.get(number))


def compare_checksums(names: list[str], written: Any, stored: Any) -> None:
    """None stands for no rows."""
    (rows, *expected), (rows_found, *found) = ([0] * (len(names) + 1) if s is None else s for s in (written, stored))
    changed = [name for name, a, b in zip(names, expected, found, strict=True) if a != b]
    if rows != rows_found or changed:
        fault = f"{rows_found:,} rows of {rows:,}" if rows != rows_found else f"other values in {listed(changed)}"
        raise Transient(
            f"A stored table came back with {fault}, so nothing was published. Check the storage, "
            "or write to a new place."
        )


def _in_process(written: Any, stored: Any) -> None:
    rows = written.to_arrow()
    step = max(_CELLS_AT_ONCE // max(rows.num_rows, 1), 4)
    for start in range(0, rows.num_columns, step):
        tables = rows.select(names := rows.column_names[start : start + step]), stored.read(names)
        # Equal columns have equal checksums, and comparing them is many times quicker.
        doubtful = [name for name in names if not tables[0][name].equals(tables[1][name])]
        compare_checksums(doubtful, *(checksums(each.select(doubtful)) for each in tables))
