"""The distribution of a response about its mean: the family's, with the variance that the data show."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor.toolkit import Array
from fstensor_models.glm.families import Family

# The extra variance of counts is sought as the family's own times the unit's size to one of these powers.
_EXPONENTS = (0.0, 0.5, 1.0)
# A continuous quantile is sought within this factor of the mean, in logarithms.
_LOG_RANGE = 60.0


@dataclass(frozen=True)
class ResponseDistribution:
    """The variance is V(μ)/weight times `base` + `extra`·size^`exponent`, on `dof` degrees of freedom.

    A Poisson unit's size is its expected count, and a binomial unit's is its trials less one. The exponent 1
    is thus the usual negative binomial or beta-binomial, and 0 a constant dispersion.
    """

    family: Family
    base: float = 1.0
    extra: float = 0.0
    exponent: float = 0.0
    dof: float = math.inf

    @classmethod
    def of_counts(
        cls, family: Family, y: Array, mu: Array, weight: Array, dof: float
    ) -> "ResponseDistribution":
        """The distribution under which Pearson's statistic equals `dof`, in the likeliest of the forms."""
        squares = weight * (y - mu) ** 2 / family.variance(mu)
        if squares.sum() <= dof:
            return cls(family, max(squares.sum() / dof, 1e-12), dof=dof)
        forms = []
        for exponent in _EXPONENTS:
            sizes = cls(family, 0.0, 1.0, exponent).factor(mu, weight)
            extra = 0.0
            # Newton's method on the reciprocal, which is concave, so it rises to the root.
            for _ in range(60):
                share = squares / (1 + extra * sizes)
                slope = share @ (sizes / (1 + extra * sizes))
                if share.sum() < dof * (1 + 1e-9) or slope < 1e-100 or extra > 1e100:
                    break
                extra += (share.sum() / dof - 1) * share.sum() / slope
            forms.append(cls(family, 1.0, extra, exponent, dof))
        return max(forms, key=lambda form: np.nan_to_num(form.log_likelihood(y, mu, weight), nan=-np.inf))

    def factor(self, mu: Array, weight: Array) -> Array:
        """How many times each unit's variance exceeds the family's own."""
        size = np.maximum(weight - 1, 0.0) if self.family.top == 1 else weight * mu
        return self.base + self.extra * size**self.exponent

    def log_likelihood(self, y: Array, mu: Array, weight: Array) -> float:
        return float(self.family.log_density(y, mu, *self._parameters(mu, weight)).sum())

    def residual(self, y: Array, mu: Array, weight: Array, place: Array | float) -> Array:
        """The normal score of each response; for a count, of the point at this share of its step."""
        below, above = self.family.tails(y, mu, *self._parameters(mu, weight))
        if self.family.discrete:
            step = np.exp(self.family.log_density(y, mu, *self._parameters(mu, weight)))
            below = below + place * step
            above = above + (1 - place) * step
        return np.sign(above - below) * special.ndtri(np.minimum(below, above).clip(1e-300, 0.5))

    def score(self, y: Array, mu: Array, weight: Array) -> Array:
        """The size of the normal score; for a count, of the middle of its step."""
        return np.abs(self.residual(y, mu, weight, 0.5))

    def quantile(self, score: Array, mu: Array, weight: Array, lattice: Array) -> Array:
        """At normal scores of one sign. Counts are multiples of 1/`lattice`."""
        family = self.family
        parameters = self._parameters(mu, weight)
        tail = special.ndtr(-np.abs(score))

        def reached(y: Array) -> Array:
            above = family.tails(y, mu, *parameters)[1]
            return ~(above > np.where(score > 0, tail, 1 - tail))

        if not family.discrete:
            low = np.log(mu) - _LOG_RANGE
            high = np.log(mu) + _LOG_RANGE
            for _ in range(40):
                middle = (low + high) / 2
                is_reached = reached(np.exp(middle))
                low = np.where(is_reached, low, middle)
                high = np.where(is_reached, middle, high)
            return np.exp(high)
        # By Cantelli's inequality the quantile lies between these.
        bound = np.sqrt(family.variance(mu) * parameters[1] / parameters[0] / tail)
        low = np.maximum(np.floor((mu - bound) * lattice) - 2, -1)
        high = np.ceil(np.minimum(mu + bound, family.top) * lattice)
        for _ in range(60):
            if not (high - low > 1).any():
                break
            middle = np.ceil((low + high) / 2)
            is_reached = reached(np.minimum(middle / lattice, family.top))
            low = np.where(is_reached, low, middle)
            high = np.where(is_reached, middle, high)
        return np.minimum(high / lattice, family.top) + 0.0  # adding 0 turns −0 into 0

    def _parameters(self, mu: Array, weight: Array) -> tuple[Array, Array]:
        """The weight and the factor. Counts that vary too little are as those of a larger weight."""
        factor = self.factor(mu, weight)
        return (weight / self.base, factor / self.base) if self.base < 1 else (weight, factor)
