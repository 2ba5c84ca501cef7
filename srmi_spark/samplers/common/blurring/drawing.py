"""Another number of the same cell for each donated one, within the rules."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from ....spec.columns import Column
from ..edits.region import Region, households
from ..skips_and_bounds import Limits
from ..values import ChainValues
from .cells import Blur, is_round, rounded

_UNOBSERVED, _IN_CELL, _TRIES = 5, 20, 50  # tries; in the last the cell grows, for holes and the column's ends
_AT_BOUND = 1e-3  # of the step, or else of the cell

_Held = list[tuple[Limits, np.ndarray, tuple[np.ndarray, np.ndarray]]]


def as_stored(values: np.ndarray, column: Column) -> np.ndarray:
    return values.astype(np.float32).astype(float) if column.storage == pa.float32() else values


def blurred(
    blur: Blur, drawn: np.ndarray, rows: np.ndarray, rules: Callable[[np.ndarray], Sequence[Limits]],
    values: ChainValues, column: Column, make_rng: Callable[[], np.random.Generator],
) -> np.ndarray:  # fmt: skip
    """The `drawn` values of some `rows`. `rules` gives the limits on any of those, and each that held goes on holding.

    A value that the record's own answers fix is no copy, and stays: one that is deduced, or that of its household.
    """
    of, observed, donated = households(values, column.name), values.observed(column.name), drawn - column.delta
    rare = ~np.isnan(drawn) & ~blur.spares(donated)
    if of is not None:
        rare &= ~np.isin(of[rows], of[~np.isnan(observed)])
    if not len(at := np.flatnonzero(rare)):
        return drawn
    given, rng, (low, high, step) = drawn[at], make_rng(), blur.cells(donated[at])
    units = np.arange(len(at)) if of is None else np.unique(of[rows[at]], return_inverse=True)[1]
    held, (lowest, highest) = _held(rules(rows[at]), given), column.observed_range
    low, high = _room(np.array([low, high]) + column.delta, step, given, units, held) - column.delta
    outside = (donated[at] < lowest) | (donated[at] > highest)
    waiting, result = np.flatnonzero(low < high), drawn.copy()
    for attempt in range(_TRIES):
        if not len(waiting):
            break
        uniform = (rng.random(units.max() + 1)[units[waiting]] - 0.5) * max(attempt + 2 - _IN_CELL, 1)
        fineness = step[waiting] if attempt < _IN_CELL else np.full(len(waiting), blur.unit)
        tried = (low[waiting] + high[waiting]) / 2 + (high[waiting] - low[waiting]) * uniform
        tried = as_stored(rounded(tried, fineness), column)
        good = (np.sign(tried) == np.sign(donated[at[waiting]])) & (
            outside[waiting] | (tried >= lowest) & (tried <= highest)
        )
        if attempt < _UNOBSERVED and blur.unit and not blur.day:  # nor a round one or anyone's, where there is room
            good &= ~is_round(tried) & ~np.isin(tried, observed)
        good &= (tried := tried + column.delta) != given[waiting]
        for limits, binding, (lower, upper) in held:
            good &= ~binding[waiting] | (tried >= lower[waiting]) & (tried <= upper[waiting])
            if limits.restricts:
                good &= ~binding[waiting] | limits.where(waiting).allows(tried)
        good = good if of is None else ~np.isin(units[waiting], units[waiting[~good]])
        result[at[waiting[good]]], waiting = tried[good], waiting[~good]
    return result


def _held(rules: Sequence[Limits], given: np.ndarray) -> _Held:
    """Each with the rows whose value keeps it, and its bounds."""
    bounds = [limits.interval() for limits in rules]
    return [
        (limits, limits.allows(given) & (given >= lower) & (given <= upper), (lower, upper))
        for limits, (lower, upper) in zip(rules, bounds, strict=True)
    ]


def _room(ends: np.ndarray, step: np.ndarray, given: np.ndarray, units: np.ndarray, held: _Held) -> np.ndarray:
    """The part of each cell that the bounds of a whole household leave. It is empty for a value at such a bound."""
    near = _AT_BOUND * np.where(step > 0, step, ends[1] - ends[0])
    for limits, binding, (lower, upper) in held:
        slack = limits.hull.tolerance[limits.at] if isinstance(limits, Region) else 0
        ends = np.where(binding, ends.clip(lower - step / 2, upper + step / 2), ends)
        ends[:, binding & (np.minimum(given - lower, upper - given) <= slack + near)] = [[np.inf], [-np.inf]]
    common = np.full((2, units.max() + 1), [[-np.inf], [np.inf]])
    np.maximum.at(common[0], units, ends[0])
    np.minimum.at(common[1], units, ends[1])
    return common[:, units]
