"""A column as the samplers see it, once its settings have been checked against the data."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from . import cells
from .expressions.evaluation import Labels, Value, look_up
from .expressions.parsing import Expression
from .sections.options import MethodOptions

CATEGORICAL = ("binary", "ordinal", "nominal")
NUMERIC = ("continuous", "count", "semicontinuous")


@dataclass(frozen=True)
class Column:
    """In a block, a categorical column holds positions in `levels`, any other its numbers; NaN is empty."""

    name: str
    storage: pa.DataType
    type: str
    missing: int
    method: str | None = None  # None: the column is not drawn from a model
    predicts: bool = True
    levels: tuple[Any, ...] = ()  # in stored models None stands for one that was erased, and is never drawn
    missing_codes: tuple[Any, ...] = ()
    when: Expression | None = None
    lower: Expression | None = None
    upper: Expression | None = None
    derive: Expression | None = None
    possible: tuple[float, float] = (-np.inf, np.inf)  # what the type and the storage allow
    observed_range: tuple[float, float] = (-np.inf, np.inf)
    decimals: int | None = None
    transform: str | None = None
    power: float | None = None  # of the Box-Cox transform; None with `transform`: to be estimated
    predictors: tuple[str, ...] | None = None
    force: tuple[str, ...] = ()
    terms: tuple[tuple[str, ...], ...] = ()  # products of columns; the sampler adds those of `relations.key_of`
    learns: bool = field(default=False, kw_only=True)  # it is offered curves of all predictors, and products of pairs
    donors: int | None = None
    options: MethodOptions = field(default_factory=MethodOptions)
    delta: float = 0.0
    level_deltas: tuple[float, ...] = ()
    whole_values: tuple[float, ...] = ()  # of a number that may really hold codes

    @property
    def categorical(self) -> bool:
        return self.type in CATEGORICAL

    @property
    def filled(self) -> bool:
        return self.method is not None or self.derive is not None

    @cached_property
    def _level_numbers(self) -> np.ndarray:
        return cells.to_floats(pa.array(self.levels, self.storage))

    def encode(self, column: pa.ChunkedArray) -> np.ndarray:
        present = cells.blanked(column, self.missing_codes)
        return cells.to_codes(present, self.levels) if self.categorical else cells.to_floats(present)

    def decode(self, values: np.ndarray) -> pa.Array:
        if self.categorical:
            return cells.from_codes(values, self.levels, self.storage)
        return cells.from_floats(values, self.storage)

    def as_value(self, values: np.ndarray) -> Value:
        """Block values as expressions see them."""
        if pa.types.is_string(self.storage):
            return Labels(values, self.levels, self.type == "ordinal")
        return look_up(self._level_numbers, values) if self.categorical else values

    def from_value(self, value: Value) -> np.ndarray:
        if isinstance(value, Labels):
            return value.coded_as(self.levels)
        return value if self.decimals is None else np.round(value, self.decimals)
