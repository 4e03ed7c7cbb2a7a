"""The units at their places, shaded by the response, with the outliers ringed."""

from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.answer.sentences import to_digits
from fstensor.plot import palette
from fstensor.plot.charts.cloud import rows_to_draw, with_names
from fstensor.plot.charts.series import along, bulk_of, rings, title_of, worst_first
from fstensor.plot.marks import Axis, Chart, Labels, Limits, Mark, Panel, Paths, Points
from fstensor.plot.scene import Scene
from fstensor.plot.text import plain, short

# From viridis, lowest first, so that they also differ in lightness.
_SHADES = ("#e5d523", "#5ec962", "#21918c", "#3b528b", "#440154")
# In pixels: the map's greatest size and least side, the key beside it, and a line of the key.
_SIZE, _NARROWEST, _KEY, _LINE = (480, 440), 300, 140, 18


def map_of(scene: Scene, lam: Any = None) -> Chart:
    """Of the first two coordinates, on one scale. A single coordinate is drawn as a series."""
    scene.state.require("plot.map", "places")
    names, places = scene.state.bound.places()
    if len(names) == 1:
        return along(scene, lam, names[0], places[:, 0])
    bulk, y, (east, north) = bulk_of(scene, lam), scene.state.problem.y[:, 0], places.T[:2]
    outliers = worst_first(bulk)
    drawn = np.union1d(rows_to_draw(scene, scene.state.nearest_lam(bulk.power), [east, north]), outliers)
    size, pixel, across, up = _frame(places[:, :2])
    classes = np.searchsorted(np.quantile(y, np.arange(1, len(_SHADES)) / len(_SHADES)), y)
    dot = float(np.clip(110 / np.sqrt(len(drawn)), 4, 9))
    marks: list[Mark] = []
    left, heights, texts = (
        across[1] + 12 * pixel,
        [up[1] - _LINE * pixel / 2],
        [short(plain(scene.state.responses[0]), 16)],
    )
    for number in np.unique(classes)[::-1].tolist():
        rows, shade = drawn[classes[drawn] == number], _SHADES[number]
        heights.append(heights[-1] - _LINE * pixel)
        texts.append(_between(y[classes == number], np.ptp(y)))
        marks.append(Points(east[rows], north[rows], shade, "Units", rows, texts[-1], size=dot))
        marks.append(
            Paths(left + pixel * np.array([0, 10]), np.full((1, 2), heights[-1]), shade, "Key", width=10)
        )
    starts = left + 16 * pixel * (np.arange(len(texts)) > 0)
    marks += [
        *rings(east, north, outliers, dot + 6),
        Labels(starts, np.array(heights), texts, [palette.INK] * len(texts), "Key"),
    ]
    axes = (
        Axis("east", plain(names[0]), (across[0], across[1] + _KEY * pixel), end=across[1]),
        Axis("north", plain(names[1]), up),
    )
    panel = Panel(title_of(scene, bulk, "Map"), *axes, marks, (size[0] + _KEY, size[1]))
    return Chart.of([with_names(scene, panel, east, north, outliers)])


def _frame(places: Array) -> tuple[tuple[int, int], float, Limits, Limits]:
    """The size in pixels, the length of one, and the limits of both axes."""
    middle, extent = (places.min(axis=0) + places.max(axis=0)) / 2, 1.1 * np.ptp(places, axis=0)
    pixel = float((extent / _SIZE).max()) or 1.0
    width, height = np.maximum(np.round(extent / pixel), _NARROWEST).astype(int).tolist()
    across, up = (
        (at - side * pixel / 2, at + side * pixel / 2)
        for at, side in zip(middle.tolist(), (width, height), strict=True)
    )
    return (width, height), pixel, across, up


def _between(values: Array, spread: float) -> str:
    """The least and greatest, to the digits that tell the classes apart."""
    digits = 3 + max(0, int(np.log10(np.abs(values).max() / spread + 1e-300))) if spread else 3
    ends = dict.fromkeys(to_digits(end, digits) for end in (values.min(), values.max()))
    return " to ".join(ends).replace("-", "−")
