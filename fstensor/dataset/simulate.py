"""`ds.fs.simulate`: replicates drawn from a fitted model, in place of any earlier ones."""

from typing import Any

import numpy as np
import xarray as xr

from fstensor import limits
from fstensor._jit import Array, compiled
from fstensor.dataset.arguments import seed_of
from fstensor.dataset.cautions import check_can_simulate, warn_of_weak_regression
from fstensor.dataset.dask_internals import guarded
from fstensor.dataset.further import searched_at
from fstensor.dataset.hypotheses import Hypotheses, hypotheses, label
from fstensor.dataset.monitor import add_monitors, monitors_in
from fstensor.dataset.records import one_block
from fstensor.dataset.replicates import are_stored, replicates
from fstensor.dataset.schema import SCHEMA, State, variable
from fstensor.dataset.simulation import LIVE_ERRORS, Simulation, is_setting, origins, replicate_coords
from fstensor.dataset.stamps import stamped
from fstensor.dataset.views import views
from fstensor.errors import InputError, choice, listed, warn, whole_number
from fstensor.forward.null import Errors, Null
from fstensor.plugin.contract import Monitor

# Each monitor with its options, and the names of those of its variables that are wanted.
Monitors = list[tuple[Monitor, dict[str, Any], list[str]]]


def null_model(state: State, hypothesis: int, fit_at: int, slope_scale: float = 1.0) -> Null:
    return state.bound.null(one_block(state, hypothesis, [fit_at]), slope_scale)


def simulate(
    ds: xr.Dataset,
    n: int,
    seed: int,
    fit_at: int | None,
    slope_scale: float,
    n_subsets: int,
    invalid: str,
    true_lam: Any = None,
    errors: Errors | None = None,
) -> xr.Dataset:
    state = State(ds)
    count = whole_number("The number of replicates", n, 1, limits.REPLICATES)
    if not isinstance(slope_scale, int | float | np.number) or not np.isfinite(slope_scale):
        raise InputError(f"slope_scale must be a finite number, not {slope_scale!r}.")
    simulation = Simulation(
        state.find_step(fit_at),
        seed_of(seed),
        float(slope_scale),
        whole_number("n_subsets", n_subsets, 1, limits.ELEMENTAL_SUBSETS),
        choice("invalid", invalid, ("redraw", "fold")),
        None if true_lam is None else _one_power(state, true_lam),
        function_or_none(errors),
    )
    nulls = nulls_of(state, simulation)
    warn_of_weak_regression(state, dict(enumerate(nulls if true_lam is None else nulls[:1])))
    numbers = int(state.ds.attrs["n_starts"]) + np.arange(count)
    study = with_replicates(ds, monitors_along(ds, "replicate"), simulation, nulls, numbers)
    if are_stored(state):
        warn(
            f"simulate has discarded the {state.values('simulated').sum():,} stored replicates, and does not "
            "use their settings. ds.fs.extend(n) keeps them, and adds more of the same."
        )
    return study


def function_or_none(errors: Any) -> Errors | None:
    if errors is not None and not callable(errors):
        raise InputError(
            "errors must be a function, such as lambda rng, shape: rng.laplace(0, 0.5**0.5, shape), "
            f"not {errors!r:.60}."
        )
    return errors


def nulls_of(state: State, simulation: Simulation) -> list[Null]:
    """The model to draw from, for each hypothesis."""
    source, positions = state, state.find_lam()
    if not positions:
        raise InputError("There is nothing to simulate: all of 'lam' has been sliced away.")
    if simulation.true_lam is not None:
        power = np.array([simulation.true_lam])
        positions = np.flatnonzero((state.power == power).all(axis=1))[:1].tolist()
        if not positions:
            labels = np.array([label(power[0])], dtype=object)
            source, positions = State(searched_at(state, Hypotheses(labels, power))), [0]
    with compiled():  # so that replicates agree to the last bit in every process
        nulls = [null_model(source, h, simulation.fit_at, simulation.slope_scale) for h in positions]
    check_can_simulate(state, nulls, simulation.fold)
    return nulls if simulation.true_lam is None else nulls * len(state.power)


def monitors_along(ds: xr.Dataset, dim: str) -> Monitors:
    """The Dataset's monitors, if they and the search can give every variable for new labels of `dim`."""
    monitors = monitors_in(ds)
    ours = {*SCHEMA, *(name for *_, names in monitors for name in names)}
    if foreign := [repr(name) for name, one in ds.variables.items() if dim in one.dims and name not in ours]:
        raise InputError(
            f"There are no values of {listed(foreign)} for new {'λ' if dim == 'lam' else 'replicates'}. "
            "Drop them, or add them later."
        )
    return monitors


def with_replicates(
    ds: xr.Dataset,
    monitors: Monitors,
    simulation: Simulation,
    nulls: list[Null],
    labels: Array,
    origin: tuple[Array, Array] | None = None,
) -> xr.Dataset:
    """The observed replicates, and a lazy simulated one for each label. `origin` is as in `origins`."""
    state = State(ds)
    observed, origin = ~state.values("simulated"), origin or (np.full(len(labels), simulation.seed), labels)
    attrs = {key: one for key, one in ds.attrs.items() if not is_setting(key)} | simulation.attrs(nulls[0])
    coords = replicate_coords(
        state.ds.attrs | {"simulation_seed": simulation.seed},
        np.append(state.values("replicate")[observed], labels),
        np.arange(observed.sum() + len(labels)) >= observed.sum(),
        *(np.append(old[observed], new) for old, new in zip(origins(state), origin, strict=True)),
    )
    data = replicates(state, simulation, nulls, *origin)

    stale = [name for name, (dims, _) in SCHEMA.items() if "replicate" in dims]
    study = ds.drop_vars([*stale, *(name for *_, names in monitors for name in names)], errors="ignore")
    study = study.assign_coords(coords)
    study.attrs = attrs
    scalar = {} if "lam" in ds.dims else {"lam": 0}
    study = study.assign({name: variable(name, guarded(one)).isel(scalar) for name, one in data.items()})
    if simulation.errors is not None:
        study.variables["events"].encoding[LIVE_ERRORS] = simulation.errors
    return with_monitors(stamped(study), monitors)


def with_monitors(ds: xr.Dataset, monitors: Monitors) -> xr.Dataset:
    """With the views of the record, and the wanted variables of each monitor."""
    ds = ds.assign(views(State(ds)))
    for monitor, options, names in monitors:
        before = set(ds.data_vars)
        ds = add_monitors(ds, [monitor], options)
        ds = ds.drop_vars(set(ds.data_vars) - before - set(names))
    return ds


def _one_power(state: State, true_lam: Any) -> tuple[float, ...]:
    if isinstance(true_lam, xr.DataArray):
        true_lam = true_lam.values.tolist()
    if isinstance(true_lam, str) and not state.model.named_lam:
        return tuple(state.power[state.one_lam(true_lam)].tolist())
    try:
        power = hypotheses(true_lam, state.responses, state.model).power
    except InputError as error:
        raise InputError(f"true_{error}" if str(error).startswith("lam ") else str(error)) from None
    if len(power) != 1:
        raise InputError(
            f"true_lam is the one λ under which all samples are drawn, not {len(power)} of them."
        )
    return tuple(power[0].tolist())
