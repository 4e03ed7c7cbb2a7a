"""The answer that the command line prints and the report leads with."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor.answer.conclusion import Conclusion
from fstensor.answer.fit.basis import basis_of
from fstensor.answer.fit.fit import Fit
from fstensor.answer.recommendation import Recommendation, recommendation
from fstensor.answer.wording import units_named
from fstensor.dataset.provenance import outputs_among
from fstensor.dataset.records import one_block
from fstensor.dataset.schema import State
from fstensor.dataset.simulate import normal_band_cautions, null_model
from fstensor.errors import InputError, listed
from fstensor.inference.allocation import Allocation, allocation
from fstensor.inference.curves import settled_step
from fstensor.inference.history import history
from fstensor.inference.significance import pvalue

_LAST_STEPS = 6


@dataclass(frozen=True)
class Summary:
    answer: list[str]  # sentences
    cautions: list[str]
    description: str  # of the data and the model
    recommendation: Recommendation
    hypothesis: int  # the position of the Dataset's λ that is nearest to the recommended one
    last_to_join: dict[Any, list[Any]]  # by λ, in order
    p_values: pd.DataFrame  # (λ, monitor): the test of the whole curve, if there are replicates
    allocation: Allocation | None
    facts: dict[str, Any]
    conclusion: Conclusion
    fit: Fit | None  # on the bulk, if the model has one
    coefficients: pd.DataFrame  # from the bulk and from all units, by term

    def as_json(self) -> str:
        found = self.recommendation
        content = {
            "lam": found.lam,
            "power": found.power,
            "interval": found.interval,
            "findings": found.findings,
            "outliers": found.outliers,
            "suspects": found.suspects,
            "advice": [asdict(advice) for advice in found.advice],
            "acceptable": found.acceptable,
            "estimate": found.estimate,
            "ordinary_estimate": found.ordinary_estimate,
            "answer": self.answer,
            "cautions": self.cautions,
            "evidence": found.evidence.reset_index().to_dict("records"),
            "last_to_join": [{"lam": lam, "units": units} for lam, units in self.last_to_join.items()],
            "p_values": self.p_values.reset_index().to_dict("records") if self.p_values.size else [],
            "coefficients": self.coefficients.reset_index().to_dict("records") if self.fit else [],
            **self.facts,
        }
        if self.allocation is not None:
            content |= {
                "misclassified": self.allocation.finally_wrong.tolist(),
                "always_misclassified": self.allocation.always_wrong.tolist(),
                "near_boundary": self.allocation.near_boundary.tolist(),
                "moves_the_rule": self.allocation.movers.tolist(),
            }
        return json.dumps(_plain(content), indent=2, allow_nan=False)


def summarise(ds: xr.Dataset, rule: str = "auto") -> Summary:
    state = State(ds)
    conclusion = Conclusion(state, rule)
    found = recommendation(conclusion)
    hypothesis = state.nearest_lam(found.lam)
    labels = state.values("lam").tolist()
    answer, cautions, allocated = str(found).splitlines(), [], None
    if state.group_labels:
        allocated = allocation(state, hypothesis)
        answer = _on_allocation(state, allocated, labels[hypothesis]) + answer
    elif state.model.figures.test == "score" and state.setup.transformable and state.model.can("null"):
        cautions = normal_band_cautions(
            state, {hypothesis: null_model(state, hypothesis, _bulk_step(state, found))}
        )
    if dropped := json.loads(ds.attrs["dropped_units"]):
        cautions.append(f"Missing values kept {units_named(dropped, 10)} out of the analysis.")
    fit, coefficients = None, pd.DataFrame()
    if state.model.can("fitted"):
        try:
            fit = Fit(basis_of(conclusion))
            coefficients = _beside(
                fit, fit if len(fit.subset) == state.n else Fit(basis_of(conclusion, fit.lam, state.n))
            )
        except InputError as error:
            fit, cautions = None, [*cautions, f"There is no fitted model: {error}"]
    cautions += _on_failed_steps(state, hypothesis)
    joins = history(ds, last=_LAST_STEPS).query("event == 'join'")
    facts = {
        "model": state.model.name,
        "formula": ds.attrs["formula"],
        "family": ds.attrs["family"],
        "n_units": state.n,
        "responses": state.responses,
        "terms": state.setup.terms,
        "replicates": int(state.values("simulated").sum()),
        "dropped_units": dropped,
    }
    return Summary(
        answer=answer,
        cautions=cautions,
        description=_description(state, facts["replicates"]),
        recommendation=found,
        hypothesis=hypothesis,
        last_to_join={lam: joins["unit"][joins["lam"] == lam].tolist()[-_LAST_STEPS:] for lam in labels},
        p_values=_p_values(state) if facts["replicates"] else pd.DataFrame(),
        allocation=allocated,
        facts=facts,
        conclusion=conclusion,
        fit=fit,
        coefficients=coefficients,
    )


def _beside(bulk: Fit, everyone: Fit) -> pd.DataFrame:
    own, all_units = (fit.summary().table.iloc[:, :2] for fit in (bulk, everyone))
    names = ["coef", "std_err", "coef_all", "std_err_all"]
    return own.join(all_units.add_suffix(" all")).set_axis(names, axis=1)


def _on_failed_steps(state: State, hypothesis: int) -> list[str]:
    """Small subsets often have no fit, so only the second half of the search is worth a word."""
    if not state.model.can("unconverged"):
        return []
    late = state.steps[state.steps > state.n / 2]
    failed = late[state.bound.unconverged(one_block(state, hypothesis, late))[0]]
    if not failed.size:
        return []
    return [
        f"At {len(failed):,} of the last {len(late):,} steps, up to m = {failed[-1]:,}, the fit has no "
        "optimum or did not reach it, so the statistics there are left undefined."
    ]


def _bulk_step(state: State, found: Recommendation) -> int:
    return int(state.steps[state.steps <= state.n - len(found.outliers)].max(initial=state.steps[0]))


def _description(state: State, replicates: int) -> str:
    attrs, model = state.ds.attrs, state.bound
    what = attrs["formula"] or listed(state.responses)
    if state.group_labels:
        what = f"{listed(state.responses)} in {len(state.group_labels)} groups"
    kind = [] if model.can("linear") else [f"{model.name} model"]
    details = ", ".join(filter(None, [*kind, model.describe(), "weighted" * bool(attrs.get("weighted"))]))
    family = "Box–Cox" if attrs["family"] == "box-cox" else "Yeo–Johnson"
    parts = [what + f" ({details})" * bool(details), f"{state.n:,} units", family * model.can("power")]
    return "; ".join(filter(None, [*parts, f"{replicates:,} simulated replicates" * bool(replicates)]))


def _on_allocation(state: State, found: Allocation, lam: Any) -> list[str]:
    if not len(found.m):
        return ["The groups' covariance is singular throughout, so there is no rule."]
    scale = ", untransformed" if (state.power[state.one_lam(lam)] == 1).all() else f" at λ = {lam}"
    wrong = found.finally_wrong
    lists = {
        "Always misclassified": found.always_wrong,
        "Near the boundary": found.near_boundary,
        "Their entry moves the rule": found.movers,
    }
    return [
        f"Fitted to all the data{scale}, the rule misclassifies {len(wrong):,} of {state.n:,} units"
        + (f": {listed(wrong, 20)}." if len(wrong) else "."),
        *(
            f"{title}, from m = {found.m[0]:,} on: {listed(units, 20) or 'none'}."
            for title, units in lists.items()
        ),
    ]


def _p_values(state: State) -> pd.DataFrame:
    ds = state.ds
    if "m" in ds.dims and (late := state.m >= settled_step(state)).any():
        ds = ds.isel(m=late)
    tests = [
        str(name)
        for name, found in ds.data_vars.items()
        if found.attrs.get("monitor") not in (None, "fit")
        and set(found.dims) <= {"lam", "m", "replicate"}
        and found.dtype.kind == "f"
        and name != "lam_hat"
    ]
    own = outputs_among(state, tests, quickly=True)
    overall = {name: np.atleast_1d(pvalue(ds, name)["overall"].values) for name in own}
    return pd.DataFrame(overall, pd.Index(state.values("lam"), name="lam"))


def _plain(value: Any) -> Any:
    """What JSON can hold: NaN becomes null, and dates become text."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
