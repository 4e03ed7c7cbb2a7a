"""The model and the bulk that agree with each other, and the units on which each term depends."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.selection.candidates import Terms
from fstensor.answer.selection.submodels import Comparison, Submodels
from fstensor.answer.settings import SETTINGS
from fstensor.errors import InputError
from fstensor.plugin.fitted import Fitted

# Up to this many units that are left out are each tried for their part in a term.
_MOST_TRIED = 40
# One has a part if it does this share of the harm of the worst.
_SHARE_OF_WORST = 0.1
# A group inflates the scale by which it is judged, so its units come out over a few fits.
_REWEIGHTINGS = 3


@dataclass(frozen=True)
class Choice:
    """Its methods give units by their positions."""

    submodels: Submodels
    bulk: Comparison  # the verdict
    ordinary: Comparison  # on all units

    def decisive(self) -> Array:
        """The units that are left out, though they are no outliers of the chosen model by the usual rule."""
        return np.flatnonzero(self.submodels.outliers(self.bulk.best).member & ~self.bulk.member)

    def resting(self, term: int) -> Array:
        """The outliers of the model without this chosen term, if no other units need it."""
        submodels = self.submodels
        smaller = submodels.candidates.toggled(self.bulk.best, term)
        if not submodels.size(smaller):
            return np.empty(0, dtype=np.int64)
        others = self.bulk.member & ~submodels.outliers(smaller).outlier
        is_needed = submodels.bic(self.bulk.best, others) <= submodels.bic(smaller, others)
        return np.flatnonzero(self.bulk.member & ~others & (not is_needed))

    def behind(self, term: int) -> Array:
        """The units that are left out, and because of which all units judge this term otherwise."""
        submodels = self.submodels
        chosen = self.bulk.best
        left_out = np.flatnonzero(~self.bulk.member)
        if len(left_out) > _MOST_TRIED:
            return left_out
        other = submodels.candidates.toggled(chosen, term)

        def lead(units: Array) -> float:
            """That of the chosen model in BIC, when these units join the bulk."""
            member = self.bulk.member.copy()
            member[units] = True
            return submodels.bic(other, member) - submodels.bic(chosen, member)

        harm = lead(left_out[:0]) - np.array([lead(unit) for unit in left_out[:, None]])
        has_part = harm >= _SHARE_OF_WORST * harm.max()
        explains = has_part.any() and lead(left_out) < 0 < lead(left_out[~has_part])
        return left_out[has_part] if explains else left_out


def choose(submodels: Submodels) -> Choice:
    whole = submodels.outliers(submodels.candidates.everything)
    if whole.exact:
        raise InputError(
            f"{whole.member.sum():,} of the {len(whole.member):,} units lie exactly on one fit, so there is "
            "no error against which to weigh a term. Heavily rounded or tied responses do this."
        )
    bulk = _agreed(submodels, whole.member)
    for term in sorted(bulk.best - submodels.candidates.forced):
        if term in bulk.best:
            bulk = _without_masked_group(submodels, bulk, term)
    bulk = _without_decisive_units(submodels, bulk)
    return Choice(submodels, bulk, submodels.compare(np.ones_like(whole.member)))


def _agreed(submodels: Submodels, member: Array) -> Comparison:
    """Choose the terms on a bulk, take that model's own bulk, and so on until nothing changes.

    If some models lead to each other in a circle, the bulk is what all of theirs have in common.
    """
    chosen: list[Terms] = []
    while True:
        comparison = submodels.compare(member)
        result = submodels.outliers(comparison.best)
        if result.exact or np.array_equal(result.member, member):
            return comparison
        if comparison.best in chosen:
            circle = chosen[chosen.index(comparison.best) :]
            return submodels.compare(np.all([submodels.outliers(terms).member for terms in circle], axis=0))
        chosen.append(comparison.best)
        member = result.member


def _without_masked_group(submodels: Submodels, agreed: Comparison, term: int) -> Comparison:
    """A term can fit a group of outliers so well that it masks them. Only a search without it shows them.

    They are left out if the other units have no need of the term, and either reject its coefficient, or
    the group adds fewer outliers than the term has coefficients, as when it fills a cell of an interaction.
    """
    larger = agreed.best
    smaller = submodels.candidates.toggled(larger, term)
    if not submodels.size(smaller) or submodels.outliers(smaller).exact:
        return agreed
    core = agreed.member & ~submodels.outliers(smaller).outlier
    for _ in range(_REWEIGHTINGS):
        core = agreed.member & (submodels.distance(smaller, core) <= SETTINGS.remote)
        if not _are_enough(submodels, core):
            return agreed
    # So far the term has had no say in who is left out, and so it can be tested on the core.
    if submodels.bic(larger, core) <= submodels.bic(smaller, core):
        return agreed
    own = ~np.isin(submodels.candidates.columns(larger), submodels.candidates.columns(smaller))
    with_group = submodels.fitted(larger, agreed.member)
    without_group = submodels.fitted(larger, core)
    # NaN, and so no rejection, for a level of a factor that only the group has.
    z = ((with_group.params - without_group.params) / without_group.standard_errors)[own]
    is_rejected = (2 * special.ndtr(-np.abs(z)) < SETTINGS.level / submodels.size(larger)).any()
    is_simpler = agreed.member.sum() - submodels.outliers(smaller).member.sum() < own.sum()
    if (is_rejected or is_simpler) and term not in (rival := _agreed(submodels, core)).best:
        return rival
    if not is_rejected:
        return agreed
    # The rule for outliers has let some of the group back in, and the term with them. The group is of the
    # remote units that draw the term towards them: the others are only the tails of the errors.
    draws = _draws(with_group, submodels.fitted(smaller, agreed.member), agreed.member)
    rival = submodels.compare(agreed.member & (core | ~draws))
    return agreed if term in rival.best else rival


def _draws(larger: Fitted, smaller: Fitted, member: Array) -> Array:
    """A mask of the units to which the larger fit comes nearer, by more than it moves on average."""
    before = smaller.standing()
    residual = before.residual[:, 0]
    # In units of each response's standard deviation.
    nearer = np.nan_to_num(np.abs(before.distance) * (1 - larger.standing().residual[:, 0] / residual))
    return nearer > np.abs(nearer[member]).mean()


def _without_decisive_units(submodels: Submodels, agreed: Comparison) -> Comparison:
    """One or two remote units may not overturn the choice, though they pass the test for outliers.

    They are left out if the choice then changes, and the worst is as far from that fit as a suspect is.
    """
    distance = np.where(agreed.member, submodels.distance(agreed.best, agreed.member), 0.0)
    farthest = np.argsort(-distance.round(9), kind="stable")[: SETTINGS.few]
    remote = farthest[distance[farthest] > SETTINGS.remote]
    member = agreed.member.copy()
    member[remote] = False
    if not _are_enough(submodels, member):
        return agreed
    without = submodels.compare(member)
    if without.best == agreed.best:
        return agreed
    cases = submodels.fitted(without.best, member).standing()
    p_value = 2 * special.ndtr(-np.abs(cases.distance)) if cases.p_value is None else cases.p_value
    return without if (p_value[remote] < SETTINGS.suspect_level / len(member)).any() else agreed


def _are_enough(submodels: Submodels, member: Array) -> bool:
    """Whether these units can overrule others. Among few, chance alone makes some look remote."""
    return bool(member.sum() - submodels.size(submodels.candidates.everything) >= SETTINGS.units_per_term)
