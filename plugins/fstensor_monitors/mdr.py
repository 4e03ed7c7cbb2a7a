"""The minimum deletion residual: |e| / √(s²(1 + h)) of the least remote unit outside the subset."""

import numpy as np

import fstensor as fs

TITLE = "Minimum deletion residual"


def _outputs(setup: fs.Setup) -> dict[str, fs.Output]:
    """Deviance residuals of small counts are far from normal, so only simulation gives their envelopes."""
    return {
        "mdr": fs.Output(TITLE, reference="boundary" if setup.kind.can("deletion") else None, tail="upper")
    }


@fs.monitor(long_name=TITLE, outputs=_outputs, needs="deletion or deviance", block=True)
def mdr(block: fs.Block) -> np.ndarray:
    return block.limits()[1]
