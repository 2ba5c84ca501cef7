"""One pass over the completed data, for what the draws must keep: shapes, spans between dates, and pairs of labels."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from ..engine.protocol import Arrays, Block, Blocks
from ..engine.sums import Sums, add
from ..models.registry import REGISTRY
from ..spec.cells import day_of, is_time
from ..spec.columns import Column
from ..spec.decisions import Decision
from ..spec.expressions.parsing import Expression, constant
from .block_synthesis import completed, for_fitting
from .households import once_each
from .label_pairs import UnseenPairs, count_pairs, pairs_of
from .recoding import Recode
from .release_plan import Anchor, ReleasePlan, hidden
from .shapes import ColumnShape, Highest, Spacing

_SAMPLE = 4_096
_FEWEST_SPANS, _TIED = 20, 0.7  # a span ties two dates if it varies less than this share of the date's own spread
_NEAR_ZERO = 2  # standard deviations; a normal model would put over 2% of its draws beyond it
_MOST_SPANS, _MOST_ALONE = 200, 0.1  # spans need no smoothing with so few values, and so small a share of singletons


def with_shapes(
    blocks: Blocks,
    n_blocks: int,
    scope: ReleasePlan,
    zones: Mapping[str, str],
    closeness: float,
    factored: bool,
    decisions: list[Decision],
) -> ReleasePlan:
    columns = dict(scope.plan.columns)
    numbers = [name for name, column in scope.source.columns.items() if column.predicts and not column.categorical]
    parts, ends, pairs = blocks.run(partial(_describe, scope, numbers, -(-_SAMPLE // n_blocks)))
    sample = {name: np.concatenate([part[name] for part in parts]) for name in numbers}
    shapes = {}
    for name in (name for name in numbers if len(ends[name][0].values)):
        recode, known = scope.recodes.get(name, Recode()), _known(sample[name])
        codes = recode.bottom, recode.top
        shapes[name] = ColumnShape.of(columns[name], known, ends[name], 2 * closeness, zones.get(name, ""), codes)
    anchors, discrete = {}, set(scope.discrete)
    for name in (name for name in scope.order if name in shapes):
        columns[name] = _keeping(columns[name], shapes[name], _known(sample[name]), scope.uses_donors(name), factored)
        if any(tail.giant for tail in shapes[name].tails) and scope.uses_donors(name) and name not in discrete:
            message = "has a value far beyond all others. No draw comes near it, so totals come out smaller"
            decisions.append(Decision(name, "giant", message, warning=True))
        if anchor := _anchor(scope, name, shapes, sample):
            anchors[name], spans = anchor, _known(sample[name] - anchor.factor * sample[anchor.name])
            span, gaps = (
                _span_column(columns[name], anchor, spans),
                columns[name].missing + columns[anchor.name].missing,
            )
            shapes[span.name] = ColumnShape.of(span, spans, (Highest.of(spans), Highest.of(-spans)), 2 * closeness)
            grid = shapes[name].grid
            shapes[span.name] = replace(shapes[span.name], grid=grid and Spacing(grid.step), dated=False)
            span = _keeping(replace(span, missing=gaps), shapes[span.name], spans, scope.uses_donors(name), factored)
            if not factored:  # whose model would take the true span for a predictor
                columns[span.name] = replace(span, method=None)
            counts = np.unique(spans, return_counts=True)[1]
            if (
                len(counts) <= _MOST_SPANS
                and (counts == 1).sum() <= _MOST_ALONE * len(spans)
                and not shapes[span.name].tails
            ):
                discrete.add(span.name)
            decisions.append(Decision(name, "span", f"is drawn as its distance from '{anchor.name}'"))
    plan, unseen = replace(scope.plan, columns=columns), UnseenPairs.of(pairs)
    return replace(scope, plan=plan, shapes=shapes, anchors=anchors, discrete=frozenset(discrete), unseen=unseen)


def _describe(scope: ReleasePlan, numbers: list[str], rows: int, block: Block) -> Sums:
    data, ends, pairs = for_fitting(scope, 0, block), {}, None
    for name in numbers:
        data[name] = data[name].astype(float)
        column, cells = scope.source.columns[name], data[name]
        if column.method:  # a donor's value in several gaps is no pile
            cells = np.where(np.isnan(block.data[name]), np.nan, cells)
        cells = (once_each(data, cells) if name in scope.altered else _known(cells[:rows])) + 0.0
        if column.method:  # but a model may have imputed beyond the data, in any nest
            imputed, (lowest, highest) = block.state.get(name, cells[:0]).ravel(), column.observed_range
            beyond = imputed[(imputed < lowest) | (imputed > highest)]
            cells = np.append(cells, scope.recodes.get(name, Recode()).cut_off(beyond))
        ends[name] = Highest.of(cells), Highest.of(-cells)
    for nest in range(scope.nests):
        pairs = add(
            pairs,
            count_pairs(scope.plan.columns, pairs_of(scope.source.columns, scope.order), completed(scope, nest, block)),
        )
    return [{name: data[name][:rows].copy() for name in numbers}], ends, pairs


def _known(cells: np.ndarray) -> np.ndarray:
    return cells[~np.isnan(cells)]


def _keeping(column: Column, shape: ColumnShape, sample: np.ndarray, donors: bool, factored: bool) -> Column:
    """The column, with the type, range and transform by which any model keeps its sign and its spike at zero."""
    method = REGISTRY.get(column.method or "")
    if shape.dated or shape.lowest == shape.highest or (method and method.types[0] == "count"):
        return column
    least = 1e-300 if column.decimals is None else 10.0**-column.decimals
    spike = 0 in shape.spikes and column.type == "continuous" and (method is None or "semicontinuous" in method.types)
    kind, (lower, upper) = "semicontinuous" if spike else column.type, column.possible
    if shape.lowest >= 0:
        lower = max(lower, least if shape.lowest and kind != "semicontinuous" else 0.0)
    if shape.highest <= 0:
        upper = min(upper, -least if shape.highest and kind != "semicontinuous" else 0.0)
    column, amounts = replace(column, type=kind, possible=(lower, upper)), sample[sample != 0]
    positive = shape.lowest > 0 or (shape.lowest == 0 and kind == "semicontinuous")
    if positive and not (donors or column.transform) and len(amounts) and amounts.mean() < _NEAR_ZERO * amounts.std():
        return replace(column, transform="boxcox")
    return column


def _anchor(scope: ReleasePlan, name: str, shapes: Mapping[str, ColumnShape], sample: Arrays) -> Anchor | None:
    """The date that this one follows most closely, among those that can be known when it is drawn."""
    columns, found = scope.plan.columns, {}
    later = [other for other in scope.order[scope.order.index(name) :] if other in scope.whole or other == name]
    for other in shapes if shapes[name].dated else ():
        if other not in sample or not shapes[other].dated or {other, *scope.plan.filters(other)} & set(later):
            continue
        if is_time(columns[other].storage) == is_time(columns[name].storage) and other not in scope.recodes:
            anchor = Anchor(other, day_of(columns[name].storage) / day_of(columns[other].storage))
            spans = _known(sample[name] - anchor.factor * sample[other])
            if (
                len(spans) >= _FEWEST_SPANS
                and (width := np.ptp(np.quantile(spans, [0.05, 0.95]))) < _TIED * shapes[name].width
            ):
                found[anchor] = width
    return min(found, key=found.__getitem__, default=None)


def _span_column(date: Column, anchor: Anchor, spans: np.ndarray) -> Column:
    """Derived, so that later columns can depend on it."""
    own, other = (Expression("column", value=name) for name in (date.name, anchor.name))
    derive = Expression("+", (own, Expression("*", (other, constant(-anchor.factor)))))
    return Column(
        hidden("span", date.name), pa.float64(), "continuous", 0, date.method,
        derive=derive, observed_range=(spans.min(), spans.max()), decimals=0,
    )  # fmt: skip
