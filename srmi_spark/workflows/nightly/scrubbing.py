"""The respondents' values and labels that stored models hold, and the models without some of them."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...models.base.coding import CodeCoding, Coding, TameCoding
from ...models.learned.labels import CodeDraw
from ...samplers.common.blurring.cells import is_round
from ...samplers.common.edits.ties import tied_columns
from ...samplers.common.steps import Scheme, StoredModels
from ...tables.codec import record_fields
from .changes import Refit

Values = dict[str, np.ndarray]  # sorted and distinct, by column
_OF_NO_COLUMN = ("scores", "weights", "cumulative_weight")  # large arrays on other scales
_CELLS = ("values", "value", "support", "payload", "least_amount")
_ENDS = np.array([-np.inf, np.inf], np.float32)


def numbers_in(fitted: StoredModels) -> Values:
    """For each column of numbers, all in its models that could be a value of it."""
    scheme = fitted.scheme
    parts: dict[str, list[Any]] = {
        name: [column.observed_range, scheme.blurs[name].heaps if name in scheme.blurs else ()]
        for name, column in scheme.plan.columns.items()
        if not column.categorical
    }
    codings = ((key[0], feature.coding) for key, feature in scheme.layout.features.items())
    tied = zip(tied_columns(scheme.plan), scheme.book.donors.get("values", ()), strict=False)
    for name, part in (*codings, *tied, *((visit.name, visit) for visit in fitted.drawn)):
        parts.get(name, []).append(part)
    return {name: np.unique(np.concatenate(list(_numbers(each)))) for name, each in parts.items()}


def _numbers(part: Any) -> Iterator[np.ndarray]:
    if _is_numbers(part):
        yield np.ravel(part).astype(float)
    elif isinstance(part, list | tuple):
        for item in part:
            yield from _numbers(item)
    elif fields := part if isinstance(part, dict) else record_fields(part):
        yield from _numbers([item for key, item in fields.items() if key not in _OF_NO_COLUMN])


def _is_numbers(part: Any) -> bool:
    return isinstance(part, float | np.floating) or (isinstance(part, np.ndarray) and part.dtype.kind == "f")


def coded_rows(scheme: Scheme) -> dict[str, tuple[Coding, np.ndarray]]:
    """The donors of shares are whole rows. For each column of numbers, its coding and their coded values."""
    numbers = (name for name, column in scheme.plan.columns.items() if not column.categorical)
    features = {name: scheme.layout.features.get((name,)) for name in numbers if scheme.book.donors}
    return {name: (f.coding, scheme.book.donors["x"][f.span.start]) for name, f in features.items() if f and f.coding}


def codes_near(coding: Coding, values: np.ndarray) -> np.ndarray:
    """What each value may have been coded as, in three rows."""
    coded = coding.encode(values)[0].astype(np.float32)
    return np.array([coded, *(np.nextafter(coded, end) for end in _ENDS)])


def without_labels(fitted: StoredModels, lost: Mapping[str, Collection[Any]]) -> StoredModels:
    plan, columns = fitted.scheme.plan, dict(fitted.scheme.plan.columns)
    for name, labels in lost.items():
        levels = tuple(None if level in labels else level for level in columns[name].levels)
        columns[name] = replace(columns[name], levels=levels)
    return replace(fitted, scheme=replace(fitted.scheme, plan=replace(plan, columns=columns)))


def without_values(fitted: StoredModels, gone: Values, nearest: Values) -> StoredModels:
    """Each gives way to the nearest one that is still observed."""

    def scrubbed(part: Any, name: str) -> Any:
        return _scrubbed(part, name, gone[name], nearest[name]) if name in gone else part

    scheme, columns = fitted.scheme, dict(fitted.scheme.plan.columns)
    for name in gone:
        low, high = _replaced(np.array(columns[name].observed_range, float), gone[name], nearest[name]).tolist()
        columns[name] = replace(columns[name], observed_range=(low, high))
    features = {key: replace(f, coding=scrubbed(f.coding, key[0])) for key, f in scheme.layout.features.items()}
    scheme = replace(
        scheme,
        plan=replace(scheme.plan, columns=columns),
        layout=replace(scheme.layout, features=features),
        book=replace(scheme.book, donors=_without_rows(scheme, gone)),
        blurs={name: replace(b, heaps=np.setdiff1d(b.heaps, gone.get(name, []))) for name, b in scheme.blurs.items()},
    )
    return replace(fitted, scheme=scheme, drawn=[scrubbed(visit, visit.name) for visit in fitted.drawn])


def _without_rows(scheme: Scheme, gone: Values) -> Mapping[str, np.ndarray]:
    if not (stored := scheme.book.donors):
        return stored
    holds = np.zeros(stored["x"].shape[1], bool)
    for name, cells in zip(tied_columns(scheme.plan), stored["values"], strict=True):
        holds |= np.isin(cells, gone.get(name, []))
    for name, (coding, cells) in coded_rows(scheme).items():
        holds |= np.isin(cells, codes_near(coding, gone[name])) if name in gone else False
    return {key: each[..., ~holds] for key, each in stored.items()}


def _scrubbed(part: Any, name: str, gone: np.ndarray, nearest: np.ndarray) -> Any:
    """A value that stands anywhere but in the fields that keep cells cannot be replaced."""
    inside: Callable[[Any], Any] = partial(_scrubbed, name=name, gone=gone, nearest=nearest)
    if _is_numbers(part):
        if (held := np.ravel(part)).dtype == float and not is_round(held[_places(held, gone) >= 0]).all():
            raise Refit("erasure", f"The models are built around a value of '{name}' that is no longer in the input.")
        return part
    if isinstance(part, CodeCoding):  # an indicator, which no value shall then have
        return replace(part, values=_replaced(part.values, gone, nearest * np.nan))
    if isinstance(part, TameCoding):  # whose scale moves by less than 0.01
        moved = float(np.floor(100 * part.origin / part.unit) + 0.4375) * part.unit / 100
        return replace(part, origin=moved) if part.origin and part.origin in gone else part
    if dataclasses.is_dataclass(part):
        fields: Mapping[str, Any] = record_fields(part) or {}
        cells = {k: v for k, v in fields.items() if k in _CELLS or (k == "codes" and isinstance(part, CodeDraw))}
        own = {
            k: _replaced(np.asarray(v), gone, nearest)[()] for k, v in cells.items() if np.asarray(v).dtype != object
        }
        own |= {key: item for key, item in fields.items() if key in _OF_NO_COLUMN}
        return type(part)(**{key: own[key] if key in own else inside(item) for key, item in fields.items()})  # type: ignore[misc]
    if isinstance(part, dict):
        return {key: inside(item) for key, item in part.items()}
    return type(part)(map(inside, part)) if type(part) in (list, tuple) else part


def _places(cells: np.ndarray, gone: np.ndarray) -> np.ndarray:
    """Where each cell stands among the values; -1 if it is none of them."""
    gone = gone.astype(cells.dtype) if cells.dtype.kind == "f" else gone
    places = np.searchsorted(gone, cells).clip(max=len(gone) - 1)
    return np.where(gone[places] == cells, places, -1)


def _replaced(cells: np.ndarray, gone: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    places = _places(cells, gone)
    return np.asarray(np.where(places >= 0, nearest[places], cells), cells.dtype)
