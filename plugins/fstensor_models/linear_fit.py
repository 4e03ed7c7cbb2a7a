"""Least squares on a fixed set of units: the coefficients, each unit's standing, and predictions."""

import copy
import math
from collections.abc import Collection

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Fitted,
    PowerScale,
    Prediction,
    Problem,
    Rows,
    Standing,
    WorkingResiduals,
    listed,
)
from fstensor_models.error_law import Spread, Tails, multiplier


class LinearFit(Fitted):
    """Works in the basis of `problem.design`. With separate covariances, each group has its own errors."""

    def __init__(self, problem: Problem, lam: Array, member: Array, inflation: float) -> None:
        self._problem, self._member, self._inflation = problem, member, inflation
        self._scale, (n, p, v) = PowerScale(problem, lam), problem.shape
        self._separate = problem.groups is not None and not problem.groups.pooled
        self._spreads: list[Spread] = []
        self._tails: Tails | None = None
        self._sandwich = False
        self._root_weights = np.ones(n) if problem.root_weights is None else problem.root_weights
        self._columns, self._z = (
            problem.design.columns.T / self._root_weights[:, None],
            self._scale.forward(problem.y),
        )
        root = self._root_weights[member, None]
        left, lengths, right = np.linalg.svd(self._columns[member] * root, full_matrices=False)
        kept = lengths > 1e-11 * lengths[0]
        self._whitening, self._open = right[kept].T / lengths[kept], right[~kept]
        self._coef = self._whitening @ (left[:, kept].T @ (self._z[member] * root))
        self.dof = float(member.sum() - kept.sum())
        if self.dof < v or member.sum() < p:
            raise fs.InputError(
                f"{member.sum():,} units are too few to estimate {p} coefficients and their errors. "
                "Choose a later step."
            )
        self._errors = ((self._z - self._columns @ self._coef) * self._root_weights[:, None])[member]
        self._estimate_covariances()
        self.names, self.params = (), self._reported_coefficients()
        self.log_likelihood = self._log_likelihood()
        self.details = self._details()

    @property
    def standard_errors(self) -> Array:
        """(term, response). Trimming widens the estimates' spread by the factor by which it shrinks s²."""
        problem, member = self._problem, self._member
        terms = self._to_whitened(problem.design.to_terms)
        if self._sandwich:  # HC3, of MacKinnon and White (1985)
            rows = self._columns[member] * self._root_weights[member, None] @ self._whitening
            deleted = self._errors / self._shrinkage() ** 2
            variance = (terms @ rows.T) ** 2 @ deleted**2 * self._inflation
        else:
            variance = (terms**2).sum(axis=1, keepdims=True) * self._sizes**2
        return np.sqrt(variance * self._inflation) * np.abs(self._scale.gain)

    def allowing(self, findings: Collection[str]) -> Fitted:
        found = [word for word in ("heavy tails", "unequal variance") if word in findings]
        if not found or not self._sizes.all():
            return self
        fit, member = copy.copy(self), self._member
        fit._sandwich = True
        if "unequal variance" in found and not self._separate:
            columns, fitted = self._columns[member], self._columns[member] @ self._coef
            fit._spreads = [Spread.of(columns, *pair) for pair in zip(fitted.T, self._errors.T, strict=True)]
            fit._estimate_covariances()
        if "heavy tails" in found:
            fit._tails = Tails.of(fit.standing().distance[member], self._z.shape[1])
        fit.notes = (
            f"The standard errors (sandwich, HC3), prediction limits and p-values of units "
            f"allow for {listed(found)}.",
        )
        return fit

    def standing(self) -> Standing:
        return self._standing(
            self._columns, self._z, self._root_weights, self._which(self._problem.X), self._member
        )

    def working_residuals(self) -> WorkingResiduals:
        fitted, root = self._columns @ self._coef, self._root_weights[:, None]
        values = self._scale.gain * (self._z - fitted) * root
        return WorkingResiduals(values, self._root_weights, self._columns * root, fitted[:, 0])

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        outside = np.zeros(len(rows.X), dtype=np.bool_)
        z = self._scale.forward(rows.y)
        return self._standing(
            self._basis(rows), z, self._new_root_weights(rows), self._which(rows.X), outside
        )

    def predict(self, rows: Rows, level: float) -> Prediction:
        columns, which, scale = self._basis(rows), self._which(rows.X), self._scale
        leverage = (self._to_whitened(columns) ** 2).sum(axis=1, keepdims=True)
        centre = np.where(np.isnan(leverage), np.nan, columns @ self._coef)
        spread = self._spread(columns) / self._new_root_weights(rows)[:, None]
        sizes, standardised = self._sizes[which], self._standardised()
        if self._sandwich:
            times = np.array([multiplier(errors, level) for errors in (standardised / self._shrinkage()).T])
        else:
            times = special.stdtrit(self._dofs[which, None], (1 + level) / 2)
        reach = times * sizes * np.sqrt(spread**2 + leverage * self._inflation)
        mean = scale.smeared(centre, standardised, sizes * spread)
        return Prediction(scale.back(centre), mean, scale.back(centre - reach), scale.back(centre + reach))

    def _estimate_covariances(self) -> None:
        errors, which = self._errors / self._spread(self._columns[self._member]), self._which(self._problem.X)
        parts = [errors[which[self._member] == code] for code in range(which.max() + 1)]
        self._dofs = np.array([len(part) - 1.0 for part in parts] if self._separate else [self.dof])
        if self._dofs.min() < errors.shape[1]:
            raise fs.InputError(
                "A group has too few of these units for a covariance of its own. Choose a later step."
            )
        self._roots = np.array(
            [
                np.linalg.qr(part * math.sqrt(self._inflation / dof), mode="r")
                for part, dof in zip(parts, self._dofs, strict=True)
            ]
        )
        self._sizes = np.linalg.norm(self._roots, axis=1)  # (covariance, response)

    def _standing(
        self, columns: Array, z: Array, root_weights: Array, which: Array, inside: Array
    ) -> Standing:
        """The distance is Hotelling's: for one response, the externally studentised residual."""
        leverage = (self._to_whitened(columns) ** 2).sum(axis=1) * root_weights**2
        fitted = np.where(np.isnan(leverage[:, None]), np.nan, columns @ self._coef)
        errors, v = (z - fitted) * root_weights[:, None] / self._spread(columns), z.shape[1]
        squares, dof = np.empty(len(z)), self._dofs[which]
        with np.errstate(all="ignore"):
            for code, root in enumerate(self._roots):
                squares[which == code] = _squared_lengths(errors[which == code], root)
            squares /= np.where(inside, np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan), 1 + leverage)
            squares *= np.where(inside, (dof - 1) / np.maximum(dof - squares * self._inflation, 0), 1.0)
            dof = dof - inside
            p_value = special.fdtrc(v, dof - v + 1, squares * (dof - v + 1) / (dof * v))
        distance, gain = np.sqrt(squares), self._scale.gain
        p_value = p_value if self._tails is None else self._tails.beyond(distance)
        return Standing(gain * fitted + self._scale.offset, gain * (z - fitted), distance, p_value)

    def _reported_coefficients(self) -> Array:
        design, coef = self._problem.design, self._coef * self._scale.gain
        if design.has_constant:
            coef[0] += self._scale.offset
        return np.where(np.isnan(self._to_whitened(design.to_terms)[:, :1]), np.nan, design.to_terms @ coef)

    def _log_likelihood(self) -> float:
        member, v = self._member, self._z.shape[1]
        counts = np.bincount(self._which(self._problem.X)[member])
        with np.errstate(divide="ignore"):
            log_det = 2 * np.log(np.abs(np.diagonal(self._roots, axis1=1, axis2=2))).sum(axis=1)
        log_det += v * np.log(self._dofs / counts / self._inflation)
        jacobian = self._problem.log_jacobian(self._scale.lam) + v * np.log(self._root_weights)
        return float(jacobian[member].sum() - counts @ (log_det + v * (1 + math.log(2 * math.pi))) / 2)

    def _details(self) -> dict[str, float]:
        if self._z.shape[1] > 1 or self._separate:
            return {}
        z, weights = self._z[self._member, 0], self._root_weights[self._member] ** 2
        total = (
            weights @ (z - (np.average(z, weights=weights) if self._problem.design.has_constant else 0)) ** 2
        )
        s = self._sizes[0, 0] * abs(self._scale.gain[0]) * self._problem.weight_unit
        return {"s": float(s), "R²": float(1 - (self._errors**2).sum() / total) if total else math.nan}

    def _standardised(self) -> Array:
        sizes = self._sizes[self._which(self._problem.X)[self._member]]
        return self._errors / self._spread(self._columns[self._member]) / np.where(sizes > 0, sizes, 1.0)

    def _shrinkage(self) -> Array:
        """√(1 − h): how much smaller each fitted unit's residual is than its error."""
        rows = (self._columns * self._root_weights[:, None])[self._member] @ self._whitening
        return np.sqrt(np.maximum(1 - (rows**2).sum(axis=1, keepdims=True), 1e-8))

    def _spread(self, columns: Array) -> Array:
        if not self._spreads:
            return np.ones((len(columns), 1))
        fitted = (columns @ self._coef).T
        return np.column_stack([one.at(columns, own) for one, own in zip(self._spreads, fitted, strict=True)])

    def _to_whitened(self, columns: Array) -> Array:
        """Rows whose squared length is x′(X′X)⁻¹x; NaN where the fitted units leave x′β open."""
        undetermined = np.abs(columns @ self._open.T).sum(axis=1) > 1e-7 * np.abs(columns).sum(axis=1)
        return np.where(undetermined[:, None], np.nan, columns @ self._whitening)

    def _basis(self, rows: Rows) -> Array:
        return rows.X @ self._problem.design.to_terms

    def _which(self, X: Array) -> Array:
        return X.argmax(axis=1) if self._separate else np.zeros(len(X), dtype=np.int64)

    def _new_root_weights(self, rows: Rows) -> Array:
        if self._problem.weights is None:
            return np.ones(len(rows.X))
        weights = (
            np.full(len(rows.X), np.median(self._problem.weights)) if rows.weights is None else rows.weights
        )
        return np.sqrt(weights) / self._problem.weight_unit


def _squared_lengths(errors: Array, root: Array) -> Array:
    """e′(root′root)⁻¹e. Off an exact fit a unit is infinitely far, and on it not far at all."""
    if np.abs(np.diagonal(root)).min() < 1e-11:
        inverse = np.linalg.pinv(root, rcond=1e-9) * (np.abs(root).max() > 1e-11)
        off = np.abs(errors - errors @ inverse @ root).max(axis=1) > 1e-8
        return np.where(off, np.inf, ((errors @ inverse) ** 2).sum(axis=1))
    return ((errors @ np.linalg.inv(root)) ** 2).sum(axis=1)
