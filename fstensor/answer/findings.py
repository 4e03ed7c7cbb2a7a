"""The findings on one scale: those of the law of the bulk, and those of how the responses were recorded."""

import numpy as np
from scipy import special

from fstensor.answer.bulk.account import COARSE
from fstensor.answer.bulk.departures import MATTERS
from fstensor.answer.bulk.findings import Finding, in_order, of_account
from fstensor.answer.bulk.sample import orthonormalising
from fstensor.answer.looks import Look, Looks
from fstensor.answer.sentences import to_digits
from fstensor.errors import listed

# Counts have a variance near their mean, which shows from 50 units; or are small, skewed and no tighter.
_POISSON, _POISSON_UNITS, _SMALL, _SKEWED, _LEAST_DISPERSION = (0.75, 1.35), 50, 30, 0.3, 0.5


def findings(looks: Looks, look: Look, unidentified: list[int]) -> tuple[Finding, ...]:
    state, problem = looks.state, looks.problem
    found = _on_recording(looks, look)
    if not any(one.word == "binary" for one in found) or problem.shape[2] > 1:
        for account in look.accounts:
            found += of_account(
                account, state.setup.terms, problem.X, 0 if problem.groups else look.second.sum()
            )
    if problem.groups is not None and problem.groups.pooled and _groups_differ(looks, look):
        advice = 'try covariance="separate"'
        found.append(Finding("unequal variance", f"The groups differ in their covariance: {advice}."))
    if unidentified:
        names = listed([state.responses[j] for j in unidentified])
        left = "the data may be left as they are" if problem.shape[2] == 1 else "λ is set to 1"
        left = left if (look.power[unidentified] == 1).all() else "nothing is gained over λ = 1"
        alike = f"the usual powers fit much alike, so {left}"
        found.append(Finding("not identified", f"λ is not identified for {names}: {alike}."))
    return in_order(found)


def _on_recording(looks: Looks, look: Look) -> list[Finding]:
    names, recordings, y = looks.state.responses, looks.responses.recordings, looks.problem.y
    alone, found = len(names) == 1 and looks.problem.groups is None, []
    if binary := [name for name, one in zip(names, recordings, strict=True) if one.binary]:
        advice = 'try model="binomial"' if alone else "use it as a regressor or as groups"
        found.append(
            Finding(
                "binary", f"Only two values occur in {listed(binary)}, which no power makes normal: {advice}."
            )
        )
    counts = alone and not binary and _are_counts(looks, look)
    if counts:
        found.append(Finding("counts", f'The values of {names[0]} look like counts: try model="poisson".'))
    piles = [
        f"{(y[:, j] == value).sum():,} values of {names[j]} are at its "
        f"{'floor' if value == y[:, j].min() else 'ceiling'}, {value:g}"
        for j, one in enumerate(recordings)
        for value in one.piles
    ]
    if piles:
        aside = ", and are left out of the estimate of λ" * bool(
            looks.responses.piled.any() and looks.responses.free
        )
        found.append(Finding("pile-up", f"{listed(piles, 3)}{aside}: try a censored or a two-part model."))
    widths = np.max([np.zeros(len(names)), *(one.law.coarseness for one in look.accounts)], axis=0)
    rounded = [
        f"{names[j]} to {to_digits(one.unit, 3)}"
        for j, one in enumerate(recordings)
        if widths[j] >= COARSE and not one.binary
    ]
    if rounded and not counts and not look.exact:
        coarse = f"The rounding of {listed(rounded, 4)} is coarse beside the errors"
        advice = "expect steps in the search's curves, or use finer data"
        found.append(Finding("rounding", f"{coarse}, so each value is read as an interval: {advice}."))
    return found


def _are_counts(looks: Looks, look: Look) -> bool:
    recording, rows = looks.responses.recordings[0], ~look.outlier
    y, X = looks.problem.y[rows, 0], looks.responses.X[rows] / looks.responses.root_weight[rows, None]
    if not recording.whole or recording.unit != 1 or not y.any():
        return False
    basis = X @ orthonormalising(X)[0]
    residual = y - basis @ (basis.T @ y)
    dispersion = (residual**2).sum() / max(len(y) - basis.shape[1], 1) / y.mean()
    skewed = ((y - y.mean()) ** 3).mean() > _SKEWED * y.var() ** 1.5
    small = y.min() <= 1 and np.median(y) <= _SMALL and skewed and dispersion >= _LEAST_DISPERSION
    # Counts never lean to the left, as scores out of a maximum do. This is 2.5 standard errors.
    leans = (residual**3).mean() < -2.5 * np.sqrt(6 / len(y)) * residual.var() ** 1.5
    return bool(
        small or (len(y) >= _POISSON_UNITS and _POISSON[0] <= dispersion <= _POISSON[1] and not leans)
    )


def _groups_differ(looks: Looks, look: Look) -> bool:
    """Box's (1949) test of equal covariances, on the bulk."""
    assert looks.problem.groups is not None
    z, codes = looks.responses.transformed(look.power)[look.bulk], looks.problem.groups.codes[look.bulk]
    v = z.shape[1]
    parts = [part - part.mean(axis=0) for code in np.unique(codes) if len(part := z[codes == code]) > v + 1]
    if len(parts) < 2:
        return False
    dof, sums = np.array([len(part) - 1 for part in parts]), np.array([part.T @ part for part in parts])
    own, pooled = (
        np.linalg.slogdet(sums / dof[:, None, None])[1],
        np.linalg.slogdet(sums.sum(0) / dof.sum())[1],
    )
    excess = ((1 / dof).sum() - 1 / dof.sum()) * (2 * v**2 + 3 * v - 1) / (6 * (v + 1) * (len(parts) - 1))
    critical = special.chdtri((len(parts) - 1) * v * (v + 1) / 2, 0.01)
    return bool((1 - excess) * (dof @ (pooled - own)) > max(critical, MATTERS * v * len(z)))
