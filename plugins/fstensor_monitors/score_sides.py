"""The score tests for a power of each sign (Atkinson, Riani and Corbellini, 2020)."""

import numpy as np

import fstensor as fs
from fstensor.toolkit import replay, shear


def _outputs(setup: fs.Setup) -> dict[str, fs.Output]:
    if setup.family == "box-cox":
        raise fs.InputError(
            "Monitor 'score_sides' tests a power for each sign of the response. "
            'Search with family="yeo-johnson" or family="extended-yeo-johnson".'
        )
    outputs = {
        f"score_{sign}": fs.Output(
            f"Score statistic, {sign} values",
            reference="normal",
            comment=f"A t statistic for λ of the {sign} values: positive where the subset wants it larger.",
        )
        for sign in ("positive", "negative")
    }
    comment = "An F statistic for both powers, on 2 and m − p − 2 degrees of freedom."
    return outputs | {"score_joint": fs.Output("Score statistic, both signs", tail="upper", comment=comment)}


@fs.monitor(long_name="Score tests for each sign", outputs=_outputs, needs="sides", block=True)
def score_sides(block: fs.Block) -> dict[str, np.ndarray]:
    """Minus the t of each sign's constructed variable, added alone, and the F of both together."""
    dof, root, has_sign = _scatter(block)
    # As for the score, the parts of each w along z and across it give the tests without cancellation.
    along = root[..., 0, 1:]
    across = np.linalg.norm(root[..., 1:, 1:], axis=-2)
    is_defined = has_sign & (across > 0) & ((dof > 1) & (root[..., 0, 0] > 0))[..., None]
    with np.errstate(all="ignore"):
        t = np.where(is_defined, -along / across * np.sqrt(dof - 1)[..., None], np.nan)
        first = along[..., 0] / root[..., 1, 1]
        second = (along[..., 1] - first * root[..., 1, 2]) / root[..., 2, 2]
        joint = (first**2 + second**2) * (dof - 2) / 2
    has_joint = is_defined.all(axis=-1) & (dof > 2) & (root[..., 2, 2] > 0)
    return {
        "score_positive": t[..., 0],
        "score_negative": t[..., 1],
        "score_joint": np.where(has_joint, joint, np.nan),
    }


def _scatter(block: fs.Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each (replicate, m): the residual degrees of freedom; the triangular root (3, 3) of the residual
    cross-products of z, w₊ and w₋; and whether the subset has values of each sign (2,).
    """
    problem = block.model.problem
    scale = problem.scales[0]
    z_size, w_size = problem.sizes(block.power)[:, 0]
    u = block.logs.sum(axis=1)
    z = block.working
    w = scale.terms_by_sign(u, block.power)[1].swapaxes(0, 1) / w_size
    if problem.root_weights is not None:
        w *= problem.root_weights
    taken = shear.shear_constructed(np.broadcast_to(z, w.shape), w)
    y = block.y[..., 0]
    averaged = np.stack([*scale.by_sign(u), y > 0, y < 0], axis=1)
    fits = replay.replay(problem.design, np.concatenate([z, w], axis=1), averaged, block.searches)
    mean_log, share_of_sign = np.split(fits.mean_log, 2, axis=-1)
    # Each w depends on the subset through the Jacobian.
    fits.root[..., 0, 1:] -= fits.root[..., 0, :1] * (mean_log * z_size / w_size - taken[:, None])
    return block.m - fits.rank, fits.root, share_of_sign > 0
