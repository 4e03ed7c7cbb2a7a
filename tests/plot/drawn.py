"""Reading back what a figure or a report draws."""

import html
import itertools
import json
import re
from unittest import mock

import holoviews as hv
import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text

from fstensor.plot import Plots


def panels(figure):
    return figure.traverse(lambda panel: panel, [hv.Overlay])


def marks(figure, role):
    return [element for element in figure.traverse(lambda one: one, [hv.Element]) if element.group == role]


def named(figure, role):
    return {element.label: element for element in marks(figure, role)}


def xy(element):
    return element.dimension_values(0), element.dimension_values(1)


def by_unit(*elements):
    """The (x, y) of each unit's points, without the gaps that separate lines."""
    found = {}
    for element in elements:
        points = np.column_stack(xy(element))
        for unit, point in zip(element["unit"], points, strict=True):
            if not np.isnan(point[0]):
                found.setdefault(unit, []).append(point)
    return {unit: np.array(points) for unit, points in found.items()}


def texts(figure):
    return [text for labels in marks(figure, "Labels") for text in labels["text"]]


def option(element, name, backend="bokeh"):
    return element.opts.get(backend=backend).kwargs[name]


def saved(figure, path, **options):
    """The Matplotlib figure that `plot.save` writes."""
    with mock.patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as savefig:
        Plots.save(figure, path, **options)
    return savefig.call_args.args[0]


def printed(figure):
    """Every text that a Matplotlib figure draws, with its box."""
    found = []
    draw = Text.draw

    def noting(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            found.append((text, text.get_window_extent(renderer)))

    with mock.patch.object(Text, "draw", noting):
        figure.canvas.draw()
    return found


def illegible(figure):
    """The texts of a Matplotlib figure that are under 7 points, run off it, or overlap another."""
    found = printed(figure)
    small = [text for text, _ in found if text.get_size() < 7]
    cut = [
        text for text, box in found if not (figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1))
    ]
    pairs = itertools.combinations(found, 2)
    return small + cut + [(one, other) for (one, box), (other, beside) in pairs if box.overlaps(beside)]


def report_content(path):
    page = path.read_text(encoding="utf-8")
    return json.loads(re.search(r'<script type="application/json" id="content">(.*?)</script>', page)[1])


def report_panels(path):
    """The report's panels, in lists by the name of what is on the vertical axis."""
    found = {}
    for chart in report_content(path)["charts"]:
        for panel in filter(None, chart["panels"]):
            found.setdefault(panel["y"]["name"], []).append(panel)
    return found


def report_table(path, name):
    """The texts of a table's cells, with its header first."""
    table = re.search(rf'<table id="{name}">(.*?)</table>', path.read_text(encoding="utf-8"), re.DOTALL)[1]
    cells = [re.findall(r"<t[hd] [^>]*>(.*?)</t[hd]>", row, re.DOTALL) for row in table.split("</tr>")[:-1]]
    return [[html.unescape(re.sub("<[^>]*>", "", cell)).strip() for cell in row] for row in cells]


def report_marks(panel, role):
    return [mark for mark in panel["marks"] if mark["role"] == role]
