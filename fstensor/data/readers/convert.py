"""Columns of text to numbers, dates, booleans or levels."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from fstensor.data import spelling
from fstensor.data.cautions import warn
from fstensor.data.names import quoted
from fstensor.data.notes import add_note
from fstensor.data.readers.codes import are_codes, merged_spellings
from fstensor.data.readers.dates import read_dates
from fstensor.data.readers.grid import Grid
from fstensor.data.readers.layout import Layout
from fstensor.data.readers.numerals import Numerals, decimal_mark


def convert_columns(
    grid: Grid, layout: Layout, positions: Collection[int], mark: str | None
) -> tuple[dict[int, pd.Series], dict]:
    """The columns at `positions`, typed, and notes on them. `mark` is the decimal mark, if one was given."""
    notes: dict = {}
    columns: dict[int, pd.Series] = {}
    numerals: dict[int, Numerals] = {}
    stored: dict[int, pd.Series] = {}
    for j in positions:
        cells = layout.body[j]
        present = _present(cells)
        native = (
            np.zeros(len(present), bool) if grid.native is None else grid.native[j][present.index].to_numpy()
        )
        written = present[~native] if native.any() else present
        scanned = Numerals.scan(written)
        if present.empty and not cells.str.fullmatch("[A-Za-z]{4,}|-").all():
            columns[j] = pd.Series(np.nan, index=cells.index)
        elif len(present) and (scanned.is_numeric or 2 * native.sum() > len(present)):
            numerals[j], stored[j] = scanned, present[native]
        else:
            in_quotes = None if grid.quoted is None else grid.quoted[j][cells.index].to_numpy(bool)
            columns[j] = _not_numbers(layout.names[j], cells, present, in_quotes)
            if columns[j].hasnans and (note := _why_missing(layout.names[j], cells[columns[j].isna()], grid)):
                add_note(notes, "missing", layout.names[j], note)
    shown = {shown for column in numerals.values() if (shown := column.shown_mark)}
    for j, column in numerals.items():
        name, cells = layout.names[j], layout.body[j]
        decimal = mark or decimal_mark(name, column, shown, grid.separator)
        stray = column.text.index[~column.valid[decimal]]
        if len(stray):
            warn(
                f"Column {name!r} is numeric but for {quoted(cells[stray].unique(), 5)} on "
                f"{grid.place(stray)}, so it was left as text."
            )
            columns[j] = _levels(cells)
            continue
        if column.symbol == "%":
            warn(f"Column {name!r} holds percentages, which were read without the sign: 5% is 5.")
        parts = [column.numbers(decimal)]
        if len(stored[j]):
            parts.append(Numerals.scan(stored[j]).numbers("."))
        columns[j] = pd.concat(parts).reindex(cells.index)
        if merged := merged_spellings(column.text, parts[0]):
            keep = f'text="{name}"'
            if not len(stored[j]) and are_codes(column.text, merged):
                warn(f"Column {name!r} was kept as text, since {quoted(merged, 5)} would be one number.")
                columns[j] = plain_text(cells[column.text.index]).reindex(cells.index)
            else:
                note = (
                    f"In the file, {name!r} has {quoted(merged, 5)}, which are one number and so one level."
                )
                add_note(notes, "levels", name, f"{note} To keep them apart, read it with {keep}.")
    return columns, notes


def convert_labels(cells: pd.Series) -> pd.Index:
    """Row labels as whole numbers or dates where that loses nothing, otherwise as written."""
    if cells.str.fullmatch(r"(?:0|-?[1-9][0-9]{0,17})").all():
        return pd.Index(cells.astype("int64[pyarrow]").to_numpy(np.int64))
    dates = read_dates(cells)
    return pd.Index(plain_text(cells.mask(cells == "")) if dates is None else dates)


def plain_text(cells: pd.Series) -> pd.Series:
    """Text in the dtype that pandas itself would give it."""
    dtype = pd.Series([""]).dtype
    if isinstance(dtype, pd.StringDtype):
        return cells.astype(dtype)
    return pd.Series(cells.to_numpy(object, na_value=np.nan), index=cells.index)


def _present(cells: pd.Series) -> pd.Series:
    missing = cells.str.lower().isin(spelling.MISSING_NUMBER).to_numpy(bool)
    return cells[~missing] if missing.any() else cells


def _levels(cells: pd.Series) -> pd.Series:
    return plain_text(cells.mask(cells.isin(spelling.MISSING)))


def _why_missing(name: str, gaps: pd.Series, grid: Grid) -> str:
    if words := [word for word in gaps.unique() if word]:
        return (
            f"In the file, {name!r} has {quoted(words, 3)} there. If that is a level, read the file with "
            f'text="{name}".'
        )
    if grid.separator is None:
        return f"If those cells of {name!r} are merged, or blank for 'as above', write the value in each."
    return ""


def _not_numbers(name: str, cells: pd.Series, present: pd.Series, in_quotes: np.ndarray | None) -> pd.Series:
    if len(present) and present.str.fullmatch("(?i:true|false)").all():
        truth = (present.str.lower() == "true").astype("boolean").reindex(cells.index)
        return truth if truth.hasnans else truth.astype(bool)
    if len(present) and (dates := read_dates(present)) is not None:
        return dates.reindex(cells.index)
    levels = _levels(cells)
    # Beside "+" a dash is a level, and "none" is a common treatment.
    expected = {"none"} | ({"-", "--"} if (cells == "+").any() else set())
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
