"""Columns that would identify rows by themselves: register and phone numbers, birth dates and coordinates.

A column is judged by its name and by a random sample of its distinct values with their counts, which blocks can add up.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ...spec.cells import day_of, is_time
from ...spec.columns import Column
from ...spec.decisions import Decision
from ...spec.errors import raise_together

_SAMPLED = 2_048
_FEWEST_ROWS, _FEWEST_VALUES = 50, 40
_RARE, _MOSTLY, _NEARLY_ALL = 4, 0.6, 0.9  # a value is rare in so few rows; shares of the rows
_LONG_NUMBER, _LIFETIME, _MOST_WAVES = 1e5, 15 * 365, 50
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_NAMES = re.compile(r"name|.*((first|last|full|given|family|sur|fore).?name|e.?mail|street).*", re.IGNORECASE)
_NUMBERS = {
    "id",
    "nr",
    "ssn",
    "nino",
    "phone",
    "telephone",
    "tel",
    "mobile",
    "fax",
    "iban",
    "account",
    "passport",
    "serial",
}
_BIRTHS = {"birth", "birthdate", "birthday", "born", "dob", "bday"}
_PLACES = {"lat", "latitude", "lon", "lng", "long", "longitude", "easting", "northing", "gps", "coord", "coordinate"}
_CONTACT = re.compile(r"\S+@\S+\.\w+|[-+(). /]*(\d[-(). /]*){7,}")
_DATE_TEXT = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./-]\d\d?[./-]\d{4}")


@dataclass(frozen=True)
class ValueSample:
    """The distinct values with the lowest hashes (Bar-Yossef et al. 2002), and the rows of the whole column."""

    hashes: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    rows: int

    @classmethod
    def of(cls, cells: np.ndarray) -> "ValueSample":
        values, counts = np.unique(cells, return_counts=True)
        return cls._least(pd.util.hash_array(values), values, counts, len(cells))

    @classmethod
    def _least(cls, hashes: np.ndarray, values: np.ndarray, counts: np.ndarray, rows: int) -> "ValueSample":
        hashes, first, back = np.unique(hashes, return_index=True, return_inverse=True)
        return cls(
            hashes[:_SAMPLED].copy(), values[first[:_SAMPLED]], np.bincount(back, counts)[:_SAMPLED].copy(), rows
        )

    def __add__(self, other: "ValueSample") -> "ValueSample":
        joined = (np.append(getattr(self, part), getattr(other, part)) for part in ("hashes", "values", "counts"))
        return self._least(next(joined), next(joined), next(joined), self.rows + other.rows)

    @property
    def distinct(self) -> float:
        return len(self.values) if len(self.values) < _SAMPLED else (_SAMPLED - 1) * 2.0**64 / float(self.hashes[-1])

    def share_held_by(self, most: int) -> float:
        """Of the rows, those whose value at most so many hold."""
        return float(self.counts[self.counts <= most].sum() * self.distinct / len(self.values) / self.rows)


def check_identifiers(
    columns: Mapping[str, Column], samples: Mapping[str, ValueSample], replaced: frozenset[str]
) -> list[Decision]:
    """Raises for identifiers. A measurement or an amount that hardly repeats is warned of."""
    faults, doubts = [], []
    for name, sample in samples.items():
        if sample.rows < _FEWEST_ROWS or sample.distinct < _FEWEST_VALUES:
            continue
        if kind := _kind(columns[name], sample, name in replaced):
            faults.append(
                f"release: '{name}' looks like {kind}, and would identify rows. List it under `exclude`, coarsen it, "
                "or name it under `release.keep` to release it all the same."
            )
        elif name not in replaced and sample.share_held_by(1) > _NEARLY_ALL:
            message = "is released as it is, and nearly all its values are unique; whoever knows one can find its row"
            doubts.append(Decision(name, "identifier", message, warning=True))
    raise_together(faults)
    return doubts


def _kind(column: Column, sample: ValueSample, replaced: bool) -> str | None:
    words, rare = {word.lower() for word in _WORDS.findall(column.name)}, sample.share_held_by(_RARE) > _MOSTLY
    if pa.types.is_string(column.storage):
        labels = [column.levels[int(code)] for code in sample.values]
        if np.mean([bool(_DATE_TEXT.fullmatch(label)) for label in labels]) > _MOSTLY:
            years = [int(found[0]) for label in labels if (found := re.search(r"\d{4}", label))]
            lifetime = np.ptp(np.quantile(years, [0.1, 0.9])) * 365 > _LIFETIME
            return "a date of birth" if not replaced and (words & _BIRTHS or (rare and lifetime)) else None
        if np.mean([bool(_CONTACT.fullmatch(label)) for label in labels]) > _MOSTLY and (rare or words & _NUMBERS):
            return "a phone number, a register number or an address"  # donors would hand out real ones
    if replaced:
        return None
    usual = np.median(sample.counts)
    if (
        sample.distinct >= 100
        and 1 < usual <= _MOST_WAVES
        and (sample.counts == usual).mean() > _NEARLY_ALL
        and _is_code(column, sample)
    ):
        return "the number or name of a person in a panel"
    if column.categorical:
        return "a name or a code that few rows share" if rare or _NAMES.fullmatch(column.name) else None
    values = sample.values
    low, median, high = np.quantile(values, [0.1, 0.5, 0.9])
    if is_time(column.storage):
        days = np.floor(values / day_of(column.storage)).astype("datetime64[D]")
        daily = len(np.unique(days - days.astype("datetime64[M]"))) > 7
        if daily and (words & _BIRTHS or (high - low) / day_of(column.storage) > _LIFETIME):
            return "a date of birth"
        return "a time that one row alone has" if sample.share_held_by(1) > _NEARLY_ALL else None
    if (values != np.rint(values)).any():
        decimals = next((d for d in range(1, 9) if np.allclose(values.round(d), values, rtol=1e-12, atol=0)), np.inf)
        narrow = abs(median) / (high - low + 1e-300)
        unnamed = rare and 20 < np.abs(values).max() <= 180 and decimals >= 4 and narrow > (2 if decimals < 9 else 12)
        return (
            "a coordinate" if unnamed or (words & _PLACES and (decimals >= 3 or abs(median) > _LONG_NUMBER)) else None
        )
    if words & _BIRTHS and sample.distinct > 366 and (19e6 < low < 21e6 or "date" in words or words & {"dob", "born"}):
        return "a date of birth"
    if words & _PLACES and rare and abs(median) > _LONG_NUMBER:
        return "a coordinate"
    amount = (values % 100 == 0) @ sample.counts > 0.1 * sample.counts.sum() or _is_humped(values, sample.counts)
    serial = sample.distinct >= 100 and sample.distinct > _NEARLY_ALL * np.ptp(values)
    few_each = sample.share_held_by(2 * _RARE) > _MOSTLY
    if (words & _NUMBERS and few_each) or (not amount and few_each and (serial or abs(median) >= _LONG_NUMBER)):
        return "a register or phone number"
    return "a register number" if not amount and sample.share_held_by(1) > _NEARLY_ALL else None


def _is_code(column: Column, sample: ValueSample) -> bool:
    return not is_time(column.storage) and bool((sample.values == np.rint(sample.values)).all())


def _is_humped(values: np.ndarray, counts: np.ndarray) -> bool:
    """Amounts have a smooth peak and thin out towards their top. Issued numbers lie evenly, or in separate runs."""
    ends = np.quantile(np.repeat(values, np.minimum(counts, 20).astype(int)), [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
    sparse = np.diff(ends) / [0.09, 0.2, 0.2, 0.2, 0.2, 0.09]
    return bool(
        sparse[-1] > 2 * sparse[1:-1].min() and sparse[-1] >= sparse[1:-1].max() and np.ptp(ends) > 0.2 * abs(ends[3])
    )
