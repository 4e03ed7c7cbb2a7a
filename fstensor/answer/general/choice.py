"""Choosing λ by the model's own likelihood on the bulk."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fstensor._jit import Array
from fstensor.answer.general.views import View, Views
from fstensor.answer.power.plainest import CRITICAL, HIGHEST, LOWEST, Tolerance, interval, plainest

# The links that a searched one is compared with, the plainest first.
_USUAL_LINKS = (0.0, 1.0, -1.0, 0.5)
# No estimate is sought farther than this beyond the usual powers.
_MARGIN = 3.0


@dataclass(frozen=True)
class Profile:
    """The likelihood in λ on one set of units. `estimate` is NaN where there is no maximum."""

    views: Views
    member: Array
    likelihood: Callable[[Array], float]
    estimate: Array
    best: float

    @classmethod
    def of(cls, views: Views, view: View, member: Array) -> "Profile":
        model, start = view.model, view.power
        likelihood = partial(views.log_likelihood, model, member=member)
        if is_discrete(views):
            estimate = max(_candidates(views), key=likelihood)
        else:
            estimate = _maximum(likelihood, start, free_responses(views))
        best = likelihood(estimate) if np.isfinite(estimate).all() else math.nan
        if not math.isfinite(best):
            estimate, best = np.full(len(start), np.nan), math.nan
        return cls(views, member, likelihood, estimate, best)

    def loss(self, power: Array) -> float:
        """The likelihood ratio against the estimate."""
        return 2 * (self.best - self.likelihood(power))

    def intervals(self) -> Array:
        """(v, 2). With several responses, from the curvature at the estimate."""
        found, free = np.full((len(self.estimate), 2), np.nan), free_responses(self.views)
        if math.isnan(self.best) or is_discrete(self.views):
            return found
        if len(self.estimate) == 1:
            found[0] = interval(lambda value: min(self.loss(np.array([value])), 50.0), self.estimate[0], 0.25)
        else:
            reach = 1.959963984540054 * np.sqrt(np.abs(np.diagonal(self._covariance(free))))
            found[free] = self.estimate[free, None] + np.outer(reach, [-1, 1])
        return found

    def plainest(self) -> Array:
        """The plainest λ that these units allow."""
        model, estimate = self.views.model, self.estimate
        if not model.can("power"):
            powers = _candidates(self.views)
            best = min(powers, key=self.loss)
            return powers[0] if self.loss(powers[0]) - self.loss(best) <= CRITICAL else best
        if len(estimate) == 1:
            return np.array(
                [plainest(lambda value: self.loss(np.array([value])), estimate[0], self.tolerance(0))]
            )
        # Each is fixed in turn, and the rest follow it along the quadratic approximation.
        free, lam = free_responses(self.views), estimate.copy()
        covariance = self._covariance(free)
        for i, j in enumerate(free):
            centre, variance = lam[j], abs(covariance[i, i])
            value = plainest(lambda x, c=centre, s=variance: (x - c) ** 2 / s, centre, self.tolerance(j))  # type: ignore[misc]
            lam[free[i:]] += covariance[i, i:] / variance * (value - centre)
            lam[j], covariance = value, covariance - np.outer(covariance[i], covariance[i]) / variance
        return lam + 0.0

    def tolerance(self, j: int) -> Tolerance:
        problem = self.views.model.problem
        logs = problem.scales[j].logs(problem.y[self.member, j])
        return Tolerance(self.member.sum(), float(np.ptp(np.quantile(logs, [0.05, 0.95]))))

    def allows(self, power: Array) -> bool:
        """Whether this λ does as well as the estimate, by the test or in practice."""
        if not self.views.model.can("power"):
            return self.loss(power) <= CRITICAL
        free = free_responses(self.views)
        allowed = np.array([self.tolerance(j).allowance(power[j], self.estimate[j]) for j in free])
        # A response for which any loss is allowed must not excuse the others.
        most = math.inf if np.isinf(allowed).all() else np.where(np.isinf(allowed), CRITICAL, allowed).sum()
        return self.loss(power) <= most

    def _covariance(self, free: list[int]) -> Array:
        steps = 0.02 * np.eye(len(self.estimate))[free]
        single = [self.loss(self.estimate + step) + self.loss(self.estimate - step) for step in steps]
        curvature = np.diag(single)
        for i, j in zip(*np.tril_indices(len(free), -1), strict=True):
            both = self.loss(self.estimate + steps[i] + steps[j]) + self.loss(
                self.estimate - steps[i] - steps[j]
            )
            curvature[i, j] = curvature[j, i] = (both - single[i] - single[j]) / 2
        return 2 * 0.02**2 * np.linalg.pinv(np.nan_to_num(curvature, posinf=1e12))


def is_discrete(views: Views) -> bool:
    """Whether λ is chosen from a list, and not estimated."""
    return bool(views.model.named_lam) or views.model.compares_only_searched


def _candidates(views: Views) -> list[Array]:
    """The links to compare, with the model's default first if it is among them."""
    model, searched = views.model, views.state.power[:, 0].tolist()
    usual = model.named_lam.get(model.default_lam[0], model.default_lam[0])
    values = model.named_lam.values() or [*searched, *(() if model.compares_only_searched else _USUAL_LINKS)]
    return [np.array([float(value)]) for value in sorted(values, key=lambda value: value != usual)]


def free_responses(views: Views) -> list[int]:
    model = views.model
    return [j for j, scale in enumerate(model.problem.scales) if scale.has_logs or not model.can("power")]


def choose(views: Views) -> tuple[Array, Profile]:
    """The λ that the bulk supports. The best-supported search defines the bulk, until a λ confirms itself."""
    view = max((views.at(power) for power in views.state.power), key=views.support)
    tried = []
    while True:
        profile = Profile.of(views, view, ~view.outlier)
        power = view.power if math.isnan(profile.best) else profile.plainest()
        tried.append((power, profile))
        before, view = view, views.at(power)
        if np.array_equal(view.outlier, before.outlier):
            return power, profile
        if len(tried) == 3:
            return max(tried, key=lambda one: views.support(views.at(one[0])))


def _maximum(likelihood: Callable[[Array], float], start: Array, free: list[int]) -> Array:
    from scipy import optimize

    if not free:
        return np.full(len(start), np.nan)
    origin = likelihood(start)
    low, high = LOWEST - _MARGIN, HIGHEST + _MARGIN

    def loss(values: Array) -> float:
        lam = start.copy()
        lam[free] = values
        return min(origin - likelihood(lam), 1e12) if math.isfinite(origin) else math.nan

    estimate = start.copy()
    if len(free) > 1:
        bounds = [(low, high)] * len(free)
        found = optimize.minimize(loss, start[free], method="L-BFGS-B", bounds=bounds, options={"eps": 1e-5})
        estimate[free] = found.x
        return estimate
    # Walk uphill to a bracket, since far from the start a model may have no fit at all.
    centre, step = float(start[free[0]]), 0.5
    for side in (-1, 1):
        while low < centre < high and loss(np.array([centre + side * step])) < loss(np.array([centre])):
            centre += side * step
    bounded = optimize.minimize_scalar(
        lambda value: loss(np.array([value])),
        bounds=(centre - step, centre + step),
        method="bounded",
        options={"xatol": 2e-3},
    )
    estimate[free] = bounded.x if bounded.fun <= loss(np.array([centre])) else centre
    return estimate
