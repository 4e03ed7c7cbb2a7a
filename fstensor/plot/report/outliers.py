"""The table of outliers: the worst first, with their data and what is wrong with each."""

from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.dataset.table import table
from fstensor.forward.power_scale import PowerScale
from fstensor.plot.charts.diagnostics import Stage
from fstensor.plot.report.content import Table
from fstensor.plot.scene import Scene
from fstensor.plot.text import plain

_MOST_ROWS, _MOST_COLUMNS = 50, 40
# Of several responses, one is blamed if it is this many standard deviations from its fit.
_EXTREME, _MOST_BLAMED = 2.5, 3


def outliers(scene: Scene, fit: Stage | None) -> Table:
    rows, data = scene.flagged[:_MOST_ROWS], table(scene.ds)
    notes = [f"These are the worst {len(rows)} of {len(scene.flagged):,}."] * (len(scene.flagged) > len(rows))
    notes += [f"The first {_MOST_COLUMNS} columns are shown."] * (data.shape[1] > _MOST_COLUMNS)
    data = data.iloc[rows, :_MOST_COLUMNS]
    if fit is None:
        found = {"Reason": ["It joins after the signal."] * len(rows)}
    else:
        distances = [f"{value:,.1f}".replace("inf", "∞") for value in scene.conclusion.bulk().distance[rows]]
        found = {"Distance": distances, "Reason": _reasons(scene, fit, rows)}
    cells = [
        [[row], *map(_value, values), *said]
        for row, values, *said in zip(rows.tolist(), data.itertuples(False), *found.values(), strict=True)
    ]
    legend = (("Distance", "From the fit to the bulk, in standard deviations."),) * (fit is not None)
    return Table("outliers", ["Unit", *map(plain, data.columns), *found], cells, legend, tuple(notes))


def _reasons(scene: Scene, fit: Stage, rows: Array) -> list[str]:
    state, bulk = scene.state, scene.conclusion.bulk()
    expected = fit.standing.fitted[rows]
    if state.model.can("power"):
        scale = PowerScale(bulk.model.problem, bulk.power)
        expected = scale.back((expected - scale.offset) / scale.gain)
    scaled = np.column_stack([fit.scaled(j)[rows] for j in range(len(state.responses))])
    reasons = []
    for errors, fitted in zip(scaled, expected, strict=True):
        order = np.argsort(-np.abs(errors), kind="stable")[:_MOST_BLAMED]
        parts = [
            f"{plain(state.responses[j])} is too {'low' if np.signbit(errors[j]) else 'high'}"
            + f": the fit gives {_value(fitted[j], 3)}" * bool(np.isfinite(fitted[j]))
            for j in order
            if len(errors) == 1 or abs(errors[j]) > _EXTREME
        ]
        reasons.append("; ".join(parts) or "No one value is extreme, but they do not go together")
    return reasons


def _value(value: Any, digits: int = 7) -> str:
    if pd.isna(value):
        return "–"
    if isinstance(value, float | np.floating):
        whole = 10**digits <= abs(float(value)) < 1e15
        return (f"{value:.0f}" if whole else f"{value:.{digits}g}").replace("-", "−")
    return plain(value)
