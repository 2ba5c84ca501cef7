"""The `design` and `analyses` sections of the settings."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PositiveFloat,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from ..flags import assignments, is_text, split_commas, split_outside_brackets, with_numbers
from .base import Name, Names, Section

Family = Literal["gaussian", "binomial", "poisson", "gamma", "ordinal", "multinomial", "quasibinomial", "quasipoisson"]
TestMethod = Literal["D1", "D2", "D2_likelihood", "D3", "D4", "D4_robust"]
ESTIMANDS: tuple[str, ...] = ("formula", "mean", "proportion", "total", "ratio", "quantile", "correlation")
ESTIMANDS += ("table", "poverty", "gini", "quintile_ratio", "statistic")

_listed = BeforeValidator(split_commas)
_Shares = Annotated[list[Annotated[float, Field(gt=0, lt=1)]], _listed]
_Multipliers = Annotated[list[Annotated[float, Field(ge=0)]], _listed]
_Sds = Annotated[list[Annotated[float, Field(ge=0, lt=1e100)]], _listed, Field(min_length=1)]
_ErrorSds = Annotated[dict[Name, _Sds], BeforeValidator(lambda value: assignments(value, "COLUMN=SD"))]
_Repeats = Annotated[dict[Name, Names], BeforeValidator(lambda value: assignments(value, "X=A,B"))]
_Matrix = Annotated[
    dict[Name, dict[Name, float]],
    BeforeValidator(lambda value: assignments(value, "X,Z=C")),
    BeforeValidator(lambda value: value.to_dict() if hasattr(value, "to_dict") else value),  # a pandas frame
]


def _totals_from_text(value: Any) -> Any:
    """turnover=5e9, or sex=f:510,m:490."""
    if not is_text(value):
        return value
    found: dict[str, Any] = {}
    for name, entries in assignments(value, "COLUMN=LABEL:TOTAL,LABEL:TOTAL or COLUMN=TOTAL").items():
        pairs = [entry.rpartition(":") for entry in entries]
        by_label = {label.strip(): float(total) for label, _, total in pairs}
        if len(by_label) < len(pairs) or ("" in by_label and len(pairs) > 1):
            raise ValueError(f"give '{name}' one total, or one for each label, without commas inside a number")
        found[name] = by_label.get("", by_label)
    return found


def _is_totals(value: Any) -> bool:
    if isinstance(value, dict):
        return bool(value) and all(map(_is_totals, value.values()))
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


def _margins_from_text(value: Any) -> Any:
    """sex,race or age=30,50."""
    if not is_text(value):
        return {name: each or [] for name, each in value.items()} if isinstance(value, dict) else value
    found: dict[str, Any] = {}
    for entry in [value] if isinstance(value, str) else value:
        found |= (
            assignments(entry, "X=A,B") if "=" in entry else {name: [] for name in split_outside_brackets(entry, ",")}
        )
    return found


def _contrast_from_text(value: Any) -> Any:
    """1,-1 or TERM=NUMBER, repeated."""
    if not value or not is_text(value):
        return value
    if any("=" in entry for entry in value):
        return with_numbers(value)
    rows = [split_commas(entry) for entry in ([value] if isinstance(value, str) else value)]
    return rows[0] if len(rows) == 1 else rows


_Totals = Annotated[dict[Name, float | dict[str, Any]], BeforeValidator(_totals_from_text)]
_Contrast = list[float] | dict[str, float]
_Function = Annotated[
    Any,
    PlainSerializer(lambda value: getattr(value, "__name__", value and str(value)), when_used="json"),
    WithJsonSchema({"type": "string"}),
]


class DesignSettings(Section):
    weights: Name | None = None
    """The column of sampling weights."""
    strata: Name | None = None
    """The column of strata."""
    psu: Name | None = None
    """The column of primary sampling units, nested in strata. Without it, each row is one."""
    ssu: Name | None = None
    """The column of second-stage units. It needs two columns in `fpc`."""
    fpc: Names = Field(default_factory=list, max_length=2)
    """For each stage, a column with the number of units in the population or, if no value exceeds 1, the sampling
    fraction."""
    lonely_psu: Literal["fail", "remove", "certainty", "adjust", "average"] = "fail"
    """What a stratum with one PSU adds to the variance: nothing (`remove`, `certainty`), its total measured from 0
    (`adjust`), or the mean of the other strata (`average`)."""
    replicates: Names = Field(default_factory=list)
    """Replicate weights, as names or a regular expression such as `PWGTP[0-9]+`. They are whole weights, not
    factors."""
    replicate_method: Literal["jk1", "jkn", "brr", "fay", "sdr", "bootstrap"] | None = None
    """How the replicates were made, which sets [their multiplier](pooling.md#designs). `jkn` needs `multipliers`."""
    fay: float | None = Field(default=None, ge=0, lt=1)
    """Fay's coefficient ρ."""
    multipliers: _Multipliers = Field(default_factory=list)
    """Of the replicates' squared deviations: one for all, or one for each."""
    mse: bool | None = None
    """Centre replicates on the full-sample estimate instead of their mean. Without it, only `sdr` does."""
    df: PositiveFloat | None = None
    """The design's degrees of freedom. Without it, PSUs less strata, or the rank of the replicate weights less 1."""
    domain_df: Literal["domain", "design"] = "domain"
    """Whether a domain has the [degrees of freedom](publishing.md#small-domains) of the PSUs and strata that it
    touches, or those of the whole design."""
    calibrate: _Totals = Field(default_factory=dict)
    """Known totals to which pooling [calibrates the weights](calibration.md): by label, or of a number, as in
    `{sex: {f: 510, m: 490}, turnover: 5.2e9}`."""
    calibration: Literal["linear", "raking", "logit"] = "linear"
    """The form of the factors that change the weights."""
    calibration_bounds: Annotated[list[float], _listed] = Field(default_factory=list)
    """The least and the greatest of those factors, for `logit`."""

    @field_validator("calibrate")
    @classmethod
    def _are_totals(cls, value: dict[str, Any]) -> dict[str, Any]:
        if not all(map(_is_totals, value.values())):
            raise ValueError("give each column a number, or a number for each of its labels")
        return value

    @field_validator("calibration_bounds")
    @classmethod
    def _enclose_one(cls, value: list[float]) -> list[float]:
        if value and not (len(value) == 2 and 0 <= value[0] < 1 < value[1]):
            raise ValueError("give two factors, one from 0 to below 1 and one above 1, such as [0.5, 2]")
        return value

    def columns(self, available: list[str]) -> list[str]:
        """Every column that the design names, whether or not it is among those available."""
        named = (self.weights, self.strata, self.psu, self.ssu, *self.fpc, *self.replicate_columns(available))
        return list(dict.fromkeys(name for name in named if name))

    def replicate_columns(self, available: list[str]) -> list[str]:
        """An entry that is no column is a regular expression; if it matches none either, it stays as it is.

        The full weight is no replicate, unless it is named and each column has a multiplier of its own.
        """
        found = []
        for entry in self.replicates:
            matches = [] if entry in available else [name for name in available if _matches(entry, name)]
            found += [name for name in matches if name != self.weights] or [entry]
        found = list(dict.fromkeys(found))
        others = [name for name in found if name != self.weights]
        return others if others and len(self.multipliers) != len(found) else found


def _matches(pattern: str, name: str) -> bool:
    try:
        return bool(re.fullmatch(pattern, name))
    except re.error:
        return False


class QualitySettings(Section):
    min_n: int | None = Field(default=30, ge=0)
    """Flag a cell with fewer rows."""
    max_cv: PositiveFloat | None = 0.3
    """Flag a cell whose standard error is a larger share of its estimate, or is missing."""
    max_imputed: float | None = Field(default=None, ge=0, le=1)
    """Flag a cell in which a larger share of the rows rest on an imputed value."""
    min_df: PositiveFloat | None = None
    """Flag a cell with fewer complete-data degrees of freedom."""
    suppress: bool = False
    """Withhold the figures of flagged cells."""


class AnalysisSettings(QualitySettings):
    name: Name | None = None
    """The name of its result, and of its sheet in a workbook."""
    title: str | None = None
    """Its heading. Without it, one that says what was estimated."""
    formula: str | None = None
    """A [regression](pooling.md#regressions), such as `income ~ age + sex`."""
    family: Family = "gaussian"
    """Of the formula."""
    link: Literal["identity", "logit", "probit", "log"] | None = None
    """Of the formula. Without it, the family's usual one."""
    mean: Names = Field(default_factory=list)
    """Columns or expressions to average; for labels, the share of each level."""
    proportion: Names = Field(default_factory=list)
    """Columns whose levels' shares are wanted, whatever their type."""
    total: Names = Field(default_factory=list)
    """Columns or expressions to sum with the weights; for labels, the weighted count of each level."""
    ratio: Names = Field(default_factory=list)
    """Ratios of two totals, as `Y/X`."""
    quantile: Names = Field(default_factory=list)
    """Columns or expressions whose quantiles are wanted."""
    at: _Shares = Field(default_factory=lambda: [0.5])
    """The shares of those quantiles."""
    correlation: Names = Field(default_factory=list)
    """Two or more columns, for Pearson's r of each pair."""
    table: Names = Field(default_factory=list)
    """The rows and the columns of a [two-way table](estimates.md#two-way-tables)."""
    shares: Literal["cell", "row", "column", "count"] = "cell"
    """What that table holds."""
    poverty: Names = Field(default_factory=list)
    """The income whose [poverty rate and gap](estimates.md#poverty-and-inequality) are wanted."""
    line: float = Field(default=0.6, gt=0)
    """The poverty line, as a share of the median."""
    threshold: PositiveFloat | None = None
    """A poverty line of a fixed amount, in place of `line`."""
    own_line: bool = False
    """Take the median of each domain of `by` and `where`, as for several years or countries, and not of all rows."""
    gini: Names = Field(default_factory=list)
    """The income whose Gini coefficient is wanted."""
    quintile_ratio: Names = Field(default_factory=list)
    """The income whose quintile share ratio, S80/S20, is wanted."""
    split_ties: bool = False
    """Share out the rows at a quintile, so that the ratio compares exact fifths."""
    statistic: _Function = None
    """[Your own function](estimates.md#your-own-statistic) of a table and its weights, or its name."""
    uses: Names = Field(default_factory=list)
    """The columns which that function gets. Without it, all."""
    by: Names = Field(default_factory=list)
    """Columns in whose combinations the analysis is made."""
    where: str | None = None
    """A condition that selects a subpopulation."""
    test: Annotated[list[Name], _listed] = Field(default_factory=list)
    """Terms of the formula to test jointly."""
    test_method: TestMethod = "D1"
    """The rule that combines that test."""
    r_squared: bool = False
    """Also pool R², for the gaussian family."""
    exponentiate: bool = False
    """Give odds ratios or rate ratios in place of the formula's coefficients."""
    margins: Annotated[dict[Name, Annotated[list[float], _listed]], BeforeValidator(_margins_from_text)] = Field(
        default_factory=dict
    )
    """Give the [predictive margins](estimates.md#predictive-margins) of these predictors, as in `sex` or
    `{age: [30, 50]}`."""
    contrast: Annotated[_Contrast | list[_Contrast] | dict[str, _Contrast], BeforeValidator(_contrast_from_text)] = (
        Field(default_factory=list)
    )
    """Give this [contrast](estimates.md#contrasts) of the estimates, or these by name."""
    contrast_kind: Literal["difference", "ratio", "odds_ratio"] = "difference"
    """The scale on which it combines them."""
    confidence: float = Field(default=0.95, gt=0, lt=1)
    """The level of the intervals."""
    interval: Literal["logit", "korn_graubard", "wald"] = "logit"
    """The [interval of a share](publishing.md#intervals-for-shares)."""
    error_sd: _ErrorSds = Field(default_factory=dict)
    """By predictor, the SD of its [measurement error](measurement-error.md). A list gives a sensitivity curve."""
    error_covariance: _Matrix = Field(default_factory=dict)
    """The covariance matrix of the errors, as a mapping of mappings."""
    error_replicates: _Repeats = Field(default_factory=dict)
    """By predictor, the columns that measure it repeatedly."""
    error_method: Literal["corrected_score", "simex"] | None = None
    """Overrides the method of correction."""

    @property
    def error_columns(self) -> list[str]:
        paired = [name for first, row in self.error_covariance.items() for name in (first, *row)]
        return list(dict.fromkeys([*self.error_sd, *self.error_replicates, *paired]))

    @property
    def measured(self) -> list[str]:
        """What is taken as an amount."""
        return [*self.mean, *self.total, *self.quantile, *self.poverty, *self.gini, *self.quintile_ratio]

    @property
    def estimand(self) -> str:
        return next(name for name in ESTIMANDS if getattr(self, name))

    @field_validator("family", mode="before")
    @classmethod
    def _common_names(cls, value: Any) -> Any:
        usual = {"linear": "gaussian", "normal": "gaussian", "logistic": "binomial"}
        return usual.get(value.lower(), value.lower()) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _is_one_analysis(self) -> Self:
        if sum(bool(getattr(self, name)) for name in ESTIMANDS) != 1:
            raise ValueError(f"an analysis needs exactly one of {', '.join(ESTIMANDS)}")
        if not self.formula and (self.family != "gaussian" or self.link or self.test or self.r_squared):
            raise ValueError("family, link, test and r_squared go with a formula")
        if self.r_squared and self.family != "gaussian":
            raise ValueError("r_squared is for the gaussian family")
        if self.test_method != "D1" and not self.test:
            raise ValueError("test_method needs `test`, the terms to test")
        if not self.at or (self.at != [0.5] and not self.quantile):
            raise ValueError("`at` gives the shares of a quantile, such as [0.25, 0.5]")
        return self

    @model_validator(mode="after")
    def _has_what_its_options_need(self) -> Self:
        needs = {
            "shares": "table",
            "line": "poverty",
            "threshold": "poverty",
            "own_line": "poverty",
            "uses": "statistic",
        }
        needs |= {
            "exponentiate": "formula",
            "margins": "formula",
            "contrast_kind": "contrast",
            "split_ties": "quintile_ratio",
        }
        changed = self.model_dump(include=set(needs), exclude_defaults=True)
        if unused := [name for name in changed if not getattr(self, needs[name])]:
            raise ValueError(f"`{unused[0]}` goes with `{needs[unused[0]]}`")
        if self.line > 2 or (self.threshold and changed.keys() & {"line", "own_line"}):
            raise ValueError("give either `line`, a share of the median such as 0.6, or `threshold`, an amount")
        if self.margins and (self.exponentiate or self.error_columns):
            raise ValueError("margins go with neither `exponentiate` nor a correction for measurement error")
        if self.statistic and not (callable(self.statistic) or isinstance(self.statistic, str)):
            raise ValueError("`statistic` must be a function, or its name")
        return self

    @field_validator("error_replicates")
    @classmethod
    def _are_replicates(cls, value: dict[str, list[str]]) -> dict[str, list[str]]:
        names = [name for columns in value.values() for name in columns]
        if any(len(columns) < 2 for columns in value.values()) or len(set(names)) < len(names):
            raise ValueError("list two or more columns for each measurement, and no column twice")
        return value

    @model_validator(mode="after")
    def _can_be_corrected(self) -> Self:
        if self.error_columns and not self.formula:
            raise ValueError("error_sd, error_covariance and error_replicates go with a formula")
        if self.error_columns and (self.r_squared or self.test_method not in ("D1", "D2")):
            raise ValueError("a fit corrected for measurement error has no likelihood or R-squared; test by D1 or D2")
        if self.error_method and not self.error_columns:
            raise ValueError("error_method needs error_sd, error_covariance or error_replicates")
        return self


def analysis_names(analyses: Sequence[AnalysisSettings]) -> list[str]:
    """One without a name goes by its number."""
    return [each.name or str(number) for number, each in enumerate(analyses, 1)]
