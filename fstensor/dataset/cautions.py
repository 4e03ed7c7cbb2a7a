"""Where a null model cannot be simulated, and where normal bands mislead (Atkinson and Riani, 2002)."""

from collections.abc import Mapping

import numpy as np

from fstensor.dataset.hypotheses import label
from fstensor.dataset.schema import State
from fstensor.errors import InputError, listed, warn
from fstensor.forward.null import NormalNull, Null

LOW_R2 = 0.5
# In standard deviations inside the transformation's range. At the second, 99 draws in 100 fail.
_CLOSE, _HOPELESS = 3.0, -2.3


def check_can_simulate(state: State, nulls: list[Null], fold: bool) -> None:
    for null in (one for one in nulls if isinstance(one, NormalNull)):
        where = f"Cannot simulate at λ = {label(null.lam)}"
        if not (np.diagonal(null.roots, axis1=1, axis2=2) > 0).all():
            raise InputError(
                f"{where}: the fit is exact at that step, so there is no error to draw. Raise fit_at."
            )
        redrawn = [
            not (fold and scale.folds(power))
            for scale, power in zip(null.problem.scales, null.lam, strict=True)
        ]
        if (hopeless := (null.margin()[:, redrawn] < _HOPELESS).any(axis=1)).any():
            raise InputError(
                f"{where}: the fitted values of units {listed(state.units[hopeless])} lie so far outside "
                "what that transformation can reach that redrawing is hopeless. "
                "Leave this λ out, or choose another fit_at."
            )


def normal_band_cautions(state: State, nulls: Mapping[int, Null]) -> list[str]:
    """Sentences on why ±2.58 is not the 99% band for these hypotheses, if it is not."""
    cautions = _on_weakness(state, nulls)
    normal = [null for null in nulls.values() if isinstance(null, NormalNull)]
    if close := [label(null.lam) for null in normal if null.margin().min() < _CLOSE]:
        cautions.append(
            f"At λ = {listed(close)} some fitted values lie within 3 standard deviations of the edge of "
            "what the transformation can reach. Simulation redraws values beyond it, the errors cannot be "
            "normal, and normal bands are off centre. Judge by simulated envelopes."
        )
    return cautions


def _on_weakness(state: State, nulls: Mapping[int, Null]) -> list[str]:
    normal = [null for null in nulls.values() if isinstance(null, NormalNull)]
    weak = {label(null.lam): null.r2[0] for null in normal if null.r2[0] < LOW_R2}
    if not (weak and state.model.can("deletion") and state.model.can("linear")):
        return []
    return [
        f"The regression is weak at λ = {listed(weak)} (R² is at most {max(weak.values()):.2f}), "
        "so the score varies more than normal bands suggest, most of all at the end of the search. "
        "Judge it by simulated envelopes."
    ]


def warn_of_weak_regression(state: State, nulls: Mapping[int, Null]) -> None:
    """For a study, whose own envelopes allow for the edge of the transformation and count their redraws."""
    for caution in _on_weakness(state, nulls) if state.problem.shape[1] > 1 else ():
        warn(caution)


def warn_of_normal_bands(state: State, nulls: Mapping[int, Null]) -> None:
    for caution in normal_band_cautions(state, nulls):
        warn(caution)
