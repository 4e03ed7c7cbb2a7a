"""`by_step` and `by_unit`: a search or a comparison as tidy DataFrames.

`ds.to_dataframe()` would cross the steps with the units, the terms and the dimensions of the record.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from fstensor import limits
from fstensor._jit import Array
from fstensor.dataset.comparison import is_comparison
from fstensor.dataset.graph import views
from fstensor.dataset.schema import State
from fstensor.dataset.table import is_search_input, table, with_columns
from fstensor.errors import InputError, listed
from fstensor.inference.blocks import asks_for_several, replicate_label, replicate_positions
from fstensor.inference.history import history


def by_step(ds: xr.Dataset, replicate: Any = 0) -> pd.DataFrame:
    """A row for each λ and step, with the variables that are not given per unit, and who joined."""
    names = [
        name
        for name, stored in _results(ds).items()
        if "unit" not in stored.dims and ("m" in stored.dims or "monitor" in stored.attrs)
    ]
    labels, values = _rows(ds, names, "m", replicate)
    has_record = "events" in ds and ds.sizes.get("unit") == ds.attrs.get("n_units")
    if has_record and len(labels):
        moves = _moves(ds, labels, replicate)
        values = pd.concat([moves.drop(columns=values.columns, errors="ignore"), values], axis="columns")
    rows = pd.concat([labels, values], axis="columns")
    if is_comparison(ds):  # without the steps and the λ that a search lacks
        return rows.dropna(how="all", subset=list(values), ignore_index=True)
    return rows


def by_unit(ds: xr.Dataset, replicate: Any = 0) -> pd.DataFrame:
    """A row for each λ and unit, with `entry_step`, the table's columns, and other variables per unit."""
    if "entry_step" not in ds:
        State(ds).require_whole("unit")
        ds = ds.assign(entry_step=views(State(ds))["entry_step"])
    per_unit = [
        name for name, stored in _results(ds).items() if "unit" in stored.dims and "m" not in stored.dims
    ]
    labels, values = _rows(ds, list(dict.fromkeys(["entry_step", *per_unit])), "unit", replicate)
    rows = pd.concat([labels, values], axis="columns")
    if is_comparison(ds):  # without the units and the λ that a search lacks
        return rows.dropna(subset="entry_step", ignore_index=True)
    columns = table(ds)
    repeated = np.resize(np.arange(len(columns)), len(rows))  # the units run fastest
    return with_columns(rows, {str(name): column.array[repeated] for name, column in columns.items()})


def _results(ds: xr.Dataset) -> dict[str, xr.Variable]:
    """The views, the monitors' outputs and the user's own variables. In a comparison, the columns too."""
    if is_comparison(ds):
        return {str(name): stored for name, stored in ds.variables.items() if name not in ds.indexes}
    state = State(ds)
    state.power, state.m  # noqa: B018  (reading them checks their labels)
    return {str(name): stored for name, stored in ds.variables.items() if not is_search_input(ds, name)}


def _rows(
    ds: xr.Dataset, names: Sequence[str], last: str, replicate: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The labels of each row, and the variables' values there. `last` is the dimension that runs fastest."""
    dims = [*(["search"] if is_comparison(ds) else []), "lam", "replicate", last]
    for dim in dims:
        if dim not in ds.coords:
            raise InputError(f"This needs the labels of {dim!r}, which have been dropped or renamed.")
    labels = {dim: np.atleast_1d(ds[dim].values) for dim in dims}
    several = asks_for_several(replicate)
    if several:
        positions = replicate_positions(State(ds), replicate)
    else:
        positions = np.flatnonzero(labels["replicate"] == replicate_label(replicate))[:1]
    if not positions.size:
        raise InputError(f"The Dataset has no replicate {replicate}; it has {listed(labels['replicate'])}.")
    labels["replicate"] = labels["replicate"][positions]
    selected = xr.Dataset({name: ds.variables[name] for name in names})
    selected = selected.isel(replicate=positions, missing_dims="ignore")

    sizes = {dim: len(labels[dim]) for dim in dims}
    further = {name: [str(dim) for dim in selected[name].dims if dim not in dims] for name in names}
    n_columns = len(dims) + sum(math.prod(ds.sizes[dim] for dim in own) for own in further.values())
    _check_size(math.prod(sizes.values()), n_columns)
    selected = selected.compute()  # together, so that a monitor with several outputs runs once
    columns: dict[str, Array] = {}
    for name, own in further.items():
        whole = selected.variables[name].set_dims(sizes | {dim: ds.sizes[dim] for dim in own})
        cells = itertools.product(*(ds[dim].values.tolist() for dim in own))
        for position, cell in zip(np.ndindex(*whole.shape[len(dims) :]), cells, strict=True):
            title = f"{name}[{', '.join(map(str, cell))}]" if own else name
            columns[title] = whole.values[(..., *position)].ravel()
    rows = pd.MultiIndex.from_product(list(labels.values()), names=dims).to_frame(index=False)
    return rows if several else rows.drop(columns="replicate"), pd.DataFrame(columns, rows.index)


def _check_size(n_rows: int, n_columns: int) -> None:
    if 8 * n_rows * n_columns > limits.DENSE_BYTES:
        raise InputError(
            f"This table would have {n_rows:,} rows of {n_columns:,} columns, past the limit of "
            f"{format_bytes(limits.DENSE_BYTES)} in memory. Select some λ, steps or replicates first."
        )


def _moves(ds: xr.Dataset, labels: pd.DataFrame, replicate: Any) -> pd.DataFrame:
    """For each row, the last unit in the record to join at that step, and how many joined and left."""
    if (np.diff(State(ds).values("row")) < 0).any():
        ds = ds.sortby("row")
    moves = history(ds, replicate=replicate).drop_duplicates()
    moves["n_joined"] = moves["event"] == "join"
    moves["n_left"] = ~moves["n_joined"]
    # Within a step the leaves come first, so the last event is a join.
    steps = moves.groupby(list(labels.columns), sort=False).agg(
        {"unit": "last", "n_joined": "sum", "n_left": "sum"}
    )
    return steps.reindex(pd.MultiIndex.from_frame(labels)).reset_index(drop=True)
