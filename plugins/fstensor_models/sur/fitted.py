"""The fit to a fixed set of units, with a parameter for each response and each of its terms."""

import math

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Prediction, Rows, Searches, Standing, WorkingResiduals, plain
from fstensor_models.gaussian import GaussianFit, t_multiplier
from fstensor_models.sur.equations import Equations
from fstensor_models.sur.search import replay


class SurFit(GaussianFit):
    """Works on the regressors of `problem.layout`, each of which belongs to one response."""

    _problem: Equations

    def __init__(self, problem: Equations, lam: Array, member: Array, inflation: float) -> None:
        super().__init__(problem, lam, member, inflation)
        _, p, v = problem.shape
        layout = problem.layout
        m = int(member.sum())
        if m < p + v:
            raise fs.InputError(
                f"{m:,} units are too few for {p} terms and {v} responses. Choose a later step."
            )
        self._z = self._transform.forward(problem.y)
        z = self._z.T[None].copy()
        events = plain.new_records(np.flatnonzero(member)[None], m)
        steps = np.array([m])
        fits = replay(problem, z, z, Searches(events, steps, steps))
        self._coef = fits.coef[0, 0]
        self._dofs = fits.dof[0, 0]
        scatter = fits.scatter[0, 0]
        if not fits.converged[0, 0]:
            scatter += np.diag(1e-12 * np.diagonal(scatter) + 1e-16)
            self.notes = (
                "The likelihood has no maximum, as when a response is fitted exactly, "
                "so these are the separate regressions.",
            )
        self.dof = float(self._dofs.mean())
        log_det = np.linalg.slogdet(scatter / m)[1] + v * (1 + math.log(2 * math.pi))
        self.log_likelihood = float(self._transform.log_jacobian()[member].sum() - m * log_det / 2)
        self._sigma = inflation * scatter / np.sqrt(np.outer(self._dofs, self._dofs))
        # (response, regressor)
        self._belongs = np.equal.outer(np.arange(v), layout.response_of)
        self._columns = problem.design.columns.T @ layout.columns.T
        self._estimate_coef_covariance(self._columns[member])

        terms = layout.to_terms * self._transform.gain[layout.response_of, None]
        offsets = layout.constant * self._transform.offset[layout.response_of]
        self.names = tuple(problem.options["parameters"])
        self.params = terms @ self._coef + layout.to_terms @ offsets
        self.params[self._is_undetermined(layout.to_terms)] = np.nan
        self.covariance = terms @ self._coef_covariance @ terms.T * inflation
        self.covariance[np.isnan(self.params)] = np.nan
        self.covariance[:, np.isnan(self.params)] = np.nan

    def by_term(self, terms: int) -> Array:
        """A term that is not in a response's formula has the coefficient 0."""
        coefficients = np.zeros(self._problem.uses.shape)
        coefficients[self._problem.uses] = self.params
        return coefficients.T

    def standing(self) -> Standing:
        return self._case_diagnostics(self._columns, self._z, self._member)

    def working_residuals(self) -> WorkingResiduals:
        """The mean is refitted on the terms that all the formulas share."""
        fitted = self._fitted_values(self._columns)
        shared = self._problem.X[:, self._problem.uses.all(axis=0)]
        ones = np.ones(len(fitted))
        gradient = shared if shared.size else ones[:, None]
        return WorkingResiduals(self._transform.gain * (self._z - fitted), ones, gradient, fitted[:, 0])

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        z = self._transform.forward(rows.y)
        return self._case_diagnostics(self._new_columns(rows), z, np.zeros(len(z), np.bool_))

    def predict(self, rows: Rows, level: float) -> Prediction:
        columns = self._new_columns(rows)
        fit_variance = np.diagonal(self._fit_covariance(columns), axis1=1, axis2=2)
        deviation = np.sqrt(np.diagonal(self._sigma) + fit_variance * self.inflation)
        half_width = t_multiplier(self._dofs, level) * deviation
        errors = (self._z - self._fitted_values(self._columns))[self._member]
        return self._prediction(self._fitted_values(columns), half_width, errors)

    def _estimate_coef_covariance(self, columns: Array) -> None:
        """The covariance of generalised least squares, and the directions that the units do not determine."""
        determined = []
        undetermined = []
        for used in self._belongs:
            _, lengths, right = np.linalg.svd(columns[:, used], full_matrices=False)
            directions = right @ np.eye(len(used))[used]
            kept = lengths > 1e-7 * lengths[0]
            determined.append(directions[kept] / lengths[kept, None])
            undetermined.append(directions[~kept])
        self._null_space = np.vstack(undetermined)
        whitening = np.vstack(determined)
        whitened = columns @ whitening.T
        response_of = np.repeat(range(len(determined)), list(map(len, determined)))
        information = whitened.T @ whitened * np.linalg.inv(self._sigma)[np.ix_(response_of, response_of)]
        self._coef_covariance = whitening.T @ np.linalg.solve(information, whitening)

    def _case_diagnostics(self, columns: Array, z: Array, inside: Array) -> Standing:
        fitted = self._fitted_values(columns)
        residual = z - fitted
        variance = self._sigma + np.where(inside, -1.0, 1.0)[:, None, None] * self._fit_covariance(columns)
        # In the scale of Σ, so that a unit that is fitted exactly shows as a zero eigenvalue.
        whitening = np.linalg.inv(np.linalg.cholesky(self._sigma))
        eigenvalues, axes = np.linalg.eigh(whitening @ variance @ whitening.T)
        parts = np.einsum("ijk,ij->ik", axes, residual @ whitening.T)
        with np.errstate(all="ignore"):
            squares = np.where(eigenvalues > 1e-9, parts**2 / eigenvalues, 0 * parts).sum(axis=1)
        squares[eigenvalues[:, -1] <= 1e-9] = np.nan
        return self._diagnostics(fitted, residual, squares, inside, self.dof)

    def _fit_covariance(self, columns: Array) -> Array:
        """The covariance (unit, v, v) of the fitted values."""
        rows = [
            (columns[:, used] @ self._coef_covariance[used] * columns) @ self._belongs.T
            for used in self._belongs
        ]
        return np.stack(rows, axis=1)

    def _fitted_values(self, columns: Array) -> Array:
        by_response = (columns * used for used in self._belongs)
        return np.column_stack(
            [np.where(self._is_undetermined(rows), np.nan, rows @ self._coef) for rows in by_response]
        )

    def _is_undetermined(self, columns: Array) -> Array:
        return np.abs(columns @ self._null_space.T).sum(axis=1) > 1e-6 * np.abs(columns).sum(axis=1)

    def _new_columns(self, rows: Rows) -> Array:
        return rows.X @ self._problem.design.to_terms @ self._problem.layout.columns.T
