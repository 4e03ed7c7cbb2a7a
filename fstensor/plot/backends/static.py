"""Files through Matplotlib alone, for the command line: importing HoloViews takes over a second."""

import math
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, TransformedBbox

from fstensor.plot.common import palette
from fstensor.plot.common.files import image_format, replacing
from fstensor.plot.common.labels import FONT_SIZE
from fstensor.plot.common.marks import Axis, Band, Chart, Labels, Line, Mark, Panel, Paths, Points

# Points to the pixel.
POINT = 0.75
MARKERS = {"circle": "o", "triangle": "^", "square": "s", "diamond": "D"}
PIXELS_PER_INCH = 96
# The margins of a panel, in pixels.
_LEFT = 72
_RIGHT = 14
_BELOW = 48
_ABOVE = 30


class _TicksUpTo(MaxNLocator):
    """Round ticks, with none in the margin that holds the curves' labels."""

    def __init__(self, axis: Axis, length: int) -> None:
        super().__init__(min(length // 40, 8), steps=[1, 2, 5, 10], integer=axis.name == "m")
        self._end = np.inf if axis.end is None else axis.end

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        return [tick for tick in super().tick_values(vmin, vmax) if tick <= self._end]


def draw(chart: Chart) -> Figure:
    """The chart as a Matplotlib figure. Fixed margins save the trial drawing of a tight layout."""
    width, height = np.max([panel.size for panel in chart.panels if panel], axis=0)
    cell = np.array([_LEFT + width + _RIGHT, _BELOW + height + _ABOVE])
    rows = math.ceil(len(chart.panels) / chart.columns)
    whole = cell * [chart.columns, rows]
    figure = Figure(figsize=tuple(whole / PIXELS_PER_INCH))
    for number, panel in enumerate(chart.panels):
        if panel is not None:
            corner = cell * [number % chart.columns, rows - 1 - number // chart.columns] + [_LEFT, _BELOW]
            axes = figure.add_axes((*(corner / whole), *(panel.size / whole)))
            for mark in panel.marks:
                _draw_mark(axes, mark)
            axes.set(xlim=panel.x.limits, ylim=panel.y.limits, xlabel=panel.x.label, ylabel=panel.y.label)
            axes.set_title(panel.title)
            finish(axes, panel)
    return figure


def finish(axes: Axes, panel: Panel) -> None:
    """Give the axes the style of all our figures, with every text taken literally."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(palette.GREY)
    axes.tick_params(labelsize=POINT * FONT_SIZE, color=palette.GREY)
    for axis, wanted, length in ((axes.xaxis, panel.x, panel.size[0]), (axes.yaxis, panel.y, panel.size[1])):
        if wanted.ticks is None:
            if axis.get_scale() == "linear":
                axis.set_major_locator(_TicksUpTo(wanted, length))
        else:
            axis.set_ticks(list(wanted.ticks), list(wanted.ticks.values()), parse_math=False)
        axis.label.set(parse_math=False, size=POINT * (FONT_SIZE + 2))
        axis.label.set_visible(not wanted.bare)
        axis.set_tick_params(label1On=not wanted.bare)
    if panel.x.name == "m" and axes.get_xscale() == "linear":
        axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.title.set(parse_math=False, size=POINT * (FONT_SIZE + 2))
    for line in axes.lines:
        line.set_solid_capstyle("butt")
    # A label may overhang a little, but one that the user's own limits leave far outside must go.
    reach = TransformedBbox(Bbox.from_extents(0, -0.03, 1.2, 1.03), axes.transAxes)
    for text in axes.texts:
        text.set(parse_math=False, clip_on=True, clip_box=reach, in_layout=False)


def write(figure: Figure, target: Path, dpi: float = 144, tight: bool = False) -> Path:
    # Journals refuse the Type 3 fonts that are Matplotlib's default.
    with replacing(target) as draft, matplotlib.rc_context({"pdf.fonttype": 42}):
        box = "tight" if tight else None
        figure.savefig(draft, format=image_format(target), dpi=dpi, bbox_inches=box, facecolor="white")
    return target


def _draw_mark(axes: Axes, mark: Mark) -> None:
    match mark:
        case Line():
            style = "--" if mark.dashed else "-"
            axes.plot(mark.x, mark.y, color=mark.colour, linewidth=POINT * mark.width, linestyle=style)
        case Paths():
            axes.plot(*mark.end_to_end(), color=mark.colour, linewidth=POINT * mark.width, alpha=mark.alpha)
        case Band():
            axes.fill_between(mark.x, mark.low, mark.high, color=mark.colour, alpha=mark.alpha, linewidth=0)
        case Points():
            fill = "none" if mark.hollow else mark.colour
            area = (POINT * mark.size) ** 2
            axes.scatter(
                mark.x, mark.y, area, marker=MARKERS[mark.marker], facecolor=fill, edgecolor=mark.colour
            )
        case Labels():
            for x, y, text, colour in zip(mark.x, mark.y, mark.texts, mark.colours, strict=True):
                axes.text(x, y, text, color=colour, size=POINT * FONT_SIZE, verticalalignment="center")
