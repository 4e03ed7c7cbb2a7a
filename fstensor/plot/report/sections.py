"""Which figures the report shows, in what order, and how to read each."""

from functools import partial

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.further import searched_at
from fstensor.dataset.hypotheses import hypotheses
from fstensor.dataset.ownership import outputs_among
from fstensor.inference.summary import Summary
from fstensor.plot.charts import diagnostics, scatter
from fstensor.plot.charts.distances import boundary, distances
from fstensor.plot.charts.envelope import envelope
from fstensor.plot.charts.likelihood import likelihood
from fstensor.plot.charts.map import map_of
from fstensor.plot.charts.series import series, worst_first
from fstensor.plot.charts.trajectory import fan, trajectory
from fstensor.plot.charts.units import posterior
from fstensor.plot.marks import WIDE, Chart
from fstensor.plot.report import tables
from fstensor.plot.report.content import Figure, Section, figure
from fstensor.plot.report.outliers import outliers
from fstensor.plot.scene import Scene
from fstensor.plot.text import plain, power_text, short

_MATRIX_COLUMNS = 6


def scene_of(ds: xr.Dataset, summary: Summary) -> Scene:
    found = summary.conclusion
    return Scene(ds, summary.hypothesis, found.state.units[worst_first(found.bulk())], found)


def sections(scene: Scene, summary: Summary) -> list[Section]:
    model, advised = scene.state.model, _on_recommended_scale(scene)
    fits = diagnostics.stages(scene) if summary.fit else []
    last = "For each λ, the unit that joins at each step. Outliers come last; so do the tails of a wrong λ."
    main = [
        Section("The series" if model.can("series") else "The map", _in_place(scene)),
        Section(f"Which {model.lam_meaning}", _transformation(scene, advised, summary)),
        Section("The outliers", _outliers(scene, fits)),
        Section("The allocation", _allocation(scene, advised)),
        Section("The fitted model", _fitted(scene, summary, fits)),
        Section("The units along the search", _trajectories(advised)),
        Section("The data", _scatters(scene, advised)),
        Section(
            "The units that join last",
            [figure("", last, lambda: tables.last_to_join(_widest(scene, advised)))],
        ),
    ]
    return [one for one in [*main, Section("Other monitors", _other_monitors(scene, main))] if one.figures]


def _on_recommended_scale(scene: Scene) -> Scene:
    """A search at the recommended power, if the Dataset has none. A single other λ is kept beside it."""
    state, power = scene.state, scene.conclusion.bulk().power
    if not state.model.can("power") or np.allclose(state.power[scene.focus], power):
        return scene
    powers = [*state.power, power] if len(state.power) == 1 and not state.varied else [power]
    lam = [tuple(one.tolist()) if len(one) > 1 else float(one[0]) for one in powers]
    searched = searched_at(state, hypotheses(lam, state.responses, state.model))
    return Scene(searched, len(lam) - 1, state.units[scene.flagged], scene.conclusion)


def _widest(scene: Scene, advised: Scene) -> Scene:
    return max(scene, advised, key=lambda one: len(one.state.power))


def _simulated(scene: Scene) -> bool:
    return bool(scene.state.values("simulated").any())


def _in_place(scene: Scene) -> list[Figure]:
    if scene.state.model.can("series"):
        caption = "The line is the fit to the bulk, and the band should hold 95% of the values."
        return [figure("", caption, lambda: series(scene))]
    if scene.state.model.can("places"):
        caption = "Darker places have larger values. A ringed one disagrees with its neighbours."
        return [figure("", caption, lambda: map_of(scene))]
    return []


def _transformation(scene: Scene, advised: Scene, summary: Summary) -> list[Figure]:
    state, simulated, figures = scene.state, _simulated(scene), []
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
        tested = scene if simulated else _widest(scene, advised)
        figures.append(figure("Fan plot", caption + late, lambda: fan(tested, simulated=simulated)))
    caption = "Each λ is tested on the same bulk: the data without their outliers."
    figures.append(figure("The evidence", caption, lambda: tables.evidence(summary)))
    if not np.isnan(summary.recommendation.interval).all():
        caption = "The higher the curve, the better that λ fits. Each 95% interval is shaded; where the two "
        caption += "part, a few units are steering the ordinary estimate."
        caption += (
            " The curves are quadratic approximations."
            if len(state.responses) > 1
            else " The bulk's interval is widened where the set of outliers is in doubt."
            * state.model.can("linear")
        )
        figures.append(figure("The likelihood of λ", caption, lambda: likelihood(scene)))
    if summary.p_values.size:
        caption = "The share of simulated samples whose whole curve strays as far as the observed one."
        figures.append(figure("Monte Carlo p-values", caption, lambda: tables.p_values(summary)))
    return figures


def _outliers(scene: Scene, fits: list[diagnostics.Stage]) -> list[Figure]:
    if not len(scene.flagged):
        return []
    caption = "The worst first, with their values as they are in the table. Check these against the source."
    return [figure("", caption, lambda: outliers(scene, fits[-1] if fits else None))]


def _allocation(scene: Scene, advised: Scene) -> list[Figure]:
    if not scene.state.model.can("posterior"):
        return []
    caption = "Each row counts where the rule puts that group's units. Off the diagonal it is wrong."
    shown = {"confusion": advised} | ({} if advised is scene else {"confusion-searched": scene})
    return [
        figure(
            f"Confusion matrix, {one.lam_text(one.focus)}",
            caption,
            partial(tables.confusion, one, one.focus, name),
        )
        for name, one in shown.items()
    ]


def _fitted(scene: Scene, summary: Summary, fits: list[diagnostics.Stage]) -> list[Figure]:
    if not fits:
        return []
    responses, left_out = scene.state.responses, not fits[-1].member.all()
    caption = "An estimate within two standard errors of 0 may be chance."
    caption += " Where the bulk and all units differ, the outliers make the difference." * left_out
    many = len(summary.coefficients) > 25
    figures = [figure("Coefficients", caption, lambda: tables.coefficients(summary), many)]
    straight = "Normal errors follow the line. A bend is skewness or heavy tails; outliers, ringed, may hide."
    level = "A good fit leaves a level band of even width, with no curve and no funnel."

    def both(j: int) -> Chart:
        return Chart.of(
            diagnostics.normal_quantiles(scene, fits, j) + diagnostics.against_fitted(scene, fits, j)
        )

    if len(responses) > 1:
        caption = "If the responses are jointly normal the distances follow the line. Outliers rise above it."
        figures.append(figure("Distances", caption, lambda: diagnostics.distance_quantiles(scene, fits)))
        return figures + [
            figure(f"Residuals of {plain(name)}", f"{straight} {level}", partial(both, j), folded=True)
            for j, name in enumerate(responses)
        ]
    figures.append(
        figure("Normal quantiles", straight, lambda: Chart.of(diagnostics.normal_quantiles(scene, fits)))
    )
    spread = figure("Residuals against fit", level, lambda: Chart.of(diagnostics.against_fitted(scene, fits)))
    return figures + [spread] * bool(spread.chart and spread.chart.panels)


def _trajectories(scene: Scene) -> list[Figure]:
    model = scene.state.model
    if model.can("posterior"):
        doubt = "How sure the rule is of each unit's own group. The units named fall below 0.6."
        limits = "The farthest unit of each group inside the subset, and the nearest outside it. "
        limits += "A sharp rise says that the units still to join are remote."
        return [
            figure("Posterior probabilities", doubt, lambda: posterior(scene)),
            figure("Distances by group", limits, lambda: distances(scene)),
        ]
    per_unit, nearest = model.figures.per_unit, model.figures.boundary
    apart = "Outliers stand apart until they join the subset and pull the fit towards them."
    peak = "A peak above the 99% envelope says that the units still outside do not belong with the rest."

    def outside() -> Chart:
        return (
            envelope(scene, nearest) if _simulated(scene) else Chart.of([boundary(scene, scene.focus, WIDE)])
        )

    return [
        figure(f"Every unit's {per_unit}", apart, lambda: trajectory(scene, per_unit)),
        figure("The nearest unit outside the subset", peak, outside),
    ]


def _scatters(scene: Scene, advised: Scene) -> list[Figure]:
    """The first few variables on the recommended scale. The rest, and the data as given, are folded."""
    state, names = scene.state, scatter.column_names(scene)
    caption = f"{'Misclassified units' if state.group_labels else 'Outliers, if any,'} are ringed."
    if names != list(state.responses):
        caption += " They and the last units to join on this scale are named."
    elif len(names) > 1:
        caption += " The solid contour holds half the data, and the dashed one 90% of normal data."
    ones = np.ones(len(state.responses))
    power = scene.conclusion.bulk().power if state.model.can("power") else ones
    scales: list[tuple[str, Scene, Array]] = [("Untransformed", scene, ones)]
    if (power != 1).any():
        scales.insert(0, (f"Transformed with λ = {short(power_text(power), 60)}", advised, power))
    parts = np.array_split(np.array(names, dtype=object), -(-len(names) // _MATRIX_COLUMNS))
    figures: list[Figure] = []
    for heading, own, lam in scales:
        for part in parts:
            which = f": {', '.join(short(plain(name)) for name in part)}" * (len(parts) > 1)
            make = partial(scatter.scatter_matrix, own, lam.tolist(), columns=part.tolist())
            figures.append(figure(heading + which, caption, make, folded=bool(figures)))
    return figures


def _other_monitors(scene: Scene, shown: list[Section]) -> list[Figure]:
    """Every other monitored number in the Dataset, whoever wrote its monitor."""
    charts = [one.chart for section in shown for one in section.figures if one.chart]
    drawn = {panel.y.name for chart in charts for panel in chart.panels if panel}
    names = [
        name
        for name, found in scene.ds.data_vars.items()
        if "monitor" in found.attrs and name not in drawn and not _is_unraised_flag(scene, found)
    ]
    return [_monitor(scene, name) for name in outputs_among(scene.state, names, quickly=True)]


def _is_unraised_flag(scene: Scene, found: xr.DataArray) -> bool:
    if found.dtype.kind != "b" or "unit" in found.dims:
        return False
    return not (found.sel(replicate=scene.replicate) if "replicate" in found.dims else found).any()


def _monitor(scene: Scene, name: str) -> Figure:
    found = scene.ds[name]
    heading = plain(found.attrs.get("long_name", name))
    if _simulated(scene) and set(found.dims) <= {"lam", "m", "replicate"}:
        caption = "Where the curve leaves the envelopes, the data differ from samples drawn from the model."
        return figure(heading, caption, lambda: envelope(scene, name))
    caption = "Its value as the subset grows. A sudden change is the work of the units that join there."
    return figure(heading, caption, lambda: trajectory(scene, name))
