"""Least squares on a fixed set of units: the coefficients, case diagnostics and predictions."""

import copy
import math
from collections.abc import Collection

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Fitted, Prediction, Problem, Rows, Standing, WorkingResiduals, listed
from fstensor_models.departures import StudentErrors, VarianceFunction, error_quantile
from fstensor_models.gaussian import DesignInverse, GaussianFit, residual_variance, t_multiplier


class LinearFit(GaussianFit):
    """Works in the basis of `problem.design`. With separate covariances, each group has its own errors."""

    def __init__(self, problem: Problem, lam: Array, member: Array, inflation: float) -> None:
        super().__init__(problem, lam, member, inflation)
        n, p, v = problem.shape
        self._separate = problem.groups is not None and not problem.groups.pooled
        # These three are set by `allowing`.
        self._variance_functions: list[VarianceFunction] = []
        self._student: StudentErrors | None = None
        self._sandwich = False

        self._root_weights = np.ones(n) if problem.root_weights is None else problem.root_weights
        self._columns = problem.design.columns.T / self._root_weights[:, None]
        self._z = self._transform.forward(problem.y)
        root = self._root_weights[member, None]
        self._inverse = DesignInverse(self._columns[member] * root)
        self._coef = self._inverse.whitening @ (self._inverse.orthonormal.T @ (self._z[member] * root))
        self.dof = float(member.sum() - self._inverse.rank)
        if self.dof < v or member.sum() < p:
            raise fs.InputError(
                f"{member.sum():,} units are too few to estimate {p} coefficients and their errors. "
                "Choose a later step."
            )
        self._errors = ((self._z - self._columns @ self._coef) * self._root_weights[:, None])[member]
        self._estimate_covariances()
        self.names = ()
        self.params = self._reported_coefficients()
        self.log_likelihood = self._log_likelihood()
        self.details = self._details()

    @property
    def standard_errors(self) -> Array:
        """(term, response). Trimming widens the estimates' variance by the factor by which it shrinks s²."""
        terms = self._inverse.whitened(self._problem.design.to_terms)
        if self._sandwich:  # HC3, of MacKinnon and White (1985)
            shrinkage = self._shrinkage()
            # A unit that alone determines its fit has no residual, so the usual scale stands in.
            deleted = np.where(shrinkage > 2e-4, self._errors / shrinkage**2, self._deviations.max(axis=0))
            variance = (terms @ self._inverse.orthonormal.T) ** 2 @ deleted**2 * self.inflation
        else:
            variance = (terms**2).sum(axis=1, keepdims=True) * self._deviations**2
        return np.sqrt(variance * self.inflation) * np.abs(self._transform.gain)

    def allowing(self, findings: Collection[str]) -> Fitted:
        departures = [word for word in ("heavy tails", "unequal variance") if word in findings]
        if not departures or not self._deviations.all():
            return self
        fit = copy.copy(self)
        fit._sandwich = True
        if "unequal variance" in departures and not self._separate:
            columns = self._columns[self._member]
            by_response = zip((columns @ self._coef).T, self._errors.T, strict=True)
            fit._variance_functions = [VarianceFunction.of(columns, *pair) for pair in by_response]
            fit._estimate_covariances()
        if "heavy tails" in departures:
            fit._student = StudentErrors.of(fit.standing().distance[self._member], self._z.shape[1])
        fit.notes = (
            f"The standard errors (sandwich, HC3), prediction limits and p-values of units "
            f"allow for {listed(departures)}.",
        )
        return fit

    def standing(self) -> Standing:
        group = self._covariance_of(self._problem.X)
        return self._case_diagnostics(self._columns, self._z, self._root_weights, group, self._member)

    def working_residuals(self) -> WorkingResiduals:
        fitted = self._columns @ self._coef
        root = self._root_weights[:, None]
        values = self._transform.gain * (self._z - fitted) * root
        return WorkingResiduals(values, self._root_weights, self._columns * root, fitted[:, 0])

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        z = self._transform.forward(rows.y)
        group = self._covariance_of(rows.X)
        inside = np.zeros(len(z), dtype=np.bool_)
        return self._case_diagnostics(self._new_columns(rows), z, self._new_root_weights(rows), group, inside)

    def predict(self, rows: Rows, level: float) -> Prediction:
        columns = self._new_columns(rows)
        group = self._covariance_of(rows.X)
        leverage = self._inverse.leverage(columns)[:, None]
        centre = np.where(np.isnan(leverage), np.nan, columns @ self._coef)
        relative_scale = self._relative_scale(columns) / self._new_root_weights(rows)[:, None]
        deviations = self._deviations[group]
        standardised = self._standardised_errors()
        if self._sandwich:
            studentised = standardised / self._shrinkage()
            multiplier = np.array([error_quantile(errors, level) for errors in studentised.T])
        else:
            multiplier = t_multiplier(self._dofs[group, None], level)
        half_width = multiplier * deviations * np.sqrt(relative_scale**2 + leverage * self.inflation)
        return self._prediction(centre, half_width, standardised, deviations * relative_scale)

    def _estimate_covariances(self) -> None:
        """Set each covariance's degrees of freedom, triangular root and standard deviations."""
        errors = self._errors / self._relative_scale(self._columns[self._member])
        group = self._covariance_of(self._problem.X)
        parts = [errors[group[self._member] == code] for code in range(group.max() + 1)]
        self._dofs = np.array([len(part) - 1.0 for part in parts] if self._separate else [self.dof])
        if self._dofs.min() < errors.shape[1]:
            raise fs.InputError(
                "A group has too few of these units for a covariance of its own. Choose a later step."
            )
        self._roots = np.array(
            [
                np.linalg.qr(part * math.sqrt(self.inflation / dof), mode="r")
                for part, dof in zip(parts, self._dofs, strict=True)
            ]
        )
        self._deviations = np.linalg.norm(self._roots, axis=1)  # (covariance, response)

    def _case_diagnostics(
        self, columns: Array, z: Array, root_weights: Array, group: Array, inside: Array
    ) -> Standing:
        leverage = self._inverse.leverage(columns) * root_weights**2
        fitted = np.where(np.isnan(leverage[:, None]), np.nan, columns @ self._coef)
        residual = z - fitted
        errors = residual * root_weights[:, None] / self._relative_scale(columns)
        squares = np.empty(len(z))
        with np.errstate(all="ignore"):
            for code, root in enumerate(self._roots):
                squares[group == code] = _squared_lengths(errors[group == code], root)
            squares /= residual_variance(leverage, inside)
        diagnostics = self._diagnostics(fitted, residual, squares, inside, self._dofs[group])
        if self._student is None:
            return diagnostics
        return diagnostics._replace(p_value=self._student.p_value(diagnostics.distance))

    def _reported_coefficients(self) -> Array:
        design = self._problem.design
        coef = self._coef * self._transform.gain
        if design.has_constant:
            coef[0] += self._transform.offset
        undetermined = self._inverse.is_undetermined(design.to_terms)
        return np.where(undetermined[:, None], np.nan, design.to_terms @ coef)

    def _log_likelihood(self) -> float:
        v = self._z.shape[1]
        counts = np.bincount(self._covariance_of(self._problem.X)[self._member])
        with np.errstate(divide="ignore"):
            log_det = 2 * np.log(np.abs(np.diagonal(self._roots, axis1=1, axis2=2))).sum(axis=1)
        log_det += v * np.log(self._dofs / counts / self.inflation)
        jacobian = self._transform.log_jacobian() + v * np.log(self._root_weights)
        return float(jacobian[self._member].sum() - counts @ (log_det + v * (1 + math.log(2 * math.pi))) / 2)

    def _details(self) -> dict[str, float]:
        if self._z.shape[1] > 1 or self._separate:
            return {}
        z = self._z[self._member, 0]
        weights = self._root_weights[self._member] ** 2
        centre = np.average(z, weights=weights) if self._problem.design.has_constant else 0
        total = weights @ (z - centre) ** 2
        s = self._deviations[0, 0] * abs(self._transform.gain[0]) * self._problem.weight_unit
        return {"s": float(s), "R²": float(1 - (self._errors**2).sum() / total) if total else math.nan}

    def _standardised_errors(self) -> Array:
        deviations = self._deviations[self._covariance_of(self._problem.X)[self._member]]
        relative_scale = self._relative_scale(self._columns[self._member])
        return self._errors / relative_scale / np.where(deviations > 0, deviations, 1.0)

    def _shrinkage(self) -> Array:
        """√(1 − h): how much smaller each fitted unit's residual is than its error."""
        leverage = (self._inverse.orthonormal**2).sum(axis=1, keepdims=True)
        return np.sqrt(np.maximum(1 - leverage, 1e-8))

    def _relative_scale(self, columns: Array) -> Array:
        """Of the errors (unit, response), by the variance functions if there are any."""
        if not self._variance_functions:
            return np.ones((len(columns), 1))
        by_response = zip(self._variance_functions, (columns @ self._coef).T, strict=True)
        return np.column_stack([function.at(columns, fitted) for function, fitted in by_response])

    def _new_columns(self, rows: Rows) -> Array:
        return rows.X @ self._problem.design.to_terms

    def _covariance_of(self, X: Array) -> Array:
        """The number of each unit's covariance: its group if they are separate, and else 0."""
        return X.argmax(axis=1) if self._separate else np.zeros(len(X), dtype=np.int64)


def _squared_lengths(errors: Array, root: Array) -> Array:
    """e′(root′root)⁻¹e. In a direction without variance, any error makes it infinite."""
    if np.abs(np.diagonal(root)).min() < 1e-11:
        inverse = np.linalg.pinv(root, rcond=1e-9) * (np.abs(root).max() > 1e-11)
        off = np.abs(errors - errors @ inverse @ root).max(axis=1) > 1e-8
        return np.where(off, np.inf, ((errors @ inverse) ** 2).sum(axis=1))
    return ((errors @ np.linalg.inv(root)) ** 2).sum(axis=1)
