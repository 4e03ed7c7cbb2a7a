"""λ by maximum likelihood at each step, with that step's θ held fixed."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

import fstensor as fs
from fstensor.toolkit import Array, likelihood
from fstensor_models.dependent.likelihood import EXACT, triangle

if TYPE_CHECKING:
    from fstensor_models.dependent.model import DependentModel

# The best of these is refined between its neighbours, by a polynomial through the nodes.
_GRID, _NODES = np.arange(-10, 10.5, 0.5), 0.5 * chebyshev.chebpts1(13)


def estimate_power(model: "DependentModel", block: fs.Block) -> likelihood.Estimate:
    shape = (len(block.y), len(block.m))
    lam, ratio, defined = np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape, dtype=np.bool_)
    for search, u in enumerate(block.logs[:, 0]):
        for steps, theta, design in model.settings(block, search):
            for step in range(len(block.m))[steps]:
                member = block.at(block.m[[step]], slice(search, search + 1)).in_subset()[0, 0]
                profile = _profile(model, theta, design, u, member)
                own, *others = profile(np.append(block.power, _GRID))
                defined[search, step] = block.m[step] > len(design) + 1 and np.isfinite(own)
                best = int(np.argmin(others))
                if defined[search, step] and 0 < best < len(_GRID) - 1:
                    lam[search, step], least = _refined(profile, _GRID[best])
                    ratio[search, step] = block.m[step] * np.maximum(own - least, 0.0)
    return likelihood.Estimate(lam[..., None], ratio, defined & np.isnan(ratio))


def _profile(
    model: "DependentModel", theta: Array, design: Array, u: Array, member: Array
) -> Callable[[Array], Array]:
    """From powers to the log of the residual sum of squares, normalised by the subset; inf if exact."""
    scale, k, u = model.problem.scales[0], len(design), np.where(member, u, 0.0)

    def profile(powers: Array) -> Array:
        with np.errstate(all="ignore"):
            z = np.array([scale.terms(u, power)[0] for power in powers])
            root = triangle(model.covariance.whitener(member, np.vstack([design, z]), None)(theta)[0])
            squares = (root[k:, k:] ** 2).sum(axis=0)
            usable = squares > EXACT * (root[:, k:] ** 2).sum(axis=0)
            return np.where(usable, np.log(squares) - 2 * powers * u[member].mean(), np.inf)

    return profile


def _refined(profile: Callable[[Array], Array], centre: float) -> tuple[float, float]:
    if not np.isfinite(values := profile(centre + _NODES)).all():
        return np.nan, np.nan
    curve = Chebyshev.fit(_NODES, values, len(_NODES) - 1)
    turns = np.append(0.0, np.clip(curve.deriv().roots().real, -0.5, 0.5))
    best = turns[np.argmin(curve(turns))]
    return centre + best, curve(best)
