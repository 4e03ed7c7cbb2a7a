"""Responses drawn under one hypothesis, from the model fitted on its scale."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fstensor._jit import Array
from fstensor.errors import InputError
from fstensor.forward.problem import Problem
from fstensor.forward.streams import NOISE, generator

# Replicates are drawn a page at a time from the page's own stream, whatever block asks for them.
_PAGE_VALUES = 2**14
_MOST_REDRAWS = 2000

# Standardised errors for one replicate: (n,) for one response, else (n, v).
Errors = Callable[[np.random.Generator, tuple[int, ...]], Array]


@dataclass(frozen=True)
class Null:
    """A fitted model to draw from. A subclass is a frozen dataclass whose arrays determine its draws."""

    problem: Problem
    lam: Array

    def sample(
        self, rng: np.random.Generator, count: int, fold: bool, errors: Errors | None
    ) -> tuple[Array, Array]:
        """y (count, n, v), and for each replicate how many values had to be drawn again."""
        raise NotImplementedError

    def inflated(self, factor: float) -> "Null | None":
        """The same model with `factor` times the variance that it estimated; None if it cannot say how."""
        return None

    @property
    def page(self) -> int:
        """How many replicates are drawn from one stream of random numbers."""
        return max(1, _PAGE_VALUES // self.problem.y.size)

    def draw(
        self, seed: int, replicates: Array, fold: bool, errors: Errors | None = None
    ) -> tuple[Array, Array]:
        """`sample` for these replicate numbers, each of which depends on the seed and λ alone."""
        y = np.empty((len(replicates), *self.problem.y.shape))
        redraws = np.empty(len(replicates), dtype=np.int32)
        hypothesis = (self.lam + 0.0).astype("<f8").view("<u4").tolist()  # adding 0 turns −0 into 0
        pages, places = np.divmod(replicates, self.page)
        for page in np.unique(pages):
            rng = generator(seed, NOISE, int(page), *hypothesis)
            rows = np.flatnonzero(pages == page)
            values, counts = self.sample(rng, self.page, fold, errors)
            y[rows] = values.take(places[rows], axis=0)
            redraws[rows] = counts[places[rows]]
        return y, redraws

    def noise(self, rng: np.random.Generator, count: int, errors: Errors | None) -> Array:
        """Standardised errors (count, n, v): normal, or the user's."""
        n, v = self.problem.y.shape
        if errors is None:
            return rng.standard_normal((count, n, v))
        shape = (n,) if v == 1 else (n, v)
        drawn = [np.asarray(errors(rng, shape)) for _ in range(count)]
        for values in drawn:
            if values.shape != shape or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
                raise InputError(
                    f"errors(rng, shape) must return finite numbers of shape {shape}, "
                    f"but it gave {values.dtype} of shape {values.shape}: {values!r:.60}."
                )
        return np.array(drawn, dtype=np.float64).reshape(count, n, v)

    def redrawn(self, y: Array, again: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """Fill the NaN of y (count, n, v) from `again(replicates, units)`, and count them."""
        replicate, unit = np.divmod(np.flatnonzero(np.isnan(y).any(axis=2)), y.shape[1])
        redraws = np.zeros(len(y), dtype=np.int64)
        for _ in range(_MOST_REDRAWS):
            if not unit.size:
                return y, redraws
            redraws += np.bincount(replicate, minlength=len(y))
            y[replicate, unit] = values = again(replicate, unit)
            invalid = np.isnan(values).any(axis=1)
            replicate = replicate[invalid]
            unit = unit[invalid]
        raise InputError(
            f"Cannot simulate at λ = {self.lam.tolist()}: after {_MOST_REDRAWS:,} redraws, the unit in row "
            f"{unit[0] + 1} still has no valid response. "
            "Fit before the outliers enter (fit_at=), or leave this λ out."
        )


@dataclass(frozen=True)
class NormalNull(Null):
    """Independent errors about `mean` (n, v), on the scale of `Transform.forward`."""

    mean: Array
    roots: Array  # (covariances, v, v), upper triangular
    covariance_of: Array  # (n,): which of them each unit has
    factors: Array | None = None  # (n,): each unit's errors are multiplied by its own

    @property
    def spread(self) -> Array:
        """The error's standard deviation (n, v)."""
        spread = np.linalg.norm(self.roots, axis=1)[self.covariance_of]
        return spread if self.factors is None else spread * self.factors[:, None]

    @property
    def r2(self) -> Array:
        """The share (v,) of the variance that the mean explains."""
        explained = self.mean.var(axis=0)
        with np.errstate(invalid="ignore"):
            return explained / (explained + (self.spread**2).mean(axis=0))

    def inflated(self, factor: float) -> "NormalNull | None":
        return replace(self, roots=self.roots * np.sqrt(factor))

    def margin(self) -> Array:
        """How many standard deviations each mean (n, v) lies inside the values that have an inverse."""
        margin = np.full(self.mean.shape, np.inf)
        transform = self.problem.transform(self.lam)
        spread = self.spread
        for j, scale in enumerate(self.problem.scales):
            low, high = scale.range(transform.powers[j]) / transform.sizes[0, j]
            with np.errstate(divide="ignore", invalid="ignore"):
                margin[:, j] = np.minimum(self.mean[:, j] - low, high - self.mean[:, j]) / spread[:, j]
        return margin

    def sample(
        self, rng: np.random.Generator, count: int, fold: bool, errors: Errors | None
    ) -> tuple[Array, Array]:
        def draw_again(replicates: Array, units: Array) -> Array:
            if errors is None:
                return self._responses(rng.standard_normal((len(units), self.mean.shape[1])), units, fold)
            distinct, which = np.unique(replicates, return_inverse=True)
            return self._responses(self.noise(rng, len(distinct), errors)[which, units], units, fold)

        return self.redrawn(self._responses(self.noise(rng, count, errors), slice(None), fold), draw_again)

    def _responses(self, noise: Array, units: Array | slice, fold: bool) -> Array:
        """The y of standardised `noise` (..., units, v), which is overwritten."""
        if noise.shape[-1] == 1:
            noise *= self.roots[self.covariance_of[units], 0]
        elif len(self.roots) == 1:
            noise = np.einsum("...j,jk->...k", noise, self.roots[0])
        else:
            noise = np.einsum("...ij,ijk->...ik", noise, self.roots[self.covariance_of[units]])
        if self.factors is not None:
            noise *= self.factors[units, None]
        noise += self.mean[units]
        return self.problem.transform(self.lam).invert(noise, fold)
