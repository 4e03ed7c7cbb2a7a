"""The likelihood in λ on one fixed set of units, which may count unequally."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.bulk.law import Law
from fstensor.answer.bulk.reweighting import efficiency, inverse_of
from fstensor.answer.bulk.sample import orthonormalising, rows_of
from fstensor.answer.power.responses import Responses

_MOST_PASSES, _SETTLED = 50, 1e-7
# Beyond this |λ·u| the likelihood has no maximum worth the name.
_LARGEST_EXPONENT = 100.0


class PowerLikelihood:
    """Deviances are −2·log-likelihood up to a constant, scaled so that differences are close to χ²."""

    def __init__(
        self, responses: Responses, member: Array, law: Law | None = None, size: Array | None = None
    ) -> None:
        """With a `law`, the units count as they do in its fit, and its bends are in the model.

        `size` is that of each unit's errors, if they differ.
        """
        self.responses, self.member = responses.take(rows := np.flatnonzero(member)), member
        self._root = np.ones((member.sum(), 1)) if law is None else np.sqrt(law.weights[member, None])
        self._root = self._root if size is None else self._root / size[member, None]
        X = (self.responses.X if law is None else rows_of(law.basis, rows)) * self._root
        self._basis = (orthonormalising(X)[0].T @ X.T).T
        u = self.responses.u
        (m, p), v = self._basis.shape, u.shape[1]
        self.units, self.spare = m, max(m - p - (v + 2) / 2, 0.0)
        self.scale = self.spare / m  # of a deviance, over the likelihood ratio
        self._factor = self.spare * (1.0 if law is None else efficiency(law.dof, v))
        self.tails = law is not None and math.isfinite(law.dof)
        self._mean_log = np.where(np.isnan(responses.kinks), 0.0, u.mean(axis=0))
        self.reach = np.abs(u).max(axis=0) + 1e-100

    @cached_property
    def spans(self) -> Array:
        """Of the middle 90% of log y."""
        return np.ptp(np.quantile(self.responses.u, [0.05, 0.95], axis=0), axis=0)

    def deviance(self, lam: Array) -> float:
        """NaN if the fit is exact, or λ is beyond reason."""
        z = self.responses.transformed(lam) * self._root
        if not self.spare or (np.abs(lam * self.reach) > _LARGEST_EXPONENT)[self.responses.free].any():
            return math.nan
        if (lam[self.responses.kinks == np.inf] == 0).any():  # without a constant it depends on the unit of y
            return math.inf
        lengths = _lengths(z) + 1e-300
        left = self._residual(z) / lengths
        left = _lengths(left) if len(lam) == 1 else np.abs(np.diagonal(np.linalg.qr(left, mode="r")))
        if left.min() < 1e-11:
            return math.nan
        return 2 * self._factor * float(np.log(left * lengths).sum() - lam @ self._mean_log)

    def minimum(self, lam: Array, free: Sequence[int]) -> tuple[Array, float]:
        """The estimate over the `free` components, the rest held at `lam`, and its deviance; or NaN."""
        lam, least, free = np.array(lam, dtype=np.float64), self.deviance(lam), list(free)
        for _ in range(_MOST_PASSES):
            if not free or not math.isfinite(least):
                break
            gradient, hessian = self._derivatives(lam, free)
            curvatures, directions = np.linalg.eigh(hessian / np.outer(self.reach[free], self.reach[free]))
            step = directions @ (directions.T @ (gradient / self.reach[free]) / (np.abs(curvatures) + 1e-12))
            step *= -min(1.0, 3 / (np.abs(step).max() + 1e-300)) / self.reach[free]
            trial, promise = lam.copy(), -0.5 * float(gradient @ step)
            trial[free] += step
            if promise < _SETTLED * (1 + self.spare / 1000):
                return trial, least - promise
            for _ in range(20):
                if (deviance := self.deviance(trial)) < least:
                    break
                trial = (trial + lam) / 2
            else:
                break
            lam, least = trial, deviance
        return (lam, least) if not free else (np.full(len(lam), np.nan), math.nan)

    def standard_errors(self, lam: Array, free: Sequence[int]) -> Array:
        """Of the `free` components, at their estimate `lam`."""
        sizes = self.reach[list(free)]
        curvatures, directions = np.linalg.eigh(
            self._derivatives(lam, list(free))[1] / np.outer(sizes, sizes)
        )
        return np.sqrt(2 * directions**2 @ (1 / np.maximum(curvatures, 1e-12))) / sizes

    def _residual(self, z: Array) -> Array:
        return z - self._basis.dot(self._basis.T.dot(z))

    def _derivatives(self, lam: Array, free: list[int]) -> tuple[Array, Array]:
        h = 2e-4 / self.reach
        below, z, above = (self.responses.transformed(lam + side * h) * self._root for side in (-1, 0, 1))
        residual = self._residual(z)
        lengths = _lengths(residual)
        Q, R = (residual / lengths, np.ones((1, 1))) if len(lam) == 1 else np.linalg.qr(residual / lengths)
        inverse = inverse_of(R)
        w = self._residual((above - below) / (2 * h * lengths))
        along = Q.T @ w
        across, slopes = w - Q.dot(along), inverse @ along
        bend = np.diagonal(inverse @ (Q.T @ (above - 2 * z + below))) / (h**2 * lengths)
        hessian = (inverse @ inverse.T) * (across.T @ across) - slopes * slopes.T + np.diag(bend)
        gradient = np.diagonal(slopes) - self._mean_log
        return 2 * self._factor * gradient[free], 2 * self._factor * hessian[free][:, free]


def _lengths(columns: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))


class CutLikelihood(PowerLikelihood):
    """For one response, given that no unit could lie below (`side` 1) or above (−1) the last one fitted.

    The chance of that is taken at the least-squares fit, which is right to first order.
    """

    def __init__(self, responses: Responses, member: Array, side: int) -> None:
        super().__init__(responses, member)
        self._side = side

    def deviance(self, lam: Array) -> float:
        return super().deviance(lam) + self._kept(lam)

    def _kept(self, lam: Array) -> float:
        z, root = self.responses.transformed(lam)[:, 0] * self._side, self.responses.root_weight
        residual = self._residual(z)
        room = (z - residual - (z / root).min() * root) / np.sqrt(residual @ residual / self.spare)
        return 2 * self.scale * float(special.log_ndtr(room).sum())

    def _derivatives(self, lam: Array, free: list[int]) -> tuple[Array, Array]:
        (gradient, hessian), h = super()._derivatives(lam, free), 1e-3 / self.reach
        below, at, above = (self._kept(lam + side * h) for side in (-1, 0, 1))
        return gradient + (above - below) / (2 * h), hessian + (above - 2 * at + below) / h**2
