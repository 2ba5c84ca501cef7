"""The cells into which a column's numbers are cut. A donor's number gives way to another of the same cell.

A cell holds the numbers that share their first three digits, or more where many rows do. So a draw keeps the mean,
stays on its side of any round threshold, and tells nothing of the donor's last digits.
"""

from dataclasses import dataclass

import numpy as np

ROUND_DIGITS, _MOST_DIGITS = 3, 7
_WIDEST = 0.02  # of the spread and the distance from the centre
_FEWEST_POINTS = 4  # in a cell on a grid
_COARSE_SPREAD, _COARSE_REACH = 100, 500  # in units: such a column, as one of years, has few values anyway
MINUTE = 60e6  # in microseconds


@dataclass(frozen=True)
class Blur:
    centre: float
    spread: float
    unit: float  # of the grid that the column keeps to; 0 if there is none
    heaps: np.ndarray  # values that many hold, which are copied as they are
    crowded: np.ndarray  # two rows: the first digits that many rows share, rising, and how many more to keep there
    day: float = 0.0  # in the column's numbers, if they are dates or times

    def is_coarse(self, values: np.ndarray) -> np.ndarray:
        """One of so few possible values that it tells no one apart."""
        few = (self.spread < _COARSE_SPREAD * self.unit) & (np.abs(values - self.centre) < _COARSE_REACH * self.unit)
        return few if self.day else few | is_round(values) | (place(values) < _FEWEST_POINTS * self.unit)

    def spares(self, values: np.ndarray) -> np.ndarray:
        return self.is_coarse(values) | np.isin(values, self.heaps)

    def cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends between which to draw for each, and the step to round to. Trailing zeros stay."""
        if self.day:
            width = self.unit * max(MINUTE // self.unit * (self.day > 1), _FEWEST_POINTS)
            low = np.floor(values / width) * width - self.unit / 2
            return low, low + width, np.full(len(values), self.unit)
        step = np.full(len(values), self.unit)
        for digits in range(_MOST_DIGITS, ROUND_DIGITS, -1):
            own = place(values, digits)
            on_grid = not self.unit or (own > self.unit / 2) & _is_whole(own / self.unit, 1e-9)
            step = np.where(is_round(values, digits) & on_grid, own, step)
        width = place(values) / 10 ** self._more_digits(values)
        width = np.minimum(width, place(_WIDEST * (self.spread + np.abs(values - self.centre)), 1))
        width = np.maximum(width, 10 * place((_FEWEST_POINTS - 0.1) * step, 1))
        low = np.floor(values / width) * width
        return low + step / 2, low + width - step / 2, step

    def _more_digits(self, values: np.ndarray) -> np.ndarray:
        starts, more = np.append(self.crowded, [[np.inf], [0]], axis=1)
        at = np.searchsorted(starts, own := first_digits(values))
        return np.where(starts[at] == own, more[at], 0)


def place(values: np.ndarray, digit: int = ROUND_DIGITS) -> np.ndarray:
    """What a 1 is worth in that significant digit of each; 0 for 0."""
    with np.errstate(divide="ignore"):
        return 10 ** (np.floor(np.log10(np.abs(values))) + 1 - digit)


def first_digits(values: np.ndarray) -> np.ndarray:
    return np.floor(values / place(values)) * place(values)


def is_round(values: np.ndarray, digits: int = ROUND_DIGITS) -> np.ndarray:
    """Of at most so many digits, as 89, 12.5 and 83,500 are of three."""
    with np.errstate(invalid="ignore", over="ignore"):
        single = (values.astype(np.float32) == values) & (values != np.rint(values))
        return (values == 0) | _is_whole(values / place(values, digits), np.where(single, 1e-7, 1e-14))


def _is_whole(values: np.ndarray, tolerance: np.ndarray | float) -> np.ndarray:
    return np.abs(values - np.rint(values)) < np.abs(values) * tolerance


def rounded(values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """To the double that the decimals would be read as."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        snapped, scale = np.rint(values / step) * step, np.rint(1 / place(values, 13))
        return np.where(step == 0, values, np.where(step < 1, np.rint(snapped * scale) / scale, snapped))
