"""Null replicates, as lazy blocks."""

from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fstensor import limits
from fstensor.engine.compiling import Array, compiled
from fstensor.engine.null import Null
from fstensor.engine.starting.starts import Start
from fstensor.engine.stepping.record import widened
from fstensor.errors import InputError, listed
from fstensor.plugin.model import Model
from fstensor.tensor.arguments import choice, seed_of, whole_number
from fstensor.tensor.cautions import check_can_simulate, warn_of_normal_bands
from fstensor.tensor.graph import (
    COMPUTED,
    fingerprint,
    guarded,
    lazy,
    replicates_per_block,
    split,
    state_fingerprint,
)
from fstensor.tensor.monitor import add_monitors, monitors_in
from fstensor.tensor.records import one_block
from fstensor.tensor.schema import SCHEMA, State, event_dtype, variable
from fstensor.tensor.views import views


def null_model(state: State, hypothesis: int, fit_at: int, slope_scale: float = 1.0) -> Null:
    return state.bound.null(one_block(state, hypothesis, [fit_at]), slope_scale)


def simulate(
    ds: xr.Dataset, n: int, seed: int, fit_at: int | None, slope_scale: float, n_subsets: int, invalid: str
) -> xr.Dataset:
    state = State(ds)
    count = whole_number("The number of replicates", n, 1, limits.REPLICATES)
    if not isinstance(slope_scale, int | float | np.number) or not np.isfinite(slope_scale):
        raise InputError(f"slope_scale must be a finite number, not {slope_scale!r}.")
    options: dict[str, Any] = {
        "simulation_seed": seed_of(seed),
        "simulation_fit_at": state.find_step(fit_at),
        "simulation_slope_scale": float(slope_scale),
        "simulation_n_subsets": whole_number("n_subsets", n_subsets, 1, limits.ELEMENTAL_SUBSETS),
        "simulation_invalid": choice("invalid", invalid, ("redraw", "fold")),
    }
    with compiled():  # so that replicates agree to the last bit in every process
        nulls = [null_model(state, h, options["simulation_fit_at"], slope_scale) for h in state.find_lam()]
    check_can_simulate(state, nulls, fold=invalid == "fold")
    warn_of_normal_bands(state, dict(enumerate(nulls)))

    monitors = monitors_in(ds)
    per_replicate = [str(name) for name, found in ds.variables.items() if "replicate" in found.dims]
    ours = {*SCHEMA, *(name for *_, names in monitors for name in names)}
    if foreign := [repr(name) for name in per_replicate if name not in ours]:
        raise InputError(
            f"There are no values of {listed(foreign)} for new replicates. Drop them, or add them later."
        )

    data = _replicates(state, nulls, count, options)
    coords = {name: variable(name, data.pop(name)) for name in ("replicate", "simulated")}
    stale = [name for name, dims in SCHEMA.items() if "replicate" in dims[0]]
    study = ds.drop_vars([*stale, *(name for *_, names in monitors for name in names)], errors="ignore")
    study = study.assign_coords(coords).assign_attrs(options)
    scalar = {} if "lam" in ds.dims else {"lam": 0}
    study = study.assign(
        {name: variable(name, guarded(values)).isel(scalar) for name, values in data.items()}
    )
    study = study.assign(views(State(study)))
    for monitor, own_options, names in monitors:
        before = set(study.data_vars)
        study = add_monitors(study, [monitor], own_options)
        study = study.drop_vars(set(study.data_vars) - before - set(names))
    return study


def _replicates(state: State, nulls: list[Null], count: int, options: dict[str, Any]) -> dict[str, Any]:
    """The observed replicates, followed by `count` simulated ones."""
    problem, (n, _, v) = state.problem, state.problem.shape
    observed = np.flatnonzero(~state.values("simulated"))
    kept = np.asarray(state.data("events")[:, observed])
    kept = kept[..., : np.count_nonzero(kept, axis=-1).max()]
    room = max(2 * n + 16, kept.shape[-1])
    first, seed = int(state.ds.attrs["n_starts"]), options["simulation_seed"]
    kind = "random" if state.ds.attrs["start"] == "random" else state.robust_start().kind
    start = Start(problem, kind, int(state.steps[0]), options["simulation_n_subsets"], seed, refine=False)

    size, page = replicates_per_block(state), nulls[0].page
    size *= 2 if count > 32 * size else 1
    size -= size % page if size > page else 0
    head = min(count, size - first % size)  # so that blocks and pages begin together
    numbers = da.arange(first, first + count, chunks=(split((head, count - head), size),))
    hypotheses = lazy(np.arange(len(nulls)), 1)
    fits = [array for null in nulls for array in vars(null).values() if isinstance(array, np.ndarray | float)]
    name = fingerprint(state_fingerprint(state), options, kind, room, numbers.name, *fits)

    def blocks(task: str, function: Any, index: str, *inputs: Any, dtype: Any, **axes: int) -> da.Array:
        meta = np.empty((0,) * len(index), dtype=dtype)
        keywords = {"align_arrays": False, "concatenate": True, "new_axes": axes, "meta": meta}
        return da.blockwise(function, index, *inputs, name=f"{COMPUTED}{task}-{name}", **keywords)

    draw = partial(_draw, nulls, seed, options["simulation_invalid"] == "fold")
    drawn = blocks("draw", draw, "lr", hypotheses, "l", numbers, "r", dtype=object)
    y = blocks("y", getitem, "lruv", drawn, "lr", 0, None, dtype=np.float64, u=n, v=v)
    redraws = blocks("redraws", getitem, "lr", drawn, "lr", 1, None, dtype=np.int32)
    run = partial(_search, state.bound, start, state.search_power, state.steps, room)
    events = blocks(
        "search", run, "lre", hypotheses, "l", numbers, "r", y, "lruv", dtype=event_dtype(n), e=room
    )

    def after(values: Array, simulated: da.Array) -> da.Array:
        runs = (1, split((len(observed),), size), *values.shape[2:])
        return da.concatenate([lazy(values, runs), simulated], axis=1)

    shape = kept.shape[:2]
    observed_y = da.broadcast_to(lazy(problem.y, -1), (*shape, n, v), (1, split((shape[1],), size), n, v))
    return {
        "replicate": np.append(state.values("replicate")[observed], np.arange(first, first + count)),
        "simulated": np.arange(len(observed) + count) >= len(observed),
        "y_replicate": da.concatenate([observed_y, y], axis=1),
        "redraws": after(np.zeros(shape, dtype=np.int32), redraws),
        "events": after(widened(kept, room), events),
    }


def _draw(nulls: list[Null], seed: int, fold: bool, hypothesis: Array, replicates: Array) -> list[Array]:
    with compiled():
        return [values[None] for values in nulls[hypothesis[0]].draw(seed, replicates, fold)]


def _search(
    model: Model,
    start: Start,
    search_power: Array,
    steps: Array,
    room: int,
    hypothesis: Array,
    replicates: Array,
    y: Array,
) -> Array:
    power = search_power[hypothesis[0]]
    with compiled():
        z = model.working(y[0], power)
        events = model.search(z, power, model.first_subsets(start, z, power, replicates), steps, room)
    return events[None].astype(event_dtype(z.shape[2]))
