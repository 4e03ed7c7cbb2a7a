"""A figure as plain data. `charts` decides what is drawn; `backends` and the report only draw it.

A Chart holds Panels, and a Panel holds marks. A mark's `rows` are the positions of the units that it shows,
by which the report links its figures.
"""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from fstensor._jit import Array

Limits = tuple[float, float]
# The plotting area in pixels, for which labels are laid out.
WIDE = (600, 360)
HALF = (380, 250)
SMALL = (210, 210)
CELL = (170, 170)


@dataclass(frozen=True)
class Joins:
    """For each point of a curve: who joined and left at that step in words, and the rows that joined."""

    notes: list[str]
    rows: list[list[int]]


@dataclass(frozen=True)
class Line:
    """`role` and `name` become the group and label of the HoloViews element."""

    x: Array
    y: Array
    colour: str
    role: str
    name: str = ""
    width: float = 2.0
    dashed: bool = False
    joins: Joins | None = None
    row: int | None = None  # if it follows one unit


@dataclass(frozen=True)
class Paths:
    """Many lines in one style: `y` is (path, point), and `x` is that or (point,)."""

    x: Array
    y: Array
    colour: str
    role: str
    width: float = 1.0
    alpha: float = 1.0
    rows: Array | None = None

    def end_to_end(self) -> tuple[Array, Array]:
        """x and y of one line with a gap after each path, which is far quicker to draw."""
        gap = np.full((len(self.y), 1), np.nan)
        x = np.hstack([np.broadcast_to(self.x, self.y.shape), gap])
        y = np.hstack([self.y, gap])
        return x.ravel(), y.ravel()


@dataclass(frozen=True)
class Band:
    x: Array
    low: Array
    high: Array
    colour: str
    role: str
    name: str = ""
    alpha: float = 0.13


@dataclass(frozen=True)
class Points:
    x: Array
    y: Array
    colour: str
    role: str
    rows: Array | None  # None if the points are no units
    name: str = ""
    marker: str = "circle"
    size: float = 6.0
    hollow: bool = False
    readings: list[str] | None = None  # each x in words, where it stands for a level or a date
    peaks: Array | None = None  # the true heights, of points that mark where a curve leaves the panel


class Tag(NamedTuple):
    """A label that is wanted at a point, or at the end of a `curve` (point, 2)."""

    x: float
    y: float
    text: str
    colour: str
    curve: Array | None = None


@dataclass(frozen=True)
class Labels:
    """Each text starts at its x, and is centred on its y.

    They are placed for the panel's own size. Matplotlib, whose axes may have any size, places them again
    from their `tags`: in the margin at the curves' ends, there as a key, beside points, or where they are.
    """

    x: Array
    y: Array
    texts: list[str]
    colours: list[str]
    tags: list[Tag]
    place: Literal["end", "key", "point", "fixed"]
    role: str = "Labels"


Mark = Line | Paths | Band | Points | Labels


@dataclass(frozen=True)
class Axis:
    name: str  # an identifier, never the user's text
    label: str
    limits: Limits
    ticks: dict[float, str] | None = None  # None leaves them to the backend
    end: float | None = None  # past this lie only labels, so the axis is not ruled
    bare: bool = False  # another panel of its row or column carries the label and the numbers
    of_dates: bool = False


@dataclass(frozen=True)
class Panel:
    title: str
    x: Axis
    y: Axis
    marks: list[Mark] = field(default_factory=list)
    size: tuple[int, int] = WIDE
    same_scale: bool = False  # on both axes, as in a map


@dataclass(frozen=True)
class Chart:
    """Panels row by row. None leaves a cell empty."""

    panels: list[Panel | None]
    columns: int = 1

    @classmethod
    def of(cls, panels: list[Panel]) -> "Chart":
        """The panels in rows of up to three, or four of them in a square."""
        return cls([*panels], 2 if len(panels) == 4 else min(len(panels), 3))


def size_among(count: int) -> tuple[int, int]:
    """The size of each panel in a figure of `count` panels."""
    return WIDE if count == 1 else HALF
