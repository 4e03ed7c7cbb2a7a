"""The report's HTML page, with its charts as the JSON that its script draws."""

import importlib.util
import math
import os
from dataclasses import fields
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor._jit.progress import progress_bar
from fstensor._version import __version__
from fstensor.dataset.schema import DESCRIPTION
from fstensor.errors import InputError
from fstensor.inference.summary import Summary, summarise
from fstensor.plot.common.files import replacing, target_of
from fstensor.plot.common.labels import label_of, ticks_of
from fstensor.plot.common.marks import Axis, Chart, Joins, Mark, Panel
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain, without_tex
from fstensor.plot.report import tables
from fstensor.plot.report.sections import scene_of, sections

# Decimal digits kept below the size of an axis's range: plenty to zoom in on.
_DIGITS = 6


@progress_bar("Writing the report")
def write_report(
    ds: xr.Dataset,
    path: str | os.PathLike[str],
    summary: Summary | None = None,
    *,
    title: str | None = None,
    author: str | None = None,
    notes: str | None = None,
) -> Path:
    """Write the report of a Dataset. A caller that has its `summary` already can pass it."""
    target = target_of(path)
    stored = ds.encoding.get(DESCRIPTION, {})  # of a reopened archive
    heading = {
        "title": " ".join(_lines("title", stored.get("title") if title is None else title)).strip(),
        "author": " ".join(_lines("author", author)).strip(),
        "notes": "\n".join(_lines("notes", stored.get("notes") if notes is None else notes)).strip(),
    }
    summary = summary or summarise(ds)
    scene = scene_of(ds, summary)
    shown = sections(scene, summary)
    buttons = tables.named_units(scene, summary)
    figures = [figure for section in shown for figure in section.figures]
    lines = [*buttons, *(line for figure in figures if figure.table for line in figure.table.rows)]
    in_tables = [row for line in lines for cell in line if isinstance(cell, list) for row in cell]
    content = _charts_as_data(scene, [figure.chart for figure in figures if figure.chart], in_tables)
    page = template("page.html").render(
        **heading,
        description=plain(summary.description),
        answer=[plain(sentence) for sentence in summary.answer],
        cautions=[plain(sentence) for sentence in summary.cautions],
        sections=shown,
        buttons=buttons,
        content=content,
        style=resource("page.css"),
        scripts=[*_bokeh_scripts(), *map(resource, ("draw.js", "link.js", "layout.js"))],
        version=__version__,
    )
    with replacing(target) as draft:
        draft.write_text(page, encoding="utf-8")
    return target


def _lines(argument: str, text: str | None) -> list[str]:
    if text is not None and not isinstance(text, str):
        raise InputError(f"{argument} must be text, not {type(text).__name__}.")
    return [plain(line) for line in (text or "").expandtabs(4).splitlines()]


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string(resource(name))


def resource(name: str) -> str:
    return resources.files("fstensor.plot.report").joinpath(name).read_text(encoding="utf-8")


def _bokeh_scripts() -> list[str]:
    """BokehJS from the installed package, which is only located: importing it takes half a second."""
    spec = importlib.util.find_spec("bokeh")
    assert spec is not None and spec.origin is not None
    folder = Path(spec.origin).parent / "server" / "static" / "js"
    return [(folder / name).read_text(encoding="utf-8") for name in ("bokeh.min.js", "bokeh-api.min.js")]


def _charts_as_data(scene: Scene, charts: list[Chart], other_rows: list[int]) -> dict[str, Any]:
    """The charts, in which a unit is its row, and the label of every row that the page can show."""
    rows = set(other_rows)
    drawn = [
        {"columns": chart.columns, "panels": [panel and _panel_data(panel, rows) for panel in chart.panels]}
        for chart in charts
    ]
    return {"charts": drawn, "names": dict(zip(sorted(rows), scene.names(sorted(rows)), strict=True))}


def _panel_data(panel: Panel, rows: set[int]) -> dict[str, Any]:
    marks = [_mark_data(mark, panel, rows) for mark in panel.marks]
    return {
        "title": panel.title,
        "x": _axis_data(panel.x, panel.size[0], ticks_of(panel.x, panel.size[0])),
        "y": _axis_data(panel.y, panel.size[1], ticks_of(panel.y, None)),
        "size": panel.size,
        "same_scale": panel.same_scale,
        "marks": marks,
    }


def _axis_data(axis: Axis, length: int, ticks: dict[float, str]) -> dict[str, Any]:
    return {
        "name": axis.name,
        "label": without_tex(label_of(axis, length)),
        "whole_label": axis.label,
        "limits": axis.limits,
        "ticks": None if axis.ticks is None else [(at, without_tex(text)) for at, text in ticks.items()],
        "end": axis.end,
        "bare": axis.bare,
    }


def _mark_data(mark: Mark, panel: Panel, rows: set[int]) -> dict[str, Any]:
    """The fields of a mark. The rows that it mentions are added to `rows`."""
    content: dict[str, Any] = {"kind": type(mark).__name__}
    for field in fields(mark):
        value = getattr(mark, field.name)
        if value is None or field.name in ("tags", "place", "peaks"):  # these are for Matplotlib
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
    """Values rounded for this axis, with None for those that JSON cannot hold."""
    if values.dtype.kind != "f":
        return values.tolist()
    decimals = _DIGITS - math.floor(math.log10(axis.limits[1] - axis.limits[0]))
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = values.round(decimals)
    return np.where(np.isfinite(rounded), rounded.astype(object), None).tolist()  # type: ignore[call-overload]
