"""Who joined and left when, and what that did."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from fstensor import limits
from fstensor._jit import Array
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import State
from fstensor.errors import InputError, listed, whole_number
from fstensor.forward import record
from fstensor.inference.blocks import are_many, chosen, each_block, just_one, searches_of
from fstensor.inference.curves import curves, settled_step
from fstensor.plugin.block import Block

# What a row of a history takes while the table is built, and the searches from which its length is foreseen.
_ROW_BYTES, _ENOUGH = 100, 100


def history(
    ds: xr.Dataset, lam: Any = None, replicate: Any = 0, last: int | None = None, unit: Any = None
) -> pd.DataFrame:
    state = State(ds)
    m, hypotheses = np.unique(state.m), state.find_lam(lam)
    if not hypotheses:
        raise InputError("lam is empty: give at least one value.")
    if last is not None:
        m = m[max(0, len(m) - whole_number("last", last, 0, 2**31)) :]
    moves = partial(_moves, state.steps, np.isin(np.arange(state.n + 1), m), _followed(state, unit))
    if are_many(replicate):
        found = _of_many(state, hypotheses, chosen(state, replicate), moves)
    else:
        found = [(h, *moves(one_search(state, h, just_one(replicate))[0])) for h in hypotheses]
    positions, steps, events = (np.concatenate(column) for column in list(zip(*found, strict=True))[1:])
    columns = {
        "lam": np.repeat(state.values("lam")[[one[0] for one in found]], [len(one[1]) for one in found]),
        **({"replicate": state.values("replicate")[positions]} if are_many(replicate) else {}),
        "m": steps.astype(np.int64),
        "unit": state.units[np.abs(events) - 1],
        "event": pd.Index(["leave", "join"])[(events > 0).astype(np.int8)],
    }
    return pd.DataFrame(columns, copy=False)


def _followed(state: State, unit: Any) -> Array:
    """Whether each unit is asked about, by the size of its events: 0 is the padding."""
    if unit is None:
        return np.arange(state.n + 1) > 0
    unit = unit.values if isinstance(unit, xr.DataArray) else unit
    labels = list(unit) if pd.api.types.is_list_like(unit) else [np.asarray(unit)[()]]
    return np.isin(np.arange(state.n + 1), _rows_of(state.units, labels) + 1)


def _rows_of(units: pd.Index, labels: list[Any]) -> Array:
    try:
        rows = units.get_indexer(pd.DatetimeIndex(labels) if units.dtype.kind == "M" else labels)
    except (TypeError, ValueError):
        rows = np.full(len(labels), -1)
    if unknown := [str(label) for label, row in zip(labels, rows, strict=True) if row < 0]:
        raise InputError(
            f"No unit is labelled {listed(unknown)}. The labels are {listed(map(repr, units), 3)}."
        )
    return rows


def _moves(steps: Array, wanted: Array, followed: Array, events: Array) -> tuple[Array, Array, Array]:
    """The search, the step and the event of each move of a followed unit at a wanted step."""
    events = events[:, : np.count_nonzero(events.any(axis=0))]
    at = record.event_steps(events, steps)
    kept = followed[np.abs(events)] & wanted[at]
    return np.nonzero(kept)[0].astype(np.int32), at[kept].astype(np.int32), events[kept]


def _of_block(moves: Callable[[Array], Any], block: Block) -> Any:
    return moves(block.events)


def _of_many(
    state: State, hypotheses: list[int], positions: Array, moves: Callable[[Array], Any]
) -> list[tuple[int, Array, Array, Array]]:
    order = np.argsort(positions)
    part = State(searches_of(state, hypotheses, positions[order]))
    found: list[list[tuple[Array, ...]]] = [[] for _ in hypotheses]
    rows = searches = 0
    with closing(each_block(part, partial(_of_block, moves), "History")) as blocks:
        for h, first, (search, steps, events) in blocks:
            found[h].append((order[first + search].astype(np.int32), steps, events))
            rows, searches = rows + len(events), h * len(positions) + first + int(search.max(initial=0)) + 1
            _check_size(rows if searches < _ENOUGH else rows * len(hypotheses) * len(positions) // searches)
    tables = []
    for hypothesis, blocks_found in zip(hypotheses, found, strict=True):
        place, steps, events = (np.concatenate(column) for column in zip(*blocks_found, strict=True))
        as_asked = np.argsort(place, kind="stable") if (np.diff(order) < 0).any() else slice(None)
        tables.append((hypothesis, positions[place[as_asked]], steps[as_asked], events[as_asked]))
    return tables


def _check_size(rows: int) -> None:
    if rows * _ROW_BYTES > limits.DENSE_BYTES:
        raise InputError(
            f"This history would have about {rows:,} rows, past the limit of "
            f"{format_bytes(limits.DENSE_BYTES)} in memory. Narrow it with last=, unit=, lam= or replicate=."
        )


def subset(ds: xr.Dataset, m: int, lam: Any = None, replicate: int = 0) -> pd.Index:
    state = State(ds)
    events, _ = one_search(state, state.one_lam(lam), just_one(replicate))
    return state.units[record.subsets(events, np.array([state.find_step(m)]), state.n)[0, 0]]


def jumps(
    ds: xr.Dataset, wanted: Any, top: int = 5, lam: Any = None, replicate: int = 0, since: int | None = None
) -> pd.DataFrame:
    state, _, found = curves(ds, wanted)
    replicate = just_one(replicate)
    top, hypotheses = whole_number("top", top, 1, 2**31), state.find_lam(lam)
    m, order = np.unique(state.m, return_index=True)
    if since is None:
        since = settled_step(state) if (m >= settled_step(state)).sum() > 1 else 0
    m, order = m[m >= since], order[m >= since]
    values = found[..., state.find_replicate(replicate)][hypotheses].values[:, order].astype(np.float64)
    change = np.diff(values, axis=1)
    size = np.nan_to_num(np.abs(change), nan=-1).ravel()
    largest = np.argsort(-size, kind="stable")[:top]
    own_dims = [str(dim) for dim in found.dims[2:-1]]
    records = {h: one_search(state, h, replicate)[0] for h in hypotheses}
    rows = []
    for position, step, *own in zip(
        *np.unravel_index(largest[size[largest] >= 0], change.shape), strict=True
    ):
        before, after = record.subsets(records[hypotheses[position]], m[step : step + 2], state.n)[0]
        rows.append(
            [
                state.values("lam")[hypotheses[position]],
                m[step + 1],
                *(state.ds[dim].values[i] for dim, i in zip(own_dims, own, strict=True)),
                change[position, step, *own],
                values[position, step + 1, *own],
                state.units[after & ~before].tolist(),
                state.units[before & ~after].tolist(),
            ]
        )
    return pd.DataFrame(rows, columns=["lam", "m", *own_dims, "change", "value", "units", "left"])
