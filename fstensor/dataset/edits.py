"""Giving a Dataset its checksums, and telling the edits that spoil a search from those that do not.

A linear model's subsets do not depend on the order of its terms, responses or groups, nor on the priors or
on the λ under test. Such an edit is accepted if the old checksums hold once it is undone, and the Dataset
then gets new ones.
"""

import contextlib
import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.data.formula.specification import checked
from fstensor.dataset import checksums
from fstensor.dataset.checksums import INPUTS_ATTR, LABELS_ATTR, EditedDataset
from fstensor.dataset.dask_internals import finest, guarded
from fstensor.dataset.graph import checksum_name
from fstensor.dataset.hypotheses import Hypothesis
from fstensor.dataset.provenance import PROVENANCE
from fstensor.dataset.schema import State, variable
from fstensor.dataset.table import warn_of_edited_columns
from fstensor.dataset.tasks import Layer, TaskInput, split
from fstensor.dataset.xarray_internals import with_variables
from fstensor.errors import InputError

_CHECKSUM_VARIABLES = ("record_origin", "record_checksum")


def with_checksums(ds: xr.Dataset, inputs: dict[str, str] | None = None) -> xr.Dataset:
    """The Dataset, with checksums that tie its records to its own data and settings, or to `inputs`."""
    state = State(ds.drop_vars(_CHECKSUM_VARIABLES, errors="ignore"))
    inputs = inputs or state.inputs
    return with_variables(ds, checksum_variables(state, inputs)).assign_attrs(checksum_attrs(ds, inputs))


def checksum_attrs(ds: xr.Dataset, inputs: dict[str, str]) -> dict[str, str]:
    return {INPUTS_ATTR: json.dumps(inputs), LABELS_ATTR: json.dumps(_input_labels(ds))}


def checksum_variables(state: State, inputs: dict[str, str]) -> dict[str, xr.Variable]:
    """`record_origin` and `record_checksum`, each (lam, replicate). The second is lazy if the records are."""
    observed = checksums.observed_origin(inputs)
    null = observed + checksums.null_offset(state.ds.attrs)
    origins = np.where(state.values("simulated"), np.int32(null), np.int32(observed))
    arrays = {
        "record_origin": np.broadcast_to(origins, (len(state.hypotheses), len(origins))),
        "record_checksum": _record_checksums(state, observed),
    }
    return {name: state.as_sliced(variable(name, array)) for name, array in arrays.items()}


def _input_labels(ds: xr.Dataset) -> dict[str, list[str]]:
    dims = (dim for dim in ("term", "response", "group") if dim in ds.variables and dim in ds.dims)
    return {dim: list(map(str, ds.variables[dim].values.tolist())) for dim in dims}


def _record_checksums(state: State, origin: int) -> Array | da.Array:
    tested = state.hypotheses
    events = finest(state.data("events"))
    simulated = bool(state.values("simulated").any())
    y: Any = finest(state.data("y_replicate")) if simulated else state.problem.y
    lazy = [array for array in (events, y) if isinstance(array, da.Array)]
    if not lazy:
        return _checksum_block(origin, tested, events, y)
    chunks = split((len(tested),), 1), lazy[0].chunks[1]
    records = TaskInput(events, *chunks)
    responses = TaskInput(y, *chunks) if simulated else TaskInput(y)
    write = partial(_checksum_task, origin, tested, records, responses, simulated)
    name = checksum_name(state, origin, records.name, responses.name)
    return guarded(Layer(name, chunks, write, records, responses).array(np.int32))


def _checksum_task(
    origin: int, tested: Sequence[Hypothesis], events: TaskInput, y: TaskInput, simulated: bool, *index: int
) -> Any:
    return (
        partial(_checksum_block, origin, [tested[index[0]]]),
        events(*index),
        y(*index) if simulated else y(),
    )


def _checksum_block(origin: int, tested: Sequence[Hypothesis], events: Array, y: Array) -> Array:
    """The checksums (lam, replicate) of records (lam, replicate, event)."""
    y = np.broadcast_to(y, (*events.shape[:2], *y.shape[-2:]))
    rows = [
        checksums.of_records(origin, hypothesis.parameters, records, responses)
        for hypothesis, records, responses in zip(tested, events, y, strict=True)
    ]
    return np.array(rows, dtype=np.int32).reshape(events.shape[:2])


def require_one_null(state: State) -> None:
    """Raise unless each λ's replicates are draws from one model of its data, which have not been edited.

    Results that are already there need no more than this, so the units may have been sliced.
    """
    try:
        state.power, state.problem  # noqa: B018  (reading them checks them)
    except EditedDataset:
        raise
    except InputError:
        pass
    stored = state.ds.variables.get("record_origin")
    if stored is None or "replicate" not in stored.dims or not stored.size:
        return
    simulated = state.values("simulated")
    for origins in stored.transpose(..., "replicate").values.reshape(-1, len(simulated)):
        present = ~np.isnan(origins)  # gaps left by `reindex` or `where` are gaps in the results too
        observed = origins[present & ~simulated]
        null = origins[present & simulated]
        alike = (observed == observed[:1]).all() and (null == null[:1]).all()
        offset = null[0] - observed[0] if null.size and observed.size else 0
        if not (alike and 0 <= offset <= checksums.LARGEST_NULL_OFFSET):
            raise EditedDataset(
                "These replicates do not belong together: they come from different data, or were simulated "
                "with different settings, such as fit_at. Only the seeds of joined studies may differ."
            )


def require_recorded_settings(state: State) -> None:
    """Raise unless the `simulation_` attributes say how every simulated replicate was made."""
    if "record_origin" in state.ds.variables:
        expected = state.origin + checksums.null_offset(state.ds.attrs)
        if (state.values("record_origin")[:, state.values("simulated")] != expected).any():
            raise EditedDataset(
                "Some replicates were not simulated with the settings in the Dataset's attributes: those "
                "have been changed, or studies with different settings have been joined."
            )


def accepted(ds: xr.Dataset) -> xr.Dataset:
    """The Dataset with new checksums, if its edits leave the search as it was.

    With any other edit it is returned as it is, for the method that is called to say what is wrong.
    """
    warn_of_edited_columns(ds)
    if ds.variables.keys() >= set(_CHECKSUM_VARIABLES) and INPUTS_ATTR in ds.attrs:
        for accept in (_accept_new_order, _accept_new_priors, _accept_new_powers):
            with contextlib.suppress(InputError):
                ds = accept(ds)
    return ds


def _accept_new_order(ds: xr.Dataset) -> xr.Dataset:
    labels = _input_labels(ds)
    orders = {}
    for dim, searched in json.loads(ds.attrs.get(LABELS_ATTR, "{}")).items():
        if labels.get(dim, searched) != searched and sorted(labels[dim]) == sorted(set(searched)):
            orders[dim] = np.array([searched.index(label) for label in labels[dim]])
    if not orders or ("response" in orders and "simulation_true_lam" in ds.attrs):
        return ds
    before = State(ds.isel({dim: np.argsort(order) for dim, order in orders.items()}))
    _require_intact(before)
    after = _with_new_checksums(ds.assign_attrs(_reordered_attrs(ds.attrs, orders)), before)
    for name, result in after.variables.items():  # results have moved with their labels, and still hold
        provenance = result.encoding.get(PROVENANCE)
        if provenance and provenance.inputs == ds.attrs[INPUTS_ATTR]:
            provenance = replace(provenance, inputs=after.attrs[INPUTS_ATTR])
            after[name].encoding = result.encoding | {PROVENANCE: provenance}
    return after


def _reordered_attrs(attrs: dict[Any, Any], orders: dict[str, Array]) -> dict[str, str]:
    """The attributes that list something by response or by term, in the new order."""

    def reordered(values: list[Any], dim: str) -> list[Any]:
        if dim not in orders or len(values) != len(orders[dim]):
            return values
        return [values[position] for position in orders[dim]]

    changed: dict[str, Any] = {}
    if "search_lam" in attrs:
        changed["search_lam"] = reordered(json.loads(attrs["search_lam"]), "response")
    with contextlib.suppress(InputError):  # a design that cannot be used has no order
        recipe = checked(attrs.get("recipe"))
        for part, dim in (("y", "response"), ("X", "term")):
            recipe[part] |= {key: reordered(recipe[part][key], dim) for key in ("names", "products")}
        if recipe["groups"]:
            recipe["groups"]["levels"] = reordered(recipe["groups"]["levels"], "term")
        changed["recipe"] = recipe
    return {name: json.dumps(value) for name, value in changed.items()}


def _accept_new_priors(ds: xr.Dataset) -> xr.Dataset:
    if "prior" not in ds.variables:
        return ds
    prior = ds.variables["prior"].values
    if prior.dtype.kind not in "fiu" or not ((prior > 0) & np.isfinite(prior)).all():
        return ds
    searched = json.loads(ds.attrs[INPUTS_ATTR])
    old_prior = {"prior": searched.get("prior")}
    if checksums.of_inputs({"prior": prior}, {}) == old_prior:
        return ds
    before = State(ds)
    if _has_results(ds) or before.inputs | old_prior != searched:
        return ds
    before.inputs = searched  # the old priors are gone, but only their checksum is needed
    _require_intact(before)
    return _with_new_checksums(ds, before)


def _accept_new_powers(ds: xr.Dataset) -> xr.Dataset:
    """With their labels changed to match, they are tested on the old order, as under `search_lam`."""
    if "power" not in ds.variables or "search_power" not in ds.variables or "search_lam" in ds.attrs:
        return ds
    searched = ds.variables["search_power"]
    if np.array_equal(ds.variables["power"].values, searched.values) or _has_results(ds):
        return ds
    state = State(ds)
    state.bound.check_lam(state.power, state.units)
    before = State(ds.assign(power=searched).drop_vars("lam", errors="ignore"))
    _require_intact(before)
    expected = with_checksums(before.ds).variables["record_checksum"]
    if not np.array_equal(expected, ds.variables["record_checksum"]):
        return ds
    return _with_new_checksums(ds, before)


def _has_results(ds: xr.Dataset) -> bool:
    """Whether it has monitors' outputs or replicates, which were made under the old values."""
    monitored = any("monitor" in stored.attrs for stored in ds.variables.values())
    return monitored or bool(State(ds).values("simulated").any())


def _require_intact(before: State) -> None:
    if not before.model.can("linear"):
        raise InputError("Other models may keep settings by position.")
    before.problem  # noqa: B018  (reading it checks it)


def _with_new_checksums(ds: xr.Dataset, before: State) -> xr.Dataset:
    """`before` is the Dataset with the edit undone. A record that failed its old checksum fails the new."""
    old = with_checksums(_without_input_checksums(before.ds), before.inputs)
    new = with_checksums(_without_input_checksums(ds))
    origin, checksum = (ds.variables[key].transpose(*new.variables[key].dims) for key in _CHECKSUM_VARIABLES)
    mismatch = checksum.astype(np.int32) ^ old.variables["record_checksum"]
    values = {
        "record_origin": origin + (State(new).origin - before.origin),
        "record_checksum": new.variables["record_checksum"] ^ mismatch,
    }
    return new.assign({key: new.variables[key].copy(data=value.data) for key, value in values.items()}).copy()


def _without_input_checksums(ds: xr.Dataset) -> xr.Dataset:
    ds = ds.copy()
    ds.attrs = {key: value for key, value in ds.attrs.items() if key != INPUTS_ATTR}
    return ds
