"""A tight group far out in the regressors can capture a robust start, and then good units look outlying."""

import numpy as np

from fstensor._jit import Array
from fstensor.answer.bulk.account import remote, settled
from fstensor.answer.bulk.law import Shape, fit_law
from fstensor.answer.bulk.reweighting import squared
from fstensor.answer.bulk.sample import Sample
from fstensor.answer.bulk.score import score

# The share of the units, those farthest out in the regressors, that the second fit starts without.
_OUTER = 0.3


def uncaptured(sample: Sample, suspects: Array) -> Array:
    """`suspects`, or the group that a fit from the central units names instead, if that is more likely.

    That fit takes no random numbers, so it is the same wherever the search began.
    """
    n, p = sample.X.shape
    if suspects.sum() < 2 or not sample.regressors.continuous:  # a captured start leaves several
        return suspects
    reach = squared(sample.X / sample.root_weight[:, None]).round(9)  # the columns are centred and scaled
    doubted = sample.usable & (suspects | (reach > np.sort(reach)[-1 - int(_OUTER * n)]))
    central, own = sample.usable & ~doubted, sample.usable & suspects
    if central.sum() < max(n / 3, 2 * (p + sample.z.shape[1])):
        return suspects
    rival = fit_law(sample, Shape.plain(n), central)
    if not _names_others(remote(rival, doubted), own):
        return suspects
    rival, kept = settled(rival, doubted), fit_law(sample, rival.shape, sample.usable & ~own)
    others = sample.usable & ~rival.bulk
    return others if _names_others(others, own) and score(rival) > score(kept) else suspects


def _names_others(named: Array, suspects: Array) -> bool:
    """Whether most of the suspects are cleared, and a group is named in their place."""
    return bool(2 * (named & suspects).sum() < suspects.sum() and (named & ~suspects).sum() > 1)
