"""`Step`: what a monitor of the simple form is given, for one step of one search."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fstensor._jit import Array
from fstensor.errors import InputError
from fstensor.forward.record import advance
from fstensor.forward.replay import replay
from fstensor.plugin.block import Block, StepFit, read_only

# A result per unit is computed for a run of steps at once, of about this many values in all.
_VALUES_AHEAD = 2**20


class _Shared:
    """What the steps of a block have in common, computed when the first of them asks."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.problem = block.model.problem
        # For each method of the block, the last run that was computed: (search, first step), and its values.
        self._runs: dict[str, tuple[tuple[int, int], Array]] = {}

    @cached_property
    def fit(self) -> StepFit:
        return self.block.fit()

    @cached_property
    def params(self) -> Array:
        return self.block.params()

    @cached_property
    def least_squares(self) -> Array:
        """Coefficients for the working scale."""
        block = self.block
        return replay(self.problem.design, block.working, block.logs, block.searches, "coef").coef

    @cached_property
    def zw(self) -> tuple[Array, Array]:
        """The transformed responses and constructed variables, each (replicate, unit, response).

        They are unweighted and on a common scale, but not yet normalised for a subset.
        """
        block = self.block
        problem = self.problem
        if not block.model.can("power"):
            raise InputError(f"The model {block.model.name!r} does not transform its response: use step.y.")
        z_size, w_size = problem.sizes(block.power)
        both = self.unweighted(problem.transformed(block.logs, block.power, constructed=True))
        z, w = np.split(both, 2, axis=1)
        return z.swapaxes(1, 2), w.swapaxes(1, 2) * (w_size / z_size)

    def unweighted(self, values: Array) -> Array:
        return values if self.problem.root_weights is None else values / self.problem.root_weights

    def per_unit(self, method: str, search: int, step_index: int) -> Array:
        """One step of the block's `distance` or `residual`, without computing it for all steps."""
        length = max(1, _VALUES_AHEAD // len(self.block.X))
        first = step_index - step_index % length
        if method not in self._runs or self._runs[method][0] != (search, first):
            run = self.block.at(self.block.m[first : first + length], slice(search, search + 1))
            self._runs[method] = (search, first), getattr(run, method)()[0]
        return self._runs[method][1][step_index - first].copy()


class Step:
    """One step of one search. Arrays cover all n units, and each is computed on first use.

    With one response, `lam` is a number and `y`, `z`, `w`, `coef` and `residual` have no response axis.
    With several it comes last. `z` is normalised by the geometric mean, or the Jacobian, of this subset.
    """

    def __init__(self, shared: _Shared, search: int, step_index: int, in_subset: Array) -> None:
        self._shared = shared
        self._block = shared.block
        self._search = search
        self._at = (search, step_index)
        self.m = int(self._block.m[step_index])
        self.in_subset = in_subset
        self.X = self._block.X
        self.groups = self._block.groups

    @property
    def lam(self) -> float | Array:
        """The hypothesis. Under the extended family it holds λ₊ and λ₋."""
        return self._block.lam if len(self._block.lam) > 1 else float(self._block.lam[0])

    @property
    def y(self) -> Array:
        """This replicate's responses, untransformed."""
        return _by_response(self._block.y[self._search])

    @cached_property
    def z(self) -> Array:
        """The transformed responses."""
        z = self._shared.zw[0][self._search]
        _, gain, offset = self._normalisation
        return _by_response(gain * (z + offset))

    @cached_property
    def w(self) -> Array:
        """The constructed variable ∂z/∂λ, up to a constant where X spans one."""
        z, w = (values[self._search] for values in self._shared.zw)
        mean_log, gain, _ = self._normalisation
        mean_log = self._shared.problem.transform(self._block.power).by_response(mean_log)
        return _by_response(gain * (w - mean_log * z))

    @cached_property
    def coef(self) -> Array:
        """The coefficients of the fit to the subset."""
        return _by_response(self._shared.fit.coef[self._at].copy())

    @cached_property
    def params(self) -> Array:
        """The model's estimates from the subset, in one dimension."""
        return self._shared.params[self._at].copy()

    @cached_property
    def distance(self) -> Array:
        """How far each unit lies from the fit, by the model's own measure."""
        return self._shared.per_unit("distance", *self._at)

    @cached_property
    def residual(self) -> Array:
        """In a linear model z − X·coef, without the cancellation of that subtraction; else the model's."""
        shared = self._shared
        if not self._block.model.can("linear"):
            return _by_response(shared.per_unit("residual", *self._at))
        fitted = shared.least_squares[self._at] @ shared.problem.design.columns
        residual = shared.unweighted(self._block.working[self._search] - fitted)
        _, gain, _ = self._normalisation
        return _by_response(gain * residual.T)

    @cached_property
    def _normalisation(self) -> tuple[Array, Array, Array]:
        """The subset's mean log response, and the gain and offset that normalise z for it."""
        mean_log = self._block.logs[self._search][:, self.in_subset].mean(axis=1)
        return mean_log, *self._shared.problem.normalisation(self._block.power, mean_log)


def steps_of(block: Block) -> Iterator[Step]:
    """Every step of every search, search by search."""
    shared = _Shared(block)
    for search, events in enumerate(block.searches.events):
        member = np.zeros(len(block.X), dtype=np.bool_)
        position = 0
        size = 0
        for step_index, m in enumerate(block.m.tolist()):
            position = advance(events, position, size, m, member)
            size = m
            yield Step(shared, search, step_index, read_only(member.copy()))


def _by_response(values: Array) -> Array:
    """The values without their last axis, if there is only one response."""
    return values if values.shape[-1] > 1 else values[..., 0]
