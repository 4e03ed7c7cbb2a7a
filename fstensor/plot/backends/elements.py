"""Marks as HoloViews objects, with options for both Bokeh and Matplotlib."""

import importlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import holoviews as hv
import numpy as np
from bokeh.models.annotations.legends import Legend

from fstensor.plot.backends.fitting import POINT, Fitting, fitting_of
from fstensor.plot.backends.layout import PIXELS_PER_INCH
from fstensor.plot.backends.static import MARKERS
from fstensor.plot.common.labels import FONT_SIZE, label_of, ticks_of
from fstensor.plot.common.marks import Axis, Band, Chart, Labels, Line, Mark, Panel, Paths, Points
from fstensor.plot.common.text import without_tex

Namer = Callable[[Iterable[int]], list[str]]
Options = dict[str, Any]
AXES_SHARE = 0.7  # of the side of a figure, as HoloViews lays it out
_MARGINS = 110  # pixels beside each panel of a layout
_BARE_MARGINS = 45  # the same, where panels share their axes

# Options can be set only for a loaded backend. The first loaded is the default, unless the user has chosen.
for _backend in ("bokeh", "mpl"):
    importlib.import_module(f"holoviews.plotting.{_backend}")


@dataclass(frozen=True, eq=False)
class Origin:
    """What an element was made from. As its Matplotlib hook, this stays with it through `*` and `+`."""

    panel: Panel
    mark: Mark

    def __call__(self, plot: Any, _: Any) -> None:
        artist = plot.handles.get("artist")
        if artist is not None and not plot.invert_axes:
            fitting_of(plot.handles["axis"]).add(self.panel, self.mark, artist)


def origins(figure: Any) -> list[Origin]:
    """Those of the figure's elements that are ours."""
    hooks = figure.traverse(lambda one: one.opts.get("plot", "matplotlib").kwargs.get("hooks"), [hv.Element])
    return [hook for own in hooks for hook in own or () if isinstance(hook, Origin)]


def given_options(figure: Any, backend: str) -> Options:
    """The options that we gave this element, overlay or layout, from which the user's can be told."""
    own = origins(figure)
    if not own:
        return {}
    if isinstance(figure, hv.Layout):
        return _layout_options([origin.panel for origin in own])[backend]
    style = _style(own[0].mark)[backend] if isinstance(figure, hv.Element) else {}
    return _frame(own[0].panel)[backend] | style


def figure_of(chart: Chart, names: Namer) -> hv.Overlay | hv.Layout:
    """The chart as a HoloViews figure. `names` gives the labels of rows, for hovering."""
    if len(chart.panels) == 1 and chart.panels[0]:
        return _overlay(chart.panels[0], names)
    cells = [hv.Empty() if panel is None else _overlay(panel, names) for panel in chart.panels]
    layout = hv.Layout(cells).cols(chart.columns)
    for backend, options in _layout_options([panel for panel in chart.panels if panel]).items():
        layout.opts(backend=backend, **options)
    return layout


def _layout_options(panels: list[Panel]) -> dict[str, Options]:
    margins = _BARE_MARGINS if any(panel.y.bare for panel in panels) else _MARGINS
    inches = (max(panel.size[0] for panel in panels) + margins) / PIXELS_PER_INCH
    matplotlib = {"title": "", "fig_inches": inches, "hspace": 0.15, "vspace": 0.15, "sublabel_format": ""}
    return {"bokeh": {"title": ""}, "matplotlib": matplotlib}


def _overlay(panel: Panel, names: Namer) -> hv.Overlay:
    # Limits go on the dimensions, so that `a * b` shows both and a user's xlim and ylim still rule.
    x, y = (hv.Dimension(a.name, label=a.label or a.name, range=a.limits) for a in (panel.x, panel.y))
    frame = _frame(panel)
    bokeh = frame["bokeh"] | {"hooks": [partial(_finish_bokeh, panel)]}
    elements = []
    for mark in panel.marks:
        texts = _hover_texts(mark, names)
        element = _element(mark, x, y, texts)
        style = _style(mark)
        hover = {"hover_tooltips": _tooltips(panel, texts)} if texts else {}
        # `*` discards an overlay's own options, but inherits those of its elements.
        element.opts(backend="bokeh", **bokeh, **style["bokeh"], **hover)
        element.opts(
            backend="matplotlib", **frame["matplotlib"], **style["matplotlib"], hooks=[Origin(panel, mark)]
        )
        elements.append(element)
    overlay = hv.Overlay(elements).opts(backend="bokeh", **bokeh)
    return overlay.opts(backend="matplotlib", **frame["matplotlib"], hooks=[_finish_matplotlib])


def _frame(panel: Panel) -> dict[str, Options]:
    """The options of a panel's frame, by backend."""
    width, height = panel.size
    shared = {"show_legend": False, "axiswise": True}
    title = panel.title.replace("{", "{{").replace("}", "}}")  # HoloViews formats it
    bokeh = {
        "title": without_tex(title),
        "xlabel": without_tex(label_of(panel.x, width)),
        "ylabel": without_tex(label_of(panel.y, height)),
        "frame_width": width,
        "frame_height": height,
        "shared_axes": False,
        "fontsize": {"title": f"{FONT_SIZE + 2}px", "ticks": f"{FONT_SIZE}px"},
    }
    matplotlib = {
        "title": title,
        "xlabel": panel.x.label,
        "ylabel": panel.y.label,
        "aspect": width / height,
        "fig_inches": max(width, height) / PIXELS_PER_INCH / AXES_SHARE,
    }
    return {"bokeh": shared | bokeh, "matplotlib": shared | matplotlib}


def _finish_bokeh(panel: Panel, plot: Any, _: Any) -> None:
    # Bokeh lines up the frames of a layout by shifting them, and crops any whose margin was narrower.
    plot.state.update(min_border_left=10 if panel.y.bare else 80, min_border_top=30)
    _style_axis(plot.state.xaxis, panel.x, ticks_of(panel.x, panel.size[0]), plot.xticks is None)
    _style_axis(plot.state.yaxis, panel.y, ticks_of(panel.y, None), plot.yticks is None)
    if plot.show_legend and plot.subplots and not any(legend.items for legend in plot.state.legend):
        named: dict[str, list[Any]] = {}
        for subplot in plot.subplots.values():
            if subplot.current_frame.label:
                named.setdefault(subplot.current_frame.label, []).append(subplot.handles["glyph_renderer"])
        plot.state.add_layout(Legend(items=list(named.items())), "right")


def _style_axis(axis: Any, wanted: Axis, ticks: dict[float, str], ticks_are_ours: bool) -> None:
    axis.axis_label_text_font_style = "normal"
    if wanted.bare:
        axis.axis_label = ""
        axis.major_label_text_font_size = "0px"
    if wanted.end is not None:
        axis.bounds = (wanted.limits[0], wanted.end)
    if wanted.ticks is not None and ticks_are_ours:
        axis.ticker = list(ticks)
        axis.major_label_overrides = {at: without_tex(text) for at, text in ticks.items()}


def _finish_matplotlib(plot: Any, _: Any) -> None:
    if fitting := Fitting.of(plot.handles["axis"]):
        fitting.finish_frame()
    if plot.show_legend:
        add_legend(plot)


def add_legend(plot: Any) -> None:
    """HoloViews leaves our elements out of a legend, since each has declined one in favour of its label."""
    options = plot.legend_opts | plot.legend_specs[plot.legend_position]
    if plot.legend_cols:
        options["ncol"] = plot.legend_cols
    size = plot.fontsize.get("legend") if isinstance(plot.fontsize, dict) else plot.fontsize
    handles, labels = plot.handles["axis"].get_legend_handles_labels()
    if handles:
        plot.handles["axis"].legend(handles, labels, **({"fontsize": size} | options))


def _element(mark: Mark, x: hv.Dimension, y: hv.Dimension, texts: dict[str, list[str]]) -> Any:
    """`texts` are further columns, for hovering."""
    match mark:
        case Band():
            defined = np.isfinite(mark.high - mark.low)
            low = np.where(defined, mark.low, np.nan)
            high = np.where(defined, mark.high, np.nan)
            return hv.Area((mark.x, low, high), x, [y, f"{y.name}_upper"], group=mark.role, label=mark.name)
        case Labels():
            data = (mark.x, mark.y, np.array(mark.texts, dtype=object), np.array(mark.colours, dtype=object))
            return hv.Labels(data, [x, y], ["text", "colour"], group=mark.role)
    kind = hv.Scatter if isinstance(mark, Points) else hv.Curve
    points = mark.end_to_end() if isinstance(mark, Paths) else (mark.x, mark.y)
    name = "" if isinstance(mark, Paths) else mark.name
    columns = [np.array(column, dtype=object) for column in texts.values()]
    return kind((*points, *columns), x, [y, *texts], group=mark.role, label=name, datatype=["dictionary"])


def _style(mark: Mark) -> dict[str, Options]:
    """The options of a mark's element, by backend."""
    bokeh: Options
    matplotlib: Options
    match mark:
        case Line():
            dash = "dashed" if mark.dashed else "solid"
            bokeh = {"color": mark.colour, "line_width": mark.width, "line_dash": dash}
            matplotlib = {"color": mark.colour, "linewidth": POINT * mark.width, "linestyle": dash}
        case Paths():
            bokeh = {"color": mark.colour, "alpha": mark.alpha, "line_width": mark.width}
            matplotlib = {"color": mark.colour, "alpha": mark.alpha, "linewidth": POINT * mark.width}
        case Band():
            bokeh = {"color": mark.colour, "alpha": mark.alpha, "line_alpha": 0}
            matplotlib = {"color": mark.colour, "alpha": mark.alpha, "facecolor": mark.colour, "linewidth": 0}
        case Points():
            bokeh = {"color": mark.colour, "marker": mark.marker, "size": mark.size}
            bokeh["fill_alpha"] = 0 if mark.hollow else 0.8
            matplotlib = {"marker": MARKERS[mark.marker], "s": (POINT * mark.size) ** 2, "linewidth": 0.8}
            matplotlib["color"] = "none" if mark.hollow else mark.colour
            matplotlib["edgecolors"] = mark.colour if mark.hollow else "face"
        case Labels():
            bokeh = {"text_color": "colour", "text_align": "left", "text_font_size": f"{FONT_SIZE}px"}
            matplotlib = {"color": "colour", "horizontalalignment": "left", "size": POINT * FONT_SIZE}
    return {"bokeh": bokeh, "matplotlib": matplotlib}


def _hover_texts(mark: Mark, names: Namer) -> dict[str, list[str]]:
    """What there is to say of each point, beside its x and y."""
    texts = {}
    match mark:
        case Line() if mark.row is not None:
            texts["unit"] = names([mark.row]) * len(mark.x)
        case Line():
            if mark.joins:
                texts["event"] = mark.joins.notes
            if mark.name:
                texts["curve"] = [mark.name] * len(mark.x)
        case Paths() if mark.rows is not None:
            texts["unit"] = np.repeat(names(mark.rows), mark.y.shape[1] + 1).tolist()
        case Points() if mark.rows is not None:
            texts["unit"] = names(mark.rows)
            if mark.name:
                texts["group"] = [mark.name] * len(mark.x)
            if mark.readings is not None:
                texts["reading"] = mark.readings
    return texts


def _tooltips(panel: Panel, texts: dict[str, list[str]]) -> list[tuple[str, str]]:
    """Pairs of a label, which Bokeh shows as text, and a template, which must not hold the user's words."""
    x, y = panel.x, panel.y
    columns = [("m" if x.name == "m" else x.label, "reading" if "reading" in texts else x.name)]
    if y.ticks is None:  # else its numbers only keep the rows apart
        columns.append((y.label, y.name))
    columns += [(name, name) for name in texts if name != "reading"]
    return [(label, f"@{{{column}}}") for label, column in columns]
