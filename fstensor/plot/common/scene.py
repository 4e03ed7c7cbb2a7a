"""A Dataset as the charts see it: which λ and replicate to draw, and what the units are called."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor.answer.conclusion import Conclusion
from fstensor.data.common.labels import positions_of
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import SLICEABLE, State
from fstensor.errors import InputError, listed
from fstensor.forward import record
from fstensor.inference.curves import curves
from fstensor.plot.common import palette
from fstensor.plot.common.marks import Joins
from fstensor.plot.common.text import plain, power_text, short

_MOST_PER_STEP, _MOST_FOLLOWED = 4, 100


class Scene:
    """`focus` is the position of the λ to draw where one is needed. The `flagged` units stand out."""

    reader: type[State] = State

    def __init__(
        self,
        ds: xr.Dataset,
        focus: int | None = None,
        flagged: Iterable[Any] = (),
        conclusion: Conclusion | None = None,
    ) -> None:
        self.reader(ds)
        if empty := [repr(dim) for dim in SLICEABLE if ds.sizes.get(dim) == 0]:
            raise InputError(f"There is nothing to draw: all of {listed(empty)} has been sliced away.")
        if "m" in ds.dims and (np.diff(ds["m"].values) <= 0).any():
            ds = ds.isel(m=np.unique(ds["m"].values, return_index=True)[1])
        self.ds = ds
        self.state = self.reader(ds)
        self._focus = focus
        self._conclusion = conclusion
        self.flagged = self.rows_of(flagged)
        self.followed = self.flagged[:_MOST_FOLLOWED]  # drawn in every view, however large n is
        self._records: dict[int, tuple[Array, Array]] = {}

    @cached_property
    def conclusion(self) -> Conclusion:
        """The answer, found once for all the figures."""
        return self._conclusion or Conclusion(self.state)

    @cached_property
    def m(self) -> Array:
        """The steps of a plot along the search."""
        m = self.state.values("m")
        if len(m) < 2:
            raise InputError(
                f"This plot needs several steps, but the Dataset has been sliced along 'm' to m = {m[0]}."
            )
        return m

    def step(self, m: Any) -> int:
        """The step of a plot of one subset: by default the Dataset's last."""
        return self.state.find_step(self.state.values("m")[-1] if m is None else m)

    @cached_property
    def replicate(self) -> int:
        """The observed data, unless the Dataset holds just one other replicate."""
        held = self.state.values("replicate")
        return int(held[0]) if len(held) == 1 else int(held[self.state.find_replicate()])

    def hypotheses(self, lam: Any) -> list[int]:
        """The positions of `lam`; by default of all."""
        if not (found := self.state.find_lam(lam)):
            raise InputError("lam is empty: give at least one value.")
        return found

    def chosen(self, lam: Any) -> list[int]:
        """The positions of `lam`; by default of the one in focus."""
        return [self.focus] if lam is None else self.hypotheses(lam)

    def one(self, lam: Any) -> int:
        return self.focus if lam is None else self.state.one_lam(lam)

    @cached_property
    def focus(self) -> int:
        """The Dataset's λ that is nearest to the recommended one, or to 1 if slicing rules out advice."""
        if self._focus is not None or len(self.state.power) == 1:
            return self._focus or 0
        try:
            best: Any = self.conclusion.power
        except InputError:
            best = 1.0
        return self.state.nearest_lam(best)

    def varied_power(self, hypothesis: int) -> Array:
        """The λ that tells this hypothesis from the others: under fs.around, that of the varied response."""
        state = self.state
        if state.varied and state.varied[hypothesis] in state.responses:
            return state.power[hypothesis, [state.responses.index(state.varied[hypothesis])]]
        return state.power[hypothesis]

    def colour(self, hypothesis: int) -> str:
        return palette.of_power(self.varied_power(hypothesis), self.powers)

    @cached_property
    def powers(self) -> list[Array]:
        """All those whose colours must differ."""
        return [self.varied_power(hypothesis) for hypothesis in range(len(self.state.power))]

    def variable(self, ds: xr.Dataset, wanted: Any) -> tuple[str, xr.Variable]:
        """Its name and its values (lam, m, own dimensions, replicate), in a slice of the Dataset."""
        return curves(ds, wanted)[1:]

    def lam_text(self, hypothesis: int) -> str:
        return self._own_name(hypothesis) or short(f"λ = {power_text(self.state.power[hypothesis])}", 36)

    def curve_name(self, hypothesis: int) -> str:
        power = self.varied_power(hypothesis)
        return self._own_name(hypothesis) or ("λ = " if len(power) == 1 else "") + power_text(power)

    def _own_name(self, hypothesis: int) -> str:
        """The label of a link, or of a λ of which only the label is known."""
        is_named = self.state.model.named_lam or np.isnan(self.state.power[hypothesis]).any()
        return plain(self.state.values("lam")[hypothesis]) if is_named else ""

    def title(self, hypothesis: int | None, *parts: str) -> str:
        """The parts, then the λ, and the replicate if it is not the observed one."""
        lam = "" if hypothesis is None else self.lam_text(hypothesis)
        return ", ".join(filter(None, [*parts, lam, f"replicate {self.replicate}" if self.replicate else ""]))

    def names(self, rows: Iterable[int]) -> list[str]:
        return [plain(unit) for unit in self.state.units[np.fromiter(rows, dtype=np.int64)]]

    def rows_of(self, units: Any) -> Array:
        labels = list(units) if pd.api.types.is_list_like(units) else [units]
        if not labels:
            return np.empty(0, dtype=np.int64)
        rows = positions_of(labels, self.state.units)
        if unknown := [repr(label) for label, row in zip(labels, rows, strict=True) if row < 0]:
            raise InputError(f"No unit is labelled {listed(unknown)}.")
        return rows

    def record(self, hypothesis: int) -> tuple[Array, Array]:
        """The events of one search, and the step of each."""
        if hypothesis not in self._records:
            events = one_search(self.state, hypothesis, self.replicate)[0][0]
            events = events[events != 0]
            self._records[hypothesis] = events, record.event_steps(events, self.state.steps)
        return self._records[hypothesis]

    def last_to_join(self, hypothesis: int, count: int) -> Array:
        """Rows, the very last first."""
        events = self.record(hypothesis)[0]
        return pd.unique(events[events > 0][::-1])[:count].astype(np.int64) - 1

    def flagged_steps(self, hypothesis: int) -> Array:
        """The steps at which the flagged units that are followed join."""
        if not len(self.followed):
            return np.empty(0, dtype=np.int64)
        events, steps = self.record(hypothesis)
        return steps[np.isin(events, self.followed + 1)]

    def joins(self, hypothesis: int, m: Array) -> Joins | None:
        """None if the record cannot be read: the curves can be drawn without it."""
        try:
            events, steps = self.record(hypothesis)
        except InputError:
            return None
        moved = [events[a:b] for a, b in zip(*np.searchsorted(steps, [m, m + 1]), strict=True)]
        joined = [step[step > 0] - 1 for step in moved]
        left = [-step[step < 0] - 1 for step in moved]
        names = self._first_names(joined + left)
        notes = [
            "; ".join(filter(None, [_clause(ins, names, "join"), _clause(outs, names, "leave")]))
            for ins, outs in zip(joined, left, strict=True)
        ]
        if m[0] == self.state.steps[0]:
            notes[0] = _clause(joined[0], names, "start")
        return Joins(notes, [self._linked(rows) for rows in joined])

    def next_joins(self, hypothesis: int, m: Array, group: int | None = None) -> Joins | None:
        """As `joins`, but of the units that join next after each step: all, or those of one group."""
        try:
            events, steps = self.record(hypothesis)
        except InputError:
            return None
        chosen = events > 0
        if group is not None and self.state.problem.groups is not None:
            chosen &= self.state.problem.groups.codes[np.abs(events) - 1] == group
        rows = events[chosen] - 1
        steps = steps[chosen]
        first = np.searchsorted(steps, m, side="right")
        last = np.searchsorted(steps, steps[np.minimum(first, len(steps) - 1)], side="right")
        joining = [rows[a:b] for a, b in zip(first, last, strict=True)]
        names = self._first_names(joining)
        notes = [f"{_clause(step, names, 'join')} next" if len(step) else "" for step in joining]
        return Joins(notes, [self._linked(step) for step in joining])

    def _first_names(self, steps: list[Array]) -> dict[int, str]:
        shown = np.concatenate([rows[:_MOST_PER_STEP] for rows in steps]).tolist()
        return dict(zip(shown, self.names(shown), strict=True))

    def _linked(self, rows: Array) -> list[int]:
        rest = rows[_MOST_PER_STEP:]
        return [
            *rows[:_MOST_PER_STEP].tolist(),
            *(rest[np.isin(rest, self.followed)].tolist() if len(rest) else ()),
        ]


def _clause(rows: Array, names: dict[int, str], verb: str) -> str:
    if len(rows) < 2:
        return f"unit {names[rows[0]]} {verb}s" if len(rows) else ""
    more = [f"{len(rows) - _MOST_PER_STEP:,} more"] * (len(rows) > _MOST_PER_STEP)
    return f"units {listed([*(names[row] for row in rows[:_MOST_PER_STEP]), *more])} {verb}"
