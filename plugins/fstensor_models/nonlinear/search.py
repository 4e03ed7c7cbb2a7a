"""The search by absolute residuals. Every step is fitted from the estimates of the last."""

import math
from typing import NamedTuple

import numpy as np

from fstensor.toolkit import Array, SearchDriver, Searches, Subset, leaf, plain
from fstensor_models.nonlinear.solver import Workspace, measure, refit

# Whenever the subset has grown by this factor, the fit is also sought afresh, to leave a local minimum.
_RESTART_GROWTH = 1.5


class _State(NamedTuple):
    workspace: Workspace
    z: Array  # (search, n)
    guesses: Array  # (guess, k)
    all_rows: Array
    params: Array  # (2, k): at this step, and at the last if that converged
    spare: Array  # (2, k)
    path: Array  # (search, step, 2, k): `params` at the wanted steps


class _Fit(NamedTuple):
    converged: bool
    restarted_at: int  # the last m at which the fit was sought afresh


_NO_FIT = _Fit(converged=False, restarted_at=0)


def search(workspace: Workspace, guesses: Array, z: Array, starts: Array, steps: Array, room: int) -> Array:
    """The records (search, room) of searches of z (search, n)."""
    no_path = np.empty((len(z), 0, 2, guesses.shape[1]))
    return _DRIVER.search(_new_state(workspace, guesses, z, no_path), starts, steps, room)


def estimates_along(workspace: Workspace, guesses: Array, z: Array, searches: Searches) -> Array:
    """The estimates (search, step, 2, k) at each step and at the one before; NaN where there are none."""
    path = searches.new_results(2, guesses.shape[1])
    _DRIVER.replay(_new_state(workspace, guesses, z, path), searches, z.shape[1])
    return path


def _new_state(workspace: Workspace, guesses: Array, z: Array, path: Array) -> _State:
    k = guesses.shape[1]
    return _State(workspace, z, guesses, np.arange(z.shape[1]), np.empty((2, k)), np.empty((2, k)), path)


@leaf
def _prepare(state: _State, search: int) -> _Fit:
    plain.copy(state.z[search], state.workspace.z)
    plain.copy(state.guesses[0], state.params[0])
    return _NO_FIT


@leaf
def _refit(state: _State, subset: Subset, previous: _Fit) -> _Fit:
    params = state.params
    for j in range(params.shape[1]):
        params[1, j] = params[0, j] if previous.converged else math.nan
    is_last = subset.size == subset.member.size
    restarted_at = previous.restarted_at if subset.step else subset.size
    restart = is_last or subset.size >= _RESTART_GROWTH * restarted_at
    guesses = state.guesses[: len(state.guesses) if is_last else 1]
    converged = refit(state.workspace, params[0], guesses, subset.rows, restart, state.spare)
    return _Fit(converged, subset.size if restart else restarted_at)


@leaf
def _distance(state: _State, subset: Subset, fit: _Fit, out: Array) -> None:
    measure(state.workspace, state.params[0], state.all_rows, out)


@leaf
def _store(state: _State, subset: Subset, fit: _Fit, slot: int) -> None:
    if fit.converged:
        for row in range(2):
            plain.copy(state.params[row], state.path[subset.search, slot, row])


_DRIVER = SearchDriver(_prepare, _refit, _distance, _store)
