"""One monitor in each form. Install fstensor first, and then this folder: pip install plugins/example."""

import numpy as np

import fstensor as fs


@fs.monitor(long_name="Median absolute residual in the subset", tail="upper", models="regression")
def median_residual(step: fs.Step) -> float:
    """The simple form: called at each step of each search."""
    return float(np.median(np.abs(step.residual[step.in_subset])))


@fs.monitor(long_name="Skewness of the subset's residuals", models="regression", block=True)
def skewness(block: fs.Block) -> np.ndarray:
    """The fast form: called with many searches, and returns (replicate, m)."""
    residual = np.where(block.in_subset(), block.residual()[..., 0], 0.0)
    second, third = ((residual**power).sum(axis=-1) / block.m for power in (2, 3))
    with np.errstate(invalid="ignore"):
        return np.where(block.m > block.X.shape[1], third / second**1.5, np.nan)
