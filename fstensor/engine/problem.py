"""What stays fixed across the hypotheses and replicates of one analysis."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fstensor.engine.compiling import Array
from fstensor.engine.linear.design import Design
from fstensor.engine.transform import Scale, typical_size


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
    """The observed `y` (n, v) sets the centre and size of the transformed values of every replicate."""

    y: Array
    X: Array
    family: str
    groups: Groups | None = None
    _sizes: dict[tuple[int, float], tuple[float, float]] = field(default_factory=dict, repr=False)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Units, terms and responses."""
        return len(self.y), self.X.shape[1], self.y.shape[1]

    @cached_property
    def design(self) -> Design:
        return Design.of(self.X)

    @cached_property
    def scales(self) -> list[Scale]:
        return [Scale.of(column, self.family, self.design.has_constant) for column in self.y.T]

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
        return values

    def normalisation(self, lam: Array, mean_log: Array) -> tuple[Array, Array]:
        """`gain` (..., v) and `offset` (v,) that turn `transformed` into the papers' gain·(z + offset)."""
        sizes = self.sizes(lam)[0]
        parts = [scale.normalisation(lam[j], mean_log[..., j]) for j, scale in enumerate(self.scales)]
        gains, offsets = zip(*parts, strict=True)
        return np.stack(gains, axis=-1) * sizes, np.array(offsets) / sizes
