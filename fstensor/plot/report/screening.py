"""A screening's HTML page: the groups that stand out, the ranked rows, and plots of the top groups."""

import base64
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor._version import __version__
from fstensor.inference.screening import text
from fstensor.inference.screening.tables import ScreeningTables
from fstensor.plot.backends import static
from fstensor.plot.charts.cloud import even_sample
from fstensor.plot.common import palette
from fstensor.plot.common.files import replacing, target_of
from fstensor.plot.common.marks import HALF, Axis, Chart, Line, Mark, Panel, Points
from fstensor.plot.common.ranges import span
from fstensor.plot.common.text import plain, short
from fstensor.plot.report.page import resource, template

_MOST_GROUPS = 50
_MOST_ROWS = 200
_MOST_PLOTS = 12
_UNSHOWN = ["fitted", "residual", "entry_step", "outlier", "status"]


def write_screening_report(
    tables: ScreeningTables, path: str | os.PathLike[str], title: str | None, sort: str
) -> Path:
    target = target_of(path)
    groups = tables.groups()
    ranked = tables.ranked(sort)
    by = list(groups.index.names)
    # In the order of their worst rows. A second population has no outliers, but stands out all the same.
    keys = ranked.drop_duplicates(by).set_index(by).index
    keys = keys.append(
        groups.index[["several populations" in words for words in groups["findings"]]]
    ).unique()
    standing_out = groups.loc[keys].rename_axis(by).drop(columns=["skipped", "warnings"])
    skipped = groups.loc[groups["skipped"].notna(), ["n", "skipped"]]
    warned = groups.loc[groups["warnings"].notna(), ["n", "warnings"]]
    page = template("screening.html").render(
        title=plain(title or "Screening"),
        sentences=[plain(sentence) for sentence in text.sentences(tables.description, groups)],
        groups=_table(standing_out, _MOST_GROUPS),
        rows=_table(ranked.drop(columns=_UNSHOWN, errors="ignore"), _MOST_ROWS),
        skipped=_table(skipped, _MOST_ROWS),
        warned=_table(warned, _MOST_GROUPS),
        plots=list(filter(None, (_plot(tables, key) for key in keys[:_MOST_PLOTS]))),
        style=resource("page.css"),
        version=__version__,
    )
    with replacing(target) as draft:
        draft.write_text(page, encoding="utf-8")
    return target


def _table(frame: pd.DataFrame, most: int) -> dict[str, Any]:
    shown = frame.head(most).reset_index(allow_duplicates=True)
    is_ours = [str(name).startswith(("distance", "p_value", "excess", "power")) for name in shown.columns]
    return {
        "header": list(map(plain, shown.columns)),
        "rows": [list(map(_cell, row, is_ours)) for row in shown.itertuples(index=False)],
        "note": f"These are the first {most:,} of {len(frame):,}." if len(frame) > most else "",
    }


def _cell(value: Any, is_rounded: bool) -> str:
    """The user's own values keep all their digits."""
    if isinstance(value, tuple):
        return ", ".join(_cell(item, is_rounded) for item in value)
    if pd.isna(value):
        return ""
    if is_rounded and isinstance(value, float):
        return f"{value:.3g}".replace("-", "−").replace("inf", "∞")
    return plain(value)


def _plot(tables: ScreeningTables, key: Any) -> dict[str, str] | None:
    """Each row's excess, or with several responses its distance, against its fitted value or its place."""
    units = tables.units(tables.span(tables.find(key)))
    if "distance" not in units:
        return None
    name = "excess" if "excess" in units else "distance"
    y = units[name].to_numpy()
    x = units["fitted"].to_numpy() if "fitted" in units else np.zeros(len(units))
    x_label = "Fitted value"
    if not np.nanmax(x) - np.nanmin(x) > 1e-9 * np.nanmax(np.abs(x)):
        x = np.arange(1.0, len(units) + 1)
        x_label = "Row of the group"
    limits = span([x])
    marks = [
        Line(np.array(limits), np.zeros(2), palette.GREY, "Zero", width=1.0),
        *_points(x, y, units["status"]),
    ]
    y_label = "Response less its predicted median" if name == "excess" else "Distance"
    panel = Panel("", Axis("x", x_label, limits), Axis(name, y_label, span([y, np.zeros(1)])), marks, HALF)
    with tempfile.TemporaryDirectory() as folder:
        image = static.save(Chart([panel]), Path(folder, "plot.svg")).read_bytes()
    values = key if isinstance(key, tuple) else (key,)
    heading = ", ".join(
        f"{column} {short(plain(value), 60)}"
        for column, value in zip(tables.description.by, values, strict=True)
    )
    return {"heading": plain(heading), "image": base64.b64encode(image).decode()}


def _points(x: Array, y: Array, status: pd.Series) -> list[Mark]:
    styles = {
        "inlier": (palette.NEUTRAL, "circle", 4.0, False),
        "untested": (palette.PALE, "square", 4.0, True),
        "suspect": (palette.INK, "circle", 6.0, True),
        "apart": (palette.INK, "triangle", 6.0, True),
        "outlier": (palette.MARKED, "diamond", 6.0, False),
    }
    marks: list[Mark] = []
    for word, (colour, marker, size, hollow) in styles.items():
        rows = even_sample(np.flatnonzero(status == word))
        marks.append(Points(x[rows], y[rows], colour, word, rows, marker=marker, size=size, hollow=hollow))
    return marks
