"""How searches are cut into Dask blocks, and how a function of a block becomes lazy variables."""

import contextlib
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

from fstensor._jit import Array, compiled
from fstensor.dataset.checksums import of_search
from fstensor.dataset.code import Code
from fstensor.dataset.dask_internals import finest, guarded, held, require_task_graphs
from fstensor.dataset.records import Reader
from fstensor.dataset.schema import State
from fstensor.dataset.tasks import Cut, Layer, fingerprint, split
from fstensor.plugin.block import Block

# Tasks whose names start so are worth sending to a cluster.
COMPUTED = "fstensor-"
MONITORED = f"{COMPUTED}monitor-"
_BLOCK_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Result:
    dims: Mapping[str, int]  # beside lam, m and replicate
    dtype: str
    per_step: bool = True


def state_fingerprint(state: State) -> str:
    """All that a task may read, but for the records and the replicates' responses."""
    problem, labels = state.problem, (state.responses, state.varied)
    arrays = *problem.columns.values(), state.power, state.search_power
    return fingerprint(state.inputs, Code(state.model).digest, labels, problem.digest, *arrays)


def block_bytes() -> int:
    return min(_BLOCK_BYTES, parse_bytes(dask.config.get("array.chunk-size")))


def replicates_per_block(state: State) -> int:
    """Enough searches to hide Dask's overhead, and few enough to keep their working arrays small."""
    n, p, v = state.problem.shape
    return max(1, block_bytes() // (8 * n * (p + 2 * v) ** 2))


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
    require_task_graphs()
    per_step = all(result.per_step for result in results.values())
    m = state.m if per_step else state.steps[-1:]
    step_bytes = sum(math.prod(r.dims.values()) * np.dtype(r.dtype).itemsize for r in results.values())
    # Each run of steps replays the search from its start, so only results of size n per step are cut up.
    dense = any("unit" in result.dims for result in results.values())
    steps_at_once = max(1, min(len(m), 2 * block_bytes() // step_bytes) if dense else len(m))
    inputs = _inputs(state, max(1, 2 * block_bytes() // (step_bytes * steps_at_once)))
    sizes = Cut(m, split((len(m),), steps_at_once))
    name = fingerprint(identity, state_fingerprint(state), sizes.name, [one and one.name for one in inputs])
    (by_lam, runs, _), (by_step,) = inputs[0].chunks, sizes.chunks
    run = partial(_run, function, Reader.of(state))
    write = partial(_run_task, run, sizes, inputs)
    computed = Layer(MONITORED + name, (by_lam, by_step, runs), write, *inputs)
    variables = {}
    for key, result in results.items():
        leading = {"lam": by_lam, "m": by_step} if per_step else {"lam": by_lam}
        chunks = leading | {dim: (size,) for dim, size in result.dims.items()} | {"replicate": runs}
        write = partial(_pick_task, computed.name, key, per_step)
        array = held(Layer(f"{key}-{name}", tuple(chunks.values()), write, computed), result.dtype)
        found = state.as_sliced(xr.Variable(tuple(chunks), array, fastpath=True))
        variables[key] = xr.Variable(found.dims, guarded(found.data), fastpath=True)
    return variables


def checksum_name(state: State, search: int, events: str, y: str) -> str:
    """The name of the lazy checksums of these lazy records and responses."""
    return f"checksum-{fingerprint(search, state.power, state.search_power, events, y)}"


def _inputs(state: State, most: int) -> tuple[Cut, Cut | None, Cut | None]:
    """The records, responses and checksums, by λ and in runs of replicates."""
    events, simulated = finest(state.data("events")), state.values("simulated")
    if isinstance(events, da.Array):
        runs = split(events.chunks[1], min(most, 4 * replicates_per_block(state)))
    else:
        observed = int(np.argmax(simulated)) if simulated.any() else len(simulated)
        runs = split((observed, len(simulated) - observed), min(most, replicates_per_block(state)))
    chunks = split((len(events),), 1), runs
    y = finest(state.data("y_replicate")) if simulated.any() else None
    checksums = finest(state.data("record_checksum")) if "record_checksum" in state.ds.variables else None
    names = [one.name for one in (events, y, checksums) if isinstance(one, da.Array)]
    if len(names) == 3 and names[2] == checksum_name(state, of_search(state.inputs), *names[:2]):
        checksums = None  # they would be computed from what they are to check
    responses, expected = (None if one is None else Cut(one, *chunks) for one in (y, checksums))
    return Cut(events, *chunks), responses, expected


def _run_task(run: Any, sizes: Cut, inputs: Any, hypothesis: int, steps: int, replicates: int) -> Any:
    return run, hypothesis, sizes(steps), *(one and one(hypothesis, replicates) for one in inputs)


def _run(
    function: Callable[[Block], Mapping[str, Array]],
    reader: Reader,
    hypothesis: int,
    m: Array,
    events: Array,
    y: Array | None,
    checksums: Array | None,
) -> Mapping[str, Array]:
    observed = reader.problem.y
    responses = np.broadcast_to(observed, (events.shape[1], *observed.shape)) if y is None else y[0]
    increasing, order = (m, None) if (m[1:] > m[:-1]).all() else np.unique(m, return_inverse=True)
    # Whether a kernel is interpreted depends on the work so far, and a study's numbers must not.
    with contextlib.nullcontext() if y is None else compiled():
        if checksums is not None:
            reader.check(events[0], responses, hypothesis, checksums[0])
        results = function(reader.block(events[0], responses, hypothesis, increasing))
    return results if order is None else {name: values[:, order] for name, values in results.items()}


def _pick_task(source: str, name: str, per_step: bool, *index: int) -> Any:
    return partial(_pick, name, per_step), (source, index[0], index[1] if per_step else 0, index[-1])


def _pick(name: str, per_step: bool, results: Mapping[str, Array]) -> Array:
    values = np.moveaxis(results[name], 0, -1)
    return values[None] if per_step else values
