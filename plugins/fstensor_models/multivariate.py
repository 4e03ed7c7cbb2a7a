"""Several responses, with or without regressors (Atkinson and Riani, 1997)."""

import numpy as np

from fstensor.toolkit import Array, Design, Figures, Problem, Start, boxplot, elemental, selection
from fstensor_models.linear import LinearModel


class Multivariate(LinearModel):
    name = "multivariate"
    long_name = "Several responses, with or without regressors"
    traits = frozenset({"power", "linear", "mahalanobis", "several"})
    starts = ("ellipse", "hull", "random")
    monitors = ("glr", "distance_limits")
    figures = Figures("glr", "distance", "min_distance")
    trials = ({"formula": "y + y2 ~ x"}, {"formula": "y + y2 ~ 1", "start": "hull"})

    @classmethod
    def suits(cls, responses: int, grouped: bool) -> bool:
        return responses > 1 and not grouped

    @classmethod
    def smallest_start(cls, problem: Problem) -> int:
        _, p, v = problem.shape
        return p + v

    @classmethod
    def usual_start(cls, problem: Problem) -> int:
        """Large enough for the likelihood in λ to have a maximum, and never past half the data."""
        n, p, v = problem.shape
        return min(p + 4 * v, (n + p + v) // 2)

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        design = self.problem.design
        if start.kind == "random":
            return _spanning(design, start.random_order(replicates), start.size)
        if len(design.columns) > design.has_constant:
            by_response = z.transpose(1, 0, 2)
            z = np.stack(
                [
                    elemental.residuals_from(design, values, start.elemental_subsets(values))
                    for values in by_response
                ],
                1,
            )
        return _spanning(design, boxplot.remoteness(start.kind, z), start.size)


def _spanning(design: Design, remoteness: Array, size: int) -> Array:
    """The least remote units, but first those that it takes to determine every coefficient.

    A factor level that the start left out would look remote to the end, and pass for outliers.
    """
    chosen = selection.closest(remoteness, size)
    p = len(design.columns)
    if p == design.has_constant:
        return chosen
    rows = design.whitened()
    for search in np.flatnonzero(np.linalg.matrix_rank(rows[chosen], rtol=1e-9) < p):
        order = np.argsort(remoteness[search].round(9), kind="stable")
        priority = 1 + remoteness[search]
        priority[elemental.first_independent(rows, order)] = 0.0
        chosen[search] = selection.closest(priority[None], size)[0]
    return chosen
