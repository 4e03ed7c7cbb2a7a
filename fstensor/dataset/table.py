"""The columns of the user's table that a search used, by their own names."""

import json
import re
from typing import Any

import pandas as pd
import xarray as xr

from fstensor.dataset.schema import State


def table(ds: xr.Dataset) -> pd.DataFrame:
    state = State(ds)
    held = (
        _matrix_columns(state, "X", "term") | _matrix_columns(state, "y", "response") | input_columns(state)
    )
    if "recipe" in ds.attrs:
        recorded = json.loads(ds.attrs["recipe"])["columns"]
        described = {recorded[at]["name"]: recorded[at] for at in sorted(recorded, key=int)}
    else:
        described = {name: {} for name in _likely_columns(state, held)}
    columns = {name: _as_given(held[name], about) for name, about in described.items() if name in held}
    if "unit_group" in ds.variables:
        columns[ds.attrs.get("groups") or "group"] = state.values("unit_group")
    return pd.DataFrame(columns, pd.Index(state.values("unit"), name="unit"))


def input_columns(state: State) -> dict[str, Any]:
    """Those that neither `y` nor `X` holds as they were given."""
    names = [str(name) for name in state.ds.variables if re.fullmatch(r"input_\d+", str(name))]
    return {
        state.ds[name].attrs.get("long_name", name): state.values(name, ("unit",))
        for name in sorted(names, key=lambda name: (len(name), name))
    }


def _matrix_columns(state: State, name: str, dim: str) -> dict[str, Any]:
    return dict(zip(state.values(dim).tolist(), state.values(name).T, strict=True))


def _likely_columns(state: State, held: dict[str, Any]) -> list[str]:
    """A format-1 archive does not list them, but a name that is not a column's is an expression in them."""
    formula, inputs = state.ds.attrs.get("formula", ""), input_columns(state)
    terms = [] if state.group_labels else [one for one in state.values("term").tolist() if one != "Intercept"]

    def is_column(name: str) -> bool:
        if name in inputs or f"`{name}`" in formula:
            return True
        return not any(f"{one}[" in name for one in inputs) and not (
            formula and re.search(r"[(:\[*/^]", name)
        )

    return [name for name in (*state.responses, *inputs, *terms) if name in held and is_column(name)]


def _as_given(values: Any, about: dict[str, Any]) -> Any:
    levels = about.get("levels")
    if about.get("kind") == "outcome" and values.dtype.kind != "O":
        return pd.Categorical.from_codes(values.astype(int), levels)
    if levels is None:
        return values
    # A factor is stored as the names of its levels, in which 2.0 is "2".
    names = [str(level).removesuffix(".0") if isinstance(level, float) else str(level) for level in levels]
    return pd.Categorical.from_codes(pd.Index(names).get_indexer(values), levels, about.get("ordered", False))
