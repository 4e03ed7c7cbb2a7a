"""Computing large lazy arrays a few blocks at a time, on whatever scheduler is active.

A *piece* is one block of one variable. A *part* is the pieces of all variables that come from the same
searches. A *job* is the parts that go to the scheduler together.
"""

import contextlib
import ctypes
import math
import warnings
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask
import dask.base
import dask.system
import dask.threaded
import numpy as np
import xarray as xr
from dask.optimization import cull

from fstensor._jit import Array
from fstensor.dataset.dask_internals import cluster, finest, layers_of
from fstensor.dataset.graph import block_bytes
from fstensor.dataset.tasks import COMPUTED, STORED, block_edges, block_region
from fstensor.errors import InputError

# Results under way, in blocks of `block_bytes()`.
_BLOCKS_PER_JOB = 2
_BLOCKS_PER_THREAD = 3
_MOST_BLOCKS = 32


@dataclass(frozen=True)
class Piece:
    """One block of one variable."""

    name: Hashable
    index: tuple[int, ...]
    region: tuple[slice, ...]
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.stop - span.start for span in self.region)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def parts_of(variables: Mapping[Any, xr.Variable]) -> list[list[Piece]]:
    """The variables' blocks, with those that come from the same searches together."""
    parts: dict[tuple[int, ...], list[Piece]] = {}
    for name, variable in variables.items():
        array = finest(variable.data)
        edges = block_edges(array.chunks)
        leading = [
            variable.dims.index(dim) if dim in variable.dims else None for dim in ("lam", "replicate", "m")
        ]
        others = [axis for axis in range(variable.ndim) if axis not in leading]
        for index in np.ndindex(*array.numblocks):
            region = block_region(edges, index)
            place = tuple(0 if axis is None else region[axis].start for axis in leading)
            within = tuple(index[axis] for axis in others)
            if any(within):
                place += within
            parts.setdefault(place, []).append(Piece(name, index, region, variable.dtype))
    return [parts[place] for place in sorted(parts)]


@dataclass
class _Job:
    """Parts that are computed together."""

    parts: list[Sequence[Piece]] = field(default_factory=list)
    keys: list[list[Any]] = field(default_factory=list)
    graph: dict[Any, Any] = field(default_factory=dict)
    nbytes: int = 0


# Starts a job, and returns the function that waits for its results.
_Start = Callable[[_Job], Callable[[], Any]]


class Stream:
    """Keeps a few jobs under way, so that no thread waits and each part is handed over when it is done."""

    def __init__(self, variables: Mapping[Any, xr.Variable], culled: bool = False) -> None:
        self._arrays = {name: finest(variable.data) for name, variable in variables.items()}
        self._graph: dict[Any, Any] = {}
        layers: dict[str, Mapping[Any, Any]] = {}
        for array in self._arrays.values():
            layers.update(layers_of(array, culled))
        for layer in layers.values():
            self._graph.update(layer)
        # False where the values are only read or copied.
        self.computes = any(name.startswith(COMPUTED) for name in layers)
        self._get: Any = dask.base.get_scheduler() or dask.threaded.get
        self._client = cluster()
        if self._client and not self.computes and not _held_by_cluster(self._graph):
            self._get = dask.threaded.get  # a cluster would only add traffic
            self._client = None
        self._local_threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT

    def compute(self, parts: Sequence[Sequence[Piece]]) -> Generator[list[Array], None, None]:
        """The values of each part in turn."""
        running: deque[tuple[_Job, Callable[[], Any]]] = deque()
        with self._scheduler() as start:
            try:
                for number, job in enumerate(self._jobs(parts)):
                    if number % 8 == 0:  # a cluster can grow
                        threads = self._threads()
                        room = block_bytes() * min(_BLOCKS_PER_THREAD * threads, _MOST_BLOCKS)
                    running.append((job, start(job)))
                    while len(running) > 2 * threads or sum(begun.nbytes for begun, _ in running) > room:
                        yield from _results(*running.popleft())
                while running:
                    yield from _results(*running.popleft())
            finally:
                running.clear()  # a cluster cancels the tasks whose futures are gone
                if sum(piece.nbytes for part in parts for piece in part) > 4 * block_bytes():
                    _give_back_memory()

    def tasks(self, part: Sequence[Piece]) -> dict[Any, Any]:
        """All that must be run to compute a part."""
        return cull(self._graph, self._keys(part))[0]

    def _keys(self, part: Sequence[Piece]) -> list[Any]:
        return [(self._arrays[piece.name].name, *piece.index) for piece in part]

    def _jobs(self, parts: Sequence[Sequence[Piece]]) -> Iterator[_Job]:
        """Neighbours that need the same searches share a job, so that the searches are run once."""
        job = _Job()
        # An unknown scheduler runs one job at a time and may be slow to start, so it gets large ones.
        known = self._client or self._get in (dask.threaded.get, dask.get)
        least = 1 if known else 8 * self._local_threads
        for part in parts:
            graph = self.tasks(part)
            shares = any(key in job.graph and _name(key).startswith(COMPUTED) for key in graph)
            if job.nbytes >= _BLOCKS_PER_JOB * block_bytes() or (len(job.parts) >= least and not shares):
                yield job
                job = _Job()
            job.parts.append(part)
            job.keys.append(self._keys(part))
            job.graph |= graph
            job.nbytes += sum(piece.nbytes for piece in part)
        if job.parts:
            yield job

    def _threads(self) -> int:
        return max(1, sum(self._client.nthreads().values())) if self._client else int(self._local_threads)

    @contextlib.contextmanager
    def _scheduler(self) -> Iterator[_Start]:
        if self._client:
            yield self._start_on_cluster
        elif self._get is not dask.threaded.get:
            yield lambda job: partial(self._get, job.graph, job.keys)
        else:
            # Dask's scheduler blocks its caller, so each job has a thread that only waits for the workers.
            workers = ThreadPoolExecutor(self._local_threads)
            waiters = ThreadPoolExecutor(self._local_threads + 1)
            # Dask's global callbacks cannot be shared between threads.
            get = partial(dask.threaded.get, pool=workers, callbacks=())
            try:
                yield lambda job: waiters.submit(get, job.graph, job.keys).result
            finally:
                for pool in (waiters, workers):
                    pool.shutdown(wait=False, cancel_futures=True)

    def _start_on_cluster(self, job: _Job) -> Callable[[], Any]:
        # Workers need no shared disk: what they need of an archive is read here and sent.
        stored = [
            key for key, task in job.graph.items() if _name(key).startswith(STORED) and type(task) is tuple
        ]
        reads, _ = cull(job.graph, stored)  # some versions of `dask.get` run every task that they are given
        graph = job.graph | dict(zip(stored, dask.get(reads, stored), strict=True))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return partial(self._client.gather, self._client.get(graph, job.keys, sync=False))


def computed(variable: xr.Variable) -> Array:
    """The values of a small variable. Unlike `values`, this sends a cluster what it needs of an archive."""
    if variable.chunks is None:
        return variable.values
    values = np.empty(variable.shape, variable.dtype)
    variables = {"values": variable}
    parts = parts_of(variables)
    # Culled first, so that the graph of a whole study is not built for one slice of it.
    for part, blocks in zip(parts, Stream(variables, culled=True).compute(parts), strict=True):
        for piece, block in zip(part, blocks, strict=True):
            values[piece.region] = block
    return values


def _results(job: _Job, wait: Callable[[], Any]) -> Iterator[list[Array]]:
    """The blocks of each part of the job, checked against what their arrays declare."""
    for part, blocks in zip(job.parts, wait(), strict=True):
        for piece, block in zip(part, blocks, strict=True):
            dtype = np.result_type(block)
            if np.shape(block) != piece.shape or not np.can_cast(dtype, piece.dtype, "same_kind"):
                raise InputError(
                    f"A block of {piece.name!r} is {dtype} of shape {np.shape(block)}, "
                    f"but its Dask array declares {piece.dtype} of shape {piece.shape}."
                )
        yield [np.asarray(block, dtype=piece.dtype) for piece, block in zip(part, blocks, strict=True)]


def _give_back_memory() -> None:
    """The GNU C library keeps what worker threads have freed, where no other thread can use it."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _held_by_cluster(graph: Mapping[Any, Any]) -> bool:
    from distributed.client import futures_of

    return bool(futures_of(dict(graph)))


def _name(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)
