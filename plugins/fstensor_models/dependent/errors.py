"""What a family of covariances V(θ) must compute. The search, the fit and the review are built on this."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from fstensor.toolkit import Array

if TYPE_CHECKING:
    from fstensor_models.dependent.sweep import Kernels

# From θ to rows (column, unit) whose cross-products are those in V⁻¹, and log|V|.
Whitener = Callable[[Array], tuple[Array, float]]
# The most units of a run or pocket.
_WIDEST = 10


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

    kernels: ClassVar["Kernels"]
    names: tuple[str, ...]
    variances: int
    size: int
    bounds: Array  # (coordinate, 2)
    blocks: ClassVar[tuple[int | None, int | None]] = (None, None)  # for a rough estimate, and a final one
    has_steps: ClassVar[bool] = False  # whether `sums` ends in a column for lasting shifts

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

    def grid(self, fine: bool) -> Array:
        """Points x from the best of which to climb."""
        raise NotImplementedError

    def theta(self, x: Array) -> Array:
        raise NotImplementedError

    def scaled(self, theta: Array, factor: float) -> Array:
        """The θ of `factor` times V."""
        return np.append(theta[: self.variances] * factor, theta[self.variances :])

    def whitener(self, member: Array, columns: Array, block: int | None) -> Whitener:
        """For speed, it may treat blocks of up to `block` neighbours as independent of each other."""
        raise NotImplementedError

    def condition(self, theta: Array, member: Array, columns: Array) -> Conditioned:
        raise NotImplementedError

    # Adds Σ weight·row·row′ to a base in place. None where conditioning afresh is quicker.
    absorb: ClassVar[Callable[[Any, Array, Array], None] | None] = None

    def draw(self, theta: Array, rng: np.random.Generator, count: int) -> Array:
        """The dependent part (count, unit) of the errors, which leaves out the independent noise."""
        raise NotImplementedError
