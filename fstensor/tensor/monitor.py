"""Adding monitors to a Dataset, as lazy variables."""

import json
import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor import limits
from fstensor.errors import InputError, listed, warn
from fstensor.plugin import registry
from fstensor.plugin.contract import Monitor, Output
from fstensor.plugin.evaluate import evaluate, own_shape
from fstensor.tensor.code import Code
from fstensor.tensor.graph import Result, over_blocks
from fstensor.tensor.schema import SCHEMA, State

# A variable's encoding holds the live monitor and options. It follows slices, and is never saved.
LIVE = "fstensor_monitor"
_RESERVED = {*SCHEMA, "event", "step", "quantile", "fs"}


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
    """Each monitor that made variables of the Dataset, with its options and the variables that remain."""
    made: dict[str, list[str]] = {}
    for name, found in ds.data_vars.items():
        if "monitor" in found.attrs:
            made.setdefault(found.attrs["monitor"], []).append(str(name))
    return [(*_recover(ds[names[0]], names), names) for names in made.values()]


def with_variable(ds: xr.Dataset, wanted: Any) -> tuple[xr.Dataset, str]:
    """The Dataset with the named output of a monitor in it, and that name. Adds the monitor if need be."""
    if isinstance(wanted, str):
        if wanted in ds.data_vars:
            return ds, wanted
        state = State(ds)
        if makers := [one for one in registry.installed() if wanted in _outputs(one, state)]:
            return add_monitors(ds, [wanted if makers[0].name == wanted else makers[0]], {}), wanted
    one = registry.resolve(wanted)
    made = [str(name) for name, found in ds.data_vars.items() if found.attrs.get("monitor") == one.name]
    if made:
        return ds, made[0]
    return add_monitors(ds, [one], {}), next(iter(one.declare(State(ds).setup, {})))


def _outputs(monitor: Monitor, state: State) -> Mapping[str, Output]:
    try:
        return monitor.declare(state.setup, {})
    except InputError:
        return {}


def _recover(found: xr.DataArray, names: list[str]) -> tuple[Monitor, dict[str, Any]]:
    if LIVE in found.encoding:
        return found.encoding[LIVE]
    try:
        if "monitor_options" not in found.attrs:
            raise InputError("Its options could not be saved.")
        return registry.resolve(found.attrs["monitor"]), json.loads(found.attrs["monitor_options"])
    except InputError as error:
        raise InputError(
            f"The monitor {found.attrs['monitor']!r} cannot be run again. {error} "
            f"Add it again with ds.fs.monitor, or drop its results with ds.drop_vars({names})."
        ) from None


def _add(ds: xr.Dataset, state: State, monitor: Monitor, options: dict[str, Any]) -> xr.Dataset:
    outputs = monitor.declare(state.setup, options)
    earlier = [name for name, found in ds.data_vars.items() if found.attrs.get("monitor") == monitor.name]
    for name in outputs:
        if name in _RESERVED or (name in ds.variables and name not in earlier):
            owner = ds[name].attrs.get("monitor") if name in ds.variables else None
            raise InputError(
                f"The output {name!r} of monitor {monitor.name!r} clashes with "
                + (f"that of monitor {owner!r}" if owner else "a name that the Dataset uses")
                + ". Give it another name."
            )
    n, p, v = state.problem.shape
    sizes = {"unit": n, "term": p, "response": v, "group": len(state.group_labels)}
    results = {name: Result(own_shape(output, sizes), output.dtype) for name, output in outputs.items()}
    _check_size(monitor, results, len(state.m))
    function = partial(evaluate, monitor, options, outputs, sizes)
    variables = over_blocks(state, function, Code(monitor, sorted(options.items())).digest, results)
    for name, found in variables.items():
        found.attrs = _attrs(monitor, options, outputs[name])
        found.encoding[LIVE] = monitor, options
    return ds.drop_vars(earlier).assign(variables)


def _check_size(monitor: Monitor, results: Mapping[str, Result], steps: int) -> None:
    for name, result in results.items():
        per_step = math.prod(result.dims.values()) * np.dtype(result.dtype).itemsize
        if per_step * steps > limits.DENSE_BYTES:
            raise InputError(
                f"{name!r} of monitor {monitor.name!r} would take {format_bytes(per_step * steps)} "
                f"for one search, past the limit of {format_bytes(limits.DENSE_BYTES)}. First select at most "
                f"{limits.DENSE_BYTES // per_step:,} steps, as in ds.isel(m=slice(-100, None)), "
                'or use step="auto".'
            )


def _attrs(monitor: Monitor, options: Mapping[str, Any], output: Output) -> dict[str, Any]:
    attrs: dict[str, Any] = {"long_name": output.long_name, "monitor": monitor.name, "tail": output.tail}
    attrs |= {"reference": output.reference, "df": output.df}
    try:
        attrs["monitor_options"] = json.dumps(
            options, ensure_ascii=False, default=lambda value: value.tolist()
        )
    except (AttributeError, TypeError, ValueError):
        attrs["monitor_options_text"] = repr(options)
    return {key: value for key, value in attrs.items() if value is not None}
