"""λ by maximum likelihood at each step, with that step's θ held fixed."""

from collections.abc import Callable

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Scale, likelihood, maximise_profile, record
from fstensor_models.dependent.errors import DependentRegression
from fstensor_models.dependent.likelihood import EXACT, triangle

# An estimate beyond this is taken for no maximum.
_LARGEST_POWER = 9.75


def estimate_power(model: DependentRegression, block: fs.Block) -> likelihood.Estimate:
    """Each step is maximised alone, so that only one factorisation of V is held at a time."""
    shape = (len(block.y), len(block.m))
    lam = np.full((*shape, 1), np.nan)
    ratio = np.full(shape, np.nan)
    unconverged = np.zeros(shape, dtype=np.bool_)
    for search, u in enumerate(block.logs[:, 0]):
        events = block.searches.events[search : search + 1]
        for steps, theta, design in model.runs_of_steps(block, search):
            for step in range(len(block.m))[steps]:
                m = block.m[[step]]
                member = record.subsets(events, m, len(u))[0, 0]
                whiten = model.covariance.whitening(theta, member)
                profile = _profile(model.problem.scales[0], whiten, design, u, member)
                defined = m[None] > len(design) + 1
                estimate = maximise_profile(profile, block.power, np.zeros(1, np.int64), m, defined)
                power = estimate.lam.item()
                if abs(power) < _LARGEST_POWER:
                    lam[search, step] = power
                    ratio[search, step] = estimate.ratio.item()
                else:
                    unconverged[search, step] = estimate.unconverged.item() or np.isfinite(power)
    return likelihood.Estimate(lam, ratio, unconverged)


def _profile(
    scale: Scale, whiten: Callable[[Array], Array], design: Array, u: Array, member: Array
) -> Callable[[Array], tuple[Array, Array, Array]]:
    """The log residual sum of squares of z, normalised by the subset, with its derivatives in λ."""
    k = len(design)
    u = np.where(member, u, 0.0)
    mean_log = u[member].mean()
    whitened_design = whiten(design)

    def profile(lam: Array) -> tuple[Array, Array, Array]:
        z, w = scale.terms(u, lam.item())
        root = triangle(np.vstack([whitened_design, whiten(np.array([z, w - mean_log * z]))]))
        squares = root[k, k] ** 2
        is_exact = not squares > EXACT * (root[:, k] ** 2).sum()
        value = np.nan if is_exact else np.log(squares) - 2 * lam.item() * mean_log
        gradient = 2 * root[k, k + 1] / root[k, k]
        hessian = 2 * (root[k:, k + 1] ** 2).sum() / squares
        return np.full((1, 1), value), np.full((1, 1, 1), gradient), np.full((1, 1, 1, 1), hessian)

    return profile
