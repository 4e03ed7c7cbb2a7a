"""`in_subset` and `entry_step`: lazy views of the record."""

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.graph import Result, over_blocks
from fstensor.dataset.schema import SCHEMA, State
from fstensor.forward.record import entry_steps
from fstensor.plugin.block import Block


def views(state: State) -> dict[str, xr.Variable]:
    units = {"unit": state.n}
    found = over_blocks(state, _in_subset, "in_subset", {"in_subset": Result(units, "bool")})
    found |= over_blocks(state, _entry_step, "entry_step", {"entry_step": Result(units, "int32", False)})
    for name, view in found.items():
        view.attrs["long_name"] = SCHEMA[name][1]
    return found


def _in_subset(block: Block) -> dict[str, Array]:
    return {"in_subset": block.in_subset()}


def _entry_step(block: Block) -> dict[str, Array]:
    return {"entry_step": entry_steps(np.asarray(block.events), block.steps)[:, None]}
