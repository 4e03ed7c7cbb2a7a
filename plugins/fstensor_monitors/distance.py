"""Every unit's distance from the fit to the subset."""

import numpy as np

import fstensor as fs


def _outputs(setup: fs.Setup) -> dict[str, fs.Output]:
    if setup.kind.can("mahalanobis"):
        title = "Mahalanobis distance"
        comment = "From the fit to the subset, in the subset's standard deviations. Not squared."
    else:
        title = "Distance"
        comment = "From the fit to the subset, by the measure with which the model orders the units."
    return {"distance": fs.Output(title, dims=("unit",), tail="upper", comment=comment)}


@fs.monitor(long_name="Every unit's distance from the fit", outputs=_outputs, needs="distance", block=True)
def distance(block: fs.Block) -> np.ndarray:
    return block.distance()
