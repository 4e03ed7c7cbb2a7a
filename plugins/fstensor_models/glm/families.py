"""The four distributions of a response with mean μ and variance `factor`·V(μ)/`weight`, on arrays.

With a factor above 1, counts are negative binomial and successes are beta-binomial.
"""

import numpy as np
from scipy import special

from fstensor.toolkit import Array
from fstensor_models.glm.kernels.workspace import BINOMIAL, GAMMA, INVERSE_GAUSSIAN, POISSON
from fstensor_models.glm.links import BINOMIAL_LINKS, Link, Power

# A factor within this of 1 is 1.
_NO_OVERDISPERSION = 1 + 1e-6
# Terms summed for a beta-binomial tail; a longer tail is sampled at growing intervals.
_NODES = 96


class Family:
    """An exponential family. Its `code` is the power of its variance function, or 0 for the binomial."""

    code: int
    discrete = False  # weight·y is a count, and the dispersion is 1 unless it is asked for
    top = np.inf  # of the response's range

    def link(self, lam: float) -> Link:
        return Power(lam)

    def variance(self, mu: Array) -> Array:
        return mu**self.code

    def interior(self, y: Array, weight: Array) -> Array:
        """The response, moved off the edge of its range as Firth's fit to it alone would be."""
        return y

    def held(self, mu: Array) -> Array:
        """Means strictly within their range, which rounding can take them out of."""
        return np.clip(mu, 1e-100, min(self.top * (1 - 2e-16), 1e100))

    def saturated(self, y: Array) -> Array:
        """What the kernels' deviance needs of the response alone."""
        return np.log(np.where(y > 0, y, 1.0))

    def log_density(self, y: Array, mu: Array, weight: Array, factor: Array) -> Array:
        raise NotImplementedError

    def tails(self, y: Array, mu: Array, weight: Array, factor: Array) -> tuple[Array, Array]:
        """P(Y < y) and P(Y > y), each accurate where it is small. The arguments have one shape."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, mu: Array, weight: Array, factor: Array) -> Array:
        """The arguments have one shape."""
        raise NotImplementedError


class Poisson(Family):
    code = POISSON
    discrete = True

    def interior(self, y: Array, weight: Array) -> Array:
        return np.where(y > 0, y, 0.5 / weight)

    def log_density(self, y: Array, mu: Array, weight: Array, factor: Array) -> Array:
        count = y * weight
        mean = mu * weight
        plain = special.xlogy(count, mean) - mean - special.gammaln(count + 1)
        if (factor <= _NO_OVERDISPERSION).all():
            return plain
        size, probability = self._shape(mean, factor)
        log_ways = -special.betaln(count + 1, size) - np.log(count + size)
        return np.where(
            factor > _NO_OVERDISPERSION,
            log_ways + size * np.log(probability) + count * np.log1p(-probability),
            plain,
        )

    def tails(self, y: Array, mu: Array, weight: Array, factor: Array) -> tuple[Array, Array]:
        count = y * weight
        mean = mu * weight
        overdispersed = factor > _NO_OVERDISPERSION
        below, above = np.empty((2, *count.shape))
        k = count[~overdispersed]
        plain = mean[~overdispersed]
        below[~overdispersed] = special.gammaincc(k, plain)
        above[~overdispersed] = special.gammainc(k + 1, plain)
        k = count[overdispersed]
        size, probability = self._shape(mean[overdispersed], factor[overdispersed])
        below[overdispersed] = special.betainc(size, k, probability)
        above[overdispersed] = special.betainc(k + 1, size, 1 - probability)
        return np.where(count > 0, below, 0.0), above

    def draw(self, rng: np.random.Generator, mu: Array, weight: Array, factor: Array) -> Array:
        mean = mu * weight
        overdispersed = factor > _NO_OVERDISPERSION
        mean[overdispersed] = rng.gamma(
            mean[overdispersed] / (factor[overdispersed] - 1), factor[overdispersed] - 1
        )
        return rng.poisson(mean) / weight

    def _shape(self, mean: Array, factor: Array) -> tuple[Array, Array]:
        """The size and the probability of the negative binomial distribution with this mean and factor."""
        factor = np.maximum(factor, _NO_OVERDISPERSION)
        return mean / (factor - 1), 1 / factor


class Binomial(Family):
    code = BINOMIAL
    discrete = True
    top = 1.0

    def link(self, lam: float) -> Link:
        return BINOMIAL_LINKS[int(lam)]

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def interior(self, y: Array, weight: Array) -> Array:
        return np.where((y > 0) & (y < 1), y, (weight * y + 0.5) / (weight + 1))

    def saturated(self, y: Array) -> Array:
        return -special.entr(y) - special.entr(1 - y)

    def log_density(self, y: Array, mu: Array, weight: Array, factor: Array) -> Array:
        successes = y * weight
        failures = (1 - y) * weight
        log_ways = -special.betaln(successes + 1, failures + 1) - np.log(weight + 1)
        plain = special.xlogy(successes, mu) + special.xlog1py(failures, -mu)
        overdispersed = self._is_overdispersed(weight, factor)
        if not overdispersed.any():
            return log_ways + plain
        a, b = self._shape(mu, weight, factor)
        return log_ways + np.where(
            overdispersed, special.betaln(successes + a, failures + b) - special.betaln(a, b), plain
        )

    def tails(self, y: Array, mu: Array, weight: Array, factor: Array) -> tuple[Array, Array]:
        successes = y * weight
        failures = (1 - y) * weight
        overdispersed = self._is_overdispersed(weight, factor)
        below = np.where(successes > 0, special.betainc(failures + 1, successes, 1 - mu), 0.0)
        above = np.where(failures > 0, special.betainc(successes + 1, failures, mu), 0.0)
        if overdispersed.any():
            below[overdispersed], above[overdispersed] = self._beta_binomial_tails(
                y[overdispersed], mu[overdispersed], weight[overdispersed], factor[overdispersed]
            )
        return below, above

    def draw(self, rng: np.random.Generator, mu: Array, weight: Array, factor: Array) -> Array:
        trials = np.rint(weight)
        probability = mu.copy()
        overdispersed = self._is_overdispersed(weight, factor)
        probability[overdispersed] = rng.beta(
            *self._shape(mu[overdispersed], weight[overdispersed], factor[overdispersed])
        )
        return rng.binomial(trials.astype(np.int64), probability) / trials

    def _beta_binomial_tails(self, y: Array, mu: Array, weight: Array, factor: Array) -> tuple[Array, Array]:
        """The tail away from the mean is summed, and the other is what remains."""
        upward = y >= mu
        length = np.rint(np.where(upward, 1 - y, y) * weight)[:, None]
        nodes = np.arange(1.0, min(_NODES, length.max() + 1) + 1)
        away = np.minimum(np.maximum(nodes, np.rint(length ** (nodes / len(nodes)))), length)
        share = np.diff(away, axis=1, prepend=0.0) + np.diff(away, axis=1, append=length + 1)
        values = np.clip(y[:, None] + np.where(upward, 1, -1)[:, None] * away / weight[:, None], 0, 1)
        density = np.exp(self.log_density(values, mu[:, None], weight[:, None], factor[:, None]))
        outer = np.where(length[:, 0] > 0, (share * density).sum(axis=1) / 2, 0.0)
        inner = np.maximum(1 - outer - np.exp(self.log_density(y, mu, weight, factor)), 0.0)
        return np.where(upward, inner, outer), np.where(upward, outer, inner)

    def _is_overdispersed(self, weight: Array, factor: Array) -> Array:
        return (factor > _NO_OVERDISPERSION) & (weight > 1)

    def _shape(self, mu: Array, weight: Array, factor: Array) -> tuple[Array, Array]:
        """The parameters of the beta distribution that widens the binomial's variance by `factor`."""
        correlation = np.clip((factor - 1) / np.maximum(weight - 1, 1e-9), 1e-12, 0.999)
        total = 1 / correlation - 1
        mu = np.clip(mu, 1e-100, 1 - 1e-16)
        return mu * total, (1 - mu) * total


class Gamma(Family):
    code = GAMMA

    def log_density(self, y: Array, mu: Array, weight: Array, factor: Array) -> Array:
        shape = weight / factor
        return shape * (np.log(shape * y / mu) - y / mu) - special.gammaln(shape) - np.log(y)

    def tails(self, y: Array, mu: Array, weight: Array, factor: Array) -> tuple[Array, Array]:
        shape = weight / factor
        return special.gammainc(shape, shape * y / mu), special.gammaincc(shape, shape * y / mu)

    def draw(self, rng: np.random.Generator, mu: Array, weight: Array, factor: Array) -> Array:
        return rng.gamma(weight / factor, mu * factor / weight)


class InverseGaussian(Family):
    code = INVERSE_GAUSSIAN

    def log_density(self, y: Array, mu: Array, weight: Array, factor: Array) -> Array:
        shape = weight / factor
        return (np.log(shape / (2 * np.pi)) - 3 * np.log(y) - shape * (y / mu - 1) ** 2 / y) / 2

    def tails(self, y: Array, mu: Array, weight: Array, factor: Array) -> tuple[Array, Array]:
        root = np.sqrt(weight / (factor * y))
        near = root * (y / mu - 1)
        far = root * (y / mu + 1)
        mirrored = np.exp(-(near**2) / 2) * special.erfcx(far / np.sqrt(2)) / 2
        return special.ndtr(near) + mirrored, np.maximum(special.ndtr(-near) - mirrored, 0.0)

    def draw(self, rng: np.random.Generator, mu: Array, weight: Array, factor: Array) -> Array:
        return rng.wald(mu, weight / factor)
