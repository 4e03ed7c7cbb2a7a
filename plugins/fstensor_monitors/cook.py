"""The forward Cook distance: how far one step moves the coefficients."""

import numpy as np

import fstensor as fs


@fs.monitor(long_name="Cook distance", tail="upper", needs=("fit", "deletion or deviance"), block=True)
def cook(block: fs.Block) -> np.ndarray:
    """Δβ′X′XΔβ / (p·s²), with X and s² from the subset after the step."""
    fit = block.fit()
    return fit.shift[..., 0] / fit.rank
