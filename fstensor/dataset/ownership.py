"""Telling a monitor's output from a variable that the user has made of one.

xarray hands attributes on through arithmetic, so they prove nothing. A lazy variable is judged by its graph,
and any other by running the monitor again on a few searches.
"""

import contextlib
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.checksums import INPUTS_ATTR
from fstensor.dataset.code import Code
from fstensor.dataset.dask_internals import layers_below, selected_from
from fstensor.dataset.graph import MONITORED
from fstensor.dataset.outputs import MARK, Mark, maker_of, output_variables
from fstensor.dataset.schema import SLICEABLE, State
from fstensor.dataset.stream import STORED, computed
from fstensor.errors import InputError, warn

# It came from a file that does not say which output it is, and its monitor is not here to tell.
UNKNOWN = "?"
_INHERITED_TAIL = "inherited_tail"
_UNIT_STEPS, _FEWEST_STEPS, _REPLICATES = 2 * 10**6, 4, 4  # the most that is computed for a comparison


def outputs_among(state: State, names: Iterable[Hashable], quickly: bool = False) -> dict[str, str]:
    """Those of the variables that hold a monitor's values for this Dataset, with the output that each is."""
    fresh: dict[Any, dict[str, Array]] = {}
    found = {str(name): _output(state, name, fresh, quickly) for name in names}
    return {name: output for name, output in found.items() if output}


def mark_of(found: xr.Variable) -> Mark | None:
    """Its mark, with the layer only if that vouches for it. One that xarray read from a file has a blank."""
    if "monitor" not in found.attrs or not found.encoding:
        return None
    mark: Mark = found.encoding.get(MARK, Mark())
    vouched = isinstance(found.data, da.Array) and selected_from(found.data) == {mark.layer}
    return mark if vouched else replace(mark, layer="")


def without_inheritance(state: State, found: xr.Variable) -> xr.Variable:
    """A user's variable, less what its attributes say only because the monitor's output said so."""
    attrs = dict(found.attrs)
    declared = [(attrs.get("reference"), attrs.get("df"), attrs.get("tail"), attrs.get("long_name"))]
    with contextlib.suppress(InputError):
        monitor, options = maker_of(found)
        outputs = monitor.declare(state.setup, options).values()
        declared = [(one.reference, one.df, one.tail, one.long_name) for one in outputs]
    if (attrs.get("reference"), attrs.get("df")) in [one[:2] for one in declared]:
        attrs.pop("reference", None)
        if "tail" in attrs and attrs["tail"] in [one[2] for one in declared]:
            attrs[_INHERITED_TAIL] = attrs.pop("tail")
    if attrs.get("long_name") in [one[3] for one in declared]:
        attrs.pop("long_name", None)
    return xr.Variable(
        found.dims, found.data, {k: v for k, v in attrs.items() if not k.startswith("monitor")}
    )


def has_the_normal_law(state: State, found: xr.Variable) -> bool:
    """Whether it equals a two-sided normal output of its monitor, or the negative of one."""
    if (found.attrs.get("reference"), found.attrs.get("tail")) != ("normal", "both"):
        return False
    if any(dim in state.ds.dims and dim not in found.dims for dim in SLICEABLE):
        return False
    with contextlib.suppress(InputError):
        sample = _sample(state, strictly=True, quickly=False)
        values = _in_order(found.isel(sample))
        outputs = output_variables(State(state.ds.isel(sample)), *maker_of(found)).values()
        normal = (_in_order(one) for one in outputs if one.attrs.get("reference") == "normal")
        return any(_agree(values, sign * one) for one in normal for sign in (1, -1))
    return False


def tail_of(found: xr.Variable, name: str) -> str:
    """The side on which a variable's values are evidence."""
    if (inherited := found.attrs.get(_INHERITED_TAIL, "both")) != "both":
        warn(
            f"{name!r} was made from a monitor's output, whose tail is {inherited!r}. That need not be its "
            f"own, so both tails count. To choose one, set ds[{name!r}].attrs = {{'tail': {inherited!r}}}."
        )
    return str(found.attrs.get("tail", "both"))


def _output(state: State, name: Hashable, fresh: dict[Any, dict[str, Array]], quickly: bool) -> str | None:
    ds, found = state.ds, state.ds.variables[name]
    if "monitor" not in found.attrs or any(dim in ds.dims and dim not in found.dims for dim in SLICEABLE):
        return None
    mark = mark_of(found)
    if mark and mark.inputs and mark.inputs != ds.attrs.get(INPUTS_ATTR, mark.inputs):
        return None
    if mark and mark.layer and mark.output:
        return mark.output
    if isinstance(found.data, da.Array) and _was_computed_from_one(found.data):
        return None
    trusted = (mark.output or UNKNOWN) if mark else None
    try:
        monitor, options = maker_of(found)
        if mark and mark.code and mark.code != Code(monitor).digest:
            return trusted
        sample = _sample(state, strictly=not mark, quickly=quickly)
        if (key := (monitor.name, repr(options), not mark)) not in fresh:
            variables = output_variables(State(ds.isel(sample)), monitor, options)
            fresh[key] = {output: _in_order(one) for output, one in variables.items()}
        values = _in_order(found.isel(sample))
    except InputError:
        return trusted
    same = [output for output, one in fresh[key].items() if _agree(values, one)]
    return str(name) if name in same else next(iter(same), None)


def _was_computed_from_one(array: da.Array) -> bool:
    below = [layers_below(array, end) for end in selected_from(array, joins=True)]
    edited = any(some and not any(layer.startswith(MONITORED) for layer in some) for some in below)
    return edited and any(layer.startswith((MONITORED, STORED)) for layer in layers_below(array))


def _sample(state: State, strictly: bool, quickly: bool) -> dict[str, Any]:
    """A variable with a mark gets the benefit of the doubt in the early steps, where rounding can decide."""
    late = np.flatnonzero(strictly | (state.m > (state.n + state.steps[0]) // 2))
    steps = late if late.size else np.arange(len(state.m))
    most = min(len(steps), max(_FEWEST_STEPS, 0 if quickly and not strictly else _UNIT_STEPS // state.n))
    sample = {
        "m": steps[np.linspace(0, len(steps) - 1, most).astype(int)],
        "replicate": slice(_REPLICATES if strictly else 1),
    }
    return {dim: where for dim, where in sample.items() if dim in state.ds.dims}


def _in_order(found: xr.Variable) -> Array:
    return computed(found.transpose(*sorted(found.dims, key=str)))


def _agree(values: Array, fresh: Array) -> bool:
    if values.shape != fresh.shape or values.dtype.kind not in "fiub":
        return False
    sizes = np.abs(fresh[np.isfinite(fresh)], dtype=np.float64)
    typical = float(np.median(sizes)) if sizes.size else 0.0
    return np.allclose(values, fresh, rtol=1e-5, atol=1e-5 * typical, equal_nan=True)
