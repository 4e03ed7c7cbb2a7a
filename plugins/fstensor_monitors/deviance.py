"""How well a generalised linear model fits the subset."""

import numpy as np

import fstensor as fs

OUTPUTS = {
    "deviance": fs.Output("Deviance", tail="upper", comment="Of the subset, not divided by the dispersion."),
    "dispersion": fs.Output(
        "Pearson's dispersion",
        tail="upper",
        comment="Pearson's χ² of the subset over its degrees of freedom.",
    ),
}


@fs.monitor(long_name="Deviance and Pearson's dispersion", outputs=OUTPUTS, needs="deviance", block=True)
def deviance(block: fs.Block) -> dict[str, np.ndarray]:
    """The dispersion is the estimate, whether or not the model uses it."""
    return dict(zip(OUTPUTS, block.model.deviance(block), strict=True))
