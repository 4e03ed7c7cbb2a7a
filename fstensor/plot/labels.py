"""Direct labels, placed so that they do not collide."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fstensor.engine.compiling import Array
from fstensor.plot import palette
from fstensor.plot.marks import Labels, Panel, Paths
from fstensor.plot.text import short

# In pixels.
FONT_SIZE = 11
_LINE, _LETTER, _GAP = 13.0, 6.8, 12.0


class Tag(NamedTuple):
    x: float
    y: float
    text: str
    colour: str


def end_of(x: Array, y: Array, text: str, colour: str) -> list[Tag]:
    """The tag for a curve's last defined point, if it has one."""
    return [Tag(float(x[i]), float(y[i]), text, colour) for i in np.flatnonzero(np.isfinite(y))[-1:]]


def with_end_labels(panel: Panel, tags: list[Tag]) -> Panel:
    """Widens the panel by a margin that names each curve. Where there is no room, the last tags are left out."""
    (width, height), (left, right), (low, high) = panel.size, panel.x.limits, panel.y.limits
    tags = sorted(tags[: int(height / _LINE) - 1], key=lambda tag: tag.y)
    if not tags:
        return panel
    texts = [short(tag.text, int(0.4 * width / _LETTER)) for tag in tags]
    margin = _GAP + _LETTER * max(map(len, texts)) + 4
    x_pixel, y_pixel = (right - left) / (width - margin), (high - low) / height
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
    widened = replace(panel.x, limits=(left, right + margin * x_pixel))
    return replace(panel, x=widened, marks=[*panel.marks, leaders, labels])


def _spread(wanted: Array, height: float) -> Array:
    """The positions a line apart that are nearest to the increasing `wanted`, by pooling adjacent violators."""
    stack = _LINE * np.arange(len(wanted))
    pools: list[list[float]] = []
    for value in wanted - stack:
        pools.append([value])
        while len(pools) > 1 and np.mean(pools[-2]) > np.mean(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    base = np.concatenate([np.full(len(pool), np.mean(pool)) for pool in pools])
    return np.clip(base, _LINE / 2, height - _LINE / 2 - stack[-1]) + stack


def with_point_labels(panel: Panel, tags: list[Tag]) -> Panel:
    """Names points in the order given, each on a free side. One with no free side goes unnamed."""
    (width, height), (left, right), (low, high) = panel.size, panel.x.limits, panel.y.limits
    x_pixel, y_pixel = (right - left) / width, (high - low) / height
    spots = [((tag.x - left) / x_pixel, (tag.y - low) / y_pixel) for tag in tags]
    taken = [(x - 3, x + 3, y - 3, y + 3) for x, y in spots]
    placed = []
    for tag, (x, y) in zip(tags, spots, strict=True):
        text = short(tag.text, int(0.5 * width / _LETTER))
        length = _LETTER * len(text)
        sides = [(7, 0), (-7 - length, 0), (-length / 2, 12), (-length / 2, -12)]
        for across, up in sides + [(across, up) for across in (5, -5 - length) for up in (10, -10)]:
            box = (x + across, x + across + length, y + up - _LINE / 2, y + up + _LINE / 2)
            inside = box[0] >= 0 and box[1] <= width and box[2] >= 0 and box[3] <= height
            if inside and not any(_overlap(box, other) for other in taken):
                taken.append(box)
                placed.append(Tag(tag.x + across * x_pixel, tag.y + up * y_pixel, text, tag.colour))
                break
    if not placed:
        return panel
    xs, ys, texts, colours = zip(*placed, strict=True)
    labels = Labels(np.array(xs), np.array(ys), list(texts), [palette.for_text(colour) for colour in colours])
    return replace(panel, marks=[*panel.marks, labels])


def _overlap(one: tuple[float, ...], other: tuple[float, ...]) -> bool:
    return one[0] < other[1] and other[0] < one[1] and one[2] < other[3] and other[2] < one[3]
