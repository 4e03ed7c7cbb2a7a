"""What a fit rests on: its λ and its units, chosen from a search, and all that must outlast the Dataset."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fstensor._jit import Array
from fstensor._jit.progress import progress_bar
from fstensor.answer.classification import sides
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.findings import findings
from fstensor.answer.fit.new_rows import DesignSpecification
from fstensor.answer.trimming import corrected_fit
from fstensor.answer.wording import FAMILY_NAMES, as_lam, lam_named, units_named
from fstensor.dataset.arguments import check_powers
from fstensor.dataset.hypotheses import vector
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import State
from fstensor.errors import InputError, choice, listed
from fstensor.forward import record
from fstensor.plugin.fitted import Fitted, Standing
from fstensor.plugin.model import Model
from fstensor.transforms.power import Sides
from fstensor.transforms.transform import Transform


@dataclass(frozen=True)
class FitArguments:
    """All that is needed to fit a model again. `findings` are those for which its errors are to allow."""

    model: Model
    power: Array
    member: Array
    inflation: float
    findings: tuple[str, ...]

    def refit(self) -> Fitted:
        return self.model.fitted(self.power, self.member, self.inflation).allowing(self.findings)

    def transform(self) -> Transform | None:
        """None where λ is no power of the response."""
        return self.model.problem.transform(self.power) if self.model.can("power") else None


@dataclass(frozen=True)
class FitContents:
    """What an `fs.Fit` shows. The arrays have a value for each of the search's units."""

    fitted: Fitted
    transform: Transform | None
    arguments: FitArguments | None  # None once a plugin's fit has been pickled
    specification: DesignSpecification
    lam: Any
    units: pd.Index
    responses: tuple[str, ...]
    terms: tuple[str, ...]
    member: Array
    status: Array
    distance: Array | None  # by the error model, where it has named outliers
    p_value: Array | None  # of that distance
    entry_step: Array
    title: str
    remarks: tuple[str, ...]

    @property
    def outlier(self) -> Array:
        return self.status == "outlier"

    @property
    def details(self) -> dict[str, float]:
        """Those of the fitted model. One that has a value for each response is named like "σ of P"."""
        details: dict[str, float] = {}
        for name, value in self.fitted.details.items():
            if isinstance(value, np.ndarray) and value.shape == (len(self.responses),):
                details |= {
                    f"{name} of {each}": float(one) for each, one in zip(self.responses, value, strict=True)
                }
            else:
                details[name] = value
        return details

    def unit_columns(self) -> dict[str, Array]:
        """Those of `Fit.units`."""
        columns = case_columns(self.fitted.standing())
        outlier = self.outlier
        untested = self.status == "untested"
        distance = columns["distance"]
        outliers_are_farthest = all(
            (
                distance[side & self.member & ~untested]
                < np.min(distance, where=side & outlier, initial=np.inf)
            ).all()
            for side in sides(columns["residual"])
        )
        if self.distance is not None and self.p_value is not None and not outliers_are_farthest:
            # The outliers were judged with curvature or a variance function that the model itself lacks.
            columns["distance"] = np.where(untested, np.nan, self.distance)
            columns["p_value"] = np.where(untested, np.nan, self.p_value)
        return columns | {"entry_step": self.entry_step, "outlier": outlier, "status": self.status}

    def heading(self) -> tuple[str, ...]:
        figures = [f"{name} = {value:.4g}" for name, value in self.details.items()]
        count = f"{self.member.sum():,} of {len(self.member):,} units"
        return self.title, "; ".join([f"Fitted to {count}", *figures]) + "."

    def notes(self) -> tuple[str, ...]:
        return *self.specification.remarks(), *self.remarks, *self.fitted.notes


def case_columns(diagnostics: Standing) -> dict[str, Array]:
    """`fitted` and `residual` (unit, response), and each unit's `distance`, `p_value` and any `cells`."""
    distance = np.abs(diagnostics.distance)
    p_value = diagnostics.p_value
    if p_value is None:
        p_value = special.chdtrc(diagnostics.residual.shape[1], distance**2)
    columns = {
        "fitted": diagnostics.fitted,
        "residual": diagnostics.residual,
        "distance": distance,
        "p_value": p_value,
    }
    return columns if diagnostics.cells is None else columns | {"cells": diagnostics.cells}


@progress_bar("Fitting")
def fit_contents(conclusion: Conclusion, lam: Any = None, m: Any = None) -> FitContents:
    """Fit at `lam` to the subset of step `m`. They default to the recommended λ, and to its bulk."""
    state = conclusion.state
    state.require(
        "A fitted model", "fitted", instead="A model of the simple form needs logpdf and cdf for it."
    )
    given = None if lam is None else power_of(state, lam)
    step = None if m is None else state.find_step(m)
    power = conclusion.power if given is None else given
    events = one_search(state, state.nearest_lam(power))[0]
    distance = p_value = None
    if step is None:
        result = conclusion.rule.at(power)
        model = result.model
        member = result.member
        status = conclusion.status(given)
        words = [finding.word for finding in findings(result, advise=False)]
        if not member.all():
            distance = result.distance
            p_value = result.p_value
    else:
        if lam is not None and step < state.n:
            state.one_lam(lam)  # the subset must be that λ's own
        model = state.bound
        member = record.subsets(events, np.array([step]), state.n)[0, 0]
        status = np.where(member, "inlier", "outlier").astype(object)
        words = []
    plain = corrected_fit(model, power, member)
    fitted = plain.allowing(words)
    arguments = FitArguments(model, power, member, plain.inflation, tuple(words))

    remarks = _remarks_on_units(state, member, step, math.isfinite(fitted.dof))
    remarks += _remarks_on_scale(state, power, fitted)
    departures = [word for word in ("heavy tails", "unequal variance") if word in words]
    if departures and fitted is plain:
        remarks.append(f"They do not allow for the {listed(departures)} that the data show.")
    if aliased := json.loads(state.attrs.get("aliased_terms", "[]")):
        remarks.append(f"Left out, since other terms determine them: {listed(aliased)}.")
    return FitContents(
        fitted=fitted,
        transform=arguments.transform(),
        arguments=arguments,
        specification=DesignSpecification.of(state),
        lam=as_lam(state, power),
        units=state.units,
        responses=state.responses,
        terms=state.setup.terms,
        member=member,
        status=status,
        distance=distance,
        p_value=p_value,
        entry_step=record.entry_steps(events, state.steps)[0],
        title=f"{state.attrs['formula'] or listed(state.responses)}, with {lam_named(state, power)}.",
        remarks=tuple(remarks),
    )


def power_of(state: State, lam: Any) -> Array:
    """A label of the Dataset, or any other λ that the model can take."""
    named = state.model.named_lam
    if named:
        lam = named[choice("lam", np.asarray(lam).tolist(), list(named))]
    elif isinstance(np.asarray(lam).tolist(), str):
        return state.power[state.one_lam(lam)]
    elif len(state.responses) == 1 and np.size(lam) > 1 and not (state.has_sides or isinstance(lam, Sides)):
        raise InputError(f"A fit has one λ, not {lam!r}.")
    power = vector(lam, state.responses, family=state.problem.family)
    searched = np.abs(state.power - power).max(axis=1) < 1e-9
    if searched.any():
        return state.power[searched.argmax()]
    check_powers(state.bound, power[None], state.responses, state.units)
    return power


def _remarks_on_units(state: State, member: Array, step: int | None, estimates_scale: bool) -> list[str]:
    if member.all():
        return []
    which = "Left out" if step is None else f"Outside the subset of step {step:,}"
    corrected = " The errors are corrected for that trimming." if estimates_scale else ""
    return [f"{which}: {units_named(state.units[~member], 10)}.{corrected}"]


def _remarks_on_scale(state: State, power: Array, fitted: Fitted) -> list[str]:
    conditional = "Standard errors and limits are conditional on {}: they take it as known."
    if not state.model.can("power"):
        return [conditional.format(f"the {state.model.lam_meaning}")]
    if (power == 1).all() or not fitted.transformed:
        return [conditional.format("λ")]
    if state.problem.family != "box-cox":
        form = f"the {FAMILY_NAMES[state.problem.family]} transformation of y"
    else:
        general = "y^λ" if state.bound.problem.scales[0].plain else "(y^λ − 1)/λ"
        form = listed(dict.fromkeys({1.0: "y", 0.0: "log y"}.get(value, general) for value in power))
    return [f"The coefficients are for {form}.", conditional.format("λ")]
