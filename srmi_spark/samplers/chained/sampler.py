"""Sequential regression multiple imputation (Raghunathan, Lepkowski, Van Hoewyk and Solenberger 2001)."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...engine.progress import Progress
from ...engine.protocol import Blocks, Resumable, drive, together
from ...engine.sums import Sums
from ...models.base.coding import NumberCoding
from ...models.base.contract import Draw, Fit, Request, Reweighting, Search, Visit
from ...models.column_model import fit_target
from ...models.donors.pmm import MOST_EXACT_DONORS
from ...models.learned.labels import MOST_LOGIT_SLOPES
from ...models.regression.ecm_start import MOST_CYCLES, fit_means
from ...spec.decisions import Decision
from ...spec.plan import Plan
from ...spec.settings import Settings
from ..clustered.models import ClusterModels
from ..clustered.structure import household_breaks
from ..common.blurring.choosing import find_blurs
from ..common.column_statistics import ColumnStatistics, make_layout, take_census
from ..common.convergence import FEWEST_SWEEPS, R_HAT_LIMIT, doubt, settled
from ..common.model_decisions import Choices
from ..common.model_records import with_model_records
from ..common.outcome import Outcome, conclude, trace_of
from ..common.overlap import missing_together, never_together
from ..common.skips_and_bounds import Rulebook
from ..common.steps import PARAMETERS, START, Drawn, FitKey, ImputationPass, LastPass, Scheme, StoredModels
from ..common.targets import Target, make_targets
from .congenial_terms import with_congenial_terms
from .scales import on_reweighted_rows, with_scales
from .schedule import MESSAGE_BYTES, SWEEPS, Schedule, choose_schedule, in_turns, make_schedule
from .searching import run_searches
from .share_donors import with_share_donors
from .snapshots import restore, snapshot
from .spare_models import merged, needed_part, spare_part, with_gaps_everywhere, with_spare_methods

_BYTES_PER_DONOR = 40
_ROUGH_ROWS = 5_000
_MOST_REPLAYED = MESSAGE_BYTES // 2  # since they travel beside the next visit's draws
_FEWEST_LISTED, _MOST_LISTED = 256, 4_096  # donors that travel with a draw


def run_chained(blocks: Blocks, n_blocks: int, plan: Plan, settings: Settings, report: Progress) -> Outcome:
    """Leaves each chain's last imputations in the blocks' state."""
    decisions: list[Decision] = []
    widest, with_spare = with_spare_methods(plan), settings.store_models == "all"
    kind = choose_schedule(widest, settings, decisions)
    census = take_census(blocks, plan, n_blocks)
    counted = with_gaps_everywhere(census) if with_spare else census
    stored, modelled = _make_scheme(blocks, n_blocks, widest, counted, settings, kind, decisions)
    clustered = ClusterModels.of(blocks, n_blocks, stored, modelled, census, decisions) if plan.clusters else None
    scheme, targets = stored, modelled = clustered.adapt(stored, modelled) if clustered else (stored, modelled)
    if with_spare:
        scheme, targets = needed_part(stored, modelled, plan, census, decisions)
    # A panel's column predicts itself, so even one alone needs sweeps.
    coupled = len(targets) * (2 if plan.informed or (plan.clusters and plan.clusters.time) else 1)
    schedule = make_schedule(kind, settings, coupled)
    chains = _Chains(blocks, n_blocks, scheme, census, schedule, schedule.sweeps, targets, clustered)
    decisions += never_together(blocks, scheme.plan)
    if kind == "bootstrap" and len(targets) > 1:
        chains.together = missing_together(blocks, [target.name for target in targets])
    if settings.start == "ecm" and len(targets) > 1:
        chains.start_at_means(schedule.most + 1)
    done = restore(chains, blocks.recall()) if isinstance(blocks, Resumable) else 0
    while True:
        chains.sweep(done, report)
        counts, done = chains.finish(bool(settings.store_models)), chains.sweeps
        if done >= schedule.most or chains.converged(settings.nightly.gates.r_hat or R_HAT_LIMIT):
            break
        chains.sweeps, chains.choices = min(done + schedule.sweeps, schedule.most), Choices()
    if done > schedule.sweeps:
        decisions.append(Decision("", "went_on", f"{schedule.sweeps} sweeps had not converged, so {done} were made."))
    decisions += [*chains.choices.decisions(), *household_breaks(blocks, scheme.plan, scheme.chains)]
    outcome = conclude(scheme, done, decisions, chains.notes, chains.fallbacks, chains.traces, counts)
    outcome = with_model_records(outcome, stored, {target.name: target.predictors for target in modelled})
    sweeps = {"iterations": schedule.sweeps, "max_iterations": schedule.most} if coupled > 1 else {}
    fitted = StoredModels(scheme, list(chains.last.values()), done, sorted(chains.searched))
    if with_spare:
        own, spare = spare_part(stored, modelled, targets)
        fits = _Chains(blocks, n_blocks, own, census, make_schedule(kind, settings, 1), 1, spare, clustered).fit_only()
        fitted = replace(fitted, scheme=stored, drawn=merged(modelled, chains.last, fits), sweeps=max(done, SWEEPS))
    if settings.store_models:
        drawn = [*fitted.drawn, *chains.starting_draws()]
        fitted = replace(fitted, scheme=with_share_donors(blocks, scheme, fitted.scheme), drawn=drawn)
    return replace(outcome, fitted=fitted, settled={"schedule": kind, **sweeps})


def _make_scheme(
    blocks: Blocks,
    n_blocks: int,
    plan: Plan,
    census: dict[str, ColumnStatistics],
    settings: Settings,
    schedule: str,
    decisions: list[Decision],
) -> tuple[Scheme, list[Target]]:
    """The design matrix's columns, and each model's share of them."""
    assert settings.seed is not None
    layout = make_layout(blocks, plan, census, decisions, cross_fit=True)
    plan, layout = with_congenial_terms(blocks, plan, layout, census, settings, decisions)
    if any(column.learns and census[name].recipients.any() for name, column in plan.columns.items()):
        layout = with_scales(blocks, plan, layout, census, decisions)
    in_blocks = n_blocks if schedule == "bootstrap" else None
    targets = make_targets(blocks, plan, layout, census, settings.max_predictors, decisions, in_blocks)
    targets = [
        on_reweighted_rows(target, plan, layout, census[target.name], schedule == "bootstrap") for target in targets
    ]
    learning = {target.name for target in targets if target.candidates}
    columns = {name: replace(column, learns=name in learning, whole_values=()) for name, column in plan.columns.items()}
    plan = replace(plan, columns=columns)
    book = Rulebook.of(plan, [target.name for target in targets])
    reweighted = frozenset(target.name for target in targets if target.reweighted)
    nightly = settings.nightly
    blurs = find_blurs(blocks, plan, layout, nightly.copy_exactly, decisions) if nightly.keep_imputed else {}
    return Scheme(plan, layout, book, settings.seed, settings.m, reweighted, blurs), targets


@dataclass
class _Chains:
    blocks: Blocks
    n_blocks: int
    scheme: Scheme
    census: dict[str, ColumnStatistics]
    schedule: Schedule
    sweeps: int  # at the end of this round
    targets: list[Target]
    clustered: ClusterModels | None
    # Draws that the blocks' kept state does not hold yet; the first `replayed` were applied in some pass.
    drawn: list[Drawn] = field(default_factory=list)
    replayed: int = 0
    memory: dict[FitKey, dict[str, Any]] = field(default_factory=lambda: defaultdict(dict))
    notes: dict[tuple[str, str], set[int]] = field(default_factory=lambda: defaultdict(set))
    traces: dict[tuple[str, int], np.ndarray] = field(default_factory=dict)
    fallbacks: Counter[tuple[str, int, int, str]] = field(default_factory=Counter)
    choices: Choices = field(default_factory=Choices)
    searches: dict[FitKey, Search] = field(default_factory=dict)
    searched: set[str] = field(default_factory=set)
    last: dict[str, Drawn] = field(default_factory=dict)
    first_sweep: int = 0
    together: dict[str, set[str]] = field(default_factory=dict)  # under the bootstrap schedule

    def sweep(self, start: int, report: Progress) -> None:
        for sweep in range(start, self.sweeps):
            if isinstance(self.blocks, Resumable):
                self.blocks.remember(snapshot(self, sweep))
            if self.schedule.is_exact(sweep, self.sweeps):
                turns = [[target] for target in self.targets]
            else:
                turns = list(in_turns(self.targets, [*map(self._bytes, self.targets)]))
            for done, turn in enumerate(turns):
                report(f"Sweep {sweep + 1} of {self.sweeps}", (sweep + done / len(turns)) / self.sweeps)
                self.visit(turn, sweep)

    def _fit(self, visit: Visit) -> Fit[Draw]:
        return self.clustered.fit(visit) if self.clustered else fit_target(visit)

    def converged(self, limit: float) -> bool:
        means = [settled(trace_of(self.traces, name, self.sweeps)[0]) for name in self.last]
        reweighted = bool(self.scheme.reweighted)
        return self.sweeps >= FEWEST_SWEEPS and not any(doubt(trace, len(means), limit, reweighted) for trace in means)

    def start_at_means(self, first_sweep: int) -> None:
        """These cycles are numbered after the sweeps. Labels and spikes have no mean to fill in, and are drawn once."""
        self.first_sweep, targets = first_sweep, self.targets
        for target in targets:
            self.visit([target], self.first_sweep)
        numbers = [t for t in targets if self.scheme.plan.columns[t.name].type in ("continuous", "count")]
        for cycle in range(1, MOST_CYCLES + 1):
            moving: set[str] = set()
            self.visit(numbers, self.first_sweep + cycle, partial(fit_means, moving))
            if not moving:
                break

    def visit(self, targets: list[Target], sweep: int, model: Callable[[Visit], Fit[Draw]] | None = None) -> None:
        chains, model = range(self.scheme.chains), model or self._fit
        fits = {}
        for target in targets:
            predictors = self._first_predictors(target) if sweep == self.first_sweep else target.predictors
            for group in target.groups:
                for chain in chains:
                    fits[target.name, group, chain] = model(self._turn(target, predictors, group, chain, sweep))
        draws = drive(together(fits), partial(self._pass, sweep))
        if self.searches:
            self._pass(sweep, {}, keep=True)
            run_searches(self.blocks, self.scheme, sweep, self.searches, {t.name: t.groups for t in targets})
            self.searched.update(name for name, _, _ in self.searches)
            self.searches = {}
        for target in targets:
            by_chain = [{group: draws[target.name, group, chain] for group in target.groups} for chain in chains]
            self.drawn.append(Drawn(target.name, sweep, by_chain))
            self.last[target.name] = self.drawn[-1]

    def starting_draws(self) -> list[Drawn]:
        """New rows must start as the run did. From their means, close columns that are missing together hardly move."""
        reduced = [t for t in self.targets if self.sweeps > 1 and len(self._first_predictors(t)) < len(t.predictors)]
        unsearched = Schedule(self.schedule.name, 2, 2, 0)
        given = self.blocks, self.n_blocks, self.scheme, self.census, unsearched, 1, reduced, self.clustered
        fits = _Chains(*given, together=self.together).fit_only(starting=True)
        return [replace(visit, sweep=START) for visit in fits.values()]

    def fit_only(self, starting: bool = False) -> dict[str, Drawn]:
        """Draws for new rows, from the state as it is. Those that would need a search of these rows are left out."""
        chains, found = range(self.scheme.chains), {}
        for turn in in_turns(self.targets, [*map(self._bytes, self.targets)]):
            draws: dict[FitKey, Draw] = {}
            given = {t.name: self._first_predictors(t) if starting else t.predictors for t in turn}
            for sweep in (0, self.sweeps):  # the second lists the donors
                fits = {
                    (t.name, group, chain): self._fit(self._turn(t, given[t.name], group, chain, sweep))
                    for t in turn
                    for group in (t.reweighted if sweep else t.groups)
                    for chain in chains
                }
                draws |= drive(together(fits), partial(self._pass, sweep))
            for t in turn:
                found[t.name] = Drawn(t.name, 0, [{g: draws[t.name, g, chain] for g in t.groups} for chain in chains])
        return {name: visit for name, visit in found.items() if all(name != key[0] for key in self.searches)}

    def finish(self, for_new_rows: bool) -> Sums:
        """The audit's counts. The same pass lists the donors that the stored models need."""
        counts: list[Sums] = []

        def audited(requests: Mapping[FitKey, Request]) -> Sums:
            last = LastPass(self.scheme, self.drawn, self.replayed, dict(requests), self.sweeps, self.sweeps - 1)
            sums, counted = self.blocks.run(last, keep=True)
            self.drawn, self.replayed = [], 0
            self._record(sums)
            counts.append(counted)
            return sums[0]

        fits = {
            (target.name, group, chain): self._fit(self._turn(target, target.predictors, group, chain, self.sweeps))
            for target in self.targets * for_new_rows
            for group in target.reweighted
            for chain in range(self.scheme.chains)
        }
        draws = drive(together(fits), audited)
        if not counts:
            audited({})
        for name, last in self.last.items():
            by_chain = [{g: draws.get((name, g, c), d) for g, d in each.items()} for c, each in enumerate(last.draws)]
            self.last[name] = replace(last, draws=by_chain)
        return counts[0]

    def _bytes(self, target: Target) -> int:
        """Roughly, what a visit's sums or draws take."""
        column, donors = self.scheme.plan.columns[target.name], self.census[target.name].donors
        width = len(target.predictors) + 1 + len(self.memory[target.name, target.groups[0], 0].get("terms", ()))
        equations = max(len(column.levels) - 1, 1) if column.type == "nominal" else 1
        sums = 8 * min((width * equations) ** 2, width * (width + equations) + MOST_LOGIT_SLOPES**2)
        listed = (
            0 if target.reweighted or column.categorical else _BYTES_PER_DONOR * min(donors.sum(), MOST_EXACT_DONORS)
        )
        sums += self.clustered.bytes(target) if self.clustered else 0
        return int(self.scheme.chains * (len(target.groups) * sums + listed))

    def _first_predictors(self, target: Target) -> np.ndarray:
        """The first sweep leaves out the columns that it has yet to fill. A fused one has their gaps at their means,
        and leaves out only those that would mostly stand there.
        """
        layout, position = self.scheme.layout, self.scheme.book.position
        unfilled = {name for name, index in position.items() if index >= position[target.name]}
        unfilled &= self.together.get(target.name, unfilled)
        ready = [not c or unfilled.isdisjoint(layout.features[layout.owners[c]].moves_with) for c in target.predictors]
        return target.predictors[ready]

    def _turn(self, target: Target, predictors: np.ndarray, group: int | None, chain: int, sweep: int) -> Visit:
        scheme, name = self.scheme, target.name
        coding = scheme.layout.features[name,].coding

        def note(kind: str, columns: Any) -> None:
            if sweep != self.first_sweep or self.sweeps == 1 or len(predictors) == len(target.predictors):
                self.notes[name, kind].update(columns)

        return Visit(
            column=scheme.plan.columns[name],
            coding=coding if isinstance(coding, NumberCoding) else None,
            sample=self.census[name].sample,
            predictors=predictors,
            forced=target.forced,
            response=scheme.layout.coded(name),
            rng=scheme.stream(chain, sweep, name, 0 if group is None else group + 1, PARAMETERS),
            memory=self.memory[name, group, chain],
            burn_in=not self.schedule.is_last(sweep, self.sweeps),
            note=note,
            chain=chain,
            chains=scheme.chains,
            starting=sweep == self.first_sweep,
            decide=partial(self.choices.record, (name, group, chain)) if sweep == self.sweeps - 1 else _ignore,
            search=partial(self.searches.__setitem__, (name, group, chain)),
            reweighting=self._reweighting(target, predictors, chain, sweep) if group in target.reweighted else None,
        )

    def _reweighting(self, target: Target, predictors: np.ndarray, chain: int, sweep: int) -> Reweighting:
        candidates = target.candidates
        if candidates and len(predictors) < len(target.predictors):
            ready = {candidates.sources[column] for column in predictors}
            candidates = replace(
                candidates, spare=candidates.spare[[candidates.sources[c] in ready for c in candidates.spare]]
            )
        in_block = self.census[target.name].donors.min() / self.n_blocks
        fits = self.scheme.chains * sum(len(each.reweighted) for each in self.targets)
        return Reweighting(
            blocks=self.n_blocks,
            most_listed=min(max(MESSAGE_BYTES // (_BYTES_PER_DONOR * fits), _FEWEST_LISTED), _MOST_LISTED),
            candidates=candidates,
            rough=sweep == 0 and self.sweeps > 2 and self.n_blocks > 1 and in_block >= _ROUGH_ROWS,
            searching=self.schedule.searches(sweep),
            averaged=self.schedule.averaged(sweep, self.sweeps),
            for_new_rows=sweep == self.sweeps,
            learned=partial(self.choices.learn, target, chain) if sweep == self.sweeps - 1 else _ignore,
        )

    def _pass(self, sweep: int, requests: Mapping[FitKey, Request], keep: bool = False) -> Sums:
        keep = keep or len(self.drawn) > self.blocks.replay_limit
        keep = (
            keep or sum(self._bytes(t) for t in self.targets for d in self.drawn if d.name == t.name) > _MOST_REPLAYED
        )
        step = ImputationPass(self.scheme, self.drawn, self.replayed, dict(requests), sweep, self.sweeps - 1)
        sums = self.blocks.run(step, keep)
        self.drawn = [] if keep else self.drawn
        self.replayed = len(self.drawn)
        self._record(sums)
        return sums[0]

    def _record(self, sums: Sums) -> None:
        self.traces |= sums[1]
        self.fallbacks.update(sums[2])


def _ignore(*decision: Any) -> None:
    pass
