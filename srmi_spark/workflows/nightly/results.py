"""The listed analyses of a nightly run: checked before it is imputed, and pooled before it is published."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa

from ...analysis.base.variables import Catalogue
from ...analysis.combining.combining_rules import CombiningRule
from ...analysis.combining.results import Pooled
from ...analysis.plans import AnalysisPlan
from ...analysis.results_table import SCHEMA, tidy
from ...analysis.variance.survey_design import SurveyDesign
from ...engine.progress import Progress
from ...engine.storage_errors import can_retry
from ...spec.errors import SrmiError, raise_together
from ...spec.sections.analyses import analysis_names
from ...spec.settings import Settings
from ..pool import pool_with
from ..run_data import RunData
from .content import key_of


def check_analyses(settings: Settings, schema: pa.Schema, types: Mapping[str, str]) -> None:
    """All that can be refused without a row. `schema` is that of the completed tables."""
    if not settings.analyses:
        return
    grouping = {settings.design.strata, *settings.by}  # nominal to the imputer, whatever they hold
    levels = {name: given.levels for name, given in settings.columns.items() if given.levels}
    catalogue = Catalogue(schema, {name: kind for name, kind in types.items() if name not in grouping}, levels)
    survey, names = SurveyDesign.checked(settings.design, catalogue).declared, analysis_names(settings.analyses)
    faults = ["analyses: two have the same name."] if len(set(names)) < len(names) else []
    for name, analysis in zip(names, settings.analyses, strict=True):
        try:
            AnalysisPlan.checked(analysis, catalogue, survey, CombiningRule("rubin"))
        except SrmiError as error:
            faults.append(f"analysis {name}: {error}")
    raise_together(faults)


@dataclass(frozen=True)
class Results:
    pooled: dict[str, Pooled]
    faults: dict[str, str]  # why tonight's rows do not allow an analysis
    names: list[str]

    @property
    def warnings(self) -> list[str]:
        found = [f"{name}: {text}" for name, each in self.pooled.items() for text in each.warnings]
        return [*found, *(f"{name}: {text}" for name, text in self.faults.items())]

    @cached_property
    def rows(self) -> pa.Table:
        """An analysis that failed has one, whose note says why."""
        rows = pa.concat_tables(
            pa.Table.from_pylist([{"analysis": name, "note": self.faults[name]}], SCHEMA)
            if name in self.faults
            else tidy({name: self.pooled[name]})
            for name in self.names
        )
        positions = pa.array(range(1, rows.num_rows + 1), SCHEMA.field("position").type)
        return rows.set_column(rows.column_names.index("position"), "position", positions)


def analyses_key(settings: Settings) -> str:
    return key_of(settings.model_dump(mode="json", include={"analyses", "quality"}, exclude_defaults=True))


def pooled(run: RunData, settings: Settings, report: Progress) -> Results:
    """One analysis does not stop the others. A fault that would stop any, such as one of the design, is raised."""
    given, names = (
        [each.model_dump(mode="json", exclude_unset=True) for each in settings.analyses],
        analysis_names(settings.analyses),
    )
    analyses = [each | {"name": name} for each, name in zip(given, names, strict=True)]

    def pool(*listed: dict[str, Any]) -> dict[str, Pooled]:
        return pool_with(run, None, {"analyses": list(listed), "quality": settings.quality.model_dump()}, None, report)

    try:
        return Results(pool(*analyses), {}, names)
    except SrmiError as error:
        if can_retry(error):
            raise
    results, faults = dict[str, Pooled](), {}
    for analysis in analyses:
        try:
            results |= pool(analysis)
        except SrmiError as error:
            if can_retry(error):
                raise
            faults[analysis["name"]] = f"No estimate. {error}"
    if not results:
        pool({"mean": "1"})
    return Results(results, faults, names)
