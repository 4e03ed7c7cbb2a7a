"""How a batch of searches is to be started."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fstensor._jit import Array
from fstensor.forward.problem import Problem
from fstensor.forward.starts.elemental import Candidates

# Separate streams from one seed, so that no use of randomness disturbs another.
CANDIDATES, REFINEMENT, RANDOM_START, NOISE = range(4)


@dataclass(frozen=True)
class Start:
    problem: Problem
    kind: str
    size: int
    n_subsets: int
    seed: int
    refine: bool  # worth its cost on observed data, not on a million clean replicates

    @cached_property
    def candidates(self) -> Candidates:
        return Candidates.draw(self.problem.design, self.n_subsets, self.generator(CANDIDATES))

    def generator(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def elemental_subsets(self, z: Array) -> Array:
        """The rows (search, p) of the best exact fit to each z (search, n)."""
        refine = self.generator(REFINEMENT) if self.refine else None
        return self.candidates.best(z, self.kind == "lts", refine)

    def random_order(self, replicates: Array) -> Array:
        """A random remoteness (search, n), which depends on the replicate's number and not on the batch."""
        n = len(self.problem.y)
        return np.array([self.generator(RANDOM_START, int(r)).random(n) for r in replicates])
