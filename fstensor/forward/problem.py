"""What stays fixed across the hypotheses and replicates of one analysis."""

import hashlib
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.linalg.design import Design
from fstensor.transforms.power import Scale, typical_size

_WORKED_OUT = {"digest", "design", "scales", "_sizes"}


@dataclass(frozen=True)
class Groups:
    codes: Array  # (n,), from 0
    pooled: bool
    balanced: bool
    priors: Array

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)


@dataclass(frozen=True)
class Problem:
    """The observed `y` (n, v) sets the centre and size of the transformed values of every replicate.

    `columns` are a model's further inputs by role, each (n, k), and `options` its settings, as plain
    JSON values. Both are stored with the search. With `weights`, the columns of `design` and the results
    of `transformed` are multiplied by `root_weights`, so that least squares on them is weighted.
    """

    y: Array
    X: Array
    family: str
    groups: Groups | None = None
    _: KW_ONLY
    weights: Array | None = None
    columns: Mapping[str, Array] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    plain: bool = True  # False where an archive was searched on y**λ − 1 without a constant
    model: Any = None  # the class; None leaves the choice to the shape of the data
    _sizes: dict[tuple[int, float], tuple[float, float]] = field(default_factory=dict, init=False, repr=False)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Units, terms and responses."""
        return len(self.y), self.X.shape[1], self.y.shape[1]

    def learn_from(self, other: "Problem") -> None:
        """Take what has been worked out for a problem with the same y, X, weights and family."""
        known = vars(other).copy()
        vars(self).update({name: known[name] for name in known.keys() & _WORKED_OUT})

    @cached_property
    def digest(self) -> str:
        """Of y, X and the weights."""
        digest = hashlib.sha256(repr(self.shape).encode())
        for values in (self.y, self.X) if self.weights is None else (self.y, self.X, self.weights):
            digest.update(np.ascontiguousarray(values).data)
        return digest.hexdigest()

    @cached_property
    def weight_unit(self) -> float:
        """The typical root of a weight, by which `root_weights` have been divided."""
        return 1.0 if self.weights is None else typical_size(np.sqrt(self.weights))

    @cached_property
    def root_weights(self) -> Array | None:
        return None if self.weights is None else np.sqrt(self.weights) / self.weight_unit

    @cached_property
    def design(self) -> Design:
        return Design.of(self.X, self.root_weights)

    @cached_property
    def scales(self) -> list[Scale]:
        return [Scale.of(column, self.family, self.design.has_constant, self.plain) for column in self.y.T]

    def logs(self, y: Array) -> Array:
        """u (search, v, n) of y (search, n, v)."""
        return np.stack([scale.logs(y[:, :, j]) for j, scale in enumerate(self.scales)], axis=1)

    def sizes(self, lam: Array) -> Array:
        """The typical sizes (2, v) of the observed z and w."""
        for j, power in enumerate(lam):
            if (j, power) not in self._sizes:
                z, w = self.scales[j].terms(self.scales[j].logs(self.y[:, j]), power)
                self._sizes[j, power] = typical_size(z), typical_size(w)
        return np.array([self._sizes[j, power] for j, power in enumerate(lam)]).T

    def transformed(self, u: Array, lam: Array, constructed: bool = False) -> Array:
        """z (search, v, n) over its typical size. With `constructed`, v rows of w follow likewise."""
        count, v, n = u.shape
        sizes = self.sizes(lam)
        values = np.empty((count, 2 * v if constructed else v, n))
        for j, scale in enumerate(self.scales):
            z, w = scale.terms(np.ascontiguousarray(u[:, j]), lam[j])
            np.divide(z, sizes[0, j], out=values[:, j])
            if constructed:
                np.divide(w, sizes[1, j], out=values[:, v + j])
        if self.root_weights is not None:
            values *= self.root_weights
        return values

    def reported(self, lam: Array) -> tuple[Array, Array]:
        """`gain` and `offset` (v,) that take unweighted `transformed` values to the reported scale."""
        gain, offset = np.array(
            [scale.reported(power) for scale, power in zip(self.scales, lam, strict=True)]
        ).T
        return gain * self.sizes(lam)[0], offset

    def invert(self, z: Array, lam: Array, fold: bool = False) -> Array:
        """The y (..., v) of unweighted `transformed` values (..., v), or NaN where there is none."""
        y, sizes = np.empty(z.shape), self.sizes(lam)[0]
        for j, scale in enumerate(self.scales):
            y[..., j] = scale.invert(z[..., j] * sizes[j], lam[j], fold)
        return y

    def log_jacobian(self, lam: Array) -> Array:
        """log|∂z/∂y| (n,) of the observed units, summed over the responses, for unweighted `transformed`."""
        total = np.full(len(self.y), -np.log(self.sizes(lam)[0]).sum())
        for scale, power, y in zip(self.scales, lam, self.y.T, strict=True):
            if scale.has_logs:
                u = scale.logs(y)
                total += power * u + scale.log_slope(u) - np.log(np.abs(y) + np.isfinite(scale.kink))
        return total

    def normalisation(self, lam: Array, mean_log: Array) -> tuple[Array, Array]:
        """`gain` (..., v) and `offset` (v,) that turn `transformed` into the papers' gain·(z + offset)."""
        sizes = self.sizes(lam)[0]
        parts = [scale.normalisation(lam[j], mean_log[..., j]) for j, scale in enumerate(self.scales)]
        gains, offsets = zip(*parts, strict=True)
        return np.stack(gains, axis=-1) * sizes, np.array(offsets) / sizes
