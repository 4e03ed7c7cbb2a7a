"""Outliers that are only the far end of something in the bulk: a pile of ties, or a long tail."""

import numpy as np
from scipy import special

from fstensor.toolkit import Array
from fstensor_models.glm.chance import discoveries
from fstensor_models.glm.fitted import GeneralisedFit
from fstensor_models.glm.outliers import FLAGGED
from fstensor_models.glm.spread import Spread

# Outlying zeros are a pile from this many, if the bulk has too many as well; or from this share of all units.
_PILE_UNITS, _PILE_SHARE = 25, 0.15
# Normal scores: where a tail is taken to begin, and beyond which its units are counted.
_TAIL, _FAR = 1.5, 2.5
# A tail is long if it has this many more far units than it should, and that has less than this chance.
_SURPLUS, _LEVEL = 10, 0.01


def expected_zeros(fit: GeneralisedFit) -> tuple[float, bool]:
    """How many of the fitted units should be zero, and whether clearly more are."""
    family, mu, weights = fit.fitter.family, fit.mean[fit.member], fit.fitter.weights[fit.member]
    spread = fit.spread if fit.spread.extra else Spread(family)
    chance = np.exp(family.log_density(0 * mu, mu, weights, spread.factor(mu, weights)))
    expected, error = chance.sum(), np.sqrt(chance @ (1 - chance))
    surplus = (fit.y[fit.member] == 0).sum() - expected
    return expected, surplus > max(0.2 * expected, 0.02 * len(mu), 2 + 3.3 * error)


def piled_zeros(fit: GeneralisedFit) -> Array:
    """The outliers that belong to a pile of zeros."""
    zeros = ~fit.member & (fit.y == 0)
    many = zeros.sum() > max(_PILE_SHARE * len(zeros), _PILE_UNITS / 2)
    return zeros & (many or (zeros.sum() >= _PILE_UNITS and expected_zeros(fit)[1]))


def is_one_value(fit: GeneralisedFit) -> bool:
    """Whether a positive response's bulk is only the tied values that its terms can fit exactly."""
    tied = len(np.unique(fit.y[fit.member])) <= len(fit.params)
    return tied and not fit.fitter.family.discrete and not fit.member.all()


def long_tails(fit: GeneralisedFit) -> dict[str, Array]:
    """For each side on which the bulk's scores fall off too slowly, the outliers that this explains."""
    standing, found = fit.standing(), {}
    for side, sign in ("upper", 1), ("lower", -1):
        score = np.nan_to_num(standing.distance) * (sign * standing.residual[:, 0] > 0)
        outlying, bulk = ~fit.member & (score > _FAR), score[fit.member]
        far, expected = (bulk > _FAR).sum(), len(bulk) * special.ndtr(-_FAR)
        if not outlying.any() or far < expected + _SURPLUS or special.gammainc(far, expected) > _LEVEL:
            continue
        excess = bulk[bulk > _TAIL] - _TAIL
        scale = _exponential_scale(excess.mean(), max(score[outlying].min() - _TAIL, excess.max()))
        share = (len(excess) + outlying.sum()) / len(score)
        p_value = np.where(outlying, 2 * share * np.exp((_TAIL - score) / scale), 1.0)
        found[side] = outlying & ~discoveries(p_value, FLAGGED)
    return found


def _exponential_scale(mean: float, cut: float) -> float:
    """Of the exponential law that has this mean once it is cut off."""
    scales = np.linspace(0.3, 1.5, 61)
    return scales[np.argmin(np.abs(scales - cut / np.expm1(np.minimum(cut / scales, 500)) - mean))]
