"""From a Dataset to each unit's cluster. docs/clusters.md gives the rule.

1. Repeated rows count once, and a large table is thinned.
2. `peaks.py` searches from random starts, whose peaks are the candidates for clusters.
3. `components.py` builds a mixture (`mixture.py`) from them, and joins components with no valley between.
4. The noise, groups that are too small, and what the outlier rule names within a cluster, are outliers.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, special

from fstensor._jit import Array
from fstensor.answer.normal_rule import Replicate
from fstensor.answer.outliers import OutlierRule
from fstensor.answer.power import choose
from fstensor.answer.recording import Description
from fstensor.answer.regression import orthonormalising, rounding_widths
from fstensor.dataset.schema import State
from fstensor.errors import InputError
from fstensor.forward.problem import Problem
from fstensor.inference.clustering.components import best_mixture, modes
from fstensor.inference.clustering.mixture import Mixture, MixtureFit, Sample, expectation
from fstensor.inference.clustering.peaks import RandomStarts, likeness, random_starts
from fstensor.inference.clustering.settings import SETTINGS
from fstensor.plugin.model import Model
from fstensor.plugin.models import model_of
from fstensor.transforms.transform import Transform

OUTLIER = -1
# Working values are held below this, so that their fourth powers can be summed.
_LARGEST = 1e50


@dataclass(frozen=True)
class WorkingScale:
    """Takes units, of the search or new, to the scale on which the mixture is fitted."""

    transform: Transform
    to_terms: Array  # as in `Design`
    weight_unit: float  # as in `Problem`
    values: Array  # (v, n): the observed z, each response in increasing order
    widths: Array  # (v, n): of the interval of z that each of those stands for
    box: Array  # (2, v): the ends of the noise

    @classmethod
    def of(cls, problem: Problem, power: Array, resolution: Array, rows: Array) -> "WorkingScale":
        """From the units at the positions `rows`. `resolution` (n, v) holds the widths in y."""
        transform = problem.transform(power)
        z = transform.forward(problem.y[rows]).clip(-_LARGEST, _LARGEST)
        widths = rounding_widths(transform, resolution)[rows].clip(0, _LARGEST)
        order = np.argsort(z, axis=0)
        values = np.take_along_axis(z, order, axis=0)
        low, high = np.quantile(z, SETTINGS.fence_quantiles, axis=0)
        reach = np.where(high > low, high - low, np.inf)
        box = np.array([np.maximum(values[0], low - reach), np.minimum(values[-1], high + reach)])
        widths = np.take_along_axis(widths, order, axis=0)
        return cls(transform, problem.design.to_terms, problem.weight_unit, values.T, widths.T, box)

    def sample(self, X: Array, y: Array, weights: Array | None) -> Sample:
        """A value that the power cannot take lies as far out as any can."""
        z = np.nan_to_num(self.transform.forward(y).T, nan=_LARGEST).clip(-_LARGEST, _LARGEST)
        widths = np.array([np.interp(*each) for each in zip(z, self.values, self.widths, strict=True)])
        root = np.ones(len(y)) if weights is None else np.sqrt(weights) / self.weight_unit
        log_volume = np.log(self.box[1] - self.box[0]).sum() + len(z) * np.log(root)
        log_noise = math.log(SETTINGS.noise_density) - log_volume
        return Sample(self.to_terms.T @ X.T * root, z * root, (widths * root) ** 2 / 12, log_noise)


@dataclass(frozen=True)
class Allocation:
    """The rule that gives any unit its cluster."""

    mixture: Mixture
    cluster: Array  # (component,): the cluster of each, or OUTLIER
    near: float  # the squared distance within which a unit is not noise
    reach: Array  # (cluster,): the squared distance beyond which a unit is an outlier

    def apply(self, sample: Sample) -> tuple[Array, Array, Array]:
        """The labels (n,), probabilities (cluster, n), and squared distances (n,) from the likeliest."""
        fit = expectation(sample, self.mixture)
        parts = [self.cluster == number for number in range(len(self.reach))]
        logs = np.array([np.logaddexp.reduce(fit.log_densities[part], axis=0) for part in parts])
        probabilities = np.exp(logs - logs.max(axis=0))
        likeliest = logs.argmax(axis=0)
        squares = np.min(fit.squares, axis=0, where=self.cluster[:, None] == likeliest, initial=np.inf)
        in_none = fit.posterior[np.append(self.cluster, OUTLIER) == OUTLIER].sum(axis=0) > 0.5
        labels = np.where(
            (in_none & (squares > self.near)) | (squares > self.reach[likeliest]), OUTLIER, likeliest
        )
        return labels, probabilities / probabilities.sum(axis=0), squares


@dataclass(frozen=True)
class Partition:
    """The clusters of a Dataset's units, and how they were found."""

    scale: WorkingScale
    allocation: Allocation
    labels: Array  # (n,)
    probabilities: Array  # (cluster, n)
    starts: RandomStarts
    searched: Array  # the positions of the units that those searches took
    copies: int  # the rows that did not count, as they repeat others
    smallest: int  # the least size of a cluster

    @property
    def peaks(self) -> dict[int, int]:
        """For each cluster that shows as a peak, that peak's position."""
        if not len(self.starts.subsets):
            return {}
        clusters = self.labels[self.searched] == np.arange(len(self.probabilities))[:, None]
        shared = likeness(clusters, self.starts.subsets)
        return {j: int(row.argmax()) for j, row in enumerate(shared) if row.max() >= SETTINGS.same_subset}


class _AtPower(NamedTuple):
    """The best mixture at one λ."""

    score: float  # penalised, and on the scale of y, so that values of λ compare
    scale: WorkingScale
    starts: RandomStarts
    sample: Sample
    fit: MixtureFit


@np.errstate(all="ignore")
def find_partition(state: State, n_starts: int, seed: int) -> Partition:
    """At the best of the Dataset's values of λ."""
    problem = state.problem
    n, p, v = problem.shape
    description = _rule_for(state, state.bound).description
    counted, original = _counted_rows(problem, description)
    needed = 2 * max(SETTINGS.fewest_units, p + v + 1)
    if len(counted) < needed:
        units = f"{len(counted)} units" if len(counted) == n else f"{len(counted)} distinct rows"
        raise InputError(f"{units} are too few to seek clusters in: this model needs at least {needed}.")
    smallest = min(SETTINGS.smallest_cluster, int(SETTINGS.smallest_share * len(counted)))
    smallest = max(smallest, SETTINGS.fewest_units, 2 * p)
    size = min(len(counted), max(SETTINGS.thinned_table, needed))
    searched = counted[((np.arange(size) + 0.5) * len(counted) / size).astype(int)]
    tie_widths = np.column_stack([_tie_widths(column, column[counted]) for column in problem.y.T])
    resolution = np.maximum(description.resolution, tie_widths)
    model = model_of(_part_of(problem, searched))

    def at(power: Array, penalty: float) -> _AtPower:
        scale = WorkingScale.of(problem, power, resolution, counted)
        sample = scale.sample(problem.X, problem.y, problem.weights).take(searched)
        starts = random_starts(model, power, n_starts, seed, smallest)
        z = scale.transform.forward(problem.y[searched])
        fit = best_mixture(sample, ((z >= scale.box[0]) & (z <= scale.box[1])).all(axis=1), starts.subsets)
        score = fit.score + scale.transform.log_jacobian()[searched].sum() - penalty
        return _AtPower(score, scale, starts, sample, fit)

    best = max(itertools.starmap(at, _powers_to_try(state, model)), key=lambda one: one.score)
    everyone = best.scale.sample(problem.X, problem.y, problem.weights)
    allocation = _allocation(best, everyone.take(counted), smallest)
    labels, probabilities, squares = allocation.apply(everyone)
    reach = []
    for number in range(len(probabilities)):
        rows = counted[labels[counted] == number]
        outlier = _outliers_among(state, rows, best.scale.transform.lam)
        labels[rows[outlier]] = OUTLIER
        nearest_outlier = np.nextafter(squares[rows[outlier]].min(initial=np.inf), 0)
        reach.append(squares[rows[~outlier]].max(initial=nearest_outlier))
    labels = labels[original]

    order = np.argsort(-np.bincount(labels + 1, minlength=len(reach) + 1)[1:], kind="stable")
    renumbered = np.append(np.argsort(order), OUTLIER)
    allocation = replace(allocation, cluster=renumbered[allocation.cluster], reach=np.array(reach)[order])
    copies = n - len(counted)
    return Partition(
        best.scale,
        allocation,
        renumbered[labels],
        probabilities[order],
        best.starts,
        searched,
        copies,
        smallest,
    )


def _powers_to_try(state: State, model: Model) -> Iterator[tuple[Array, float]]:
    """The Dataset's, each with its penalty for differing from the one that is nearest to 1.

    Several responses are searched untransformed by default, where one skewed population can pass for two.
    So unless λ was given, the one that would be recommended is tried too.
    """
    powers = state.power
    simplest = powers[state.nearest_lam(1.0)]
    penalty = SETTINGS.power_penalty
    if not state.ds.attrs.get("lam_given"):
        penalty += SETTINGS.unasked_power * len(model.problem.y)
        if len(state.responses) > 1:
            powers = np.vstack([powers, choose(_rule_for(state, model)).power])
    for power in np.unique(powers, axis=0):
        yield power, penalty * (power != simplest).sum()


def _rule_for(state: State, model: Model) -> OutlierRule:
    """A rule that runs its own searches, so the model may have any part of the data."""
    return OutlierRule(Replicate(state, model, lambda _: None))


def _allocation(best: _AtPower, counted: Sample, smallest: int) -> Allocation:
    """Each mode with enough units is a cluster. They are numbered by their first unit, which breaks ties."""
    mode = modes(best.sample, best.fit)
    likeliest = np.append(mode, OUTLIER)[expectation(counted, best.fit.mixture).posterior.argmax(axis=0)]
    sizes = np.bincount(likeliest[likeliest != OUTLIER], minlength=len(mode))
    large = np.flatnonzero(sizes >= smallest) if sizes.max() >= smallest else [sizes.argmax()]
    cluster = np.full(len(mode), OUTLIER)
    for number, kept in enumerate(sorted(large, key=lambda kept: (likeliest == kept).argmax())):
        cluster[mode == kept] = number
    # With few units for each response, any unit that a fit leaves out looks remote: use Hotelling's limit.
    k, v, p = best.fit.mixture.coef.shape
    dof = max(best.fit.posterior[:-1].sum() - k * p - v + 1, 1.0)
    near = v * (dof + v - 1) / dof * special.fdtri(v, dof, SETTINGS.noise_level)
    return Allocation(best.fit.mixture, cluster, near, np.full(len(large), np.inf))


def _counted_rows(problem: Problem, description: Description) -> tuple[Array, Array]:
    """The positions of the units without copies, and for every unit (n,) that of the one that counts for it.

    The first are sorted by their values, so that nothing depends on the order of the table.
    """
    weights = () if problem.weights is None else (problem.weights,)
    table = np.column_stack([problem.y, problem.X, *weights])
    _, first, which, counts = np.unique(
        table, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    which = which.ravel()  # NumPy 2.0.0 gives a column
    # Rounding ties single columns far more often than whole rows.
    tell_rows_apart = sum(len(np.unique(column)) == len(first) for column in table.T)
    if description.is_copy.any() or tell_rows_apart > 1 or (counts == 1).mean() >= SETTINGS.distinct_share:
        return first, first[which]
    return np.argsort(which, kind="stable"), np.arange(len(table))


def _tie_widths(y: Array, counted: Array) -> Array:
    """If most `counted` values of a response are tied, the gap between the tied values near each y; else 0.

    This finds rounding that is on no one lattice, as after taking logarithms or adding unrounded units.
    """
    values, counts = np.unique(counted, return_counts=True)
    tied = values[counts > 1]
    if len(tied) < 2 or counts[counts > 1].sum() < SETTINGS.tied_share * len(counted):
        return np.zeros(len(y))
    # The median of five gaps is not misled by the one between two clusters.
    gaps = ndimage.median_filter(np.diff(tied), size=5, mode="mirror")
    return np.interp(y, (tied[1:] + tied[:-1]) / 2, gaps)


def _part_of(problem: Problem, rows: Array) -> Problem:
    """The problem of these units alone, without the terms that they leave undetermined."""
    X = problem.X[rows]
    rank = orthonormalising(X)[0].shape[1]
    if rank < X.shape[1]:
        pivots = linalg.qr(X / np.abs(X).max(axis=0).clip(1e-300), mode="r", pivoting=True)[1]
        X = X.take(np.sort(pivots[:rank]), axis=1)
    weights = None if problem.weights is None else problem.weights[rows]
    return Problem(problem.y[rows], X, problem.family, weights=weights, plain=problem.plain)


def _outliers_among(state: State, rows: Array, power: Array) -> Array:
    """The outlier rule's mask for these units, on a search of their own, if they are enough for one."""
    _, p, v = state.problem.shape
    nobody = np.zeros(len(rows), dtype=np.bool_)
    if len(rows) < 3 * (p + v) + 2 or not np.ptp(state.problem.y[rows], axis=0).any():
        return nobody
    result = _rule_for(state, model_of(_part_of(state.problem, rows))).at(power)
    # A value that most of a cluster shares says nothing about its other units.
    return nobody if result.exact else result.outlier
