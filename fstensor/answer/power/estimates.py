"""Estimates of λ, one for each view of which units are the bulk, and their scores.

A wrong λ makes good units look like outliers, and outliers make a wrong λ look right. So each bulk gets its
own best λ, and the pairs are compared whole. The law has one size and equal sides here, since making the
errors so is what a transformation is for.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fstensor._jit import Array
from fstensor.answer.bulk.law import Law, Shape, fit_law
from fstensor.answer.bulk.score import membership, score, stray_likelihoods
from fstensor.answer.power.likelihood import CutLikelihood, PowerLikelihood
from fstensor.answer.power.plainest import (
    CRITICAL,
    TO_TRANSFORM,
    Tolerance,
    interval,
    plainest,
    plainest_vector,
)
from fstensor.answer.power.responses import Responses

# Units that the outlier rule has not confirmed may be set aside at this price each, down to this share.
UNCONFIRMED, LEAST_BULK = 1.0, 0.75
# Where R² is below a half, cutting one tail and changing λ do much the same. So a power outside 0 to 1 then
# costs this much for each step of 1 beyond them.
_WEAK, _UNUSUAL = 0.5, 6.0
# A group is clear of the bulk from this distance.
_CLEAR = 3.0
# A cut is deep from this share of the units.
_DEEP = 0.03
_MOST_PASSES, _SETTLED = 12, 0.05


@dataclass(frozen=True)
class Bulk:
    member: Array
    tails: bool  # the errors are t
    price: float = 0.0


@dataclass(frozen=True)
class Estimate:
    bulk: Bulk
    likelihood: PowerLikelihood
    lam: Array
    least: float  # the deviance there
    score: float
    strong: bool = False  # R² is a half or more

    def reaching(self, loss: float) -> tuple[float, float]:
        """For one response, the ends of the values of λ that lose less than this."""
        error = self.likelihood.standard_errors(self.lam, [0])[0]
        step = min(math.sqrt(loss) * error, 10 / self.likelihood.reach[0])
        return interval(lambda value: self.loss(value) * CRITICAL / loss, self.lam[0], step)

    def loss(self, value: float) -> float:
        """For one response, the deviance of this λ less the least."""
        return self.likelihood.deviance(np.array([value])) - self.least

    @cached_property
    def plain(self) -> Array:
        """The plainest power that this bulk allows."""
        if len(self.lam) == 1:
            return np.array([plainest(self.loss, self.lam[0], Tolerance.of(self.likelihood, 0))])
        return plainest_vector(self.likelihood, self.lam, self.least)

    @cached_property
    def intervals(self) -> Array:
        """(v, 2): from the profile for one response, else from the curvature. NaN if λ is not estimated."""
        if len(self.lam) == 1:
            return np.array([self.reaching(CRITICAL)])
        found, free = np.full((len(self.lam), 2), np.nan), self.likelihood.responses.free
        reach = math.sqrt(CRITICAL) * self.likelihood.standard_errors(self.lam, free)
        found[free] = self.lam[free, None] + np.outer(reach, [-1, 1])
        return found


def estimate(responses: Responses, bulk: Bulk, start: Array) -> Estimate | None:
    """None where the likelihood has no maximum."""
    lam, shape = start, Shape.plain(len(bulk.member)).with_tails(bulk.tails)
    law = fit_law(responses.sample(lam), shape, bulk.member) if bulk.tails else None
    for _ in range(_MOST_PASSES):
        likelihood = PowerLikelihood(responses, bulk.member, law)
        before, (lam, least) = lam, likelihood.minimum(lam, responses.free)
        if math.isnan(least):
            return None
        law = fit_law(responses.sample(lam), shape, bulk.member, law)
        if not bulk.tails or likelihood.deviance(before) - least < _SETTLED * (1 + likelihood.units / 5000):
            break
    assert law is not None
    found = Estimate(bulk, likelihood, lam, least, support(responses, lam, law) - bulk.price, is_strong(law))
    return found if found.strong else replace(found, score=found.score - _price_if_weak(found))


def _price_if_weak(found: Estimate) -> float:
    """What an unusual estimate costs, or else what is lost by the plain power that would be given for it.

    Otherwise a tail is cut off for an estimate near 0.5, and is then outliers because 1 is near enough.
    """
    lam, usual = found.lam, found.lam.clip(0, 1)
    unusual = np.fmin(
        _UNUSUAL * np.abs(lam - usual).sum(), (found.likelihood.deviance(usual) - found.least) / 2
    )
    rounding = min(found.loss(found.plain[0]), TO_TRANSFORM) / 2 if len(lam) == 1 else 0.0
    return float(np.fmax(unusual, rounding))


def allowing_for_cut(responses: Responses, found: Estimate) -> Estimate:
    """If the strays are the units beyond some value of y, the bulk is a truncated sample, which biases λ.

    This is the estimate that allows for it, or else `found`.
    """
    member, u = found.bulk.member, responses.u[:, 0]
    strays = u[~member & ~responses.piled]
    # Beside real tails a few strays cut off little. But a deep cut can itself pass for tails.
    fewest = max(2, _DEEP * len(u) * found.bulk.tails)
    if len(found.lam) > 1 or len(strays) < fewest or not found.strong:
        return found
    for side in (1, -1):
        if (side * strays < (side * u[member]).min()).mean() > 0.5:
            likelihood = CutLikelihood(responses, member, side)
            lam, least = likelihood.minimum(found.lam, [0])
            return found if math.isnan(least) else replace(found, likelihood=likelihood, lam=lam, least=least)
    return found


def support(responses: Responses, lam: Array, law: Law) -> float:
    """The score of a law on the scale of λ, made comparable between scales by the Jacobian."""
    usable, slopes = law.sample.usable, responses.log_slope(lam).sum(axis=1)
    strays, total = usable & ~law.bulk, float(slopes[usable].sum())
    if not strays.any():
        return total + score(law)
    # Gross errors need not know the scale: they may also be uniform in log y.
    jacobian = slopes[strays].sum() + len(lam) * np.log(responses.root_weight[strays]).sum()
    uniform = -strays.sum() * np.log(np.ptp(responses.u, axis=0)).sum() - jacobian
    total += score(law, uniform) - 0.5 * math.log(usable.sum())
    return total + _together(law, strays) if is_strong(law) else total


def is_strong(law: Law) -> bool:
    left, whole = (values[law.bulk].var(axis=0) for values in (law.residual, law.sample.z))
    return bool((left / whole).mean() < _WEAK)


def _together(law: Law, strays: Array) -> float:
    """What is saved in saying which units stray, if they share a short stretch of the fitted values.

    Such a group can bend λ so far that it looks ordinary. It must lie clear of the bulk to count.
    """
    fit, own = np.sort(law.fitted[law.sample.usable, 0]), np.sort(law.fitted[strays, 0])
    k, n, width = len(own), len(fit), 1e-9 * np.ptp(fit)
    # A few of the strays may lie elsewhere.
    below, above = (part.ravel() for part in np.indices((min(1 + k // 4, 12),) * 2))
    low, high = own[below] - width, own[k - 1 - above] + width
    inside, among = (np.searchsorted(one, high, "right") - np.searchsorted(one, low) for one in (own, fit))
    saved = membership(inside, among) + membership(k - inside, n - among) - membership(k, n)
    clear = np.median(law.distance[strays]) > _CLEAR
    return max(float(saved.max()) - 2 * math.log(n / k), 0.0) if clear else 0.0


def without_doubtful(responses: Responses, lam: Array, bulk: Array, core: Array) -> Bulk:
    """`bulk` less the remote units whose setting aside pays best, judged first from the fit to `core`."""
    sample, member = responses.sample(lam), core & bulk
    n, v = int(sample.usable.sum()), len(lam)
    confirmed = n - int(bulk.sum())
    strays = np.arange(confirmed, max(confirmed, int((1 - LEAST_BULK) * n)) + 1)
    if not is_strong(fit_law(sample, Shape.plain(len(bulk)), bulk)):
        return Bulk(bulk, False)
    for _ in range(3):
        law = fit_law(sample, Shape.plain(len(bulk)), member)
        order = np.argsort(-np.where(bulk, law.distance, np.inf))
        order = order[sample.usable[order]]
        m, squares = n - strays, np.cumsum(law.squares[order][::-1])
        total = -m * v / 2 * (np.log(2 * np.pi * squares[m - 1] / (m * v)) + 1) + membership(strays, n)
        total += np.append(0.0, stray_likelihoods(law.errors[order[: strays[-1] + 1]]))[strays]
        best = int(strays[np.argmax(total - UNCONFIRMED * strays)])
        before, member = member, sample.usable.copy()
        member[order[:best]] = False
        if np.array_equal(member, before):
            break
    return Bulk(member, False, UNCONFIRMED * (best - confirmed))
