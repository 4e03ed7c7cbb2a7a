"""A group of 0/1 responses at high leverage that all contradict the fit to the rest.

One such response is never very unlikely, so no unit stands out alone. The remote units are ranked by a fit to
the central ones, which owes nothing to their outcomes. Among the first j on either side, the chance that just
these c are contrary is at most about exp(−gain/2), for the gain in deviance from leaving them out.
A missing curve or interaction also gives such a group, but one that merges into the other units.
"""

from dataclasses import replace

import numpy as np

from fstensor.toolkit import Array
from fstensor_models.glm.chance import RANKS, Choices
from fstensor_models.glm.fitting import Fitter, OrthonormalDesign
from fstensor_models.glm.kernels import replay

_LEVEL = 0.005
# An outcome is contrary if the central fit gives it less than this chance. Fewer units are no group.
_CONTRARY, FEWEST = 0.25, 3
# As shares of the way out to a group: the gap before it, and then its own stretch, which is twice as long.
_STRETCHES = 0.6, 0.8, 1.2


def mislabelled(fitter: Fitter, choices: Choices, y: Array) -> Array:
    """Masks (search, n) of the contrary groups that lie apart in the design."""
    found = _contrary_groups(fitter, choices, y)
    for search in np.flatnonzero(found.any(axis=1)):
        found[search] &= _lies_apart(fitter.basis.rows, found[search])
    return found


def _lies_apart(rows: Array, group: Array) -> bool:
    """Whether the units thin out before the group, on the line that best tells it from the others."""
    rows = rows - rows[~group].mean(axis=0)
    others = rows[~group]
    scatter = others.T @ others / len(others) + 1e-6 * np.eye(rows.shape[1])
    along = rows @ np.linalg.solve(scatter, rows[group].mean(axis=0))
    stretch = np.searchsorted(np.multiply(_STRETCHES, np.median(along[group])), along)
    return bool(3 * (stretch == 1).sum() <= (stretch[group] == 2).sum() >= FEWEST)


def _contrary_groups(fitter: Fitter, choices: Choices, y: Array) -> Array:
    """Masks (search, n)."""
    found, least = np.zeros(y.shape, np.bool_), np.full(len(y), np.log(_LEVEL))
    whitened = replace(fitter, basis=OrthonormalDesign(fitter.basis.rows, np.eye(choices.p)))
    for central in choices.central():
        if central.sum() <= choices.p or (remote := np.flatnonzero(~central)).size < FEWEST:
            continue
        fits = whitened.fit_subsets(y, np.tile(np.flatnonzero(central), (len(y), 1)), replay.ESTIMATES)
        coef = fits.values[:, 0, : choices.p]
        eta = fitter.offset[remote] + np.einsum("sc,ic->si", coef, fitter.basis.rows[remote])
        for outcome in (0, 1):
            chance = fitter.link.mean(eta) if outcome else 1 - fitter.link.mean(eta)
            contrary = (y[:, remote] == outcome) & (chance < _CONTRARY)
            group, log_choices, hope = _likeliest(choices, eta if outcome else -eta, contrary, chance)
            rows = np.flatnonzero(hope < least)  # the refit can only lower the gain
            sets = np.zeros((len(rows), choices.n), np.bool_)
            sets[:, remote] = group[rows]
            gain = fitter.deviances(y[rows], np.ones_like(sets))[0] - fitter.deviances(y[rows], ~sets)[0]
            better = (log_chance := log_choices[rows] - gain / 2) < least[rows]
            found[rows[better]], least[rows[better]] = sets[better], log_chance[better]
    return found


def _likeliest(choices: Choices, key: Array, contrary: Array, chance: Array) -> tuple[Array, Array, Array]:
    """The contrary units up to the best key; the logarithm of their choices; and that plus log(chance)."""
    order = np.argsort(key := key.round(8), axis=1)
    ordered, contrary_in_order, chance = (
        np.take_along_axis(one, order, 1) for one in (key, contrary, chance)
    )
    reach, count = np.arange(1, key.shape[1] + 1), np.cumsum(contrary_in_order, axis=1)
    log_choices = np.log(RANKS * reach) + choices.log_ways(reach, count)
    hope = log_choices + np.cumsum(np.log(np.where(contrary_in_order, np.maximum(chance, 1e-16), 1)), axis=1)
    ends = np.diff(ordered, axis=1, append=np.inf) > 0  # tied units count together
    hope = np.where(ends & (count >= FEWEST), hope, np.inf)
    best = np.arange(len(key)), hope.argmin(axis=1)
    return contrary & (key <= ordered[best][:, None]), log_choices[best], hope[best]
