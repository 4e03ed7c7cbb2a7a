"""A user's file as a DataFrame.

A file is unpacked, and then goes one of two ways. Text and sheets become a grid of cells, in which the table
is found and its columns are converted. The formats in `_PROGRAMS` have typed columns already.
"""

import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import pandas as pd

from fstensor._jit.progress import progress_bar
from fstensor.data.common.columns import level_name
from fstensor.data.common.labels import folded, match_name
from fstensor.data.common.messages import warn_once
from fstensor.data.readers.arrow import read_feather, read_parquet
from fstensor.data.readers.containers import PACKED, TableChoice, format_of, is_workbook, read_whole, unpack
from fstensor.data.readers.conversion import convert_columns, convert_labels, plain_text, stated_mark
from fstensor.data.readers.delimited import split_text
from fstensor.data.readers.encoding import decode
from fstensor.data.readers.grid import Grid, check_bytes
from fstensor.data.readers.layout import Layout, find_layout
from fstensor.data.readers.matlab import read_matlab
from fstensor.data.readers.r import read_r
from fstensor.data.readers.readstat import read_statistical
from fstensor.data.readers.workbook import read_sheet
from fstensor.errors import FstensorWarning, InputError, listed

_MOST_LAYERS = 4

_PROGRAMS = {
    "parquet": "Parquet",
    "feather": "Feather",
    "arrow stream": "Arrow",
    "sav": "SPSS",
    "por": "SPSS portable",
    "dta": "Stata",
    "sas7bdat": "SAS",
    "xport": "SAS transport",
    "r": "R",
    "r text": "R",
    "matlab": "MATLAB",
    "matlab 4": "MATLAB",
}


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`, checked.

    Attributes:
        mark: The decimal mark.
        factors: More columns to keep as written, like `text`, but only if a text file or a sheet has them.
        codes: Columns to keep so if, in a text file or a sheet, any of their numbers begins with a zero.
    """

    choice: TableChoice = field(default_factory=lambda: TableChoice(None, None))
    id: str | None = None
    encoding: str | None = None
    sep: str | None = None
    mark: str | None = None
    header: int | bool | None = None
    text: Sequence[str] = ()
    factors: Sequence[str] = ()
    codes: Sequence[str] = ()


def read_table(
    path: str | os.PathLike[str],
    *,
    id: str | None = None,
    sheet: str | int | None = None,
    table: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | bool | None = None,
    text: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read a table from a file. Each option left out is detected.

    It can be CSV or other text, a workbook, Parquet, Feather, or a file of SPSS, Stata, SAS, R or MATLAB,
    and it can be compressed.

    Args:
        path: The file, or "-" for standard input. Its format is told from its content, not its name.
        id: The column that labels the rows. Otherwise they keep R-style row names, or are numbered from 1.
        sheet: The name of a workbook's sheet, or its number from 1.
        table: The name of the table to read, in a file of R, MATLAB or SAS or a zip file that holds several.
        encoding: The encoding of the file's text, such as "cp1250".
        sep: The separator: one character, "tab" or "whitespace".
        decimal: The decimal mark, "." or ",".
        thousands: The thousands separator.
        header: The line or sheet row of the column names, from 1, or False (or 0) if there is none.
        text: Columns to keep as written. They become categorical, so a formula takes them as factors.

    Example:
        >>> fs.load_example("wool").to_csv("wool.csv.gz", index=False)
        >>> fs.read_table("wool.csv.gz").shape
        (27, 4)
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not {type(path).__name__}.")
    return read_file(path, checked_options(id, sheet, table, encoding, sep, decimal, thousands, header, text))


def checked_options(
    id: str | None,
    sheet: str | int | None,
    table: str | int | None,
    encoding: str | None,
    sep: str | None,
    decimal: str | None,
    thousands: str | None,
    header: int | bool | None,
    text: str | Iterable[str],
) -> Options:
    if header is not None and (not isinstance(header, int) or header < 0):
        raise InputError(f"header must be a line number from 1, or False for none, not {header!r}.")
    mark = stated_mark(decimal, thousands)
    as_text = [text] if isinstance(text, str) else list(text)
    header = False if header == 0 else header
    return Options(TableChoice(table, sheet), id, encoding, sep, mark, header, as_text)


@progress_bar("Reading the file")
def read_file(path: str | os.PathLike[str], options: Options) -> pd.DataFrame:
    """As `read_table`. Every error names the file."""
    is_piped = os.fspath(path) == "-"
    file = Path(os.path.expanduser(path))  # noqa: PTH111  Path.expanduser fails on Excel's "~$" names.
    name = "standard input" if is_piped else file
    try:
        with warn_once():
            if is_piped:
                return _from_stream(_standard_input(), options, None)
            with file.open("rb") as stream:
                if not file.is_file():
                    # A pipe can be read only once.
                    return _from_stream(read_whole(stream), options, None)
                check_bytes(file.stat().st_size)
                return _from_stream(stream, options, file)
    except InputError as error:
        raise InputError(f"Cannot read {name}. {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from error


def _standard_input() -> IO[bytes]:
    if not hasattr(sys.stdin, "buffer") or sys.stdin.isatty():
        raise InputError("Nothing is piped to it. Name a file, or pipe one in.")
    return read_whole(sys.stdin.buffer)


def _from_stream(stream: IO[bytes], options: Options, path: Path | None) -> pd.DataFrame:
    choice = options.choice
    for _ in range(_MOST_LAYERS):
        kind = format_of(stream)
        if kind == "workbook" or (kind == "zip" and is_workbook(stream)):
            grid = read_sheet(stream, choice.take())
            choice.check_used()
            return _from_grid(grid, options)
        if kind in _PROGRAMS:
            table = _read_typed(stream, kind, choice, options.encoding, path)
            choice.check_used()
            return from_typed(table, options.id, options.text)
        if kind not in PACKED:
            choice.check_used()
            return _from_grid(split_text(decode(stream.read(), options.encoding), options.sep), options)
        stream = unpack(stream, kind, choice)
        path = None
    raise InputError("It is packed too many times over. Unpack it first.")


def _from_grid(grid: Grid, options: Options) -> pd.DataFrame:
    return from_layout(grid, find_layout(grid, options.header), options)


def from_layout(grid: Grid, layout: Layout, options: Options) -> pd.DataFrame:
    """The table that has been found in a grid, with its columns converted."""
    id = options.id
    names = list(layout.names.values())
    position = {name: j for j, name in layout.names.items()}
    labels = layout.row_names if id is None else position[match_name(id, names)]
    verbatim = {position[match_name(name, names)] for name in options.text}
    verbatim |= {j for j, name in layout.names.items() if folded(name) in map(folded, options.factors)}
    codes = [j for j, name in layout.names.items() if folded(name) in map(folded, options.codes)]
    verbatim |= {j for j in codes if layout.body[j].str.fullmatch("0[0-9]+").any()}
    kept = [j for j in layout.names if j not in (labels, layout.row_names)]
    columns, attrs = convert_columns(grid, layout, [j for j in kept if j not in verbatim], options.mark)
    for j in verbatim:
        columns[j] = plain_text(layout.body[j].mask(layout.body[j] == "")).astype("category")
    table = pd.DataFrame({j: columns[j] for j in kept}, index=layout.body.index, copy=False)
    table.columns = pd.Index([layout.names[j] for j in kept])
    table.attrs = attrs
    if labels is None:
        return _numbered(table)
    cells = layout.body[labels]
    index = pd.Index(plain_text(cells.mask(cells == ""))) if labels in verbatim else convert_labels(cells)
    return _labelled(table, index.rename(None if id is None else layout.names[labels]))


def from_typed(table: pd.DataFrame, id: str | None, text: Sequence[str]) -> pd.DataFrame:
    """A table with typed columns, after the options `id` and `text`."""
    is_named = any(name is not None and name not in table.columns for name in table.index.names)
    if table.index.nlevels > 1 or (is_named and id is not None):
        table = table.reset_index(allow_duplicates=True)
    names = table.columns.tolist()
    for name in (match_name(name, names) for name in text):
        table[name] = table[name].map(level_name, na_action="ignore").astype("category")
    if id is not None:
        labels = table.pop(match_name(id, names))
        # SPSS, SAS and MATLAB hold every number as a float.
        is_whole = labels.dtype.kind == "f" and (labels % 1 == 0).all() and labels.abs().max() < 2**53
        return _labelled(table, pd.Index(labels.astype("int64") if is_whole else labels))
    is_default = table.index.name is None and table.index.equals(pd.RangeIndex(len(table)))
    return _numbered(table) if is_default or not table.index.is_unique else table


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    table.index = pd.RangeIndex(1, len(table) + 1)
    return table


def _labelled(table: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    remedy = "Choose a column with a different label in each row, or leave out id=."
    if index.hasnans:
        rows = listed(index.isna().nonzero()[0] + 1)
        raise InputError(f"Column {index.name!r} has no label in data rows {rows}. {remedy}")
    if not index.is_unique:
        repeated = listed(index[index.duplicated()].unique())
        raise InputError(f"Column {index.name!r} has duplicate labels: {repeated}. {remedy}")
    table.index = index
    return table


def _read_typed(
    stream: IO[bytes], kind: str, choice: TableChoice, encoding: str | None, path: Path | None
) -> pd.DataFrame:
    """The table, with its own row labels or else numbered from 0."""
    try:
        if kind == "parquet":
            table = read_parquet(stream)
        elif kind in ("feather", "arrow stream"):
            table = read_feather(stream)
        elif _PROGRAMS[kind] == "R":
            table = read_r(stream, kind == "r text", choice, encoding)
        elif _PROGRAMS[kind] == "MATLAB":
            table = read_matlab(stream, kind == "matlab 4", choice)
        else:
            table = read_statistical(stream, kind, choice, encoding, path)
    except (InputError, FstensorWarning):
        raise
    except Exception as error:
        # These libraries raise all kinds of errors on a file that is not as they expect.
        reason = f"{type(error).__name__}: {str(error)[:200]}".removesuffix(": ")
        raise InputError(
            f"It is a damaged or truncated {_PROGRAMS[kind]} file, or holds what cannot be read ({reason})."
        ) from error
    return table.rename(columns=lambda name: str(name).strip())
