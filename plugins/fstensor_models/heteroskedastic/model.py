"""The model "heteroskedastic": its options, and what it gives to the search and the monitors."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Design,
    Figures,
    Fitted,
    NormalNull,
    Prepared,
    Problem,
    Request,
    Scatter,
    Searches,
    Start,
    StepFit,
    elemental,
    likelihood,
    listed,
    maximise_profile,
    plain,
    selection,
    warn,
    with_options,
)
from fstensor_models.gaussian import nan_unless_positive, null_mean, step_fit
from fstensor_models.heteroskedastic import search
from fstensor_models.heteroskedastic.fitted import HeteroskedasticFit, variance_terms
from fstensor_models.heteroskedastic.powers import refit_with_constructed
from fstensor_models.heteroskedastic.search import Steps
from fstensor_models.heteroskedastic.variance import VarianceBasis, new_workspace, robust_variance
from fstensor_models.regression import elemental_start


class _UnequalNull(NormalNull):
    def inflated(self, factor: float) -> None:
        """Trimming distorts the shape of the variance function, which no factor corrects."""


class Heteroskedastic(fs.Model):
    name = "heteroskedastic"
    long_name = "Linear regression whose error variance has terms of its own"
    traits = frozenset({"power", "deletion", "weights"})
    roles = ("variance",)
    monitors = ("score", "mdr", "fit", "unconverged")
    figures = Figures("score", "residual", "mdr", "boundary")
    trials = ({"formula": "y ~ x", "variance": "~ log(x)"},)

    @classmethod
    def read(cls, request: Request, options: Mapping[str, Any]) -> Prepared:
        return request.table(designs={"variance": options.get("variance")})

    @classmethod
    def configure(cls, problem: Problem, table: Prepared, variance: str | None = None) -> Problem:
        if variance is None:
            names = table.terms if problem.design.has_constant else ("Intercept", *table.terms)
        elif Design.of(problem.columns["variance"]).has_constant:
            names = table.designs["variance"][1]
        else:
            raise fs.InputError(
                f"variance={variance!r} needs its constant, which sets the size of the errors."
            )
        n, p, _ = problem.shape
        if n < p + len(names) + 3:
            raise fs.InputError(
                f"Too few rows: n = {n:,}, but {p} terms for the mean and {len(names)} for the variance need "
                f'at least {p + len(names) + 3}. Give the variance fewer, as in variance="~ log(x)".'
            )
        remote = cls(problem).basis.is_remote(_variance_terms_of(problem))
        if remote.any():
            warn(
                f"The variance terms {listed(np.array(names)[remote.any(axis=0)])} are remote in rows "
                f"{listed(table.units[remote.any(axis=1)])}, where they are held at the end of the others' "
                "range. Check those values, or use the logarithm of the term."
            )
        return with_options(problem, variance=variance, variance_terms=list(names))

    def describe(self) -> str:
        terms = [term for term in self.problem.options["variance_terms"] if term != "Intercept"]
        return f"log variance {self.problem.options['variance'] or '~ ' + (' + '.join(terms) or '1')}"

    @cached_property
    def basis(self) -> VarianceBasis:
        return VarianceBasis.of(_variance_terms_of(self.problem))

    @property
    def first_ml_step(self) -> int:
        """The first step whose variance is by maximum likelihood.

        In a smaller subset, a region whose variance is too low loses units, which lowers it further.
        """
        n, p, _ = self.problem.shape
        return min(n, max(math.ceil(0.75 * n), 10 * (p + len(self.basis.columns))))

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        """For observed data, the robust fit is sought again with the weights that its residuals suggest."""
        if start.kind == "random" or not start.refine:
            return elemental_start(start, z[:, 0], replicates)
        problem = self.problem
        known_weights = 1.0 if problem.weights is None else problem.weights
        workspace = new_workspace(problem.design, self.basis)
        subsets = []
        for values in z:
            best = start.elemental_subsets(values)
            workspace.residual[:] = elemental.residuals_from(problem.design, values, best)[0]
            robust_variance(workspace, np.arange(values.size), 100)
            weighted = replace(problem, weights=known_weights * np.clip(workspace.weights, 1e-6, 1e6))
            rescaled = values * weighted.root_weights / self._root_weights
            subsets.append(elemental_start(replace(start, problem=weighted), rescaled, replicates[:1]))
        return np.vstack(subsets)

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        return search.search(
            self.problem.design, self.basis, z[:, 0], starts, steps, room, self.first_ml_step
        )

    def null(self, block: fs.Block, slope_scale: float) -> NormalNull:
        fits = self._fits(block)
        if np.isnan(fits.squares).any():
            raise fs.InputError(
                f"Cannot simulate at λ = {block.lam[0]:g}: at m = {block.m[0]} the variance of some units "
                "has collapsed to zero. Choose another fit_at, or fewer terms for the variance."
            )
        fitted = fits.coef[0, 0] @ self.problem.design.columns / self._root_weights
        mean = null_mean(fitted, slope_scale)
        factors = 1 / (self._estimated_root_weights(fits)[0, 0] * self._root_weights)
        roots = np.nan_to_num(_residual_scale(block, fits)).reshape(1, 1, 1)
        covariance_of = np.zeros(len(mean), dtype=np.int64)
        return _UnequalNull(self.problem, block.power, mean[:, None], roots, covariance_of, factors)

    def distance(self, block: fs.Block) -> Array:
        fits = self._fits(block)
        s = nan_unless_positive(_residual_scale(block, fits))
        return np.abs(self._residual(block, fits)) / s[..., None]

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        limits = self._fits(block, "limits").limits
        return limits[..., 0], limits[..., 1]

    def unconverged(self, block: fs.Block) -> Array:
        return np.isnan(self._fits(block).squares)

    def fit(self, block: fs.Block) -> StepFit:
        """s is that of a unit whose log variance is the mean of all n."""
        problem = self.problem
        fits = self._fits(block)
        gain, offset = problem.transform(block.power).normalisation(fits.mean_log[..., None])
        fits.coef[..., 0] += offset[0] if problem.design.has_constant else 0.0
        coef = np.einsum("tc,...c->...t", problem.design.to_terms, fits.coef)
        s = _residual_scale(block, fits)[..., None]
        r2 = fits.explained / nan_unless_positive(fits.explained + fits.squares)
        return step_fit(
            fits.rank,
            coef[..., None],
            fits.variance,
            s,
            r2[..., None],
            fits.shift[..., None],
            coef_gain=gain[..., None],
            s_gain=gain * problem.weight_unit,
        )

    def params(self, block: fs.Block) -> Array:
        """The coefficients of the mean, and then those of the log variance."""
        fit = self.fit(block)
        to_terms = self.basis.to_terms
        gamma = self._fits(block).gamma
        gamma[..., 0] = np.log(nan_unless_positive(fit.s[..., 0] ** 2 * (1 - fit.rank / block.m)))
        return np.concatenate([fit.coef[..., 0], np.einsum("tc,...c->...t", to_terms, gamma)], axis=-1)

    def residual(self, block: fs.Block) -> Array:
        """Each is multiplied by the root of its estimated weight."""
        gain, _ = self.problem.transform(block.power).normalisation(block.logs.mean(axis=-1))
        gain *= self.problem.weight_unit
        return self._residual(block, self._fits(block))[..., None] * gain[:, None, None]

    def leverage(self, block: fs.Block) -> Array:
        return self._fits(block, "leverage").leverage

    def scatter(self, block: fs.Block) -> Scatter:
        fits = self._fits(block)
        lam = np.where(np.isnan(fits.squares), np.nan, block.lam[0])
        refits = refit_with_constructed(
            self.problem, self.basis, block, fits.gamma, lam, refit_variance=False
        )
        return refits.scatter(block.m)

    def estimate(self, block: fs.Block, parameter: Array) -> likelihood.Estimate:
        fits = self._fits(block)

        def profile(powers: Array) -> tuple[Array, Array, Array]:
            lam = powers[..., 0]
            refits = refit_with_constructed(
                self.problem, self.basis, block, fits.gamma, lam, refit_variance=True
            )
            return refits.profile(lam)

        defined = block.m > fits.rank + len(self.basis.columns) + 1
        return maximise_profile(profile, block.power, parameter, block.m, defined)

    def fitted(self, lam: Array, member: Array, inflation: float = 1.0) -> Fitted:
        """The likelihood may have several maxima, so it is climbed from a robust fit to half the members."""
        problem = self.problem
        z = self.working(problem.y[None], lam)[:, 0]
        residuals = elemental.residuals_from(problem.design, z, self._quick_start.elemental_subsets(z))
        rows = np.flatnonzero(member)
        half = rows[selection.closest(np.abs(residuals[:, rows]), (len(rows) + 1) // 2)[0]]
        events = plain.new_records(np.append(half, np.setdiff1d(rows, half))[None], len(rows))
        steps = np.unique([len(half), len(rows)])
        fits = search.replay(problem.design, self.basis, z, z, Searches(events, steps, steps[-1:]), len(rows))
        fit = HeteroskedasticFit(problem, lam, member, inflation, self.basis, fits.gamma[0, 0])
        if np.isnan(fits.squares).any():
            fit.log_likelihood = math.nan
            fit.notes += (
                "The likelihood has no maximum on these units, so the variance is a robust estimate.",
            )
        return fit

    @cached_property
    def _quick_start(self) -> Start:
        return Start(self.problem, "lms", self.problem.shape[1], 100, 0, refine=False)

    @property
    def _root_weights(self) -> Array:
        known = self.problem.root_weights
        return np.ones(len(self.problem.y)) if known is None else known

    def _fits(self, block: fs.Block, *wanted: str) -> Steps:
        z = block.working[:, 0]
        u = block.logs[:, 0]
        return search.replay(
            self.problem.design, self.basis, z, u, block.searches, self.first_ml_step, *wanted
        )

    def _estimated_root_weights(self, fits: Steps) -> Array:
        """(search, step, unit), without any known weights."""
        return np.exp(-np.einsum("...c,ci->...i", fits.gamma[..., 1:], self.basis.columns[1:]) / 2)

    def _residual(self, block: fs.Block, fits: Steps) -> Array:
        """The weighted residuals (search, step, unit) on the working scale."""
        fitted = np.einsum("...c,ci->...i", fits.coef, self.problem.design.columns)
        return (block.working - fitted) * self._estimated_root_weights(fits)


def _variance_terms_of(problem: Problem) -> Array:
    given = problem.columns.get("variance")
    return variance_terms(problem.X, problem.design.has_constant) if given is None else given


def _residual_scale(block: fs.Block, fits: Steps) -> Array:
    """s (search, step), the root of the weighted residual mean square."""
    return np.sqrt(fits.squares / nan_unless_positive(block.m - fits.rank))
