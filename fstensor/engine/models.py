"""The table of models. A new model is a file beside this one and a row here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fstensor.engine import allocation, discriminant, multivariate, regression
from fstensor.engine.compiling import Array
from fstensor.engine.linear.replay import Searches, replay
from fstensor.engine.linear.shear import sheared
from fstensor.engine.problem import Problem
from fstensor.engine.starting.starts import Start
from fstensor.engine.stepping import boundary, forward
from fstensor.engine.stepping.record import is_complete, widened


@dataclass(frozen=True)
class Model:
    """The functions take the transformed responses z as (search, v, n)."""

    name: str
    suits: Callable[[Problem], bool]
    starts: tuple[str, ...]  # the first is the default
    default_lam: tuple[float, ...]  # each value is a hypothesis for all responses
    monitors: tuple[str, ...]  # those that a first look needs
    smallest_start: Callable[[Problem], int]
    usual_start: Callable[[Problem], int]
    first_subsets: Callable[[Start, Array, Array], Array]
    search: Callable[[Problem, Array, Array, Array, int], Array]
    distances: Callable[[Problem, Array, Searches], Array]
    limits: Callable[[Problem, Array, Searches], tuple[Array, Array]]

    def search_in_full(self, problem: Problem, z: Array, starts: Array, steps: Array) -> Array:
        """Complete records, as wide as the longest needs."""
        n = problem.shape[0]
        events = self.search(problem, z, starts, steps, 4 * n)
        while (cut_short := np.flatnonzero(~is_complete(events, n))).size:
            events = widened(events, 4 * events.shape[1])
            events[cut_short] = self.search(problem, z[cut_short], starts[cut_short], steps, events.shape[1])
        return np.ascontiguousarray(events[:, : np.count_nonzero(events, axis=1).max()])


def _forward_search(problem: Problem, z: Array, starts: Array, steps: Array, room: int) -> Array:
    return forward.search(problem.design, z, starts, steps, room)


def _distances(problem: Problem, z: Array, searches: Searches) -> Array:
    return replay(problem.design, sheared(z), z, searches, "distance").distance


def _limits(problem: Problem, z: Array, searches: Searches) -> tuple[Array, Array]:
    return boundary.limits(problem.design, z, searches, deletion=z.shape[1] == 1)


_ROWS = (
    Model(
        name="regression",
        suits=lambda problem: problem.groups is None and problem.shape[2] == 1,
        starts=("lms", "lts", "random"),
        default_lam=(-1, -0.5, 0, 0.5, 1),
        monitors=("score", "mdr", "fit"),
        smallest_start=regression.smallest_start,
        usual_start=regression.smallest_start,
        first_subsets=regression.first_subsets,
        search=_forward_search,
        distances=_distances,
        limits=_limits,
    ),
    Model(
        name="multivariate",
        suits=lambda problem: problem.groups is None and problem.shape[2] > 1,
        starts=("ellipse", "hull", "random"),
        default_lam=(1,),
        monitors=("glr", "distance_limits"),
        smallest_start=multivariate.smallest_start,
        usual_start=multivariate.usual_start,
        first_subsets=multivariate.first_subsets,
        search=_forward_search,
        distances=_distances,
        limits=_limits,
    ),
    Model(
        name="discriminant",
        suits=lambda problem: problem.groups is not None,
        starts=("ellipse", "hull", "random"),
        default_lam=(1,),
        monitors=("posterior", "covariance_test", "distance_limits"),
        smallest_start=discriminant.smallest_start,
        usual_start=discriminant.usual_start,
        first_subsets=discriminant.first_subsets,
        search=discriminant.search,
        distances=allocation.distances,
        limits=allocation.limits,
    ),
)
MODELS = {model.name: model for model in _ROWS}


def model_of(problem: Problem) -> Model:
    return next(model for model in _ROWS if model.suits(problem))
