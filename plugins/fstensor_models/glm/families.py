"""The four laws of a response with mean μ and variance `factor`·V(μ)/`weight`, on arrays.

With a factor above 1, counts are negative binomial and successes are beta-binomial.
"""

import numpy as np
from scipy import special

from fstensor.toolkit import Array
from fstensor_models.glm.kernels.work import BINOMIAL, GAMMA, INVERSE_GAUSSIAN, POISSON
from fstensor_models.glm.links import BINOMIAL_LINKS, Link, Power

# A factor within this of 1 is 1.
_PLAIN = 1 + 1e-6
# Terms summed for a beta-binomial tail; a longer tail is sampled at growing intervals.
_NODES = 96


class Family:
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
    code, discrete = POISSON, True

    def interior(self, y: Array, weight: Array) -> Array:
        return np.where(y > 0, y, 0.5 / weight)

    def log_density(self, y: Array, mu: Array, weight: Array, factor: Array) -> Array:
        count, mean = y * weight, mu * weight
        plain = special.xlogy(count, mean) - mean - special.gammaln(count + 1)
        if (factor <= _PLAIN).all():
            return plain
        size, chance = self._shape(mean, factor)
        ways = -special.betaln(count + 1, size) - np.log(count + size)
        return np.where(factor > _PLAIN, ways + size * np.log(chance) + count * np.log1p(-chance), plain)

    def tails(self, y: Array, mu: Array, weight: Array, factor: Array) -> tuple[Array, Array]:
        count, mean, wide = y * weight, mu * weight, factor > _PLAIN
        below, above = np.empty((2, *count.shape))
        k, plain = count[~wide], mean[~wide]
        below[~wide], above[~wide] = special.gammaincc(k, plain), special.gammainc(k + 1, plain)
        k, (size, chance) = count[wide], self._shape(mean[wide], factor[wide])
        below[wide], above[wide] = special.betainc(size, k, chance), special.betainc(k + 1, size, 1 - chance)
        return np.where(count > 0, below, 0.0), above

    def draw(self, rng: np.random.Generator, mu: Array, weight: Array, factor: Array) -> Array:
        mean, wide = mu * weight, factor > _PLAIN
        mean[wide] = rng.gamma(mean[wide] / (factor[wide] - 1), factor[wide] - 1)
        return rng.poisson(mean) / weight

    def _shape(self, mean: Array, factor: Array) -> tuple[Array, Array]:
        factor = np.maximum(factor, _PLAIN)
        return mean / (factor - 1), 1 / factor


class Binomial(Family):
    code, discrete, top = BINOMIAL, True, 1.0

    def link(self, lam: float) -> Link:
        return BINOMIAL_LINKS[int(lam)]

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def interior(self, y: Array, weight: Array) -> Array:
        return np.where((y > 0) & (y < 1), y, (weight * y + 0.5) / (weight + 1))

    def saturated(self, y: Array) -> Array:
        return -special.entr(y) - special.entr(1 - y)

    def log_density(self, y: Array, mu: Array, weight: Array, factor: Array) -> Array:
        good, bad = y * weight, (1 - y) * weight
        ways = -special.betaln(good + 1, bad + 1) - np.log(weight + 1)
        plain, wide = special.xlogy(good, mu) + special.xlog1py(bad, -mu), self._is_wide(weight, factor)
        if not wide.any():
            return ways + plain
        a, b = self._shape(mu, weight, factor)
        return ways + np.where(wide, special.betaln(good + a, bad + b) - special.betaln(a, b), plain)

    def tails(self, y: Array, mu: Array, weight: Array, factor: Array) -> tuple[Array, Array]:
        good, bad, wide = y * weight, (1 - y) * weight, self._is_wide(weight, factor)
        below = np.where(good > 0, special.betainc(bad + 1, good, 1 - mu), 0.0)
        above = np.where(bad > 0, special.betainc(good + 1, bad, mu), 0.0)
        if wide.any():
            below[wide], above[wide] = self._wide_tails(y[wide], mu[wide], weight[wide], factor[wide])
        return below, above

    def draw(self, rng: np.random.Generator, mu: Array, weight: Array, factor: Array) -> Array:
        trials, chance, wide = np.rint(weight), mu.copy(), self._is_wide(weight, factor)
        chance[wide] = rng.beta(*self._shape(mu[wide], weight[wide], factor[wide]))
        return rng.binomial(trials.astype(np.int64), chance) / trials

    def _wide_tails(self, y: Array, mu: Array, weight: Array, factor: Array) -> tuple[Array, Array]:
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

    def _is_wide(self, weight: Array, factor: Array) -> Array:
        return (factor > _PLAIN) & (weight > 1)

    def _shape(self, mu: Array, weight: Array, factor: Array) -> tuple[Array, Array]:
        correlation = np.clip((factor - 1) / np.maximum(weight - 1, 1e-9), 1e-12, 0.999)
        total, mu = 1 / correlation - 1, np.clip(mu, 1e-100, 1 - 1e-16)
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
        near, far = root * (y / mu - 1), root * (y / mu + 1)
        mirrored = np.exp(-(near**2) / 2) * special.erfcx(far / np.sqrt(2)) / 2
        return special.ndtr(near) + mirrored, np.maximum(special.ndtr(-near) - mirrored, 0.0)

    def draw(self, rng: np.random.Generator, mu: Array, weight: Array, factor: Array) -> Array:
        return rng.wald(mu, weight / factor)
