"""Whether there is any sign of outliers, for a whole block of searches at once.

The rule in `outliers.py` takes milliseconds, and goes on only after a signal. It accepts a set of units only
if leaving them out lowers the deviance beyond a Bonferroni bound. A signal is that a set which is quick to
find does so at a laxer level. Counts are taken at a dispersion of 1, at which a set gains most.
"""

from typing import Any

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import Array
from fstensor_models.glm.chance import Choices, discoveries
from fstensor_models.glm.fitting import Fitter
from fstensor_models.glm.kernels import replay

_LEVEL = 0.01
# False discovery rates at which the units that are far from a central fit make a set.
_RATES = (0.05, 0.005)


def signals(fitter: Fitter, choices: Choices, block: fs.Block, known: float | None) -> Array:
    """A mask (search,). The dispersion is `known`, or else estimated."""
    y, n = block.y[..., 0], choices.n
    late = block.steps[block.steps > (n + choices.p) // 2]
    if len(late) < max(n - (n + choices.p) // 2, 2):  # long steps pass over most sets
        return np.ones(len(y), np.bool_)
    along = block.at(late)
    fits = fitter.replay(y, along.searches)
    whole, counts = fits.deviance[:, -1:], fitter.has_counts(y)[:, None]

    def log_tail(rows: Array | slice, deviance: Array, dof: Array, count: Array) -> Array:
        gain = np.maximum(whole[rows] - deviance, 0)
        if known:
            return np.log(special.gammaincc(count / 2, gain / (2 * known)))
        ratio = np.where(counts[rows], np.exp(-gain / n), 1 - gain / whole[rows])
        return np.log(special.betainc(dof / 2, count / 2, ratio))

    with np.errstate(all="ignore"):
        left_out = n - late[:-1]
        tails = log_tail(slice(None), fits.deviance[:, :-1], fits.dof[:, :-1], left_out)
        found: Any = _may_pass(tails + choices.log_ways(n, left_out)).any(axis=1)
        for central in choices.central():
            if not (rows := np.flatnonzero(~found)).size or central.sum() <= choices.p:
                continue
            p_value, last = _p_values(fitter, y[rows], central, known, counts[rows]), np.zeros(n, np.bool_)
            for rate in _RATES:
                sets = discoveries(p_value, rate)
                new, last = sets.any(axis=1) & (sets != last).any(axis=1), sets
                deviance, dof = fitter.deviances(y[rows[new]], ~sets[new])
                tails = log_tail(rows[new], deviance[:, None], dof[:, None], sets[new].sum(axis=1)[:, None])
                found[rows[new]] |= _may_pass(tails[:, 0] + choices.log_choices(sets[new]))
    return found


def _may_pass(log_chance: Array) -> Array:
    return ~(log_chance >= np.log(_LEVEL))


def _p_values(fitter: Fitter, y: Array, member: Array, known: float | None, counts: Array) -> Array:
    """Rough ones, from the deviance residuals. A unit to which the link gives no mean has 0."""
    fits = fitter.fit_subsets(y, np.tile(np.flatnonzero(member), (len(y), 1)), replay.RESIDUALS)
    dispersion = known or np.where(counts, 1.0, fits.deviance / fits.dof)
    return np.nan_to_num(2 * special.ndtr(-np.abs(fits.values[:, 0]) / np.sqrt(dispersion)))
