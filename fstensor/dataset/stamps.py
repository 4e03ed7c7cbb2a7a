"""Tying a Dataset's records to its data, and the checks that need no record to be read."""

import json
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset import checksums
from fstensor.dataset.dask_internals import finest, guarded
from fstensor.dataset.graph import checksum_name
from fstensor.dataset.schema import State, variable
from fstensor.dataset.tasks import Cut, Layer, split
from fstensor.dataset.xarray_internals import with_variables
from fstensor.errors import InputError

_STAMPS = ["record_origin", "record_checksum"]


def stamped(ds: xr.Dataset, inputs: dict[str, str] | None = None) -> xr.Dataset:
    """The Dataset, with word that its records were searched on its data and settings, or on `inputs`."""
    state = State(ds.drop_vars(_STAMPS, errors="ignore"))
    inputs = inputs or state.inputs
    return with_variables(ds, stamps(state, inputs)).assign_attrs(stamp_attrs(ds, inputs))


def stamp_attrs(ds: xr.Dataset, inputs: dict[str, str]) -> dict[str, str]:
    return {checksums.INPUTS_ATTR: json.dumps(inputs), checksums.LABELS_ATTR: json.dumps(labels_of(ds))}


def stamps(state: State, inputs: dict[str, str]) -> dict[str, xr.Variable]:
    search, simulated = checksums.of_search(inputs), state.values("simulated")
    origin = np.where(simulated, np.int32(search + checksums.of_null(state.ds.attrs)), np.int32(search))
    values = np.broadcast_to(origin, (len(state.power), len(origin))), _checksums(state, search)
    return {name: state.as_sliced(variable(name, one)) for name, one in zip(_STAMPS, values, strict=True)}


def labels_of(ds: xr.Dataset) -> dict[str, list[str]]:
    dims = (dim for dim in ("term", "response", "group") if dim in ds.variables and dim in ds.dims)
    return {dim: list(map(str, ds.variables[dim].values.tolist())) for dim in dims}


def _checksums(state: State, search: int) -> Array | da.Array:
    powers = np.stack([state.power, state.search_power], axis=1)
    events, simulated = finest(state.data("events")), state.values("simulated").any()
    y: Any = finest(state.data("y_replicate")) if simulated else state.problem.y
    if not isinstance(events, da.Array) and not isinstance(y, da.Array):
        return _of_blocks(search, powers, events, y)
    chunks = split((len(powers),), 1), (events if isinstance(events, da.Array) else y).chunks[1]
    records, responses = Cut(events, *chunks), Cut(y, *chunks) if simulated else Cut(y)
    write = partial(_task, search, powers, records, responses, 2 if simulated else 0)
    name = checksum_name(state, search, records.name, responses.name)
    return guarded(Layer(name, chunks, write, records, responses).array(np.int32))


def _task(search: int, powers: Array, events: Cut, y: Cut, y_axes: int, *index: int) -> Any:
    return partial(_of_blocks, search), powers[index[0], None], events(*index), y(*index[:y_axes])


def _of_blocks(search: int, powers: Array, events: Array, y: Array) -> Array:
    y = np.broadcast_to(y, (*events.shape[:2], *y.shape[-2:]))
    found = [checksums.of_records(search, *one) for one in zip(powers, events, y, strict=True)]
    return np.array(found, dtype=np.int32).reshape(events.shape[:2])


def require_one_null(state: State) -> None:
    """Raise unless each λ's replicates are draws from one model of its data, which have not been edited.

    Results that are already there need no more than this, so the units may have been sliced.
    """
    try:
        state.power, state.problem  # noqa: B018
    except checksums.Edited:
        raise
    except InputError:
        pass
    found = state.ds.variables.get("record_origin")
    if found is None or "replicate" not in found.dims or not found.size:
        return
    origins, simulated = found.transpose(..., "replicate").values, state.values("simulated")
    for origin in origins.reshape(-1, len(simulated)):
        observed, null = origin[~simulated], origin[simulated]
        if np.isnan(origin).any():  # gaps left by `reindex` or `where` are gaps in the results too
            observed, null = observed[~np.isnan(observed)], null[~np.isnan(null)]
        gap = null[:1] - observed[:1] if null.size and observed.size else 1
        if (observed != observed[:1]).any() or (null != null[:1]).any() or not 0 <= gap <= checksums.NULLS:
            raise checksums.Edited(
                "These replicates do not belong together: they come from different data, or were simulated "
                "with different settings, such as fit_at. Only the seeds of joined studies may differ."
            )


def require_recorded_settings(state: State) -> None:
    """Raise unless the `simulation_` attributes say how every simulated replicate was made."""
    if "record_origin" in state.ds.variables:
        origin = checksums.of_search(state.inputs) + checksums.of_null(state.ds.attrs)
        if (state.values("record_origin")[:, state.values("simulated")] != origin).any():
            raise checksums.Edited(
                "Some replicates were not simulated with the settings in the Dataset's attributes: those "
                "have been changed, or studies with different settings have been joined."
            )
