"""Residual plots of the ordinary fit to all units, and of the fit that the answer recommends."""

from typing import NamedTuple

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.trimming import corrected_fit
from fstensor.errors import InputError
from fstensor.plot.charts.cloud import rings, rows_to_draw, sample_note, with_censoring, with_names
from fstensor.plot.common import palette
from fstensor.plot.common.marks import SMALL, Axis, Chart, Line, Mark, Panel, Points
from fstensor.plot.common.ranges import span
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain, power_text, short
from fstensor.plugin.fitted import Standing

_MOST_NAMED = 5


class Stage(NamedTuple):
    title: str
    standing: Standing
    member: Array

    def scaled(self, j: int) -> Array:
        """Residuals in standard deviations: of one response, the model's own deletion residuals."""
        residual = self.standing.residual
        if residual.shape[1] == 1:
            return np.copysign(self.standing.distance, residual[:, 0])
        with np.errstate(all="ignore"):
            return residual[:, j] / np.sqrt(np.mean(residual[self.member, j] ** 2))

    def fitted(self, j: int) -> Array:
        """Without the unit itself where it weighs much, which would tilt the plot."""
        return (self.standing.fitted if self.standing.deleted is None else self.standing.deleted)[:, j]


def stages(scene: Scene) -> list[Stage]:
    """Before and after, or just one if the answer changes nothing. A link is the same in both."""
    state, bulk = scene.state, scene.conclusion.bulk()
    powered, everyone = state.model.can("power"), np.ones(state.n, np.bool_)
    plain_power = np.ones_like(bulk.power) if powered else bulk.power
    scale = f", λ = {short(power_text(bulk.power), 30)}" * powered
    with np.errstate(all="ignore"):
        after = corrected_fit(bulk.model, bulk.power, bulk.member).standing()
        if bulk.member.all() and np.array_equal(plain_power, bulk.power):
            return [Stage(f"All units{scale}", after, everyone)]
        last = Stage(f"After: {'all units' if bulk.member.all() else 'the bulk'}{scale}", after, bulk.member)
        try:
            before = state.bound.fitted(plain_power, everyone).standing()
        except (InputError, np.linalg.LinAlgError):  # the outliers may leave the ordinary fit with no optimum
            return [last]
    return [Stage("Before: all units" + ", λ = 1" * powered, before, everyone), last]


def normal_quantiles(scene: Scene, fits: list[Stage], j: int = 0) -> list[Panel]:
    axes = ("Normal quantile", _residual_label(scene, j))
    return [_quantiles(scene, one, one.scaled(j), 0, axes) for one in fits]


def distance_quantiles(scene: Scene, fits: list[Stage]) -> Chart:
    v = len(scene.state.responses)
    axes = (f"Quantile of χ on {v} d.f.", "Distance from the fit")
    return Chart.of([_quantiles(scene, one, np.abs(one.standing.distance), v, axes) for one in fits])


def against_fitted(scene: Scene, fits: list[Stage], j: int = 0) -> list[Panel]:
    """No panel for a fit that is a constant."""
    panels, axes = [], ("Fitted value", _residual_label(scene, j))
    for one in fits:
        x = one.fitted(j)
        low, high = span([x], 0.0)
        if np.nanmax(x, initial=low) - np.nanmin(x, initial=high) > 1e-9 * max(abs(low), abs(high)):
            zero = Line(np.array(span([x])), np.zeros(2), palette.GREY, "Zero", width=1.0)
            panels.append(_panel(scene, one, x, one.scaled(j), zero, "fitted", axes))
    return panels


def _residual_label(scene: Scene, j: int) -> str:
    names = scene.state.responses
    return "Deletion residual" if len(names) == 1 else f"Scaled residual of {plain(names[j])}"


def _quantiles(scene: Scene, stage: Stage, y: Array, dof: int, labels: tuple[str, str]) -> Panel:
    """Against χ on `dof` degrees of freedom, or with none against the normal law."""
    known = np.flatnonzero(np.isfinite(y) & stage.member)
    shares, x = (np.arange(len(known)) + 0.625) / (len(known) + 0.25), np.full(len(y), np.nan)
    expected = np.sqrt(special.chdtri(dof, 1 - shares)) if dof else special.ndtri(shares)
    x[known[np.argsort(y[known], kind="stable")]] = expected
    ends = np.array(span([x]))
    return _panel(
        scene, stage, x, y, Line(ends, ends, palette.GREY, "Equality", width=1.0), "quantile", labels
    )


def _panel(
    scene: Scene, stage: Stage, x: Array, y: Array, line: Line, name: str, labels: tuple[str, str]
) -> Panel:
    known = np.isfinite(x) & np.isfinite(y) & stage.member  # outliers would flatten the bulk's pattern
    if not known.any():
        raise InputError("The fit is exact, so its residuals have no scale.")
    drawn = rows_to_draw(scene, scene.focus, [np.where(known, column, 0.0) for column in (x, y)])
    drawn, outliers = drawn[known[drawn]], scene.followed[known[scene.followed]]
    marks: list[Mark] = [
        line,
        Points(x[drawn], y[drawn], palette.NEUTRAL, "Units", drawn, size=4.5 if len(drawn) <= 300 else 3),
        *rings(x, y, outliers),
    ]
    axes = Axis(name, labels[0], span([x[known]])), Axis("diagnostic", labels[1], span([y[known]]))
    title = ", ".join(filter(None, [stage.title, sample_note(scene)]))
    panel = with_censoring(scene, scene.focus, Panel(title, *axes, marks, SMALL))
    return with_names(scene, panel, x, y, outliers[:_MOST_NAMED])
