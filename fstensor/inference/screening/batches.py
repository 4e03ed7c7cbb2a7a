"""A table of any size and in any order, as batches of whole groups.

The rows are dealt by the hash of their group into buckets on disk, each of which then fits in memory.
"""

import math
import os
import pickle
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.data.common.labels import folded, match_name
from fstensor.data.frames import as_frame
from fstensor.data.readers.pieces import expected_bytes, read_pieces
from fstensor.data.readers.read import Options
from fstensor.dataset.graph import block_bytes
from fstensor.errors import InputError

# A batch ends at this many groups or rows: under a second's work for a linear model.
_BATCH_GROUPS = 50
_BATCH_ROWS = 10_000
_MOST_BUCKETS = 1024
# A dot that stands for all the other columns, and is no part of a name or a number.
_DOT = re.compile(r"(?<![\w`)])\.(?![\w`])")


@dataclass(frozen=True)
class Columns:
    """The table's columns by their use. One may have several."""

    by: list[str]
    searched: list[str]  # those that the model may read
    carried: list[str]

    @classmethod
    def of(
        cls, names: Sequence[str], by: Sequence[Any], carry: Sequence[Any], texts: Sequence[str]
    ) -> "Columns":
        """`texts` are the formulas, and the other arguments that may name columns."""
        by = list(dict.fromkeys(match_name(name, names) for name in by))
        carried = list(dict.fromkeys(match_name(name, names) for name in carry))
        text = " ".join(texts)
        takes_all = bool(_DOT.search(text))
        searched = [
            match_name(name, names)  # which refuses two columns of one name
            for name in names
            if _is_named(name, text) or (takes_all and name not in (*by, *carried))
        ]
        return cls(by, searched, [name for name in carried if name not in by])

    @property
    def all(self) -> list[str]:
        return list(dict.fromkeys([*self.by, *self.carried, *self.searched]))


def _is_named(name: str, text: str) -> bool:
    """Whether the text may name the column, in any spelling that a formula accepts. It errs towards yes."""
    if name.isidentifier():
        return folded(name) in map(folded, re.findall(r"\w+", text) + re.findall(r"`([^`]+)`", text))
    return re.sub(r"\W", "", folded(name)) in re.sub(r"\W", "", folded(text))


@dataclass(frozen=True)
class Batch:
    """Whole groups, one after another, each in the order of the table."""

    table: pd.DataFrame
    positions: Array  # of its rows in the whole table
    edges: Array  # where each group starts, and where the last one ends

    def groups(self) -> Iterator[pd.DataFrame]:
        for first, end in zip(self.edges[:-1], self.edges[1:], strict=True):
            yield self.table.iloc[first:end]


class GroupedTable:
    """The table, read once and kept in the private `folder`. `by`, `carry` and `texts` are as in `Columns`.

    Attributes:
        rows: Their number.
        levels: For each categorical column but those of `by`, its categories in their order.
        as_written: Those of `by` that were read from a file as text, whatever they spell.
    """

    def __init__(
        self,
        data: Any,
        by: Sequence[Any],
        carry: Sequence[Any],
        texts: Sequence[str],
        reading: Options,
        folder: Path,
    ) -> None:
        def wanted(names: Sequence[str]) -> list[str]:
            self.columns = Columns.of(names, by, carry, texts)
            return self.columns.all

        self._is_file = isinstance(data, str | os.PathLike)
        if self._is_file:
            codes = [str(name) for name in carry if not _is_named(str(name), " ".join(texts))]
            reading = replace(reading, factors=list(map(str, by)), codes=codes)
            pieces: Iterable[pd.DataFrame] = read_pieces(data, reading, wanted, block_bytes())
            count = min(math.ceil(expected_bytes(data) / block_bytes()), _MOST_BUCKETS) or 1
        else:
            frame = as_frame(data)
            pieces = [frame[wanted(frame.columns.tolist())]]
            count = 1
        self._buckets = [folder / f"bucket-{number}" for number in range(count)]
        self.rows = 0
        self.levels: dict[str, pd.CategoricalDtype] = {}
        for piece in pieces:
            self._deal(self._without_categories(piece))
        if not self.rows:
            raise InputError("The table has no rows.")
        is_text = [
            isinstance(dtype, pd.CategoricalDtype) and dtype.categories.inferred_type == "string"
            for dtype in piece.dtypes
        ]
        text = piece.columns[is_text].difference(reading.text)
        self.as_written = [name for name in self.columns.by if name in text and self._is_file]

    def discard(self) -> None:
        for bucket in self._buckets:
            bucket.unlink(missing_ok=True)

    def batches(self) -> Iterator[Batch]:
        """The same ones in every process, so that a run can be resumed."""
        for bucket in filter(Path.exists, self._buckets):
            tables, positions = zip(*_unpickled(bucket), strict=True)
            table = pd.concat(tables) if len(tables) > 1 else tables[0]
            codes = table[self.columns.by].pipe(_group_codes)
            order = np.argsort(codes, kind="stable")
            table = with_levels(table.iloc[order], self.levels)
            rows = np.concatenate(positions)[order]
            edges = np.append(0, np.cumsum(np.bincount(codes)))
            first = 0
            while first < len(edges) - 1:
                full = int(np.searchsorted(edges, edges[first] + _BATCH_ROWS))
                last = min(first + _BATCH_GROUPS, full, len(edges) - 1)
                span = slice(edges[first], edges[last])
                yield Batch(table.iloc[span], rows[span], edges[first : last + 1] - edges[first])
                first = last

    def _without_categories(self, piece: pd.DataFrame) -> pd.DataFrame:
        """The categories of a file's pieces are joined in `levels`, if the column has them in every piece."""
        plain = {}
        for name, dtype in piece.dtypes.items():
            known = self.levels.pop(name, None if self.rows else dtype)
            if not isinstance(dtype, pd.CategoricalDtype):
                continue
            plain[name] = plain_values(piece[name])
            # A file's other columns may be codes, with as many categories as rows.
            is_kept = name not in self.columns.by and (name in self.columns.searched or not self._is_file)
            if is_kept and known is not None:
                self.levels[name] = pd.CategoricalDtype(
                    known.categories.union(dtype.categories), dtype.ordered
                )
        return piece.assign(**plain)

    def _deal(self, piece: pd.DataFrame) -> None:
        positions = np.arange(self.rows, self.rows + len(piece))
        self.rows += len(piece)
        hashes = np.zeros(len(piece), dtype=np.uint64)
        for name in self.columns.by if len(self._buckets) > 1 else ():
            codes, keys = pd.factorize(piece[name])
            hashes += np.append(pd.util.hash_array(_spelled(keys)), np.uint64(0))[codes]
        numbers = (hashes % len(self._buckets)).astype(np.int64)
        order = np.argsort(numbers, kind="stable")
        parts = np.split(order, np.cumsum(np.bincount(numbers, minlength=len(self._buckets)))[:-1])
        for bucket, rows in zip(self._buckets, parts, strict=True):
            if rows.size:
                with bucket.open("ab") as file:
                    pickle.dump((piece.iloc[rows], positions[rows]), file, pickle.HIGHEST_PROTOCOL)


def plain_values(column: pd.Series) -> pd.Series:
    """A categorical column in its categories' own type. Whole numbers stay whole if some are missing."""
    dtype = column.cat.categories.dtype
    return column.astype(object if dtype.kind in "iub" and column.hasnans else dtype)


def with_levels(table: pd.DataFrame, levels: dict[str, pd.CategoricalDtype]) -> pd.DataFrame:
    return table.astype({name: dtype for name, dtype in levels.items() if name in table.columns})


def _spelled(keys: pd.Index) -> Array:
    """A whole number is of another type in a piece of a file where some are missing."""
    return np.array([str(key) for key in keys.tolist()], dtype=object)


def _group_codes(keys: pd.DataFrame) -> Array:
    """A number from 0 for each row's group. Missing keys make a group of their own."""
    columns = [pd.factorize(column)[0] for _, column in keys.items()]
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def _unpickled(bucket: Path) -> Iterator[Any]:
    with bucket.open("rb") as file:
        while file.peek(1):
            yield pickle.load(file)
