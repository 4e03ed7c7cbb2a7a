"""A reading in words. Every sentence speaks of the same power, and of the outliers on its scale."""

import numpy as np

from fstensor._jit import Array
from fstensor.answer.bulk.law import Shape, fit_law
from fstensor.answer.power.plainest import CRITICAL, Tolerance
from fstensor.answer.reading import Reading
from fstensor.answer.sentences import (
    estimated,
    exact_fit_caution,
    on_estimate,
    on_outliers,
    power_named,
    shown,
    units_named,
    why_not_in_interval,
)
from fstensor.errors import listed

# With more responses than this, vectors of estimates are left to the attributes.
_MOST_SHOWN = 8
# Another bulk whose score is within this of the best is a rival.
_RIVAL = 3.0
# Units that only the estimate leaves out are named from this share, and are remote from this distance.
_NOTABLE, _REMOTE = 0.002, 2.5


@np.errstate(all="ignore")
def tell(reading: Reading, accepted: list[Array]) -> list[str]:
    told = {finding.word: finding.sentence for finding in reading.findings}
    vague = [told.pop("not identified")] if "not identified" in told else []
    return [
        *_on_power(reading, bool(vague)),
        *([] if vague else _on_values_tried(reading, accepted)),
        *vague,
        *_on_barred(reading),
        *_on_units(reading),
        *([] if vague else _on_doubtful(reading)),
        *told.values(),
        *_on_estimates(reading),
        *_on_rival(reading),
    ]


def _named(reading: Reading, power: Array) -> str:
    return power_named(power, reading.looks.problem.family, reading.looks.state.responses)


def _on_power(reading: Reading, vague: bool) -> list[str]:
    choice, best, named = reading.choice, reading.choice.best, _named(reading, reading.power)
    if not reading.looks.responses.free:
        lumped = any(one.lumped for one in reading.looks.responses.recordings)
        return ["No transformation was tested" + ": too many values are tied for any to help" * lumped + "."]
    if best is None:
        return [f"The bulk of the data gives no estimate of λ, so this is for {named}, untested."]
    lead = "The bulk of the data supports"
    if choice.mended:
        what = "curve" if "curvature" in reading.words else "unequal spread"
        lead = f"Once the {what} is allowed for, the bulk of the data supports"
    if len(reading.power) > 1:
        untold = len(choice.unidentified) == len(reading.power)
        return [f"This answer is for {named}." if untold else f"{lead} {named}."]
    (low, high), power = choice.interval[0], reading.power[0]
    figures = on_estimate(best.lam[0], low, high)
    tolerance = Tolerance.of(best.likelihood, 0)
    allowed = low <= power <= high or best.loss(power) < tolerance.allowance(power, best.lam[0])
    if vague:
        return [f"This answer is for {named}."]
    if power != choice.power[0] and not allowed:
        searched = f"This answer is for {named}, the one value searched"
        return [f"{searched}, but {_named(reading, choice.power)} fits better.", f"{figures}."]
    reason = "" if low <= power <= high else f"; {why_not_in_interval(power, best.lam[0], tolerance)}"
    return [f"{lead} {named}.", f"{figures}{reason}."]


def _on_values_tried(reading: Reading, accepted: list[Array]) -> list[str]:
    """For a grid of one response."""
    grid, power = reading.looks.state.power, reading.power
    if len(power) > 1 or len(grid) < 2 or reading.choice.best is None:
        return []
    others = [shown(one) for one in accepted if one[0] != power[0]]
    if not accepted:
        return [f"None of the values searched fits: search again with λ = {shown(power)} to see its plots."]
    return [
        f"λ = {listed(others)} {'is' if len(others) == 1 else 'are'} also acceptable at the 1% level."
    ] * bool(others)


def _on_barred(reading: Reading) -> list[str]:
    responses, names = reading.looks.responses, reading.looks.state.responses
    barred = [
        name
        for j, name in enumerate(names)
        if np.isnan(responses.kinks[j]) and not responses.recordings[j].binary
    ]
    return [f"Box–Cox cannot take the zeros or negatives in {listed(barred)}; Yeo–Johnson can."] * bool(
        barred
    )


def _on_units(reading: Reading) -> list[str]:
    look, units = reading.look, reading.looks.state.units
    worst, n = units[reading.worst_first].tolist(), len(units)
    if look.exact and worst:
        return [exact_fit_caution(look.power, look.outlier), f"Those are {units_named(worst)}."]
    tested = reading.choice.best is not None and np.array_equal(reading.power, reading.choice.power)
    sentences = [on_outliers(worst, n, "On that scale" if tested else f"At λ = {shown(reading.power)},")]
    if look.verdict is not None and look.verdict.exact and "pile-up" not in reading.words:
        on_fit = f"{(~look.verdict.outlier).sum():,} of the {n:,} units lie exactly on one fit"
        sentences.append(f"{on_fit}, as tied values do; that alone makes no outliers of the others.")
    return sentences


def _on_doubtful(reading: Reading) -> list[str]:
    """The units that are no outliers, but that the estimate of λ does without."""
    best, n = reading.choice.best, len(reading.outlier)
    if best is None or len(rows := np.flatnonzero(reading.look.bulk & ~best.bulk.member)) < _NOTABLE * n:
        return []
    units = units_named(reading.looks.state.units[rows], 10)
    are, them = ("is", "it") if len(rows) == 1 else ("are", "them")
    without = fit_law(reading.looks.responses.sample(reading.power), Shape.plain(n), best.bulk.member)
    if np.median(without.distance[rows]) < _REMOTE:
        return [f"The estimate of λ leaves out {units}, which {are} remote on another scale."]
    doubt = f"{are} remote and worth a look, though short of the test for outliers"
    return [f"U{units[1:]} {doubt}. The estimate of λ leaves {them} out."]


def _on_estimates(reading: Reading) -> list[str]:
    choice, best = reading.choice, reading.choice.best
    if best is None or choice.ordinary is None or "not identified" in reading.words:
        return []
    sentences, aside = [], ~best.bulk.member
    ordinary, own = estimated(choice.ordinary.lam), estimated(best.lam)
    if choice.mended and len(best.lam) <= _MOST_SHOWN:
        sentences.append(
            f"The ordinary estimate of λ is {ordinary}, but that power only imitates what is missing."
        )
    elif aside.any() and ordinary != own and len(best.lam) <= _MOST_SHOWN:
        sentences.append(
            f"With all units the ordinary estimate of λ is {ordinary}; from the bulk alone it is {own}."
        )
    return sentences


def _on_rival(reading: Reading) -> list[str]:
    """The same data can suit one λ with outliers and another without, and then only the user can choose."""
    choice, best, piled = reading.choice, reading.choice.best, reading.looks.responses.piled
    if best is None or len(best.lam) > _MOST_SHOWN or "not identified" in reading.words:
        return []
    for other in choice.others:
        if other.score < choice.leading - _RIVAL:
            break
        # It is another reading if each bulk rejects the other's estimate, and it rejects the power too.
        pairs = (best, other.lam), (other, best.lam), (other, choice.power)
        if all(one.likelihood.deviance(lam) - one.least > CRITICAL * len(lam) for one, lam in pairs):
            aside = reading.looks.state.units[~other.bulk.member & ~piled]
            units = f"without {units_named(aside, 10)}" if len(aside) else "with every unit"
            sentence = f"A less likely reading cannot be ruled out: λ near {estimated(other.lam)}, {units}."
            (low, high), alone = choice.interval[0], len(other.lam) == 1
            covered = not alone or low <= other.lam[0] <= high
            return [sentence if covered else f"{sentence} The interval does not allow for it."]
    return []
