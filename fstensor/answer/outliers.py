"""Which units do not belong with the bulk of the data."""

from collections.abc import Callable
from functools import partial

import xarray as xr

from fstensor._jit import Array
from fstensor.answer.bulk.sample import Regressors
from fstensor.answer.looks import Look, Looks
from fstensor.answer.normal_rule import Replicate, Verdict, judge
from fstensor.answer.sentences import exact_fit_caution
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import State, labelled
from fstensor.errors import choice, warn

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
    rule, hypotheses = choice("rule", rule, RULES), range(len(state.power))
    if state.values("simulated")[state.find_replicate(replicate)]:
        searches = (one_search(state, hypothesis, replicate) for hypothesis in hypotheses)
        return [replicate_judge(state, h, rule)(events, y[0]) for h, (events, y) in enumerate(searches)]
    observed = Replicate.observed(state, replicate)
    at = partial(judge, observed) if rule == "normal" else Looks(observed).at
    return [at(state.power[hypothesis], hypothesis) for hypothesis in hypotheses]


def replicate_judge(state: State, hypothesis: int, rule: str) -> Callable[[Array, Array], Look | Verdict]:
    """For the simulated replicates of one hypothesis: from a complete record (1, event) and its y (n, v)."""
    power, regressors = state.power[hypothesis], Regressors(state.problem.X)

    def one(events: Array, y: Array) -> Look | Verdict:
        replicate = Replicate.of_simulation(state, events, y)
        at = partial(judge, replicate) if rule == "normal" else Looks(replicate, regressors).at
        return at(power, hypothesis)

    return one


def as_dataset(state: State, flags: list[Array], signals: list[float]) -> xr.Dataset:
    outlier = xr.Variable(("lam", "unit"), flags, {"long_name": "Outlier"})
    signal = xr.Variable("lam", signals, {"long_name": "Step of the first signal"})
    return xr.Dataset(
        {"outlier": labelled(state, outlier, "outlier"), "signal": labelled(state, signal, "signal")}
    )
