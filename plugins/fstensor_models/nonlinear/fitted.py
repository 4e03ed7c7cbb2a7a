"""The fit to a fixed set of units. Its errors and limits are those of the linear approximation."""

import math

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Prediction, Rows, Standing, WorkingResiduals
from fstensor_models.gaussian import (
    DesignInverse,
    GaussianFit,
    hotelling_p_value,
    residual_variance,
    t_multiplier,
)
from fstensor_models.nonlinear.problem import BothSides, linearised
from fstensor_models.nonlinear.solver import REMOTE, new_workspace, refit, rise_on_joining


class NonlinearFit(GaussianFit):
    transformed = False
    _problem: BothSides

    def __init__(self, problem: BothSides, lam: Array, member: Array, inflation: float) -> None:
        super().__init__(problem, lam, member, inflation)
        k = problem.shape[1]
        m = int(member.sum())
        if m <= k:
            raise fs.InputError(
                f"{m:,} units are too few to estimate {k} parameters and their errors. Choose a later step."
            )
        workspace, guesses = problem.prepared(lam)
        self._workspace = workspace
        self._params = guesses[0].copy()
        converged = refit(workspace, self._params, guesses, np.flatnonzero(member), True, np.empty((4, k)))
        self._gradient, self._residual = linearised(workspace, self._params)
        usable = converged and np.isfinite(self._gradient[member]).all()
        self._inverse = DesignInverse(self._gradient[member] if usable else np.zeros((k, k)))
        self._squares = float(self._residual[member] @ self._residual[member]) if usable else math.nan
        self.dof = float(m - self._inverse.rank)
        self._s = math.sqrt(inflation * self._squares / self.dof)

        root = self._inverse.whitened(np.diag(workspace.units)) * self._s
        self.names = ()
        self.covariance = root @ root.T * inflation
        self.params = np.where(self._inverse.is_undetermined(np.eye(k)), np.nan, self._params)[:, None]
        if not usable:
            self.covariance = np.full((k, k), np.nan)
            self.notes = (
                "The fit to these units did not converge: a parameter may have no finite estimate.",
            )
        jacobian = (self._transform.log_jacobian() + np.log(workspace.weights))[member].sum()
        with np.errstate(divide="ignore"):
            self.log_likelihood = float(jacobian - m * (1 + np.log(2 * math.pi * self._squares / m)) / 2)
        self.details = {"s": float(self._s * abs(self._transform.gain[0]) * problem.weight_unit)}

    def standing(self) -> Standing:
        """A unit far beyond the fitted ones is tested by a refit with it, not by the linear approximation."""
        workspace = self._workspace
        diagnostics = self._case_diagnostics(
            self._gradient, workspace.z, self._residual, workspace.weights, self._member
        )
        rows = np.flatnonzero(self._member)
        for unit in np.flatnonzero(self._is_remote()):
            with_unit = np.append(rows, unit)
            rise = rise_on_joining(workspace, self._params, with_unit, self._squares, self._params.copy())
            diagnostics.distance[unit] = rise / self._s
        p_value = hotelling_p_value(diagnostics.distance**2, 1, self.dof - self._member)
        return diagnostics._replace(p_value=p_value)

    def working_residuals(self) -> WorkingResiduals:
        """Far beyond the fitted units the linear approximation fails, so there the distance stands in."""
        weights = self._workspace.weights
        remote = self._is_remote()
        residual = self._residual
        if remote.any():
            residual = np.where(remote, np.copysign(self.standing().distance * self._s, residual), residual)
        gradient = np.where(remote[:, None], 0.0, self._gradient)
        predictor = (self._workspace.z - self._residual) / weights
        return WorkingResiduals(self._transform.gain * residual[:, None], weights, gradient, predictor)

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        gradient, centre = self._at(rows)
        weights = self._new_root_weights(rows)
        z = self._transform.forward(rows.y)[:, 0]
        inside = np.zeros(len(z), dtype=np.bool_)
        return self._case_diagnostics(
            gradient * weights[:, None], z * weights, (z - centre) * weights, weights, inside
        )

    def predict(self, rows: Rows, level: float) -> Prediction:
        gradient, centre = self._at(rows)
        relative_scale = 1 / self._new_root_weights(rows)[:, None]
        leverage = self._inverse.leverage(gradient)[:, None]
        centre = np.where(np.isnan(leverage), np.nan, centre[:, None])
        deviation = self._s * np.sqrt(relative_scale**2 + leverage * self.inflation)
        half_width = t_multiplier(self.dof, level) * deviation
        return self._prediction(centre, half_width, self._residual[self._member, None], relative_scale)

    def _is_remote(self) -> Array:
        return ~self._member & (self._inverse.leverage(self._gradient) > REMOTE) & (self._s > 0)

    def _case_diagnostics(
        self, gradient: Array, z: Array, residual: Array, weights: Array, inside: Array
    ) -> Standing:
        """The first three arguments have been multiplied by the root `weights`."""
        leverage = self._inverse.leverage(gradient)
        residual = np.where(np.isnan(leverage), np.nan, residual)
        with np.errstate(all="ignore"):
            squares = np.where(np.abs(residual) < 1e-14, 0.0, (residual / self._s) ** 2)
            squares /= residual_variance(leverage, inside)
        fitted = (z - residual) / weights
        return self._diagnostics(fitted[:, None], (residual / weights)[:, None], squares, inside, self.dof)

    def _at(self, rows: Rows) -> tuple[Array, Array]:
        """The unweighted gradient and transformed mean of new units."""
        problem = self._problem
        program = problem.curve.program(rows.columns["inputs"] if problem.inputs.shape[1] else rows.X[:, :0])
        workspace = new_workspace(program, problem, self._transform.lam, None, False)
        workspace.units[:] = self._workspace.units
        gradient, residual = linearised(workspace, self._params)
        return gradient, -residual
