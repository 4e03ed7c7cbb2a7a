"""The design matrix in a well-conditioned basis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fstensor._jit import Array
from fstensor.transforms.power import lower_median, typical_size

# Rows larger than this, in typical sizes, are shrunk before they may shape the metric.
_LARGEST_ROW = 1e4


@dataclass(frozen=True)
class Design:
    """`columns` (p, n) span the same space as X: a constant first if X spans one, then centred and scaled.

    With weights, each unit's values are then multiplied by the root of its weight.
    Coefficients b of these columns are the coefficients `to_terms @ b` of X.
    """

    columns: Array
    to_terms: Array
    has_constant: bool

    @classmethod
    def of(cls, X: Array, root_weights: Array | None = None) -> "Design":
        """The design of X (n, p). Medians centre and scale it, so that a remote unit does no harm."""
        columns = np.array(X.T, dtype=np.float64, order="C")
        to_terms = np.eye(len(columns))
        constant = _constant_combination(columns)
        if constant is not None:
            replaced = int(np.argmax(np.abs(constant) * np.abs(columns).max(axis=1)))
            order = [replaced, *(j for j in range(len(columns)) if j != replaced)]
            columns = columns[order]
            to_terms = to_terms[:, order]
            columns[0] = 1.0
            to_terms[:, 0] = constant
        for j in range(0 if constant is None else 1, len(columns)):
            if constant is not None:
                centre = lower_median(columns[j])
                columns[j] -= centre
                to_terms[:, j] -= centre * constant
            size = typical_size(columns[j])
            columns[j] /= size
            to_terms[:, j] /= size
        if root_weights is not None:
            columns *= root_weights
        return cls(columns, np.ascontiguousarray(to_terms), constant is not None)

    @property
    def in_constant(self) -> Array:
        """A mask (p,) of the columns of X that make up the constant: the intercept, or a factor's levels."""
        return (self.to_terms[:, 0] != 0) & self.has_constant

    @cached_property
    def metric(self) -> Array:
        """Upper triangular R such that ‖Rb‖² is the mean square of the fitted values of b."""
        shrink = _LARGEST_ROW / np.maximum(np.abs(self.columns).max(axis=0), _LARGEST_ROW)
        root = np.linalg.qr((self.columns * shrink).T, mode="r")
        return np.ascontiguousarray(root / np.sqrt(self.columns.shape[1]))

    def whitened(self, units: Array | slice = slice(None)) -> Array:
        """Rows (units, p) in the basis whose columns are orthonormal in the mean."""
        return self.columns[:, units].T @ np.linalg.inv(self.metric)

    @cached_property
    def reach(self) -> Array:
        """The most that each unit's fitted value moves when ‖Rb‖ moves by 1."""
        rows = self.whitened()
        return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def _constant_combination(columns: Array) -> Array | None:
    """The c with Xc = 1, if there is one."""
    flat = np.flatnonzero((columns.min(axis=1) == columns.max(axis=1)) & (columns[:, 0] != 0))
    if flat.size:
        return np.eye(len(columns))[flat[0]] / columns[flat[0], 0]
    sizes = np.abs(columns).max(axis=1)
    scaled = columns.T / sizes
    weights = np.linalg.lstsq(scaled, np.ones(len(scaled)), rcond=1e-15)[0]
    weights[np.abs(weights) < 1e-6 * np.abs(weights).max()] = 0
    used = np.flatnonzero(weights)
    weights[used] = np.linalg.lstsq(scaled[:, used], np.ones(len(scaled)), rcond=1e-15)[0]
    return weights / sizes if np.abs(scaled @ weights - 1).max() < 1e-12 else None
