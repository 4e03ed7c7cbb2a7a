"""Refits of the steps at other λ, with the constructed variable, for the score test and the estimate of λ.

The limits are transformed with the response, and only the exact values have a Jacobian. So z is normalised by
the geometric mean of the subset's exact values, and the constructed variable is w = ∂z/∂λ − mean(log y)·z.
"""

import math
from typing import Any, NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Problem, Scatter, each_subset, factor, leaf, power_terms
from fstensor_models.censored.likelihood import (
    LEAST_SCALE,
    TOLERANCE,
    factor_rows,
    maximise,
    new_workspace,
    standardised,
)
from fstensor_models.censored.search import Steps


class Refits(NamedTuple):
    """Arrays (search, step), NaN where there is no fit."""

    exact: Array  # the number of exact units
    rank: Array
    log_likelihood: Array  # of y, up to a constant
    score: Array  # its derivative in λ
    information: Array  # of λ, by Gauss and Newton, once β and σ are allowed for

    @classmethod
    def at(cls, problem: Problem, block: fs.Block, side: Array, fits: Steps, lam: Array) -> "Refits":
        """At each step's own `lam` (search, step), unless that is NaN. The refits start from the `fits`."""
        n = len(problem.y)
        results = block.searches.new_results(len(cls._fields))
        state = (
            new_workspace(problem.design),
            problem.scales[0].kink,
            (np.ones(n) if problem.root_weights is None else problem.root_weights)
            / problem.sizes(block.power)[0, 0],
            np.ascontiguousarray(block.logs[:, 0]),
            np.ascontiguousarray(side),
            fits,
            np.where(fits.s > 0, lam, np.nan),
            np.empty((4, n)),
            results,
        )
        _refit_steps(state, block.searches, n)
        return cls(*np.moveaxis(results, -1, 0))

    def scatter(self) -> Scatter:
        """That of the least-squares problem with this score and information, in the unit σ."""
        along = -self.score / np.sqrt(self.exact)
        with np.errstate(invalid="ignore"):
            across = np.sqrt(self.information - along**2 / 2)
        root = np.stack([np.sqrt(self.exact), along, 0 * along, across], axis=-1)
        dof = np.nan_to_num(self.exact - self.rank).astype(np.int64)
        return Scatter(dof, root.reshape(*dof.shape, 2, 2))

    def profile(self, m: Array) -> tuple[Array, Array, Array]:
        """What `maximise_profile` takes."""
        gradient = -2 * self.score / m
        hessian = 2 * self.information / m
        return -2 * self.log_likelihood / m, gradient[..., None], hessian[..., None, None]


@leaf
def _refit_step(state: Any, search: int, slot: int, member: Array, rows: Array) -> None:
    workspace, kink, multipliers, u, side, fits, lam, terms, results = state
    if math.isnan(lam[search, slot]):
        return
    p = workspace.coef.shape[1]
    m = rows.size
    mean_log = fits.mean_log[search, slot]
    logs = terms[0, :m]
    z = terms[1, :m]
    w = terms[2, :m]
    for i in range(m):
        logs[i] = u[search, rows[i]]
    power_terms(logs, lam[search, slot], kink, z, w, terms[3, :m])
    for i in range(m):
        workspace.side[rows[i]] = side[search, rows[i]]
        workspace.columns[p, rows[i]] = z[i] * multipliers[rows[i]]
    for j in range(p + 1):
        workspace.olsen[j] = fits.olsen[search, slot, j]
    fit = maximise(workspace, rows, TOLERANCE)
    theta = workspace.olsen[p]
    if not fit.converged or theta * LEAST_SCALE >= 1.0:
        return
    score = 0.0
    for i in range(m):
        unit = rows[i]
        # The expected error, given what is known of it.
        error = workspace.weights[unit] * (standardised(workspace, unit) - workspace.columns[p + 1, unit])
        workspace.columns[p + 1, unit] = theta * (w[i] - mean_log * z[i]) * multipliers[unit]
        score -= error * workspace.columns[p + 1, unit]
    # The observed information has a further row, for the terms log θ.
    factor.clear(workspace.exact_factor)
    workspace.exact_factor[p, p] = fit.exact / (theta * theta)
    factor_rows(workspace, rows, workspace.exact_factor, workspace.full_factor)
    out = results[search, slot]
    out[0] = fit.exact
    out[1] = fit.rank
    out[2] = fit.log_likelihood + lam[search, slot] * mean_log * fit.exact
    out[3] = score
    out[4] = workspace.full_factor[p + 1, p + 1]


_refit_steps = each_subset(_refit_step)
