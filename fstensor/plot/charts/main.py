"""The one figure that says most about an analysis."""

from collections.abc import Callable

from fstensor.plot.charts.distances import boundary
from fstensor.plot.charts.map import map_of
from fstensor.plot.charts.series import series
from fstensor.plot.charts.trajectory import fan
from fstensor.plot.charts.units import posterior
from fstensor.plot.marks import WIDE, Chart
from fstensor.plot.scene import Scene

_CHARTS: dict[str, Callable[[Scene], Chart]] = {"posterior": posterior, "series": series, "map": map_of}


def main_figure(scene: Scene) -> Chart:
    state = scene.state
    if chart := _CHARTS.get(state.model.figures.main):
        return chart(scene)
    if state.model.figures.main == "boundary" or not tests_transformation(scene):
        return Chart.of([boundary(scene, scene.focus, WIDE)])
    panels = fan(scene, simulated=bool(state.values("simulated").any()))
    if state.model.can("deletion") or state.varied:
        return panels
    return Chart([*panels.panels, boundary(scene, scene.focus, WIDE)], columns=2)


def tests_transformation(scene: Scene) -> bool:
    """Whether there is a fan plot: Box–Cox cannot take zeros or negatives."""
    state = scene.state
    if state.model.figures.test is None or not state.model.can("power"):
        return state.model.figures.test is not None
    return "glr" in scene.ds or set(state.varied or state.responses) <= set(state.setup.transformable)
