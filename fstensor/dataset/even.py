"""An array's blocks regrouped: into chunks of one size, which Zarr requires, or into one array."""

import bisect
import itertools
import operator
from functools import partial
from typing import Any

import dask.core
import dask.threaded
import numpy as np
from dask.callbacks import Callback
from dask.optimization import cull

from fstensor._jit import Array
from fstensor.dataset.tasks import Chunks, Layer


def even_chunks(chunks: Chunks) -> Chunks:
    return tuple(map(_even, chunks)) if all(map(sum, chunks)) else chunks


def _even(sizes: tuple[int, ...]) -> tuple[int, ...]:
    size, total = max(sizes), sum(sizes)
    if min(sizes[:-1], default=size) == size and sizes[-1]:
        return sizes
    size = total if len(sizes) == 2 else size
    return (size,) * (total // size) + (total % size,) * bool(total % size)


def regrouped(array: Any, chunks: Chunks) -> Layer:
    old, new = ([[0, *itertools.accumulate(sizes)] for sizes in one] for one in (array.chunks, chunks))
    return Layer(f"even-{array.name}", chunks, partial(_task, array.name, old, new), array)


def _task(source: str, old: list[list[int]], new: list[list[int]], *index: int) -> Any:
    spans = [edges[at : at + 2] for edges, at in zip(new, index, strict=True)]
    pieces = list(itertools.product(*map(_overlaps, old, spans)))
    keys = [(source, *(block for block, _, _ in piece)) for piece in pieces]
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


def assembled(array: Any) -> Array:
    """The values of a Dask array. Each block is stored as it comes, so that few are held at once."""
    values, graph = np.empty(array.shape, array.dtype), {}
    stores: list[Any] = []
    for layer in array.dask.layers.values():
        graph.update(layer)
    edges = [[0, *itertools.accumulate(sizes)] for sizes in array.chunks]
    for index in itertools.product(*map(range, array.numblocks)):
        region = tuple(slice(*own[at : at + 2]) for own, at in zip(edges, index, strict=True))
        stores.append(("store", *index))
        graph[stores[-1]] = partial(operator.setitem, values, region), (array.name, *index)
    # One block needs no scheduler, unless someone is watching that.
    (dask.threaded.get if stores[1:] or Callback.active else dask.core.get)(cull(graph, stores)[0], stores)
    return values
