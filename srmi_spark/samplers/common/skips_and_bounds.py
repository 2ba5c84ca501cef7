"""What the skips and bounds leave open for the cells of one column.

Columns are visited in a fixed order. A column sees the new values of those before it, and treats the gaps
of those after it as unknown; they, in their turn, must agree with it. So every rule holds when a sweep ends.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...spec.columns import Column
from ...spec.expressions.evaluation import Lookup, Value, numbers, truth
from ...spec.expressions.implied_bounds import Interval, narrow
from ...spec.expressions.parsing import Expression
from ...spec.plan import Plan
from .values import ChainValues, with_derived


@dataclass(frozen=True)
class Rule:
    """`condition` must hold where `owner` has a value. `side` is 0 for its `min`, 1 for `max`, None for `when`."""

    owner: str
    condition: Expression
    side: int | None
    sources: frozenset[str]


@dataclass(frozen=True)
class Rulebook:
    rules: list[Rule]
    position: Mapping[str, int]  # in the order of visits
    donors: Mapping[str, np.ndarray] = field(default_factory=dict)  # of shares, for rows outside the table

    @classmethod
    def of(cls, plan: Plan, order: list[str]) -> "Rulebook":
        rules = []
        for name, column in plan.columns.items():
            itself = Expression("column", value=name)
            conditions = {
                None: column.when,
                0: column.lower and Expression(">=", (itself, column.lower)),
                1: column.upper and Expression("<=", (itself, column.upper)),
            }
            rules += [Rule(name, c, side, frozenset(plan.sources(c))) for side, c in conditions.items() if c]
        return cls(rules, {name: index for index, name in enumerate(order)})

    @cached_property
    def by_source(self) -> dict[str, list[Rule]]:
        found: dict[str, list[Rule]] = {}
        for rule in self.rules:
            for name in rule.sources:
                found.setdefault(name, []).append(rule)
        return found


@dataclass(frozen=True)
class Limits:
    """The rules on `column` in some rows. With `own_only`, just its own `min` and `max`."""

    book: Rulebook
    values: ChainValues
    column: Column
    rows: np.ndarray
    own_only: bool = False

    def where(self, chosen: np.ndarray) -> "Limits":
        return replace(self, rows=self.rows[chosen])

    @cached_property
    def rules(self) -> list[Rule]:
        rules = self.book.by_source.get(self.column.name, [])
        return [rule for rule in rules if not self.own_only or rule.owner == self.column.name]

    @property
    def restricts(self) -> bool:
        return bool(self.rules) or None in self.column.levels

    def interval(self) -> Interval:
        """Ends included, and on the grid of values that the column can hold."""
        if self.column.categorical:
            return np.full(len(self.rows), -np.inf), np.full(len(self.rows), np.inf)
        return self._interval(self.column, self.rules, (self.column.name,))

    def allows(self, candidates: np.ndarray) -> np.ndarray:
        allowed = ~np.isnan(candidates)
        if None in self.column.levels:
            allowed &= ~np.isin(candidates, self._erased)
        for rule, (binding, open_ended, stand_in) in zip(self.rules, self._contexts, strict=True):
            if binding.any():
                holds = truth(rule.condition, self._lookup({**stand_in, self.column.name: candidates}))
                allowed &= ~binding | (holds == 1) | (np.isnan(holds) & open_ended)
        return allowed

    def holds(self, condition: Expression, candidates: np.ndarray) -> np.ndarray:
        """1 or 0; NaN where it depends on a gap that is yet to be filled."""
        return np.broadcast_to(truth(condition, self._lookup({self.column.name: candidates})), len(self.rows))

    @cached_property
    def _erased(self) -> list[int]:
        return [code for code, level in enumerate(self.column.levels) if level is None]

    @cached_property
    def _contexts(self) -> list[tuple[np.ndarray, np.ndarray | bool, dict[str, np.ndarray]]]:
        return [self._context(rule, (self.column.name,)) for rule in self.rules]

    def _context(
        self, rule: Rule, path: tuple[str, ...]
    ) -> tuple[np.ndarray, np.ndarray | bool, dict[str, np.ndarray]]:
        """Where the rule binds, where an unknown outcome is good enough, and stand-ins for unknown values."""
        if rule.side is None:
            undecided = [self.pending(name) for name in rule.sources if name != path[-1]]
            return self.required(rule.owner), np.any(undecided, axis=0), {}
        owner, stand_in = self.values.plan.columns[rule.owner], {}
        if rule.owner not in path and not owner.categorical and (pending := self.pending(rule.owner)).any():
            # A later column that must have a value needs room for it: the end of its own interval stands in.
            certain = self.required(rule.owner) | (truth(owner.when, self._lookup({})) == 1 if owner.when else True)
            end = self._interval(owner, self.book.by_source[rule.owner], (*path, rule.owner))[1 - rule.side]
            stand_in[rule.owner] = np.where(pending & certain & np.isfinite(end), end, self._known(rule.owner))
        return np.ones(len(self.rows), bool), True, stand_in

    def _interval(self, column: Column, rules: list[Rule], path: tuple[str, ...]) -> Interval:
        lower, upper = (np.full(len(self.rows), end) for end in column.possible)
        for rule in rules:
            if rule.owner == column.name:
                bound = numbers(rule.condition.args[1], self._lookup({}))
                lower, upper = (lower, np.fmin(upper, bound)) if rule.side else (np.fmax(lower, bound), upper)
                continue
            binding, _, stand_in = self._context(rule, path)
            if binding.any():
                low, high = narrow(rule.condition, column.name, self._lookup(stand_in))
                lower, upper = (
                    np.where(binding, np.fmax(lower, low), lower),
                    np.where(binding, np.fmin(upper, high), upper),
                )
        if rules and column.decimals is not None:
            return _onto_grid(lower, column.decimals), -_onto_grid(-upper, column.decimals)
        return lower, upper

    def pending(self, name: str) -> np.ndarray:
        """Gaps that this sweep has yet to fill, the column's own among them."""
        position = self.book.position
        later = position.get(name, -1) >= position[self.column.name]
        return np.isnan(self.values.observed(name)[self.rows]) & later

    def _known(self, name: str) -> np.ndarray:
        return np.where(self.pending(name), np.nan, self.values.current(name)[self.rows])

    def required(self, name: str) -> np.ndarray:
        """Rows where a column has an observed answer, or must have a value because a later question has."""
        required = ~np.isnan(self.values.observed(name)[self.rows])
        for rule in self.book.by_source.get(name, ()):
            if rule.side is None and name in rule.condition.needs:
                required |= self.required(rule.owner)
        return required

    def _lookup(self, given: Mapping[str, np.ndarray]) -> Callable[[str], Value]:
        def lookup(name: str) -> Value:
            column = self.values.plan.columns[name]
            if column.derive:
                return column.as_value(with_derived(column, self.values.observed(name)[self.rows], lookup))
            return column.as_value(given[name] if name in given else self._known(name))

        return lookup


def _onto_grid(lower: np.ndarray, decimals: int) -> np.ndarray:
    """The least number with so many decimals that is not below `lower`."""
    nearest = np.round(lower, decimals)
    return np.where(nearest >= lower, nearest, np.round(nearest + 10.0**-decimals, decimals))


def broken(rule: Rule, lookup: Lookup, has_value: np.ndarray) -> np.ndarray:
    """A bound that is itself empty binds nothing; a filter that is empty asks nothing."""
    holds = truth(rule.condition, lookup)
    return has_value & (holds != 1 if rule.side is None else holds == 0)
