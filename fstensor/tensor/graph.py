"""How searches are cut into Dask blocks, and how a function of a block becomes lazy variables."""

import contextlib
import hashlib
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.utils import parse_bytes

from fstensor._version import __version__
from fstensor.engine.compiling import Array, compiled
from fstensor.plugin.block import Block
from fstensor.tensor.code import Code
from fstensor.tensor.dask_internals import finest, guarded, require_task_graphs
from fstensor.tensor.records import Reader
from fstensor.tensor.schema import State

# Tasks whose names start so are worth sending to a cluster.
COMPUTED = "fstensor-"
MONITORED = f"{COMPUTED}monitor-"
_BLOCK_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Result:
    dims: Mapping[str, int]  # beside lam, m and replicate
    dtype: str
    per_step: bool = True


def fingerprint(*parts: Any) -> str:
    """A name for a computation that is the same in every process, so that a save can be resumed."""
    digest = hashlib.sha256(__version__.encode())
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()[:32]


def state_fingerprint(state: State) -> str:
    """All that a task may read, but for the records and the replicates' responses."""
    problem, labels = state.problem, (state.responses, state.varied)
    arrays = problem.y, problem.X, problem.weights, *problem.columns.values(), state.power, state.search_power
    return fingerprint(state.inputs, Code(state.model).digest, labels, *arrays)


def block_bytes() -> int:
    return min(_BLOCK_BYTES, parse_bytes(dask.config.get("array.chunk-size")))


def replicates_per_block(state: State) -> int:
    """Enough searches to hide Dask's overhead, and few enough to keep their working arrays small."""
    n, p, v = state.problem.shape
    return max(1, block_bytes() // (8 * n * (p + 2 * v) ** 2))


def split(chunks: tuple[int, ...], most: int) -> tuple[int, ...]:
    return tuple(min(most, size - first) for size in chunks for first in range(0, size, most)) or (0,)


def lazy(array: Any, chunks: Any) -> da.Array:
    require_task_graphs()
    if isinstance(array, da.Array):
        return finest(array).rechunk(chunks)
    return da.from_array(array, chunks, name=f"array-{fingerprint(array, chunks)}")


def over_blocks(
    state: State,
    function: Callable[[Block], Mapping[str, Array]],
    identity: str,
    results: Mapping[str, Result],
) -> dict[str, xr.Variable]:
    """Lazy variables (lam, m, own dimensions, replicate) from a function that returns (replicate, m, own).

    A task covers one λ and a run of replicates, and of steps too where the results are dense.
    """
    per_step = all(result.per_step for result in results.values())
    m = state.m if per_step else state.steps[-1:]
    step_bytes = sum(math.prod(r.dims.values()) * np.dtype(r.dtype).itemsize for r in results.values())
    # Each run of steps replays the search from its start, so only results of size n per step are cut up.
    dense = any("unit" in result.dims for result in results.values())
    steps_at_once = max(1, min(len(m), 2 * block_bytes() // step_bytes) if dense else len(m))
    inputs = _inputs(state, max(1, 2 * block_bytes() // (step_bytes * steps_at_once)))
    hypotheses = lazy(np.arange(len(state.power)), 1)
    sizes = lazy(m, steps_at_once)
    name = fingerprint(
        identity, state_fingerprint(state), sizes.name, [one is None or one.name for one, _ in inputs]
    )
    computed = da.blockwise(
        partial(_run, function, Reader.of(state)),
        "lmr",
        *(hypotheses, "l", sizes, "m", *itertools.chain(*inputs)),
        name=MONITORED + name,
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0, 0, 0), dtype=object),
    )
    variables = {}
    for key, result in results.items():
        array = da.blockwise(
            partial(_pick, key),
            ("l", "m", *result.dims, "r"),
            *(computed, "lmr"),
            new_axes=dict(result.dims),
            name=f"{key}-{name}",
            align_arrays=False,
            meta=np.empty((0,) * (3 + len(result.dims)), dtype=result.dtype),
        )
        found = xr.Variable(("lam", "m", *result.dims, "replicate"), array)
        found = state.as_sliced(found if per_step else found.isel(m=0))
        variables[key] = xr.Variable(found.dims, guarded(found.data))
    return variables


def _inputs(state: State, most: int) -> list[tuple[Any, str | None]]:
    """The records, responses and checksums in runs of replicates, with their indices."""
    events, simulated = finest(state.data("events")), state.values("simulated")
    if isinstance(events, da.Array):
        runs = split(events.chunks[1], min(most, 4 * replicates_per_block(state)))
    else:
        observed = int(np.argmax(simulated)) if simulated.any() else len(simulated)
        runs = split((observed, len(simulated) - observed), min(most, replicates_per_block(state)))
    inputs: list[tuple[Any, str | None]] = [(lazy(events, (1, runs, -1)), "lre"), (None, None), (None, None)]
    if simulated.any():
        inputs[1] = lazy(state.data("y_replicate"), (1, runs, -1, -1)), "lruv"
    if "record_checksum" in state.ds.variables:
        inputs[2] = lazy(state.data("record_checksum"), (1, runs)), "lr"
    return inputs


def _run(
    function: Callable[[Block], Mapping[str, Array]],
    reader: Reader,
    hypothesis: Array,
    m: Array,
    events: Array,
    y: Array | None,
    checksums: Array | None,
) -> Mapping[str, Array]:
    observed = reader.problem.y
    responses = np.broadcast_to(observed, (events.shape[1], *observed.shape)) if y is None else y[0]
    increasing, order = np.unique(m, return_inverse=True)
    # Whether a kernel is interpreted depends on the work so far, and a study's numbers must not.
    with contextlib.nullcontext() if y is None else compiled():
        if checksums is not None:
            reader.check(events[0], responses, int(hypothesis[0]), checksums[0])
        results = function(reader.block(events[0], responses, int(hypothesis[0]), increasing))
    if np.array_equal(increasing, m):
        return results
    return {name: values[:, order] for name, values in results.items()}


def _pick(name: str, results: Mapping[str, Array]) -> Array:
    return np.moveaxis(results[name], 0, -1)[None]
