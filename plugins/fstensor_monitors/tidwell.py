"""The test for a power of each regressor (Box and Tidwell, 1962)."""

import numpy as np

import fstensor as fs
from fstensor.toolkit import replay, typical_size

# The cost of a replay grows with the square of this.
_TERMS_PER_REPLAY = 4


@fs.monitor(
    long_name="Box–Tidwell statistic",
    dims=("term",),
    reference="normal",
    comment="The t statistic of x·log x added to the model: a large one says that the term needs a power.",
    needs=("linear", "deletion"),
    block=True,
)
def tidwell(block: fs.Block) -> np.ndarray:
    """The t statistic of x·log x added to the model, for each positive term with three values or more."""
    problem = block.model.problem
    X = block.X
    z = block.working
    low = X.min(axis=0)
    high = X.max(axis=0)
    terms = np.flatnonzero((low > 0) & ((low < X) & (high > X)).any(axis=0))
    statistics = np.full((len(z), len(block.m), X.shape[1]), np.nan)
    for first in range(0, len(terms), _TERMS_PER_REPLAY):
        batch = terms[first : first + _TERMS_PER_REPLAY]
        added = np.array([_constructed(X[:, j], problem.design.has_constant) for j in batch])
        if problem.root_weights is not None:
            added *= problem.root_weights
        values = np.concatenate([z, np.broadcast_to(added, (len(z), *added.shape))], axis=1)
        fits = replay.replay(problem.design, values, z, block.searches)
        dof = (block.m - fits.rank - 1)[..., None]
        root = fits.root
        # It equals the t statistic of z in the regression of x·log x on (X, z).
        along = root[..., 0, 1:]
        across = np.linalg.norm(root[..., 1:, 1:], axis=-2)
        defined = (dof > 0) & (root[..., 0, :1] > 0) & (across > 1e-10)
        with np.errstate(all="ignore"):
            statistics[..., batch] = np.where(defined, along / across * np.sqrt(dof), np.nan)
    return statistics


def _constructed(x: np.ndarray, has_constant: bool) -> np.ndarray:
    """x·log x less a part that the model spans, so that calendar years keep their digits."""
    centre = np.median(x)
    added = x * np.log(x / centre) - (x - centre if has_constant else 0.0)
    return added / typical_size(added)
