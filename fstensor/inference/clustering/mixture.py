"""A mixture of regressions with t errors and a uniform component for noise, and its EM algorithm.

With no regressors, each regression is just a mean. Arrays have the units along their last axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.error_model import ROUND_OFF, standard_log_densities, t_weights
from fstensor.inference.clustering.settings import SETTINGS

_MOST_PASSES = 200
# In log-likelihood per unit: enough to compare mixtures, and enough for the last unit's label.
ROUGH = 2e-4
FINE = 1e-8
# Smaller probabilities are raised to this, since arithmetic near underflow is slow.
_LEAST_LOG = -300.0


@dataclass(frozen=True)
class Sample:
    """Units on the working scale. With weights, X and z are multiplied by their roots."""

    X: Array  # (p, n)
    z: Array  # (v, n)
    rounding: Array  # (v, n): the variance that rounding adds to each value
    log_noise: Array  # (n,): the log-density of the noise

    def take(self, rows: Array) -> "Sample":
        """The units at these positions."""
        return Sample(*(values.take(rows, axis=-1) for values in vars(self).values()))


@dataclass(frozen=True)
class Mixture:
    """k components, and the noise."""

    shares: Array  # (k + 1,): the last is the noise's
    coef: Array  # (k, v, p)
    whitening: Array  # (k, v, v): takes a component's errors to standard ones
    dof: float  # of the t distribution; inf for the normal
    penalty: float = 0.0  # for the parameters, if they were estimated

    @cached_property
    def covariance(self) -> Array:
        """(k, v, v). Of t errors, it is their scatter matrix."""
        root = np.linalg.inv(self.whitening)
        return root @ root.swapaxes(1, 2)

    @cached_property
    def log_heights(self) -> Array:
        """(k,): of each component's peak, but for a common constant."""
        return np.log(self.shares[:-1]) + np.linalg.slogdet(self.whitening)[1]

    def squared_distances(self, X: Array, z: Array) -> Array:
        """The squared Mahalanobis distances (k, n) from each component."""
        errors = self.whitening @ (z - self.coef @ X)
        return np.einsum("kvn,kvn->kn", errors, errors)

    def log_densities(self, squares: Array) -> Array:
        """Of each component (k, n), times its share, at these squared distances."""
        return self.log_heights[:, None] + standard_log_densities(squares, self.dof, self.coef.shape[1])

    def without(self, component: int) -> "Mixture":
        shares = np.delete(self.shares, component)
        coef = np.delete(self.coef, component, axis=0)
        return Mixture(shares / shares.sum(), coef, np.delete(self.whitening, component, axis=0), self.dof)


@dataclass(frozen=True)
class MixtureFit:
    """What a mixture makes of a sample."""

    mixture: Mixture
    log_densities: Array  # (k, n), with the shares
    squares: Array  # (k, n): the squared distances, averaged over the rounding
    posterior: Array  # (k + 1, n): the last row is the noise's
    log_likelihood: float

    @property
    def k(self) -> int:
        return len(self.squares)

    @cached_property
    def score(self) -> float:
        """The log-likelihood, less the penalties for the parameters and for overlap between components.

        The second is the entropy in the integrated completed likelihood, ICL.
        """
        held = self.posterior[:-1]
        entropy = special.entr(held).sum(axis=0) - special.entr(held.sum(axis=0))
        overlap = entropy.mean() * min(len(entropy), SETTINGS.entropy_units)
        return float(self.log_likelihood - self.mixture.penalty - overlap)


def fit_mixture(
    sample: Sample, posterior: Array, dof: float, passes: int = _MOST_PASSES, tolerance: float = ROUGH
) -> MixtureFit:
    """The EM algorithm, from the probabilities `posterior` (k + 1, n)."""
    v, n = sample.z.shape
    weights = posterior[:-1]
    previous = -math.inf
    for _ in range(passes):
        fit = expectation(sample, _maximisation(sample, posterior, weights, dof))
        if abs(fit.log_likelihood - previous) < tolerance * n:
            break
        previous = fit.log_likelihood
        posterior = fit.posterior
        weights = posterior[:-1] if math.isinf(dof) else posterior[:-1] * t_weights(fit.squares, dof, v)
    return fit


def expectation(sample: Sample, mixture: Mixture) -> MixtureFit:
    """The E step. A rounded value is spread over its interval, so no component can shrink onto ties."""
    squares = mixture.squared_distances(sample.X, sample.z)
    squares += (mixture.whitening**2).sum(axis=1) @ sample.rounding
    logs = np.vstack([mixture.log_densities(squares), sample.log_noise + math.log(mixture.shares[-1])])
    largest = logs.max(axis=0)
    densities = np.exp(np.maximum(logs - largest, _LEAST_LOG))
    total = densities.sum(axis=0)
    return MixtureFit(mixture, logs[:-1], squares, densities / total, float((np.log(total) + largest).sum()))


def _maximisation(sample: Sample, posterior: Array, weights: Array, dof: float) -> Mixture:
    """The M step, by least squares with the `weights` (k, n). A component that has run out of units goes."""
    p, n = sample.X.shape
    v = len(sample.z)
    sizes = posterior[:-1].sum(axis=1)
    kept = sizes >= min(p + 2, sizes.max())
    sizes = sizes[kept]
    weights = weights[kept, None]
    weighted = weights * sample.X
    gram = weighted @ sample.X.T
    gram += np.eye(p) * 1e-12 * (gram + 1)  # a component may have no unit at some level of a factor
    coef = np.linalg.solve(gram, weighted @ sample.z.T).swapaxes(1, 2)
    residual = sample.z - coef @ sample.X
    scatter = (weights * residual) @ residual.swapaxes(1, 2)
    scatter += np.eye(v) * (weights @ sample.rounding.T + 1e-10 * scatter + n * ROUND_OFF**2)
    whitening, penalty = _shrunk_whitening(scatter, np.maximum(sizes - p, 1.0))
    # Schwarz's penalty, for the shares and the coefficients.
    penalty += len(sizes) * (1 + v * p) * math.log(max(n, SETTINGS.penalty_units)) / 2
    penalty += _small_sample_penalty(sizes.sum(), len(sizes) * p, v)
    penalty += SETTINGS.tails_penalty if math.isfinite(dof) else 0.0
    # The noise never dies out, or a remote new unit would have to join a cluster.
    noise = min(max(1 - sizes.sum() / n, 0.1 / n), SETTINGS.most_noise)
    return Mixture(np.append((1 - noise) * sizes / sizes.sum(), noise), coef, whitening, dof, penalty)


def _shrunk_whitening(scatter: Array, residual_dof: Array) -> tuple[Array, float]:
    """The whitening matrices of covariances that are shrunk towards the pooled one, and their penalty.

    A component with the sums of squares S on d degrees of freedom gets (S + κ·pooled)/(d + κ). That is the
    posterior mean under an inverse Wishart prior, whose weight κ is chosen by the marginal likelihood. The
    penalty takes the likelihood at these estimates down to the marginal one.
    """
    v = scatter.shape[1]
    pooled = np.linalg.inv(np.linalg.cholesky(scatter.sum(axis=0) / residual_dof.sum()))
    squares, axes = np.linalg.eigh(pooled @ scatter @ pooled.T)
    squares = np.maximum(squares, 0.0)
    d = residual_dof[:, None]
    prior = np.array(SETTINGS.prior_units)[:, None, None]
    shape = (prior + 2 + np.arange(v)) / 2
    terms = special.gammaln(shape + d / 2) - special.gammaln(shape)
    terms = terms + (prior + v + 1) / 2 * np.log(prior / 2)
    terms -= (prior + v + 1 + d) / 2 * np.log((prior + squares) / 2)
    marginal = terms.sum(axis=(1, 2))
    best = SETTINGS.prior_units[marginal.argmax()]
    variances = (squares + best) / (d + best)
    at_estimates = -(d * np.log(variances) + squares / variances).sum() / 2
    whitening = (axes / np.sqrt(variances[:, None])).swapaxes(1, 2) @ pooled
    return whitening, float(at_estimates - marginal.max())


def _small_sample_penalty(units: float, terms: int, v: int) -> float:
    """What the corrected AIC adds to the plain one, for a regression of v responses on so many terms.

    Without it, a few units that lie near a plane would make the likeliest cluster, with the rest as noise.
    """
    spare = units - terms - v - 1
    return (v * terms + v * (v + 1) / 2) * (terms + v + 1) / spare if spare > 0 else math.inf
