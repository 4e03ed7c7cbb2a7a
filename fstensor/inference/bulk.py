"""What simulation needs of the outlier rule: the units outside the bulk, and a study of the bulk alone."""

from dataclasses import replace

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.normal_rule import UntestableError
from fstensor.dataset.checksums import INPUTS_ATTR
from fstensor.dataset.monitor import AddedMonitor
from fstensor.dataset.replicates import Replicates, Simulation
from fstensor.dataset.schema import PILOT_ATTR, REPLICATE_COORDS, State, variable, with_dimension
from fstensor.dataset.search import searched_at
from fstensor.dataset.simulate import null_models, with_replicates
from fstensor.forward.record import schedule


def outside_bulk(state: State, hypothesis: int) -> Array | None:
    """The units (n,) that the fit at this position along `lam` leaves out; None if none can be tested."""
    try:
        return ~Conclusion(state).rule.at(state.power[hypothesis]).member
    except UntestableError:
        return None


def study_of_bulk(state: State, member: Array, monitors: list[AddedMonitor], count: int) -> xr.Dataset:
    """A study of the `member` units as if they were all the data, with `count` replicates of their fit.

    To cut the curves short would not do: the last units of the bulk are the extremes of their sample, and
    at the same step those of a replicate of all n units are not.
    """
    bulk = _search_of(state, member)
    attrs = state.ds.attrs
    settings = Simulation(
        int(member.sum()),
        int(attrs["simulation_seed"]),
        n_subsets=int(attrs["simulation_n_subsets"]),
        invalid=str(attrs["simulation_invalid"]),
    )
    nulls = null_models(State(bulk), settings, outside_bulk)
    new = Replicates.new(settings.seed, int(attrs["n_starts"]) + np.arange(count))
    return with_replicates(bulk, monitors, settings, nulls, new)


def _search_of(state: State, member: Array) -> xr.Dataset:
    """The search of these units alone, with the Dataset's hypotheses and settings."""
    n = int(member.sum())
    steps = schedule(int(state.steps[0]), n, state.ds.attrs["step"])
    ds = with_dimension(with_dimension(state.ds, "lam"), "replicate")
    along_search = [
        name for name, stored in ds.variables.items() if {"m", "step", "replicate"} & set(stored.dims)
    ]
    ds = ds.drop_vars(set(along_search) - set(REPLICATE_COORDS))
    ds = ds.isel(unit=member, replicate=[state.find_replicate()])
    ds = ds.assign_coords(m=variable("m", steps), row=variable("row", np.arange(n)))
    ds["schedule"] = variable("schedule", steps)
    if not state.refits_every_step:  # the variable asks for a large search, which then chooses its own refits
        ds["schedule_refitted"] = variable("schedule_refitted", np.ones((len(state.power), len(steps)), bool))
    ds.attrs = {name: value for name, value in ds.attrs.items() if name not in (INPUTS_ATTR, PILOT_ATTR)}
    ds.attrs |= {"n_units": n, "n_steps": len(steps), "start": state.robust_start().kind}
    return searched_at(State(ds), [replace(hypothesis, refits=None) for hypothesis in state.hypotheses])
