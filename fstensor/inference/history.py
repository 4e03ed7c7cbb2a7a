"""Who joined and left when, and what that did."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from fstensor import limits
from fstensor._jit import Array
from fstensor.data.common.labels import positions_of
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import State
from fstensor.errors import InputError, listed, whole_number
from fstensor.forward import record
from fstensor.inference.blocks import (
    asks_for_several,
    each_block,
    replicate_label,
    replicate_positions,
    selected_searches,
)
from fstensor.inference.curves import curves, settled_step
from fstensor.plugin.block import Block

# What a row of a history takes while the table is built.
_ROW_BYTES = 100
# The length of a history of many searches is foreseen once this many have been read.
_SEARCHES_TO_FORESEE = 100


class _Moves(NamedTuple):
    """Arrays (move,) of units that joined or left."""

    search: Array  # the position of the search in which it happened
    step: Array
    event: Array

    @classmethod
    def joined(cls, parts: list["_Moves"]) -> "_Moves":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def history(
    ds: xr.Dataset, lam: Any = None, replicate: Any = 0, last: int | None = None, unit: Any = None
) -> pd.DataFrame:
    """A row for each time that a unit joined or left, at the Dataset's steps or the `last` of them."""
    state = State(ds)
    m = np.unique(state.m)
    hypotheses = state.find_lam(lam)
    if not hypotheses:
        raise InputError("lam is empty: give at least one value.")
    if last is not None:
        m = m[max(0, len(m) - whole_number("last", last, 0, 2**31)) :]
    find_moves = partial(_find_moves, state.steps, np.isin(np.arange(state.n + 1), m), _followed(state, unit))
    if asks_for_several(replicate):
        by_lam = _moves_of_many(state, hypotheses, replicate_positions(state, replicate), find_moves)
    else:
        by_lam = [find_moves(one_search(state, h, replicate_label(replicate))[0]) for h in hypotheses]
    moves = _Moves.joined(by_lam)
    columns = {"lam": np.repeat(state.values("lam")[hypotheses], [len(part.step) for part in by_lam])}
    if asks_for_several(replicate):
        columns["replicate"] = state.values("replicate")[moves.search]
    columns["m"] = moves.step.astype(np.int64)
    columns["unit"] = state.units[np.abs(moves.event) - 1]
    columns["event"] = pd.Index(["leave", "join"])[(moves.event > 0).astype(np.int8)]
    return pd.DataFrame(columns, copy=False)


def _followed(state: State, unit: Any) -> Array:
    """A mask (n + 1,) of the units asked about, indexed by the size of an event: 0 is the padding."""
    if unit is None:
        return np.arange(state.n + 1) > 0
    unit = unit.values if isinstance(unit, xr.DataArray) else unit
    labels = list(unit) if pd.api.types.is_list_like(unit) else [np.asarray(unit)[()]]
    return np.isin(np.arange(state.n + 1), _rows_of(state.units, labels) + 1)


def _rows_of(units: pd.Index, labels: list[Any]) -> Array:
    try:
        rows = positions_of(labels, units)
    except (TypeError, ValueError):
        rows = np.full(len(labels), -1)
    unknown = [str(label) for label, row in zip(labels, rows, strict=True) if row < 0]
    if unknown:
        raise InputError(
            f"No unit is labelled {listed(unknown)}. The labels are {listed(map(repr, units), 3)}."
        )
    return rows


def _find_moves(steps: Array, wanted_steps: Array, followed: Array, events: Array) -> _Moves:
    """The moves in records (search, event) of the units and at the steps in two masks (n + 1,)."""
    events = events[:, : np.count_nonzero(events.any(axis=0))]
    step = record.event_steps(events, steps)
    kept = followed[np.abs(events)] & wanted_steps[step]
    return _Moves(np.nonzero(kept)[0].astype(np.int32), step[kept].astype(np.int32), events[kept])


def _moves_in_block(find_moves: Callable[[Array], _Moves], block: Block) -> _Moves:
    return find_moves(block.events)


def _moves_of_many(
    state: State, hypotheses: list[int], positions: Array, find_moves: Callable[[Array], _Moves]
) -> list[_Moves]:
    """For each hypothesis, the moves of the replicates at these positions, in that order."""
    order = np.argsort(positions)
    selected = State(selected_searches(state, hypotheses, positions[order]))
    parts: list[list[_Moves]] = [[] for _ in hypotheses]
    total = len(hypotheses) * len(positions)
    rows = 0
    with closing(each_block(selected, partial(_moves_in_block, find_moves), "History")) as blocks:
        for h, first, moves in blocks:
            parts[h].append(moves._replace(search=order[first + moves.search].astype(np.int32)))
            rows += len(moves.event)
            read = h * len(positions) + first + int(moves.search.max(initial=0)) + 1
            _check_size(rows if read < _SEARCHES_TO_FORESEE else rows * total // read)
    by_lam = []
    for moves in map(_Moves.joined, parts):
        as_asked = np.argsort(moves.search, kind="stable") if (np.diff(order) < 0).any() else slice(None)
        by_lam.append(_Moves(positions[moves.search[as_asked]], moves.step[as_asked], moves.event[as_asked]))
    return by_lam


def _check_size(rows: int) -> None:
    if rows * _ROW_BYTES > limits.DENSE_BYTES:
        raise InputError(
            f"This history would have about {rows:,} rows, past the limit of "
            f"{format_bytes(limits.DENSE_BYTES)} in memory. Narrow it with last=, unit=, lam= or replicate=."
        )


def subset(ds: xr.Dataset, m: int, lam: Any = None, replicate: int = 0) -> pd.Index:
    """The labels of the units that are fitted at step m."""
    state = State(ds)
    events, _ = one_search(state, state.one_lam(lam), replicate_label(replicate))
    return state.units[record.subsets(events, np.array([state.find_step(m)]), state.n)[0, 0]]


def jumps(
    ds: xr.Dataset, wanted: Any, top: int = 5, lam: Any = None, replicate: int = 0, since: int | None = None
) -> pd.DataFrame:
    """The `top` largest changes of a variable from one step to the next, with the units that moved."""
    state, _, variable = curves(ds, wanted)
    replicate = replicate_label(replicate)
    top = whole_number("top", top, 1, 2**31)
    hypotheses = state.find_lam(lam)
    m, order = np.unique(state.m, return_index=True)
    if since is None:
        since = settled_step(state) if (m >= settled_step(state)).sum() > 1 else 0
    order = order[m >= since]
    m = m[m >= since]
    values = variable[..., state.find_replicate(replicate)][hypotheses].values[:, order].astype(np.float64)
    change = np.diff(values, axis=1)  # (lam, m, further dimensions)
    size = np.nan_to_num(np.abs(change), nan=-1).ravel()
    largest = np.argsort(-size, kind="stable")[:top]
    largest = largest[size[largest] >= 0]
    further_dims = [str(dim) for dim in variable.dims[2:-1]]
    records = [one_search(state, h, replicate)[0] for h in hypotheses]
    rows = []
    for h, step, *further in zip(*np.unravel_index(largest, change.shape), strict=True):
        before, after = record.subsets(records[h], m[step : step + 2], state.n)[0]
        rows.append(
            [
                state.values("lam")[hypotheses[h]],
                m[step + 1],
                *(state.ds[dim].values[i] for dim, i in zip(further_dims, further, strict=True)),
                change[h, step, *further],
                values[h, step + 1, *further],
                state.units[after & ~before].tolist(),
                state.units[before & ~after].tolist(),
            ]
        )
    return pd.DataFrame(rows, columns=["lam", "m", *further_dims, "change", "value", "units", "left"])
