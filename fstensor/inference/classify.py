"""The posterior probabilities of unseen units."""

from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor import limits
from fstensor.data import new_responses
from fstensor.dataset.arguments import check_transformable
from fstensor.dataset.records import one_block
from fstensor.dataset.schema import State, labelled
from fstensor.errors import InputError


def classify(ds: xr.Dataset, new_data: Any) -> xr.DataArray:
    """The probabilities (lam, m, unit, group) of new units, under the rule fitted to each subset."""
    state = State(ds)
    if not state.model.can("posterior"):
        raise InputError(
            state.model.missing or "classify needs a discriminant analysis: give groups= to fs.search."
        )
    problem = state.problem
    y, units = new_responses(new_data, state.responses, state.model.can("missing cells"))
    check_transformable(problem, y, state.power, state.responses, units)
    m, order = np.unique(state.m, return_inverse=True)
    nbytes = 8 * len(state.hypotheses) * len(m) * len(y) * problem.shape[1]
    if nbytes > limits.DENSE_BYTES:
        raise InputError(
            f"The posteriors would take {format_bytes(nbytes)}, past the limit of "
            f"{format_bytes(limits.DENSE_BYTES)}. Select some steps first, as in ds.isel(m=[-1])."
        )
    posteriors = [
        state.bound.posterior(one_block(state, hypothesis, m), y)[0, order] for hypothesis in state.find_lam()
    ]
    result = xr.Variable(("lam", "m", "unit", "group"), posteriors, {"long_name": "Posterior probability"})
    return labelled(state, result, "posterior", unit=units.rename("unit"))
