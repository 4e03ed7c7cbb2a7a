"""The fit to a fixed set of units, with a parameter for each response and each of its terms."""

import math

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Fitted,
    PowerScale,
    Prediction,
    Rows,
    Searches,
    Standing,
    WorkingResiduals,
    plain,
)
from fstensor_models.sur.equations import Equations
from fstensor_models.sur.search import replay


class SurFit(Fitted):
    def __init__(self, problem: Equations, lam: Array, member: Array, inflation: float) -> None:
        self._problem, self._member, self._inflation = problem, member, inflation
        self._scale, (_, p, v), layout = PowerScale(problem, lam), problem.shape, problem.layout
        size, scale, response_of = np.array([member.sum()]), self._scale, layout.response_of
        if size[0] < p + v:
            raise fs.InputError(
                f"{size[0]:,} units are too few for {p} terms and {v} responses. Choose a later step."
            )
        self._z = scale.forward(problem.y)
        z, events = self._z.T[None].copy(), plain.new_records(np.flatnonzero(member)[None], size[0])
        found = replay(problem, z, z, Searches(events, size, size))
        self._coef, self._dofs, scatter = found.coef[0, 0], found.dof[0, 0], found.scatter[0, 0]
        if not found.converged[0, 0]:
            scatter += np.diag(1e-12 * np.diagonal(scatter) + 1e-16)
            self.notes = (
                "The likelihood has no maximum, as when a response is fitted exactly, "
                "so these are the separate regressions.",
            )
        self.dof = float(self._dofs.mean())
        log_det = np.linalg.slogdet(scatter / size[0])[1] + v * (1 + math.log(2 * math.pi))
        self.log_likelihood = float(problem.log_jacobian(lam)[member].sum() - size[0] * log_det / 2)
        self._sigma = inflation * scatter / np.sqrt(np.outer(self._dofs, self._dofs))
        self._columns = problem.design.columns.T @ layout.columns.T
        self._estimate_spread(self._columns[member])
        gain = scale.gain[response_of]
        terms, unknown = layout.to_terms * gain[:, None], self._is_open(layout.to_terms)
        self.params = terms @ self._coef + layout.to_terms @ (layout.constant * scale.offset[response_of])
        self.params[unknown] = np.nan
        self.covariance = terms @ self._spread @ terms.T * inflation
        self.covariance[np.isnan(self.params)] = self.covariance[:, np.isnan(self.params)] = np.nan
        self.names = tuple(problem.options["parameters"])

    def standing(self) -> Standing:
        return self._standing(self._columns, self._z, self._member)

    def working_residuals(self) -> WorkingResiduals:
        """The mean is refitted on the terms that all the formulas share."""
        problem, fitted = self._problem, self._centre(self._columns)
        shared = problem.X[:, problem.uses.all(axis=0)]
        ones = np.ones(len(fitted))
        gradient = shared if shared.size else ones[:, None]
        return WorkingResiduals(self._scale.gain * (self._z - fitted), ones, gradient, fitted[:, 0])

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        return self._standing(self._basis(rows), self._scale.forward(rows.y), np.zeros(len(rows.X), np.bool_))

    def predict(self, rows: Rows, level: float) -> Prediction:
        columns, scale = self._basis(rows), self._scale
        centre, own = self._centre(columns), np.diagonal(self._fit_variance(columns), axis1=1, axis2=2)
        times = special.stdtrit(self._dofs, (1 + level) / 2)
        reach = times * np.sqrt(np.diagonal(self._sigma) + own * self._inflation)
        mean = scale.smeared(centre, (self._z - self._centre(self._columns))[self._member])
        return Prediction(scale.back(centre), mean, scale.back(centre - reach), scale.back(centre + reach))

    def _estimate_spread(self, columns: Array) -> None:
        """The coefficients' covariance, and the directions that the units leave open."""
        response_of, basis, unknown = self._problem.layout.response_of, [], []
        for own in np.equal.outer(np.arange(len(self._sigma)), response_of):
            _, lengths, right = np.linalg.svd(columns[:, own], full_matrices=False)
            directions, kept = right @ np.eye(len(response_of))[own], lengths > 1e-7 * lengths[0]
            basis.append(directions[kept] / lengths[kept, None])
            unknown.append(directions[~kept])
        whitening, self._open = np.vstack(basis), np.vstack(unknown)
        whitened, kept_owner = columns @ whitening.T, np.repeat(range(len(basis)), list(map(len, basis)))
        information = whitened.T @ whitened * np.linalg.inv(self._sigma)[np.ix_(kept_owner, kept_owner)]
        self._spread = whitening.T @ np.linalg.solve(information, whitening)

    def _standing(self, columns: Array, z: Array, inside: Array) -> Standing:
        """The distance is Hotelling's, from the prediction of each unit without it."""
        fitted, v, dof = self._centre(columns), z.shape[1], self.dof
        variance = self._sigma + np.where(inside, -1.0, 1.0)[:, None, None] * self._fit_variance(columns)
        # In the scale of Σ, so that a unit that is fitted exactly shows as a zero eigenvalue.
        whitening = np.linalg.inv(np.linalg.cholesky(self._sigma))
        shares, axes = np.linalg.eigh(whitening @ variance @ whitening.T)
        parts = np.einsum("ijk,ij->ik", axes, (z - fitted) @ whitening.T)
        with np.errstate(all="ignore"):
            squares = np.where(shares > 1e-9, parts**2 / shares, 0 * parts).sum(axis=1)
            squares[shares[:, -1] <= 1e-9] = np.nan
            squares *= np.where(inside, (dof - 1) / np.maximum(dof - squares * self._inflation, 0), 1.0)
            left = dof - inside
            p_value = special.fdtrc(v, left - v + 1, squares * (left - v + 1) / (left * v))
        gain = self._scale.gain
        return Standing(gain * fitted + self._scale.offset, gain * (z - fitted), np.sqrt(squares), p_value)

    def _fit_variance(self, columns: Array) -> Array:
        """The covariance (unit, v, v) of the fitted values."""
        response_of, v = self._problem.layout.response_of, len(self._sigma)
        belongs = np.equal.outer(response_of, np.arange(v))
        return np.stack(
            [(columns[:, own] @ self._spread[own] * columns) @ belongs for own in belongs.T], axis=1
        )

    def _centre(self, columns: Array) -> Array:
        belongs = np.equal.outer(np.arange(len(self._sigma)), self._problem.layout.response_of)
        return np.column_stack(
            [np.where(self._is_open(columns * own), np.nan, columns * own @ self._coef) for own in belongs]
        )

    def _is_open(self, columns: Array) -> Array:
        return np.abs(columns @ self._open.T).sum(axis=1) > 1e-6 * np.abs(columns).sum(axis=1)

    def _basis(self, rows: Rows) -> Array:
        return rows.X @ self._problem.design.to_terms @ self._problem.layout.columns.T
