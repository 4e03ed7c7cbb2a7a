"""An answer in words. Every sentence speaks of the same power, and of the outliers on its scale."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.ladder import allows, bend_alike
from fstensor.answer.power import free_responses
from fstensor.answer.profile import CRITICAL, ListedProfile, Profile
from fstensor.answer.settings import SETTINGS
from fstensor.answer.wording import estimated, exact_fit_caution, lam_named, power_names, shown, units_named
from fstensor.errors import listed

# With more responses than this, vectors of estimates are left to the attributes.
_MOST_RESPONSES = 8
_MOST_UNITS = 20
_MOST_SUSPECTS = 10


@np.errstate(all="ignore")
def sentences(conclusion: Conclusion, acceptable: list[Array]) -> list[str]:
    """`acceptable` are those of the values searched that the bulk allows."""
    vague = _on_unidentified(conclusion)
    lines = [*_on_power(conclusion), vague or _on_values_searched(conclusion, acceptable)]
    lines += [_on_barred(conclusion), *_on_outliers(conclusion), *_on_suspects(conclusion)]
    lines.append(_on_missing_cells(conclusion))
    lines += [finding.sentence for finding in conclusion.findings]
    if not vague:
        lines += [_on_ordinary_estimate(conclusion), _on_rival(conclusion)]
    return [line for line in lines if line]


def on_worst_first(conclusion: Conclusion, rows: Array) -> str:
    state = conclusion.state
    power = conclusion.power
    scale = f"At λ = {shown(power)}"
    if not state.model.can("power"):
        scale = f"With {lam_named(state, power).partition(' (')[0]}"
    if not len(rows):
        return f"{scale} there are no outliers."
    are = "is an outlier" if len(rows) == 1 else "are outliers, the worst first"
    worst = listed(state.units[rows].tolist(), _MOST_UNITS)
    return f"{scale}, {len(rows):,} of the {state.n:,} units {are}: {worst}."


def _on_power(conclusion: Conclusion) -> Iterator[str]:
    state = conclusion.state
    choice = conclusion.choice
    power = conclusion.power
    named = lam_named(state, power)
    if not free_responses(conclusion.rule):
        is_tied = any(recording.mostly_tied for recording in conclusion.rule.description.recordings)
        reason = ": too many values are tied for any to help" if is_tied else ""
        yield f"No transformation was tested{reason}."
        return
    if choice.best is None:
        yield f"The bulk of the data gives no estimate of λ, so this is for {named}, untested."
        return
    profile = choice.best.profile
    if state.model.can("power") and len(conclusion.unidentified) == len(power):
        yield f"This answer is for {named}."
        return
    if conclusion.rule.model.compares_only_searched and not state.model.named_lam:
        yield f"This answer is for {named}{', the best of those searched' if len(state.power) > 1 else ''}."
        return
    if not state.model.can("power") and np.isinf(choice.intervals).all():
        yield f"This answer is for {named}. The data hardly tell one λ from another."
        return
    is_allowed = conclusion.allows(power)
    if choice.passed_over is not None and np.array_equal(power, choice.power):
        better = f"λ = {shown(choice.passed_over)} fits the bulk better, but would hide outliers"
        yield f"This answer is for {named}: {better}."
    elif not np.array_equal(power, choice.power) and not is_allowed:
        better = lam_named(state, choice.power)
        yield f"This answer is for {named}, the one value searched, but {better} fits better."
    elif not state.model.can("power") and not is_allowed:
        passes = ", which passes at 1%" if profile.loss(power) <= special.chdtri(1, SETTINGS.level) else ""
        yield f"No usual link fits fully; the nearest is {named}{passes}."
    elif choice.allows_for_terms:
        what = "curve" if conclusion.result.fit.model.curvature else "unequal spread"
        yield f"Once the {what} is allowed for, the bulk of the data supports {named}."
    else:
        yield f"The bulk of the data supports {named}."
    if isinstance(profile, ListedProfile):
        links = state.model.named_lam.items()
        alike = [name for name, value in links if value != power[0] and profile.loss(value) <= CRITICAL]
        if alike and is_allowed:
            yield f"It cannot tell that from {listed(alike)}."
    elif len(power) == 1:
        low, high = choice.intervals[0]
        figures = _on_estimate(profile.estimate[0], low, high)
        needs_a_reason = is_allowed and state.model.can("power") and choice.passed_over is None
        if needs_a_reason and not low <= power[0] <= high:
            figures += f"; {_why_outside_the_interval(profile, power[0])}"
        yield f"{figures}."
    elif state.has_sides:
        for j, name in enumerate(power_names(state)):
            if j in profile.free:
                low, high = choice.intervals[j]
                yield f"{_on_estimate(profile.estimate[j], low, high, f' for {name}')}."
            else:
                yield f"The bulk has too few values with {name} to estimate their power."


def _on_estimate(estimate: float, low: float, high: float, whose: str = "") -> str:
    """With the digits that tell the interval's ends apart, and no full stop."""
    digits = 2 if not high - low < 0.03 else min(math.ceil(-math.log10((high - low) / 3 + 1e-12)), 8)
    centre, lower, upper = (
        f"{round(value, digits) + 0.0:.{digits}f}".replace("inf", "∞") for value in (estimate, low, high)
    )
    return f"The estimate of λ{whose} is {centre}, with a 95% interval of {lower} to {upper}"


def _why_outside_the_interval(profile: Profile, power: float) -> str:
    low, high = SETTINGS.power_range
    if power in (low, high) and not low <= profile.estimate[0] <= high:
        return f"a power beyond {shown([power])} is seldom of use"
    if bend_alike(profile, 0, power, profile.estimate[0]):
        return f"over the range of the data, {shown([power])} does much the same"
    return f"the gain over {shown([power])} is too small to be worth a less simple scale"


def _on_unidentified(conclusion: Conclusion) -> str:
    unidentified = conclusion.unidentified
    power = conclusion.power
    if not unidentified:
        return ""
    names = listed([power_names(conclusion.state)[j] for j in unidentified])
    if (power[unidentified] != 1).any():
        effect = "nothing is gained over λ = 1"
    else:
        effect = "the data may be left as they are" if len(power) == 1 else "λ is set to 1"
    return f"λ is not identified for {names}: the usual powers fit much alike, so {effect}."


def _on_values_searched(conclusion: Conclusion, acceptable: list[Array]) -> str:
    state = conclusion.state
    power = conclusion.power
    if (
        len(state.responses) > 1
        or len(state.power) < 2
        or conclusion.choice.best is None
        or not state.model.can("power")
    ):
        return ""
    if not any((state.power == value).all(axis=1).any() for value in acceptable):
        # A bare tuple would be two values of λ.
        again = f"lam=fs.Sides{shown(power)}" if state.has_sides else f"λ = {shown(power)}"
        return f"None of the values searched fits: search again with {again} to see its plots."
    others = [shown(value) for value in acceptable if not np.array_equal(value, power)]
    if not others:
        return ""
    return f"λ = {listed(others)} {'is' if len(others) == 1 else 'are'} also acceptable at the 1% level."


def _on_barred(conclusion: Conclusion) -> str:
    names = conclusion.barred
    return f"Box–Cox cannot take the zeros or negatives in {listed(names)}; Yeo–Johnson can." if names else ""


def _on_missing_cells(conclusion: Conclusion) -> str:
    absent = np.isnan(conclusion.rule.problem.y)
    if not absent.any():
        return ""
    return (
        f"Cells are missing in {absent.any(axis=1).sum():,} of the {len(absent):,} rows. Each row is "
        "judged on those that it has, and the others are taken to be missing at random."
    )


def _on_outliers(conclusion: Conclusion) -> Iterator[str]:
    result = conclusion.result
    state = conclusion.state
    if result.exact and result.outlier.any():
        yield exact_fit_caution(result.power, result.outlier)
        yield f"Those are {units_named(state.units[result.worst_first].tolist())}."
        return
    yield on_worst_first(conclusion, result.worst_first)
    normal = result.initial.normal
    if normal is not None and normal.exact and not conclusion.rule.description.piled.any():
        on_fit = f"{(~normal.outlier).sum():,} of the {state.n:,} units lie exactly on one fit"
        yield f"{on_fit}, as tied values do; that alone makes no outliers of the others."
    alone = result.untested & ~conclusion.rule.description.piled
    if result.initial.review.untested is not None:
        alone &= ~result.initial.review.untested
    if alone.any():
        units = units_named(state.units[alone].tolist(), _MOST_SUSPECTS)
        yield f"Too few other units bear on the fit of {units} for a test."


def _on_suspects(conclusion: Conclusion) -> Iterator[str]:
    state = conclusion.state
    suspects = conclusion.suspects
    behind = conclusion.behind_the_power
    extreme = np.flatnonzero(conclusion.result.at_extreme_leverage)
    others = suspects[~np.isin(suspects, [*behind, *extreme])]
    if len(others):
        units = units_named(state.units[others].tolist(), _MOST_SUSPECTS)
        stay = "stays in the fit but deserves" if len(others) == 1 else "stay in the fit but deserve"
        yield f"U{units[1:]} {stay} a look."
    if len(extreme):
        units = units_named(state.units[extreme].tolist(), _MOST_SUSPECTS)
        why = f"At a leverage over {SETTINGS.highest_leverage}, the fit follows {units} even if wrong"
        yield f"{why}: check the regressors there."
    if len(behind):
        default = (
            "the case for transforming" if state.model.can("power") else "the case against the default link"
        )
        yield f"Without {units_named(state.units[behind].tolist())}, {default} is gone."


def _on_ordinary_estimate(conclusion: Conclusion) -> str:
    choice = conclusion.choice
    if choice.best is None or isinstance(choice.best.profile, ListedProfile):
        return ""
    if len(choice.power) > _MOST_RESPONSES or not choice.ordinary.has_maximum:
        return ""
    ordinary = estimated(choice.ordinary.estimate)
    own = estimated(choice.best.profile.estimate)
    if choice.allows_for_terms:
        if allows(choice.ordinary, choice.power):
            return ""
        return f"The ordinary estimate of λ is {ordinary}, but that power only imitates what is missing."
    if choice.best.result.member.all() or ordinary == own:
        return ""
    return f"With all units the ordinary estimate of λ is {ordinary}; from the bulk alone it is {own}."


def _on_rival(conclusion: Conclusion) -> str:
    """The same data can suit one λ with outliers and another without, and then only the user can choose."""
    choice = conclusion.choice
    if (
        choice.best is None
        or len(choice.power) > _MOST_RESPONSES
        or isinstance(choice.best.profile, ListedProfile)
    ):
        return ""
    best = choice.best.profile
    for other in choice.others:
        if other.score - other.gap_bonus < choice.lead - choice.best.gap_bonus - SETTINGS.rival:
            continue
        # It is another reading if each bulk rejects the other's estimate, and it rejects the power too.
        rival = other.profile
        losses = best.loss(rival.estimate), rival.loss(best.estimate), rival.loss(choice.power)
        if min(losses) > CRITICAL * len(choice.power) and not allows(rival, choice.power):
            left_out = conclusion.state.units[~other.result.member].tolist()
            units = f"without {units_named(left_out, _MOST_SUSPECTS)}" if left_out else "with every unit"
            sentence = (
                f"A less likely reading cannot be ruled out: λ near {estimated(rival.estimate)}, {units}."
            )
            low, high = choice.intervals[0]
            is_covered = len(choice.power) > 1 or low <= rival.estimate[0] <= high
            return sentence if is_covered else f"{sentence} The interval does not allow for it."
    return ""
