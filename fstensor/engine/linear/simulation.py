"""Responses drawn under one hypothesis, from the model fitted on its scale."""

import math
from dataclasses import dataclass

import numpy as np

from fstensor.engine.compiling import Array
from fstensor.engine.linear.replay import Searches, replay
from fstensor.engine.problem import Problem
from fstensor.engine.starting.starts import NOISE
from fstensor.engine.stepping.record import subsets
from fstensor.errors import InputError

# Replicates are drawn a page at a time from the page's own stream, whatever block asks for them.
_PAGE_VALUES = 2**14
_MOST_REDRAWS = 2000


@dataclass(frozen=True)
class NullModel:
    """Normal errors about `mean` (n, v), on the scale of `Problem.transformed`."""

    problem: Problem
    lam: Array
    mean: Array
    roots: Array  # (covariances, v, v), upper triangular
    covariance_of: Array  # (n,): which of them each unit has

    @classmethod
    def fit(cls, problem: Problem, lam: Array, search: Searches, slope_scale: float = 1.0) -> "NullModel":
        """From the observed data at the one step of `search`."""
        n = len(problem.y)
        u = problem.logs(problem.y[None])
        z = problem.transformed(u, lam)
        fits = replay(problem.design, z, u, search, "coef")
        fitted = (fits.coef[0, 0] @ problem.design.columns).T
        roots = fits.root[0] / math.sqrt(max(search.m[0] - fits.rank[0, 0], 1))
        covariance_of = np.zeros(n, dtype=np.int64)
        if problem.groups is not None and not problem.groups.pooled:
            covariance_of, member = problem.groups.codes, subsets(search.events, search.m, n)[0, 0]
            parts = [(z[0].T - fitted)[member & (covariance_of == g)] for g in range(problem.shape[1])]
            roots = np.array([np.linalg.qr(part / math.sqrt(len(part) - 1), mode="r") for part in parts])
            roots *= np.where(np.diagonal(roots, axis1=1, axis2=2) < 0, -1, 1)[:, :, None]
        centre = fitted.mean(axis=0)
        return cls(problem, lam, centre + slope_scale * (fitted - centre), roots, covariance_of)

    @property
    def spread(self) -> Array:
        """The error's standard deviation (n, v)."""
        return np.linalg.norm(self.roots, axis=1)[self.covariance_of]

    @property
    def r2(self) -> Array:
        """The share (v,) of the variance that the mean explains."""
        explained = self.mean.var(axis=0)
        with np.errstate(invalid="ignore"):
            return explained / (explained + (self.spread**2).mean(axis=0))

    def margin(self) -> Array:
        """How many standard deviations each mean (n, v) lies inside the values that have an inverse."""
        margin = np.full(self.mean.shape, np.inf)
        sizes, spread = self.problem.sizes(self.lam)[0], self.spread
        for j, scale in enumerate(self.problem.scales):
            low, high = scale.range(self.lam[j]) / sizes[j]
            with np.errstate(divide="ignore", invalid="ignore"):
                margin[:, j] = np.minimum(self.mean[:, j] - low, high - self.mean[:, j]) / spread[:, j]
        return margin

    @property
    def page(self) -> int:
        return max(1, _PAGE_VALUES // self.mean.size)

    def draw(self, seed: int, replicates: Array, fold: bool) -> tuple[Array, Array]:
        """y (replicate, n, v) and the count of redrawn units, for these replicate numbers."""
        y, redraws = np.empty((len(replicates), *self.mean.shape)), np.empty(len(replicates), dtype=np.int32)
        pages, places = np.divmod(replicates, self.page)
        for page in np.unique(pages):
            rows = pages == page
            values, counts = self._draw_page(seed, int(page), fold)
            y[rows], redraws[rows] = values[places[rows]], counts[places[rows]]
        return y, redraws

    def _draw_page(self, seed: int, page: int, fold: bool) -> tuple[Array, Array]:
        n, v = self.mean.shape
        hypothesis = (self.lam + 0.0).astype("<f8").view("<u4").tolist()  # adding 0 turns −0 into 0
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(NOISE, page, *hypothesis)))
        y = self._responses(rng.standard_normal((self.page, n, v)), slice(None), fold)
        replicate, unit = np.nonzero(np.isnan(y).any(axis=2))
        redraws = np.zeros(self.page, dtype=np.int64)
        for _ in range(_MOST_REDRAWS):
            if not unit.size:
                return y, redraws
            redraws += np.bincount(replicate, minlength=self.page)
            y[replicate, unit] = again = self._responses(rng.standard_normal((len(unit), v)), unit, fold)
            invalid = np.isnan(again).any(axis=1)
            replicate, unit = replicate[invalid], unit[invalid]
        raise InputError(
            f"Cannot simulate at λ = {self.lam.tolist()}: after {_MOST_REDRAWS:,} redraws, the unit in row "
            f"{unit[0] + 1} still has no valid response. "
            "Fit before the outliers enter (fit_at=), or leave this λ out."
        )

    def _responses(self, noise: Array, units: Array | slice, fold: bool) -> Array:
        """The y of standard normal `noise` (..., units, v), which is overwritten."""
        sizes = self.problem.sizes(self.lam)[0]
        if noise.shape[-1] == 1:
            noise *= self.roots[self.covariance_of[units], 0]
        elif len(self.roots) == 1:
            noise = np.einsum("...j,jk->...k", noise, self.roots[0])
        else:
            noise = np.einsum("...ij,ijk->...ik", noise, self.roots[self.covariance_of[units]])
        noise += self.mean[units]
        for j, scale in enumerate(self.problem.scales):
            noise[..., j] = scale.invert(noise[..., j] * sizes[j], self.lam[j], fold)
        return noise
