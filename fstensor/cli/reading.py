"""The flags that say how a table is to be read."""

from dataclasses import asdict, dataclass
from pathlib import Path

import pandas as pd
from cyclopts import Parameter

from fstensor.data.readers.read import Options, checked_options, read_file


@Parameter(name="*", group="Reading the table")
@dataclass(frozen=True, kw_only=True)
class Reading:
    """How the file is laid out, where that cannot be told from it.

    Args:
        id: The column that labels the rows.
        sheet: The name or number of a workbook's sheet.
        table: The table to read from an R, MATLAB or zip file that holds several.
        encoding: The encoding of a text file.
        sep: The separator: one character, tab or whitespace.
        decimal: The decimal mark.
        thousands: The thousands separator.
        header: The line of the column names, or 0 if there is none.
        text: A column to keep as text. May be repeated.
    """

    id: str | None = None
    sheet: str | None = None
    table: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: int | None = None
    text: list[str] | None = None

    def read(self, path: Path) -> pd.DataFrame:
        return read_file(path, self.options())

    def options(self) -> Options:
        flags = asdict(self)
        return checked_options(text=flags.pop("text") or (), **flags)
