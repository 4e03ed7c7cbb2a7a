"""The simple form of a model, `fit`, `distance` and `draw` on plain arrays, adapted to the fast form."""

import inspect
import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fstensor._jit import Array
from fstensor.data import Prepared
from fstensor.errors import InputError
from fstensor.forward.driver import SearchDriver, Subset
from fstensor.forward.null import Errors, Null
from fstensor.forward.problem import Problem
from fstensor.forward.replay import replay
from fstensor.forward.selection import closest
from fstensor.forward.starts.elemental import random_subsets
from fstensor.forward.starts.robust import Criterion, RobustStart, coverage
from fstensor.forward.starts.start import Start, rows_first
from fstensor.forward.streams import CANDIDATES, RANDOM_START
from fstensor.plugin.block import Block, read_only
from fstensor.plugin.model import Model
from fstensor.transforms.power import typical_size

# Each candidate for the start costs a call of `fit`, so fewer are tried than a compiled model tries.
_CANDIDATES_OBSERVED = 200
_CANDIDATES_SIMULATED = 20


class SimpleModel(Model):
    """The author's methods see y on the reported scale: y at λ = 1, log y at 0, else (y^λ − 1)/λ."""

    definition: ClassVar[type]
    traits = frozenset({"power", "several"})

    @classmethod
    def configure(cls, problem: Problem, table: Prepared, **options: Any) -> Problem:
        try:
            inspect.signature(cls.definition).bind(**options)
            return replace(problem, options=json.loads(json.dumps(options)))
        except TypeError as error:
            raise InputError(f"The model {cls.name!r} cannot take these options: {error}.") from None

    @classmethod
    def smallest_start(cls, problem: Problem) -> int:
        """One more than the terms, so that a fit can also estimate a spread."""
        return problem.shape[1] + problem.shape[2]

    def working(self, y: Array, lam: Array) -> Array:
        transform = self.problem.transform(lam)
        with np.errstate(invalid="ignore", divide="ignore"):  # at λ = 1 a draw may be negative
            z = super().working(y, lam) * transform.gain[:, None] + transform.offset[:, None]
        z[:, lam == 1] = y.swapaxes(1, 2)[:, lam == 1]  # to the last digit, so that counts stay whole
        return z

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        if start.kind == "random":
            generators = (start.generator(RANDOM_START, int(replicate), 1) for replicate in replicates)
            return np.vstack([self._random_subsets(start.size, 1, rng) for rng in generators])
        n, p, _ = self.problem.shape
        count = min(start.n_subsets, _CANDIDATES_OBSERVED if start.refine else _CANDIDATES_SIMULATED)
        subsets = self._random_subsets(self.smallest_start(self.problem), count, start.generator(CANDIDATES))
        state = _StartState(self, z, subsets, best_distances=np.empty((len(z), n)))
        criterion = Criterion(coverage(n, p), use_lts=start.kind == "lts", relative_margin=0.0)
        best = _START.best(state, len(z), count, n, criterion)
        sizes = np.array([typical_size(distances) for distances in state.best_distances])
        return start.filled_up(subsets[best], state.best_distances / sizes[:, None])

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        return _DRIVER.search(_SearchState(self, z, params=[]), starts, steps, room)

    def params(self, block: Block) -> Array:
        return np.array(self._replayed(block))

    def distance(self, block: Block) -> Array:
        searches = zip(block.working, self._replayed(block), strict=True)
        return np.array([[self.distances_from(params, z) for params in path] for z, path in searches])

    def standardised(self, block: Block) -> Array | None:
        """The distance is taken for a normal error if it grows as the error does, or as its square."""
        z = block.working[0]
        params = self.params(block.at(block.m[:1]))[0, 0]
        far = 1e6 * (1 + np.abs(z).max())
        with np.errstate(all="ignore"):
            degree = np.median(
                np.log2(self.distances_from(params, z + 2 * far) / self.distances_from(params, z + far))
            )
        if len(z) > 1 or degree.round(3) not in (1, 2):
            return None
        parts = []
        design = self.problem.design
        for part in block.in_runs():
            error = np.abs(part.distance()) ** (1 / round(degree))
            member = part.in_subset()
            fits = replay(design, part.working, part.logs, part.searches, "leverage")
            with np.errstate(all="ignore"):
                s = np.sqrt((error**2).sum(axis=-1, where=member) / (part.m - fits.rank))
                deleted = error / np.sqrt(1 + fits.leverage)
                parts.append(np.fmin.reduce(deleted, axis=-1, where=~member, initial=np.inf) / s)
        return np.concatenate(parts, axis=-1)

    @cached_property
    def instance(self) -> Any:
        return self.definition(**self.problem.options)

    def _random_subsets(self, size: int, count: int, rng: np.random.Generator) -> Array:
        """Random subsets (count, size) that determine every coefficient."""
        order = rng.random((count, len(self.problem.y)))
        elemental = random_subsets(self.problem.design, count, rng)
        return closest(rows_first(elemental, order), size)

    def _replayed(self, block: Block) -> list[list[Array]]:
        """For each search, the estimates at the block's steps."""
        state = _SearchState(self, block.working, params=[])
        _DRIVER.replay(state, block.searches, len(block.X))
        return state.params

    def fit_rows(self, z: Array, rows: Array, previous: Array | None) -> Array:
        """The author's `fit` to these rows of z (v, n), checked."""
        previous = None if previous is None else previous.copy()
        params = self.call("fit", _by_unit(z)[rows], self.problem.X[rows], previous)
        if params.ndim != 1 or (previous is not None and len(params) != len(previous)):
            raise InputError(
                f"The model {self.name!r} must return a 1-D array of one length from fit, "
                f"not shape {params.shape}."
            )
        return params

    def distances_from(self, params: Array, z: Array) -> Array:
        """The author's `distance` (n,) of z (v, n), checked."""
        distance = self.call("distance", read_only(params), _by_unit(z), read_only(self.problem.X))
        if distance.shape != z.shape[1:]:
            raise InputError(
                f"The model {self.name!r} must return a distance for each of the {z.shape[1]:,} units, "
                f"not shape {distance.shape}."
            )
        return distance

    def call(self, method: str, *arguments: Any) -> Array:
        """Call one of the author's methods, which must return numbers."""
        try:
            returned = getattr(self.instance, method)(*arguments)
        except Exception as error:
            error.add_note(f"Raised by {method} of the model {self.name!r}.")
            raise
        if np.asarray(returned).dtype.kind not in "fiub":
            raise InputError(
                f"The model {self.name!r} must return numbers from {method}, not {returned!r:.60}."
            )
        return np.array(returned, dtype=np.float64)


@dataclass
class _StartState:
    model: SimpleModel
    z: Array  # (search, v, n)
    subsets: Array  # (candidate, size)
    best_distances: Array  # (search, n)
    distances: Array | None = None  # from the candidate last tried


def _try_candidate(state: _StartState, search: int, candidate: int, out: Array) -> bool:
    params = state.model.fit_rows(state.z[search], state.subsets[candidate], None)
    state.distances = _ordered(state.model.distances_from(params, state.z[search]))
    out[:] = state.distances
    return True


def _keep(state: _StartState, search: int) -> None:
    state.best_distances[search] = state.distances


_START = RobustStart(_try_candidate, _keep)


@dataclass
class _SearchState:
    model: SimpleModel
    z: Array  # (search, v, n)
    params: list[list[Array]]  # by search, and by wanted step


def _prepare(state: _SearchState, search: int) -> None:
    state.params.append([])


def _refit(state: _SearchState, subset: Subset, previous: Array | None) -> Array:
    return state.model.fit_rows(state.z[subset.search], subset.member, previous)


def _distance(state: _SearchState, subset: Subset, params: Array, out: Array) -> None:
    distances = _ordered(state.model.distances_from(params, state.z[subset.search]))
    out[:] = distances / typical_size(distances)


def _store(state: _SearchState, subset: Subset, params: Array, slot: int) -> None:
    state.params[subset.search].append(params)


_DRIVER = SearchDriver(_prepare, _refit, _distance, _store, lists_rows=False)


@dataclass(frozen=True)
class _SimpleNull(Null):
    model: SimpleModel
    params: Array

    def sample(
        self, rng: np.random.Generator, count: int, fold: bool, errors: Errors | None
    ) -> tuple[Array, Array]:
        if errors is not None:
            raise InputError(
                f"The model {self.model.name!r} draws its own errors, so it cannot take errors=."
            )

        def draw_again(replicates: Array, units: Array) -> Array:
            distinct, which = np.unique(replicates, return_inverse=True)
            return self._responses(rng, len(distinct), fold)[which, units]

        return self.redrawn(self._responses(rng, count, fold), draw_again)

    def _responses(self, rng: np.random.Generator, count: int, fold: bool) -> Array:
        problem = self.problem
        arguments = (read_only(self.params), read_only(self.problem.X), rng)
        drawn = [self.model.call("draw", *arguments) for _ in range(count)]
        if wrong := [z.shape for z in drawn if z.shape != _by_unit(problem.y.T).shape]:
            raise InputError(
                f"The model {self.model.name!r} must draw a y for each unit, not shape {wrong[0]}."
            )
        reported = np.reshape(drawn, (count, *problem.y.shape))
        transform = problem.transform(self.lam)
        y = transform.invert((reported - transform.offset) / transform.gain, fold)
        return np.where(self.lam == 1, reported, y)


def _null(self: SimpleModel, block: Block, slope_scale: float) -> Null:
    if slope_scale != 1:
        raise InputError(f"The model {self.name!r} draws its own responses, so it cannot take slope_scale=.")
    return _SimpleNull(self.problem, block.power, self, self.params(block)[0, 0])


def adapted(definition: type, name: str, long_name: str) -> type[Model]:
    """The fast form of a class that `fs.model` decorates."""
    if issubclass(definition, Model):
        definition.name = name
        definition.long_name = long_name
        return definition
    for method in ("fit", "distance"):
        if not callable(getattr(definition, method, None)):
            raise InputError(f"The model {name!r} needs the method {method}.")
    members: dict[str, Any] = {"definition": definition, "name": name, "long_name": long_name}
    if hasattr(definition, "draw"):
        members["null"] = _null
    return type(f"Adapted{definition.__name__}", (SimpleModel,), members)


def _by_unit(z: Array) -> Array:
    """Working values (v, n) as the author sees them."""
    return read_only(z[0] if len(z) == 1 else z.T)


def _ordered(distance: Array) -> Array:
    """Non-negative and finite, in the same order, with NaN last."""
    finite = np.nan_to_num(distance, nan=1e150, posinf=1e150, neginf=-1e150)
    return finite - min(finite.min(), 0.0)
