"""Direct labels, placed so that they do not collide. Lengths are in pixels."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fstensor._jit import Array
from fstensor.plot.common import palette
from fstensor.plot.common.marks import Axis, Labels, Line, Panel, Paths, Points, Tag
from fstensor.plot.common.text import short

FONT_SIZE = 11
LINE_HEIGHT = 13.0
GAP = 12.0
_LETTER_WIDTH = 6.8
_DOT_RADIUS = 2.5
_LONGEST_TICK = 24

# Where a point's label may go, nearest first.
_DIRECTIONS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (0.7, 0.7), (-0.7, 0.7), (0.7, -0.7), (-0.7, -0.7)])
_OFFSETS = np.vstack([distance * _DIRECTIONS for distance in (7, 16, 26, 38, 52)])


def end_of(x: Array, y: Array, text: str, colour: str) -> list[Tag]:
    """The tag for a curve's last defined point, if it has one."""
    curve = np.column_stack([x, y])[np.isfinite(y)]
    if not len(curve):
        return []
    return [Tag(float(curve[-1, 0]), float(curve[-1, 1]), text, colour, curve)]


def label_of(axis: Axis, length: int) -> str:
    """The axis's label, cut to fit on one line beside a panel of this length and its margins."""
    return short(axis.label, int((length + 2 * GAP) / (0.85 * _LETTER_WIDTH)))


def ticks_of(axis: Axis, length: int | None) -> dict[float, str]:
    """The axis's own ticks, cut to fit side by side along this length, or with None one above another."""
    ticks = axis.ticks or {}
    most = (
        _LONGEST_TICK if length is None else max(6, int(length / (len(ticks) or 1) / (0.9 * _LETTER_WIDTH)))
    )
    return {at: short(text, most) for at, text in ticks.items()}


def with_end_labels(panel: Panel, tags: list[Tag]) -> Panel:
    """Adds a margin that names each curve. Where there is no room, the last tags are left out."""
    width, height = panel.size
    left, right = panel.x.limits
    low, high = panel.y.limits
    tags = tags[: int(height / LINE_HEIGHT) - 1]
    if not tags:
        return panel
    texts = [short(tag.text, int(0.4 * width / _LETTER_WIDTH)) for tag in tags]
    margin = GAP + _LETTER_WIDTH * max(map(len, texts)) + 4
    # The size of a pixel, in the units of each axis.
    x_pixel = (right - left) / (width - margin)
    y_pixel = (high - low) / height
    ends = np.clip([tag.y for tag in tags], low, high)
    y = low + y_pixel * stacked((np.array([tag.y for tag in tags]) - low) / y_pixel, height)
    x = np.full(len(tags), right + GAP * x_pixel)
    leaders = Paths(
        np.column_stack([[tag.x + 2 * x_pixel for tag in tags], x - 2 * x_pixel]),
        np.column_stack([ends, y]),
        palette.PALE,
        "Leaders",
        width=0.7,
    )
    labels = Labels(x, y, texts, [palette.for_text(tag.colour) for tag in tags], tags, "end")
    widened = replace(panel.x, limits=(left, right + margin * x_pixel), end=right)
    return replace(panel, x=widened, marks=[*panel.marks, leaders, labels])


def stacked(wanted: Array, height: float, line: float = LINE_HEIGHT) -> Array:
    """The heights nearest to those `wanted` that are at least a line apart, between 0 and `height`.

    This is isotonic regression of the sorted wanted[i] − i·line, by pooling adjacent violators.
    """
    order = np.argsort(wanted, kind="stable")
    stack = line * np.arange(len(wanted))
    pools: list[list[float]] = []
    for value in np.clip(wanted[order], 0, height) - stack:
        pools.append([value])
        while len(pools) > 1 and np.mean(pools[-2]) > np.mean(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    base = np.concatenate([np.full(len(pool), np.mean(pool)) for pool in pools])
    return (np.clip(base, line / 2, height - line / 2 - stack[-1]) + stack)[np.argsort(order)]


class FreeSpace:
    """The room for labels in a frame (width, height), among `dots` and `lines`, each (point, 2).

    No label covers a dot, another label or a leader. It crosses a line only if it has nowhere else to go.
    """

    def __init__(self, frame: Array, dots: Array, lines: Iterable[Array]) -> None:
        self._frame = frame
        self._dots = dots
        self._on_lines = np.vstack([np.empty((0, 2)), *(_points_along(line, frame) for line in lines)])
        # The labels so far, as their centres and half sizes.
        self._centres = np.empty((0, 2))
        self._halves = np.empty((0, 2))

    def beside(self, spot: Array, size: Array) -> tuple[Array, Array | None] | None:
        """Takes the nearest free place for a label of this size, if there is one.

        Returns:
            The middle of its left edge, and if it is far from the spot the ends (2, 2) of a leader.
        """
        half = size / 2
        places = spot + _OFFSETS + np.sign(_OFFSETS) * half
        leaders = spot + _OFFSETS[:, None] * np.linspace(0.2, 1, 9)[:, None]
        is_free = ((places >= half) & (places <= self._frame - half)).all(axis=1)
        is_free &= ~_near(places, self._dots, half + _DOT_RADIUS)
        is_free &= ~_near(places, self._centres, half + self._halves)
        is_free &= ~_near(leaders, self._centres, self._halves).any(axis=1)
        if not is_free.any():
            return None
        is_clear = is_free & ~_near(places, self._on_lines, half)
        best = np.argmax(is_clear if is_clear.any() else is_free)
        self._centres = np.vstack([self._centres, places[best]])
        self._halves = np.vstack([self._halves, half])
        start = places[best] - [half[0], 0]
        if np.hypot(*_OFFSETS[best]) <= GAP:
            return start, None
        self._dots = np.vstack([self._dots, leaders[best]])
        return start, np.array([spot, leaders[best, -1]])


def _near(places: Array, points: Array, reach: Array) -> Array:
    """Whether each of the places (..., 2) has some point within `reach` in both directions."""
    return (np.abs(places[..., None, :] - points) < reach).all(axis=-1).any(axis=-1)


def _points_along(line: Array, frame: Array) -> Array:
    """Evenly spaced, and closer than a label is high."""
    line = np.clip(line[np.isfinite(line).all(axis=1)], -frame, 2 * frame)
    if len(line) < 2:
        return line
    travelled = np.append(0, np.cumsum(np.hypot(*np.diff(line, axis=0).T)))
    stops = np.arange(0, travelled[-1], LINE_HEIGHT / 2)
    return np.column_stack([np.interp(stops, travelled, column) for column in line.T])


def with_point_labels(panel: Panel, tags: list[Tag], role: str = "Labels") -> Panel:
    """Names points in the order given, each at the nearest free place. One that finds none goes unnamed."""
    if not tags:
        return panel
    corner, far_corner = np.array([panel.x.limits, panel.y.limits]).T
    pixel = (far_corner - corner) / panel.size
    far_corner[0] = far_corner[0] if panel.x.end is None else panel.x.end
    dots = [np.empty((0, 2))]
    lines = []
    for mark in panel.marks:
        if isinstance(mark, Points):
            dots.append((np.column_stack([mark.x, mark.y]) - corner) / pixel)
        elif isinstance(mark, Line):
            lines.append((np.column_stack([mark.x, mark.y]) - corner) / pixel)
    space = FreeSpace((far_corner - corner) / pixel, np.vstack(dots), lines)
    placed = []
    leaders = []
    for tag in tags:
        text = short(tag.text, int(0.5 * panel.size[0] / _LETTER_WIDTH))
        spot = (np.clip([tag.x, tag.y], corner, far_corner) - corner) / pixel
        place = space.beside(spot, np.array([_LETTER_WIDTH * len(text), LINE_HEIGHT]))
        if place is None:
            continue
        start, leader = place
        placed.append((corner + pixel * start, text, tag))
        if leader is not None:
            leaders.append(corner + pixel * leader)
    marks = list(panel.marks)
    if leaders:
        across, up = np.moveaxis(np.array(leaders), -1, 0)
        marks.append(Paths(across, up, palette.INK, "Leaders", width=0.7))
    if placed:
        starts, texts, named = zip(*placed, strict=True)
        x, y = np.transpose(starts)
        colours = [palette.for_text(tag.colour) for tag in named]
        marks.append(Labels(x, y, list(texts), colours, list(named), "point", role))
    return replace(panel, marks=marks)
