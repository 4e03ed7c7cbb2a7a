"""Groups of units with their own means (Atkinson and Riani, 1997)."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Figures, GroupScatter, NormalNull, Prepared, Problem, Start, listed
from fstensor_models.discriminant import allocation, search
from fstensor_models.discriminant.group_fit import groups_of
from fstensor_models.discriminant.options import grouping
from fstensor_models.linear import LinearModel


class Discriminant(LinearModel):
    name = "discriminant"
    long_name = "Discriminant analysis of known groups"
    traits = frozenset({"power", "linear", "mahalanobis", "several", "groups"})
    starts = ("ellipse", "hull", "random")
    monitors = ("posterior", "covariance_test", "distance_limits")
    figures = Figures("glr", "distance", "min_distance", "posterior")
    trials = ({"formula": "y + y2 ~ 1", "groups": "group"},)

    @classmethod
    def suits(cls, responses: int, grouped: bool) -> bool:
        return grouped

    @classmethod
    def configure(
        cls,
        problem: Problem,
        table: Prepared,
        covariance: str = "pooled",
        balance: bool = True,
        priors: Any = None,
    ) -> Problem:
        return replace(problem, groups=grouping(table, covariance, balance, priors))

    @classmethod
    def smallest_start(cls, problem: Problem) -> int:
        _, g, v = problem.shape
        return max(g + v, g * search.least_per_group(problem))

    @classmethod
    def usual_start(cls, problem: Problem) -> int:
        n, g, v = problem.shape
        return max(cls.smallest_start(problem), min(g * (1 + 3 * v), (n + g + v) // 2))

    def check_start(self, rows: Array, terms: tuple[str, ...]) -> None:
        least = search.least_per_group(self.problem)
        held = np.bincount(groups_of(self.problem).codes[rows], minlength=len(terms))
        if short := [f"{count} of {terms[g]!r}" for g, count in enumerate(held) if count < least]:
            raise fs.InputError(f"start needs at least {least} units of each group, but has {listed(short)}.")

    def describe(self) -> str:
        return f"{'linear' if groups_of(self.problem).pooled else 'quadratic'} rule"

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        return search.first_subsets(start, z, replicates)

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        return search.search(self.problem, z, starts, steps, room)

    def null(self, block: fs.Block, slope_scale: float) -> NormalNull:
        null, groups = super().null(block, slope_scale), groups_of(self.problem)
        if groups.pooled:
            return null
        fitted = self.replayed(block, "coef").coef[0, 0] @ self.problem.design.columns
        residual, member = (block.working[0] - fitted).T, block.in_subset()[0, 0]
        parts = [residual[member & (groups.codes == g)] for g in range(len(groups.sizes))]
        roots = np.array([np.linalg.qr(part / math.sqrt(len(part) - 1), mode="r") for part in parts])
        roots *= np.where(np.diagonal(roots, axis1=1, axis2=2) < 0, -1, 1)[:, :, None]
        return replace(null, roots=roots, covariance_of=groups.codes)

    def distance(self, block: fs.Block) -> Array:
        return allocation.rules(self.problem, block.working, block.searches, "distance").distance

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        found = allocation.rules(self.problem, block.working, block.searches, "limits")
        return found.largest, found.smallest

    def posterior(self, block: fs.Block, y: Array | None = None) -> Array:
        targets = None if y is None else self._new_values(y, block.power)
        return allocation.rules(
            self.problem, block.working, block.searches, "posterior", targets=targets
        ).posterior

    def group_scatter(self, block: fs.Block) -> GroupScatter:
        rules = allocation.rules(self.problem, block.working, block.searches)
        return GroupScatter(rules.size, rules.log_det[..., :-1], rules.log_det[..., -1])

    def _new_values(self, y: Array, lam: Array) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            z = self.working(y[None], lam)
        for j in np.flatnonzero(lam == 1):
            # Untransformed, zeros and negatives are fine, though they have no logarithm.
            if np.isinf((scale := self.problem.scales[j]).kink):
                z[0, j] = (y[:, j] / scale.centre - 1) / self.problem.sizes(lam)[0, j]
        return z
