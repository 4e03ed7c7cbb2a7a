"""The normal outlier rule, for any model that can standardise the nearest unit outside the subset."""

import numpy as np

from fstensor._jit import Array
from fstensor.answer.signal import end_of_bulk
from fstensor.answer.trimming import corrected_fit
from fstensor.dataset.observed import run_searches
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import State
from fstensor.errors import InputError
from fstensor.forward.order_statistics import BoundaryLaw
from fstensor.forward.problem import Problem
from fstensor.forward.record import schedule, subsets
from fstensor.forward.replay import Searches
from fstensor.forward.starts.start import Start
from fstensor.plugin.block import Block
from fstensor.plugin.model import Model
from fstensor.plugin.models import model_of

# Up to this many units the rule has a search of single steps. Past it, long steps and ordered distances do.
_UNIT_BY_UNIT = 1000


class UntestableError(InputError):
    """The model's distances have no known law."""


def judge(
    state: State, model: Model, power: Array, replicate: int = 0, record: Array | None = None
) -> tuple[Array, float]:
    """The outliers on the scale of `power`, and the step of the signal.

    `model` holds the replicate's y, and `record` is its stored search at this λ, if that is at hand.
    """
    (n, p, v), y, first = model.problem.shape, model.problem.y[None], _first_step_read(model)
    events, steps = _search(state, model, power, replicate, record)
    if model.can("outliers"):
        outlier = model.outliers(Block(model, Searches(events, steps, steps), y, power, state.responses))
        return outlier, float((~outlier).sum()) if outlier.any() else np.nan
    law, late = BoundaryLaw(p, v), steps[(steps >= first) & (steps < n)]
    if len(late) < n - late[0]:
        return _by_ordered_distances(model, power, subsets(events, late[:1], n)[0, 0], law)
    block = Block(model, Searches(events, steps, late), y, power, state.responses)
    signal, good = end_of_bulk(_nearest_outside(model, block), law, n)
    return ~subsets(events, np.array([good]), n)[0, 0], np.nan if signal is None else float(signal)


def fresh_start(state: State, problem: Problem, simulated: bool) -> Start:
    """For a search that a rule runs itself. That of a simulated replicate is as quick as the study's own."""
    own, model = state.robust_start(), model_of(problem)
    kind = own.kind if own.kind in model.starts else model.starts[0]
    count = int(state.ds.attrs.get("simulation_n_subsets", own.n_subsets)) if simulated else own.n_subsets
    return Start(problem, kind, model.usual_start(problem), count, own.seed, refine=not simulated)


def takes_long_steps(model: Model) -> bool:
    """Whether the rule may read a search with long steps."""
    return len(model.problem.y) > _UNIT_BY_UNIT and model.can("fitted")


def steps_serve(steps: Array, model: Model) -> bool:
    """Whether the rule can read a search with these steps."""
    n, first = len(model.problem.y), _first_step_read(model)
    central = takes_long_steps(model) and ((steps >= first) & (steps < 0.7 * n)).any()
    return bool(steps[0] <= first and (len(steps) == n - steps[0] + 1 or central))


def _first_step_read(model: Model) -> int:
    n, p, v = model.problem.shape
    return min(max((n + p + v) // 2, model.usual_start(model.problem)), n - 1)


def _search(
    state: State, model: Model, power: Array, replicate: int, held: Array | None
) -> tuple[Array, Array]:
    """A stored search where one serves, or else a fresh one."""
    serves = steps_serve(state.steps, model)
    for hypothesis in np.flatnonzero((state.search_power == power).all(axis=1) & serves):
        if replicate == 0 or np.array_equal(state.power[hypothesis], power):
            return one_search(state, int(hypothesis), replicate)[0] if held is None else held, state.steps
    start = fresh_start(state, model.problem, state.values("simulated")[state.find_replicate(replicate)])
    steps = schedule(start.size, state.n, "auto" if takes_long_steps(model) else 1)
    return run_searches(start, power[None], steps)[0], steps


def _nearest_outside(model: Model, block: Block) -> Array:
    if model.can("deletion") or model.can("mahalanobis"):
        return model.limits(block)[1][0]
    if (found := model.standardised(block)) is None:
        raise UntestableError(
            f"The distances of the model {model.name!r} have no known law, so there is no test for outliers. "
            "Compare min_distance with its simulated envelope."
        )
    return found[0]


def _by_ordered_distances(model: Model, power: Array, member: Array, law: BoundaryLaw) -> tuple[Array, float]:
    """In a large sample the fit hardly moves with the subset, so one fit gives the whole curve."""
    n, signal = len(member), None
    m = np.arange((n + law.p + law.v) // 2, n)
    for _ in range(4):
        distance = np.nan_to_num(np.abs(corrected_fit(model, power, member).standing().distance), nan=0.0)
        order = np.argsort(distance, kind="stable")
        ordered = distance[order]
        with np.errstate(all="ignore"):
            curve = ordered[m] / np.sqrt(np.cumsum(ordered**2)[m - 1] / ((m - law.p) * law.v))
        signal, good = end_of_bulk(curve, law, n)
        before, member = member, np.zeros(n, dtype=np.bool_)
        member[order[:good]] = True
        if np.array_equal(member, before):
            break
    return ~member, np.nan if signal is None else float(signal)
