"""The data of one problem under one link, and the calls of the kernels on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fstensor.toolkit import Array, Problem, Searches, plain
from fstensor_models.glm.families import Family
from fstensor_models.glm.kernels import replay, search
from fstensor_models.glm.kernels.newton import MAXIMUM
from fstensor_models.glm.kernels.work import Work, new_work
from fstensor_models.glm.links import Link
from fstensor_models.glm.recent import RECENT, key_of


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

    def has_counts(self, y: Array) -> Array:
        """Whether weight·y (..., n) counts something, which under a quasi-likelihood it need not."""
        counts = y * self.weights
        whole = np.abs(counts - np.rint(counts)).max(axis=-1) <= 0.05
        return whole & (counts.max(axis=-1) > 0.5) & self.family.discrete

    def best_candidates(self, y: Array, subsets: Array, trimmed: bool) -> Array:
        """Of the non-singular `subsets` (candidate, p), the best (search, p) for each response."""
        subsets, winners = np.ascontiguousarray(subsets, dtype=np.int64), np.empty(len(y), dtype=np.int64)
        inverses = np.linalg.inv(self.basis.rows[subsets])
        search.best_candidates(self._work(), self._rows(y), subsets, inverses, trimmed, self.binary, winners)
        return subsets[winners]

    def search(self, y: Array, starts: Array, steps: Array, room: int, scale: float) -> Array:
        """`scale` makes a typical unit's deviance about 1."""
        events = plain.new_records(starts, room)
        paths = self._walk(y, events, steps, scale)
        RECENT.keep(self._key(y, events, steps), paths)
        return events

    def replay(self, y: Array, searches: Searches, wanted: int = replay.NOTHING) -> Fits:
        """Each fit starts from that of the step before, as in the search, whichever steps are wanted."""
        events, n = np.require(searches.events, np.int32, ["C", "W"]), len(self.weights)
        if searches.m[0] == n and wanted != replay.ESTIMATES:
            return self.fit_subsets(y, np.tile(np.arange(n), (len(y), 1)), wanted)
        if (paths := RECENT.find(key := self._key(y, events, searches.steps))) is None:
            RECENT.keep(key, paths := self._walk(y, events, searches.steps))
        return self._examine(y, Searches(events, _sizes(searches.steps), _sizes(searches.m)), paths, wanted)

    def fit_subsets(self, y: Array, rows: Array, wanted: int) -> Fits:
        """To the `rows` (search, size) alone, as a search of one step."""
        events, size = plain.new_records(rows, rows.shape[1]), _sizes(rows.shape[1:])
        return self._examine(y, Searches(events, size, size), self._walk(y, events, size), wanted)

    def deviances(self, y: Array, member: Array) -> Array:
        """The deviance and its degrees of freedom (2, search), of the fits to the masks (search, n)."""
        found, sizes = np.empty((2, len(y))), member.sum(axis=1)
        for size in np.unique(sizes):
            alike = sizes == size
            fits = self.fit_subsets(y[alike], np.nonzero(member[alike])[1].reshape(-1, size), replay.NOTHING)
            found[:, alike] = fits.deviance[:, 0], fits.dof[:, 0]
        return found

    def _walk(self, y: Array, events: Array, steps: Array, scale: float = 0.0) -> Array:
        """With a `scale` it searches, and otherwise it follows the records."""
        n, p = self.basis.rows.shape
        paths, data = (
            np.empty((len(y), len(steps), p + 1)),
            (self._work(), plain.new_stepper(n), self._rows(y)),
        )
        search.walk(*data, _sizes(steps), scale > 0, scale, self.binary, events, paths)
        return paths

    def _examine(self, y: Array, searches: Searches, paths: Array, wanted: int) -> Fits:
        p = len(self.basis.to_terms)
        width = {replay.NOTHING: 0, replay.LINK_TEST: 1, replay.LIMITS: 2, replay.ESTIMATES: 2 * p + 1}
        shape = len(y), len(searches.m)
        summary, values = np.empty((*shape, 4)), np.empty((*shape, width.get(wanted, len(self.weights))))
        replay.replay(
            self._work(), self._rows(y), searches, paths, wanted, self.basis.to_terms, summary, values
        )
        outcome, rank, deviance, pearson = np.moveaxis(summary, -1, 0)
        return Fits(outcome, rank.astype(np.int64), searches.m - rank, deviance, pearson, values)

    def _key(self, y: Array, events: Array, steps: Array) -> bytes:
        codes = np.array([self.family.code, self.link.code])
        written = events[:, : np.count_nonzero(events.any(axis=0))]
        return key_of(codes, self.basis.rows, self.weights, self.offset, y, written, steps)

    def _work(self) -> Work:
        return new_work(self.basis.rows, self.weights, self.offset, self.family.code, self.link.code)

    def _rows(self, y: Array) -> Array:
        family = self.family
        target = self.link.eta(family.interior(y, self.weights))
        rows = [y, family.saturated(y), target, 1.0 * (y == family.top) - (y == 0)]
        return np.stack(rows, axis=1, out=np.empty((len(y), len(rows), y.shape[1])))


def _sizes(sizes: Sequence[int] | Array) -> Array:
    """A copy of one type, so that the kernels are compiled once."""
    return np.array(sizes, dtype=np.int64)
