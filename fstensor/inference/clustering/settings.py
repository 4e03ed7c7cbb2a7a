"""Every constant of the clusters, with its reason. docs/clusters.md gives the rule in which they appear."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Penalties and gains are in units of log-likelihood."""

    # ---- The units ----

    # A larger table is thinned to this size, which still holds 20 units of a cluster with 1% of them.
    thinned_table: int = 2000
    # Where this share of the distinct rows occur once, the others are copies and not ties from rounding.
    distinct_share: float = 0.9
    # A column counts as rounded if this share of its values are tied, though the rest are off the lattice.
    tied_share: float = 0.5
    # A smaller group is a group of outliers. In a small table the share counts instead, down to the fewest.
    smallest_cluster: int = 10
    smallest_share: float = 0.1
    fewest_units: int = 5

    # ---- The peaks ----

    # A peak passes this envelope, and is the highest point within this share of n on each side.
    peak_level: float = 0.99
    peak_width: float = 0.05
    # Two sets of units are the same candidate if they have this share of their union in common.
    same_subset: float = 0.8
    # The highest peaks are kept. Most of the low ones are of a few units that happen to lie near a plane.
    most_peaks: int = 30

    # ---- The mixture ----

    # Components are sought with these moderate t errors, so that a few remote units do not decide.
    search_dof: float = 8.0
    # The best of these is then taken. Below 4, a t distribution holds almost any outlier.
    degrees_of_freedom: tuple[float, ...] = (4.0, 8.0, 20.0, math.inf)
    # What t errors must gain over normal ones: about a test at 1%.
    tails_penalty: float = 3.0
    # The pooled covariance counts in each component's own for one of these numbers of units: from
    # separate covariances, of which one may be tiny, to a common one.
    prior_units: tuple[float, ...] = (1e-8, 1e-5, 1e-3, 0.1, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1e4)
    # Noise is uniform over the range of each response. That ends at a fence, which lies one central range
    # beyond these quantiles, or one gross error would thin the noise to nothing.
    fence_quantiles: tuple[float, float] = (0.05, 0.95)
    # Noise has at most this share, and this fraction of the uniform density. At its full density it takes
    # the edge of each cluster, and the whole of a diffuse one.
    most_noise: float = 0.25
    noise_density: float = 0.25
    # A unit that lies within this prediction region of a cluster is not noise.
    noise_level: float = 0.99
    # Schwarz's penalty is that of at least this many units, since a few often fall into clumps by chance.
    penalty_units: int = 100
    # The overlap of the components is paid for in at most this many units. It is a guard for small samples:
    # paid in all, it would join two normal groups 3 standard deviations apart, however large they are.
    entropy_units: int = 200

    # ---- The components ----

    # Each round tries the best few peaks, and splits each component along its first few principal axes.
    peaks_tried: int = 3
    split_axes: int = 2
    # Every trial gets a few passes of EM, and the best are run to the end.
    trial_passes: int = 4
    finalists: int = 2
    # A smaller gain is within the tolerance of EM.
    least_gain: float = 0.5
    # Rounds without a gain before the search ends: groups in a row may pay only once all are there.
    patience: int = 2
    # The time grows as the cube of their number.
    most_components: int = 20
    # Components are one cluster unless the density between them falls below this share of the lower peak.
    # Two equal normal groups reach it at 2.4 standard deviations.
    valley: float = 0.9
    # They are one cluster too if a unit of the smaller would be drawn for the other this often, as when a
    # narrow peak stands on a wide one's shoulder. Those two normal groups give 0.17.
    overlap: float = 0.3
    # Lines may cross, so they are compared where this share of their units find them closer.
    gap_quantile: float = 0.75
    # For each response, what a λ must gain over the one that is nearest to 1: about a test at 1%.
    power_penalty: float = 3.0
    # Unless the user gave it, it must also gain this per unit. Lognormal data with σ = 0.7 gain twice as
    # much, and groups whose spread grows with their mean, as in the iris data, under half.
    unasked_power: float = 0.1
    # A unit is told as in doubt if its best probability is lower: odds of 4 to 1.
    sure: float = 0.8


SETTINGS = Settings()
