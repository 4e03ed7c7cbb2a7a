"""Maximum likelihood on a fixed set of units: the estimates, each unit's standing, and predictions."""

import itertools
import math
from functools import cached_property

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import Array, Fitted, PowerScale, Prediction, Rows, Standing, WorkingResiduals
from fstensor_models.dependent.errors import DependentRegression
from fstensor_models.dependent.likelihood import EXACT, completed, estimate, spanning, triangle
from fstensor_models.dependent.sweep import ESSENTIAL, Sweep

# For the mean of a prediction: normal errors, at evenly spaced quantiles.
_ERRORS = special.ndtri((np.arange(400) + 0.5) / 400)[:, None]
_ERRORS /= _ERRORS.std()
# In log θ: the step of the second differences, and the curvature under which an estimate is at a bound.
_STEP, _FLAT = 0.02, 0.01
_SPAN = np.array([-40.0, 10.0])  # within which the limit of such an estimate is sought


class DependentFit(Fitted):
    """The parameters are the terms, the model's further coefficients, and θ."""

    def __init__(self, model: DependentRegression, lam: Array, member: Array, inflation: float) -> None:
        self._model, self._inflation, self._scale = model, inflation, PowerScale(model.problem, lam)
        self._mean = mean = model.mean(model.shifts)
        self._member = member = completed(mean.columns, member)
        self._z, count, k = self._scale.forward(model.problem.y)[:, 0], int(member.sum()), len(mean.columns)
        if count < k + len(model.covariance.names):
            raise fs.InputError(
                f"{count:,} units are too few to estimate {k + len(model.covariance.names)} parameters. "
                "Choose a later step."
            )
        self._columns, self.dof = np.vstack([mean.columns, self._z]), float(count - k)
        self._theta = estimate(model.covariance, mean, self._z, member, rough=False).theta
        whitened, log_det = model.covariance.whitener(member, self._columns, None)(self._theta)
        self._root, free = triangle(whitened), count - mean.diffuse
        squares = float(self._root[k, k] ** 2) * (self._root[k, k] ** 2 > EXACT * count)
        self._variance, self._gain = squares / free * inflation, self._scale.gain[0]
        # Given the first units that determine the diffuse coefficients, whatever basis those are in.
        if mean.diffuse:
            first = spanning(mean.columns[: mean.diffuse], model.in_order(member))
            log_det -= 2 * np.linalg.slogdet(mean.columns[: mean.diffuse, first])[1]
            log_det += 2 * np.log(np.abs(self._root.diagonal()[: mean.diffuse])).sum()
        with np.errstate(divide="ignore"):
            of_z = -(free * (np.log(2 * math.pi * squares / free) + 1) + log_det) / 2
        # The diffuse coefficients take their share of the Jacobian with them, or the unit of y would matter.
        self.log_likelihood = float(of_z + free * model.problem.log_jacobian(lam)[member].mean())
        self.details = {"log-likelihood on this scale": float(of_z - free * np.log(abs(self._gain)))}
        further, self._to_names = model.coefficients()
        self.names = (*model.problem.options["terms"], *further, *model.covariance.names)
        coef = np.linalg.solve(self._root[:k, :k], self._root[:k, k]) * self._gain
        coef[0] += self._scale.offset[0] * model.problem.design.has_constant
        self._reported = model.covariance.scaled(self._theta, self._variance * self._gain**2)
        self.params = np.append(self._to_names @ coef, self._reported)

    @cached_property
    def covariance(self) -> Array:  # type: ignore[override]
        """Of θ from the observed information, or, where that is flat, from the likelihood's reach."""
        k, count = len(self._mean.columns), len(self._to_names)
        rows = self._to_names @ np.linalg.inv(self._root[:k, :k]) * self._gain
        covariance = np.zeros((len(self.params), len(self.params)))
        covariance[:count, :count] = rows @ rows.T * self._variance
        covariance[count:, count:] = self._theta_covariance()
        return covariance

    def standing(self) -> Standing:
        """The fitted values are smoothed: all but the independent noise is counted as signal."""
        member, sweep = self._member, Sweep(self._model.covariance, self._theta, self._member, self._columns)
        residual = sweep.state.residual * np.where(member, self._theta[0], 1.0)
        errors = np.where(member & (sweep.state.diagonal > -ESSENTIAL), np.nan, sweep.errors)
        found = self._standing(self._z, self._z - residual, errors, member)
        size = np.where(member, np.maximum(-sweep.state.diagonal, ESSENTIAL), 1.0)
        deleted = self._gain * (self._z - sweep.state.residual / size) + self._scale.offset[0]
        return found._replace(deleted=deleted[:, None])

    def working_residuals(self) -> WorkingResiduals:
        """The errors of predicting each unit from the others, over the root of their variance in V."""
        member = self._member
        sweep = Sweep(self._model.covariance, self._theta, member, self._columns)
        diagonal = sweep.state.diagonal
        precision = np.where(member, np.maximum(-diagonal, ESSENTIAL), 1 / np.maximum(diagonal, ESSENTIAL))
        errors = np.where(member & (diagonal > -ESSENTIAL), np.nan, sweep.errors)
        predicted = self._z - errors / np.sqrt(precision)
        # Under a constant level the predictions differ only by each unit's own absence, which is no signal.
        step = 0.5 * math.sqrt(self._variance) or 1.0
        predicted = np.round((predicted - np.nanmedian(predicted)) / step)
        constant = np.ones((len(errors), 1))
        return WorkingResiduals(self._gain * errors[:, None], np.sqrt(precision), constant, predicted)

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        z, (centre, spread) = self._scale.forward(rows.y)[:, 0], self._predicted(rows)
        return self._standing(z, centre, (z - centre) / spread, np.zeros(len(z), dtype=np.bool_))

    def predict(self, rows: Rows, level: float) -> Prediction:
        centre, spread = (values[:, None] for values in self._predicted(rows))
        spread, back = spread * math.sqrt(self._variance), self._scale.back
        reach = special.stdtrit(self.dof, (1 + level) / 2) * spread
        mean = self._scale.smeared(centre, _ERRORS, spread)
        return Prediction(back(centre), mean, back(centre - reach), back(centre + reach))

    def _standing(self, z: Array, fitted: Array, errors: Array, inside: Array) -> Standing:
        """The distance is studentised by the other units."""
        dof, squares = self.dof - inside, self._root[-1, -1] ** 2 - np.where(inside, errors**2, 0.0)
        with np.errstate(all="ignore"):
            distance = np.abs(errors) / np.sqrt(np.maximum(squares, 0.0) / dof * self._inflation)
        if not self._variance:
            distance = np.where(np.abs(errors) > 1e-9, np.inf, 0.0 * errors)
        reported = self._gain * fitted + self._scale.offset[0], self._gain * (z - fitted)
        return Standing(
            reported[0][:, None], reported[1][:, None], distance, 2 * special.stdtr(dof, -distance)
        )

    def _predicted(self, rows: Rows) -> tuple[Array, Array]:
        """The prediction of z, and the root of its variance in V: new rows are units outside the subset."""
        centres, variances, n = [np.empty(0)], [np.empty(0)], len(self._z)
        for covariance, design in self._model.extended(rows):
            count = design.shape[1]
            columns = np.hstack([self._columns, np.vstack([design, np.zeros(count)])])
            state = Sweep(covariance, self._theta, np.append(self._member, [False] * count), columns).state
            centres.append(-state.residual[n:])
            variances.append(np.maximum(state.diagonal[n:], self._theta[0]))
        return np.concatenate(centres), np.sqrt(np.concatenate(variances))

    def _theta_covariance(self) -> Array:
        family, size = self._model.covariance, len(self._theta)
        covariance = np.zeros((size, size))
        if not self._variance:
            return covariance
        whiten = family.whitener(self._member, self._columns, family.blocks[1])
        best, axes = family.scaled(self._theta, self._variance / self._inflation), np.eye(size)

        def deviance(theta: Array) -> float:
            whitened, log_det = whiten(theta)
            lengths = np.abs(triangle(whitened).diagonal())
            return log_det + lengths[-1] ** 2 + 2 * np.log(lengths[: self._mean.diffuse]).sum()

        def curvature(along: Array) -> float:
            ends = deviance(best * np.exp(_STEP * along)) + deviance(best * np.exp(-_STEP * along))
            return (ends - 2 * least) / (2 * _STEP**2)

        def reach(i: int) -> float:
            """How far one parameter can rise within its 95% limit, in standard errors' terms."""
            low, high = np.log(best[: family.variances].sum() if i < family.variances else best[i]) + _SPAN
            for _ in range(16):
                middle = (low + high) / 2
                within = deviance(best + axes[i] * math.exp(middle)) - least < 1.96**2
                low, high = (middle, high) if within else (low, middle)
            return math.exp(low) / 1.96

        least = deviance(best)
        information = np.diag([curvature(axis) for axis in axes])
        free = np.flatnonzero(information.diagonal() > _FLAT)
        for i, j in itertools.combinations(free.tolist(), 2):
            mixed = (curvature(axes[i] + axes[j]) - curvature(axes[i] - axes[j])) / 4
            information[i, j] = information[j, i] = mixed
        if np.linalg.eigvalsh(information[np.ix_(free, free)]).min(initial=1.0) <= 0:
            free = free[:0]
        at = np.ix_(free, free)
        covariance[at] = np.linalg.inv(information[at]) * np.outer(best, best)[at]
        for i in np.setdiff1d(np.arange(size), free):
            covariance[i, i] = reach(i) ** 2
        gains = family.scaled(np.ones(size), self._inflation * self._gain**2)
        return covariance * np.outer(gains, gains)
