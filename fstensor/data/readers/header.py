"""Finding the row of column names under any title rows."""

import re
from collections import Counter

import numpy as np

from fstensor.data import spelling
from fstensor.data.cautions import warn
from fstensor.data.readers.grid import Grid
from fstensor.errors import InputError

_VALUE = re.compile(f"{spelling.DATE_LIKE}|{spelling.NUMBER_LIKE}")
_SAMPLE_ROWS = 300
_DATA_RUN = 3


class Survey:
    """What the first rows of a grid hold. Rows are named by their line."""

    def __init__(self, grid: Grid) -> None:
        head = grid.cells.iloc[:_SAMPLE_ROWS]
        self.rows: dict[int, list[str]] = dict(zip(head.index, head.to_numpy(object).tolist(), strict=True))
        rows = list(self.rows.values())
        body = rows[len(rows) // 3 :] if len(rows) > 3 else rows[-1:]
        columns = list(zip(*body, strict=True))
        self.width = max(1, int(np.median([sum(map(bool, row)) for row in body])))
        self.numeric = [
            j for j, cells in enumerate(columns) if sum(map(is_value, cells)) > sum(map(is_word, cells))
        ]
        self.levels = {j: Counter(cells) for j, cells in enumerate(zip(*rows, strict=True))}
        for j in self.numeric:
            del self.levels[j]

    def filled(self, line: int) -> int:
        return sum(map(bool, self.rows[line]))

    def has_known_level(self, row: list[str]) -> bool:
        return any(row[j] and counts[row[j]] > 2 for j, counts in self.levels.items())

    def is_data(self, row: list[str]) -> bool:
        cells = [row[j] for j in self.numeric]
        return any(map(is_value, cells)) and not any(map(is_word, cells))

    def could_be_names(self, line: int) -> bool:
        row = self.rows[line]
        words = sum(is_word(row[j]) for j in self.numeric)
        wide = (
            self.filled(line) >= min(self.width, self.width // 2 + 1) or self.filled(line) == self.width - 1
        )
        return wide and (words > 0 or not self.numeric) and (words > 1 or not self.has_known_level(row))

    def could_be_units(self, line: int) -> bool:
        """Whether the row is all words, and not a row of data with one stray word."""
        row = self.rows[line]
        cells = [row[j] for j in self.numeric]
        if any(map(is_value, cells)) or not any(map(is_word, cells)) or self.has_known_level(row):
            return False
        unlabelled = self.width > 1 and not any(row[j] for j in self.levels)
        return len(cells) > 1 or unlabelled or _is_bracketed(row)


def is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell))


def is_word(cell: str) -> bool:
    return cell == "Na" or (cell.lower() not in spelling.MISSING_NUMBER and not is_value(cell))


def find_header(grid: Grid, survey: Survey, header: int | bool | None) -> tuple[int | None, int]:
    """The line of the names, or None, and the first line that can hold data."""
    if header is False:
        return None, _first_wide_line(survey)
    if header is None or header is True:
        line = _guess(grid, survey)
        if line is None:
            return _without_names(grid, survey, assume_names=header is True)
    elif header in grid.cells.index:
        line = header
    else:
        raise InputError(f"header={header} points at {grid.place([header])}, which is empty.")
    following = next((other for other in survey.rows if other > line), None)
    if following is not None and (survey.could_be_units(following) or _is_dashes(survey.rows[following])):
        warn(f"Skipped {grid.place([following])} under the header, {grid.excerpt(following)}: no numbers.")
        return line, following + 1
    return line, line + 1


def _is_bracketed(row: list[str]) -> bool:
    return all(re.fullmatch(r"[(\[].*[)\]]|-?", cell) for cell in row)


def _is_dashes(row: list[str]) -> bool:
    """The units of columns that have none."""
    return len(row) > 1 and all(cell in ("", "-", "–") for cell in row)


def _first_wide_line(survey: Survey) -> int:
    lines = list(survey.rows)
    wide = (
        line for line in lines if 2 * survey.filled(line) > survey.width or survey.is_data(survey.rows[line])
    )
    return next(wide, lines[0])


def _guess(grid: Grid, survey: Survey) -> int | None:
    """The fullest row of words before the data get going."""
    lines = list(survey.rows)
    data = [
        survey.is_data(row) and 2 * survey.filled(line) > survey.width for line, row in survey.rows.items()
    ]
    start = next((at for at in range(len(lines)) if all(data[at : at + _DATA_RUN])), len(lines))
    candidates = [line for line in lines[:start] if survey.could_be_names(line)]
    if not candidates:
        return None
    candidates = [line for line in candidates if not survey.rows[line][0].startswith("#")] or candidates[-1:]
    longest = grid.lengths[lines[start:] or lines].max()
    candidates = [line for line in candidates if not any(survey.rows[line][longest:])] or candidates
    best = candidates[0]
    for line in candidates[1:]:
        row = survey.rows[line]
        between = [survey.rows[other] for other in lines if best < other < line]
        has_values = any(is_value(row[j]) for j in survey.numeric)
        if (
            row == survey.rows[best]
            or has_values
            or _is_bracketed(row)
            or survey.filled(line) < survey.filled(best)
        ):
            continue
        is_titled = any(is_value(cell) for cell in survey.rows[best])
        if is_titled or _is_fuller(survey, line, best):
            best = line
        elif line - 1 not in survey.rows:
            warn(
                f"Took {grid.place([line])} for the header, and {grid.excerpt(best)} above it for a title. "
                "If that is wrong, give header=."
            )
            best = line
        elif not between and survey.could_be_units(line):
            raise InputError(
                f"Either of {grid.place([best, line])} could hold the column names: {grid.excerpt(best)} "
                f"or {grid.excerpt(line)}. Choose with header={best} or header={line}."
            )
    above = [line for line, is_data in zip(lines, data, strict=True) if is_data and line < best]
    if any(survey.filled(line) >= survey.width for line in above):
        warn(
            f"Took {grid.place([best])} for the header and skipped {grid.place(above)} above it. "
            "If that is wrong, give header=."
        )
    return best


def _is_fuller(survey: Survey, line: int, other: int) -> bool:
    """A header over row names is one short, and the full row under it may be data with a stray word."""
    if survey.filled(line) <= survey.filled(other):
        return False
    return survey.filled(other) < survey.width - 1 or not any(map(is_value, survey.rows[line]))


def _without_names(grid: Grid, survey: Survey, assume_names: bool) -> tuple[int | None, int]:
    """The first full row has numbers where the others do: it is data, or names such as years."""
    line = _first_wide_line(survey)
    row = survey.rows[line]
    if assume_names or not survey.numeric:
        return line, line + 1
    cells = [row[j] for j in survey.numeric if row[j]]
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10]
    rising = len(numbers) == len(cells) > 1 and numbers == sorted(set(numbers))
    names_factor = any(
        row[j] and counts[row[j]] == 1 and max(counts.values()) > 2 for j, counts in survey.levels.items()
    )
    if rising or names_factor:
        raise InputError(
            f"It is unclear whether {grid.place([line])}, {grid.excerpt(line)}, holds column names or data. "
            f"Give header={line} for names, or header=False for data."
        )
    warn(
        f"The file has no header, so its columns are called column1, column2 and so on. If "
        f"{grid.place([line])} holds the names, give header={line}."
    )
    return None, line
