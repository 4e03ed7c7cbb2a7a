"""Nonlinear least squares, with both sides transformed (Carroll and Ruppert, 1984)."""

import math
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
    selection,
    with_options,
)
from fstensor_models import profile
from fstensor_models.nonlinear import reading, search
from fstensor_models.nonlinear.evaluate import run_all
from fstensor_models.nonlinear.examine import Steps, constructed, examine
from fstensor_models.nonlinear.fitted import NonlinearFit
from fstensor_models.nonlinear.fitter import BothSides, undefined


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
        start, inputs = reading.starting_values(params), listed(table.column_names.get("inputs", ()), 30)
        problem = with_options(problem, params=start, inputs=inputs, tape=reading.tape_of(table))
        both = BothSides.of(problem)
        guesses = reading.first_fits(both, np.array(list(start.values())), table)
        gradient = run_all(both.program, guesses[-1 if len(guesses) > 2 else 0])[:-1]
        return with_options(replace(problem, X=gradient.T.copy()), guesses=guesses.tolist())

    @classmethod
    def usual_start(cls, problem: Problem) -> int:
        """More than an exact fit needs, since that often has no solution."""
        n, k, _ = problem.shape
        return min(2 * k, (n + k + 1) // 2)

    def check_lam(self, powers: Array, units: pd.Index) -> None:
        for lam in np.unique(powers, axis=0):
            work, guesses = self.problem.prepared(lam)
            if (rows := undefined(work, guesses[0])).any():
                raise fs.InputError(
                    f"At λ = {lam[0]:g} the fitted curve is transformed too, but it is zero, negative or too "
                    f'extreme in rows {listed(units[rows])}. Use family="yeo-johnson", or leave them out.'
                )

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        if start.kind == "random":
            return selection.closest(start.random_order(replicates), start.size)
        return search.first_subsets(*self.problem.prepared(lam), start, _one(z))

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        return search.search(*self.problem.prepared(lam), _one(z), starts, steps, room)

    def null(self, block: fs.Block, slope_scale: float) -> NormalNull:
        problem, found = self.problem, self._examined(block, "residual")[1]
        if np.isnan(found.residual).any():
            raise fs.InputError(
                f"Cannot simulate at λ = {block.lam[0]:g}: the fit at m = {block.m[0]} did not converge, or "
                "leaves the mean of some unit undefined. Choose another fit_at."
            )
        factors = None if problem.root_weights is None else 1 / problem.root_weights
        fitted = (block.working[0, 0] - found.residual[0, 0]) * (1.0 if factors is None else factors)
        mean = fitted.mean() + slope_scale * (fitted - fitted.mean())
        roots = np.nan_to_num(_s(block, found)).reshape(1, 1, 1)
        return NormalNull(problem, block.power, mean[:, None], roots, np.zeros(len(mean), np.int64), factors)

    def distance(self, block: fs.Block) -> Array:
        found = self._examined(block, "residual")[1]
        return np.abs(found.residual) / _positive(_s(block, found))[..., None]

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        found = self._examined(block, "limits")[1]
        s, (largest, smallest) = _s(block, found), np.moveaxis(found.limits, -1, 0)
        off_an_exact_fit = (s == 0) & (smallest > 1e-8)
        return largest / _positive(s), np.where(off_an_exact_fit, np.inf, smallest / _positive(s))

    def unconverged(self, block: fs.Block) -> Array:
        return np.isnan(self._path(block)[:, :, 0, 0])

    def fit(self, block: fs.Block) -> StepFit:
        path, found = self._examined(block)
        s, coef = _s(block, found)[..., None], np.where(np.isnan(found.variance), np.nan, path[:, :, 0])
        gain = self.problem.normalisation(block.power, found.mean_log[..., None])[0]
        t_stat = coef / np.sqrt(found.variance) / _positive(s)
        r2, shift = 1 - found.squares / _positive(found.total), found.shift[..., None] / _positive(s) ** 2
        s = s * gain * self.problem.weight_unit
        return StepFit(found.rank, coef[..., None], t_stat[..., None], s, r2[..., None], shift)

    def residual(self, block: fs.Block) -> Array:
        gain = self.problem.normalisation(block.power, block.logs.mean(axis=-1))[0] * self.problem.weight_unit
        return self._examined(block, "residual")[1].residual[..., None] * gain[:, None, None]

    def leverage(self, block: fs.Block) -> Array:
        return self._examined(block, "leverage")[1].leverage

    def scatter(self, block: fs.Block) -> Scatter:
        """w is nearly a multiple of each unit's error, so z′w has twice the variance of a t test."""
        path = self._path(block)
        rank, _, *factor = self._constructed(block, path, np.full(path.shape[:2], block.lam[0]))
        root = np.stack([factor[0], factor[1], 0 * rank, math.sqrt(2) * factor[2]], axis=-1)
        dof = np.nan_to_num(block.m - rank).astype(np.int64)
        return Scatter(dof, root.reshape(*dof.shape, 2, 2))

    def estimate(self, block: fs.Block, parameter: Array) -> likelihood.Estimate:
        path = self._path(block)

        def at(lam: Array) -> tuple[Array, Array, Array]:
            _, mean_log, length, along, across = self._constructed(block, path, lam[..., 0])
            value = 2 * (np.log(length) - lam[..., 0] * mean_log)
            curvature = 4 * (along**2 + across**2) / length**2
            return value, (2 * along / length)[..., None], curvature[..., None, None]

        defined = ~np.isnan(path[:, :, 0, 0]) & (block.m > path.shape[3] + 1)
        return profile.maximise(at, block.power, parameter, block.m, defined)

    def fitted(self, lam: Array, member: Array, inflation: float = 1.0) -> Fitted:
        return NonlinearFit(self.problem, lam, member, inflation)

    def _path(self, block: fs.Block) -> Array:
        return search.path(*self.problem.prepared(block.power), _one(block.working), block.searches)

    def _examined(self, block: fs.Block, *wanted: str) -> tuple[Array, Steps]:
        path, work = self._path(block), self.problem.prepared(block.power)[0]
        return path, examine(work, _one(block.working), _one(block.logs), block.searches, path, *wanted)

    def _constructed(self, block: fs.Block, path: Array, lam: Array) -> Array:
        work = self.problem.prepared(block.power)[0]
        return np.moveaxis(constructed(work, _one(block.logs), block.searches, path, lam), -1, 0)


def _one(values: Array) -> Array:
    return np.ascontiguousarray(values[:, 0])


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)


def _s(block: fs.Block, found: Steps) -> Array:
    """0 where the fit is exact to rounding."""
    s = np.sqrt(found.squares / _positive(block.m - found.rank))
    return np.where(s < 1e-14, 0.0, s)
