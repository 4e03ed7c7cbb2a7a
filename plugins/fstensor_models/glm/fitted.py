"""The fit to a fixed set of units: the coefficients, case diagnostics, and predictions."""

import copy
import math
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import Array, Fitted, Prediction, Rows, Standing, WorkingResiduals, warn
from fstensor_models.glm.distribution import ResponseDistribution
from fstensor_models.glm.fitting import Fitter, OrthonormalDesign
from fstensor_models.glm.kernels import newton, replay
from fstensor_models.places import evenly_spread

OVERDISPERSION = "overdispersion"
SEPARATION = "separation"
_REMOTE = 2.5  # as a normal score


class Units(NamedTuple):
    """Old or new units under a fit."""

    rows: Array
    eta: Array
    weights: Array


class GeneralisedFit(Fitted):
    """`dispersion` is None where it is to be estimated. If `may_be_overdispersed`, it is only a default.

    The uncertainty of a unit's η enters its score and its limits as a second normal error, and the two are
    combined at their likeliest joint value (Hasofer and Lind, 1974).
    """

    def __init__(
        self,
        fitter: Fitter,
        y: Array,
        member: Array,
        dispersion: float | None,
        may_be_overdispersed: bool,
        inflation: float = 1.0,
    ) -> None:
        self.fitter = fitter
        self.y = y
        self.member = member
        self._known = dispersion
        self.may_be_overdispersed = may_be_overdispersed
        self.inflation = inflation
        self._allows_overdispersion = False
        rows = fitter.basis.rows
        to_terms = fitter.basis.to_terms
        whitened = replace(fitter, basis=OrthonormalDesign(rows, np.eye(len(to_terms))))
        fits = whitened.fit_subsets(y[None], np.flatnonzero(member)[None], replay.ESTIMATES)
        self.outcome = int(fits.outcome[0, 0])
        self.deviance = float(fits.deviance[0, 0])
        self.residual_dof = int(fits.dof[0, 0])
        self.pearson = float(fits.pearson[0, 0])
        self._coef = fits.values[0, 0, : len(to_terms)]
        self.units = Units(rows, fitter.offset + rows @ self._coef, fitter.weights)
        self.mean = self._mean(self.units.eta)
        self._fisher = self._information(self.units)
        if not np.isfinite(self._fisher[member]).all():
            raise fs.InputError(
                f"No fit under the {fitter.link.name} link gives every unit a mean. Try another link."
            )
        if dispersion is None and self.residual_dof < 1:
            raise fs.InputError(
                f"{member.sum():,} units are too few to estimate the dispersion. Choose a later step."
            )
        self.dispersion = self.pearson / self.residual_dof * inflation if dispersion is None else dispersion
        weighted = rows[member] * np.sqrt(self._fisher[member, None])
        _, lengths, directions = np.linalg.svd(np.linalg.qr(weighted, mode="r"))
        rank = int(fits.rank[0, 0])
        self._root = directions[:rank].T / lengths[:rank]
        self._null_space = directions[rank:]
        root = self._whitened(to_terms)
        self.names = ()
        self.params = np.where(np.isnan(root[:, 0]), np.nan, to_terms @ self._coef)
        self.covariance = self.dispersion * root @ root.T
        self.dof = math.inf if dispersion is not None else float(self.residual_dof)
        self.log_likelihood = self._log_likelihood()
        self.details, self.notes = self._summary()

    def allowing(self, findings: Collection[str]) -> Fitted:
        """The standard errors stay those of the model as it was asked for."""
        if OVERDISPERSION not in findings or not self.may_be_overdispersed:
            return self
        fit = copy.copy(self)
        fit._allows_overdispersion = True
        fit.notes = (
            *self.notes,
            "The counts are overdispersed. Prediction limits allow for that, but the standard errors are "
            f'{math.sqrt(self.pearson / self.residual_dof):.1f} times too small: give dispersion="pearson".',
        )
        return fit

    @property
    def has_stated_dispersion(self) -> bool:
        is_zero_or_one = self.fitter.family.top == 1 and np.isin(self.y, (0, 1)).all()
        return self._known is not None and not self.may_be_overdispersed and not is_zero_or_one

    @property
    def reported_likelihood(self) -> float:
        """The family's own at its maximum, with the model's dispersion if the response is positive."""
        family = self.fitter.family
        member = self.member
        distribution = ResponseDistribution(family, 1.0 if family.discrete else max(self.dispersion, 1e-300))
        with np.errstate(all="ignore"):
            log_likelihood = distribution.log_likelihood(
                self.y[member], self.mean[member], self.fitter.weights[member]
            )
        return log_likelihood if self.outcome == newton.MAXIMUM else math.nan

    @cached_property
    def distribution(self) -> ResponseDistribution:
        """With the variance that the fitted units show, unless the dispersion is fixed."""
        family = self.fitter.family
        member = self.member
        if self._known is not None and not (self.may_be_overdispersed and self.residual_dof > 0):
            return ResponseDistribution(family, self._known)
        if not family.discrete:
            return ResponseDistribution(family, max(self.dispersion, 1e-300), dof=self.dof)
        dof = self.residual_dof / self.inflation
        estimated = ResponseDistribution.of_counts(
            family, self.y[member], self.mean[member], self.fitter.weights[member], dof
        )
        return replace(estimated, dof=self.residual_dof)

    def standing(self) -> Standing:
        """A fitted unit is taken out by one Newton step."""
        units = self.units
        y = self.y
        inside = self.member
        with np.errstate(all="ignore"):
            leverage = np.where(inside, self._fisher * (self._whitened(units.rows) ** 2).sum(axis=1), 0.0)
            kept = np.where(leverage < 1 - 1e-8, 1 - leverage, np.nan)
            error = np.where(leverage > 0, (y - self.mean) / self.fitter.link.slope(units.eta), 0.0)
            without = units._replace(eta=units.eta - error * leverage / kept)
            distance = self._distance(y, without, 1 / kept, inside)
        return self._diagnostics(y, units, distance)

    def working_residuals(self) -> WorkingResiduals:
        """Quantile residuals. A count takes a place within its step, so that they are normal under the model.

        Dunn and Smyth (1996) draw that place at random. Here it follows an evenly spaced sequence in the
        order of the fit, and a remote count takes the middle, so that no decision is random.
        """
        units = self.units
        distribution = self.distribution
        if self.may_be_overdispersed and distribution.base < 1:
            distribution = ResponseDistribution(distribution.family)
        mean = self._held_mean(units.eta)
        places = evenly_spread(self.y, units.weights, units.eta.round(9))
        with np.errstate(all="ignore"):
            middle = distribution.residual(self.y, mean, units.weights, 0.5)
            placed = distribution.residual(self.y, mean, units.weights, places)
            values = np.where(np.abs(middle) < _REMOTE, placed.clip(-_REMOTE, _REMOTE), middle)
            variance = (
                distribution.factor(mean, units.weights) * distribution.family.variance(mean) / units.weights
            )
            slope = self.fitter.link.slope(units.eta) / np.sqrt(variance)
        values[np.isnan(self._whitened(units.rows)[:, 0])] = np.nan
        return WorkingResiduals(
            values[:, None], 1 / np.sqrt(variance), units.rows * slope[:, None], units.eta, slope
        )

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        y = rows.y[:, 0]
        family = self.fitter.family
        if rows.y.shape[1] == 2:  # successes and failures
            trials = np.where(rows.y.sum(axis=1) > 0, rows.y.sum(axis=1), np.nan)
            y = y / trials
            rows = rows._replace(weights=trials)
        units = self._new_units(rows)
        impossible = (y < 0) | (y > family.top) | ((y == 0) & (not family.discrete))
        with np.errstate(all="ignore"):
            distance = self._distance(np.where(impossible, 0.5, y), units, 1.0, np.zeros(len(y), np.bool_))
        return self._diagnostics(y, units, np.where(impossible, np.inf, distance))

    def predict(self, rows: Rows, level: float) -> Prediction:
        """Quantiles of the predictive distribution, so those of a count are whole numbers."""
        units = self._new_units(rows)
        link = self.fitter.link
        if rows.weights is None and self.fitter.family.top == 1 and not self.fitter.binary:
            warn(
                f"The limits are for the proportion of {units.weights[0]:,g} trials, the median of the data."
            )
        distribution = (
            self.distribution
            if self._allows_overdispersion or not self.may_be_overdispersed
            else ResponseDistribution(self.fitter.family)
        )
        score = special.stdtrit(distribution.dof, (1 + level) / 2)
        lattice = (
            units.weights
            if self.fitter.has_counts(self.y)
            else 1e3 * units.weights / min(distribution.base, 1.0)
        )
        with np.errstate(all="ignore"):
            error = np.sqrt(self._variance(units.rows, distribution))
            mean = np.where(np.isnan(error), np.nan, link.mean(units.eta))
            noise = np.sqrt(distribution.factor(mean, units.weights) / self._information(units))
            share = np.nan_to_num(error / np.hypot(error, noise))

            def quantile(z: float, part: Array) -> Array:
                """With this part of the score spent on η."""
                moved = self._held_mean(units.eta + link.sign * z * part * np.nan_to_num(error))
                return distribution.quantile(z * np.sqrt(1 - part**2), moved, units.weights, lattice)

            parts = [0 * share, share, np.minimum(np.sqrt(share), 0.999)]
            lower = np.min([quantile(-score, part) for part in parts], axis=0)
            upper = np.max([quantile(score, part) for part in parts], axis=0)
            values = np.array([quantile(0.0, 0 * share), mean, lower, upper])
        return Prediction(*np.where(np.isnan(mean), np.nan, values)[..., None])

    def _distance(self, y: Array, units: Units, widening: Array | float, inside: Array) -> Array:
        distribution = self.distribution
        distance = self._score(y, units, widening, distribution)
        if math.isfinite(
            distribution.dof
        ):  # a fitted unit's own error is in the dispersion, which bounds its score
            tail = np.maximum(special.stdtr(distribution.dof, -distance), 1e-300)
            distance = np.where(inside, distance, -special.ndtri(tail))
        if self.may_be_overdispersed and distribution.base < 1:
            distance = np.minimum(
                distance, self._score(y, units, widening, ResponseDistribution(distribution.family))
            )
        return distance

    def _score(
        self, y: Array, units: Units, widening: Array | float, distribution: ResponseDistribution
    ) -> Array:
        """The shortest way to the response, partly by an error in η and partly by random variation."""
        gap = self.fitter.link.eta(distribution.family.interior(y, units.weights)) - units.eta
        by_eta = np.abs(gap) / np.sqrt(self._variance(units.rows, distribution) * widening)
        by_variation = distribution.score(y, self._held_mean(units.eta), units.weights)
        part = np.nan_to_num(by_variation**2 / (by_variation**2 + by_eta**2))
        rest = distribution.score(y, self._held_mean(units.eta + part * gap), units.weights)
        both = np.hypot(np.where(part > 0, part * by_eta, 0.0), rest)
        return np.where(np.isnan(self._whitened(units.rows)[:, 0] * gap), np.nan, np.fmin(by_variation, both))

    def _variance(self, rows: Array, distribution: ResponseDistribution) -> Array:
        """Of η. Where the variance is not a constant multiple of the family's, by the sandwich."""
        if not distribution.exponent:
            return (distribution.base + distribution.extra) * (self._whitened(rows) ** 2).sum(axis=1)
        member = self.member
        weights = self._fisher[member] * distribution.factor(self.mean[member], self.fitter.weights[member])
        fitted = self.units.rows[member] @ self._root
        whitened = self._whitened(rows)
        return (whitened @ (fitted.T * weights @ fitted) * whitened).sum(axis=1)

    def _diagnostics(self, y: Array, units: Units, distance: Array) -> Standing:
        mean = np.where(np.isnan(self._whitened(units.rows)[:, 0]), np.nan, self.fitter.link.mean(units.eta))
        return Standing(mean[:, None], (y - mean)[:, None], distance)

    def _new_units(self, rows: Rows) -> Units:
        fitter = self.fitter
        basis = rows.X @ fitter.basis.to_terms
        offset = rows.columns["offset"][:, 0] if fitter.offset_name else 0.0
        typical = np.full(len(basis), np.sort(fitter.weights)[len(fitter.weights) // 2])
        return Units(basis, offset + basis @ self._coef, typical if rows.weights is None else rows.weights)

    def _mean(self, eta: Array) -> Array:
        return self.fitter.family.held(self.fitter.link.mean(eta))

    def _held_mean(self, eta: Array) -> Array:
        """Beyond a power link's range, the mean at its edge."""
        mean = self._mean(eta)
        return np.where(np.isnan(mean), 1e-100 if self.fitter.link.sign > 0 else 1e100, mean)

    def _information(self, units: Units) -> Array:
        slope = self.fitter.link.slope(units.eta)
        return units.weights * (slope / np.sqrt(self.fitter.family.variance(self._mean(units.eta)))) ** 2

    def _whitened(self, rows: Array) -> Array:
        """Rows whose squared length is x′(X′WX)⁻¹x; NaN where the fitted units leave x′β undetermined."""
        undetermined = np.abs(rows @ self._null_space.T).sum(axis=1) > 1e-4 * np.abs(rows).sum(axis=1)
        return np.where(undetermined[:, None], np.nan, rows @ self._root)

    def _log_likelihood(self) -> float:
        """For counts, the extended quasi-likelihood, lest overdispersion pass for evidence on the link.

        Where counts have no maximum the penalised fit stands in, being close to the least upper bound.
        """
        if self.outcome != newton.MAXIMUM and not self.fitter.family.discrete:
            return math.nan
        family = self.fitter.family
        member = self.member
        dispersion = self._known
        y = self.y[member]
        weights = self.fitter.weights[member]
        m = member.sum()
        if dispersion is None or self.may_be_overdispersed:
            dispersion = max(self.deviance / m, 1.0 if self.may_be_overdispersed else 1e-300)
        if not family.discrete:
            return ResponseDistribution(family, dispersion).log_likelihood(y, self.mean[member], weights)
        saturated = ResponseDistribution(family).log_likelihood(y, y, weights)
        return saturated - (m * math.log(dispersion) + self.deviance / dispersion) / 2

    def _summary(self) -> tuple[dict[str, float], tuple[str, ...]]:
        if self.outcome == newton.MAXIMUM:
            details = {"deviance": self.deviance, "degrees of freedom": self.residual_dof}
            return details | {"dispersion": self.dispersion}, ()
        if self.outcome == newton.SEPARATED:
            return {}, (
                "These units are separated, so the likelihood has no maximum. This is Firth's penalised fit.",
            )
        if self.fitter.family.discrete:
            return {}, ("The likelihood has no maximum within the link's range. This is a penalised fit.",)
        self.params = self.params * np.nan
        self.covariance = self.covariance * np.nan
        return {}, ("No maximum of the likelihood was found within the link's range. Try another link.",)
