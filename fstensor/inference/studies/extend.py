"""`ds.fs.extend`: more replicates or hypotheses. Only the new part is made, and joined to what exists."""

from typing import Any

import numpy as np
import xarray as xr

from fstensor import limits
from fstensor._jit import Array, compiled
from fstensor.dataset.dask_internals import layers_below
from fstensor.dataset.edits import require_recorded_settings
from fstensor.dataset.hypotheses import Hypothesis, hypotheses
from fstensor.dataset.provenance import agree
from fstensor.dataset.records import RecordReader, has_stored_replicates, have_same_subsets
from fstensor.dataset.replicates import Replicates, Simulation, search_replicates
from fstensor.dataset.schema import State, with_dimension
from fstensor.dataset.search import searched_at
from fstensor.dataset.simulate import (
    Nulls,
    band_variables,
    checked_errors,
    monitors_along,
    null_models,
    warn_of_weak_regression,
    with_monitors,
    with_replicates,
)
from fstensor.dataset.stream import computed
from fstensor.dataset.tasks import MONITORED
from fstensor.errors import InputError, warn, whole_number
from fstensor.forward.null import Null
from fstensor.inference.bulk import outside_bulk
from fstensor.inference.studies.concat import in_order_of_lam, joined

# Stored replicates that are drawn and searched again as a test. Two kinds of start may agree on one.
CHECKED_REPLICATES = 4


def extend(ds: xr.Dataset, replicates: int = 0, lam: Any = None, errors: Any = None) -> xr.Dataset:
    """The Dataset with the hypotheses of `lam` that it lacks, and so many more replicates of each."""
    state = State(ds)
    n_simulated = int(state.values("simulated").sum())
    count = whole_number("The number of further replicates", replicates, 0, limits.REPLICATES - n_simulated)
    added = [] if lam is None else _new_hypotheses(state, lam)
    if not count and not added:
        return ds.copy()
    if band_variables(ds):
        raise InputError("These are a study's bands, without its replicates. Extend the study itself.")
    simulation = None
    nulls = Nulls([], None)
    if count or n_simulated:
        simulation = Simulation.of(state, checked_errors(errors))
        require_recorded_settings(state)
        nulls = null_models(state, simulation, outside_bulk)
        _check_stored_replicates(state, simulation, nulls.models[0], errors_given_again=errors is not None)
    if added:
        ds = _with_hypotheses(with_dimension(ds, "lam"), added, simulation if n_simulated else None)
    if count and simulation:
        if added:
            nulls = null_models(State(ds), simulation, outside_bulk)
        ds = _with_more_replicates(with_dimension(ds, "replicate"), count, simulation, nulls)
    return ds


def _new_hypotheses(state: State, lam: Any) -> list[Hypothesis]:
    """Those of `lam` that the Dataset lacks."""
    lam = lam.values.tolist() if isinstance(lam, xr.DataArray) else lam
    asked = hypotheses(lam, state.responses, state.model, state.attrs["family"])
    if (asked[0].varied is not None) != bool(state.varied):
        raise InputError("Hypotheses from fs.around can be joined only with others from fs.around.")
    by_label = dict(zip(state.values("lam").tolist(), state.hypotheses, strict=True))
    new = []
    for hypothesis in asked:
        if hypothesis.label in by_label:
            if not hypothesis.tests_same(by_label[hypothesis.label]):
                raise InputError(
                    f"The Dataset has a hypothesis {hypothesis.label!r} already, around another base."
                )
        elif hypothesis.varied is not None or not any(map(hypothesis.tests_same, state.hypotheses)):
            new.append(hypothesis)
    return new


def _check_stored_replicates(
    state: State, simulation: Simulation, null: Null, errors_given_again: bool
) -> None:
    """New replicates are like the old ones if these settings draw and search a few old ones again alike.

    `null` is that of the first hypothesis.
    """
    attrs = state.ds.attrs
    same_draws = True
    same_searches = True
    if simulation.errors is not None:
        same_draws = simulation.attrs(null)["simulation_errors"] == attrs["simulation_errors"]
    if same_draws and has_stored_replicates(state) and "y_replicate" in state.ds.variables:
        positions, seed, numbers = _first_simulated(state)
        y = computed(xr.Variable(("replicate", "unit", "response"), state.data("y_replicate")[0, positions]))
        with compiled():
            drawn, _ = null.draw(seed, numbers, simulation.fold, simulation.errors)
        same_draws = agree(drawn, y, 1e-6)
        same_searches = not same_draws or _are_searched_alike(state, simulation, y)

    if not same_draws and simulation.errors is not None:
        which = "The function given as errors=" if errors_given_again else "The study's errors function"
        raise InputError(
            f"{which} does not draw what {attrs.get('errors_name')} drew for the replicates that exist. "
            "Give the same function, or start a new study with ds.fs.simulate."
        )
    if not same_draws:
        warn(
            "The study's settings do not draw its stored replicates again, so the model's code or NumPy's "
            "random numbers have changed. The new replicates will not be those of one unbroken run."
        )
    if not same_searches:
        warn(
            "The study's stored replicates pass through other subsets when they are searched again, so the "
            "model's start or its search has changed. The new replicates will not be those of one "
            "unbroken run."
        )


def _first_simulated(state: State) -> tuple[Array, int, Array]:
    """The positions, the one seed and the numbers of the first few simulated replicates."""
    replicates = Replicates.of(state)
    seed = int(replicates.seeds[replicates.simulated][0])
    positions = np.flatnonzero(replicates.simulated & (replicates.seeds == seed))[:CHECKED_REPLICATES]
    return positions, seed, replicates.numbers[positions]


def _are_searched_alike(state: State, simulation: Simulation, y: Array) -> bool:
    """Whether the first few simulated replicates, whose responses are y, give their stored records again."""
    positions, seed, numbers = _first_simulated(state)
    hypothesis = state.hypotheses[0]
    stored = computed(xr.Variable(("replicate", "event"), state.data("events")[0, positions]))
    start = simulation.start(state, seed)
    again = search_replicates(state.bound, start, hypothesis, state.steps, stored.shape[1], numbers, y)
    reader = RecordReader.of(state)
    with compiled():
        stored, again = (reader.complete(events, y, hypothesis) for events in (stored, again))
    return have_same_subsets(stored, again, state.steps)


def _with_hypotheses(ds: xr.Dataset, added: list[Hypothesis], simulation: Simulation | None) -> xr.Dataset:
    """`simulation` is None if the Dataset has no simulated replicates."""
    state = State(ds)
    monitors = monitors_along(ds, "lam")
    new = searched_at(state, added)
    if simulation is None:
        new = with_monitors(new, monitors)
        # What a slice of a study has left of these is only the observed data again.
        ds = ds.drop_vars(["y_replicate", "redraws", "simulation_outlier"], errors="ignore")
    else:
        simulated = state.values("simulated")
        if simulation.true_lam is not None and "simulation_outlier" in ds:  # one fit serves every λ
            new["simulation_outlier"] = ds.variables["simulation_outlier"].isel(lam=[0] * len(added))
        nulls = null_models(State(new), simulation, outside_bulk)
        if simulation.true_lam is None:
            warn_of_weak_regression(State(new), nulls.models)
        new = with_replicates(new, monitors, simulation, nulls, Replicates.of(state).select(simulated))
        if (np.diff(simulated.astype(int)) < 0).any():  # the observed data are not first
            new = new.isel(replicate=np.argsort(np.argsort(simulated, kind="stable")))
    if "replicate" not in ds.dims:
        new = new.isel(replicate=0)
    return joined(in_order_of_lam([ds, _with_variables_of(ds, new)]), "lam")


def _with_more_replicates(ds: xr.Dataset, count: int, simulation: Simulation, nulls: Nulls) -> xr.Dataset:
    state = State(ds)
    monitors = monitors_along(ds, "replicate")
    old = Replicates.of(state)
    used = old.numbers[old.simulated & (old.seeds == simulation.seed)]
    last = max(old.labels.max(), used.max(initial=int(state.ds.attrs["n_starts"]) - 1))
    added = Replicates.new(simulation.seed, last + 1 + np.arange(count))
    new = with_replicates(ds, monitors, simulation, nulls, added)
    if not old.simulated.any():
        warn_of_weak_regression(state, nulls.models)
        if not any(_is_stored(ds.variables[name]) for monitor in monitors for name in monitor.variables):
            return new
        # The stored results are kept, so the Dataset needs the variables of a study to be joined with one.
        lacking = [name for name in ("y_replicate", "redraws") if name not in ds]
        ds = ds.assign({name: new.variables[name].isel(replicate=slice(len(old.labels))) for name in lacking})
        ds.attrs = new.attrs
    new = _with_variables_of(ds, new.isel(replicate=slice(-count, None)))
    return joined([ds, new], "replicate", Replicates.joined([old, added]).coords(State(new).ds.attrs))


def _is_stored(output: xr.Variable) -> bool:
    """Whether a monitor's output is held in memory or in a file, and is not waiting to be computed."""
    return output.chunks is None or not any(name.startswith(MONITORED) for name in layers_below(output.data))


def _with_variables_of(ds: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    """The new part, without the variables that the user has dropped."""
    return new.drop_vars([name for name in new.variables if name not in ds.variables])
