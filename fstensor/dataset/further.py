"""Further searches of the observed data, at other λ and with a Dataset's own settings."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset import arguments
from fstensor.dataset.hypotheses import Hypotheses
from fstensor.dataset.observed import run_searches
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import SCHEMA, State, event_dtype, event_room, variable
from fstensor.dataset.simulation import is_setting, origins
from fstensor.dataset.stamps import stamped
from fstensor.forward.record import widened


def searched_at(state: State, tested: Hypotheses) -> xr.Dataset:
    """What `fs.search` would give for these hypotheses, for the Dataset's steps and observed replicates."""
    search_power = tested.power.copy()
    if (order := _search_lam(state)) is not None:
        search_power[:] = order
    arguments.check_powers(state.bound, np.vstack([tested.power, search_power]), state.responses, state.units)
    observed = np.flatnonzero(~state.values("simulated"))
    if not observed.size:
        state.find_replicate()  # raises

    coords = {"lam": tested.labels} | ({"varied": np.array(tested.varied, object)} if tested.varied else {})
    for name in ("replicate", "simulated", "own_seed", "own_number"):
        if name in state.ds.variables:
            coords[name] = state.values(name)[observed]
    data = {"power": tested.power, "search_power": search_power}
    data["events"] = _records(state, search_power, *(one[observed] for one in origins(state)))
    shared = [name for name, found in state.ds.variables.items() if _is_shared(str(name), found)]
    ds = state.ds.drop_vars([name for name in state.ds.variables if name not in shared])
    ds = ds.assign_coords({name: variable(name, values) for name, values in coords.items()})
    ds = ds.assign({name: variable(name, values) for name, values in data.items()})
    ds.attrs = {key: value for key, value in ds.attrs.items() if not is_setting(key)}
    return stamped(ds)


def _is_shared(name: str, found: xr.Variable) -> bool:
    dims = {*found.dims, *SCHEMA.get(name, [()])[0]}
    return not dims & {"lam", "replicate"} and "monitor" not in found.attrs


def _search_lam(state: State) -> Array | None:
    if "search_lam" in state.ds.attrs:
        return np.array(json.loads(state.ds.attrs["search_lam"]))
    # Format 1 has no such attribute.
    return state.search_power[0] if (state.search_power != state.power).any() else None


def _records(state: State, powers: Array, seeds: Array, numbers: Array) -> Array:
    kind, size, given = state.ds.attrs["start"], int(state.steps[0]), None
    if kind == "given":
        given = np.sort(one_search(state, 0)[0][0, :size]).astype(np.int64) - 1
    found = {}
    for seed in np.unique(seeds).tolist():
        start = replace(state.robust_start(size), kind=kind, seed=seed)
        found[seed] = run_searches(start, powers, state.steps, int(numbers[seeds == seed].max()) + 1, given)
    records = [found[seed][:, number] for seed, number in zip(seeds.tolist(), numbers, strict=True)]
    longest = max(int(np.count_nonzero(one, axis=-1).max()) for one in records)
    room = event_room(state.n, longest)
    return np.stack([widened(one[:, :longest], room) for one in records], axis=1).astype(event_dtype(state.n))
