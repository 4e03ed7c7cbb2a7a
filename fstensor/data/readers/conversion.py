"""Columns of text to numbers, dates, booleans or levels.

Numbers are read last, because the decimal mark of a column such as 1,234 may show only in another column.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.data.common.columns import (
    MISSING,
    MISSING_NUMBER,
    NUMBER,
    matches,
)
from fstensor.data.common.messages import add_note, quoted, warn
from fstensor.data.common.times import (
    DURATION,
    TIME_OF_DAY,
    WORDED_DATE,
    YEAR_FIRST_DATE,
    YEAR_LAST_DATE,
    parse_dates,
    parse_durations,
    without_utc,
)
from fstensor.data.readers.grid import Grid
from fstensor.data.readers.layout import Layout
from fstensor.errors import InputError

_OTHER_MARK = {".": ",", ",": "."}
_UNIT_SIGN = "[%$€£¥]"
# Such as 1,234, which is a number with either decimal mark.
_AMBIGUOUS_NUMBER = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"

_SAMPLE_ROWS = 2_000


@dataclass(frozen=True)
class _Numerals:
    """The cells of a column that are present, before its decimal mark is known.

    Attributes:
        valid: For each mark, "." and ",", whether each cell is a number if that is the decimal mark.
        symbol: The currency or percent sign that was taken off every cell, or "".
    """

    text: pd.Series
    valid: dict[str, np.ndarray]
    symbol: str

    @classmethod
    def scan(cls, text: pd.Series) -> "_Numerals":
        symbol = ""
        with_point = matches(text, _number_pattern("."))
        if not with_point.all():
            text, symbol = _without_symbol(_with_plain_signs(text))
            with_point = matches(text, _number_pattern("."))
        # Most columns show their decimal point early, and need no second pass.
        is_settled = with_point.all() and not matches(text.iloc[:100], _number_pattern(",")).all()
        if is_settled and not text.str.contains(",", regex=False).any():
            return cls(text, {".": with_point, ",": ~with_point}, symbol)
        return cls(text, {".": with_point, ",": matches(text, _number_pattern(","))}, symbol)

    @property
    def proven_mark(self) -> str | None:
        """The decimal mark that the cells themselves prove."""
        with_point = self.valid["."].sum()
        with_comma = self.valid[","].sum()
        if with_point == with_comma:
            return None
        return "." if with_point > with_comma else ","

    @property
    def is_numeric(self) -> bool:
        return 2 * (self.valid["."] | self.valid[","]).sum() >= len(self.text)

    def numbers(self, decimal: str) -> pd.Series:
        """The values, given that every cell is valid with this decimal mark."""
        text = self.text
        if text.str.contains(f"[{_OTHER_MARK[decimal]} '+]").any():
            text = text.str.replace(f"[{_OTHER_MARK[decimal]} '+]", "", regex=True)
        if decimal == ",":
            text = text.str.replace(",", ".", regex=False)
        whole = all(matches(part, r"-?[0-9]{1,18}").all() for part in (text.iloc[:20], text))
        if whole:
            return text.astype("int64[pyarrow]").astype(np.int64)
        return text.astype("float64[pyarrow]").astype(np.float64)


def convert_columns(
    grid: Grid, layout: Layout, positions: Collection[int], mark: str | None
) -> tuple[dict[int, pd.Series], dict]:
    """The typed columns at `positions`, and the table's `attrs` with the notes on them.

    `mark` is the decimal mark, if the user gave one.
    """
    attrs: dict = {}
    columns: dict[int, pd.Series] = {}
    # For each numeric column, the cells written as text, and those that a sheet stores as numbers.
    written: dict[int, _Numerals] = {}
    stored: dict[int, pd.Series] = {}
    for j in positions:
        name = layout.names[j]
        cells = layout.body[j]
        present = _present(cells)
        is_stored = np.zeros(len(present), bool)
        if grid.native is not None:
            is_stored = grid.native[j][present.index].to_numpy()
        numerals = _Numerals.scan(present[~is_stored] if is_stored.any() else present)
        if present.empty and not cells.str.fullmatch("[A-Za-z]{4,}|-").all():
            columns[j] = pd.Series(np.nan, index=cells.index)
        elif len(present) and (numerals.is_numeric or 2 * is_stored.sum() > len(present)):
            written[j] = numerals
            stored[j] = present[is_stored]
        else:
            in_quotes = None if grid.quoted is None else grid.quoted[j][cells.index].to_numpy(bool)
            columns[j] = _not_numbers(name, cells, present, in_quotes)
            if columns[j].hasnans:
                _note_why_missing(attrs, name, cells[columns[j].isna()], grid)
    proven = set(filter(None, (numerals.proven_mark for numerals in written.values())))
    for j, numerals in written.items():
        name = layout.names[j]
        decimal = mark or _decimal_mark(name, numerals, proven, grid.separator)
        columns[j] = _numeric_column(name, layout.body[j], numerals, stored[j], decimal, grid, attrs)
    return columns, attrs


def _numeric_column(
    name: str, cells: pd.Series, written: _Numerals, stored: pd.Series, decimal: str, grid: Grid, attrs: dict
) -> pd.Series:
    """The numbers of a column. It stays text if a cell is no number, or if the numbers are codes."""
    unreadable = written.text.index[~written.valid[decimal]]
    if len(unreadable):
        warn(
            f"Column {name!r} is numeric but for {quoted(cells[unreadable].unique(), 5)} on "
            f"{grid.place(unreadable)}, so it was left as text."
        )
        return _levels(cells)
    if written.symbol == "%":
        warn(f"Column {name!r} holds percentages, which were read without the sign: 5% is 5.")
    numbers = written.numbers(decimal)
    merged = _merged_spellings(written.text, numbers)
    if merged and stored.empty and _are_codes(written.text, merged):
        warn(f"Column {name!r} was kept as text, since {quoted(merged, 5)} would be one number.")
        return plain_text(cells[written.text.index]).reindex(cells.index)
    if merged:
        note = (
            f"In the file, {name!r} has {quoted(merged, 5)}, which are one number and so one level. "
            f'To keep them apart, read it with text="{name}".'
        )
        add_note(attrs, "levels", name, note)
    if len(stored):
        numbers = pd.concat([numbers, _Numerals.scan(stored).numbers(".")])
    return numbers.reindex(cells.index)


def convert_labels(cells: pd.Series) -> pd.Index:
    """Row labels as whole numbers or dates where that loses nothing, otherwise as written."""
    if cells.str.fullmatch(r"(?:0|-?[1-9][0-9]{0,17})").all():
        return pd.Index(cells.astype("int64[pyarrow]").to_numpy(np.int64))
    dates = _read_dates(cells)
    return pd.Index(plain_text(cells.mask(cells == "")) if dates is None else dates)


def plain_text(cells: pd.Series) -> pd.Series:
    """Text in the dtype that pandas itself would give it."""
    dtype = pd.Series([""]).dtype
    if isinstance(dtype, pd.StringDtype):
        return cells.astype(dtype)
    return pd.Series(cells.to_numpy(object, na_value=np.nan), index=cells.index)


def _present(cells: pd.Series) -> pd.Series:
    """The cells that do not spell a missing number."""
    missing = cells.str.lower().isin(MISSING_NUMBER).to_numpy(bool)
    return cells[~missing] if missing.any() else cells


def _levels(cells: pd.Series) -> pd.Series:
    return plain_text(cells.mask(cells.isin(MISSING)))


def _note_why_missing(attrs: dict, name: str, missing: pd.Series, grid: Grid) -> None:
    """Note why cells of a factor were read as missing, in case a model is refused for that."""
    words = [word for word in missing.unique() if word]
    if words:
        note = (
            f"In the file, {name!r} has {quoted(words, 3)} there. If that is a level, read the file with "
            f'text="{name}".'
        )
        add_note(attrs, "missing", name, note)
    elif grid.separator is None:
        note = f"If those cells of {name!r} are merged, or blank for 'as above', write the value in each."
        add_note(attrs, "missing", name, note)


def _not_numbers(name: str, cells: pd.Series, present: pd.Series, in_quotes: np.ndarray | None) -> pd.Series:
    """A column that is not numeric, as booleans, times or levels. `in_quotes` is from `Grid.quoted`."""
    if len(present) and present.str.fullmatch("(?i:true|false)").all():
        truth = (present.str.lower() == "true").astype("boolean").reindex(cells.index)
        return truth if truth.hasnans else truth.astype(bool)
    for read in _read_dates, _read_durations:
        times = read(present) if len(present) else None
        if times is not None:
            return times.reindex(cells.index)
    levels = _levels(cells)
    # Beside "+" a dash is a level, and "none" is a common treatment.
    expected = {"none", "-", "--"} if (cells == "+").any() else {"none"}
    kept = levels[~levels.index.isin(present.index)].dropna().unique()
    doubtful = [cell for cell in kept if cell.lower() not in expected and cell != "Na"]
    if doubtful:
        warn(f"In column {name!r}, {quoted(doubtful)} was kept as a level. If it means missing, write NA.")
    if in_quotes is not None and in_quotes.any():
        warn(
            f"In column {name!r}, {quoted(cells[in_quotes].unique())} is in quotes and was kept as a level. "
            "If it means missing, write it without quotes."
        )
        return plain_text(cells.mask(levels.isna() & ~in_quotes))
    return levels


def _number_pattern(decimal: str) -> str:
    """A regular expression for a number with this decimal mark, and perhaps with grouped thousands."""
    point = re.escape(decimal)
    group = re.escape(_OTHER_MARK[decimal])
    # The second form is the Indian grouping, 12,34,567.
    whole = rf"[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+|[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    plain = NUMBER.replace(r"\.", point)
    return rf"(?:{plain}|[-+]?(?:{whole})(?:{point}[0-9]*)?)"


def stated_mark(decimal: str | None, thousands: str | None) -> str | None:
    """The decimal mark that the options give or imply."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if thousands not in (None, ".", ",", " ", "'"):
        raise InputError(f'thousands must be ",", ".", " " or "\'", not {thousands!r}.')
    if decimal and decimal == thousands:
        raise InputError(f"decimal and thousands cannot both be {decimal!r}.")
    return decimal or _OTHER_MARK.get(thousands or "")


def _decimal_mark(name: str, column: _Numerals, proven_in_file: set[str], separator: str | None) -> str:
    """The column's decimal mark, from its own cells or else from the marks that the other columns prove.

    If neither settles what a cell such as 1,234 means, that is an InputError.
    """
    both = column.valid["."] & column.valid[","]
    unclear = column.text[both]
    unclear = unclear[matches(unclear, _AMBIGUOUS_NUMBER)]
    mark = column.proven_mark
    if unclear.empty:
        return mark or "."
    if mark:
        unclear = unclear[unclear.str.contains(_OTHER_MARK[mark], regex=False).to_numpy(bool)]
        # Among numbers like 0.125, a lone 1,234 may as well be a slip of the finger.
        three_decimals = rf"[-+]?[0-9]+[{mark}][0-9]{{3}}"
        if unclear.empty or 2 * matches(column.text, three_decimals).sum() < len(column.text):
            return mark
    elif len(proven_in_file) == 1:
        return next(iter(proven_in_file))
    elif not unclear.str.contains(",").any() and not _points_may_group(column, unclear, separator):
        return "."
    cell = unclear.iloc[0]
    sign = "," if "," in cell else "."
    place = "sheet row" if separator is None else "line"
    raise InputError(
        f"{cell!r} in column {name!r}, {place} {unclear.index[0]}, is ambiguous. Give "
        f'decimal="{sign}" if it is {cell.replace(",", ".")}, or '
        f'thousands="{sign}" if it is {cell.replace(sign, "")}.'
    )


def _points_may_group(column: _Numerals, unclear: pd.Series, separator: str | None) -> bool:
    """Semicolons, or 674 beside 1.140, suggest a country where the point groups thousands."""
    if separator == ";":
        return True
    has_tens_or_hundreds = matches(column.text, r"-?[1-9][0-9]{1,2}").any()
    return bool(has_tens_or_hundreds and (len(unclear) > 3 or unclear.str.endswith("0").any()))


def _with_plain_signs(text: pd.Series) -> pd.Series:
    if not text.str.contains("[^ -~]").any():
        return text
    text = text.str.replace("[−–]", "-", regex=True).str.replace("’", "'", regex=False)
    return text.str.normalize("NFKC") if text.str.contains("[０-９]").any() else text


def _without_symbol(text: pd.Series) -> tuple[pd.Series, str]:
    """A currency or percent sign is dropped only if every cell has the same one."""
    sign = re.search(_UNIT_SIGN, text.iloc[0])
    if not sign or not text.str.contains(sign[0], regex=False).all():
        return text, ""
    symbol = f"[{sign[0]}]"
    return text.str.replace(rf"^([-+]?){symbol} ?| ?{symbol}$", r"\1", regex=True), sign[0]


def _read_durations(text: pd.Series) -> pd.Series | None:
    """The durations, or None unless every cell is one. Times of day and a few repeated days may be levels."""
    if not matches(text, DURATION).all() or matches(text, TIME_OF_DAY).all():
        return None
    if matches(text, "[0-9]+ days?").all() and 2 * text.nunique() <= len(text):
        return None
    durations = parse_durations(text)
    return None if durations is None else pd.Series(durations, text.index)


def _read_dates(text: pd.Series) -> pd.Series | None:
    """The dates, or None unless every cell is a date that can be read in only one way."""
    if text.str.fullmatch(YEAR_FIRST_DATE).all():
        return _dates(text.str.replace("/", "-", regex=False))
    if text.str.fullmatch(WORDED_DATE).all():
        # A year of two digits does not give its century.
        if not text.str.contains("[0-9]{4}(?:$|[T ])").all():
            return None
        return _dates(text)
    if not text.str.fullmatch(YEAR_LAST_DATE).all():
        return None
    parts = r"^([0-9]+)[-/.]([0-9]+)[-/.]([0-9]{4})"
    if not text.str.match(r"[0-9]+[-/.][0-9]+[-/.][0-9]{4}").all():
        return None
    # Nobody who writes dates with points puts the month first.
    orders = [r"\3-\2-\1"] if "." in text.iloc[0][:3] else [r"\3-\2-\1", r"\3-\1-\2"]
    candidates = [_dates(text.str.replace(parts, order, regex=True)) for order in orders]
    valid = [dates for dates in candidates if dates is not None]
    return valid[0] if valid and valid[0].equals(valid[-1]) else None


def _dates(text: pd.Series) -> pd.Series | None:
    dates = parse_dates(text)
    return None if dates is None else pd.Series(without_utc(dates), text.index)


def _merged_spellings(text: pd.Series, numbers: pd.Series) -> list[str]:
    """Different spellings of one number, such as 1.1 and 1.10, if the column could be a factor."""
    if text.iloc[:_SAMPLE_ROWS].nunique() > limits.FACTOR_LEVELS:
        return []
    distinct = text.drop_duplicates()
    values = numbers[distinct.index]
    shared = values[values.duplicated(keep=False)]
    # Nobody tells 5 from 5.0.
    stems = distinct[shared.index].str.replace(r"[.,]0*$", "", regex=True)
    clashes = shared[stems.groupby(shared).transform("nunique").to_numpy() > 1]
    return distinct[clashes.index[clashes == clashes.iloc[0]]].tolist() if len(clashes) else []


def _are_codes(text: pd.Series, merged: list[str]) -> bool:
    """Whether such a column holds codes. They repeat, and lack forms of measurements such as 1.05."""
    counts = text.value_counts()
    form = re.compile(r"[0-9]+(?:\.[1-9][0-9]*|[eE][0-9]+)?")
    repeats = 2 * len(counts) <= len(text) and counts[merged].min() > 1
    return repeats and all(map(form.fullmatch, counts.index))
