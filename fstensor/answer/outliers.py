"""Which units do not belong with the bulk of the data."""

import xarray as xr

from fstensor.analysis.curves import labelled
from fstensor.answer.looks import Look, Looks
from fstensor.answer.normal_rule import Verdict, judge, problem_of, stored_search
from fstensor.answer.sentences import exact_fit_caution
from fstensor.errors import warn
from fstensor.tensor.arguments import choice
from fstensor.tensor.schema import State

RULES = ("auto", "normal")


def outliers(ds: xr.Dataset, replicate: int = 0, rule: str = "auto") -> xr.Dataset:
    state, rule = State(ds), choice("rule", rule, RULES)
    found: list[Look | Verdict] = []
    looks = None
    for hypothesis, power in enumerate(state.power):
        problem = problem_of(state, hypothesis, replicate)
        if rule == "normal":
            found.append(judge(state, problem, power, stored_search(state, hypothesis, replicate, power)))
        else:
            looks = looks if looks and looks.problem is problem else Looks(state, problem, replicate)
            found.append(looks.at(power, hypothesis))
        if found[-1].exact and found[-1].outlier.any():
            warn(exact_fit_caution(power, found[-1].outlier))
    flags = xr.Variable(("lam", "unit"), [one.outlier for one in found], {"long_name": "Outlier"})
    steps = xr.Variable("lam", [one.signal for one in found], {"long_name": "Step of the first signal"})
    return xr.Dataset(
        {"outlier": labelled(state, flags, "outlier"), "signal": labelled(state, steps, "signal")}
    )
