"""The data of one problem under one link, and the calls of the kernels on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fstensor.toolkit import Array, Problem, Searches, plain
from fstensor_models.glm.families import Family
from fstensor_models.glm.kernels import replay
from fstensor_models.glm.kernels.newton import MAXIMUM
from fstensor_models.glm.kernels.search import DRIVER, SearchState
from fstensor_models.glm.kernels.workspace import Workspace, new_workspace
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
    def converged(self) -> Array:
        return self.outcome == MAXIMUM

    @property
    def estimated_dispersion(self) -> Array:
        return self.pearson / np.where(self.dof > 0, self.dof, np.nan)


@dataclass(frozen=True)
class OrthonormalDesign:
    """`rows` (n, p) = X·`to_terms` have columns that are orthonormal in the mean."""

    rows: Array
    to_terms: Array

    @classmethod
    def of(cls, problem: Problem) -> "OrthonormalDesign":
        design = replace(problem, weights=None).design
        return cls(design.whitened(), np.ascontiguousarray(design.to_terms @ np.linalg.inv(design.metric)))


@dataclass(frozen=True)
class Fitter:
    """A family and a link on fixed units, which fits responses y (search, n)."""

    family: Family
    link: Link
    basis: OrthonormalDesign
    weights: Array
    offset: Array
    binary: bool
    offset_name: str  # empty if there is none

    def of_units(self, units: Array) -> "Fitter":
        """The same model on these units alone."""
        basis = OrthonormalDesign(self.basis.rows[units], self.basis.to_terms)
        return replace(self, basis=basis, weights=self.weights[units], offset=self.offset[units])

    def of_constant(self) -> "Fitter":
        """The same model with a constant as its only term."""
        return replace(self, basis=OrthonormalDesign(np.ones((len(self.weights), 1)), np.ones((1, 1))))

    def has_counts(self, y: Array) -> Array:
        """Whether weight·y (..., n) counts something, which under a quasi-likelihood it need not."""
        counts = y * self.weights
        whole = np.abs(counts - np.rint(counts)).max(axis=-1) <= 0.05
        return whole & (counts.max(axis=-1) > 0.5) & self.family.discrete

    def search(self, y: Array, starts: Array, steps: Array, room: int, scale: float) -> Array:
        """The records (search, room). `scale` makes a typical unit's deviance about 1."""
        steps = _sizes(steps)
        state = self._search_state(y, steps, scale)
        events = DRIVER.search(state, starts, steps, room, stored_steps=steps)
        RECENT.keep(self._key(y, events, steps), state.paths)
        return events

    def replay(self, y: Array, searches: Searches, wanted: int = replay.NOTHING) -> Fits:
        """Each fit starts from that of the step before, as in the search, whichever steps are wanted."""
        events = np.require(searches.events, np.int32, ["C", "W"])
        n = len(self.weights)
        if searches.m[0] == n and wanted != replay.ESTIMATES:
            return self.fit_subsets(y, np.tile(np.arange(n), (len(y), 1)), wanted)
        key = self._key(y, events, searches.steps)
        paths = RECENT.find(key)
        if paths is None:
            paths = self._paths(y, events, searches.steps)
            RECENT.keep(key, paths)
        return self._statistics(
            y, Searches(events, _sizes(searches.steps), _sizes(searches.m)), paths, wanted
        )

    def fit_subsets(self, y: Array, rows: Array, wanted: int) -> Fits:
        """To the `rows` (search, size) alone, as a search of one step."""
        events = plain.new_records(rows, rows.shape[1])
        size = _sizes(rows.shape[1:])
        return self._statistics(y, Searches(events, size, size), self._paths(y, events, size), wanted)

    def deviances(self, y: Array, member: Array) -> Array:
        """The deviance and its degrees of freedom (2, search), of the fits to the masks (search, n)."""
        results = np.empty((2, len(y)))
        sizes = member.sum(axis=1)
        for size in np.unique(sizes):
            alike = sizes == size
            fits = self.fit_subsets(y[alike], np.nonzero(member[alike])[1].reshape(-1, size), replay.NOTHING)
            results[:, alike] = fits.deviance[:, 0], fits.dof[:, 0]
        return results

    def _paths(self, y: Array, events: Array, steps: Array) -> Array:
        """`SearchState.paths` at every step of these records."""
        steps = _sizes(steps)
        state = self._search_state(y, steps, 1.0)
        DRIVER.replay(state, Searches(events, steps, steps), y.shape[1])
        return state.paths

    def _search_state(self, y: Array, steps: Array, scale: float) -> SearchState:
        n, p = self.basis.rows.shape
        paths = np.empty((len(y), len(steps), p + 1))
        return SearchState(
            self.new_workspace(), self.response_rows(y), scale, self.binary, np.empty(n), paths
        )

    def _statistics(self, y: Array, searches: Searches, paths: Array, wanted: int) -> Fits:
        """The statistics of the wanted steps, from the coefficients in `paths`."""
        p = len(self.basis.to_terms)
        width = {
            replay.NOTHING: 0,
            replay.LINK_TEST: 1,
            replay.WEIGHTED_DISPERSION: 1,
            replay.LIMITS: 2,
            replay.ESTIMATES: 2 * p + 1,
        }
        shape = len(y), len(searches.m)
        summary = np.empty((*shape, 4))
        values = np.empty((*shape, width.get(wanted, len(self.weights))))
        positions = np.searchsorted(searches.steps, searches.m)
        data = self.new_workspace(), self.response_rows(y), paths, positions
        replay.replay((*data, wanted, self.basis.to_terms, summary, values), searches, y.shape[1])
        outcome, rank, deviance, pearson = np.moveaxis(summary, -1, 0)
        return Fits(outcome, rank.astype(np.int64), searches.m - rank, deviance, pearson, values)

    def _key(self, y: Array, events: Array, steps: Array) -> bytes:
        codes = np.array([self.family.code, self.link.code])
        written = events[:, : np.count_nonzero(events.any(axis=0))]
        return key_of(codes, self.basis.rows, self.weights, self.offset, y, written, steps)

    def new_workspace(self) -> Workspace:
        return new_workspace(self.basis.rows, self.weights, self.offset, self.family.code, self.link.code)

    def response_rows(self, y: Array) -> Array:
        """The rows Y, SATURATED, TARGET and EDGE (search, 4, n) of the workspace's table."""
        family = self.family
        target = self.link.eta(family.interior(y, self.weights))
        rows = [y, family.saturated(y), target, 1.0 * (y == family.top) - (y == 0)]
        return np.stack(rows, axis=1, out=np.empty((len(y), len(rows), y.shape[1])))


def _sizes(sizes: Sequence[int] | Array) -> Array:
    """A copy of one type, so that the kernels are compiled once."""
    return np.array(sizes, dtype=np.int64)
