"""What forward plots share: reading a monitored variable, and a panel of curves against the subset size."""

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.answer.wording import to_digits
from fstensor.dataset.monitor import LIVE, add_monitors
from fstensor.errors import InputError, listed
from fstensor.inference.curves import settled_step
from fstensor.inference.envelopes import closed_form
from fstensor.plot.common import palette
from fstensor.plot.common.labels import end_of, with_end_labels, with_point_labels
from fstensor.plot.common.marks import Axis, Band, Limits, Line, Mark, Panel, Paths, Points, Tag
from fstensor.plot.common.ranges import peaks, sampled, settled_span, thinned, without_wild_values
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import percent, plain

_MOST_PANELS = 36
# These monitors update their last result. Any other may pass over all units at each step, and so take time
# quadratic in n: on a long search it is run at a sample of the steps.
_INCREMENTAL = ("score", "mdr", "fit", "cook", "distance_limits", "wald_sur", "covariance_test")
_MOST_UNIT_STEPS = 2 * 10**7
_FEWEST_STEPS = 60
_CUT_SIZE = 6

STEP_LABEL = "Subset size m"
# Envelopes are smooth, so this many steps draw them.
SMOOTH_STEPS = 360


class Monitored:
    """One monitored variable, known only by what it declares, and computed only where it is drawn.

    Args:
        wanted: A variable's name, a monitor's name or a decorated function.

    Attributes:
        dims: Its own dimensions, beside lam, m and replicate.
        m: The steps to draw: all of the Dataset's, or a sample if that would be slow.
    """

    def __init__(self, scene: Scene, wanted: Any) -> None:
        self.scene = scene
        self.wanted = wanted
        most = len(scene.m)
        # On one step, since a result per unit may be too large to add for all of them.
        self.name, array = scene.variable(scene.ds.isel(m=slice(-1, None)), wanted)
        self.attrs = array.attrs
        self.tail = self.attrs.get("tail", "both")
        self.dims = tuple(str(dim) for dim in array.dims[2:-1])
        self.label = plain(self.attrs.get("long_name", self.name))
        if self._is_computed() and self.attrs.get("monitor") not in _INCREMENTAL and "unit" not in self.dims:
            most = max(_FEWEST_STEPS, _MOST_UNIT_STEPS // scene.state.n)
        self._steps = sampled(len(scene.m), most)
        self.m = scene.m[self._steps]

    def read(self, hypotheses: list[int], steps: Array | None = None, replicates: Any = None) -> Array:
        """Values (lam, m, own dimensions) of the scene's replicate, or with a last axis for `replicates`.

        All three are positions.
        """
        state = self.scene.state
        replicates = state.find_replicate(self.scene.replicate) if replicates is None else replicates
        array = self.scene.variable(self.at(steps), self.wanted)[1][..., replicates]
        return np.asarray(array[hypotheses].values, dtype=np.float64)

    def at(self, steps: Array | None) -> xr.Dataset:
        """The Dataset at these positions along `self.m`."""
        ds = self.scene.ds
        steps = self._steps if steps is None else self._steps[steps]
        if len(steps) == len(self.scene.m):
            return ds
        ds = ds.isel(m=steps)
        if self.name in ds and self._is_computed():
            # A slice of the lazy variable would still compute every step of each block that it touches.
            monitor, options = ds[self.name].encoding[LIVE]
            return add_monitors(ds, [monitor], options)
        return ds

    def _is_computed(self) -> bool:
        """Whether reading it runs its monitor."""
        array = self.scene.ds.get(self.name)
        return array is None or (bool(array.chunks) and LIVE in array.encoding)

    def reference(self, levels: list[float], steps: Array) -> Array | None:
        """Quantiles (level, m) of the declared null distribution, if there is one."""
        if not self.attrs.get("reference"):
            return None
        state = self.scene.reader(self.scene.ds.isel(m=self._steps[steps]))
        return closed_form(state, self.name, self.attrs, np.array(levels)).T

    @property
    def is_of_next_unit(self) -> bool:
        """Whether it measures the nearest unit outside the subset, and not the one that has just joined."""
        return self.attrs.get("reference") == "boundary" or self.name in ("mdr", "min_distance")

    def labels(self, dim: str) -> list[str]:
        return [plain(label) for label in self.scene.ds.indexes[dim]]

    def facets(self, dims: tuple[str, ...], copies: int) -> list[tuple[tuple[int, ...], str]]:
        """The index and title of a panel for each label of `dims`, of which `copies` will be drawn."""
        labels = [list(enumerate(self.labels(dim))) for dim in dims]
        count = copies * math.prod(map(len, labels))
        if dims and count > _MOST_PANELS:
            raise InputError(
                f"{self.name!r} would need {count:,} panels, past the limit of {_MOST_PANELS}. "
                f"Add its monitor, and then select along {listed(map(repr, dims))}."
            )
        return [
            (tuple(i for i, _ in cell), ", ".join(text for _, text in cell))
            for cell in itertools.product(*labels)
        ]


class ForwardPanel:
    """A panel with the subset size along the bottom, built up curve by curve.

    Marks are drawn in the order in which they are added. Curves have first claim to the room for labels.
    """

    def __init__(self, monitored: Monitored, title: str) -> None:
        self.title = title
        self._monitored = monitored
        self._scene = monitored.scene
        self._marks: list[Mark] = []
        self._tags: list[Tag] = []
        self._guide_tags: list[Tag] = []
        self._extent: list[tuple[Array, Array]] = []

    def curve(
        self,
        hypothesis: int,
        y: Array,
        colour: str,
        name: str,
        labelled: bool = True,
        group: int | None = None,
    ) -> None:
        """One search, at all the variable's steps. `group` is the position of the group that it is of."""
        is_of_next = self._monitored.is_of_next_unit
        kept = thinned(y)
        if len(kept) < len(y):
            flagged = np.isin(self._monitored.m, self._scene.flagged_steps(hypothesis))
            kept = np.union1d(kept, np.flatnonzero(np.roll(flagged, -1) if is_of_next else flagged))
        m = self._monitored.m[kept]
        y = y[kept]
        joins = (
            self._scene.next_joins(hypothesis, m, group) if is_of_next else self._scene.joins(hypothesis, m)
        )
        self._add(Line(m, y, colour, "Trajectory", name, joins=joins), y)
        if labelled:
            self._tags += end_of(m, y, name, colour)

    def unit(self, row: int, m: Array, y: Array, colour: str) -> None:
        """The curve of one unit, under its name."""
        name = self._scene.names([row])[0]
        self._add(Line(m, y, colour, "Unit", name, width=1.8, row=row), y)
        self._tags += end_of(m, y, name, colour)

    def bundle(
        self, m: Array, y: Array, role: str, rows: Array | None = None, colour: str = palette.GREY
    ) -> None:
        """Thin lines (line, m)."""
        self._add(Paths(m, y, colour, role, width=0.8, alpha=0.55, rows=rows), y)

    def band(self, m: Array, low: Array, high: Array, role: str, name: str, labelled: bool = True) -> None:
        self._add(Band(m, low, high, palette.GREY, role, name), np.stack([low, high]))
        if labelled:
            self._guide_tags += end_of(m, high, name, palette.GREY)

    def guide(
        self, m: Array, y: Array, role: str, name: str, colour: str = palette.GREY, labelled: bool = True
    ) -> None:
        """A thin dashed line, such as a limit."""
        self._add(Line(m, y, colour, role, name, width=1.0, dashed=True), y)
        if labelled:
            self._guide_tags += end_of(m, y, name, colour)

    def reference(self) -> None:
        """The usual limits of the variable's null distribution, if it declares one."""
        monitored = self._monitored
        steps = sampled(len(monitored.m), SMOOTH_STEPS)
        m = monitored.m[steps]
        if monitored.attrs.get("reference") == "boundary":
            levels = [0.01, 0.5, 0.99]
        elif monitored.attrs.get("reference") == "t" and monitored.tail == "both":
            levels = [0.005, 0.995, 0.025, 0.975]
        else:
            levels = {"both": [0.005, 0.995], "upper": [0.95, 0.99], "lower": [0.01, 0.05]}[monitored.tail]
        limits = monitored.reference(levels, steps)
        if limits is None:
            return
        if levels[0] == 0.005:
            for level, low, high in zip(levels[::2], limits[::2], limits[1::2], strict=True):
                self.band(m, low, high, "Reference", percent(1 - 2 * level))
            return
        for level, limit in zip(levels, limits, strict=True):
            self.guide(m, limit, "Reference", percent(level))

    def limits(self, late: float = 1 / 3) -> Limits:
        """All after the share `late` of the search is in view, unless it would flatten a test's limits."""
        state = self._scene.state
        roles = {mark.role for mark in self._marks}
        is_test = roles & {"Reference", "Envelope"} and not roles & {"Unit", "Units", "Starts"}
        extent = without_wild_values(self._extent) if is_test else self._extent
        return settled_span(extent, settled_step(state), late * state.n)

    def panel(self, size: tuple[int, int], limits: Limits | None = None) -> Panel:
        first = min(m[0] for m, _ in self._extent)
        last = max(m[-1] for m, _ in self._extent)
        x = Axis("m", STEP_LABEL, (float(first), float(last)))
        y = Axis(self._monitored.name, self._monitored.label, limits or self.limits())
        cuts, values = self._cuts(y.limits, size[1])
        panel = with_end_labels(
            Panel(self.title, x, y, self._marks + cuts, size), self._tags + self._guide_tags
        )
        return with_point_labels(panel, values, "Cut")

    def _cuts(self, limits: Limits, height: int) -> tuple[list[Mark], list[Tag]]:
        """A triangle at the edge wherever a curve peaks beyond it, and the value of its greatest peak.

        The first steps are often wild, and a unit's curve would seem to be named by a number: those get none.
        """
        low, high = limits
        inset = _CUT_SIZE / 2 * (high - low) / height
        settled = settled_step(self._scene.state)
        marks: list[Mark] = []
        tags = []
        for line in self._marks:
            if not isinstance(line, Line) or line.dashed:
                continue
            for sign, edge, marker in ((1, high, "triangle"), (-1, low, "inverted_triangle")):
                at = peaks(sign * line.y, sign * edge)
                if not at.size:
                    continue
                y = np.full(len(at), edge - sign * inset)
                marks.append(
                    Points(line.x[at], y, line.colour, "Cut", None, "", marker, _CUT_SIZE, peaks=line.y[at])
                )
                if line.row is None:
                    for step in at[line.x[at] >= settled][:1]:
                        words = to_digits(line.y[step], 3).replace("-", "−").replace("inf", "∞")
                        words = f"{line.name}: {words}" if len(self._tags) > 1 else words
                        tags.append(Tag(float(line.x[step]), float(line.y[step]), words, line.colour))
        return marks, tags

    def _add(self, mark: Line | Paths | Band, values: Array) -> None:
        self._marks.append(mark)
        self._extent.append((mark.x, values))
