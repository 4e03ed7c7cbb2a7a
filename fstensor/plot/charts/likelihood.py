"""The likelihood of λ behind the answer: from the bulk, and from all units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fstensor._jit import Array
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.power import free_responses
from fstensor.answer.profile import CRITICAL
from fstensor.answer.wording import power_names
from fstensor.errors import InputError
from fstensor.plot.common import palette
from fstensor.plot.common.labels import with_point_labels
from fstensor.plot.common.marks import HALF, SMALL, Axis, Band, Chart, Line, Mark, Panel, Tag
from fstensor.plot.common.ranges import span
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain, short

# Each point may cost a fit. A curve runs _BEYOND times as far as its interval, or _REACH if that has no end.
_POINTS, _BEYOND, _REACH = 10, 1.8, 4.0
_FLOOR, _TOP = -6.0, 1.0


class _Curve(NamedTuple):
    name: str
    colour: str
    estimate: Array  # (v,)
    interval: Array  # (v, 2)
    loss: Callable[[Array], float]  # the likelihood ratio against the estimate


def likelihood(scene: Scene) -> Chart:
    """A panel for each response. With several, the curves are the parabolas that give the intervals."""
    state = scene.state
    with np.errstate(all="ignore"):
        curves = _curves(scene.conclusion)
        if len(curves) == 2 and np.allclose(curves[0].estimate, curves[1].estimate, equal_nan=True):
            curves = [curves[0]._replace(name="all units")]
        panels = [
            _panel(name, j, shown)
            for j, name in enumerate(power_names(state))
            if (shown := [curve for curve in curves if not np.isnan(curve.interval[j]).any()])
        ]
    if not panels:
        raise InputError("These data give no estimate of λ.")
    return Chart.of(panels)


def _curves(conclusion: Conclusion) -> list[_Curve]:
    if not conclusion.state.model.can("fitted") or not free_responses(conclusion.rule):
        return []
    choice, curves = conclusion.choice, []
    if choice.best is not None:
        bulk = choice.best.profile
        curves.append(_Curve("bulk", palette.NEUTRAL, bulk.estimate, choice.intervals, bulk.loss))
    if (everyone := choice.ordinary).has_maximum:
        curves.append(
            _Curve("all units", palette.MARKED, everyone.estimate, everyone.intervals, everyone.loss)
        )
    return curves


def _points(curve: _Curve, j: int) -> tuple[Array, Array]:
    """λ, and the log-likelihood less its maximum."""
    centre, shares = curve.estimate[j], np.arange(1, _POINTS + 1) / _POINTS
    below, above = np.nan_to_num(_BEYOND * (curve.interval[j] - centre), posinf=_REACH, neginf=-_REACH)
    lam = centre + np.concatenate([below * shares[::-1], [0], above * shares])
    if len(curve.estimate) > 1:
        return lam, -CRITICAL / 2 * ((lam - centre) / (np.ptp(curve.interval[j]) / 2)) ** 2
    values = -0.5 * np.array([curve.loss(one) for one in lam[:, None]])
    return lam, np.where(np.isfinite(values), values, np.nan)


def _panel(response: str, j: int, curves: list[_Curve]) -> Panel:
    points, several = [_points(curve, j) for curve in curves], len(curves[0].estimate) > 1
    x = Axis("power", "λ", span([lam for lam, _ in points], 0.02))
    marks: list[Mark] = [
        Line(np.array(x.limits), np.full(2, -CRITICAL / 2), palette.GREY, "Cutoff", width=1.0, dashed=True)
    ]
    for curve, (lam, values) in zip(curves, points, strict=True):
        ends = np.clip(curve.interval[j], *x.limits)
        marks.append(Band(ends, np.full(2, _FLOOR), np.zeros(2), curve.colour, "Interval", curve.name))
        marks.append(Line(lam, values, curve.colour, "Likelihood", curve.name))
    y = Axis("log_likelihood", "Log-likelihood less its maximum", (_FLOOR, _TOP))
    said = "; ".join(f"{curve.name} {_between(curve.interval[j])}" for curve in curves)
    title = f"{short(plain(response), 18)}: " * several + said
    tags = [Tag(curve.estimate[j], 0.3, curve.name, curve.colour) for curve in curves]
    return with_point_labels(Panel(title, x, y, marks, SMALL if several else HALF), tags)


def _between(ends: Array) -> str:
    decimals = int(np.clip(1 - np.floor(np.log10(ends[1] - ends[0])), 2, 8))
    return " to ".join(f"{end:.{decimals}f}" for end in ends).replace("-", "−").replace("inf", "∞")
