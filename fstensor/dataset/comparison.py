"""`fs.compare`: the results of several searches side by side, along the dimension `search`.

Searches of other formulas, models or data have records that cannot be joined, so a comparison holds none.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor.data.common.labels import label_type
from fstensor.dataset.dask_internals import guarded
from fstensor.dataset.edits import accepted
from fstensor.dataset.graph import views
from fstensor.dataset.monitor import with_variable
from fstensor.dataset.schema import COMPARISON_ATTR, SLICEABLE, State
from fstensor.dataset.time_labels import TimeLabels, unit_coordinate, units_of
from fstensor.errors import InputError, listed, warn

# The coordinates along `search`, with their long names.
_FACTS = {
    "formula": "Formula",
    "model": "Model",
    "n_units": "Number of units",
    "n_terms": "Number of terms",
    "n_responses": "Number of responses",
    "lam_test": "The variable that tests λ in the fan plot",
}
_DIMS = ("lam", "m", "unit", "term", "response", "group", "replicate")


def compare(searches: Mapping[Any, xr.Dataset]) -> xr.Dataset:
    """Put searches side by side, as a Dataset with the new dimension `search`.

    It holds `entry_step`, and the variables of the monitors that all the searches have. If none has a
    monitor, each is given the test of its fan plot. A value is NaN where a search lacks that λ, step, unit
    or term. Only the replicates that all have are kept. What was lazy stays so.

    Args:
        searches: Datasets from `fs.search` or `fs.open_archive`, by the names that are to label them.

    Example:
        >>> poison = fs.load_example("poison")
        >>> additive = fs.search(poison, "time ~ poison + treatment").fs.monitor("score")
        >>> full = fs.search(poison, "time ~ poison * treatment").fs.monitor("score")
        >>> both = fs.compare({"additive": additive, "full": full})
        >>> both.score.sel(lam=-1, m=48, replicate=0).to_series().round(1).to_dict()
        {'additive': 1.5, 'full': 1.0}
    """
    states = _states(searches)
    if not any(_monitored(state.ds) for state in states):
        states = [_with_test(state) for state in states]
    names = _shared_names(states)
    parts = _aligned([_results(state, names) for state in states])

    coords = {dim: parts[0].variables[dim] for dim in parts[0].indexes}
    attrs = {"long_name": "Search", "comment": "The name under which it was given to fs.compare."}
    coords["search"] = xr.Variable("search", pd.Index(list(searches)), attrs)
    rows = [state.ds.attrs | {"lam_test": _test_of(state)} for state in states]
    for name, long_name in _FACTS.items():
        attrs = {"long_name": long_name, "comment": "Of each search as it was run, before any slicing."}
        coords[name] = xr.Variable("search", [row[name] for row in rows], attrs)
    variables = {name: _stacked([part.variables[name] for part in parts]) for name in parts[0].data_vars}
    for name in dict.fromkeys(str(name) for part in parts for name in part.coords):
        if name not in coords:
            coords[name] = _shared_coordinate(name, parts)
    coords = {name: labels for name, labels in coords.items() if name not in variables}
    return xr.Dataset(variables, coords, {COMPARISON_ATTR: 1})


def is_comparison(ds: xr.Dataset) -> bool:
    return COMPARISON_ATTR in ds.attrs


def facts(ds: xr.Dataset) -> pd.DataFrame:
    """A row for each search of a comparison, with its formula, its model, its sizes and its test of λ."""
    missing = [repr(name) for name in ("search", *_FACTS) if name not in ds.coords]
    if missing:
        raise InputError(f"This needs {listed(missing)}, which has been dropped from the comparison.")
    columns = {name: np.atleast_1d(ds[name].values) for name in ("search", *_FACTS)}
    return pd.DataFrame(columns).set_index("search")


def _states(searches: Any) -> list[State]:
    if isinstance(searches, xr.Dataset) or not isinstance(searches, Mapping) or not searches:
        raise InputError('fs.compare takes searches by name, as in fs.compare({"additive": a, "full": b}).')
    states = []
    for name, ds in searches.items():
        if isinstance(ds, xr.DataTree):
            ds = ds.to_dataset()
        if not isinstance(ds, xr.Dataset):
            raise InputError(f"{name!r} is a {type(ds).__name__}, and not a Dataset from fs.search.")
        try:
            states.append(State(accepted(ds)))
        except InputError as error:
            raise InputError(f"{name!r} cannot be compared. {error}") from None
    return states


def _monitored(ds: xr.Dataset) -> dict[str, Any]:
    """By the name of each monitored variable, its monitor and its own dimensions."""
    return {
        str(name): (stored.attrs["monitor"], set(stored.dims) - set(SLICEABLE))
        for name, stored in ds.data_vars.variables.items()
        if "monitor" in stored.attrs
    }


def _test_of(state: State) -> str:
    if state.has_sides:
        return "score_joint"
    return "glr_signed_root" if state.varied else state.model.figures.test or ""


def _with_test(state: State) -> State:
    with contextlib.suppress(InputError):  # the model or the data allow no test
        return State(with_variable(state.ds, _test_of(state))[0])
    return state


def _shared_names(states: Sequence[State]) -> list[str]:
    first, *others = [_monitored(state.ds) for state in states]
    shared = [name for name in first if all(name in other for other in others)]
    unlike = [name for name in shared if any(other[name] != first[name] for other in others)]
    if unlike:
        warn(
            f"Left out {listed(map(repr, unlike))}, whose monitor or dimensions differ between the searches."
        )
    return [name for name in shared if name not in unlike]


def _results(state: State, names: list[str]) -> xr.Dataset:
    """One search's variables, with every dimension of which a single label was selected restored."""
    ds = state.ds
    state.power, state.m  # noqa: B018  (reading them checks their labels)
    variables = {name: with_variable(ds, name)[0].variables[name] for name in names}
    variables["entry_step"] = (ds.variables if "entry_step" in ds else views(state))["entry_step"]
    for name, stored in variables.items():
        lost = ("lam", "unit", "replicate") if name == "entry_step" else SLICEABLE
        dims = [dim for dim in _DIMS if dim in (*stored.dims, *lost)]
        dims += [str(dim) for dim in stored.dims if dim not in dims]
        variables[name] = xr.Variable(dims, stored.set_dims(dims).data, stored.attrs)

    coords = {}
    for dim in dict.fromkeys(str(dim) for stored in variables.values() for dim in stored.dims):
        coords[dim] = xr.Variable(dim, state.values(dim, (dim,)), ds[dim].attrs)
    if label_type(units := units_of(ds, ds.attrs)):
        coords["unit"] = unit_coordinate(units, ds["unit"].attrs)
    for name, dim in (("varied", "lam"), ("simulated", "replicate")):
        if name in ds.coords:
            coords[name] = xr.Variable(dim, state.values(name), ds[name].attrs)
    for column, stored in ds.coords.variables.items():
        if stored.dims == ("unit",) and column not in ("unit", "row", *variables):
            name = f"{column}_data" if column in ("search", *_FACTS) else str(column)
            coords[name] = stored.copy(data=stored.values)
    part = xr.Dataset(variables, coords)
    return part.drop_duplicates([dim for dim, index in part.indexes.items() if index.has_duplicates])


def _aligned(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """The parts on the same labels: the replicates that all have, and any other label that one has."""
    labels = {}
    for dim in parts[0].indexes:
        index, *others = (part.indexes[dim] for part in parts)
        for other in others:
            if dim == "replicate":
                index = index.intersection(other, sort=False)
            elif not index.equals(other):
                index = index.union(other, sort=False)
                # A slice of labels finds them all only if they are in order.
                index = _in_order(index)
        labels[dim] = index
    if labels["replicate"].empty:
        raise InputError("These searches have no replicate in common. Keep replicate 0, the observed data.")

    aligned = []
    for part in parts:
        changed = {dim: index for dim, index in labels.items() if not index.equals(part.indexes[dim])}
        flags = [name for name, stored in part.data_vars.items() if stored.dtype.kind == "b"]
        if changed.keys() - {"replicate"}:  # padded with NaN, booleans would become Python objects
            part = part.assign({name: part[name].astype(np.float64) for name in flags})
        aligned.append(part.reindex(changed))
    return aligned


def _in_order(labels: pd.Index) -> pd.Index:
    """Numbers and times are sorted. Text keeps the order in which it came."""
    if labels.dtype == object and label_type(times := TimeLabels(labels).typed):
        return TimeLabels(times.sort_values())
    return labels.sort_values() if labels.dtype.kind in "iufMm" else labels


def _stacked(variables: Sequence[xr.Variable]) -> xr.Variable:
    """They keep the attributes on which all agree, so that none gets another's null distribution."""
    stacked = xr.Variable.concat(variables, "search", combine_attrs="override")
    attrs = {
        key: value
        for key, value in variables[0].attrs.items()
        if all(np.array_equal(other.attrs.get(key), value) for other in variables)  # type: ignore[arg-type]
    }
    if attrs.get("reference") == "chi2" and "df" not in attrs:
        del attrs["reference"]
    return xr.Variable(stacked.dims, guarded(stacked.data), attrs)


def _shared_coordinate(name: Any, parts: Sequence[xr.Dataset]) -> xr.Variable:
    """Such as a column of the table. It is along `search` too only if the searches disagree on it."""
    present = [part[name].reset_coords(drop=True) for part in parts if name in part.coords]
    try:
        merged = xr.merge([labels.rename(name) for labels in present], compat="no_conflicts", join="exact")
    except xr.MergeError:
        absent = present[0].where(False)
        return _stacked([part.coords.get(name, absent).variable for part in parts])
    return merged.variables[name]
