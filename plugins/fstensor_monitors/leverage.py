"""Every unit's leverage with respect to the subset; above 1 only outside it."""

import numpy as np

import fstensor as fs

COMMENT = "x′(X′X)⁻¹x with the subset's X: from 0 to 1 inside the subset, and unbounded outside. No unit."


@fs.monitor(long_name="Leverage", dims=("unit",), tail="upper", comment=COMMENT, needs="leverage", block=True)
def leverage(block: fs.Block) -> np.ndarray:
    return block.leverage()
