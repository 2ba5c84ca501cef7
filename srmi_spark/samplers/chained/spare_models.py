"""`store_models: all`: models for the columns and `by` groups that have no gaps, since new rows may have some.

The design matrix is laid out for all models. The chains then sweep only those that the table needs, and the spare
ones are fitted once, on each chain's completed table.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...spec.decisions import Decision
from ...spec.plan import Plan
from ..common.column_statistics import ColumnStatistics
from ..common.skips_and_bounds import Rulebook
from ..common.steps import Drawn, Scheme
from ..common.targets import Target, model_groups, visit_order

_OF_MODELS = ("selection", "terms", "term_left_out", "blurred", "exact_copies")


def with_spare_methods(plan: Plan) -> Plan:
    return replace(plan, columns=plan.columns | plan.spare, spare={})


def with_gaps_everywhere(census: Mapping[str, ColumnStatistics]) -> dict[str, ColumnStatistics]:
    return {name: replace(counted, recipients=np.maximum(counted.recipients, 1)) for name, counted in census.items()}


def needed_part(
    scheme: Scheme, targets: list[Target], plan: Plan, census: dict[str, ColumnStatistics], decisions: list[Decision]
) -> tuple[Scheme, list[Target]]:
    """The scheme and the targets that fill the table's own gaps. Only their decisions are kept."""
    plan = replace(scheme.plan, columns=scheme.plan.columns | {name: plan.columns[name] for name in plan.spare})
    order, by_name = visit_order(plan, census), {target.name: target for target in targets}
    decisions[:] = [
        each
        for each in decisions
        if each.kind != "small_groups" and (each.column in order or each.kind not in _OF_MODELS)
    ]
    needed = [_of_groups(by_name[name], model_groups(plan, name, census[name], decisions)) for name in order]
    reweighted = frozenset(target.name for target in needed if target.reweighted)
    return replace(scheme, plan=plan, book=Rulebook.of(plan, order), reweighted=reweighted), needed


def spare_part(scheme: Scheme, targets: list[Target], needed: list[Target]) -> tuple[Scheme, list[Target]]:
    """The models that the chains did not fit. They come after those, so that their random streams are their own."""
    fitted = {target.name: target.groups for target in needed}
    spare = [_of_groups(t, tuple(g for g in t.groups if g not in fitted.get(t.name, ()))) for t in targets]
    book = Rulebook.of(scheme.plan, list(dict.fromkeys([*fitted, *(target.name for target in targets)])))
    # A layout of its own, or blocks would reuse a design matrix that has no room for learned terms.
    return replace(scheme, book=book, layout=replace(scheme.layout)), [target for target in spare if target.groups]


def merged(targets: list[Target], *parts: Mapping[str, Drawn]) -> list[Drawn]:
    """Each target's draws for all of its groups, in the order of visits."""
    visits = []
    for target in targets:
        if found := [part[target.name] for part in parts if target.name in part]:
            by_chain = zip(*(visit.draws for visit in found), strict=True)
            visits.append(
                replace(found[0], draws=[{g: d for each in own for g, d in each.items()} for own in by_chain])
            )
    return visits


def _of_groups(target: Target, groups: tuple[int | None, ...]) -> Target:
    return replace(target, groups=groups, reweighted=tuple(group for group in groups if group in target.reweighted))
