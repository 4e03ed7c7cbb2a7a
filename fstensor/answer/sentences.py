"""Phrases that the answers of all models share."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.answer.power.plainest import HIGHEST, LOWEST, Tolerance
from fstensor.dataset.hypotheses import label, number
from fstensor.errors import listed

_NAMES = {
    -2.0: "the reciprocal square",
    -1.0: "the reciprocal",
    -0.5: "the reciprocal square root",
    0.0: "the logarithm",
    0.25: "the fourth root",
    1 / 3: "the cube root",
    0.5: "the square root",
    1.0: "no transformation",
    2.0: "the square",
    3.0: "the cube",
}


def units_named(labels: Iterable[Any], most: int = 20) -> str:
    """Such as "unit 4" or "units 6, 9 and 10"."""
    labels = list(labels)
    return f"unit{'s' * (len(labels) != 1)} {listed(labels, most)}"


def shown(power: Iterable[float]) -> str:
    """Such as "0.5", "1/3" or "(1, 0, -1)"."""
    parts = [
        f"{round(3 * value)}/3" if value % 1 and abs(math.remainder(3 * value, 1)) < 1e-9 else number(value)
        for value in power
    ]
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"


def estimated(power: Array) -> str:
    return shown(power.round(2) + 0.0)


def power_named(power: Array, family: str, responses: Sequence[str]) -> str:
    """Such as "λ = 0 (the logarithm)", or for several responses "λ = (1, 0): no transformation for a; …"."""
    named = _NAMES if family == "box-cox" else {1.0: _NAMES[1.0]}
    if len(power) == 1:
        return f"λ = {shown(power)}" + (f" ({named[power[0]]})" if power[0] in named else "")
    parts = [
        f"{named.get(value, f'power {shown([value])}')} for {listed(np.array(responses)[power == value])}"
        for value in sorted(set(power), reverse=True)
    ]
    return f"λ = {shown(power)}: {'; '.join(parts)}"


def to_digits(value: float, digits: int) -> str:
    """Such as "1,200" and not "1.2e+03"."""
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def why_not_in_interval(power: float, estimate: float, tolerance: Tolerance) -> str:
    if not LOWEST <= estimate <= HIGHEST and power in (LOWEST, HIGHEST):
        return f"a power beyond {shown([power])} is seldom of use"
    if tolerance.alike(power, estimate):
        return f"over the range of the data, {shown([power])} does much the same"
    return f"the gain over {shown([power])} is too small to be worth a less plain scale"


def on_estimate(estimate: float, low: float, high: float) -> str:
    """With the digits that tell the interval's ends apart, and no full stop."""
    centre, lower, upper = (_to_width(value, high - low) for value in (estimate, low, high))
    return f"The estimate of λ is {centre}, with a 95% interval of {lower} to {upper}"


def _to_width(value: float, width: float) -> str:
    digits = 2 if not width < 0.03 else min(math.ceil(-math.log10(width / 3 + 1e-12)), 8)
    return f"{round(value, digits) + 0.0:.{digits}f}".replace("inf", "∞")


def on_outliers(worst_first: Sequence[Any], n: int, scale: str = "On that scale") -> str:
    if not (count := len(worst_first)):
        return f"{scale} there are no outliers."
    are = "is an outlier" if count == 1 else "are outliers, the worst first"
    return f"{scale} {count:,} of the {n:,} units {are}: {listed(worst_first, 20)}."


def exact_fit_caution(power: Array, outlier: Array) -> str:
    return (
        f"At λ = {label(power)}, {(~outlier).sum():,} of the {len(outlier):,} units lie "
        "exactly on one fit, so every other unit counts as an outlier. "
        "Heavily rounded or tied responses do this."
    )
