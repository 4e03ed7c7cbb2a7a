"""Spreadsheets to cells."""

import re
import zipfile
from typing import IO, Any
from xml.etree import ElementTree

import pandas as pd

from fstensor import limits
from fstensor.data.common.messages import quoted, warn
from fstensor.data.readers.calamine import CellRange, load_sheet, load_with_merged_cells
from fstensor.data.readers.containers import pick_by_name_or_number
from fstensor.data.readers.encoding import tidy
from fstensor.data.readers.grid import Grid, check_bytes, check_extent, collect
from fstensor.data.readers.sheet_times import restore_times
from fstensor.errors import InputError, listed

# The loader takes 32 bytes for each cell, filled or not.
_MOST_CELLS = limits.DENSE_BYTES // 32


def read_sheet(stream: IO[bytes], sheet: str | int | None) -> Grid:
    """The cells of a workbook's sheet: the one asked for, or else the first that holds a table."""
    from python_calamine import CalamineWorkbook

    try:
        hidden = _hidden_rows(stream) if zipfile.is_zipfile(stream) else {}
        stream.seek(0)
        workbook = CalamineWorkbook.from_filelike(stream)
        name = _sheet_name(workbook, sheet)
        rows = [] if name is None else _rows(*load_with_merged_cells(workbook, name), stream)
    except (InputError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic of the loader's Rust code is no Exception
        raise InputError(
            f"It is not a readable workbook: it is damaged, protected by a password, or some other "
            f"kind of archive ({error})."
        ) from error
    unseen = [line for line in hidden.get(name or "", []) if any(map(_is_filled, rows[line - 1 : line]))]
    if unseen:
        warn(f"The hidden or filtered sheet rows {listed(unseen, 5)} were read like the others.")
    cells, lengths = collect((line, list(map(_as_text, row))) for line, row in enumerate(rows, start=1))
    native = pd.DataFrame([[type(cell) in (int, float) for cell in row] for row in rows], index=cells.index)
    return Grid(cells, lengths, None, native)


def _hidden_rows(packed: IO[bytes]) -> dict[str, list[int]]:
    """The hidden rows of each sheet of a zipped workbook, by name. This also checks its size."""
    with zipfile.ZipFile(packed) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), " when unpacked")
        hidden = {}
        for member in archive.namelist():
            if match := re.fullmatch(r"xl/worksheets/([^/]+\.xml)", member):
                with archive.open(member) as stream:
                    hidden[match[1]] = _hidden_rows_of_sheet(stream)
        if not any(hidden.values()):
            return {}
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        files = {link.get("Id"): link.get("Target", "").rpartition("/")[2] for link in links}
        return {
            sheet.get("name", ""): hidden.get(files.get(value, ""), [])
            for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
            for key, value in sheet.items()
            if key.endswith("}id")
        }


def _hidden_rows_of_sheet(stream: IO[bytes]) -> list[int]:
    """The hidden rows, from a sheet's XML.

    This also checks its extent: a sheet is loaded as a full rectangle, so one far value could exhaust memory.
    """
    hidden: set[int] = set()
    last_row = 0
    last_column = 26
    tail = b""
    while block := stream.read(2**22):
        # Blocks overlap, so that no tag is missed at a join.
        block, tail = tail + block, block[-200:]
        for letters in set(re.findall(rb' r="([A-Z]{2,})\d+"[^>/]*>', block)):
            number = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
            last_column = max(last_column, number)
        last_row = max([last_row, *map(int, re.findall(rb'row r="(\d+)"[^>/]*>', block))])
        hidden.update(map(int, re.findall(rb'row r="(\d+)"[^>]* hidden="(?:1|true)"', block)))
        check_extent(last_row, last_column)
        if last_row * last_column > _MOST_CELLS:
            raise InputError(
                f"A sheet reaches row {last_row:,} and column {last_column:,}, over the limit of "
                f"{_MOST_CELLS:,} cells. Delete stray cells, or save the table as CSV or Parquet."
            )
    return sorted(hidden)


def _rows(sheet: Any, merged: list[CellRange], workbook: IO[bytes]) -> list[list[Any]]:
    """The rows of a sheet, with a cell that is merged down several rows repeated in each."""
    rows = sheet.to_python(skip_empty_area=False)
    restore_times(rows, workbook, sheet.name)
    merged_numbers = []
    for (top, left), (bottom, _) in merged:
        value = rows[top][left] if top < len(rows) and left < len(rows[top]) else ""
        below = [row for row in rows[top + 1 : bottom + 1] if value != "" and _is_filled(row)]
        for row in below:
            row[left] = value
        if below and type(value) in (int, float):
            merged_numbers.append(top + 1)
    if merged_numbers:
        warn(
            f"Numbers in merged cells, the first in sheet row {min(merged_numbers)}, were repeated in each "
            "row that they span."
        )
    return rows


def _is_filled(row: list[Any]) -> bool:
    return any(cell != "" for cell in row)


def _sheet_name(workbook: Any, sheet: str | int | None) -> str | None:
    from python_calamine import SheetVisibleEnum

    def load(name: str) -> list[list[Any]]:
        return load_sheet(workbook, name).to_python(skip_empty_area=False)

    if sheet is not None:
        return pick_by_name_or_number(sheet, workbook.sheet_names, "sheet")
    visible = [entry.name for entry in workbook.sheets_metadata if entry.visible == SheetVisibleEnum.Visible]
    filled = [name for name in visible if len(visible) == 1 or load_sheet(workbook, name).start]
    if len(filled) < 2:
        return filled[0] if filled else None
    chosen = next((name for name in filled if _holds_numbers(load(name))), filled[0])
    warn(f"The workbook has the sheets {quoted(filled)}, and {chosen!r} was read. Choose one with sheet=.")
    return chosen


def _holds_numbers(rows: list[list[Any]]) -> bool:
    """Whether several rows hold a number, which tells a table from a cover sheet."""
    return sum(any(re.fullmatch(r"-?[\d.,]+", _as_text(cell)) for cell in row) for row in rows[:200]) >= 4


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return tidy(str(cell))
