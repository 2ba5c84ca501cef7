"""The page of a nightly job's history: a row for each night, and charts of rows, nonresponse, time and estimates."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from .page import Page, percent, render
from .plots import IMPUTED, OBSERVED, Chart

_MOST_CHARTS, _LINE = 24, "#24598c"
_SOUND = ("published", "unchanged", "rolled back")


def nights_page(
    place: str, nights: list[dict[str, Any]], runs: Sequence[Mapping[str, Any]], results: Mapping[int, pa.Table]
) -> Page:
    """`runs` are the manifests that the place keeps, oldest first, and `results` their tables by number."""
    logged = {night.get("run") for night in nights}
    others = [
        {"started": run.get("created", ""), "status": "published", "run": number, "rows": run.get("rows")}
        | {"note": "" if "gates" in run else "Made by hand.", "gates": len(run.get("gates", ()))}
        for run in runs
        if (number := run.get("number", 1)) not in logged
    ]
    nights = sorted([*nights, *others], key=lambda night: night["started"])
    sound = np.array([night["status"] in _SOUND for night in nights])
    charts = {
        title: Chart(partial(_draw_nights, values, sound, key == "nonresponse"), margins=(0.75, 0.45, 0.1))
        for title, key in (("Rows", "rows"), ("Nonresponse", "nonresponse"), ("Seconds", "seconds"))
        if not np.isnan(values := np.array([night.get(key) for night in nights], float)).all()
    }
    series = _series(results)
    estimates = {
        title: Chart(partial(_draw_estimates, np.array(points, float)), margins=(0.95, 0.45, 0.1))
        for title, points in list(series.items())[:_MOST_CHARTS]
    }
    numbers = list(results)[-7:]
    table = [["estimate", *(f"run {number}" for number in numbers)]]
    for title, points in series.items():
        by_run = {point[0]: _figure(point[1]) for point in points}
        table.append([title, *(by_run.get(number, "") for number in numbers)])
    return render(
        "nights.html",
        place=place,
        current=runs[-1].get("number", 1),
        kept=len(runs),
        nights=[_row(number, night, number == len(nights)) for number, night in enumerate(nights, 1)][::-1],
        charts=charts,
        estimates=estimates,
        estimate_rows=table,
    )


def _row(number: int, night: Mapping[str, Any], last: bool) -> dict[str, Any]:
    status, failed, gates = night["status"], night.get("failed", {}), night.get("gates")
    return {
        "number": number,
        "started": night["started"][:16].replace("T", " "),
        "status": status if status != "running" else "running or killed" if last else "killed",
        "sound": status in _SOUND,
        "run": night.get("run") or "",
        "rows": f"{night['rows']:,}" if night.get("rows") else "",
        "nonresponse": "" if night.get("nonresponse") is None else percent(night["nonresponse"]),
        "seconds": "" if night.get("seconds") is None else f"{night['seconds']:,.1f}",
        "gates": f"{gates - len(failed)} of {gates}" if gates else "",
        "failed": failed,
        "note": night.get("note", ""),
    }


def _series(results: Mapping[int, pa.Table]) -> dict[str, list[tuple[Any, ...]]]:
    series = defaultdict(list)
    for number, rows in results.items():
        for row in rows.select(["analysis", "term", "estimate", "conf_low", "conf_high"]).to_pylist():
            if row["estimate"] is not None:
                series[f"{row['analysis']}: {row['term']}"].append(
                    (number, row["estimate"], row["conf_low"], row["conf_high"])
                )
    return series


def _figure(value: float, _: Any = None) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def _draw_nights(values: np.ndarray, sound: np.ndarray, is_share: bool, axes: Axes) -> None:
    nights, known = np.arange(1, len(values) + 1), ~np.isnan(values)
    axes.plot(nights[sound & known], values[sound & known], "o-", color=_LINE, markersize=3, clip_on=False)
    axes.plot(nights[~sound], values[~sound], "x", color=IMPUTED, clip_on=False)
    axes.set(xlabel="night", xlim=(0.5, len(values) + 0.5), ylim=(0, 1.15 * np.nanmax(values) or 1))
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(PercentFormatter(1) if is_share else FuncFormatter(_figure))


def _draw_estimates(points: np.ndarray, axes: Axes) -> None:
    runs, estimates, low, high = points.T
    axes.vlines(runs, low, high, color=OBSERVED, linewidth=3)
    axes.plot(runs, estimates, "o-", color=_LINE, markersize=3)
    axes.set(xlabel="run", xlim=(runs[0] - 0.5, runs[-1] + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(FuncFormatter(_figure))
