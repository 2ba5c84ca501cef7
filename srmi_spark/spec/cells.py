"""Between a column's Arrow cells and the floats that models work on."""

import decimal
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

DAY = 86_400e6  # in microseconds


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def is_time(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_date32(kind)


def can_model(kind: pa.DataType) -> bool:
    return is_number(kind) or is_time(kind) or pa.types.is_boolean(kind) or pa.types.is_string(kind)


def as_cell(label: Any, kind: pa.DataType) -> Any:
    """A label from the settings as a value of the column's type; None if it cannot be one."""
    if pa.types.is_string(kind):
        return str(label)
    try:
        if pa.types.is_floating(kind):
            return pa.scalar(float(label), kind).as_py()
        return pa.scalar(str(label).removesuffix(".0")).cast(kind).as_py()
    except (ValueError, NotImplementedError):
        return None


def blanked(cells: pa.ChunkedArray | pa.Array, missing_codes: Sequence[Any] = ()) -> pa.Array:
    """The cells with every spelling of missing (NaN and the declared codes) as null."""
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    nothing = pa.scalar(None, cells.type)
    if pa.types.is_floating(cells.type) and pc.any(not_a_number := pc.is_nan(cells)).as_py():
        cells = pc.if_else(not_a_number, nothing, cells)
    if missing_codes:
        cells = pc.if_else(pc.is_in(cells, pa.array(missing_codes, cells.type)), nothing, cells)
    return cells


def to_floats(cells: pa.Array) -> np.ndarray:
    """Dates count days, and timestamps microseconds, since 1970. Null becomes NaN."""
    if is_time(cells.type):
        cells = cells.cast(_ticks(cells.type))
    elif pa.types.is_decimal(cells.type):
        cells = cells.cast(pa.string())  # the direct cast is not correctly rounded
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def day_of(kind: pa.DataType) -> float:
    """A day in the numbers that `to_floats` gives."""
    return DAY if pa.types.is_timestamp(kind) else 1.0


def from_floats(values: np.ndarray, kind: pa.DataType) -> pa.Array:
    if pa.types.is_decimal(kind):
        texts = [None if np.isnan(value) else f"{value + 0.0:.{kind.scale}f}" for value in values]
        return pa.array([text and decimal.Decimal(text) for text in texts], kind)
    if pa.types.is_floating(kind):
        return pa.array(values, from_pandas=True).cast(kind, safe=False)
    return pa.array(np.rint(values), from_pandas=True).cast(_ticks(kind) if is_time(kind) else kind).cast(kind)


def to_codes(cells: pa.Array, levels: Sequence[Any]) -> np.ndarray:
    if pa.types.is_floating(cells.type):
        cells = pc.add(cells, pa.scalar(0.0, cells.type))  # -0 is 0
    return to_floats(pc.index_in(cells, pa.array(levels, cells.type), skip_nulls=True))


def from_codes(codes: np.ndarray, levels: Sequence[Any], kind: pa.DataType) -> pa.Array:
    return pa.array(levels, kind).take(pa.array(codes, from_pandas=True).cast(pa.int64()))


def is_far(kind: pa.DataType, lowest: float, highest: float) -> bool:
    """Whether dates or times, as `to_floats` gives them, leave the years 1 to 9999."""
    day = day_of(kind)
    return is_time(kind) and (lowest < -719_162 * day or highest >= 2_932_897 * day)


def storable_range(kind: pa.DataType) -> tuple[float, float]:
    if pa.types.is_integer(kind):
        largest = min(2.0 ** (kind.bit_width - 1) - 1, np.nextafter(2.0**63, 0))
        return -largest - 1, largest
    if pa.types.is_decimal(kind):
        whole = 10.0 ** (kind.precision - kind.scale)
        largest = min(whole - 10.0**-kind.scale, np.nextafter(whole, 0))
        return -largest, largest
    return -np.inf, np.inf


def _ticks(kind: pa.DataType) -> pa.DataType:
    return pa.int32() if pa.types.is_date32(kind) else pa.int64()
