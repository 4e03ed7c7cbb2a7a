"""Every unit's distance from the fit to the subset."""

import numpy as np

import fstensor as fs


def _outputs(setup: fs.Setup) -> dict[str, fs.Output]:
    title = "Mahalanobis distance" if setup.kind.can("mahalanobis") else "Distance"
    return {"distance": fs.Output(title, dims=("unit",), tail="upper")}


@fs.monitor(long_name="Every unit's distance from the fit", outputs=_outputs, needs="distance", block=True)
def distance(block: fs.Block) -> np.ndarray:
    return block.distance()
