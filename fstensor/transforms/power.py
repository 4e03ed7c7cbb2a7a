"""Box–Cox and Yeo–Johnson, computed about a central value of each response.

With u = log y − log(centre), z = expm1(λu)/λ keeps its digits where y**λ − 1 has none left.
Yeo–Johnson is the same function of u = sign(y)·log(1 + |y|), with λ − 2 in place of λ where y < 0.
The `kink` of a response is the u of y = 0: −inf for Box–Cox, and NaN for a response that Box–Cox
cannot take, which is then used as it stands.

The extended Yeo–Johnson family (Atkinson, Riani and Corbellini, 2020) has a power for each sign. There
a response's `lam` is the pair (λ₊, λ₋), and u is split into the two parts that those powers act on.

A model without a constant cannot absorb the −1 of y**λ − 1, so Box–Cox is then the plain power
z = exp(λu)/λ, which a kink of +inf stands for.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fstensor._jit import Array, kernel, leaf, numpy_fallback
from fstensor.errors import InputError

_LARGEST_LOG = 709.78
# The families with one power for a response, and the one with two.
FAMILIES = ("box-cox", "yeo-johnson")
EXTENDED = "extended-yeo-johnson"

# Taylor coefficients of (eˣ − 1 − x − x²/2)/x³, highest first; enough for |x| ≤ 1.
_SERIES = np.array([1 / math.factorial(k) for k in range(18, 2, -1)])


@leaf
def _series_terms(u: float, power: float) -> tuple[float, float, float]:
    """`_terms` by Taylor series, for |power·u| ≤ 1."""
    x = power * u
    third = 0.0
    for k in range(16):  # a plain count, so that this unrolls and its caller's loop vectorises
        third = third * x + _SERIES[k]
    second = 0.5 + x * third
    first = 1.0 + x * second
    return u * first, u * u * (first - second), u * u * u * (first - 2.0 * (second - third))


@leaf
def _terms(u: float, power: float) -> tuple[float, float, float]:
    """z = expm1(power·u)/power, and its first two derivatives in the power."""
    if abs(power * u) <= 1.0:
        return _series_terms(u, power)
    grown = math.exp(power * u)
    z = (grown - 1.0) / power
    w = (u * grown - z) / power
    return z, w, (u * u * grown - 2.0 * w) / power


@kernel(allocates=False)
def power_terms(u: Array, lam: float, kink: float, z: Array, w: Array, curvature: Array) -> None:
    """Fill in z, w = ∂z/∂λ and the second derivative, for the centred logarithms `u` (n,)."""
    if math.isnan(kink):
        for i in range(u.size):
            z[i] = u[i]
            w[i] = 0.0
            curvature[i] = 0.0
        return
    if kink == math.inf:
        if lam != 0.0:
            for i in range(u.size):
                z[i] = math.exp(lam * u[i]) / lam
                w[i] = z[i] * (u[i] - 1.0 / lam)
                curvature[i] = w[i] * (u[i] - 1.0 / lam) + z[i] / (lam * lam)
            return
        kink = -math.inf
    near, far = (lam - 2.0, lam) if kink > 0 else (lam, lam - 2.0)
    for i in range(u.size):  # branch-free, so it vectorises; the next loop mends the rest
        z[i], w[i], curvature[i] = _series_terms(u[i], near)
    for i in range(u.size):
        if (u[i] > kink) if kink > 0 else (u[i] < kink):
            z0, w0, curvature0 = _terms(kink, near)
            z1, w1, curvature1 = _terms(u[i] - kink, far)
            slope = math.exp(near * kink)
            z[i] = z0 + slope * z1
            w[i] = w0 + slope * (w1 + kink * z1)
            curvature[i] = curvature0 + slope * (curvature1 + kink * (2.0 * w1 + kink * z1))
        elif abs(near * u[i]) > 1.0:
            z[i], w[i], curvature[i] = _terms(u[i], near)


@numpy_fallback(power_terms)
def _power_terms_in_numpy(u: Array, lam: float, kink: float, z: Array, w: Array, curvature: Array) -> Any:
    if math.isnan(kink) or kink == math.inf or u.size < 4:
        return NotImplemented
    near, far = (lam - 2.0, lam) if kink > 0 else (lam, lam - 2.0)
    terms = _terms_in_numpy(u, near)
    beyond = (u > kink) if kink > 0 else (u < kink)
    if beyond.any():
        z0, w0, curvature0 = _terms_in_numpy(np.array([kink]), near)
        z1, w1, curvature1 = _terms_in_numpy(u[beyond] - kink, far)
        slope = _exponentials(np.array([near * kink]))
        terms[0, beyond] = z0 + slope * z1
        terms[1, beyond] = w0 + slope * (w1 + kink * z1)
        terms[2, beyond] = curvature0 + slope * (curvature1 + kink * (2.0 * w1 + kink * z1))
    z[: u.size], w[: u.size], curvature[: u.size] = terms
    return None


def _terms_in_numpy(u: Array, power: float) -> Array:
    terms = np.array(_series_terms.__wrapped__(u, power))  # type: ignore[attr-defined]
    large = np.abs(power * u) > 1.0
    if large.any():
        u = u[large]
        grown = _exponentials(power * u)
        z = (grown - 1.0) / power
        w = (u * grown - z) / power
        terms[:, large] = z, w, (u * u * grown - 2.0 * w) / power
    return terms


def _exponentials(x: Array) -> Array:
    """By the C library, as in compiled code: NumPy's own can differ in the last bit."""
    return np.array([math.exp(value) if value < _LARGEST_LOG else math.inf for value in x.tolist()])


def typical_size(values: Array) -> float:
    """A power of two near the median of the non-zero magnitudes, so that dividing by it is exact."""
    sizes = np.abs(values)
    sizes = sizes[sizes > 0]  # which a missing cell is not
    if not sizes.size:
        return 1.0
    middle = (sizes.size - 1) // 2
    return math.ldexp(0.5, math.frexp(np.partition(sizes, middle)[middle])[1])


def lower_median(values: Array) -> float:
    """A median that is one of the values, so that ties with it stay exact."""
    middle = (values.size - 1) // 2
    return float(np.partition(values, middle)[middle])


class Sides(NamedTuple):
    """A value of λ under family="extended-yeo-johnson". With equal powers it is Yeo–Johnson's.

    Attributes:
        positive: The power of 1 + y where y ≥ 0. At 1 those values stay, and 0 takes logarithms.
        negative: Where y < 0, 1 − y has the power 2 − `negative`. At 1 they stay, and 2 takes logarithms.

    Example:
        >>> fs.Sides(1, 0)
        Sides(positive=1, negative=0)
    """

    positive: float
    negative: float


def of_each_response(lam: Array, v: int) -> Array:
    """The powers of v responses, so that item j is response j's: a number, or the pair (λ₊, λ₋)."""
    return lam.reshape(1, 2) if (len(lam), v) == (2, 1) else lam


@dataclass(frozen=True)
class Scale:
    """The family and the centre of one response, for any λ. `Transform` applies it at a given λ.

    `plain` is True for the plain power of a model without a constant.
    """

    centre: float
    kink: float
    plain: bool = False

    @classmethod
    def of(cls, y: Array, family: str, centred: bool, plain: bool = False) -> "Scale":
        """Only a model with a constant can be `centred`. Otherwise the power is `plain`, or as printed."""
        y = y[~np.isnan(y)]
        if family in ("yeo-johnson", EXTENDED):
            centre = lower_median(y) if centred else 0.0
            return cls(centre, -math.copysign(math.log1p(abs(centre)), centre))
        if plain and not centred:
            return cls(1.0, math.inf, True) if y.min() > 0 else cls(0.0, math.nan, True)
        return cls(lower_median(y) if centred else 1.0, -math.inf if y.min() > 0 else math.nan)

    @property
    def has_logs(self) -> bool:
        """False for a response that Box–Cox cannot take, which is used as it stands."""
        return not math.isnan(self.kink)

    def logs(self, y: Array) -> Array:
        """The centred logarithms u of y."""
        if not self.has_logs:
            return y - self.centre
        if math.isinf(self.kink):
            return _log_ratio(y, self.centre, 0.0)
        side = -1.0 if self.kink > 0 else 1.0
        u = side * _log_ratio(np.abs(y), abs(self.centre), 1.0)
        far = side * y < 0
        u[far] = self.kink - side * np.log1p(np.abs(y[far]))
        return u

    def by_sign(self, u: Array) -> Array:
        """For Yeo–Johnson, the parts (2, ...) of u on the positive and the negative side. They sum to u."""
        positive = np.maximum(u, self.kink) - max(self.kink, 0.0)
        negative = np.minimum(u, self.kink) - min(self.kink, 0.0)
        return np.array([positive, negative])

    @np.errstate(over="ignore", invalid="ignore")
    def terms_by_sign(self, u: Array, lam: float | Array) -> tuple[Array, Array, Array]:
        """For Yeo–Johnson: z, its derivatives (2, ...) in λ₊ and λ₋, and its second ones (2, 2, ...)."""
        near, far = (1, 0) if self.kink > 0 else (0, 1)
        parts = self.by_sign(u).reshape(2, -1)
        z, w, curvature = np.empty((3, *parts.shape))
        exponents = self._exponents(lam)
        for side, exponent in zip((near, far), exponents, strict=True):
            power_terms(parts[side], exponent, -math.inf, z[side], w[side], curvature[side])
        # The far side begins with the slope at which the near one ends, and so depends on both powers.
        slope = np.exp(exponents[0] * self.kink)
        for terms in (z, w, curvature):
            terms[far] = np.where(parts[far] == 0, 0.0, slope * terms[far])
        w[near] += self.kink * z[far]
        curvature[near] += self.kink**2 * z[far]
        mixed = self.kink * w[far]
        second = np.array([[curvature[0], mixed], [mixed, curvature[1]]])
        return z.sum(axis=0).reshape(u.shape), w.reshape(2, *u.shape), second.reshape(2, 2, *u.shape)

    def _exponents(self, lam: float | Array) -> tuple[float, float]:
        """For Yeo–Johnson, the multiples of u in the exponent: on the centre's side of 0, and beyond it."""
        positive, negative = np.broadcast_to(np.asarray(lam, dtype=np.float64), 2).tolist()
        return (negative - 2, positive) if self.kink > 0 else (positive, negative - 2)

    def terms(self, u: Array, lam: float | Array) -> tuple[Array, Array]:
        """z and the constructed variable w = ∂z/∂λ. Of a pair, w is for moving both powers together."""
        if np.ndim(lam):
            z, w, _ = self.terms_by_sign(u, lam)
            return z, w.sum(axis=0)
        z, w, curvature = (np.empty(u.shape) for _ in range(3))
        power_terms(u.ravel(), float(lam), self.kink, z.ravel(), w.ravel(), curvature.ravel())
        return z, w

    def log_slope(self, u: Array) -> Array:
        """log(∂z/∂u) − λu, which is free of λ, and zero for Box–Cox."""
        if not math.isfinite(self.kink):
            return np.zeros_like(u)
        return -2 * self.by_sign(u)[1]

    def folds(self, lam: float) -> bool:
        """Whether 1/λ is an even integer, so that y = (1 + λz)^(1/λ) is positive for every z."""
        return math.isinf(self.kink) and 1e-6 < abs(lam) < 1 and abs(math.remainder(1 / lam, 2)) < 1e-9

    def range(self, lam: float | Array) -> Array:
        """The bounds of the z that have an inverse."""
        ends = np.array([-1e300, 1e300])
        if not self.has_logs:
            return ends * np.inf
        with np.errstate(all="ignore"):
            z = self.terms(ends, lam)[0]
        return np.where(np.abs(z) < 1e200, z, ends * np.inf)

    def invert(self, z: Array, lam: float, fold: bool = False) -> Array:
        """The y of each z, or NaN where there is none. `fold` reflects those where 1/λ is even."""
        if not self.has_logs:
            return z + self.centre
        with np.errstate(all="ignore"):
            if math.isinf(self.kink):
                origin = 0.0 if self.plain else 1.0
                if fold and self.folds(lam):
                    z = np.where(lam * z < -origin, -2 * origin / lam - z, z)
                u = np.log(lam * z) / lam if self.plain and lam else _log_of_box_cox(z, lam)
                y = self.centre * np.exp(u)
                return np.where((y > 0) & (y < np.inf), y, np.nan)
            near, far = self._exponents(lam)
            past_kink = z - _box_cox_of_log(self.kink, near)
            signed_log = np.where(
                past_kink > 0 if self.kink > 0 else past_kink < 0,
                _log_of_box_cox(past_kink * np.exp(-near * self.kink), far),
                _log_of_box_cox(z, near) - self.kink,
            )
            y = np.sign(signed_log) * np.expm1(np.abs(signed_log))
            return np.where(np.isfinite(y), y, np.nan)

    def can_report(self, lam: float | Array) -> bool:
        """Whether the centre, raised to this power, is a floating-point number."""
        if math.isfinite(self.kink):
            return abs(self._exponents(lam)[0] * self.kink) < _LARGEST_LOG
        return not self.has_logs or bool(np.abs(lam * math.log(self.centre)) < _LARGEST_LOG)

    def reported(self, lam: float) -> tuple[float, float]:
        """`gain` and `offset` such that gain·z + offset is the scale on which results are reported.

        That is y at λ = 1, log y at 0, and else (y^λ − 1)/λ or its like; without a constant, y^λ.
        """
        if not self.has_logs:
            return 1.0, self.centre
        if self.plain:
            return lam or 1.0, 0.0
        if not self.can_report(lam):
            raise InputError(
                f"On the scale of λ = {np.round(lam, 3)}, values near {self.centre:g} are beyond the range "
                "of numbers. Divide the response by a constant, or use a λ nearer 0."
            )
        if math.isinf(self.kink):
            return self.centre**lam, _box_cox_of_log(math.log(self.centre), lam) + (1.0 if lam == 1 else 0.0)
        near = self._exponents(lam)[0]
        gain = math.exp(-near * self.kink)
        return gain, -gain * _box_cox_of_log(self.kink, near)

    def normalisation(self, lam: float, mean_log: Array) -> tuple[Array, float]:
        """`gain` and `offset` such that gain·(z + offset) is the papers' normalised response.

        `mean_log` is the mean of u over the units whose Jacobian normalises it. For a pair of powers, a
        last axis holds the means of its two parts.
        """
        if not self.has_logs:
            return np.ones_like(mean_log), 0.0 if self.plain else self.centre - 1
        with np.errstate(over="ignore"):
            jacobian = np.exp(mean_log @ (1 - lam) if np.ndim(lam) else (1 - lam) * mean_log)
            if math.isinf(self.kink):
                return self.centre * jacobian, -_box_cox_of_log(-math.log(self.centre), lam)
            return (1 + abs(self.centre)) * jacobian, -_box_cox_of_log(self.kink, self._exponents(lam)[0])


def _log_ratio(size: Array, centre: float, shift: float) -> Array:
    """log((shift + size)/(shift + centre)), exact to rounding both near 1 and near 0."""
    with np.errstate(divide="ignore", over="ignore"):
        change = (size - centre) / (shift + centre)
        u = np.log1p(change)
        small = change < -0.9
        u[small] = np.log((shift + size[small]) / (shift + centre))
    return u


def _box_cox_of_log(u: float, power: float) -> float:
    """(y^power − 1)/power, from u = log y."""
    return float(np.expm1(power * u) / power) if abs(power) > 1e-100 else u


def _log_of_box_cox(z: Array, power: float) -> Array:
    """log y, from z = (y^power − 1)/power."""
    return np.log1p(power * z) / power if abs(power) > 1e-100 else z
