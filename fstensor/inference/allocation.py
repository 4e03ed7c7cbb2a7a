"""What the posterior probabilities say about each unit, over the last third of a discriminant search."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.dataset.records import one_block
from fstensor.dataset.schema import State

# A unit is in doubt while the posterior of its own group is below this (Atkinson and Riani, 1997).
DOUBT = 0.6
# An entry moves the rule if some posterior changes by this much, and by this many times what is usual.
_MOVE = 0.1
_UNUSUAL = 2.5
_MOST_VALUES = 2**22


@dataclass(frozen=True)
class Allocation:
    m: Array
    own: Array  # (m, unit): the posterior of the unit's own group
    wrong: Array  # (m, unit): another group is more probable
    always_wrong: pd.Index
    finally_wrong: pd.Index
    near_boundary: pd.Index  # in doubt at some step, but not always misclassified
    movers: pd.Index  # the largest move first


def allocation(state: State, hypothesis: int) -> Allocation:
    groups = state.problem.groups
    assert groups is not None
    m = state.steps[state.steps >= 2 * state.n / 3]
    most = max(8, _MOST_VALUES // (state.n * len(groups.sizes)))
    if len(m) > most:  # the last steps, and an even sample of the rest
        m = np.union1d(m[np.linspace(0, len(m) - 1, most // 2).astype(int)], m[-(most // 2) :])
    block = one_block(state, hypothesis, m)
    posterior = block.posterior()[0]
    member = block.in_subset()[0]
    defined = ~np.isnan(posterior[:, 0, 0])
    m = m[defined]
    posterior = posterior[defined]
    member = member[defined]
    own = posterior[:, np.arange(state.n), groups.codes]
    wrong = own < posterior.max(axis=-1)
    always = wrong.all(axis=0) & wrong.any(axis=0)
    moves = np.abs(np.diff(own, axis=0)).max(axis=1)
    single = np.flatnonzero(np.diff(m) == 1)
    usual_move = np.median(moves[single]) if single.size else 0
    large = single[moves[single] > max(_MOVE, _UNUSUAL * usual_move)]
    joined = [
        row
        for step in large[np.argsort(-moves[large])]
        for row in np.flatnonzero(member[step + 1] & ~member[step])
    ]
    units = state.units
    return Allocation(
        m,
        own,
        wrong,
        always_wrong=units[always],
        finally_wrong=units[wrong[-1:].any(axis=0)],
        near_boundary=units[(own < DOUBT).any(axis=0) & ~always],
        movers=units[list(dict.fromkeys(joined))],
    )
