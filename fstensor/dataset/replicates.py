"""Simulated replicates: their settings, their seeds, and their responses and records as lazy blocks."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from fstensor._jit import Array, compiled
from fstensor.dataset.digests import digest_of
from fstensor.dataset.graph import lazy, replicates_per_block, state_fingerprint
from fstensor.dataset.hypotheses import Hypothesis
from fstensor.dataset.records import longest_record, model_under, start_under
from fstensor.dataset.schema import State, event_dtype, event_room, variable
from fstensor.dataset.tasks import COMPUTED, OBSERVED, Layer, TaskInput, fingerprint, split
from fstensor.errors import InputError
from fstensor.forward.null import Errors, Null
from fstensor.forward.record import widened
from fstensor.forward.starts.start import Start
from fstensor.plugin.model import Model

# The encoding of `events` holds the live `errors` function. It follows slices, and is never saved.
LIVE_ERRORS = "fstensor_errors"
BULK = "bulk"
# The attribute that marks the variables of `ds.fs.bands`, and names the output that they are of.
BAND_OF = "band_of"
_PREFIX = "simulation_"
# Searches that iterate at each step are slow enough to repay this many blocks, of at least this many units.
_ITERATIVE_BLOCKS = 8
_ITERATIVE_UNITS = 2**12


@dataclass(frozen=True)
class Simulation:
    """The arguments of `ds.fs.simulate`."""

    fit_at: int | str  # a step, or BULK
    seed: int = 0
    slope_scale: float = 1.0
    n_subsets: int = 100
    invalid: str = "redraw"
    true_lam: tuple[float, ...] | None = None  # one power per response
    errors: Errors | None = None
    # Whether the variance at that step is corrected for trimming, which before format 3 it never was.
    corrected: bool = False

    @classmethod
    def of(cls, state: State, errors: Errors | None = None) -> "Simulation":
        """The Dataset's own settings, or the defaults if it has none."""
        attrs = state.ds.attrs
        if "simulation_errors" in attrs:
            errors = errors or state.ds.variables["events"].encoding.get(LIVE_ERRORS)
            if errors is None:
                raise InputError(
                    f"This study was drawn with errors={attrs.get('errors_name')}, and an archive holds no "
                    "code. Give that function again, as in ds.fs.extend(100, errors=...)."
                )
        elif errors is not None:
            raise InputError(
                "This study was not drawn with errors=, and its replicates must all be alike. "
                "ds.fs.simulate(n, errors=...) starts a study with other errors."
            )
        if "simulation_seed" not in attrs:
            return cls(state.n)
        return cls(
            BULK if attrs["simulation_fit_at"] == BULK else int(attrs["simulation_fit_at"]),
            int(attrs["simulation_seed"]),
            float(attrs["simulation_slope_scale"]),
            int(attrs["simulation_n_subsets"]),
            str(attrs["simulation_invalid"]),
            true_lam_of(attrs),
            errors,
            "simulation_trimming" in attrs,
        )

    @property
    def fold(self) -> bool:
        return self.invalid == "fold"

    def attrs(self, null: Null) -> dict[str, Any]:
        """The settings as a Dataset's attributes. `null` is for a trial of the user's `errors`."""
        names = ("seed", "fit_at", "slope_scale", "n_subsets", "invalid")
        attrs = {f"{_PREFIX}{name}": getattr(self, name) for name in names}
        if self.corrected:
            attrs["simulation_trimming"] = "corrected"
        if self.true_lam is not None:
            attrs["simulation_true_lam"] = json.dumps(self.true_lam)
        if self.errors is not None:
            attrs["simulation_errors"] = _errors_digest(self.errors, null, self.fold)
            attrs["errors_name"] = str(getattr(self.errors, "__name__", type(self.errors).__name__))
        return attrs

    def start(self, state: State, seed: int) -> Start:
        """How the searches of replicates with this seed begin."""
        kind = "random" if state.ds.attrs["start"] == "random" else state.robust_start().kind
        return Start(state.problem, kind, int(state.steps[0]), self.n_subsets, seed, refine=False)


def _errors_digest(errors: Errors, null: Null, fold: bool) -> str:
    """A digest of a trial, which names the function by what it draws. Another machine may round otherwise."""
    null.sample(np.random.default_rng(0), 1, fold, errors)  # a model that has no use for it says so here
    first = null.noise(np.random.default_rng(0), null.page, errors)
    again = null.noise(np.random.default_rng(0), null.page, errors)
    if not np.array_equal(first, again):
        raise InputError(
            "errors(rng, shape) gave other values from the same generator, so no replicate could be drawn "
            "twice alike. Draw from rng alone, as in rng.standard_t(5, shape) or rvs(random_state=rng)."
        )
    return hashlib.sha256(first.astype("<f4").tobytes()).hexdigest()[:16]


def is_simulation_attr(name: Any) -> bool:
    return str(name).startswith(_PREFIX) or name == "errors_name"


def without_simulation_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {name: value for name, value in attrs.items() if not is_simulation_attr(name)}


def true_lam_of(attrs: Mapping[Any, Any]) -> tuple[float, ...] | None:
    return tuple(json.loads(attrs["simulation_true_lam"])) if "simulation_true_lam" in attrs else None


def true_power(state: State, hypothesis: Hypothesis) -> Array:
    """The powers under which this hypothesis's replicates were drawn."""
    true_lam = true_lam_of(state.ds.attrs)
    return hypothesis.power if true_lam is None else np.array(true_lam)


class Replicates(NamedTuple):
    """Which replicates a Dataset has: arrays (replicate,).

    A replicate's random numbers depend on its seed and on its number under that seed. The number is also
    its label, until runs of different seeds are joined.
    """

    labels: Array
    simulated: Array
    seeds: Array
    numbers: Array

    @classmethod
    def of(cls, state: State) -> "Replicates":
        labels = state.values("replicate")
        simulated = state.values("simulated")
        if "own_seed" in state.ds.variables:
            return cls(labels, simulated, state.values("own_seed"), state.values("own_number"))
        return cls(labels, simulated, _usual_seeds(state.ds.attrs, simulated), labels.astype(np.int64))

    @classmethod
    def new(cls, seed: int, numbers: Array) -> "Replicates":
        """Simulated replicates of one seed, labelled by their numbers."""
        return cls(numbers, np.ones(len(numbers), np.bool_), np.full(len(numbers), seed), numbers)

    @classmethod
    def joined(cls, parts: Sequence["Replicates"]) -> "Replicates":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, which: Array | slice) -> "Replicates":
        return Replicates(*(column[which] for column in self))

    def coords(self, attrs: Mapping[Any, Any]) -> dict[str, xr.Variable]:
        """The coordinates along `replicate`: the seeds and numbers only if nothing else tells them."""
        coords = {"replicate": self.labels, "simulated": self.simulated}
        if (self.seeds != _usual_seeds(attrs, self.simulated)).any() or (self.numbers != self.labels).any():
            coords |= {"own_seed": self.seeds, "own_number": self.numbers}
        return {name: variable(name, values) for name, values in coords.items()}


def _usual_seeds(attrs: Mapping[Any, Any], simulated: Array) -> Array:
    return np.where(simulated, np.int64(attrs.get("simulation_seed", 0)), np.int64(attrs["seed"]))


def replicate_arrays(
    state: State, simulation: Simulation, nulls: list[Null], new: Replicates
) -> dict[str, da.Array]:
    """`y_replicate`, `redraws` and `events`, lazy, of the observed replicates followed by the `new` ones.

    `nulls` holds the model to draw from for each hypothesis.
    """
    n, _, v = state.problem.shape
    block_size = _block_size(state, len(new.numbers), nulls[0].page)
    observed = np.asarray(state.data("events")[:, np.flatnonzero(~state.values("simulated"))])
    longest = longest_record(observed)
    room = event_room(n, longest)
    observed = widened(observed[..., :longest], room)
    shape = observed.shape[:2]
    chunks = 1, split((shape[1],), block_size)
    name = f"{OBSERVED}{fingerprint(observed, chunks)}"
    parts = [
        {
            "y_replicate": da.broadcast_to(lazy(state.problem.y, -1), (*shape, n, v), (*chunks, n, v)),
            "redraws": lazy(np.zeros(shape, dtype=np.int32), chunks),
            "events": da.from_array(observed, (*chunks, room), name=name),
        }
    ]
    for positions in np.split(np.arange(len(new.seeds)), np.flatnonzero(np.diff(new.seeds)) + 1):
        run = new.select(positions)
        # A short first block lets the others begin where pages of random numbers do.
        head = min(len(positions), block_size - int(run.numbers[0]) % block_size)
        numbers = TaskInput(run.numbers, split((head, len(positions) - head), block_size))
        parts.append(_simulated_arrays(state, simulation, nulls, int(run.seeds[0]), numbers, room))
    return {name: da.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}


def _block_size(state: State, count: int, page: int) -> int:
    """It does not depend on the number of cores, so that a save can resume on another machine."""
    size = replicates_per_block(state)
    if count > 32 * size:
        size *= 2
    if not state.model.can("linear"):
        size = min(size, 1 + max(count // _ITERATIVE_BLOCKS, _ITERATIVE_UNITS // state.n))
    return size - size % page if size > page else size


def _simulated_arrays(
    state: State, simulation: Simulation, nulls: list[Null], seed: int, numbers: TaskInput, room: int
) -> dict[str, da.Array]:
    """The graph for replicates of one seed: each block is drawn, and then searched."""
    n, _, v = state.problem.shape
    start = simulation.start(state, seed)
    fits = [value for null in nulls for value in vars(null).values() if isinstance(value, np.ndarray | float)]
    settings = digest_of(simulation), seed, start.kind, room, numbers.name
    name = fingerprint(state_fingerprint(state), settings, *fits)

    def layer(task: str, last_axes: tuple[int, ...], write: Any, *sources: Layer) -> Layer:
        chunks = (1,) * len(nulls), *numbers.chunks, *((size,) for size in last_axes)
        return Layer(f"{COMPUTED}{task}-{name}", chunks, write, *sources)

    draws = [partial(_draw_block, null, seed, simulation.fold, simulation.errors) for null in nulls]
    drawn = layer("draw", (), partial(_draw_task, draws, numbers))
    y = layer("y", (n, v), partial(_item_task, drawn.name, 0), drawn)
    redraws = layer("redraws", (), partial(_item_task, drawn.name, 1), drawn)
    searches = [
        partial(_search_block, state.bound, start, hypothesis, state.steps, room)
        for hypothesis in state.hypotheses
    ]
    events = layer("search", (room,), partial(_search_task, searches, numbers, y.name), y)
    return {
        "y_replicate": y.array(np.float64),
        "redraws": redraws.array(np.int32),
        "events": events.array(event_dtype(n)),
    }


def _draw_task(draws: list[Any], numbers: TaskInput, lam: int, run: int) -> Any:
    return draws[lam], numbers(run)


def _item_task(drawn: str, item: int, lam: int, run: int, *_: int) -> Any:
    return getitem, (drawn, lam, run), item


def _search_task(searches: list[Any], numbers: TaskInput, y: str, lam: int, run: int, _: int) -> Any:
    return searches[lam], numbers(run), (y, lam, run, 0, 0)


def _draw_block(null: Null, seed: int, fold: bool, errors: Errors | None, numbers: Array) -> list[Array]:
    with compiled():
        return [values[None] for values in null.draw(seed, numbers, fold, errors)]


def _search_block(
    model: Model, start: Start, hypothesis: Hypothesis, steps: Array, room: int, numbers: Array, y: Array
) -> Array:
    events = search_replicates(model, start, hypothesis, steps, room, numbers, y[0])
    return events[None].astype(event_dtype(y.shape[2]))


def search_replicates(
    model: Model, start: Start, hypothesis: Hypothesis, steps: Array, room: int, numbers: Array, y: Array
) -> Array:
    """The records (replicate, room) of the replicates so numbered, from y (replicate, unit, response)."""
    model = model_under(hypothesis, model)
    power = hypothesis.search_power
    with compiled():
        z = model.working(y, power)
        first = model.first_subsets(start_under(model, start), z, power, numbers)
        return model.search(z, power, first, hypothesis.refits_among(steps), room)
