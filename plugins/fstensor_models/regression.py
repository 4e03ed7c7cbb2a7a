"""One response on regressors (Riani and Atkinson, 2000)."""

from types import MappingProxyType

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Figures, Start, elemental
from fstensor_models.linear import LinearModel


class Regression(LinearModel):
    name = "regression"
    long_name = "Linear regression with one response"
    traits = frozenset({"power", "linear", "deletion", "weights", "sides"})
    default_lam = (-1, -0.5, 0, 0.5, 1)
    alternatives = MappingProxyType(
        {
            "binary": "binomial",
            "counts": "poisson",
            "pile-up": "censored",
            "unequal variance": "heteroskedastic",
        }
    )
    monitors = ("score", "mdr", "fit")
    figures = Figures("score", "residual", "mdr")

    @classmethod
    def suits(cls, responses: int, grouped: bool) -> bool:
        return responses == 1 and not grouped

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        return elemental_start(start, z[:, 0], replicates)

    def added_t(self, block: fs.Block, column: int) -> Array:
        return self.fit(block).t_stat[..., column, 0]


def elemental_start(start: Start, z: Array, replicates: Array) -> Array:
    """The best exact fit to each z (search, n), or a random one, filled up with the units closest to it."""
    if start.kind == "random":
        rows = start.random_elemental_subsets(replicates)
    else:
        rows = start.elemental_subsets(z)
    if start.size == rows.shape[1]:
        return rows
    if start.kind == "random":
        return start.filled_up(rows, start.random_order(replicates))
    return start.filled_up(rows, np.abs(elemental.residuals_from(start.problem.design, z, rows)))
