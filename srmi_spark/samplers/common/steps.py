"""The steps of the chained sampler: a pass that imputes and sums, and the closing audit."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ...engine.protocol import Block, stream
from ...engine.sums import Sums
from ...models.base.contract import Draw, Request
from ...spec.expressions.evaluation import evaluate
from ...spec.plan import Plan
from .blurring.cells import Blur
from .design_matrix import DesignMatrix
from .edits.counting import rule_breaks
from .filling import fill
from .layout import Layout
from .row_views import fit_rows
from .skips_and_bounds import Rulebook, broken
from .values import ChainValues

PARAMETERS, IMPUTATIONS, REQUESTS, WEIGHTS = 0, 1, 2, 4  # the last entry of a random stream's key
START = -1  # the sweep of stored draws that do without the columns that are yet to be filled

_MANY_FITS = 20  # in one pass, which then repay a Gram matrix of all columns
_MANY_FITTED_ROWS = 5_000_000  # in one pass, which then repay a fork

FitKey = tuple[str, int | None, int]  # column, `by` group, chain


@dataclass(frozen=True)
class Scheme:
    """What stays the same in every pass."""

    plan: Plan
    layout: Layout
    book: Rulebook
    seed: int
    chains: int
    reweighted: frozenset[str] = frozenset()  # the columns that are fitted on each chain's reweighted copy of the table
    blurs: dict[str, Blur] = field(default_factory=dict)

    def weights(self, chain: int, block: int, rows: int) -> np.ndarray:
        """Those of the Bayesian bootstrap: the same in every fit and sweep of a chain."""
        return stream(self.seed, chain, block, WEIGHTS).standard_exponential(rows)

    def stream(self, chain: int, sweep: int, name: str, *rest: int) -> np.random.Generator:
        return stream(self.seed, chain, sweep, self.book.position[name], *rest)

    def request_stream(self, fit: FitKey, sweep: int, block: int) -> Callable[[], np.random.Generator]:
        name, group, chain = fit
        key = (chain, sweep, name, block, 0 if group is None else group + 1, REQUESTS)
        return functools.cache(partial(self.stream, *key))


@dataclass(frozen=True)
class Drawn:
    """The parameters of one visit, for each chain and `by` group."""

    name: str
    sweep: int
    draws: list[dict[int | None, Draw]]


@dataclass(frozen=True)
class StoredModels:
    """What a run stores to impute new rows: each column's last draws in the order of visits, then any for the START."""

    scheme: Scheme
    drawn: list[Drawn]
    sweeps: int
    searched: list[str]  # columns whose draws need an exact search of the run's rows
    corrected: dict[str, np.ndarray] = field(default_factory=dict)  # values that left the input, and await erasure


@dataclass(frozen=True)
class ImputationPass:
    """Impute with the `drawn` parameters in turn, then answer the `requests`. The first `replayed` were counted."""

    scheme: Scheme
    drawn: list[Drawn]
    replayed: int
    requests: dict[FitKey, Request]
    sweep: int
    last_sweep: int | None = None  # whose values are kept

    @property
    def worth_a_process(self) -> bool:
        """Named methods make many light passes, which gain more from the design matrix that a thread keeps."""
        fits = len(self.drawn) * self.scheme.chains + len(self.requests)
        return bool(self.scheme.reweighted) and fits >= _MANY_FITS and fits * self.scheme.plan.rows >= _MANY_FITTED_ROWS

    def __call__(self, block: Block) -> Sums:
        scheme = self.scheme
        if DesignMatrix not in block.cache or block.cache[DesignMatrix].layout is not scheme.layout:
            values = ChainValues(scheme.plan, block, scheme.chains)
            block.cache[DesignMatrix] = DesignMatrix(scheme.layout, values, bool(scheme.reweighted))
        design = block.cache[DesignMatrix]
        design.begin(block)
        design.track_gram()
        many = min(max(scheme.layout.width // 20, 2), _MANY_FITS) if scheme.reweighted else _MANY_FITS
        design.downdates = design.narrow or len(self.requests) > scheme.chains * many
        traces = {(visit.name, visit.sweep): np.zeros((scheme.chains, 3)) for visit in self.drawn[self.replayed :]}
        fallbacks: dict[tuple[str, int, int, str], int] = {}
        answers = {}
        for chain in range(scheme.chains):
            if scheme.reweighted:
                design.reweight(scheme.weights(chain, block.index, design.values.size))
            with design.of_chain(chain):
                for visit in self.drawn:
                    rng = functools.cache(
                        partial(scheme.stream, chain, visit.sweep, visit.name, block.index, IMPUTATIONS)
                    )
                    blur = scheme.blurs.get(visit.name) if visit.sweep == self.last_sweep else None
                    imputed, counted = fill(design, scheme.book, visit.name, visit.draws[chain], rng, True, blur)
                    if (visit.name, visit.sweep) in traces:
                        traces[visit.name, visit.sweep][chain] = self._moments(visit.name, imputed)
                        fallbacks |= {(visit.name, visit.sweep, chain, kind): n for kind, n in counted.items() if n}
                for (name, group, asking), request in self.requests.items():
                    if asking == chain:
                        make_rng = scheme.request_stream((name, group, chain), self.sweep, block.index)
                        answers[name, group, chain] = request(fit_rows(design, name, group, make_rng))
        design.end()
        return answers, traces, fallbacks

    def _moments(self, name: str, imputed: np.ndarray) -> tuple[float, float, float]:
        centre = getattr(self.scheme.layout.features[name,].coding, "centre", 0.0)
        distance = imputed[~np.isnan(imputed)] - centre
        return len(distance), distance.sum(), distance @ distance


class LastPass(ImputationPass):
    def __call__(self, block: Block) -> Sums:
        return super().__call__(block), audit(self.scheme, block)


def audit(scheme: Scheme, block: Block) -> Sums:
    """Count, for each chain, what was filled and what breaks a rule; and store the derived columns."""
    plan = scheme.plan
    values = ChainValues(plan, block, scheme.chains)
    counts: dict[tuple[str, str], np.ndarray] = {}

    def count(name: str, kind: str, rows: np.ndarray) -> None:
        counts.setdefault((name, kind), np.zeros(scheme.chains, int))[values.chain] += np.count_nonzero(rows)

    for chain in range(scheme.chains):
        values.switch(chain)
        filled = {
            name: np.isnan(values.observed(name)) & ~np.isnan(values.current(name))
            for name, column in plan.columns.items()
            if column.filled
        }
        for name in filled:
            count(name, "filled", filled[name])
            derive = plan.columns[name].derive  # what is derived from a skipped question is skipped too
            asked = np.all([values.applies(each) for each in (name, *(plan.sources(derive) if derive else ()))], axis=0)
            count(name, "empty", np.isnan(values.current(name)) & asked)
        for rule in scheme.book.rules:
            breaks = broken(rule, values.lookup, ~np.isnan(values.current(rule.owner)))
            imputed = np.any([filled[name] for name in rule.sources if name in filled], axis=0)
            count(rule.owner, "imputed_breaks", breaks & imputed)
            count(rule.owner, "observed_breaks_" + ("when" if rule.side is None else "bounds"), breaks & ~imputed)
        for found in rule_breaks(values, filled):
            count(*found)
        for name, column in plan.columns.items():
            if column.derive:
                gap = np.abs(column.from_value(evaluate(column.derive, values.lookup)) - values.observed(name))
                rounding = 1.000001 * plan.telling.get(name, 0.0)
                count(
                    name,
                    "differs_from_derived",
                    gap > (0 if column.categorical else np.maximum(0.01 * np.abs(values.observed(name)), rounding)),
                )
            if column.filled and (column.derive or name not in block.state):
                values.write(name, values.imputed(name))
    return counts
