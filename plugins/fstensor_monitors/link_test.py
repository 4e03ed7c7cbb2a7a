"""The goodness-of-link test (Pregibon, 1980; Atkinson and Riani, 2000)."""

import numpy as np

import fstensor as fs

COMMENT = "The t statistic of the squared linear predictor: beyond ±2.58 the link is rejected at 1%."


@fs.monitor(
    long_name="Goodness-of-link test", reference="normal", comment=COMMENT, needs="link_test", block=True
)
def link_test(block: fs.Block) -> np.ndarray:
    """The t statistic of η², offset included, when it is added to the last weighted regression."""
    return block.model.link_test(block)
