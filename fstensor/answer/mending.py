"""A power can imitate a missing curve or a varying spread. Where it does that badly, it is no answer."""

import numpy as np

from fstensor._jit import Array
from fstensor.answer.bulk.law import Shape, fit_law
from fstensor.answer.bulk.sample import FIT
from fstensor.answer.looks import Look, Looks
from fstensor.answer.power.estimates import Bulk, Estimate, support
from fstensor.answer.power.likelihood import PowerLikelihood
from fstensor.answer.power.plainest import CRITICAL

# The log-likelihood by which the mended model must beat the power alone, and may trail the power mended too.
_CLEARLY, _CLEARLY_PER_UNIT = 5.0, 0.002
# The share of further outliers that the mended model may have.
_SPARED = 0.02


def as_they_are(looks: Looks, best: Estimate, power: Array) -> Estimate | None:
    """The estimate of λ with a curve or a spread allowed for, if the untransformed data lack only that."""
    responses, ones = looks.responses, np.ones(len(power))
    if best.likelihood.deviance(ones) - best.least < CRITICAL or not _lacks_one_thing(look := looks.at(ones)):
        return None
    rival, margin = (
        looks.at(power if (power != 1).any() else best.lam),
        _CLEARLY + _CLEARLY_PER_UNIT * len(look.bulk),
    )
    # Units that only the power can hold are a tail, and speak for the power.
    if rival.bulk.sum() - look.bulk.sum() > _SPARED * len(look.bulk):
        return None
    shape = Shape.plain(len(look.bulk)).with_tails(best.bulk.tails)
    alone = support(responses, best.lam, fit_law(responses.sample(best.lam), shape, best.bulk.member))
    mended = _whole_support(looks, look)
    if not (mended > alone + margin and mended > _whole_support(looks, rival) - margin):
        return None
    law = None if looks.problem.groups else look.accounts[0].law
    likelihood = PowerLikelihood(responses, look.bulk, law, look.size)
    lam, least = likelihood.minimum(ones, responses.free)
    if not likelihood.deviance(ones) - least < 3 * CRITICAL * len(lam):  # also if there is no estimate
        return None
    return Estimate(Bulk(look.bulk, False), likelihood, lam, least, mended)


def _lacks_one_thing(look: Look) -> bool:
    """A curve in a regressor, or an even spread. Both at once, or a long tail, are what a power is for."""
    bends = [term.owner for one in look.accounts for term in one.departures.bends]
    skewed = any(one.law.shape.skew for one in look.accounts)
    return not skewed and bends[:1] != [FIT] and bool(bends) != bool(np.ptp(look.size))


def _whole_support(looks: Looks, look: Look) -> float:
    """With all that the law of the bulk allows on that scale."""
    responses = looks.responses
    if looks.problem.groups is None:
        return support(responses, look.power, look.accounts[0].law)
    sample = responses.sample(look.power).weighted(1 / look.size)
    law = fit_law(sample, Shape.plain(len(look.size)), look.bulk)
    return support(responses, look.power, law) - len(look.power) * float(
        np.log(look.size[sample.usable]).sum()
    )
