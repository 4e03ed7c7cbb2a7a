"""Every unit's leverage with respect to the subset; above 1 only outside it."""

import numpy as np

import fstensor as fs


@fs.monitor(long_name="Leverage", dims=("unit",), tail="upper", needs="leverage", block=True)
def leverage(block: fs.Block) -> np.ndarray:
    return block.leverage()
