"""Cutting the table out of a grid: its names, its rows and its row names."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fstensor.data.cautions import warn
from fstensor.data.names import quoted
from fstensor.data.readers.delimited import WHITESPACE, WIDE_GAPS
from fstensor.data.readers.grid import Grid
from fstensor.data.readers.header import Survey, find_header, is_value, is_word
from fstensor.errors import InputError

_RULE = r":?[-=]{3,}[-=+ ]*:?"
_ROW_NAMES = ("", "Unnamed: 0", "rownames", "row.names")
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|totale|sum|summe|gesamt|mean|average):?")
_MOST_NOTES = 20


@dataclass(frozen=True)
class Layout:
    """The data rows, the name of each of the grid's columns in use, and the one holding row names."""

    body: pd.DataFrame
    names: dict[int, str]
    row_names: int | None


def find_layout(grid: Grid, header: int | bool | None) -> Layout:
    grid = replace(grid, cells=_without_blank_rows(grid.cells))
    if grid.cells.empty:
        raise InputError("It is empty.")
    survey = Survey(grid)
    line, start = find_header(grid, survey, header)
    body = _without_comments(grid.cells.loc[start:], survey)
    if line is not None:
        body = _without_repeats(grid, body, line)
    body = _without_footer(grid, body, survey)
    if body.empty:
        raise InputError("It has a header but no rows of data.")
    used = [j for j, cells in body.items() if (cells != "").any()]
    if line is None:
        _check_lengths(grid, body, int(grid.lengths[body.index].mode().iloc[0]), used)
        return Layout(body, {j: f"column{count}" for count, j in enumerate(used, start=1)}, None)
    titles = [" ".join(title.split()) for title in grid.cells.loc[line].iloc[: grid.lengths[line]]]
    if _omits_row_name_title(grid, body, titles, used):
        titles.insert(0, "")
    _check_lengths(grid, body, len(titles), used, named=max(j for j, title in enumerate(titles) if title) + 1)
    return _named(body, {j: title for j, title in enumerate(titles) if title or j in used})


def _without_blank_rows(cells: pd.DataFrame) -> pd.DataFrame:
    """Rules drawn with dashes count as blank."""
    blank = np.ones(len(cells), dtype=bool)
    for _, column in cells.items():
        if blank.any():
            blank[blank] = column[blank].str.fullmatch(f"(?:{_RULE})?").to_numpy(bool)
    return cells[~blank] if blank.any() else cells


def _without_comments(body: pd.DataFrame, survey: Survey) -> pd.DataFrame:
    marked = body[body[0].str.match(r"#(?:[ #]|$)").to_numpy(bool)]
    rows = zip(marked.index, marked.to_numpy(object).tolist(), strict=True)
    comments = [line for line, row in rows if not survey.is_data(row)]
    return body.drop(comments) if comments else body


def _without_repeats(grid: Grid, body: pd.DataFrame, line: int) -> pd.DataFrame:
    titles = grid.cells.loc[line]
    if not any(map(is_word, titles)):
        return body
    repeats = body
    for j, title in titles.items():
        if len(repeats):
            repeats = repeats[(repeats[j] == title).to_numpy(bool)]
    if repeats.empty:
        return body
    warn(f"The header is repeated on {grid.place(repeats.index)}. The rows around it were read as one table.")
    return body.drop(repeats.index)


def _without_footer(grid: Grid, body: pd.DataFrame, survey: Survey) -> pd.DataFrame:
    """Notes and totals under the last row of data are not units."""
    stop = len(body)
    while stop > max(1, len(body) - _MOST_NOTES) and _is_footer(grid, body.iloc[:stop], survey):
        stop -= 1
    if stop < len(body):
        lines = body.index[stop:]
        warn(f"Skipped {grid.place(lines)} under the table as notes or totals: {grid.excerpt(lines[0])}.")
    return body.iloc[:stop]


def _is_footer(grid: Grid, rows: pd.DataFrame, survey: Survey) -> bool:
    line, row = rows.index[-1], rows.iloc[-1].tolist()
    j, first = next((j, cell) for j, cell in enumerate(row) if cell)
    if not is_word(first) or (rows[j] == first).sum() > 1:
        return False
    if _SUMMARY.fullmatch(first):
        return True
    set_apart = line - rows.index[-2] > 1
    count = sum(map(bool, row))
    if survey.width == 1:
        return set_apart and bool(survey.numeric)
    if count == 1:
        return (
            set_apart or j in survey.numeric or grid.lengths[line] == 1 or bool(re.search(r":| .* ", first))
        )
    numbers = sum(is_value(row[k]) for k in survey.numeric)
    is_prose = set_apart or ":" in first or grid.lengths[line] != grid.lengths[rows.index[0]]
    return is_prose and 2 * numbers < len(survey.numeric) and not survey.has_known_level(row)


def _omits_row_name_title(grid: Grid, body: pd.DataFrame, titles: list[str], used: list[int]) -> bool:
    """R's write.table gives the row names no title, so each row has one field more than the header."""
    width = len(titles)
    if grid.separator is None or used[-1] != width or (grid.lengths[body.index] <= width).any():
        return False
    if not body[0].is_unique or not titles[0]:
        return False
    # Unquoted decimal commas add a field too, so numbers there must look like R's own.
    if grid.separator == "," and body[0].str.fullmatch(r"-?[0-9.]+").all():
        if not (body[0].str.isdigit().all() and body[0].astype(float).is_monotonic_increasing):
            return False
        if not any(body[j].str.contains(".", regex=False).any() for j in used):
            warn(
                "Each row has one field more than the header, so the first was taken for a row name. "
                "If the extra field comes from a decimal comma, save the file with semicolons."
            )
    return True


def _check_lengths(grid: Grid, body: pd.DataFrame, width: int, used: list[int], named: int = 0) -> None:
    lengths = grid.lengths[body.index]
    if used[-1] >= width:
        long = body.index[(body.loc[:, width:] != "").any(axis=1).to_numpy(bool)]
        raise InputError(
            f"There are more than {width} fields on {grid.place(long)}: {grid.excerpt(long[0])}. Put quotes "
            'around cells that contain the separator, or name the separator, as in sep=";".'
        )
    short = lengths.index[lengths < (named or used[-1] + 1)]
    if short.empty:
        return
    problem = (
        f"There are fewer than {named or width} fields on {grid.place(short)}: {grid.excerpt(short[0])}."
    )
    if grid.separator in (WHITESPACE, WIDE_GAPS):
        raise InputError(f"{problem} Write NA for a missing value, and put quotes around names with spaces.")
    warn(f"{problem} The last fields were taken as missing.")


def _named(body: pd.DataFrame, titles: dict[int, str]) -> Layout:
    first = min(titles)
    labels = body[first]
    is_labelled = (
        len(titles) > 1 and titles[first] in _ROW_NAMES and labels.is_unique and (labels != "").all()
    )
    # A column of measurements that merely lacks its name is not a column of labels.
    is_labelled = is_labelled and not labels.str.fullmatch(r"-?[0-9]*[.,][0-9]+").any()
    names = {j: title or f"column{count}" for count, (j, title) in enumerate(titles.items(), start=1)}
    unnamed = [names[j] for j, title in titles.items() if not title and not (is_labelled and j == first)]
    if unnamed:
        warn(f"Columns with values but no name were called {quoted(unnamed)}.")
    return Layout(body, names, first if is_labelled else None)
