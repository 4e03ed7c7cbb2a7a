"""`ds.fs.extend`: more replicates or hypotheses. Only the new part is made, and joined to what exists."""

from typing import Any

import numpy as np
import xarray as xr

from fstensor import limits
from fstensor._jit import compiled
from fstensor.dataset.cautions import warn_of_weak_regression
from fstensor.dataset.dask_internals import layers_below
from fstensor.dataset.dimensions import with_dimension
from fstensor.dataset.further import searched_at
from fstensor.dataset.graph import MONITORED
from fstensor.dataset.hypotheses import Hypotheses, hypotheses
from fstensor.dataset.replicates import are_stored
from fstensor.dataset.schema import State
from fstensor.dataset.simulate import (
    function_or_none,
    monitors_along,
    nulls_of,
    with_monitors,
    with_replicates,
)
from fstensor.dataset.simulation import Simulation, origins, replicate_coords
from fstensor.dataset.stamps import require_recorded_settings
from fstensor.dataset.stream import computed
from fstensor.errors import InputError, warn, whole_number
from fstensor.forward.null import Null
from fstensor.inference.studies.joining import joined


def extend(ds: xr.Dataset, replicates: int = 0, lam: Any = None, errors: Any = None) -> xr.Dataset:
    state = State(ds)
    held = int(state.values("simulated").sum())
    count = whole_number("The number of further replicates", replicates, 0, limits.REPLICATES - held)
    tested = None if lam is None else _new_hypotheses(state, lam)
    if not count and tested is None:
        return ds.copy()
    simulation, nulls = None, []
    if count or held:
        simulation = Simulation.of(state, function_or_none(errors))
        require_recorded_settings(state)
        nulls = nulls_of(state, simulation)
        _check_draws(state, simulation, nulls[0], given_again=errors is not None)
    if tested is not None:
        ds = _with_hypotheses(with_dimension(ds, "lam"), tested, simulation if held else None)
    if count and simulation:
        nulls = nulls if tested is None else nulls_of(State(ds), simulation)
        ds = _with_more_replicates(with_dimension(ds, "replicate"), count, simulation, nulls)
    return ds


def _new_hypotheses(state: State, lam: Any) -> Hypotheses | None:
    """Those of `lam` that the Dataset lacks."""
    lam = lam.values.tolist() if isinstance(lam, xr.DataArray) else lam
    asked = hypotheses(lam, state.responses, state.model)
    if bool(asked.varied) != bool(state.varied):
        raise InputError("Hypotheses from fs.around can be joined only with others from fs.around.")
    known, new = state.values("lam").tolist(), []
    for h, (label, power) in enumerate(zip(asked.labels.tolist(), asked.power, strict=True)):
        same = np.abs(state.power - power).max(axis=1) < 1e-9
        if label in known and not same[known.index(label)]:
            raise InputError(f"The Dataset has a hypothesis {label!r} already, around another base.")
        if label not in known and (asked.varied or not same.any()):
            new.append(h)
    varied = tuple(asked.varied[h] for h in new) if asked.varied else ()
    return Hypotheses(asked.labels[new], asked.power[new], varied) if new else None


def _check_draws(state: State, simulation: Simulation, null: Null, given_again: bool) -> None:
    """New replicates are like the old ones if these settings draw an old one again."""
    attrs, same = state.ds.attrs, True
    if simulation.errors is not None:
        same = simulation.attrs(null)["simulation_errors"] == attrs["simulation_errors"]
    if same and are_stored(state) and "y_replicate" in state.ds.variables:
        at = int(state.values("simulated").argmax())
        seeds, numbers = (one[at : at + 1] for one in origins(state))
        with compiled():
            drawn = null.draw(int(seeds[0]), numbers, simulation.fold, simulation.errors)[0][0]
        stored = computed(xr.Variable(("unit", "response"), state.data("y_replicate")[0, at]))
        same = np.allclose(drawn, stored, rtol=1e-6, atol=1e-6 * np.median(np.abs(stored)))
    if not same and simulation.errors is not None:
        which = "The function given as errors=" if given_again else "The study's errors function"
        raise InputError(
            f"{which} does not draw what {attrs.get('errors_name')} drew for the replicates that exist. "
            "Give the same function, or start a new study with ds.fs.simulate."
        )
    if not same:
        warn(
            "The study's settings do not draw its stored replicates again, so the model's code or NumPy's "
            "random numbers have changed. The new replicates will not be those of one unbroken run."
        )


def _with_hypotheses(ds: xr.Dataset, tested: Hypotheses, simulation: Simulation | None) -> xr.Dataset:
    state, monitors = State(ds), monitors_along(ds, "lam")
    new = searched_at(state, tested)
    if simulation is None:
        new = with_monitors(new, monitors)
        # What a slice of a study has left of these is only the observed data again.
        ds = ds.drop_vars(["y_replicate", "redraws"], errors="ignore")
    else:
        simulated, nulls = state.values("simulated"), nulls_of(State(new), simulation)
        if simulation.true_lam is None:
            warn_of_weak_regression(State(new), dict(enumerate(nulls)))
        seeds, numbers = (one[simulated] for one in origins(state))
        labels = state.values("replicate")[simulated]
        new = with_replicates(new, monitors, simulation, nulls, labels, (seeds, numbers))
        if (np.diff(simulated.astype(int)) < 0).any():  # the observed data are not first
            new = new.isel(replicate=np.argsort(np.argsort(simulated, kind="stable")))
    new = new if "replicate" in ds.dims else new.isel(replicate=0)
    return joined([ds, _like(ds, new)], "lam")


def _with_more_replicates(
    ds: xr.Dataset, count: int, simulation: Simulation, nulls: list[Null]
) -> xr.Dataset:
    state, monitors = State(ds), monitors_along(ds, "replicate")
    simulated, labels, (seeds, numbers) = state.values("simulated"), state.values("replicate"), origins(state)
    used = numbers[simulated & (seeds == simulation.seed)].max(initial=int(state.ds.attrs["n_starts"]) - 1)
    more = max(labels.max(), used) + 1 + np.arange(count)
    new = with_replicates(ds, monitors, simulation, nulls, more)
    if not simulated.any():
        warn_of_weak_regression(state, dict(enumerate(nulls if simulation.true_lam is None else nulls[:1])))
        if not any(_is_stored(ds.variables[name]) for *_, names in monitors for name in names):
            return new
        lacking = [name for name in ("y_replicate", "redraws") if name not in ds]
        ds = ds.assign({name: new.variables[name].isel(replicate=slice(len(labels))) for name in lacking})
        ds.attrs = new.attrs
    added = (more, np.ones(count, np.bool_), np.full(count, simulation.seed), more)
    columns = (np.append(*pair) for pair in zip((labels, simulated, seeds, numbers), added, strict=True))
    new = _like(ds, new.isel(replicate=slice(-count, None)))
    return joined([ds, new], "replicate", replicate_coords(State(new).ds.attrs, *columns))


def _is_stored(found: xr.Variable) -> bool:
    return found.chunks is None or not any(name.startswith(MONITORED) for name in layers_below(found.data))


def _like(ds: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    """Without the variables that the user has dropped."""
    return new.drop_vars([name for name in new.variables if name not in ds.variables])
