"""`keep_imputed`: no imputed amount is a copy of a rare one, so it can stay when its donor is erased.

The numbers of a column are cut into narrow cells, and a donor's gives way to one drawn evenly from the same cell.
That keeps the mean, and tells nothing of where in the cell the donor lay. Cells are at most 1% of the value and of
its scale wide. In the body of a large table they are narrower, so that no share moves by more than its noise.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from ...engine.protocol import Block, Blocks
from ...models.registry import REGISTRY
from ...spec.cells import is_time
from ...spec.columns import Column
from ...spec.decisions import Decision
from ...spec.plan import Plan
from .edits.region import Region, households
from .edits.ties import tied_columns
from .layout import CODES, Layout
from .skips_and_bounds import Limits
from .values import ChainValues

_ROUND_DIGITS = 3
_HEAP_CLUSTERS, _HEAP_ROWS, _MOST_HEAPS = 5, 30, 2_000
_WIDEST, _ROWS_IN_CELL, _BODY = 0.01, 30, 4.0  # a share of the scale; the body reaches so many spreads
_MOST_DECIMALS, _FEWEST_FOR_A_PATTERN = 8, 20
_REPEATED, _DENSE = 0.8, 0.5  # the shares of rows, and of the whole numbers between the quartiles
_UNOBSERVED, _IN_CELL, _TRIES = 5, 20, 40  # tries; in the last the cell grows, for rules that leave holes
_AT_BOUND = 1e-3  # of the unit, or else of a cell's width
_FEWEST_POINTS = 4  # in a cell on a grid
_DAY, _MINUTE = 86_400e6, 60e6  # in microseconds
_CODE_NAME = re.compile(r"(?i:zip|post|plz|fips|naics|nace|isco|isic|icd|code|(^|[_. ])(id|no|nr|key)$)|[a-z]I[Dd]$")
_DECISIONS = {
    "blurred": "its donors' rare values are blurred a little; if they are codes, list it in `nightly.copy_exactly`",
    "exact_copies": "its values are copied exactly, as codes are; a recipient changes when the last holder leaves",
}


@dataclass(frozen=True)
class Blur:
    centre: float
    spread: float
    body_share: float
    unit: float  # of the grid that the column keeps to; 0 if there is none
    heaps: np.ndarray  # values that many hold, which are copied as they are
    dated: bool
    timed: bool  # in microseconds, and finer than a day

    def spares(self, values: np.ndarray) -> np.ndarray:
        return (is_round(values) & (not self.dated)) | np.isin(values, self.heaps)

    def cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower end and the width of each one's. Dates move by days at most, and times by minutes."""
        distance = np.abs(values - self.centre)
        share = np.where(distance < _BODY * self.spread, self.body_share, _WIDEST)
        wanted = share * np.minimum(np.abs(values), self.spread + distance)
        if self.dated:
            wanted = np.full(len(values), _MINUTE * self.timed)
        unit = self.unit or 1.0
        width = unit * 2 ** np.floor(np.log2(np.maximum(wanted / unit, _FEWEST_POINTS * bool(self.unit))))
        return np.floor((values + self.unit / 2) / width) * width - self.unit / 2, width

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        snapped = np.rint(values / self.unit) * self.unit if self.unit else values
        return snapped.round(_MOST_DECIMALS) if 0 < self.unit < 1 else snapped


def is_round(values: np.ndarray) -> np.ndarray:
    """Of at most three digits, as 89, 12.5 and 83,500 are. Such a number tells no one apart."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        digits = values / 10 ** (np.floor(np.log10(np.abs(values))) + 1 - _ROUND_DIGITS)
        single = values.astype(np.float32) == values
        return (values == 0) | (np.abs(digits - np.rint(digits)) < np.abs(digits) * np.where(single, 1e-7, 1e-14))


def copies_donors(plan: Plan, name: str) -> bool:
    column = plan.columns[name]
    if not column.method or column.categorical:
        return False
    return REGISTRY[column.method].copies_values or column.options.to_observed or name in tied_columns(plan)


def find_blurs(
    blocks: Blocks, plan: Plan, layout: Layout, exact: Collection[str], decisions: list[Decision]
) -> dict[str, Blur]:
    """Codes get none, since a number close to one need not be one. Nor do dates that keep to certain days."""
    copying, blurs = [name for name in plan.columns if copies_donors(plan, name)], {}
    for name, blur, telling in blocks.run(partial(_describe, plan, copying)) if copying else ():
        named = blur and blur.unit >= 1 and _CODE_NAME.search(name)
        if blur and not (named or name in exact or (name, CODES) in layout.features):
            blurs[name] = blur
        if telling:
            kind = "blurred" if name in blurs else "exact_copies"
            decisions.append(Decision(name, kind, _DECISIONS[kind]))
    return blurs


def _describe(plan: Plan, names: list[str], block: Block) -> list[tuple[str, Blur | None, bool]]:
    """And whether a column has values that tell their holder apart. The first block is a sample, and decides alone."""
    if block.index:
        return []
    values, found = ChainValues(plan, block, 1), []
    for name in names:
        column, rows = plan.columns[name], np.flatnonzero(~np.isnan(values.observed(name)))
        rows, dated = values.units(name, rows), is_time(column.storage)
        sample = values.observed(name)[rows] if len(rows) else np.array(column.observed_range)
        distinct, places, counts = np.unique(sample, return_inverse=True, return_counts=True)
        holders = counts
        if plan.clusters and len(rows):  # a household, or a person in many waves, counts once
            holders = np.bincount(np.unique([places, values.clusters[-1].of[rows]], axis=1)[0])
        unit, odd = _unit(column, distinct, plan.places.get(name)), ~is_round(distinct) | dated
        piled = np.flatnonzero(odd & ((holders >= _HEAP_CLUSTERS) | (counts >= _HEAP_ROWS)))
        heaps = np.sort(distinct[piled[np.argsort(-counts[piled], kind="stable")[:_MOST_HEAPS]]])
        share = min(_ROWS_IN_CELL / (plan.rows - column.missing), _WIDEST)
        blur = Blur(
            *_centre_and_spread(sample),
            share,
            unit,
            heaps,
            dated,
            pa.types.is_timestamp(column.storage) and unit < _DAY,
        )
        exact = _are_set_days(column, distinct, unit) if dated else _are_codes(distinct[odd], holders[odd], unit)
        found.append((name, None if exact else blur, odd.sum() > len(heaps)))
    return found


def _centre_and_spread(sample: np.ndarray) -> tuple[float, float]:
    """Rounded, so that neither is a respondent's value."""
    middle = np.sort(sample[sample != 0] if sample.any() else sample)
    middle = middle[len(middle) // 10 : len(middle) - len(middle) // 10]
    spread = float(f"{middle.std() or sample.std() or 1.0:.2g}")
    return float(np.rint(middle.mean() / spread) * spread), spread


def _unit(column: Column, distinct: np.ndarray, places: int | None) -> float:
    """The coarsest that nearly all values keep to."""
    stored = _as_stored(column)
    enough = len(distinct) >= _FEWEST_FOR_A_PATTERN
    for decimals in range(_MOST_DECIMALS + 1):
        if decimals in (column.decimals, places) or (stored(distinct.round(decimals)) == distinct).mean() >= 0.99:
            whole = decimals == 0 and enough and np.abs(distinct).max() < 2**53
            return float(np.gcd.reduce(distinct.round().astype(np.int64))) if whole else 10.0**-decimals
    return 0.0


def _as_stored(column: Column) -> Callable[[np.ndarray], np.ndarray]:
    return lambda values: values.astype(np.float32).astype(float) if column.storage == pa.float32() else values


def _are_set_days(column: Column, distinct: np.ndarray, unit: float) -> bool:
    """Unless they fall on any day of the week and the month, or are times to the minute or finer."""
    day = _DAY if pa.types.is_timestamp(column.storage) else 1.0
    if unit != day:
        return day == 1 or unit > _MINUTE or len(distinct) < _FEWEST_FOR_A_PATTERN
    days = (distinct / day).astype("datetime64[D]")
    weekdays, of_month = np.bincount(days.astype(int) % 7, minlength=7), days - days.astype("datetime64[M]")
    return 14 * weekdays.min() < len(days) or len(np.unique(of_month)) < _FEWEST_FOR_A_PATTERN


def _are_codes(distinct: np.ndarray, holders: np.ndarray, unit: float) -> bool:
    """Whole numbers that skip endings, as clock times and 20240131 do, or that recur and leave wide holes."""
    if not len(distinct) or unit < 1:
        return False
    if len(distinct) >= _FEWEST_FOR_A_PATTERN and unit < 50 and (np.abs(distinct) % 100).max() < 60:
        return True
    inner = distinct[len(distinct) // 4 : len(distinct) - len(distinct) // 4]
    dense = len(inner) > _DENSE * ((inner[-1] - inner[0]) / unit + 1)
    return not dense and holders[holders > 1].sum() >= _REPEATED * holders.sum()


def blurred(
    blur: Blur, drawn: np.ndarray, rows: np.ndarray, rules: Callable[[np.ndarray], Sequence[Limits]],
    values: ChainValues, column: Column, make_rng: Callable[[], np.random.Generator],
) -> np.ndarray:  # fmt: skip
    """The `drawn` values of some `rows`. `rules` gives the limits on any of those, and each that held goes on holding.

    A value that the record's own answers fix is no copy, and stays: one that is deduced, or that of its household.
    """
    of, observed = households(values, column.name), values.observed(column.name)
    rare = ~np.isnan(drawn) & ~blur.spares(drawn - column.delta)
    if of is not None:
        rare &= ~np.isin(of[rows], of[~np.isnan(observed)])
    if not len(at := np.flatnonzero(rare)):
        return drawn
    given, rng, stored = drawn[at], make_rng(), _as_stored(column)
    units = np.arange(len(at)) if of is None else np.unique(of[rows[at]], return_inverse=True)[1]
    held = _held(rules(rows[at]), given)
    low, high = _room(blur, column, given, units, held)
    waiting, result = np.flatnonzero(low < high), drawn.copy()
    for attempt in range(_TRIES):
        if not len(waiting):
            break
        uniform = rng.random(units.max() + 1)[units[waiting]] - 0.5
        reach = (high - low)[waiting] * max(attempt + 2 - _IN_CELL, 1)
        tried = stored(blur.on_grid((low[waiting] + high[waiting]) / 2 + reach * uniform))
        good = (tried != given[waiting]) & (np.sign(tried) == np.sign(given[waiting]))
        good &= _inside(tried, column) | ~_inside(given[waiting], column)
        if attempt < _UNOBSERVED and blur.unit:  # nor anyone else's, where there is room
            good &= ~np.isin(tried, observed)
        for limits, binding, (lower, upper) in held:
            good &= ~binding[waiting] | (tried >= lower[waiting]) & (tried <= upper[waiting])
            if limits.restricts:
                good &= ~binding[waiting] | limits.where(waiting).allows(tried)
        good = good if of is None else ~np.isin(units[waiting], units[waiting[~good]])
        result[at[waiting[good]]], waiting = tried[good], waiting[~good]
    return result


_Held = list[tuple[Limits, np.ndarray, tuple[np.ndarray, np.ndarray]]]


def _held(rules: Sequence[Limits], given: np.ndarray) -> _Held:
    """Each with the rows whose value keeps it, and its bounds."""
    bounds = [limits.interval() for limits in rules]
    return [
        (limits, limits.allows(given) & (given >= lower) & (given <= upper), (lower, upper))
        for limits, (lower, upper) in zip(rules, bounds, strict=True)
    ]


def _room(
    blur: Blur, column: Column, given: np.ndarray, units: np.ndarray, held: _Held
) -> tuple[np.ndarray, np.ndarray]:
    """The part of each cell that the bounds of a whole household leave. It is empty for a value at such a bound."""
    (low, width), (lowest, highest) = blur.cells(given), np.add(column.observed_range, column.delta)
    low = np.where(_inside(given, column), np.maximum(np.minimum(low, highest - width), lowest), low)
    ends = np.array([low, low + width])
    for limits, binding, (lower, upper) in held:
        slack = limits.hull.tolerance[limits.at] if isinstance(limits, Region) else 0
        ends = np.where(binding, ends.clip(lower - blur.unit / 2, upper + blur.unit / 2), ends)
        at_bound = np.minimum(given - lower, upper - given) <= slack + _AT_BOUND * (blur.unit or width)
        ends[:, binding & at_bound] = [[np.inf], [-np.inf]]
    common = np.full((2, units.max() + 1), [[-np.inf], [np.inf]])
    np.maximum.at(common[0], units, ends[0])
    np.minimum.at(common[1], units, ends[1])
    return common[0, units], common[1, units]


def _inside(values: np.ndarray, column: Column) -> np.ndarray:
    lowest, highest = np.add(column.observed_range, column.delta)
    return (values >= lowest) & (values <= highest)


def may_be_copied(values: np.ndarray, name: str, plan: Plan, blurs: Mapping[str, Blur]) -> np.ndarray:
    """Those of some values of a column that a completed table may hold as copies, and that tell their holder apart."""
    if name in blurs:
        return np.intersect1d(values, blurs[name].heaps)
    if not copies_donors(plan, name):
        return values[:0]
    return values if is_time(plan.columns[name].storage) else values[~is_round(values)]
