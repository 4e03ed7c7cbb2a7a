"""HoloViews figures drawn into Matplotlib axes, and from there into files and notebooks.

HoloViews draws each panel, so that whatever the user has composed or restyled is drawn too. In a notebook
our figures display as images, which need no set-up, scripts or network, until `hv.extension` is called.
"""

import base64
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import holoviews as hv
import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fstensor.errors import InputError, listed, warn
from fstensor.plot.backends import static, styles
from fstensor.plot.backends.elements import AXES_SHARE, Options, add_legend, given_options, origins
from fstensor.plot.backends.fitting import POINT, Fitting, title_of
from fstensor.plot.backends.layout import PIXELS_PER_INCH, Grid, Size
from fstensor.plot.common.files import image_format
from fstensor.plot.common.marks import HALF

_PANELS = (hv.Element, hv.Overlay, hv.NdOverlay)
_LAYOUTS = (hv.Layout, hv.NdLayout)
_DISPLAY_HOOK = "fstensor"
_SHARPNESS = 2  # image pixels to one of the screen
_SIDES = ("top", "bottom", "left", "right")
_TICK_SWITCHES = ("gridOn", *_SIDES, *(f"label{side}" for side in _SIDES))

# Bokeh's options that mean nothing on paper, and those that give the size of a panel.
_INTERACTIVE = {"hooks", "tools", "active_tools", "default_tools", "toolbar", "responsive", "shared_axes"}
_LENGTHS = (("width", "frame_width"), ("height", "frame_height"))


def _in_points(size: Any) -> Any:
    """A font size of Bokeh's, such as "12pt", or a dictionary of them."""
    if isinstance(size, dict):
        return {key: _in_points(value) for key, value in size.items()}
    if isinstance(size, str) and size.endswith(("pt", "px")):
        return float(size[:-2]) * (POINT if size.endswith("px") else 1)
    return size


# Matplotlib's names and values for options of Bokeh's, where they differ.
_TRANSLATIONS: dict[str, tuple[str, Callable[[Any], Any] | None]] = {
    "line_color": ("color", None),
    "text_color": ("color", None),
    "fill_color": ("facecolor", None),
    "line_dash": ("linestyle", lambda dash: dash if isinstance(dash, str) else (0, tuple(dash))),
    "line_width": ("linewidth", lambda width: POINT * width),
    "size": ("s", lambda size: (POINT * size) ** 2),
    "marker": ("marker", lambda name: static.MARKERS.get(name, name)),
    "fontsize": ("fontsize", _in_points),
    "text_font_size": ("size", _in_points),
}


def draw(figure: Any, ax: Any, style: str) -> Any:
    """Draw into the user's axes, or with None into a new figure of pyplot's, and return the axes."""
    figure = _for_matplotlib(figure, "draw")
    cells, columns = _cells(figure)
    if ax is None:
        with styles.defaults(style):
            axes = _draw_grid(pyplot.figure(layout="none"), figure, style)
        return axes[0] if len(cells) == 1 else np.array(axes)
    if isinstance(ax, Axes) and len(cells) > 1:
        return np.array(_draw_grid(ax, figure, style))
    given = list(np.ravel(ax))
    panels = [cell for cell in cells if cell is not None]
    if not all(isinstance(one, Axes) for one in given):
        raise InputError(f"ax takes Matplotlib axes, or a list or array of them, not {type(ax).__name__}.")
    if len(given) < len(panels):
        raise InputError(
            f"This figure has {len(panels)} panels, in {columns} columns, but ax has {len(given)} axes. "
            "Give one for each panel, or a single one to be divided."
        )
    if len(given) >= len(cells):  # they have the shape of a matrix, with its empty cells
        for axes, cell in zip(given, cells, strict=False):
            axes.set_visible(cell is not None)
        given = [axes for axes, cell in zip(given, cells, strict=False) if cell is not None]
    _draw_panels(panels, given[: len(panels)], style, lambda: _fit_each(given))
    return ax


def save(figure: Any, target: Path, style: str, width_mm: float | None, dpi: float | None) -> Path:
    with styles.defaults(style):
        drawn, options = _rendered(
            _for_matplotlib(figure, "save"), image_format(target), dpi, style, width_mm
        )
        if width_mm is not None:
            matplotlib.rcParams["savefig.bbox"] = None  # cropping would change the width
        return static.write(drawn, target, dpi=dpi, **options)


def _rendered(
    figure: Any, kind: str, dpi: float | None, style: str = "screen", width_mm: float | None = None
) -> tuple[Figure, Options]:
    """A new Matplotlib figure for a file of this format, and the options with which to save it."""
    if style == "screen" and width_mm is None and (_layout_changes(figure) or not _is_grid(figure)):
        with _pyplot_kept():
            return hv.render(figure, backend="matplotlib"), {"bbox_inches": "tight"}
    drawn = static.new_figure(kind, dpi)
    _draw_grid(drawn, figure, style, width_mm)
    return drawn, {}


def _draw_grid(host: Figure | Axes, figure: Any, style: str, width_mm: float | None = None) -> list[Axes]:
    cells, columns = _cells(figure)
    if unused := _layout_changes(figure):
        warn(f"The panels are laid out to fit, so the layout's {listed(unused)} has no effect.")
    grid = Grid(host, [None if cell is None else _size(cell) for cell in cells], columns, width_mm)
    title = _users_options(figure, "matplotlib").get("title", figure.label) if len(cells) > 1 else ""
    _draw_panels([cell for cell in cells if cell is not None], grid.axes, style, lambda: grid.arrange(title))
    return grid.axes


def _fit_each(axes: list[Axes]) -> None:
    for fitting in filter(None, map(Fitting.of, axes)):
        fitting.fit()


def _draw_panels(panels: list[Any], given: list[Axes], style: str, arrange: Callable[[], None]) -> None:
    """`arrange` is called once all are drawn, and settles the sizes of the axes."""
    dashes: dict[str, int] = {}
    drawn = []
    for panel, axes in zip(panels, given, strict=True):
        before = set(axes.get_children())
        with _pyplot_kept(), _axes_kept(axes, _users_options(panel, "matplotlib")):
            plot = hv.renderer("matplotlib").get_plot(
                panel, fig=axes.figure, axis=axes, subplot=True, show_frame=True, sublabel_format=""
            )
        added = {artist for artist in axes.get_children() if artist not in before}
        for artist in added:  # HoloViews counts from 0, which is under the grid
            artist.set_zorder(artist.get_zorder() + Line2D.zorder)
        fitting = Fitting.of(axes)
        marks = [(mark, artist) for mark, artist in fitting.drawn if artist in added] if fitting else []
        if style == "print":
            styles.to_grey(added)
        if fitting and marks:
            fitting.finish_frame()
            if fitting.panels[-1].same_scale:
                axes.set_aspect("equal")
            if style == "print":
                styles.for_print(fitting, marks, dashes)
            drawn.append((panel, plot, fitting, marks))
    arrange()
    for panel, plot, fitting, marks in drawn:
        styles.scale_marks(fitting, marks, style)
        if _users_options(panel, "matplotlib").get("show_legend"):
            add_legend(plot)


@contextmanager
def _pyplot_kept() -> Iterator[None]:
    """HoloViews switches pyplot's interactive mode off."""
    was_interactive = pyplot.isinteractive()
    try:
        yield
    finally:
        if was_interactive:
            pyplot.ion()


@contextmanager
def _axes_kept(axes: Axes, options: Options) -> Iterator[None]:
    """Undo what HoloViews does to the settings of the axes, other than by these options of the user's."""
    aspect = axes.get_aspect()
    pair = (axes.xaxis, axes.yaxis)
    ticks = [axis.get_tick_params() for axis in pair]
    texts = {"title": title_of(axes), "xlabel": axes.xaxis.label, "ylabel": axes.yaxis.label}
    words = {name: (text.get_text(), text.get_fontproperties().copy()) for name, text in texts.items()}
    is_new = Fitting.of(axes) is None
    shared = (axes.get_shared_x_axes(), axes.get_shared_y_axes())
    limits = [axes.get_xlim(), axes.get_ylim()]
    are_set = [not axes.get_autoscalex_on(), not axes.get_autoscaley_on()]
    are_ours = [any(map(Fitting.of, group.get_siblings(axes))) for group in shared]
    yield
    if options.get("aspect") != "equal" and "data_aspect" not in options:
        axes.set_aspect(aspect)
    if "show_frame" in options:
        axes.spines[["top", "right"]].set_visible(options["show_frame"])
    for name, text in texts.items():
        if words[name][0] and is_new and name not in options:
            text.set(text=words[name][0], fontproperties=words[name][1])
    for number, (letter, axis) in enumerate(zip("xy", pair, strict=True)):
        kept = {key: value for key, value in ticks[number].items() if key in _TICK_SWITCHES}
        if "show_grid" in options:
            kept.pop("gridOn", None)
        if f"{letter}axis" not in options:
            axis.set_tick_params(**kept)
        if are_set[number] and f"{letter}lim" not in options:
            # The user's limits stand. Those of an earlier panel on the same axis grow to hold this one.
            both = (*limits[number], *axis.get_view_interval())
            axes.set(**{f"{letter}lim": (min(both), max(both)) if are_ours[number] else limits[number]})


def _is_grid(figure: Any) -> bool:
    """Whether the figure is one panel or a layout of panels, each of which needs only plain axes."""

    def is_plain(element: Any) -> bool:
        options = element.opts.get("plot", "matplotlib").kwargs
        return not (
            isinstance(element, hv.core.Element3D) or options.get("projection") or options.get("colorbar")
        )

    cells = figure.values() if isinstance(figure, hv.Layout) else [figure]
    are_panels = all(isinstance(cell, (*_PANELS, hv.Empty)) for cell in cells)
    return are_panels and all(figure.traverse(is_plain, [hv.Element]))


def _cells(figure: Any) -> tuple[list[Any], int]:
    """The panels row by row, with None for an empty cell, and the number of columns."""
    if not _is_grid(figure):
        raise InputError(
            "This figure holds more than plain panels, such as a colour bar or an NdLayout. "
            "plot.save writes it, without style= and width_mm=."
        )
    if not isinstance(figure, hv.Layout):
        return [figure], 1
    return [None if isinstance(cell, hv.Empty) else cell for cell in figure.values()], figure.shape[1]


def _size(panel: Any) -> Size:
    """In pixels: that for which it was made, unless the user's options give another."""
    own = origins(panel)
    width, height = own[0].panel.size if own else HALF
    options = _users_options(panel, "matplotlib")
    inches = options.get("fig_inches")
    side = max(width, height) if inches is None else max(filter(None, np.ravel(inches))) * PIXELS_PER_INCH
    side *= (1 if inches is None else AXES_SHARE) * options.get("fig_size", 100) / 100
    aspect = options.get("aspect", width / height)
    aspect = float(aspect) if isinstance(aspect, Real) else 1.0
    size = [side * min(aspect, 1), side / max(aspect, 1)]
    for number, names in enumerate(_LENGTHS):
        for name in names:
            size[number] = _users_options(panel, "bokeh").get(name) or size[number]
    return size[0], size[1]


def _layout_changes(figure: Any) -> list[str]:
    """The user's options that only HoloViews' own layout of panels can follow."""
    return (
        sorted(_users_options(figure, "matplotlib").keys() - {"title"})
        if isinstance(figure, _LAYOUTS)
        else []
    )


def _users_options(figure: Any, backend: str) -> Options:
    """Of this element, overlay or layout itself."""
    ours = given_options(figure, backend)
    options = figure.opts.get(backend=backend, defaults=False).kwargs
    return {name: value for name, value in options.items() if repr(value) != repr(ours.get(name))}


def _for_matplotlib(figure: Any, method: str) -> Any:
    """With the user's options for Bokeh carried over, since `.opts` gives them to Bokeh by default."""
    if not isinstance(figure, (*_PANELS, *_LAYOUTS)):
        raise InputError(f"{method} takes a HoloViews figure first, not {type(figure).__name__}.")
    unknown = set()

    def translated(part: Any) -> Any:
        options = {}
        for name, value in _users_options(part, "bokeh").items():
            if name in _INTERACTIVE or name.startswith("hover_") or any(name in pair for pair in _LENGTHS):
                continue
            own_name, convert = _TRANSLATIONS.get(name, (name, None))
            groups = hv.Store.options(backend="matplotlib")[type(part).__name__].groups.values()
            if any(own_name in group.allowed_keywords for group in groups):
                options[own_name] = convert(value) if convert else value
            else:
                unknown.add(name)
        if options:
            options |= _users_options(part, "matplotlib")
        return part.opts(backend="matplotlib", clone=True, **options) if options else part

    figure = figure.map(translated, [*_PANELS, *_LAYOUTS])
    if unknown:
        warn(f'Matplotlib has no option {listed(sorted(unknown))}. Give its own with backend="matplotlib".')
    return figure


def _display_as_image(figure: Any) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """A notebook's data and metadata for one of our figures, unless `hv.extension` has taken over."""
    hooks = hv.Store._display_hooks
    if any(hooks[group] for group in hooks if group != _DISPLAY_HOOK) or not origins(figure):
        return None
    image = io.BytesIO()
    dpi = _SHARPNESS * PIXELS_PER_INCH
    with styles.defaults("screen"):
        drawn, options = _rendered(_for_matplotlib(figure, "display"), "png", dpi)
        drawn.savefig(image, format="png", dpi=dpi, **options)
    width = int.from_bytes(image.getvalue()[16:20]) // _SHARPNESS  # from the PNG's header
    return {"image/png": base64.b64encode(image.getvalue()).decode()}, {"image/png": {"width": width}}


def display_as_images() -> None:
    """A hook, unlike a subclass, also serves what `+` and `*` make."""
    for kind in (hv.Overlay, hv.Layout, hv.Element):
        hv.Store.set_display_hook(_DISPLAY_HOOK, kind, _display_as_image)
