"""The fast form of the contract: a block of searches under one hypothesis, as arrays."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fstensor._jit import Array
from fstensor.errors import InputError
from fstensor.forward import record
from fstensor.forward.likelihood import Estimate
from fstensor.forward.record import Searches

# Values per unit that one run of steps may hold.
_RUN_VALUES = 2**22


class StepFit(NamedTuple):
    """The fit to the subset, with z normalised by the subset. Leading axes are (replicate, m)."""

    rank: Array
    coef: Array  # (term, response)
    t_stat: Array  # (term, response)
    s: Array  # (response,): the root of the residual mean square
    r2: Array  # (response,)
    shift: Array  # (response,): the subset's squared changes in fit since the last step, summed, over s²


class Scatter(NamedTuple):
    """Leading axes are (replicate, m)."""

    dof: Array  # m less the rank of X in the subset
    root: Array  # (2v, 2v), upper triangular: root′root holds the cross-products of the residuals of (z, w)


class GroupScatter(NamedTuple):
    """Leading axes are (replicate, m). Determinants are of cross-products about the group means."""

    size: Array  # (group,)
    log_det: Array  # (group,)
    pooled_log_det: Array


class Block:
    """Searches that share X and λ. Results have leading axes (replicate, m) and are computed on request.

    Attributes: `m` (the steps wanted, increasing), `lam` (response,), `y` (replicate, unit, response),
    `X` (unit, term), `responses` (their names), `varied` (under fs.around, the response being varied),
    `groups` (each unit's group number, or None), the record as `events` and `steps`, and the `model`.
    For a model's kernels, which may not change them, `searches` and `power` hold the record and λ.

    `refits` are the steps at which the search fitted its model: all of them, unless it is large. A model
    replays only those and the steps `m`, which between them are `searches.steps`.
    """

    def __init__(
        self,
        model: Any,  # an fs.Model, whose methods take blocks
        searches: Searches,
        y: Array,
        lam: Array,
        responses: tuple[str, ...],
        varied: str | None = None,
        refits: Array | None = None,
        search_with: Callable[[Array, tuple[int, ...]], Array] | None = None,  # from y and terms to records
    ) -> None:
        self.model = model
        self._search_with = search_with
        self._refits = refits
        self.searches = (
            searches if refits is None else searches._replace(steps=np.union1d(refits, searches.m))
        )
        self.power = lam
        problem = model.problem
        self.events, self.steps, self.m = map(read_only, searches)
        self.refits = self.steps if refits is None else read_only(refits)
        self.y = read_only(y)
        self.X = read_only(problem.X)
        self.lam = read_only(lam)
        self.responses = responses
        self.varied = varied
        self.groups = None if problem.groups is None else read_only(problem.groups.codes)

    @cached_property
    def working(self) -> Array:
        """The model's working values (replicate, response, unit)."""
        return self.model.working(self.y, self.power)

    @cached_property
    def logs(self) -> Array:
        """The centred logarithms (replicate, response, unit) from which powers are computed."""
        return self.model.problem.logs(self.y)

    def at(self, m: Sequence[int] | Array, replicates: slice | Array = slice(None)) -> "Block":
        """The same searches, or some of them, at other steps."""
        sizes = np.array(m, dtype=np.int64)
        if not (np.isin(sizes, self.steps).all() and (np.diff(sizes) > 0).all()):
            raise InputError(f"The steps {sizes.tolist()} must increase and be among those of the search.")
        searches = Searches(self.searches.events[replicates], self.steps.copy(), sizes)
        return self._replaced(searches, self.y[replicates])

    def searched_with(self, terms: Sequence[int]) -> "Block":
        """New searches of the same responses, each from its own start, with only these columns of X.

        The block keeps the whole model, which is then fitted to the subsets of those searches.
        """
        if self._search_with is None:
            raise InputError("Only the block that a monitor is given can be searched again.")
        events = self._search_with(self.y, tuple(terms))
        return self._replaced(Searches(events, self.steps.copy(), self.m.copy()), self.y)

    def _replaced(self, searches: Searches, y: Array) -> "Block":
        return Block(
            self.model, searches, y, self.power, self.responses, self.varied, self._refits, self._search_with
        )

    def in_runs(self) -> Iterator["Block"]:
        """The block in runs of steps that are short enough for arrays per unit."""
        length = max(1, _RUN_VALUES // self.y.size)
        for first in range(0, len(self.m), length):
            yield self if length >= len(self.m) else self.at(self.m[first : first + length])

    def in_subset(self) -> Array:
        """Membership (replicate, m, unit)."""
        return record.subsets(self.searches.events, self.searches.m, len(self.X))

    def scatter(self) -> Scatter:
        """The residual cross-products of the responses z and their constructed variables w.

        Each response and its constructed variable are in one arbitrary unit, which tests do not depend on.
        """
        return Scatter(*map(np.ascontiguousarray, self.model.scatter(self)))

    def fit(self) -> StepFit:
        """The fit to each subset: `rank`, `coef`, `t_stat`, `s`, `r2` and `shift`."""
        return self.model.fit(self)

    def params(self) -> Array:
        """The model's estimates (replicate, m, parameter)."""
        return self.model.params(self)

    def residual(self) -> Array:
        """Residuals (replicate, m, unit, response) in one unit throughout: that of z normalised at m = n."""
        return self.model.residual(self)

    def leverage(self) -> Array:
        """x′(X′X)⁻¹x (replicate, m, unit) with the subset's X; NaN if it leaves the unit's fit open."""
        return self.model.leverage(self)

    def distance(self) -> Array:
        """Distances (replicate, m, unit), not squared; with groups, from the unit's own."""
        return self.model.distance(self)

    def limits(self) -> tuple[Array, Array]:
        """The largest distance inside the subset and the smallest outside: (replicate, m), or per group.

        In regression with one response, the second is the smallest deletion residual.
        """
        largest, smallest = self.model.limits(self)
        return largest, np.where(np.isinf(smallest), np.nan, smallest)

    def estimate(self, free: Sequence[str], common: bool = False) -> Estimate:
        """Maximum likelihood for the λ of the `free` responses, or for one `common` to them."""
        if self.model.problem.has_sides:
            raise InputError(
                "A power for each sign is not estimated along the search. Use ds.fs.recommend()."
            )
        chosen = np.isin(self.responses, free)
        return self.model.estimate(self, np.where(chosen, 0 if common else np.cumsum(chosen) - 1, -1))

    def posterior(self) -> Array:
        """Posterior probabilities (replicate, m, unit, group)."""
        return self.model.posterior(self)

    def group_scatter(self) -> GroupScatter:
        """Each group's `size` in the subset and its `log_det`, and the `pooled_log_det`."""
        return self.model.group_scatter(self)


def read_only(array: Array) -> Array:
    """A view through which a monitor cannot change what other monitors see."""
    view = array.view()
    view.flags.writeable = False
    return view
