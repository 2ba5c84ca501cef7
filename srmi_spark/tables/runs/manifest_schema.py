"""What a manifest must be like. People hand runs to each other, so none is trusted.

A later release may add fields within a format, and those pass unchecked.
"""

from typing import Annotated, Any, Self

import pyarrow as pa
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from ...spec.metadata import notes
from ..delta_types import load_schema

Count = Annotated[int, Field(ge=0, lt=2**53)]
Number = Annotated[int, Field(ge=1, lt=2**53)]


class Part(BaseModel):
    """A field that may be absent has a default, which is never used. Only one typed as such may be null."""

    model_config = ConfigDict(strict=True)

    def require(self, *names: str) -> None:
        if not self.model_fields_set.issuperset(names):
            raise ValueError("a field is absent")


class _Pinned(Part):
    version: Count


class _Table(_Pinned):
    name: str


class _Earlier(Part):
    number: Number
    version: Count = 0
    created: str | None = None
    m: Number
    rows: Count | None = None
    input_version: Count | None = None


class _Input(Part):
    kind: str = ""
    location: str = ""
    version: Count = 0


class _Column(Part):
    name: str
    type: str | None = None
    method: str | None = None
    missing: Count = 0
    filled: Count = 0
    r_hat: float | None = None

    @model_validator(mode="after")
    def _has_its_model(self) -> Self:
        if self.filled:
            self.require("missing", "r_hat")
            if self.type is None or self.method is None:
                raise ValueError("an imputed column has no model")
        return self


class _Decision(Part):
    column: str
    kind: str
    message: str
    warning: bool


class _Gate(Part):
    gate: str
    passed: bool
    message: str


class _Trace(Part):
    mean: list[list[float | None]]
    sd: list[list[float | None]]


class _Link(Part):
    column: str
    label: str
    r: float
    error: float


_Tally = dict[Annotated[str, Field(pattern=r"^-?\d+$")], Count]


class _InputColumn(Part):
    storage: str
    type: str = ""
    missing_rate: float = 0
    levels: list[str] = []
    deff: Annotated[float, Field(ge=1)] = 1
    asked: Count = 0
    unanswered: Count = 0
    labels: dict[str, Count] = {}
    meanings: dict[str, str] = {}
    links: dict[str, _Link] = {}
    grid: Annotated[list[float], Field(min_length=2, max_length=2)] = [0, 1]
    bins: dict[Annotated[str, Field(pattern=r"^([1-3]?\d?\d|400)$")], Number] = {}
    codes: _Tally = {}
    scales: _Tally = {}
    years: _Tally = {}
    placeholders: _Tally = {}
    zeros: Count = 0
    negative: Count = 0


class _InputTotals(Part):
    rows: Number
    weights: Annotated[list[float], Field(max_length=2)]


class _Gaps(_Pinned):
    digests: bool = False


class _Kept(Part):
    key: str
    run: Number
    rows: Number
    changed: Count
    nights: Count
    decisions: Count


class _Design(Part):
    strata: str | None = None


class _Settings(Part):
    """Those that are read directly. Whoever uses the others parses them as settings."""

    m: Number = 1
    seed: int | None = None
    id: str | None = None
    by: list[str] = []
    columns: dict[str, dict[str, Any]] = {}
    design: _Design | None = None


class _Notes(Part):
    """Those of `spec.metadata`."""

    categories: list[Any] = []
    ordered: bool = False
    value_labels: list[Annotated[list[Any], Field(min_length=2, max_length=2)]] = []
    arrow_type: str = ""


class ManifestSchema(Part):
    format_version: Number
    tables: Annotated[list[_Table], Field(min_length=1)]
    arrow_schema: str = Field(alias="schema")
    gaps: _Gaps = _Gaps(version=0)
    models: _Pinned = _Pinned(version=0)
    number: Number = 1
    earlier: list[_Earlier] = []
    kind: str = ""
    rule: str = ""
    nests: Number | None = None
    importance: list[float] | None = None
    size_ratio: float = 1
    software: str = ""
    created: str = ""
    engine: str = ""
    note: str = ""
    input: _Input = _Input()
    rows: Number = 1
    sweeps: Count = 0
    settings: _Settings = _Settings()
    for_analysis: _Settings = _Settings()
    columns: list[_Column] = []
    decisions: list[_Decision] = []
    traces: dict[str, _Trace] = {}
    fingerprint: str = ""
    gates: list[_Gate] = []
    input_columns: dict[str, _InputColumn] = {}
    input_totals: _InputTotals | None = None
    content: str = ""
    modelled_content: str = ""
    kept: _Kept | None = None
    restores: Number = 1
    undone: list[str] = []

    @field_validator("tables")
    @classmethod
    def _are_numbered(cls, tables: list[_Table]) -> list[_Table]:
        if any(table.name != f"imp_{number}" for number, table in enumerate(tables, 1)):
            raise ValueError("a table is not the run's own")
        return tables

    @field_validator("arrow_schema")
    @classmethod
    def _is_a_schema(cls, text: str) -> str:
        try:
            schema = load_schema(text)
            for field in schema:
                if before := _Notes.model_validate(notes(field)).arrow_type:
                    load_schema(before).field(0)
            if 0 < len(schema) == len(set(schema.names)):
                return text
        except (OSError, IndexError, pa.ArrowException):
            pass
        raise ValueError("no schema of a stored table")

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.kind == "imputation" or {"gaps", "models"} & self.model_fields_set:
            self.require("kind", "created", "engine", "input", "rows", "sweeps", "settings", "columns", "decisions")
            self.settings.require("m", "seed")
            for column in self.columns:
                column.require("type", "method", "filled")
            if self.kind == "release":
                raise ValueError("a release has no record of imputed cells")
        return self


class _LastRelease(Part):
    key: str
    number: Number
    location: str
    content: str = ""


class _NightEntry(Part):
    started: str
    status: str
    seconds: float | None = None
    run: Number | None = None
    rows: Count | None = None
    nonresponse: float | None = None
    note: str = ""
    gates: Count = 0
    failed: dict[str, str] = {}


class BooksSchema(Part):
    """Of the document `nightly`."""

    release: _LastRelease | None = None
    released: dict[str, Number] = {}  # the number of the release of each content
    results: dict[str, Count] = {}  # the table's version, by the number of the run
    analyses: dict[str, str | None] = {}  # the key of those that each run's results are of
    long: dict[str, Count | None] = {}
    nights: list[_NightEntry] = []
