"""The look of figures in Matplotlib: defaults that yield to the user's settings, and greyscale for print."""

import itertools
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import Collection
from matplotlib.colors import to_rgba_array
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Text

from fstensor._jit import Array
from fstensor.plot.backends.fitting import POINT, Fitting
from fstensor.plot.common import palette
from fstensor.plot.common.marks import Band, Line, Mark, Paths, Points

# Each group of settings is used only if the user has changed none of it.
_FRAME = {"axes.spines.top": False, "axes.spines.right": False, "axes.edgecolor": "0.45"}
_FONT_TYPE = {"pdf.fonttype": 42}  # journals refuse the Type 3 fonts that are Matplotlib's default
_DEFAULTS: dict[str, list[dict[Any, Any]]] = {
    "screen": [_FRAME, _FONT_TYPE, {"font.size": 9, "axes.titlesize": 10}, {"savefig.dpi": 144}],
    "print": [
        _FRAME | {"axes.edgecolor": "black"},
        _FONT_TYPE,
        {"font.size": 7.5, "axes.titlesize": 7.5},
        {"axes.linewidth": 0.6, "xtick.major.width": 0.6, "ytick.major.width": 0.6},
        {"xtick.major.size": 2.5, "ytick.major.size": 2.5, "xtick.major.pad": 2, "ytick.major.pad": 2},
        {"axes.labelpad": 2.5, "axes.titlepad": 4},
        {"savefig.dpi": 600},
    ],
}

# Matplotlib's own four, and then lengths of ink and of gap in turn, in widths of the line.
_PATTERNS = (
    (10, 2),
    (4, 1.3, 1, 1.3, 1, 1.3),
    (2.2, 2.2),
    (9, 1.5, 3, 1.5),
    (1, 3.5),
    (1, 1, 1, 3.5),
    (9, 1.3, 1, 1.3, 1, 1.3, 1, 1.3),
    (4, 4.5),
)
_DASHES = ("-", "--", ":", "-.", *((0, pattern) for pattern in _PATTERNS))
_GROUP_FILLS = ("black", "white", "0.6")
_LUMINANCE = np.array([0.299, 0.587, 0.114])
# In points.
_CURVE_WIDTH = 1.0
_THIN_WIDTH = 0.6
_EDGE_WIDTH = 0.35


def defaults(style: str) -> AbstractContextManager[None]:
    """A context with our settings for new figures, wherever the user has Matplotlib's own."""
    settings: dict[Any, Any] = {}
    for group in _DEFAULTS[style]:
        if all(matplotlib.rcParams[key] == matplotlib.rcParamsDefault[key] for key in group):
            settings |= group
    return matplotlib.rc_context(settings)


def scale_marks(fitting: Fitting, drawn: list[tuple[Mark, Any]], style: str) -> None:
    """Size the lines and dots for the style, for the axes, and by the user's settings for them."""
    line_scale, dot_scale = (
        matplotlib.rcParams[key] / matplotlib.rcParamsDefault[key]
        for key in ("lines.linewidth", "lines.markersize")
    )
    axes = fitting.axes
    # The size of the axes as a share of that for which the marks were made.
    shares = np.array(axes.bbox.size) * 72 / axes.figure.dpi / POINT / fitting.panels[-1].size
    dot_scale *= float(np.clip(shares.min() ** 0.7, 0.45, 1))
    for mark, artist in drawn:
        if isinstance(mark, Points) and mark.peaks is None:
            artist.set_sizes(artist.get_sizes() * dot_scale**2)
        elif isinstance(mark, Line | Paths) and artist.get_linewidth() == POINT * mark.width:
            width = POINT * mark.width
            if mark.role == "In subset":  # these bars must stay apart
                width *= min(shares[1], 1)
            elif style == "print":
                width = _CURVE_WIDTH if _is_curve(mark) else _THIN_WIDTH
            artist.set(linewidth=width * (line_scale if _is_curve(mark) else 1), solid_capstyle="butt")


def for_print(fitting: Fitting, drawn: list[tuple[Mark, Any]], dashes: dict[str, int]) -> None:
    """Turn what colours tell apart into dashes and fills.

    Args:
        dashes: The number of each colour's dashes. It grows, and serves all the panels of a figure.
    """
    curves = [mark for mark, _ in fitting.drawn if _is_curve(mark)]  # also those of earlier figures
    colours = [mark.colour for mark in curves if isinstance(mark, Line)] if len(curves) > 1 else []
    for colour in colours:
        fitting.dashes[colour] = _DASHES[dashes.setdefault(colour, len(dashes)) % len(_DASHES)]
    groups = list(dict.fromkeys(mark.name for mark, _ in drawn if isinstance(mark, Points) and mark.name))
    for mark, artist in drawn:
        if isinstance(mark, Band):
            # Pale tints may merge on paper, so envelopes that lie one in another get edges.
            is_nested = mark.role in ("Envelope", "Quantiles")
            artist.set(alpha=None, facecolor=("0.4", artist.get_alpha()), edgecolor="0.55")
            artist.set_linewidth(_EDGE_WIDTH if is_nested else 0)
        elif isinstance(mark, Points):
            artist.set(edgecolor="black", linewidth=_THIN_WIDTH if mark.hollow else _EDGE_WIDTH)
            if mark.name and not fitting.panels[-1].same_scale:  # in a map the shades have meaning
                artist.set_facecolor(_GROUP_FILLS[groups.index(mark.name) % len(_GROUP_FILLS)])
        elif isinstance(mark, Line) and mark.colour in colours:  # a curve, or the limits that go with it
            if mark.dashed or artist.get_linestyle() == "-":
                artist.set_linestyle(fitting.dashes[mark.colour])
            is_second_round = dashes[mark.colour] >= len(_DASHES)
            artist.set_color("0.45" if mark.dashed or is_second_round else "black")
        elif isinstance(mark, Line | Paths) and mark.colour not in (palette.GREY, palette.PALE):
            artist.set_color("black")


def to_grey(artists: Iterable[Artist]) -> None:
    """Take the colour from any artists, the user's own elements among them."""
    for artist in itertools.chain.from_iterable(artist.findobj() for artist in artists):
        if isinstance(artist, AxesImage | Collection) and artist.get_array() is not None:
            artist.set_cmap("Greys")
        elif isinstance(artist, Collection):
            artist.set(facecolor=_grey(artist.get_facecolor()), edgecolor=_grey(artist.get_edgecolor()))
        elif isinstance(artist, Patch):
            artist.set(facecolor=_grey(artist.get_facecolor())[0], edgecolor=_grey(artist.get_edgecolor())[0])
        elif isinstance(artist, Line2D):
            artist.set_color(tuple(_grey(artist.get_color())[0]))
        elif isinstance(artist, Text):
            artist.set_color("black")


def _is_curve(mark: Mark) -> bool:
    return isinstance(mark, Line) and mark.width > 1


def _grey(colours: Any) -> Array:
    """Greys (colour, RGBA) that are as light and as opaque as these colours."""
    rgba = to_rgba_array(colours).copy()
    rgba[:, :3] = np.minimum(rgba[:, :3] @ _LUMINANCE, 1)[:, None]
    return rgba
