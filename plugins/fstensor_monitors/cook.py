"""The forward Cook distance: how far one step moves the coefficients."""

import numpy as np

import fstensor as fs

COMMENT = "How far the coefficients have moved since the last step, in the metric of their errors. No unit."


@fs.monitor(
    long_name="Cook distance",
    tail="upper",
    comment=COMMENT,
    needs=("fit", "deletion or deviance"),
    block=True,
)
def cook(block: fs.Block) -> np.ndarray:
    """Δβ′X′XΔβ / (p·s²), with X and s² from the subset after the step."""
    # A large search is not refitted at every step, so the step before each is asked for too.
    before = block.steps[np.maximum(np.searchsorted(block.steps, block.m) - 1, 0)]
    both = np.union1d(before, block.m)
    fit = block.at(both).fit()
    return (fit.shift[..., 0] / fit.rank)[:, np.searchsorted(both, block.m)]
