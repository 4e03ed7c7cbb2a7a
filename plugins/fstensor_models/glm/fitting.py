"""The data of one problem under one link, and the calls of the kernels on them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fstensor.toolkit import Array, Problem, Searches, plain, typical_size
from fstensor_models.glm.families import Family
from fstensor_models.glm.kernels import replay, search
from fstensor_models.glm.kernels.newton import MAXIMUM
from fstensor_models.glm.kernels.work import Work, new_work
from fstensor_models.glm.links import Link


class Fits(NamedTuple):
    """Arrays (search, m). Where there is no maximum, they are of the penalised fit or the last iterate."""

    outcome: Array
    rank: Array
    dof: Array
    deviance: Array
    pearson: Array
    values: Array  # (search, m, k): what was wanted

    @property
    def found(self) -> Array:
        return self.outcome == MAXIMUM

    @property
    def estimated_dispersion(self) -> Array:
        return self.pearson / np.where(self.dof > 0, self.dof, np.nan)


@dataclass(frozen=True)
class Basis:
    """`rows` (n, p) = X·`to_terms` have columns that are orthonormal in the mean."""

    rows: Array
    to_terms: Array

    @classmethod
    def of(cls, problem: Problem) -> "Basis":
        design = replace(problem, weights=None).design
        return cls(design.whitened(), np.ascontiguousarray(design.to_terms @ np.linalg.inv(design.metric)))


@dataclass(frozen=True)
class Fitter:
    """Responses come as (search, n)."""

    family: Family
    link: Link
    basis: Basis
    weights: Array
    offset: Array
    binary: bool
    offset_name: str  # empty if there is none

    def of_units(self, units: Array) -> "Fitter":
        basis = Basis(self.basis.rows[units], self.basis.to_terms)
        return replace(self, basis=basis, weights=self.weights[units], offset=self.offset[units])

    def of_constant(self) -> "Fitter":
        return replace(self, basis=Basis(np.ones((len(self.weights), 1)), np.ones((1, 1))))

    def best_candidates(self, y: Array, subsets: Array, trimmed: bool) -> Array:
        """Of the non-singular `subsets` (candidate, p), the best (search, p) for each response."""
        subsets, winners = np.ascontiguousarray(subsets, dtype=np.int64), np.empty(len(y), dtype=np.int64)
        inverses = np.linalg.inv(self.basis.rows[subsets])
        search.best_candidates(self._work(), self._rows(y), subsets, inverses, trimmed, self.binary, winners)
        return subsets[winners]

    def search(self, y: Array, starts: Array, steps: Array, room: int, observed: Array) -> Array:
        events, stepper = plain.new_records(starts, room), plain.new_stepper(len(self.weights))
        size = (
            1.0 if self.family.discrete else typical_size(self.weights * observed ** (2 - self.family.code))
        )
        search.search(self._work(), stepper, self._rows(y), _sizes(steps), 1 / size, self.binary, events)
        return events

    def replay(self, y: Array, searches: Searches, wanted: int = replay.NOTHING) -> Fits:
        n, p = self.basis.rows.shape
        width = {replay.NOTHING: 0, replay.LINK_TEST: 1, replay.LIMITS: 2, replay.ESTIMATES: 2 * p + 1}
        shape = len(y), len(searches.m)
        summary, values = np.empty((*shape, 4)), np.empty((*shape, width.get(wanted, n)))
        events = np.require(searches.events, np.int32, "CW")
        searches = Searches(events, _sizes(searches.steps), _sizes(searches.m))
        replay.replay(self._work(), self._rows(y), searches, wanted, self.basis.to_terms, summary, values)
        outcome, rank, deviance, pearson = np.moveaxis(summary, -1, 0)
        return Fits(outcome, rank.astype(np.int64), searches.m - rank, deviance, pearson, values)

    def fit_subsets(self, y: Array, rows: Array, wanted: int) -> Fits:
        """To the `rows` (search, size) alone, as a search of one step."""
        size = np.array([rows.shape[1]])
        return self.replay(y, Searches(rows + 1, size, size), wanted)

    def _work(self) -> Work:
        return new_work(self.basis.rows, self.weights, self.offset, self.family.code, self.link.code)

    def _rows(self, y: Array) -> Array:
        family = self.family
        target = self.link.eta(family.interior(y, self.weights))
        return np.stack([y, family.saturated(y), target, 1.0 * (y == family.top) - (y == 0)], axis=1)


def _sizes(sizes: Array) -> Array:
    """A copy of one type, so that the kernels are compiled once."""
    return np.array(sizes, dtype=np.int64)
