"""The approximate score test for a transformation (Riani and Atkinson, 2000)."""

import numpy as np

import fstensor as fs

TITLE = "Score statistic"
COMMENT = "A t statistic for λ: positive where the subset wants a larger one. The 1% limits are ±2.58."


def _outputs(setup: fs.Setup) -> dict[str, fs.Output]:
    setup.require_transformable("score")
    return {"score": fs.Output(TITLE, reference="normal", comment=COMMENT)}


@fs.monitor(long_name=TITLE, outputs=_outputs, needs=("scatter", "deletion"), block=True)
def score(block: fs.Block) -> np.ndarray:
    """Minus the t statistic of w in the regression of z on (X, w): positive where λ should be larger."""
    # The triangular root of the residual cross-products of (z, w). `block.scatter()` would copy it.
    dof, root = block.model.scatter(block)
    # The statistic equals that of z in the regression of w on (X, z). The root gives this without
    # cancellation, from the parts of w along z and across it.
    along = root[..., 0, 1]
    across = root[..., 1, 1]
    defined = (dof > 1) & (root[..., 0, 0] > 0) & (across > 0)
    with np.errstate(all="ignore"):
        return np.where(defined, -along / across * np.sqrt(dof - 1), np.nan)
