"""What the page is made of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from fstensor.errors import InputError
from fstensor.plot.marks import Chart
from fstensor.plot.text import plain


class Table(NamedTuple):
    """A cell is text, or a list of rows of the data, which the page makes into buttons."""

    name: str
    header: list[str]
    rows: list[list[Any]]  # the first cell heads its row
    legend: tuple[tuple[str, str], ...] = ()  # what the columns mean
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Figure:
    """With neither chart nor table, the caption says why."""

    heading: str
    caption: str
    chart: Chart | None = None
    table: Table | None = None
    folded: bool = False  # drawn when the reader opens it


@dataclass(frozen=True)
class Section:
    heading: str
    figures: list[Figure]


def figure(heading: str, caption: str, make: Callable[[], Chart | Table], folded: bool = False) -> Figure:
    try:
        made = make()
    except InputError as error:
        return Figure(heading, f"Not drawn. {plain(error)}", folded=folded)
    if isinstance(made, Table):
        return Figure(heading, caption, table=made, folded=folded)
    return Figure(heading, caption, chart=made, folded=folded)
