"""The steps at which an iterated fit found no optimum, so that their statistics are NaN."""

import numpy as np

import fstensor as fs

TITLE = "The fit did not converge"
OUTPUTS = {
    "unconverged": fs.Output(
        TITLE, dtype="bool", comment="True where the step's statistics are NaN for that reason."
    )
}


@fs.monitor(long_name=TITLE, outputs=OUTPUTS, needs="unconverged", block=True)
def unconverged(block: fs.Block) -> np.ndarray:
    return block.model.unconverged(block)
