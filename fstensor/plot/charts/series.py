"""The response along time, with its fit and its outliers."""

from dataclasses import replace
from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.answer.conclusion import Bulk
from fstensor.answer.trimming import corrected_fit
from fstensor.plot.charts.cloud import readings, rings, rows_to_draw, sample_note, with_names
from fstensor.plot.common import palette
from fstensor.plot.common.marks import WIDE, Axis, Band, Chart, Line, Mark, Panel, Points
from fstensor.plot.common.ranges import span, thinned
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain, power_text, short
from fstensor.plugin.fitted import Rows

_FEW_UNITS = 300
_MOST_TICKS = 7
# For the ticks of dates: a unit of NumPy's, and the round numbers of it.
_STRIDES = {
    "s": (1, 5, 15, 30),
    "m": (1, 5, 15, 30),
    "h": (1, 3, 6, 12),
    "D": (1, 2, 7, 14),
    "M": (1, 2, 3, 6),
    "Y": (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000),
}


def series(scene: Scene, lam: Any = None) -> Chart:
    scene.state.require("plot.series", "series")
    return along(scene, lam, *scene.state.bound.series())


def along(scene: Scene, lam: Any, name: str, values: Array) -> Chart:
    """Against any numbers or dates, one for each unit. The band holds 95% of new values."""
    bulk, problem = bulk_of(scene, lam), scene.state.problem
    (x, axis), y = time_axis(name, values), problem.y[:, 0]
    own = Rows(problem.X, None, problem.weights, problem.columns)
    found = corrected_fit(bulk.model, bulk.power, bulk.member).predict(own, 0.95)
    order, colour = np.argsort(x, kind="stable"), palette.of_power(bulk.power, scene.powers)
    path = order[thinned(found.median[order, 0])]
    reach = span([y], 0.3)  # a limit can be infinite on the original scale
    low, middle, high = (np.clip(part[path, 0], *reach) for part in (found.lower, found.median, found.upper))
    outliers = worst_first(bulk)
    drawn = np.union1d(rows_to_draw(scene, scene.state.nearest_lam(bulk.power), [y]), outliers)
    dot = 3 if len(x) <= _FEW_UNITS else 1.5
    marks: list[Mark] = [
        Band(x[path], low, high, colour, "Limits", "95% limits", alpha=0.2),
        Line(x[path], middle, colour, "Fit", width=1.5),
        Points(x[drawn], y[drawn], palette.INK, "Units", drawn, size=dot, readings=readings(values, drawn)),
        *rings(x, y, outliers, given=values),
    ]
    height = Axis("response", plain(scene.state.responses[0]), span([y, low, high]))
    panel = Panel(title_of(scene, bulk, "Fit and 95% limits"), axis, height, marks, WIDE)
    return Chart.of([with_names(scene, panel, x, y, outliers)])


def bulk_of(scene: Scene, lam: Any) -> Bulk:
    """At one of the Dataset's λ, or else at the recommended power."""
    return scene.conclusion.bulk(None if lam is None else scene.state.power[scene.one(lam)])


def worst_first(bulk: Bulk) -> Array:
    rows = np.flatnonzero(bulk.outlier)
    return rows[np.argsort(-bulk.distance[rows].round(6), kind="stable")]


def title_of(scene: Scene, bulk: Bulk, first: str) -> str:
    count = int(bulk.outlier.sum())
    ringed = f"{count:,} outlier{'s' * (count > 1)} ringed" if count else "no outliers"
    lam = short(f"λ = {power_text(bulk.power)}", 36) * scene.state.model.can("power")
    return ", ".join(filter(None, [first, ringed, lam, sample_note(scene)]))


def time_axis(name: str, values: Array) -> tuple[Array, Axis]:
    """Dates are drawn as days since 1970, and labelled as dates."""
    if values.dtype.kind != "M":
        return values, Axis("time", plain(name), span([values], 0.02))
    origin, day = np.datetime64(0, "D"), np.timedelta64(1, "D")
    x = (values - origin) / day
    axis = Axis("time", plain(name), span([x], 0.02), of_dates=True)
    for unit, strides in _STRIDES.items():
        first, last = (
            end.astype(f"datetime64[{unit}]").astype(np.int64) for end in (values.min(), values.max())
        )
        for stride in strides:
            if (last - first) // stride < _MOST_TICKS - 3 * (unit in "smh") - (unit == "D"):
                first -= (first + 1970 * (unit == "Y")) % stride
                ticks = np.arange(first, last + 1, stride).astype(f"datetime64[{unit}]")
                texts = np.datetime_as_string(ticks, "m" if unit == "h" else unit)  # type: ignore[call-overload]
                pairs = zip(((ticks.astype("datetime64[s]") - origin) / day).tolist(), texts, strict=True)
                return x, replace(
                    axis, ticks={at: text.replace("T", " ") for at, text in pairs if at >= axis.limits[0]}
                )
    return x, axis
