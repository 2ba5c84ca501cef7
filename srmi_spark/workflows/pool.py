"""Pooling: from a run, a long file or a user's own estimates to combined results."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..analysis.combining import pooling_input, user_estimates
from ..analysis.combining.combining_rules import TITLES, CombiningRule
from ..analysis.combining.long_files import examined
from ..analysis.combining.result_files import names_a_file
from ..analysis.combining.results import Pooled
from ..analysis.pooling import run_analyses
from ..analysis.results_table import check_results_place, results_file, tidy, write_results
from ..engine.local import LocalTable
from ..engine.locations import locate
from ..engine.progress import Progress, progress_bar, silent
from ..spec.errors import SrmiError, did_you_mean, raise_together
from ..spec.flags import split_commas
from ..spec.hints import read_hints
from ..spec.sections.analyses import AnalysisSettings, DesignSettings, QualitySettings, analysis_names
from ..spec.sections.base import parse_section
from ..spec.settings import Settings, read_settings
from ..tables.export_notes import read_notes
from ..tables.files import local_copy
from ..tables.frames import to_pandas, without_codes
from ..tables.runs.manifest import is_run, read_gaps, read_run
from ..tables.sources import is_s3_file, open_source
from .run_data import RunData

RULE_OPTIONS = ("rule", "nests", "importance", "size_ratio", "imp")
_REPLICATE_OPTIONS = ("replicates", "replicate_method", "fay", "multipliers", "mse")


def pool_one(source: Any, formula: str | Callable[[Any], Any] | None, options: dict[str, Any]) -> Pooled:
    options = {name: value for name, value in options.items() if value is not None}
    if callable(formula):
        result = _pool_function(source, formula, options)
    else:
        analysis = {name: options.pop(name) for name in AnalysisSettings.model_fields if name in options}
        with progress_bar(options.pop("progress", False)) as report:
            out = options.pop("out", None)
            [result] = pool_with(source, analysis | {"formula": formula}, options, out, report).values()
    return result


def pool_with(
    source: Any, analysis: dict[str, Any] | None, options: dict[str, Any], out: Any, report: Progress = silent
) -> dict[str, Pooled]:
    """The one `analysis`, or else those of the settings."""
    options = dict(options)
    asked = {name: options.pop(name, None) for name in RULE_OPTIONS}
    changes = {name: options.pop(name) for name in DesignSettings.model_fields if name in options}
    replacement = options.pop("design", True)
    replacement = False if options.pop("no_design", False) else replacement
    limits = {name: options.pop(name) for name in QualitySettings.model_fields if name in options}
    settings = _settings(options, ("quality", "analyses") if analysis is None else ("quality",))
    analyses, faults = settings.analyses, []  # type: list[AnalysisSettings], list[str]
    if analysis is not None:
        analyses = [_parsed(AnalysisSettings, analysis, faults)]
    raise_together(faults)
    destination = None if out is None else locate(out, "output")
    write_file = None
    if destination and names_a_file(destination):
        origin = os.fspath(source) if isinstance(source, str | os.PathLike) else None
        destination, write_file = None, results_file(out, origin)
    stack = _open(source, settings, asked)
    if destination:
        check_results_place(destination, stack.tables[0])
    analyses = analyses or [_parsed(AnalysisSettings, each, faults) for each in stack.settings.get("analyses", ())]
    limits = stack.settings.get("quality", {}) | _given(settings.quality) | limits
    limits = _given(_parsed(QualitySettings, limits, faults))
    analyses = [each.model_copy(update=limits | _given(each)) for each in analyses]
    if "fpc" in changes:
        changes["fpc"] = split_commas(changes["fpc"], stack.catalogue.schema.names)
    design, origin = _design(stack, settings, replacement, changes, faults)
    names = analysis_names(analyses)
    faults += ["analyses: two have the same name."] if len(set(names)) < len(names) else []
    faults += (
        [] if analyses else ["There is nothing to pool. Give a formula or a mean, or list `analyses` in settings."]
    )
    raise_together(faults)
    results = dict(zip(names, run_analyses(stack, analyses, design, origin, report), strict=True))
    if analysis is not None and np.isnan((result := results[names[0]])._columns["estimate"]).all():
        raise SrmiError(f"Nothing can be estimated. {' '.join(result.warnings)}")
    if destination:
        report("Writing the results", 0.9)
        write_results(tidy(results), destination, stack.tables[0])
    elif write_file:
        write_file(results)
    return results


def _given(limits: QualitySettings) -> dict[str, Any]:
    return {name: getattr(limits, name) for name in QualitySettings.model_fields if name in limits.model_fields_set}


def _settings(options: dict[str, Any], also: tuple[str, ...] = ()) -> Settings:
    config, allowed = options.pop("config", None), ("engine", "scratch", "read", *also)
    known = [*AnalysisSettings.model_fields, *DesignSettings.model_fields, *RULE_OPTIONS, *allowed, "design", "config"]
    raise_together(
        [
            f"{name}: this option does not apply here."
            if name in known
            else f"{name}: unknown option.{did_you_mean(name, known)}"
            for name in options
            if name not in allowed
        ]
    )
    settings, faults = read_settings(config, options)
    raise_together(faults)
    return settings


def _parsed(section: Any, content: Mapping[str, Any], faults: list[str]) -> Any:
    try:
        parsed, found = parse_section(section, content)
    except SrmiError as error:  # the first fault is the cause of any others
        raise SrmiError(str(error).splitlines()[0].removeprefix("settings: ")) from None
    faults += found
    return parsed


def _open(source: Any, settings: Settings, asked: dict[str, Any]) -> pooling_input.Stack:
    if isinstance(source, RunData):
        stack = pooling_input.of_manifest(source.manifest, source.tables, asked).declaring(settings)
        return replace(stack, gaps=source.gaps)
    if isinstance(source, str | os.PathLike) and is_run(place := locate(source, "source"), settings.engine):
        manifest, tables = read_run(place, settings.engine, settings.scratch)
        stack = pooling_input.of_manifest(manifest, tables, asked).declaring(settings)
        stack = replace(stack, gaps=partial(read_gaps, place, manifest, tables[0].engine, settings.scratch))
        if settings.engine != "auto" or tables[0].engine != "local":
            return stack
        # One table may fit in memory where all m do not.
        return replace(
            stack, rows=manifest.get("rows", 0), on_spark=lambda: read_run(place, "spark", settings.scratch)[1]
        )
    hints, in_s3 = read_hints(settings), isinstance(source, str | os.PathLike) and is_s3_file(place, settings.engine)
    with local_copy(place) if in_s3 else nullcontext(source) as file:
        about = read_notes(file)
    if about:
        opened = open_source(source, settings.engine, about.hints(source, hints), settings.scratch, about.as_in_run)
        return pooling_input.of_export(about.model_dump(), opened.table, asked).declaring(settings)
    table = open_source(source, settings.engine, hints, settings.scratch).table
    return examined(pooling_input.of_long_table(table, asked).declaring(settings))


def _design(
    stack: pooling_input.Stack, settings: Settings, replacement: Any, changes: dict[str, Any], faults: list[str]
) -> tuple[DesignSettings, str]:
    """The design, and where it came from."""
    base, origin = stack.settings.get("design") or {}, " (the run's)"
    if not isinstance(replacement, bool | Mapping):
        raise SrmiError("`design` must be a dict of design settings, or False to ignore the run's design.")
    if replacement is not True:
        base, origin = replacement or {}, " (the run's is ignored)" if base else ""
    elif "design" in settings.model_fields_set:
        base, origin = settings.design.model_dump(exclude_defaults=True), " (from the settings)"
    elif not base or changes:
        origin = f" (the run's, but for {', '.join(changes)})" if base else ""
    if ("strata" in changes or "psu" in changes) and "replicates" not in changes:  # or they would go unused
        base = {name: value for name, value in base.items() if name not in _REPLICATE_OPTIONS}
    return _parsed(DesignSettings, {**base, **changes}, faults), origin


def combine_with(estimates: Any, variances: Any, df: Any, terms: Any, rule: CombiningRule, confidence: float) -> Pooled:
    if not 0 < confidence < 1:
        raise SrmiError("`confidence` must lie between 0 and 1.")
    estimates = list(estimates) if isinstance(estimates, Iterator) else estimates
    tables = (
        user_estimates.from_results(estimates, df, terms)
        if variances is None
        else user_estimates.from_arrays(estimates, variances, df, terms)
    )
    rule.check(len(tables.values))
    result = Pooled(tables, rule, confidence=confidence)
    result.notes.append(f"{result.m} table(s), combined by {TITLES[rule.name]}.")
    if variances is None and any(map(user_estimates.is_mixed_model, estimates)):
        result.notes.append("Variance components have delta-method standard errors, unlike those of the fit's summary.")
    return result


def _pool_function(source: Any, function: Callable[[Any], Any], options: dict[str, Any]) -> Pooled:
    asked = {name: options.pop(name, None) for name in RULE_OPTIONS}
    df, terms, confidence = options.pop("df", None), options.pop("terms", None), options.pop("confidence", 0.95)
    stack = _open(source, _settings(options), asked)
    frames = map(source.complete, range(1, source.m + 1)) if isinstance(source, RunData) else _frames(stack)
    fits = [function(without_codes(frame, stack.catalogue.missing_codes)) for frame in frames]
    result = combine_with(fits, None, df, terms, stack.rule, confidence)
    result.notes += stack.notes
    result._cautions += stack.cautions
    if stack.settings.get("design"):
        result.notes.append("The run has a design; these variances allow for it only if your function does.")
    return result


def _frames(stack: pooling_input.Stack) -> Iterator[Any]:
    """Each table as a pandas frame, or on Spark as a Spark DataFrame."""
    table = stack.tables[0]
    if stack.number is None:
        yield from map(RunData({}, list(stack.tables)).complete, range(1, len(stack.tables) + 1))
    elif isinstance(table, LocalTable):
        rows = table.to_arrow()
        numbers = rows[stack.number].cast(pa.float64())
        for number in pooling_input.table_numbers(pc.unique(numbers).to_pylist(), stack.number, stack.first):
            yield to_pandas(rows.filter(pc.equal(numbers, number)))
    else:
        frame = RunData({}, [table]).complete(1)
        column = frame[f"`{stack.number.replace('`', '``')}`"].cast("double")
        found = [row[0] for row in frame.select(column).distinct().collect()]
        for number in pooling_input.table_numbers(found, stack.number, stack.first):
            yield frame.where(column == number)
