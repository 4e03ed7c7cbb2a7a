"""Choosing λ: the best estimate from the bulks seen on several scales, made plain, and confirmed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fstensor._jit import Array
from fstensor.answer.looks import Look, Looks
from fstensor.answer.mending import as_they_are
from fstensor.answer.power.estimates import (
    LEAST_BULK,
    Bulk,
    Estimate,
    allowing_for_cut,
    estimate,
    without_doubtful,
)
from fstensor.answer.power.plainest import (
    CRITICAL,
    HIGHEST,
    LOWEST,
    NARROW,
)
from fstensor.forward import record

_USUAL = (1.0, 0.0, 0.5, -0.5, -1.0)
_MOST_ROUNDS = 8
# An interval this wide says nothing useful.
_VAGUE = 3.0


@dataclass(frozen=True)
class Choice:
    power: Array
    best: Estimate | None  # None if λ cannot be estimated
    others: list[Estimate]  # on other bulks, with scores comparable to `leading`
    leading: float
    ordinary: Estimate | None  # from all units
    interval: Array  # (v, 2)
    unidentified: list[int]  # responses
    looks: list[Look]
    mended: bool = False  # the estimate allows for a curve or a spread


@np.errstate(all="ignore")
def choose(looks: Looks) -> Choice:
    responses, ones = looks.responses, np.ones(looks.problem.shape[2])
    everyone = Bulk(np.ones(len(responses.u), dtype=np.bool_), False)
    ordinary = estimate(responses, everyone, ones) if responses.free else None
    seen = [looks.at(power) for power in _first_powers(looks, ordinary)]
    estimates = _Estimates(looks)
    for _ in range(_MOST_ROUNDS):
        if (exact := [look for look in seen if look.exact]) or not responses.free:
            # No likelihood beats an exact fit. Of several, as ties give on every scale, take the plainest.
            power = min((look.power for look in exact), key=lambda one: np.abs(one - 1).sum(), default=ones)
            return Choice(power, None, [], math.nan, ordinary, np.full((len(ones), 2), np.nan), [], seen)
        ranked = estimates.ranked(seen)
        if not ranked or (first := estimates.on_all_units(ranked[0])) is None:
            whole = np.where(
                np.isin(np.arange(len(ones)), responses.free)[:, None], [-np.inf, np.inf], np.nan
            )
            return Choice(ones, None, [], math.nan, ordinary, whole, responses.free, seen)
        uncut = allowing_for_cut(responses, first)
        # The correction is noisy, and is taken up only if it is over a standard error.
        best = uncut if uncut is not first and first.loss(uncut.lam[0]) > 1 else first
        look = looks.at(best.plain)
        if not any(look is other for other in seen):
            seen.append(look)
        elif best.strong or looks.is_large or not (look.bulk & ~best.bulk.member).any():
            break
        else:  # in a weak regression, units that only another scale calls outliers are a tail
            estimates.refuse(ranked[0])
    if (mended := as_they_are(looks, best, look.power)) is not None:
        power = mended.plain
        return Choice(
            power, mended, [], mended.score, ordinary, mended.intervals, _vague(mended, power), seen, True
        )
    leading, others = ranked[0].score, [] if looks.is_large else ranked[1:]
    ends = _interval(best, uncut, leading, others)
    # The interval is wider than this one bulk's, and what it holds is allowed.
    plainer = [value for value in (1.0, 0.0) if ends[0, 0] <= value <= ends[0, 1]]
    power = np.array(plainer[:1]) if plainer and look.power.tolist() != [1] and len(ones) == 1 else look.power
    return Choice(power, best, others, leading, ordinary, ends, _vague(best, power), seen)


class _Estimates:
    """One for each distinct bulk of the scales seen. In a large table they are from the thinned rows."""

    def __init__(self, looks: Looks) -> None:
        self._looks, self._counted = looks, 0
        self._found: dict[bytes, tuple[Bulk, Estimate | None]] = {}

    def ranked(self, seen: list[Look]) -> list[Estimate]:
        """`seen` only grows."""
        rows, responses = self._looks.thinned, self._looks.thinned_responses
        for look in seen[self._counted :]:
            for bulk in _bulks(self._looks, look):
                key = np.append(bulk.member[rows], bulk.tails).tobytes()
                # One scale may confirm the units that another only doubts.
                if key not in self._found or bulk.price < self._found[key][0].price:
                    part = replace(bulk, member=bulk.member[rows])
                    self._found[key] = bulk, estimate(responses, part, look.power)
        self._counted = len(seen)
        return sorted((one for _, one in self._found.values() if one), key=lambda one: -one.score)

    def on_all_units(self, found: Estimate) -> Estimate | None:
        bulk = next(bulk for bulk, one in self._found.values() if one is found)
        return estimate(self._looks.responses, bulk, found.lam) if self._looks.is_large else found

    def refuse(self, found: Estimate) -> None:
        self._found = {key: (bulk, None if one is found else one) for key, (bulk, one) in self._found.items()}


def _interval(best: Estimate, uncut: Estimate, leading: float, others: list[Estimate]) -> Array:
    """Outliers may be masked, so it also covers `uncut`, and any smaller bulk that does almost as well."""
    ends = np.column_stack(
        [np.minimum(best.intervals, uncut.intervals)[:, 0], np.maximum(best.intervals, uncut.intervals)[:, 1]]
    )
    for other in others if len(best.lam) == 1 else ():
        left = CRITICAL - 2 * (leading - other.score)
        if left > 0 and other.strong and other.bulk.member.sum() < best.bulk.member.sum():
            low, high = other.reaching(left)
            ends[0] = min(ends[0, 0], low), max(ends[0, 1], high)
    return ends


def _vague(best: Estimate, power: Array) -> list[int]:
    """The responses left as they are because the data cannot tell the powers apart."""
    low, high = best.intervals.T
    overruled = (best.likelihood.spans < NARROW) & ((low > 1) | (high < 1))
    wide = np.minimum(high, HIGHEST + 1) - np.maximum(low, LOWEST - 1) >= _VAGUE
    return [j for j in best.likelihood.responses.free if power[j] == 1 and (wide[j] or overruled[j])]


def _first_powers(looks: Looks, ordinary: Estimate | None) -> list[Array]:
    """Untransformed, a skewed tail can pass for outliers, and on all units outliers can pass for a tail."""
    state, v = looks.state, looks.problem.shape[2]
    powers = [tuple(power) for power in state.power] if v == 1 else [(1.0,) * v]
    if v == 1 and looks.responses.free and not looks.is_large:
        powers += [(value,) for value in _USUAL]
    elif ordinary:
        powers.append(tuple(ordinary.plain))
    return [np.array(power) for power in dict.fromkeys(powers)]


def _bulks(looks: Looks, look: Look) -> list[Bulk]:
    usable = ~looks.responses.piled
    found = [Bulk(look.bulk, False), Bulk(usable, False)]
    if not all(one.is_normal for one in look.accounts):
        found.append(Bulk(look.bulk, True))
    if look.verdict is not None and not looks.is_large:
        search, n = look.verdict.search, len(usable)
        m = max(math.ceil(LEAST_BULK * n), search.steps[0])
        core = record.subsets(search.events, np.array([m]), n)[0, 0]
        if (core & look.bulk).sum() > n / 2:
            found.append(without_doubtful(looks.responses, look.power, look.bulk, core))
    return found
