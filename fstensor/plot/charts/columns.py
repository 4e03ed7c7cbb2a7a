"""The data as axes of scatter plots: responses on the scale of a λ, and explanatory variables."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.dataset.arguments import check_transformable
from fstensor.dataset.records import one_search
from fstensor.dataset.table import input_columns
from fstensor.plot.marks import Axis
from fstensor.plot.ranges import span
from fstensor.plot.scene import Scene
from fstensor.plot.text import plain, power_text, short
from fstensor.transforms.power import Scale

_MOST_TICKS = 8


class Column(NamedTuple):
    values: Array
    axis: Axis


def response_columns(scene: Scene, hypothesis: int, power: Array) -> list[Column]:
    state = scene.state
    y = one_search(state, hypothesis, scene.replicate)[1][0]
    check_transformable(state.problem, y, power[None], state.responses, state.units)
    columns = []
    for j, name in enumerate(state.responses):
        values, label = _transformed(y[:, j], float(power[j]), state.problem.family, short(plain(name), 18))
        columns.append(Column(values, Axis(f"y{j + 1}", label, span([values], 0.08))))
    return columns


def explanatory_columns(scene: Scene) -> dict[str, Column]:
    """The table's own columns: a factor is one axis, not its indicators."""
    inputs = input_columns(scene.state)
    terms = {
        term: values
        for term, values in zip(scene.state.setup.terms, scene.state.problem.X.T, strict=True)
        if np.ptp(values) and not any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", term) for name in inputs)
    }
    if "inputs" in scene.state.model.roles:  # X is then a gradient, and no data
        terms = {}
    named = enumerate((inputs | terms).items(), start=1)
    return {name: _column(f"x{number}", short(plain(name)), values) for number, (name, values) in named}


def _transformed(y: Array, power: float, family: str, name: str) -> tuple[Array, str]:
    """In the simplest form that keeps the order, so that the ticks can be read back into data."""
    shown = power_text(np.array([power]))
    if power == 1:
        return y, name
    if family == "box-cox" and power == 0:
        return np.log(y), f"log {name}"
    if family == "box-cox" and abs(power) >= 0.01 and np.abs(power * np.log(y)).max() < 300:
        forms = {-1.0: f"−1/{name}", -0.5: f"−1/√{name}", 0.5: f"√{name}"}
        return np.sign(power) * y**power, forms.get(power, f"{'−' * (power < 0)}{name}^{shown}")
    scale = Scale.of(y, family, centred=family == "box-cox")
    return scale.terms(scale.logs(y), power)[0], f"{name}, λ = {shown}"


def _column(name: str, label: str, values: Array) -> Column:
    if values.dtype.kind in "fiu":
        return Column(values, Axis(name, label, span([values], 0.08)))
    if values.dtype.kind == "M":
        days = (values - values.min()) / np.timedelta64(1, "D")
        return Column(
            days, Axis(name, f"{label}, days from {plain(pd.Timestamp(values.min()))}", span([days]))
        )
    codes, levels = pd.factorize(values, sort=True)
    stride = -(-len(levels) // _MOST_TICKS)
    room = 48 // len(levels[::stride])
    ticks = {float(code): short(plain(levels[code]), room) for code in range(0, len(levels), stride)}
    return Column(codes.astype(np.float64), Axis(name, label, (-0.5, len(levels) - 0.5), ticks))
