"""A monitor's outputs as lazy variables, and telling them from variables that the user has made of them.

xarray hands attributes on through arithmetic, so they prove nothing. A lazy variable is judged by its graph,
and any other by running the monitor again on a few searches.
"""

import contextlib
import json
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor import limits
from fstensor._jit import Array
from fstensor.dataset.checksums import INPUTS_ATTR
from fstensor.dataset.dask_internals import layers_below, selected_from
from fstensor.dataset.digests import digest_of
from fstensor.dataset.graph import Result, over_blocks
from fstensor.dataset.records import warn_unless_reproduced
from fstensor.dataset.schema import SLICEABLE, State
from fstensor.dataset.stream import computed
from fstensor.dataset.tasks import MONITORED, STORED, fingerprint
from fstensor.errors import InputError, warn
from fstensor.plugin import registry
from fstensor.plugin.contract import Monitor, Output
from fstensor.plugin.evaluate import evaluate, own_shape

# Keys of a variable's encoding, which follows slices and is dropped by arithmetic. Attributes outlive both.
LIVE = "fstensor_monitor"  # the monitor and its options
PROVENANCE = "fstensor_output"
# The output of a variable from a file that does not say which it is, when its monitor is not here to tell.
UNKNOWN = "?"
# Release 0.2's digests of monitors lack this prefix. They held our module paths, and cannot be made again.
_DIGEST_PREFIX = "2:"
_INHERITED_TAIL = "inherited_tail"
# The most that is computed for a comparison: steps times units, but at least a few steps; and replicates.
_SAMPLE_CELLS = 2 * 10**6
_SAMPLE_STEPS = 4
_SAMPLE_REPLICATES = 4


@dataclass(frozen=True)
class Provenance:
    """What a variable was when a monitor made it. A field is empty where that is not known."""

    output: str = ""  # its name as an output of the monitor
    code: str = ""  # the monitor's digest
    inputs: str = ""  # the Dataset's checksums
    layer: str = ""  # of the Dask graph, in which the values are those that the monitor gave


def monitor_digest(monitor: Monitor) -> str:
    return _DIGEST_PREFIX + digest_of(monitor)


def are_other_monitors(digest: str, other: str) -> bool:
    """Whether two digests show that their monitors differ. Those of different releases may show nothing."""
    comparable = digest.startswith(_DIGEST_PREFIX) == other.startswith(_DIGEST_PREFIX)
    return bool(digest and other) and comparable and digest != other


def output_variables(state: State, monitor: Monitor, options: dict[str, Any]) -> dict[str, xr.Variable]:
    """The monitor's outputs by name: lazy, and with their provenance."""
    outputs = monitor.declare(state.setup, options)
    n, p, v = state.problem.shape
    sizes = {"unit": n, "term": p, "response": v, "group": len(state.group_labels)}
    results = {name: Result(own_shape(output, sizes), output.dtype) for name, output in outputs.items()}
    _check_size(monitor, results, len(state.m))
    warn_unless_reproduced(state)
    code = monitor_digest(monitor)
    identity = fingerprint(code, digest_of(sorted(options.items())))
    variables = over_blocks(state, partial(evaluate, monitor, options, outputs, sizes), identity, results)
    inputs = state.ds.attrs.get(INPUTS_ATTR, "")
    for name, variable in variables.items():
        layer = min(selected_from(variable.data))
        variable.attrs = _output_attrs(monitor, options, outputs[name])
        variable.encoding = {LIVE: (monitor, options), PROVENANCE: Provenance(name, code, inputs, layer)}
    return variables


def _check_size(monitor: Monitor, results: Mapping[str, Result], n_steps: int) -> None:
    for name, result in results.items():
        nbytes = result.step_bytes * n_steps
        if nbytes > limits.DENSE_BYTES:
            raise InputError(
                f"{name!r} of monitor {monitor.name!r} would take {format_bytes(nbytes)} "
                f"for one search, past the limit of {format_bytes(limits.DENSE_BYTES)}. First select at most "
                f"{limits.DENSE_BYTES // result.step_bytes:,} steps, as in ds.isel(m=slice(-100, None)), "
                'or use step="auto".'
            )


def _output_attrs(monitor: Monitor, options: Mapping[str, Any], output: Output) -> dict[str, Any]:
    attrs: dict[str, Any] = {"long_name": output.long_name, "monitor": monitor.name, "tail": output.tail}
    attrs |= {"reference": output.reference, "df": output.df, "comment": output.comment}
    try:
        attrs["monitor_options"] = json.dumps(
            options, ensure_ascii=False, default=lambda value: value.tolist()
        )
    except (AttributeError, TypeError, ValueError):
        attrs["monitor_options_text"] = repr(options)
    return {key: value for key, value in attrs.items() if value is not None}


def maker_of(variable: xr.Variable) -> tuple[Monitor, dict[str, Any]]:
    """The monitor and options that a variable names, or the error that says why they cannot be had."""
    if LIVE in variable.encoding:
        return variable.encoding[LIVE]
    if "monitor_options" not in variable.attrs:
        raise InputError("Its options could not be saved.")
    monitor = registry.resolve(variable.attrs["monitor"])
    code = variable.encoding.get(PROVENANCE, Provenance()).code
    if registry.yields(monitor) and code not in ("", monitor_digest(monitor)):
        raise InputError("It was a user's own, and not the built-in monitor of that name.")
    return monitor, json.loads(variable.attrs["monitor_options"])


def provenance_of(variable: xr.Variable) -> Provenance | None:
    """With its `layer` only if the values are still that layer's. It is blank if xarray read the variable."""
    if "monitor" not in variable.attrs or not variable.encoding:
        return None
    provenance: Provenance = variable.encoding.get(PROVENANCE, Provenance())
    unchanged = isinstance(variable.data, da.Array) and selected_from(variable.data) == {provenance.layer}
    return provenance if unchanged else replace(provenance, layer="")


def outputs_among(state: State, names: Iterable[Hashable], quickly: bool = False) -> dict[str, str]:
    """Those of the variables that hold a monitor's values for this Dataset, with the output that each is.

    `quickly` compares only a few steps of a variable that has a provenance.
    """
    recomputed: dict[Any, dict[str, Array]] = {}
    outputs = {str(name): _which_output(state, name, recomputed, quickly) for name in names}
    return {name: output for name, output in outputs.items() if output}


def _which_output(
    state: State, name: Hashable, recomputed: dict[Any, dict[str, Array]], quickly: bool
) -> str | None:
    """The output that the variable is, or None. `recomputed` keeps each monitor's values for the next."""
    ds = state.ds
    variable = ds.variables[name]
    if "monitor" not in variable.attrs or not is_along_search(ds, variable):
        return None
    provenance = provenance_of(variable)
    claimed = None
    if provenance:
        if provenance.inputs and provenance.inputs != ds.attrs.get(INPUTS_ATTR, provenance.inputs):
            return None
        if provenance.layer and provenance.output:
            return provenance.output
        claimed = provenance.output or UNKNOWN
    if isinstance(variable.data, da.Array) and _is_derived(variable.data):
        return None

    # Its claim is taken on trust only if the monitor that made it cannot be run.
    try:
        monitor, options = maker_of(variable)
        if provenance and are_other_monitors(provenance.code, monitor_digest(monitor)):
            return claimed
        strictly = provenance is None
        sample = _sample(state, strictly, quickly)
        key = monitor.name, repr(options), strictly
        if key not in recomputed:
            outputs = output_variables(State(ds.isel(sample)), monitor, options)
            recomputed[key] = {output: _sorted_values(fresh) for output, fresh in outputs.items()}
        values = _sorted_values(variable.isel(sample))
    except InputError:
        return claimed
    matches = [output for output, fresh in recomputed[key].items() if agree(values, fresh)]
    return str(name) if name in matches else next(iter(matches), None)


def is_along_search(ds: xr.Dataset, variable: xr.Variable) -> bool:
    """Whether the variable has each of lam, m and replicate that the Dataset has."""
    return all(dim in variable.dims for dim in SLICEABLE if dim in ds.dims)


def _is_derived(array: da.Array) -> bool:
    """Whether the array was computed from a monitor's output, and not merely selected from one."""
    sources = [layers_below(array, layer) for layer in selected_from(array, joins=True)]
    edited = any(layers and not any(layer.startswith(MONITORED) for layer in layers) for layers in sources)
    return edited and any(layer.startswith((MONITORED, STORED)) for layer in layers_below(array))


def _sample(state: State, strictly: bool, quickly: bool) -> dict[str, Any]:
    """The steps and replicates to compare.

    Unless `strictly`, the early steps are left out, since rounding can decide them.
    """
    positions = np.arange(len(state.m))
    late = state.m > (state.n + state.steps[0]) // 2
    if not strictly and late.any():
        positions = positions[late]
    count = _SAMPLE_STEPS if quickly and not strictly else max(_SAMPLE_STEPS, _SAMPLE_CELLS // state.n)
    sample = {
        "m": positions[np.linspace(0, len(positions) - 1, min(count, len(positions))).astype(int)],
        "replicate": slice(_SAMPLE_REPLICATES if strictly else 1),
    }
    return {dim: where for dim, where in sample.items() if dim in state.ds.dims}


def _sorted_values(variable: xr.Variable) -> Array:
    """Its values, with its dimensions in alphabetical order."""
    return computed(variable.transpose(*sorted(variable.dims, key=str)))


def agree(values: Array, reference: Array, tolerance: float = 1e-5) -> bool:
    """Whether the values are within `tolerance` of the reference, relative to each or to their median."""
    if values.shape != reference.shape or values.dtype.kind not in "fiub":
        return False
    sizes = np.abs(reference[np.isfinite(reference)], dtype=np.float64)
    typical = float(np.median(sizes)) if sizes.size else 0.0
    return np.allclose(values, reference, rtol=tolerance, atol=tolerance * typical, equal_nan=True)


def without_inherited_attrs(state: State, variable: xr.Variable) -> xr.Variable:
    """A user's variable, less what its attributes say only because the monitor's output said so."""
    attrs = dict(variable.attrs)
    declared: list[Mapping[str, Any]] = [variable.attrs]
    with contextlib.suppress(InputError):
        monitor, options = maker_of(variable)
        outputs = monitor.declare(state.setup, options).values()
        declared = [_output_attrs(monitor, options, output) for output in outputs]

    def is_inherited(*keys: str) -> bool:
        return any(all(output.get(key) == variable.attrs.get(key) for key in keys) for output in declared)

    if is_inherited("reference", "df"):
        attrs.pop("reference", None)
        if "tail" in attrs and is_inherited("tail"):
            attrs[_INHERITED_TAIL] = attrs.pop("tail")
    for key in filter(is_inherited, ("long_name", "comment")):
        attrs.pop(key, None)
    attrs = {key: value for key, value in attrs.items() if not key.startswith("monitor")}
    return xr.Variable(variable.dims, variable.data, attrs)


def is_standard_normal(state: State, variable: xr.Variable) -> bool:
    """Whether it equals a two-sided normal output of its monitor, or the negative of one."""
    if variable.attrs.get("reference") != "normal" or variable.attrs.get("tail") != "both":
        return False
    if not is_along_search(state.ds, variable):
        return False
    with contextlib.suppress(InputError):
        sample = _sample(state, strictly=True, quickly=False)
        values = _sorted_values(variable.isel(sample))
        outputs = output_variables(State(state.ds.isel(sample)), *maker_of(variable)).values()
        normal = (_sorted_values(output) for output in outputs if output.attrs.get("reference") == "normal")
        return any(agree(values, fresh) or agree(values, -fresh) for fresh in normal)
    return False


def tail_of(variable: xr.Variable, name: str) -> str:
    """The side on which a variable's values are evidence."""
    inherited = variable.attrs.get(_INHERITED_TAIL, "both")
    if inherited != "both":
        warn(
            f"{name!r} was made from a monitor's output, whose tail is {inherited!r}. That need not be its "
            f"own, so both tails count. To choose one, set ds[{name!r}].attrs = {{'tail': {inherited!r}}}."
        )
    return str(variable.attrs.get("tail", "both"))
