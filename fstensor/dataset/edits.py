"""Edits that leave a search as it was, after which the Dataset is stamped anew.

A linear model's subsets do not depend on the order of its terms, responses or groups, nor on the priors or
on the λ under test. Each edit is undone first, and accepted only if the old stamps then hold.
"""

import contextlib
import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.data.recipes.check import checked
from fstensor.dataset import checksums
from fstensor.dataset.checksums import INPUTS_ATTR, LABELS_ATTR
from fstensor.dataset.outputs import MARK
from fstensor.dataset.schema import State
from fstensor.dataset.stamps import labels_of, stamped
from fstensor.errors import InputError

_STAMPS = {"record_origin", "record_checksum"}


def accepted(ds: xr.Dataset) -> xr.Dataset:
    """With any other edit it is returned as it is, for the method to say what is wrong."""
    if ds.variables.keys() >= _STAMPS and INPUTS_ATTR in ds.attrs:
        for accept in (_reordered, _with_other_priors, _with_other_powers):
            with contextlib.suppress(InputError):
                ds = accept(ds)
    return ds


def _reordered(ds: xr.Dataset) -> xr.Dataset:
    orders, now = {}, labels_of(ds)
    for dim, searched in json.loads(ds.attrs.get(LABELS_ATTR, "{}")).items():
        if now.get(dim, searched) != searched and sorted(now[dim]) == sorted(set(searched)):
            orders[dim] = np.array([searched.index(label) for label in now[dim]])
    if not orders or ("response" in orders and "simulation_true_lam" in ds.attrs):
        return ds
    before = _intact(ds.isel({dim: np.argsort(order) for dim, order in orders.items()}))
    after = _restamped(ds.assign_attrs(_reordered_attrs(ds.attrs, orders)), before)
    for name, found in after.variables.items():  # results have moved with their labels, and still hold
        if MARK in found.encoding and found.encoding[MARK].inputs == ds.attrs[INPUTS_ATTR]:
            mark = replace(found.encoding[MARK], inputs=after.attrs[INPUTS_ATTR])
            after[name].encoding = found.encoding | {MARK: mark}
    return after


def _reordered_attrs(attrs: dict[Any, Any], orders: dict[str, Array]) -> dict[str, str]:
    def moved(values: list[Any], dim: str) -> list[Any]:
        return (
            [values[at] for at in orders[dim]]
            if dim in orders and len(values) == len(orders[dim])
            else values
        )

    found: dict[str, Any] = {}
    if "search_lam" in attrs:
        found["search_lam"] = moved(json.loads(attrs["search_lam"]), "response")
    with contextlib.suppress(InputError):  # a design that cannot be used has no order
        found["recipe"] = recipe = checked(attrs.get("recipe"))
        for part, dim in (("y", "response"), ("X", "term")):
            recipe[part] |= {key: moved(recipe[part][key], dim) for key in ("names", "products")}
        if recipe["groups"]:
            recipe["groups"]["levels"] = moved(recipe["groups"]["levels"], "term")
    return {name: json.dumps(value) for name, value in found.items()}


def _with_other_priors(ds: xr.Dataset) -> xr.Dataset:
    if "prior" not in ds.variables or (prior := ds.variables["prior"].values).dtype.kind not in "fiu":
        return ds
    searched = json.loads(ds.attrs[INPUTS_ATTR])
    old = {"prior": searched.get("prior")}
    if checksums.of_inputs({"prior": prior}, {}) == old or not ((prior > 0) & np.isfinite(prior)).all():
        return ds
    before = State(ds)
    if not _is_bare(ds) or before.inputs | old != searched:
        return ds
    before.inputs = searched  # the old priors are gone, but their checksum is all that the stamps need
    return _restamped(ds, _intact(before))


def _with_other_powers(ds: xr.Dataset) -> xr.Dataset:
    """With their labels changed to match, they are tested on the old order, as under `search_lam`."""
    power, order = ds.variables.get("power"), ds.variables.get("search_power")
    if (
        power is None
        or order is None
        or "search_lam" in ds.attrs
        or np.array_equal(power.values, order.values)
    ):
        return ds
    if not _is_bare(ds):
        return ds
    state = State(ds)
    state.bound.check_lam(state.power, state.units)
    before = _intact(ds.assign(power=order).drop_vars("lam", errors="ignore"))
    if not np.array_equal(stamped(before.ds).variables["record_checksum"], ds.variables["record_checksum"]):
        return ds
    return _restamped(ds, before)


def _is_bare(ds: xr.Dataset) -> bool:
    """Results and replicates were made under the old values."""
    has_results = any("monitor" in found.attrs for found in ds.variables.values())
    return not has_results and not State(ds).values("simulated").any()


def _intact(before: xr.Dataset | State) -> State:
    state = before if isinstance(before, State) else State(before)
    if not state.model.can("linear"):
        raise InputError("Other models may keep settings by position.")
    state.problem  # noqa: B018
    return state


def _restamped(ds: xr.Dataset, before: State) -> xr.Dataset:
    """A record that did not match its old checksum does not match the new one."""
    old, new = stamped(_unstamped(before.ds), before.inputs), stamped(_unstamped(ds))
    stamps = {name: ds.variables[name].transpose(*new.variables[name].dims) for name in _STAMPS}
    shift = checksums.of_search(State(new).inputs) - checksums.of_search(before.inputs)
    difference = stamps["record_checksum"].astype(np.int32) ^ old.variables["record_checksum"]
    values = {
        "record_origin": stamps["record_origin"] + shift,
        "record_checksum": new.variables["record_checksum"] ^ difference,
    }
    return new.assign({name: new.variables[name].copy(data=one.data) for name, one in values.items()}).copy()


def _unstamped(ds: xr.Dataset) -> xr.Dataset:
    ds = ds.copy()
    ds.attrs = {key: value for key, value in ds.attrs.items() if key != INPUTS_ATTR}
    return ds
