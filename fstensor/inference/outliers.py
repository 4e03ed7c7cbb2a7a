"""The outliers of many replicates: each block is screened at once, and the full rule sees the rest."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor import limits
from fstensor._jit import Array
from fstensor.answer import conclusion
from fstensor.answer.general.views import Views
from fstensor.answer.looks import Looks
from fstensor.answer.normal_rule import Replicate, judge
from fstensor.answer.outliers import RULES, replicate_judge
from fstensor.dataset.dimensions import with_dimension
from fstensor.dataset.graph import block_bytes
from fstensor.dataset.schema import State
from fstensor.errors import InputError, choice, warn
from fstensor.inference.blocks import are_many, chosen, each_block, just_one, searches_of
from fstensor.inference.signal_screen import Screen, screen_for
from fstensor.plugin.block import Block
from fstensor.plugin.models import model_of

# Doubtful searches that are judged together: about a second's work.
_WAVE = 400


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
    labels, are_simulated = (state.values(name)[positions] for name in ("replicate", "simulated"))
    for simulated in np.unique(are_simulated).tolist():
        places, verdict = (
            np.flatnonzero(are_simulated == simulated),
            _judge(state, hypothesis, rule, simulated),
        )
        part = State(searches_of(state, [hypothesis], positions[places]))
        doubtful = partial(_doubtful, screen_for(state, hypothesis, rule, simulated))
        with closing(each_block(part, doubtful, "Outliers")) as blocks:
            for _, first, (rows, events, y) in _in_waves(blocks):
                for at, record, responses in zip(places[first + rows], events, y, strict=True):
                    yield at, verdict(int(labels[at]), record[None], responses)


def _in_waves(blocks: Iterable[Any]) -> Iterator[Any]:
    """The full rule is Python, and takes twice as long while the threads that search contend for the GIL."""
    wave, count, nbytes = [], 0, 0
    for block in blocks:
        rows, events, y = block[-1]
        wave.append(block)
        count, nbytes = count + len(rows), nbytes + events.nbytes + y.nbytes
        if count >= _WAVE or nbytes >= block_bytes():
            yield from wave
            wave, count, nbytes = [], 0, 0
    yield from wave


def _doubtful(screen: Screen | None, block: Block) -> tuple[Array, Array, Array]:
    rows = np.arange(len(block.y)) if screen is None else np.flatnonzero(screen(block))
    return rows, block.events[rows], block.y[rows]


def _judge(
    state: State, hypothesis: int, rule: str, simulated: bool
) -> Callable[[int, Array, Array], _Verdict]:
    """The full rule, from a replicate's label, its record and its responses."""
    power = state.power[hypothesis]

    def general(label: int, record: Array, y: Array) -> _Verdict:
        # The rule may read the observed data's search at another λ.
        views = Views(state, model_of(replace(state.problem, y=y)), label, record if simulated else None)
        found = views.at(power) if rule == "auto" else views.normal(power)
        return _Verdict(found.outlier, found.signal)

    def linear(label: int, record: Array, y: Array) -> _Verdict:
        if simulated:
            found = of_simulated(record, y)
        else:
            observed = Replicate(state, state.problem, lambda _: record)
            found = (Looks(observed).at if rule == "auto" else partial(judge, observed))(power, hypothesis)
        return _Verdict(found.outlier, found.signal, found.exact)

    if not state.model.can("linear"):
        return general
    of_simulated = replicate_judge(state, hypothesis, rule)
    return linear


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
