"""One column of a table as numbers, dates or a factor."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.data import spelling
from fstensor.data.cautions import warn
from fstensor.data.labels import rows_named
from fstensor.data.names import folded, quoted
from fstensor.errors import InputError, listed

# An outcome is a response that may have two levels. A measure is a number or a date beside the model.
Role = Literal["response", "outcome", "regressor", "factor", "measure"]

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_MOST_CODES = 20


@dataclass(frozen=True)
class Column:
    """`values` is a float64 array, a datetime64[ns] array or a Categorical."""

    name: str
    values: Any

    @property
    def is_factor(self) -> bool:
        return isinstance(self.values, pd.Categorical)

    @property
    def is_date(self) -> bool:
        return not self.is_factor and self.values.dtype.kind == "M"

    def numbers(self) -> np.ndarray:
        """The values as float64, with dates as days since 1970."""
        if self.is_date:
            return (self.values - np.datetime64(0, "ns")) / np.timedelta64(1, "D")
        return self.values

    def level_names(self) -> list[str]:
        return [level_name(level) for level in self.values.categories.tolist()]

    def stored(self) -> np.ndarray:
        """A copy of the values that an archive can hold."""
        if self.is_factor:
            return np.array(self.level_names(), dtype=object)[self.values.codes]
        return self.values.copy()

    def keeping(self, rows: np.ndarray) -> "Column":
        values = self.values[rows]
        return Column(self.name, _without_unused(values) if self.is_factor else values)


def level_name(level: object) -> str:
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def read_column(series: pd.Series, role: Role) -> Column:
    """The column as its role needs it. Missing values stay missing."""
    column = Column(str(series.name), _values(series, role))
    if (role == "response" and column.is_factor) or (role in ("response", "outcome") and column.is_date):
        content = "dates" if column.is_date else f"categories ({quoted(column.level_names(), 3)})"
        raise InputError(f"The response {column.name!r} holds {content}, but a response must be numeric.")
    return column


def holds_numbers(series: pd.Series) -> bool:
    """Whether the column is meant as numbers, even if it is text with a stray word."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return False
    if series.dtype.kind in "iufc":
        return True
    kind = pd.api.types.infer_dtype(series)
    if kind in _NUMERIC:
        return kind not in ("boolean", "empty")
    if kind not in ("string", "mixed", "mixed-integer") or not _has_digits(as_factor(series)):
        return False
    text = _text(series)
    return _mostly(text, spelling.NUMBER_LIKE) and not _mostly(text, spelling.DATE_LIKE)


def as_factor(series: pd.Series) -> pd.Categorical:
    """Categories in their own order if they have one, otherwise sorted. Blank text is missing."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _without_unused(series.array)
    try:
        codes, levels = pd.factorize(series, sort=True)
    except TypeError:
        codes, levels = pd.factorize(series.map(str, na_action="ignore"), sort=True)
    factor = pd.Categorical.from_codes(codes, levels, validate=False)
    blank = [level for level in levels.tolist() if isinstance(level, str) and not level.strip()]
    return factor.remove_categories(blank) if blank else factor


def check_level_count(name: str, count: int) -> None:
    if count > limits.FACTOR_LEVELS:
        raise InputError(
            f"{name!r} has {count:,} levels, over the limit of {limits.FACTOR_LEVELS:,} for a factor. "
            "If it labels the units, make it the index, or read the file with id=."
        )


def warn_of_lookalike_levels(column: Column) -> None:
    spellings = defaultdict(list)
    for name in column.level_names():
        spellings[folded(name)].append(name)
    alike = [quoted(names) for names in spellings.values() if len(names) > 1]
    if alike:
        warn(
            f"Levels of {column.name!r} differ only in case or spacing: {'; '.join(alike[:5])}. "
            "They are treated as different levels. If they are the same, spell them alike."
        )


def _without_unused(factor: pd.Categorical) -> pd.Categorical:
    counts = np.bincount(factor.codes.astype(np.intp) + 1, minlength=len(factor.categories) + 1)
    return factor if counts[1:].all() else factor.remove_unused_categories()


def _values(series: pd.Series, role: Role) -> Any:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return as_factor(series)
    if role == "factor" and series.dtype.kind in "iu" and (series.dropna().abs() > 2**53).any():
        # As floats, long codes would run together.
        return as_factor(series)
    if series.dtype.kind in "biuf":
        return series.to_numpy(np.float64, na_value=np.nan)
    kind = pd.api.types.infer_dtype(series)
    if kind == "complex":
        raise InputError(f"Column {series.name!r} is complex. Take its real part or its modulus.")
    if kind in _NUMERIC or series.isna().all():
        return series.astype(object).where(series.notna(), np.nan).to_numpy(np.float64)
    if role == "factor":
        return as_factor(series)
    if kind in ("timedelta64", "timedelta"):
        return (pd.to_timedelta(series) / pd.Timedelta(days=1)).to_numpy(np.float64, na_value=np.nan)
    if kind in ("datetime64", "datetime", "date", "period"):
        return _dates(series.dt.to_timestamp() if isinstance(series.dtype, pd.PeriodDtype) else series)
    return _from_text(series, role)


def _dates(series: pd.Series, format: str | None = None) -> np.ndarray:
    try:
        dates = pd.to_datetime(series, utc=True, format=format)
        return pd.DatetimeIndex(dates).tz_localize(None).as_unit("ns").to_numpy()
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"Column {series.name!r} holds dates that cannot be used ({error}). Convert them to numbers."
        ) from error


def _has_digits(factor: pd.Categorical) -> bool:
    return any(re.search("[0-9]", str(level)) for level in factor.categories.tolist())


def _text(series: pd.Series) -> pd.Series:
    """Trimmed text, missing wherever it spells a missing number."""
    text = series.astype("string[pyarrow]").str.strip()
    return text.mask(text.str.lower().isin(spelling.MISSING_NUMBER))


def _matches(text: pd.Series, pattern: str) -> np.ndarray:
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(bool, na_value=False)


def _mostly(text: pd.Series, pattern: str) -> bool:
    return 2 * _matches(text, pattern).sum() > text.count()


def _from_text(series: pd.Series, role: Role) -> Any:
    name, factor = series.name, as_factor(series)
    if not _has_digits(factor):
        return factor
    text = _text(series)
    as_levels = f" If these are the levels of a factor, write C({name})." if role == "regressor" else ""
    if role == "measure" and _matches(text.dropna(), spelling.ISO_DATE).all():
        return _dates(text, format="ISO8601")
    if _mostly(text, spelling.DATE_LIKE):
        raise InputError(
            f"Column {name!r} holds dates as text, such as {text.dropna().iloc[0]!r}. "
            f"Convert them with pandas.to_datetime, or write them in the file as 2024-01-31.{as_levels}"
        )
    if not _mostly(text, spelling.NUMBER_LIKE):
        return factor
    present = text.notna().to_numpy()
    stray = present & ~_matches(text, spelling.NUMBER_LIKE)
    stray = stray if stray.any() else present & ~_matches(text, spelling.NUMBER)
    if stray.any():
        raise InputError(
            f"Column {name!r} is numeric but for {quoted(text[stray].unique(), 5)} in "
            f"{rows_named(series.index, stray)}. Correct that, or leave it empty to mark a missing value."
            f"{as_levels}"
        )
    levels = text.dropna().unique()
    is_coded = len(levels) <= min(_MOST_CODES, len(text) / 2) and all(level.isdigit() for level in levels)
    if role == "regressor" and is_coded:
        warn(
            f"Column {name!r} holds whole numbers as text ({listed(levels, 5)}) and is used as a factor. "
            f"Write C({name}) to confirm that, or convert it with pandas.to_numeric."
        )
        return as_factor(text)
    warn(f"Column {name!r} holds numbers as text and is used as numbers.{as_levels}")
    return text.to_numpy(object, na_value=np.nan).astype(np.float64)
