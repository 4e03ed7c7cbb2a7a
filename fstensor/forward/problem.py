"""What stays fixed across the hypotheses and replicates of one analysis."""

import hashlib
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from fstensor._jit import Array
from fstensor.linalg.design import Design
from fstensor.transforms.power import EXTENDED, Scale, of_each_response, typical_size
from fstensor.transforms.transform import Transform

_CACHED = {"digest", "design", "scales", "_sizes"}


@dataclass(frozen=True)
class Groups:
    """The known groups of a discriminant analysis, and how they are searched."""

    codes: Array  # (n,), from 0
    pooled: bool  # whether they share one covariance
    balanced: bool  # whether the subset holds them in the data's proportions
    priors: Array  # (group,)

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)


@dataclass(frozen=True)
class Problem:
    """The observed `y` (n, v) sets the centre and size of the transformed values of every replicate.

    A missing cell of y is NaN, and only a model with the trait "missing cells" is given any.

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
    # What a Dataset stores of `Model.pilot_estimates`, by λ. A changed copy of the problem has none.
    pilots: dict[tuple[float, ...], Any] = field(default_factory=dict, init=False, repr=False)
    _sizes: dict[tuple[int, bytes], tuple[float, float]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, problem: "Problem") -> Self:
        """The same problem as a subclass, in which a model can change how the responses are centred."""
        return cls(**{item.name: getattr(problem, item.name) for item in fields(problem) if item.init})

    @property
    def shape(self) -> tuple[int, int, int]:
        """Units, terms and responses."""
        return len(self.y), self.X.shape[1], self.y.shape[1]

    @property
    def has_sides(self) -> bool:
        """Whether its one response has a power for each sign, so that every `lam` is (λ₊, λ₋)."""
        return self.family == EXTENDED

    @property
    def is_incomplete(self) -> bool:
        return bool(np.isnan(self.y).any())

    def learn_from(self, other: "Problem") -> None:
        """Take what has been worked out for a problem with the same y, X, weights and family."""
        known = vars(other).copy()
        vars(self).update({name: known[name] for name in known.keys() & _CACHED})

    @cached_property
    def digest(self) -> str:
        """A checksum of y, X and the weights."""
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
        """The centred logarithms u (search, v, n) of y (search, n, v), from which every power is computed.

        With sides there is still a row for each power: the part of u on its side of 0.
        """
        if self.has_sides:
            return np.stack([*self.scales[0].by_sign(self.scales[0].logs(y[:, :, 0]))], axis=1)
        return np.stack([scale.logs(y[:, :, j]) for j, scale in enumerate(self.scales)], axis=1)

    def sizes(self, lam: Array) -> Array:
        """The typical sizes (2, v) of the observed z and of w = ∂z/∂λ, by which they are divided."""
        sizes = []
        for j, power in enumerate(of_each_response(np.asarray(lam, dtype=np.float64), len(self.scales))):
            key = j, power.tobytes()
            if key not in self._sizes:
                z, w = self.scales[j].terms(self.scales[j].logs(self.y[:, j]), power)
                self._sizes[key] = typical_size(z), typical_size(w)
            sizes.append(self._sizes[key])
        return np.array(sizes).T

    def transform(self, lam: Array) -> Transform:
        """The transformation at the powers `lam` (v,). It takes no account of the weights."""
        return Transform(self.y, self.scales, lam, self.sizes(lam))

    def transformed(self, u: Array, lam: Array, constructed: bool = False) -> Array:
        """`Transform.from_logs`, multiplied by any `root_weights`: the values that a search works on."""
        values = self.transform(lam).from_logs(u, constructed)
        if self.root_weights is not None:
            values *= self.root_weights
        return values

    # Released shorthands for the members of `transform(lam)`.

    def reported(self, lam: Array) -> tuple[Array, Array]:
        transform = self.transform(lam)
        return transform.gain, transform.offset

    def invert(self, z: Array, lam: Array, fold: bool = False) -> Array:
        return self.transform(lam).invert(z, fold)

    def log_jacobian(self, lam: Array) -> Array:
        return self.transform(lam).log_jacobian()

    def normalisation(self, lam: Array, mean_log: Array) -> tuple[Array, Array]:
        return self.transform(lam).normalisation(mean_log)
