"""The goodness-of-link test (Pregibon, 1980; Atkinson and Riani, 2000)."""

import numpy as np

import fstensor as fs


@fs.monitor(long_name="Goodness-of-link test", reference="normal", needs="link_test", block=True)
def link_test(block: fs.Block) -> np.ndarray:
    """The t statistic of η², offset included, when it is added to the last weighted regression."""
    return block.model.link_test(block)
