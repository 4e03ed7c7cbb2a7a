"""The simple form of a model, methods on plain arrays, adapted to the fast form."""

import inspect
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from fstensor._jit import Array
from fstensor.data import Prepared
from fstensor.errors import InputError
from fstensor.forward.driver import SearchDriver, Subset
from fstensor.forward.null import Errors, Null
from fstensor.forward.problem import Problem
from fstensor.forward.replay import replay
from fstensor.forward.starts.elemental import random_subsets
from fstensor.forward.starts.robust import Criterion, RobustStart, coverage
from fstensor.forward.starts.start import Start
from fstensor.forward.streams import CANDIDATES, RANDOM_START
from fstensor.plugin.block import Block, read_only
from fstensor.plugin.model import Model, Request
from fstensor.plugin.simple_fit import SimpleFit, Units, inputs_of
from fstensor.transforms.power import typical_size

# Each candidate for the start costs a call of `fit`, so fewer are tried than a compiled model tries.
_CANDIDATES_OBSERVED = 200
_CANDIDATES_SIMULATED = 20
_METHODS = ("fit", "distance", "draw", "logpdf", "cdf")
_MOST_REFITS = 10


class SimpleModel(Model):
    """The author's methods see y on the reported scale: y at λ = 1, log y at 0, else (y^λ − 1)/λ."""

    definition: ClassVar[type]
    # For each method, the inputs that it names, and whether it has no default for them.
    keywords: ClassVar[Mapping[str, Mapping[str, bool]]]
    traits = frozenset({"power", "several"})

    @classmethod
    def read(cls, request: Request, options: Mapping[str, Any]) -> Prepared:
        return request.table({role: options.get(role) for role in cls.roles})

    @classmethod
    def configure(cls, problem: Problem, table: Prepared, **options: Any) -> Problem:
        options = {name: value for name, value in options.items() if name not in cls.roles}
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
            z = (
                transform.from_logs(self.problem.logs(y)) * transform.gain[:, None]
                + transform.offset[:, None]
            )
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
        return self._distances_along(block, self.params(block))

    def _distances_in_runs(self, block: Block) -> Iterator[tuple[Block, Array]]:
        """The search is replayed once for all the runs."""
        params = self.params(block)
        for part in block.in_runs():
            yield part, self._distances_along(block, params[:, np.searchsorted(block.m, part.m)])

    def _distances_along(self, block: Block, paths: Array) -> Array:
        searches = zip(block.working, paths, strict=True)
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
        for part, distance in self._distances_in_runs(block):
            error = np.abs(distance) ** (1 / round(degree))
            member = part.in_subset()
            fits = replay(design, block.working, block.logs, part.searches, "leverage")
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
        others = []
        for _ in range(count):
            order = rng.random(len(self.problem.y))
            first = np.argpartition(order, size - 1)[:size]
            others.append(first[np.argsort(order[first])])
        elemental = random_subsets(self.problem.design, count, rng)
        filled = (
            np.append(rows, more[~np.isin(more, rows)]) for rows, more in zip(elemental, others, strict=True)
        )
        return np.sort([rows[:size] for rows in filled])

    def _replayed(self, block: Block) -> list[list[Array]]:
        """For each search, the estimates at the block's steps."""
        state = _SearchState(self, block.working, params=[])
        _DRIVER.replay(state, block.searches, len(block.X))
        return state.params

    def fit_rows(self, z: Array, rows: Array, previous: Array | None) -> Array:
        """The author's `fit` to these rows of z (v, n), checked."""
        previous = None if previous is None else previous.copy()
        inputs = {role: values[rows] for role, values in self._inputs.items()}
        params = self.call("fit", _by_unit(z)[rows], self.problem.X[rows], previous, inputs=inputs)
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

    def by_unit(self, method: str, params: Array, z: Array, units: Units) -> Array:
        """The author's `logpdf` or `cdf` (unit,), checked."""
        values = self.call(method, read_only(params), read_only(z), read_only(units.X), inputs=units.inputs)
        if values.shape != z.shape:
            raise InputError(
                f"The model {self.name!r} must return a {method} for each of the {len(z):,} units, "
                f"not shape {values.shape}."
            )
        if method == "cdf" and ((values < 0) | (values > 1 + 1e-12)).any():
            raise InputError(f"The model {self.name!r} must return probabilities from cdf, between 0 and 1.")
        return values

    @cached_property
    def _inputs(self) -> dict[str, Array]:
        return inputs_of(self.problem.weights, self.problem.columns)

    def call(self, method: str, *arguments: Any, inputs: Mapping[str, Array] | None = None) -> Array:
        """Call one of the author's methods, which must return numbers.

        It gets those of the `inputs` that it names; by default they are of all the units.
        """
        inputs = self._inputs if inputs is None else inputs
        keywords = {}
        for role, is_required in self.keywords[method].items():
            if role in inputs:
                keywords[role] = read_only(inputs[role])
            elif is_required and role == "weights":
                keywords[role] = np.ones(len(arguments[1] if method in ("fit", "draw") else arguments[2]))
            elif is_required and role in self.problem.columns:
                keywords[role] = inputs[role]  # new rows lack it, so this raises the error that names it
            elif is_required:
                raise InputError(f"The model {self.name!r} needs the column {role}=.")
        try:
            returned = getattr(self.instance, method)(*arguments, **keywords)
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


def _fitted(self: SimpleModel, lam: Array, member: Array, inflation: float = 1.0) -> SimpleFit:
    """Nothing says which parameter is the scale, so it is not corrected for trimming."""
    if len(lam) > 1:
        raise InputError(f"The model {self.name!r} has logpdf and cdf, which are for one response.")
    z = self.working(self.problem.y[None], lam)[0]
    params = self.fit_rows(z, member, None)
    # A fit that iterates from the last step's estimates may need more than one call from cold.
    for _ in range(_MOST_REFITS):
        previous = params
        params = self.fit_rows(z, member, params)
        if np.allclose(params, previous, rtol=1e-6, atol=0.0, equal_nan=True):
            break
    logpdf = partial(self.by_unit, "logpdf")
    cdf = partial(self.by_unit, "cdf")
    names = getattr(self.definition, "further_names", ())
    return SimpleFit(
        self.problem,
        lam,
        z[0],
        member,
        params,
        logpdf,
        cdf,
        (names,) if isinstance(names, str) else tuple(names),
    )


def _inputs_named(definition: type, method: str, roles: tuple[str, ...]) -> dict[str, bool] | None:
    """The inputs that the method takes, and whether each is required; None if it is not the protocol's."""
    function = getattr(definition, method, None)
    if not callable(function):
        return None
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return {}
    has_self = inspect.isfunction(inspect.getattr_static(definition, method))
    if method in ("logpdf", "cdf") and len(parameters) < 3 + has_self:
        return None
    further = parameters[3 + has_self :]
    return {each.name: each.default is each.empty for each in further if each.name in (*roles, "weights")}


def adapted(definition: type, name: str, long_name: str) -> type[Model]:
    """The fast form of a class that `fs.model` decorates."""
    if issubclass(definition, Model):
        definition.name = name
        definition.long_name = long_name
        return definition
    for method in ("fit", "distance"):
        if not callable(getattr(definition, method, None)):
            raise InputError(f"The model {name!r} needs the method {method}.")
    roles = tuple(getattr(definition, "roles", ()))
    named = {method: _inputs_named(definition, method, roles) for method in _METHODS}
    keywords = {method: inputs for method, inputs in named.items() if inputs is not None}
    traits = set(SimpleModel.traits)
    members: dict[str, Any] = {"definition": definition, "name": name, "long_name": long_name}
    if "draw" in keywords:
        members["null"] = _null
    if "logpdf" in keywords and "cdf" in keywords:
        members["fitted"] = _fitted
        traits.add("density")
    taken = {role for inputs in keywords.values() for role in inputs}
    traits |= taken & {"weights"}
    members |= {
        "keywords": keywords,
        "traits": frozenset(traits),
        "roles": tuple(r for r in roles if r in taken),
    }
    return type(f"Adapted{definition.__name__}", (SimpleModel,), members)


def _by_unit(z: Array) -> Array:
    """Working values (v, n) as the author sees them."""
    return read_only(z[0] if len(z) == 1 else z.T)


def _ordered(distance: Array) -> Array:
    """Non-negative and finite, in the same order, with NaN last."""
    finite = np.nan_to_num(distance, nan=1e150, posinf=1e150, neginf=-1e150)
    return finite - min(finite.min(), 0.0)
