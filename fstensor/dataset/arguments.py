"""Checks on the arguments of `search` and `simulate`, and on what the data allow."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.errors import InputError, listed, warn, whole_number
from fstensor.forward.problem import Problem
from fstensor.plugin.model import Model

_LARGEST_RATIO = 1e100


def seed_of(value: Any) -> int:
    return whole_number("seed", value, 0, 2**63 - 1)


def given_start(labels: Any, units: pd.Index, least: int) -> Array:
    """The rows of the units with these labels."""
    try:
        wanted = pd.Index(list(np.asarray(labels) if hasattr(labels, "dims") else labels))
        if units.dtype.kind == "M":
            wanted = pd.DatetimeIndex(wanted)
    except (TypeError, ValueError):
        raise InputError(f"start is the name of a method or a list of unit labels, not {labels!r}.") from None
    rows = units.get_indexer(wanted)
    if (rows < 0).any():
        raise InputError(f"start names {listed(map(repr, wanted[rows < 0]))}, but no unit has such a label.")
    if wanted.has_duplicates:
        raise InputError(f"start names {listed(wanted[wanted.duplicated()].unique())} more than once.")
    if len(rows) < least:
        raise InputError(f"start has {len(rows)} units, but this model needs at least {least}.")
    return np.sort(rows)


def check_powers(model: Model, powers: Array, responses: Sequence[str], units: pd.Index) -> None:
    """Raise unless the model can be searched at each of `powers` (hypothesis, v)."""
    problem = model.problem
    if model.can("power"):
        check_transformable(problem, problem.y, powers, responses, units)
    if model.can("linear") and (powers[:, [scale.plain for scale in problem.scales]] == 0).any():
        warn(
            "The model has no constant, so at λ = 0 its fit to log y depends on the unit of y. "
            "Leave that λ out, or add a constant."
        )
    model.check_lam(powers, units)


def _other_model(problem: Problem) -> str:
    """Zeros among whole numbers mostly mean that the response is no measurement."""
    y = problem.y
    if y.shape[1] > 1 or problem.groups is not None or y.min() < 0 or (y % 1).any():
        return ""
    if y.max() == 1:
        return ' Since it is only 0 or 1, better still is model="binomial".'
    return ' If it holds counts, better still is model="poisson".'


def check_transformable(
    problem: Problem, y: Array, powers: Array, responses: Sequence[str], units: pd.Index
) -> None:
    """Raise unless every power in `powers` (hypothesis, v) can be applied to y (unit, v)."""
    for j, (name, scale) in enumerate(zip(responses, problem.scales, strict=True)):
        barred = (y[:, j] <= 0) & (problem.family == "box-cox")
        if barred.any() and (powers[:, j] != 1).any():
            raise InputError(
                f"Box–Cox needs positive values, but {name!r} is zero or negative in rows "
                f'{listed(units[barred])}. Use family="yeo-johnson" (Yeo–Johnson takes any values), '
                f"add a constant, or keep its λ at 1.{_other_model(problem)}"
            )
        rows = np.array([y[:, j].argmin(), y[:, j].argmax()])
        rows = rows[~barred[rows] | (not scale.has_logs)]
        for power in np.unique(powers[:, j]):
            z = scale.terms(scale.logs(np.append(y[rows, j], np.median(problem.y[:, j]))), power)[0]
            spread = np.median(np.abs(problem.y[:, j] - scale.centre)) if not scale.has_logs else 1.0
            if not (fits := np.abs(z[:-1]) < _LARGEST_RATIO * max(spread, abs(z[-1]), 1.0)).all():
                raise InputError(
                    f"At λ = {power:g}, {name!r} is too extreme to compute with in rows "
                    f"{listed(units[rows[~fits]])}. Check those values, or use a λ nearer 0."
                )
