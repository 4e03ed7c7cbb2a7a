"""How a batch of searches is to be started."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fstensor._jit import Array
from fstensor.forward.problem import Problem
from fstensor.forward.selection import closest
from fstensor.forward.starts.elemental import Candidates, random_subsets
from fstensor.forward.streams import CANDIDATES, RANDOM_START, REFINEMENT, generator


@dataclass(frozen=True)
class Start:
    """The settings of a robust or random start, with the candidates and random numbers that follow."""

    problem: Problem
    kind: str  # one of the model's `starts`, such as "lms"
    size: int  # of the first subset
    n_subsets: int  # how many candidates to try
    seed: int
    refine: bool  # worth its cost on observed data, not on a million clean replicates

    @cached_property
    def candidates(self) -> Candidates:
        return Candidates.draw(self.problem.design, self.n_subsets, self.generator(CANDIDATES))

    def generator(self, *stream: int) -> np.random.Generator:
        """The random numbers of one of the streams in `streams.py`."""
        return generator(self.seed, *stream)

    def elemental_subsets(self, z: Array) -> Array:
        """The rows (search, p) of the best exact fit to each z (search, n)."""
        refine = self.generator(REFINEMENT) if self.refine else None
        return self.candidates.best(z, self.kind == "lts", refine)

    def random_order(self, replicates: Array) -> Array:
        """A random remoteness (search, n), which depends on the replicate's number and not on the batch."""
        n = len(self.problem.y)
        return np.array([self.generator(RANDOM_START, int(r)).random(n) for r in replicates])

    def random_elemental_subsets(self, replicates: Array) -> Array:
        """The rows (search, p) of a random subset that determines every coefficient, for each replicate."""
        generators = (self.generator(RANDOM_START, int(replicate), 1) for replicate in replicates)
        return np.vstack([random_subsets(self.problem.design, 1, rng) for rng in generators])

    def filled_up(self, rows: Array, distances: Array) -> Array:
        """First subsets (search, size): the `rows` (search, k), then the units of least `distances`."""
        return closest(rows_first(rows, distances), self.size)


def rows_first(rows: Array, distances: Array) -> Array:
    """A remoteness (search, n) that puts the `rows` first, and the others in the order of `distances`."""
    remoteness = 1 + distances
    np.put_along_axis(remoteness, rows, 0.0, axis=1)
    return remoteness
