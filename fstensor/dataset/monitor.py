"""Adding monitors to a Dataset, as lazy variables."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from fstensor.dataset.code import Code
from fstensor.dataset.outputs import LIVE, MARK, Mark, maker_of, output_variables
from fstensor.dataset.ownership import UNKNOWN, has_the_normal_law, outputs_among, without_inheritance
from fstensor.dataset.schema import SCHEMA, State
from fstensor.dataset.stamps import require_one_null
from fstensor.dataset.xarray_internals import with_variables
from fstensor.errors import InputError, listed, warn
from fstensor.plugin import registry
from fstensor.plugin.contract import Monitor, Output

__all__ = ["LIVE", "add_monitors", "add_usual_monitors", "monitors_in", "with_variable"]

_RESERVED = {*SCHEMA, "event", "step", "quantile", "fs"} - {"weights"}


def add_monitors(ds: xr.Dataset, wanted: Iterable[Any], options: Mapping[str, Any]) -> xr.Dataset:
    listed_or_not = (one if isinstance(one, list | tuple) else [one] for one in wanted)
    monitors = [registry.resolve(one) for some in listed_or_not for one in some]
    if not monitors:
        raise InputError(
            'Name at least one monitor, as in ds.fs.monitor("score"). fs.list_monitors() lists them.'
        )
    if stray := [repr(option) for option in options if not any(one.accepts(option) for one in monitors)]:
        raise InputError(f"{listed(stray)} is not an option of {listed(repr(one.name) for one in monitors)}.")
    state = State(ds)
    for one in monitors:
        own = {option: value for option, value in options.items() if one.accepts(option)}
        ds = _add(ds, state, one, own)
    return ds


def add_usual_monitors(ds: xr.Dataset, tests_only: bool = False) -> xr.Dataset:
    """Add the model's usual monitors where the data allow; `tests_only` leaves out the bulky results."""
    state = State(ds)
    for name in state.model.monitors:
        try:
            outputs = registry.resolve(name).declare(state.setup, {})
            bulky = [
                key for key, output in outputs.items() if {"unit", "term", "response"} & set(output.dims)
            ]
            ds = add_monitors(ds, [name], {}).drop_vars(bulky if tests_only else [])
        except InputError as error:
            warn(f"Left out: {error}")
    return ds


def monitors_in(ds: xr.Dataset) -> list[tuple[Monitor, dict[str, Any], list[str]]]:
    """Each monitor that made variables of the Dataset, with its options and those that remain unchanged."""
    made: dict[str, list[str]] = {}
    for name, output in outputs_among(State(ds), ds.data_vars).items():
        if output in (name, UNKNOWN):
            made.setdefault(ds[name].attrs["monitor"], []).append(name)
    return [(*_recover(ds.variables[names[0]], names), names) for names in made.values()]


def with_variable(ds: xr.Dataset, wanted: Any) -> tuple[xr.Dataset, str]:
    """The Dataset with the named variable in it, and its name. Adds the monitor if need be."""
    state = State(ds)
    require_one_null(state)
    steps = [dim for dim in ds.indexes if ds[dim].attrs.get("long_name") == SCHEMA["m"][1]]
    if steps and "m" not in steps:
        raise InputError(f"This needs the steps along 'm', which has been renamed {steps[0]!r}.")
    if isinstance(wanted, str):
        if wanted in ds.data_vars:
            return _as_it_is(state, wanted), wanted
        if makers := [one for one in registry.installed() if wanted in _outputs(one, state)]:
            return _afresh(state, makers[0], {}), wanted
    one, options = registry.resolve(wanted), {}
    made = outputs_among(state, _named_for(ds, one), quickly=True)
    for name in sorted(made, key=lambda name: made[name] != name)[:1]:
        found = ds.variables[name]
        if one in registry.installed() or found.encoding.get(MARK, Mark()).code == Code(one).digest:
            return ds, name
        given = found.encoding[LIVE][1] if LIVE in found.encoding else None
        given = json.loads(found.attrs.get("monitor_options", "{}")) if given is None else given
        options = {option: value for option, value in given.items() if one.accepts(option)}
    return _afresh(state, one, options), next(iter(one.declare(state.setup, options)))


def _as_it_is(state: State, name: str) -> xr.Dataset:
    found = state.ds.variables[name]
    claims = "monitor" in found.attrs and ("reference" in found.attrs or found.attrs.get("tail") != "both")
    if claims and not outputs_among(state, [name], quickly=True) and not has_the_normal_law(state, found):
        return state.ds.assign({name: without_inheritance(state, found)})
    return state.ds


def _afresh(state: State, monitor: Monitor, options: dict[str, Any]) -> xr.Dataset:
    """For reading only: whatever had the names of its outputs gives way."""
    outputs = monitor.declare(state.setup, options)
    ds = state.ds.drop_vars([name for name in _named_for(state.ds, monitor) if name in outputs])
    _check_names(ds, monitor, outputs)
    return with_variables(ds, output_variables(state, monitor, options))


def _named_for(ds: xr.Dataset, monitor: Monitor) -> list[str]:
    return [str(name) for name in ds.data_vars if ds.variables[name].attrs.get("monitor") == monitor.name]


def _outputs(monitor: Monitor, state: State) -> Mapping[str, Output]:
    if not monitor.suits(state.model):  # the error would list the models, which scans the entry points
        return {}
    try:
        return monitor.declare(state.setup, {})
    except InputError:
        return {}


def _recover(found: xr.Variable, names: list[str]) -> tuple[Monitor, dict[str, Any]]:
    try:
        return maker_of(found)
    except InputError as error:
        raise InputError(
            f"The monitor {found.attrs['monitor']!r} cannot be run again. {error} "
            f"Add it again with ds.fs.monitor, or drop its results with ds.drop_vars({names})."
        ) from None


def _add(ds: xr.Dataset, state: State, monitor: Monitor, options: dict[str, Any]) -> xr.Dataset:
    outputs, named = monitor.declare(state.setup, options), _named_for(ds, monitor)
    made = outputs_among(State(ds), named) if named else {}
    earlier = [name for name, one in made.items() if one == name or (one == UNKNOWN and name in outputs)]
    ds = ds.drop_vars(earlier) if earlier else ds
    _check_names(ds, monitor, outputs)
    return with_variables(ds, output_variables(state, monitor, options))


def _check_names(ds: xr.Dataset, monitor: Monitor, outputs: Iterable[str]) -> None:
    for name in (name for name in outputs if name in _RESERVED or name in ds.variables):
        owner = ds[name].attrs.get("monitor") if name in ds.variables else None
        if owner == monitor.name:
            raise InputError(
                f"{name!r} no longer holds what monitor {owner!r} gave, so it is yours and is not replaced. "
                f"Rename it, or drop it with ds.drop_vars({name!r})."
            )
        raise InputError(
            f"The output {name!r} of monitor {monitor.name!r} clashes with "
            + (f"that of monitor {owner!r}" if owner else "a name that the Dataset uses")
            + ". Give it another name."
        )
