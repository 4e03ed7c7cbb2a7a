"""Dask arrays whose tasks are written when they are asked for.

Dask's own `blockwise` and `from_array` cost more to set up than a small search takes, and `rechunk` writes
out every task at once, which takes seconds for each variable of a large study.
"""

import bisect
import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask.array as da
import dask.core
import dask.threaded
import numpy as np
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull

from fstensor._jit import Array
from fstensor._jit.progress import progress_bar
from fstensor._jit.threads import in_threads
from fstensor._version import __version__
from fstensor.forward.refits import EXACT_UNITS

# How the names of tasks begin.
COMPUTED = "fstensor-"  # these draw, search or monitor, and so are worth sending to a cluster
MONITORED = f"{COMPUTED}monitor-"
OBSERVED = "observed-"  # these hold the observed data's records
STORED = "stored-"  # these read a local file

# For each axis, the sizes of its blocks.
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


def split(sizes: tuple[int, ...], most: int) -> tuple[int, ...]:
    """The sizes of blocks, with each cut into parts of at most `most`."""
    parts: list[int] = []
    for size in sizes:
        whole, rest = divmod(size, most)
        parts += [most] * whole
        if rest:
            parts.append(rest)
    return tuple(parts) or (0,)


def block_edges(chunks: Iterable[Iterable[int]]) -> list[list[int]]:
    """For each axis, where each block starts, and where the last one ends."""
    return [[0, *itertools.accumulate(sizes)] for sizes in chunks]


def block_region(edges: list[list[int]], index: Iterable[int]) -> tuple[slice, ...]:
    """The slices of the block with this index, which may leave out the last axes."""
    return tuple(slice(axis[i], axis[i + 1]) for axis, i in zip(edges, index, strict=False))


class Tasks(Mapping[Any, Any]):
    """One task for each block, which `write` makes from the block's indices."""

    def __init__(self, name: str, chunks: Chunks, write: Callable[..., Any]) -> None:
        self._name = name
        self._counts = tuple(map(len, chunks))
        self._write = write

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
        layers[name] = Tasks(name, chunks, write)
        dependencies = {key: below for source in lazy for key, below in source.dask.dependencies.items()}
        dependencies[name] = {source.name for source in lazy}
        self.name = name
        self.chunks = chunks
        self.dask = HighLevelGraph(layers, dependencies)

    def array(self, dtype: Any, kind: type[da.Array] = da.Array) -> da.Array:
        return kind(self.dask, self.name, self.chunks, meta=np.empty((0,) * len(self.chunks), dtype))


class TaskInput:
    """An array, lazy or not, cut into blocks along its `leading` axes for tasks to read.

    Called with a block's index, it gives what a task holds: the block's key, or else its values.
    """

    def __init__(self, array: Any, *leading: tuple[int, ...]) -> None:
        self.chunks: Chunks = (*leading, *((size,) for size in array.shape[len(leading) :]))
        self.dask: HighLevelGraph | None = None
        self._values: Array | None = None
        if isinstance(array, da.Array):
            if array.chunks != self.chunks:
                array = array.rechunk(self.chunks)
            self.name = array.name
            self.dask = array.dask
        else:
            self._values = np.ascontiguousarray(array)
            self.name = fingerprint(self._values, leading)

    @cached_property
    def _edges(self) -> list[list[int]]:
        return block_edges(self.chunks)

    def __call__(self, *index: int) -> Any:
        if self._values is None:
            return self.name, *index, *[0] * (len(self.chunks) - len(index))
        return self._values[block_region(self._edges, index)]


def even_chunks(chunks: Chunks) -> Chunks:
    """Chunks of one size along each axis, but for a smaller last one, as Zarr requires."""
    return tuple(map(_even_sizes, chunks)) if all(map(sum, chunks)) else chunks


def _even_sizes(sizes: tuple[int, ...]) -> tuple[int, ...]:
    largest = max(sizes)
    if min(sizes[:-1], default=largest) == largest and sizes[-1]:
        return sizes
    total = sum(sizes)
    return (total,) if len(sizes) == 2 else split((total,), largest)


def rechunked(array: da.Array, chunks: Chunks) -> Layer:
    """`array.rechunk(chunks)`, with each task written when it is asked for."""
    write = partial(_rechunk_task, array.name, block_edges(array.chunks), block_edges(chunks))
    return Layer(f"rechunk-even-{array.name}", chunks, write, array)


class _Overlap(NamedTuple):
    """Along one axis, the part of an old block that lies within a new one."""

    block: int
    source: slice
    target: slice


def _rechunk_task(name: str, old_edges: list[list[int]], new_edges: list[list[int]], *index: int) -> Any:
    region = block_region(new_edges, index)
    keys = []
    copies = []
    for overlaps in itertools.product(*map(_overlaps, old_edges, region)):
        block, source, target = zip(*overlaps, strict=True)
        keys.append((name, *block))
        copies.append((source, target))
    shape = tuple(span.stop - span.start for span in region)
    return partial(_copy_together, shape, copies), *keys


def _overlaps(edges: list[int], span: slice) -> Iterator[_Overlap]:
    for block in range(bisect.bisect_right(edges, span.start) - 1, bisect.bisect_left(edges, span.stop)):
        low = max(span.start, edges[block])
        high = min(span.stop, edges[block + 1])
        source = slice(low - edges[block], high - edges[block])
        yield _Overlap(block, source, slice(low - span.start, high - span.start))


def _copy_together(shape: tuple[int, ...], copies: list[tuple[Any, Any]], *blocks: Array) -> Array:
    if len(blocks) == 1:
        source, _ = copies[0]
        return blocks[0][source]
    joined = np.empty(shape, np.result_type(*blocks))
    for block, (source, target) in zip(blocks, copies, strict=True):
        joined[target] = block[source]
    return joined


def assembled(array: da.Array) -> Array:
    """The values of a Dask array. Each block is stored as it comes, so that few are held at once."""
    values = np.empty(array.shape, array.dtype)
    graph: dict[Any, Any] = {}
    for layer in array.dask.layers.values():
        graph.update(layer)
    edges = block_edges(array.chunks)

    def store(region: tuple[slice, ...], block: Array) -> None:
        values[region] = block
        progress.update()

    keys: list[Any] = []
    for index in itertools.product(*map(range, array.numblocks)):
        key = ("store", *index)
        graph[key] = partial(store, block_region(edges, index)), (array.name, *index)
        keys.append(key)
    # One block needs no scheduler, unless someone is watching that.
    get = dask.threaded.get if len(keys) > 1 or Callback.active else dask.core.get
    with progress_bar("Computing", len(keys)) as progress:
        is_one_long_block = get is dask.core.get and values.size > EXACT_UNITS
        in_threads(partial(get, cull(graph, keys)[0]), [keys], may_be_long=is_one_long_block)
    return values
