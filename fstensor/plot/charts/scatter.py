"""The data themselves: a matrix of bivariate boxplots, or one response against what explains it."""

import contextlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.dataset.arguments import check_transformable
from fstensor.dataset.hypotheses import vector
from fstensor.dataset.records import one_block, one_search
from fstensor.dataset.table import input_columns
from fstensor.errors import InputError, choice, listed, warn
from fstensor.forward.starts.boxplot import radial_ratio
from fstensor.inference.boxplot import bivariate_boxplot
from fstensor.plot.charts.cloud import (
    even_sample,
    readings,
    rings,
    rows_to_draw,
    sample_note,
    with_censoring,
    with_names,
)
from fstensor.plot.charts.series import time_axis
from fstensor.plot.common import palette
from fstensor.plot.common.marks import (
    CELL,
    HALF,
    Axis,
    Chart,
    Labels,
    Line,
    Mark,
    Panel,
    Paths,
    Points,
    Tag,
    size_among,
)
from fstensor.plot.common.ranges import span
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain, power_text, short
from fstensor.transforms.power import Scale, of_each_response

_MOST_TICKS = 8

_MOST_COLUMNS = 6
_FEW_MARKED = 20


class _Variable(NamedTuple):
    """The values of a variable for all units, and the axis along which it is drawn."""

    values: Array
    axis: Axis
    given: Array | None = None  # the levels for which the values stand


def _responses(scene: Scene, hypothesis: int, power: Array) -> list[_Variable]:
    """The responses, transformed by `power`."""
    state = scene.state
    y = one_search(state, hypothesis, scene.replicate)[1][0]
    check_transformable(state.problem, y, power[None], state.responses, state.units)
    columns = []
    powers = of_each_response(power, len(state.responses))
    for j, name in enumerate(state.responses):
        values, label = _transformed(y[:, j], powers[j], state.problem.family, plain(name))
        columns.append(_Variable(values, Axis(f"y{j + 1}", label, span([values], 0.08))))
    return columns


def _regressors(scene: Scene) -> dict[str, _Variable]:
    """The table's own explanatory columns, by name. A factor is one axis, not its indicators."""
    inputs = input_columns(scene.state)
    terms = {
        term: values
        for term, values in zip(scene.state.setup.terms, scene.state.problem.X.T, strict=True)
        if np.ptp(values) and not any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", term) for name in inputs)
    }
    if "inputs" in scene.state.model.roles:  # X is then a gradient, and no data
        terms = {}
    named = enumerate((inputs | terms).items(), start=1)
    return {name: _regressor(f"x{number}", plain(name), values) for number, (name, values) in named}


def _transformed(y: Array, power: Any, family: str, name: str) -> tuple[Array, str]:
    """The transformed values and their label, in the simplest form that keeps their order."""
    shown = power_text(power.ravel())
    if (power == 1).all():
        return y, name
    if family == "box-cox" and power == 0:
        return np.log(y), f"log {name}"
    if family == "box-cox" and abs(power) >= 0.01 and np.nanmax(np.abs(power * np.log(y))) < 300:
        forms = {-1.0: f"−1/{name}", -0.5: f"−1/√{name}", 0.5: f"√{name}"}
        sign = "−" if power < 0 else ""
        return np.sign(power) * y**power, forms.get(power, f"{sign}{name}^{shown}")
    scale = Scale.of(y, family, centred=family == "box-cox")
    return scale.terms(scale.logs(y), power)[0], f"{name}, λ = {shown}"


def _regressor(name: str, label: str, values: Array) -> _Variable:
    if values.dtype.kind in "fiu":
        return _Variable(values, Axis(name, label, span([values], 0.08)))
    if values.dtype.kind == "M":
        days, axis = time_axis(label, values)
        return _Variable(days, replace(axis, name=name), values)
    codes, levels = pd.factorize(values, sort=True)
    stride = math.ceil(len(levels) / _MOST_TICKS)
    ticks = {float(code): plain(levels[code]) for code in range(0, len(levels), stride)}
    return _Variable(codes.astype(np.float64), Axis(name, label, (-0.5, len(levels) - 0.5), ticks), values)


@dataclass(frozen=True)
class _Group:
    """A group's `rows`, and those of them that are `drawn`."""

    name: str
    rows: Array
    drawn: Array
    colour: str
    marker: str

    def among(self, mask: Array) -> "_Group":
        return replace(self, rows=self.rows[mask[self.rows]], drawn=self.drawn[mask[self.drawn]])


def scatter_matrix(
    scene: Scene,
    lam: Any = None,
    kind: str = "hull",
    level: float = 0.9,
    columns: Sequence[str] | None = None,
) -> Chart:
    choice("kind", kind, ("hull", "ellipse"))
    if not isinstance(level, float) or not 0.5 <= level < 1:
        raise InputError(f"level must be at least 0.5 and below 1, not {level!r}.")
    state = scene.state
    h, power = _search_and_power(scene, lam)
    power = power if state.model.can("power") else np.ones_like(power)
    responses = dict(zip(state.responses, _responses(scene, h, power), strict=True))
    explanatory = _regressors(scene) if _one_response(scene) else {}
    if explanatory:
        return _response_against_regressors(
            scene, h, responses[state.responses[0]], _picked(explanatory, columns)
        )
    shown = _picked(responses, columns)
    drawn = rows_to_draw(scene, h, [column.values for column in shown])
    groups = _groups(scene, drawn)
    marked = _marked(scene, h, drawn)
    size = CELL if len(shown) > 2 else (HALF[1], HALF[1])
    panels: list[Panel | None] = []
    for i, y in enumerate(shown):
        for j, x in enumerate(shown):
            if j > i:
                panels.append(None)
                continue
            if i == j:
                panel = _box_panel(x, groups, size)
            else:
                panel = _pair_panel(scene, x, y, groups, marked, kind, level, size)
            # Only the bottom row and the left column label their axes.
            x_axis = replace(panel.x, bare=i < len(shown) - 1)
            y_axis = replace(panel.y, bare=j > 0)
            panels.append(replace(panel, x=x_axis, y=y_axis))
    return Chart(panels, len(shown))


def column_names(scene: Scene) -> list[str]:
    """What `columns` may name."""
    explanatory = _regressors(scene) if _one_response(scene) else {}
    return list(explanatory or scene.state.responses)


def _one_response(scene: Scene) -> bool:
    return len(scene.state.responses) == 1 and not scene.state.group_labels


def _search_and_power(scene: Scene, lam: Any) -> tuple[int, Array]:
    """The search to take notable units from, and the powers, which need not be among those searched."""
    try:
        h = scene.one(lam)
    except InputError:
        if isinstance(lam, str):
            raise
        return scene.focus, vector(lam, scene.state.responses, family=scene.state.problem.family)
    return h, scene.state.power[h]


def _picked(available: dict[str, _Variable], names: Sequence[str] | None) -> list[_Variable]:
    if names is None:
        if len(available) > _MOST_COLUMNS:
            warn(f"Drawing the first {_MOST_COLUMNS} of {len(available)} variables: choose with columns=.")
        return list(available.values())[:_MOST_COLUMNS]
    names = [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= set(available):
        raise InputError(f"columns takes some of {listed(map(repr, available), 30)}, not {names}.")
    return [available[name] for name in names]


def _groups(scene: Scene, drawn: Array) -> list[_Group]:
    groups = scene.state.problem.groups
    if groups is None:
        return [_Group("", np.arange(scene.state.n), drawn, palette.NEUTRAL, "circle")]
    return [
        _Group(
            plain(label),
            np.flatnonzero(groups.codes == code),
            drawn[groups.codes[drawn] == code],
            palette.series(code),
            palette.MARKERS[code % len(palette.MARKERS)],
        )
        for code, label in enumerate(scene.state.group_labels)
    ]


def _marked(scene: Scene, hypothesis: int, drawn: Array) -> tuple[str, Array]:
    """The units to ring: the misclassified at the Dataset's last step, or else the flagged."""
    groups = scene.state.problem.groups
    if groups is None:
        return "Outliers", np.intersect1d(scene.flagged, drawn)
    posterior = one_block(scene.state, hypothesis, [scene.step(None)], scene.replicate).posterior()[0, 0]
    wrong = posterior[np.arange(scene.state.n), groups.codes] < posterior.max(axis=1)
    return "Misclassified", drawn[wrong[drawn]]


def _rings(x: _Variable, y: _Variable, role: str, rows: Array) -> list[Mark]:
    return rings(x.values, y.values, rows, role=role, given=x.given)


def _response_against_regressors(
    scene: Scene, hypothesis: int, y: _Variable, explanatory: list[_Variable]
) -> Chart:
    drawn = rows_to_draw(scene, hypothesis, [column.values for column in (y, *explanatory)])
    named = np.concatenate([scene.last_to_join(hypothesis, 4), scene.followed])
    panels = []
    for x in explanatory:
        dots = Points(x.values[drawn], y.values[drawn], palette.NEUTRAL, "Units", drawn)
        marks = [
            replace(dots, size=_dot_size(drawn), readings=readings(x.given, drawn)),
            *_rings(x, y, *_marked(scene, hypothesis, drawn)),
        ]
        title = scene.title(None, sample_note(scene))
        panel = Panel(title, x.axis, y.axis, marks, size_among(len(explanatory)))
        panels.append(with_names(scene, with_censoring(scene, hypothesis, panel), x.values, y.values, named))
    return Chart.of(panels)


def _pair_panel(
    scene: Scene,
    x: _Variable,
    y: _Variable,
    groups: list[_Group],
    marked: tuple[str, Array],
    kind: str,
    level: float,
    size: tuple[int, int],
) -> Panel:
    """Two responses against each other, with each group's bivariate boxplot."""
    marks: list[Mark] = []
    has_both = ~np.isnan(x.values) & ~np.isnan(y.values)
    role, ringed = marked
    ringed = ringed[has_both[ringed]]
    named = ringed if len(ringed) <= _FEW_MARKED else ringed[:0]
    for group in (each.among(has_both) for each in groups):
        rows = group.drawn
        sample = even_sample(group.rows)
        with contextlib.suppress(InputError):  # too few points, or all on a line: there is no contour
            box = bivariate_boxplot(x.values[sample], y.values[sample], kind=kind, level=level)
            colour = group.colour if group.name else palette.GREY
            marks += [
                Line(box.inner[:, 0], box.inner[:, 1], colour, "Inner contour", group.name, 1.0),
                Line(box.outer[:, 0], box.outer[:, 1], colour, "Outer contour", group.name, 1.0, dashed=True),
            ]
            if len(groups) == 1:
                # Name up to three units beyond the outer contour.
                points = np.column_stack([x.values[rows], y.values[rows]])
                reach = radial_ratio(points, box.centre, box.outer[:-1])
                named = np.concatenate([named, rows[np.argsort(-reach)[: min(3, (reach > 1).sum())]]])
        dots = Points(x.values[rows], y.values[rows], group.colour, "Units", rows, group.name, group.marker)
        marks.append(replace(dots, size=0.7 * _dot_size(rows)))
    panel = Panel(sample_note(scene), x.axis, y.axis, marks + _rings(x, y, role, ringed), size)
    return with_names(scene, panel, x.values, y.values, named)


def _box_panel(x: _Variable, groups: list[_Group], size: tuple[int, int]) -> Panel:
    """Tukey's boxplot of each group, lying along the axis that the panels below share."""
    marks: list[Mark] = []
    heights = np.arange(len(groups), 0, -1.0)
    for height, group in zip(heights, groups, strict=True):
        values = x.values[group.among(~np.isnan(x.values)).rows]
        first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
        within = values[np.abs(values - (first + third) / 2) <= 2 * (third - first)]
        low = within.min(initial=first)
        high = within.max(initial=third)
        upright = [((at, at), (-1, 1)) for at in (first, median, third)]
        level = [((first, third), (side, side)) for side in (-1, 1)]
        whiskers = [((low, first), (0, 0)), ((third, high), (0, 0))]
        across, up = np.array([*upright, *level, *whiskers]).swapaxes(0, 1)
        marks.append(Paths(across, height + 0.17 * up, group.colour, "Boxplot", width=1.3))
        beyond = group.drawn[(x.values[group.drawn] < low) | (x.values[group.drawn] > high)]
        if len(beyond):
            level_with_box = np.full(len(beyond), height)
            dots = Points(x.values[beyond], level_with_box, group.colour, "Beyond", beyond, group.name)
            marks.append(replace(dots, marker=group.marker, size=4))
        if group.name:
            key = Points(np.array([median]), np.array([height]), group.colour, "Median", None, group.name)
            marks.append(replace(key, marker=group.marker))
    if len(groups) > 1:  # these name the colours and the markers for the whole matrix
        left = np.full(len(groups), x.axis.limits[0] + 0.03 * (x.axis.limits[1] - x.axis.limits[0]))
        colours = [palette.for_text(group.colour) for group in groups]
        tags = list(map(Tag, left, heights + 0.47, [group.name for group in groups], colours))
        marks.append(
            Labels(left, heights + 0.47, [short(tag.text, 20) for tag in tags], colours, tags, "fixed")
        )
    return Panel(
        x.axis.label,
        x.axis,
        Axis("group", "", (0.6, len(groups) + 0.75) if len(groups) > 1 else (0.4, 1.6), {}),
        marks,
        size,
    )


def _dot_size(rows: Array) -> float:
    return 6.0 if len(rows) <= 300 else 3.5
