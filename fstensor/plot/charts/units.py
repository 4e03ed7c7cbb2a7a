"""A line for each unit; at large n, quantile bands and the notable units."""

from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.errors import InputError
from fstensor.inference.allocation import DOUBT
from fstensor.plot import palette
from fstensor.plot.charts.forward import Forward
from fstensor.plot.marks import Chart, Panel, size_among
from fstensor.plot.monitored import Monitored
from fstensor.plot.ranges import sampled
from fstensor.plot.scene import Scene

_MOST_LINES = 400
_MOST_STEPS, _FEWEST_STEPS = 200, 24
_MOST_READ, _MOST_DRAWN = 10**7, 300_000  # values
_MOST_NAMED, _LAST_NAMED = 12, 4
_MOST_DOUBTFUL = 100
# Groups whose own posterior never falls below this have nothing to show.
_CERTAIN = 0.99


def unit_panels(
    found: Monitored, hypotheses: list[int], units: Any = None, size: tuple[int, int] | None = None
) -> list[Panel]:
    scene = found.scene
    scene.state.require_whole("unit")
    facets = found.facets(tuple(dim for dim in found.dims if dim != "unit"), len(hypotheses))
    steps = _affordable(len(found.m), scene.state.n, len(facets))
    m, panels = found.m[steps], []
    for h in hypotheses:
        values = np.moveaxis(found.read([h], steps)[0], 1 + found.dims.index("unit"), 0)
        for index, title in facets:
            plot, y = Forward(found), values[:, :, *index]
            plot.reference()
            named = _notable(scene, h, y) if units is None else scene.rows_of(units)
            _add_units(plot, m, y, np.arange(len(y)), named, _also_drawn(scene, h))
            panels.append(
                plot.panel(scene.title(h, title), size or size_among(len(facets) * len(hypotheses)))
            )
    return panels


def posterior(scene: Scene, lam: Any = None, since: int | None = None) -> Chart:
    scene.state.require("plot.posterior", "posterior", instead="Give fs.search the groups with groups=.")
    if "posterior" not in scene.ds:  # the name is also the monitor's, and would find its other output
        scene = Scene(scene.ds.drop_vars("misclassified", errors="ignore"), scene.one(lam))
    found, h, state = Monitored(scene, "posterior"), scene.one(lam), scene.state
    groups = state.problem.groups
    assert groups is not None
    late = np.flatnonzero(found.m >= (2 * state.n / 3 if since is None else since))
    if len(late) < 2 and since is not None:
        raise InputError(f"since={since!r} leaves fewer than two steps: the last is m = {found.m[-1]}.")
    late = late if len(late) > 1 else np.arange(len(found.m))
    steps = late[_affordable(len(late), state.n, len(groups.sizes))]
    own = found.read([h], steps)[0][:, np.arange(state.n), groups.codes].T
    least = np.fmin.reduce(own, axis=1)
    shown = np.unique(groups.codes[least < _CERTAIN]).tolist() or list(range(len(groups.sizes)))
    found.label, panels = "Posterior of the unit's own group", []
    for group in shown:
        plot, rows = Forward(found), np.flatnonzero(groups.codes == group)
        doubtful = rows[least[rows] < DOUBT]
        doubtful = doubtful[np.argsort(own[doubtful, -1], kind="stable")]
        _add_units(plot, found.m[steps], own, rows, doubtful[:_MOST_NAMED], doubtful[:_MOST_DOUBTFUL])
        title = scene.title(h, found.labels("group")[group])
        panels.append(plot.panel(title, size_among(len(shown)), limits=(-0.03, 1.03)))
    return Chart.of(panels)


def _affordable(steps: int, units: int, per_unit: int) -> Array:
    most = min(_MOST_READ // units, _MOST_DRAWN // min(units, _MOST_LINES)) // per_unit
    return sampled(steps, int(np.clip(most, _FEWEST_STEPS, _MOST_STEPS)))


def _add_units(plot: Forward, m: Array, y: Array, rows: Array, named: Array, also: Array) -> None:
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
    if (rest := np.setdiff1d(rows, named)).size:
        plot.bundle(m, y[rest], "Units", rest)
    for number, row in enumerate(named.tolist()):
        plot.unit(row, m, y[row], palette.series(number))


def _notable(scene: Scene, hypothesis: int, y: Array) -> Array:
    """The last to join, the flagged, and those that lie farthest from the rest late in the search."""
    late = np.nan_to_num(y[:, np.linspace((y.shape[1] - 1) // 2, y.shape[1] - 1, 8).astype(int)])
    remoteness = np.abs(late - np.median(late, axis=0)).mean(axis=1)
    flagged = scene.flagged[np.argsort(-remoteness[scene.flagged])]
    farthest = np.argsort(-remoteness)[:2]
    return pd.unique(np.concatenate([scene.last_to_join(hypothesis, _LAST_NAMED), farthest, flagged]))[:8]


def _also_drawn(scene: Scene, hypothesis: int) -> Array:
    return np.union1d(scene.last_to_join(hypothesis, 20), scene.followed)
