"""The profile likelihood of λ on one fixed set of units: its maximum, and its 95% interval."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from fstensor._jit import Array
from fstensor.answer.error_model import BulkFit, efficiency, inverse_of, standard_log_densities, t_weights
from fstensor.answer.regression import orthonormalising, rows_of
from fstensor.answer.settings import SETTINGS
from fstensor.errors import InputError
from fstensor.forward.problem import Problem
from fstensor.plugin.model import Model
from fstensor.transforms.power import power_terms

# The 95% point of χ² on one degree of freedom.
CRITICAL = float(special.chdtri(1, 0.05))
_MOST_STEPS = 50
_MOST_PASSES = 200
# Beyond this |λ·log y| the likelihood has no maximum worth the name.
_LARGEST_EXPONENT = 100.0


class Profile:
    """A deviance is −2·log-likelihood up to a constant, so differences are likelihood ratios.

    `free` are the responses whose λ is estimated. The maximum is sought from `start`. With a power for each
    sign, the two signs stand where two responses would.
    """

    # What a deviance has been multiplied by, to bring its distribution in a small sample closer to χ².
    correction = 1.0
    heavy_tails = False  # the errors are t, and then the estimate depends on how they are weighed
    _converged = 1e-4  # in deviance

    def __init__(self, problem: Problem, member: Array, free: Sequence[int], start: Array) -> None:
        self.problem = problem
        self.member = member
        self.free = list(free)
        self.units = int(member.sum())
        self._start = np.array(start, dtype=np.float64)
        if problem.has_sides:
            is_scarce = [len(sizes) < SETTINGS.values_of_a_sign or not np.ptp(sizes) for sizes in self._sizes]
            self.free = [j for j in free if not is_scarce[j]]
            self._start[is_scarce] = 1.0
        self._logs = problem.logs(problem.y[None, member])[0]  # (v, units)
        # How much λ·log y moves with λ, by which steps in λ are measured.
        self._reach = np.fmax.reduce(np.abs(self._logs), axis=1, initial=0.0) + 1e-100

    @property
    def _sizes(self) -> tuple[Array, Array]:
        """|y| of the positive values of the one response, and of the negative."""
        y = self.problem.y[self.member, 0]
        return y[y > 0], -y[y < 0]

    def deviance(self, lam: Array) -> float:
        """NaN if the fit is exact, and inf if there is no fit."""
        raise NotImplementedError

    def _derivatives(self, lam: Array, free: list[int]) -> tuple[Array, Array]:
        """The gradient and Hessian of the deviance in the `free` components."""
        raise NotImplementedError

    @cached_property
    def _maximum(self) -> tuple[Array, float]:
        return self.minimum(self._start, self.free)

    @property
    def estimate(self) -> Array:
        """(v,); NaN if there is no maximum."""
        return self._maximum[0]

    @property
    def least_deviance(self) -> float:
        return self._maximum[1]

    @property
    def has_maximum(self) -> bool:
        return bool(self.free) and math.isfinite(self.least_deviance)

    def loss(self, lam: Array | float) -> float:
        """The likelihood ratio against the estimate."""
        return self.deviance(np.atleast_1d(np.asarray(lam, dtype=np.float64))) - self.least_deviance

    @cached_property
    def spans(self) -> Array:
        """(v,): of the middle 90% of log y. A sign's is from 0, over the nearer 95% of its own values."""
        if self.problem.has_sides:
            return np.log1p([np.quantile(np.append(0.0, sizes), 0.95) for sizes in self._sizes])
        ordered = [np.sort(logs[~np.isnan(logs)]) for logs in self._logs]
        tails = [round(0.05 * (len(logs) - 1)) for logs in ordered]
        return np.array([logs[-1 - tail] - logs[tail] for logs, tail in zip(ordered, tails, strict=True)])

    @cached_property
    def intervals(self) -> Array:
        """(v, 2): from the profile for one response, and else from its curvature. NaN where λ is not free."""
        if not self.has_maximum:
            return np.full((len(self._start), 2), np.nan)
        if len(self._start) == 1:
            return np.array([self.within(CRITICAL)])
        return self.by_curvature(CRITICAL)

    def by_curvature(self, loss: float) -> Array:
        """(v, 2): the ends of each λ that loses less than this, if the deviance is taken to be quadratic."""
        intervals = np.full((len(self._start), 2), np.nan)
        reach = math.sqrt(loss) * self.standard_errors(self.estimate, self.free)
        intervals[self.free] = self.estimate[self.free, None] + np.outer(reach, [-1, 1])
        return intervals

    def within(self, loss: float) -> tuple[float, float]:
        """For one response, the ends of the values of λ that lose less than this; ±inf if there is none."""
        step = min(math.sqrt(loss) * self.standard_errors(self.estimate, [0])[0], 10 / self._reach[0])
        return crossing(self.loss, loss, self.estimate[0], -step), crossing(
            self.loss, loss, self.estimate[0], step
        )

    def standard_errors(self, lam: Array, free: Sequence[int]) -> Array:
        """Of the `free` components, at their estimate `lam`."""
        reach = self._reach[list(free)]
        hessian = np.nan_to_num(self._derivatives(lam, list(free))[1])
        curvatures, directions = np.linalg.eigh(hessian / np.outer(reach, reach))
        return np.sqrt(2 * directions**2 @ (1 / np.maximum(curvatures, 1e-12))) / reach

    def minimum(self, lam: Array, free: Sequence[int]) -> tuple[Array, float]:
        """The estimate over the `free` components with the rest held at `lam`, and its deviance; or NaN.

        Newton's method with halved steps takes three or four evaluations, where SciPy's take ten or more.
        """
        free = list(free)
        least = self.deviance(lam)
        if not free:
            return lam, least
        reach = self._reach[free]
        for _ in range(_MOST_STEPS):
            if not math.isfinite(least):
                break
            gradient, hessian = self._derivatives(lam, free)
            if not np.isfinite(hessian).all():
                break
            curvatures, directions = np.linalg.eigh(hessian / np.outer(reach, reach))
            step = directions @ (directions.T @ (gradient / reach) / (np.abs(curvatures) + 1e-12))
            step *= -min(1.0, 3 / (np.abs(step).max() + 1e-300)) / reach
            trial = lam.copy()
            trial[free] += step
            promised = -0.5 * float(gradient @ step)
            if promised < self._converged * (1 + self.units / 1000):
                return trial, least - promised
            for _ in range(12):
                deviance = self.deviance(trial)
                if deviance < least:
                    break
                trial = (trial + lam) / 2
            else:
                # Where no step gains what little was promised, rounding has hidden the maximum.
                return (lam, least) if promised < 0.1 else (np.full(len(lam), np.nan), math.nan)
            lam, least = trial, deviance
        return np.full(len(lam), np.nan), math.nan


class LinearProfile(Profile):
    """In closed form, for least squares. With a `fit`, units count as there, and its curves are allowed.

    `corrected` multiplies the deviance by the spare degrees of freedom over the units (Bartlett, 1937).
    """

    _converged = 1e-7

    def __init__(
        self,
        problem: Problem,
        member: Array,
        free: Sequence[int],
        start: Array,
        fit: BulkFit | None = None,
        corrected: bool = True,
    ) -> None:
        super().__init__(problem, member, free, start)
        rows = np.flatnonzero(member)
        v = problem.shape[2]
        self._root = np.ones(len(rows)) if problem.root_weights is None else problem.root_weights[rows]
        if fit is None:
            X = rows_of(problem.design.columns.T, rows)
        else:
            root = (np.sqrt(fit.weights) / fit.scale)[fit.bulk]
            X = fit.basis[fit.bulk] * root[:, None]
            self._root = self._root * root
        self._basis = (orthonormalising(X)[0].T @ X.T).T
        spare = max(self.units - self._basis.shape[1] - (v + 2) / 2, 0.0)
        self.correction = spare / self.units if corrected else 1.0
        self._factor = 2 * self.correction * self.units * (1.0 if fit is None else efficiency(fit.dof, v))
        self._kinks = np.array([scale.kink for scale in problem.scales])
        self._mean_log = np.where(np.isnan(self._kinks), 0.0, self._logs.mean(axis=1))
        self._last: tuple[bytes, list[Array]] = b"", []
        self._fit = fit

    @cached_property
    def intervals(self) -> Array:
        """With a power for each sign, they also cover what is almost as likely under t errors.

        Two powers can draw in both tails, so in a weak regression they do much the same as heavy tails.
        An interval that took the tails as known would then be far too short.
        """
        intervals = super().intervals.copy()
        if not self.problem.has_sides or not self.has_maximum:
            return intervals
        profiles: list[HeavyTailedProfile] = []
        least = math.inf
        start = self.estimate
        for dof in reversed(SETTINGS.degrees_of_freedom):
            profile = HeavyTailedProfile(self.problem, self.member, self.free, start, self._fit, dof)
            if not profile.has_maximum or profile.least_deviance > least + CRITICAL:
                break  # heavier tails would fit worse still
            profiles.append(profile)
            least = min(least, profile.least_deviance)
            start = profile.estimate
        for profile in profiles:
            spare = CRITICAL - (profile.least_deviance - least)
            if spare > 0:
                low, high = profile.by_curvature(spare).T
                intervals[:, 0] = np.minimum(intervals[:, 0], low)
                intervals[:, 1] = np.maximum(intervals[:, 1], high)
        return intervals

    def deviance(self, lam: Array) -> float:
        if not self.correction or (np.abs(lam * self._reach) > _LARGEST_EXPONENT)[self.free].any():
            return math.nan
        if ((lam == 0) & (self._kinks == np.inf)).any():  # without a constant it depends on the unit of y
            return math.inf
        z = self._transformed(lam)[0]
        lengths = _lengths(z) + 1e-300
        residual = self._residual(z) / lengths
        left = (
            _lengths(residual) if z.shape[1] == 1 else np.abs(np.diagonal(np.linalg.qr(residual, mode="r")))
        )
        if not left.min() > 1e-11:
            return math.nan
        return self._factor * float(np.log(left * lengths).sum() - lam @ self._mean_log)

    def _derivatives(self, lam: Array, free: list[int]) -> tuple[Array, Array]:
        """Of log|E′E|, for the residuals E of z, from the first two derivatives of z in λ."""
        z, first, second = self._transformed(lam)
        residual = self._residual(z)
        lengths = _lengths(residual)
        Q, R = (residual / lengths, np.ones((1, 1))) if z.shape[1] == 1 else np.linalg.qr(residual / lengths)
        inverse = inverse_of(R)
        constructed = self._residual(first / lengths)
        along = Q.T @ constructed
        across = constructed - Q.dot(along)
        slopes = inverse @ along
        hessian = (inverse @ inverse.T) * (across.T @ across) - slopes * slopes.T
        if self.problem.has_sides:  # both powers act on the one z
            hessian += (Q.T @ second).reshape(2, 2) / lengths
            gradient = slopes[0] - self._mean_log
        else:
            hessian += np.diag(np.diagonal(inverse @ (Q.T @ second)) / lengths)
            gradient = np.diagonal(slopes) - self._mean_log
        return self._factor * gradient[free], self._factor * hessian[free][:, free]

    def _transformed(self, lam: Array) -> list[Array]:
        """The weighted z and its first two derivatives in λ: (units, v), or with sides 1, 2 and 4 wide."""
        if self._last[0] != lam.tobytes():
            self._last = (
                lam.tobytes(),
                [(each.reshape(-1, self.units) * self._root).T for each in self._terms(lam)],
            )
        return self._last[1]

    def _terms(self, lam: Array) -> tuple[Array, Array, Array]:
        if self.problem.has_sides:
            return self.problem.scales[0].terms_by_sign(self._logs.sum(axis=0), lam)
        z, first, second = np.empty((3, *self._logs.shape))
        for j, logs in enumerate(self._logs):
            power_terms(logs, float(lam[j]), float(self._kinks[j]), z[j], first[j], second[j])
        return z, first, second

    def _residual(self, z: Array) -> Array:
        return z - self._basis.dot(self._basis.T.dot(z))


class HeavyTailedProfile(LinearProfile):
    """For a power of each sign, with t errors on `dof` degrees of freedom, or normal ones if that is inf.

    The weights of the units are estimated again at each λ, and deviances compare across `dof`. Of a `fit`
    only the curves and the variance function are kept.
    """

    _converged = 1e-3

    def __init__(
        self,
        problem: Problem,
        member: Array,
        free: Sequence[int],
        start: Array,
        fit: BulkFit | None,
        dof: float,
    ) -> None:
        super().__init__(problem, member, free, start, None if fit is None else replace(fit, dof=math.inf))
        self._dof = dof
        self._weights = np.ones(self.units)  # of the last fit, from which the next one starts

    def deviance(self, lam: Array) -> float:
        if not math.isfinite(normal := super().deviance(lam)):
            return normal
        errors, scale = self._errors(lam)
        log_likelihood = standard_log_densities(errors**2, self._dof, 1).sum()
        log_likelihood += self.units * (lam @ self._mean_log - math.log(scale))
        return -2 * self.correction * float(log_likelihood)

    def _errors(self, lam: Array) -> tuple[Array, float]:
        """The standardised residuals and their scale, by the EM algorithm."""
        z = self._transformed(lam)[0][:, 0]
        for _ in range(_MOST_PASSES):
            previous = self._weights
            weighted = self._basis.T * previous
            residual = z - self._basis @ np.linalg.solve(weighted @ self._basis, weighted @ z)
            scale = math.sqrt(previous @ residual**2 / previous.sum())
            self._weights = t_weights((residual / scale) ** 2, self._dof, 1)
            if np.sum((self._weights - previous) ** 2) < 1e-6:
                break
        return residual / scale, scale

    def _derivatives(self, lam: Array, free: list[int]) -> tuple[Array, Array]:
        """The Hessian is found in λ, log σ and the coefficients, and all but λ are then eliminated."""
        errors, scale = self._errors(lam)
        _, first, second = self._transformed(lam)
        # The first two derivatives of minus the log-density, in the error.
        psi = self._weights * errors
        psi_slope = self._weights - 2 * psi**2 / (self._dof + 1)
        slopes = np.column_stack([first / scale, -errors, -self._basis])
        scores = psi @ slopes
        hessian = (slopes.T * psi_slope) @ slopes
        hessian[:2, :2] += (psi @ second).reshape(2, 2) / scale
        hessian[:2, 2] -= scores[:2]
        hessian[2, :2] -= scores[:2]
        hessian[2, 2] -= scores[2]
        in_lam = hessian[:2, :2] - hessian[:2, 2:] @ np.linalg.solve(hessian[2:, 2:], hessian[2:, :2])
        gradient = scores[:2] - self.units * self._mean_log
        return 2 * self.correction * gradient[free], 2 * self.correction * in_lam[free][:, free]


class TruncatedProfile(LinearProfile):
    """For one response, given that no unit could lie below (`side` 1) or above (−1) the last of the members.

    The chance of that is taken at the least-squares fit, which is right to first order.
    """

    def __init__(self, problem: Problem, member: Array, start: Array, side: int) -> None:
        super().__init__(problem, member, [0], start)
        self._side = side

    def deviance(self, lam: Array) -> float:
        return super().deviance(lam) + self._truncation(lam)

    def _truncation(self, lam: Array) -> float:
        z = self._side * self._transformed(lam)[0][:, 0]
        residual = self._residual(z)
        s = np.sqrt(residual @ residual / (self.correction * self.units))
        room = (z - residual - (z / self._root).min() * self._root) / s
        return 2 * self.correction * float(special.log_ndtr(room).sum())

    def _derivatives(self, lam: Array, free: list[int]) -> tuple[Array, Array]:
        gradient, hessian = super()._derivatives(lam, free)
        step = 1e-3 / self._reach
        below, centre, above = (self._truncation(lam + side * step) for side in (-1, 0, 1))
        return gradient + (above - below) / (2 * step), hessian + (above - 2 * centre + below) / step**2


class ModelProfile(Profile):
    """From the likelihood that the model's `fitted` gives, with derivatives by differences."""

    def __init__(
        self, model: Model, member: Array, free: Sequence[int], start: Array, labels: pd.Index
    ) -> None:
        super().__init__(model.problem, member, free, start)
        self._model = model
        self._labels = labels
        self._reach = self._reach.clip(0.3, 3.0) if model.can("power") else np.full(len(start), 3.0)
        self._deviances: dict[bytes, float] = {}
        self._cross: dict[tuple[int, int], float] = {}

    def deviance(self, lam: Array) -> float:
        key = (lam + 0.0).tobytes()
        if key not in self._deviances:
            self._deviances[key] = -2 * self._log_likelihood(lam)
        return self._deviances[key]

    def _log_likelihood(self, lam: Array) -> float:
        if (np.abs(lam * self._reach) > _LARGEST_EXPONENT / 4).any():
            return -math.inf
        try:
            with np.errstate(all="ignore"):
                self._model.check_lam(lam[None], self._labels)
                value = float(self._model.fitted(lam, self.member).log_likelihood)
        except (InputError, np.linalg.LinAlgError):
            return -math.inf
        return value if math.isfinite(value) else -math.inf

    def _derivatives(self, lam: Array, free: list[int]) -> tuple[Array, Array]:
        """The correlations of the Hessian change slowly, and are costly, so they are found only once."""
        sizes = 0.03 / self._reach[free]
        steps = np.eye(len(lam))[free] * sizes[:, None]
        centre = self.deviance(lam)
        above = np.array([self.deviance(lam + step) for step in steps]) - centre
        below = np.array([self.deviance(lam - step) for step in steps]) - centre
        second = np.diag(above + below)
        for i, j in zip(*np.tril_indices(len(free), -1), strict=True):
            size = np.sqrt(np.abs(second[i, i] * second[j, j]))
            if (free[i], free[j]) not in self._cross:
                both = self.deviance(lam + steps[i] + steps[j]) - centre
                self._cross[free[i], free[j]] = (both - above[i] - above[j]) / size
            second[i, j] = second[j, i] = self._cross[free[i], free[j]] * size
        return (above - below) / (2 * sizes), second / np.outer(sizes, sizes)


class ListedProfile(ModelProfile):
    """Where λ is one of a few `values`, as for the links of a binomial model. It has no interval."""

    def __init__(self, model: Model, member: Array, values: list[Array], labels: pd.Index) -> None:
        super().__init__(model, member, [0], values[0], labels)
        self._values = values

    def minimum(self, lam: Array, free: Sequence[int]) -> tuple[Array, float]:
        best = min(self._values, key=self.deviance)
        return (best, self.deviance(best)) if math.isfinite(self.deviance(best)) else (lam * np.nan, math.nan)

    def within(self, loss: float) -> tuple[float, float]:
        return math.nan, math.nan


def crossing(
    loss: Callable[[float], float], target: float, estimate: float, step: float, tolerance: float = 1e-3
) -> float:
    """Where `loss` reaches `target` on the side of `step`, which is a guess at the distance; or ±inf.

    It takes secants on the root of the loss, which is nearly linear.
    """
    target = math.sqrt(target)
    inner = 0.0, 0.0
    outer = None
    for _ in range(30):
        value = loss(estimate + step)
        if not math.isfinite(value):
            break
        root = math.sqrt(max(value, 0.0))
        if abs(root - target) < tolerance:
            return estimate + step
        if root < target:
            inner = step, root
        else:
            outer = step, root
        if outer is None:
            step *= min(1.0002 * target / max(root, 1e-9), 4.0)
        else:
            step = inner[0] + (outer[0] - inner[0]) * (target - inner[1]) / (outer[1] - inner[1])
    return math.copysign(math.inf, step) if outer is None else estimate + step


def _lengths(columns: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))
