"""Parts of a table that are tested for outliers apart. Most tables have none.

Each group has a covariance of its own. A 0/1 response would make the early covariances singular, so the
others are judged given it. And copies of a row count once.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fstensor._jit import Array
from fstensor.answer.normal_rule import large_groups
from fstensor.answer.recording import Description
from fstensor.answer.regression import orthonormalising
from fstensor.forward.problem import Problem
from fstensor.plugin.model import Model


class Part(NamedTuple):
    """Data that are tested apart, and whose result is copied to units of the whole."""

    problem: Problem
    responses: Array  # the positions of its responses among those of the whole
    units: Array  # the positions in the whole that it judges
    rows: Array  # their positions in the part
    share: float = 1.0  # of the table's units, if it is one of its groups


def parts_of(model: Model, description: Description) -> list[Part]:
    problem = model.problem
    if model.is_normal_linear and problem.groups is not None:
        return _groups(problem)
    binary = np.array([recording.binary or recording.constant for recording in description.recordings])
    if model.is_normal_linear and binary.any() and not binary.all():
        return _given(problem, binary)
    if description.is_copy.any():
        return [_distinct_rows(problem, description.original)]
    return []


def _groups(problem: Problem) -> list[Part]:
    """Those too small for a covariance of their own borrow the pooled one."""
    n, _, v = problem.shape
    parts = []
    is_small = np.ones(n, dtype=np.bool_)
    for rows, group in large_groups(problem):
        parts.append(Part(group, np.arange(v), rows, np.arange(len(rows)), len(rows) / n))
        is_small[rows] = False
    if is_small.any():
        small = np.flatnonzero(is_small)
        parts.append(Part(Problem(problem.y, problem.X, problem.family), np.arange(v), small, small))
    return parts


def _distinct_rows(problem: Problem, original: Array) -> Part:
    """`original` (n,) is the position of the row that each one copies, or its own."""
    n, _, v = problem.shape
    rows, position = np.unique(original, return_inverse=True)
    weights = None if problem.weights is None else problem.weights[rows]
    columns = {role: values[rows] for role, values in problem.columns.items()}
    distinct = replace(problem, y=problem.y[rows], X=problem.X[rows], weights=weights, columns=columns)
    return Part(distinct, np.arange(v), np.arange(n), position)


def _given(problem: Problem, binary: Array) -> list[Part]:
    """The other responses, with the `binary` ones (v,) as regressors. A unit that lacks one has none."""
    observed = ~np.isnan(problem.y)
    has_other = np.asarray(observed[:, ~binary].any(axis=1))
    has_all = np.asarray(has_other & observed[:, binary].all(axis=1))

    def part(fitted: Array, judged: Array, regressors: Array) -> Part:
        y = problem.y[fitted]
        X = _with_columns(problem.X[fitted], y[:, regressors])
        given = Problem(y[:, ~binary], X, problem.family, weights=problem.weights, plain=problem.plain)
        return Part(given, np.flatnonzero(~binary), np.flatnonzero(judged), np.flatnonzero(judged[fitted]))

    # Each other response needs enough such units, and they must determine every coefficient.
    _, p, v = problem.shape
    designs = (np.column_stack([problem.X, problem.y[:, binary]])[has_all & has] for has in observed.T)
    if problem.is_incomplete and any(len(X) < p + 3 * v + 5 or orthonormalising(X)[1].size for X in designs):
        has_all[:] = False
    parts = [part(has_all, has_all, binary)] if has_all.any() else []
    if (lacking := has_other & ~has_all).any():
        parts.append(part(has_other, lacking, np.zeros_like(binary)))
    return parts


def _with_columns(X: Array, columns: Array) -> Array:
    """X with those of the columns that it does not already span."""
    for column in columns.T:
        wider = np.column_stack([X, column])
        if not orthonormalising(wider)[1].size:
            X = wider
    return X
