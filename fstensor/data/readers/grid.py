"""The cells of a text file or a sheet, before any is taken for a header or a number."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.data.common.messages import plural
from fstensor.errors import InputError, listed

# Few enough for the garbage collector to stay cheap.
_BATCH_ROWS = 512

# The line on which a row starts, and its fields.
Record = tuple[int, list[str]]


@dataclass(frozen=True)
class Grid:
    """The cells of a file as text, with rows indexed by their line and columns by their position.

    Attributes:
        cells: Trimmed text, "" where there is none.
        lengths: The number of fields written on each line.
        separator: That of a text file, or None for a sheet.
        native: For a sheet, which cells it stores as numbers.
        quoted: Which words for a missing value are in quotes although other cells are not.
            That is how R tells the text "NA" from a missing value.
    """

    cells: pd.DataFrame
    lengths: pd.Series
    separator: str | None
    native: pd.DataFrame | None = None
    quoted: pd.DataFrame | None = None

    def place(self, lines: Iterable[int]) -> str:
        """Where rows are in the file: "line 3", "sheet rows 3 and 4"."""
        numbers = list(lines)
        noun = "sheet row" if self.separator is None else "line"
        return f"{plural(noun, len(numbers))} {listed(numbers, 5)}"

    def excerpt(self, line: int) -> str:
        """The start of a line, for a message."""
        return repr(", ".join(filter(None, self.cells.loc[line]))[:60])


def check_extent(rows: int, columns: int) -> None:
    if columns > limits.COLUMNS:
        raise InputError(f"It has {columns:,} columns, over the limit of {limits.COLUMNS:,}.")
    if 8 * rows * columns > limits.DENSE_BYTES:
        raise InputError(
            f"It spans {rows:,} rows and {columns:,} columns, over the limit of "
            f"{limits.DENSE_BYTES // 8:,} cells."
        )


def check_bytes(size: int, state: str = "") -> None:
    if size > limits.FILE_BYTES:
        raise InputError(f"It is larger{state} than the limit of {limits.FILE_BYTES / 2**30:g} GiB.")


def collect(records: Iterator[Record]) -> tuple[pd.DataFrame, pd.Series]:
    """The cells and lengths of a grid, gathered in batches so that few Python strings live at once."""
    import pyarrow as pa

    chunks: list[list[pa.Array]] = []
    lines: list[int] = []
    lengths: list[int] = []
    while batch := list(islice(records, _BATCH_ROWS)):
        numbers, rows = zip(*batch, strict=True)
        width = max(len(chunks), *map(len, rows))
        check_extent(len(lines) + len(rows), width)
        chunks += [[pa.repeat("", len(lines))] for _ in range(width - len(chunks))]
        columns = zip_longest(*rows, fillvalue="")
        for chunk, cells in zip_longest(chunks, columns, fillvalue=("",) * len(rows)):
            chunk.append(pa.array(cells, pa.string()))  # type: ignore[union-attr]
        lines += numbers
        lengths += map(len, rows)
    index = pd.Index(np.array(lines, dtype=np.int64))
    table = {j: trimmed(pa.chunked_array(chunk)) for j, chunk in enumerate(chunks)}
    return pd.DataFrame(table, index=index, copy=False), pd.Series(lengths, index=index, dtype=np.int64)


def trimmed(column: Any) -> pd.arrays.ArrowStringArray:
    """An Arrow column as pandas text, without the spaces around each cell."""
    import pyarrow as pa
    import pyarrow.compute as pc

    return pd.arrays.ArrowStringArray(
        pc.utf8_trim_whitespace(column.cast(pa.large_string()).combine_chunks())
    )
