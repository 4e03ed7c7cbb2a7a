"""Which of the suspects are outliers: those that the best law of the bulk cannot hold.

The normal rule's suspects stand unless a wider law, which takes some of them back, accounts for the data
clearly better. The same code serves any model that can standardise its residuals.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.bulk.departures import Departures, departures
from fstensor.answer.bulk.law import Law, Shape, fit_law
from fstensor.answer.bulk.reweighting import DEGREES
from fstensor.answer.bulk.sample import Sample
from fstensor.answer.bulk.score import TAILS_PRICE, score

# The share of false discoveries among the outliers of a law (Benjamini and Hochberg, 1995).
_FALSE_SHARE = 0.05
# No law holds a unit that the widest would give with less than this chance: for one response, at 8.6.
_BEYOND_ANY = 1e-3
# A rounded value whose interval comes this near to the fit is no suspect.
_NEAR = 2.0
# The log-likelihood that another account must gain to overturn the normal rule.
_BENEFIT_OF_DOUBT = 2.0
# Tails are hard to tell from outliers in fewer units than this, or in many responses, and must gain more.
_UNITS_FOR_TAILS = 200
# The signal is itself some evidence of tails, and each suspect that adjoins the bulk is twice as much.
_LENIENCE = 1.0
_MOST_ROUNDS = 12
# A search keeps half the units, and about half of any even sample of them.
_LEAST_BULK = 0.45
# Rounding matters from this many standard deviations.
COARSE = 0.3
# In up to this many units, tails have not repaid their margin for one suspect in simulations, if the bulk's
# kurtosis is no more than this many times the normal one. It is not a proven bound.
_FEW, _MILD = 65, 1.2
# Fewer spare units than this say nothing about the law.
_FEWEST = 12


@dataclass(frozen=True)
class Account:
    law: Law
    departures: Departures

    @property
    def outlier(self) -> Array:
        return self.law.sample.usable & ~self.law.bulk

    @property
    def is_coarse(self) -> bool:
        return bool((self.law.coarseness >= COARSE).any())

    @property
    def is_normal(self) -> bool:
        shape = self.law.shape
        return not (self.law.is_wide or len(shape.bends) or len(shape.spread))


def account(
    sample: Sample,
    suspects: Array,
    tested: bool = True,
    among: int = 0,
    even: bool = False,
    verdict_only: bool = False,
) -> Account:
    """`suspects` are the normal rule's outliers or, if not `tested`, any units that include the outliers.

    A sample that is one group `among` so many units pays only its share of the price of tails.
    One that is `even` is known to have no bend and no varying spread. With `verdict_only`, the law may lack
    tails that would change no outlier.
    """
    n, suspects = len(suspects), suspects & sample.usable
    found, bulk = Departures(Shape.plain(n)), sample.usable & ~suspects
    if bulk.sum() < _LEAST_BULK * sample.usable.sum():  # the search settled on a pile
        bulk, tested = sample.usable, False
    law = first = fit_law(sample, found.shape, bulk)
    while tested and sample.is_rounded and (near := suspects & (law.distance < _NEAR)).any():
        suspects, bulk = suspects & ~near, bulk | near
        law = first = fit_law(sample, found.shape, bulk)
    if sample.usable.sum() - law.basis.shape[1] - len(law.root) < _FEWEST:
        return Account(law, found)
    law = law if tested else settled(law, suspects)
    for round_ in range(_MOST_ROUNDS):
        before, found = found, found if even else departures(law, found)
        if round_ and found is before:
            break
        kept = first if tested and found is before else fit_law(sample, found.shape, bulk)
        rivals = [settled(kept if tested else fit_law(sample, found.shape, law.bulk), suspects)]
        if not (verdict_only and tested and _stands_alone(kept, among)):
            rivals += _with_tails(rivals[0], suspects)
        law = _likeliest(kept, rivals, among) if tested else max(rivals, key=score)
        if law.shape is found.shape and np.array_equal(law.bulk, bulk):
            break
    if law.is_wide:  # it may have won only by taking suspects back
        law = max(fit_law(sample, found.shape, law.bulk), law, key=score)
    return Account(law, found)


def extended(part: Account, rows: Array, sample: Sample, suspects: Array) -> Account:
    """The account of the whole `sample` with the law that was chosen on its `rows`."""
    bulk = np.zeros(len(suspects), dtype=np.bool_)
    bulk[rows] = part.law.bulk
    found = part.departures.for_sample(fit_law(sample, Shape.plain(len(bulk)), bulk))
    law = fit_law(sample, found.shape.with_tails(part.law.shape.tails, part.law.shape.skew), bulk)
    return Account(settled(law, suspects & sample.usable, rounds=1), found)


def _likeliest(kept: Law, rivals: list[Law], among: int) -> Law:
    margins = [(one, _margin(one, kept, among)) for one in rivals if one is not kept]
    laws = [(kept, 0.0), *(pair for pair in margins if pair[1] < np.inf)]
    return max(laws, key=lambda pair: score(pair[0]) - pair[1])[0] if len(laws) > 1 else kept


def _margin(rival: Law, kept: Law, among: int) -> float:
    """The score by which `rival` must beat `kept`, which holds the normal rule's verdict."""
    usable, shape = kept.sample.usable, rival.shape
    if np.array_equal(rival.bulk, kept.bulk):
        return 0.0
    if rival.is_wide:
        units = max(usable.sum(), among)
        doubt = max(1, len(kept.root) / 3) * max(1, _UNITS_FOR_TAILS / units) * usable.sum() / units
        shallow = usable & ~kept.bulk & (kept.distance < np.sqrt(len(kept.root)) + _NEAR)
        return float(TAILS_PRICE * (doubt - 1) - _LENIENCE * (1 + 2 * shallow.sum()))
    # Under the same normal law the two differ only in where they cut, unless most suspects go back.
    most_stay = 2 * (usable & ~rival.bulk).sum() > (usable & ~kept.bulk).sum()
    return np.inf if most_stay and not (len(shape.bends) or len(shape.spread)) else _BENEFIT_OF_DOUBT


def _stands_alone(kept: Law, among: int) -> bool:
    """Whether a wide law is not worth fitting. Most false alarms of a study are of this kind."""
    usable = kept.sample.usable
    lone = not among and len(kept.root) == 1 and usable.sum() == kept.bulk.sum() + 1 <= _FEW
    return bool(lone and not _peaked(kept, _MILD) and not _lopsided(kept))


def _with_tails(normal: Law, suspects: Array) -> list[Law]:
    """The laws with t errors, and with unequal sides too, where the residuals give them any chance."""
    sample, shape, v = normal.sample, normal.shape, len(normal.root)
    if not suspects.any() and not _peaked(normal) and not (v == 1 and _lopsided(normal)):
        return []
    # Without its suspects any bulk has short tails, so the widest law has the first say on who is in it.
    law = fit_law(sample, shape.with_tails(True), normal.bulk, normal, DEGREES[0])
    laws = [settled(fit_law(sample, law.shape, sample.usable & ~remote(law, suspects), law), suspects)]
    if v == 1 and _lopsided(laws[0]):
        laws.append(
            settled(fit_law(sample, shape.with_tails(True, skew=True), laws[0].bulk, laws[0]), suspects)
        )
    return [law for law in laws if law.is_wide]


def _peaked(law: Law, times: float = 1.0) -> bool:
    """Whether the kurtosis is above so many times the normal one."""
    squares, v = law.squares[law.bulk], len(law.root)
    return bool((squares**2).mean() > times * squares.mean() ** 2 * (v + 2) / v)


def _lopsided(law: Law) -> bool:
    """Whether one side's errors are larger, at about 1%, allowing for the estimate of the centre."""
    errors, weights = law.errors[law.bulk, 0], law.weights[law.bulk]
    lean = errors * weights * (np.abs(errors) - 2 * np.average(np.abs(errors), weights=weights))
    return bool(lean.sum() ** 2 > 6 * (lean @ lean))


def settled(law: Law, suspects: Array, rounds: int = _MOST_ROUNDS) -> Law:
    """Refit until the suspects outside the bulk are just those that the law cannot hold."""
    for _ in range(rounds):
        bulk = law.sample.usable & ~remote(law, suspects)
        if not (moved := np.count_nonzero(bulk != law.bulk)):
            break
        law = fit_law(law.sample, law.shape, bulk, law)
        if moved <= min(len(bulk) / 500, np.count_nonzero(suspects & ~bulk) / 20):  # too few to move the fit
            break
    return law


def remote(law: Law, suspects: Array) -> Array:
    """The suspects that are too far out for the law. A group need not be as far out as a lone unit."""
    rows = np.flatnonzero(suspects & (law.distance > 2.5))
    tail = law.tail(law.distance[rows])
    ordered = np.sort(tail)
    passing = ordered[ordered <= _FALSE_SHARE * np.arange(1, len(rows) + 1) / law.sample.usable.sum()]
    found = np.zeros(len(suspects), dtype=np.bool_)
    found[rows] = (tail <= passing.max(initial=-1.0)) | (law.distance[rows] > _beyond_any(len(law.root)))
    if len(law.root) > 1:  # a gross error in one response is no more excused than it would be alone
        alone = np.abs(law.residual[rows]) - law.sample.blur[rows] / 2
        limits = _beyond_any(1) * np.linalg.norm(law.root, axis=1) * law.size[rows, None]
        found[rows] |= (alone > limits).any(axis=1)
    return found


def _beyond_any(v: int) -> float:
    return float(np.sqrt(v * special.fdtri(v, DEGREES[0], 1 - _BEYOND_ANY)))
