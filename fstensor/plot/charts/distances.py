"""Mahalanobis distances along the search."""

from typing import Any

import numpy as np

from fstensor.plot.charts.forward import Forward
from fstensor.plot.charts.trajectory import own_panels
from fstensor.plot.charts.units import unit_panels
from fstensor.plot.marks import HALF, WIDE, Chart, Panel
from fstensor.plot.monitored import Monitored
from fstensor.plot.ranges import sampled
from fstensor.plot.scene import Scene

_MOST_STARTS, _MOST_VALUES = 500, 150_000


def distances(scene: Scene, lam: Any = None) -> Chart:
    scene.state.require("plot.distances", "several", instead='Use plot.trajectory("mdr").')
    h = scene.one(lam)
    if scene.state.group_labels:
        limits = [Monitored(scene, name) for name in ("max_distance", "min_distance")]
        return Chart.of([panel for found in limits for panel in own_panels(found, [h], HALF)])
    if len(_starts(scene)) > 1:
        return Chart.of([boundary(scene, h, WIDE)])
    return Chart.of([*unit_panels(Monitored(scene, "distance"), [h], size=HALF), boundary(scene, h, HALF)])


def boundary(scene: Scene, hypothesis: int, size: tuple[int, int]) -> Panel:
    """How far off the nearest unit outside the subset is, from every start, against its null distribution."""
    found = Monitored(scene, scene.state.model.figures.boundary)
    plot, starts = Forward(found), _starts(scene)[:_MOST_STARTS]
    if len(starts) < 2:
        plot.reference()
        plot.curve(hypothesis, found.read([hypothesis])[0], scene.colour(hypothesis), "observed", False)
        return plot.panel(scene.title(hypothesis), size)
    steps = sampled(len(found.m), _MOST_VALUES // len(starts))
    plot.bundle(found.m[steps], found.read([hypothesis], steps, starts)[0].T, "Starts")
    plot.reference()
    if 0 in scene.state.values("replicate"):
        plot.curve(hypothesis, found.read([hypothesis])[0], scene.colour(hypothesis), "start 0", False)
    # A small cluster peaks early.
    return plot.panel(f"{len(starts)} starts, {scene.lam_text(hypothesis)}", size, late=0.15)


def _starts(scene: Scene) -> list[int]:
    return np.flatnonzero(~scene.state.values("simulated")).tolist()
