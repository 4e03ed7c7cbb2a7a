"""A panel fitted to Matplotlib axes of any size and font, by measuring its texts. Lengths are in pixels."""

import itertools
import re
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.text import Text
from matplotlib.ticker import AutoLocator, MaxNLocator, ScalarFormatter
from matplotlib.transforms import IdentityTransform

from fstensor._jit import Array
from fstensor.plot.common import palette
from fstensor.plot.common.labels import FONT_SIZE, GAP, LINE_HEIGHT, FreeSpace, stacked, ticks_of
from fstensor.plot.common.marks import Axis, Labels, Line, Mark, Panel, Points, Tag
from fstensor.plot.common.text import short

# Points to the pixel of a mark's size.
POINT = 0.75
_MOST_LINES = 4
_MOST_TICKS = 8
_SAMPLE_LENGTH = 22
_SWATCH_LENGTH = 9


class _Label(NamedTuple):
    text: Text
    tag: Tag
    place: str
    is_of_cut: bool


class _Stroke(NamedTuple):
    """A leader, a swatch of the key, or a sample of a curve's dashes. Its width is in points."""

    ends: Any
    colour: Any = "0.55"
    width: float = 0.5
    dashes: Any = "-"


class _TicksUpTo(MaxNLocator):
    """Round ticks, with none in the margin that holds the curves' labels."""

    def __init__(self, axis: Axis, length: int) -> None:
        self.count = min(length // 40, _MOST_TICKS)
        super().__init__(self.count, steps=[1, 2, 5, 10], integer=axis.name == "m")
        self.end = np.inf if axis.end is None else axis.end

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        self.set_params(nbins=self.count, min_n_ticks=min(self.count, 2))
        return [tick for tick in super().tick_values(vmin, vmax) if tick <= self.end]


class Fitting(Artist):
    """What fstensor has drawn in one Axes.

    It is an artist so that it can place the labels anew at each drawing, whatever the user has done to the
    size or the limits of the axes meanwhile.

    Attributes:
        drawn: Each mark other than labels, with its artist.
        dashes: In print, the line style that stands for each colour of curve.
    """

    zorder = -np.inf
    axes: Axes

    def __init__(self, axes: Axes) -> None:
        super().__init__()
        self.panels: list[Panel] = []
        self.drawn: list[tuple[Mark, Any]] = []
        self.dashes: dict[str, Any] = {}
        self._labels: list[_Label] = []
        self._unwrapped: dict[str, str] = {}
        self._widened_to: float | None = None
        self._strokes = LineCollection([], transform=IdentityTransform(), clip_on=False, in_layout=False)
        self.set_in_layout(False)
        axes.add_artist(self)
        axes.add_collection(self._strokes, autolim=False)

    @staticmethod
    def of(axes: Axes) -> "Fitting | None":
        return next((artist for artist in axes.artists if isinstance(artist, Fitting)), None)

    def add(self, panel: Panel, mark: Mark, artist: Any) -> None:
        """Take charge of a mark that has just been drawn. The artist of labels is a list of texts."""
        if not any(panel is other for other in self.panels):
            self.panels.append(panel)
            self._set_ticks(panel)
            self.finish_frame()
        if isinstance(mark, Labels):
            for text in artist:
                text.set(parse_math=False, usetex=False, clip_on=False)
            if [text.get_text() for text in artist if text.get_visible()] == mark.texts:  # else edited
                pairs = zip(artist, mark.tags, strict=True)
                self._labels += [_Label(text, tag, mark.place, mark.role == "Cut") for text, tag in pairs]
        elif mark.role in ("Leaders", "Swatch"):
            artist.remove()
        else:
            name = getattr(mark, "name", "").replace("$", r"\$")
            is_new = all(name != other.get_label() for _, other in self.drawn)
            artist.set_label(name if name and is_new else "_nolegend_")
            self.drawn.append((mark, artist))

    def _set_ticks(self, panel: Panel) -> None:
        """Where the user has chosen none."""
        axes = self.axes
        for axis, wanted, length in zip(
            (axes.xaxis, axes.yaxis), (panel.x, panel.y), panel.size, strict=True
        ):
            locator = axis.get_major_locator()
            if isinstance(locator, _TicksUpTo):  # it serves another panel too
                locator.end = max(locator.end, np.inf if wanted.end is None else wanted.end)
            elif isinstance(locator, AutoLocator) and wanted.ticks is not None:
                _set_own_ticks(axis, wanted)
            elif isinstance(locator, AutoLocator) and axis.get_scale() == "linear":
                axis.set_major_locator(_TicksUpTo(wanted, length))
                if wanted.name == "m" and isinstance(axis.get_major_formatter(), ScalarFormatter):
                    axis.set_major_formatter("{x:,.0f}")

    def finish_frame(self) -> None:
        """Our title and axis labels hold the names in the data, and are literal. A user's may be maths."""
        axes = self.axes
        for text, ours in self._frame_texts():
            is_ours = text.get_text() in ours
            if any("$" in words for words in ours):
                text.set_parse_math(matplotlib.rcParams["text.parse_math"] and not is_ours)
            text.set_usetex(False if is_ours else None)
        for axis, wanted in ((axes.xaxis, self.panels[-1].x), (axes.yaxis, self.panels[-1].y)):
            if wanted.bare:
                axis.label.set_visible(False)
                axis.set_tick_params(label1On=False)

    def _frame_texts(self) -> list[tuple[Text, set[str]]]:
        """The title and the two axis labels, each with the words that the panels have for it."""
        return [
            (title_of(self.axes), {panel.title for panel in self.panels}),
            (self.axes.xaxis.label, {panel.x.label for panel in self.panels}),
            (self.axes.yaxis.label, {panel.y.label for panel in self.panels}),
        ]

    def least_height(self) -> float:
        """The height of axes in which every curve, group or unit that should be named can be."""
        places = [label.place for label in self._labels]
        lines = max(
            places.count("end") + places.count("key") + 1,
            2 * places.count("fixed"),
            *(len(panel.y.ticks or ()) + 1 for panel in self.panels),
        )
        return lines * LINE_HEIGHT * self._zoom()

    def fit(self) -> None:
        """Suit the texts, the ticks and the margin of labels to the present size of the axes."""
        axes = self.axes
        axes.apply_aspect()
        for label in self._labels:
            if label.text.get_fontsize() == POINT * FONT_SIZE:  # else the user has chosen it
                label.text.set_fontsize(self._tick_size())
        self._place_labels()
        self._widen()
        self._place_labels()
        for axis in (axes.xaxis, axes.yaxis):
            self._thin_ticks(axis)
        self._wrap_frame_texts()

    def _zoom(self) -> float:
        """The ratio of the labels' size to that for which the lengths in `labels` are given."""
        size = max((float(label.text.get_fontsize()) for label in self._labels), default=self._tick_size())
        return size * self.axes.figure.dpi / 72 / FONT_SIZE

    def _tick_size(self) -> float:
        return float(self.axes.yaxis.get_major_ticks(1)[0].label1.get_fontsize())

    def _end(self) -> float:
        """The x past which lie only labels."""
        return max(np.inf if panel.x.end is None else panel.x.end for panel in self.panels)

    def _widen(self) -> None:
        """Make the margin as wide as its labels. Beside limits of the user's own, they lie outside."""
        axes = self.axes
        texts = [label.text for label in self._labels if label.place in ("end", "key")]
        left, right = axes.get_xlim()
        ours = right in (self._widened_to, *(panel.x.limits[1] for panel in self.panels))
        if not texts or not ours or not left < self._end() < right:
            return
        margin = max(text.get_window_extent().x1 for text in texts) - self._margin_start() + 2
        share = max(1 - margin / axes.bbox.width, 0.3)
        scale = axes.xaxis.get_transform()
        start, end = scale.transform(np.array([left, self._end()]))
        self._widened_to = float(scale.inverted().transform(np.array([start + (end - start) / share]))[0])
        axes.set_xlim(left, self._widened_to)
        axes.apply_aspect()

    def _margin_start(self) -> float:
        left, right = self.axes.get_xlim()
        end = self._end() if left < self._end() < right else right
        return float(self.axes.transData.transform((end, self.axes.get_ylim()[1]))[0])

    def _thin_ticks(self, axis: Any) -> None:
        locator = axis.get_major_locator()
        wanted = getattr(self.panels[-1], axis.axis_name)
        if isinstance(locator, _TicksUpTo):
            is_x = axis.axis_name == "x"
            length = self.axes.bbox.width if is_x else self.axes.bbox.height
            locator.count = int(np.clip(length / self._zoom() / (36 if is_x else 22), 3, _MOST_TICKS))
            while locator.count > 1 and self._ticks_collide(axis):
                locator.count -= 1
        elif wanted.ticks and set(axis.get_majorticklocs()) <= set(wanted.ticks):
            # Every level of a factor should be named, but not every date.
            if axis.axis_name == "x" and not wanted.of_dates and self._ticks_collide(axis):
                axis.set_tick_params(labelrotation=90)
            for stride in range(1, len(wanted.ticks) + 1):
                _set_own_ticks(axis, wanted, stride)
                if not self._ticks_collide(axis):
                    break

    def _ticks_collide(self, axis: Any) -> bool:
        low, high = sorted(axis.get_view_interval())
        along = "xy".index(axis.axis_name)
        texts = [text for text in axis.get_ticklabels() if low <= text.get_position()[along] <= high]
        room = (3, 0)[along] * self._zoom()
        boxes = [text.get_window_extent().padded(room) for text in texts]
        return any(one.overlaps(other) for one, other in itertools.pairwise(boxes))

    def _wrap_frame_texts(self) -> None:
        axes = self.axes
        # A power of ten may stand at the end of the line that holds the label of x.
        power = axes.xaxis.get_offset_text()
        taken = 2.2 * power.get_window_extent().width if power.get_text() else 0
        rooms = (axes.bbox.width, axes.bbox.width - taken, axes.bbox.height)
        for (text, ours), room in zip(self._frame_texts(), rooms, strict=True):
            words = self._unwrapped.get(text.get_text(), text.get_text())
            if words in ours:
                _wrap(text, words, room + 5 * self._zoom(), _MOST_LINES)
            elif "$" not in words and "\n" not in words:
                _wrap(text, words, room + 5 * self._zoom(), len(words))
            self._unwrapped[text.get_text()] = words

    def draw(self, renderer: Any) -> None:
        for label in self._labels:
            # A text is measured by the renderer that it last met, which may have another resolution.
            label.text.set_visible(True)
            label.text.get_window_extent(renderer)
        self._place_labels()

    def _place_labels(self) -> None:
        self._place_cuts()
        if not self._labels:
            return
        for text, tag, place, _ in self._labels:
            text.set_visible(True)
            _shorten(text, tag.text, (0.95 if place == "fixed" else 0.5) * self.axes.bbox.width)
        strokes = self._place_in_margin() + self._place_inside()
        self._strokes.set_linestyle("solid")  # or the old and the new lists would be cycled together
        self._strokes.set(
            segments=[stroke.ends for stroke in strokes],
            color=[stroke.colour for stroke in strokes],
            linewidth=[stroke.width for stroke in strokes] or 0,
            linestyle=[stroke.dashes for stroke in strokes] or "solid",
        )

    def _place_cuts(self) -> None:
        """Keep the marks of what is cut at the edge, and only while it is cut."""
        low, high = sorted(self.axes.get_ylim())
        for mark, artist in self.drawn:
            if isinstance(mark, Points) and mark.peaks is not None:
                pixels = self.axes.transData.transform(
                    np.column_stack([mark.x, np.clip(mark.peaks, low, high)])
                )
                inset = 3 * self._zoom()
                pixels[:, 1] = np.clip(pixels[:, 1], self.axes.bbox.y0 + inset, self.axes.bbox.y1 - inset)
                is_cut = (mark.peaks < low) | (mark.peaks > high)
                artist.set_offsets(self.axes.transData.inverted().transform(pixels)[is_cut])

    def _place_in_margin(self) -> list[_Stroke]:
        """Stack the curves' labels and the key."""
        box = self.axes.bbox
        zoom = self._zoom()
        start = self._margin_start()
        labels = [label for label in self._labels if label.place in ("end", "key")]
        line = max([LINE_HEIGHT * zoom, *(1.05 * label.text.get_window_extent().height for label in labels)])
        shown: list[_Label] = []
        spots: list[Any] = []
        for number, label in enumerate(labels):
            spot = (start, box.y1 - number) if label.place == "key" else self._last_in_view(label.tag)
            label.text.set_visible(spot is not None and len(shown) + 1 <= box.height / line)
            if label.text.get_visible():
                shown.append(label)
                spots.append(spot)
        if not shown:
            return []
        across, up = np.transpose(spots)
        heights = box.y0 + stacked(up - box.y0, box.height, line)
        up = np.clip(up, box.y0, box.y1)
        # Leaders cannot tell apart curves that end together.
        of_curves = np.sort(up[[label.tag.colour in self.dashes for label in shown]])
        needs_samples = (np.diff(of_curves) < line / 4).any()
        strokes = []
        for (text, tag, place, _), x_end, y_end, y in zip(shown, across, up, heights, strict=True):
            x = start + GAP * zoom
            if place == "end":
                strokes.append(_Stroke([(x_end + 2 * zoom, y_end), (x - 2 * zoom, y)]))
            if needs_samples and tag.colour in self.dashes:
                ends = [(x, y), (x + _SAMPLE_LENGTH * zoom, y)]
                strokes.append(_Stroke(ends, self._colour_drawn(tag), 1.0, self.dashes[tag.colour]))
                x += (_SAMPLE_LENGTH + 3) * zoom
            elif place == "key" and tag.colour != palette.INK:  # which is that of the key's heading
                ends = [(x, y), (x + _SWATCH_LENGTH * zoom, y)]
                strokes.append(_Stroke(ends, self._colour_drawn(tag), 0.8 * float(text.get_fontsize())))
                x += (_SWATCH_LENGTH + 4) * zoom
            self._move(text, np.array([x, y]))
        return strokes

    def _colour_drawn(self, tag: Tag) -> Any:
        """That which the tag's curve or points have now."""
        for mark, artist in self.drawn:
            if isinstance(mark, Line | Points) and mark.name == tag.text:
                return artist.get_color() if isinstance(mark, Line) else artist.get_facecolor()[0]
        return tag.colour

    def _last_in_view(self, tag: Tag) -> Array | None:
        """The pixel of the curve's point that is farthest right within the width of the axes."""
        assert tag.curve is not None
        box = self.axes.bbox
        pixels = self.axes.transData.transform(tag.curve)
        pixels = pixels[(pixels[:, 0] >= box.x0 - 1) & (pixels[:, 0] <= box.x1 + 1)]
        return pixels[pixels[:, 0].argmax()] if len(pixels) else None

    def _place_inside(self) -> list[_Stroke]:
        """Place the labels of points, and the fixed ones."""
        box = self.axes.bbox
        zoom = self._zoom()
        frame = np.array([self._margin_start() - box.x0, box.height]) / zoom

        def in_frame(points: Any) -> Array:
            return (self.axes.transData.transform(points) - box.p0) / zoom

        clouds = [artist.get_offsets() for mark, artist in self.drawn if isinstance(mark, Points)]
        lines = [in_frame(artist.get_xydata()) for mark, artist in self.drawn if isinstance(mark, Line)]
        space = FreeSpace(frame, in_frame(np.vstack([np.empty((0, 2)), *clouds])), lines)
        strokes = []
        fixed: list[Any] = []
        for text, tag, place, is_of_cut in self._labels:
            spot = in_frame((tag.x, tag.y))
            if is_of_cut:
                spot[1] = np.clip(spot[1], 0, frame[1])
            is_in_view = bool(((spot >= -1) & (spot <= frame + 1)).all())
            if place == "fixed":
                text.set_position((tag.x, tag.y))
                extent = text.get_window_extent()
                text.set_visible(is_in_view and not extent.count_overlaps(fixed))
                if text.get_visible():
                    fixed.append(extent)
            elif place == "point":
                size = np.array(text.get_window_extent().size) / zoom + 2
                found = space.beside(spot, size) if is_in_view else None
                text.set_visible(found is not None)
                if found is not None:
                    start, leader = found
                    self._move(text, box.p0 + zoom * start + np.array([zoom, 0]))
                    if leader is not None:
                        strokes.append(_Stroke(box.p0 + zoom * leader, "0.3"))
        return strokes

    def _move(self, text: Text, pixel: Array) -> None:
        text.set_position(tuple(self.axes.transData.inverted().transform(pixel)))


def _set_own_ticks(axis: Any, wanted: Axis, stride: int = 1) -> None:
    ticks = ticks_of(wanted, None)
    axis.set_ticks(list(ticks)[::stride], list(ticks.values())[::stride], parse_math=False, usetex=False)


def _length(text: Text, words: str) -> float:
    """Along its line. The text is left with these words."""
    text.set_text(words)
    extent = text.get_window_extent()
    return float(extent.height if text.get_rotation() == 90 else extent.width)


def _shorten(text: Text, words: str, room: float) -> None:
    most = len(words)
    while (length := _length(text, short(words, most))) > room and most > 8:
        most = max(8, min(most - 1, int(most * room / length)))


def _wrap(text: Text, words: str, room: float, most_lines: int) -> None:
    """Break at spaces, after underscores and the like, or failing those anywhere."""
    if not words or not text.get_visible():
        return
    lines = [""]
    # An equation such as "λ = 1" is one word.
    for word in re.findall(r"(?:\S = |[^ _./])*[ _./]*", words):
        for piece in [word] if _length(text, word.rstrip()) <= room else word:
            if lines[-1] and _length(text, (lines[-1] + piece).rstrip()) > room:
                lines.append("")
            lines[-1] += piece
    if len(lines) > most_lines:
        lines[most_lines - 2 : -1] = [lines[most_lines - 2][:-1] + "…"]
    text.set_text("\n".join(line.rstrip() for line in lines))


def title_of(axes: Axes) -> Text:
    """Of the three titles that axes have, the one at the place that the user's settings give."""
    titles = [one for one in axes.get_children() if isinstance(one, Text) and one not in axes.texts]
    place = matplotlib.rcParams["axes.titlelocation"]
    return next((title for title in titles if title.get_horizontalalignment() == place), axes.title)


def fitting_of(axes: Axes) -> Fitting:
    """That of these axes, which is made on first use."""
    return Fitting.of(axes) or Fitting(axes)
