"""The posterior probabilities of unseen units."""

from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor import limits
from fstensor.analysis.curves import labelled
from fstensor.data import new_responses
from fstensor.engine import allocation
from fstensor.engine.linear.replay import Searches
from fstensor.errors import InputError
from fstensor.tensor.arguments import check_transformable
from fstensor.tensor.records import one_search
from fstensor.tensor.schema import State


def classify(ds: xr.Dataset, new_data: Any) -> xr.DataArray:
    state = State(ds)
    if not state.group_labels:
        raise InputError("classify needs a discriminant analysis: give groups= to fs.search.")
    problem = state.problem
    y, units = new_responses(new_data, state.responses)
    check_transformable(problem, y, state.power, state.responses, units)
    m, order = np.unique(state.m, return_inverse=True)
    if (nbytes := 8 * len(state.power) * len(m) * len(y) * problem.shape[1]) > limits.DENSE_BYTES:
        raise InputError(
            f"The posteriors would take {format_bytes(nbytes)}, past the limit of "
            f"{format_bytes(limits.DENSE_BYTES)}. Select some steps first, as in ds.isel(m=[-1])."
        )
    posteriors = []
    for hypothesis, power in enumerate(state.power):
        search = Searches(one_search(state, hypothesis)[0], state.steps, m)
        z = problem.transformed(problem.logs(problem.y[None]), power)
        with np.errstate(invalid="ignore", divide="ignore"):
            targets = problem.transformed(problem.logs(y[None]), power)
        for j in np.flatnonzero(power == 1):
            scale = problem.scales[j]
            if np.isinf(
                scale.kink
            ):  # untransformed, so zeros and negatives are fine, though they have no log
                targets[0, j] = (y[:, j] / scale.centre - 1) / problem.sizes(power)[0, j]
        posteriors.append(
            allocation.rules(problem, z, search, "posterior", targets=targets).posterior[0, order]
        )
    found = xr.Variable(("lam", "m", "unit", "group"), posteriors, {"long_name": "Posterior probability"})
    return labelled(state, found, "posterior", unit=units.rename("unit"))
