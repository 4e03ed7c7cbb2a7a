"""Every constant of the answer, with its reason. docs/answers.md gives the rule in which they appear.

The numbers of the published normal rule stay with it, and so do the tolerances of iterations.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Penalties are in units of log-likelihood, and distances in units of the errors' scale."""

    # The level of every test, over all its candidates together.
    level: float = 0.01
    # At large n everything is significant. A term or a power matters if it gains this deviance per unit,
    # which is about 1% of the errors' variance.
    negligible: float = 0.01
    # Fewer spare units than this say nothing about a further parameter.
    units_per_term: int = 12

    # ---- The responses ----

    # The values are rounded if this share of the gaps between them are multiples of one unit.
    lattice_share: float = 0.8
    # Rounding to this many standard deviations shows as steps in the search's curves.
    coarse_rounding: float = 0.3
    # A pile at a limit holds at least this many units and this share: fewer ties come about by rounding.
    pile_units: int = 5
    pile_share: float = 0.02
    # It is this many times as high as the values beside it, or lies past a gap of this many of their steps.
    pile_height: float = 3.0
    pile_gap: float = 2.5
    # Zeros far from the other values are a pile from this share. Fewer are more likely codes or errors.
    distant_zeros_share: float = 0.05
    # Rows can be repeated, as by a join, only if at most this share of them are distinct.
    repeated_share: float = 2 / 3

    # ---- The error model ----

    # Of t errors. Below 4, a t distribution holds almost any outlier.
    degrees_of_freedom: tuple[float, ...] = (4.0, 5.0, 7.0, 10.0, 15.0, 25.0, 50.0, math.inf)
    # What t errors must gain: about a test at 1%. For v > 3 responses it is v/3 times as much, because
    # in many dimensions any contamination looks like t.
    tails_penalty: float = 3.0
    # t errors are tried only if the kurtosis, over the normal's, passes 1 by this over √(nv).
    least_kurtosis: float = 1.5
    # A longer side can imitate a group of outliers, so it must gain more.
    skew_penalty: float = 5.0
    # For each term of a curve or of the variance function: about a test at 1%.
    term_penalty: float = 3.0
    # Of each kind. More would follow a group of outliers as well as a curve.
    most_terms: int = 6
    # The quantiles of a regressor at which a curve may bend.
    knots: tuple[float, ...] = (0.1, 0.25, 0.4, 0.6, 0.75, 0.9)
    # A curve's test statistic counts this much if it is in the fitted value, or is a piece of a spline: a
    # smooth curve in a regressor is the more useful thing to name.
    fitted_value_preference: float = 0.5
    spline_preference: float = 0.9
    # Past this leverage a residual says nothing about the spread, and so little that its unit is suspect.
    highest_leverage: float = 0.9
    # Bounds on the logarithm of the scale, by covariates and by side, so that no scale collapses.
    largest_log_scale: float = 4.0
    largest_skew: float = 1.0

    # ---- The outliers ----

    # No error model holds a unit beyond this. t on 4 degrees of freedom puts 0.4% of its units there.
    farthest: float = 6.0
    # A unit nearer than this is never an outlier or a suspect: 1% of normal errors lie beyond it.
    remote: float = 2.5
    # For having any outliers on a side. A lone unit then needs about the distance of a test at 1%.
    set_penalty: float = 2.0
    # For each outlier, since the sets are chosen to fit. The normal rule's set has passed a test of its own,
    # so it pays none, and another must beat it by the bonus.
    outlier_penalty: float = 0.75
    normal_rule_bonus: float = 2.0
    # Beyond this many units that waiver shrinks, as the normal rule begins to trim any long tail.
    small_table: int = 100
    # A cluster of outliers may have as little as half the scale of the bulk, as prices that are halved do.
    tightest_cluster: float = 0.5
    # A search keeps half the units, and about half of any even sample of them.
    least_bulk: float = 0.45
    # The share of the units, nearest to the centre of the regressors, from which a group at high leverage
    # is sought. The group can be as large as the rest.
    central_share: float = 0.7
    # A group is separated if its nearest unit is this many times as far out as the bulk's farthest, and
    # the logarithm of that ratio, times the size of the group, is at least the evidence: 1.5 for 3 units.
    gap: float = 1.3
    gap_evidence: float = 1.1
    # A bulk is taken to reach this far, so that a small sample's short reach makes no gap. If its robust
    # scale is the smaller, as with two peaks, the edge shrinks with it, down to the least.
    edge: float = 3.0
    least_robust_scale: float = 0.6
    # A gap is weighed as if the bulk's tail had this index, which is about that of real residuals beyond
    # the edge. A ratio beyond the widest adds no more, or one gross error would decide λ.
    tail_index: float = 6.0
    widest_gap: float = 3.0
    # A set is large beyond this share and this many units. It is as often a fault of the model as a group of
    # errors, so it needs the wider gap, and is no likelier for it.
    large_share: float = 0.2
    large_units: int = 10
    large_gap: float = 1.8
    # From a third of the units, those left out are a second population.
    population_share: float = 1 / 3
    # Beyond a large table's size, the error model and λ are chosen on a thinned one, which is precise enough.
    large_table: int = 5000
    thinned_table: int = 4000

    # ---- The power ----

    # Tried whatever the grid, so that the answer does not depend on it.
    usual_powers: tuple[float, ...] = (1.0, 0.0, 0.5, -0.5, -1.0)
    # For a power of each sign: the roots and logarithms of one tail or both, and Yeo–Johnson's at 0 and 2.
    usual_sides: tuple[tuple[float, float], ...] = (
        (1, 1),
        (0.5, 1.5),
        (0, 2),
        (0, 1),
        (1, 2),
        (0, 0),
        (2, 2),
    )
    # A sign with fewer values in the bulk keeps λ = 1, since a power of its own would just fit them.
    values_of_a_sign: int = 5
    usual_links: tuple[float, ...] = (0.0, 1.0, -1.0, 0.5)
    # For each step of 1 outside 0 to 1: cutting off a tail and taking such a power do much the same.
    unusual_power_penalty: float = 3.0
    # For a bulk that leaves units out, since it was found on the scale that suits it best.
    bulk_penalty: float = 2.0
    # Such a power is passed over if it clears more than this share of the gross outliers.
    hidden_share: float = 0.1
    # An estimate is not confirmed if its simplest power clears more than this share of the units left out.
    cleared_share: float = 0.5
    # A term replaces a power if it is likelier by this margin, and this much more for each unit; and if, with
    # it in the model, λ = 1 loses under this deviance for each response, which is three times the 5% point.
    imitation_margin: float = 5.0
    imitation_per_unit: float = 0.002
    imitation_loss: float = 11.5
    # Below this R², cutting off a tail and changing λ do much the same.
    strong_r_squared: float = 0.5
    # A power beyond these is never worth hiding a gross outlier for.
    common_range: tuple[float, float] = (-1.0, 2.0)
    # A power outside this range is seldom of use, and is given only on overwhelming evidence.
    power_range: tuple[float, float] = (-2.0, 3.0)
    overwhelming: float = 30.0
    overwhelming_per_unit: float = 0.1
    # Powers whose difference times the span of log y is below this bend the data alike, to 2% of their range.
    alike: float = 0.16
    # Where the middle 90% of y span less than a factor of 1.5, every usual power is nearly linear.
    narrow: float = math.log(1.5)
    # An interval as wide as the ladder from −1 to 2 says nothing useful.
    vague_interval: float = 3.0
    # Another reading is told, and what it leaves out is suspect, if it scores within this: odds of 20 to 1.
    rival: float = 3.0

    # ---- Suspects, findings and advice ----

    # The chance that a clean normal sample has a suspect.
    suspect_level: float = 0.05
    # A conclusion can rest on this few units, each at least this far out.
    few: int = 2
    influential: float = 2.0
    # Without them at most this share of the evidence must remain, or they only tip a close call.
    remaining_loss: float = 1 / 3
    # Whole numbers are counts if they are small and skewed, with a variance over the mean of at least the
    # first; or if, in enough units to tell, that ratio lies between the other two.
    count_dispersions: tuple[float, float, float] = (0.5, 0.75, 1.35)
    count_skewness: float = 0.3
    small_count: int = 30
    count_units: int = 50
    # Between two peaks a valley holds at most this share of the lower one, by this many standard errors,
    # with at least the smallest share of the units on each side. Clean samples give one in under 1%.
    valley_depth: float = 0.6
    valley_errors: float = 3.3
    smallest_peak: float = 0.1
    # A remedy is sought until the tests stay under this share of their critical values, since the search
    # that follows the advice has a slightly different bulk.
    remedy_lenience: float = 0.7
    # Beyond this many units, a model that is refitted at every step is advised with long steps.
    refitted_units: int = 1000


SETTINGS = Settings()
