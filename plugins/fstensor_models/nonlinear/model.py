"""The model "nonlinear": its options, and what it gives to the search and the monitors."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Figures,
    Fitted,
    NormalNull,
    Prepared,
    Problem,
    Request,
    Scatter,
    Start,
    StepFit,
    likelihood,
    listed,
    maximise_profile,
    selection,
    with_options,
)
from fstensor_models.gaussian import Refits, nan_unless_positive, null_mean, step_fit
from fstensor_models.nonlinear import reading, search
from fstensor_models.nonlinear.evaluate import run_all
from fstensor_models.nonlinear.fitted import NonlinearFit
from fstensor_models.nonlinear.problem import BothSides, undefined
from fstensor_models.nonlinear.start import first_subsets
from fstensor_models.nonlinear.statistics import Steps, refit_with_constructed, statistics


class Nonlinear(fs.Model):
    name = "nonlinear"
    long_name = "Nonlinear least squares, from a formula with named parameters"
    traits = frozenset({"power", "deletion", "weights"})
    roles = ("inputs",)
    monitors = ("score", "mdr", "fit", "unconverged")
    figures = Figures("score", "residual", "mdr", "boundary")
    trials = ({"formula": "y ~ a*exp(b*x)", "params": {"a": 1, "b": 1}},)

    problem: BothSides

    def __init__(self, problem: Problem) -> None:
        super().__init__(BothSides.of(problem))

    @classmethod
    def read(cls, request: Request, options: Mapping[str, Any]) -> Prepared:
        return reading.read(request, list(reading.starting_values(options.get("params"))))

    @classmethod
    def configure(cls, problem: Problem, table: Prepared, params: Any = None) -> Problem:
        start = reading.starting_values(params)
        inputs = listed(table.column_names.get("inputs", ()), 30)
        problem = with_options(problem, params=start, inputs=inputs, tape=reading.tape_of(table))
        both_sides = BothSides.of(problem)
        guesses = reading.first_fits(both_sides, np.array(list(start.values())), table)
        best_guess = guesses[-1 if len(guesses) > 2 else 0]  # the fit to all units, if that converged
        gradient = run_all(both_sides.program, best_guess)[:-1]
        return with_options(replace(problem, X=gradient.T.copy()), guesses=guesses.tolist())

    @classmethod
    def usual_start(cls, problem: Problem) -> int:
        """More than an exact fit needs, since that often has no solution."""
        n, k, _ = problem.shape
        return min(2 * k, (n + k + 1) // 2)

    def check_lam(self, powers: Array, units: pd.Index) -> None:
        for lam in np.unique(powers, axis=0):
            workspace, guesses = self.problem.prepared(lam)
            rows = undefined(workspace, guesses[0])
            if rows.any():
                raise fs.InputError(
                    f"At λ = {lam[0]:g} the fitted curve is transformed too, but it is zero, negative or too "
                    f'extreme in rows {listed(units[rows])}. Use family="yeo-johnson", or leave them out.'
                )

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        if start.kind == "random":
            return selection.closest(start.random_order(replicates), start.size)
        return first_subsets(*self.problem.prepared(lam), start, _only_response(z))

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        return search.search(*self.problem.prepared(lam), _only_response(z), starts, steps, room)

    def null(self, block: fs.Block, slope_scale: float) -> NormalNull:
        problem = self.problem
        fits = self._fits(block, "residual")
        if np.isnan(fits.residual).any():
            raise fs.InputError(
                f"Cannot simulate at λ = {block.lam[0]:g}: the fit at m = {block.m[0]} did not converge, or "
                "leaves the mean of some unit undefined. Choose another fit_at."
            )
        factors = None if problem.root_weights is None else 1 / problem.root_weights
        fitted = (block.working[0, 0] - fits.residual[0, 0]) * (1.0 if factors is None else factors)
        mean = null_mean(fitted, slope_scale)
        roots = np.nan_to_num(_residual_scale(block, fits)).reshape(1, 1, 1)
        return NormalNull(problem, block.power, mean[:, None], roots, np.zeros(len(mean), np.int64), factors)

    def distance(self, block: fs.Block) -> Array:
        fits = self._fits(block, "residual")
        return np.abs(fits.residual) / nan_unless_positive(_residual_scale(block, fits))[..., None]

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        fits = self._fits(block, "limits")
        s = _residual_scale(block, fits)
        largest, smallest = np.moveaxis(fits.limits, -1, 0)
        off_an_exact_fit = (s == 0) & (smallest > 1e-8)
        return largest / nan_unless_positive(s), np.where(
            off_an_exact_fit, np.inf, smallest / nan_unless_positive(s)
        )

    def unconverged(self, block: fs.Block) -> Array:
        return np.isnan(self._path(block)[:, :, 0, 0])

    def fit(self, block: fs.Block) -> StepFit:
        path = self._path(block)
        fits = self._fits(block, path=path)
        s = _residual_scale(block, fits)[..., None]
        coef = np.where(np.isnan(fits.variance), np.nan, path[:, :, 0])
        gain = self.problem.transform(block.power).normalisation(fits.mean_log[..., None])[0]
        r2 = 1 - fits.squares / nan_unless_positive(fits.total)
        return step_fit(
            fits.rank,
            coef[..., None],
            fits.variance,
            s,
            r2[..., None],
            fits.shift[..., None],
            coef_gain=1.0,
            s_gain=gain * self.problem.weight_unit,
        )

    def residual(self, block: fs.Block) -> Array:
        gain, _ = self.problem.transform(block.power).normalisation(block.logs.mean(axis=-1))
        gain *= self.problem.weight_unit
        return self._fits(block, "residual").residual[..., None] * gain[:, None, None]

    def leverage(self, block: fs.Block) -> Array:
        return self._fits(block, "leverage").leverage

    def scatter(self, block: fs.Block) -> Scatter:
        """w is nearly a multiple of each unit's error, so z′w has twice the variance of a t test."""
        path = self._path(block)
        refits = self._refits(block, path, np.full(path.shape[:2], block.lam[0]))
        return refits._replace(w_across=math.sqrt(2) * refits.w_across).scatter(block.m)

    def estimate(self, block: fs.Block, parameter: Array) -> likelihood.Estimate:
        path = self._path(block)

        def profile(lam: Array) -> tuple[Array, Array, Array]:
            value, gradient, hessian = self._refits(block, path, lam[..., 0]).profile(lam[..., 0])
            return value, gradient, 2 * hessian

        defined = ~np.isnan(path[:, :, 0, 0]) & (block.m > path.shape[3] + 1)
        return maximise_profile(profile, block.power, parameter, block.m, defined)

    def regressors(self) -> tuple[tuple[str, ...], Array]:
        """The columns that the formula reads. X holds its gradient."""
        inputs = self.problem.inputs
        names = re.split(", | and ", self.problem.options["inputs"])
        if len(names) != inputs.shape[1]:
            names = [f"column {k + 1} of the formula" for k in range(inputs.shape[1])]
        return tuple(names), inputs

    def fitted(self, lam: Array, member: Array, inflation: float = 1.0) -> Fitted:
        return NonlinearFit(self.problem, lam, member, inflation)

    def _path(self, block: fs.Block) -> Array:
        return search.estimates_along(
            *self.problem.prepared(block.power), _only_response(block.working), block.searches
        )

    def _fits(self, block: fs.Block, *wanted: str, path: Array | None = None) -> Steps:
        path = self._path(block) if path is None else path
        workspace, _ = self.problem.prepared(block.power)
        return statistics(
            workspace,
            _only_response(block.working),
            _only_response(block.logs),
            block.searches,
            path,
            *wanted,
        )

    def _refits(self, block: fs.Block, path: Array, lam: Array) -> Refits:
        workspace, _ = self.problem.prepared(block.power)
        return refit_with_constructed(workspace, _only_response(block.logs), block.searches, path, lam)


def _only_response(values: Array) -> Array:
    """Values (search, 1, n) as (search, n)."""
    return np.ascontiguousarray(values[:, 0])


def _residual_scale(block: fs.Block, fits: Steps) -> Array:
    """s (search, step), the root of the residual mean square; 0 where the fit is exact to rounding."""
    s = np.sqrt(fits.squares / nan_unless_positive(block.m - fits.rank))
    return np.where(s < 1e-14, 0.0, s)
