"""Filling one column's gaps in one block from drawn parameters, within the rules."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from ...models.base.contract import Draw
from .blurring.cells import Blur
from .blurring.drawing import blurred
from .design_matrix import DesignMatrix
from .edits.drawing import WithinRules
from .edits.region import Region, block_rules
from .edits.shares import Shares
from .edits.ties import Ties
from .edits.unanswered import Unanswered
from .recipients import Recipients
from .row_views import fit_rows
from .skips_and_bounds import Limits, Rulebook
from .values import ChainValues

_REDRAWS, _BLIND_REDRAWS, _PROBES = 200, 5, 257
_FILTER_REDRAWS = 40  # a row that its model still puts among those asked is then taken as a nonrespondent


def fill(
    design: DesignMatrix,
    book: Rulebook,
    name: str,
    draws: Mapping[int | None, Draw],
    make_rng: Callable[[], np.random.Generator],
    by_shares: bool = False,
    blur: Blur | None = None,
) -> tuple[np.ndarray, Counter[str]]:
    """`draws` has one entry for each `by` group with its own model; that under None serves all others.

    With `by_shares`, gaps that an observed value ties together take their shares of it from donors.
    """
    values, fallbacks = design.values, Counter[str]()
    column, gaps = values.plan.columns[name], values.gaps(name)
    imputed = np.full(len(gaps), np.nan)
    wanted = values.applies(name)[gaps]
    if block_rules not in design.shared:
        design.shared[block_rules] = block_rules(values)
    rules = design.shared[block_rules].get(name)
    for group, draw in draws.items():
        waiting = np.flatnonzero(wanted & _members(values, gaps, group, draws) if values.plan.by else wanted)
        if len(waiting) and rules:
            region = Region.of(rules, Limits(book, values, column, gaps[waiting]))
            cells = Recipients(design, region.rows, make_rng, *region.interval(), region, fallbacks, (name, group))
            donors = np.setdiff1d(fit_rows(design, name, group, make_rng).rows, gaps, assume_unique=True)
            shares = (
                Shares(design, Ties(region.hull), draw, book.donors, group, donors, cells.rng) if by_shares else None
            )
            imputed[waiting] = drawn = _draw_given_answers(WithinRules(draw, shares), cells, redraw=None)
            waiting = waiting[np.isnan(drawn)]
        # Where other answers contradict each other, a cell keeps its own bounds; the audit counts the rest.
        for own_only in (False, True):
            if len(waiting):
                limits = Limits(book, values, column, gaps[waiting], own_only)
                cells = Recipients(design, limits.rows, make_rng, *limits.interval(), limits, fallbacks, (name, group))
                imputed[waiting] = drawn = _draw_given_answers(draw, cells, redraw=not column.categorical)
                waiting = waiting[np.isnan(drawn)]

    def all_limits(rows: np.ndarray) -> list[Limits]:
        every, own = (Limits(book, values, column, rows, own_only) for own_only in (False, True))
        return [every, own, *([Region.of(rules, every)] if rules else [])]

    if blur:
        imputed = blurred(blur, imputed, gaps, all_limits, values, column, make_rng)
    design.write(name, imputed)
    return imputed, fallbacks


def _members(values: ChainValues, rows: np.ndarray, group: int | None, groups: Iterable[int | None]) -> np.ndarray:
    if group is None:
        return ~np.isin(values.groups[rows], [other for other in groups if other is not None])
    return values.groups[rows] == group


def _draw_given_answers(draw: Draw, cells: Recipients, redraw: bool | None) -> np.ndarray:
    """A filter's value is drawn again, by chance, where it would have asked a question that has no answer."""
    values = _draw_allowed(draw, cells, redraw)
    if not (cells.limits and cells.restricted):
        return values
    aside = replace(cells, fallbacks=Counter())
    lowest, highest = cells.limits.column.possible
    free = aside.within(np.full(len(cells), lowest), np.full(len(cells), highest))
    if not (unanswered := Unanswered.of(cells.limits, lambda: draw.sample(free))):
        return values
    waiting = np.flatnonzero(~np.isnan(values))
    for _ in range(_FILTER_REDRAWS):
        waiting = waiting[cells.rng.random(len(waiting)) >= unanswered.chance(waiting, values[waiting])]
        if not len(waiting):
            break
        again = _draw_allowed(draw, aside.where(waiting), redraw)
        values[waiting] = np.where(np.isnan(again), values[waiting], again)
    return values


def _draw_allowed(draw: Draw, cells: Recipients, redraw: bool | None) -> np.ndarray:
    """`redraw` is None for a draw that keeps all rules by itself."""
    if not cells.restricted or redraw is None:
        return draw.sample(cells)
    values = np.full(len(cells), np.nan)
    waiting = np.flatnonzero(cells.lower <= cells.upper)
    for attempt in range(_REDRAWS if redraw else 1):  # for conditions that are not linear in the column
        if attempt == _BLIND_REDRAWS and len(waiting):
            cells = _tightened(cells, waiting)
            waiting = waiting[cells.lower[waiting] <= cells.upper[waiting]]
        if not len(waiting):
            break
        part = cells.where(waiting)
        candidates = draw.sample(part)
        allowed = part.allows(candidates)
        values[waiting[allowed]] = candidates[allowed]
        waiting = waiting[~allowed]
    return values


def _tightened(cells: Recipients, waiting: np.ndarray) -> Recipients:
    """Where a condition holds only in a tail, probe for that tail and make it the bounds."""
    assert cells.limits
    column, part = cells.limits.column, cells.where(waiting)
    lowest, highest = column.observed_range
    probes = np.linspace(2 * lowest - highest, 2 * highest - lowest, _PROBES)
    probes = np.unique(probes if column.decimals is None else np.round(probes, column.decimals))
    allowed = np.array([part.allows(np.full(len(part), probe)) for probe in probes])
    allowed &= (probes[:, None] >= part.lower) & (probes[:, None] <= part.upper)
    beside = np.concatenate([[-np.inf], probes, [np.inf]])
    lower, upper = cells.lower.copy(), cells.upper.copy()
    lower[waiting] = np.where(allowed.any(axis=0), np.maximum(part.lower, beside[allowed.argmax(axis=0)]), np.inf)
    upper[waiting] = np.minimum(part.upper, beside[::-1][allowed[::-1].argmax(axis=0)])
    upper[waiting[~allowed.any(axis=0)]] = -np.inf
    return replace(cells, lower=lower, upper=upper)
