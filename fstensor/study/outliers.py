"""The outliers of many replicates: each block is screened at once, and the full rule sees the rest."""

from collections.abc import Generator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor import limits
from fstensor.analysis.blocks import are_many, chosen, each_block, just_one, searches_of
from fstensor.answer import conclusion
from fstensor.answer.outliers import RULES, judged
from fstensor.engine.compiling import Array
from fstensor.errors import InputError, choice, warn
from fstensor.plugin.block import Block
from fstensor.study.screen import Screen, screen_for
from fstensor.tensor.dimensions import with_dimension
from fstensor.tensor.schema import State, variable


class _Verdict(NamedTuple):
    outlier: Array
    signal: float
    exact: bool = False


def outliers(ds: xr.Dataset, replicate: Any = 0, rule: str = "auto") -> xr.Dataset:
    if not are_many(replicate):
        return conclusion.outliers(ds, just_one(replicate), rule)
    state, rule = State(ds), choice("rule", rule, RULES)
    if state.model.missing:
        raise InputError(state.model.missing)
    positions = chosen(state, replicate)
    shape = (len(state.power), len(state.units), len(positions))
    if np.prod(shape) > limits.DENSE_BYTES:
        raise InputError(
            f"These outliers would take {format_bytes(int(np.prod(shape)))}, past the limit of "
            f"{format_bytes(limits.DENSE_BYTES)} in memory. Ask for a slice of the replicates at a time."
        )
    outlier, signal, exact = np.zeros(shape, np.bool_), np.full(shape[::2], np.nan), 0
    order = np.argsort(positions)
    for h in state.find_lam():
        with closing(_verdicts(state, h, positions[order], rule)) as verdicts:
            for at, verdict in verdicts:
                outlier[h, :, order[at]], signal[h, order[at]] = verdict.outlier, verdict.signal
                exact += bool(verdict.exact and verdict.outlier.any())
    if exact:
        warn(
            f"In {exact:,} searches most units lie exactly on one fit, so every other unit counts as an "
            "outlier. Heavily rounded or tied responses do this."
        )
    return _labelled(state, positions, outlier, signal)


def _verdicts(
    state: State, hypothesis: int, positions: Array, rule: str
) -> Generator[tuple[int, _Verdict], None, None]:
    """Of the searches that the screen does not clear, each with its place among `positions`."""
    part = State(searches_of(state, [hypothesis], positions))
    screen = screen_for(state, hypothesis, rule)
    with closing(each_block(part, partial(_doubtful, screen), "Outliers")) as blocks:
        for _, first, (rows, events, y) in blocks:
            held = _in_memory(part, first + rows, events, y) if rows.size else part
            for row, label in zip(first + rows, held.values("replicate").tolist(), strict=False):
                # The rule may read the observed data's search at another λ.
                yield row, _judged(held, label, rule)[0] if label else _judged(state, 0, rule)[hypothesis]


def _doubtful(screen: Screen | None, block: Block) -> tuple[Array, Array, Array]:
    rows = np.arange(len(block.y)) if screen is None else np.flatnonzero(screen(block))
    return rows, block.events[rows], block.y[rows]


def _in_memory(state: State, rows: Array, events: Array, y: Array) -> State:
    """Those replicates of one λ, with the records and responses that the pass has read and checked."""
    per_search = [name for name, found in state.ds.data_vars.items() if "replicate" in found.dims]
    ds = state.ds.drop_vars(per_search).isel(replicate=rows)
    return State(
        ds.assign(events=variable("events", events[None]), y_replicate=variable("y_replicate", y[None]))
    )


def _judged(state: State, replicate: int, rule: str) -> list[_Verdict]:
    if state.model.can("linear"):
        return [_Verdict(one.outlier, one.signal, one.exact) for one in judged(state, replicate, rule)]
    found = conclusion.outliers(state.ds, replicate, rule)
    flags, signals = found["outlier"].values.reshape(-1, state.n), found["signal"].values.ravel()
    return list(map(_Verdict, flags, signals))


def _labelled(state: State, positions: Array, outlier: Array, signal: Array) -> xr.Dataset:
    found = xr.Dataset(
        {
            "outlier": (("lam", "unit", "replicate"), outlier, {"long_name": "Outlier"}),
            "signal": (("lam", "replicate"), signal, {"long_name": "Step of the first signal"}),
        }
    )
    found = found if "lam" in state.ds.dims else found.isel(lam=0)
    labels = with_dimension(state.ds.coords.to_dataset().assign_attrs(state.ds.attrs), "replicate")
    coords = labels.isel(replicate=positions).coords
    return found.assign_coords(
        {name: one.variable for name, one in coords.items() if {*one.dims} <= {*found.dims}}
    )
