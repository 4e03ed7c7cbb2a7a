"""Maximum likelihood on a fixed set of units: the estimates, case diagnostics, and predictions."""

import itertools
import math
from functools import cached_property

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import Array, Prediction, Rows, Standing, WorkingResiduals
from fstensor_models.dependent.errors import DependentRegression
from fstensor_models.dependent.likelihood import EXACT, completed, estimate, spanning, triangle
from fstensor_models.dependent.sweep import ESSENTIAL, Sweep
from fstensor_models.gaussian import GaussianFit, t_multiplier

# For the mean of a prediction: normal errors, at evenly spaced quantiles.
_ERRORS = special.ndtri((np.arange(400) + 0.5) / 400)[:, None]
_ERRORS /= _ERRORS.std()
# In log θ: the step of the second differences, and the curvature under which an estimate is at a bound.
_STEP = 0.02
_FLAT = 0.01
_SPAN = np.array([-40.0, 10.0])  # within which the limit of such an estimate is sought


class DependentFit(GaussianFit):
    """The parameters are the terms, the model's further coefficients, and θ."""

    def __init__(self, model: DependentRegression, lam: Array, member: Array, inflation: float) -> None:
        mean = model.mean(model.shifts)
        member = completed(mean.columns, member)
        super().__init__(model.problem, lam, member, inflation)
        self._model = model
        self._mean = mean
        self._z = self._transform.forward(model.problem.y)[:, 0]
        count = int(member.sum())
        k = len(mean.columns)
        if count < k + len(model.covariance.names):
            raise fs.InputError(
                f"{count:,} units are too few to estimate {k + len(model.covariance.names)} parameters. "
                "Choose a later step."
            )
        self._columns = np.vstack([mean.columns, self._z])
        self.dof = float(count - k)
        self._theta = estimate(model.covariance, mean, self._z, member, rough=False).theta
        whitened, log_det = model.covariance.whitener(member, self._columns, None)(self._theta)
        self._root = triangle(whitened)
        squares = float(self._root[k, k] ** 2)
        if squares <= EXACT * count:
            squares = 0.0
        self._variance = squares / (count - mean.diffuse) * inflation
        self._gain = self._transform.gain[0]
        self._set_likelihood(squares, log_det)

        further, self._to_names = model.coefficients()
        self.names = (*model.problem.options["terms"], *further, *model.covariance.names)
        coef = np.linalg.solve(self._root[:k, :k], self._root[:k, k]) * self._gain
        if model.problem.design.has_constant:
            coef[0] += self._transform.offset[0]
        self._reported = model.covariance.scaled(self._theta, self._variance * self._gain**2)
        self.params = np.append(self._to_names @ coef, self._reported)

    @cached_property
    def covariance(self) -> Array:  # type: ignore[override]
        """Of θ from the observed information, or, where that is flat, from a likelihood limit."""
        k = len(self._mean.columns)
        count = len(self._to_names)
        rows = self._to_names @ np.linalg.inv(self._root[:k, :k]) * self._gain
        covariance = np.zeros((len(self.params), len(self.params)))
        covariance[:count, :count] = rows @ rows.T * self._variance
        covariance[count:, count:] = self._theta_covariance()
        return covariance

    def standing(self) -> Standing:
        """The fitted values are smoothed: each is the response less its estimated independent noise."""
        member = self._member
        sweep = Sweep(self._model.covariance, self._theta, member, self._columns)
        residual = sweep.state.residual * np.where(member, self._theta[0], 1.0)
        errors = np.where(member & (sweep.state.diagonal > -ESSENTIAL), np.nan, sweep.errors)
        diagnostics = self._case_diagnostics(self._z, self._z - residual, errors, member)
        size = np.where(member, np.maximum(-sweep.state.diagonal, ESSENTIAL), 1.0)
        deleted = self._gain * (self._z - sweep.state.residual / size) + self._transform.offset[0]
        return diagnostics._replace(deleted=deleted[:, None])

    def working_residuals(self) -> WorkingResiduals:
        """The errors of predicting each unit from the others, over the root of their variance in V."""
        member = self._member
        sweep = Sweep(self._model.covariance, self._theta, member, self._columns)
        diagonal = sweep.state.diagonal
        precision = np.where(member, np.maximum(-diagonal, ESSENTIAL), 1 / np.maximum(diagonal, ESSENTIAL))
        errors = np.where(member & (diagonal > -ESSENTIAL), np.nan, sweep.errors)
        predicted = self._z - errors / np.sqrt(precision)
        # Under a constant level the predictions differ only by each unit's own absence. Rounding hides that.
        step = 0.5 * math.sqrt(self._variance) or 1.0
        predicted = np.round((predicted - np.nanmedian(predicted)) / step)
        constant = np.ones((len(errors), 1))
        return WorkingResiduals(self._gain * errors[:, None], np.sqrt(precision), constant, predicted)

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        z = self._transform.forward(rows.y)[:, 0]
        centre, relative_scale = self._predicted(rows)
        inside = np.zeros(len(z), dtype=np.bool_)
        return self._case_diagnostics(z, centre, (z - centre) / relative_scale, inside)

    def predict(self, rows: Rows, level: float) -> Prediction:
        centre, relative_scale = self._predicted(rows)
        deviation = relative_scale[:, None] * math.sqrt(self._variance)
        half_width = t_multiplier(self.dof, level) * deviation
        return self._prediction(centre[:, None], half_width, _ERRORS, deviation)

    def _set_likelihood(self, squares: float, log_det: float) -> None:
        """Set `log_likelihood` and `details`, from the residual sum of squares and log|V|."""
        member = self._member
        diffuse = self._mean.diffuse
        free = int(member.sum()) - diffuse
        # Given the first units that determine the diffuse coefficients, whatever basis those are in.
        if diffuse:
            columns = self._mean.columns[:diffuse]
            first = spanning(columns, self._model.in_order(member))
            log_det -= 2 * np.linalg.slogdet(columns[:, first])[1]
            log_det += 2 * np.log(np.abs(self._root.diagonal()[:diffuse])).sum()
        with np.errstate(divide="ignore"):
            of_z = -(free * (np.log(2 * math.pi * squares / free) + 1) + log_det) / 2
        # The diffuse coefficients take their share of the Jacobian with them, or the unit of y would matter.
        self.log_likelihood = float(of_z + free * self._transform.log_jacobian()[member].mean())
        self.details = {"log-likelihood on this scale": float(of_z - free * np.log(abs(self._gain)))}

    def _case_diagnostics(self, z: Array, fitted: Array, errors: Array, inside: Array) -> Standing:
        """`errors` are of predicting each unit from the others, over the root of their variance in V."""
        if self._variance:
            mean_square = self._root[-1, -1] ** 2 / self.dof * self.inflation
            with np.errstate(over="ignore"):
                squares = errors**2 / mean_square
        else:
            squares = np.where(np.abs(errors) > 1e-9, np.inf, 0.0 * np.abs(errors))
        return self._diagnostics(fitted[:, None], (z - fitted)[:, None], squares, inside, self.dof)

    def _predicted(self, rows: Rows) -> tuple[Array, Array]:
        """The prediction of z, and the root of its variance in V: new rows are units outside the subset."""
        n = len(self._z)
        centres = [np.empty(0)]
        variances = [np.empty(0)]
        for covariance, design in self._model.extended(rows):
            count = design.shape[1]
            columns = np.hstack([self._columns, np.vstack([design, np.zeros(count)])])
            state = Sweep(covariance, self._theta, np.append(self._member, [False] * count), columns).state
            centres.append(-state.residual[n:])
            variances.append(np.maximum(state.diagonal[n:], self._theta[0]))
        return np.concatenate(centres), np.sqrt(np.concatenate(variances))

    def _theta_covariance(self) -> Array:
        family = self._model.covariance
        size = len(self._theta)
        covariance = np.zeros((size, size))
        if not self._variance:
            return covariance
        whiten = family.whitener(self._member, self._columns, family.blocks[1])
        best = family.scaled(self._theta, self._variance / self.inflation)
        axes = np.eye(size)

        def deviance(theta: Array) -> float:
            whitened, log_det = whiten(theta)
            lengths = np.abs(triangle(whitened).diagonal())
            return log_det + lengths[-1] ** 2 + 2 * np.log(lengths[: self._mean.diffuse]).sum()

        def curvature(along: Array) -> float:
            ends = deviance(best * np.exp(_STEP * along)) + deviance(best * np.exp(-_STEP * along))
            return (ends - 2 * least) / (2 * _STEP**2)

        def likelihood_error(i: int) -> float:
            """The distance to one parameter's upper 95% likelihood limit, divided by 1.96."""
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
            covariance[i, i] = likelihood_error(i) ** 2
        gains = family.scaled(np.ones(size), self.inflation * self._gain**2)
        return covariance * np.outer(gains, gains)
