"""Running a monitor on a block, and holding it to its declaration."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.errors import InputError
from fstensor.plugin.block import Block
from fstensor.plugin.contract import Monitor, Output
from fstensor.plugin.step import steps_of


def own_shape(output: Output, sizes: Mapping[str, int]) -> dict[str, int]:
    """The output's own dimensions in the Dataset: `response` only where there are several."""
    return {dim: sizes[dim] for dim in output.dims if dim != "response" or sizes[dim] > 1}


def evaluate(
    monitor: Monitor,
    options: Mapping[str, Any],
    outputs: Mapping[str, Output],
    sizes: Mapping[str, int],
    block: Block,
) -> dict[str, Array]:
    """Run a monitor on a block. Each output is (replicate, m, own dimensions).

    `sizes` has the length of each dimension that an output may declare: unit, term, response and group.
    A monitor that `needs` something of the model runs only where that was refitted, and its values stand
    until the next refit. One that needs only `fitted` replays nothing, and makes its own fit at every step.
    """
    if set(monitor.needs) - {"fitted"} and len(block.refits) < len(block.steps):
        latest = block.refits[np.searchsorted(block.refits, block.m, side="right") - 1]
        m, position = np.unique(latest, return_inverse=True)
        results = _evaluate(monitor, options, outputs, sizes, block.at(m))
        return {name: values[:, position] for name, values in results.items()}
    return _evaluate(monitor, options, outputs, sizes, block)


def _evaluate(
    monitor: Monitor,
    options: Mapping[str, Any],
    outputs: Mapping[str, Output],
    sizes: Mapping[str, int],
    block: Block,
) -> dict[str, Array]:
    leading = {"replicate": len(block.y), "m": len(block.m)}
    if monitor.block:
        return _checked(monitor, monitor(block, **options), outputs, leading, sizes)
    results = {
        name: np.empty((*leading.values(), *own_shape(output, sizes).values()), dtype=output.dtype)
        for name, output in outputs.items()
    }
    for at, step in zip(np.ndindex(*leading.values()), steps_of(block), strict=True):
        try:
            returned = monitor(step, **options)
        except Exception as error:
            error.add_note(f"Raised by monitor {monitor.name!r} at λ = {step.lam}, m = {step.m}.")
            raise
        for name, values in _checked(monitor, returned, outputs, {}, sizes).items():
            results[name][at] = values
    return results


def _checked(
    monitor: Monitor,
    returned: Any,
    outputs: Mapping[str, Output],
    leading: dict[str, int],
    sizes: Mapping[str, int],
) -> dict[str, Array]:
    """What a monitor returned, in the declared shapes and types, behind the `leading` dimensions."""
    if not isinstance(returned, Mapping):
        returned = {next(iter(outputs)) if len(outputs) == 1 else "one value": returned}
    if returned.keys() != outputs.keys():
        raise InputError(f"Monitor {monitor.name!r} declares {list(outputs)} but returned {list(returned)}.")
    checked = {}
    for name, output in outputs.items():
        values = np.asarray(returned[name])
        wanted = leading | own_shape(output, sizes)
        shape = tuple(wanted.values())
        if values.shape not in (shape, (*leading.values(), *(sizes[dim] for dim in output.dims))):
            raise InputError(
                f"Monitor {monitor.name!r} returned shape {values.shape} for {name!r}, but its declared "
                f"dims {tuple(wanted)} need shape {shape}. Declare the dimensions with dims=."
            )
        if not np.can_cast(values.dtype, output.dtype, "same_kind"):
            raise InputError(
                f"Monitor {monitor.name!r} returned {returned[name]!r:.60} for {name!r}, "
                f"which is declared as {output.dtype}."
            )
        checked[name] = values.reshape(shape).astype(output.dtype, copy=False)
    return checked
