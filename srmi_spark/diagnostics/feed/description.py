"""A night's input as counts, from which the next night's drift is measured. They hold no value and no label.

Numbers other than 0 are counted on the grid arcsinh((x - centre) / unit), which is fine in the middle and reaches
any outlier, and by half powers of ten. Dates are counted by year. Centre and unit are round numbers.
Labels are hashed, since manifests get pasted into tickets.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import stats

from ...engine.protocol import Block, Table
from ...engine.row_hashing import row_hashes
from ...engine.sums import Sums
from ...samplers.common.values import ChainValues, encode_block
from ...spec.cells import day_of, is_number, is_time, to_floats
from ...spec.columns import Column
from ...spec.drafting.init_hints import SENTINELS
from ...spec.labels import folded
from ...spec.metadata import notes
from ...spec.plan import Plan
from ...spec.settings import Settings

Grid = Sequence[float]  # centre and unit
Feature = tuple[str, str]  # a column, and the hash of one of its labels or nothing

STEPS, REACH = 8, 200  # bins for each unit of arcsinh, and on either side of the centre
_GROUPS, _CLASSES = 64, 8  # of clusters and of values, from which design effects are estimated
_TAIL_DF = 10  # (t / z)² is about 1 + this / df, four standard errors out
_CLASS_EDGES = np.array([-2, -1, 0, 1, 2]) * STEPS
_SAMPLE_ROWS, _SAMPLE_CELLS = 20_000, 4_000_000
_MOST_LINKED_LABELS, _MOST_FEATURES, _CLEAR_LINK = 12, 1_000, 5.0
_MOST_TALLIED = 10_000
# Day zero of Python, SQL Server, spreadsheets, SAS and Unix, and the last day.
_NO_DATES = np.array(
    ["0001", "1753", "1899-12-30", "1899-12-31", "1900", "1960", "1970", "9999-12-31"], "M8[D]"
).astype(float)


@dataclass(frozen=True)
class Feed:
    """`columns` and `totals` are stored with the run. `links` has the features' correlations, and their errors."""

    columns: dict[str, dict[str, Any]]
    totals: dict[str, Any]
    features: list[Feature] = field(default_factory=list)
    links: np.ndarray = field(default_factory=lambda: np.zeros((2, 0, 0)))

    @property
    def nonresponse(self) -> float:
        """The share of the eligible cells that are empty."""
        modelled = [each for each in self.columns.values() if "type" in each]
        asked, unanswered = (sum(each[key] for each in modelled) for key in ("asked", "unanswered"))
        return unanswered / max(asked, 1)

    @property
    def deff(self) -> float:
        return max((each.get("deff", 1.0) for each in self.columns.values()), default=1.0)

    def growth(self, before: "Feed") -> float:
        """Of the sum of weights, or else of the rows."""
        if self.totals["weights"] and before.totals.get("weights", [0])[:1] not in ([], [0]):
            return self.totals["weights"][0] / before.totals["weights"][0]
        return self.totals["rows"] / before.totals["rows"]


def describe_feed(table: Table, plan: Plan, settings: Settings, before: Feed | None) -> tuple[Feed, Feed]:
    """Counted on the grids of `before`, and on grids that suit this input: mostly the same, and then in one pass."""
    grids = {name: known["grid"] for name, known in (before.columns if before else {}).items() if "grid" in known}
    counter = _Counter(
        plan, settings.id, settings.cluster_keys[0] if settings.cluster_keys else (), settings.design.weights
    )
    sums = table.aggregate(partial(counter.count, grids))
    sample = {name: np.concatenate(parts) for name, parts in sums["sample"].items()}
    amounts = (name for name in sample if is_number(plan.columns[name].storage))  # dates move on by their nature
    own = {name: _grid(_numbers(plan.columns[name], sample[name]), grids.get(name)) for name in amounts}
    links = _links(plan, sample)
    compared = _described(plan, table.schema, sums, grids, *links)
    if own.items() <= grids.items():
        return compared, compared
    return compared, _described(plan, table.schema, table.aggregate(partial(counter.count, own)), own, *links)


def label_hash(label: Any) -> str:
    whole = isinstance(label, float) and label.is_integer()  # so that a change of the type of number changes none
    return _hash(int(label) if whole else label)


def _hash(label: Any) -> str:
    return hashlib.sha256(str(label).encode()).hexdigest()[:10]


def bins_of(values: np.ndarray, grid: Grid) -> np.ndarray:
    with np.errstate(over="ignore"):
        steps = np.arcsinh(((values - grid[0]) / grid[1]).astype(np.float32)) * STEPS
    return np.floor(steps).clip(-REACH, REACH).astype(np.intp) + REACH


def _numbers(column: Column, cells: np.ndarray) -> np.ndarray:
    """Also of codes, since one more rare value turns a binary column into a continuous one."""
    return np.asarray(column.as_value(cells))


def _grid(sample: np.ndarray, before: Grid | None) -> Grid:
    if not len(values := sample[~np.isnan(sample) & (sample != 0)]):
        return before or [0.0, 1.0]
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    unit = 2.0 ** np.floor(np.log2((high - low or np.ptp(values) / 8 or abs(middle) / 8) / 2))
    if before and abs(middle - before[0]) < 3 * before[1] and 0.25 <= unit / before[1] <= 4:
        return before
    return [float((np.floor(middle / unit) + 0.4375) * unit), float(unit)]  # off the values that are most heaped


def _tally(values: np.ndarray) -> dict[str, int]:
    """By their whole parts."""
    whole = np.floor(values.clip(-_MOST_TALLIED, _MOST_TALLIED)).astype(np.intp)
    counts = np.bincount(whole - (least := whole.min(initial=0)))
    return {str(least + index): int(counts[index]) for index in np.flatnonzero(counts)}


def _of_dates(numbers: np.ndarray, storage: pa.DataType) -> Sums:
    days = np.floor(numbers / day_of(storage))
    years = 1970 + days / 365.2425
    return {"years": _tally(years), "placeholders": _tally(years[np.isin(days, _NO_DATES)])}


@dataclass(frozen=True)
class _Counter:
    plan: Plan
    id: str | None
    cluster: Sequence[str]
    weights: str | None

    def count(self, grids: Mapping[str, Grid], rows: pa.Table) -> Sums:
        plan, present = self.plan, [name for name in self.plan.columns if name in rows.column_names]
        values = ChainValues(plan, Block(0, encode_block(plan, rows)), 1)
        stride = -(-plan.rows // min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(present)))
        sampled = np.flatnonzero(row_hashes(rows, [self.id] if self.id else present) % stride == 0)
        groups = row_hashes(rows, self.cluster) % _GROUPS if self.cluster else None
        sums: Sums = {"sample": {}, "columns": {}}
        for name in rows.column_names:
            sums["columns"][name] = {"asked": rows.num_rows, "unanswered": rows[name].null_count}
        for name in present:
            column, cells, asked = plan.columns[name], values.observed(name), values.applies(name)
            seen = ~np.isnan(cells)
            counts: Sums = {"asked": np.count_nonzero(asked), "unanswered": np.count_nonzero(asked & ~seen)}
            classes, observed = np.zeros(np.count_nonzero(seen), np.intp), cells[seen]
            if name in grids and is_number(column.storage):
                numbers = _numbers(column, observed)
                bins, whole = bins_of(numbers, grids[name]), numbers[numbers == np.rint(numbers)]
                codes = np.searchsorted(SENTINELS, whole).clip(max=len(SENTINELS) - 1)
                counts["codes"] = np.bincount(codes[SENTINELS[codes] == whole], minlength=len(SENTINELS))
                counts["bins"] = np.bincount(bins[numbers != 0], minlength=2 * REACH + 1)
                counts |= {"zeros": np.count_nonzero(numbers == 0), "negative": np.count_nonzero(numbers < 0)}
                counts["scales"] = _tally(2 * np.log10(np.abs(numbers[numbers != 0]), dtype=np.float32))
                if groups is not None:
                    classes = np.where(numbers == 0, _CLASSES - 1, np.digitize(bins - REACH, _CLASS_EDGES))
            elif is_time(column.storage):
                counts |= _of_dates(_numbers(column, observed), column.storage)
            if column.categorical:
                classes = observed.astype(np.intp)
                counts["labels"] = np.bincount(classes, minlength=len(column.levels))
            if groups is not None:
                classed = np.full(len(cells), _CLASSES)
                classed[seen] = classes % _CLASSES
                counts["groups"] = np.bincount(groups * (_CLASSES + 1) + classed, minlength=_GROUPS * (_CLASSES + 1))
            sums["columns"][name], sums["sample"][name] = counts, [cells[sampled]]
        if self.weights:
            weights = np.nan_to_num(to_floats(rows[self.weights].combine_chunks()))
            sums["weights"] = np.array([weights.sum(), weights @ weights])
        return sums


def _described(
    plan: Plan, schema: pa.Schema, sums: Sums, grids: Mapping[str, Grid], features: list[Feature], links: np.ndarray
) -> Feed:
    columns: dict[str, dict[str, Any]] = {entry.name: {"storage": str(entry.type)} for entry in schema}
    for name, counts in sums["columns"].items():
        known = columns[name]
        if labelled := notes(schema.field(name)).get("value_labels"):
            known["meanings"] = {label_hash(code): _hash(folded(str(text))) for code, text in labelled}
        known |= {key: int(counts[key]) for key in ("asked", "unanswered", "zeros", "negative") if key in counts}
        known |= {
            key: dict(sorted(counts[key].items())) for key in ("scales", "years", "placeholders") if key in counts
        }
        if not (column := plan.columns.get(name)):
            continue
        known |= {"type": column.type, "missing_rate": column.missing / plan.rows}
        known |= {"levels": sorted(map(_hash, column.levels)), "deff": _design_effect(counts.get("groups"))}
        if "labels" in counts:
            known["labels"] = _occurring(list(map(label_hash, column.levels)), counts["labels"])
        if "bins" in counts:
            known |= {"grid": grids[name], "bins": _occurring(list(map(str, range(2 * REACH + 1))), counts["bins"])}
            known["codes"] = _occurring([f"{code:.0f}" for code in SENTINELS], counts["codes"])
    for (name, label), r, error in zip(features, *links, strict=True):
        partner, partner_label = features[best := int(np.abs(r / error).argmax())]
        if abs(r[best]) > _CLEAR_LINK * error[best] * np.sqrt(max(columns[name]["deff"], columns[partner]["deff"])):
            link: dict[str, Any] = {"column": partner, "label": partner_label, "r": round(float(r[best]), 3)}
            link["error"] = round(float(error[best]), 4)
            columns[name].setdefault("links", {})[label] = link
    weights = [float(f"{total:.9g}") for total in sums.get("weights", ())]  # the order of adding plays no part
    return Feed(columns, {"rows": plan.rows, "weights": weights}, features, links)


def _occurring(keys: list[str], counts: np.ndarray) -> dict[str, int]:
    return {keys[index]: int(counts[index]) for index in np.flatnonzero(counts)}


def _design_effect(counts: np.ndarray | None) -> float:
    """The largest of a column's classes and their rank, by the method of random groups (Wolter 2007, chapter 2).

    It is raised for its own noise, as Student's t would, since the tests go far into the tails.
    """
    if counts is None:
        return 1.0
    counts = counts.reshape(_GROUPS, -1)
    counts = counts[counts.any(axis=1)]
    totals, ranked = counts.sum(axis=0), np.arange(_CLASSES + 1) <= len(_CLASS_EDGES)
    ranks = ((totals * ranked).cumsum() - totals / 2 - totals[ranked].sum() / 2) * ranked
    scores = np.column_stack([np.eye(len(totals)), ranks])
    scores -= totals @ scores / totals.sum()
    df, independent = max(len(counts) - 1, 1), totals @ scores**2
    between = ((counts @ scores) ** 2).sum(axis=0) * len(counts) / df
    effect = np.max(between[independent > 1e-9] / independent[independent > 1e-9], initial=1)
    return round(float(1 + (effect - 1) * (1 + _TAIL_DF / df)), 2)


def _ranks(cells: np.ndarray, seen: np.ndarray) -> np.ndarray:
    ranks = np.zeros(len(cells))
    ranks[seen] = stats.rankdata(cells[seen]) / seen.sum()
    return ranks


def _links(plan: Plan, sample: Mapping[str, np.ndarray]) -> tuple[list[Feature], np.ndarray]:
    """Of labels and ranks, across columns. Swapped labels turn a correlation round, and a bad join ends it."""
    features, scores = list[Feature](), []
    for name, cells in sample.items():
        column, seen = plan.columns[name], ~np.isnan(cells)
        if not seen.any() or len(column.levels) > _MOST_LINKED_LABELS or len(features) > _MOST_FEATURES:
            continue
        marks = {label_hash(level): cells == code for code, level in enumerate(column.levels)}
        for label, marked in (marks or {"": _ranks(cells, seen)}).items():
            features.append((name, label))
            scores.append(((marked - marked[seen].mean()) * seen).astype(np.float32))
    if not features:
        return [], np.zeros((2, 0, 0))
    x, owners = np.array(scores), np.array([name for name, _ in features])
    squares = (x**2).sum(axis=1)
    # The larger of the robust and the plain variance, since rare labels upset either.
    variances = np.maximum(x**2 @ x.T**2, np.outer(squares, squares) / x.shape[1])
    parts = np.array([x @ x.T * (owners[:, None] != owners), np.sqrt(np.maximum(variances, 1e-9))], float)
    return features, parts / np.sqrt(np.maximum(np.outer(squares, squares), 1e-9))
