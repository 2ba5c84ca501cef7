"""The `nightly` section of the settings."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from .base import Names, Section

_or_off = BeforeValidator(lambda value: None if value is False else value)
_Share = Annotated[Annotated[float, Field(ge=0, le=1)] | None, _or_off]
_Limit = Annotated[Annotated[float, Field(ge=0)] | None, _or_off]


class GateSettings(Section):
    """What a run must meet to be published. None switches a gate off."""

    r_hat: float | None = Field(default=1.2, gt=1)
    """Fails if a column's R-hat is above this and above chance, or its chains still drift together. Needs m ≥ 2 and 5
    sweeps."""
    empty_cells: int | None = Field(default=0, ge=0)
    """Fails if more eligible cells than this stay empty."""
    broken_rules: int | None = Field(default=0, ge=0)
    """Fails if more imputed rows than this break a rule."""
    schema_drift: bool = True
    """Fails if a column is new, gone or of another type, or its value labels have moved to other codes. Whole
    numbers may gain decimals."""
    level_drift: bool | Literal["strict"] = True
    """Fails if labels came or went, beyond chance; with `strict`, if any did."""
    missing_rate_drift: _Share = 0.05
    """Fails if a column's share of empty cells, among those that its `when` asks, has moved by more than this. This and
    the limits below are [tolerances](nightly.md#gates): the change must also be beyond chance."""
    row_loss: _Share = 0.1
    """Fails if the rows have become fewer by more than this share."""
    row_growth: _Limit = 0.5
    """Fails if they have become more by more than this share."""
    weight_drift: _Limit = 0.1
    """Fails if the sum of weights has moved by more than this share, unless it moved with the rows."""
    location_drift: _Limit = 0.1
    """Fails if a column of numbers has moved by more than so many SDs."""
    spread_drift: _Limit = 0.1
    """Fails if its spread has changed by more than this share."""
    stray_values: bool = True
    """Fails if it has gained values far out, or codes such as -9 and 9999, or has lost a tail."""
    share_drift: _Share = 0.05
    """Fails if the share of a label, or of zeros, has moved by more than this, or by a factor of 3."""
    relation_drift: bool = True
    """Fails if the clearest correlation of a column or label has turned round, or lost half its strength."""
    estimate_drift: _Limit = 0.05
    """Fails if an estimate of the `analyses` has moved by more than this share of itself."""
    ignore: Names = Field(default_factory=list)
    """Columns whose values change by design, such as the wave. Only `schema_drift` looks at them."""


class NightlySettings(Section):
    input: str | None = None
    """The table to impute: a path, URL or catalog name."""
    out: str | None = None
    """Where the run is published."""
    release: str | None = None
    """Where releases go. Needs the top-level `release` section."""
    audit: str | None = None
    """The folder of their confidential audits. Without it, `RUN/audits`."""
    workbook: str | None = None
    """A file that also gets the results: `.xlsx`, `.csv`, `.tsv` or `.parquet`."""
    keep_imputed: bool = False
    """Records whose observed values are unchanged [keep their imputations](nightly.md#stable-values). Needs an `id`."""
    copy_exactly: Names = Field(default_factory=list)
    """With `keep_imputed`, columns of codes, which must not be [blurred](nightly.md#blurred-donors)."""
    refresh_share: float = Field(default=0.2, ge=0)
    """With `keep_imputed`, the models are fitted anew once more than this share of the rows is new, changed or gone."""
    long: bool = True
    """Publish the [long table](nightly.md#for-sql-and-dashboards) too."""
    keep_runs: int | None = Field(default=None, ge=2)  # someone may still be reading the previous run
    """How many runs to [keep](nightly.md#earlier-runs-and-retention), the current one included; at least 2. Without it,
    all."""
    checkpoint_seconds: float = Field(default=600, ge=0)
    """The time between checkpoints."""
    gates: GateSettings = GateSettings()
    """What a run must meet to be published. `null` switches a limit off."""
