"""From the formula and the starting values to a table, and to the first fits."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

import fstensor as fs
from fstensor.toolkit import Array, Prepared, Request, listed, warn
from fstensor_models.nonlinear.formula import parse
from fstensor_models.nonlinear.problem import BothSides, linearised, set_units, undefined
from fstensor_models.nonlinear.solver import FINAL_TOLERANCE, MOST_ITERATIONS, Workspace, minimise

_MOST_PARAMETERS = 100
# A robust fit keeps the units within this many median absolute residuals: 2.5 standard deviations.
_KEPT = 3.7


def starting_values(params: Any) -> dict[str, float]:
    """The option `params`, checked."""
    if not isinstance(params, Mapping | pd.Series) or not 0 < len(params) <= _MOST_PARAMETERS:
        raise fs.InputError(
            f"A nonlinear model needs a starting value for each parameter "
            f'(at most {_MOST_PARAMETERS}), such as params={{"b1": 4, "b2": 0.1}}'
            + ("." if params is None else f", not {params!r:.80}.")
        )
    for name, value in params.items():
        if not isinstance(name, str):
            raise fs.InputError(f"A parameter's name must be text, not {name!r}.")
        if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
            raise fs.InputError(f"The starting value of {name!r} must be a finite number, not {value!r:.40}.")
    return {str(name): float(value) for name, value in params.items()}


def read(request: Request, names: list[str]) -> Prepared:
    """The terms are the parameters. Until `configure` fills it with the gradient, X is zero."""
    try:  # as in a linear formula, a column called pi hides the number
        table = _table(request, names, pi_is_column=True)
    except fs.InputError as error:
        if not str(error).startswith("There is no column 'pi'"):
            raise
        table = _table(request, names, pi_is_column=False)
    n = len(table.y)
    k = len(names)
    if both := set(table.responses) & set(table.column_names.get("inputs", ())):
        raise fs.InputError(f"{listed(map(repr, both))} is on both sides of the formula.")
    if n < k + 3:
        raise fs.InputError(
            f"Too few rows: n = {n}, but a search with {k} parameters needs at least {k + 3}."
        )
    return replace(table, X=np.zeros((n, k)), terms=tuple(names), formula=request.formula.strip())


def _table(request: Request, names: list[str], pi_is_column: bool) -> Prepared:
    parsed = parse(request.formula, names, pi_is_column)
    try:
        return replace(request, formula=f"{parsed.left} ~ 1", intercept=True).table(
            {"inputs": parsed.inputs or None}, linear=False
        )
    except fs.InputError as error:
        if unknown := re.match(r"inputs=.*?: (There is no column .*)", str(error), re.S):
            raise fs.InputError(f"{unknown[1]} For a parameter, give a starting value in params.") from None
        if factor := re.match(r"For inputs=, (.*) must give one number", str(error)):
            raise fs.InputError(
                f"{factor[1]} is not numeric. Compare it with a level, as in b2*(group == 'treated')."
            ) from None
        raise


def tape_of(table: Prepared) -> list[list[Any]]:
    """The tape of a table that `read` made, with `pi` read as it was then."""
    columns = len(table.column_names.get("inputs", ()))
    parsed = parse(table.formula, table.terms, pi_is_column=True)
    return parsed.tape if len(parsed.inputs) == columns else parse(table.formula, table.terms).tape


def first_fits(problem: BothSides, start: Array, table: Prepared) -> Array:
    """Rows of parameters from which later fits can start, as `BothSides.guesses` has them."""
    workspace = problem.workspace(np.ones(1))
    rows = undefined(workspace, start)
    if rows.any():
        raise fs.InputError(
            f"At the starting values {_shown(table, start)}, the formula or its derivative is undefined or "
            f"enormous in rows {listed(table.units[rows])}. Choose other values, or leave those rows out."
        )
    everyone = np.ones(len(workspace.z), dtype=np.bool_)
    ordinary, converged = _fit(workspace, start, everyone)
    robust = _robust_fit(workspace, [start, ordinary])
    if robust is not None and not converged:
        ordinary, converged = _fit(workspace, robust, everyone)
    good = [fit for fit in (robust, ordinary if converged else None) if fit is not None]
    if problem.scales[0].has_logs and (not good or undefined(problem.workspace(np.zeros(1)), good[0]).any()):
        # Where the errors grow with the mean, only a fit to logarithms may exist, or stay positive.
        logged = _robust_fit(problem.workspace(np.zeros(1)), [start])
        good = good if logged is None else [logged, *good]
    if not good:
        raise fs.InputError(_failure(workspace, table, start, ordinary))
    if not converged:
        warn(
            f"Least squares on all units does not converge from the starting values (it reached "
            f"{_shown(table, ordinary)}), though a robust fit does. The last steps may have no estimates."
        )
    return np.array([good[0], start, *good[1:]])


def _fit(workspace: Workspace, start: Array, member: Array) -> tuple[Array, bool]:
    """A minimum at which every parameter is determined. The units that suit `start` may not suit it."""
    params = start.copy()
    rows = np.flatnonzero(member)
    for iterations in (MOST_ITERATIONS // 20, MOST_ITERATIONS // 2, MOST_ITERATIONS // 2):
        set_units(workspace, params)
        converged = minimise(workspace, params, rows, FINAL_TOLERANCE, iterations)[1]
    return params, converged and not _undetermined(workspace, params, member).any()


def _robust_fit(workspace: Workspace, starts: list[Array]) -> Array | None:
    """Refit from each start to the units near the curve, until those stay the same. The least median wins."""
    best = None
    least = math.inf
    for params in starts:
        kept = None
        converged = False
        for _ in range(6):
            size = np.nan_to_num(np.abs(linearised(workspace, params)[1]), nan=np.inf)
            close = size <= _KEPT * np.median(size) + 1e-9
            if np.array_equal(close, kept):  # type: ignore[arg-type]
                break
            kept = close
            trial, converged = _fit(workspace, params, kept)
            if not converged:
                break
            params = trial
            converged = True
        middle = np.median(np.abs(linearised(workspace, params)[1]))
        if converged and middle < least and not undefined(workspace, params).any():
            best = params
            least = middle
    return best


def _undetermined(workspace: Workspace, params: Array, member: Array) -> Array:
    """The parameters that can move without changing the fit."""
    gradient = linearised(workspace, params)[0][member]
    if len(gradient) < len(params) or not np.isfinite(gradient).all():
        return np.ones(len(params), dtype=np.bool_)
    sizes = np.linalg.norm(gradient, axis=0)
    _, lengths, directions = np.linalg.svd(gradient / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
    return (np.abs(directions[lengths < 1e-10]) > 1e-4).any(axis=0)


def _failure(workspace: Workspace, table: Prepared, start: Array, reached: Array) -> str:
    """The message that says why the fit from `start` failed."""
    loose = _undetermined(workspace, reached, np.ones(len(workspace.z), dtype=np.bool_))
    if loose.any():
        return (
            f"The data do not determine {listed(map(repr, np.array(table.terms)[loose].tolist()))} at "
            f"{_shown(table, reached)}, where the fit from the starting values ends. Either those values are "
            "too far off, or the formula has more parameters than it needs."
        )
    return (
        f"The fit does not converge from the starting values {_shown(table, start)}: it reached "
        f"{_shown(table, reached)}. Choose values whose curve lies nearer the data, or a simpler formula."
    )


def _shown(table: Prepared, params: Array) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(table.terms, params, strict=True))
