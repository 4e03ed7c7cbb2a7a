"""Which units do not belong with the bulk of the data."""

import xarray as xr

from fstensor.analysis.curves import labelled
from fstensor.answer.looks import Look, Looks
from fstensor.answer.normal_rule import Verdict, judge, problem_of, stored_search
from fstensor.answer.sentences import exact_fit_caution
from fstensor.engine.compiling import Array
from fstensor.errors import choice, warn
from fstensor.tensor.schema import State

RULES = ("auto", "normal")


def outliers(ds: xr.Dataset, replicate: int = 0, rule: str = "auto") -> xr.Dataset:
    state = State(ds)
    found = judged(state, replicate, rule)
    for power, one in zip(state.power, found, strict=True):
        if one.exact and one.outlier.any():
            warn(exact_fit_caution(power, one.outlier))
    return as_dataset(state, [one.outlier for one in found], [one.signal for one in found])


def judged(state: State, replicate: int, rule: str) -> list[Look | Verdict]:
    """One per hypothesis."""
    rule, looks = choice("rule", rule, RULES), None
    found: list[Look | Verdict] = []
    for hypothesis, power in enumerate(state.power):
        problem = problem_of(state, hypothesis, replicate)
        if rule == "normal":
            found.append(judge(state, problem, power, stored_search(state, hypothesis, replicate, power)))
        else:
            looks = looks if looks and looks.problem is problem else Looks(state, problem, replicate)
            found.append(looks.at(power, hypothesis))
    return found


def as_dataset(state: State, flags: list[Array], signals: list[float]) -> xr.Dataset:
    outlier = xr.Variable(("lam", "unit"), flags, {"long_name": "Outlier"})
    signal = xr.Variable("lam", signals, {"long_name": "Step of the first signal"})
    return xr.Dataset(
        {"outlier": labelled(state, outlier, "outlier"), "signal": labelled(state, signal, "signal")}
    )
