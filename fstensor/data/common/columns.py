"""One column of a table as numbers, dates or a factor, and its missing values."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.data.common.labels import folded, plain_labels, text_labels
from fstensor.data.common.messages import first_few, note_on, quoted, rows_named, warn
from fstensor.data.common.times import (
    DATE_LIKE,
    DURATION,
    ISO_DATE,
    TimeType,
    as_times,
    days_of,
    instants,
    parse_dates,
    parse_durations,
)
from fstensor.errors import InputError, listed

# Missing in any column. Case matters: Na is sodium.
MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "NaT"}
    | {"NULL", "null", "\\N", ".", "?"}
)

# Missing among numbers, in any case. Among words, "none" and "-" can be levels.
MISSING_NUMBER = frozenset(
    {word.lower() for word in MISSING}
    | {"-", "--", "---", "–", "—", "..", "...", "…", "*", "none", "nil", "missing", "(null)", "-nan"}
    | {"n.a", "n.d.", "n/d", "k.a.", "#nv", "#n/d", "#n/b"}
)

NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))"

# Meant as a number, though perhaps not one that can be read: 1,5 or $12 or 7% or 3-.
NUMBER_LIKE = rf"{NUMBER}|[-+−(]?[$€£¥]? ?[-−]?[.,]?[0-9][0-9.,' ]*[%$€£¥]?[-)]?"

# A value that is known only to lie past a limit, such as <0.5.
_BOUND = rf"[<>≤≥]=? ?(?:{NUMBER_LIKE})"

# What a column is for. An "outcome" is a response that may be a factor of two levels.
# An "auxiliary" column holds numbers or dates that are not in y or X, such as weights or times.
Role = Literal["response", "outcome", "regressor", "factor", "auxiliary"]

# The results of pandas.api.types.infer_dtype that convert to float.
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
# Text with up to this many distinct whole numbers is taken for the codes of a factor.
_MOST_CODES = 20


@dataclass(frozen=True)
class Column:
    """One column of a model.

    Attributes:
        values: A Categorical, or an array of float64, of dates in UTC, or of integers too long for a float.
        time: The type that the values had, if they were dates, periods or durations. Durations are days.
    """

    name: str
    values: Any
    time: TimeType | None = None

    @classmethod
    def of_times(cls, name: str, times: pd.Index) -> "Column":
        time = TimeType.of(times)
        return cls(name, days_of(times.to_numpy()) if time.duration else instants(times), time)

    @property
    def is_factor(self) -> bool:
        return isinstance(self.values, pd.Categorical)

    @property
    def is_date(self) -> bool:
        return not self.is_factor and self.values.dtype.kind == "M"

    def numbers(self) -> np.ndarray:
        """The values as float64, with dates as days since 1970."""
        return days_of(self.values) if self.is_date else self.values.astype(np.float64, copy=False)

    def level_names(self) -> list[str]:
        return [level_name(level) for level in self.values.categories.tolist()]

    def stored(self) -> np.ndarray:
        """A copy of the values that an archive can hold."""
        if self.is_factor:
            return np.array(self.level_names(), dtype=object)[self.values.codes]
        return self.values.copy()

    def keeping(self, rows: np.ndarray) -> "Column":
        """The column in the rows of this mask, without levels that no longer occur."""
        values = self.values[rows]
        return replace(self, values=_without_unused(values) if self.is_factor else values)


def level_name(level: object) -> str:
    """A level as text, with 2.0 written as 2."""
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def read_column(series: pd.Series, role: Role) -> Column:
    """The column as its role needs it. Missing values stay missing."""
    values = _values(series, role)
    name = str(series.name)
    levels = as_times(values.categories) if isinstance(values, pd.Categorical) else None
    if levels is not None and role == "auxiliary":
        values = read_new_values(series)
    if isinstance(values, pd.Index):
        column = Column.of_times(name, values)
    else:
        column = Column(name, values, None if levels is None else TimeType.of(levels))
    if (role == "response" and column.is_factor) or (role in ("response", "outcome") and column.is_date):
        content = "dates" if column.is_date else f"categories ({quoted(column.level_names(), 3)})"
        raise InputError(f"The response {column.name!r} holds {content}, but a response must be numeric.")
    return column


def as_given(series: pd.Series) -> np.ndarray:
    """A column that no model reads, as numbers, dates or text that an archive can hold. Gaps stay gaps."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufm":
        return series.to_numpy()
    present = series.notna().to_numpy()
    labels = pd.Index(series[present], tupleize_cols=False)
    if labels.inferred_type == "boolean":
        values = labels.to_numpy(np.bool_ if present.all() else np.float64)
    else:
        labels = plain_labels(labels)
        # Gaps turn whole numbers into floats, as which long codes would run together.
        too_long = labels.dtype.kind == "i" and not present.all() and (abs(labels) > 2**53).any()
        values = (text_labels(labels) if too_long else labels).to_numpy()
    return pd.api.extensions.take(values, np.where(present, present.cumsum() - 1, -1), allow_fill=True)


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
    text = _trimmed_text(series)
    return _mostly(text, NUMBER_LIKE) and not _mostly(text, DATE_LIKE)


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


def read_new_values(series: pd.Series) -> Any:
    """The values of a column in which the search had numbers or times, as a few rows may not show."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        values = series.cat.categories.array.take(series.cat.codes, allow_fill=True)
        series = pd.Series(values, series.index, name=series.name)
    values = _values(series, "auxiliary")
    if isinstance(values, pd.Categorical) and _trimmed_text(series).isna().all():
        return np.full(len(series), np.nan)
    return values


def _values(series: pd.Series, role: Role) -> Any:
    """A Series of any type as an array of numbers, a Categorical, or a pandas Index of times."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return as_factor(series)
    if (
        series.dtype.kind in "iu"
        and np.abs(series.to_numpy(np.float64, na_value=0.0)).max(initial=0) >= 2**53
    ):
        # As floats, long codes would run together, and times in nanoseconds would lose digits.
        if role == "factor":
            return as_factor(series)
        if role in ("auxiliary", "regressor") and not series.hasnans:
            return np.array(series.tolist())
    if series.dtype.kind in "biuf":
        return series.to_numpy(np.float64, na_value=np.nan)
    kind = pd.api.types.infer_dtype(series)
    if kind == "complex":
        raise InputError(f"Column {series.name!r} is complex. Take its real part or its modulus.")
    if kind in _NUMERIC or series.isna().all():
        return series.astype(object).where(series.notna(), np.nan).to_numpy(np.float64)
    if role == "factor":
        return as_factor(series)
    times = as_times(series)
    return _from_text(series, role) if times is None else times


def _has_digits(factor: pd.Categorical) -> bool:
    return any(re.search("[0-9]", str(level)) for level in factor.categories.tolist())


def _trimmed_text(series: pd.Series) -> pd.Series:
    """Trimmed text, missing wherever it spells a missing number."""
    text = series.astype("string[pyarrow]").str.strip()
    return text.mask(text.str.lower().isin(MISSING_NUMBER))


def matches(text: pd.Series, pattern: str) -> np.ndarray:
    """Whether each cell matches the whole pattern. A missing one does not."""
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(bool, na_value=False)


def _mostly(text: pd.Series, pattern: str) -> bool:
    """Whether over half of the cells that are present match."""
    return 2 * matches(text, pattern).sum() > text.count()


def _refuse_bounds(text: pd.Series) -> None:
    """Raise if a response has cells such as <0.5, and show how to model them."""
    is_bound = matches(text, _BOUND)
    if not is_bound.any() or not _mostly(text, f"{_BOUND}|{NUMBER_LIKE}"):
        return
    bounds = text[is_bound].unique()
    rows = rows_named(text.index, is_bound)
    options = []
    for side, signs in ("left", "<≤"), ("right", ">≥"):
        values = {bound.lstrip("<>≤≥= ").replace(",", ".") for bound in bounds if bound[0] in signs}
        if len(values) == 1:
            options.append(f"{side}={values.pop()}")
        elif values:
            options.append(f"{side}= naming a column that holds each row's limit")
    raise InputError(
        f"Column {text.name!r} has censored values, {quoted(bounds, 5)}, in {rows}. "
        f'Write each as its limit, without the sign, and use model="censored" with {listed(options)}.'
    )


def _from_text(series: pd.Series, role: Role) -> Any:
    """A column of text as a factor, or as the numbers or times that it spells."""
    name = series.name
    factor = as_factor(series)
    if not _has_digits(factor):
        return factor
    text = _trimmed_text(series)
    as_levels = f" If these are the levels of a factor, write C({name})." if role == "regressor" else ""
    if role == "response":
        _refuse_bounds(text)
    times = None
    if role == "auxiliary" and matches(text.dropna(), ISO_DATE).all():
        times = parse_dates(text)
    elif matches(text.dropna(), DURATION).all() and (role != "regressor" or 2 * text.nunique() > len(text)):
        times = parse_durations(text)
    if times is not None:
        return times
    if role == "auxiliary" and _mostly(text, ISO_DATE):
        unreadable = text.notna().to_numpy() & ~matches(text, ISO_DATE)
        if unreadable.any():
            raise InputError(
                f"Column {name!r} holds dates but for {quoted(text[unreadable].unique(), 5)} in "
                f"{rows_named(series.index, unreadable)}. Correct that, or leave it empty."
            )
    if _mostly(text, DATE_LIKE):
        raise InputError(
            f"Column {name!r} holds dates as text, such as {text.dropna().iloc[0]!r}. "
            f"Convert them with pandas.to_datetime, or write them in the file as 2024-01-31.{as_levels}"
        )
    if not _mostly(text, NUMBER_LIKE):
        return factor
    present = text.notna().to_numpy()
    unreadable = present & ~matches(text, NUMBER_LIKE)
    if not unreadable.any():
        unreadable = present & ~matches(text, NUMBER)
    if unreadable.any():
        raise InputError(
            f"Column {name!r} is numeric but for {quoted(text[unreadable].unique(), 5)} in "
            f"{rows_named(series.index, unreadable)}. "
            "Correct that, or leave it empty to mark a missing value."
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


def check_no_infinity(columns: Sequence[Column], units: pd.Index) -> None:
    numeric = [column for column in columns if not column.is_factor and not column.is_date]
    infinite = _rows_where(np.isinf, numeric)
    if infinite:
        raise InputError(f"Infinite values: {_places(infinite, units)}. Correct them or remove those rows.")


def complete_rows(
    columns: Sequence[Column], units: pd.Index, drop: bool, remedy: str, table: pd.DataFrame, hint: str = ""
) -> np.ndarray:
    """A mask of the rows that have every value.

    Infinite values are an error. So are missing ones unless `drop`, and the message then ends with `remedy`.
    `table` is where the columns came from: its reader may have noted why values are missing.
    `hint` ends the warning that rows were dropped.
    """
    check_no_infinity(columns, units)
    missing = _rows_where(pd.isna, columns)
    if not missing:
        return np.ones(len(units), dtype=bool)
    for name, rows in missing:
        if drop and rows.all():
            raise InputError(f"Every value of {name!r} is missing. Leave that column out.")
    notes = list(filter(None, (note_on(table, "missing", name) for name, _ in missing)))
    places = " ".join([f"{_places(missing, units)}.", *notes[:2]])
    if not drop:
        raise InputError(f"Missing values: {places} {remedy}")
    incomplete = np.logical_or.reduce([rows for _, rows in missing])
    warn(f"Dropped {incomplete.sum():,} of {len(units):,} rows for missing values: {places}{hint}")
    return ~incomplete


def _rows_where(test: Callable[[Any], np.ndarray], columns: Sequence[Column]) -> list[tuple[str, np.ndarray]]:
    """The name and the mask of rows, for each column in which the test ever holds."""
    masks = ((column.name, test(column.values)) for column in columns)
    return [(name, rows) for name, rows in masks if rows.any()]


def _places(masks: list[tuple[str, np.ndarray]], units: pd.Index) -> str:
    return first_few([f"{name!r} in {rows_named(units, rows)}" for name, rows in masks], "columns")
