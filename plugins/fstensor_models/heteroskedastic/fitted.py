"""The fit to a fixed set of units: weighted least squares, allowing for the weights being estimated."""

import copy
import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from fstensor.toolkit import Array, Fitted, Prediction, Problem, Rows, Standing, WorkingResiduals
from fstensor_models.gaussian import hotelling_p_value, t_multiplier
from fstensor_models.heteroskedastic.variance import VarianceBasis
from fstensor_models.linear_fit import LinearFit


class HeteroskedasticFit(Fitted):
    """`gamma` holds the variance's coefficients in the `basis`, of which the first is not used."""

    def __init__(
        self,
        problem: Problem,
        lam: Array,
        member: Array,
        inflation: float,
        basis: VarianceBasis,
        gamma: Array,
    ) -> None:
        self._problem = problem
        self._member = member
        self._basis = basis
        self.inflation = inflation
        self._slopes = np.append(0.0, gamma[1:])
        given = 1.0 if problem.weights is None else problem.weights
        weighted = replace(problem, weights=given * np.exp(-self._slopes @ basis.columns))
        self._mean: Fitted = LinearFit(weighted, lam, member, inflation)
        self.names = ()
        self.params = self._mean.params
        self.dof = self._mean.dof
        self.log_likelihood = self._mean.log_likelihood
        inside = basis.columns[:, member]
        self._gram_inverse = np.linalg.pinv(inside @ inside.T, rcond=1e-12, hermitian=True)
        self.details = {"R²": self._mean.details["R²"]}
        s = self._mean.details["s"]
        if s:
            log_variance = 2 * math.log(s) + math.log(self.dof / member.sum())
            coef = basis.to_terms @ np.append(log_variance, gamma[1:])
            errors = np.sqrt(
                2 * inflation * np.diagonal(basis.to_terms @ self._gram_inverse @ basis.to_terms.T)
            )
            terms = zip(problem.options["variance_terms"], coef, errors, strict=False)
            shown = ", ".join(f"{term} {value:.4g} ({error:.3g})" for term, value, error in terms)
            ratio = math.exp(min(np.ptp(self._slopes @ inside) / 2, 700))
            self.notes = (
                f"The log variance, with standard errors: {shown}.",
                f"The largest standard deviation among these units is {ratio:,.3g} times the smallest.",
            )

    @property
    def standard_errors(self) -> Array:
        return self._mean.standard_errors

    def allowing(self, findings: Collection[str]) -> Fitted:
        fit = copy.copy(self)
        fit._mean = self._mean.allowing([word for word in findings if word != "unequal variance"])
        fit.notes = (*self.notes, *fit._mean.notes)
        return fit

    def standing(self) -> Standing:
        return self._with_variance_error(self._mean.standing(), self._basis.columns.T, self._member)

    def working_residuals(self) -> WorkingResiduals | None:
        """Those outside the fit are shrunk as their distances are, for the error in their variance."""
        working = self._mean.working_residuals()
        assert working is not None
        plain = self._mean.standing()
        shrunk = self._with_variance_error(plain, self._basis.columns.T, self._member).distance
        with np.errstate(all="ignore"):
            share = np.nan_to_num(shrunk / plain.distance, nan=1.0)
        return working._replace(values=working.values * share[:, None])

    def screen(self, rows: Rows) -> Standing:
        columns, weighted = self._weighted(rows)
        return self._with_variance_error(
            self._mean.screen(weighted), columns, np.zeros(len(columns), dtype=np.bool_)
        )

    def predict(self, rows: Rows, level: float) -> Prediction:
        columns, weighted = self._weighted(rows)
        assert weighted.weights is not None
        widening = t_multiplier(self._variance_dof(columns), level) / t_multiplier(self.dof, level)
        wide = self._mean.predict(weighted._replace(weights=weighted.weights / widening**2), level)
        return wide._replace(mean=self._mean.predict(weighted, level).mean)

    def _weighted(self, rows: Rows) -> tuple[Array, Rows]:
        """The basis (unit, q) of new rows, and those rows with their estimated weights."""
        problem = self._problem
        if problem.options["variance"] is None:
            terms = variance_terms(rows.X, problem.design.has_constant)
        else:
            terms = rows.columns["variance"]
        columns = self._basis.at(terms)
        usual = 1.0 if problem.weights is None else np.median(problem.weights)
        given = usual if rows.weights is None else rows.weights
        return columns, rows._replace(weights=given * np.exp(np.clip(-columns @ self._slopes, -600, 600)))

    def _variance_dof(self, columns: Array) -> Array:
        """The degrees of freedom of each unit's estimated variance."""
        leverage = ((columns @ self._gram_inverse) * columns).sum(axis=1)
        return np.clip(self.dof / np.maximum(self._member.sum() * leverage, 1.0), 1.0, None)

    def _with_variance_error(self, weighted: Standing, columns: Array, inside: Array) -> Standing:
        """A unit that had no part in the variance's fit is tested on its own degrees of freedom.

        Its distance becomes the t on `dof` degrees of freedom that has about the same normal score.
        """
        assert weighted.p_value is not None
        unit_dof = self._variance_dof(columns)
        squares = weighted.distance**2
        squared_score = (unit_dof - 0.5) * np.log1p(squares / unit_dof)
        equivalent = np.sqrt(self.dof * np.expm1(squared_score / (self.dof - 0.5)))
        distance = np.where(inside, weighted.distance, equivalent)
        p_value = np.maximum(weighted.p_value, np.where(inside, 0.0, hotelling_p_value(squares, 1, unit_dof)))
        return weighted._replace(distance=distance, p_value=p_value)


def variance_terms(X: Array, has_constant: bool) -> Array:
    """Those that are used if none are named: the mean's, with a constant."""
    return X if has_constant else np.column_stack([np.ones(len(X)), X])
