"""The data on one scale after another: the normal rule's suspects, judged by the law of the bulk."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fstensor._jit import Array
from fstensor.answer.bulk.account import Account, account, extended
from fstensor.answer.bulk.capture import uncaptured
from fstensor.answer.bulk.law import Shape, fit_law
from fstensor.answer.bulk.populations import two_populations
from fstensor.answer.bulk.sample import Regressors
from fstensor.answer.normal_rule import Replicate, Verdict, judge
from fstensor.answer.power.responses import Responses
from fstensor.forward import record

# From this many units, a law is chosen on an even sample of `_THINNED` and then fitted to all.
LARGE, _THINNED = 5000, 4000


@dataclass(frozen=True)
class Look:
    power: Array
    outlier: Array
    bulk: Array  # the units to which the law is fitted: no outlier, pile or second population
    second: Array  # the units of a second population
    distance: Array
    signal: float
    exact: bool
    accounts: tuple[Account, ...]  # one, or one for each group that is large enough
    verdict: Verdict | None  # of the normal rule, where it was asked
    size: Array  # of each unit's errors, up to a factor


class Looks:
    """Each scale is examined once. The stored searches of the replicate are used where they serve."""

    def __init__(self, replicate: Replicate, regressors: Regressors | None = None) -> None:
        """`regressors` are those of the problem, if they are at hand."""
        self._replicate, self.state, self.problem = replicate, replicate.state, replicate.problem
        self.responses = Responses.of(self.problem, regressors)
        self._seen: dict[tuple[float, ...], Look] = {}

    @cached_property
    def thinned(self) -> Array:
        """Rows spread evenly over the values of the first response, whatever the order of the table."""
        n, p, _ = self.problem.shape
        if n <= max(LARGE, 40 * p):
            return np.arange(n)
        order = np.lexsort([self.responses.X @ np.sqrt(np.arange(2.0, p + 2)), *self.problem.y.T[::-1]])
        size = max(_THINNED, 30 * p)
        return order[((np.arange(size) + 0.5) * n / size).astype(int)]

    @cached_property
    def thinned_responses(self) -> Responses:
        return self.responses.take(self.thinned) if self.is_large else self.responses

    @property
    def is_large(self) -> bool:
        return len(self.thinned) < len(self.problem.y)

    def at(self, power: Array, hypothesis: int | None = None) -> Look:
        if (key := tuple(power)) not in self._seen:
            with np.errstate(all="ignore"):
                self._seen[key] = (
                    self._of_groups(power) if self.problem.groups else self._one(power, hypothesis)
                )
        return self._seen[key]

    def _one(self, power: Array, hypothesis: int | None) -> Look:
        state, sample, verdict, found = self.state, self.responses.sample(power), None, None
        gaps = np.abs(state.search_power - power).sum(axis=1)
        nearest = int(gaps.argmin()) if hypothesis is None else hypothesis
        core = self._core(nearest) if self.is_large else None
        if core is not None:
            # The normal rule is the dear part, and has no say where the bulk is not normal.
            part = account(self.thinned_responses.sample(power), ~core[self.thinned], tested=False)
            if not part.is_normal or part.is_coarse:
                found = extended(part, self.thinned, sample, ~core)
        if found is None:
            verdict, among = judge(self._replicate, power, nearest), 0 if self._replicate.record else state.n
            suspects = verdict.outlier if self.is_large else uncaptured(sample, verdict.outlier)
            found = account(
                sample, suspects, among=among, even=core is not None, verdict_only=self._replicate.simulated
            )
        return _look(power, found, verdict, self.responses.at_limit)

    def _core(self, hypothesis: int) -> Array | None:
        """The half of the units that a stored search took first."""
        steps, n = self.state.steps, self.state.n
        half = steps[(steps >= n / 2) & (steps <= 0.6 * n)][:1]
        if not (self._replicate.record and half.size):
            return None
        return record.subsets(self._replicate.record(hypothesis), half, n)[0, 0]

    @cached_property
    def _groups(self) -> list[tuple[Array, "Looks"]]:
        return [(rows, Looks(one)) for rows, one in self._replicate.groups()]

    def _of_groups(self, power: Array) -> Look:
        """Each group is examined alone. One that is too small for that has no outliers."""
        sample, n = self.responses.sample(power), len(self.problem.y)
        outlier, second, bulk = np.zeros(n, np.bool_), np.zeros(n, np.bool_), sample.usable.copy()
        pooled = fit_law(sample, Shape.plain(n), bulk)
        distance, size = pooled.distance, np.ones(n)
        accounts: list[Account] = []
        for rows, looks in self._groups:
            look = looks.at(power)
            accounts += look.accounts
            # A value that most of a group shares, as rounding gives, says nothing about its other units.
            if not look.exact:
                outlier[rows], second[rows], distance[rows] = look.outlier, look.second, look.distance
                own = fit_law(sample.take(rows), Shape.plain(len(rows)), look.bulk)
                size[rows] = np.exp((own.log_size[0] - pooled.log_size[0]) / len(power))
        bulk &= ~outlier & ~second
        return Look(
            power, outlier, bulk, second, distance, _step(outlier), False, tuple(accounts), None, size
        )


def _look(power: Array, found: Account, verdict: Verdict | None, at_limit: Array) -> Look:
    law, outlier = found.law, found.outlier
    exact = law.is_exact or (
        verdict is not None and verdict.exact and np.array_equal(outlier, verdict.outlier)
    )
    second = np.zeros_like(outlier)
    if 2 * (outlier & at_limit).sum() > at_limit.sum():  # it is the pile that lies apart, not these units
        outlier = outlier & ~at_limit
    elif not exact and (split := two_populations(law)) is not None:
        second, outlier = split
    stands = verdict is not None and np.array_equal(outlier, verdict.outlier)
    signal = verdict.signal if verdict is not None and stands else _step(outlier)
    return Look(
        power, outlier, law.bulk & ~second, second, law.distance, signal, exact, (found,), verdict, law.size
    )


def _step(outlier: Array) -> float:
    """The size of the subset that holds all but the outliers."""
    return float((~outlier).sum()) if outlier.any() else np.nan
