"""A file that may be larger than memory, as a run of tables that follow one another.

Parquet and delimited text, compressed or not, are read a piece at a time. Any other format is one piece.
"""

import bz2
import gzip
import lzma
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import pandas as pd

from fstensor.data.common.labels import match_name
from fstensor.data.readers.arrow import from_arrow, open_parquet
from fstensor.data.readers.containers import format_of
from fstensor.data.readers.delimited import split_text
from fstensor.data.readers.encoding import decode
from fstensor.data.readers.grid import Grid
from fstensor.data.readers.layout import Layout, find_layout
from fstensor.data.readers.read import Options, from_layout, from_typed, read_file
from fstensor.errors import InputError

# Given the names of a file's columns, those that are to be read.
Wanted = Callable[[Sequence[str]], list[str]]

_DECOMPRESSORS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
# About how much larger a table is in memory than in a compressed file.
_COMPRESSION = 5
# A quoted cell may run over this many lines. Past that, the quotation mark is taken for an inch sign.
_LONGEST_CELL = 1000


def expected_bytes(path: str | os.PathLike[str]) -> int:
    """Roughly the size of the file's table; 0 where that cannot be told."""
    file = _file(path)
    try:
        if not file.is_file():
            return 0
        with file.open("rb") as stream:
            kind = format_of(stream)
        return file.stat().st_size * (1 if kind == "text" else _COMPRESSION)
    except (InputError, OSError):  # reading it will say what is wrong
        return 0


def read_pieces(
    path: str | os.PathLike[str], options: Options, wanted: Wanted, size: int
) -> Iterator[pd.DataFrame]:
    """The `wanted` columns, about `size` bytes at a time, with the row labels that `read_file` would give."""
    pieces = _pieces(_file(path), options, wanted, size) if expected_bytes(path) > size else None
    if pieces is None:
        table = read_file(path, options)
        yield table[wanted(table.columns.tolist())]
        return
    rows = 0
    try:
        for piece in pieces:
            if piece.index.equals(pd.RangeIndex(1, len(piece) + 1)) and piece.index.name is None:
                piece.index += rows
            rows += len(piece)
            yield piece
    except (ValueError, OSError, EOFError, lzma.LZMAError) as error:
        raise InputError(f"Cannot read {path} past its first {rows:,} rows. {error}") from error


def _file(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(path))  # noqa: PTH111  Path.expanduser fails on Excel's "~$" names.


def _pieces(file: Path, options: Options, wanted: Wanted, size: int) -> Iterator[pd.DataFrame] | None:
    """None for a format that can only be read whole."""
    with file.open("rb") as stream:
        kind = format_of(stream)
    if kind == "parquet":
        return _of_parquet(file, options, wanted, size)
    opener = _DECOMPRESSORS.get(kind, open)
    try:
        with opener(file, "rb") as stream:
            # In UTF-16 a line does not end at the byte for a line feed.
            is_text = format_of(stream) == "text" and b"\0" not in stream.read(512)
    except (InputError, OSError, EOFError, lzma.LZMAError):
        return None
    return _of_text(opener(file, "rb"), options, wanted, size) if is_text else None


def _of_parquet(file: Path, options: Options, wanted: Wanted, size: int) -> Iterator[pd.DataFrame]:
    import pyarrow as pa

    with open_parquet(file, buffer_size=2**20, pre_buffer=False) as parquet:
        schema = parquet.schema_arrow
        labels = (schema.pandas_metadata or {}).get("index_columns", [])
        stored = {name.strip(): name for name in schema.names if name not in labels}
        names = wanted(list(stored))
        others = [match_name(name, list(stored)) for name in filter(None, [options.id, *options.text])]
        columns = [stored[name] for name in dict.fromkeys([*names, *others])]
        ranges = [
            pd.RangeIndex(*map(each.get, ("start", "stop", "step"))) for each in labels if type(each) is dict
        ]
        columns += [name for name in labels if isinstance(name, str)]
        first = 0
        for batch in parquet.iter_batches(max(size // (8 * len(columns)), 1), columns=columns):
            # As floats, long codes would run together.
            table = from_arrow(pa.Table.from_batches([batch]), integer_object_nulls=True)
            table = from_typed(table.rename(columns=str.strip), options.id, options.text)
            if ranges and options.id is None and not ranges[0].equals(pd.RangeIndex(len(ranges[0]))):
                table.index = pd.Index(ranges[0][first : first + len(table)].to_numpy(), name=ranges[0].name)
            first += len(table)
            yield table[[name for name in names if name in table.columns]]


def _of_text(stream: IO[bytes], options: Options, wanted: Wanted, size: int) -> Iterator[pd.DataFrame]:
    """The first piece shows the separator and the header, and the others hold only rows."""
    layout = None
    separator = options.sep
    lines = 0
    with stream:
        while block := _whole_records(stream, size):
            text = decode(block, options.encoding)
            grid = _numbered_after(split_text(text, separator), lines)
            lines += text.count("\n")
            separator = grid.separator
            if layout is None:
                layout = find_layout(grid, options.header)
            elif text.strip():
                layout = _continued(layout, grid)
            else:
                continue
            table = from_layout(grid, layout, options)
            yield table[wanted(table.columns.tolist())]


def _whole_records(stream: IO[bytes], size: int) -> bytes:
    """About `size` bytes, up to the end of a line that is not inside quotation marks."""
    parts = [stream.read(size) + stream.readline()]
    quotes = parts[0].count(b'"')
    while quotes % 2 and parts[-1] and len(parts) < _LONGEST_CELL:
        parts.append(stream.readline())
        quotes += parts[-1].count(b'"')
    return b"".join(parts)


def _numbered_after(grid: Grid, lines: int) -> Grid:
    index = grid.cells.index + lines
    quoted = None if grid.quoted is None else grid.quoted.set_axis(index)
    return replace(
        grid, cells=grid.cells.set_axis(index), lengths=grid.lengths.set_axis(index), quoted=quoted
    )


def _continued(layout: Layout, grid: Grid) -> Layout:
    """The same columns, with the rows of this grid."""
    is_filled = (grid.cells != "").astype(bool)
    stray = is_filled.drop(columns=list(layout.names), errors="ignore").any(axis=1)
    if stray.any():
        lines = stray.index[stray]
        raise InputError(
            f"There are fields with no name in the header on {grid.place(lines)}: {grid.excerpt(lines[0])}."
        )
    body = grid.cells[is_filled.any(axis=1)].reindex(columns=list(layout.names), fill_value="")
    return replace(layout, body=body.astype(grid.cells.dtypes.iloc[0]))
