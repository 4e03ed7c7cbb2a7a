"""Computing large lazy arrays a few blocks at a time, on whatever scheduler is active."""

import itertools
import math
import sys
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.base
import dask.system
import dask.threaded
import numpy as np
import xarray as xr
from dask.optimization import cull

from fstensor.engine.compiling import Array
from fstensor.tensor.graph import COMPUTED

# Tasks whose names start so read a local file.
STORED = "stored-"
_BYTES_PER_THREAD = 24 * 2**20
_PARTS_PER_THREAD = 8
_PROGRESS_DELAY = 1.5


@dataclass(frozen=True)
class Piece:
    """One block of one variable."""

    name: Hashable
    index: tuple[int, ...]
    region: tuple[slice, ...]
    nbytes: int


def parts_of(variables: Mapping[Any, xr.Variable]) -> list[list[Piece]]:
    """The variables' blocks, with those that come from the same searches together."""
    parts: dict[tuple[int, ...], list[Piece]] = {}
    for name, found in variables.items():
        edges = [[0, *itertools.accumulate(sizes)] for sizes in found.data.chunks]
        axes = [found.dims.index(dim) if dim in found.dims else None for dim in ("lam", "replicate", "m")]
        for index in np.ndindex(*found.data.numblocks):
            region = tuple(slice(edge[i], edge[i + 1]) for edge, i in zip(edges, index, strict=True))
            nbytes = math.prod(span.stop - span.start for span in region) * found.dtype.itemsize
            place = tuple(0 if axis is None else region[axis].start for axis in axes)
            parts.setdefault(place, []).append(Piece(name, index, region, nbytes))
    return [parts[place] for place in sorted(parts)]


def progress_bar(description: str, total: int, done: int = 0) -> Any:
    """Appears once the work has lasted a while, and only in a terminal or a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} remaining"
    return tqdm(
        desc=description,
        total=total,
        initial=done,
        disable=not watched,
        delay=_PROGRESS_DELAY,
        bar_format=layout,
        smoothing=0.1,
        leave=False,
    )


class Stream:
    def __init__(self, variables: Mapping[Any, xr.Variable]) -> None:
        self._arrays = {name: found.data for name, found in variables.items()}
        self._graph: dict[Any, Any] = {}
        for array in self._arrays.values():
            self._graph.update(array.__dask_graph__())
        self._get: Any = dask.base.get_scheduler() or dask.threaded.get
        self._client = getattr(self._get, "__self__", None)
        if self._client and not any(_name(key).startswith(COMPUTED) for key in self._graph):
            self._get, self._client = dask.threaded.get, None  # only reading: a cluster would add traffic

    def compute(self, parts: Sequence[Sequence[Piece]]) -> Iterator[list[Array]]:
        """The values of each part in turn."""
        first = 0
        while first < len(parts):
            threads = sum(self._client.nthreads().values()) if self._client else dask.system.CPU_COUNT
            threads = min(max(threads, 1), 64)
            last, nbytes = first, 0
            while last < len(parts) and last - first < _PARTS_PER_THREAD * threads:
                if nbytes > _BYTES_PER_THREAD * threads and (last - first) % threads == 0:
                    break
                last, nbytes = last + 1, nbytes + sum(piece.nbytes for piece in parts[last])
            keys = [[(self._arrays[p.name].name, *p.index) for p in part] for part in parts[first:last]]
            yield from ([np.asarray(block) for block in part] for part in self._run(keys))
            first = last

    def _run(self, keys: list[list[Any]]) -> Any:
        graph, _ = cull(self._graph, keys)
        if not self._client:
            return self._get(graph, keys)
        # Workers need no shared disk: what they need of an archive is read here and sent.
        stored = [key for key in graph if _name(key).startswith(STORED)]
        graph.update(zip(stored, dask.get(graph, stored), strict=True))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._get(graph, keys)


def _name(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)
