"""`fs.concat`: checking that searches belong together, and laying them end to end.

Nothing is computed, and blocks stay as they are.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor.archive.files import OPENED
from fstensor.dataset.dask_internals import finest, guarded, selected_from
from fstensor.dataset.edits import require_one_null, require_recorded_settings
from fstensor.dataset.graph import in_blocks, views
from fstensor.dataset.provenance import (
    LIVE,
    PROVENANCE,
    UNKNOWN,
    Provenance,
    are_other_monitors,
    outputs_among,
)
from fstensor.dataset.records import one_search
from fstensor.dataset.replicates import BULK, Replicates, is_simulation_attr, without_simulation_attrs
from fstensor.dataset.schema import PILOT_ATTR, VIEWS, State, fstensor_encoding, with_dimension
from fstensor.dataset.tasks import fingerprint
from fstensor.errors import InputError, choice, listed
from fstensor.forward import record
from fstensor.inference.blocks import as_slice

# The arguments of `fs.search` that a record depends on, beside its data and its model.
_SEARCH_SETTINGS = ("start", "start_size", "n_subsets", "step", "search_lam")
# The attributes that say which statistic a variable holds.
_STATISTIC_ATTRS = ("monitor", "monitor_options", "monitor_options_text", "reference", "df", "replicates")


def concat(datasets: Iterable[xr.Dataset], dim: str) -> xr.Dataset:
    """Join searches of the same data, or raise an `InputError` that says why they cannot be joined.

    Nothing is computed. Along `replicate` the observed data are kept once. Runs with different seeds are
    numbered afresh, and the coordinates `own_seed` and `own_number` say where each replicate came from.

    Args:
        datasets: Searches or studies, lazy, computed or reopened, with the same settings and variables.
        dim: "lam" or "replicate".

    Example:
        >>> ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=0)
        >>> fs.concat([ds.fs.simulate(50, seed=seed) for seed in (1, 2)], "replicate").sizes["replicate"]
        101
    """
    choice("dim", dim, ("lam", "replicate"))
    given = list(datasets) if isinstance(datasets, Iterable) and not isinstance(datasets, xr.Dataset) else []
    if not given or not all(isinstance(ds, xr.Dataset) for ds in given):
        raise InputError("fs.concat takes a list of one or more Datasets from fs.search.")
    # The cell of a sweep is not that of the others, so its values are left behind.
    states = [State(with_dimension(State(ds).ds, dim)) for ds in given]
    _require_same_search(states)
    _require_same_monitors(states)
    ds = _along_lam(states) if dim == "lam" else _along_replicates(states)
    require_one_null(State(ds))
    return ds


def _require_same_search(states: list[State]) -> None:
    for state in states:
        state.problem  # noqa: B018  (raises if it has been edited)
    _require_same(states, ("n_units", "model", "family", *_SEARCH_SETTINGS), "searched")
    names = dict.fromkeys(name for state in states for name in state.inputs)
    differing = [repr(name) for name in names if len({state.inputs.get(name) for state in states}) > 1]
    if differing:
        raise InputError(f"These are searches of different data or models: {listed(differing)} differ.")


def _require_same(states: list[State], keys: Iterable[str], made: str) -> None:
    """Raise unless these attributes agree. `made` is a verb for the error."""
    for key in keys:
        values = dict.fromkeys(repr(np.asarray(state.ds.attrs.get(key)).tolist()) for state in states)
        if len(values) > 1:
            name = key.removeprefix("simulation_")
            shown = "" if name == "errors" else f": {listed(values)}"
            raise InputError(f"These cannot be joined: they were {made} with different {name}{shown}.")


def _require_same_null(states: list[State], but: str = "") -> None:
    keys = {key for state in states for key in state.ds.attrs if is_simulation_attr(key)} - {
        "errors_name",
        but,
    }
    _require_same(states, sorted(keys), "simulated")
    for state in states:
        require_recorded_settings(state)


def _require_same_monitors(states: list[State]) -> None:
    """Two of the user's functions can have one name."""
    for name in states[0].ds.data_vars:
        encodings = [state.ds.variables[name].encoding for state in states if name in state.ds]
        digests = {encoding[PROVENANCE].code for encoding in encodings if PROVENANCE in encoding}
        differ = any(are_other_monitors(digest, other) for digest in digests for other in digests)
        # A function's digest changes with the values that it reads, though it is still the same function.
        functions = {id(encoding[LIVE][0] if LIVE in encoding else encoding) for encoding in encodings}
        if differ and len(functions) > 1:
            raise InputError(
                f"{name!r} was made by different monitors of one name. Add the same one to each."
            )


def _along_lam(states: list[State]) -> xr.Dataset:
    labels = pd.Index(np.concatenate([state.values("lam") for state in states]))
    if labels.has_duplicates:
        raise InputError(f"λ = {listed(labels[labels.duplicated()].unique())} is in more than one Dataset.")
    counts = dict.fromkeys(f"{state.values('simulated').sum():,}" for state in states)
    if len(counts) > 1:
        raise InputError(
            f"These Datasets have {listed(counts)} simulated replicates, and every λ needs the same. "
            "ds.fs.extend adds replicates, or another λ with its own."
        )
    if len({bool(state.varied) for state in states}) > 1:
        raise InputError("Hypotheses from fs.around can be joined only with others from fs.around.")
    _require_same(states, ["seed", "n_starts"], "searched")
    if states[0].values("simulated").any():
        _require_same_null(states)
    datasets = [state.ds for state in states]
    return joined(datasets if labels.is_monotonic_decreasing else in_order_of_lam(datasets), "lam")


def _along_replicates(states: list[State]) -> xr.Dataset:
    studies = [state for state in states if state.values("simulated").any()]
    hypotheses = dict.fromkeys(listed(state.values("lam")) for state in states)
    if len(hypotheses) > 1:
        raise InputError(f"Along 'replicate' every Dataset needs the same λ, not {'; '.join(hypotheses)}.")
    _require_same_null(studies, but="simulation_seed")
    selections = _distinct_replicates(states, studies)
    attrs = without_simulation_attrs(selections[0][0].ds.attrs)
    if studies:
        attrs |= {key: value for key, value in studies[0].ds.attrs.items() if is_simulation_attr(key)}
    n_starts = int(attrs["n_starts"])
    replicates = Replicates.joined([Replicates.of(state).select(rows) for state, rows in selections])
    replicates = _with_distinct_labels(replicates, n_starts)
    last_start = int(replicates.labels[~replicates.simulated].max(initial=0))
    parts = [state.ds.isel(replicate=as_slice(rows)) for state, rows in selections]
    parts[0].attrs = attrs | {"n_starts": max(n_starts, last_start + 1)}
    ds = joined(parts, "replicate", replicates.coords(attrs))
    if studies and attrs["simulation_fit_at"] != BULK:
        _require_same_fit(states, int(attrs["simulation_fit_at"]))
    return ds


def _distinct_replicates(states: list[State], studies: list[State]) -> list[tuple[State, Array]]:
    """Datasets with the positions to take from them: each observed search once, then all simulated ones."""
    # Random starts from another seed are further starts. Any other search of the data is one search.
    seed_matters = states[0].ds.attrs["start"] == "random" and not studies
    observed = []
    simulated = []
    seen: set[tuple[int, int]] = set()
    for state in sorted(states, key=lambda state: state not in studies):
        replicates = Replicates.of(state)
        rows = np.flatnonzero(~replicates.simulated)
        keys = [(replicates.seeds[row] if seed_matters else 0, replicates.numbers[row]) for row in rows]
        new_rows = rows[[key not in seen for key in keys]]
        if not new_rows.size and not replicates.simulated.any():
            raise InputError("These Datasets hold the same replicates. Give each run a seed of its own.")
        seen.update(keys)
        observed.append((state, new_rows))
        simulated.append((state, np.flatnonzero(replicates.simulated)))
    return [(state, rows) for state, rows in observed + simulated if rows.size]


def _with_distinct_labels(replicates: Replicates, n_starts: int) -> Replicates:
    """Numbered afresh if labels are repeated. Raises if a replicate itself is."""
    labels, simulated, seeds, numbers = replicates
    twice = pd.MultiIndex.from_arrays([simulated, seeds, numbers]).duplicated()
    if twice.any():
        raise InputError(
            f"Replicates {listed(numbers[twice], 3)} of seed {seeds[twice][0]} are in more than one Dataset, "
            "and would count twice. Give each run a seed of its own, or grow one with ds.fs.extend."
        )
    if not pd.Index(labels).has_duplicates:
        return replicates
    labels = np.arange(len(labels))
    labels[simulated] += max(0, n_starts - int((~simulated).sum()))  # past the starts that were sliced away
    return replicates._replace(labels=labels)


def _require_same_fit(states: list[State], fit_at: int) -> None:
    """Searches from different seeds have one null if they pass through one subset at `fit_at`."""
    if len({int(state.ds.attrs["seed"]) for state in states}) == 1 or fit_at == states[0].n:
        return
    for hypothesis, label in enumerate(states[0].values("lam").tolist()):
        records = [one_search(state, hypothesis)[0] for state in states]
        subsets = {record.subsets(events, np.array([fit_at]), states[0].n).tobytes() for events in records}
        if len(subsets) > 1:
            raise InputError(
                f"At λ = {label!r} the searches of the data, from different seeds, hold different units "
                f"at fit_at = {fit_at}, so the replicates come from different fits."
            )


def joined(
    datasets: Sequence[xr.Dataset], dim: str, coords: dict[str, xr.Variable] | None = None
) -> xr.Dataset:
    """The Datasets end to end along `dim`, with the attributes of the first.

    `coords` are the new labels of the replicates, where they are not simply those joined.
    """
    replaced = {*coords, "own_seed", "own_number"} if coords else set()
    has_record = all({"events", "schedule", "y", "X"} <= set(ds.variables) for ds in datasets)
    # A view that is made anew is left out of a large archive. One that was joined would be stored in full.
    if has_record:
        replaced.update(VIEWS)
    variables = {}
    for name in dict.fromkeys(name for ds in datasets for name in ds.variables):
        if name not in replaced:
            variables[name] = _joined_variable(name, [ds.variables.get(name) for ds in datasets], dim)
    _set_provenance(variables, datasets, dim)
    coordinate_names = {name for ds in datasets for name in ds.coords}
    labels = {name: variables.pop(name) for name in list(variables) if name in coordinate_names}
    ds = xr.Dataset(variables, labels | (coords or {}), datasets[0].attrs | _joined_pilots(datasets))
    opened = {path: known for part in datasets for path, known in part.encoding.get(OPENED, {}).items()}
    ds.encoding = datasets[0].encoding | {OPENED: opened}
    view_names = [name for name in VIEWS if has_record and name in datasets[0].variables]
    if not view_names:
        return ds
    rebuilt = views(State(ds))
    return ds.assign({name: rebuilt[name] for name in view_names})


def _joined_pilots(datasets: Sequence[xr.Dataset]) -> dict[str, str]:
    """The attribute that holds the model's pilot estimates, for the λ of all the Datasets."""
    by_power: dict[str, Any] = {}
    for ds in datasets:
        for power, estimates in json.loads(ds.attrs.get(PILOT_ATTR, "{}")).items():
            by_power.setdefault(power, estimates)
    return {PILOT_ATTR: json.dumps(by_power, sort_keys=True)} if by_power else {}


def in_order_of_lam(datasets: Sequence[xr.Dataset]) -> Sequence[xr.Dataset]:
    """Cut up so that numbers follow in order, without which `sel(lam=slice(a, b))` would miss some.

    They increase, unless those of the first Dataset decrease.
    """
    labels = [ds.indexes["lam"] for ds in datasets]
    joined_labels = labels[0].append(labels[1:])
    if joined_labels.dtype.kind not in "fi":
        return datasets
    decreasing = not labels[0].is_monotonic_increasing and labels[0].is_monotonic_decreasing
    order = joined_labels.argsort()[:: -1 if decreasing else 1]
    if (np.diff(order) > 0).all():
        return datasets
    pieces = [ds.isel(lam=slice(at, at + 1)) for ds in datasets for at in range(ds.sizes["lam"])]
    # The first gives its attributes to the whole.
    return [datasets[0].isel(lam=slice(0)), *(pieces[at] for at in order)]


def _joined_variable(name: Any, in_each: list[xr.Variable | None], dim: str) -> xr.Variable:
    """`in_each` holds the variable of each Dataset, or None where it lacks one."""
    parts = [part for part in in_each if part is not None]
    first = parts[0]
    if any(set(part.dims) != set(first.dims) for part in parts):
        dims = listed(dict.fromkeys(part.dims for part in parts))
        raise InputError(f"{name!r} has the dimensions {dims}. Select the same in each Dataset.")
    parts = [part if part.dims == first.dims else part.transpose(*first.dims) for part in parts]
    if dim not in first.dims:
        if not all(first.equals(part) for part in parts[1:]):
            what = f"The labels of {name!r} differ" if first.dims == (name,) else f"{name!r} differs"
            raise InputError(f"{what} between the Datasets, so they do not join along {dim!r}.")
        return first
    if len(parts) < len(in_each):
        advice = "Add its monitor to the others" if "monitor" in first.attrs else "Add it to the others"
        raise InputError(f"{name!r} is in only some of the Datasets. {advice}, or drop it.")
    for key in _STATISTIC_ATTRS:
        values = dict.fromkeys(repr(part.attrs.get(key)) for part in parts)
        if len(values) > 1:
            raise InputError(f"{name!r} is not one statistic throughout: its {key} is {listed(values)}.")

    arrays = [finest(part.data) for part in parts]
    axis = first.dims.index(dim)
    if name == "events" and first.dims[-1] == "event":
        room = max(part.shape[-1] for part in parts)
        arrays = [_with_room(array, room) for array in arrays]
    if len({array.shape[:axis] + array.shape[axis + 1 :] for array in arrays}) > 1:
        raise InputError(f"{name!r} has different sizes along its other dimensions. Select the same in each.")
    if any(isinstance(array, da.Array) for array in arrays):
        data = guarded(da.concatenate([in_blocks(array, first.dims) for array in arrays], axis))
    else:
        data = np.concatenate(arrays, axis)
    encoding = {key: value for part in reversed(parts) for key, value in fstensor_encoding(part).items()}
    return xr.Variable(first.dims, data, first.attrs, encoding)


def _set_provenance(variables: dict[Any, xr.Variable], datasets: Sequence[xr.Dataset], dim: str) -> None:
    """What is a monitor's output in every Dataset is one when they are joined."""
    names = [
        name for name, variable in variables.items() if "monitor" in variable.attrs and dim in variable.dims
    ]
    outputs_of_each = [outputs_among(State(ds), names, quickly=True) for ds in datasets if ds.sizes[dim]]
    for name in names:
        variable = variables[name]
        outputs = {by_name.get(name) for by_name in outputs_of_each}
        if len(outputs - {UNKNOWN}) > 1:
            raise InputError(f"{name!r} is a monitor's output in some of the Datasets, and edited in others.")
        if None in outputs:
            variable.encoding = {}
        elif UNKNOWN in outputs:
            variable.encoding.setdefault(PROVENANCE, Provenance())
        else:
            layer = min(selected_from(variable.data)) if variable.chunks else ""
            provenance = variable.encoding.get(PROVENANCE, Provenance())
            variable.encoding[PROVENANCE] = replace(provenance, output=outputs.pop(), layer=layer)


def _with_room(events: Any, room: int) -> Any:
    """Records, lazy or not, padded to `room` events."""
    if events.shape[-1] == room:
        return events
    if not isinstance(events, da.Array):
        return record.widened(events, room)
    name = f"widened-{fingerprint(events.name, room)}"
    events = events.rechunk({-1: -1})
    chunks = *events.chunks[:-1], room
    return events.map_blocks(record.widened, room, chunks=chunks, name=name, dtype=events.dtype)
