"""The approximate score test for a transformation (Riani and Atkinson, 2000)."""

import numpy as np

import fstensor as fs

TITLE = "Score statistic"


def _outputs(setup: fs.Setup) -> dict[str, fs.Output]:
    setup.require_transformable("score")
    return {"score": fs.Output(TITLE, reference="normal")}


@fs.monitor(long_name=TITLE, outputs=_outputs, needs=("scatter", "deletion"), block=True)
def score(block: fs.Block) -> np.ndarray:
    """Minus the t statistic of w in the regression of z on (X, w): positive where λ should be larger."""
    dof, root = block.model.scatter(block)  # in whatever order it lies in memory
    # It equals the t statistic of z in the regression of w on (X, z), which the root holds uncancelled.
    along, across = root[..., 0, 1], root[..., 1, 1]
    defined = (dof > 1) & (root[..., 0, 0] > 0) & (across > 0)
    with np.errstate(all="ignore"):
        return np.where(defined, -along / across * np.sqrt(dof - 1), np.nan)
