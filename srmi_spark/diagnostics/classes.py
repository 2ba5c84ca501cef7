"""The classes in which a column's values are counted, chosen so that none shows a single record's value."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..spec.cells import day_of, is_time, to_codes, to_floats

FEWEST = 5  # observed values in any class, and rows in any pattern, that is shown
MOST_LABELS = 14
_MOST_BINS, _BUCKETS, _TAIL = 24, 1_024, 0.01
_MAGNITUDE = np.int64(2**63 - 1)


@dataclass(frozen=True)
class Distribution:
    """Shares by class. Labels have `labels`; numbers have `edges`, between classes whose first and last are open."""

    observed: np.ndarray
    imputed: np.ndarray
    labels: Sequence[str] = ()
    edges: Sequence[float] = ()
    step: float = 1.0
    whole: bool = False
    days: bool = False
    span: tuple[float, float] = (0.0, 0.0)  # over which to draw: the bulk of the values

    @property
    def distance(self) -> float:
        """Total variation: the share of one side that would have to change class to match the other."""
        return float(np.abs(self.observed - self.imputed).sum() / 2)

    def ranges(self, starts: Sequence[int] | np.ndarray) -> list[str]:
        """Names for runs of classes of numbers, each of which begins at one of `starts`."""

        def text(edge: float) -> str:
            return as_time(edge, "D" if self.step >= 1 else "m").replace("\n", " ") if self.days else plain_number(edge)

        def between(low: float, high: float) -> str:
            high -= self.whole
            return text(low) if low == high else f"{text(low)} to {text(high)}"

        if not (cuts := [self.edges[start - 1] for start in starts[1:]]):
            return ["all"]
        return [
            f"under {text(cuts[0])}",
            *itertools.starmap(between, itertools.pairwise(cuts)),
            f"from {text(cuts[-1])}",
        ]


def plain_number(number: float) -> str:
    """Years have no separator."""
    return f"{number:,.15g}" if abs(number) >= 10_000 else f"{number:.15g}"


def as_time(days: float, unit: Any) -> str:
    return str(np.datetime64(round(days * 1440), "m").astype(f"datetime64[{unit}]")).replace("T", "\n")


def as_numbers(cells: pa.Array) -> np.ndarray:
    """Times count days since 1970."""
    return to_floats(cells) / day_of(cells.type)


def add_by_key(keys: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, places = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(places, counts, len(distinct)).astype(np.int64)


@dataclass(frozen=True)
class Sketch:
    """Counts of floats by their leading bits, as many as fit the buckets. It does not depend on the order of sums."""

    keys: np.ndarray
    counts: np.ndarray
    shift: int
    whole: bool

    @classmethod
    def of(cls, values: np.ndarray) -> "Sketch":
        values = values[np.isfinite(values)]
        bits = values.view(np.int64)
        keys, counts = np.unique(np.where(bits < 0, -(bits & _MAGNITUDE), bits), return_counts=True)
        return cls._fitted(keys, counts, 0, bool((values == np.rint(values)).all()))

    @classmethod
    def _fitted(cls, keys: np.ndarray, counts: np.ndarray, shift: int, whole: bool) -> "Sketch":
        if len(keys) <= _BUCKETS:
            return cls(keys, counts, shift, whole)
        # Neighbours share a bucket once the highest bit in which they differ is shifted out.
        differences = (keys[1:] ^ keys[:-1]).view(np.uint64)
        more = int(np.partition(differences, -_BUCKETS)[-_BUCKETS]).bit_length()
        return cls(*add_by_key(keys >> more, counts), shift + more, whole)

    def __add__(self, other: "Sketch") -> "Sketch":
        shift = max(self.shift, other.shift)
        keys = np.concatenate([part.keys >> (shift - part.shift) for part in (self, other)])
        merged = add_by_key(keys, np.concatenate([self.counts, other.counts]))
        return self._fitted(*merged, shift, self.whole and other.whole)

    def few_whole_numbers(self) -> dict[float, int] | None:
        """Their counts, if each can have a bar of its own."""
        if not self.whole or self.shift or len(self.keys) > MOST_LABELS:
            return None
        values = np.sign(self.keys) * np.abs(self.keys).view(np.float64)
        return dict(zip(values.tolist(), self.counts.tolist(), strict=True))

    def bulk(self) -> tuple[float, float]:
        """About the 1% and 99% points. A heap, such as the zeros of an amount, counts as at most half the values."""
        counts = np.minimum(self.counts, np.maximum(self.counts.sum() - self.counts, FEWEST))
        if (total := counts.sum()) < 2 * FEWEST:
            return 0.0, 0.0
        rank = max(_TAIL * total, FEWEST)
        keys = self.keys[np.searchsorted(counts.cumsum(), [rank, total + 1 - rank])] << self.shift
        low, high = np.sign(keys) * np.abs(keys).view(np.float64)
        return float(low), float(high)


@dataclass(frozen=True)
class Bins:
    """Equal steps between round numbers. Without edges, all values share one class."""

    edges: np.ndarray
    step: float = 1.0
    whole: bool = False
    days: bool = False

    @classmethod
    def of(cls, sketch: Sketch, kind: pa.DataType) -> "Bins":
        low, high = sketch.bulk()
        if not 1e-300 < high - low < np.inf:
            return cls(np.empty(0))
        least = max((high - low) / _MOST_BINS, float(sketch.whole))
        power = 10.0 ** np.floor(np.log10(least))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
        multiples = np.floor(low / step) + 1 + np.arange(_MOST_BINS + 1)
        edges = np.unique([float(f"{edge:.15g}") for edge in multiples * step])  # 0.3, not 3 * 0.1
        return cls(edges[(low < edges) & (edges <= high)], step, sketch.whole, is_time(kind))

    def codes(self, cells: pa.Array) -> np.ndarray:
        if not len(self.edges):
            return np.zeros(len(cells), int)
        return np.searchsorted(self.edges, as_numbers(cells), "right")

    def distribution(self, observed: np.ndarray, imputed: np.ndarray) -> Distribution | None:
        """A class of too few observed values joins its smaller neighbour. Empty ones stay, so heaps do not move."""
        starts = [i for i in range(len(self.edges) + 1) if not i or observed[i - 1 : i + 1].any()]
        while len(starts) > 1:
            sizes = np.add.reduceat(observed, starts)
            if not len(few := np.flatnonzero((sizes > 0) & (sizes < FEWEST))):
                break
            before, after = np.concatenate([[np.inf], sizes, [np.inf]])[[few[0], few[0] + 2]]
            if not after and not before:  # or an edge would show where these few lie
                del starts[few[0] : few[0] + 2]
            else:
                del starts[few[0] + (after <= before)]
        if np.count_nonzero(np.add.reduceat(observed, starts)) < 2:
            return None
        shares = (np.add.reduceat(counts, starts) / counts.sum() for counts in (observed, imputed))
        edges = [float(self.edges[start - 1]) for start in starts[1:]]
        span = float(self.edges[0] - self.step), float(self.edges[-1] + self.step)
        return Distribution(*shares, edges=edges, step=self.step, whole=self.whole, days=self.days, span=span)  # type: ignore[misc]


@dataclass(frozen=True)
class CommonLevels:
    """The commonest labels, and after them one class for all others."""

    levels: Sequence[Any]
    texts: Sequence[str]

    @classmethod
    def of(cls, counts: Mapping[Any, int], order: Sequence[Any], texts: Mapping[Any, str]) -> "CommonLevels":
        """Labels follow `order` if they are all shown, and else their counts."""
        levels = sorted(sorted(counts), key=lambda level: -counts[level])[:MOST_LABELS]
        if len(counts) <= MOST_LABELS or order:
            places = {level: place for place, level in enumerate(order)}
            levels.sort(key=lambda level: (places.get(level, len(places)), level))
        plain = (f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels)
        return cls(levels, [texts.get(level, text) for level, text in zip(levels, plain, strict=True)])

    def codes(self, cells: pa.Array) -> np.ndarray:
        return np.nan_to_num(to_codes(cells, self.levels), nan=len(self.levels)).astype(int)

    def distribution(self, observed: np.ndarray, imputed: np.ndarray) -> Distribution | None:
        """Rare labels join the others, and if those are still few, so does the next rarest."""
        shown = [index for index in range(len(self.levels)) if observed[index] >= FEWEST]
        if shown and 0 < observed.sum() - observed[shown].sum() < FEWEST:
            shown.remove(min(shown, key=observed.__getitem__))
        if not shown:
            return None
        labels = [self.texts[index] for index in shown]
        before, after = (np.append(counts[shown], np.delete(counts, shown).sum()) for counts in (observed, imputed))
        size = len(shown) + bool(before[-1] or after[-1])
        return Distribution(before[:size] / before.sum(), after[:size] / after.sum(), [*labels, "(all others)"][:size])
