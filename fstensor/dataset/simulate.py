"""`ds.fs.simulate`: fitting a null model for each hypothesis, and adding replicates drawn from it.

Fitting the null also shows where normal bands mislead (Atkinson and Riani, 2002).
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from fstensor import limits
from fstensor._jit import compiled
from fstensor.dataset.arguments import checked_seed
from fstensor.dataset.dask_internals import guarded
from fstensor.dataset.edits import with_checksums
from fstensor.dataset.graph import views
from fstensor.dataset.hypotheses import Hypothesis, hypotheses, label
from fstensor.dataset.monitor import AddedMonitor, add_monitors, monitors_in
from fstensor.dataset.records import has_stored_replicates, one_block
from fstensor.dataset.replicates import (
    LIVE_ERRORS,
    Replicates,
    Simulation,
    replicate_arrays,
    without_simulation_attrs,
)
from fstensor.dataset.schema import SCHEMA, State, schema_dims, variable
from fstensor.dataset.search import searched_at
from fstensor.errors import InputError, choice, listed, warn, whole_number
from fstensor.forward.null import Errors, NormalNull, Null

# Below this R² the score varies more than normal bands suggest.
_LOW_R2 = 0.5
# How far a fitted value lies inside the range of the transformation, in standard deviations.
_CLOSE_MARGIN = 3.0
_HOPELESS_MARGIN = -2.3  # 99 draws in 100 fall outside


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
    """The Dataset with n lazy replicates of each hypothesis, in place of any earlier ones."""
    state = State(ds)
    count = whole_number("The number of replicates", n, 1, limits.REPLICATES)
    if not isinstance(slope_scale, int | float | np.number) or not np.isfinite(slope_scale):
        raise InputError(f"slope_scale must be a finite number, not {slope_scale!r}.")
    simulation = Simulation(
        state.find_step(fit_at),
        checked_seed(seed),
        float(slope_scale),
        whole_number("n_subsets", n_subsets, 1, limits.ELEMENTAL_SUBSETS),
        choice("invalid", invalid, ("redraw", "fold")),
        None if true_lam is None else _checked_true_lam(state, true_lam),
        checked_errors(errors),
    )
    nulls = null_models(state, simulation)
    warn_of_weak_regression(state, nulls)
    new = Replicates.new(simulation.seed, int(state.ds.attrs["n_starts"]) + np.arange(count))
    study = with_replicates(ds, monitors_along(ds, "replicate"), simulation, nulls, new)
    if has_stored_replicates(state):
        warn(
            f"simulate has discarded the {state.values('simulated').sum():,} stored replicates, and does not "
            "use their settings. ds.fs.extend(n) keeps them, and adds more of the same."
        )
    return study


def checked_errors(errors: Any) -> Errors | None:
    if errors is not None and not callable(errors):
        raise InputError(
            "errors must be a function, such as lambda rng, shape: rng.laplace(0, 0.5**0.5, shape), "
            f"not {errors!r:.60}."
        )
    return errors


def _checked_true_lam(state: State, true_lam: Any) -> tuple[float, ...]:
    if isinstance(true_lam, xr.DataArray):
        true_lam = true_lam.values.tolist()
    if isinstance(true_lam, str) and not state.model.named_lam:
        return tuple(state.hypotheses[state.one_lam(true_lam)].power.tolist())
    try:
        given = hypotheses(true_lam, state.responses, state.model)
    except InputError as error:
        raise InputError(f"true_{error}" if str(error).startswith("lam ") else str(error)) from None
    if len(given) != 1:
        raise InputError(
            f"true_lam is the one λ under which all samples are drawn, not {len(given)} of them."
        )
    return tuple(given[0].power.tolist())


def null_model(state: State, hypothesis: int, fit_at: int, slope_scale: float = 1.0) -> Null:
    """The model to draw from, fitted to the subset of step `fit_at` of one observed search."""
    block = one_block(state, hypothesis, [fit_at])
    return block.model.null(block, slope_scale)


def null_models(state: State, simulation: Simulation) -> list[Null]:
    """The model to draw from, for each hypothesis. Under `true_lam` it is the same for all."""
    source = state
    positions = state.find_lam()
    if not positions:
        raise InputError("There is nothing to simulate: all of 'lam' has been sliced away.")
    if simulation.true_lam is not None:
        truth = Hypothesis.at(np.array(simulation.true_lam))
        positions = [h for h in positions if np.array_equal(state.hypotheses[h].power, truth.power)][:1]
        if not positions:
            source = State(searched_at(state, [truth]))
            positions = [0]
    with compiled():  # so that replicates agree to the last bit in every process
        nulls = [null_model(source, h, simulation.fit_at, simulation.slope_scale) for h in positions]
    for null in _normal_ones(nulls):
        _check_can_simulate(state, null, simulation.fold)
    return nulls if simulation.true_lam is None else nulls * len(state.hypotheses)


def _check_can_simulate(state: State, null: NormalNull, fold: bool) -> None:
    failure = f"Cannot simulate at λ = {label(null.lam)}"
    if not (np.diagonal(null.roots, axis1=1, axis2=2) > 0).all():
        raise InputError(
            f"{failure}: the fit is exact at that step, so there is no error to draw. Raise fit_at."
        )
    scales = zip(null.problem.scales, null.lam, strict=True)
    redrawn = [not (fold and scale.folds(power)) for scale, power in scales]
    hopeless = (null.margin()[:, redrawn] < _HOPELESS_MARGIN).any(axis=1)
    if hopeless.any():
        raise InputError(
            f"{failure}: the fitted values of units {listed(state.units[hopeless])} lie so far outside "
            "what that transformation can reach that redrawing is hopeless. "
            "Leave this λ out, or choose another fit_at."
        )


def monitors_along(ds: xr.Dataset, dim: str) -> list[AddedMonitor]:
    """The Dataset's monitors, if they and the search can give every variable for new labels of `dim`."""
    monitors = monitors_in(ds)
    ours = {*SCHEMA, *(name for added in monitors for name in added.variables)}
    users = [repr(name) for name, stored in ds.variables.items() if dim in stored.dims and name not in ours]
    if users:
        raise InputError(
            f"There are no values of {listed(users)} for new {'λ' if dim == 'lam' else 'replicates'}. "
            "Drop them, or add them later."
        )
    return monitors


def with_replicates(
    ds: xr.Dataset, monitors: list[AddedMonitor], simulation: Simulation, nulls: list[Null], new: Replicates
) -> xr.Dataset:
    """The Dataset's observed replicates followed by the `new` ones, lazy, with the monitors on all."""
    state = State(ds)
    observed = Replicates.of(state).select(~state.values("simulated"))
    settings = simulation.attrs(nulls[0])
    coords = Replicates.joined([observed, new]).coords(state.ds.attrs | settings)
    arrays = replicate_arrays(state, simulation, nulls, new)

    stale = [name for name in SCHEMA if "replicate" in schema_dims(name)]
    stale += [name for added in monitors for name in added.variables]
    study = ds.drop_vars(stale, errors="ignore").assign_coords(coords)
    study.attrs = without_simulation_attrs(ds.attrs) | settings
    selected = {} if "lam" in ds.dims else {"lam": 0}
    study = study.assign(
        {name: variable(name, guarded(data)).isel(selected) for name, data in arrays.items()}
    )
    if simulation.errors is not None:
        study.variables["events"].encoding[LIVE_ERRORS] = simulation.errors
    return with_monitors(with_checksums(study), monitors)


def with_monitors(ds: xr.Dataset, monitors: list[AddedMonitor]) -> xr.Dataset:
    """The Dataset with the views of its record, and those variables of each monitor that are named."""
    ds = ds.assign(views(State(ds)))
    for monitor, options, wanted in monitors:
        before = set(ds.data_vars)
        ds = add_monitors(ds, [monitor], options)
        ds = ds.drop_vars(set(ds.data_vars) - before - set(wanted))
    return ds


def normal_band_cautions(state: State, nulls: Mapping[int, Null]) -> list[str]:
    """Sentences on why ±2.58 is not the 99% band for these hypotheses, if it is not."""
    sentences = _weak_regression_cautions(state, nulls.values())
    close = [label(null.lam) for null in _normal_ones(nulls.values()) if null.margin().min() < _CLOSE_MARGIN]
    if close:
        sentences.append(
            f"At λ = {listed(close)} some fitted values lie within 3 standard deviations of the edge of "
            "what the transformation can reach. Simulation redraws values beyond it, the errors cannot be "
            "normal, and normal bands are off centre. Judge by simulated envelopes."
        )
    return sentences


def warn_of_weak_regression(state: State, nulls: Iterable[Null]) -> None:
    """For a study, whose own envelopes allow for the edge of the transformation and count their redraws."""
    if state.problem.shape[1] > 1:
        for sentence in _weak_regression_cautions(state, nulls):
            warn(sentence)


def _weak_regression_cautions(state: State, nulls: Iterable[Null]) -> list[str]:
    weak = {label(null.lam): null.r2[0] for null in _normal_ones(nulls) if null.r2[0] < _LOW_R2}
    if not (weak and state.model.can("deletion") and state.model.can("linear")):
        return []
    return [
        f"The regression is weak at λ = {listed(weak)} (R² is at most {max(weak.values()):.2f}), "
        "so the score varies more than normal bands suggest, most of all at the end of the search. "
        "Judge it by simulated envelopes."
    ]


def _normal_ones(nulls: Iterable[Null]) -> list[NormalNull]:
    return [null for null in nulls if isinstance(null, NormalNull)]
