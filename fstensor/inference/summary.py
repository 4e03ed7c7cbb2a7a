"""The answer that the command line prints and the report leads with."""

import contextlib
import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor.answer.conclusion import Conclusion
from fstensor.answer.fit.contents import fit_contents
from fstensor.answer.fit.fit import Fit
from fstensor.answer.recommendation import Recommendation, recommendation
from fstensor.answer.selection.result import Selection
from fstensor.answer.wording import FAMILY_NAMES, units_named
from fstensor.dataset.monitor import monitors_in
from fstensor.dataset.provenance import outputs_among
from fstensor.dataset.records import one_block
from fstensor.dataset.replicates import BULK
from fstensor.dataset.schema import State
from fstensor.dataset.simulate import normal_band_cautions, null_model
from fstensor.errors import InputError, listed
from fstensor.inference.allocation import Allocation, allocation
from fstensor.inference.bands import searched_once
from fstensor.inference.bulk import study_of_bulk
from fstensor.inference.clustering.clusters import Clusters
from fstensor.inference.curves import settled_step
from fstensor.inference.envelopes import replicate_count
from fstensor.inference.history import history
from fstensor.inference.saved import difference
from fstensor.inference.significance import pvalue

_LAST_STEPS = 6
# The bulk's replicates are not stored, so each summary simulates them. These many give p-values to 0.001.
_MOST_BULK_REPLICATES = 999


@dataclass(frozen=True)
class Summary:
    answer: list[str]  # sentences
    cautions: list[str]
    description: str  # of the data and the model
    recommendation: Recommendation
    hypothesis: int  # the position of the Dataset's λ that is nearest to the recommended one
    last_to_join: dict[Any, list[Any]]  # by λ, in order
    p_values: pd.DataFrame  # (λ, monitor): the test of the whole curve, if there are replicates
    bulk_p_values: pd.DataFrame  # the same for the bulk on its own
    simulated_fit: str  # the fit from which the replicates were drawn, in words
    allocation: Allocation | None
    facts: dict[str, Any]
    conclusion: Conclusion
    fit: Fit | None  # on the bulk, if the model has one
    coefficients: pd.DataFrame  # from the bulk and from all units, by term
    clusters: Clusters | None  # if they were asked for
    selection: Selection | None  # likewise

    def p_value_tables(self) -> list[tuple[str, pd.DataFrame]]:
        """The tables of p-values that there are, each with words on what was tested against what."""
        if not self.p_values.size:
            return []
        n = self.facts["n_units"]
        count = self.facts["replicates"]
        against = f"against {count:,} replicates of {self.simulated_fit}"
        n_bulk = int(self.conclusion.result.member.sum())
        if n_bulk == n:
            return [(f"All {n:,} units, {against}", self.p_values)]
        against_own = f"against {min(count, _MOST_BULK_REPLICATES):,} replicates of its own fit"
        tables = [
            (f"The bulk of {n_bulk:,} units, without the outliers, {against_own}", self.bulk_p_values),
            (f"All {n:,} units, with the outliers, {against}", self.p_values),
        ]
        return [(heading, table) for heading, table in tables if table.size]

    def as_json(self) -> str:
        recommended = self.recommendation
        content = {
            "lam": recommended.lam,
            "power": recommended.power,
            "interval": recommended.interval,
            "findings": recommended.findings,
            "outliers": recommended.outliers,
            "suspects": recommended.suspects,
            "advice": [asdict(advice) for advice in recommended.advice],
            "acceptable": recommended.acceptable,
            "estimate": recommended.estimate,
            "ordinary_estimate": recommended.ordinary_estimate,
            "answer": self.answer,
            "cautions": self.cautions,
            "evidence": recommended.evidence.reset_index().to_dict("records"),
            "last_to_join": [{"lam": lam, "units": units} for lam, units in self.last_to_join.items()],
            "p_values": _rows(self.p_values),
            "p_values_bulk": _rows(self.bulk_p_values),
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
        if self.clusters is not None:
            labels = self.clusters.labels
            content["clusters"] = {
                "lam": self.clusters.lam,
                "table": self.clusters.table.to_dict("records"),
                "units": [labels.index[labels == number].tolist() for number in self.clusters.table.index],
                "outliers": labels.index[labels < 0].tolist(),
            }
        if self.selection is not None:
            content["selection"] = {
                "formula": self.selection.formula,
                "terms": self.selection.terms,
                "lam": self.selection.lam,
                "outliers": self.selection.outliers,
                "table": self.selection.table.to_dict("records"),
            }
        return json.dumps(_json_values(content), indent=2, allow_nan=False)


def summarise(
    ds: xr.Dataset,
    conclusion: Conclusion | None = None,
    clusters: Clusters | None = None,
    selection: Selection | None = None,
) -> Summary:
    """A caller can pass the `conclusion` of the observed search, by any rule, and what was asked of it."""
    state = State(ds)
    conclusion = conclusion or Conclusion(state)
    recommended = recommendation(conclusion)
    hypothesis = state.nearest_lam(recommended.lam)
    labels = state.values("lam").tolist()
    answer = str(recommended).splitlines()
    if clusters is not None:
        as_one = ["What follows takes all the units as one population."] if len(clusters.table) > 1 else []
        answer = [*clusters.sentences, *as_one, *answer]
    if selection is not None:
        answer += str(selection).splitlines()
    cautions: list[str] = []
    allocated = None
    if state.group_labels:
        allocated = allocation(state, hypothesis)
        answer = _on_allocation(state, allocated, labels[hypothesis]) + answer
    elif state.model.figures.test == "score" and state.setup.transformable and state.model.can("null"):
        with contextlib.suppress(InputError):  # an exact fit has no errors to judge the bands by
            null = null_model(state, hypothesis, _bulk_step(state, recommended))
            cautions = normal_band_cautions(state, {hypothesis: null})
    if dropped := json.loads(ds.attrs["dropped_units"]):
        cautions.append(f"Missing values kept {units_named(dropped, 10)} out of the analysis.")
    fit = None
    coefficients = pd.DataFrame()
    if state.model.can("fitted"):
        try:
            fit = Fit(fit_contents(conclusion))
            everyone = fit if len(fit.subset) == state.n else Fit(fit_contents(conclusion, fit.lam, state.n))
            coefficients = _coefficient_table(fit, everyone)
        except InputError as error:
            fit = None
            cautions.append(f"There is no fitted model: {error}")
    cautions += _on_failed_steps(state, hypothesis)
    if changed := difference(conclusion):
        cautions.insert(0, changed)
    p_values = bulk_p_values = pd.DataFrame()
    try:
        if replicate_count(state):
            p_values = _p_values(state)
            bulk_p_values = _bulk_p_values(state, conclusion, p_values)
    except InputError as error:
        cautions.append(f"There are no p-values{' for the bulk' if p_values.size else ''}. {error}")
    joins = history(ds, last=_LAST_STEPS).query("event == 'join'")
    facts = {
        "model": state.model.name,
        "formula": ds.attrs["formula"],
        "family": ds.attrs["family"],
        "n_units": state.n,
        "responses": state.responses,
        "terms": state.setup.terms,
        "replicates": replicate_count(state),
        "dropped_units": dropped,
    }
    return Summary(
        answer=answer,
        cautions=cautions,
        description=_description(state, facts["replicates"]),
        recommendation=recommended,
        hypothesis=hypothesis,
        last_to_join={lam: joins["unit"][joins["lam"] == lam].tolist()[-_LAST_STEPS:] for lam in labels},
        p_values=p_values,
        bulk_p_values=bulk_p_values,
        simulated_fit=_simulated_fit(state),
        allocation=allocated,
        facts=facts,
        conclusion=conclusion,
        fit=fit,
        coefficients=coefficients,
        clusters=clusters,
        selection=selection,
    )


def _coefficient_table(bulk: Fit, everyone: Fit) -> pd.DataFrame:
    """The estimates and standard errors from the bulk, beside those from all units."""
    of_bulk, all_units = (fit.summary().table.iloc[:, :2] for fit in (bulk, everyone))
    names = ["coef", "std_err", "coef_all", "std_err_all"]
    return of_bulk.join(all_units.add_suffix(" all")).set_axis(names, axis=1)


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


def _bulk_step(state: State, recommended: Recommendation) -> int:
    return int(state.steps[state.steps <= state.n - len(recommended.outliers)].max(initial=state.steps[0]))


def _description(state: State, replicates: int) -> str:
    attrs = state.ds.attrs
    model = state.bound
    what = attrs["formula"] or listed(state.responses)
    if state.group_labels:
        what = f"{listed(state.responses)} in {len(state.group_labels)} groups"
    details = [] if model.can("linear") else [f"{model.name} model"]
    if model.describe():
        details.append(model.describe())
    if attrs.get("weighted"):
        details.append("weighted")
    parts = [f"{what} ({', '.join(details)})" if details else what, f"{state.n:,} units"]
    if model.can("power"):
        parts.append(FAMILY_NAMES[attrs["family"]])
    if replicates:
        parts.append(f"{replicates:,} simulated replicates")
    return "; ".join(parts)


def _on_allocation(state: State, allocated: Allocation, lam: Any) -> list[str]:
    if not len(allocated.m):
        return ["The groups' covariance is singular throughout, so there is no rule."]
    scale = ", untransformed" if (state.power[state.one_lam(lam)] == 1).all() else f" at λ = {lam}"
    wrong = allocated.finally_wrong
    lists = {
        "Always misclassified": allocated.always_wrong,
        "Near the boundary": allocated.near_boundary,
        "Their entry moves the rule": allocated.movers,
    }
    return [
        f"Fitted to all the data{scale}, the rule misclassifies {len(wrong):,} of {state.n:,} units"
        + (f": {listed(wrong, 20)}." if len(wrong) else "."),
        *(
            f"{title}, from m = {allocated.m[0]:,} on: {listed(units, 20) or 'none'}."
            for title, units in lists.items()
        ),
    ]


def _p_values(state: State) -> pd.DataFrame:
    ds = state.ds
    if "m" in ds.dims and state.values("simulated").any():  # bands hold the test of all their steps
        late = state.m >= settled_step(state)
        if late.any():
            ds = ds.isel(m=late)
    tests = [
        str(name)
        for name, variable in ds.data_vars.items()
        if variable.attrs.get("monitor") not in (None, "fit")
        and set(variable.dims) <= {"lam", "m", "replicate"}
        and variable.dtype.kind == "f"
        and name != "lam_hat"
    ]
    outputs = [name for name in outputs_among(state, tests, quickly=True) if replicate_count(state, name)]
    overall = {name: np.atleast_1d(pvalue(ds, name)["overall"].values) for name in outputs}
    return pd.DataFrame(overall, pd.Index(state.values("lam"), name="lam"))


def _bulk_p_values(state: State, conclusion: Conclusion, of_all: pd.DataFrame) -> pd.DataFrame:
    """The same tests as those of all units, on the bulk alone."""
    if not of_all.size or conclusion.result.member.all():
        return of_all
    count = int(state.values("simulated").sum())
    if not count:
        raise InputError("Bands hold no replicates.")
    if state.ds.attrs.keys() & {"simulation_true_lam", "simulation_errors"}:
        raise InputError("This is a study of power.")
    untested = [name for name, stored in state.ds.items() if "monitor" in stored.attrs and name not in of_all]
    monitors = monitors_in(state.ds.drop_vars(untested))
    study = study_of_bulk(state, conclusion.result.member, monitors, min(count, _MOST_BULK_REPLICATES))
    with searched_once(study) as stored:
        return _p_values(State(stored))


def _simulated_fit(state: State) -> str:
    fit_at = state.ds.attrs.get("simulation_fit_at", state.n)
    if fit_at == BULK:
        return "each λ's fit without its outliers"
    return "the fit to them all" if fit_at == state.n else f"the fit at m = {fit_at:,}"


def _rows(table: pd.DataFrame) -> list[Any]:
    return table.reset_index().to_dict("records") if table.size else []


def _json_values(value: Any) -> Any:
    """What JSON can hold: NaN becomes null, and dates become text."""
    if isinstance(value, dict):
        return {key: _json_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_values(item) for item in value]
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    if isinstance(value, pd.Period | pd.Timedelta):
        return str(value)
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
