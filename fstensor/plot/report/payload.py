"""Charts as the JSON that the page's script draws."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.plot.marks import Axis, Chart, Joins, Mark, Panel
from fstensor.plot.scene import Scene
from fstensor.plot.text import without_tex

# Decimal digits kept below the size of an axis's range: plenty to zoom in on.
_DIGITS = 6


def payload(scene: Scene, charts: list[Chart], other_rows: list[int]) -> dict[str, Any]:
    """Units go by row. `names` holds the label of every row that the page can show."""
    rows = set(other_rows)
    drawn = [
        {"columns": chart.columns, "panels": [panel and _panel(panel, rows) for panel in chart.panels]}
        for chart in charts
    ]
    return {"charts": drawn, "names": dict(zip(sorted(rows), scene.names(sorted(rows)), strict=True))}


def _panel(panel: Panel, rows: set[int]) -> dict[str, Any]:
    marks = [_mark(mark, panel, rows) for mark in panel.marks]
    return {
        "title": panel.title,
        "x": _axis(panel.x),
        "y": _axis(panel.y),
        "size": panel.size,
        "marks": marks,
    }


def _axis(axis: Axis) -> dict[str, Any]:
    ticks = None if axis.ticks is None else [(at, without_tex(text)) for at, text in axis.ticks.items()]
    return {
        "name": axis.name,
        "label": without_tex(axis.label),
        "limits": axis.limits,
        "ticks": ticks,
        "end": axis.end,
        "bare": axis.bare,
    }


def _mark(mark: Mark, panel: Panel, rows: set[int]) -> dict[str, Any]:
    """Adds the rows that it mentions to `rows`."""
    content: dict[str, Any] = {"kind": type(mark).__name__}
    for field in fields(mark):
        value = getattr(mark, field.name)
        if value is None:
            continue
        if isinstance(value, Joins):
            rows.update(row for step in value.rows for row in step)
            value = {"notes": value.notes, "rows": value.rows}
        elif field.name in ("row", "rows"):
            rows.update(np.ravel(value).tolist())
            value = np.asarray(value).tolist()
        elif isinstance(value, np.ndarray):
            value = _numbers(value, panel.x if field.name == "x" else panel.y)
        content[field.name] = value
    return content


def _numbers(values: Array, axis: Axis) -> list[Any]:
    if values.dtype.kind != "f":
        return values.tolist()
    decimals = _DIGITS - math.floor(math.log10(axis.limits[1] - axis.limits[0]))
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = values.round(decimals)
    return np.where(np.isfinite(rounded), rounded.astype(object), None).tolist()  # type: ignore[call-overload]
