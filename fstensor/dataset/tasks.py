"""Dask arrays whose tasks are written when they are asked for.

Dask's own `blockwise` and `from_array` cost more to set up than a small search takes, and `rechunk` writes
out every task at once, which takes seconds for each variable of a large study.
"""

import hashlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from fstensor._version import __version__

Chunks = tuple[tuple[int, ...], ...]


def fingerprint(*parts: Any) -> str:
    """A name for a computation that is the same in every process, so that a save can be resumed."""
    digest = hashlib.sha256(__version__.encode())
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype.str}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()[:32]


def split(chunks: tuple[int, ...], most: int) -> tuple[int, ...]:
    parts = ((most,) * (size // most) + (size % most,) * bool(size % most) for size in chunks)
    return tuple(itertools.chain(*parts)) or (0,)


class Tasks(Mapping[Any, Any]):
    """One task for each block, which `write` makes from the block's indices."""

    def __init__(self, name: str, chunks: Chunks, write: Callable[..., Any]) -> None:
        self._name, self._counts, self._write = name, tuple(map(len, chunks)), write

    def __len__(self) -> int:
        return math.prod(self._counts)

    def __iter__(self) -> Iterator[Any]:
        return itertools.product([self._name], *map(range, self._counts))

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple) or key[0] != self._name:
            raise KeyError(key)
        return self._write(*key[1:])


class Layer:
    """The tasks of one step, with those of the `sources` whose blocks they read."""

    def __init__(self, name: str, chunks: Chunks, write: Callable[..., Any], *sources: Any) -> None:
        lazy = [source for source in sources if source is not None and source.dask is not None]
        layers = {key: layer for source in lazy for key, layer in source.dask.layers.items()}
        needs = {key: below for source in lazy for key, below in source.dask.dependencies.items()}
        layers[name], needs[name] = Tasks(name, chunks, write), {source.name for source in lazy}
        self.name, self.chunks, self.dask = name, chunks, HighLevelGraph(layers, needs)

    def array(self, dtype: Any, kind: type[da.Array] = da.Array) -> da.Array:
        return kind(self.dask, self.name, self.chunks, meta=np.empty((0,) * len(self.chunks), dtype))


class Cut:
    """An array cut along its first axes, whose blocks tasks read: by key if it is lazy, else as views."""

    def __init__(self, array: Any, *leading: tuple[int, ...]) -> None:
        self.chunks: Chunks = (*leading, *((size,) for size in array.shape[len(leading) :]))
        self.dask: HighLevelGraph | None = None
        if isinstance(array, da.Array):
            array = array if array.chunks == self.chunks else array.rechunk(self.chunks)
            self.name, self.dask, self._values = array.name, array.dask, None
        else:
            self._values = np.ascontiguousarray(array)
            self.name = fingerprint(self._values, leading)

    @cached_property
    def _edges(self) -> list[list[int]]:
        return [[0, *itertools.accumulate(sizes)] for sizes in self.chunks]

    def __call__(self, *index: int) -> Any:
        if self._values is None:
            return self.name, *index, *[0] * (len(self.chunks) - len(index))
        return self._values[
            tuple(slice(*edges[at : at + 2]) for edges, at in zip(self._edges, index, strict=False))
        ]
