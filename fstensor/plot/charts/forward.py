"""A panel with the subset size along the bottom, built up curve by curve."""

import numpy as np

from fstensor._jit import Array
from fstensor.inference.curves import settled_step
from fstensor.plot import palette
from fstensor.plot.labels import Tag, end_of, with_end_labels
from fstensor.plot.marks import Axis, Band, Limits, Line, Mark, Panel, Paths
from fstensor.plot.monitored import Monitored
from fstensor.plot.ranges import sampled, settled_span, thinned
from fstensor.plot.text import percent

STEP_LABEL = "Subset size m"
# Envelopes are smooth, so this many steps draw them.
SMOOTH_STEPS = 360


class Forward:
    """Marks are drawn in the order in which they are added. Curves have first claim to the labels' room."""

    def __init__(self, found: Monitored) -> None:
        self._found, self._scene = found, found.scene
        self._marks: list[Mark] = []
        self._tags: list[Tag] = []
        self._guide_tags: list[Tag] = []
        self._extent: list[tuple[Array, Array]] = []

    def curve(self, hypothesis: int, y: Array, colour: str, name: str, labelled: bool = True) -> None:
        """One search, at all the variable's steps."""
        kept = thinned(y)
        if len(kept) < len(y):
            flagged = np.isin(self._found.m, self._scene.flagged_steps(hypothesis))
            kept = np.union1d(kept, np.flatnonzero(flagged))
        m, y = self._found.m[kept], y[kept]
        self._add(Line(m, y, colour, "Trajectory", name, joins=self._scene.joins(hypothesis, m)), y)
        self._tags += end_of(m, y, name, colour) * labelled

    def unit(self, row: int, m: Array, y: Array, colour: str) -> None:
        name = self._scene.names([row])[0]
        self._add(Line(m, y, colour, "Unit", name, width=1.8, row=row), y)
        self._tags += end_of(m, y, name, colour)

    def bundle(self, m: Array, y: Array, role: str, rows: Array | None = None) -> None:
        """Thin lines (line, m)."""
        self._add(Paths(m, y, palette.GREY, role, width=0.8, alpha=0.55, rows=rows), y)

    def band(self, m: Array, low: Array, high: Array, role: str, name: str, labelled: bool = True) -> None:
        self._add(Band(m, low, high, palette.GREY, role, name), np.stack([low, high]))
        self._guide_tags += end_of(m, high, name, palette.GREY) * labelled

    def guide(
        self, m: Array, y: Array, role: str, name: str, colour: str = palette.GREY, labelled: bool = True
    ) -> None:
        self._add(Line(m, y, colour, role, name, width=1.0, dashed=True), y)
        self._guide_tags += end_of(m, y, name, colour) * labelled

    def reference(self) -> None:
        """The usual limits of the variable's null distribution, if it declares one."""
        found, steps = self._found, sampled(len(self._found.m), SMOOTH_STEPS)
        m, tail = found.m[steps], found.attrs.get("tail", "both")
        if found.attrs.get("reference") == "boundary":
            levels = [0.01, 0.5, 0.99]
        else:
            levels = {"both": [0.005, 0.995], "upper": [0.95, 0.99], "lower": [0.01, 0.05]}[tail]
        if (limits := found.reference(levels, steps)) is None:
            return
        if levels == [0.005, 0.995]:
            self.band(m, limits[0], limits[1], "Reference", "99%")
            return
        for level, limit in zip(levels, limits, strict=True):
            self.guide(m, limit, "Reference", percent(level))

    def panel(
        self, title: str, size: tuple[int, int], limits: Limits | None = None, late: float = 1 / 3
    ) -> Panel:
        """Unless `limits` are given, everything after the share `late` of the search is in view."""
        state = self._scene.state
        first, last = min(m[0] for m, _ in self._extent), max(m[-1] for m, _ in self._extent)
        limits = limits or settled_span(self._extent, settled_step(state), late * state.n)
        x = Axis("m", STEP_LABEL, (float(first), float(last)))
        panel = Panel(title, x, Axis(self._found.name, self._found.label, limits), self._marks, size)
        return with_end_labels(panel, self._tags + self._guide_tags)

    def _add(self, mark: Line | Paths | Band, values: Array) -> None:
        self._marks.append(mark)
        self._extent.append((mark.x, values))
