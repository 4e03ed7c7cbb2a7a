"""The model "censored": its options, and what it gives to the search and the monitors.

Where no unit is censored it is ordinary regression, and leaves all to that model.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Fitted,
    Null,
    Prepared,
    Problem,
    Request,
    Scatter,
    Start,
    StepFit,
    likelihood,
    listed,
    maximise_profile,
)
from fstensor_models.censored import reading, search
from fstensor_models.censored.fitted import CensoredFit
from fstensor_models.censored.null import CensoredNull
from fstensor_models.censored.powers import Refits
from fstensor_models.censored.search import Steps
from fstensor_models.gaussian import nan_unless_positive, null_mean, step_fit
from fstensor_models.linear import LinearModel
from fstensor_models.regression import Regression, elemental_start

# A working value this near its limit, relative to its size, is that limit but for rounding.
_ROUNDING = 1e-14


class Censored(LinearModel):
    name = "censored"
    long_name = "Linear regression whose response is censored at limits, or is a survival time"
    yields_name = True
    traits = frozenset({"power", "deletion", "weights"})
    roles = ("left", "right", "event")
    default_lam = Regression.default_lam
    alternatives = MappingProxyType({"pile-up": name})
    monitors = (*Regression.monitors, "unconverged")
    figures = Regression.figures
    trials = ({"formula": "Surv(y, x > median(x)) ~ 1"},)

    @classmethod
    def owns_formula(cls, formula: Any) -> bool:
        return isinstance(formula, str) and bool(reading.SURV.match(formula))

    @classmethod
    def read(cls, request: Request, options: Mapping[str, Any]) -> Prepared:
        return reading.read(request, options)

    @classmethod
    def configure(cls, problem: Problem, table: Prepared, left: Any = None, right: Any = None) -> Problem:
        return reading.configured(problem, table, {"left": left, "right": right})

    @property
    def is_linear(self) -> bool:
        return "limits" not in self.problem.columns

    def censoring(self, y: Array) -> Array:
        if self.is_linear:
            return super().censoring(y)
        return reading.side_at(y[:, 0], *self.problem.columns["limits"].T)

    def describe(self) -> str:
        side = self.censoring(self.problem.y)
        counts = {name: np.count_nonzero(side == sign) for name, sign in reading.SIDES.items()}
        words = listed(f"{count:,} censored on the {name}" for name, count in counts.items() if count)
        return words or "no unit censored"

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        if self.is_linear:
            return elemental_start(start, z[:, 0], replicates)
        searches = zip(z[:, 0], self._sides(z, lam), replicates, strict=True)
        return np.array([_first_subset(start, *each) for each in searches])

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        if self.is_linear:
            return super().search(z, lam, starts, steps, room)
        return search.search(self.problem.design, z[:, 0], self._sides(z, lam), starts, steps, room)

    def null(self, block: fs.Block, slope_scale: float) -> Null:  # type: ignore[override]
        if self.is_linear:
            return super().null(block, slope_scale)
        fits = self._fits(block)
        if not fits.s[0, 0] > 0:
            raise fs.InputError(
                f"Cannot simulate at λ = {block.lam[0]:g}: at m = {block.m[0]} the exact values "
                "give no estimate of σ. Raise fit_at."
            )
        fitted = _coefficients(fits)[0, 0] @ self.problem.design.columns / self._root_weights
        mean = null_mean(fitted, slope_scale)
        spread = fits.s[0, 0] / self._root_weights
        return CensoredNull(
            self.problem, block.power, mean, spread, self._limits(block.power) / self._root_weights
        )

    def distance(self, block: fs.Block) -> Array:
        """The size of the deviance residual."""
        if self.is_linear:
            return super().distance(block)
        fits = self._fits(block, "deviance")
        return np.abs(fits.deviance) / nan_unless_positive(fits.s)[..., None]

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        if self.is_linear:
            return super().limits(block)
        limits = self._fits(block, "limits").limits
        return limits[..., 0], limits[..., 1]

    def unconverged(self, block: fs.Block) -> Array:
        if self.is_linear:
            return np.zeros((len(block.y), len(block.m)), dtype=np.bool_)
        return np.isnan(self._fits(block).rank)

    def fit(self, block: fs.Block) -> StepFit:
        """R² is that of the last weighted regression."""
        if self.is_linear:
            return super().fit(block)
        problem = self.problem
        fits = self._fits(block)
        gain, offset = problem.transform(block.power).normalisation(fits.mean_log[..., None])
        coef = _coefficients(fits)
        coef[..., 0] += offset[0] if problem.design.has_constant else 0.0
        unexplained = np.nan_to_num(fits.s) ** 2 * (fits.exact - fits.rank)
        r2 = fits.explained / nan_unless_positive(fits.explained + unexplained)
        return step_fit(
            fits.rank,
            np.einsum("tc,...c->...t", problem.design.to_terms, coef)[..., None],
            fits.variance,
            fits.s[..., None],
            r2[..., None],
            fits.shift[..., None],
            coef_gain=gain[..., None],
            s_gain=gain * problem.weight_unit,
        )

    def residual(self, block: fs.Block) -> Array:
        """Deviance residuals, each multiplied by the root of its weight."""
        if self.is_linear:
            return super().residual(block)
        is_exact = self._sides(block.working, block.power)[:, None] == 0
        mean_log = (block.logs * is_exact).sum(axis=-1) / nan_unless_positive(is_exact.sum(axis=-1))
        gain, _ = self.problem.transform(block.power).normalisation(mean_log)
        gain *= self.problem.weight_unit
        return self._fits(block, "deviance").deviance[..., None] * gain[:, None, None]

    def leverage(self, block: fs.Block) -> Array:
        if self.is_linear:
            return super().leverage(block)
        return self._fits(block, "leverage").leverage

    def scatter(self, block: fs.Block) -> Scatter:
        if self.is_linear:
            return super().scatter(block)
        side = self._sides(block.working, block.power)
        return Refits.at(self.problem, block, side, self._fits(block), block.power).scatter()

    def estimate(self, block: fs.Block, parameter: Array) -> likelihood.Estimate:
        if self.is_linear:
            return super().estimate(block, parameter)
        side = self._sides(block.working, block.power)
        fits = self._fits(block)

        def profile(powers: Array) -> tuple[Array, Array, Array]:
            return Refits.at(self.problem, block, side, fits, powers[..., 0]).profile(block.m)

        return maximise_profile(profile, block.power, parameter, block.m, fits.exact > fits.rank + 1)

    def fitted(self, lam: Array, member: Array, inflation: float = 1.0) -> Fitted:  # type: ignore[override]
        if self.is_linear:
            return super().fitted(lam, member, inflation)
        return CensoredFit(self.problem, lam, member, inflation, self._limits(lam))

    @property
    def _root_weights(self) -> Array:
        known = self.problem.root_weights
        return np.ones(len(self.problem.y)) if known is None else known

    def _limits(self, lam: Array) -> Array:
        """The limits (2, n) as working values. No value reaches one that the power cannot take."""
        limits = self.problem.columns["limits"].T
        usable = np.isfinite(limits)
        if self.problem.family == "box-cox" and self.problem.scales[0].has_logs:
            usable &= limits > 0
        z = self.working(np.where(usable, limits, self.problem.y[:, 0])[..., None], lam)[:, 0]
        return np.where(usable, z, [[-math.inf], [math.inf]])

    def _sides(self, z: Array, lam: Array) -> Array:
        """Each unit's side (search, n), from the working values (search, 1, n)."""
        left, right = self._limits(lam)
        margin = _ROUNDING * np.abs(z[:, 0])
        return reading.side_at(z[:, 0], left + margin, right - margin)

    def _fits(self, block: fs.Block, *wanted: str) -> Steps:
        z = block.working
        side = self._sides(z, block.power)
        return search.replay(self.problem.design, z[:, 0], side, block.logs[:, 0], block.searches, *wanted)


def _coefficients(fits: Steps) -> Array:
    return fits.olsen[..., :-1] / fits.olsen[..., -1:]


def _first_subset(start: Start, z: Array, side: Array, replicate: Array) -> Array:
    """The robust or random start of the exact units, filled up with units of every kind in their shares."""
    from scipy.linalg import qr

    problem = start.problem
    p = problem.shape[1]
    exact = np.flatnonzero(side == 0)
    if len(exact) <= p:  # as a replicate may have
        exact = np.arange(len(z))
    # The exact units may leave terms open, as when all units of a level are censored.
    X = problem.design.whitened()
    _, triangle, order = qr(X[exact], mode="economic", pivoting=True, check_finite=False)
    lengths = np.abs(np.diagonal(triangle))
    X = X[:, np.sort(order[lengths > 1e-7 * lengths[0]])]
    of_exact = Problem(problem.y[exact], X[exact], problem.family)
    elemental_size = replace(start, problem=of_exact, size=X.shape[1])
    rows = exact[elemental_start(elemental_size, z[None, exact], np.atleast_1d(replicate))[0]]
    if len(rows) == start.size:
        return rows
    if start.kind == "random":
        residual = start.random_order(np.atleast_1d(replicate))[0]
    else:
        residual = z - X @ np.linalg.solve(X[rows], z[rows])
    return search.filled_in_shares(rows, residual, side.astype(np.float64), start.size)
