"""The likelihood in λ on one fixed set of units."""

from collections.abc import Sequence

import numpy as np

from fstensor._jit import Array
from fstensor.forward.likelihood import log_objective, maximise
from fstensor.forward.problem import Problem
from fstensor.forward.replay import Searches


class SubsetLikelihood:
    """Deviances are −2·log-likelihood up to a constant, so their differences are likelihood ratios."""

    def __init__(self, problem: Problem, member: Array) -> None:
        self.problem, self.member, self.size = problem, member, int(member.sum())
        joins = np.argsort(~member, kind="stable").astype(np.int32)[None] + 1
        self._search = Searches(joins, np.unique([self.size, len(member)]), np.array([self.size]))
        self._logs = problem.logs(problem.y[None])

    def deviance(self, lam: Array) -> float:
        return float(self.size * log_objective(self.problem, self._logs, lam, self._search)[0][0, 0])

    def minimum(self, lam: Array, free: Sequence[int]) -> tuple[Array, float]:
        """The estimate over the `free` components, the rest held at `lam`, and its deviance; or NaN."""
        if not len(free):
            return lam, self.deviance(lam)
        parameter = np.full(len(lam), -1)
        parameter[np.sort(free)] = np.arange(len(free))
        estimate = maximise(self.problem, self._logs, lam, self._search, parameter)
        return estimate.lam[0, 0], self.deviance(lam) - float(estimate.ratio[0, 0])

    def with_value(self, lam: Array, j: int, value: float, free: Sequence[int]) -> tuple[Array, float]:
        """`minimum` with component j fixed at `value`."""
        return self.minimum(np.where(np.arange(len(lam)) == j, value, lam), [k for k in free if k != j])


def transformable(problem: Problem) -> list[int]:
    return [j for j, scale in enumerate(problem.scales) if scale.has_logs]
