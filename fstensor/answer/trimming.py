"""How much leaving units out has shrunk the variance of the rest."""

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.plugin.fitted import Fitted
from fstensor.plugin.model import Model


def corrected_fit(model: Model, lam: Array, member: Array) -> Fitted:
    """The fit to the members, with its variance corrected for where they were cut off."""
    fitted = model.fitted(lam, member)
    if member.all():
        return fitted
    factor = inflation(np.abs(fitted.standing().distance), member, model.problem.shape[2])
    return model.fitted(lam, member, factor) if factor > 1 + 1e-9 else fitted


def inflation(distance: Array, member: Array, v: int) -> float:
    """For a normal distribution cut off at the nearest unit outside (Tallis, 1963).

    The cut is read from the distances, not from the share left out: gross outliers take no tail with them.
    """
    nearest = np.fmin.reduce(distance[~member], initial=np.inf)
    cut = max(nearest, np.fmax.reduce(distance[member], initial=0.0))
    least = special.gammaincinv(v / 2, member.mean())
    factor = 1.0
    for _ in range(50):
        half_square = max(cut**2 / (2 * factor), least)
        factor = float(special.gammainc(v / 2, half_square) / special.gammainc(v / 2 + 1, half_square))
    return factor
