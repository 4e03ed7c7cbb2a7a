"""Columns of text to numbers, dates, booleans or levels."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from fstensor.data import spelling
from fstensor.data.cautions import warn
from fstensor.data.files.dates import read_dates
from fstensor.data.files.grid import Grid
from fstensor.data.files.layout import Layout
from fstensor.data.files.numerals import Numerals, decimal_mark
from fstensor.data.names import quoted


def convert_columns(
    grid: Grid, layout: Layout, positions: Collection[int], mark: str | None
) -> dict[int, pd.Series]:
    """The columns at `positions`, typed. `mark` is the decimal mark, if the user gave one."""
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
            columns[j] = _not_numbers(layout.names[j], cells, present)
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
    return columns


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


def _not_numbers(name: str, cells: pd.Series, present: pd.Series) -> pd.Series:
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
    return levels
