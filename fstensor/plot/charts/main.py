"""The one figure that says most about an analysis."""

from fstensor.plot.charts.distances import boundary
from fstensor.plot.charts.trajectory import fan
from fstensor.plot.charts.units import posterior
from fstensor.plot.marks import WIDE, Chart
from fstensor.plot.scene import Scene


def main_figure(scene: Scene) -> Chart:
    state = scene.state
    if state.group_labels:
        return posterior(scene)
    if not tests_transformation(scene):
        return Chart.of([boundary(scene, scene.focus, WIDE)])
    panels = fan(scene, simulated=bool(state.values("simulated").any()))
    if state.model.name == "regression" or state.varied:
        return panels
    return Chart([*panels.panels, boundary(scene, scene.focus, WIDE)], columns=2)


def tests_transformation(scene: Scene) -> bool:
    """Whether there is a fan plot: Box–Cox cannot take zeros or negatives."""
    state = scene.state
    return "glr" in scene.ds or set(state.varied or state.responses) <= set(state.setup.transformable)
