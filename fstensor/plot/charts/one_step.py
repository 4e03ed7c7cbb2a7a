"""Plots of the fit to one subset."""

from typing import Any

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.dataset.records import one_block
from fstensor.errors import InputError
from fstensor.inference.step_profile import StepProfile, profiles
from fstensor.plot.charts.cloud import rows_to_draw, sample_note, with_censoring, with_names
from fstensor.plot.common import palette
from fstensor.plot.common.labels import with_point_labels
from fstensor.plot.common.marks import Axis, Band, Chart, Line, Mark, Panel, Points, Tag, size_among
from fstensor.plot.common.ranges import sampled, span
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import percent, plain
from fstensor.plugin.block import Block

_RANKS_PER_TAIL = 600


def qq(scene: Scene, m: Any = None, lam: Any = None) -> Chart:
    h, steps, state = scene.one(lam), _steps(scene, m), scene.state
    n, v = state.n, len(state.responses)
    tail = sampled(n - n // 2, _RANKS_PER_TAIL)
    ranks = np.union1d(n // 2 + tail, n - 1 - (n // 2 + tail))
    shares, panels = (np.arange(n) + 0.625) / (n + 0.25), []
    for step in steps:
        block = one_block(state, h, [step], scene.replicate)
        if state.model.can("deletion"):
            y, expected = block.residual()[0, 0, :, 0] / _final_s(block), special.ndtri(shares)
            names = ("Normal quantile", "Scaled residual")
        else:
            y, expected = block.distance()[0, 0], np.sqrt(special.chdtri(v, 1 - shares))
            names = (f"Quantile of χ on {v} degrees of freedom", "Mahalanobis distance")
        if not np.isfinite(y).any():
            raise InputError(f"At m = {step} the fit has no scale. Choose a later step.")
        order, x = np.argsort(y, kind="stable"), np.empty(n)
        x[order] = expected
        (x0, x1), (y0, y1) = np.quantile(x, [0.25, 0.75]), np.quantile(y, [0.25, 0.75])
        ends = expected[[0, -1]]
        marks = [
            Line(ends, y0 + (ends - x0) * (y1 - y0) / (x1 - x0), palette.GREY, "Quartile line", width=1.0),
            *_members(block, x, y, order[ranks], scene.colour(h)),
        ]
        axes = Axis("quantile", names[0], span([x])), Axis("ordered", names[1], span([y]))
        panel = Panel(scene.title(h, f"m = {step:,}"), *axes, marks, size_among(len(steps)))
        panels.append(with_names(scene, with_censoring(scene, h, panel), x, y, scene.last_to_join(h, 4)))
    return Chart.of(panels)


def constructed_variable(scene: Scene, m: Any = None, lam: Any = None) -> Chart:
    h, steps, state = scene.one(lam), _steps(scene, m), scene.state
    state.require("plot.constructed_variable", "linear")
    shown = [j for j, name in enumerate(state.responses) if name in state.setup.transformable]
    if not shown:
        state.setup.require_transformable("constructed_variable")
    panels = []
    for step in steps:
        block = one_block(state, h, [step], scene.replicate)
        member = block.in_subset()[0, 0]
        z, w = _added_variables(scene, block, member)
        for j in shown:
            x, y = w[j], z[j]
            ends = np.array([x.min(), x.max()])
            slope = np.linalg.lstsq(x[member, None], y[member])[0][0]
            marks = [
                Line(ends, slope * ends, palette.GREY, "Fit", width=1.0),
                *_members(block, x, y, rows_to_draw(scene, h, [x, y]), scene.colour(h)),
            ]
            panel = Panel(
                scene.title(h, plain(state.responses[j]) * (len(z) > 1), f"m = {step:,}", sample_note(scene)),
                Axis("constructed", "Residual constructed variable", span([x])),
                Axis("transformed", "Residual transformed response", span([y])),
                marks,
                size_among(len(steps) * len(shown)),
            )
            panels.append(with_names(scene, panel, x, y, scene.last_to_join(h, 4)))
    return Chart.of(panels)


def profile(scene: Scene, m: Any = None, lam: Any = None, level: float = 0.95) -> Chart:
    h = scene.one(lam)
    scene.state.require("plot.profile", "linear")
    scene.state.find_replicate()
    found = [(step, one) for step in _steps(scene, m) for one in profiles(scene.state, h, step, level)]
    panels = []
    for step, one in found:
        low, high = (_rounded(edge, one) for edge in one.interval)
        title = f"{plain(one.response)}, m = {step:,}: {percent(level)} interval {low} to {high}"
        panels.append(_profile_panel(one, title, scene.colour(h), size_among(len(found))))
    return Chart.of(panels)


def _steps(scene: Scene, m: Any) -> list[int]:
    wanted = list(m) if isinstance(m, list | tuple | range) or np.ndim(m) else [m]
    if not wanted:
        raise InputError("m is empty: give at least one step.")
    return [scene.step(one) for one in wanted]


def _final_s(block: Block) -> float:
    s = float(block.at([len(block.X)]).fit().s[0, 0, 0])
    return s if s > 0 else np.nan


def _members(block: Block, x: Array, y: Array, rows: Array, colour: str) -> list[Mark]:
    member = block.in_subset()[0, 0, rows]
    return [
        Points(x[part], y[part], colour, role, part, hollow=role == "Outside")
        for role, part in (("Inside", rows[member]), ("Outside", rows[~member]))
        if len(part)
    ]


def _added_variables(scene: Scene, block: Block, member: Array) -> tuple[Array, Array]:
    """z and w (response, unit), normalised by the subset, less their regressions on X in the subset."""
    problem, power = scene.state.problem, np.array(block.lam)
    u = problem.logs(np.array(block.y))
    z, w = np.split(problem.transformed(u, power, constructed=True)[0], 2)
    z_size, w_size = problem.sizes(power)
    mean_log = u[0][:, member].mean(axis=1)
    share = problem.transform(power).by_response(mean_log)
    values = np.vstack([z, w * (w_size / z_size)[:, None] - share[:, None] * z])
    columns = problem.design.columns
    values -= np.linalg.lstsq(columns[:, member].T, values[:, member].T)[0].T @ columns
    gain = problem.normalisation(power, mean_log)[0][:, None]
    return gain * values[: len(z)], gain * values[len(z) :]


def _rounded(value: float, one: StepProfile) -> str:
    """To the digits that the width of the interval warrants."""
    decimals = int(np.clip(1 - np.floor(np.log10(one.interval[1] - one.interval[0])), 2, 8))
    return f"{value:.{decimals}f}".replace("-", "−").replace("inf", "∞")


def _profile_panel(one: StepProfile, title: str, colour: str, size: tuple[int, int]) -> Panel:
    x = Axis("power", "λ", span([one.lam], 0.0))
    y = Axis(
        "log_likelihood", "Profile log-likelihood", span([one.log_likelihood, np.array(one.cutoff)], 0.1)
    )
    low, high = (np.full(2, edge) for edge in y.limits)
    marks: list[Mark] = [
        Band(np.clip(one.interval, *x.limits), low, high, palette.GREY, "Interval"),
        Line(np.array(x.limits), np.full(2, one.cutoff), palette.GREY, "Cutoff", width=1.0, dashed=True),
        Line(one.lam, one.log_likelihood, colour, "Profile"),
    ]
    estimate = Tag(one.estimate, 0.6 * y.limits[1], f"estimate {_rounded(one.estimate, one)}", palette.INK)
    return with_point_labels(Panel(title, x, y, marks, size), [estimate])
