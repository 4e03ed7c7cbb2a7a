"""The units at their places, shaded by the response, with the outliers ringed."""

from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.answer.wording import to_digits
from fstensor.plot.charts.cloud import rings, rows_to_draw, with_names
from fstensor.plot.charts.series import along, bulk_of, title_of, worst_first
from fstensor.plot.common import palette
from fstensor.plot.common.marks import Axis, Chart, Labels, Limits, Mark, Panel, Paths, Points, Tag
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain, short

# From viridis, lowest first, so that they also differ in lightness.
_SHADES = ("#e5d523", "#5ec962", "#21918c", "#3b528b", "#440154")
# In pixels.
_SIZE = (480, 440)
_NARROWEST = 300
_KEY_WIDTH = 140
_KEY_LINE = 18


def map_of(scene: Scene, lam: Any = None) -> Chart:
    """The map of the first two coordinates, on one scale. A single coordinate is drawn as a series."""
    scene.state.require("plot.map", "places")
    names, places = scene.state.bound.places()
    if len(names) == 1:
        return along(scene, lam, names[0], places[:, 0])
    bulk = bulk_of(scene, lam)
    y = scene.state.problem.y[:, 0]
    east, north = places.T[:2]
    outliers = worst_first(bulk)
    drawn = np.union1d(rows_to_draw(scene, scene.state.nearest_lam(bulk.power), [east, north]), outliers)
    size, pixel, across, up = _frame(places[:, :2])
    classes = np.searchsorted(np.quantile(y, np.arange(1, len(_SHADES)) / len(_SHADES)), y)
    dot = float(np.clip(110 / np.sqrt(len(drawn)), 4, 9))
    marks: list[Mark] = []
    # The key has the response's name, and then a line for each shade.
    left = across[1] + 12 * pixel
    heights = [up[1] - _KEY_LINE * pixel / 2]
    texts = [plain(scene.state.responses[0])]
    shades = [palette.INK]
    for number in np.unique(classes)[::-1].tolist():
        rows = drawn[classes[drawn] == number]
        shade = _SHADES[number]
        heights.append(heights[-1] - _KEY_LINE * pixel)
        texts.append(_between(y[classes == number], np.ptp(y)))
        shades.append(shade)
        marks.append(Points(east[rows], north[rows], shade, "Units", rows, texts[-1], size=dot))
        marks.append(
            Paths(left + pixel * np.array([0, 10]), np.full((1, 2), heights[-1]), shade, "Swatch", width=10)
        )
    starts = np.full(len(texts), left)
    starts[1:] += 16 * pixel
    tags = list(map(Tag, starts, heights, texts, shades))
    texts[0] = short(texts[0], 16)
    marks += [
        *rings(east, north, outliers, dot + 6),
        Labels(starts, np.array(heights), texts, [palette.INK] * len(texts), tags, "key", "Key"),
    ]
    axes = (
        Axis("east", plain(names[0]), (across[0], across[1] + _KEY_WIDTH * pixel), end=across[1]),
        Axis("north", plain(names[1]), up),
    )
    panel = Panel(
        title_of(scene, bulk, "Map"), *axes, marks, (size[0] + _KEY_WIDTH, size[1]), same_scale=True
    )
    return Chart.of([with_names(scene, panel, east, north, outliers)])


def _frame(places: Array) -> tuple[tuple[int, int], float, Limits, Limits]:
    """The size in pixels, the length of one, and the limits of both axes."""
    middle = (places.min(axis=0) + places.max(axis=0)) / 2
    extent = 1.1 * np.ptp(places, axis=0)
    pixel = float((extent / _SIZE).max()) or 1.0
    width, height = np.maximum(np.round(extent / pixel), _NARROWEST).astype(int).tolist()
    east, north = middle.tolist()
    across = (east - width * pixel / 2, east + width * pixel / 2)
    up = (north - height * pixel / 2, north + height * pixel / 2)
    return (width, height), pixel, across, up


def _between(values: Array, spread: float) -> str:
    """The range of a class in words, to as many digits as tell the classes apart."""
    digits = 3 + max(0, int(np.log10(np.abs(values).max() / spread + 1e-300))) if spread else 3
    ends = dict.fromkeys(to_digits(end, digits) for end in (values.min(), values.max()))
    return " to ".join(ends).replace("-", "−")
