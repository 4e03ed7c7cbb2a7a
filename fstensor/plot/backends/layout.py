"""Panels in a grid, each with the margins that its texts are measured to need."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox, TransformedBbox

from fstensor._jit import Array
from fstensor.plot.backends.fitting import Fitting, title_of

PIXELS_PER_INCH = 96
_MM_PER_INCH = 25.4
# In millimetres.
_NARROWEST_CELL = 55
_LOWEST_PANEL = 22
_PAGE_HEIGHT = 230
_PADDING = 1.0
_MOST_PASSES = 8

Size = tuple[float, float]


class Grid:
    """Axes for panels that have these sizes in pixels, row by row. None leaves a cell empty.

    Args:
        host: A figure, which is given the size that the panels need, or Axes, which they must share.
            A single panel fills a figure whose size the user's settings give.
        width_mm: The width of the figure. Panels that form no matrix then go into fewer columns.

    Attributes:
        axes: Those of the cells that are not empty.
    """

    def __init__(
        self, host: Figure | Axes, sizes: Sequence[Size | None], columns: int, width_mm: float | None = None
    ) -> None:
        self._host = host
        self._figure: Any = host.figure
        self._mm = self._figure.dpi / _MM_PER_INCH
        self._width = None if width_mm is None else width_mm * self._mm
        users_size = matplotlib.rcParams["figure.figsize"] != matplotlib.rcParamsDefault["figure.figsize"]
        self._keeps_size = isinstance(host, Axes) or (users_size and len(sizes) == 1 and width_mm is None)
        if width_mm is not None and None not in sizes:
            columns = min(columns, max(1, int(width_mm // _NARROWEST_CELL)))
        columns = min(columns, len(sizes))
        self._shape = (math.ceil(len(sizes) / columns), columns)
        self._cells = [divmod(number, columns) for number, size in enumerate(sizes) if size]
        self._sizes = np.array([size for size in sizes if size]) * self._figure.dpi / PIXELS_PER_INCH
        if isinstance(host, Axes):
            host.set_axis_off()
        self.axes: list[Axes] = [self._figure.add_axes((0, 0, 1, 1), in_layout=False) for _ in self._cells]

    def arrange(self, title: str = "") -> None:
        """Margins depend on how texts wrap, and that on the margins, so repeat until none has to grow."""
        rows, columns = self._shape
        # Of each column at its left and right, and of each row at its top and bottom.
        across = np.zeros((columns, 2))
        down = np.zeros((rows, 2))
        heading = 0.0
        if title and isinstance(self._host, Figure):
            heading = 1.5 * self._figure.suptitle(title, y=0.995).get_window_extent().height
        for _ in range(_MOST_PASSES):
            self._position(across, down, heading)
            before = across.sum() + down.sum()
            for axes, (row, column) in zip(self.axes, self._cells, strict=True):
                if fitting := Fitting.of(axes):
                    fitting.fit()
                left, right, top, bottom = self._margins(axes, row, column)
                across[column] = np.maximum(across[column], [left, right])
                down[row] = np.maximum(down[row], [top, bottom])
            if across.sum() + down.sum() - before < 0.3 * self._mm:
                return
        self._position(across, down, heading)

    def _margins(self, axes: Axes, row: int, column: int) -> Array:
        """Left, right, top and bottom."""
        outer = axes.get_tightbbox(for_layout_only=True)
        assert outer is not None
        box = axes.bbox
        top = outer.y1 - box.y1
        if row > 0 and (row - 1, column) not in self._cells:  # a title may stand in the empty cell
            top = 0.0
        elif (
            row > 0 and title_of(axes).get_text()
        ):  # it must lie nearer to its own panel than to the one above
            top += 2 * _PADDING * self._mm
        return np.array([box.x0 - outer.x0, outer.x1 - box.x1, top, box.y0 - outer.y0]) + _PADDING * self._mm

    def _position(self, across: Array, down: Array, heading: float) -> None:
        row_of, column_of = np.transpose(self._cells)
        widths = _greatest(self._sizes[:, 0], column_of, len(across))
        host = self._host
        whole_width = host.bbox.width if self._keeps_size else self._width or widths.sum() + across.sum()
        widths *= max(whole_width - across.sum(), 0.2 * whole_width) / widths.sum()
        wanted, least = np.transpose(list(map(self._heights, self.axes, self._sizes, widths[column_of])))
        heights = _greatest(wanted, row_of, len(down))
        if self._keeps_size:
            whole_height = host.bbox.height
            heights *= max(whole_height - down.sum(), 0.2 * whole_height) / heights.sum()
        else:
            if self._width is not None:
                heights *= np.clip((_PAGE_HEIGHT * self._mm - down.sum() - heading) / heights.sum(), 0, 1)
            heights = np.maximum(heights, _greatest(least, row_of, len(down)))
            whole_height = heights.sum() + down.sum() + heading
            self._figure.set_size_inches(np.array([whole_width, whole_height]) / self._figure.dpi)
        lefts = np.cumsum(widths + across.sum(axis=1)) - widths - across[:, 1]
        bottoms = whole_height - heading - np.cumsum(heights + down.sum(axis=1)) + down[:, 1]
        for axes, (row, column) in zip(self.axes, self._cells, strict=True):
            bounds = np.array([lefts[column], bottoms[row], widths[column], heights[row]])
            box = Bbox.from_bounds(*(bounds / np.tile([whole_width, whole_height], 2)))
            if isinstance(host, Axes):  # they follow it, if the user's layout moves it
                moving = TransformedBbox(box, host.transAxes - self._figure.transSubfigure)
                axes.set_axes_locator(partial(_located, moving))
                box = moving.frozen()
            axes.set_position(box)
            axes.set_in_layout(isinstance(host, Figure))

    def _heights(self, axes: Axes, size: Array, width: float) -> tuple[float, float]:
        """The height that suits a panel of this width, and the least that it can do with."""
        scale = width / size[0]
        # A narrowed panel is made less flat, since its labels keep their size.
        wanted = max(size[1] * scale, min(size[1], 0.72 * width))
        aspect = axes.get_aspect()
        if not isinstance(aspect, str):
            wanted = width * aspect * axes.get_data_ratio()
        fitting = Fitting.of(axes)
        return wanted, max(min(wanted, _LOWEST_PANEL * self._mm), fitting.least_height() if fitting else 0)


def _located(box: TransformedBbox, axes: Any, renderer: Any) -> Bbox:
    return Bbox(box.get_points())


def _greatest(values: Array, groups: Array, count: int) -> Array:
    greatest = np.zeros(count)
    np.maximum.at(greatest, groups, values)
    return greatest
