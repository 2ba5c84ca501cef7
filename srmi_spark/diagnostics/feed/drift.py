"""The gates on a night's input and estimates. Their messages quote no value or label.

A change fails a gate if it is larger than the gate's tolerance, and also beyond the chance of two independent
samples. Each gate has the same share of false alarms, which it divides among its tests (Bonferroni).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import special, stats

from ...spec.errors import listed
from ...spec.sections.analyses import analysis_names
from ...spec.sections.nightly import GateSettings
from ...spec.settings import Settings
from ..gates import Verdict, some
from .description import REACH, Feed, bins_of

ACCEPT = "If that is intended, run once with --accept-drift."
_FALSE_ALARMS = 5e-4  # of one gate
_MANY_TIMES = 3  # a rare share that changes by this factor has moved, whatever the tolerance
_APART, _FAR = 4, 16  # in bins: 1.6 and 7 times as far from the centre
_FEWEST_FOR_RANGE, _LEAST_TAIL, _YEARS_APART = 30, 0.002, 5
_UNEQUAL_SPREAD = 4  # how far a regression's own variances may fall short, where its errors' spread is not constant


@dataclass(frozen=True)
class _Test:
    """A change that matters unless chance explains it. One that does not matter has the p-value 1."""

    p_value: float
    finding: str


@dataclass(frozen=True)
class _Pair:
    """A column in the two inputs."""

    name: str
    old: Mapping[str, Any]
    new: Mapping[str, Any]

    @property
    def deff(self) -> float:
        return max(self.old.get("deff", 1), self.new.get("deff", 1))

    def chance(self, old: Any, of_old: float, new: Any, of_new: float) -> Any:
        """Fisher's exact test of two shares, on the effective sizes of the samples. Two-sided, by doubling."""
        old, of_old, new, of_new = (np.rint(np.divide(count, self.deff)) for count in (old, of_old, new, of_new))
        law = (max(of_old + of_new, 1), old + new, of_new)
        return np.minimum(2 * np.minimum(stats.hypergeom.cdf(new, *law), stats.hypergeom.sf(new - 1, *law)), 1)

    def moved(self, old: int, of_old: int, new: int, of_new: int, limit: float, by_factor: bool = True) -> _Test:
        before, now = old / max(of_old, 1), new / max(of_new, 1)
        manifold = by_factor and max(before, now) > _MANY_TIMES * min(before, now)
        matters = of_old and of_new and (abs(now - before) > limit or manifold)
        return _Test(
            self.chance(old, of_old, new, of_new) if matters else 1, f"'{self.name}' ({before:.1%} to {now:.1%})"
        )

    def histograms(self) -> np.ndarray:
        counts = np.zeros((2, 2 * REACH + 1))
        for row, side in zip(counts, (self.old, self.new), strict=True):
            row[list(map(int, side["bins"]))] = list(side["bins"].values())
        return counts


def drift_gates(now: Feed, before: Feed, gates: GateSettings, weights: str | None) -> Iterator[Verdict]:
    both = [_Pair(name, before.columns[name], new) for name, new in now.columns.items() if name in before.columns]
    if gates.schema_drift:
        yield _schema(now, before, both)
    watched = [pair for pair in both if "type" in pair.old and pair.name not in gates.ignore]
    pairs = [pair for pair in watched if "type" in pair.new]
    amounts = [pair for pair in pairs if pair.old.get("bins") and pair.new.get("bins") and pair.name != weights]
    amounts = [pair for pair in amounts if not ("labels" in pair.old and "labels" in pair.new)]
    rows = before.totals["rows"], now.totals["rows"]
    if gates.row_loss is not None or gates.row_growth is not None:
        yield _judge("row_drift", "The number of rows", [_rows(*rows, gates)])
    if gates.weight_drift is not None and before.totals.get("weights") and now.totals["weights"]:
        test = _weights(before.totals["weights"], now.totals["weights"], rows[1] / rows[0], gates.weight_drift)
        yield _judge("weight_drift", "The sum of weights", [test])
    if gates.level_drift:
        tests = [test for pair in pairs for test in _levels(pair, gates.level_drift == "strict")]
        yield _judge("level_drift", "The set of labels", tests)
    if (limit := gates.missing_rate_drift) is not None:
        yield _judge("missing_rate_drift", "Nonresponse", [_nonresponse(pair, rows, limit) for pair in watched])
    if (limit := gates.share_drift) is not None:
        tests = [test for pair in pairs for test in _shares(pair, limit)]
        yield _judge("share_drift", "The share of a label or of zeros", tests)
    if gates.relation_drift:
        yield _judge("relation_drift", "The relation between columns", list(_relations(pairs, now)))
    if (limit := gates.location_drift) is not None:
        yield _judge("location_drift", "The location of numbers", [_location(pair, limit) for pair in amounts])
    if (limit := gates.spread_drift) is not None:
        yield _judge("spread_drift", "The spread of numbers", [_spread(pair, limit) for pair in amounts])
    if gates.stray_values:
        tests = [test for pair in amounts for test in (*_tails(pair), *_codes(pair), *_shrunk(pair))]
        tests += [test for pair in pairs for test in _dates(pair)]
        yield _judge("stray_values", "The range of numbers", tests)


def _judge(gate: str, subject: str, tests: list[_Test]) -> Verdict:
    found = list(dict.fromkeys(test.finding for test in tests if test.p_value * len(tests) < _FALSE_ALARMS))
    if found:
        return Verdict(gate, False, f"{subject} changed: {some(found)}. {ACCEPT}")
    return Verdict(gate, True, f"{subject} is as before, within tolerance or chance.")


def _schema(now: Feed, before: Feed, both: list[_Pair]) -> Verdict:
    retyped = [pair.name for pair in both if _is_retyped(pair)]
    old, new = before.columns.keys(), now.columns.keys()
    changes = {"new": new - old, "gone": old - new, "of another type": retyped}
    changes["labelled with other codes"] = [pair.name for pair in both if _is_recoded(pair)]
    found = "; ".join(f"{change}: {listed(sorted(names))}" for change, names in changes.items() if names)
    message = f"Columns that are {found}. {ACCEPT}" if found else "The columns are as before."
    return Verdict("schema_drift", not found, message)


def _is_retyped(pair: _Pair) -> bool:
    """A text file's whole numbers become doubles with the first decimal, and an inferred type may turn on one row."""
    old, new = ("double" if side["storage"].startswith("int") else side["storage"] for side in (pair.old, pair.new))
    if old != new or "asked" not in pair.old:
        return old != new or pair.old.get("type") != pair.new.get("type")
    modelled, other = sorted((pair.old, pair.new), key=lambda side: "type" not in side)
    if "type" not in modelled or "type" in other or other["unanswered"] == other["asked"]:
        return False
    return 2 * len(modelled["levels"]) < modelled["asked"] - modelled["unanswered"]  # else it was nearly free text


def _is_recoded(pair: _Pair) -> bool:
    """A code has the value label that another had. One that is only worded differently does not count."""
    old, new = (side.get("meanings", {}) for side in (pair.old, pair.new))
    known = set(old.values())
    return any(text in known and old.get(code, text) != text for code, text in new.items())


def _two_sided(z: float) -> float:
    return 2 * special.ndtr(-abs(z))


def _rows(old: int, new: int, gates: GateSettings) -> _Test:
    limit = gates.row_loss if new < old else gates.row_growth
    matters = limit is not None and abs(new - old) > limit * old
    return _Test(_two_sided((new - old) / np.sqrt(old + new)) if matters else 1, f"{old:,} to {new:,}")


def _beyond(new: Any, old: Any, growth: float) -> Any:
    """How far a total lies from both what it was, and what it would be had it grown with the table."""
    return np.abs(new - np.clip(new, np.minimum(old, old * growth), np.maximum(old, old * growth)))


def _weights(old: list[float], new: list[float], growth: float, limit: float) -> _Test:
    gap = _beyond(new[0], old[0], growth)
    variance = old[1] + min(new[1], _MANY_TIMES * max(growth, 1) * old[1])  # or a stray weight would excuse itself
    p_value = _two_sided(gap / np.sqrt(variance)) if gap > limit * old[0] else 1
    return _Test(p_value, f"by a factor of {new[0] / (old[0] or np.nan):.3g}")


def _levels(pair: _Pair, strict: bool) -> Iterator[_Test]:
    """Rare labels come and go. The baseline of an earlier release has no counts, so there any change fails."""
    counted = "labels" in pair.old and "labels" in pair.new
    if "asked" in pair.old and not counted:
        return
    old, new = (side["labels"] if counted else dict.fromkeys(side["levels"], 1) for side in (pair.old, pair.new))
    came, went = [new[label] for label in new.keys() - old.keys()], [old[label] for label in old.keys() - new.keys()]
    finding = f"'{pair.name}' ({len(came)} new, {len(went)} gone)"
    if (came or went) and (strict or not counted):
        yield _Test(0, finding)
    elif counted:
        of_old, of_new = sum(old.values()), sum(new.values())
        # Good (1953): labels not yet seen are about as frequent as those seen once.
        rare_old, rare_new = (sum(count for count in side.values() if count <= pair.deff) for side in (old, new))
        cases = [(rare_old, sum(came)) if came and sum(came) * of_old > rare_old * of_new else (0, 0)]
        cases += [(sum(went), rare_new) if went and sum(went) * of_new > rare_new * of_old else (0, 0)]
        for before, now in [*cases, (0, max(came, default=0)), (max(went, default=0), 0)]:
            yield _Test(pair.chance(before, of_old, now, of_new) if before or now else 1, finding)


def _nonresponse(pair: _Pair, rows: tuple[int, int], limit: float) -> _Test:
    if "asked" in pair.old:
        counts = [side[key] for side in (pair.old, pair.new) for key in ("unanswered", "asked")]
    else:  # as an earlier release recorded it
        counts = [pair.old["missing_rate"] * rows[0], rows[0], pair.new.get("missing_rate", 0) * rows[1], rows[1]]
    return pair.moved(counts[0], counts[1], counts[2], counts[3], limit, by_factor=False)


def _shares(pair: _Pair, limit: float) -> Iterator[_Test]:
    if "labels" in pair.old and "labels" in pair.new:
        old, new = pair.old["labels"], pair.new["labels"]
        of_old, of_new = sum(old.values()), sum(new.values())
        yield from (pair.moved(old[label], of_old, new[label], of_new, limit) for label in old if label in new)
    elif "zeros" in pair.old and "zeros" in pair.new:
        of_old, of_new = (side["zeros"] + sum(side["bins"].values()) for side in (pair.old, pair.new))
        yield pair.moved(pair.old["zeros"], of_old, pair.new["zeros"], of_new, limit)


def _relations(pairs: list[_Pair], now: Feed) -> Iterator[_Test]:
    """One that was clear has lost over half its strength. Chance would hardly turn it by three standard errors."""
    places, by_name = {feature: place for place, feature in enumerate(now.features)}, {p.name: p for p in pairs}
    for pair in pairs:
        for label, link in pair.old.get("links", {}).items():
            own, other = places.get((pair.name, label)), places.get((link["column"], link["label"]))
            if own is not None and other is not None and link["column"] in by_name:
                (r, error), sign = now.links[:, own, other], np.sign(link["r"])
                root_deff = np.sqrt(max(pair.deff, by_name[link["column"]].deff))
                both = " and ".join(f"'{name}'" for name in sorted([pair.name, link["column"]]))
                if r * sign < -3 * error * root_deff:
                    yield _Test(0, f"that of {both} has turned round")
                else:
                    p_value = _two_sided((link["r"] - r) / np.hypot(error, link["error"]) / root_deff)
                    yield _Test(p_value if 2 * r * sign < abs(link["r"]) else 1, f"that of {both} has faded")


def _rank_test(pair: _Pair, folded: bool) -> tuple[float, float]:
    """The difference in mean rank (Wilcoxon), or in its distance from the middle (Ansari and Bradley), and its
    p-value. The variance is that without ties, which is the larger.
    """
    counts = pair.histograms()
    sizes, pooled = counts.sum(axis=1), counts.sum(axis=0)
    ranks = (pooled.cumsum() - pooled / 2) / sizes.sum()
    scores, variance = (np.abs(ranks - 0.5), 1 / 48) if folded else (ranks, 1 / 12)
    variance = max(variance, float(np.cov(scores, aweights=pooled, ddof=0)))
    old, new = counts @ scores / sizes
    return new - old, _two_sided((new - old) / np.sqrt(variance * pair.deff * (1 / sizes).sum()))


def _location(pair: _Pair, limit: float) -> _Test:
    gap, p_value = _rank_test(pair, folded=False)
    shift = np.sqrt(2) * special.ndtri(np.clip(0.5 + gap, 1e-3, 1 - 1e-3))  # in SDs, were the column normal
    size = f"{abs(shift):.2f} SD" if abs(shift) < 4 else "over 4 SD"
    return _Test(p_value if abs(shift) > limit else 1, f"'{pair.name}' ({'up' if gap > 0 else 'down'} by {size})")


def _spread(pair: _Pair, limit: float) -> _Test:
    gap, p_value = _rank_test(pair, folded=True)
    ratio = np.tan(np.pi / 2 * np.clip(0.5 + 2 * abs(gap), 0, 0.999))  # of the SDs, were the column normal
    return _Test(p_value if ratio > 1 + limit else 1, f"'{pair.name}' ({'wider' if gap > 0 else 'narrower'})")


def _tails(pair: _Pair) -> Iterator[_Test]:
    """Many more values well beyond the outer percentiles, a few far beyond all others, or a tail that is cut off."""
    counts = pair.histograms()
    of_old, of_new = counts.sum(axis=1)
    for side, (old, new) in (("high", counts), ("low", counts[:, ::-1])):
        edge = max(int(np.searchsorted(old.cumsum(), 0.99 * of_old)), REACH) + _APART + 1
        before, now = old[edge:].sum(), new[edge:].sum()
        yield (many := _more_often(pair, before, of_old, now, of_new, f"values are very {side}"))
        lost = (beyond := old[np.flatnonzero(new)[-1] + 1 :]).sum()
        p_value = pair.chance(lost, of_old, 0, of_new) if beyond[_APART:].sum() > _LEAST_TAIL * of_old else 1
        yield _Test(p_value, f"'{pair.name}' (the {side}est {lost / of_old:.1%} are gone)")
        # Even under a Pareto tail of index 1, k values lie r times beyond the others with a chance below r⁻ᵏ.
        last = max(np.flatnonzero(old)[-1], REACH + _FAR)
        far = np.flatnonzero(new[last + _FAR :]) + _FAR
        if len(far) and of_old >= _FEWEST_FOR_RANGE:
            log_chance = new[last + far] @ (np.log(of_new / (of_old + of_new)) - (far - 1) / 8) / pair.deff
            yield _Test(np.exp(log_chance), many.finding)


def _tallied(pair: _Pair, key: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """For either input, the classes in their order, and their counts. Nothing if one has none."""
    sides = [sorted((int(place), count) for place, count in side.get(key, {}).items()) for side in (pair.old, pair.new)]
    return [(np.array(side)[:, 0], np.array(side)[:, 1]) for side in sides] if all(sides) else []


def _more_often(pair: _Pair, before: int, of_old: int, now: int, of_new: int, finding: str) -> _Test:
    more = now * of_old > _MANY_TIMES * before * of_new
    return _Test(pair.chance(before, of_old, now, of_new) if more else 1, f"'{pair.name}' ({now:,.0f} {finding})")


def _shrunk(pair: _Pair) -> Iterator[_Test]:
    """Many more values at a tenth of the first percentile or less, as when some come in thousands."""
    if sides := _tallied(pair, "scales"):
        (scales, old), (_, new) = sides
        edge = scales[np.searchsorted(old.cumsum(), 0.01 * old.sum())] - 2
        before, now = (counts[places < edge].sum() for places, counts in sides)
        yield _more_often(pair, before, old.sum(), now, new.sum(), "values are very small")


def _dates(pair: _Pair) -> Iterator[_Test]:
    """They move on by their nature, but not by many years at once, nor to a day that stands for none."""
    if sides := _tallied(pair, "years"):
        (years, old), (now, new) = sides
        reach = max(_YEARS_APART, np.ptp(years) / 2)
        far = (now < years[0] - reach) | (now > years[-1] + reach)
        yield _more_often(pair, 0, old.sum(), new[far].sum(), new.sum(), "dates lie far out")
        for year, count in pair.new["placeholders"].items():
            before = pair.old["placeholders"].get(year, 0)
            test = _more_often(pair, before, old.sum(), count, new.sum(), "dates look like a code for none")
            yield _Test(0, test.finding) if int(year) in now[far] else test


def _codes(pair: _Pair) -> Iterator[_Test]:
    """Numbers such as -9 and 9999 need less evidence where they lie outside the earlier range."""
    counts = pair.histograms()
    (of_old, of_new), (lowest, *_, highest) = counts.sum(axis=1), np.repeat(np.flatnonzero(counts[0]), 2)
    for text, now in pair.new["codes"].items():
        code, before = float(text), pair.old["codes"].get(text, 0)
        place = int(bins_of(np.array([code]), pair.old["grid"])[0])
        outside = max(lowest - place, place - highest)
        test = _more_often(pair, before, of_old, now, of_new, "values look like a new code for no answer")
        if not before and of_old >= _FEWEST_FOR_RANGE:
            wrong_sign = code < 0 and not pair.old["negative"]
            apart = outside >= _APART and (abs(code) >= 999 or (now > 1 and (wrong_sign or code > 90)))
            if apart or ((outside > 0 or wrong_sign) and test.p_value < 0.01):
                test = _Test(0, test.finding)
        yield test


def hidden_noise(now: Feed, before: Feed, settings: Settings) -> dict[str, float]:
    """By analysis, a factor on its variances for what they leave out without a design: clusters, and unequal spread."""
    design = settings.design
    deff = 1.0 if design.psu or design.replicates else max(now.deff, before.deff)
    robust = design.psu or design.replicates or design.weights or design.strata
    return {
        name: max(deff, _UNEQUAL_SPREAD if each.formula and not robust else 1)
        for name, each in zip(analysis_names(settings.analyses), settings.analyses, strict=True)
    }


def estimate_gate(
    now: pa.Table, before: pa.Table, growth: float, limit: float, noise: Mapping[str, float] | None = None
) -> Verdict:
    """Both are tables of results. Totals may have grown with the table."""
    keys = ["analysis", "title", "domain", "term"]
    old, new = (rows.select([*keys, "estimate", "std_error", "df"]).to_pandas() for rows in (before, now))
    old, new = (frame[frame["std_error"] > 0].fillna({"domain": "", "df": np.inf}) for frame in (old, new))
    both = old.drop_duplicates(keys).merge(new.drop_duplicates(keys), on=keys, suffixes=("_old", ""))
    gaps = _beyond(both["estimate"].to_numpy(), both["estimate_old"].to_numpy(), growth)
    variances, df = (both[[f"{name}_old", name]].to_numpy().T for name in ("std_error", "df"))
    variances = variances**2 * [(noise or {}).get(name, 1) for name in both["analysis"]]
    # Welch's test, on no more degrees of freedom than skewed answers in a small domain leave.
    df = np.minimum(variances.sum(axis=0) ** 2 / (variances**2 / df + 1e-300).sum(axis=0), 30)
    ratios = gaps / np.sqrt(variances.sum(axis=0))
    p_values = np.where(gaps > limit * both["estimate_old"].abs(), 2 * special.stdtr(df, -ratios), 1)
    worst = dict(sorted(zip(both["analysis"], ratios, strict=True), key=lambda pair: pair[1]))
    tests = [
        _Test(p_value, f"analysis '{name}' (by up to {worst[name]:.0f} standard errors)")
        for name, p_value in zip(both["analysis"], p_values, strict=True)
    ]
    return _judge("estimate_drift", "The level of the estimates", tests)
