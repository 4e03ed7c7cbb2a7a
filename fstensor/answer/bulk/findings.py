"""What an account of the data shows beside its outliers, each as a fixed word and one sentence."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fstensor._jit import Array
from fstensor.answer.bulk.account import Account
from fstensor.answer.bulk.populations import has_valley
from fstensor.answer.bulk.sample import FIT, orthonormalising
from fstensor.answer.sentences import to_digits
from fstensor.errors import listed

# In the order in which they are told: what the response is, then the fit, then the errors.
WORDS = (
    "binary",
    "counts",
    "pile-up",
    "several populations",
    "curvature",
    "unequal variance",
    "heavy tails",
    "rounding",
    "not identified",
)
# More outliers than this share, and this many, say as much about the model as about the units.
_MANY_SHARE, _MANY_UNITS = 0.25, 10
_POWERS = {
    -2.0: "1/{}²",
    -1.0: "1/{}",
    -0.5: "1/√{}",
    0.0: "log({})",
    0.5: "√{}",
    1.5: "{}^1.5",
    2.0: "{}²",
    3.0: "{}³",
}


class Finding(NamedTuple):
    word: str
    sentence: str


def in_order(findings: Sequence[Finding]) -> tuple[Finding, ...]:
    """The first of each kind."""
    first = {finding.word: finding for finding in reversed(findings)}
    return tuple(first[word] for word in WORDS if word in first)


def of_account(
    found: Account, terms: Sequence[str], X: Array | None = None, second: int = 0
) -> list[Finding]:
    """`terms` name the regressors, and `X` holds their values; None for another model's residuals.

    `second` is the size of a second population.
    """
    law, findings = found.law, []
    if law.is_exact:
        return []
    if (sign := _sign_of_populations(found, second)) is not None:
        advice = "look for a variable that tells them apart, and add it or analyse each part alone"
        findings.append(
            Finding("several populations", f"{sign}, so there may be several populations: {advice}.")
        )
    if found.departures.bends:
        findings.append(Finding("curvature", _on_curvature(found, terms, X)))
    if found.departures.spread:
        findings.append(Finding("unequal variance", _on_spread(found, terms, linear=X is not None)))
    # A second peak also makes one side longer.
    if law.is_wide and not (law.shape.skew and sign):
        findings.append(Finding("heavy tails", _on_tails(found)))
    return findings


def _sign_of_populations(found: Account, second: int) -> str | None:
    strays, n = int(found.outlier.sum()), len(found.outlier)
    if second:
        return f"A group of {second:,} of the {n:,} units lies apart, and the fit is to the rest"
    if strays > max(_MANY_SHARE * n, _MANY_UNITS):
        return f"As many as {strays:,} of the {n:,} units lie apart from the rest"
    return "The residuals have more than one peak" if has_valley(found.law) else None


def _on_curvature(found: Account, terms: Sequence[str], X: Array | None) -> str:
    if X is None:  # advice on terms would drop what that model was chosen for
        return "The residuals curve with the fitted value: the mean needs another shape, or another λ."
    bent = [term.owner for term in found.departures.bends if term.owner != FIT]
    if not bent:
        return "The residuals curve with the fitted value: try an interaction, or a term that is missing."
    owners = sorted(dict.fromkeys(bent), key=lambda owner: ":" in terms[owner])  # interactions last
    j, name = owners[0], terms[owners[0]]
    if squared := [terms[owner] for owner in owners if _has_square(found, X[:, owner])]:
        mend = f"a spline in {squared[0]}"
    elif (power := _power_for(found, X, j)) is not None:
        mend = f"{_POWERS[power].format(name)} in place of {name}"
    else:
        mend = f"adding {name}²" + ", or a spline" * (bent.count(j) > 1)
    return f"The fit misses a curve in {_variables([terms[owner] for owner in owners], 4)}: try {mend}."


def _variables(terms: Iterable[str], most: int) -> str:
    """Listed with each factor once, and without its levels."""
    return listed(dict.fromkeys(re.sub(r"\[T\..*?\](?=:|$)", "", term) for term in terms), most)


def _has_square(found: Account, x: Array) -> bool:
    """Whether the model has the square of this regressor already."""
    sample = found.law.sample
    square = ((x - x.mean()) / np.ptp(x)) ** 2 * sample.root_weight
    explained = orthonormalising(sample.X)[0].T @ (sample.X.T @ square)
    return bool(explained @ explained > (1 - 1e-8) * (square @ square))


def _power_for(found: Account, X: Array, j: int) -> float | None:
    """The best power of regressor j (Box and Tidwell, 1962), if it does as well as a square beside it."""
    law, rows = found.law, found.law.bulk
    if X[rows, j].min() <= 0:
        return None
    root = (np.sqrt(law.weights) / law.size)[rows, None]
    x, carried = X[rows, j, None] / np.median(X[rows, j]), law.sample.root_weight[rows, None] * root
    others = np.delete(X[rows], j, axis=1) * carried
    basis = others @ orthonormalising(others)[0]

    def left(values: Array) -> Array:
        return values - basis @ (basis.T @ values)

    z = left(law.sample.z[rows] * root)

    def deviance(columns: Array) -> float:
        new = left(np.clip(columns, -1e100, 1e100) * carried)
        residual = z - new @ np.linalg.lstsq(new, z)[0]
        return len(z) * float(np.linalg.slogdet(residual.T @ residual)[1])

    deviances = {power: deviance(x**power if power else np.log(x)) for power in _POWERS}
    best, square = min(deviances, key=deviances.__getitem__), deviance(np.hstack([x, x**2]))
    mends = deviances[best] - square < max(4, 0.2 * (deviance(x) - square))
    return best if mends and deviances[best] < deviance(x) else None


def _on_spread(found: Account, terms: Sequence[str], linear: bool) -> str:
    owners = [term.owner for term in found.departures.spread]
    if len(terms) <= 2:  # the fit follows the one regressor
        owners = [owner for owner in owners if owner != FIT] or owners
    names = _variables(("the fitted value" if owner == FIT else terms[owner] for owner in owners), 3)
    low, high = np.quantile(found.law.size[found.law.bulk], [0.025, 0.975])
    advice = (
        'try model="heteroskedastic"'
        if linear and len(found.law.root) == 1
        else "allow for that in the model, or try weights"
    )
    factor = to_digits(high / low, 2)
    return f"The spread of the errors varies with {names}, by a factor of about {factor}: {advice}."


def _on_tails(found: Account) -> str:
    law = found.law
    what = f"have heavier tails than normal ones, like t on {law.dof:g} degrees of freedom"
    if law.shape.skew:
        what = f"have a long {'upper' if law.skew > 0 else 'lower'} tail"
    return f"The errors {what}, and outliers are judged by that: prefer robust standard errors and limits."
