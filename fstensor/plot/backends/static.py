"""Files through Matplotlib alone, for the command line: importing HoloViews takes over a second."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fstensor.plot.backends import styles
from fstensor.plot.backends.fitting import POINT, Fitting
from fstensor.plot.backends.layout import Grid
from fstensor.plot.common.files import image_format, replacing
from fstensor.plot.common.labels import FONT_SIZE
from fstensor.plot.common.marks import Band, Chart, Labels, Line, Mark, Paths, Points

_VECTOR_DPI = 288
MARKERS = {
    "circle": "o",
    "triangle": "^",
    "square": "s",
    "diamond": "D",
    "inverted_triangle": "v",
    "star": "*",
    "plus": "P",
    "hex": "H",
}


def save(chart: Chart, target: Path) -> Path:
    with styles.defaults("screen"):
        figure = new_figure(image_format(target))
        grid = Grid(figure, [panel.size if panel else None for panel in chart.panels], chart.columns)
        for axes, panel in zip(grid.axes, filter(None, chart.panels), strict=True):
            axes.set(xlim=panel.x.limits, ylim=panel.y.limits, xlabel=panel.x.label, ylabel=panel.y.label)
            axes.set(title=panel.title, aspect="equal" if panel.same_scale else "auto")
            fitting = Fitting(axes)
            for mark in panel.marks:
                fitting.add(panel, mark, _draw_mark(axes, mark))
        grid.arrange()
        return write(figure, target)


def new_figure(kind: str, dpi: float | None = None) -> Figure:
    """For a file of this format. Texts are measured at its resolution, since hinting changes their width."""
    dpi = (dpi or matplotlib.rcParams["savefig.dpi"]) if kind == "png" else _VECTOR_DPI
    figure = Figure(dpi=dpi)
    figure.set_layout_engine("none")
    return FigureCanvasAgg(figure).figure


def write(figure: Figure, target: Path, **options: Any) -> Path:
    with replacing(target) as draft:
        figure.savefig(draft, format=image_format(target), **options)
    return target


def _draw_mark(axes: Axes, mark: Mark) -> Any:
    """The mark's artist, or its texts."""
    match mark:
        case Line():
            style = "--" if mark.dashed else "-"
            return axes.plot(mark.x, mark.y, style, color=mark.colour, linewidth=POINT * mark.width)[0]
        case Paths():
            x, y = mark.end_to_end()
            return axes.plot(x, y, color=mark.colour, linewidth=POINT * mark.width, alpha=mark.alpha)[0]
        case Band():
            return axes.fill_between(
                mark.x, mark.low, mark.high, color=mark.colour, alpha=mark.alpha, linewidth=0
            )
        case Points():
            fill = "none" if mark.hollow else mark.colour
            area = (POINT * mark.size) ** 2
            return axes.scatter(
                mark.x, mark.y, area, marker=MARKERS[mark.marker], facecolor=fill, edgecolor=mark.colour
            )
        case Labels():
            return [
                axes.text(x, y, text, color=colour, size=POINT * FONT_SIZE, verticalalignment="center")
                for x, y, text, colour in zip(mark.x, mark.y, mark.texts, mark.colours, strict=True)
            ]
