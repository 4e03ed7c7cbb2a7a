"""The choice of λ.

A wrong λ makes good units look like outliers, and outliers make a wrong λ look right. So each bulk gets its
own estimate of λ, and these pairs are compared whole, by the penalised likelihood. The errors have one scale
here, since making them so is what a transformation is for.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fstensor._jit import Array
from fstensor.answer.classification import (
    gap_bonus,
    penalised_likelihood,
    r_squared,
    saving_if_adjacent,
    sides,
)
from fstensor.answer.error_model import FITTED_VALUE, NORMAL, BulkFit, ErrorModel, fit_bulk
from fstensor.answer.ladder import TO_TRANSFORM, allows, clipped, exponent, simplest_link, simplest_power
from fstensor.answer.outliers import InitialResult, OutlierResult, OutlierRule
from fstensor.answer.profile import (
    CRITICAL,
    LinearProfile,
    ListedProfile,
    ModelProfile,
    Profile,
    TruncatedProfile,
)
from fstensor.answer.regression import WorkingRegression
from fstensor.answer.settings import SETTINGS
from fstensor.answer.terms import best_distribution, best_error_model
from fstensor.forward.problem import Problem
from fstensor.plugin.model import Model
from fstensor.transforms.power import EXTENDED

_MOST_POWERS = 8
_MOST_REWEIGHTINGS = 12


@dataclass(frozen=True, eq=False)
class Estimate:
    """λ on one bulk, and the penalised log-likelihood of the pair."""

    profile: Profile
    score: float
    result: OutlierResult  # whose bulk it is
    heavy_tails: bool = False
    gap_bonus: float = 0.0  # the part of the score that is for a gap

    @cached_property
    def simplest(self) -> Array:
        """The simplest power that the bulk allows. Simplicity alone must not clear one or two outliers."""
        result = self.result
        rule = self.result.rule
        if not rule.model.can("power") or isinstance(self.profile, ListedProfile):
            return simplest_link(self.profile, links(rule))
        power = simplest_power(self.profile)
        left_out = ~result.member
        is_cleared = 0 < left_out.sum() <= SETTINGS.few and _clears(rule.at(power), left_out)
        return result.power if is_cleared and allows(self.profile, result.power) else power

    @property
    def explains_much(self) -> bool:
        """Where the regression is weak, cutting off a tail and changing λ do much the same."""
        return r_squared(self.result.fit) > SETTINGS.strong_r_squared

    @cached_property
    def is_confirmed(self) -> bool:
        """Whether most of the units that it leaves out are outliers on the scale of its simplest power."""
        left_out = ~self.result.member
        return (
            not left_out.any()
            or self.result.rule.at(self.simplest).member[left_out].mean() <= SETTINGS.cleared_share
        )


@dataclass(frozen=True)
class Choice:
    rule: OutlierRule
    power: Array
    best: Estimate | None  # None if λ cannot be estimated
    others: tuple[Estimate, ...] = ()  # on other bulks, the best first
    lead: float = math.nan  # the score of `best` that compares with theirs
    allows_for_terms: bool = False  # the estimate allows for a curve or a varying spread
    passed_over: Array | None = None  # the power that the bulk supports, if it would hide gross outliers

    @cached_property
    def ordinary(self) -> Profile:
        """From all units."""
        if self.best is not None and not self.allows_for_terms:
            for estimate in (self.best, *(() if self.rule.is_large else self.others)):
                if estimate.result.member.all() and not estimate.heavy_tails:
                    return estimate.profile
        result = self.rule.at(self.power)
        return profile_of(self.rule, result.initial, np.ones_like(result.member), self.power)

    @cached_property
    def intervals(self) -> Array:
        """(v, 2). Outliers may be masked, so for one response it covers any bulk almost as likely."""
        if self.best is None:
            return np.full((len(self.power), 2), np.nan)
        intervals = self.best.profile.intervals.copy()
        if len(self.power) > 1 or self.rule.is_large or self.allows_for_terms:
            return intervals
        ends = [intervals[0], *(profile.intervals[0] for profile in _if_outliers_remain(self.best))]
        for other in self.others:
            spare = CRITICAL - 2 * max(self.lead - other.score, 0.0)
            if spare > 0 and other.profile.units < self.best.profile.units and other.explains_much:
                ends += [profile.within(spare) for profile in (other.profile, *_if_outliers_remain(other))]
        return np.array([[np.nanmin(ends), np.nanmax(ends)]]) if np.isfinite(intervals).any() else intervals


def _if_outliers_remain(estimate: Estimate) -> list[Profile]:
    """Profiles that allow for what the test for outliers has done to the bulk.

    The nearest of a group may have stayed in it. And if the outliers are the units beyond some value of y,
    the bulk is a truncated sample.
    """
    result = estimate.result
    rule = estimate.result.rule
    if not result.outlier.any() or not rule.model.is_linear or result.parts or not estimate.explains_much:
        return []
    fit = result.fit
    member = estimate.profile.member
    start = estimate.profile.estimate
    outlier = result.outlier[result.initial.tested]
    profiles: list[Profile] = []
    beside_a_group = np.any(
        [side & ((side & outlier).sum() > SETTINGS.few) for side in sides(fit.residual)], axis=0
    )
    doubtful = member & rule.among_all(result.initial, beside_a_group & (fit.distance > SETTINGS.remote))
    if doubtful.any() and not estimate.heavy_tails:
        profiles.append(LinearProfile(rule.problem, member & ~doubtful, [0], start))
    y = rule.problem.y[:, 0]
    for side in (1, -1):
        are_beyond = side * y[result.outlier] < (side * y[member]).min()
        if are_beyond.sum() > max(SETTINGS.few, len(are_beyond) / 2):
            profiles.append(TruncatedProfile(rule.problem, member, start, side))
    return [profile for profile in profiles if profile.has_maximum]


def chooses_freely(model: Model) -> bool:
    """Whether the usual powers are all tried, and a default λ is not kept, as in regression."""
    return model.is_normal_linear or model.can("density")


def free_responses(rule: OutlierRule) -> list[int]:
    """Those whose λ can be estimated. With a power for each sign, both signs or neither."""
    if not rule.model.can("power"):
        return list(range(rule.problem.shape[2]))
    pairs = enumerate(zip(rule.problem.scales, rule.description.recordings, strict=True))
    free = [j for j, (scale, how) in pairs if scale.has_logs and not how.binary and not how.mostly_tied]
    return [0, 1] if free and rule.problem.has_sides else free


def profile_of(rule: OutlierRule, initial: InitialResult, member: Array, start: Array) -> Profile:
    """Of the tested units among `member`, with the model's own errors."""
    return _profile(rule, initial.review.model, member & rule.among_all(initial, True), start)


def _profile(rule: OutlierRule, model: Model, member: Array, start: Array) -> Profile:
    free = free_responses(rule)
    if model.is_linear:
        return LinearProfile(rule.problem, member, free, start)
    labels = rule.replicate.state.units
    if model.named_lam or model.compares_only_searched:
        return ListedProfile(model, member, links(rule), labels)
    return ModelProfile(model, member, free, start, labels)


def links(rule: OutlierRule) -> list[Array]:
    """The values of λ to compare where there is no ladder of powers, the model's default first."""
    model = rule.model
    values = list(model.named_lam.values()) or rule.replicate.state.power[:, 0].tolist()
    if not model.named_lam and not model.compares_only_searched:
        values = [*values, *SETTINGS.usual_links]
    default = model.named_lam.get(model.default_lam[0], model.default_lam[0])
    return [np.array([float(value)]) for value in sorted(values, key=lambda value: value != default)]


@np.errstate(all="ignore")
def choose(rule: OutlierRule) -> Choice:
    ones = np.ones(rule.replicate.state.power.shape[1])
    if not free_responses(rule):
        return Choice(rule, ones, None)
    powers = _first_powers(rule)
    # No likelihood beats an exact fit. Of several, as ties give on every scale, take the simplest.
    if not rule.has_parts and (exact := [power for power in powers if rule.fits_exactly(power)]):
        return Choice(rule, min(exact, key=lambda power: np.abs(power - 1).sum()), None)
    # With one response a quick score says which powers can matter. With several there are few to try.
    can_wait = rule.problem.shape[2] == 1 and len(powers) > 1 and not rule.has_parts
    promise = [_first_score(rule, power) if can_wait else math.inf for power in powers]
    ranked = _ranked_estimates(rule, sorted(zip(promise, powers, strict=True), key=lambda pair: -pair[0]))
    if not ranked:
        return Choice(rule, ones if chooses_freely(rule.model) else powers[int(np.argmax(promise))], None)
    best = ranked[0]
    if rule.is_large and rule.model.is_linear:
        best = _estimate(rule, best.result, best.heavy_tails, best.profile.estimate, thinned=False) or best
    choice = Choice(rule, best.simplest, best, tuple(ranked[1:]), ranked[0].score)
    return _if_the_power_hides_outliers(_if_the_power_imitates_a_term(_usual_if_in_the_interval(choice)))


def support(result: OutlierResult) -> float:
    """The penalised log-likelihood of a λ with its own outliers, on errors of one scale."""
    rule = result.rule
    initial = result.initial
    rows = rule.thinned(initial.tested)
    data = rule.regression(initial, result.power, result.member).take(rows)
    normal = fit_bulk(data, NORMAL, result.member[initial.tested][rows])
    score = penalised_likelihood(best_distribution(normal)) + _to_observed_scale(
        rule, initial, result.power, normal
    )
    return (score + _gap_bonus(normal)) * len(initial.tested) / len(rows)


@np.errstate(all="ignore")
def sides_if_unequal(result: OutlierResult) -> Array | None:
    """Under Yeo–Johnson, the estimate (λ₊, λ₋) if the data reject one power for both signs.

    One power can turn the tail of a sign into outliers, so all units are tried as well as the bulk. And two
    can imitate heavy tails, a curve or a varying spread, so they must be likelier with those allowed for too.
    """
    rule = result.rule
    initial = result.initial
    if rule.problem.family != "yeo-johnson" or not result.model.can("sides") or not free_responses(rule):
        return None
    if result.parts:  # copies of a row count once
        return sides_if_unequal(result.parts[0][1])
    extended = replace(rule.problem, family=EXTENDED)
    tested = rule.among_all(initial, True)
    bulk = result.member & tested
    rows = initial.tested[rule.thinned(initial.tested)]

    def score(problem: Problem, power: Array, member: Array) -> float:
        data = WorkingRegression.of_linear(problem, power, rule.description.resolution, rule.regressors)
        return _with_jacobian(best_error_model(data.take(rows), member[rows]))

    for member in (bulk,) if result.member.all() else (bulk, tested):
        equal = LinearProfile(rule.problem, member, [0], result.power)
        if not equal.has_maximum:
            continue
        start = np.repeat(equal.estimate, 2)
        unequal = LinearProfile(extended, member, [0, 1], start)
        if len(unequal.free) < 2 or not unequal.has_maximum:
            continue
        if unequal.loss(start) < max(TO_TRANSFORM, SETTINGS.negligible * unequal.units):
            continue
        gain = score(extended, unequal.estimate, member) - score(rule.problem, result.power, bulk)
        has_rival = not result.fit.model.is_normal or member is tested
        if gain > SETTINGS.term_penalty + (SETTINGS.imitation_margin if has_rival else 0.0):
            return unequal.estimate
    return None


def _first_powers(rule: OutlierRule) -> list[Array]:
    """Untransformed, a skewed tail can pass for outliers, and on all units outliers can pass for a tail."""
    searched = rule.replicate.state.power
    v = searched.shape[1]
    powers = (
        [tuple(power) for power in searched] if v == 1 or not rule.model.is_normal_linear else [(1.0,) * v]
    )
    if v == 1 and chooses_freely(rule.model) and not rule.is_large:
        powers += [(value,) for value in SETTINGS.usual_powers]
    elif rule.model.is_normal_linear:
        everyone = ~rule.description.untested
        if rule.is_large:
            tested = np.flatnonzero(everyone)
            everyone = np.isin(np.arange(len(everyone)), tested[rule.thinned(tested)])
            powers = [(1.0,) * v]
        ordinary = _profile(rule, rule.model, everyone, np.ones(v))
        if ordinary.has_maximum:
            plain = simplest_power(ordinary)
            powers += [tuple(plain), tuple(clipped(rule.problem, plain))]
            if rule.problem.shape[2] > 1:
                # Values that are far too small pull a power up from 0, and look ordinary on its scale.
                powers.append(tuple(np.where(plain < 1, 0.0, 1.0)))
        if rule.problem.has_sides and not rule.is_large:
            powers += SETTINGS.usual_sides
    return [np.array(power, dtype=np.float64) for power in dict.fromkeys(powers)]


def _first_score(rule: OutlierRule, power: Array) -> float:
    """The best penalised likelihood of the candidate sets at this λ, which is quick to find."""
    initial = rule.initial(power)
    data, offered = rule.candidates(power)
    data = data.take(rule.thinned(initial.tested))
    without_named = fit_bulk(data, NORMAL, ~offered.named)
    score = offered.score
    if offered.group_fit is not None:
        score += _gap_bonus(offered.group_fit) - gap_bonus(offered.group_fit)
    if saving := saving_if_adjacent(without_named):
        score = max(score, penalised_likelihood(without_named) + saving)
    score += _to_observed_scale(rule, initial, power, without_named)
    return float(np.nan_to_num(score - _unusual_penalty(rule, power), nan=-np.inf))


def _to_observed_scale(rule: OutlierRule, initial: InitialResult, power: Array, normal: BulkFit) -> float:
    """What turns a log-likelihood of the working regression into one of the responses as observed.

    That is the Jacobian. For the bulk of a model that is not linear, the model's own likelihood stands in
    place of that of `normal`, the least-squares fit of its residuals.
    """
    log_slope = normal.data.log_slope
    if rule.model.is_linear:
        return float(log_slope.sum())
    if len(normal.bulk) < len(initial.tested):  # the thinned units get their share of it
        bulk = ~initial.review.outlier & rule.among_all(initial, True)
        own = -profile_of(rule, initial, bulk, power).deviance(power) / 2 * normal.bulk.sum() / bulk.sum()
    else:
        own = -profile_of(rule, initial, rule.among_all(initial, normal.bulk), power).deviance(power) / 2
    return own - initial.review.price - normal.log_likelihood + float(log_slope[~normal.bulk].sum())


def _gap_bonus(fit: BulkFit) -> float:
    """For the units that a least-squares fit leaves out, if they lie beyond a gap or side by side."""
    # The gap is the widest of several scales, so only its excess over what separates a group counts.
    excess = gap_bonus(fit) - SETTINGS.tail_index * SETTINGS.gap_evidence * (1 - r_squared(fit) / 2)
    return max(excess, saving_if_adjacent(fit))


def _unusual_penalty(rule: OutlierRule, power: Array) -> float:
    """Cutting off one tail and moving λ far from the usual powers do much the same to the bulk."""
    return (
        SETTINGS.unusual_power_penalty
        * float(np.abs(power - clipped(rule.problem, power)).sum())
        * rule.model.can("power")
    )


def _ranked_estimates(rule: OutlierRule, waiting: list[tuple[float, Array]]) -> list[Estimate]:
    """The best estimate that is confirmed, and then the others by score.

    The powers that are `waiting` offer their bulks in turn, as long as their first score promises to rival
    the best so far. So does the simplest power of each leading estimate, until the best confirms itself.
    """
    estimates: dict[tuple[bytes, bool], Estimate | None] = {}
    seen: set[tuple[float, ...]] = set()
    ranked: list[Estimate] = []
    best = None
    for _ in range(_MOST_POWERS):
        leading = ranked if best is None else ranked[: ranked.index(best) + 1]
        promising = [
            power for promise, power in waiting if best is None or promise > best.score - SETTINGS.rival
        ]
        unseen = (
            power for power in (*(each.simplest for each in leading), *promising) if tuple(power) not in seen
        )
        if (power := next(unseen, None)) is None:
            break
        seen.add(tuple(power))
        result = rule.at(power)
        nobody = np.zeros_like(result.outlier)
        pairs = [(result, False), (OutlierResult(rule, power, nobody, nobody, result.initial), False)]
        if _needs_wide_errors(result):
            pairs.append((result, True))
        for pair, heavy_tails in pairs:
            key = pair.member.tobytes(), heavy_tails
            if key not in estimates:
                estimates[key] = _estimate(rule, pair, heavy_tails, power, thinned=True)
        ranked = sorted(filter(None, estimates.values()), key=lambda estimate: -estimate.score)
        best = next((estimate for estimate in ranked if estimate.is_confirmed), None)
    return [] if best is None else [best, *(estimate for estimate in ranked if estimate is not best)]


def _needs_wide_errors(result: OutlierResult) -> bool:
    if result.parts:
        return any(_needs_wide_errors(part) for _, part in result.parts)
    return result.model.is_linear and not result.rule.stops_at_normal and not result.fit.model.is_normal


def _estimate(
    rule: OutlierRule, result: OutlierResult, heavy_tails: bool, start: Array, thinned: bool
) -> Estimate | None:
    """None where the likelihood has no maximum. With t errors, λ and the weights are estimated in turn."""
    initial = result.initial
    if thinned and rule.is_large and rule.model.is_linear:
        initial = replace(initial, tested=np.sort(initial.tested[rule.thinned(initial.tested)]))
    member = result.member & rule.among_all(initial, True)
    bulk = member[initial.tested]
    errors = ErrorModel(heavy_tails=heavy_tails)
    fit = None
    if heavy_tails:
        for _ in range(_MOST_REWEIGHTINGS):
            fit = fit_bulk(rule.regression(initial, start, member), errors, bulk, fit)
            profile: Profile = LinearProfile(rule.problem, member, free_responses(rule), start, fit)
            if not profile.has_maximum or profile.loss(start) < 0.05 * (1 + profile.units / 2000):
                break
            start = profile.estimate
    else:
        profile = profile_of(rule, initial, member, start)
    if not profile.has_maximum:
        return None
    profile.heavy_tails = heavy_tails or rule.at(result.power).fit.model.heavy_tails
    if not thinned:
        return Estimate(profile, math.nan, result, heavy_tails)
    lam = profile.estimate
    fit = fit_bulk(rule.regression(initial, lam, member), errors, bulk, fit)
    score = penalised_likelihood(fit) + _to_observed_scale(rule, initial, lam, fit)
    if penalty := _unusual_penalty(rule, lam):
        score -= float(np.fmin(penalty, profile.loss(clipped(rule.problem, lam)) / 2))
    if not math.isfinite(score):
        return None
    if bulk.all():
        return Estimate(profile, score, result, heavy_tails)
    bonus = _gap_bonus(fit if not heavy_tails else fit_bulk(fit.data, NORMAL, bulk))
    return Estimate(profile, score + bonus - _bulk_penalty(result), result, heavy_tails, bonus)


def _bulk_penalty(result: OutlierResult) -> float:
    """For having been found on the scale that suits it best.

    Every power but 0 bounds a tail, so what is gross on the scale of logarithms owes nothing to that choice.
    """
    left_out = ~result.member
    is_gross = left_out.sum() <= SETTINGS.few and result.gross[left_out].all()
    return 0.0 if is_gross and (result.power == 0).any() else SETTINGS.bulk_penalty


def _usual_if_in_the_interval(choice: Choice) -> Choice:
    """Cutting off outliers biases the estimate. The interval allows for that, and may hold a usual power."""
    best = choice.best
    rule = choice.rule
    assert best is not None
    is_fraction = len(choice.power) == 1 and choice.power[0] % 0.5 != 0
    if not is_fraction or not chooses_freely(rule.model) or best.result.member.all():
        return choice
    low, high = choice.intervals[0]
    for value in sorted(SETTINGS.usual_powers, key=lambda value: abs(value - choice.power[0])):
        power = np.array([value])
        if low <= value <= high and not _clears(rule.at(power), ~best.result.member):
            return replace(choice, power=power)
    return choice


def _if_the_power_imitates_a_term(choice: Choice) -> Choice:
    """A power can stand in for a missing curve or a varying spread. If badly, it is no answer.

    If the untransformed data lack just one of those, and are likelier with it than the transformed data are
    with all that they need, λ is estimated with it in the model.
    """
    rule = choice.rule
    best = choice.best
    assert best is not None
    ones = np.ones(len(choice.power))
    if not chooses_freely(rule.model) or rule.problem.is_incomplete or best.profile.loss(ones) < CRITICAL:
        return choice
    untransformed = rule.at(ones)
    errors = untransformed.fit.model
    in_a_regressor = all(term.regressor != FITTED_VALUE for term in errors.curvature[:1])
    if errors.skew or not in_a_regressor or bool(errors.curvature) == bool(errors.variance):
        return choice
    transformed = rule.at(choice.power if (choice.power != 1).any() else best.profile.estimate)
    if untransformed.member.sum() < transformed.member.sum():  # units that only the power holds speak for it
        return choice
    if transformed.gross.sum() > SETTINGS.few and _clears(untransformed, transformed.gross):
        return choice  # the term would stand in for a group of errors
    margin = SETTINGS.imitation_margin + SETTINGS.imitation_per_unit * len(untransformed.outlier)
    plain = fit_bulk(transformed.fit.data, ErrorModel(heavy_tails=best.heavy_tails), transformed.fit.bulk)
    score = _with_jacobian(untransformed.fit)
    if not (score > _with_jacobian(plain) + margin and score > _with_jacobian(transformed.fit) - margin):
        return choice
    member = rule.among_all(untransformed.initial, untransformed.fit.bulk)
    profile = LinearProfile(rule.problem, member, best.profile.free, ones, untransformed.fit)
    if not profile.has_maximum or not profile.loss(ones) < SETTINGS.imitation_loss * len(ones):
        return choice
    return Choice(
        rule, simplest_power(profile), Estimate(profile, score, untransformed), allows_for_terms=True
    )


def _clears(result: OutlierResult, outliers: Array) -> bool:
    """Whether this result fits more than a few of the `outliers` of another."""
    return bool((outliers & result.member).sum() > SETTINGS.hidden_share * outliers.sum())


def _with_jacobian(fit: BulkFit) -> float:
    return penalised_likelihood(fit) + float(fit.data.log_slope.sum())


def _if_the_power_hides_outliers(choice: Choice) -> Choice:
    """A negative power bounds the upper tail, and a power above 1 the lower one, so either can hide an error.

    Such a power is passed over if it clears outliers of the nearest power from 0 to 1, unless the bulk
    without them speaks clearly for it too.
    """
    rule = choice.rule
    usual = clipped(rule.problem, choice.power)
    if np.array_equal(usual, choice.power) or not rule.model.can("power"):
        return choice
    if not chooses_freely(rule.model) and not (rule.replicate.state.power == usual).all(axis=1).any():
        return choice
    result = rule.at(usual)
    at_stake = result.gross if result.gross.any() or result.outlier.sum() > SETTINGS.few else result.outlier
    if not _clears(rule.at(choice.power), at_stake):
        return choice
    without = profile_of(rule, result.initial, result.member, usual)
    loss = without.loss(usual) / len(usual)
    low, high = SETTINGS.common_range
    exponents = np.array([exponent(rule.problem, j, value) for j, value in enumerate(choice.power)])
    if result.gross.any():
        is_extreme = ((exponents < low) | (exponents > high)).any()
        hides = is_extreme or loss <= max(CRITICAL, SETTINGS.overwhelming_per_unit * without.units)
    else:
        hides = ((exponents <= low) | (exponents >= high)).any() and loss <= CRITICAL
    return _passing_over(choice, result) if hides else choice


def _passing_over(choice: Choice, result: OutlierResult) -> Choice:
    """The choice of the power of `result` instead, with the estimate of λ from its own bulk."""
    assert choice.best is not None
    rule = choice.rule
    estimate = _estimate(rule, result, False, result.power, thinned=not rule.is_large)
    if estimate is None:
        return replace(choice, power=result.power, passed_over=choice.power)
    others = (choice.best, *choice.others)
    return Choice(rule, result.power, estimate, others, choice.lead, passed_over=choice.power)
