"""Every unit's residual, over the s of the last step (Riani and Atkinson, 2000)."""

import numpy as np

import fstensor as fs

COMMENT = "From the fit to the subset at λ, in units of the residual standard deviation at m = n."


@fs.monitor(
    long_name="Scaled residual",
    dims=("unit", "response"),
    comment=COMMENT,
    needs=("residual", "fit"),
    block=True,
)
def residual(block: fs.Block) -> np.ndarray:
    final = block.at([len(block.X)]).fit().s[:, :, None]
    return block.residual() / np.where(final > 0, final, np.nan)
