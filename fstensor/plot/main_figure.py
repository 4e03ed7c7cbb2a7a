"""The one figure that says most about an analysis, which the command line writes."""

import os
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from fstensor.inference.envelopes import replicate_count
from fstensor.plot.charts.map import map_of
from fstensor.plot.charts.series import series
from fstensor.plot.charts.trajectory import boundary, fan, fan_variable, posterior
from fstensor.plot.common.files import image_format, target_of
from fstensor.plot.common.marks import WIDE, Chart
from fstensor.plot.common.scene import Scene

_CHARTS: dict[str, Callable[[Scene], Chart]] = {"posterior": posterior, "series": series, "map": map_of}


def write_main_figure(ds: xr.Dataset, path: str | os.PathLike[str]) -> Path:
    """Write the figure that suits the model as PNG, SVG or PDF, by the suffix of `path`."""
    target = target_of(path)
    image_format(target)
    chart = _main_chart(Scene(ds))
    from fstensor.plot.backends import static

    return static.save(chart, target)


def _main_chart(scene: Scene) -> Chart:
    state = scene.state
    if state.model.figures.main in _CHARTS:
        return _CHARTS[state.model.figures.main](scene)
    if state.model.figures.main == "boundary" or not _has_fan_plot(scene):
        return Chart.of([boundary(scene, scene.focus, WIDE)])
    panels = fan(scene, simulated=replicate_count(state, fan_variable(scene)) > 0)
    if state.model.can("deletion") or state.varied:
        return panels
    return Chart([*panels.panels, boundary(scene, scene.focus, WIDE)], columns=2)


def _has_fan_plot(scene: Scene) -> bool:
    """Whether there is a fan plot: Box–Cox cannot take zeros or negatives."""
    state = scene.state
    if state.model.figures.test is None:
        return False
    if not state.model.can("power"):
        return True
    return "glr" in scene.ds or set(state.varied or state.responses) <= set(state.setup.transformable)
