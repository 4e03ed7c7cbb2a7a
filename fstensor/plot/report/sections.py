"""Which figures the report shows, in what order, and how to read each."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.answer.wording import as_lam
from fstensor.dataset.hypotheses import hypotheses
from fstensor.dataset.provenance import outputs_among
from fstensor.dataset.search import searched_at
from fstensor.errors import InputError
from fstensor.inference.envelopes import replicate_count
from fstensor.inference.summary import Summary
from fstensor.plot.charts import diagnostics, scatter
from fstensor.plot.charts.clusters import clusters
from fstensor.plot.charts.envelope import envelope
from fstensor.plot.charts.likelihood import likelihood
from fstensor.plot.charts.map import map_of
from fstensor.plot.charts.series import series, worst_first
from fstensor.plot.charts.trajectory import boundary, distances, fan, fan_variable, posterior, trajectory
from fstensor.plot.common.marks import WIDE, Chart
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain, power_text, short
from fstensor.plot.report import tables
from fstensor.plot.report.tables import Table

_MATRIX_COLUMNS = 6
_CUT = "A triangle at the edge marks where a curve runs out of view."

# Sentences by the role of the marks that they explain, and said only if those are drawn. "" is always said.
Caption = dict[str, str]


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


def _figure(
    heading: str, caption: str | Caption, make: Callable[[], Chart | Table], folded: bool = False
) -> Figure:
    """The figure that `make` gives, or one whose caption is the InputError that it raises."""
    try:
        made = make()
    except InputError as error:
        return Figure(heading, f"Not drawn. {plain(error)}", folded=folded)
    if isinstance(made, Table):
        assert isinstance(caption, str)
        return Figure(heading, caption, table=made, folded=folded)
    drawn = {mark.role for panel in made.panels if panel for mark in panel.marks}
    sentences = [*({"": caption} if isinstance(caption, str) else caption).items(), ("Cut", _CUT)]
    words = [sentence for roles, sentence in sentences if not roles or drawn & set(roles.split(" or "))]
    return Figure(heading, " ".join(words), chart=made, folded=folded)


def scene_of(ds: xr.Dataset, summary: Summary) -> Scene:
    """The scene of the report: the recommended λ in focus, and the outliers flagged."""
    conclusion = summary.conclusion
    return Scene(ds, summary.hypothesis, conclusion.state.units[worst_first(conclusion.bulk())], conclusion)


def sections(scene: Scene, summary: Summary) -> list[Section]:
    model = scene.state.model
    recommended = _on_recommended_scale(scene)
    fits = diagnostics.stages(scene) if summary.fit else []
    lam = tables.lam_word(scene)
    last = f"For each {lam}, the unit that joins at each step. "
    last += f"Outliers come last; so do the tails of a wrong {lam}."
    main = [
        Section("The clusters", _clusters(scene, summary)),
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
    lam = [as_lam(state, each) for each in powers]
    searched = searched_at(state, hypotheses(lam, state.responses, state.model, state.problem.family))
    return Scene(searched, len(lam) - 1, state.units[scene.flagged], scene.conclusion)


def _with_most_powers(scene: Scene, recommended: Scene) -> Scene:
    return max(scene, recommended, key=lambda each: len(each.state.power))


def _clusters(scene: Scene, summary: Summary) -> list[Figure]:
    found = summary.clusters
    if found is None:
        return []
    caption = {
        "Starts": "Each grey line is the search from one random start.",
        "Peak": "It peaks above the dashed 99% envelope where it has filled a cluster.",
        "Cluster": "Beside them are the data, coloured by cluster.",
        "Outliers": "Rings are outliers, which are in no cluster.",
    }
    fits = "Each cluster's own fit, in which a unit counts by its probability, and outliers not at all."
    return [
        _figure("", caption, lambda: clusters(scene, found)),
        _figure("Their sizes and parameters", fits, lambda: tables.clusters(found)),
    ]


def _series_or_map(scene: Scene) -> list[Figure]:
    caption = {
        "Fit": "The line is the fit to the bulk, and the band should hold 95% of the values.",
        "Key": "Darker places have larger values.",
        "Outliers": "A ringed value disagrees with its neighbours.",
    }
    if scene.state.model.can("series"):
        return [_figure("", caption, lambda: series(scene))]
    if scene.state.model.can("places"):
        return [_figure("", caption, lambda: map_of(scene))]
    return []


def _transformation(scene: Scene, recommended: Scene, summary: Summary) -> list[Figure]:
    state = scene.state
    lam = tables.lam_word(scene)
    figures = []
    if state.model.figures.test:
        simulated = replicate_count(state, fan_variable(scene)) > 0
        tested = scene if simulated else _with_most_powers(scene, recommended)
        figures.append(_figure("Fan plot", _fan_caption(tested), lambda: fan(tested, simulated=simulated)))
    caption = f"Each {lam} is tested on the same bulk: the data without their outliers."
    figures.append(_figure("The evidence", caption, lambda: tables.evidence(summary, lam)))
    if not np.isnan(summary.recommendation.interval).all():
        caption = "The higher the curve, the better that λ fits. Each 95% interval is shaded."
        if len(scene.flagged):
            caption += (
                " Where those of the bulk and of all units part, a few units steer the ordinary estimate."
            )
        if state.power.shape[1] > 1:
            caption += " The curves are quadratic approximations."
        elif state.model.can("linear"):
            caption += " The bulk's interval is widened where the set of outliers is in doubt."
        figures.append(_figure("The likelihood of λ", caption, lambda: likelihood(scene)))
    for tested_units, p_values in summary.p_value_tables():
        caption = f"{plain(tested_units)}. "
        caption += "The share of simulated samples whose whole curve strays as far as the observed one."
        name = "p-values" if p_values is summary.p_values else "bulk-p-values"
        figures.append(_figure("Monte Carlo p-values", caption, partial(tables.by_lam, name, p_values, lam)))
    return figures


def _fan_caption(scene: Scene) -> Caption:
    state = scene.state
    tested = "λ" if state.model.can("power") else state.model.lam_meaning
    if state.model.figures.test == "glr" and not state.varied:
        tested = "vector of λ" if len(state.responses) > 1 else tested
        limits = "Above the 99% point it is rejected."
    elif state.model.can("power"):
        limits = "Above the 99% band the data want a larger λ, and below it a smaller."
    else:
        limits = "Outside the 99% band it is rejected."
    return {
        "": f"Each curve tests one {tested} on ever more of the data.",
        "Reference": limits,
        "Envelope": "The thin dashed lines in a curve's colour are its simulated limits.",
        "Trajectory": "A late jump is the work of the few units that join there.",
    }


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
    straight = {
        "": "Normal errors follow the line. A bend is skewness or heavy tails.",
        "Outliers": "The outliers, which are ringed, may hide in the fit to all units.",
    }
    level = "A good fit leaves a level band of even width, with no curve and no funnel."

    def both(j: int) -> Chart:
        return Chart.of(
            diagnostics.normal_quantiles(scene, fits, j) + diagnostics.against_fitted(scene, fits, j)
        )

    if len(responses) > 1:
        caption = "If the responses are jointly normal the distances follow the line. Outliers rise above it."
        figures.append(_figure("Distances", caption, lambda: diagnostics.distance_quantiles(scene, fits)))
        return figures + [
            _figure(f"Residuals of {plain(name)}", straight | {"Zero": level}, partial(both, j), folded=True)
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
        doubt = {
            "": "How sure the rule is of each unit's own group.",
            "Unit": "The units named fall below 0.6.",
        }
        limits = "The farthest unit of each group inside the subset, and the nearest outside it. "
        limits += "A sharp rise says that the units still to join are remote."
        return [
            _figure("Posterior probabilities", doubt, lambda: posterior(scene)),
            _figure("Distances by group", limits, lambda: distances(scene)),
        ]
    per_unit = model.figures.per_unit
    apart = {
        "": "Outliers stand apart until they join the subset and pull the fit towards them.",
        "Quantiles": "The bands hold the stated shares of the units.",
    }
    peak = {
        "": "A sharp peak says that the units still outside do not belong with the rest.",
        "Reference or Envelope": "It is more than chance if it rises above the 99% envelope.",
        "Starts": "Each grey line is the search from one start, and its peak is at the size of a cluster.",
    }

    def outside() -> Chart:
        if replicate_count(scene.state, model.figures.boundary):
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
    caption = {
        "Outliers": "Outliers are ringed.",
        "Misclassified": "Misclassified units are ringed.",
        "Boxplot": "Each box holds the middle half of one variable.",
        "Inner contour": "A solid contour holds half the data, and a dashed one 90% of normal data.",
    }
    if names != list(state.responses):
        caption["Labels"] = "The last units to join on this scale are named, where there is room."
    ones = np.ones(state.power.shape[1])
    power = scene.conclusion.bulk().power if state.model.can("power") else ones
    scales: list[tuple[str, Scene, Array]] = [("Untransformed", scene, ones)]
    if (power != 1).any():
        scales.insert(0, (f"Transformed with λ = {short(power_text(power), 60)}", recommended, power))
    parts = np.array_split(np.array(names, dtype=object), math.ceil(len(names) / _MATRIX_COLUMNS))
    figures: list[Figure] = []
    for heading, searched, lam in scales:
        for part in parts:
            which = f": {', '.join(short(plain(name)) for name in part)}" if len(parts) > 1 else ""
            make = partial(scatter.scatter_matrix, searched, as_lam(state, lam), columns=part.tolist())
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
    if replicate_count(scene.state, name) and set(variable.dims) <= {"lam", "m", "replicate"}:
        caption = "Where the curve leaves the envelopes, the data differ from samples drawn from the model."
        return _figure(heading, caption, lambda: envelope(scene, name))
    caption = "Its value as the subset grows. A sudden change is the work of the units that join there."
    return _figure(heading, caption, lambda: trajectory(scene, name))
