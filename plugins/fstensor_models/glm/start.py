"""The robust start: of the exact fits to subsets of p units, that of least median or trimmed deviance."""

from typing import NamedTuple

import numpy as np

from fstensor.toolkit import Array, Criterion, RobustStart, Start, coverage, leaf, rows_first
from fstensor_models.glm.fitting import Fitter
from fstensor_models.glm.kernels import replay
from fstensor_models.glm.kernels.likelihood import evaluate
from fstensor_models.glm.kernels.search import balanced_ones
from fstensor_models.glm.kernels.workspace import COEF, DEVIANCE, OFFSET, TARGET, Workspace, Y, copy, load


def first_subsets(fitter: Fitter, start: Start, y: Array, replicates: Array) -> Array:
    """The best exact fit to each y (search, n), or a random one, filled up with the units closest to it."""
    if start.kind == "random":
        rows = start.random_elemental_subsets(replicates)
    else:
        pool = start.candidates.pool
        best = _best_subsets(fitter.of_units(pool), y[:, pool], start.candidates.subsets, start.kind == "lts")
        rows = np.sort(pool[best], axis=1)
    if start.size == rows.shape[1] and not fitter.binary:
        return rows
    if start.kind == "random":
        distances = start.random_order(replicates)
    else:
        residuals = fitter.fit_subsets(y, rows, replay.RESIDUALS).values[:, 0]
        distances = np.nan_to_num(np.abs(residuals), nan=1e300, posinf=1e300)
    if not fitter.binary:
        return start.filled_up(rows, distances)
    searches = zip(y, rows_first(rows, distances), strict=True)
    return np.array([_in_balance(outcomes, remoteness, start.size) for outcomes, remoteness in searches])


def _in_balance(y: Array, remoteness: Array, size: int) -> Array:
    """The rows of the least remote zeros and ones, in the data's shares."""
    order = np.argsort(remoteness.round(9), kind="stable")
    ones = balanced_ones(int(y.sum()), size, len(y))
    return np.sort(np.append(order[y[order] == 1][:ones], order[y[order] == 0][: size - ones]))


class _State(NamedTuple):
    workspace: Workspace
    responses: Array  # as in `SearchState`
    subsets: Array  # (candidate, p)
    inverses: Array  # (candidate, p, p): of their rows of the design
    binary: bool
    eta: Array  # (p,)


def _best_subsets(fitter: Fitter, y: Array, subsets: Array, use_lts: bool) -> Array:
    """Of the non-singular `subsets` (candidate, p), the best (search, p) for each y (search, n)."""
    n, p = fitter.basis.rows.shape
    subsets = np.ascontiguousarray(subsets, dtype=np.int64)
    inverses = np.linalg.inv(fitter.basis.rows[subsets])
    responses = fitter.response_rows(y)
    state = _State(fitter.new_workspace(), responses, subsets, inverses, fitter.binary, np.empty(p))
    criterion = Criterion(coverage(n, p), use_lts, absolute_margin=1e-20)
    return subsets[_START.best(state, len(y), len(subsets), n, criterion)]


@leaf
def _try_candidate(state: _State, search: int, candidate: int, out: Array) -> bool:
    """The deviances from the exact fit. A 0/1 subset with only one outcome is passed over."""
    workspace = state.workspace
    table = workspace.table
    p = workspace.p
    if candidate == 0:
        load(workspace, state.responses[search])
    ones = 0.0
    for j in range(p):
        unit = state.subsets[candidate, j]
        state.eta[j] = table[TARGET, unit] - table[OFFSET, unit]
        ones += table[Y, unit]
    if state.binary and (ones == 0.0 or ones == p):
        return False
    for i in range(p):
        total = 0.0
        for j in range(p):
            total += state.inverses[candidate, i, j] * state.eta[j]
        workspace.vectors[COEF, i] = total
    evaluate(workspace)
    copy(table[DEVIANCE, : workspace.n], out)
    return True


_START = RobustStart(_try_candidate)
