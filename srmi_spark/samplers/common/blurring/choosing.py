"""Which columns are blurred, and how. Codes are not, since a number close to one need not be one."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ....engine.protocol import Block, Blocks
from ....models.registry import REGISTRY
from ....spec.cells import day_of, is_time
from ....spec.columns import Column
from ....spec.decisions import Decision
from ....spec.plan import Plan
from ..edits.ties import tied_columns
from ..layout import CODES, Layout
from ..values import ChainValues
from .cells import MINUTE, Blur, first_digits, is_round
from .drawing import as_stored

_HEAP_CLUSTERS, _HEAP_ROWS, _MOST_HEAPS = 5, 30, 2_000
_ROWS_IN_CELL = 20  # so that no share moves by more than a part of its noise
_MOST_DECIMALS, _FEWEST_FOR_A_PATTERN = 8, 20
_REPEATED, _DENSE = 0.8, 0.5  # the shares of rows, and of the whole numbers between the quartiles
_FEW_ENDINGS = 0.75  # of those that chance would give
_CODE_NAME = re.compile(r"(?i:zip|post(al|code)|plz|fips|naics|nace|isco|isic|icd|code$|(^|[_. ])(id|no|nr|key)$)")
_DECISIONS = {
    "blurred": "its donors' rare values get other last digits; if they are codes, list it in `nightly.copy_exactly`",
    "exact_copies": "its values are copied exactly, as codes are; a recipient changes when the last holder leaves",
}


def copies_donors(plan: Plan, name: str) -> bool:
    column = plan.columns[name]
    if not column.method or column.categorical:
        return False
    return REGISTRY[column.method].copies(column.options) or name in tied_columns(plan)


def may_be_copied(values: np.ndarray, name: str, plan: Plan, blurs: Mapping[str, Blur]) -> np.ndarray:
    """Those of some values of a column that a completed table may hold as copies, and that tell their holder apart."""
    if name in blurs:
        return np.intersect1d(values, blurs[name].heaps)
    if not copies_donors(plan, name):
        return values[:0]
    return values if is_time(plan.columns[name].storage) else values[~is_round(values)]


def find_blurs(
    blocks: Blocks, plan: Plan, layout: Layout, exact: Collection[str], decisions: list[Decision]
) -> dict[str, Blur]:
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
    values = ChainValues(plan, block, 1)
    return [(name, *_of_column(values, plan.columns[name])) for name in names]


def _of_column(values: ChainValues, column: Column) -> tuple[Blur | None, bool]:
    plan, observed = values.plan, values.observed(column.name)
    rows = values.units(column.name, np.flatnonzero(~np.isnan(observed)))
    sample = observed[rows] if len(rows) else np.array(column.observed_range)
    distinct, places, counts = np.unique(sample, return_inverse=True, return_counts=True)
    holders = counts
    if plan.clusters and len(rows):  # a household, or a person in many waves, counts once
        holders = np.bincount(np.unique([places, values.clusters[-1].of[rows]], axis=1)[0])
    day = day_of(column.storage) if is_time(column.storage) else 0.0
    unit = _unit(column, distinct, plan.places.get(column.name))
    blur = Blur(*_centre_and_spread(sample), unit, np.empty(0), np.empty((2, 0)), day)
    telling = ~blur.is_coarse(distinct)
    piled = np.flatnonzero(telling & ((holders >= _HEAP_CLUSTERS) | (counts >= _HEAP_ROWS)))
    blur = replace(blur, heaps=np.sort(distinct[piled[np.argsort(-counts[piled], kind="stable")[:_MOST_HEAPS]]]))
    rare = sample[~blur.spares(sample)]
    if day:
        return None if _are_set_days(sample, unit, day) else blur, bool(len(rare))
    if _are_codes(distinct[telling], holders[telling], unit):
        return None, bool(len(rare))
    starts, sizes = np.unique(first_digits(rare), return_counts=True)
    more = np.ceil(np.log10(sizes * (plan.rows / values.size) / _ROWS_IN_CELL))
    return replace(blur, crowded=np.array([starts, more])[:, (more > 0) & (sizes > 1)]), bool(len(rare))


def _centre_and_spread(sample: np.ndarray) -> tuple[float, float]:
    """Rounded, so that neither is a respondent's value."""
    middle = np.sort(sample[sample != 0] if sample.any() else sample)
    middle = middle[len(middle) // 10 : len(middle) - len(middle) // 10]
    spread = float(f"{middle.std() or sample.std() or 1.0:.2g}")
    return float(np.rint(middle.mean() / spread) * spread), spread


def _unit(column: Column, distinct: np.ndarray, places: int | None) -> float:
    """The coarsest that nearly all values keep to."""
    for decimals in range(_MOST_DECIMALS + 1):
        kept = as_stored(distinct.round(decimals), column) == distinct
        if decimals in (column.decimals, places) or kept.mean() >= 0.99:
            steps = np.rint(distinct[kept] * 10**decimals)
            told = len(steps) >= _FEWEST_FOR_A_PATTERN and np.abs(steps).max() < 2**53
            return float(np.gcd.reduce(steps.astype(np.int64)) if told else 1) / 10**decimals
    return 0.0


def _are_set_days(sample: np.ndarray, unit: float, day: float) -> bool:
    """Unless they fall about evenly on the days of the week and the month, or are times to the minute or finer."""
    if len(sample) < _FEWEST_FOR_A_PATTERN or unit != day:
        return len(sample) < _FEWEST_FOR_A_PATTERN or day == 1 or unit > MINUTE
    days = (sample / day).astype("datetime64[D]")
    weekdays = np.bincount(days.astype(int) % 7, minlength=7)
    of_month, even = np.bincount((days - days.astype("datetime64[M]")).astype(int)), len(days) / 30
    shunned = weekdays.min() < len(days) / 10 - 2 * np.sqrt(len(days) / 7)
    return shunned or of_month.max() > 1.5 * even + 4 * np.sqrt(even)


def _are_codes(distinct: np.ndarray, holders: np.ndarray, unit: float) -> bool:
    """Numbers that skip endings, as 12.99, 1359 and 20240131 do, or whole ones that recur and leave wide holes."""
    if not len(distinct) or unit < 0.01:  # finer ones skip endings for having been converted
        return False
    decimals = next((each for each in (0, 1) if round(unit, each) == unit), 2)
    digits, steps = np.rint(np.abs(distinct) * 10**decimals), np.rint(np.abs(distinct) / unit)
    if len(digits := digits[digits % 100 > 0]) >= _FEWEST_FOR_A_PATTERN and 0 < (digits % 100).max() < 60:
        return bool(unit * 10**decimals < 25)
    steps = steps[steps % 5 > 0]  # amounts favour the others
    for endings in (100, 1_000, 10_000) if len(steps) >= _FEWEST_FOR_A_PATTERN else ():
        by_chance = 0.8 * endings * -np.expm1(-len(steps) / (0.8 * endings))
        if len(np.unique(steps % endings)) < _FEW_ENDINGS * by_chance:
            return True
    inner = distinct[len(distinct) // 4 : len(distinct) - len(distinct) // 4]
    dense = len(inner) > _DENSE * ((inner[-1] - inner[0]) / unit + 1)
    return unit >= 1 and not dense and holders[holders > 1].sum() >= _REPEATED * holders.sum()
