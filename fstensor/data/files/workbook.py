"""Spreadsheets to cells."""

import datetime
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import pandas as pd

from fstensor import limits
from fstensor.data.cautions import warn
from fstensor.data.files.decode import tidy
from fstensor.data.files.grid import Grid, check_bytes, check_extent, collect
from fstensor.data.names import match_name, quoted
from fstensor.errors import InputError

# The loader takes 32 bytes for each cell, filled or not.
_MOST_CELLS = limits.DENSE_BYTES // 32


def read_sheet(path: Path, sheet: str | int | None) -> Grid:
    from python_calamine import CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            _check_unpacked_size(path)
        with path.open("rb") as stream:
            rows = _rows(CalamineWorkbook.from_filelike(stream), sheet)
    except (InputError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"It is not a readable workbook: it is damaged, protected by a password, or some other "
            f"kind of archive ({error})."
        ) from error
    cells, lengths = collect((line, list(map(_as_text, row))) for line, row in enumerate(rows, start=1))
    native = pd.DataFrame([[type(cell) in (int, float) for cell in row] for row in rows], index=cells.index)
    return Grid(cells, lengths, None, native)


def _check_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), " when unpacked")
        for member in archive.infolist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member.filename):
                with archive.open(member) as stream:
                    _check_farthest_cell(stream)


def _check_farthest_cell(stream: IO[bytes]) -> None:
    """A sheet is loaded as a full rectangle, so one value in a far corner could exhaust memory."""
    last_row, last_column, tail = 0, 26, b""
    while block := stream.read(2**22):
        block, tail = tail + block, block[-200:]
        for letters in set(re.findall(rb' r="([A-Z]{2,})\d+"[^>/]*>', block)):
            number = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
            last_column = max(last_column, number)
        last_row = max([last_row, *map(int, re.findall(rb'row r="(\d+)"[^>/]*>', block))])
        check_extent(last_row, last_column)
        if last_row * last_column > _MOST_CELLS:
            raise InputError(
                f"A sheet reaches row {last_row:,} and column {last_column:,}, over the limit of "
                f"{_MOST_CELLS:,} cells. Delete stray cells, or save the table as CSV or Parquet."
            )


def _rows(workbook: Any, sheet: str | int | None) -> list[list[Any]]:
    from python_calamine import SheetVisibleEnum

    def load(name: str) -> list[list[Any]]:
        return workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)

    names = workbook.sheet_names
    if sheet is not None:
        if (isinstance(sheet, int) or sheet not in names) and str(sheet).isdecimal():
            if not 1 <= int(sheet) <= len(names):
                raise InputError(f"There is no sheet {sheet}. Counting from 1, they are {quoted(names)}.")
            sheet = names[int(sheet) - 1]
        return load(match_name(sheet, names, "sheet"))
    visible = [entry.name for entry in workbook.sheets_metadata if entry.visible == SheetVisibleEnum.Visible]
    filled = [name for name in visible if len(visible) == 1 or workbook.get_sheet_by_name(name).start]
    if len(filled) < 2:
        return load(filled[0]) if filled else []
    chosen = next((name for name in filled if _holds_numbers(load(name))), filled[0])
    warn(
        f"The workbook has the sheets {quoted(filled)}, and {chosen!r} was read. "
        "Choose one with sheet= (--sheet)."
    )
    return load(chosen)


def _holds_numbers(rows: list[list[Any]]) -> bool:
    """Tells a table from a cover sheet."""
    return sum(any(re.fullmatch(r"-?[\d.,]+", _as_text(cell)) for cell in row) for row in rows[:200]) >= 4


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        return repr(cell / datetime.timedelta(days=1))
    return tidy(str(cell))
