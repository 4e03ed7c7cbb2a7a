"""A monitor's outputs as lazy variables, which say what made them."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor import limits
from fstensor.dataset.checksums import INPUTS_ATTR
from fstensor.dataset.code import Code
from fstensor.dataset.dask_internals import selected_from
from fstensor.dataset.graph import Result, over_blocks
from fstensor.dataset.schema import State
from fstensor.dataset.tasks import fingerprint
from fstensor.errors import InputError
from fstensor.plugin import registry
from fstensor.plugin.contract import Monitor, Output
from fstensor.plugin.evaluate import evaluate, own_shape

# Keys of a variable's encoding, which follows slices and is dropped by arithmetic. Attributes outlive both.
LIVE = "fstensor_monitor"  # the monitor and its options
MARK = "fstensor_output"


@dataclass(frozen=True)
class Mark:
    """What a variable was when a monitor made it. A field is empty where that is not known."""

    output: str = ""
    code: str = ""  # the monitor's digest
    inputs: str = ""  # the Dataset's checksums
    layer: str = ""  # of the Dask graph, in which the values are those that the monitor gave


def output_variables(state: State, monitor: Monitor, options: dict[str, Any]) -> dict[str, xr.Variable]:
    outputs = monitor.declare(state.setup, options)
    n, p, v = state.problem.shape
    sizes = {"unit": n, "term": p, "response": v, "group": len(state.group_labels)}
    results = {name: Result(own_shape(output, sizes), output.dtype) for name, output in outputs.items()}
    _check_size(monitor, results, len(state.m))
    function, code = partial(evaluate, monitor, options, outputs, sizes), Code(monitor).digest
    variables = over_blocks(state, function, fingerprint(code, Code(sorted(options.items())).digest), results)
    for name, found in variables.items():
        found.attrs = _attrs(monitor, options, outputs[name])
        mark = Mark(name, code, state.ds.attrs.get(INPUTS_ATTR, ""), min(selected_from(found.data)))
        found.encoding = {LIVE: (monitor, options), MARK: mark}
    return variables


def maker_of(found: xr.Variable) -> tuple[Monitor, dict[str, Any]]:
    """The monitor and options that a variable names, or the error that says why they cannot be had."""
    if LIVE in found.encoding:
        return found.encoding[LIVE]
    if "monitor_options" not in found.attrs:
        raise InputError("Its options could not be saved.")
    return registry.resolve(found.attrs["monitor"]), json.loads(found.attrs["monitor_options"])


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
