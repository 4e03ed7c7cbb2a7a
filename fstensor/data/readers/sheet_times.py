"""The durations and the early dates of a sheet, from the numbers of days that it stores.

The loader converts a number by its format, and loses some. In the format h:mm, 50 hours comes as
2 January 1900, and −6 hours as 18:00. Any date before day 0 comes as its time of day.
"""

import datetime
import io
import re
import zipfile
from typing import IO, Any

import pandas as pd

from fstensor.data.common.messages import warn
from fstensor.data.common.times import durations_of
from fstensor.data.readers.calamine import load_sheet
from fstensor.errors import InputError

_TIMES = (datetime.date, datetime.time, datetime.timedelta)
# The years in which the two systems of dates begin.
_FIRST_YEARS = (1900, 1904)
# Excel counts a 29 February 1900, so only from this day on do its numbers follow the calendar.
_FIRST_TRUE_DAY = 61
# A column holds durations if none is longer than this many days: beside a duration of under a day; beside
# another that came as a time; and where all came as dates.
_LONGEST_BESIDE_HOURS = 3653
_LONGEST_BESIDE_TIMES = 366
_LONGEST_AS_DATES = 60


def restore_times(rows: list[list[Any]], workbook: IO[bytes], sheet: str) -> None:
    """Mend the rows of this sheet in place."""
    doubtful = [j for j, cells in enumerate(zip(*rows, strict=True)) if any(map(_is_doubtful, cells))]
    if not doubtful:
        return
    stored = _without_formats(workbook, sheet)
    for j in doubtful:
        days = {i: _days(row[j], stored[i][j]) for i, row in enumerate(rows) if isinstance(row[j], _TIMES)}
        if _are_durations([rows[i][j] for i in days], list(days.values())):
            _restore_durations(rows, j, days)
        else:
            _restore_early_dates(rows, j, days)


def _is_doubtful(cell: Any) -> bool:
    if isinstance(cell, datetime.date):
        return cell.year in _FIRST_YEARS and cell.month < 3
    return isinstance(cell, _TIMES)


def _is_number(cell: Any) -> bool:
    return type(cell) in (int, float)


def _without_formats(workbook: IO[bytes], sheet: str) -> list[list[Any]]:
    """The sheet's rows, from a copy of the workbook in which every number has the general format."""
    from python_calamine import CalamineWorkbook

    copy = io.BytesIO()
    is_zipped = zipfile.is_zipfile(workbook)
    workbook.seek(0)
    if is_zipped:
        with zipfile.ZipFile(workbook) as packed, zipfile.ZipFile(copy, "w") as plain:
            for member in dict.fromkeys(packed.namelist()):
                if not re.fullmatch(r"(?i)xl/styles\.(xml|bin)", member):
                    plain.writestr(member, packed.read(member))
    else:
        # A style of an .xls file is a record of type 0xE0 and 16 or 20 bytes: a font, a format, and more.
        copy.write(re.sub(rb"(?s)(\xe0\x00[\x10\x14]\x00..)..", rb"\1\0\0", workbook.read()))
    copy.seek(0)
    rows = load_sheet(CalamineWorkbook.from_filelike(copy), sheet).to_python(skip_empty_area=False)
    if not is_zipped and any(isinstance(cell, datetime.time) for row in rows for cell in row):
        raise InputError("The signs of its times cannot be read. Save it as .xlsx.")
    return rows


def _days(cell: Any, stored: Any) -> float:
    """What the sheet stores. OpenDocument has text for it, of which nothing is lost: a date is then NaN."""
    if _is_number(stored):
        return stored
    if isinstance(cell, datetime.date):
        return float("nan")
    duration = pd.Timedelta(cell.isoformat()) if isinstance(cell, datetime.time) else cell
    return duration / datetime.timedelta(days=1)


def _are_durations(cells: list[Any], days: list[float]) -> bool:
    if any(isinstance(cell, datetime.timedelta) for cell in cells) or any(0 < abs(day) < 1 for day in days):
        longest = _LONGEST_BESIDE_HOURS
    elif any(isinstance(cell, datetime.time) for cell in cells):
        longest = _LONGEST_BESIDE_TIMES
    elif any(isinstance(cell, datetime.datetime) for cell in cells):
        longest = _LONGEST_AS_DATES
    else:
        return False
    pairs = zip(cells, days, strict=True)
    return all(isinstance(cell, datetime.timedelta) or abs(day) <= longest for cell, day in pairs)


def _restore_durations(rows: list[list[Any]], j: int, days: dict[int, float]) -> None:
    """Plain numbers among them are days too. Where those are the most, the column is of numbers."""
    numbers = {i: row[j] for i, row in enumerate(rows) if _is_number(row[j])}
    for i, day in (days | numbers).items():
        rows[i][j] = day if len(numbers) > len(days) else _duration(day)


def _restore_early_dates(rows: list[list[Any]], j: int, days: dict[int, float]) -> None:
    """A later date of the column tells which day is day 0."""
    early = [i for i, day in days.items() if day < 0]
    if not early:
        return
    later = [i for i, day in days.items() if day >= _FIRST_TRUE_DAY and isinstance(rows[i][j], datetime.date)]
    if not later:
        warn(
            f"The sheet's column {j + 1} holds dates before the workbook's first day, or long negative "
            "durations. They were read as numbers of days."
        )
        for i, day in days.items():
            rows[i][j] = day
        return
    known = pd.Timestamp(rows[later[0]][j]).normalize().to_pydatetime()
    for i in early:
        date = known + datetime.timedelta(days=days[i] - days[later[0]] // 1)
        rows[i][j] = pd.Timestamp(date + datetime.timedelta(microseconds=500)).floor("ms")


def _duration(days: float) -> pd.Timedelta:
    return pd.Timedelta(durations_of(days * 86_400.0)[()])  # type: ignore[arg-type]
