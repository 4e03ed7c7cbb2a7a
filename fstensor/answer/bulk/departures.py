"""Tests, on the bulk alone, of a bend in the fit and of a spread that varies."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.bulk.law import Law, Shape, fit_law
from fstensor.answer.bulk.sample import FIT, orthonormalising, ranks

# Each kind of departure is tested at this level, over all its candidates together.
_LEVEL = 0.01
# At large n anything is significant. A departure matters if its statistic is this much per unit.
MATTERS = 0.01
# The most terms of each kind, and the units that each needs.
_MOST_TERMS, _UNITS_PER_TERM = 6, 12


class Term(NamedTuple):
    candidate: int
    owner: int  # the regressor from which it is made, or FIT


@dataclass(frozen=True)
class Departures:
    """The terms that a law needs, the strongest first."""

    shape: Shape
    bends: tuple[Term, ...] = ()
    spread: tuple[Term, ...] = ()

    def for_sample(self, law: Law) -> "Departures":
        """The same terms for the units of `law`, of which those tested were a part."""
        regressors, n = law.sample.regressors, len(law.bulk)
        bends = [
            _square_of_fit(law) if owner == FIT else regressors.bends_of(owner)[candidate % 2]
            for candidate, owner in self.bends
        ]
        spread = [
            _places_of_fit(law)[candidate] if owner == FIT else regressors.rank_of(owner)
            for candidate, owner in self.spread
        ]
        return replace(self, shape=Shape(np.reshape(bends, (-1, n)), np.reshape(spread, (-1, n))))


def departures(law: Law, found: Departures) -> Departures:
    """`found`, with the terms that the bulk of `law` asks for. Bends, which mimic a spread, first."""
    m, most = int(law.bulk.sum()), min(_MOST_TERMS, int(law.bulk.sum()) // _UNITS_PER_TERM)
    if not law.sample.regressors.ranks.any() or law.basis.shape[1] + 2 * len(law.root) + 4 > m:
        return found
    (bends, bend_owners), (spread, spread_owners) = _bends(law), _spreads(law)
    while len(found.bends) < most and (j := _best_bend(law, bends, bend_owners)) is not None:
        shape = replace(found.shape, bends=np.vstack([found.shape.bends, bends[j]]))
        found = replace(found, shape=shape, bends=(*found.bends, Term(j, bend_owners[j])))
        law = fit_law(law.sample, shape.with_tails(law.shape.tails), law.bulk, law, law.dof)
    for j in _spread_terms(law, spread, spread_owners, most - len(found.spread)):
        shape = replace(found.shape, spread=np.vstack([found.shape.spread, spread[j]]))
        found = replace(found, shape=shape, spread=(*found.spread, Term(j, spread_owners[j])))
    return found


def _fit(law: Law) -> Array:
    """Of the first response. With one term it adds nothing to that term, and may be mere rounding error."""
    return law.fitted[:, 0] * (law.sample.X.shape[1] > 1)


def _bends(law: Law) -> tuple[Array, list[int]]:
    """Those of the regressors and, for one response, the square of the fit (Tukey, 1949)."""
    regressors = law.sample.regressors
    bends = [np.empty((0, len(law.bulk))), *map(regressors.bends_of, regressors.continuous)]
    owners = [j for j in regressors.continuous for _ in range(2)]
    if len(law.root) > 1:
        return np.vstack(bends), owners
    return np.vstack([*bends, _square_of_fit(law)]), [*owners, FIT]


def _square_of_fit(law: Law) -> Array:
    fit = _fit(law) - np.median(_fit(law)[law.bulk])
    return (fit / (np.abs(fit[law.bulk]).max() + 1e-9 * law.root[0, 0])).clip(-1, 1) ** 2


def _spreads(law: Law) -> tuple[Array, list[int]]:
    """Ranks, since a spread that is exponential in a remote x would hold any unit there."""
    others = law.sample.regressors.ranks
    return np.vstack([*_places_of_fit(law), others]), [FIT, FIT, *range(len(others))]


def _places_of_fit(law: Law) -> tuple[Array, Array]:
    place = ranks(np.round(_fit(law) / law.root[0, 0], 8))
    return place, place**2


def _best_bend(law: Law, candidates: Array, owners: list[int]) -> int | None:
    if not owners:
        return None
    scale = law.sample.root_weight[law.bulk] / law.size[law.bulk]
    basis = law.basis[law.bulk] / law.size[law.bulk, None]
    basis = basis @ orthonormalising(basis)[0] if len(law.shape.spread) else basis
    pull = (law.errors * law.weights[:, None])[law.bulk]
    if law.skew:
        pull = pull * np.exp(-law.skew * np.sign(pull))
    statistic = _scores(candidates[:, law.bulk] * scale, basis, pull)
    passed = statistic > _critical(len(set(owners)), *pull.shape)
    # A regressor that bends makes the fit bend too, and is the more useful thing to name.
    named = passed & (np.array(owners) != FIT) & (statistic > statistic.max() / 2)
    return int(np.argmax(statistic * (named if named.any() else passed))) if passed.any() else None


def _spread_terms(law: Law, candidates: Array, owners: list[int], most: int) -> list[int]:
    rows = law.bulk & (law.leverage < 0.9)
    sizes = np.sqrt((law.weights * law.squares)[rows] / (1 - law.leverage[rows]))[:, None]
    candidates = candidates[:, rows]
    chosen: list[int] = []
    known = np.vstack([np.ones(len(sizes)), law.shape.spread[:, rows]])
    while len(chosen) < most and len(sizes) > 2 * len(known):
        basis = known.T @ orthonormalising(known.T)[0]
        statistic = _scores(candidates, basis, sizes)
        if statistic.max() <= _critical(len(candidates), *sizes.shape):
            break
        best = np.flatnonzero(statistic >= 0.999 * statistic.max())
        chosen.append(int(min(best, key=lambda j: owners[j] == FIT)))  # a regressor says more than the fit
        known = np.vstack([known, candidates[chosen[-1]]])
    return chosen


def _scores(candidates: Array, basis: Array, values: Array) -> Array:
    """The score statistic of each candidate (k, m), added to the regression of `values` (m, v) on `basis`.

    Its variance is the larger of the usual one and White's, so that a few units cannot make it.
    """
    new = candidates - candidates @ basis @ basis.T
    left = values - basis @ (basis.T @ values)
    lengths = (new**2).sum(axis=1)
    usual = np.outer(lengths, (left**2).sum(axis=0)) / max(len(basis) - basis.shape[1], 1)
    statistic = ((new @ left) ** 2 / (np.maximum(usual, new**2 @ left**2) + 1e-300)).sum(axis=1)
    varies = ((left**2).sum() > 1e-6 * len(left)) & (lengths > 1e-14 * (candidates**2).sum(axis=1))
    return np.where(varies, statistic, 0.0)


def _critical(candidates: int, m: int, v: int) -> float:
    return max(float(special.chdtri(v, _LEVEL / candidates)), MATTERS * m)
