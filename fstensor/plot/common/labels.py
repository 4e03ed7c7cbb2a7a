"""Direct labels, placed so that they do not collide."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fstensor._jit import Array
from fstensor.plot.common import palette
from fstensor.plot.common.marks import Labels, Panel, Paths, Points
from fstensor.plot.common.text import short

# In pixels.
FONT_SIZE = 11
_LINE_HEIGHT = 13.0
_LETTER_WIDTH = 6.8
_GAP = 12.0

# Where a point's label may go, nearest first.
_DIRECTIONS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (0.7, 0.7), (-0.7, 0.7), (0.7, -0.7), (-0.7, -0.7)])
_OFFSETS = np.vstack([distance * _DIRECTIONS for distance in (7, 16, 26, 38, 52)])


class Tag(NamedTuple):
    """A label that is wanted at a point."""

    x: float
    y: float
    text: str
    colour: str


def end_of(x: Array, y: Array, text: str, colour: str) -> list[Tag]:
    """The tag for a curve's last defined point, if it has one."""
    defined = np.flatnonzero(np.isfinite(y))
    if not defined.size:
        return []
    return [Tag(float(x[defined[-1]]), float(y[defined[-1]]), text, colour)]


def with_end_labels(panel: Panel, tags: list[Tag]) -> Panel:
    """Adds a margin that names each curve. Where there is no room, the last tags are left out."""
    width, height = panel.size
    left, right = panel.x.limits
    low, high = panel.y.limits
    tags = sorted(tags[: int(height / _LINE_HEIGHT) - 1], key=lambda tag: tag.y)
    if not tags:
        return panel
    texts = [short(tag.text, int(0.4 * width / _LETTER_WIDTH)) for tag in tags]
    margin = _GAP + _LETTER_WIDTH * max(map(len, texts)) + 4
    # The size of a pixel, in the units of each axis.
    x_pixel = (right - left) / (width - margin)
    y_pixel = (high - low) / height
    ends = np.clip([tag.y for tag in tags], low, high)
    y = low + y_pixel * _spread((ends - low) / y_pixel, height)
    x = np.full(len(tags), right + _GAP * x_pixel)
    leaders = Paths(
        np.column_stack([[tag.x + 2 * x_pixel for tag in tags], x - 2 * x_pixel]),
        np.column_stack([ends, y]),
        palette.PALE,
        "Leaders",
        width=0.7,
    )
    labels = Labels(x, y, texts, [palette.for_text(tag.colour) for tag in tags])
    widened = replace(panel.x, limits=(left, right + margin * x_pixel), end=right)
    return replace(panel, x=widened, marks=[*panel.marks, leaders, labels])


def _spread(wanted: Array, height: float) -> Array:
    """Heights in pixels at least a line apart, nearest to the increasing `wanted`.

    This is isotonic regression of wanted[i] − i·line, by pooling adjacent violators.
    """
    stack = _LINE_HEIGHT * np.arange(len(wanted))
    pools: list[list[float]] = []
    for value in wanted - stack:
        pools.append([value])
        while len(pools) > 1 and np.mean(pools[-2]) > np.mean(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    base = np.concatenate([np.full(len(pool), np.mean(pool)) for pool in pools])
    return np.clip(base, _LINE_HEIGHT / 2, height - _LINE_HEIGHT / 2 - stack[-1]) + stack


def with_point_labels(panel: Panel, tags: list[Tag]) -> Panel:
    """Names points in the order given, each at the nearest free place. One that finds none goes unnamed."""
    corner = np.array([panel.x.limits[0], panel.y.limits[0]])
    pixel = (np.array([panel.x.limits[1], panel.y.limits[1]]) - corner) / panel.size
    clouds = [np.column_stack([mark.x, mark.y]) for mark in panel.marks if isinstance(mark, Points)]
    dots = (np.vstack([np.empty((0, 2)), *clouds]) - corner) / pixel
    # The boxes that are taken, in pixels, as their centres and half sizes.
    centres = dots
    halves = np.full(dots.shape, 2.5)
    placed = []
    leaders = []
    for tag in tags:
        text = short(tag.text, int(0.5 * panel.size[0] / _LETTER_WIDTH))
        spot = (np.array([tag.x, tag.y]) - corner) / pixel
        half = np.array([_LETTER_WIDTH * len(text), _LINE_HEIGHT]) / 2
        places = spot + _OFFSETS + np.sign(_OFFSETS) * half
        inside = ((places >= half) & (places <= panel.size - half)).all(axis=1)
        covers = (np.abs(places[:, None] - centres) < half + halves).all(axis=2).any(axis=1)
        free = np.flatnonzero(inside & ~covers)
        if not free.size:
            continue
        best = free[0]
        centres = np.vstack([centres, places[best]])
        halves = np.vstack([halves, half])
        x, y = corner + pixel * (places[best] - [half[0], 0])
        placed.append(Tag(x, y, text, palette.for_text(tag.colour)))
        if np.hypot(*_OFFSETS[best]) > _GAP:
            leaders.append(corner + pixel * np.array([spot, spot + _OFFSETS[best]]))
    marks = list(panel.marks)
    if leaders:
        across, up = np.moveaxis(np.array(leaders), -1, 0)
        marks.append(Paths(across, up, palette.INK, "Leaders", width=0.6))
    if placed:
        xs, ys, texts, colours = zip(*placed, strict=True)
        marks.append(Labels(np.array(xs), np.array(ys), list(texts), list(colours)))
    return replace(panel, marks=marks)
