"""Adding monitors to a Dataset, as lazy variables."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import xarray as xr

from fstensor.dataset.edits import require_one_null
from fstensor.dataset.provenance import (
    LIVE,
    PROVENANCE,
    UNKNOWN,
    Provenance,
    is_standard_normal,
    maker_of,
    monitor_digest,
    output_variables,
    outputs_among,
    without_inherited_attrs,
)
from fstensor.dataset.schema import RESERVED_NAMES, SCHEMA, State
from fstensor.dataset.table import with_names_freed
from fstensor.dataset.xarray_internals import with_variables
from fstensor.errors import InputError, listed, warn
from fstensor.plugin import registry
from fstensor.plugin.contract import Monitor, Output

_RESERVED_NAMES = RESERVED_NAMES - {"weights", "refitted", "fstensor"}


class AddedMonitor(NamedTuple):
    """A monitor that made variables of a Dataset."""

    monitor: Monitor
    options: dict[str, Any]
    variables: list[str]  # those of its outputs that the Dataset holds unchanged


def add_monitors(ds: xr.Dataset, wanted: Iterable[Any], options: Mapping[str, Any]) -> xr.Dataset:
    """`ds.fs.monitor`. Each of `wanted` is a name, a monitor or a list of them."""
    monitors: list[Monitor] = []
    for item in wanted:
        monitors += map(registry.resolve, item if isinstance(item, list | tuple) else [item])
    if not monitors:
        raise InputError(
            'Name at least one monitor, as in ds.fs.monitor("score"). fs.list_monitors() lists them.'
        )
    unused = [option for option in options if not any(monitor.accepts(option) for monitor in monitors)]
    if unused:
        names = listed(repr(monitor.name) for monitor in monitors)
        raise InputError(f"{listed(map(repr, unused))} is not an option of {names}.")
    state = State(ds)
    for monitor in monitors:
        ds = _add(ds, state, monitor, _options_for(monitor, options))
    return ds


def _add(ds: xr.Dataset, state: State, monitor: Monitor, options: dict[str, Any]) -> xr.Dataset:
    """The monitor's earlier outputs are replaced, but never a variable that the user has made of one."""
    outputs = monitor.declare(state.setup, options)
    candidates = _attributed_to(ds, monitor)
    made = outputs_among(State(ds), candidates) if candidates else {}
    earlier = [
        name for name, output in made.items() if output == name or (output == UNKNOWN and name in outputs)
    ]
    if "refitted" in outputs and "refitted" in ds and "monitor" not in ds.refitted.attrs:
        earlier.append("refitted")  # the search's own yields its name, since `schedule_refitted` says as much
    if earlier:
        ds = ds.drop_vars(earlier)
    ds = with_names_freed(ds, outputs)
    _check_names(ds, monitor, outputs)
    return with_variables(ds, output_variables(state, monitor, options))


def add_usual_monitors(ds: xr.Dataset, tests_only: bool = False) -> xr.Dataset:
    """Add the model's usual monitors where the data allow; `tests_only` leaves out the bulky results."""
    state = State(ds)
    for name in (*state.model.monitors, *(["score_sides"] if state.has_sides else [])):
        try:
            outputs = registry.resolve(name).declare(state.setup, {})
            bulky = [
                key for key, output in outputs.items() if {"unit", "term", "response"} & set(output.dims)
            ]
            ds = add_monitors(ds, [name], {}).drop_vars(bulky if tests_only else [])
        except InputError as error:
            warn(f"Left out: {error}")
    return ds


def monitors_in(ds: xr.Dataset) -> list[AddedMonitor]:
    """The monitors whose outputs the Dataset holds. Raises if one of them cannot be run again."""
    by_monitor: dict[str, list[str]] = {}
    for name, output in outputs_among(State(ds), ds.data_vars).items():
        if output in (name, UNKNOWN):
            by_monitor.setdefault(ds[name].attrs["monitor"], []).append(name)
    added = []
    for monitor_name, names in by_monitor.items():
        try:
            added.append(AddedMonitor(*maker_of(ds.variables[names[0]]), names))
        except InputError as error:
            raise InputError(
                f"The monitor {monitor_name!r} cannot be run again. {error} "
                f"Add it again with ds.fs.monitor, or drop its results with ds.drop_vars({names})."
            ) from None
    return added


def with_variable(ds: xr.Dataset, wanted: Any) -> tuple[xr.Dataset, str]:
    """A Dataset to read the wanted variable from, and its name. Its monitor is added if need be.

    `wanted` is the name of a variable or of a monitor, or a monitor itself.
    """
    state = State(ds)
    require_one_null(state)
    step_dims = [dim for dim in ds.indexes if ds[dim].attrs.get("long_name") == SCHEMA["m"][1]]
    if step_dims and "m" not in step_dims:
        raise InputError(f"This needs the steps along 'm', which has been renamed {step_dims[0]!r}.")
    if isinstance(wanted, str):
        if wanted in ds.data_vars:
            return _with_true_attrs(state, wanted), wanted
        for monitor in registry.installed():
            if wanted in _default_outputs(monitor, state):
                return _with_fresh_outputs(state, monitor, {}), wanted

    monitor = registry.resolve(wanted)
    options = {}
    made = outputs_among(state, _attributed_to(ds, monitor), quickly=True)
    if made:
        name = min(made, key=lambda name: made[name] != name)  # by choice, one that has not been renamed
        stored = ds.variables[name]
        code = stored.encoding.get(PROVENANCE, Provenance()).code
        if monitor in registry.installed() or code == monitor_digest(monitor):
            return ds, name
        # The user has defined the monitor again since, so it is run again with the same options.
        if LIVE in stored.encoding:
            options = _options_for(monitor, stored.encoding[LIVE][1])
        else:
            options = _options_for(monitor, json.loads(stored.attrs.get("monitor_options", "{}")))
    return _with_fresh_outputs(state, monitor, options), next(iter(monitor.declare(state.setup, options)))


def _with_true_attrs(state: State, name: str) -> xr.Dataset:
    """A variable that the user made from an output loses that output's reference distribution and tail."""
    stored = state.ds.variables[name]
    attrs = stored.attrs
    has_claims = "monitor" in attrs and ("reference" in attrs or attrs.get("tail") != "both")
    if (
        has_claims
        and not outputs_among(state, [name], quickly=True)
        and not is_standard_normal(state, stored)
    ):
        return state.ds.assign({name: without_inherited_attrs(state, stored)})
    return state.ds


def _with_fresh_outputs(state: State, monitor: Monitor, options: dict[str, Any]) -> xr.Dataset:
    """For reading only: whatever had the names of its outputs gives way."""
    outputs = monitor.declare(state.setup, options)
    ds = state.ds.drop_vars([name for name in _attributed_to(state.ds, monitor) if name in outputs])
    ds = with_names_freed(ds, outputs)
    _check_names(ds, monitor, outputs)
    return with_variables(ds, output_variables(state, monitor, options))


def _options_for(monitor: Monitor, options: Mapping[str, Any]) -> dict[str, Any]:
    return {option: value for option, value in options.items() if monitor.accepts(option)}


def _attributed_to(ds: xr.Dataset, monitor: Monitor) -> list[str]:
    """The variables whose attributes name the monitor."""
    return [str(name) for name in ds.data_vars if ds.variables[name].attrs.get("monitor") == monitor.name]


def _default_outputs(monitor: Monitor, state: State) -> Mapping[str, Output]:
    """Its outputs without options; none if it does not apply."""
    if not monitor.suits(state.model):  # the error would list the models, which scans the entry points
        return {}
    try:
        return monitor.declare(state.setup, {})
    except InputError:
        return {}


def _check_names(ds: xr.Dataset, monitor: Monitor, outputs: Iterable[str]) -> None:
    for name in outputs:
        if name not in _RESERVED_NAMES and name not in ds.variables:
            continue
        owner = ds[name].attrs.get("monitor") if name in ds.variables else None
        if owner == monitor.name:
            raise InputError(
                f"{name!r} no longer holds what monitor {owner!r} gave, so it is yours and is not replaced. "
                f"Rename it, or drop it with ds.drop_vars({name!r})."
            )
        rival = f"that of monitor {owner!r}" if owner else "a name that the Dataset uses"
        raise InputError(
            f"The output {name!r} of monitor {monitor.name!r} clashes with {rival}. Give it another name."
        )
