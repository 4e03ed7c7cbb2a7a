"""Which figures the report shows, in what order, and how to read each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from fstensor.answer.summary import Summary
from fstensor.errors import InputError
from fstensor.plot.charts import scatter
from fstensor.plot.charts.distances import boundary, distances
from fstensor.plot.charts.envelope import envelope
from fstensor.plot.charts.trajectory import fan, trajectory
from fstensor.plot.charts.units import posterior
from fstensor.plot.marks import WIDE, Chart
from fstensor.plot.scene import Scene
from fstensor.plot.text import plain, power_text, short

_MATRIX_COLUMNS = 5


@dataclass(frozen=True)
class Figure:
    heading: str
    caption: str
    chart: Chart | None  # None if it cannot be drawn: the caption then says why


@dataclass(frozen=True)
class Section:
    heading: str
    figures: list[Figure]


def data_sections(scene: Scene, summary: Summary) -> list[Section]:
    return [
        Section("Which transformation", _transformation(scene)),
        Section("The units along the search", _trajectories(scene)),
        Section(
            "The data",
            _scatters(
                scene,
                np.atleast_1d(summary.recommendation.lam) if scene.state.model.can("power") else np.ones(1),
            ),
        ),
    ]


def other_monitors(scene: Scene, shown: list[Section]) -> Section:
    """Every other monitored number in the Dataset, whoever wrote its monitor."""
    charts = [figure.chart for section in shown for figure in section.figures if figure.chart]
    drawn = {panel.y.name for chart in charts for panel in chart.panels if panel}
    figures = [
        _monitor(scene, str(name))
        for name, found in scene.ds.data_vars.items()
        if "monitor" in found.attrs and name not in drawn and not _is_unraised_flag(scene, found)
    ]
    return Section("Other monitors", figures)


def _is_unraised_flag(scene: Scene, found: xr.DataArray) -> bool:
    if found.dtype.kind != "b" or "unit" in found.dims:
        return False
    return not (found.sel(replicate=scene.replicate) if "replicate" in found.dims else found).any()


def _figure(heading: str, caption: str, make: Callable[[], Chart]) -> Figure:
    try:
        return Figure(heading, caption, make())
    except InputError as error:
        return Figure(heading, f"Not drawn. {plain(error)}", None)


def _simulated(scene: Scene) -> bool:
    return bool(scene.state.values("simulated").any())


def _transformation(scene: Scene) -> list[Figure]:
    state, simulated = scene.state, _simulated(scene)
    signed = state.model.can("deletion") or bool(state.varied)
    caption = (
        "Each curve tests one λ on ever more of the data. Above the 99% band the data want a larger λ, and "
        "below it a smaller. A late jump is the work of the few units that join there."
        if signed
        else "Each curve tests one vector of λ on ever more of the data. Above the 99% point it is rejected."
    )
    return [_figure("Fan plot", caption, lambda: fan(scene, simulated=simulated))]


def _trajectories(scene: Scene) -> list[Figure]:
    model = scene.state.model
    if model.can("posterior"):
        doubt = "How sure the rule is of each unit's own group. The units named fall below 0.6."
        limits = "The farthest unit of each group inside the subset, and the nearest outside it."
        return [
            _figure("Posterior probabilities", doubt, lambda: posterior(scene)),
            _figure("Distances by group", limits, lambda: distances(scene)),
        ]
    per_unit, nearest = model.figures.per_unit, model.figures.boundary
    apart = "Outliers stand apart until they join the subset and pull the fit towards them."
    peak = "A peak above the 99% envelope says that the units still outside do not belong with the rest."

    def outside() -> Chart:
        return (
            envelope(scene, nearest) if _simulated(scene) else Chart.of([boundary(scene, scene.focus, WIDE)])
        )

    return [
        _figure(f"Every unit's {per_unit}", apart, lambda: trajectory(scene, per_unit)),
        _figure("The nearest unit outside the subset", peak, outside),
    ]


def _scatters(scene: Scene, power: np.ndarray) -> list[Figure]:
    names = scatter.column_names(scene)
    caption = f"{'Misclassified units' if scene.state.group_labels else 'Outliers, if any,'} are ringed."
    if names != list(scene.state.responses):
        caption += " They and the last units to join on this scale are named."
    elif len(names) > 1:
        caption += " The solid contour holds half the data, and the dashed one 90% of normal data."
    if len(names) > _MATRIX_COLUMNS:
        caption += f" These are the first {_MATRIX_COLUMNS} of {len(names)} variables."

    def on_scale(heading: str, lam: list[float]) -> Figure:
        return _figure(
            heading, caption, lambda: scatter.scatter_matrix(scene, lam, columns=names[:_MATRIX_COLUMNS])
        )

    figures = [on_scale("Untransformed", [1.0] * len(power))]
    if (power != 1).any():
        figures.append(on_scale(f"Transformed with λ = {short(power_text(power), 60)}", power.tolist()))
    return figures


def _monitor(scene: Scene, name: str) -> Figure:
    found = scene.ds[name]
    is_test = _simulated(scene) and set(found.dims) <= {"lam", "m", "replicate"}
    heading = plain(found.attrs.get("long_name", name))
    return _figure(heading, "", lambda: envelope(scene, name) if is_test else trajectory(scene, name))
