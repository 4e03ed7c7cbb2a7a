"""Regression whose log variance is linear in terms of its own (Atkinson, Riani and Torti, 2016)."""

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
    plain,
    selection,
    warn,
    with_options,
)
from fstensor_models import profile
from fstensor_models.heteroskedastic.fitted import HeteroskedasticFit, variance_terms
from fstensor_models.heteroskedastic.search import Steps, constructed, walk
from fstensor_models.heteroskedastic.variance import Basis, new_work, robust_variance
from fstensor_models.regression import elemental_start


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
            names = ("Intercept",) * (not problem.design.has_constant) + table.terms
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
        if (remote := cls(problem).basis.is_remote(_terms(problem))).any():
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
    def basis(self) -> Basis:
        return Basis.of(_terms(self.problem))

    @property
    def likely_from(self) -> int:
        """The first step whose variance is by maximum likelihood.

        In a smaller subset, a region whose variance is too low loses units, which lowers it further.
        """
        n, p, _ = self.problem.shape
        return min(n, max(math.ceil(0.75 * n), 10 * (p + len(self.basis.columns))))

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        """For observed data, the robust fit is sought again with the weights that its residuals suggest."""
        problem, z = self.problem, z[:, 0]
        if start.kind == "random" or not start.refine:
            return elemental_start(start, z, replicates)
        found, work = [], new_work(problem.design, self.basis)
        for own in z[:, None]:
            work.residual[:] = elemental.residuals_from(problem.design, own, start.elemental_subsets(own))[0]
            robust_variance(work, np.arange(own.size), 100)
            given = 1.0 if problem.weights is None else problem.weights
            weighted = replace(problem, weights=given * np.clip(work.weights, 1e-6, 1e6))
            rescaled = own * weighted.root_weights / self._root_weights
            found.append(elemental_start(replace(start, problem=weighted), rescaled, replicates[:1]))
        return np.vstack(found)

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        events = plain.new_records(starts, room)
        self._walk(z, z, Searches(events, steps, steps[:0].copy()), self.likely_from)
        return events

    def null(self, block: fs.Block, slope_scale: float) -> NormalNull:
        found = self._steps(block)
        if np.isnan(found.squares).any():
            raise fs.InputError(
                f"Cannot simulate at λ = {block.lam[0]:g}: at m = {block.m[0]} the variance of some units "
                "has collapsed to zero. Choose another fit_at, or fewer terms for the variance."
            )
        fitted = found.coef[0, 0] @ self.problem.design.columns / self._root_weights
        mean = fitted.mean() + slope_scale * (fitted - fitted.mean())
        factors = 1 / (self._estimated_roots(found)[0, 0] * self._root_weights)
        roots, alike = np.nan_to_num(_s(block, found)).reshape(1, 1, 1), np.zeros(len(mean), dtype=np.int64)
        return NormalNull(self.problem, block.power, mean[:, None], roots, alike, factors)

    def distance(self, block: fs.Block) -> Array:
        found = self._steps(block)
        return np.abs(self._residual(block, found)) / _positive(_s(block, found))[..., None]

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        found = self._steps(block, "limits").limits
        return found[..., 0], found[..., 1]

    def unconverged(self, block: fs.Block) -> Array:
        return np.isnan(self._steps(block).squares)

    def fit(self, block: fs.Block) -> StepFit:
        """s is that of a unit whose log variance is the mean of all n."""
        problem, found = self.problem, self._steps(block)
        gain, offset = problem.normalisation(block.power, found.mean_log[..., None])
        found.coef[..., 0] += offset[0] if problem.design.has_constant else 0.0
        coef, s = np.einsum("tc,...c->...t", problem.design.to_terms, found.coef), _s(block, found)[..., None]
        t_stat = coef / np.sqrt(found.variance) / _positive(s)
        r2 = found.explained / _positive(found.explained + found.squares)
        shift = found.shift[..., None] / _positive(s) ** 2
        s = s * gain * problem.weight_unit
        return StepFit(found.rank, (coef * gain)[..., None], t_stat[..., None], s, r2[..., None], shift)

    def params(self, block: fs.Block) -> Array:
        """The coefficients of the mean, and then those of the log variance."""
        fit, to_terms = self.fit(block), self.basis.to_terms
        gamma = self._steps(block).gamma
        gamma[..., 0] = np.log(_positive(fit.s[..., 0] ** 2 * (1 - fit.rank / block.m)))
        return np.concatenate([fit.coef[..., 0], np.einsum("tc,...c->...t", to_terms, gamma)], axis=-1)

    def residual(self, block: fs.Block) -> Array:
        """Each is multiplied by the root of its estimated weight."""
        gain = self.problem.normalisation(block.power, block.logs.mean(axis=-1))[0] * self.problem.weight_unit
        return self._residual(block, self._steps(block))[..., None] * gain[:, None, None]

    def leverage(self, block: fs.Block) -> Array:
        return self._steps(block, "leverage").leverage

    def scatter(self, block: fs.Block) -> Scatter:
        found = self._steps(block)
        lam = np.where(np.isnan(found.squares), np.nan, block.lam[0])
        rank, _, _, length, along, across = self._constructed(block, found, lam, free=False)
        root = np.stack([length, along, 0 * rank, across], axis=-1).reshape(*rank.shape, 2, 2)
        return Scatter(np.nan_to_num(block.m - rank).astype(np.int64), root)

    def estimate(self, block: fs.Block, parameter: Array) -> likelihood.Estimate:
        found = self._steps(block)

        def at(lam: Array) -> tuple[Array, Array, Array]:
            _, mean_log, mean_weight, length, along, across = self._constructed(
                block, found, lam[..., 0], True
            )
            value = 2 * (np.log(length) - lam[..., 0] * mean_log) - mean_weight
            curvature = 2 * (along**2 + across**2) / length**2
            return value, (2 * along / length)[..., None], curvature[..., None, None]

        defined = block.m > found.rank + len(self.basis.columns) + 1
        return profile.maximise(at, block.power, parameter, block.m, defined)

    def fitted(self, lam: Array, member: Array, inflation: float = 1.0) -> Fitted:
        """The maximum is sought from a robust fit, since the likelihood may have several."""
        problem, z = self.problem, self.working(self.problem.y[None], lam)
        errors = elemental.residuals_from(
            problem.design, z[:, 0], self._quick_start.elemental_subsets(z[:, 0])
        )
        rows, later = np.flatnonzero(member), member.copy()
        first = rows[selection.closest(np.abs(errors[:, rows]), (len(rows) + 1) // 2)[0]]
        later[first], steps = False, np.unique([len(first), len(rows)])
        events = plain.new_records(np.append(first, np.flatnonzero(later))[None], len(rows))
        found = self._walk(z, z, Searches(events, steps, steps[-1:]), len(rows))
        fit = HeteroskedasticFit(problem, lam, member, inflation, self.basis, found.gamma[0, 0])
        if np.isnan(found.squares).any():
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
        return (
            np.ones(len(self.problem.y)) if self.problem.root_weights is None else self.problem.root_weights
        )

    def _walk(self, z: Array, u: Array, searches: Searches, likely_from: int, *wanted: str) -> Steps:
        design, z, u = self.problem.design, np.ascontiguousarray(z[:, 0]), np.ascontiguousarray(u[:, 0])
        return walk(new_work(design, self.basis), design, z, u, searches, likely_from, *wanted)

    def _steps(self, block: fs.Block, *wanted: str) -> Steps:
        return self._walk(block.working, block.logs, block.searches, self.likely_from, *wanted)

    def _estimated_roots(self, found: Steps) -> Array:
        return np.exp(-np.einsum("...c,ci->...i", found.gamma[..., 1:], self.basis.columns[1:]) / 2)

    def _residual(self, block: fs.Block, found: Steps) -> Array:
        fitted = np.einsum("...c,ci->...i", found.coef, self.problem.design.columns)
        return (block.working - fitted) * self._estimated_roots(found)

    def _constructed(self, block: fs.Block, found: Steps, lam: Array, free: bool) -> Array:
        problem, u = self.problem, np.ascontiguousarray(block.logs[:, 0])
        work = new_work(problem.design, self.basis, fitted_columns=2)
        scale = np.array([problem.scales[0].kink, problem.sizes(block.power)[0, 0]])
        arrays = constructed(work, scale, self._root_weights, u, block.searches, found.gamma, lam, free)
        return np.moveaxis(arrays, -1, 0)


def _terms(problem: Problem) -> Array:
    given = problem.columns.get("variance")
    return variance_terms(problem.X, problem.design.has_constant) if given is None else given


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)


def _s(block: fs.Block, found: Steps) -> Array:
    return np.sqrt(found.squares / _positive(block.m - found.rank))
