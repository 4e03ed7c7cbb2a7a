"""The answer that an archive keeps: made for a save, read back, and compared with today's.

It is a small Dataset of plain values, which `archive/` stores as a netCDF group. Its variables and its
sentences are for any reader, and the attribute `recommendation` rebuilds an `fs.Recommendation` from them.
"""

import contextlib
import json
import os
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._version import __version__
from fstensor.answer.advice import Advice
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.fit.contents import fit_contents
from fstensor.answer.fit.fit import Fit
from fstensor.answer.recommendation import Recommendation, recommendation
from fstensor.answer.wording import lam_named, shown
from fstensor.archive import save as archive
from fstensor.archive.encoding import attrs_from_json, attrs_to_json
from fstensor.archive.manifest import ANSWER, DESCRIBING
from fstensor.dataset.schema import DESCRIPTION, State, variable
from fstensor.errors import InputError, listed, warn

# The fields of a recommendation that are stored as they are.
_PLAIN_FIELDS = ("lam", "power", "acceptable", "estimate", "ordinary_estimate", "interval", "findings")
_SAVED_AGAIN = "# Opened and saved again in Python."
_STATUSES = "inlier; suspect (fitted, but deserves a look); outlier; apart (a second population); untested"


def save(
    ds: xr.Dataset,
    path: str | os.PathLike[str],
    title: str | None = None,
    notes: str | None = None,
    answer: bool | Conclusion = True,
) -> Path:
    """`ds.fs.save`. A caller that has the Dataset's conclusion already can pass it as `answer`."""
    description = dict(ds.encoding.get(DESCRIPTION, {}))
    for name, text in {"title": title, "notes": notes}.items():
        if not isinstance(text, str | None):
            raise InputError(f"{name} must be text, not {text!r:.60}.")
        if text is not None:
            description[name] = text
    if not isinstance(answer, bool | np.bool_ | Conclusion):
        raise InputError(f"answer must be True or False, not {answer!r:.60}.")
    description = {name: text for name, text in description.items() if text}
    stored_attrs = ds.encoding[ANSWER].attrs if ANSWER in ds.encoding else {}
    command = description.get("command", "")
    if command == stored_attrs.get("command") and not command.endswith(_SAVED_AGAIN):
        description["command"] = f"{command}\n{_SAVED_AGAIN}"  # which may have changed anything
    if not answer and not description.keys() & {"title", "notes"}:
        return archive.save(ds, path)

    group, caution = _answer_to_store(State(ds), answer, stored_attrs.get("rule", "auto"), path)
    own = {name: value for name, value in group.attrs.items() if name not in DESCRIBING}
    saved = archive.save(ds, path, group.drop_attrs(deep=False).assign_attrs(description | own))
    if caution:
        warn(caution)
    return saved


def _answer_to_store(
    state: State, answer: bool | Conclusion, rule: str, path: str | os.PathLike[str]
) -> tuple[xr.Dataset, str]:
    """The archive's answer group, and any caution. The rule's large arrays are freed before the writing."""
    earlier = _earlier_answer(state)
    group = xr.Dataset(attrs=_date_and_release())
    caution = ""
    if answer:
        try:
            conclusion = answer if isinstance(answer, Conclusion) else Conclusion(state, rule)
            group = _as_dataset(conclusion)
            if caution := difference(conclusion):
                caution += f" {path} now holds today's."
        except Exception as error:
            group.attrs["failure"] = str(error)
            if earlier is not None:  # as when its model is not installed here
                group = earlier
            elif not isinstance(error, InputError):  # which says that this Dataset has no answer
                caution = f"{path} is saved without an answer, which failed: {error!r}."
    return group, caution


def stored_recommendation(state: State, rule: str) -> Recommendation:
    """`ds.fs.recommend(saved=True)`. It needs neither the model nor any of today's rules."""
    stored = _stored_answer(state)
    if rule not in ("auto", stored.attrs["rule"]):
        raise InputError(f"The stored answer follows rule={stored.attrs['rule']!r}, and not {rule!r}.")
    return _as_recommendation(state, stored)


def todays_conclusion(state: State, rule: str) -> Conclusion:
    """The conclusion, with a warning if the Dataset's archive holds another."""
    conclusion = Conclusion(state, rule)
    if caution := difference(conclusion):
        warn(f"{caution} recommend(saved=True) gives the stored one.")
    return conclusion


def difference(conclusion: Conclusion) -> str:
    """A sentence on how today's answer differs from the one stored for this search and rule, if it does."""
    stored = _earlier_answer(conclusion.state)
    if stored is None or stored.attrs["rule"] != conclusion.rule.name:
        return ""
    then = _as_recommendation(conclusion.state, stored)
    today = recommendation(conclusion)
    changes = []
    if then.power != today.power:
        changes.append(f"λ was {_power_text(then.power)}, and is now {_power_text(today.power)}")
    for field in ("outliers", "suspects", "findings"):
        before = getattr(then, field)
        now = getattr(today, field)
        if set(before) != set(now):
            changes.append(
                f"the {field} were {listed(before) or 'none'}, and are now {listed(now) or 'none'}"
            )
    if not changes:
        return ""
    return (
        f"Today's answer differs from the one that fstensor {stored.attrs['release']} stored on "
        f"{stored.attrs['date'][:10]}: {'; '.join(changes)}."
    )


def _power_text(power: Any) -> str:
    return power if isinstance(power, str) else shown(np.atleast_1d(power).tolist())


def _date_and_release() -> dict[str, Any]:
    return {"date": datetime.now(UTC).isoformat(timespec="seconds"), "release": __version__}


def _record_checksums(state: State) -> list[int]:
    """What an answer rests on: the observed search at each λ, whose checksum covers the data and settings."""
    state.problem, state.power  # noqa: B018  (reading them checks that nothing has been edited)
    observed = state.data("record_checksum")[:, state.find_replicate()]
    return sorted(np.asarray(observed).tolist())


def _stored_answer(state: State) -> xr.Dataset:
    """The stored answer, or an error that says why there is none for the Dataset as it is now."""
    stored = state.ds.encoding.get(ANSWER)
    if stored is None or "recommendation" not in stored.attrs:
        failure = "" if stored is None else stored.attrs.get("failure", "")
        raise InputError(
            "This Dataset has no stored answer. "
            + (
                f"None could be given when it was saved: {failure}"
                if failure
                else "One comes with fs.open_archive, from a file that ds.fs.save wrote with answer=True."
            )
        )
    with contextlib.suppress(InputError):
        same_search = _record_checksums(state) == np.ravel(stored.attrs["record_checksums"]).tolist()
        units = pd.Index(state.values("unit"))
        # In a copy that xarray made as a tree, the group has left its labels to the file.
        if same_search and ("unit" not in stored.variables or units.equals(pd.Index(stored["unit"].values))):
            return stored
    raise InputError(
        "The stored answer is that of the search as it was saved, and this Dataset has been sliced, extended "
        "or edited since. Ask the archive as it opens, or leave out saved=True for this Dataset's own answer."
    )


def _earlier_answer(state: State) -> xr.Dataset | None:
    with contextlib.suppress(InputError):
        return _stored_answer(state)
    return None


def _as_dataset(conclusion: Conclusion) -> xr.Dataset:
    state = conclusion.state
    answer = recommendation(conclusion)
    by_response = ["response"] if len(state.responses) > 1 else []
    variables = {dim: variable(dim, state.values(dim)) for dim in ("unit", *by_response)}

    def add(name: str, dims: list[str], values: Any, long_name: str, comment: str) -> None:
        variables[name] = xr.Variable(dims, values, {"long_name": long_name, "comment": comment})

    family = f" of the {state.ds.attrs['family']} family" if state.model.can("power") else ""
    meaning = f"The {state.model.lam_meaning}{family}: {lam_named(state, conclusion.power)}."
    if state.has_sides:
        add("power", [], conclusion.power[0], "Recommended λ of the positive values", meaning)
        add("power_negative", [], conclusion.power[1], "Recommended λ of the negative values", meaning)
    else:
        add("power", by_response, np.array(answer.power), "Recommended λ", meaning)
    status = np.where(state.units.isin(answer.outliers), "outlier", "inlier").astype(object)
    with contextlib.suppress(InputError):  # not every model has a fit
        contents = fit_contents(conclusion)
        fit = Fit(contents)
        status = contents.status
        dims = ["coefficient", "response"][: fit.params.ndim]
        scale = " ".join([*contents.heading(), *contents.notes()])
        names = fit.params.index.to_numpy(dtype=object)
        add("coefficient", ["coefficient"], names, "Coefficient", "The terms, and any further parameters.")
        add("params", dims, fit.params.to_numpy(), "Estimate from the bulk", scale)
        add("bse", dims, fit.bse.to_numpy(), "Standard error", "Of params, on their scale.")
    add("status", ["unit"], status, "Status of the unit", _STATUSES)

    fields = {name: getattr(answer, name) for name in _PLAIN_FIELDS}
    fields["suspect_rows"] = state.units.get_indexer(answer.suspects).tolist()
    fields["advice"] = [asdict(advice) for advice in answer.advice]
    fields["evidence"] = answer.evidence.reset_index().to_dict("list")
    attrs = {
        "sentences": str(answer),
        **_date_and_release(),
        "rule": conclusion.rule.name,
        "record_checksums": _record_checksums(state),
        "recommendation": json.dumps(attrs_to_json(fields, "the answer"), ensure_ascii=False),
    }
    return xr.Dataset(variables, attrs=attrs)


def _as_recommendation(state: State, stored: xr.Dataset) -> Recommendation:
    fields = attrs_from_json(json.loads(stored.attrs["recommendation"]))
    return Recommendation(
        outliers=state.units[stored["status"].values == "outlier"].tolist(),
        suspects=state.units[fields["suspect_rows"]].tolist(),
        advice=tuple(Advice(**advice) for advice in fields["advice"]),
        evidence=pd.DataFrame(fields["evidence"]).set_index("lam"),
        _sentences=tuple(stored.attrs["sentences"].split("\n")),
        **{name: fields[name] for name in _PLAIN_FIELDS},
    )
