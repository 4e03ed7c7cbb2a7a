"""Monitored variables along the search: the fan plot, and a curve for each λ, term, group or unit.

At large n the units' curves give way to quantile bands, with only the notable units drawn.
"""

from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.errors import InputError
from fstensor.inference.allocation import DOUBT
from fstensor.inference.envelopes import replicate_count
from fstensor.plot.charts.cloud import censoring
from fstensor.plot.charts.envelope import simulated_quantiles
from fstensor.plot.charts.forward import ForwardPanel, Monitored
from fstensor.plot.common import palette
from fstensor.plot.common.marks import HALF, WIDE, Chart, Limits, Panel, size_among
from fstensor.plot.common.ranges import sampled
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain

_MOST_NAMED = 12
_BUNDLE_STEPS = 200
# The quantiles that bound 99% of a null distribution, for each tail.
_LIMITS = {"both": [0.005, 0.995], "upper": [0.99], "lower": [0.01]}

# For a variable that is given per unit. Past this many units, quantile bands replace their lines.
_MOST_LINES = 400
_MOST_STEPS = 200
_FEWEST_STEPS = 24
_MOST_VALUES_READ = 10**7
_MOST_VALUES_DRAWN = 300_000
_LAST_NAMED = 4
_MOST_DOUBTFUL = 100
# Groups whose own posterior never falls below this have nothing to show.
_CERTAIN = 0.99

# For searches from many random starts.
_MOST_STARTS = 500
_MOST_START_VALUES = 150_000


def trajectory(scene: Scene, wanted: Any, lam: Any = None, units: Any = None) -> Chart:
    return chart_of(trajectory_plots(scene, wanted, lam, units))


def trajectory_plots(scene: Scene, wanted: Any, lam: Any = None, units: Any = None) -> list[ForwardPanel]:
    monitored = Monitored(scene, wanted)
    if "unit" in monitored.dims:
        return _unit_plots(monitored, scene.chosen(lam), units)
    if units is not None:
        raise InputError(f"units= picks out units, but {monitored.name!r} is not given per unit.")
    if monitored.dims:
        return _dimension_plots(monitored, scene.chosen(lam))
    return _lam_plots(monitored, scene.hypotheses(lam))


def chart_of(plots: list[ForwardPanel], limits: Limits | None = None) -> Chart:
    return Chart.of([plot.panel(size_among(len(plots)), limits) for plot in plots])


def fan_variable(scene: Scene) -> str:
    model = scene.state.model
    if model.figures.test is None:
        raise InputError(model.missing or f"The model {model.name!r} has no test of λ, and so no fan plot.")
    if scene.state.has_sides:
        return "score_joint"
    return "glr_signed_root" if scene.state.varied else model.figures.test


def fan(scene: Scene, lam: Any = None, simulated: bool = False) -> Chart:
    state = scene.state
    name = fan_variable(scene)
    if simulated and not replicate_count(state, name):
        raise InputError("simulated=True needs simulated replicates. Call ds.fs.simulate(1000) first.")
    if state.varied and name in scene.ds and scene.ds[name].attrs.get("monitor_options") != "{}":
        scene = Scene(scene.ds.fs.monitor("glr"))  # with free= or common=, it tested other responses
    names = ["score_positive", "score_negative"] if state.has_sides else [name]
    by_name = [_lam_plots(Monitored(scene, each), scene.hypotheses(lam), simulated) for each in names]
    return chart_of([plot for plots in by_name for plot in plots])


def _lam_plots(monitored: Monitored, hypotheses: list[int], simulated: bool = False) -> list[ForwardPanel]:
    """A curve for each λ; under fs.around, a panel for each response that is varied."""
    scene = monitored.scene
    values = dict(zip(hypotheses, monitored.read(hypotheses), strict=True))
    together: dict[str, list[int]] = {}
    for h in values:
        together.setdefault(plain(scene.state.varied[h]) if scene.state.varied else "", []).append(h)
    plots = []
    for response, members in together.items():
        note = "thin lines: simulated 99% limits" if simulated else ""
        plot = ForwardPanel(monitored, scene.title(None, response, note))
        plot.reference()
        if simulated:
            for h in members:
                m, limits = simulated_quantiles(monitored, h, _LIMITS[monitored.tail])
                for limit in limits:
                    plot.guide(m, limit, "Envelope", scene.curve_name(h), scene.colour(h), labelled=False)
        for h in members:
            plot.curve(h, values[h], scene.colour(h), scene.curve_name(h))
        plots.append(plot)
    return plots


def _dimension_plots(monitored: Monitored, hypotheses: list[int]) -> list[ForwardPanel]:
    """A curve for each term, response or group, and a panel for each λ and each label of what remains."""
    facets = monitored.facets(monitored.dims[1:], len(hypotheses))
    plots = []
    for h, values in zip(hypotheses, monitored.read(hypotheses), strict=True):
        for index, title in facets:
            plot = ForwardPanel(monitored, monitored.scene.title(h, title))
            plot.reference()
            _add_dimension_curves(plot, monitored, h, values[:, :, *index].T)
            plots.append(plot)
    return plots


def _add_dimension_curves(plot: ForwardPanel, monitored: Monitored, hypothesis: int, curves: Array) -> None:
    """Add the curves (label, m). Of very many, only those that end farthest from 0 are named."""
    names = monitored.labels(monitored.dims[0])
    order = np.argsort(-np.abs(curves[:, -1]), kind="stable")
    if len(order) > _MOST_NAMED:
        steps = sampled(len(monitored.m), _BUNDLE_STEPS)
        plot.bundle(monitored.m[steps], curves[order[_MOST_NAMED:]][:, steps], "Others")
    for number, j in enumerate(np.sort(order[:_MOST_NAMED])):
        group = int(j) if monitored.dims[0] == "group" else None
        plot.curve(hypothesis, curves[j], palette.series(number), names[j], group=group)


def _unit_plots(monitored: Monitored, hypotheses: list[int], units: Any = None) -> list[ForwardPanel]:
    """A curve for each unit, and a panel for each λ and each label of the other dimensions."""
    scene = monitored.scene
    scene.state.require_whole("unit")
    facets = monitored.facets(tuple(dim for dim in monitored.dims if dim != "unit"), len(hypotheses))
    steps = _affordable_steps(len(monitored.m), scene.state.n, len(facets))
    m = monitored.m[steps]
    plots = []
    for h in hypotheses:
        values = np.moveaxis(monitored.read([h], steps)[0], 1 + monitored.dims.index("unit"), 0)
        censored = np.flatnonzero(censoring(scene, h))
        for index, title in facets:
            y = values[:, :, *index]
            plot = ForwardPanel(
                monitored, scene.title(h, title, "dark lines: censored" if censored.size else "")
            )
            plot.reference()
            named = _notable_units(scene, h, y) if units is None else scene.rows_of(units)
            _add_units(plot, m, y, np.arange(len(y)), named, _also_drawn(scene, h), censored)
            plots.append(plot)
    return plots


def posterior(scene: Scene, lam: Any = None, since: int | None = None) -> Chart:
    scene.state.require("plot.posterior", "posterior", instead="Give fs.search the groups with groups=.")
    if "posterior" not in scene.ds:  # the name is also the monitor's, and would find its other output
        scene = Scene(scene.ds.drop_vars("misclassified", errors="ignore"), scene.one(lam))
    monitored = Monitored(scene, "posterior")
    h = scene.one(lam)
    state = scene.state
    groups = state.problem.groups
    assert groups is not None
    late = np.flatnonzero(monitored.m >= (2 * state.n / 3 if since is None else since))
    if len(late) < 2 and since is not None:
        raise InputError(f"since={since!r} leaves fewer than two steps: the last is m = {monitored.m[-1]}.")
    late = late if len(late) > 1 else np.arange(len(monitored.m))
    steps = late[_affordable_steps(len(late), state.n, len(groups.sizes))]
    of_own_group = monitored.read([h], steps)[0][:, np.arange(state.n), groups.codes].T
    least = np.fmin.reduce(of_own_group, axis=1)
    shown = np.unique(groups.codes[least < _CERTAIN]).tolist() or list(range(len(groups.sizes)))
    monitored.label = "Posterior of the unit's own group"
    plots = []
    for group in shown:
        plot = ForwardPanel(monitored, scene.title(h, monitored.labels("group")[group]))
        rows = np.flatnonzero(groups.codes == group)
        doubtful = rows[least[rows] < DOUBT]
        doubtful = doubtful[np.argsort(of_own_group[doubtful, -1], kind="stable")]
        _add_units(
            plot, monitored.m[steps], of_own_group, rows, doubtful[:_MOST_NAMED], doubtful[:_MOST_DOUBTFUL]
        )
        plots.append(plot)
    return chart_of(plots, (-0.03, 1.03))


def _affordable_steps(steps: int, units: int, per_unit: int) -> Array:
    """The positions of the steps to draw, when each has `per_unit` values for each unit."""
    most = min(_MOST_VALUES_READ // units, _MOST_VALUES_DRAWN // min(units, _MOST_LINES)) // per_unit
    return sampled(steps, int(np.clip(most, _FEWEST_STEPS, _MOST_STEPS)))


def _add_units(
    plot: ForwardPanel, m: Array, y: Array, rows: Array, named: Array, also: Array, censored: Any = ()
) -> None:
    """Draws the `rows` of y (unit, m). The `named` stand out, and among bands the `also` keep a line."""
    if len(rows) > _MOST_LINES:
        values = y if len(rows) == len(y) else y[rows]
        quantile = np.nanquantile if np.isnan(values).any() else np.quantile
        defined = ~np.isnan(values).all(axis=0)
        edges = np.full((7, len(m)), np.nan)
        edges[:, defined] = quantile(values[:, defined], [0.005, 0.05, 0.25, 0.5, 0.75, 0.95, 0.995], axis=0)
        for low, name in enumerate(("99%", "90%", "50%")):
            plot.band(m, edges[low], edges[-1 - low], "Quantiles", f"{name} of units")
        plot.guide(m, edges[3], "Median", "median", labelled=False)
        rows = also
    rest = np.setdiff1d(rows, named)
    is_censored = np.isin(rest, censored)
    for role, colour, part in (
        ("Units", palette.GREY, rest[~is_censored]),
        ("Censored", palette.INK, rest[is_censored]),
    ):
        if part.size:
            plot.bundle(m, y[part], role, part, colour)
    for number, row in enumerate(named.tolist()):
        plot.unit(row, m, y[row], palette.series(number))


def _notable_units(scene: Scene, hypothesis: int, y: Array) -> Array:
    """The last to join, the flagged, and those that lie farthest from the rest late in the search."""
    late = np.nan_to_num(y[:, np.linspace((y.shape[1] - 1) // 2, y.shape[1] - 1, 8).astype(int)])
    remoteness = np.abs(late - np.median(late, axis=0)).mean(axis=1)
    flagged = scene.flagged[np.argsort(-remoteness[scene.flagged])]
    farthest = np.argsort(-remoteness)[:2]
    return pd.unique(np.concatenate([scene.last_to_join(hypothesis, _LAST_NAMED), farthest, flagged]))[:8]


def _also_drawn(scene: Scene, hypothesis: int) -> Array:
    """The rows that keep a line of their own among quantile bands."""
    return np.union1d(scene.last_to_join(hypothesis, 20), scene.followed)


def distances(scene: Scene, lam: Any = None) -> Chart:
    scene.state.require("plot.distances", "several", instead='Use plot.trajectory("mdr").')
    h = scene.one(lam)
    if scene.state.group_labels:
        limits = [Monitored(scene, name) for name in ("max_distance", "min_distance")]
        return chart_of([plot for monitored in limits for plot in _dimension_plots(monitored, [h])])
    if len(_start_replicates(scene)) > 1:
        return Chart.of([boundary(scene, h, WIDE)])
    (every_unit,) = _unit_plots(Monitored(scene, "distance"), [h])
    return Chart.of([every_unit.panel(HALF), boundary(scene, h, HALF)])


def boundary(scene: Scene, hypothesis: int, size: tuple[int, int]) -> Panel:
    """The least distance outside the subset, from every start, against its null distribution."""
    monitored = Monitored(scene, scene.state.model.figures.boundary)
    plot = ForwardPanel(monitored, scene.title(hypothesis))
    starts = _start_replicates(scene)[:_MOST_STARTS]
    if len(starts) < 2:
        plot.reference()
        plot.curve(
            hypothesis, monitored.read([hypothesis])[0], scene.colour(hypothesis), "observed", labelled=False
        )
        return plot.panel(size)
    steps = sampled(len(monitored.m), _MOST_START_VALUES // len(starts))
    plot.bundle(monitored.m[steps], monitored.read([hypothesis], steps, starts)[0].T, "Starts")
    plot.reference()
    if 0 in scene.state.values("replicate"):
        plot.curve(
            hypothesis, monitored.read([hypothesis])[0], scene.colour(hypothesis), "start 0", labelled=False
        )
    plot.title = f"{len(starts)} starts, {scene.lam_text(hypothesis)}"
    return plot.panel(size, plot.limits(late=0.15))  # a small cluster peaks early


def _start_replicates(scene: Scene) -> list[int]:
    """The positions of the replicates that search the observed data, each from its own start."""
    return np.flatnonzero(~scene.state.values("simulated")).tolist()
