"""Which units of a regression are outliers.

A set of outliers and an error model for the rest are scored together, by one penalised likelihood. It is used
twice. First groups beyond a gap are judged with errors of one scale, so that no curve or variance function
can be bent to hold them. Then the rest are judged with whatever error model they need.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.error_model import NORMAL, BulkFit, ErrorModel, fit_bulk
from fstensor.answer.regression import WorkingRegression, squared_lengths
from fstensor.answer.settings import SETTINGS
from fstensor.answer.terms import best_distribution, best_error_model, with_variance_terms


@dataclass(frozen=True)
class Candidates:
    """Masks (n,) of the sets that may be outliers, at one λ."""

    named: Array  # by the normal rule
    group: Array  # the separated group that is likelier than none; it stays out of every bulk
    large_groups: tuple[Array, ...]  # separated too, but so large that they may be a fault of the model
    group_fit: BulkFit | None  # least squares without `group`
    score: float  # the best penalised likelihood among these, with errors of one scale

    @property
    def any(self) -> bool:
        return bool(self.named.any() or self.group.any() or self.large_groups)


def candidates(data: WorkingRegression, named: Array, seek_groups: bool = True) -> Candidates:
    """The separated groups, beside the units `named` by the normal rule."""
    separated = list(_separated_groups(data, named)) if seek_groups else []
    large = [fit for fit in separated if _may_be_a_fault_of_the_model(fit)]
    group_fit, score = _likeliest_group(
        data, [fit for fit in separated if not _may_be_a_fault_of_the_model(fit)]
    )
    scores = [score, *(penalised_likelihood(fit) for fit in large if _is_admissible(fit))]
    if named.any() and _is_admissible(without_named := fit_bulk(data, NORMAL, ~named)):
        scores.append(penalised_likelihood(without_named) + SETTINGS.normal_rule_bonus)
    group = np.zeros_like(named) if group_fit is None else ~group_fit.bulk
    return Candidates(named, group, tuple(~fit.bulk for fit in large), group_fit, max(scores))


def _may_be_a_fault_of_the_model(fit: BulkFit) -> bool:
    """Whether the group that a fit leaves out is large, and not beyond doubt."""
    is_beyond_doubt = _ratio(fit) >= SETTINGS.widest_gap and (~fit.bulk).mean() < SETTINGS.population_share
    return _is_large(fit) and not is_beyond_doubt


def _likeliest_group(data: WorkingRegression, fits: list[BulkFit]) -> tuple[BulkFit | None, float]:
    """The best of these fits without a separated group, and its score. None if having no outliers is best."""

    def score_of(fit: BulkFit) -> float:
        return penalised_likelihood(best_distribution(fit)) + gap_bonus(fit)

    likeliest = None
    best = score_of(fit_bulk(data, NORMAL, np.ones(len(data.z), dtype=np.bool_)))
    for fit in fits:
        score = score_of(fit)
        if not score > best or not (group := _despite_spread(fit)).any():
            continue
        if not np.array_equal(group, ~fit.bulk):
            fit = fit_bulk(data, NORMAL, ~group)
            score = score_of(fit)
        if score > best or likeliest is None:
            likeliest = fit
            best = max(score, best)
    return likeliest, best


def classify(data: WorkingRegression, offered: Candidates, share: float = 1.0) -> BulkFit:
    """The likeliest pair of a bulk and its error model.

    Each candidate set gets the error model that the rest need, and the outliers of that fit are a further
    candidate. This is the classification EM algorithm (Celeux and Govaert, 1992).

    `share` is the part of the table that these units are, if they are one of its groups. The groups share the
    credit that the normal rule gets, since each has its own chance of a false signal.
    """
    group = offered.group
    scored: dict[bytes, tuple[float, BulkFit]] = {}
    with_terms = True

    def fit_without(outlier: Array) -> BulkFit:
        outlier = outlier | group
        key = outlier.tobytes()
        if key not in scored:
            fit = best_error_model(data, ~outlier, with_terms)
            score = penalised_likelihood(fit, group)
            if np.array_equal(outlier, offered.named) and fit.model.is_normal:
                waived = (outlier & ~group).sum() * min(1, SETTINGS.small_table / len(group))
                bonus = 0.0 if group.any() else SETTINGS.normal_rule_bonus  # or the group was its signal
                score += share * (SETTINGS.outlier_penalty * waived + bonus)
            admissible = np.array_equal(outlier, group) or _is_admissible(fit)
            scored[key] = (score if admissible and math.isfinite(score) else -math.inf), fit
        return scored[key][1]

    if (offered.named & ~group).any():
        # If the rest need nothing more, a term could only be there to hold the units named.
        without_named = fit_without(offered.named)
        with_terms = not (without_named.model.is_normal and _is_admissible(without_named))
    for outlier in (group, *offered.large_groups):
        fit_without(outlier)
    starts = [offered.named] if offered.named.any() else []
    errors = fit_without(group).model
    if errors.skew or (errors.variance and group.any() and data.z.shape[1] == 1):
        starts.append(_long_side(fit_without(group)))
    for outlier in [*starts, group] if starts else ():
        fit_without(likeliest_outliers(fit_without(outlier), group))
    return max(scored.values(), key=lambda pair: pair[0])[1]


def penalised_likelihood(fit: BulkFit, group: Array | None = None) -> float:
    """The log-likelihood of the units' z and of which are outliers, less the penalties.

    The units of a `group` that is out of every bulk compared do not count.
    """
    outlier = ~fit.bulk if group is None else ~fit.bulk & ~group
    total = fit.log_likelihood - fit.penalty
    for side in sides(fit.residual) if outlier.any() else ():
        if (rows := np.flatnonzero(outlier & side)).size:
            total += _as_outliers(fit, rows)[-1]
    if outlier.any():
        # As in REML: to fit units at high leverage, the coefficients must be set that much more precisely.
        lengths = np.linalg.svd(fit.basis[outlier], compute_uv=False)
        total += len(fit.root) * np.log(np.hypot(1, lengths)).sum()
    return float(total)


def likeliest_outliers(fit: BulkFit, group: Array | None = None) -> Array:
    """The `group` and the farthest other units on each side, as many as score best under this fit."""
    n = len(fit.bulk)
    outlier = np.zeros(n, dtype=np.bool_) if group is None else group.copy()
    is_remote = ~outlier & (fit.distance > in_dimensions(SETTINGS.remote, len(fit.root)))
    for side in sides(fit.residual):
        remote = np.flatnonzero(is_remote & side)
        remote = remote[np.argsort(-fit.distance[remote])][: int(SETTINGS.large_share * n)]
        if remote.size:
            gain = _as_outliers(fit, remote) - np.cumsum(fit.log_density[remote])
            distance = fit.distance[remote]
            gain[:-1][distance[:-1] < distance[1:] * (1 + 1e-9)] = -np.inf  # tied units go together
            outlier[remote[: np.argmax(np.append(0.0, gain))]] = True
    return outlier


def gap_bonus(fit: BulkFit) -> float:
    """Minus the log-probability, in a continuous tail, of the gap before the units that the fit leaves out.

    Under a tail of index α, the logarithm of the k-th gap is exponential with rate k·α (Rényi, 1953).
    """
    gap = _gap(fit)
    if _is_large(fit):
        gap = _ratio(fit) if _is_admissible(fit) else 1.0
    return SETTINGS.tail_index * int((~fit.bulk).sum()) * math.log(min(max(gap, 1.0), SETTINGS.widest_gap))


def saving_if_adjacent(fit: BulkFit) -> float:
    """What the prior gains if the outliers share a short stretch of the fitted values.

    Such a group can bend λ so far that it looks ordinary, so this counts where values of λ are compared.
    """
    outlying = np.sort(fit.fitted[~fit.bulk])
    k = len(outlying)
    n = len(fit.bulk)
    if not SETTINGS.few < k <= SETTINGS.large_share * n or r_squared(fit) < SETTINGS.strong_r_squared:
        return 0.0
    if np.median(fit.distance[~fit.bulk]) < in_dimensions(SETTINGS.edge, len(fit.root)):
        return 0.0
    everyone = np.sort(fit.fitted)
    # A few of the outliers may lie elsewhere.
    below, above = np.indices((min(1 + k // 4, 12),) * 2).reshape(2, -1)
    tie = 1e-9 * np.ptp(everyone)
    low = outlying[below] - tie
    high = outlying[k - 1 - above] + tie
    inside = np.searchsorted(outlying, high, "right") - np.searchsorted(outlying, low)
    among = np.searchsorted(everyone, high, "right") - np.searchsorted(everyone, low)
    saving = _log_prior(inside, among) + _log_prior(k - inside, n - among) - _log_prior(k, n)
    saving += SETTINGS.outlier_penalty * inside  # these are picked by their place, and not one by one
    return max(float(saving.max()) - 2 * math.log(n / k), 0.0)  # less the cost of the stretch's ends


def r_squared(fit: BulkFit) -> float:
    """Of the bulk. A linearised model has only its residuals, and counts as explaining all."""
    if fit.data.offset is not None:
        return 1.0
    unexplained = fit.residual[fit.bulk].var(axis=0) / fit.data.z[fit.bulk].var(axis=0)
    return float(np.clip(1 - unexplained.mean(), 0, 1))


def sides(residual: Array) -> list[Array]:
    """Masks of the units above and below the fit, which are judged apart. Several responses have no sides."""
    if residual.shape[1] > 1:
        return [np.ones(len(residual), dtype=np.bool_)]
    return [residual[:, 0] > 0, residual[:, 0] <= 0]


def too_far(fit: BulkFit) -> Array:
    """The units that no error model may hold, however long its tails."""
    v = len(fit.root)
    far = fit.distance > _as_improbable(v, 1)
    if v > 1:  # a gross error in one response is not excused by the others
        limits = _as_improbable(1, v) * np.linalg.norm(fit.root, axis=1) * fit.scale[:, None]
        far |= (np.abs(fit.residual) - fit.data.rounding / 2 > limits).any(axis=1) & ~fit.undetermined
    return far


@functools.cache
def _as_improbable(v: int, tests: int) -> float:
    """The distance in v dimensions that the widest t passes in `tests` tries as seldom as `farthest`."""
    dof = SETTINGS.degrees_of_freedom[0]
    return math.sqrt(v * special.fdtri(v, dof, 1 - special.fdtrc(1, dof, SETTINGS.farthest**2) / tests))


def second_population(fit: BulkFit, group: Array) -> Array:
    """The units left out, if they are so many as to be a population, but for its own outliers."""
    data = fit.data
    second = ~fit.bulk & ~group
    fewest = max(SETTINGS.units_per_term, 2 * (data.X.shape[1] + len(fit.root)))
    if second.sum() < max(fewest, SETTINGS.population_share * len(second)):
        return np.zeros_like(second)
    widest = fit_bulk(data, ErrorModel(heavy_tails=True), second, dof=SETTINGS.degrees_of_freedom[0])
    return second & ~too_far(widest) & ~too_far(fit_bulk(data, NORMAL, ~group))


def in_dimensions(distance: float, v: int) -> float:
    """About as remote for v responses as `distance` is for one."""
    return distance + math.sqrt(v) - 1


def central_units(X: Array) -> Array | None:
    """A mask of the units nearest to the centre of the regressors; None if that says nothing.

    A tight group at high leverage can capture a search, but has no part in a fit to these.
    The columns of X (n, p) are centred and scaled, and without weights.
    """
    n, p = X.shape
    reach = squared_lengths(X).round(9)
    central = reach <= np.sort(reach)[int(SETTINGS.central_share * n)]
    return central if 2 * (p + 1) <= central.sum() < n else None


def _as_outliers(fit: BulkFit, rows: Array) -> Array:
    """The penalised log-likelihood of the first 1, 2, … of these rows as the outliers."""
    n = len(fit.bulk)
    count = np.arange(1, len(rows) + 1)
    density = _outlier_log_densities(fit.errors[rows]) - np.cumsum(fit.log_volume[rows])
    return density + _log_prior(count, n) - SETTINGS.set_penalty - SETTINGS.outlier_penalty * count


def _log_prior(count: Array | int, n: Array | int) -> Array:
    """The log-odds that just these of n units are outliers, against none, if their share is uniform."""
    return special.betaln(count + 1, n - count + 1) + np.log(n + 1)


def _outlier_log_densities(errors: Array) -> Array:
    """The joint log-density of the first 1, 2, … of these standardised errors (k, v).

    Outliers are scattered, with a density that falls as slowly as Cauchy's, or they form one normal cluster.
    A tail that merges into the bulk is described badly by either.
    """
    count = np.arange(1, len(errors) + 1)
    v = errors.shape[1]
    # Of the directions that an outlier may take. For one response the side is given.
    log_sphere = math.log(2) + v / 2 * math.log(math.pi) - math.lgamma(v / 2) if v > 1 else 0.0
    log_length = 0.5 * np.log(np.maximum(squared_lengths(errors), 1.0))
    # Pareto's distribution with index 1, beyond the nearest of them, and in any direction.
    scattered = count * (np.minimum.accumulate(log_length) - log_sphere) - (v + 1) * np.cumsum(log_length)

    shifted = errors - errors[0]
    sums = np.cumsum(shifted, axis=0)
    within = np.maximum(np.cumsum(squared_lengths(shifted)) - squared_lengths(sums) / count, 0)
    # Two more units with the bulk's own scale keep a few close outliers from passing for a tight cluster.
    variance = np.maximum((within / v + 2) / (count + 1), SETTINGS.tightest_cluster**2)
    cluster = -(count - 1) * v / 2 * np.log(2 * np.pi * variance) - within / (2 * variance)
    # The cluster's centre is paid for as one scattered unit.
    log_centre = 0.5 * np.log(np.maximum(squared_lengths(errors[0] + sums / count[:, None]), variance))
    cluster -= v / 2 * np.log(count) + log_sphere + v * log_centre
    return np.maximum(scattered, cluster)


def _separated_groups(data: WorkingRegression, named: Array) -> Iterator[BulkFit]:
    """The least-squares fits that leave out a group beyond a gap.

    Gaps are sought in the distances from three fits: to all units, to those not `named`, and to the central
    ones. The widest are confirmed by fitting again without the units beyond them.
    """
    fits: dict[bytes, BulkFit] = {}

    def fit_to(bulk: Array) -> BulkFit:
        key = bulk.tobytes()
        if key not in fits:
            fits[key] = fit_bulk(data, NORMAL, bulk)
        return fits[key]

    central = central_units(data.X / data.root_weight[:, None])
    for start in (np.ones_like(named), ~named, *([] if central is None else [central])):
        for bulk in _within_gaps(fit_to(start), 2):
            for closer in _within_gaps(fit_to(bulk), 1):
                fit_to(closer)
    for fit in fits.values():
        gap = _gap(fit)
        if gap >= SETTINGS.gap and (
            (~fit.bulk).sum() * math.log(gap) >= SETTINGS.gap_evidence or _is_gross(fit)
        ):
            yield fit


def _within_gaps(fit: BulkFit, most: int) -> list[Array]:
    """The units within each of the gaps that are at least half of what would separate a group."""
    farthest = np.sort(fit.distance)[::-1][: int((1 - SETTINGS.least_bulk) * len(fit.bulk)) + 1]
    farthest = np.maximum(farthest, _edge(fit))
    log_gaps = np.log(farthest[:-1] / farthest[1:])
    evidence = np.where(log_gaps > math.log(SETTINGS.gap) / 2, np.arange(1, len(farthest)) * log_gaps, 0.0)
    widest = [k for k in np.argsort(-evidence)[:most] if evidence[k] > SETTINGS.gap_evidence / 4]
    return [fit.distance < farthest[k] * (1 - 1e-9) for k in widest]


def _edge(fit: BulkFit) -> float:
    """The distance that a bulk is taken to reach, even if none of its units does."""
    shrinkage = min(1.0, max(fit.robust_scale, SETTINGS.least_robust_scale))
    return in_dimensions(SETTINGS.edge, len(fit.root)) * shrinkage


def _gap(fit: BulkFit) -> float:
    """The distance of the nearest unit left out, over the bulk's farthest or else its edge."""
    if fit.bulk.all():
        return 1.0
    # A few units, chosen to fit well, say little about the scale: this is the normal score of Student's t.
    dof = max(fit.residual_dof, 1)
    normal_score = math.sqrt((dof - 0.5) * math.log1p(min(fit.distance[~fit.bulk].min(), 1e100) ** 2 / dof))
    return min(_ratio(fit), normal_score / _edge(fit))


def _ratio(fit: BulkFit) -> float:
    return float(fit.distance[~fit.bulk].min(initial=np.inf) / max(fit.distance[fit.bulk].max(), 1e-100))


def _is_gross(fit: BulkFit) -> bool:
    """Whether every unit that a least-squares fit leaves out is too far for any error model."""
    return bool(too_far(fit)[~fit.bulk].all())


def _is_large(fit: BulkFit) -> bool:
    return bool((~fit.bulk).sum() > max(SETTINGS.large_share * len(fit.bulk), SETTINGS.large_units))


def _is_admissible(fit: BulkFit) -> bool:
    """A set with no wide gap before it is outliers only if it is small, and leaves errors that are normal.

    Otherwise it is the end of a tail, or what lies outside a core that fits very well.
    """
    on_long_side = (fit.skew * fit.residual[~fit.bulk, 0] > 0).mean() > 0.5
    ends_a_tail = fit.model.heavy_tails or on_long_side
    return (not ends_a_tail and (~fit.bulk).mean() <= SETTINGS.large_share) or (
        _gap(fit) >= SETTINGS.gap and _ratio(fit) >= SETTINGS.large_gap
    )


def _despite_spread(fit: BulkFit) -> Array:
    """The group that a least-squares fit leaves out, unless its gap comes from a spread that varies.

    It does if the group lies on both sides, and a variance function that is fitted without it holds more than
    a few of its units. Then only those that are too far for that function too are left.
    """
    group = ~fit.bulk
    if not all((group & side).any() for side in sides(fit.residual)):
        return group
    varying = with_variance_terms(fit)
    held = varying.distance[group] < in_dimensions(SETTINGS.edge, len(fit.root))
    return (
        group & too_far(varying) if varying.model.variance and held.mean() > SETTINGS.hidden_share else group
    )


def _long_side(fit: BulkFit) -> Array:
    """The units far out on the side that has the longer tail, which a group there would give it."""
    errors = fit.residual[:, 0] / fit.scale
    towards_tail = np.sign(fit.skew or (errors**3).sum()) * errors
    return towards_tail > np.quantile(towards_tail[fit.bulk], 1 - SETTINGS.large_share / 2)
