"""Refits of the steps at other λ, with the constructed variable, for the score test and the estimate of λ."""

import math
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Problem, Searches, factor, plain, power_terms, record
from fstensor_models.heteroskedastic.variance import (
    VarianceBasis,
    Workspace,
    fit_mean,
    maximise,
    new_workspace,
)


class Refits(NamedTuple):
    """Arrays (search, step); NaN where there is no fit. The last three factor the residuals of (z, w)."""

    rank: Array
    mean_log: Array  # the subset's mean of u
    mean_log_weight: Array
    z_length: Array
    w_along: Array  # the part of w's residuals that lies along z's
    w_across: Array


def refit_with_constructed(
    problem: Problem, basis: VarianceBasis, block: fs.Block, gamma: Array, lam: Array, refit_variance: bool
) -> Refits:
    """Fit z and w = ∂z/∂λ at each step's own `lam` (search, step), unless that is NaN.

    The variance has the coefficients `gamma` (search, step, q), or with `refit_variance` starts from them.
    """
    n = len(problem.y)
    results = block.searches.new_results(6)
    _refit_steps(
        new_workspace(problem.design, basis, fitted_columns=2),
        problem.scales[0].kink,
        problem.sizes(block.power)[0, 0],
        np.ones(n) if problem.root_weights is None else problem.root_weights,
        np.ascontiguousarray(block.logs[:, 0]),
        block.searches,
        gamma,
        np.ascontiguousarray(lam),
        refit_variance,
        np.empty(n, np.bool_),
        np.arange(n + 1),
        np.empty((4, n)),
        results,
    )
    return Refits(*np.moveaxis(results, -1, 0))


@fs.kernel(allocates=False)
def _refit_steps(
    workspace: Workspace,
    kink: float,
    size: float,
    root_weights: Array,
    u: Array,
    searches: Searches,
    gamma: Array,
    lam: Array,
    refit_variance: bool,
    member: Array,
    rows: Array,
    terms: Array,
    results: Array,
) -> None:
    p = workspace.coef.shape[1]
    triangle = workspace.mean_factor
    for search in range(u.shape[0]):
        factor.empty_subset(member)
        position = m = ZERO
        for slot in range(searches.m.size):
            position = record.advance(searches.events[search], position, m, searches.m[slot], member)
            m = searches.m[slot]
            if math.isnan(lam[search, slot]):
                continue
            plain.list_members(member, rows)
            logs = terms[0, :m]
            z = terms[1, :m]
            w = terms[2, :m]
            mean_log = 0.0
            for i in range(m):
                logs[i] = u[search, rows[i]]
                mean_log += logs[i] / m
            power_terms(logs, lam[search, slot], kink, z, w, terms[3, :m])
            for i in range(m):
                workspace.columns[p, rows[i]] = z[i] * root_weights[rows[i]] / size
                workspace.columns[p + 1, rows[i]] = (w[i] - mean_log * z[i]) * root_weights[rows[i]] / size
            for j in range(workspace.gamma.size):
                workspace.gamma[j] = gamma[search, slot, j]
            factor.clear(workspace.coef)
            if refit_variance and not maximise(workspace, rows[:m]):
                continue
            rank = fit_mean(workspace, rows[:m])
            mean_log_weight = 0.0
            for i in range(m):
                for j in range(1, workspace.gamma.size):
                    mean_log_weight -= workspace.gamma[j] * workspace.basis[j, rows[i]] / m
            z_length = math.sqrt(triangle[p, p])
            out = results[search, slot]
            out[0] = rank
            out[1] = mean_log
            out[2] = mean_log_weight
            out[3] = z_length
            out[4] = z_length * triangle[p, p + 1]
            out[5] = math.sqrt(triangle[p + 1, p + 1])
