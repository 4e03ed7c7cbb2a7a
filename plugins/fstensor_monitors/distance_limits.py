"""The distances on either side of the subset's boundary (Atkinson and Riani, 1997)."""

import numpy as np

import fstensor as fs


def _outputs(setup: fs.Setup) -> dict[str, fs.Output]:
    dims = ("group",) if setup.groups else ()
    is_normal = setup.kind.can("mahalanobis") or setup.kind.can("deletion")
    reference = "boundary" if is_normal and not setup.groups and not setup.kind.can("censoring") else None
    largest = "On the scale of the monitor 'distance'."
    smallest = "A deletion residual, in standard deviations." if setup.kind.can("deletion") else largest
    return {
        "min_distance": fs.Output(
            "Minimum distance outside the subset", dims, reference, tail="upper", comment=smallest
        ),
        "max_distance": fs.Output("Maximum distance inside the subset", dims, tail="upper", comment=largest),
    }


@fs.monitor(long_name="Distances at the subset's boundary", outputs=_outputs, needs="distance", block=True)
def distance_limits(block: fs.Block) -> dict[str, np.ndarray]:
    largest, smallest = block.limits()
    return {"min_distance": smallest, "max_distance": largest}
