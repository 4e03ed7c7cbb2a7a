"""Simulated responses and their records, as lazy blocks."""

from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np

from fstensor._jit import Array, compiled
from fstensor.dataset.code import Code
from fstensor.dataset.dask_internals import finest, selected_from
from fstensor.dataset.graph import COMPUTED, lazy, replicates_per_block, state_fingerprint
from fstensor.dataset.schema import State, event_dtype, event_room
from fstensor.dataset.simulation import Simulation
from fstensor.dataset.tasks import Cut, Layer, fingerprint, split
from fstensor.forward.null import Errors, Null
from fstensor.forward.record import widened
from fstensor.forward.starts.start import Start
from fstensor.plugin.model import Model

_OBSERVED = "observed-"
# Searches that iterate at each step are slow enough to repay this many blocks, of at least this many units.
_BLOCKS, _LEAST_UNITS = 8, 2**12


def replicates(
    state: State, simulation: Simulation, nulls: list[Null], seeds: Array, numbers: Array
) -> dict[str, da.Array]:
    """The observed replicates, followed by a simulated one for each seed and number."""
    (n, _, v), size = state.problem.shape, _block_size(state, len(numbers), nulls[0].page)
    kept = np.asarray(state.data("events")[:, np.flatnonzero(~state.values("simulated"))])
    longest = int(np.count_nonzero(kept, axis=-1).max())
    room = event_room(n, longest)
    shape, runs = kept.shape[:2], (1, split((kept.shape[1],), size))
    kept = widened(kept[..., :longest], room)
    parts = [
        {
            "y_replicate": da.broadcast_to(lazy(state.problem.y, -1), (*shape, n, v), (*runs, n, v)),
            "redraws": lazy(np.zeros(shape, dtype=np.int32), runs),
            "events": da.from_array(kept, (*runs, room), name=f"{_OBSERVED}{fingerprint(kept, runs)}"),
        }
    ]
    for run in np.split(np.arange(len(seeds)), np.flatnonzero(np.diff(seeds)) + 1):
        head = min(len(run), size - int(numbers[run[0]]) % size)  # so that blocks and pages begin together
        blocks = Cut(numbers[run], split((head, len(run) - head), size))
        parts.append(_simulated(state, simulation, nulls, int(seeds[run[0]]), blocks, room))
    return {name: da.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}


def _block_size(state: State, count: int, page: int) -> int:
    """It does not depend on the number of cores, so that a save can resume on another machine."""
    size = replicates_per_block(state)
    size *= 2 if count > 32 * size else 1
    if not state.model.can("linear"):
        size = min(size, 1 + max(count // _BLOCKS, _LEAST_UNITS // state.n))
    return size - size % page if size > page else size


def are_stored(state: State) -> bool:
    """Whether simulated replicates have been searched, and are held in memory or in a file."""
    if "events" not in state.ds.variables or not state.values("simulated").any():
        return False
    events = finest(state.data("events"))
    sources = selected_from(events, joins=True) if isinstance(events, da.Array) else {""}
    return not all(name.startswith((COMPUTED, _OBSERVED)) for name in sources)


def _simulated(
    state: State, simulation: Simulation, nulls: list[Null], seed: int, numbers: Cut, room: int
) -> dict[str, da.Array]:
    problem, (n, _, v) = state.problem, state.problem.shape
    kind = "random" if state.ds.attrs["start"] == "random" else state.robust_start().kind
    start = Start(problem, kind, int(state.steps[0]), simulation.n_subsets, seed, refine=False)
    fits = [array for null in nulls for array in vars(null).values() if isinstance(array, np.ndarray | float)]
    name = fingerprint(
        state_fingerprint(state), Code(simulation).digest, seed, kind, room, numbers.name, *fits
    )

    def layer(task: str, axes: tuple[int, ...], write: Any, *sources: Layer) -> Layer:
        chunks = (1,) * len(nulls), *numbers.chunks, *((size,) for size in axes)
        return Layer(f"{COMPUTED}{task}-{name}", chunks, write, *sources)

    draw = partial(_draw, nulls, seed, simulation.fold, simulation.errors)
    drawn = layer("draw", (), partial(_draw_task, draw, numbers))
    y = layer("y", (n, v), partial(_part_task, drawn.name, 0), drawn)
    redraws = layer("redraws", (), partial(_part_task, drawn.name, 1), drawn)
    run = partial(_search, state.bound, start, state.search_power, state.steps, room)
    events = layer("search", (room,), partial(_search_task, run, numbers, y.name), y)
    return {
        "y_replicate": y.array(np.float64),
        "redraws": redraws.array(np.int32),
        "events": events.array(event_dtype(n)),
    }


def _draw_task(draw: Any, numbers: Cut, hypothesis: int, run: int) -> Any:
    return draw, hypothesis, numbers(run)


def _part_task(drawn: str, part: int, hypothesis: int, run: int, *_: int) -> Any:
    return getitem, (drawn, hypothesis, run), part


def _search_task(search: Any, numbers: Cut, y: str, hypothesis: int, run: int, _: int) -> Any:
    return search, hypothesis, numbers(run), (y, hypothesis, run, 0, 0)


def _draw(
    nulls: list[Null], seed: int, fold: bool, errors: Errors | None, hypothesis: int, numbers: Array
) -> list[Array]:
    with compiled():
        return [values[None] for values in nulls[hypothesis].draw(seed, numbers, fold, errors)]


def _search(
    model: Model,
    start: Start,
    search_power: Array,
    steps: Array,
    room: int,
    hypothesis: int,
    numbers: Array,
    y: Array,
) -> Array:
    power = search_power[hypothesis]
    with compiled():
        z = model.working(y[0], power)
        events = model.search(z, power, model.first_subsets(start, z, power, numbers), steps, room)
    return events[None].astype(event_dtype(z.shape[2]))
