"""A λ as the user knows it, whether it is a power, a vector of powers or a link."""

from typing import Any

from fstensor._jit import Array
from fstensor.answer.sentences import power_named, shown
from fstensor.dataset.schema import State

_LINKS = {0.0: "log", 1.0: "identity", -1.0: "reciprocal", 0.5: "square-root", -2.0: "reciprocal-square"}


def as_lam(state: State, power: Array) -> Any:
    if len(power) > 1:
        return tuple(power.tolist())
    return next((name for name, value in state.model.named_lam.items() if value == power[0]), float(power[0]))


def lam_named(state: State, power: Array) -> str:
    if state.model.can("power"):
        return power_named(power, state.problem.family, state.responses)
    if state.model.named_lam:
        return f"the {as_lam(state, power)} {state.model.lam_meaning}"
    if state.model.lam_meaning == "link" and power[0] in _LINKS:
        return f"the {_LINKS[power[0]]} link (λ = {shown(power)})"
    return f"λ = {shown(power)}"
