"""Checks on the arguments of `search` and `simulate`, and on what the data allow."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data import Prepared
from fstensor.engine.compiling import Array
from fstensor.engine.problem import Groups, Problem
from fstensor.errors import InputError, listed, warn

_LARGEST_RATIO = 1e100


def whole_number(argument: str, value: Any, least: int, most: int) -> int:
    number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not (number and least <= value <= most and value == int(value)):
        raise InputError(f"{argument} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


def seed_of(value: Any) -> int:
    return whole_number("seed", value, 0, 2**63 - 1)


def choice(argument: str, value: Any, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{argument} cannot be {value!r} here; choose from {listed(map(repr, allowed))}.")
    return value


def grouping(table: Prepared, covariance: str, balance: bool, priors: Any) -> Groups | None:
    pooled = choice("covariance", covariance, ("pooled", "separate")) == "pooled"
    if table.groups is None or table.group_labels is None:
        if not pooled or not balance or priors is not None:
            raise InputError(
                "covariance, balance and priors belong to discriminant analysis: give groups= too."
            )
        return None
    sizes, v = np.bincount(table.groups), table.y.shape[1]
    least = 2 if pooled else v + 2
    if small := [
        f"{name!r} has {size}" for name, size in zip(table.group_labels, sizes, strict=True) if size < least
    ]:
        raise InputError(
            f"With covariance={covariance!r} and {v} responses, each group needs at least {least} units, but "
            f"{listed(small)}. Merge or drop small groups"
            + ("." if pooled else ', or use covariance="pooled".')
        )
    if not pooled:
        _check_spread_within(table, table.groups, table.group_labels)
    shares = sizes if priors is None else _priors(priors, table.group_labels)
    return Groups(table.groups, pooled, bool(balance), shares / shares.sum())


def _check_spread_within(table: Prepared, codes: Array, labels: pd.Index) -> None:
    for code, name in enumerate(labels):
        y = table.y[codes == code]
        if flat := [repr(table.responses[j]) for j in np.flatnonzero(np.ptp(y, axis=0) == 0)]:
            raise InputError(
                f"Within group {name!r} there is no variation in {listed(flat)}, so the group has no "
                'covariance of its own. Drop that response, or use covariance="pooled".'
            )


def _priors(priors: Any, labels: pd.Index) -> Array:
    if isinstance(priors, Mapping | pd.Series):
        if set(dict(priors)) != set(labels):
            raise InputError(f"priors names {list(dict(priors))}, but the groups are {labels.tolist()}.")
        priors = [priors[name] for name in labels]
    try:
        shares = np.array(priors, dtype=np.float64)
    except (TypeError, ValueError):
        shares = np.empty(0)
    if shares.shape != (len(labels),) or not (np.isfinite(shares) & (shares > 0)).all():
        raise InputError(
            f"priors needs a positive number for each of the {len(labels)} groups {labels.tolist()}."
        )
    if abs(shares.sum() - 1) > 0.02:
        warn(f"The priors add up to {shares.sum():g}; they have been scaled to add up to 1.")
    return shares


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
                "add a constant, or keep its λ at 1."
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


def check_start_covers(problem: Problem, table: Prepared, rows: Array) -> None:
    """A given start must hold enough of every group. One that leaves a term open only gets a warning."""
    _, p, v = problem.shape
    if problem.groups is not None:
        least = 1 if problem.groups.pooled else v + 1
        held = np.bincount(problem.groups.codes[rows], minlength=p)
        if short := [f"{count} of {table.terms[g]!r}" for g, count in enumerate(held) if count < least]:
            raise InputError(f"start needs at least {least} units of each group, but has {listed(short)}.")
    elif (rank := np.linalg.matrix_rank(problem.design.columns[:, rows])) < p:
        warn(
            f"The start determines only {rank} of the {p} coefficients (its design is singular). "
            "The others keep the fit as near the median response as they can, "
            "until units join that determine them."
        )
