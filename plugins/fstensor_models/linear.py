"""What the linear models with normal errors share: least squares on the subset, after a power."""

import math

import numpy as np

import fstensor as fs
from fstensor.toolkit import (
    Array,
    NormalNull,
    Scatter,
    StepFit,
    boundary,
    forward,
    likelihood,
    replay,
    shear,
    warn,
)
from fstensor_models.gaussian import nan_unless_positive, null_mean, step_fit
from fstensor_models.linear_fit import LinearFit


class LinearModel(fs.Model):
    def check_start(self, rows: Array, terms: tuple[str, ...]) -> None:
        if (rank := np.linalg.matrix_rank(self.problem.design.columns[:, rows])) < len(terms):
            warn(
                f"The start determines only {rank} of the {len(terms)} coefficients "
                "(its design is singular). The others keep the fit as near the median response as they can, "
                "until units join that determine them."
            )

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        return forward.search(self.problem.design, z, starts, steps, room)

    def null(self, block: fs.Block, slope_scale: float) -> NormalNull:
        problem = self.problem
        fits = self.replayed(block, "coef")
        fitted = (fits.coef[0, 0] @ problem.design.columns).T
        factors = None
        if problem.root_weights is not None:
            factors = 1 / problem.root_weights
            fitted = fitted * factors[:, None]
        roots = fits.root[0] / math.sqrt(max(block.m[0] - fits.rank[0, 0], 1))
        mean = null_mean(fitted, slope_scale)
        return NormalNull(problem, block.power, mean, roots, np.zeros(len(mean), dtype=np.int64), factors)

    def distance(self, block: fs.Block) -> Array:
        z = block.working
        return replay.replay(self.problem.design, shear.sheared(z), z, block.searches, "distance").distance

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        return boundary.limits(self.problem.design, block.working, block.searches, self.can("deletion"))

    def scatter(self, block: fs.Block) -> Scatter:
        problem = self.problem
        v = problem.shape[2]
        values = problem.transformed(block.logs, block.power, constructed=True)
        taken = shear.shear_constructed(values[:, :v], values[:, v:])
        fits = replay.replay(problem.design, values, block.logs, block.searches)
        z_size, w_size = problem.sizes(block.power)
        fits.root[..., v:] *= w_size / z_size
        # w depends on the subset through its geometric mean.
        share = problem.transform(block.power).by_response(fits.mean_log) - (taken * w_size / z_size)[:, None]
        fits.root[..., :v, v:] -= fits.root[..., :v, :v] * share[..., None, :]
        return Scatter(block.m - fits.rank, fits.root)

    def fit(self, block: fs.Block) -> StepFit:
        fits = self.replayed(block, "coef", "variance", "explained", "shift")
        gain, offset = self.problem.transform(block.power).normalisation(fits.mean_log)
        design = self.problem.design
        with np.errstate(all="ignore"):
            if design.has_constant:
                fits.coef[..., 0] += offset
            coef = np.einsum("tc,...jc->...tj", design.to_terms, fits.coef)
            unexplained = np.einsum("...ij,...ij->...j", fits.root, fits.root)
            s = np.sqrt(unexplained / nan_unless_positive(block.m - fits.rank)[..., None])
            r2 = fits.explained / (fits.explained + unexplained)
            s_gain = gain * self.problem.weight_unit
        return step_fit(fits.rank, coef, fits.variance, s, r2, fits.shift, gain[..., None, :], s_gain)

    def residual(self, block: fs.Block) -> Array:
        """With weights, each is multiplied by the root of its weight."""
        fitted = self.replayed(block, "coef").coef @ self.problem.design.columns
        residual = np.subtract(block.working[:, None], fitted, out=fitted)
        gain = self.problem.transform(block.power).normalisation(block.logs.mean(axis=-1))[0]
        residual *= self.problem.weight_unit * gain[:, None, :, None]
        return residual.swapaxes(-1, -2)

    def leverage(self, block: fs.Block) -> Array:
        return self.replayed(block, "leverage").leverage

    def estimate(self, block: fs.Block, parameter: Array) -> likelihood.Estimate:
        return likelihood.maximise(self.problem, block.logs, block.power, block.searches, parameter)

    def fitted(self, lam: Array, member: Array, inflation: float = 1.0) -> LinearFit:
        return LinearFit(self.problem, lam, member, inflation)

    def replayed(self, block: fs.Block, *wanted: str) -> replay.Fits:
        return replay.replay(self.problem.design, block.working, block.logs, block.searches, *wanted)
