"""The likelihood ratio test that the groups share one covariance matrix."""

import numpy as np

import fstensor as fs

TITLE = "Likelihood ratio for equal covariances"
COMMENT = "Twice the log-likelihood ratio of separate to pooled covariances in the subset, on a χ² scale."


def _outputs(setup: fs.Setup) -> dict[str, fs.Output]:
    v = len(setup.responses)
    df = (len(setup.groups) - 1) * v * (v + 1) // 2
    return {"covariance_lr": fs.Output(TITLE, reference="chi2", df=df, comment=COMMENT)}


@fs.monitor(long_name=TITLE, outputs=_outputs, needs="group_scatter", block=True)
def covariance_test(block: fs.Block) -> np.ndarray:
    """Σ mₗ·log(|S| / |Sₗ|), with maximum-likelihood covariances and no small-sample correction."""
    size, log_det, pooled_log_det = block.group_scatter()
    v = len(block.responses)
    pooled = pooled_log_det - v * np.log(block.m)
    return (size * (pooled[..., None] - log_det + v * np.log(size))).sum(axis=-1)
