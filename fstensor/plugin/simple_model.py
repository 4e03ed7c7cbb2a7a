"""The simple form of a model, `fit`, `distance` and `draw` on plain arrays, adapted to the fast form."""

import inspect
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fstensor._jit import Array
from fstensor.data import Prepared
from fstensor.errors import InputError
from fstensor.forward.null import Errors, Null
from fstensor.forward.plain import new_records
from fstensor.forward.problem import Problem
from fstensor.forward.record import advance
from fstensor.forward.replay import replay
from fstensor.forward.selection import closest
from fstensor.forward.starts.elemental import random_subsets
from fstensor.forward.starts.start import CANDIDATES, RANDOM_START, Start
from fstensor.plugin.block import Block, read_only
from fstensor.plugin.model import Model
from fstensor.transforms.power import typical_size

# Each candidate for the start costs a call of `fit`, so fewer are tried than a compiled model tries.
_CANDIDATES_OBSERVED, _CANDIDATES_SIMULATED = 200, 20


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
        gain, offset = self.problem.reported(lam)
        with np.errstate(invalid="ignore", divide="ignore"):  # at λ = 1 a draw may be negative
            z = super().working(y, lam) * gain[:, None] + offset[:, None]
        z[:, lam == 1] = y.swapaxes(1, 2)[:, lam == 1]  # to the last digit, so that counts stay whole
        return z

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        if start.kind == "random":
            streams = (start.generator(RANDOM_START, int(r), 1) for r in replicates)
            return np.vstack([self._candidates(start.size, 1, rng) for rng in streams])
        count = min(start.n_subsets, _CANDIDATES_OBSERVED if start.refine else _CANDIDATES_SIMULATED)
        candidates = self._candidates(self.smallest_start(self.problem), count, start.generator(CANDIDATES))
        n, p, _ = self.problem.shape
        half, chosen = (n + p + 1) // 2, []
        for values in z:
            distances = [self._tried(values, rows) for rows in candidates]
            if start.kind == "lts":
                criteria = [np.partition(distance, half - 1)[:half].sum() for distance in distances]
            else:
                criteria = [np.partition(distance, half - 1)[half - 1] for distance in distances]
            best = int(np.argmin(criteria))
            remoteness = 1 + distances[best] / typical_size(distances[best])
            remoteness[candidates[best]] = 0.0
            chosen.append(closest(remoteness[None], start.size)[0])
        return np.array(chosen)

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        events = new_records(starts, room)
        for values, rows, record in zip(z, starts, events, strict=True):
            member, params, position = np.zeros(z.shape[2], dtype=np.bool_), None, len(rows)
            member[rows] = True
            for size in steps[1:]:
                params = self._fit(values, member, params)
                distance, before = _ordered(self._distance(values, params)), member
                member = np.zeros_like(before)
                member[closest(distance[None] / typical_size(distance), size)[0]] = True
                step = np.append(-1 - np.flatnonzero(before & ~member), 1 + np.flatnonzero(member & ~before))
                if position + len(step) > room:
                    record[len(rows) :] = 0
                    break
                record[position : position + len(step)] = step
                position += len(step)
        return events

    def params(self, block: Block) -> Array:
        return np.array([list(self._along(block, search)) for search in range(len(block.y))])

    def distance(self, block: Block) -> Array:
        return np.array(
            [
                [self._distance(values, params) for params in self._along(block, search)]
                for search, values in enumerate(block.working)
            ]
        )

    def standardised(self, block: Block) -> Array | None:
        """The distance is taken for a normal error if it grows as the error does, or as its square."""
        z, params = block.working[0], self.params(block.at(block.m[:1]))[0, 0]
        far = 1e6 * (1 + np.abs(z).max())
        with np.errstate(all="ignore"):
            degree = np.median(np.log2(self._distance(z + 2 * far, params) / self._distance(z + far, params)))
        if len(z) > 1 or degree.round(3) not in (1, 2):
            return None
        parts, design = [], self.problem.design
        for part in block.in_runs():
            error, member = np.abs(part.distance()) ** (1 / round(degree)), part.in_subset()
            fits = replay(design, part.working, part.logs, part.searches, "leverage")
            with np.errstate(all="ignore"):
                s = np.sqrt((error**2).sum(axis=-1, where=member) / (part.m - fits.rank))
                deleted = error / np.sqrt(1 + fits.leverage)
                parts.append(np.fmin.reduce(deleted, axis=-1, where=~member, initial=np.inf) / s)
        return np.concatenate(parts, axis=-1)

    @cached_property
    def instance(self) -> Any:
        return self.definition(**self.problem.options)

    def _candidates(self, size: int, count: int, rng: np.random.Generator) -> Array:
        """Random subsets (count, size) that determine every coefficient."""
        chance = 1 + rng.random((count, len(self.problem.y)))
        np.put_along_axis(chance, random_subsets(self.problem.design, count, rng), 0.0, axis=1)
        return closest(chance, size)

    def _tried(self, z: Array, rows: Array) -> Array:
        return _ordered(self._distance(z, self._fit(z, rows, None)))

    def _along(self, block: Block, search: int) -> Iterator[Array]:
        """The estimates at the block's steps. Every step before is fitted, since each starts the next."""
        member, params, position, size = np.zeros(len(block.X), dtype=np.bool_), None, 0, 0
        wanted = set(block.m.tolist())
        for m in block.steps[block.steps <= max(wanted, default=0)].tolist():
            position, size = advance(block.searches.events[search], position, size, m, member), m
            params = self._fit(block.working[search], member, params)
            if m in wanted:
                yield params

    def _fit(self, z: Array, rows: Array, previous: Array | None) -> Array:
        previous = None if previous is None else previous.copy()
        params = self.call("fit", _by_unit(z)[rows], self.problem.X[rows], previous)
        if params.ndim != 1 or (previous is not None and len(params) != len(previous)):
            raise InputError(
                f"The model {self.name!r} must return a 1-D array of one length from fit, "
                f"not shape {params.shape}."
            )
        return params

    def _distance(self, z: Array, params: Array) -> Array:
        distance = self.call("distance", read_only(params), _by_unit(z), read_only(self.problem.X))
        if distance.shape != z.shape[1:]:
            raise InputError(
                f"The model {self.name!r} must return a distance for each of the {z.shape[1]:,} units, "
                f"not shape {distance.shape}."
            )
        return distance

    def call(self, method: str, *arguments: Any) -> Array:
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

        def again(replicates: Array, units: Array) -> Array:
            distinct, which = np.unique(replicates, return_inverse=True)
            return self._responses(rng, len(distinct), fold)[which, units]

        return self.redrawn(self._responses(rng, count, fold), again)

    def _responses(self, rng: np.random.Generator, count: int, fold: bool) -> Array:
        problem, arguments = self.problem, (read_only(self.params), read_only(self.problem.X), rng)
        drawn = [self.model.call("draw", *arguments) for _ in range(count)]
        if wrong := [z.shape for z in drawn if z.shape != _by_unit(problem.y.T).shape]:
            raise InputError(
                f"The model {self.model.name!r} must draw a y for each unit, not shape {wrong[0]}."
            )
        z, (gain, offset) = np.reshape(drawn, (count, *problem.y.shape)), problem.reported(self.lam)
        return np.where(self.lam == 1, z, problem.invert((z - offset) / gain, self.lam, fold))


def _null(self: SimpleModel, block: Block, slope_scale: float) -> Null:
    if slope_scale != 1:
        raise InputError(f"The model {self.name!r} draws its own responses, so it cannot take slope_scale=.")
    return _SimpleNull(self.problem, block.power, self, self.params(block)[0, 0])


def adapted(definition: type, name: str, long_name: str) -> type[Model]:
    if issubclass(definition, Model):
        definition.name, definition.long_name = name, long_name
        return definition
    if lacking := [
        method for method in ("fit", "distance") if not callable(getattr(definition, method, None))
    ]:
        raise InputError(f"The model {name!r} needs the method {lacking[0]}.")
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
