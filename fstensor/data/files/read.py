"""A user's file as a DataFrame."""

import gzip
import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from fstensor import limits
from fstensor.data.files.convert import convert_columns, convert_labels, plain_text
from fstensor.data.files.decode import decode
from fstensor.data.files.delimited import split_text
from fstensor.data.files.grid import Grid, check_bytes
from fstensor.data.files.layout import find_layout
from fstensor.data.files.numerals import stated_mark
from fstensor.data.files.parquet import read_parquet
from fstensor.data.files.workbook import read_sheet
from fstensor.data.names import match_name
from fstensor.errors import InputError, listed

_PARQUET = b"PAR1"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_GZIP = b"\x1f\x8b"
_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02")


def read_table(
    path: str | os.PathLike[str],
    *,
    id: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | bool | None = None,
    text: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace, Excel or Parquet file. Each option left out is detected.

    Args:
        path: The file. Its format is told from its content, not its name.
        id: The column that labels the rows. Otherwise they keep R-style row names, or are numbered from 1.
        sheet: The name of a workbook's sheet, or its number from 1.
        encoding: The encoding of a text file, such as "cp1250".
        sep: The separator: one character, "tab" or "whitespace".
        decimal: The decimal mark, "." or ",".
        thousands: The thousands separator.
        header: The line or sheet row of the column names, from 1, or False (or 0) if there is none.
        text: Columns to keep as written. They become categorical, so a formula takes them as factors.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not {type(path).__name__}.")
    if header is not None and (not isinstance(header, int) or header < 0):
        raise InputError(f"header must be a line number from 1, or False for none, not {header!r}.")
    mark = stated_mark(decimal, thousands)
    as_text = [text] if isinstance(text, str) else list(text)
    file = Path(os.path.expanduser(path))  # noqa: PTH111  Path.expanduser fails on Excel's "~$" names.
    try:
        # A pipe can be read only once, and is taken to carry text.
        signature = _signature(file) if file.is_file() else b""
        if signature.startswith(_WORKBOOKS):
            grid = read_sheet(file, sheet)
        elif sheet is not None and file.exists():
            raise InputError("It is not a workbook, so it has no sheets. Leave out sheet= (--sheet).")
        elif signature == _PARQUET:
            return _from_parquet(read_parquet(file), id, as_text)
        else:
            grid = split_text(decode(_content(file, signature), encoding), sep)
        return _from_grid(grid, False if header == 0 else header, id, as_text, mark)
    except InputError as error:
        raise InputError(f"Cannot read {file}. {error}") from error.__cause__
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {file}: {getattr(error, 'strerror', None) or error}.") from error


def _signature(file: Path) -> bytes:
    check_bytes(file.stat().st_size)
    with file.open("rb") as stream:
        signature = stream.read(4)
        # A CSV file may well begin with a column called PAR1.
        if signature == _PARQUET and b"\0" not in stream.read(256):
            return b""
    if signature.startswith(_NETCDF):
        raise InputError("It is a netCDF file. Open a saved search with open_archive (fstensor show).")
    return signature


def _content(file: Path, signature: bytes) -> bytes:
    if signature.startswith(_GZIP):
        with gzip.open(file) as packed:
            # Measured first, so that a file past the limit is never held in memory.
            check_bytes(packed.seek(limits.FILE_BYTES + 1), " when unpacked")
            packed.seek(0)
            return packed.read()
    content = bytearray()
    with file.open("rb") as stream:
        while block := stream.read(2**24):
            content += block
            check_bytes(len(content))
    return bytes(content)


def _from_grid(
    grid: Grid, header: int | bool | None, id: str | None, text: list[str], mark: str | None
) -> pd.DataFrame:
    layout = find_layout(grid, header)
    names = list(layout.names.values())
    position = {name: j for j, name in layout.names.items()}
    labels = layout.row_names if id is None else position[match_name(id, names)]
    verbatim = {position[match_name(name, names)] for name in text}
    kept = [j for j in layout.names if j not in (labels, layout.row_names)]
    columns = convert_columns(grid, layout, [j for j in kept if j not in verbatim], mark)
    for j in verbatim:
        columns[j] = plain_text(layout.body[j].mask(layout.body[j] == "")).astype("category")
    table = pd.DataFrame({j: columns[j] for j in kept}, index=layout.body.index, copy=False)
    table.columns = pd.Index([layout.names[j] for j in kept])
    if labels is None:
        return _numbered(table)
    cells = layout.body[labels]
    index = pd.Index(plain_text(cells.mask(cells == ""))) if labels in verbatim else convert_labels(cells)
    return _labelled(table, index.rename(None if id is None else layout.names[labels]))


def _from_parquet(table: pd.DataFrame, id: str | None, text: list[str]) -> pd.DataFrame:
    is_named = any(name is not None and name not in table.columns for name in table.index.names)
    if table.index.nlevels > 1 or (is_named and id is not None):
        table = table.reset_index(allow_duplicates=True)
    names = table.columns.tolist()
    for name in (match_name(name, names) for name in text):
        table[name] = table[name].map(str, na_action="ignore").astype("category")
    if id is not None:
        return _labelled(table, pd.Index(table.pop(match_name(id, names))))
    is_default = table.index.name is None and table.index.equals(pd.RangeIndex(len(table)))
    return _numbered(table) if is_default or not table.index.is_unique else table


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    table.index = pd.RangeIndex(1, len(table) + 1)
    return table


def _labelled(table: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    remedy = "Choose a column with a different label in each row, or leave out id= (--id)."
    if index.hasnans:
        rows = listed(index.isna().nonzero()[0] + 1)
        raise InputError(f"Column {index.name!r} has no label in data rows {rows}. {remedy}")
    if not index.is_unique:
        repeated = listed(index[index.duplicated()].unique())
        raise InputError(f"Column {index.name!r} has duplicate labels: {repeated}. {remedy}")
    table.index = index
    return table
