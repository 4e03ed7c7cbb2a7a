"""An array's blocks regrouped into chunks of one size, which Zarr requires.

Dask's own `rechunk` writes out every task at once, which takes seconds for each variable of a large study.
"""

import bisect
import itertools
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from fstensor.engine.compiling import Array

Chunks = tuple[tuple[int, ...], ...]


def even_chunks(chunks: Chunks) -> Chunks:
    return tuple(map(_even, chunks)) if all(map(sum, chunks)) else chunks


def _even(sizes: tuple[int, ...]) -> tuple[int, ...]:
    size, total = max(sizes), sum(sizes)
    if min(sizes[:-1], default=size) == size and sizes[-1]:
        return sizes
    size = total if len(sizes) == 2 else size
    return (size,) * (total // size) + (total % size,) * bool(total % size)


class EvenBlocks(Mapping[Any, Any]):
    """The tasks that make the array `name` from the array `source`. Each is written when it is asked for."""

    def __init__(self, name: str, source: str, old: Chunks, new: Chunks) -> None:
        self._name, self._source, self._counts = name, source, tuple(map(len, new))
        self._old, self._new = ([[0, *itertools.accumulate(sizes)] for sizes in one] for one in (old, new))

    def __len__(self) -> int:
        return math.prod(self._counts)

    def __iter__(self) -> Iterator[Any]:
        return itertools.product([self._name], *map(range, self._counts))

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple) or key[0] != self._name:
            raise KeyError(key)
        spans = [edges[at : at + 2] for edges, at in zip(self._new, key[1:], strict=True)]
        pieces = list(itertools.product(*map(_overlaps, self._old, spans)))
        keys = [(self._source, *(block for block, _, _ in piece)) for piece in pieces]
        moves = [(tuple(axis[1] for axis in piece), tuple(axis[2] for axis in piece)) for piece in pieces]
        return partial(_joined, tuple(stop - start for start, stop in spans), moves), *keys


def _overlaps(edges: list[int], span: list[int]) -> list[tuple[int, slice, slice]]:
    """Each block within the span, with the part to take from it and where that goes."""
    start, stop = span
    found = []
    for block in range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop)):
        at, low, high = edges[block], max(start, edges[block]), min(stop, edges[block + 1])
        found.append((block, slice(low - at, high - at), slice(low - start, high - start)))
    return found


def _joined(shape: tuple[int, ...], moves: list[tuple[Any, Any]], *blocks: Array) -> Array:
    if len(blocks) == 1:
        return blocks[0][moves[0][0]]
    joined = np.empty(shape, np.result_type(*blocks))
    for block, (taken, place) in zip(blocks, moves, strict=True):
        joined[place] = block[taken]
    return joined
