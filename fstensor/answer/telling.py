"""A reading in words. Every sentence speaks of the same power, and of the outliers on its scale."""

import math

import numpy as np

from fstensor.answer.bulk.sample import FIT
from fstensor.answer.choice import plain
from fstensor.answer.power.estimates import Bulk, Estimate
from fstensor.answer.power.likelihood import PowerLikelihood
from fstensor.answer.power.plainest import HIGHEST, LOWEST, allowance
from fstensor.answer.reading import Reading
from fstensor.answer.sentences import (
    estimated,
    exact_fit_caution,
    interval_named,
    on_outliers,
    power_named,
    shown,
    units_named,
)
from fstensor.errors import listed

# With more responses than this, vectors of estimates are left to the attributes.
_MOST_SHOWN = 8
# Another bulk whose score is within this of the best is a rival.
_RIVAL = 2.0


@np.errstate(all="ignore")
def tell(reading: Reading) -> list[str]:
    told = {finding.word: finding.sentence for finding in reading.findings}
    vague = [told.pop("not identified")] if "not identified" in told else []
    mended = _on_mended_fit(reading) if "curvature" in told else []
    if mended:
        told["curvature"] += f" {mended[0]}"
    return [
        *_on_power(reading, bool(vague), bool(mended)),
        *vague,
        *_on_barred(reading),
        *_on_units(reading),
        *told.values(),
        *_on_estimates(reading),
        *_on_rival(reading),
    ]


def _named(reading: Reading, power: np.ndarray) -> str:
    return power_named(power, reading.looks.problem.family, reading.looks.state.responses)


def _on_power(reading: Reading, vague: bool, provisional: bool) -> list[str]:
    choice, best, named = reading.choice, reading.choice.best, _named(reading, reading.power)
    if not reading.looks.responses.free:
        return ["No transformation was tested."]
    if best is None:
        return [f"The bulk of the data gives no estimate of λ, so this is for {named}, untested."]
    lead = (
        "With this formula the bulk of the data supports" if provisional else "The bulk of the data supports"
    )
    if len(reading.power) > 1:
        return [f"{lead} {named}."]
    (low, high), power = choice.interval[0], reading.power[0]
    figures = (
        f"The estimate of λ is {estimated(best.lam)}, with a 95% interval of {interval_named(low, high)}"
    )
    if vague:
        return [f"The answer is for {named}."]
    if power != choice.power[0] and not (
        low <= power <= high or best.loss(power) <= allowance(best.likelihood.spare)
    ):
        better = f"This answer is for {named}, the one value searched, but {_named(reading, choice.power)}"
        return [f"{better} fits better.", f"{figures}."]
    if low <= power <= high:
        return [f"{lead} {named}.", f"{figures}."]
    if LOWEST <= best.lam[0] <= HIGHEST:
        return [
            f"{lead} {named}.",
            f"{figures}; over the range of the data, {shown([power])} does much the same.",
        ]
    return [f"{lead} {named}.", f"{figures}, but a power beyond {shown([power])} is seldom of use."]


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
    sentences = [on_outliers(worst, n, "On that scale" if tested else f"At λ = {shown(reading.power)}")]
    if look.verdict is not None and look.verdict.exact:
        on_fit = f"{(~look.verdict.outlier).sum():,} of the {n:,} units lie exactly on one fit"
        sentences.append(f"{on_fit}, as tied values do; that alone makes no outliers of the others.")
    return sentences


def _on_mended_fit(reading: Reading) -> list[str]:
    """A power can straighten a curve that belongs to a regressor."""
    account, responses, best = reading.look.accounts[0], reading.looks.responses, reading.choice.best
    if (
        best is None
        or len(reading.power) > _MOST_SHOWN
        or all(term.owner == FIT for term in account.departures.bends)
    ):
        return []
    likelihood = PowerLikelihood(responses, account.law.bulk, account.law)
    lam, least = likelihood.minimum(reading.power, responses.free)
    if math.isnan(least) or likelihood.deviance(reading.power) - least <= allowance(likelihood.spare):
        return []
    power = plain(Estimate(Bulk(account.law.bulk, False), likelihood, lam, least, math.nan))
    changed = np.abs(power - reading.power).max() > 0.2
    return [f"With the curve allowed for, λ would be {shown(power)}, so mend the formula first."] * bool(
        changed
    )


def _on_estimates(reading: Reading) -> list[str]:
    choice, best, units = reading.choice, reading.choice.best, reading.looks.state.units
    if best is None or choice.ordinary is None or "not identified" in reading.words:
        return []
    sentences, aside = [], ~best.bulk.member & ~reading.looks.responses.piled
    if (doubtful := aside & reading.fitted).any():
        sentences.append(
            f"The estimate of λ leaves out {units_named(units[doubtful], 10)}, remote but not outlying."
        )
    ordinary, own = estimated(choice.ordinary.lam), estimated(best.lam)
    if aside.any() and ordinary != own and len(best.lam) <= _MOST_SHOWN:
        sentences.append(
            f"With all units the ordinary estimate of λ is {ordinary}; from the bulk alone it is {own}."
        )
    return sentences


def _on_rival(reading: Reading) -> list[str]:
    """The same data can suit one λ with outliers and another without, and then only the user can choose."""
    choice, piled = reading.choice, reading.looks.responses.piled
    for other in choice.others:
        if other.score < choice.leading - _RIVAL or choice.best is None or len(other.lam) > _MOST_SHOWN:
            break
        power = plain(other)
        rejected = choice.best.likelihood.deviance(power) - choice.best.least > 2 * allowance(0, len(power))
        if rejected and (
            other.likelihood.deviance(choice.power) - other.least > 2 * allowance(0, len(power))
        ):
            aside = reading.looks.state.units[~other.bulk.member & ~piled]
            units = f"without {units_named(aside, 10)}" if len(aside) else "with every unit"
            return [
                f"Another reading fits almost as well: λ = {shown(power)}, {units}. Compare their searches."
            ]
    return []
