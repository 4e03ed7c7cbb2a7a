"""How searches are cut into Dask blocks, and how a function of a block becomes lazy variables.

A block is one hypothesis and a run of replicates. The observed data have a block of their own.
"""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.utils import parse_bytes

from fstensor import limits
from fstensor._jit import Array, compiled
from fstensor.dataset.dask_internals import direct_array, finest, guarded, require_task_graphs
from fstensor.dataset.digests import digest_of
from fstensor.dataset.hypotheses import Hypothesis
from fstensor.dataset.records import RecordReader
from fstensor.dataset.schema import VIEWS, State, schema_attrs, variable
from fstensor.dataset.tasks import MONITORED, Layer, TaskInput, fingerprint, split
from fstensor.errors import ArchiveError
from fstensor.forward.record import entry_steps, subsets
from fstensor.plugin.block import Block

_BLOCK_BYTES = 16 * 2**20
# It holds `in_subset` for five λ and up to 1,000 units.
_SMALL_VIEW_BYTES = 5_000_000

# It returns arrays (replicate, m, further dimensions) by name.
BlockFunction = Callable[[Block], Mapping[str, Array]]


@dataclass(frozen=True)
class Result:
    """One array that a function of a block returns."""

    dims: Mapping[str, int]  # the sizes of its dimensions beside lam, m and replicate
    dtype: str
    per_step: bool = True

    @property
    def step_bytes(self) -> int:
        """What one step of one search takes."""
        return math.prod(self.dims.values()) * np.dtype(self.dtype).itemsize


class _Inputs(NamedTuple):
    """What tasks read, in blocks (lam, replicate)."""

    events: TaskInput
    y: TaskInput | None  # None if every replicate is of the observed data
    checksums: TaskInput | None


def block_bytes() -> int:
    return min(_BLOCK_BYTES, parse_bytes(dask.config.get("array.chunk-size")))


def replicates_per_block(state: State) -> int:
    """Enough searches to hide Dask's overhead, and few enough to keep their working arrays small."""
    n, p, v = state.problem.shape
    return max(1, block_bytes() // (8 * n * (p + 2 * v) ** 2))


def state_fingerprint(state: State) -> str:
    """A name for all that a task may read, but for the records and the replicates' responses."""
    problem = state.problem
    settings = state.inputs, digest_of(state.model), state.responses, state.varied
    parameters = [hypothesis.parameters for hypothesis in state.hypotheses]
    return fingerprint(settings, problem.digest, *problem.columns.values(), *parameters)


def checksum_name(state: State, origin: int, events: str, y: str) -> str:
    """The name of the lazy checksums of the lazy records and responses with these names."""
    parameters = [hypothesis.parameters for hypothesis in state.hypotheses]
    return f"checksum-{fingerprint(origin, events, y, *parameters)}"


def lazy(array: Any, chunks: Any) -> da.Array:
    """The array in these chunks, under a name that is the same in every process."""
    require_task_graphs()
    if isinstance(array, da.Array):
        return finest(array).rechunk(chunks)
    return da.from_array(array, chunks, name=f"array-{fingerprint(array, chunks)}")


def in_blocks(array: Any, dims: tuple[Any, ...]) -> da.Array:
    """A lazy array as it is, or any other cut into blocks of one λ and a run of replicates."""
    if isinstance(array, da.Array):
        return array
    sizes = dict(zip(dims, array.shape, strict=True))
    search_bytes = array.nbytes // max(1, sizes.get("lam", 1) * sizes.get("replicate", 1))
    chunks = {"lam": 1, "replicate": max(1, block_bytes() // max(1, search_bytes))}
    return lazy(array, tuple(chunks.get(dim, -1) for dim in dims))


def over_blocks(
    state: State, function: BlockFunction, identity: str, results: Mapping[str, Result]
) -> dict[str, xr.Variable]:
    """Lazy variables (lam, m, further dimensions, replicate), one for each of the function's `results`.

    `identity` names what the function computes. A task calls it on one block, and on a run of the steps
    where there is a result for every unit.
    """
    require_task_graphs()
    per_step = all(result.per_step for result in results.values())
    m = state.m if per_step else state.steps[-1:]
    step_bytes = sum(result.step_bytes for result in results.values())
    # Each run of steps replays the search from its start, so only results of size n per step are cut up.
    dense = any("unit" in result.dims for result in results.values())
    steps_at_once = max(1, min(len(m), 2 * block_bytes() // step_bytes) if dense else len(m))
    steps = TaskInput(m, split((len(m),), steps_at_once))
    inputs = _inputs(state, most_replicates=max(1, 2 * block_bytes() // (step_bytes * steps_at_once)))
    lam_chunks, replicate_chunks, _ = inputs.events.chunks
    (step_chunks,) = steps.chunks

    input_names = [source and source.name for source in inputs]
    reader = RecordReader.of(state)
    start = reader.start.kind, reader.start.n_subsets, reader.start.seed  # a monitor may search again
    name = fingerprint(identity, state_fingerprint(state), start, steps.name, input_names)
    evaluate = partial(_evaluate, function, reader)
    write = partial(_evaluation_task, evaluate, state.hypotheses, steps, inputs)
    evaluated = Layer(MONITORED + name, (lam_chunks, step_chunks, replicate_chunks), write, *inputs)

    variables = {}
    for key, result in results.items():
        chunks = {"lam": lam_chunks, "m": step_chunks} if per_step else {"lam": lam_chunks}
        chunks |= {dim: (size,) for dim, size in result.dims.items()}
        chunks["replicate"] = replicate_chunks
        write = partial(_result_task, evaluated.name, key, per_step)
        array = direct_array(Layer(f"{key}-{name}", tuple(chunks.values()), write, evaluated), result.dtype)
        sliced = state.as_sliced(xr.Variable(tuple(chunks), array, fastpath=True))
        variables[key] = xr.Variable(sliced.dims, guarded(sliced.data), fastpath=True)
    return variables


def _inputs(state: State, most_replicates: int) -> _Inputs:
    events = finest(state.data("events"))
    simulated = state.values("simulated")
    if isinstance(events, da.Array):
        runs = split(events.chunks[1], min(most_replicates, 4 * replicates_per_block(state)))
    else:
        observed = int(np.argmax(simulated)) if simulated.any() else len(simulated)
        runs = split((observed, len(simulated) - observed), min(most_replicates, replicates_per_block(state)))
    chunks = split((len(events),), 1), runs
    y = finest(state.data("y_replicate")) if simulated.any() else None
    checksums = finest(state.data("record_checksum")) if "record_checksum" in state.ds.variables else None
    names = [array.name for array in (events, y, checksums) if isinstance(array, da.Array)]
    if len(names) == 3 and names[2] == checksum_name(state, state.origin, *names[:2]):
        checksums = None  # they would be computed from what they are to check
    return _Inputs(
        TaskInput(events, *chunks),
        None if y is None else TaskInput(y, *chunks),
        None if checksums is None else TaskInput(checksums, *chunks),
    )


def _evaluation_task(
    evaluate: Any, tested: tuple[Hypothesis, ...], steps: TaskInput, inputs: _Inputs, *index: int
) -> Any:
    lam, step_run, replicate_run = index
    blocks = [source and source(lam, replicate_run) for source in inputs]
    return partial(evaluate, tested[lam]), steps(step_run), *blocks


def _evaluate(
    function: BlockFunction,
    reader: RecordReader,
    hypothesis: Hypothesis,
    m: Array,
    events: Array,
    y: Array | None,
    checksums: Array | None,
) -> Mapping[str, Array]:
    """The function's results at the steps m, in any order. The blocks have a first axis `lam` of length 1."""
    observed = reader.problem.y
    responses = np.broadcast_to(observed, (events.shape[1], *observed.shape)) if y is None else y[0]
    order = None
    if not (m[1:] > m[:-1]).all():
        m, order = np.unique(m, return_inverse=True)
    # Whether a kernel is interpreted depends on the work so far, and a study's numbers must not.
    with contextlib.nullcontext() if y is None else compiled():
        if checksums is not None:
            reader.check(events[0], responses, hypothesis, checksums[0])
        results = function(reader.block(events[0], responses, hypothesis, m))
    return results if order is None else {name: values[:, order] for name, values in results.items()}


def _result_task(evaluated: str, name: str, per_step: bool, *index: int) -> Any:
    step_run = index[1] if per_step else 0
    return partial(_result_block, name, per_step), (evaluated, index[0], step_run, index[-1])


def _result_block(name: str, per_step: bool, results: Mapping[str, Array]) -> Array:
    values = np.moveaxis(results[name], 0, -1)
    return values[None] if per_step else values  # a result's one step stands in for the axis `lam`


def views(state: State, events: Array | None = None) -> dict[str, xr.Variable]:
    """`in_subset` and `entry_step`, which are worked out from the record.

    xarray takes no lazy array as a mask or as groups, so each is in memory if it is small and nothing is
    to be simulated. `events` are the complete records (lam, replicate, event), if they are fresh.
    """
    simulated = state.values("simulated")
    searches = len(state.power), len(simulated)
    units = {"unit": state.n}
    variables = {}
    for name, function, result in (
        ("in_subset", _in_subset, Result(units, "bool")),
        ("entry_step", _entry_step, Result(units, "int32", per_step=False)),
    ):
        nbytes = math.prod(searches) * result.step_bytes * (len(state.m) if result.per_step else 1)
        in_memory = _is_small(nbytes) and not simulated.any()
        if in_memory and events is not None:
            view = _view_of_records(state, name, events)
        else:
            view = over_blocks(state, function, name, {name: result})[name]
            view = view.copy(data=view.values) if in_memory else view
        view.attrs = schema_attrs(name)
        variables[name] = view
    return variables


def with_small_views_loaded(ds: xr.Dataset) -> xr.Dataset:
    """The Dataset with the stored views in memory where they are small, as those of a fresh search are."""
    for name in VIEWS:
        if name in ds.data_vars and _is_small(ds[name].nbytes):
            view = ds.variables[name]
            with contextlib.suppress(ArchiveError):  # a damaged block is reported when it is asked for
                # In this process, since a cluster's workers may not see the file.
                ds = ds.assign({name: view.compute(scheduler="synchronous")})
    return ds


def _is_small(nbytes: int) -> bool:
    return 0 < nbytes <= min(_SMALL_VIEW_BYTES, limits.DENSE_BYTES)


def _view_of_records(state: State, name: str, events: Array) -> xr.Variable:
    """Without a graph, which would take longer to build than a small search takes to run."""
    records = events.reshape(-1, events.shape[-1]).astype(np.int32, copy=False)
    values = subsets(records, state.m, state.n) if name == "in_subset" else entry_steps(records, state.steps)
    return variable(name, np.moveaxis(values.reshape(*events.shape[:2], *values.shape[1:]), 1, -1))


def _in_subset(block: Block) -> dict[str, Array]:
    return {"in_subset": block.in_subset()}


def _entry_step(block: Block) -> dict[str, Array]:
    return {"entry_step": entry_steps(np.asarray(block.events), block.steps)[:, None]}
