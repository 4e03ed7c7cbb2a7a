"""Estimates of λ at every step, for models whose other parameters are found by iteration."""

from collections.abc import Callable

import numpy as np

from fstensor.toolkit import Array, likelihood

# For λ (search, step, v), NaN where it is not wanted: −2/m times the log-likelihood at its maximum in the
# other parameters, the gradient of that, and a rough, positive curvature (search, step, v, v).
Profile = Callable[[Array], tuple[Array, Array, Array]]

_MOST_PASSES = 150
_SETTLED = 1e-10  # in the likelihood ratio
_FARTHEST = 100.0


def maximise(
    profile: Profile, hypothesis: Array, parameter: Array, m: Array, defined: Array
) -> likelihood.Estimate:
    """By BFGS, for all `defined` (search, step) at once. `parameter` is as in `Model.estimate`."""
    follows = (parameter[:, None] == np.arange(parameter.max() + 1)).astype(np.float64)

    def evaluate(lam: Array, wanted: Array) -> tuple[Array, Array, Array]:
        value, gradient, curvature = profile(np.where(wanted[..., None], lam, np.nan))
        gradient = np.einsum("...j,jc->...c", gradient[..., parameter >= 0], follows[parameter >= 0])
        return np.where(np.isfinite(gradient).all(axis=-1), value, np.nan), gradient, curvature

    lam = np.tile(hypothesis, (*defined.shape, 1))
    with np.errstate(all="ignore"):
        first, gradient, curvature = evaluate(lam, defined)
        free = np.flatnonzero(parameter >= 0)
        curvature = follows[free].T @ curvature[..., free[:, None], free] @ follows[free]
        defined = defined & np.isfinite(first) & np.isfinite(curvature).all(axis=(-1, -2))
        inverse = np.linalg.pinv(np.where(defined[..., None, None], curvature, 0.0), hermitian=True)
        value, share = first.copy(), np.ones(defined.shape)
        active, found = defined & (np.diagonal(inverse, axis1=-2, axis2=-1) > 0).all(axis=-1), ~defined
        for _ in range(_MOST_PASSES):
            step = -(inverse * gradient[..., None, :]).sum(axis=-1)
            promised = -m * (step * gradient).sum(axis=-1)
            stuck = share < 1e-4
            found |= active & (promised < np.where(stuck, 1e-6, _SETTLED))
            active &= ~found & ~stuck & (np.abs(lam).max(axis=-1) < _FARTHEST)
            if not active.any():
                break
            reach = np.maximum(np.abs(lam - hypothesis).max(axis=-1), 1.0)
            step *= (share * np.minimum(1, reach / np.abs(step).max(axis=-1)))[..., None]
            trial = lam + np.einsum("jc,...c->...j", follows, step)
            trial_value, trial_gradient, _ = evaluate(trial, active)
            better = active & (trial_value <= value + 1e-13)
            share = np.where(better, 1.0, share / 4)
            inverse[better] = _updated(inverse[better], step[better], (trial_gradient - gradient)[better])
            for kept, new in (lam, trial), (value, trial_value), (gradient, trial_gradient):
                kept[better] = new[better]
    good = defined & found
    ratio = np.where(good, np.maximum(m * (first - value), 0.0), np.nan)
    return likelihood.Estimate(np.where(good[..., None], lam, np.nan), ratio, defined & ~found)


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """The inverse curvature that fits this change of gradient; doubled where the profile is not convex."""
    along = (step * change).sum(axis=-1)[:, None, None]
    left = np.eye(step.shape[1]) - step[:, :, None] * change[:, None] / along
    updated = left @ inverse @ left.swapaxes(1, 2) + step[:, :, None] * step[:, None] / along
    return np.where(along > 0, updated, 2 * inverse)
