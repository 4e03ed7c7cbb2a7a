"""The simple form of the contract: one step of one search."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fstensor.engine.compiling import Array
from fstensor.engine.stepping.record import advance
from fstensor.plugin.block import Block, Fit, read_only


class _Shared:
    """What the steps of a block have in common, computed when the first of them asks."""

    def __init__(self, block: Block) -> None:
        self.block = block

    @cached_property
    def fit(self) -> Fit:
        return self.block.fit()

    @cached_property
    def working(self) -> tuple[Array, Array, Array, Array]:
        """Coefficients for the working scale, the subset's mean log, and the normalisation."""
        fits = self.block._replay("coef")
        return fits.coef, fits.mean_log, *self.block._problem.normalisation(self.block._lam, fits.mean_log)

    @cached_property
    def w(self) -> Array:
        block = self.block
        z_size, w_size = block._problem.sizes(block._lam)
        values = block._problem.transformed(block._logs, block._lam, constructed=True)
        return values[:, len(z_size) :] * (w_size / z_size)[:, None]


class Step:
    """One step of one search. Arrays cover all n units, and each is computed on first use.

    With one response, `lam` is a number and `y`, `z`, `w`, `coef` and `residual` have no response axis.
    With several it comes last. `z` is normalised by the geometric mean, or the Jacobian, of this subset.
    """

    def __init__(self, shared: _Shared, search: int, slot: int, in_subset: Array) -> None:
        self._shared, self._block, self._at = shared, shared.block, (search, slot)
        self.m = int(self._block.m[slot])
        self.in_subset, self.X, self.groups = in_subset, self._block.X, self._block.groups

    @property
    def lam(self) -> float | Array:
        return self._block.lam if len(self._block.lam) > 1 else float(self._block.lam[0])

    @property
    def y(self) -> Array:
        return _by_response(self._block.y[self._at[0]])

    @cached_property
    def z(self) -> Array:
        _, _, gain, offset = self._shared.working
        return _by_response(gain[self._at] * (self._block._z[self._at[0]].T + offset))

    @cached_property
    def w(self) -> Array:
        """The constructed variable ∂z/∂λ, up to a constant where X spans one."""
        _, mean_log, gain, _ = self._shared.working
        z, w = self._block._z[self._at[0]].T, self._shared.w[self._at[0]].T
        return _by_response(gain[self._at] * (w - mean_log[self._at] * z))

    @cached_property
    def coef(self) -> Array:
        return _by_response(self._shared.fit.coef[self._at].copy())

    @cached_property
    def residual(self) -> Array:
        """z − X·coef, computed without the cancellation that the subtraction can have."""
        coef, _, gain, _ = self._shared.working
        fitted = coef[self._at] @ self._block._problem.design.columns
        return _by_response(gain[self._at] * (self._block._z[self._at[0]] - fitted).T)


def steps_of(block: Block) -> Iterator[Step]:
    """Every step of every search, search by search."""
    shared = _Shared(block)
    for search, events in enumerate(block._searches.events):
        member, position, size = np.zeros(len(block.X), dtype=np.bool_), 0, 0
        for slot, m in enumerate(block.m.tolist()):
            position, size = advance(events, position, size, m, member), m
            yield Step(shared, search, slot, read_only(member.copy()))


def _by_response(values: Array) -> Array:
    return values if values.shape[-1] > 1 else values[..., 0]
