"""Finding the table in a grid of cells: its header under any titles, and its rows above any notes."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fstensor.data.common.columns import MISSING_NUMBER, NUMBER_LIKE
from fstensor.data.common.messages import quoted, warn
from fstensor.data.common.times import DATE_LIKE, DURATION
from fstensor.data.readers.delimited import WHITESPACE, WIDE_GAPS
from fstensor.data.readers.grid import Grid
from fstensor.errors import InputError

_RULED_LINE = r":?[-=]{3,}[-=+ ]*:?"
_ROW_NAMES = ("", "Unnamed: 0", "rownames", "row.names")
_TOTAL_LABEL = re.compile(r"(?i)(grand )?(totals?|totale|sum|summe|gesamt|mean|average):?")
_NOTES_LABEL = re.compile(r"(?i)(foot)?notes?|remarks?|comments?|sources?|key|legend")
_MOST_NOTES = 100

_VALUE = re.compile(f"{DATE_LIKE}|{DURATION}|{NUMBER_LIKE}")
_SAMPLE_ROWS = 300
_ROWS_THAT_START_DATA = 3


@dataclass(frozen=True)
class Layout:
    """Where the table is. Columns are known by their position in the grid.

    Attributes:
        body: The rows of data.
        names: The name of each column in use.
        row_names: The column that holds R-style row names, if any.
    """

    body: pd.DataFrame
    names: dict[int, str]
    row_names: int | None


class _TopRows:
    """What the first rows of a grid hold. A row is known by its line in the file.

    Attributes:
        rows: The cells of each line.
        width: The usual number of filled cells in a row of data.
        numeric: The columns that hold more numbers or dates than words.
        levels: For each other column, how often each cell occurs.
    """

    def __init__(self, grid: Grid) -> None:
        head = grid.cells.iloc[:_SAMPLE_ROWS]
        self.rows: dict[int, list[str]] = dict(zip(head.index, head.to_numpy(object).tolist(), strict=True))
        rows = list(self.rows.values())
        body = rows[len(rows) // 3 :] if len(rows) > 3 else rows[-1:]
        columns = list(zip(*body, strict=True))
        self.width = max(1, int(np.median([sum(map(bool, row)) for row in body])))
        self.numeric = [
            j for j, cells in enumerate(columns) if sum(map(_is_value, cells)) > sum(map(_is_word, cells))
        ]
        self.levels = {j: Counter(cells) for j, cells in enumerate(zip(*rows, strict=True))}
        for j in self.numeric:
            del self.levels[j]

    def filled(self, line: int) -> int:
        return sum(map(bool, self.rows[line]))

    def has_known_level(self, row: list[str]) -> bool:
        """Whether the row shares a cell with several other rows, as data do and names do not."""
        return any(row[j] and counts[row[j]] > 2 for j, counts in self.levels.items())

    def is_data(self, row: list[str]) -> bool:
        cells = [row[j] for j in self.numeric]
        return any(map(_is_value, cells)) and not any(map(_is_word, cells))

    def could_be_names(self, line: int) -> bool:
        row = self.rows[line]
        words = sum(_is_word(row[j]) for j in self.numeric)
        filled = self.filled(line)
        is_wide = filled >= min(self.width, self.width // 2 + 1) or filled == self.width - 1
        has_words = words > 0 or not self.numeric
        return is_wide and has_words and (words > 1 or not self.has_known_level(row))

    def could_be_units(self, line: int) -> bool:
        """Whether the row could give units of measurement: all words, and not data with one stray word."""
        row = self.rows[line]
        cells = [row[j] for j in self.numeric]
        if any(map(_is_value, cells)) or not any(map(_is_word, cells)) or self.has_known_level(row):
            return False
        unlabelled = self.width > 1 and not any(row[j] for j in self.levels)
        return len(cells) > 1 or unlabelled or _is_bracketed(row)


def find_layout(grid: Grid, header: int | bool | None) -> Layout:
    """The table in the grid. `header` is the line of the names, False for none, or None to find it."""
    grid = replace(grid, cells=_without_blank_rows(grid.cells))
    if grid.cells.empty:
        raise InputError("It is empty.")
    top = _TopRows(grid)
    line, start = _find_header(grid, top, header)
    body = _without_comments(grid.cells.loc[start:], top)
    if line is not None:
        body = _without_repeats(grid, body, line)
    body = _without_footer(grid, body, top)
    if body.empty:
        raise InputError("It has a header but no rows of data.")
    used = [j for j, cells in body.items() if (cells != "").any()]
    if line is None:
        _check_lengths(grid, body, int(grid.lengths[body.index].mode().iloc[0]), used)
        return Layout(body, {j: f"column{count}" for count, j in enumerate(used, start=1)}, None)
    titles = [" ".join(title.split()) for title in grid.cells.loc[line].iloc[: grid.lengths[line]]]
    if _omits_row_name_title(grid, body, titles, used):
        titles.insert(0, "")
    last_named = max(j for j, title in enumerate(titles) if title)
    _check_lengths(grid, body, len(titles), used, named=last_named + 1)
    return _named(body, {j: title for j, title in enumerate(titles) if title or j in used})


def _without_blank_rows(cells: pd.DataFrame) -> pd.DataFrame:
    """The rows that hold something. Rules drawn with dashes count as blank."""
    blank = np.ones(len(cells), dtype=bool)
    for _, column in cells.items():
        if blank.any():
            blank[blank] = column[blank].str.fullmatch(f"(?:{_RULED_LINE})?").to_numpy(bool)
    return cells[~blank] if blank.any() else cells


def _without_comments(body: pd.DataFrame, top: _TopRows) -> pd.DataFrame:
    marked = body[body[0].str.match(r"#(?:[ #]|$)").to_numpy(bool)]
    rows = zip(marked.index, marked.to_numpy(object).tolist(), strict=True)
    comments = [line for line, row in rows if not top.is_data(row)]
    return body.drop(comments) if comments else body


def _without_repeats(grid: Grid, body: pd.DataFrame, line: int) -> pd.DataFrame:
    """The rows without copies of the header, which is on `line`."""
    titles = grid.cells.loc[line]
    if not any(map(_is_word, titles)):
        return body
    repeats = body
    for j, title in titles.items():
        if len(repeats):
            repeats = repeats[(repeats[j] == title).to_numpy(bool)]
    if repeats.empty:
        return body
    warn(f"The header is repeated on {grid.place(repeats.index)}. The rows around it were read as one table.")
    return body.drop(repeats.index)


def _without_footer(grid: Grid, body: pd.DataFrame, top: _TopRows) -> pd.DataFrame:
    """Notes and totals under the last row of data are not units."""
    stop = len(body)
    while stop > max(1, len(body) - _MOST_NOTES) and _is_footer(grid, body, stop, top):
        stop -= 1
    if stop < len(body):
        lines = body.index[stop:]
        warn(f"Skipped {grid.place(lines)} under the table as notes or totals: {grid.excerpt(lines[0])}.")
    return body.iloc[:stop]


def _is_footer(grid: Grid, body: pd.DataFrame, stop: int, top: _TopRows) -> bool:
    """Whether the row before position `stop` is a note or a total, given that all later rows are."""
    rows = body.iloc[:stop]
    line = rows.index[-1]
    row = rows.iloc[-1].tolist()
    j, first = next((j, cell) for j, cell in enumerate(row) if cell)
    if not _is_word(first) or (rows[j] == first).sum() > 1:
        return False
    if _TOTAL_LABEL.fullmatch(first):
        return True
    set_apart = line - rows.index[-2] > 1
    count = sum(map(bool, row))
    if top.width == 1:
        return set_apart and bool(top.numeric)
    numbers = sum(_is_value(row[k]) for k in top.numeric)
    if count == 1:
        is_sentence = bool(re.search(r":| .* ", first) or _NOTES_LABEL.fullmatch(first))
        is_among_notes = stop < len(body) and not top.is_data(body.iloc[stop].tolist())
        return set_apart or j in top.numeric or grid.lengths[line] == 1 or is_sentence or is_among_notes
    # Words scattered under the columns of numbers, in a row that is not filled as the data are.
    is_scattered = not numbers and count < top.width and any(_is_word(row[k]) for k in top.numeric)
    is_prose = set_apart or is_scattered or ":" in first or grid.lengths[line] != grid.lengths[rows.index[0]]
    return is_prose and 2 * numbers < len(top.numeric) and not top.has_known_level(row)


def _omits_row_name_title(grid: Grid, body: pd.DataFrame, titles: list[str], used: list[int]) -> bool:
    """Whether each row has one field more than the header, as R's write.table gives row names no title."""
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
    """Refuse rows of over `width` fields, and warn of those with fewer than the `named` or `used` columns."""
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
    """The layout with these titles. A first column of distinct labels and no title holds the row names."""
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


def _is_value(cell: str) -> bool:
    """Whether the cell looks like a number or a date."""
    return bool(_VALUE.fullmatch(cell))


def _is_word(cell: str) -> bool:
    """Whether the cell is neither a value nor missing. "Na" is sodium."""
    return cell == "Na" or (cell.lower() not in MISSING_NUMBER and not _is_value(cell))


def _find_header(grid: Grid, top: _TopRows, header: int | bool | None) -> tuple[int | None, int]:
    """The line of the names, or None, and the first line that can hold data."""
    if header is False:
        return None, _first_wide_line(top)
    if header is None or header is True:
        line = _guess_header(grid, top)
        if line is None:
            return _without_names(grid, top, assume_names=header is True)
    elif header in grid.cells.index:
        line = header
    else:
        raise InputError(f"header={header} points at {grid.place([header])}, which is empty.")
    following = next((other for other in top.rows if other > line), None)
    if following is not None and (top.could_be_units(following) or _is_dashes(top.rows[following])):
        warn(f"Skipped {grid.place([following])} under the header, {grid.excerpt(following)}: no numbers.")
        return line, following + 1
    return line, line + 1


def _is_bracketed(row: list[str]) -> bool:
    return all(re.fullmatch(r"[(\[].*[)\]]|-?", cell) for cell in row)


def _is_dashes(row: list[str]) -> bool:
    """Whether the row is only dashes, as a row of units is for columns that have none."""
    return len(row) > 1 and all(cell in ("", "-", "–") for cell in row)


def _first_wide_line(top: _TopRows) -> int:
    for line, row in top.rows.items():
        if 2 * top.filled(line) > top.width or top.is_data(row):
            return line
    return next(iter(top.rows))


def _guess_header(grid: Grid, top: _TopRows) -> int | None:
    """The line of the fullest row of words above the data, or None."""
    if not top.numeric and top.has_known_level(top.rows[_first_wide_line(top)]):
        # Among words, only a row's levels can show that it is data. No later row has a better claim.
        return None
    lines = list(top.rows)
    data = [top.is_data(row) and 2 * top.filled(line) > top.width for line, row in top.rows.items()]
    start = next((at for at in range(len(lines)) if all(data[at : at + _ROWS_THAT_START_DATA])), len(lines))
    candidates = [line for line in lines[:start] if top.could_be_names(line)]
    if not candidates:
        return None
    candidates = [line for line in candidates if not top.rows[line][0].startswith("#")] or candidates[-1:]
    longest = grid.lengths[lines[start:] or lines].max()
    candidates = [line for line in candidates if not any(top.rows[line][longest:])] or candidates
    best = candidates[0]
    for line in candidates[1:]:
        best = _likelier_header(grid, top, best, line)
    above = [line for line, is_data in zip(lines, data, strict=True) if is_data and line < best]
    if any(top.filled(line) >= top.width for line in above):
        warn(
            f"Took {grid.place([best])} for the header and skipped {grid.place(above)} above it. "
            "If that is wrong, give header=."
        )
    return best


def _likelier_header(grid: Grid, top: _TopRows, upper: int, lower: int) -> int:
    """Which of two lines of words holds the names. A tie between neighbours is an InputError."""
    row = top.rows[lower]
    has_values = any(_is_value(row[j]) for j in top.numeric)
    if row == top.rows[upper] or has_values or _is_bracketed(row) or top.filled(lower) < top.filled(upper):
        return upper
    upper_is_title = any(map(_is_value, top.rows[upper]))
    if upper_is_title or _is_fuller(top, lower, upper):
        return lower
    follows_blank_line = lower - 1 not in top.rows
    if follows_blank_line:
        warn(
            f"Took {grid.place([lower])} for the header, and {grid.excerpt(upper)} above it for a title. "
            "If that is wrong, give header=."
        )
        return lower
    if lower == upper + 1 and top.could_be_units(lower):
        raise InputError(
            f"Either of {grid.place([upper, lower])} could hold the column names: {grid.excerpt(upper)} "
            f"or {grid.excerpt(lower)}. Choose with header={upper} or header={lower}."
        )
    return upper


def _is_fuller(top: _TopRows, line: int, other: int) -> bool:
    """Whether `line` has more filled cells than `other`, and so the better claim to be the header.

    A header over row names is one short, and the full row under it may be data with a stray word.
    """
    if top.filled(line) <= top.filled(other):
        return False
    return top.filled(other) < top.width - 1 or not any(map(_is_value, top.rows[line]))


def _without_names(grid: Grid, top: _TopRows, assume_names: bool) -> tuple[int | None, int]:
    """As `_find_header`, where the first full row is like the others: it is data, or names such as years."""
    line = _first_wide_line(top)
    row = top.rows[line]
    if assume_names or not (top.numeric or top.has_known_level(row)):
        return line, line + 1
    if not top.numeric and not all(counts[row[j]] > 1 for j, counts in top.levels.items()):
        warn(
            f"Took {grid.place([line])} for the header, though it shares a word with the rows below. "
            "If it is data, give header=False."
        )
        return line, line + 1
    cells = [row[j] for j in top.numeric if row[j]]
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10]
    rising = len(numbers) == len(cells) > 1 and numbers == sorted(set(numbers))
    names_factor = any(
        row[j] and counts[row[j]] == 1 and max(counts.values()) > 2 for j, counts in top.levels.items()
    )
    if rising or names_factor or not top.numeric:
        raise InputError(
            f"It is unclear whether {grid.place([line])}, {grid.excerpt(line)}, holds column names or data. "
            f"Give header={line} for names, or header=False for data."
        )
    warn(
        f"The file has no header, so its columns are called column1, column2 and so on. If "
        f"{grid.place([line])} holds the names, give header={line}."
    )
    return None, line
