"""The best models of each size for a least-squares problem, by branch and bound (Furnival and Wilson, 1974).

Dropping a term never lowers the residual sum of squares. So if a model already fits worse than the best that
are known of all the smaller sizes, none of the models within it need be tried.
"""

import bisect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fstensor._jit import Array
from fstensor.answer.selection.candidates import Candidates, Terms

# The branches that are followed: enough for some 25 terms.
_MOST_BRANCHES = 20_000
# Columns of length 1 that are aliased on the bulk get this much of a direction of their own.
_RIDGE = 1e-10


class Shortlist(NamedTuple):
    models: list[Terms]
    is_exhaustive: bool


class _Fit(NamedTuple):
    """A model's fit in a form from which terms can be dropped without squaring the condition number."""

    terms: Terms
    root: Array  # (column, direction): root·root′ is (X′X)⁻¹, with zeros for the columns that were dropped
    target: Array  # (direction,): root·target are the coefficients
    loss: float  # the residual sum of squares, less that of all terms

    def without(self, terms: Terms, rows: list[int]) -> "_Fit":
        directions = _orthonormal(self.root[rows])
        lost = directions @ self.target
        root = self.root - (self.root @ directions.T) @ directions
        return _Fit(self.terms - terms, root, self.target - lost @ directions, self.loss + lost @ lost)


def best_subsets(candidates: Candidates, X: Array, z: Array, count: int) -> Shortlist:
    """The `count` models of each size that fit z (n,) best, with their columns of X (n, p)."""
    search = _BranchAndBound(candidates, count)
    whole = search.whole_fit(X, z)
    search.note(whole.terms, 0.0)
    search.eliminate_backwards(whole)
    is_exhaustive = search.branch(whole, candidates.forced)
    return Shortlist([terms for of_size in search.best for _, terms in of_size], is_exhaustive)


class _Drop(NamedTuple):
    """A term that can be dropped from a fit, with those that need it."""

    loss: float
    term: int
    terms: Terms
    rows: list[int]


class _BranchAndBound:
    """A model's size is here the number of its columns that are not in every model."""

    def __init__(self, candidates: Candidates, count: int) -> None:
        self.candidates = candidates
        self.count = count
        everything = candidates.everything
        self.fixed = candidates.columns(candidates.forced)
        self.free = [j for j in candidates.columns(everything) if j not in self.fixed]
        self.rows = {
            term: [self.free.index(j) for j in candidates.terms[term].columns]
            for term in everything - candidates.forced
        }
        self.needing = {term: everything - candidates.toggled(everything, term) for term in self.rows}
        self.best: list[list[tuple[float, Terms]]] = [[] for _ in range(len(self.free) + 1)]
        # By size, the loss that a model must beat. No model has a size that no terms add up to.
        self.to_beat = np.full(len(self.best), -np.inf)
        self.to_beat[0] = np.inf
        for rows in self.rows.values():
            self.to_beat[len(rows) :] = np.maximum(self.to_beat[len(rows) :], self.to_beat[: -len(rows)])
        self.branches = 0

    def whole_fit(self, X: Array, z: Array) -> _Fit:
        """With the fixed columns projected out."""
        first = len(self.fixed)
        columns = np.column_stack([X[:, [*self.fixed, *self.free]], z])
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))[first:, first:]
        triangle = triangle / np.maximum(np.linalg.norm(triangle, axis=0), 1e-300)
        ridge = _RIDGE * np.eye(len(self.free), len(self.free) + 1)
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, ridge]), mode="r"))
        return _Fit(self.candidates.everything, np.linalg.inv(triangle[:-1, :-1]), triangle[:-1, -1], 0.0)

    def size(self, terms: Terms) -> int:
        return sum(len(self.rows.get(term, ())) for term in terms)

    def note(self, terms: Terms, loss: float) -> None:
        size = self.size(terms)
        best = self.best[size]
        if loss < self.to_beat[size] and all(terms != known for _, known in best):
            bisect.insort(best, (loss, terms), key=lambda entry: entry[0])
            del best[self.count :]
            if len(best) == self.count:
                self.to_beat[size] = best[-1][0]

    def drops(self, fit: _Fit, kept: Terms) -> Iterator[_Drop]:
        """Each way to drop a term from the fit that leaves those `kept`."""
        with np.errstate(all="ignore"):
            alone = ((fit.root @ fit.target) ** 2 / np.einsum("ij,ij->i", fit.root, fit.root)).tolist()
        for term in fit.terms - kept:
            terms = self.needing[term] & fit.terms
            rows = [row for each in terms for row in self.rows[each]]
            loss = fit.loss + alone[rows[0]] if len(rows) == 1 else fit.without(terms, rows).loss
            yield _Drop(loss, term, terms, rows)

    def eliminate_backwards(self, fit: _Fit) -> None:
        """It gives the first bounds, and good models of every size if the branches prove too many."""
        while drops := list(self.drops(fit, self.candidates.forced)):
            for drop in drops:
                self.note(fit.terms - drop.terms, drop.loss)
            least = min(drops, key=lambda drop: (drop.loss - fit.loss) / len(drop.rows))
            fit = fit.without(least.terms, least.rows)

    def branch(self, fit: _Fit, kept: Terms) -> bool:
        """Try the models within this one that have the terms `kept`. False if it had to stop short.

        Each branch drops one term and keeps all that matter more. So the branches that hold the most models
        are those that fit worst, and they come last, when the bounds are tightest.
        """
        self.branches += 1
        if self.branches > _MOST_BRANCHES:
            return False
        branches = []
        for drop in sorted(self.drops(fit, kept), key=lambda drop: (-drop.loss, drop.term)):
            if not drop.terms & kept:
                branches.append((drop, kept, self.size(kept)))
                kept = kept | self.candidates.terms[drop.term].needs
        whole_size = self.size(fit.terms)
        for drop, kept, least_size in reversed(branches):
            size = whole_size - len(drop.rows)
            if drop.loss < self.to_beat[size]:
                self.note(fit.terms - drop.terms, drop.loss)
            may_improve = size > least_size and drop.loss < self.to_beat[least_size:size].max()
            if may_improve and not self.branch(fit.without(drop.terms, drop.rows), kept):
                return False
        return True


def _orthonormal(rows: Array) -> Array:
    """Orthonormal rows that span these."""
    return rows / np.linalg.norm(rows) if len(rows) == 1 else np.linalg.qr(rows.T)[0].T
