"""The fit to a fixed set of units. Its errors and limits are those of the linear approximation."""

import math

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import Array, Fitted, PowerScale, Prediction, Rows, Standing, WorkingResiduals
from fstensor_models.nonlinear.problem import BothSides, linearised
from fstensor_models.nonlinear.solver import REMOTE, new_workspace, refit, rise_on_joining


class NonlinearFit(Fitted):
    transformed = False

    def __init__(self, problem: BothSides, lam: Array, member: Array, inflation: float) -> None:
        self._problem, self._member, self._inflation = problem, member, inflation
        self._scale, k, m = PowerScale(problem, lam), problem.shape[1], int(member.sum())
        if m <= k:
            raise fs.InputError(
                f"{m:,} units are too few to estimate {k} parameters and their errors. Choose a later step."
            )
        self._work, guesses = problem.prepared(lam)
        work, self._params = self._work, guesses[0].copy()
        converged = refit(work, self._params, guesses, np.flatnonzero(member), True, np.empty((4, k)))
        gradient, self._residual = linearised(work, self._params)
        self._gradient = gradient
        usable = converged and np.isfinite(gradient[member]).all()
        _, lengths, right = np.linalg.svd(gradient[member] if usable else np.zeros((k, k)), False)
        kept = lengths > 1e-11 * lengths[0]
        self._whitening, self._open = right[kept].T / lengths[kept], right[~kept]
        squares = float(self._residual[member] @ self._residual[member]) if usable else math.nan
        self.dof = float(m - kept.sum())
        self._s = math.sqrt(inflation * squares / self.dof)
        spread = self._whitened(np.diag(work.units)) * self._s
        self.names, self.covariance = (), spread @ spread.T * inflation
        self.params = np.where(self._is_open(np.eye(k)), np.nan, self._params)[:, None]
        if not usable:
            self.covariance = np.full((k, k), np.nan)
            self.notes = (
                "The fit to these units did not converge: a parameter may have no finite estimate.",
            )
        jacobian = (problem.log_jacobian(lam) + np.log(work.weights))[member].sum()
        with np.errstate(divide="ignore"):
            self.log_likelihood = float(jacobian - m * (1 + np.log(2 * math.pi * squares / m)) / 2)
        self.details = {"s": float(self._s * abs(self._scale.gain[0]) * problem.weight_unit)}

    def standing(self) -> Standing:
        work, member, params = self._work, self._member, self._params
        found = self._standing(self._gradient, work.z, self._residual, work.weights, member)
        squares, rows = float(self._residual[member] @ self._residual[member]), np.flatnonzero(member)
        for unit in np.flatnonzero(self._is_remote()):
            rise = rise_on_joining(work, params, np.append(rows, unit), squares, params.copy())
            found.distance[unit] = rise / self._s
        return found._replace(p_value=special.fdtrc(1, self.dof - member, found.distance**2))

    def working_residuals(self) -> WorkingResiduals:
        """Far beyond the fitted units the linear approximation fails, so there the distance stands in."""
        weights = self._work.weights
        remote = self._is_remote()
        residual = self._residual
        if remote.any():
            residual = np.where(remote, np.copysign(self.standing().distance * self._s, residual), residual)
        gradient = np.where(remote[:, None], 0.0, self._gradient)
        predictor = (self._work.z - self._residual) / weights
        return WorkingResiduals(self._scale.gain * residual[:, None], weights, gradient, predictor)

    def _is_remote(self) -> Array:
        return ~self._member & (self._leverage(self._gradient) > REMOTE) & (self._s > 0)

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        (gradient, centre), weights = self._at(rows), self._root_weights(rows)
        z, outside = self._scale.forward(rows.y)[:, 0], np.zeros(len(centre), dtype=np.bool_)
        return self._standing(
            gradient * weights[:, None], z * weights, (z - centre) * weights, weights, outside
        )

    def predict(self, rows: Rows, level: float) -> Prediction:
        (gradient, centre), spread, scale = self._at(rows), 1 / self._root_weights(rows), self._scale
        leverage = self._leverage(gradient)
        centre = np.where(np.isnan(leverage), np.nan, centre)[:, None]
        times = special.stdtrit(self.dof, (1 + level) / 2) * self._s
        reach = times * np.sqrt(spread**2 + leverage * self._inflation)[:, None]
        mean = scale.smeared(centre, self._residual[self._member, None], spread[:, None])
        return Prediction(scale.back(centre), mean, scale.back(centre - reach), scale.back(centre + reach))

    def _standing(
        self, gradient: Array, z: Array, residual: Array, weights: Array, inside: Array
    ) -> Standing:
        """The distance is the externally studentised residual. The arguments are weighted."""
        leverage, dof, scale = self._leverage(gradient), self.dof, self._scale
        residual = np.where(np.isnan(leverage), np.nan, residual)
        with np.errstate(all="ignore"):
            share = np.where(inside, np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan), 1 + leverage)
            squares = np.where(np.abs(residual) < 1e-14, 0.0, (residual / self._s) ** 2) / share
            squares *= np.where(inside, (dof - 1) / np.maximum(dof - squares * self._inflation, 0), 1.0)
        fitted = scale.gain * ((z - residual) / weights)[:, None] + scale.offset
        p_value = special.fdtrc(1, dof - inside, squares)
        return Standing(fitted, scale.gain * (residual / weights)[:, None], np.sqrt(squares), p_value)

    def _at(self, rows: Rows) -> tuple[Array, Array]:
        """The unweighted gradient and transformed mean of new units."""
        problem = self._problem
        if problem.inputs.shape[1] and "inputs" not in rows.columns:
            raise fs.InputError(
                f"The new rows need every column of the formula: {problem.options['inputs']}."
            )
        program = problem.curve.program(rows.columns.get("inputs", rows.X[:, :0]))
        work = new_workspace(program, problem, self._scale.lam, None, False)
        work.units[:] = self._work.units
        gradient, residual = linearised(work, self._params)
        return gradient, -residual

    def _root_weights(self, rows: Rows) -> Array:
        known = self._problem.weights
        if known is None:
            return np.ones(len(rows.X))
        weights = np.full(len(rows.X), np.median(known)) if rows.weights is None else rows.weights
        return np.sqrt(weights) / self._problem.weight_unit

    def _is_open(self, gradient: Array) -> Array:
        """Whether the fitted units leave the mean at each of these gradients undetermined."""
        return np.abs(gradient @ self._open.T).sum(axis=1) > 1e-7 * np.abs(gradient).sum(axis=1)

    def _whitened(self, gradient: Array) -> Array:
        return np.where(self._is_open(gradient)[:, None], np.nan, gradient @ self._whitening)

    def _leverage(self, gradient: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self._is_open(gradient), np.nan, ((gradient @ self._whitening) ** 2).sum(axis=1))
