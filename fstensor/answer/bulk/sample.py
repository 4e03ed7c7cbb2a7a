"""The data on one scale, as the rules of this package see them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fstensor._jit import Array

# The fitted value, where a regressor's position is expected.
FIT = -1
# A regressor can bend if it takes this many values.
_CONTINUOUS = 4


class Regressors:
    """What the tests need of the terms as the user gave them, without weights. It serves every scale.

    Each part is made when it is first asked for: a large table is tested on a sample of its rows.
    """

    def __init__(self, X: Array, rows: Array | slice = slice(None)) -> None:
        self._X, self._rows = X, rows
        self._ranks: dict[int, Array] = {}
        self._bends: dict[int, Array] = {}

    def take(self, rows: Array) -> "Regressors":
        return Regressors(self._X[self._rows], rows)

    def rank_of(self, j: int) -> Array:
        if j not in self._ranks:
            x = self._column(j)
            low, high = x == x.min(), x == x.max()
            self._ranks[j] = high - high.mean() if (low | high).all() else ranks(x)
        return self._ranks[j]

    def bends_of(self, j: int) -> Array:
        """(2, n): the square of a continuous term, and its x·log x."""
        if j not in self._bends:
            x = self._column(j)
            x = (x - x.min()) / np.ptp(x)
            shifted = x + 0.05 * np.median(x[x > 0])  # so that the origin of x does not matter
            self._bends[j] = np.array([x**2, shifted * np.log(shifted)])
        return self._bends[j]

    @cached_property
    def ranks(self) -> Array:
        """(terms, n)."""
        n, terms = self._X[self._rows].shape
        return np.array([self.rank_of(j) for j in range(terms)]).reshape(terms, n)

    @cached_property
    def continuous(self) -> list[int]:
        return [j for j, places in enumerate(self.ranks) if len(np.unique(places)) >= _CONTINUOUS]

    def _column(self, j: int) -> Array:
        return np.ascontiguousarray(self._X[self._rows, j])


@dataclass(frozen=True)
class Sample:
    """`X` and `z` are already multiplied by `root_weight`."""

    X: Array  # (n, p), well scaled
    z: Array  # (n, v)
    regressors: Regressors
    blur: Array  # (n, v): the width of the interval that each recorded value stands for
    usable: Array  # (n,): not piled at a limit
    root_weight: Array  # (n,)

    @classmethod
    def of_residuals(cls, residuals: Array, covariates: Array | None = None) -> "Sample":
        """Errors that another model has standardised, with `covariates` (n, k) such as its fitted values."""
        n = len(residuals)
        z, terms = (
            residuals.reshape(n, -1),
            Regressors(np.empty((n, 0)) if covariates is None else covariates),
        )
        return cls(np.ones((n, 1)), z, terms, np.zeros_like(z), np.ones(n, dtype=np.bool_), np.ones(n))

    @cached_property
    def is_rounded(self) -> bool:
        return bool(self.blur.any())

    def weighted(self, root: Array) -> "Sample":
        arrays = {name: getattr(self, name) * root[:, None] for name in ("X", "z", "blur")}
        return replace(self, root_weight=self.root_weight * root, **arrays)

    def take(self, rows: Array) -> "Sample":
        names = ("X", "z", "blur", "usable", "root_weight")
        arrays = {name: rows_of(getattr(self, name), rows) for name in names}
        return replace(self, regressors=self.regressors.take(rows), **arrays)


def rows_of(values: Array, rows: Array) -> Array:
    """`values[rows]` for positions `rows`, with each column kept together, as products run fastest so."""
    return values.T.take(rows, axis=-1).T


def ranks(values: Array) -> Array:
    """Mid-ranks from −1 to 1. Values that differ only by rounding error are tied."""
    order = np.argsort(values)
    ordered, n = values[order], len(values)
    width = ordered[-1 - n // 50] - ordered[n // 50]
    starts = np.flatnonzero(np.append(True, np.diff(ordered) > 1e-9 * width))
    sizes = np.diff(starts, append=n)
    found = np.empty(n)
    found[order] = np.repeat(2 * starts + sizes, sizes) / n - 1
    return found


def orthonormalising(X: Array) -> tuple[Array, Array]:
    """T such that X·T has orthonormal columns, and the directions that X does not determine."""
    gram = X.T @ X
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1.0
    if len(gram) == 1 and gram[0, 0] > 0:
        return 1 / lengths[:, None], np.empty((1, 0))
    squares, directions = np.linalg.eigh(gram / lengths / lengths[:, None])
    if len(squares) and squares[0] < 1e-6:  # the cross-products have lost too many digits
        _, roots, rows = np.linalg.svd(np.linalg.qr(X / lengths, mode="r"))
        squares, directions = np.pad(roots, (0, len(rows) - len(roots))) ** 2, rows.T
    directions, known = directions / lengths[:, None], squares > 1e-22
    return directions[:, known] / np.sqrt(squares[known]), directions[:, ~known]
