"""When each unit is in the subset."""

from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.errors import whole_number
from fstensor.plot.charts.forward import STEP_LABEL
from fstensor.plot.common.marks import WIDE, Axis, Chart, Panel, Paths
from fstensor.plot.common.ranges import span
from fstensor.plot.common.scene import Scene

_MOST_NAMED = 60
_ROW_HEIGHT = 13


def entry(scene: Scene, lam: Any = None, last: int = _MOST_NAMED) -> Chart:
    """A bar for each stay in the subset, for each of the `last` units to join."""
    h = scene.one(lam)
    m = scene.m
    order = scene.last_to_join(h, whole_number("last", last, 1, 100_000))[::-1]
    rows, stays = _stays(scene, h, order, m)
    place = np.zeros(scene.state.n)
    place[order] = np.arange(1, len(order) + 1)
    height = max(WIDE[1] // 2, _ROW_HEIGHT * min(len(order), _MOST_NAMED))
    width = float(np.clip(0.6 * height / len(order), 0.5, 8))
    bars = Paths(stays, np.column_stack([place[rows]] * 2), scene.colour(h), "In subset", width, rows=rows)
    limits = (0.3, len(order) + 0.7)
    if len(order) <= _MOST_NAMED:
        ticks = dict(zip(place[order].tolist(), scene.names(order), strict=True))
        y = Axis("order", "Unit", limits, ticks)
    else:
        y = Axis("order", "Order of last entry", limits)
    title = scene.title(h, f"Last {len(order):,} units to join" if len(order) < scene.state.n else "")
    return Chart.of([Panel(title, Axis("m", STEP_LABEL, span([stays], 0.01)), y, [bars], (WIDE[0], height))])


def _stays(scene: Scene, hypothesis: int, rows: Array, m: Array) -> tuple[Array, Array]:
    """For each stay of these rows in the subset: its row (k,), and the ends of its bar along m (k, 2)."""
    events, steps = scene.record(hypothesis)
    # Sorted by unit, events alternate between joining and leaving, and each unit's last is a join.
    chosen = np.flatnonzero(np.isin(np.abs(events) - 1, rows))
    chosen = chosen[np.argsort(np.abs(events[chosen]), kind="stable")]
    events = events[chosen]
    steps = steps[chosen]
    leaves_next = np.append(events[1:], 1) < 0
    until = np.where(leaves_next, np.roll(steps, -1), scene.state.n + 1)
    stays = np.column_stack([np.maximum(steps, m[0]), np.minimum(until, m[-1] + 1)])
    shown = (events > 0) & (stays[:, 0] < stays[:, 1])
    return events[shown].astype(np.int64) - 1, stays[shown] - 0.5
