"""What a regression with dependent errors is made of: a mean, and a family of covariances V(θ)."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Problem, Rows

# From θ to rows (column, unit) whose cross-products are those in V⁻¹, and log|V|.
Whitener = Callable[[Array], tuple[Array, float]]
# The most units of a run of outliers in time, or of a pocket of them in space.
_WIDEST = 10


class Mean(NamedTuple):
    """The design (column, unit). Its first `diffuse` coefficients are integrated out, not maximised."""

    columns: Array
    diffuse: int

    def plus(self, column: Array) -> "Mean":
        return Mean(np.vstack([self.columns, column]), self.diffuse)


class Kernels(NamedTuple):
    """The compiled loops of a search and of its replay, which `sweep.kernels` makes for each family."""

    grow: Callable[..., int]
    follow: Callable[..., None]


class Conditioned(NamedTuple):
    """V swept on a subset S: −V⁻¹ within S, the covariance given S outside, and the weights between."""

    base: Any  # all that the kernels need to produce one column of that matrix
    diagonal: Array
    swept: Array  # (column, unit): V⁻¹x within S, and outside it the error of predicting x from S
    whitened: Array


class Covariance:
    """θ begins with `variances` numbers to which V is proportional, the first being of independent noise.

    The likelihood is maximised over coordinates x, in which V has no scale and every bound is a box.
    """

    kernels: ClassVar[Kernels]
    names: tuple[str, ...]
    variances: int
    size: int
    bounds: Array  # (coordinate, 2)
    blocks: ClassVar[tuple[int | None, int | None]] = (None, None)  # for a rough estimate, and a final one
    has_shifts: ClassVar[bool] = False  # whether `sums` ends in a column for lasting shifts

    @property
    def width(self) -> int:
        return min(_WIDEST, max(1, self.size // 5))

    @property
    def neighbours(self) -> Array:
        """(unit, width): each unit, then those that could share a run or pocket with it. n is for none."""
        raise NotImplementedError

    def sums(self, values: Array) -> Array:
        """(unit, width): the sums of `values` over each unit's first 1, 2, … `neighbours`."""
        return np.append(values, 0.0)[self.neighbours].cumsum(axis=1)

    def precision(self, conditioned: Conditioned, member: Array) -> Array:
        """1′V⁻¹1 over the members of each set that `sums` adds up."""
        raise NotImplementedError

    def from_surroundings(self, values: Array) -> Array:
        """The values less a robust level, from farther around each unit than any run or pocket reaches."""
        raise NotImplementedError

    def is_peak(self, values: Array) -> Array:
        """Whether each value is the greatest within that reach. By default only the greatest of all is."""
        return np.arange(self.size) == np.argmax(values)

    def grid(self, fine: bool) -> Array:
        """Points x (point, coordinate). The likelihood is maximised from the best of them."""
        raise NotImplementedError

    def theta(self, x: Array) -> Array:
        """The θ at the coordinates x, up to the scale of V."""
        raise NotImplementedError

    def scaled(self, theta: Array, factor: float) -> Array:
        """The θ of `factor` times V."""
        return np.append(theta[: self.variances] * factor, theta[self.variances :])

    def whitener(self, member: Array, columns: Array, block: int | None) -> Whitener:
        """The `Whitener` of the members' columns.

        For speed, it may treat blocks of up to `block` neighbours as independent of each other.
        """
        raise NotImplementedError

    def whitening(self, theta: Array, member: Array) -> Callable[[Array], Array]:
        """At a fixed θ: from any columns (column, unit) to rows whose cross-products are those in V⁻¹."""
        raise NotImplementedError

    def condition(self, theta: Array, member: Array, columns: Array) -> Conditioned:
        """V(θ) and the `columns` (column, unit), swept on the members."""
        raise NotImplementedError

    # Adds Σ weight·row·row′ to a base in place. None where conditioning afresh is quicker.
    absorb: ClassVar[Callable[[Any, Array, Array], None] | None] = None

    def draw(self, theta: Array, rng: np.random.Generator, count: int) -> Array:
        """The dependent part (count, unit) of the errors, which leaves out the independent noise."""
        raise NotImplementedError


class DependentRegression(Protocol):
    """What the pilot, the replay and the fit need of a model. `DependentModel` documents each member."""

    problem: Problem
    shifts: tuple[int, ...]

    @property
    def covariance(self) -> Covariance: ...
    @property
    def terms(self) -> Array: ...
    def mean(self, shifts: tuple[int, ...] = ()) -> Mean: ...
    def may_shift(self, member: Array, shifts: tuple[int, ...], near: int | None) -> Array: ...
    def in_order(self, member: Array) -> Array: ...
    def coefficients(self) -> tuple[list[str], Array]: ...
    def extended(self, rows: Rows) -> Iterator[tuple[Covariance, Array]]: ...
    def runs_of_steps(self, block: fs.Block, search: int) -> Iterator[tuple[slice, Array, Array]]: ...
    def pilot(self, z: Array) -> Any: ...
