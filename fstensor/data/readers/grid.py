"""The cells of a text file or a sheet, before any is taken for a header or a number."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.errors import InputError, listed

# Few enough for the garbage collector to stay cheap.
_BATCH_ROWS = 512

Record = tuple[int, list[str]]


@dataclass(frozen=True)
class Grid:
    """Trimmed text, "" where there is none, with rows indexed by their line in the file.

    `lengths` counts the fields written on each line. `separator` is None for a sheet, whose
    `native` marks the cells that it stores as numbers. `quoted` marks words for a missing value that are in
    quotes although other cells are not, which is how R tells the text "NA" from a missing value.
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
        return f"{noun}{'s' * (len(numbers) > 1)} {listed(numbers, 5)}"

    def excerpt(self, line: int) -> str:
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
