"""What the plots of points share: which units to draw, and which to name."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.dataset.records import one_search
from fstensor.plot.common import palette
from fstensor.plot.common.labels import with_point_labels
from fstensor.plot.common.marks import Mark, Panel, Points, Tag
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain

_MOST_POINTS = 1500
_MOST_NAMED = 10
_EXTREMES = 5
_FEW_RINGED = 30
# By side. Each points to where the true value lies.
_CENSORED_MARKERS = {-1: "inverted_triangle", 1: "triangle"}


def even_sample(rows: Array, most: int = _MOST_POINTS) -> Array:
    """A sample that is the same in every figure. A stride could fall in step with a design."""
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def rows_to_draw(scene: Scene, hypothesis: int, columns: list[Array]) -> Array:
    """All the units, or a sample with the last to join, the flagged and each column's extremes."""
    sample = even_sample(np.arange(scene.state.n))
    if len(sample) == scene.state.n:
        return sample
    ends = [*range(_EXTREMES), *range(-_EXTREMES, 0)]
    extremes = [
        np.argpartition(np.nan_to_num(column, nan=np.nanmedian(column)), ends)[ends] for column in columns
    ]
    notable = [scene.last_to_join(hypothesis, 20), scene.followed]
    return np.unique(np.concatenate([sample, *notable, *extremes]))


def sample_note(scene: Scene) -> str:
    return f"{_MOST_POINTS:,} units sampled" if scene.state.n > _MOST_POINTS else ""


def readings(given: Array | None, rows: Array) -> list[str] | None:
    """These rows of a column in words, if it holds levels or dates, which are drawn as numbers."""
    if given is None or given.dtype.kind in "fiu":
        return None
    return [plain(value) for value in pd.Series(given[rows])]


def rings(
    x: Array, y: Array, rows: Array, size: float = 10, role: str = "Outliers", given: Array | None = None
) -> list[Mark]:
    """Rings around these rows of the columns x and y. `given` is x as the user has it."""
    if not len(rows):
        return []
    size *= 1 if len(rows) <= _FEW_RINGED else 0.6
    colour = palette.MARKED if role == "Outliers" else palette.INK
    return [
        Points(x[rows], y[rows], colour, role, rows, size=size, hollow=True, readings=readings(given, rows))
    ]


def censoring(scene: Scene, hypothesis: int) -> Array:
    """(n,): the side on which each unit of the scene's replicate is censored, or 0."""
    state = scene.state
    if not state.model.can("censoring"):
        return np.zeros(state.n, dtype=np.int8)
    return state.bound.censoring(one_search(state, hypothesis, scene.replicate)[1][0])


def with_censoring(scene: Scene, hypothesis: int, panel: Panel) -> Panel:
    """The panel with the dots of censored units turned into triangles, and a word on them in its title."""
    side = censoring(scene, hypothesis)
    if not side.any():
        return panel
    marks: list[Mark] = []
    for mark in panel.marks:
        if not isinstance(mark, Points) or mark.rows is None or mark.role == "Outliers":
            marks.append(mark)
            continue
        for sign in np.unique(side[mark.rows]).tolist():
            (at,) = np.nonzero(side[mark.rows] == sign)
            words = mark.readings and [mark.readings[i] for i in at]
            part = replace(mark, x=mark.x[at], y=mark.y[at], rows=mark.rows[at], readings=words)
            if sign:
                marker = _CENSORED_MARKERS[sign]
                part = replace(
                    part, role="Censored", colour=palette.GREY, marker=marker, size=1.2 * mark.size
                )
            marks.append(part)
    return replace(panel, marks=marks, title=", ".join(filter(None, [panel.title, "triangles: censored"])))


def with_names(scene: Scene, panel: Panel, x: Array, y: Array, rows: Array) -> Panel:
    """Names the first few `rows` of the columns x and y."""
    rows = pd.unique(rows)[:_MOST_NAMED]
    names = scene.names(rows)
    tags = [Tag(x[row], y[row], name, palette.INK) for row, name in zip(rows, names, strict=True)]
    return with_point_labels(panel, tags)
