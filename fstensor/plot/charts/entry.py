"""When each unit is in the subset."""

from typing import Any

import numpy as np

from fstensor.errors import whole_number
from fstensor.plot.charts.forward import STEP_LABEL
from fstensor.plot.marks import WIDE, Axis, Chart, Panel, Paths
from fstensor.plot.ranges import span
from fstensor.plot.scene import Scene
from fstensor.plot.text import short

_MOST_NAMED, _ROW_HEIGHT = 60, 13


def entry(scene: Scene, lam: Any = None, last: int = _MOST_NAMED) -> Chart:
    h, m = scene.one(lam), scene.m
    events, steps = scene.record(h)
    order = scene.last_to_join(h, whole_number("last", last, 1, 100_000))[::-1]
    # Sorted by unit, events alternate between joining and leaving, and each unit's last is a join.
    own = np.flatnonzero(np.isin(np.abs(events) - 1, order))
    own = own[np.argsort(np.abs(events[own]), kind="stable")]
    events, steps = events[own], steps[own]
    until = np.where(np.append(events[1:], 1) < 0, np.roll(steps, -1), scene.state.n + 1)
    stays = np.column_stack([np.maximum(steps, m[0]), np.minimum(until, m[-1] + 1)])
    shown = (events > 0) & (stays[:, 0] < stays[:, 1])
    rows, stays = events[shown].astype(np.int64) - 1, stays[shown] - 0.5
    place = np.zeros(scene.state.n)
    place[order] = np.arange(1, len(order) + 1)
    named = len(order) <= _MOST_NAMED
    height = max(WIDE[1] // 2, _ROW_HEIGHT * min(len(order), _MOST_NAMED))
    width = float(np.clip(0.6 * height / len(order), 0.5, 8))
    bars = Paths(stays, np.column_stack([place[rows]] * 2), scene.colour(h), "In subset", width, rows=rows)
    ticks = dict(zip(place[order].tolist(), map(short, scene.names(order)), strict=True)) if named else None
    y = Axis("order", "Unit" if named else "Order of last entry", (0.3, len(order) + 0.7), ticks)
    title = scene.title(h, f"Last {len(order):,} units to join" * (len(order) < scene.state.n))
    return Chart.of([Panel(title, Axis("m", STEP_LABEL, span([stays], 0.01)), y, [bars], (WIDE[0], height))])
