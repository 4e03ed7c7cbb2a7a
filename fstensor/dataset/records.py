"""Stored records, made ready for the kernels."""

from dataclasses import dataclass

import dask
import numpy as np

from fstensor._jit import Array
from fstensor.dataset import checksums
from fstensor.dataset.schema import State
from fstensor.errors import InputError, listed
from fstensor.forward.problem import Problem
from fstensor.forward.record import is_complete, is_sound, widened
from fstensor.forward.replay import Searches
from fstensor.plugin.block import Block
from fstensor.plugin.model import Model


@dataclass(frozen=True)
class Reader:
    """All that a task needs, beside its share of the records and responses, to examine searches."""

    model: Model
    steps: Array
    power: Array
    search_power: Array
    responses: tuple[str, ...]
    varied: tuple[str, ...]
    origin: int

    @classmethod
    def of(cls, state: State) -> "Reader":
        hypotheses = state.power, state.search_power, state.responses, state.varied
        return cls(state.bound, state.steps, *hypotheses, checksums.of_search(state.inputs))

    @property
    def problem(self) -> Problem:
        return self.model.problem

    def check(self, events: Array, y: Array, hypothesis: int, expected: Array) -> None:
        """Raise unless these records and responses are the ones that got these checksums."""
        powers = np.array([self.power[hypothesis], self.search_power[hypothesis]])
        if (
            events.dtype.kind == "i"
            and (checksums.of_records(self.origin, powers, events, y) == expected).all()
        ):
            return
        self._require_sound(events)
        raise checksums.Edited(
            f"A record at λ = {listed(powers[0])} no longer belongs to this Dataset: 'events', "
            "'y_replicate', 'power' or 'search_power' has been changed, or taken from another search."
        )

    def _require_sound(self, events: Array) -> None:
        """The kernels index by these numbers without checking them."""
        if events.dtype.kind != "i" or not is_sound(np.ascontiguousarray(events, np.int32), self.steps):
            raise InputError(
                "The record 'events' has been altered or sliced, and no longer describes a search."
            )

    def complete(self, events: Array, y: Array, hypothesis: int) -> Array:
        """The records (search, event) in full: one that outgrew its room is run again from its start."""
        self._require_sound(events)
        records = np.array(events, dtype=np.int32, order="C")
        cut_short = np.flatnonzero(~is_complete(records, self.problem.shape[0]))
        if cut_short.size:
            power, starts = self.search_power[hypothesis], records[cut_short, : self.steps[0]] - 1
            z = self.model.working(y[cut_short], power)
            again = search_in_full(self.model, z, power, starts.astype(np.int64), self.steps)
            records = widened(records, again.shape[1])
            records[cut_short] = widened(again, records.shape[1])
        return records

    def block(self, events: Array, y: Array, hypothesis: int, m: Array) -> Block:
        searches = Searches(self.complete(events, y, hypothesis), self.steps, np.array(m, dtype=np.int64))
        varied = self.varied[hypothesis] if self.varied else None
        return Block(self.model, searches, y, self.power[hypothesis], self.responses, varied)


def search_in_full(model: Model, z: Array, lam: Array, starts: Array, steps: Array) -> Array:
    """Complete records, as wide as the longest needs."""
    n = model.problem.shape[0]
    events = model.search(z, lam, starts, steps, 4 * n)
    while (cut_short := np.flatnonzero(~is_complete(events, n))).size:
        if events.shape[1] > n * len(steps):
            raise InputError(
                f"The search of the model {model.name!r} does not reach m = n, whatever its room."
            )
        events = widened(events, 4 * events.shape[1])
        events[cut_short] = model.search(z[cut_short], lam, starts[cut_short], steps, events.shape[1])
    return np.ascontiguousarray(events[:, : np.count_nonzero(events, axis=1).max()])


def one_search(state: State, hypothesis: int, replicate: int = 0) -> tuple[Array, Array]:
    """The complete record (1, event) and the responses (1, n, v) of one search."""
    position = state.find_replicate(replicate)
    at = (hypothesis, slice(position, position + 1))
    reader, simulated = Reader.of(state), state.values("simulated")[position]
    events, y, expected = (
        state.data("events")[at],
        state.data("y_replicate")[at] if simulated else state.problem.y[None],
        state.data("record_checksum")[at] if "record_checksum" in state.ds.variables else None,
    )
    events, y, expected = dask.compute(events, y, expected)  # together, so that a block is simulated once
    if expected is not None:
        reader.check(events, y, hypothesis, expected)
    return reader.complete(events, y, hypothesis), y


def one_block(state: State, hypothesis: int, m: Array | list[int], replicate: int = 0) -> Block:
    return Reader.of(state).block(*one_search(state, hypothesis, replicate), hypothesis, np.asarray(m))
