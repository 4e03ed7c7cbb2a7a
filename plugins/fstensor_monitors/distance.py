"""Every unit's Mahalanobis distance from the fit to the subset."""

import numpy as np

import fstensor as fs


@fs.monitor(
    long_name="Mahalanobis distance",
    dims=("unit",),
    tail="upper",
    models=("multivariate", "discriminant"),
    block=True,
)
def distance(block: fs.Block) -> np.ndarray:
    return block.distance()
