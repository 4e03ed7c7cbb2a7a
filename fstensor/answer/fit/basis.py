"""What a fit rests on: its λ and its units, chosen from a search, and all that must outlast the Dataset."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.findings import findings
from fstensor.answer.fit.new_rows import Recipe
from fstensor.answer.trimming import corrected_fit
from fstensor.answer.wording import as_lam, lam_named, units_named
from fstensor.dataset.arguments import check_powers
from fstensor.dataset.hypotheses import vector
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import State
from fstensor.errors import InputError, choice, listed
from fstensor.forward import record
from fstensor.forward.power_scale import PowerScale
from fstensor.plugin.fitted import Fitted


@dataclass(frozen=True)
class Basis:
    fitted: Fitted
    lam: Any
    scale: PowerScale | None  # None where λ is no power of the response
    recipe: Recipe
    units: pd.Index
    responses: tuple[str, ...]
    terms: tuple[str, ...]
    member: Array
    outlier: Array
    entry_step: Array
    title: str
    remarks: tuple[str, ...]
    status: Array | None = None  # None in a fit that an earlier release pickled
    distance: Array | None = None  # by the error model, where it has named outliers

    def heading(self) -> tuple[str, ...]:
        figures = [f"{name} = {value:.4g}" for name, value in self.fitted.details.items()]
        count = f"{self.member.sum():,} of {len(self.member):,} units"
        return self.title, "; ".join([f"Fitted to {count}", *figures]) + "."

    def notes(self) -> tuple[str, ...]:
        return *self.remarks, *self.fitted.notes


def basis_of(conclusion: Conclusion, lam: Any = None, m: Any = None) -> Basis:
    state = conclusion.state
    state.require("A fitted model", "fitted")
    power = None if lam is None else _power(state, lam)
    step = None if m is None else state.find_step(m)
    power = conclusion.power if power is None else power
    events = one_search(state, state.nearest_lam(power))[0]
    result = None
    if step is None:
        result = conclusion.rule.at(power)
        model, member, status = result.model, result.member, conclusion.status(result)
        words = [finding.word for finding in findings(result, advise=False)]
    else:
        if lam is not None and step < state.n:
            state.one_lam(lam)  # the subset must be that λ's own
        model, member = state.bound, record.subsets(events, np.array([step]), state.n)[0, 0]
        status = np.where(member, "inlier", "outlier").astype(object)
        words = []
    plain = corrected_fit(model, power, member)
    fitted = plain.allowing(words)
    unmet = [word for word in ("heavy tails", "unequal variance") if word in words and fitted is plain]
    remarks = [*_on_units(state, member, step, math.isfinite(fitted.dof)), *_on_scale(state, power, fitted)]
    remarks += [f"They do not allow for the {listed(unmet)} that the data show."] * bool(unmet)
    if aliased := json.loads(state.ds.attrs.get("aliased_terms", "[]")):
        remarks.append(f"Left out, since other terms determine them: {listed(aliased)}.")
    return Basis(
        fitted=fitted,
        lam=as_lam(state, power),
        scale=PowerScale(model.problem, power) if state.model.can("power") else None,
        recipe=Recipe.of(state),
        units=state.units,
        responses=state.responses,
        terms=state.setup.terms,
        member=member,
        outlier=status == "outlier",
        entry_step=record.entry_steps(events, state.steps)[0],
        title=f"{state.ds.attrs['formula'] or listed(state.responses)}, with {lam_named(state, power)}.",
        remarks=tuple(remarks),
        status=status,
        distance=None if result is None or result.member.all() else result.distance,
    )


def _power(state: State, lam: Any) -> Array:
    """A label of the Dataset, or any other λ that the model can take."""
    named = state.model.named_lam
    if named:
        lam = named[choice("lam", np.asarray(lam).tolist(), list(named))]
    elif isinstance(np.asarray(lam).tolist(), str):
        return state.power[state.one_lam(lam)]
    elif len(state.responses) == 1 and np.size(lam) > 1:
        raise InputError(f"A fit has one λ, not {lam!r}.")
    power = vector(lam, state.responses)
    if (searched := np.abs(state.power - power).max(axis=1) < 1e-9).any():
        return state.power[searched.argmax()]
    check_powers(state.bound, power[None], state.responses, state.units)
    return power


def _on_units(state: State, member: Array, step: int | None, estimates_scale: bool) -> list[str]:
    if member.all():
        return []
    which = "Left out" if step is None else f"Outside the subset of step {step:,}"
    corrected = " The errors are corrected for that trimming." * estimates_scale
    return [f"{which}: {units_named(state.units[~member], 10)}.{corrected}"]


def _on_scale(state: State, power: Array, fitted: Fitted) -> list[str]:
    conditional = "Standard errors and limits are conditional on {}: they take it as known."
    if not state.model.can("power"):
        return [conditional.format(f"the {state.model.lam_meaning}")]
    if (power == 1).all() or not fitted.transformed:
        return [conditional.format("λ")]
    if state.problem.family != "box-cox":
        form = "the Yeo–Johnson transformation of y"
    else:
        general = "y^λ" if state.bound.problem.scales[0].plain else "(y^λ − 1)/λ"
        form = listed(dict.fromkeys({1.0: "y", 0.0: "log y"}.get(value, general) for value in power))
    return [f"The coefficients are for {form}.", conditional.format("λ")]
