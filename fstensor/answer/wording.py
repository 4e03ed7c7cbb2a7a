"""Phrases for powers, units and numbers."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.dataset.hypotheses import label, number
from fstensor.dataset.schema import State
from fstensor.errors import listed
from fstensor.transforms.power import EXTENDED, Sides

FAMILY_NAMES = {"box-cox": "Box–Cox", "yeo-johnson": "Yeo–Johnson", EXTENDED: "extended Yeo–Johnson"}
_POWERS = {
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
_LINKS = {0.0: "log", 1.0: "identity", -1.0: "reciprocal", 0.5: "square-root", -2.0: "reciprocal-square"}


def units_named(labels: Iterable[Any], most: int = 20) -> str:
    """Such as "unit 4" or "units 6, 9 and 10"."""
    labels = list(labels)
    return f"{'unit' if len(labels) == 1 else 'units'} {listed(labels, most)}"


def shown(power: Iterable[float]) -> str:
    """Such as "0.5", "1/3" or "(1, 0, -1)"."""
    parts = [
        f"{round(3 * value)}/3" if value % 1 and abs(math.remainder(3 * value, 1)) < 1e-9 else number(value)
        for value in power
    ]
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"


def estimated(power: Array) -> str:
    """To two decimals."""
    return shown(power.round(2) + 0.0)


def to_digits(value: float, digits: int) -> str:
    """Such as "1,200" and not "1.2e+03"."""
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def as_lam(state: State, power: Array) -> Any:
    """As the user gives it: a number, the name of a link, a tuple for several responses, or `Sides`."""
    if state.has_sides:
        return Sides(*power.tolist())
    if len(power) > 1:
        return tuple(power.tolist())
    return next((name for name, value in state.model.named_lam.items() if value == power[0]), float(power[0]))


def power_names(state: State) -> tuple[str, ...]:
    """What each power of a λ belongs to: a response, or one sign of it."""
    if state.has_sides:
        return f"{state.responses[0]} ≥ 0", f"{state.responses[0]} < 0"
    return state.responses


def _sides_named(power: Array) -> str:
    if (power == 1).all():
        return f"λ = {shown(power)} ({_POWERS[1.0]})"
    parts = []
    for exponent, base in ((power[0], "1 + y"), (round(2 - power[1], 12), "1 − y")):
        name = _POWERS.get(exponent, f"the power {shown([exponent])}")
        parts.append(name if exponent == 1 else f"{name} of {base}")
    return f"λ = {shown(power)} ({parts[0]} above 0, and {parts[1]} below)"


def lam_named(state: State, power: Array) -> str:
    """Such as "λ = 0 (the logarithm)", "λ = (1, 0): no transformation for a; …" or "the logit link"."""
    model = state.model
    if model.named_lam:
        return f"the {as_lam(state, power)} {model.lam_meaning}"
    if not model.can("power"):
        is_named = model.lam_meaning == "link" and power[0] in _LINKS
        return f"the {_LINKS[power[0]]} link (λ = {shown(power)})" if is_named else f"λ = {shown(power)}"
    if state.has_sides:
        return _sides_named(power)
    names = _POWERS if state.problem.family == "box-cox" else {1.0: _POWERS[1.0]}
    if len(power) == 1:
        return f"λ = {shown(power)} ({names[power[0]]})" if power[0] in names else f"λ = {shown(power)}"
    responses = np.array(state.responses)
    parts = [
        f"{names.get(value, f'power {shown([value])}')} for {listed(responses[power == value])}"
        for value in sorted(set(power), reverse=True)
    ]
    return f"λ = {shown(power)}: {'; '.join(parts)}"


def exact_fit_caution(power: Array, left_out: Array) -> str:
    return (
        f"At λ = {label(power)}, {(~left_out).sum():,} of the {len(left_out):,} units lie "
        "exactly on one fit, so every other unit counts as an outlier. "
        "Heavily rounded or tied responses do this."
    )
