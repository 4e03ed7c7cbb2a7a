"""Refits of the steps at other λ, with the constructed variable, for the score test and the estimate of λ."""

import math
from typing import Any

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Problem, each_subset, factor, leaf, power_terms
from fstensor_models.gaussian import Refits
from fstensor_models.heteroskedastic.variance import (
    VarianceBasis,
    fit_mean,
    maximise,
    new_workspace,
)


def refit_with_constructed(
    problem: Problem, basis: VarianceBasis, block: fs.Block, gamma: Array, lam: Array, refit_variance: bool
) -> Refits:
    """Fit z and w = ∂z/∂λ at each step's own `lam` (search, step), unless that is NaN.

    The variance has the coefficients `gamma` (search, step, q), or with `refit_variance` starts from them.
    """
    n = len(problem.y)
    results = block.searches.new_results(6)
    state = (
        new_workspace(problem.design, basis, fitted_columns=2),
        problem.scales[0].kink,
        problem.sizes(block.power)[0, 0],
        np.ones(n) if problem.root_weights is None else problem.root_weights,
        np.ascontiguousarray(block.logs[:, 0]),
        gamma,
        np.ascontiguousarray(lam),
        refit_variance,
        np.empty((4, n)),
        results,
    )
    _refit_steps(state, block.searches, n)
    return Refits(*np.moveaxis(results, -1, 0))


@leaf
def _refit_step(state: Any, search: int, slot: int, member: Array, rows: Array) -> None:
    workspace, kink, size, root_weights, u, gamma, lam, refit_variance, terms, results = state
    if math.isnan(lam[search, slot]):
        return
    p = workspace.coef.shape[1]
    m = rows.size
    triangle = workspace.mean_factor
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
    if refit_variance and not maximise(workspace, rows):
        return
    rank = fit_mean(workspace, rows)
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


_refit_steps = each_subset(_refit_step)
