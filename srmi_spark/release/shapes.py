"""What a column of numbers looks like: what its draws must keep, and the scale on which values are close."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..spec.cells import DAY, day_of, is_time
from ..spec.columns import Column

_YEARS = 1850, 2100
_NORMAL_IQR = 1.35  # the distance between the quartiles of a standard normal
_ENDS = 20  # values kept at either end
_FEWEST_IN_SPIKE, _LEAST_ZEROS = 5, 0.02
_FAR_OUT, _CROWD, _FEWEST_IN_TAIL = (
    3.0,
    3,
    5,
)  # an extreme lies so many spreads out, with fewer others near it; or twice as far
_GIANT = 2.0  # times as far out as the next value
_TAIL_STEP = 0.01
_FEWEST_FOR_A_UNIT = 20


@dataclass(frozen=True)
class Highest:
    """The highest distinct values, falling, and their counts."""

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, counts: np.ndarray | None = None) -> "Highest":
        values, back = np.unique(cells, return_inverse=True)
        return cls(values[::-1][:_ENDS].copy(), np.bincount(back, counts)[::-1][:_ENDS].astype(np.int64))

    def __add__(self, other: "Highest") -> "Highest":
        return self.of(np.append(self.values, other.values), np.append(self.counts, other.counts))

    @property
    def piled(self) -> bool:
        """Whether the rows pile up at the highest value, as they do at a top-code."""
        return len(self.counts) > 2 and self.counts[0] >= max(_FEWEST_IN_SPIKE, 2 * np.median(self.counts[1:4]) + 1)


@dataclass(frozen=True)
class Spacing:
    """Values that lie `offset` beyond a multiple of `step`, or beyond the start of a month or a year."""

    step: float
    offset: float = 0.0
    period: str = ""  # M or Y
    day: float = 1.0  # in the column's numbers
    zone: str = ""  # in whose local time that holds

    @classmethod
    def of(cls, column: Column, sample: np.ndarray, zone: str) -> "Spacing | None":
        """The coarsest that the sample keeps to."""
        if len(np.unique(sample)) < _FEWEST_FOR_A_UNIT * (not is_time(column.storage)) or not len(sample):
            return None
        if is_time(column.storage):
            day = day_of(column.storage)
            tried = [cls(day * n, shift, p, day, zone) for p, n in (("Y", 365), ("M", 30)) for shift in (0, -day)]
            steps = [step for step in day * 1e6 * np.array([604_800, 86_400, 3_600, 60, 1, 1e-3]) / DAY if step >= 1]
            tried += [cls(round(step), zone=zone if step >= day else "") for step in steps]
        else:
            tried = [cls(step) for step in (1000, 500, 100, 50, 10, 5)]
        for grid in tried:
            first = grid._local(sample[:1])
            offset = float((first - grid._floor(first - grid.offset))[0]) if is_time(column.storage) else 0.0
            grid = cls(grid.step, offset, grid.period, grid.day, grid.zone)
            if (grid.nearest(sample[:20]) == sample[:20]).all() and (grid.nearest(sample) == sample).all():
                return grid
        return None

    def nearest(self, values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        local = self._floor(self._local(values[known]) - self.offset + self.step / 2) + self.offset
        if self.zone:
            times = pd.DatetimeIndex(local.astype("datetime64[us]"))
            times = times.tz_localize(self.zone, np.ones(len(times), bool), "shift_forward")
            local = times.tz_convert(None).to_numpy("datetime64[us]").astype(float)
        values = values.copy()
        values[known] = local
        return values

    def _local(self, values: np.ndarray) -> np.ndarray:
        if not self.zone:
            return values
        times = pd.DatetimeIndex(values.astype("datetime64[us]"), tz="UTC").tz_convert(self.zone)
        return times.tz_localize(None).to_numpy("datetime64[us]").astype(float)

    def _floor(self, values: np.ndarray) -> np.ndarray:
        if not self.period:
            return np.floor(values / self.step) * self.step
        days = np.floor(values / self.day).astype("datetime64[D]")
        return days.astype(f"datetime64[{self.period}]").astype("datetime64[D]").astype(float) * self.day


@dataclass(frozen=True)
class Tail:
    """The outermost values on one side, where some stand so far apart that a near miss would give them away."""

    side: int  # 1 or -1
    start: float  # the nearest value that is not among them
    mean: float  # a giant counts as less than it is
    extremes: np.ndarray
    reaches: np.ndarray  # the distance to keep from each
    giant: bool

    def avoids(self, values: np.ndarray) -> np.ndarray:
        return (np.abs(values - self.extremes[:, None]) > self.reaches[:, None]).all(axis=0)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """From an exponential law with gaps around the extremes, at the rate that gives it their mean."""
        points, cumulative = self._law
        chosen = points[np.searchsorted(cumulative, rng.random(size) * cumulative[-1])]
        return self.mean + (chosen + rng.random(size) * _TAIL_STEP) * (self.mean - self.start)

    @cached_property
    def _law(self) -> tuple[np.ndarray, np.ndarray]:
        """In units of the mean's distance from the start, with the mean at 0."""
        points = np.arange(-1.25, 5, _TAIL_STEP)
        free = self.avoids(self.mean + points * (self.mean - self.start))
        points = points[free] if free.any() else points
        laws = np.exp(-np.geomspace(0.1, 10, 100)[:, None] * points)
        return points, laws[np.abs(laws @ points / laws.sum(axis=1)).argmin()].cumsum()

    def holds(self, values: np.ndarray) -> np.ndarray:
        return (self.side * values > self.side * self.start) & (values != 0)


@dataclass(frozen=True)
class ColumnShape:
    median: float
    spread: float
    width: float  # of the central 90%
    lowest: float
    highest: float
    dated: bool
    grid: Spacing | None
    spikes: tuple[float, ...]  # zero, a top-code and a bottom-code, where the column has them
    tails: tuple[Tail, ...] = ()

    @classmethod
    def of(
        cls,
        column: Column,
        sample: np.ndarray,
        ends: tuple[Highest, Highest],
        near: float,
        zone: str = "",
        codes: tuple[float, ...] = (),
    ) -> "ColumnShape":
        """`ends` are those of the values and of their negatives. `near` is the distance to keep from an extreme."""
        lowest, highest = -ends[1].values[0], ends[0].values[0]
        dated = is_time(column.storage) or (column.decimals == 0 and _YEARS[0] <= lowest and highest <= _YEARS[1])
        sides = {1: (highest + 0.0, ends[0]), -1: (lowest + 0.0, ends[1])}
        spikes = {value for value, end in sides.values() if end.piled or value in codes}
        zeros, rest = np.count_nonzero(sample == 0), np.unique(sample[sample != 0], return_counts=True)[1]
        apart = lowest * highest == 0 or zeros > 2 * rest.max(initial=0)
        if not dated and apart and zeros >= max(_FEWEST_IN_SPIKE, _LEAST_ZEROS * len(sample)):
            spikes.add(0.0)
        amounts = sample[sample != 0] if sample.any() else np.array([lowest, highest])
        far_low, low, median, high, far_high = np.quantile(amounts, [0.05, 0.25, 0.5, 0.75, 0.95])
        spread = (high - low) / _NORMAL_IQR or amounts.std() or abs(median)
        facts = median, spread, far_high - far_low or spread, lowest, highest, dated, Spacing.of(column, sample, zone)
        shape = cls(*facts, tuple(sorted(spikes)))
        tails = (shape._tail(side, end, near) for side, (value, end) in sides.items() if value not in spikes)
        return cls(*facts, shape.spikes, tuple(tail for tail in tails if tail))

    def scale(self, values: np.ndarray) -> np.ndarray:
        """What closeness is a share of: the amount itself, unless zero is a far and arbitrary origin."""
        located = self.width + np.abs(values - self.median)
        return np.full_like(located, self.width) if self.dated else np.minimum(np.abs(values), located)

    def counted(self, values: np.ndarray) -> np.ndarray:
        """Where being close to the truth tells something: not at zero, and not at a top-code."""
        return ~np.isnan(values) & ~np.isin(values, self.spikes if self.dated else (0, *self.spikes))

    def on_grid(self, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """A value stays as it is where its bounds hold no point of the grid."""
        if self.grid is None:
            return values
        moved = self.grid.nearest(values)
        inward = (moved < lower).astype(int) - (moved > upper)
        moved = self.grid.nearest(moved + inward * self.grid.step) if inward.any() else moved
        return np.where((moved >= lower) & (moved <= upper), moved, values)

    def _tail(self, side: int, end: Highest, near: float) -> Tail | None:
        values = side * end.values
        values, counts = values[values != 0], end.counts[values != 0]
        reach = near * self.scale(values)
        crowds = (np.abs(values - values[:, None]) <= reach[:, None]) @ counts - 1
        outer = counts.cumsum() <= _ENDS // 2
        out = side * (values - self.median) / self.spread
        very_far = (out > 2 * _FAR_OUT) & (counts.cumsum() <= _CROWD) & (np.abs(values - values[-1:]) > reach)
        if not (extreme := very_far | (outer & (crowds < _CROWD) & (out > _FAR_OUT))).any():
            return None
        covered = (np.abs(values - values[extreme, None]) <= reach[extreme, None]).any(axis=0)
        size = min(max(np.flatnonzero(covered)[-1] + 1, _FEWEST_IN_TAIL), len(values) - 1)
        if not size:
            return None
        out = side * (values[: size + 1] - self.median)
        held = out.copy()
        for place in reversed(range(size)):
            held[place] = min(out[place], _GIANT * max(held[place + 1], _FAR_OUT * self.spread))
        mean = self.median + side * float(np.average(held[:size], weights=counts[:size]))
        return Tail(side, values[size], mean, values[extreme], reach[extreme], bool(out[0] > _GIANT * held[0]))
