"""`ds.fs.outliers`. Many replicates are screened a block at a time, and the full rule sees those in doubt."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor import limits
from fstensor._jit import Array
from fstensor._jit.progress import progress_bar
from fstensor.answer.normal_rule import Replicate, reads_stored
from fstensor.answer.outliers import RULES, OutlierResult, OutlierRule
from fstensor.answer.wording import exact_fit_caution
from fstensor.dataset.graph import block_bytes
from fstensor.dataset.records import one_search, warn_unless_reproduced
from fstensor.dataset.schema import State, labelled, with_dimension
from fstensor.errors import InputError, choice, warn
from fstensor.inference.blocks import (
    asks_for_several,
    each_block,
    replicate_label,
    replicate_positions,
    selected_searches,
)
from fstensor.inference.signal_screen import Screen, screen_for
from fstensor.plugin.block import Block

# Doubtful searches that are judged together: about a second's work.
_WAVE = 400


def outliers(ds: xr.Dataset, replicate: Any = 0, rule: str = "auto") -> xr.Dataset:
    state = State(ds)
    rule = choice("rule", rule, RULES)
    if state.model.missing:
        raise InputError(state.model.missing)
    warn_unless_reproduced(state)
    if not asks_for_several(replicate):
        return _of_one_replicate(state, replicate_label(replicate), rule)
    positions = replicate_positions(state, replicate)
    shape = (len(state.power), len(state.units), len(positions))
    if np.prod(shape) > limits.DENSE_BYTES:
        raise InputError(
            f"These outliers would take {format_bytes(int(np.prod(shape)))}, past the limit of "
            f"{format_bytes(limits.DENSE_BYTES)} in memory. Ask for a slice of the replicates at a time."
        )
    outlier = np.zeros(shape, np.bool_)
    signal = np.full(shape[::2], np.nan)
    exact = 0
    order = np.argsort(positions)
    for h in state.find_lam():
        with closing(_results(state, h, positions[order], rule)) as results:
            for at, result in results:
                outlier[h, :, order[at]] = result.outlier
                signal[h, order[at]] = result.signal_step
                exact += bool(result.exact and result.outlier.any())
    if exact:
        warn(
            f"In {exact:,} searches most units lie exactly on one fit, so every other unit counts as an "
            "outlier. Heavily rounded or tied responses do this."
        )
    return _labelled(state, positions, outlier, signal)


@progress_bar("Finding the outliers")
def _of_one_replicate(state: State, label: int, rule: str) -> xr.Dataset:
    if state.values("simulated")[state.find_replicate(label)]:
        searches = (one_search(state, h, label) for h in range(len(state.power)))
        rules = [
            OutlierRule(Replicate.of_record(state, h, events, y[0]), rule)
            for h, (events, y) in enumerate(searches)
        ]
    else:
        rules = [OutlierRule(Replicate.observed(state, label, rule), rule)] * len(state.power)
    results = [outlier_rule.at(power) for outlier_rule, power in zip(rules, state.power, strict=True)]
    for result in results:
        if result.exact and result.outlier.any():
            warn(exact_fit_caution(result.power, result.outlier))
    outlier = xr.Variable(("lam", "unit"), [result.outlier for result in results], {"long_name": "Outlier"})
    steps = [result.signal_step for result in results]
    signal = xr.Variable("lam", steps, {"long_name": "Step of the first signal"})
    return xr.Dataset(
        {"outlier": labelled(state, outlier, "outlier"), "signal": labelled(state, signal, "signal")}
    )


def _results(
    state: State, hypothesis: int, positions: Array, rule: str
) -> Generator[tuple[int, OutlierResult], None, None]:
    """Of the searches that the screen does not clear, each with its place among `positions`."""
    power = state.power[hypothesis]
    are_simulated = state.values("simulated")[positions]
    for simulated in np.unique(are_simulated).tolist():
        places = np.flatnonzero(are_simulated == simulated)
        if not simulated and not reads_stored(state, rule):  # then the start makes no difference
            result = OutlierRule(Replicate.observed(state, 0, rule), rule).at(power)
            yield from ((at, result) for at in places.tolist())
            continue
        part = State(selected_searches(state, [hypothesis], positions[places]))
        doubtful = partial(_doubtful, screen_for(state, hypothesis, rule, simulated))
        with closing(each_block(part, doubtful, "Outliers")) as blocks:
            for _, first, (rows, events, y) in _in_waves(blocks):
                for at, record, responses in zip(places[first + rows], events, y, strict=True):
                    replicate = Replicate.of_record(
                        state, hypothesis, record[None], responses if simulated else None
                    )
                    yield at, OutlierRule(replicate, rule).at(power)


def _in_waves(blocks: Iterable[Any]) -> Iterator[Any]:
    """The full rule is Python, and takes twice as long while the threads that search contend for the GIL."""
    wave = []
    count = 0
    nbytes = 0
    for block in blocks:
        rows, events, y = block[-1]
        wave.append(block)
        count = count + len(rows)
        nbytes = nbytes + events.nbytes + y.nbytes
        if count >= _WAVE or nbytes >= block_bytes():
            yield from wave
            wave = []
            count = 0
            nbytes = 0
    yield from wave


def _doubtful(screen: Screen | None, block: Block) -> tuple[Array, Array, Array]:
    rows = np.arange(len(block.y)) if screen is None else np.flatnonzero(screen(block))
    return rows, block.events[rows], block.y[rows]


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
