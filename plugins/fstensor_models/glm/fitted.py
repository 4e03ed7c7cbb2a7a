"""The fit to a fixed set of units: the coefficients, each unit's standing, and predictions."""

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
from fstensor_models.glm.fitting import Fitter, OrthonormalDesign
from fstensor_models.glm.kernels import newton, replay
from fstensor_models.glm.spread import Spread

OVERDISPERSION = "overdispersion"
SEPARATION = "separation"
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_REMOTE = 2.5  # as a normal score


class Units(NamedTuple):
    """Old or new units under a fit."""

    rows: Array
    eta: Array
    weights: Array


class GeneralisedFit(Fitted):
    """`dispersion` is None where it is to be estimated. With `open_spread`, counts may vary more than that.

    The uncertainty of a unit's η enters its score and its limits as a second normal error, and the two are
    combined at their likeliest joint value (Hasofer and Lind, 1974).
    """

    def __init__(
        self,
        fitter: Fitter,
        y: Array,
        member: Array,
        dispersion: float | None,
        open_spread: bool,
        inflation: float = 1.0,
    ) -> None:
        self.fitter, self.y, self.member = fitter, y, member
        self._known, self.open_spread, self._inflation, self._wide = (
            dispersion,
            open_spread,
            inflation,
            False,
        )
        rows, to_terms = fitter.basis.rows, fitter.basis.to_terms
        whitened = replace(fitter, basis=OrthonormalDesign(rows, np.eye(len(to_terms))))
        fits = whitened.fit_subsets(y[None], np.flatnonzero(member)[None], replay.ESTIMATES)
        self.outcome, self.deviance = int(fits.outcome[0, 0]), float(fits.deviance[0, 0])
        self.residual_dof, self.pearson = int(fits.dof[0, 0]), float(fits.pearson[0, 0])
        self._coef = fits.values[0, 0, : len(to_terms)]
        self.units = Units(rows, fitter.offset + rows @ self._coef, fitter.weights)
        self.mean, self._fisher = self._mean(self.units.eta), self._information(self.units)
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
        self._root, self._open = directions[:rank].T / lengths[:rank], directions[rank:]
        root = self._whitened(to_terms)
        self.names, self.params = (), np.where(np.isnan(root[:, 0]), np.nan, to_terms @ self._coef)
        self.covariance = self.dispersion * root @ root.T
        self.dof = math.inf if dispersion is not None else float(self.residual_dof)
        self.log_likelihood = self._log_likelihood()
        self.details, self.notes = self._summary()

    def allowing(self, findings: Collection[str]) -> Fitted:
        """The standard errors stay those of the model as it was asked for."""
        if OVERDISPERSION not in findings or not self.open_spread:
            return self
        fit = copy.copy(self)
        fit._wide = True
        fit.notes = (
            *self.notes,
            "The counts are overdispersed. Prediction limits allow for that, but the standard errors are "
            f'{math.sqrt(self.pearson / self.residual_dof):.1f} times too small: give dispersion="pearson".',
        )
        return fit

    @property
    def has_stated_dispersion(self) -> bool:
        is_zero_or_one = self.fitter.family.top == 1 and np.isin(self.y, (0, 1)).all()
        return self._known is not None and not self.open_spread and not is_zero_or_one

    @property
    def reported_likelihood(self) -> float:
        """The family's own at its maximum, with the model's dispersion if the response is positive."""
        family, member = self.fitter.family, self.member
        law = Spread(family, 1.0 if family.discrete else max(self.dispersion, 1e-300))
        with np.errstate(all="ignore"):
            found = law.log_likelihood(self.y[member], self.mean[member], self.fitter.weights[member])
        return found if self.outcome == newton.MAXIMUM else math.nan

    @cached_property
    def spread(self) -> Spread:
        """The one that the fitted units show, unless the dispersion is settled."""
        family, member = self.fitter.family, self.member
        if self._known is not None and not (self.open_spread and self.residual_dof > 0):
            return Spread(family, self._known)
        if not family.discrete:
            return Spread(family, max(self.dispersion, 1e-300), dof=self.dof)
        dof = self.residual_dof / self._inflation
        found = Spread.of_counts(family, self.y[member], self.mean[member], self.fitter.weights[member], dof)
        return replace(found, dof=self.residual_dof)

    def standing(self) -> Standing:
        """A fitted unit is taken out by one Newton step."""
        units, y, inside = self.units, self.y, self.member
        with np.errstate(all="ignore"):
            leverage = np.where(inside, self._fisher * (self._whitened(units.rows) ** 2).sum(axis=1), 0.0)
            kept = np.where(leverage < 1 - 1e-8, 1 - leverage, np.nan)
            error = np.where(leverage > 0, (y - self.mean) / self.fitter.link.slope(units.eta), 0.0)
            without = units._replace(eta=units.eta - error * leverage / kept)
            distance = self._distance(y, without, 1 / kept, inside)
        return self._standing(y, units, distance)

    def working_residuals(self) -> WorkingResiduals:
        """Quantile residuals. A count takes a place within its step, so that they are normal under the model.

        Dunn and Smyth (1996) draw that place at random. Here it follows an evenly spread sequence in the
        order of the fit, and a remote count takes the middle, so that no verdict depends on chance.
        """
        units, spread = self.units, self.spread
        if self.open_spread and spread.base < 1:
            spread = Spread(spread.family)
        mean = self._held_mean(units.eta)
        rank = np.argsort(np.lexsort([self.y, units.weights, units.eta.round(9)]))
        with np.errstate(all="ignore"):
            middle = spread.residual(self.y, mean, units.weights, 0.5)
            spread_out = spread.residual(self.y, mean, units.weights, (rank + 0.5) * _GOLDEN_RATIO % 1)
            values = np.where(np.abs(middle) < _REMOTE, spread_out.clip(-_REMOTE, _REMOTE), middle)
            variance = spread.factor(mean, units.weights) * spread.family.variance(mean) / units.weights
            slope = self.fitter.link.slope(units.eta) / np.sqrt(variance)
        values[np.isnan(self._whitened(units.rows)[:, 0])] = np.nan
        return WorkingResiduals(
            values[:, None], 1 / np.sqrt(variance), units.rows * slope[:, None], units.eta, slope
        )

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        y, family = rows.y[:, 0], self.fitter.family
        if rows.y.shape[1] == 2:  # successes and failures
            trials = np.where(rows.y.sum(axis=1) > 0, rows.y.sum(axis=1), np.nan)
            y, rows = y / trials, rows._replace(weights=trials)
        units = self._new_units(rows)
        impossible = (y < 0) | (y > family.top) | ((y == 0) & (not family.discrete))
        with np.errstate(all="ignore"):
            distance = self._distance(np.where(impossible, 0.5, y), units, 1.0, np.zeros(len(y), np.bool_))
        return self._standing(y, units, np.where(impossible, np.inf, distance))

    def predict(self, rows: Rows, level: float) -> Prediction:
        """Quantiles of the predictive distribution, so those of a count are whole numbers."""
        units, link = self._new_units(rows), self.fitter.link
        if rows.weights is None and self.fitter.family.top == 1 and not self.fitter.binary:
            warn(
                f"The limits are for the proportion of {units.weights[0]:,g} trials, the median of the data."
            )
        spread = self.spread if self._wide or not self.open_spread else Spread(self.fitter.family)
        score = special.stdtrit(spread.dof, (1 + level) / 2)
        lattice = (
            units.weights if self.fitter.has_counts(self.y) else 1e3 * units.weights / min(spread.base, 1.0)
        )
        with np.errstate(all="ignore"):
            error = np.sqrt(self._variance(units.rows, spread))
            mean = np.where(np.isnan(error), np.nan, link.mean(units.eta))
            noise = np.sqrt(spread.factor(mean, units.weights) / self._information(units))
            share = np.nan_to_num(error / np.hypot(error, noise))

            def quantile(z: float, part: Array) -> Array:
                """With this part of the score spent on η."""
                moved = self._held_mean(units.eta + link.sign * z * part * np.nan_to_num(error))
                return spread.quantile(z * np.sqrt(1 - part**2), moved, units.weights, lattice)

            parts = [0 * share, share, np.minimum(np.sqrt(share), 0.999)]
            lower = np.min([quantile(-score, part) for part in parts], axis=0)
            upper = np.max([quantile(score, part) for part in parts], axis=0)
            found = np.array([quantile(0.0, 0 * share), mean, lower, upper])
        return Prediction(*np.where(np.isnan(mean), np.nan, found)[..., None])

    def _distance(self, y: Array, units: Units, widening: Array | float, inside: Array) -> Array:
        spread = self.spread
        distance = self._score(y, units, widening, spread)
        if math.isfinite(spread.dof):  # a fitted unit's own error is in the spread, which bounds its score
            tail = np.maximum(special.stdtr(spread.dof, -distance), 1e-300)
            distance = np.where(inside, distance, -special.ndtri(tail))
        if self.open_spread and spread.base < 1:
            distance = np.minimum(distance, self._score(y, units, widening, Spread(spread.family)))
        return distance

    def _score(self, y: Array, units: Units, widening: Array | float, spread: Spread) -> Array:
        """The shortest way to the response, partly by an error in η and partly by chance."""
        gap = self.fitter.link.eta(spread.family.interior(y, units.weights)) - units.eta
        by_eta = np.abs(gap) / np.sqrt(self._variance(units.rows, spread) * widening)
        by_chance = spread.score(y, self._held_mean(units.eta), units.weights)
        part = np.nan_to_num(by_chance**2 / (by_chance**2 + by_eta**2))
        rest = spread.score(y, self._held_mean(units.eta + part * gap), units.weights)
        both = np.hypot(np.where(part > 0, part * by_eta, 0.0), rest)
        return np.where(np.isnan(self._whitened(units.rows)[:, 0] * gap), np.nan, np.fmin(by_chance, both))

    def _variance(self, rows: Array, spread: Spread) -> Array:
        """Of η. Where the spread is not a constant multiple of the family's, by the sandwich."""
        if not spread.exponent:
            return (spread.base + spread.extra) * (self._whitened(rows) ** 2).sum(axis=1)
        member = self.member
        weights = self._fisher[member] * spread.factor(self.mean[member], self.fitter.weights[member])
        fitted, whitened = self.units.rows[member] @ self._root, self._whitened(rows)
        return (whitened @ (fitted.T * weights @ fitted) * whitened).sum(axis=1)

    def _standing(self, y: Array, units: Units, distance: Array) -> Standing:
        mean = np.where(np.isnan(self._whitened(units.rows)[:, 0]), np.nan, self.fitter.link.mean(units.eta))
        return Standing(mean[:, None], (y - mean)[:, None], distance)

    def _new_units(self, rows: Rows) -> Units:
        fitter = self.fitter
        if fitter.offset_name and "offset" not in rows.columns:
            raise fs.InputError(f"The new rows need the offset, {fitter.offset_name}, and do not give it.")
        basis, offset = rows.X @ fitter.basis.to_terms, rows.columns.get("offset", np.zeros((1, 1)))[:, 0]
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
        """Rows whose squared length is x′(X′WX)⁻¹x; NaN where the fitted units leave x′β open."""
        undetermined = np.abs(rows @ self._open.T).sum(axis=1) > 1e-4 * np.abs(rows).sum(axis=1)
        return np.where(undetermined[:, None], np.nan, rows @ self._root)

    def _log_likelihood(self) -> float:
        """For counts, the extended quasi-likelihood, lest overdispersion pass for evidence on the link.

        Where counts have no maximum the penalised fit stands in, being close to the least upper bound.
        """
        if self.outcome != newton.MAXIMUM and not self.fitter.family.discrete:
            return math.nan
        family, member, dispersion = self.fitter.family, self.member, self._known
        y, weights, m = self.y[member], self.fitter.weights[member], member.sum()
        if dispersion is None or self.open_spread:
            dispersion = max(self.deviance / m, 1.0 if self.open_spread else 1e-300)
        if not family.discrete:
            return Spread(family, dispersion).log_likelihood(y, self.mean[member], weights)
        saturated = Spread(family).log_likelihood(y, y, weights)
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
        self.params, self.covariance = self.params * np.nan, self.covariance * np.nan
        return {}, ("No maximum of the likelihood was found within the link's range. Try another link.",)
