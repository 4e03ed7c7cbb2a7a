"""The table of evidence: each λ that was tried, tested on the same bulk."""

import numpy as np
import pandas as pd
from scipy import special

from fstensor._jit import Array
from fstensor.answer.bulk.law import Shape, fit_law
from fstensor.answer.choice import Choice
from fstensor.answer.looks import Look, Looks
from fstensor.answer.power.estimates import Estimate, support
from fstensor.answer.power.plainest import Tolerance
from fstensor.answer.reading import Reading
from fstensor.dataset.hypotheses import label

# A hypothesis is acceptable unless the bulk rejects it at this level, by enough to matter.
LEVEL = 0.01


def tried(reading: Reading) -> list[Look]:
    """The Dataset's values for one response; for several, the vectors that the choice examined."""
    looks, v = reading.looks, len(reading.power)
    powers = looks.state.power if v == 1 else [*(look.power for look in reading.choice.looks), reading.power]
    return [looks.at(np.array(power)) for power in dict.fromkeys(map(tuple, powers))]


@np.errstate(all="ignore")
def evidence(reading: Reading) -> pd.DataFrame:
    choice, rows, responses = reading.choice, tried(reading), reading.looks.responses
    on_bulk, free = _losses(choice.best, rows), len(responses.free)
    p_value = special.chdtrc(free, on_bulk)
    as_good = np.array([_as_good(choice, look.power) for look in rows])
    supports = _support(reading.looks, rows)
    columns = {
        "acceptable": (p_value > LEVEL) | as_good,
        "p_value": p_value,
        "glr_bulk": on_bulk,
        "glr_all": _losses(choice.ordinary, rows),
        "outliers": [int(look.outlier.sum()) for look in rows],
        "signal": [look.signal for look in rows],
        "support": supports - np.max(supports, where=np.isfinite(supports), initial=-1e300),
    }
    labels = [label(look.power) if len(look.power) > 1 else look.power[0] for look in rows]
    return pd.DataFrame(columns, pd.Index(labels, name="lam"))


def _as_good(choice: Choice, power: Array) -> bool:
    """Whether this is the power chosen, is in the interval, or does the same as the estimate in practice."""
    if (best := choice.best) is None:
        return False
    alike = (Tolerance.of(best.likelihood, j).alike(power[j], best.lam[j]) for j in range(len(power)))
    inside = len(power) == 1 and choice.interval[0, 0] <= power[0] <= choice.interval[0, 1]
    return np.array_equal(power, choice.power) or bool(inside) or all(alike)


def _losses(found: Estimate | None, rows: list[Look]) -> Array:
    if found is None:
        return np.full(len(rows), np.nan)
    losses = np.maximum([found.likelihood.deviance(look.power) - found.least for look in rows], 0)
    return losses / found.likelihood.scale


def _support(looks: Looks, rows: list[Look]) -> Array:
    """Of each λ with its own outliers. In a large table it is scaled up from the thinned rows."""
    responses, n = looks.thinned_responses, len(looks.thinned)
    found = []
    for look in rows:
        shape = Shape.plain(n).with_tails(any(one.law.is_wide for one in look.accounts))
        law = fit_law(responses.sample(look.power), shape, look.bulk[looks.thinned])
        found.append(support(responses, look.power, law))
    return np.array(found) * len(looks.problem.y) / n
