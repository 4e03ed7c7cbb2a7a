"""The maximum-likelihood estimate of λ at every step, for any model that can give its profile likelihood.

Least squares has exact second derivatives, and a compiled Newton's method in `likelihood.py`.
"""

from collections.abc import Callable

import numpy as np

from fstensor._jit import Array
from fstensor.forward.likelihood import Estimate

# From λ (search, step, v), which is NaN where no result is wanted, to three arrays: −2/m times the
# log-likelihood at its maximum in the other parameters (search, step); the gradient of that in λ
# (search, step, v); and a rough, positive definite Hessian (search, step, v, v).
Profile = Callable[[Array], tuple[Array, Array, Array]]

_MOST_ITERATIONS = 150
# An estimate has converged when a further step promises less than this in the likelihood ratio.
_TOLERANCE = 1e-10
# Once a step has been shortened to this share without gain, the looser tolerance will do.
_SHORTEST_SHARE = 1e-4
_STALLED_TOLERANCE = 1e-6
_LARGEST_POWER = 100.0


def maximise_profile(
    profile: Profile, hypothesis: Array, parameter: Array, m: Array, defined: Array
) -> Estimate:
    """Maximise a profile likelihood by the BFGS method, for all searches and steps at once.

    Args:
        profile: The function to minimise, as `Profile` describes it.
        hypothesis: The λ (v,) to start from, against which the likelihood ratio is taken.
        parameter: (v,). Responses with the same number share a λ, and those with −1 keep theirs.
        m: The subset sizes (step,).
        defined: Where (search, step) an estimate is sought.
    """
    free = np.flatnonzero(parameter >= 0)
    to_lam = (parameter[:, None] == np.arange(parameter.max() + 1)).astype(np.float64)

    def evaluate(lam: Array, wanted: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = profile(np.where(wanted[..., None], lam, np.nan))
        gradient = np.einsum("...j,jc->...c", gradient[..., parameter >= 0], to_lam[free])
        return np.where(np.isfinite(gradient).all(axis=-1), value, np.nan), gradient, hessian

    lam = np.tile(hypothesis, (*defined.shape, 1))
    with np.errstate(all="ignore"):
        at_hypothesis, gradient, hessian = evaluate(lam, defined)
        hessian = to_lam[free].T @ hessian[..., free[:, None], free] @ to_lam[free]
        defined = defined & np.isfinite(at_hypothesis) & np.isfinite(hessian).all(axis=(-1, -2))
        inverse = np.linalg.pinv(np.where(defined[..., None, None], hessian, 0.0), hermitian=True)
        value = at_hypothesis.copy()
        share = np.ones(defined.shape)  # of the full step
        active = defined & (np.diagonal(inverse, axis1=-2, axis2=-1) > 0).all(axis=-1)
        converged = np.zeros(defined.shape, dtype=np.bool_)
        for _ in range(_MOST_ITERATIONS):
            step = -(inverse * gradient[..., None, :]).sum(axis=-1)
            promised = -m * (step * gradient).sum(axis=-1)
            stalled = share < _SHORTEST_SHARE
            converged |= active & (promised < np.where(stalled, _STALLED_TOLERANCE, _TOLERANCE))
            active &= ~converged & ~stalled & (np.abs(lam).max(axis=-1) < _LARGEST_POWER)
            if not active.any():
                break
            longest = np.maximum(np.abs(lam - hypothesis).max(axis=-1), 1.0)
            step *= (share * np.minimum(1, longest / np.abs(step).max(axis=-1)))[..., None]
            trial = lam + np.einsum("jc,...c->...j", to_lam, step)
            trial_value, trial_gradient, _ = evaluate(trial, active)
            better = active & (trial_value <= value + 1e-13)
            share = np.where(better, 1.0, share / 4)
            inverse[better] = _bfgs_update(inverse[better], step[better], (trial_gradient - gradient)[better])
            lam[better] = trial[better]
            value[better] = trial_value[better]
            gradient[better] = trial_gradient[better]
    ratio = np.where(converged, np.maximum(m * (at_hypothesis - value), 0.0), np.nan)
    return Estimate(np.where(converged[..., None], lam, np.nan), ratio, defined & ~converged)


def _bfgs_update(inverse: Array, step: Array, change: Array) -> Array:
    """The inverse Hessian that fits this change of gradient; doubled where the profile is not convex."""
    along = (step * change).sum(axis=-1)[:, None, None]
    left = np.eye(step.shape[1]) - step[:, :, None] * change[:, None] / along
    updated = left @ inverse @ left.swapaxes(1, 2) + step[:, :, None] * step[:, None] / along
    return np.where(along > 0, updated, 2 * inverse)
