"""Units that stay in the fit but deserve a look: something excuses them, or a conclusion rests on them."""

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.classification import in_dimensions
from fstensor.answer.error_model import NORMAL, BulkFit, fit_bulk
from fstensor.answer.ladder import TO_TRANSFORM
from fstensor.answer.outliers import OutlierResult
from fstensor.answer.power import Choice, links, profile_of
from fstensor.answer.profile import CRITICAL
from fstensor.answer.settings import SETTINGS


@np.errstate(all="ignore")
def excused(result: OutlierResult, among: int | None = None) -> Array:
    """A mask (n,) of the members that only the error model, the power or their own leverage holds.

    The level is for all the units together, of which there are `among` if this result is of a part of them.
    """
    n = len(result.outlier)
    suspect = np.zeros(n, dtype=np.bool_)
    for part, inner in result.parts:
        suspect[part.units] = excused(inner, among or len(result.initial.tested))[part.rows]
    if not result.parts and not result.exact:
        fit = result.fit
        plain = (
            fit if fit.model.is_normal else fit_bulk(fit.data, NORMAL, result.member[result.initial.tested])
        )
        level = SETTINGS.suspect_level / (among or len(fit.bulk))
        # A unit that is ordinary where it stands is what a curve or a varying spread is for.
        is_remote = fit.distance > in_dimensions(SETTINGS.remote, len(fit.root))
        is_excused = (_p_values(plain) < level) & is_remote
        if result.model.can("power") and result.rule.problem.family == "box-cox":
            is_excused |= (_p_values_at_the_bound(result, fit) < level / 2 / len(fit.root)).any(axis=1)
        suspect[result.initial.tested] = is_excused
    if result.initial.review.suspects is not None:
        suspect |= result.initial.review.suspects
    return (suspect | result.at_extreme_leverage) & result.member


@np.errstate(all="ignore")
def doubted(choice: Choice, result: OutlierResult) -> Array:
    """A mask (n,) of the units of the bulk that are remote, and that a likely estimate of λ does without."""
    if choice.best is None or not np.array_equal(choice.power, result.power):
        return np.zeros_like(result.outlier)
    rivals = [other for other in choice.others if other.score > choice.lead - SETTINGS.rival]
    left_out = result.member & np.any(
        [~estimate.result.member for estimate in (choice.best, *rivals)], axis=0
    )
    return left_out & (result.distance > in_dimensions(SETTINGS.remote, result.rule.problem.shape[2]))


@np.errstate(all="ignore")
def behind_the_power(choice: Choice, result: OutlierResult) -> Array:
    """The positions of the one or two units without which the model's default λ would not be rejected."""
    rule = result.rule
    nobody = np.empty(0, dtype=np.int64)
    if choice.best is None or choice.allows_for_terms or result.parts or rule.is_large:
        return nobody
    is_power = rule.model.can("power")
    default = np.ones(len(result.power)) if is_power else links(rule)[0]
    loss = choice.best.profile.loss(default)
    if len(default) > 1 or not (TO_TRANSFORM < loss < SETTINGS.overwhelming if is_power else loss > CRITICAL):
        return nobody
    fit = result.fit
    tested = result.initial.tested
    # As Cook's distance, but a remote unit at the centre of the design counts too.
    influence = np.where(fit.bulk & (fit.distance > SETTINGS.influential), fit.distance**2, 0.0)
    influence *= fit.leverage + fit.basis.shape[1] / len(tested)
    worst = np.argsort(-influence.round(9), kind="stable")[: SETTINGS.few]
    member = choice.best.profile.member.copy()
    for count, unit in enumerate(tested[worst[influence[worst] > 0]], start=1):
        member[unit] = False
        without = profile_of(rule, result.initial, member, default)
        if without.has_maximum and without.loss(default) <= min(CRITICAL, SETTINGS.remaining_loss * loss):
            return tested[worst[:count]]
    return nobody


def _p_values(normal: BulkFit) -> Array:
    """(n,): of each unit's deletion residual, or of Hotelling's distance, under normal errors."""
    v = len(normal.root)
    dof = normal.residual_dof
    if dof <= v:
        return np.ones(len(normal.bulk))
    return special.betainc((dof - v) / 2, v / 2, np.maximum(1 - normal.distance**2 / dof, 0.0))


def _p_values_at_the_bound(result: OutlierResult, fit: BulkFit) -> Array:
    """(n, v): the chance of a value between each one and the bound that the power sets to z.

    Under λ < 0 no y, however large, lies beyond that bound, and under λ > 0 no y however small. So a gross
    error can look ordinary, and only the little room that is left beyond it gives it away.
    """
    y = result.rule.problem.y[result.initial.tested]
    scale = np.linalg.norm(fit.root, axis=1) * fit.scale[:, None]
    towards_bound = -np.sign(result.power) * fit.residual / scale
    room = (np.exp(fit.data.log_slope) * y / np.abs(result.power) + fit.data.rounding / 2) / scale
    chance = special.ndtr(-towards_bound) - special.ndtr(-towards_bound - room)
    is_exact = ~result.rule.censored[result.initial.tested, None]
    is_bounded = (result.power != 0) & (np.nanmin(y, axis=0) > 0) & is_exact
    return np.where(is_bounded & (towards_bound > 1) & (room < 1), chance, 1.0)
