"""The answer in words: which λ, which outliers, and what they change."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor.answer.choice import LEVEL, Choice, by_rounding, from_grid
from fstensor.answer.outliers import exact_fit_caution
from fstensor.answer.subset_likelihood import transformable
from fstensor.engine.compiling import Array
from fstensor.errors import InputError, listed
from fstensor.tensor.hypotheses import number
from fstensor.tensor.schema import State

_NAMES = {
    -1.0: "the reciprocal",
    -0.5: "the reciprocal square root",
    0.0: "the logarithm",
    0.5: "the square root",
    1.0: "no transformation",
    2.0: "the square",
}
# With more responses than this, vectors of estimates are left to the attributes.
_MOST_SHOWN = 8
# A rejected λ whose own search has a log-likelihood within this of the best is a rival.
_RIVAL = 2.0
# More outliers than this share say that the model is wrong, rather than the units.
_MANY = 0.25
Lam = float | tuple[float, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Recommendation:
    """Prints as a few plain sentences. A λ is a number for one response, and a tuple for several.

    Attributes:
        lam: The best of the values tried. It is among `acceptable` unless that is empty.
        outliers: The labels of the outliers on that scale.
        evidence: One row for each λ tried.
        acceptable: Every λ tried that the bulk does not reject at 1%.
        estimate: The maximum-likelihood estimate from the bulk.
        ordinary_estimate: The same from all units.
    """

    lam: Lam
    outliers: list[Any]
    evidence: pd.DataFrame
    acceptable: tuple[Lam, ...]
    estimate: Lam
    ordinary_estimate: Lam
    _sentences: tuple[str, ...] = field(default=())

    def __repr__(self) -> str:
        return "\n".join(self._sentences)


def recommend(ds: xr.Dataset) -> Recommendation:
    state = State(ds)
    state.find_replicate()
    if not len(state.power):
        raise InputError("This needs at least one λ, but all have been sliced away.")
    one_response = len(state.responses) == 1
    choice = (
        from_grid(state)
        if one_response and (not state.group_labels or len(state.power) > 1)
        else by_rounding(state)
    )
    accepted = [
        one.power for one, fits in zip(choice.candidates, choice.evidence["acceptable"], strict=True) if fits
    ]
    if not choice.evidence["acceptable"].iloc[[one is choice.best for one in choice.candidates].index(True)]:
        accepted = []
    sentences = [
        *_on_transformation(state, choice, accepted),
        *_on_outliers(state, choice),
        *_on_rival(state, choice),
    ]
    return Recommendation(
        lam=_as_lam(choice.best.power),
        outliers=state.units[choice.best.verdict.outlier].tolist(),
        evidence=choice.evidence,
        acceptable=tuple(map(_as_lam, accepted)),
        estimate=_as_lam(choice.estimate),
        ordinary_estimate=_as_lam(choice.ordinary),
        _sentences=tuple(sentences),
    )


def units_named(labels: Iterable[Any], most: int = 20) -> str:
    """Such as "unit 4" or "units 6, 9 and 10"."""
    labels = list(labels)
    return f"unit{'s' * (len(labels) != 1)} {listed(labels, most)}"


def _as_lam(power: Array) -> Lam:
    return float(power[0]) if len(power) == 1 else tuple(power.tolist())


def _shown(power: Array) -> str:
    return number(power[0]) if len(power) == 1 else f"({', '.join(map(number, power))})"


def _meaning(state: State, power: Array) -> str:
    named = _NAMES if state.problem.family == "box-cox" else {1.0: _NAMES[1.0]}
    if len(power) == 1:
        return f" ({named[power[0]]})" if power[0] in named else ""
    names = np.array(state.responses)
    parts = [
        f"{named.get(value, f'power {number(value)}')} for {listed(names[power == value])}"
        for value in sorted(set(power), reverse=True)
    ]
    return f": {'; '.join(parts)}"


def _on_transformation(state: State, choice: Choice, accepted: list[Array]) -> list[str]:
    best, free = choice.best.power, transformable(state.problem)
    verdict = f"λ = {_shown(best)}{_meaning(state, best)}"
    barred = [name for j, name in enumerate(state.responses) if j not in free]
    notes = [f"Box–Cox cannot take the zeros or negatives in {listed(barred)}; Yeo–Johnson can."] * bool(
        barred
    )
    if not free:
        return ["No transformation was tested.", *notes]
    if np.isnan(choice.estimate).any():
        return [f"The bulk of the data gives no estimate of λ, so this is for {verdict}, untested.", *notes]
    if not accepted:
        estimate = _shown(choice.estimate.round(2) + 0.0)
        advice = "Try values near that." if len(best) == 1 else "Perhaps no power makes these data normal."
        return [
            f"None of the values of λ tried is acceptable. The closest is {verdict}.",
            f"The bulk of the data estimates λ = {estimate}. " * (len(best) <= _MOST_SHOWN) + advice,
            *notes,
        ]
    sentences = [f"The bulk of the data supports {verdict}."]
    if others := [_shown(power) for power in accepted if not np.array_equal(power, best)]:
        sentences.append(f"λ = {listed(others)} {'is' if len(others) == 1 else 'are'} also acceptable.")
        if _shown(np.ones(len(best))) in others:
            sentences[-1] += " So the data may be left as they are."
    elif len(best) == 1 and len(choice.candidates) > 1:
        sentences.append("It rejects the other values tried.")
    return sentences + notes


def _on_outliers(state: State, choice: Choice) -> list[str]:
    verdict = choice.best.verdict
    if verdict.exact:
        return [
            exact_fit_caution(choice.best.power, verdict),
            f"Those are {units_named(state.units[verdict.outlier])}.",
        ]
    count, doubtful = int(verdict.outlier.sum()), state.units[~choice.bulk & ~verdict.outlier]
    sentences = ["There are no outliers on that scale."]
    if count:
        are, named = (
            "is an outlier" if count == 1 else "are outliers",
            listed(state.units[verdict.outlier], 20),
        )
        sentences = [f"On that scale {count:,} of the {state.n:,} units {are}: {named}."]
    if count > _MANY * state.n:
        sentences.append(
            "With so many, the data may be several populations, coarsely rounded or far from normal."
        )
    if (
        choice.bulk.all()
        or not transformable(state.problem)
        or np.isnan(choice.estimate + choice.ordinary).any()
    ):
        return sentences
    if len(doubtful):
        sentences.append(
            f"The estimate of λ leaves out {units_named(doubtful, 10)}, remote but short of the outlier test."
        )
    if len(state.responses) > _MOST_SHOWN:
        return sentences
    ordinary, estimate = (_shown(power.round(2) + 0.0) for power in (choice.ordinary, choice.estimate))
    return [
        *sentences,
        f"With all units the ordinary estimate of λ is {ordinary}; from the bulk alone it is {estimate}.",
    ]


def _on_rival(state: State, choice: Choice) -> list[str]:
    """The same data can suit one λ with outliers and another without, and then only the user can choose."""
    rivals = [
        one
        for one, row in zip(choice.candidates, choice.evidence.itertuples(), strict=True)
        if row.p_value <= LEVEL and row.support > -_RIVAL and one is not choice.best
    ]
    rival = max(rivals, key=lambda one: one.support.log_likelihood, default=None)
    if rival is None or choice.best.verdict.exact or np.array_equal(rival.support.bulk, choice.bulk):
        return []
    aside = state.units[~rival.support.bulk]
    units = f"without {units_named(aside, 10)}" if len(aside) else "with every unit"
    return [
        f"Another reading fits almost as well: λ = {_shown(rival.power)}, {units}. Compare their searches."
    ]
