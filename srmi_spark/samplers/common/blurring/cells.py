"""The cells into which a column's numbers are cut. A donor's number gives way to another of the same cell.

A cell holds the numbers that share their first three digits, or more where many rows do. So a draw keeps the mean,
stays on its side of any round threshold, and tells nothing of the donor's last digits.
"""

from dataclasses import dataclass

import numpy as np

_ROUND_DIGITS, _MOST_DIGITS = 3, 12
_WIDEST = 0.02  # of the spread and the distance from the centre
_FEWEST_POINTS = 4  # in a cell on a grid
_COARSE_SPREAD, _COARSE_REACH = 20, 100  # in units: such a column, as one of years, has few values anyway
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
        return few if self.day else few & self._on_grid(values) | is_round(values)

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        return _is_whole(values / self.unit, _precision(values)) if self.unit else np.zeros(len(values), bool)

    def spares(self, values: np.ndarray) -> np.ndarray:
        return self.is_coarse(values) | np.isin(values, self.heaps)

    def cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends between which to draw for each, and the step to round to. Trailing zeros stay."""
        if self.day:
            width = self.unit * max(MINUTE // self.unit * (self.day > 1), _FEWEST_POINTS)
            low = np.floor(values / width) * width - self.unit / 2
            return low, low + width, np.full(len(values), self.unit)
        step, on_grid = np.zeros(len(values)), self._on_grid(values)
        third, precision = place(values), _precision(values)
        for own in (third / 10**more for more in range(_MOST_DIGITS - _ROUND_DIGITS, 0, -1)):
            step = np.where(_is_whole(values / own, precision), own, step)
        step = np.where(on_grid & ~self._on_grid(step), self.unit, step)
        width = third / 10 ** self._more_digits(values)
        width = np.minimum(width, place(_WIDEST * (self.spread + np.abs(values - self.centre)), 1))
        width = np.maximum(width, 10 * place((_FEWEST_POINTS - 0.1) * step, 1))
        low = np.floor(values / width) * width
        return low + step / 2, low + width - step / 2, step

    def _more_digits(self, values: np.ndarray) -> np.ndarray:
        starts, more = np.append(self.crowded, [[np.inf], [0]], axis=1)
        at = np.searchsorted(starts, own := first_digits(values))
        return np.where(starts[at] == own, more[at], 0)


def place(values: np.ndarray, digit: int = _ROUND_DIGITS) -> np.ndarray:
    """What a 1 is worth in that significant digit of each; 0 for 0."""
    with np.errstate(divide="ignore"):
        return 10 ** (np.floor(np.log10(np.abs(values))) + 1 - digit)


def first_digits(values: np.ndarray) -> np.ndarray:
    third = place(values)
    return np.floor(values / third) * third


def is_round(values: np.ndarray) -> np.ndarray:
    """Of at most three digits and a final 5, as 89, 12.5, 83,500 and 12,350 are."""
    with np.errstate(invalid="ignore"):
        return (values == 0) | _is_whole(2 * values / place(values), _precision(values))


def _precision(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.where((values.astype(np.float32) == values) & (values != np.rint(values)), 1e-7, 1e-14)


def _is_whole(values: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) < np.abs(values) * tolerance


def rounded(values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """To the double that the decimals would be read as."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        snapped, scale = np.rint(values / step) * step, np.rint(1 / place(values, 13))
        return np.where(step == 0, values, np.where(step < 1, np.rint(snapped * scale) / scale, snapped))
