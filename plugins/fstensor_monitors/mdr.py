"""The minimum deletion residual: |e| / √(s²(1 + h)) of the least remote unit outside the subset."""

import numpy as np

import fstensor as fs

TITLE = "Minimum deletion residual"
COMMENT = "The least absolute deletion residual outside the subset, in standard deviations. NaN at m = n."


def _outputs(setup: fs.Setup) -> dict[str, fs.Output]:
    """Deviance residuals of small counts or censored units are far from normal, so they need simulation."""
    reference = "boundary" if setup.kind.can("deletion") and not setup.kind.can("censoring") else None
    return {"mdr": fs.Output(TITLE, reference=reference, tail="upper", comment=COMMENT)}


@fs.monitor(long_name=TITLE, outputs=_outputs, needs="deletion or deviance", block=True)
def mdr(block: fs.Block) -> np.ndarray:
    return block.limits()[1]
