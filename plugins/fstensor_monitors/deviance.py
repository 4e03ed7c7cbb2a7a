"""How well a generalised linear model fits the subset."""

import numpy as np

import fstensor as fs

OUTPUTS = {
    "deviance": fs.Output("Deviance", tail="upper"),
    "dispersion": fs.Output("Pearson's dispersion", tail="upper"),
}


@fs.monitor(long_name="Deviance and Pearson's dispersion", outputs=OUTPUTS, needs="deviance", block=True)
def deviance(block: fs.Block) -> dict[str, np.ndarray]:
    """The dispersion is the estimate, whether or not the model uses it."""
    return dict(zip(OUTPUTS, block.model.deviance(block), strict=True))
