"""`ds.fs.simulate`: fitting a null model for each hypothesis, and adding replicates drawn from it.

Fitting the null also shows where normal bands mislead (Atkinson and Riani, 2002).
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fstensor import limits
from fstensor._jit import Array, compiled
from fstensor.dataset.arguments import checked_seed
from fstensor.dataset.dask_internals import guarded
from fstensor.dataset.edits import with_checksums
from fstensor.dataset.graph import views
from fstensor.dataset.hypotheses import Hypothesis, hypotheses, label
from fstensor.dataset.monitor import AddedMonitor, add_monitors, monitors_in
from fstensor.dataset.records import has_stored_replicates, one_block
from fstensor.dataset.replicates import (
    BAND_OF,
    BULK,
    LIVE_ERRORS,
    Replicates,
    Simulation,
    replicate_arrays,
    without_simulation_attrs,
)
from fstensor.dataset.schema import SCHEMA, State, schema_dims, variable
from fstensor.dataset.search import searched_at
from fstensor.errors import InputError, choice, listed, warn, whole_number
from fstensor.forward import record
from fstensor.forward.null import Errors, NormalNull, Null
from fstensor.forward.order_statistics import trimmed_variance
from fstensor.plugin.block import Block

# Below this R² the score varies more than normal bands suggest.
_LOW_R2 = 0.5
# How far a fitted value lies inside the range of the transformation, in standard deviations.
_CLOSE_MARGIN = 3.0
_HOPELESS_MARGIN = -2.3  # 99 draws in 100 fall outside

# The outlier rule, which lies above this layer: the mask (n,) of the units outside the bulk at a position
# along `lam`, or None if the model's units cannot be tested.
FindOutliers = Callable[[State, int], Array | None]


class Nulls(NamedTuple):
    """The model to draw from for each hypothesis."""

    models: list[Null]
    outlier: Array | None  # (lam, unit): the outliers that each leaves out, if the settings ask for them


def simulate(
    ds: xr.Dataset,
    n: int,
    seed: int,
    fit_at: int | str | None,
    slope_scale: float,
    n_subsets: int,
    invalid: str,
    true_lam: Any,
    errors: Errors | None,
    find_outliers: FindOutliers,
) -> xr.Dataset:
    """The Dataset with n lazy replicates of each hypothesis, in place of any earlier ones."""
    ds = ds.drop_vars("simulation_outlier", errors="ignore")
    state = State(ds)
    count = whole_number("The number of replicates", n, 1, limits.REPLICATES)
    if not isinstance(slope_scale, int | float | np.number) or not np.isfinite(slope_scale):
        raise InputError(f"slope_scale must be a finite number, not {slope_scale!r}.")
    step = choice("fit_at", fit_at, [BULK]) if isinstance(fit_at, str) else state.find_step(fit_at)
    simulation = Simulation(
        step,
        checked_seed(seed),
        float(slope_scale),
        whole_number("n_subsets", n_subsets, 1, limits.ELEMENTAL_SUBSETS),
        choice("invalid", invalid, ("redraw", "fold")),
        None if true_lam is None else _checked_true_lam(state, true_lam),
        checked_errors(errors),
        corrected=step not in (BULK, state.n),
    )
    nulls = null_models(state, simulation, find_outliers)
    warn_of_weak_regression(state, nulls.models)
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
        given = hypotheses(true_lam, state.responses, state.model, state.attrs["family"])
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


def null_models(state: State, simulation: Simulation, find_outliers: FindOutliers) -> Nulls:
    """Under `true_lam` the model is the same for all hypotheses. A study keeps the outliers that it has."""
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
    outlier = None
    if "simulation_outlier" in state.ds.variables:
        outlier = state.values("simulation_outlier")[positions].astype(np.bool_)
    elif simulation.corrected or simulation.fit_at == BULK:
        outlier = np.array(
            [_outliers_left_out(source, h, simulation.fit_at, find_outliers) for h in positions]
        )
    with compiled():  # so that replicates agree to the last bit in every process
        if outlier is None:
            nulls = [null_model(source, h, int(simulation.fit_at), simulation.slope_scale) for h in positions]
        else:
            nulls = [
                _robust_null(source, h, simulation, mask) for h, mask in zip(positions, outlier, strict=True)
            ]
    for null in _normal_ones(nulls):
        _check_can_simulate(state, null, simulation.fold)
    copies = len(state.hypotheses) // len(positions)
    return Nulls(nulls * copies, None if outlier is None else outlier.repeat(copies, axis=0))


def _outliers_left_out(
    state: State, hypothesis: int, fit_at: int | str, find_outliers: FindOutliers
) -> Array:
    outlier = find_outliers(state, hypothesis)
    untestable = f"The units of the model {state.model.name!r} cannot be tested for outliers"
    if fit_at == BULK:
        if outlier is None:
            raise InputError(f"{untestable}, so there is no bulk to fit. Give fit_at a step.")
        return outlier
    left_out = ~one_block(state, hypothesis, [int(fit_at)]).in_subset()[0, 0]
    if outlier is None:
        warn(f"{untestable}, so the fit at m = {fit_at} is not corrected, and its errors may be too small.")
        return left_out
    return outlier & left_out


def _robust_null(state: State, hypothesis: int, simulation: Simulation, outlier: Array) -> Null:
    """The model of the units that are not outliers (n,).

    A subset is their central part, so its variance is too small. A model that cannot correct that is
    fitted to them all.
    """
    if simulation.fit_at != BULK:
        null = null_model(state, hypothesis, int(simulation.fit_at), simulation.slope_scale)
        fraction = int(simulation.fit_at) / np.count_nonzero(~outlier)
        if fraction >= 1:
            return null
        corrected = null.inflated(1 / float(trimmed_variance(fraction, len(state.responses))))
        if corrected is not None:
            return corrected
    block = _block_of(state, hypothesis, ~outlier)
    return block.model.null(block, simulation.slope_scale)


def _block_of(state: State, hypothesis: int, member: Array) -> Block:
    """The observed search at the step whose subset is `member`. If it has none, the others are held back."""
    size = int(member.sum())
    block = one_block(state, hypothesis, [size if size in state.steps else state.n])
    if np.array_equal(block.in_subset()[0, 0], member):
        return block
    entry = record.entry_steps(block.searches.events, state.steps)[0]
    events = np.lexsort((entry, ~member))[None].astype(np.int32) + 1
    steps = np.append(block.refits[block.refits < size], [size, state.n])
    searches = record.Searches(events, steps, np.array([size]))
    return Block(block.model, searches, block.y, block.power, block.responses)


def _check_can_simulate(state: State, null: NormalNull, fold: bool) -> None:
    failure = f"Cannot simulate at λ = {label(null.lam)}"
    if not (np.diagonal(null.roots, axis1=1, axis2=2) > 0).all():
        raise InputError(
            f"{failure}: the fit is exact at that step, so there is no error to draw. Raise fit_at."
        )
    scales = zip(null.problem.scales, null.problem.transform(null.lam).powers, strict=True)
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
    ds: xr.Dataset, monitors: list[AddedMonitor], simulation: Simulation, nulls: Nulls, new: Replicates
) -> xr.Dataset:
    """The Dataset's observed replicates followed by the `new` ones, lazy, with the monitors on all."""
    state = State(ds)
    observed = Replicates.of(state).select(~state.values("simulated"))
    settings = simulation.attrs(nulls.models[0])
    coords = Replicates.joined([observed, new]).coords(state.ds.attrs | settings)
    arrays = replicate_arrays(state, simulation, nulls.models, new)

    stale = [name for name in SCHEMA if "replicate" in schema_dims(name)]
    stale += [name for added in monitors for name in added.variables]
    stale += band_variables(ds)
    study = ds.drop_vars(stale, errors="ignore").assign_coords(coords)
    study.attrs = without_simulation_attrs(ds.attrs) | settings
    selected = {} if "lam" in ds.dims else {"lam": 0}
    study = study.assign(
        {name: variable(name, guarded(data)).isel(selected) for name, data in arrays.items()}
    )
    if nulls.outlier is not None:
        study["simulation_outlier"] = variable("simulation_outlier", nulls.outlier).isel(selected)
    if simulation.errors is not None:
        study.variables["events"].encoding[LIVE_ERRORS] = simulation.errors
    return with_monitors(with_checksums(study), monitors)


def band_variables(ds: xr.Dataset) -> list[str]:
    """The variables in which `ds.fs.bands` has summarised replicates that are gone."""
    return [str(name) for name, stored in ds.variables.items() if BAND_OF in stored.attrs]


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
    if state.bound.censoring(state.problem.y).any():
        sentences.append(
            "With censored units the score strays outside normal bands even at the right λ, most of all in "
            "a weak regression. Judge it by simulated envelopes."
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
