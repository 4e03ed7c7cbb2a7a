"""The data on one scale, as the rules of this package see them."""

from dataclasses import dataclass, replace

import numpy as np

from fstensor.engine.compiling import Array

# The fitted value, where a regressor's position is expected.
FIT = -1
# A regressor can bend if it takes this many values.
_CONTINUOUS = 4


@dataclass(frozen=True)
class Regressors:
    """What the tests need of the terms as the user gave them, without weights. It serves every scale."""

    ranks: Array  # (terms, n)
    bends: Array  # (k, n): for each continuous term, its square and its x·log x
    owners: tuple[int, ...]  # the term of each bend

    @classmethod
    def of(cls, X: Array) -> "Regressors":
        places, bends, owners = np.zeros(X.shape[::-1]), [], []
        for j, x in enumerate(np.array(X.T, order="C")):
            low, high = x == x.min(), x == x.max()
            if (low | high).all():
                places[j] = high - high.mean()
                continue
            places[j] = ranks(x)
            if len(np.unique(places[j])) >= _CONTINUOUS:
                x = (x - x.min()) / np.ptp(x)
                shifted = x + 0.05 * np.median(x[x > 0])  # so that the origin of x does not matter
                bends += [x**2, shifted * np.log(shifted)]
                owners += [j, j]
        return cls(places, np.array(bends).reshape(-1, len(X)), tuple(owners))

    def take(self, rows: Array) -> "Regressors":
        return Regressors(self.ranks[:, rows], self.bends[:, rows], self.owners)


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
            Regressors.of(np.empty((n, 0)) if covariates is None else covariates),
        )
        return cls(np.ones((n, 1)), z, terms, np.zeros_like(z), np.ones(n, dtype=np.bool_), np.ones(n))

    def weighted(self, root: Array) -> "Sample":
        arrays = {name: getattr(self, name) * root[:, None] for name in ("X", "z", "blur")}
        return replace(self, root_weight=self.root_weight * root, **arrays)

    def take(self, rows: Array) -> "Sample":
        arrays = {name: getattr(self, name)[rows] for name in ("X", "z", "blur", "usable", "root_weight")}
        return replace(self, regressors=self.regressors.take(rows), **arrays)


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
    lengths = np.sqrt(np.diagonal(gram))
    lengths = np.where(lengths > 0, lengths, 1.0)
    squares, directions = np.linalg.eigh(gram / np.outer(lengths, lengths))
    if len(squares) and squares[0] < 1e-6:  # the cross-products have lost too many digits
        _, roots, rows = np.linalg.svd(np.linalg.qr(X / lengths, mode="r"))
        squares, directions = np.pad(roots, (0, len(rows) - len(roots))) ** 2, rows.T
    directions, known = directions / lengths[:, None], squares > 1e-22
    return directions[:, known] / np.sqrt(squares[known]), directions[:, ~known]
