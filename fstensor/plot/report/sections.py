"""Which figures the report shows, in what order, and how to read each."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.hypotheses import hypotheses
from fstensor.dataset.provenance import outputs_among
from fstensor.dataset.search import searched_at
from fstensor.errors import InputError
from fstensor.inference.summary import Summary
from fstensor.plot.charts import diagnostics, scatter
from fstensor.plot.charts.envelope import envelope
from fstensor.plot.charts.likelihood import likelihood
from fstensor.plot.charts.map import map_of
from fstensor.plot.charts.series import series, worst_first
from fstensor.plot.charts.trajectory import boundary, distances, fan, posterior, trajectory
from fstensor.plot.common.marks import WIDE, Chart
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain, power_text, short
from fstensor.plot.report import tables
from fstensor.plot.report.tables import Table

_MATRIX_COLUMNS = 6


@dataclass(frozen=True)
class Figure:
    """A chart or a table under its heading. With neither, the caption says why."""

    heading: str
    caption: str
    chart: Chart | None = None
    table: Table | None = None
    folded: bool = False  # drawn when the reader opens it


@dataclass(frozen=True)
class Section:
    heading: str
    figures: list[Figure]


def _figure(heading: str, caption: str, make: Callable[[], Chart | Table], folded: bool = False) -> Figure:
    """The figure that `make` gives, or one whose caption is the InputError that it raises."""
    try:
        made = make()
    except InputError as error:
        return Figure(heading, f"Not drawn. {plain(error)}", folded=folded)
    if isinstance(made, Table):
        return Figure(heading, caption, table=made, folded=folded)
    return Figure(heading, caption, chart=made, folded=folded)


def scene_of(ds: xr.Dataset, summary: Summary) -> Scene:
    """The scene of the report: the recommended λ in focus, and the outliers flagged."""
    conclusion = summary.conclusion
    return Scene(ds, summary.hypothesis, conclusion.state.units[worst_first(conclusion.bulk())], conclusion)


def sections(scene: Scene, summary: Summary) -> list[Section]:
    model = scene.state.model
    recommended = _on_recommended_scale(scene)
    fits = diagnostics.stages(scene) if summary.fit else []
    last = "For each λ, the unit that joins at each step. Outliers come last; so do the tails of a wrong λ."
    main = [
        Section("The series" if model.can("series") else "The map", _series_or_map(scene)),
        Section(f"Which {model.lam_meaning}", _transformation(scene, recommended, summary)),
        Section("The outliers", _outliers(scene, fits)),
        Section("The allocation", _allocation(scene, recommended)),
        Section("The fitted model", _fitted(scene, summary, fits)),
        Section("The units along the search", _trajectories(recommended)),
        Section("The data", _scatters(scene, recommended)),
        Section(
            "The units that join last",
            [_figure("", last, lambda: tables.last_to_join(_with_most_powers(scene, recommended)))],
        ),
    ]
    return [
        section
        for section in [*main, Section("Other monitors", _other_monitors(scene, main))]
        if section.figures
    ]


def _on_recommended_scale(scene: Scene) -> Scene:
    """A search at the recommended power, if the Dataset has none. A single other λ is kept beside it."""
    state = scene.state
    power = scene.conclusion.bulk().power
    if not state.model.can("power") or np.allclose(state.power[scene.focus], power):
        return scene
    powers = [*state.power, power] if len(state.power) == 1 and not state.varied else [power]
    lam = [tuple(each.tolist()) if len(each) > 1 else float(each[0]) for each in powers]
    searched = searched_at(state, hypotheses(lam, state.responses, state.model))
    return Scene(searched, len(lam) - 1, state.units[scene.flagged], scene.conclusion)


def _with_most_powers(scene: Scene, recommended: Scene) -> Scene:
    return max(scene, recommended, key=lambda each: len(each.state.power))


def _simulated(scene: Scene) -> bool:
    return bool(scene.state.values("simulated").any())


def _series_or_map(scene: Scene) -> list[Figure]:
    if scene.state.model.can("series"):
        caption = "The line is the fit to the bulk, and the band should hold 95% of the values."
        return [_figure("", caption, lambda: series(scene))]
    if scene.state.model.can("places"):
        caption = "Darker places have larger values. A ringed one disagrees with its neighbours."
        return [_figure("", caption, lambda: map_of(scene))]
    return []


def _transformation(scene: Scene, recommended: Scene, summary: Summary) -> list[Figure]:
    state = scene.state
    simulated = _simulated(scene)
    figures = []
    late = " A late jump is the work of the few units that join there."
    if not state.model.can("power"):
        caption = f"Each curve tests one {state.model.lam_meaning} on ever more of the data, and rejects it "
        caption += "outside the 99% band."
    elif state.model.can("deletion") or state.varied:
        caption = "Each curve tests one λ on ever more of the data. Above the 99% band the data want a "
        caption += "larger λ, and below it a smaller."
    else:
        caption = "Each curve tests one vector of λ on ever more of the data, and rejects it above the "
        caption += "99% point."
    if state.model.figures.test:
        tested = scene if simulated else _with_most_powers(scene, recommended)
        figures.append(_figure("Fan plot", caption + late, lambda: fan(tested, simulated=simulated)))
    caption = "Each λ is tested on the same bulk: the data without their outliers."
    figures.append(_figure("The evidence", caption, lambda: tables.evidence(summary)))
    if not np.isnan(summary.recommendation.interval).all():
        caption = "The higher the curve, the better that λ fits. Each 95% interval is shaded; where the two "
        caption += "part, a few units are steering the ordinary estimate."
        if len(state.responses) > 1:
            caption += " The curves are quadratic approximations."
        elif state.model.can("linear"):
            caption += " The bulk's interval is widened where the set of outliers is in doubt."
        figures.append(_figure("The likelihood of λ", caption, lambda: likelihood(scene)))
    if summary.p_values.size:
        caption = "The share of simulated samples whose whole curve strays as far as the observed one."
        figures.append(_figure("Monte Carlo p-values", caption, lambda: tables.p_values(summary)))
    return figures


def _outliers(scene: Scene, fits: list[diagnostics.Stage]) -> list[Figure]:
    if not len(scene.flagged):
        return []
    caption = "The worst first, with their values as they are in the table. Check these against the source."
    return [_figure("", caption, lambda: tables.outliers(scene, fits[-1] if fits else None))]


def _allocation(scene: Scene, recommended: Scene) -> list[Figure]:
    if not scene.state.model.can("posterior"):
        return []
    caption = "Each row counts where the rule puts that group's units. Off the diagonal it is wrong."
    shown = {"confusion": recommended}
    if recommended is not scene:
        shown["confusion-searched"] = scene
    return [
        _figure(
            f"Confusion matrix, {each.lam_text(each.focus)}",
            caption,
            partial(tables.confusion, each, each.focus, name),
        )
        for name, each in shown.items()
    ]


def _fitted(scene: Scene, summary: Summary, fits: list[diagnostics.Stage]) -> list[Figure]:
    if not fits:
        return []
    responses = scene.state.responses
    caption = "An estimate within two standard errors of 0 may be chance."
    if not fits[-1].member.all():
        caption += " Where the bulk and all units differ, the outliers make the difference."
    many = len(summary.coefficients) > 25
    figures = [_figure("Coefficients", caption, lambda: tables.coefficients(summary), folded=many)]
    straight = "Normal errors follow the line. A bend is skewness or heavy tails; outliers, ringed, may hide."
    level = "A good fit leaves a level band of even width, with no curve and no funnel."

    def both(j: int) -> Chart:
        return Chart.of(
            diagnostics.normal_quantiles(scene, fits, j) + diagnostics.against_fitted(scene, fits, j)
        )

    if len(responses) > 1:
        caption = "If the responses are jointly normal the distances follow the line. Outliers rise above it."
        figures.append(_figure("Distances", caption, lambda: diagnostics.distance_quantiles(scene, fits)))
        return figures + [
            _figure(f"Residuals of {plain(name)}", f"{straight} {level}", partial(both, j), folded=True)
            for j, name in enumerate(responses)
        ]
    figures.append(
        _figure("Normal quantiles", straight, lambda: Chart.of(diagnostics.normal_quantiles(scene, fits)))
    )
    spread = _figure(
        "Residuals against fit", level, lambda: Chart.of(diagnostics.against_fitted(scene, fits))
    )
    if spread.chart and spread.chart.panels:
        figures.append(spread)
    return figures


def _trajectories(scene: Scene) -> list[Figure]:
    model = scene.state.model
    if model.can("posterior"):
        doubt = "How sure the rule is of each unit's own group. The units named fall below 0.6."
        limits = "The farthest unit of each group inside the subset, and the nearest outside it. "
        limits += "A sharp rise says that the units still to join are remote."
        return [
            _figure("Posterior probabilities", doubt, lambda: posterior(scene)),
            _figure("Distances by group", limits, lambda: distances(scene)),
        ]
    per_unit = model.figures.per_unit
    apart = "Outliers stand apart until they join the subset and pull the fit towards them."
    peak = "A peak above the 99% envelope says that the units still outside do not belong with the rest."

    def outside() -> Chart:
        if _simulated(scene):
            return envelope(scene, model.figures.boundary)
        return Chart.of([boundary(scene, scene.focus, WIDE)])

    return [
        _figure(f"Every unit's {per_unit}", apart, lambda: trajectory(scene, per_unit)),
        _figure("The nearest unit outside the subset", peak, outside),
    ]


def _scatters(scene: Scene, recommended: Scene) -> list[Figure]:
    """The first few variables on the recommended scale. The rest, and the data as given, are folded."""
    state = scene.state
    names = scatter.column_names(scene)
    caption = f"{'Misclassified units' if state.group_labels else 'Outliers, if any,'} are ringed."
    if names != list(state.responses):
        caption += " They and the last units to join on this scale are named."
    elif len(names) > 1:
        caption += " The solid contour holds half the data, and the dashed one 90% of normal data."
    ones = np.ones(len(state.responses))
    power = scene.conclusion.bulk().power if state.model.can("power") else ones
    scales: list[tuple[str, Scene, Array]] = [("Untransformed", scene, ones)]
    if (power != 1).any():
        scales.insert(0, (f"Transformed with λ = {short(power_text(power), 60)}", recommended, power))
    parts = np.array_split(np.array(names, dtype=object), math.ceil(len(names) / _MATRIX_COLUMNS))
    figures: list[Figure] = []
    for heading, searched, lam in scales:
        for part in parts:
            which = f": {', '.join(short(plain(name)) for name in part)}" if len(parts) > 1 else ""
            make = partial(scatter.scatter_matrix, searched, lam.tolist(), columns=part.tolist())
            figures.append(_figure(heading + which, caption, make, folded=bool(figures)))
    return figures


def _other_monitors(scene: Scene, shown: list[Section]) -> list[Figure]:
    """Every other monitored number in the Dataset, whoever wrote its monitor."""
    charts = [figure.chart for section in shown for figure in section.figures if figure.chart]
    drawn = {panel.y.name for chart in charts for panel in chart.panels if panel}
    names = [
        name
        for name, variable in scene.ds.data_vars.items()
        if "monitor" in variable.attrs and name not in drawn and not _is_unraised_flag(scene, variable)
    ]
    return [_monitor(scene, name) for name in outputs_among(scene.state, names, quickly=True)]


def _is_unraised_flag(scene: Scene, variable: xr.DataArray) -> bool:
    """Whether the variable is a flag, such as `unconverged`, that is false at every step."""
    if variable.dtype.kind != "b" or "unit" in variable.dims:
        return False
    return not (variable.sel(replicate=scene.replicate) if "replicate" in variable.dims else variable).any()


def _monitor(scene: Scene, name: str) -> Figure:
    variable = scene.ds[name]
    heading = plain(variable.attrs.get("long_name", name))
    if _simulated(scene) and set(variable.dims) <= {"lam", "m", "replicate"}:
        caption = "Where the curve leaves the envelopes, the data differ from samples drawn from the model."
        return _figure(heading, caption, lambda: envelope(scene, name))
    caption = "Its value as the subset grows. A sudden change is the work of the units that join there."
    return _figure(heading, caption, lambda: trajectory(scene, name))
