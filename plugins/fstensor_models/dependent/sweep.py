"""Every unit's error of prediction from the subset without itself, kept up as units join and leave.

Extend V by a row for each coefficient, with infinite variance, and one for each response. Sweep that
matrix on the subset (Goodnight, 1979). Its diagonal and its column for z then hold, for a unit outside,
the variance and the error of its prediction, and for one inside, −Pᵢᵢ and (Pz)ᵢ, where
P = V⁻¹ − V⁻¹X(X′V⁻¹X)⁻¹X′V⁻¹. On either side the distance is |residual| / √|diagonal|.

A unit that changes sides adds a matrix of rank one. These are held back, and only the column of the next
unit to move is brought up to date, so a move costs O(n) until a batch is folded in.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, leaf, numpy_fallback
from fstensor_models.dependent.errors import Covariance, Kernels
from fstensor_models.dependent.likelihood import triangle

# So many changes are held back before they are folded in.
BATCH = 64
# Where a sweep can be started afresh in a time of n, that is quicker than more moves than this.
MOST_MOVES = 16
# V is scaled to about 1. A member with less precision than this alone determines a coefficient.
ESSENTIAL = 1e-8
# A member leaves only if it is farther than the nearest unit outside, and than this many of the subset's s.
_LEAVES_BEYOND = 2.0


class State(NamedTuple):
    """The swept matrix, as far as it is kept up."""

    member: Array  # (n,), like the next two
    diagonal: Array
    residual: Array  # the column for z
    corner: Array  # of the further rows: cov(β̂)/σ², −β̂, and minus the residual cross-products
    border: Array  # (unit, further row), before the pending changes
    pending: Array  # (change, unit + further row)
    weight: Array  # (change,)
    held: Array  # (1,): how many changes are pending
    k: int  # coefficients; the row of z comes next


@leaf
def _add_pending(state: State, unit: int, column: Array) -> None:
    """Add the pending changes to the unit's column."""
    pending = state.pending
    count = state.held[0]
    for q in range(0, count - 3, 4):  # four at a time, for fewer passes over the column
        a = pending[q]
        b = pending[q + 1]
        c = pending[q + 2]
        d = pending[q + 3]
        of_a = state.weight[q] * a[unit]
        of_b = state.weight[q + 1] * b[unit]
        of_c = state.weight[q + 2] * c[unit]
        of_d = state.weight[q + 3] * d[unit]
        for i in range(column.size):
            column[i] = column[i] + of_a * a[i] + of_b * b[i] + of_c * c[i] + of_d * d[i]
    for q in range(count - count % 4, count):
        a = pending[q]
        of_a = state.weight[q] * a[unit]
        for i in range(column.size):
            column[i] += of_a * a[i]


@numpy_fallback(_add_pending)
def _add_pending_in_numpy(state: State, unit: int, column: Array) -> None:
    held = slice(state.held[0])
    terms = (state.weight[held] * state.pending[held, unit])[:, None] * state.pending[held]
    column[:] = np.vstack([column, terms]).cumsum(axis=0)[-1]


@leaf
def _pivot(state: State, unit: int, column: Array) -> None:
    """Sweep the unit into the subset or out of it, given its column of `Conditioned.base`."""
    diagonal = state.diagonal
    residual = state.residual
    n = state.member.size
    for j in range(state.corner.shape[0]):
        column[n + j] = state.border[unit, j]
    _add_pending(state, unit, column)
    side = -1.0 if state.member[unit] else 1.0
    pivot = side * max(side * diagonal[unit], 1e-12)
    unit_residual = residual[unit]
    column[unit] = pivot - side
    column[n + state.k] = unit_residual
    weight = -1.0 / pivot
    _add_change(state, column, weight, unit_residual)
    diagonal[unit] = weight
    residual[unit] = side * unit_residual / pivot
    state.member[unit] = side > 0
    state.weight[state.held[0]] = weight
    state.held[0] += 1


@leaf
def _add_change(state: State, column: Array, weight: float, unit_residual: float) -> None:
    """Add weight·column·column′ to the diagonal, the column for z and the corner."""
    diagonal = state.diagonal
    residual = state.residual
    corner = state.corner
    n = state.member.size
    for i in range(n):
        diagonal[i] += weight * column[i] * column[i]
        residual[i] += weight * column[i] * unit_residual
    for i in range(corner.shape[0]):
        for j in range(corner.shape[0]):
            corner[i, j] += weight * column[n + i] * column[n + j]


@numpy_fallback(_add_change)
def _add_change_in_numpy(state: State, column: Array, weight: float, unit_residual: float) -> None:
    n = state.member.size
    weighted = weight * column
    state.diagonal[:] += weighted[:n] * column[:n]
    state.residual[:] += weighted[:n] * unit_residual
    state.corner[:] += weighted[n:, None] * column[n:]


@leaf
def _boundary(state: State) -> tuple[float, int, float, int]:
    """The greatest squared distance inside and the least outside, each with its unit or −1."""
    residual = state.residual
    diagonal = state.diagonal
    member = state.member
    greatest = 0.0
    farthest = ZERO - 1
    least = math.inf
    nearest = ZERO - 1
    for i in range(member.size):
        # The diagonal is negative inside, so both tests nearly always fail, whichever side a unit is on.
        square = residual[i] * residual[i]
        size = diagonal[i]
        if (square > -greatest * size) & (size < -ESSENTIAL) and member[i]:
            greatest = -square / size
            farthest = i
        if square <= least * size and not member[i] and square / size < least:
            least = square / size
            nearest = i
    for i in range(member.size if nearest < 0 else 0):  # none has a finite distance
        if nearest < 0 and not member[i]:
            nearest = i
    return greatest, farthest, least, nearest


@leaf
def _store(state: State, limits: Array, corner: Array, per_unit: Array) -> None:
    """Keep one step's results, as `search.replay` returns them."""
    limits[0], _, limits[1], _ = _boundary(state)
    for i in range(corner.shape[0]):
        for j in range(corner.shape[0]):
            corner[i, j] = state.corner[i, j]
    for i in range(per_unit.shape[1]):
        per_unit[0, i] = state.residual[i]
        per_unit[1, i] = state.diagonal[i]


def kernels(column_of: Callable[[Any, int, Array], None]) -> Kernels:
    """The loops for one family, whose leaf `column_of(base, unit, out)` gives a column of its swept V."""

    @fs.kernel(allocates=False)
    def grow(state: State, base: Any, moves: Array) -> int:
        """Take steps of one unit, each written in a row of `moves`, until the batch is full. Counts them."""
        members = -1
        for i in range(state.member.size):
            members += 1 if state.member[i] else 0
        for step in range(moves.shape[0]):
            if state.held[0] + 3 > state.weight.size:
                return step
            size = 0
            members = members + 1
            leaves_beyond = (
                -_LEAVES_BEYOND * _LEAVES_BEYOND * state.corner[state.k, state.k] / (members - state.k)
            )
            for move in range(3):
                greatest, farthest, least, unit = _boundary(state)
                if move == 0 and farthest >= 0 and greatest > max(least, leaves_beyond):
                    unit = farthest
                side = -1 if state.member[unit] else 1
                column_of(base, unit, state.pending[state.held[0]])
                _pivot(state, unit, state.pending[state.held[0]])
                moves[step, move] = side * (unit + 1)
                size = size + side
                if size > 0:
                    break
        return moves.shape[0]

    @fs.kernel(allocates=False)
    def follow(
        state: State, base: Any, units: Array, ends: Array, limits: Array, corners: Array, per_unit: Array
    ) -> None:
        """Move these units in or out, in turn. After each count of moves in `ends`, store a step."""
        step = 0
        for done in range(units.size + 1):
            if step < ends.size and ends[step] == done:
                _store(state, limits[step], corners[step], per_unit[step])
                step += 1
            if done < units.size:
                column_of(base, units[done], state.pending[state.held[0]])
                _pivot(state, units[done], state.pending[state.held[0]])

    return Kernels(grow, follow)


def standardised(residual: Array, diagonal: Array) -> Array:
    """The signed distances, in the unit of z. A member that cannot be left out has 0."""
    size = np.abs(diagonal)
    return np.where(size > ESSENTIAL, residual / np.sqrt(np.maximum(size, ESSENTIAL)), 0.0)


class Sweep:
    """The generalised least-squares fit to a subset at a fixed θ, which units can join and leave.

    `columns` (column, unit) are the design, of full rank in the subset, then z, then `more` responses.
    """

    def __init__(
        self, covariance: Covariance, theta: Array, member: Array, columns: Array, more: int = 0
    ) -> None:
        self.covariance = covariance
        self.theta = theta
        self.columns = columns
        self.k = len(columns) - 1 - more
        self._pending = np.empty((self.k + BATCH, sum(columns.shape)))  # large, so every restart reuses it
        self.restart(member)

    def restart(self, member: Array) -> None:
        """Sweep afresh on these members."""
        count, n = self.columns.shape
        k = self.k
        self.conditioned = self.covariance.condition(self.theta, member, self.columns)
        root = triangle(self.conditioned.whitened)
        inverse = np.linalg.inv(root[:k, :k]).T
        # Allowing for the estimated coefficients is itself a change of rank k.
        pending = self._pending
        pending[:k] = np.hstack([inverse @ self.conditioned.swept[:k], inverse, -root[:k, k:]])
        units = pending[:k, :n]
        corner = np.zeros((count, count))
        corner[:k] = inverse.T @ pending[:k, n:]
        corner[k:] = np.hstack([corner[:k, k:].T, -root[k:, k:].T @ root[k:, k:]])
        border = np.zeros((n, count))
        border[:, k:] = self.conditioned.swept[k:].T
        diagonal = self.conditioned.diagonal + np.einsum("ji,ji->i", units, units)
        residual = self.conditioned.swept[k] - root[:k, k] @ units
        weight = np.ones(k + BATCH)
        self.state = State(
            member.copy(), diagonal, residual, corner, border, pending, weight, np.array([k]), k
        )

    @property
    def room(self) -> int:
        """How many more changes can be held back."""
        return len(self.state.weight) - int(self.state.held[0])

    @property
    def errors(self) -> Array:
        """The signed distances (n,), in the unit of z."""
        return standardised(self.state.residual, self.state.diagonal)

    @property
    def restarts(self) -> bool:
        """Whether `fold` sweeps afresh, as for a series, rather than updating a stored matrix."""
        return type(self.covariance).absorb is None

    @property
    def squares(self) -> float:
        """The residual sum of squares z′Pz."""
        return max(-float(self.state.corner[self.k, self.k]), 0.0)

    def fold(self) -> None:
        """Make room for a batch of changes."""
        state = self.state
        n = len(self.state.member)
        absorb = type(self.covariance).absorb
        if absorb is None:
            self.restart(state.member)
            return
        rows = state.pending[: state.held[0]]
        weight = state.weight[: state.held[0]]
        absorb(self.conditioned.base, rows[:, :n], weight)
        state.border[:] += (rows[:, :n].T * weight) @ rows[:, n:]
        state.held[0] = 0

    def move(self, units: Array) -> None:
        """Each of these units leaves the subset if it is in, and else joins."""
        if len(units) > MOST_MOVES and self.restarts:
            member = self.state.member.copy()
            member[units] ^= True
            self.restart(member)
            return
        no_steps = np.empty(0, dtype=np.int64), np.empty((0, 2)), np.empty((0, 0, 0)), np.empty((0, 0, 0))
        for first in range(0, len(units), BATCH):
            part = units[first : first + BATCH]
            if self.room < len(part):
                self.fold()
            self.covariance.kernels.follow(self.state, self.conditioned.base, part, *no_steps)
