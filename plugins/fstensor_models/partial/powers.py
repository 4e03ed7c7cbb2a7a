"""The profile likelihood of λ on each subset of a search. Only the observed cells have a Jacobian."""

import math
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, each_subset, leaf, likelihood, maximise_profile, power_terms
from fstensor_models.partial import em
from fstensor_models.partial.search import Data, Steps


class _State(NamedTuple):
    """The last five are (search, step, ...). The last three are as `maximise_profile` takes them."""

    data: Data
    workspace: em.Workspace
    distances: em.Distances
    logs: Array  # (search, v, n), with 0 in the missing cells
    kinks: Array  # (v,)
    sizes: Array  # (v,): by which z is divided, at every λ alike
    terms: Array  # (3, v, n): z and its two derivatives in λ
    estimate: Array
    latest: Array  # each subset's estimate at the last λ that it was fitted at
    lam: Array
    value: Array
    gradient: Array
    hessian: Array


def estimate_powers(data: Data, block: fs.Block, steps: Steps, parameter: Array) -> likelihood.Estimate:
    problem = block.model.problem
    n, p, v = problem.shape
    shared = (
        data,
        em.new_workspace(data.patterns, p),
        em.new_distances(n, v),
        np.ascontiguousarray(np.nan_to_num(block.logs)),
        np.array([scale.kink for scale in problem.scales]),
        np.ascontiguousarray(problem.sizes(block.power)[0]),
        np.empty((3, v, n)),
        em.first_estimate(data.patterns, p),
        steps.estimate.copy(),
    )

    def profile(lam: Array) -> tuple[Array, Array, Array]:
        results = np.full(lam.shape[:2], np.nan), np.zeros(lam.shape), np.zeros((*lam.shape, v))
        _evaluate(_State(*shared, np.ascontiguousarray(lam), *results), block.searches, n)
        return results

    has_room = block.m > p + 2 * v  # for the likelihood in λ to have a maximum
    return maximise_profile(profile, block.power, parameter, block.m, steps.converged & has_room)


@leaf
def _response_sums(state: _State, search: int, rows: Array, which: int, j: int) -> tuple[float, float, float]:
    """Over the members with this covariance that have response j: the sum of u, w′Σ⁻¹e, and |w − w̄|²."""
    w = state.terms[1, j]
    log_sum = slope = count = w_sum = w_squares = 0.0
    for unit in rows:
        if state.data.has[j, unit] and state.data.covariance_of[unit] == which:
            log_sum += 0.0 if math.isnan(state.kinks[j]) else state.logs[search, j, unit]
            for k in range(state.kinks.size):
                slope += w[unit] * state.workspace.precision[j, k] * state.distances.residual[unit, k]
            count += 1.0
            w_sum += w[unit]
            w_squares += w[unit] * w[unit]
    return log_sum, slope, w_squares - w_sum * w_sum / max(count, 1.0)


@leaf
def _visit(state: _State, search: int, slot: int, member: Array, rows: Array) -> None:
    """Refit one subset at its own λ, and store the value, gradient and Hessian of its profile."""
    data = state.data
    workspace = state.workspace
    lam = state.lam[search, slot]
    if math.isnan(lam[0]):
        return
    z = state.terms[0]
    w = state.terms[1]
    for j in range(lam.size):
        power_terms(state.logs[search, j], lam[j], state.kinks[j], z[j], w[j], state.terms[2, j])
        for unit in range(member.size):
            z[j, unit] /= state.sizes[j]
            w[j, unit] /= state.sizes[j]
    for which in range(state.estimate.shape[0]):
        em.copy(state.latest[search, slot, which], state.estimate[which])
    if not em.fit(data.patterns, workspace, data.columns, z, member, state.estimate):
        return
    em.measure(data.patterns, workspace, data.columns, z, state.estimate, state.distances)
    deviance = 0.0
    for which in range(state.estimate.shape[0]):
        em.copy(state.estimate[which], state.latest[search, slot, which])
        em.set_precision(workspace, state.estimate[which])
        deviance += workspace.deviance[which]
        for j in range(lam.size):
            log_sum, slope, w_squares = _response_sums(state, search, rows, which, j)
            deviance -= 2.0 * lam[j] * log_sum
            state.gradient[search, slot, j] += 2.0 * (slope - log_sum) / rows.size
            state.hessian[search, slot, j, j] += 2.0 * workspace.precision[j, j] * w_squares / rows.size
    state.value[search, slot] = deviance / rows.size


_evaluate = each_subset(_visit)
