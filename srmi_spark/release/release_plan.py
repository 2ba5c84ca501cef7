"""The `release` settings checked against the plan: what is replaced, in which order and by which method."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..models.registry import REGISTRY
from ..samplers.factored.checks import PROBIT, check_rules, factored_plan
from ..spec.columns import Column
from ..spec.decisions import Decision
from ..spec.errors import SrmiError, listed, raise_together, unknown_column
from ..spec.expressions.evaluation import truth
from ..spec.expressions.parsing import Expression, parse
from ..spec.inference import LEVEL_METHODS, MAX_MODELLED_LEVELS
from ..spec.methods import unknown_method
from ..spec.plan import Plan
from ..spec.settings import Settings
from .label_pairs import UnseenPairs
from .recoding import Recode, recodes_of, recoding_faults
from .shapes import ColumnShape

_PARAMETRIC = LEVEL_METHODS | {"count": "negative_binomial"}
_MATCH_LIMITS = (
    *("perceived_match", "expected_match", "true_match", "best_guess", "replicated_uniques"),
    *("linked_match", "population_match", "household_match", "attribute_disclosure"),
)


def hidden(kind: str, name: str) -> str:
    """The name of a helper column, which no real one has."""
    return f"\0{kind}:{name}"


def is_hidden(name: str) -> bool:
    return name.startswith("\0")


class Anchor(NamedTuple):
    """The date from which another is drawn as a span, and what turns its numbers into the other's."""

    name: str
    factor: float


@dataclass(frozen=True)
class ReleasePlan:
    source: Plan  # of the imputation
    plan: Plan  # of the synthesis: a column has a method if any of its cells may be replaced
    keys: tuple[str, ...]
    whole: frozenset[str]
    conditions: dict[str, Expression]
    order: tuple[str, ...]  # partly replaced columns first, and a filter before its questions
    sensitive: frozenset[str]  # named for what they hold, rather than replaced as keys or with a filter
    nests: int = 1
    singletons: Mapping[str, np.ndarray] = field(default_factory=dict)  # values that one row alone has
    discrete: frozenset[str] = frozenset()  # numbers that many rows share, and that therefore need no smoothing
    spared: Mapping[str, np.ndarray] = field(default_factory=dict)  # the shared values of numbers with a thin tail
    recodes: Mapping[str, Recode] = field(default_factory=dict)
    shapes: Mapping[str, ColumnShape] = field(default_factory=dict)
    anchors: Mapping[str, Anchor] = field(default_factory=dict)
    unseen: UnseenPairs = field(default_factory=lambda: UnseenPairs({}))
    households: tuple[str, ...] = ()  # the columns that together name one; the last is given new values
    items: frozenset[str] = frozenset()  # replaced columns with one value for each household

    @property
    def partly(self) -> list[str]:
        return [name for name in self.order if name not in self.whole]

    @cached_property
    def changed(self) -> list[str]:
        """The replaced columns, and those derived from them or from a top-coded one."""
        return [
            name
            for name in self.source.columns
            if name in self.order or not self.plan.filters(name).isdisjoint(self.order) or self.cut_sources(name)
        ]

    @cached_property
    def altered(self) -> list[str]:
        return [name for name in self.source.columns if name in self.changed or name in self.recodes]

    def cut_sources(self, name: str) -> list[str]:
        return _cut_sources(self.source, self.recodes, name)

    def uses_donors(self, name: str) -> bool:
        column = self.plan.columns[name]
        if column.method == PROBIT:
            return False
        return column.method is None or REGISTRY[column.method].copies(column.options)

    def reads_itself(self, name: str) -> bool:
        return name in self.plan.sources(self.conditions.get(name))


def _parts(plan: Plan, name: str) -> Sequence[str]:
    derive = plan.columns[name].derive
    return derive.columns if derive else plan.results.get(name, ())


def drawn_from(plan: Plan, name: str) -> list[str]:
    """A derived column, or the total of a rule, is replaced by replacing its parts."""
    return [source for part in _parts(plan, name) for source in drawn_from(plan, part)] or [name]


def _cut_sources(plan: Plan, recodes: Mapping[str, Recode], name: str) -> list[str]:
    """The top- or bottom-coded columns from which this one is computed."""
    own = [part for part in _parts(plan, name) if part in recodes and not recodes[part].cuts]
    return [*own, *(source for part in _parts(plan, name) for source in _cut_sources(plan, recodes, part))]


def check_release(settings: Settings, names: Sequence[str]) -> list[str]:
    """The faults that show without a pass over the data."""
    given, faults = settings.release, []
    known = [*names, *(name for name, column in settings.columns.items() if column.derive)]
    mentions: dict[str, Iterable[str]] = {
        s: getattr(given, s)
        for s in ("keys", "synthesize", "where", "methods", "keep", "sensitive", "top_code", "bottom_code", "bands")
    }
    for name, text in given.where.items():
        try:
            mentions[f"where.{name}"] = parse(text).columns
        except SrmiError as error:
            faults.append(f"release.where.{name}: {error}")
        if name in given.synthesize or given.full:
            faults.append(f"release.where.{name}: the column is replaced in every row already. Remove one of the two.")
    for where, mentioned in mentions.items():
        faults += [unknown_column(name, f"release.{where}", known) for name in mentioned if name not in known]
    methods = ["parametric", *REGISTRY]
    for where, method in {"method": given.method, **{f"methods.{n}": m for n, m in given.methods.items()}}.items():
        if method and method not in methods:
            faults.append(unknown_method(method, f"release.{where}", methods))
    if not (given.keys or given.synthesize or given.where or given.full or recodes_of(given)):
        faults.append("release: say what to replace, with `keys`, `synthesize`, `where` or `full: true`.")
    if not given.keys:
        needing = [f"limits.{name}" for name in _MATCH_LIMITS if getattr(given.limits, name) is not None]
        for setting in needing + ["sweep"] * bool(given.sweep) + ["sensitive"] * bool(given.sensitive):
            faults.append(f"release.{setting} needs `release.keys`, the columns that an intruder knows.")
    if given.limits.population_match is not None and not settings.design.weights:
        faults.append("release.limits.population_match needs `design.weights`, which stand for the population.")
    if given.limits.household_match is not None and not settings.cluster:
        faults.append("release.limits.household_match needs `cluster`, the column that names the households.")
    if given.sweep and (given.full or given.key_cells == "all"):
        faults.append("release.sweep: every key cell is replaced, so the threshold changes nothing. Remove it.")
    if settings.id in given.keep or (given.full and given.keep):
        faults.append("release.keep: neither the id, nor in a full synthesis any real column, can be released.")
    if derived := [name for name in given.keep if settings.column(name).derive and name in settings.exclude]:
        faults.append(f"release.keep: {listed(derived)} would give away its sources. Take it out of `exclude`.")
    return faults


def make_scope(plan: Plan, settings: Settings, decisions: list[Decision]) -> ReleasePlan:
    given, recodes = settings.release, recodes_of(settings.release)
    keys = tuple(dict.fromkeys(given.keys))
    conditions = {name: parse(text) for name, text in given.where.items()}
    raise_together([*_faults(plan, settings, conditions), *recoding_faults(plan, recodes)])
    modelled = [name for name, column in plan.columns.items() if column.predicts and not column.derive]
    everywhere = [*given.synthesize, *(keys if given.key_cells == "all" else ()), *(modelled if given.full else ())]
    by_source: dict[str, Expression] = {}
    for name, condition in conditions.items():
        for source in drawn_from(plan, name):
            by_source[source] = Expression("or", (by_source[source], condition)) if source in by_source else condition

    def closure(names: Iterable[str]) -> list[str]:
        """A question is redrawn with its filter, or its pattern of skips would give the filter away."""
        found = [source for name in names for source in drawn_from(plan, name)]
        return list(dict.fromkeys([*found, *(name for name in modelled if not plan.filters(name).isdisjoint(found))]))

    whole = closure(everywhere)
    while telling := [n for n, c in by_source.items() if n not in whole and _tells_a_label(plan, n, c, whole)]:
        message = "is replaced in every row, since being replaced under its `where` would itself reveal a label"
        decisions += [Decision(name, "widened", message, warning=True) for name in telling]
        whole = closure([*whole, *telling])
    selecting = keys if given.threshold or given.sweep else ()
    totals = [name for name in modelled if _cut_sources(plan, recodes, name)]
    partly = [*closure([*selecting, *by_source]), *totals, *(n for n in modelled if plan.filters(n) & set(totals))]
    waiting = [*(name for name in dict.fromkeys(partly) if name not in whole), *whole]
    if not waiting and not recodes:
        raise SrmiError("release: with `threshold: 0` and nothing to `synthesize`, the real data would be released.")
    order: list[str] = []
    while waiting:
        order.append(next(name for name in waiting if plan.filters(name).isdisjoint(waiting)))
        waiting.remove(order[-1])
    by_source = {name: condition for name, condition in by_source.items() if name not in whole}
    synthesis, sensitive = _synthesis_plan(plan, settings, order, by_source), {*given.synthesize, *given.where}
    return ReleasePlan(
        plan, synthesis, keys, frozenset(whole), by_source, tuple(order), frozenset(sensitive - set(keys)),
        recodes=recodes,
    )  # fmt: skip


def _tells_a_label(plan: Plan, name: str, condition: Expression, whole: Sequence[str]) -> bool:
    """Comparing the tables shows which rows met the condition, which must then say nothing exact of a hidden cell."""
    exact = {source for node in condition.walk() if node.op == "==" for source in node.columns}
    hiding = plan.sources(condition).intersection([name, *whole])
    return any(plan.columns[source].categorical or source in exact for source in hiding)


def _faults(plan: Plan, settings: Settings, conditions: Mapping[str, Expression]) -> Iterator[str]:
    given = settings.release
    read = [name for condition in conditions.values() for name in condition.columns]
    for name in [*given.keys, *given.synthesize, *given.sensitive, *recodes_of(given), *conditions, *read]:
        for source in drawn_from(plan, name) if name in plan.columns else [name]:
            if source not in plan.columns or not plan.columns[source].predicts:
                yield (
                    f"release: '{source}' is the id, excluded or taken for free text, so no model holds it. "
                    "Give it a `type` under `columns`, or leave it out of `release`."
                )
    for name, condition in conditions.items():
        if set(condition.columns) <= plan.columns.keys():
            try:
                truth(condition, lambda column: plan.columns[column].as_value(np.empty(0)))
            except SrmiError as error:
                yield f"release.where.{name}: {error}"
    if given.keys and plan.rows <= max([given.threshold, *given.sweep]):
        yield f"release.threshold: the table has only {plan.rows} row(s), so every row is rare. Lower the threshold."


def _synthesis_plan(plan: Plan, settings: Settings, order: list[str], conditions: Mapping[str, Expression]) -> Plan:
    columns = {name: replace(column, method=None, delta=0.0, level_deltas=()) for name, column in plan.columns.items()}
    factored, given = settings.sampler == "factored", settings.release
    for name, recode in recodes_of(given).items():
        lowest, highest = columns[name].possible
        columns[name] = replace(columns[name], possible=(max(lowest, recode.bottom), min(highest, recode.top)))
    for name in order:
        columns[name] = replace(columns[name], method="normal" if factored else _method(columns[name], settings))
        reads = plan.sources(conditions.get(name))
        if not columns[name].categorical and reads.intersection(order) == {name}:  # a top income stays a top income
            lower, upper = (hidden(side, name) for side in ("lower", "upper"))
            columns |= {end: Column(end, pa.float64(), "continuous", 0, predicts=False) for end in (lower, upper)}
            column = columns[name]
            columns[name] = replace(
                column, lower=_tighter("max", column.lower, lower), upper=_tighter("min", column.upper, upper)
            )
    plan = replace(plan, columns=columns, by=(), weights=None if plan.weights in order else plan.weights, relations=())
    if not factored:
        return plan
    check_rules(plan, order)
    named = {name: "normal" if method == "parametric" else method for name, method in given.methods.items()}
    each = {name: settings.column(name).model_copy(update={"method": method}) for name, method in named.items()}
    general = "normal" if given.method == "parametric" else given.method or settings.method
    return factored_plan(plan, settings.model_copy(update={"method": general, "columns": settings.columns | each}))


def _tighter(op: str, bound: Expression | None, name: str) -> Expression:
    other = Expression("column", value=name)
    return Expression("coalesce", (Expression(op, (bound, other)), bound, other)) if bound else other


def _method(column: Column, settings: Settings) -> str:
    given, many = settings.release, len(column.levels) > MAX_MODELLED_LEVELS
    usual = "cart" if many and column.type == "nominal" else _PARAMETRIC.get(column.type, "normal")
    general = given.method or (None if column.categorical else settings.method) or "cart"
    own = given.methods.get(column.name) or (None if given.method else settings.column(column.name).method)
    method = own or general
    if method == "parametric" or (not own and column.type not in REGISTRY[method].types):
        return usual
    counts = REGISTRY[method].types[0] == "count"
    if column.type not in REGISTRY[method].types or (counts and column.observed_range[0] < 0):
        raise SrmiError(f"release: the method {method} cannot draw the {column.type} column '{column.name}'. Use cart.")
    return method
