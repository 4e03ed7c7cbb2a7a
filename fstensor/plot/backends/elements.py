"""Marks as HoloViews objects, with options for both Bokeh and Matplotlib.

In a notebook they display as images, which need no set-up, scripts or network, until `hv.extension` is
called.
"""

import base64
import importlib
import io
import itertools
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import holoviews as hv
import numpy as np
from matplotlib.figure import Figure

from fstensor.errors import InputError
from fstensor.plot.backends import static
from fstensor.plot.backends.static import MARKERS, PIXELS_PER_INCH, POINT
from fstensor.plot.common.labels import FONT_SIZE
from fstensor.plot.common.marks import Axis, Band, Chart, Labels, Line, Mark, Panel, Paths, Points
from fstensor.plot.common.text import without_tex

Namer = Callable[[Iterable[int]], list[str]]
Options = dict[str, Any]
_MARGINS = 110  # pixels beside each panel of a layout
_BARE_MARGINS = 45  # the same, where panels share their axes
_AXES_SHARE = 0.7  # of the side of a figure, as HoloViews lays it out
_DISPLAY_HOOK = "fstensor"
_SHARPNESS = 2  # image pixels to one of the screen

# Options can be set only for a loaded backend. The first loaded is the default, unless the user has chosen.
for _backend in ("bokeh", "mpl"):
    importlib.import_module(f"holoviews.plotting.{_backend}")


def figure_of(chart: Chart, names: Namer) -> hv.Overlay | hv.Layout:
    """The chart as a HoloViews figure. `names` gives the labels of rows, for hovering."""
    if len(chart.panels) == 1 and chart.panels[0]:
        return _overlay(chart.panels[0], names)
    cells = [hv.Empty() if panel is None else _overlay(panel, names) for panel in chart.panels]
    width = max(panel.size[0] for panel in chart.panels if panel)
    bare = any(panel.y.bare for panel in chart.panels if panel)
    spacing = {
        "fig_inches": (width + (_BARE_MARGINS if bare else _MARGINS)) / PIXELS_PER_INCH,
        "hspace": 0.15,
        "vspace": 0.15,
        "sublabel_format": "",
    }
    layout = hv.Layout(cells).cols(chart.columns)
    return layout.opts(backend="matplotlib", title="", **spacing).opts(backend="bokeh", title="")


def save(figure: Any, target: Path, dpi: float) -> Path:
    if not isinstance(figure, hv.Element | hv.Overlay | hv.NdOverlay | hv.Layout | hv.NdLayout):
        raise InputError(f"save takes a HoloViews figure and then a path, not {type(figure).__name__}.")
    return static.write(_rendered(figure), target, dpi, tight=True)


def _rendered(figure: Any) -> Figure:
    # What `+` and `*` make has no size of its own, and by default would be too small for its labels.
    if _inches_of(figure) is None:
        sizes = list(filter(None, figure.traverse(_inches_of, [hv.Element])))
        if sizes:
            figure = figure.opts(backend="matplotlib", clone=True, fig_inches=np.max(np.hstack(sizes)))
    return hv.render(figure, backend="matplotlib")


def _display_as_image(figure: Any) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """A notebook's data and metadata for one of our figures, unless `hv.extension` has taken over."""
    hooks = hv.Store._display_hooks
    if any(hooks[group] for group in hooks if group != _DISPLAY_HOOK) or not _is_ours(figure):
        return None
    image = io.BytesIO()
    dpi = _SHARPNESS * PIXELS_PER_INCH
    _rendered(figure).savefig(image, format="png", dpi=dpi, bbox_inches="tight", facecolor="white")
    width = int.from_bytes(image.getvalue()[16:20]) // _SHARPNESS  # from the PNG's header
    return {"image/png": base64.b64encode(image.getvalue()).decode()}, {"image/png": {"width": width}}


def _is_ours(figure: Any) -> bool:
    def hooks(element: Any) -> list[Any]:
        return hv.Store.lookup_options("matplotlib", element, "plot").kwargs.get("hooks", [])

    all_hooks = itertools.chain.from_iterable(figure.traverse(hooks, [hv.Element]))
    return any(getattr(hook, "func", None) is _finish_matplotlib for hook in all_hooks)


def _inches_of(figure: Any) -> Any:
    return hv.Store.lookup_options("matplotlib", figure, "plot").kwargs.get("fig_inches")


def _overlay(panel: Panel, names: Namer) -> hv.Overlay:
    # Limits go on the dimensions, so that `a * b` shows both and a user's xlim and ylim still rule.
    x, y = (hv.Dimension(a.name, label=a.label or a.name, range=a.limits) for a in (panel.x, panel.y))
    bokeh_frame, matplotlib_frame = _frame(panel)
    elements = []
    for mark in panel.marks:
        element, bokeh, matplotlib = _element(mark, x, y, names)
        # `*` discards an overlay's own options, but inherits those of its elements.
        element.opts(backend="bokeh", **bokeh_frame, **bokeh)
        elements.append(element.opts(backend="matplotlib", **matplotlib_frame, **matplotlib))
    overlay = hv.Overlay(elements).opts(backend="bokeh", **bokeh_frame)
    return overlay.opts(backend="matplotlib", **matplotlib_frame)


def _frame(panel: Panel) -> tuple[Options, Options]:
    """The options of a panel's frame, for Bokeh and for Matplotlib."""
    width, height = panel.size
    shared = {"show_legend": False, "axiswise": True}
    title = panel.title.replace("{", "{{").replace("}", "}}")  # HoloViews formats it
    bokeh = {
        "title": without_tex(title),
        "xlabel": without_tex(panel.x.label),
        "ylabel": without_tex(panel.y.label),
        "frame_width": width,
        "frame_height": height,
        "shared_axes": False,
        "fontsize": {"title": f"{FONT_SIZE + 2}px", "ticks": f"{FONT_SIZE}px"},
        "hooks": [partial(_finish_bokeh, panel)],
    }
    matplotlib = {
        "title": title,
        "xlabel": panel.x.label,
        "ylabel": panel.y.label,
        "aspect": width / height,
        "fig_inches": max(width, height) / PIXELS_PER_INCH / _AXES_SHARE,
        "hooks": [partial(_finish_matplotlib, panel)],
    }
    return shared | bokeh, shared | matplotlib


def _finish_bokeh(panel: Panel, plot: Any, _: Any) -> None:
    # Bokeh lines up the frames of a layout by shifting them, and crops any whose margin was narrower.
    plot.state.update(min_border_left=10 if panel.y.bare else 80, min_border_top=30)
    for axis, wanted in ((plot.state.xaxis, panel.x), (plot.state.yaxis, panel.y)):
        _style_axis(axis, wanted)


def _style_axis(axis: Any, wanted: Axis) -> None:
    axis.axis_label_text_font_style = "normal"
    if wanted.bare:
        axis.axis_label = ""
        axis.major_label_text_font_size = "0px"
    if wanted.end is not None:
        axis.bounds = (wanted.limits[0], wanted.end)
    if wanted.ticks is not None:
        axis.ticker = list(wanted.ticks)
        axis.major_label_overrides = {at: without_tex(text) for at, text in wanted.ticks.items()}


def _finish_matplotlib(panel: Panel, plot: Any, _: Any) -> None:
    axes = plot.handles["axis"]
    own_texts = {text for mark in panel.marks if isinstance(mark, Labels) for text in mark.texts}
    static.finish(axes, panel)
    # Labels were spaced for the panel's own size. In a smaller one they must shrink, or collide.
    width = axes.get_position(original=True).width * axes.figure.get_figwidth() * PIXELS_PER_INCH
    for text in axes.texts:
        if text.get_text() in own_texts:
            text.set_size(POINT * FONT_SIZE * min(1.0, width / panel.size[0]))


def _element(mark: Mark, x: hv.Dimension, y: hv.Dimension, names: Namer) -> tuple[Any, Options, Options]:
    """The element, and its options for Bokeh and for Matplotlib."""
    match mark:
        case Line():
            notes = {"event": mark.joins.notes} if mark.joins else {}
            units = {} if mark.row is None else {"unit": names([mark.row]) * len(mark.x)}
            curve, hover = _with_hover(hv.Curve, mark.role, mark.name, x, y, mark.x, mark.y, notes | units)
            dash = "dashed" if mark.dashed else "solid"
            return (
                curve,
                {"color": mark.colour, "line_width": mark.width, "line_dash": dash, **hover},
                {"color": mark.colour, "linewidth": POINT * mark.width, "linestyle": dash},
            )
        case Paths():
            points = mark.y.shape[1] + 1
            units = {} if mark.rows is None else {"unit": np.repeat(names(mark.rows), points).tolist()}
            curve, hover = _with_hover(hv.Curve, mark.role, "", x, y, *mark.end_to_end(), units)
            shared = {"color": mark.colour, "alpha": mark.alpha}
            return (
                curve,
                {**shared, "line_width": mark.width, **hover},
                {**shared, "linewidth": POINT * mark.width},
            )
        case Band():
            defined = np.isfinite(mark.high - mark.low)
            low = np.where(defined, mark.low, np.nan)
            high = np.where(defined, mark.high, np.nan)
            area = hv.Area((mark.x, low, high), x, [y, f"{y.name}_upper"], group=mark.role, label=mark.name)
            shared = {"color": mark.colour, "alpha": mark.alpha}
            return area, {**shared, "line_alpha": 0}, {**shared, "facecolor": mark.colour, "linewidth": 0}
        case Points():
            dots, hover = _with_hover(
                hv.Scatter, mark.role, mark.name, x, y, mark.x, mark.y, {"unit": names(mark.rows)}
            )
            screen = {"color": mark.colour, "marker": mark.marker, "size": mark.size}
            paper = {"edgecolors": mark.colour, "marker": MARKERS[mark.marker], "s": (POINT * mark.size) ** 2}
            return (
                dots,
                {**screen, "fill_alpha": 0 if mark.hollow else 0.8, **hover},
                {**paper, "color": "none" if mark.hollow else mark.colour, "linewidth": 0.8},
            )
        case Labels():
            data = (mark.x, mark.y, np.array(mark.texts, dtype=object), np.array(mark.colours, dtype=object))
            return (
                hv.Labels(data, [x, y], ["text", "colour"], group=mark.role),
                {"text_color": "colour", "text_align": "left", "text_font_size": f"{FONT_SIZE}px"},
                {"color": "colour", "horizontalalignment": "left", "size": POINT * FONT_SIZE},
            )


def _with_hover(
    kind: Any,
    role: str,
    name: str,
    x: hv.Dimension,
    y: hv.Dimension,
    xs: Any,
    ys: Any,
    texts: dict[str, list[str]],
) -> tuple[Any, Options]:
    """An element with columns of text, and the Bokeh options that show them on hovering."""
    columns = [np.array(column, dtype=object) for column in texts.values()]
    element = kind((xs, ys, *columns), x, [y, *texts], group=role, label=name, datatype=["dictionary"])
    # Bokeh reads a tooltip as a template but escapes the values, so the user's text goes only in the values.
    tooltips = [(key, f"@{{{key}}}") for key in (x.name, y.name, *texts)]
    return element, {"hover_tooltips": tooltips} if texts else {}


# A hook, unlike a subclass, also serves what `+` and `*` make.
for _kind in (hv.Overlay, hv.Layout, hv.Element):
    hv.Store.set_display_hook(_DISPLAY_HOOK, _kind, _display_as_image)
