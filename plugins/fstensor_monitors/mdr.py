"""The minimum deletion residual: |e| / √(s²(1 + h)) of the least remote unit outside the subset."""

import numpy as np

import fstensor as fs


@fs.monitor(long_name="Minimum deletion residual", reference="boundary", needs="deletion", block=True)
def mdr(block: fs.Block) -> np.ndarray:
    return block.limits()[1]
