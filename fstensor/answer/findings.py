"""What the data show beside their outliers: each finding is a fixed word, a sentence, and perhaps advice."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer import advice
from fstensor.answer.advice import Advice
from fstensor.answer.error_model import FITTED_VALUE, BulkFit, Term
from fstensor.answer.outliers import OutlierResult
from fstensor.answer.regression import orthonormalising
from fstensor.answer.settings import SETTINGS
from fstensor.answer.terms import on_units
from fstensor.answer.wording import as_lam, to_digits
from fstensor.dataset.schema import State
from fstensor.errors import listed

# The order in which they are told: what the response is, then the fit, then the errors.
# A model's own words come first.
WORDS = (
    "repeated rows",
    "binary",
    "counts",
    "pile-up",
    "several populations",
    "curvature",
    "unequal variance",
    "heavy tails",
    "rounding",
    "not identified",
    "unequal sides",
)


class Finding(NamedTuple):
    word: str  # empty for a remark of a model's that has none
    sentence: str
    advice: Advice | None = None


def findings(result: OutlierResult, advise: bool = True) -> tuple[Finding, ...]:
    """The first of each kind. Without `advise` no remedy is sought, which saves most of the time."""
    state = result.rule.replicate.state
    with np.errstate(all="ignore"):
        of_response = list(_of_response(state, result)) if result.model.can("power") else []
        is_binary = len(state.responses) == 1 and result.rule.description.recordings[0].binary
        everything = [*_of_review(state, result), *of_response]
        if not is_binary:
            everything += [*_of_populations(result), *_of_error_models(state, result, advise)]
        groups = result.rule.problem.groups
        if (
            groups is not None
            and groups.pooled
            and result.model.is_normal_linear
            and _covariances_differ(result)
        ):
            everything.append(
                _advised("unequal variance", "The groups differ in their covariance", covariance="separate")
            )
    # Of two with one word, the model's own is kept, unless only the other has advice.
    first: dict[str, Finding] = {}
    for finding in everything:
        if finding.word not in first or (finding.advice and not first[finding.word].advice):
            first[finding.word] = finding
    return tuple(
        sorted(first.values(), key=lambda finding: (*WORDS, finding.word).index(finding.word) % len(WORDS))
    )


def _advised(word: str, what: str, remedy: str = "", /, **arguments: Any) -> Finding:
    """Unless it is given, the remedy is the first argument as it is typed."""
    if not remedy:
        name, value = next(iter(arguments.items()))
        remedy = f'{name}="{value}"'
    return Finding(word, f"{what}: try {remedy}.", Advice(f"Try {remedy}.", arguments))


def _of_review(state: State, result: OutlierResult) -> Iterator[Finding]:
    review = result.initial.review
    extra = len(review.sentences) - len(review.findings)
    if extra:  # then the sentences cannot be paired with the words
        yield Finding("", " ".join(review.sentences))
    for i, word in enumerate(review.findings):
        arguments = dict(review.advice.get(word, {}))
        typed = ", ".join(f'{name}="{value}"' for name, value in arguments.items() if value is not None)
        yield Finding(
            word, "" if extra else review.sentences[i], Advice(f"Try {typed}.", arguments) if typed else None
        )


def _of_response(state: State, result: OutlierResult) -> Iterator[Finding]:
    description = result.rule.description
    y = result.rule.problem.y
    recordings = dict(zip(state.responses, description.recordings, strict=True))
    alternatives = result.model.alternatives if y.shape[1] == 1 and not state.attrs.get("weighted") else {}
    if description.is_copy.any():
        copies = f"{description.is_copy.sum():,} of the {len(y):,} rows are copies of others, as after a join"
        effect = "Each counts once for λ and the outliers, but the standard errors take them as independent"
        yield Finding("repeated rows", f"{copies}. {effect}: drop the copies.")
    binary = [name for name, recording in recordings.items() if recording.binary]
    is_counts = not binary and "counts" in alternatives and _look_like_counts(result)
    if binary:
        yield _on_binary(state, binary, alternatives.get("binary"))
    if is_counts:
        arguments = advice.for_another_model(state, alternatives["counts"])
        yield _advised("counts", f"The values of {state.responses[0]} look like counts", **arguments)
    if any(recording.piles for recording in description.recordings):
        yield _on_piles(state, result)
    coarseness = np.zeros(y.shape[1])
    for responses, part in _leaves(result):
        coarseness[responses] = np.maximum(coarseness[responses], part.fit.coarseness)
    rounded = [
        f"{name} to {to_digits(recording.unit, 3)}"
        for (name, recording), width in zip(recordings.items(), coarseness, strict=True)
        if width >= SETTINGS.coarse_rounding and recording.unit and not recording.binary
    ]
    if rounded and not is_counts and not result.exact:
        coarse = f"The rounding of {listed(rounded, 4)} is coarse beside the errors"
        effect = (
            "so each value is read as an interval: expect steps in the search's curves, or use finer data"
        )
        yield Finding("rounding", f"{coarse}, {effect}.")


def _on_piles(state: State, result: OutlierResult) -> Finding:
    description = result.rule.description
    y = result.rule.problem.y[~result.rule.censored]
    piles = []
    limits: dict[str, float] = {}
    for name, recording, column in zip(state.responses, description.recordings, y.T, strict=True):
        for value in recording.piles:
            tied = column[np.isclose(column, value, rtol=1e-14, atol=0)]
            is_floor = value == np.nanmin(column)
            end = "floor" if is_floor else "ceiling"
            piles.append(f"{len(tied):,} values of {name} are at its {end}, {value:g}")
            limits |= {"left": float(tied.max())} if is_floor else {"right": value}
    untested = ", and are not tested or used to estimate λ" if description.piled.any() else ""
    what = f"{listed(piles, 3)}{untested}"
    model = result.model.alternatives.get("pile-up")
    others = result.rule.problem.y[~result.rule.censored & ~description.piled]
    can_be_fitted = len(others) > len(state.setup.terms) + 2 and np.ptp(others) > 0
    if model is None or len(state.responses) > 1 or not can_be_fitted:
        return Finding("pile-up", f"{what}: try a censored or a two-part model.")
    typed = listed(f"{side}={limit:.15g}" for side, limit in limits.items())
    arguments: dict[str, Any] = {"model": model, **limits}
    if state.has_sides:  # that model has one power for both signs
        arguments |= {"family": "yeo-johnson", "lam": None}
    return _advised("pile-up", what, f'model="{model}" with {typed}', **arguments)


def _on_binary(state: State, names: list[str], model: str | None) -> Finding:
    what = f"Only two values occur in {listed(names)}, which no power makes normal"
    if len(state.responses) > 1:
        return Finding("binary", f"{what}: use it as a regressor or as groups. Outliers are judged given it.")
    y = state.problem.y
    formula = state.attrs["formula"]
    is_coded = (y.min(), y.max()) == (0, 1)
    if model is None or not (is_coded or formula):
        return Finding("binary", f"{what}: try a model for 0/1 responses.")
    arguments = dict(advice.for_another_model(state, model))
    if not is_coded:
        response, _, terms = formula.partition("~")
        arguments["formula"] = f"I({response.strip()} > {float(y.min() + y.max()) / 2!r}) ~{terms}"
    return _advised("binary", what, **arguments)


def _look_like_counts(result: OutlierResult) -> bool:
    """Counts have a variance near their mean, or are small, skewed, and no tighter than that."""
    problem = result.rule.problem
    recording = result.rule.description.recordings[0]
    y = problem.y[~result.outlier, 0]
    X = problem.design.columns.T[~result.outlier]
    if not recording.whole or recording.unit != 1 or not y.any():
        return False
    basis = X @ orthonormalising(X)[0]
    residual = y - basis @ (basis.T @ y)
    dispersion = (residual**2).sum() / max(len(y) - basis.shape[1], 1) / y.mean()
    least, low, high = SETTINGS.count_dispersions
    is_skewed = ((y - y.mean()) ** 3).mean() > SETTINGS.count_skewness * y.var() ** 1.5
    if y.min() <= 1 and np.median(y) <= SETTINGS.small_count and is_skewed and dispersion >= least:
        return True
    # Counts never lean to the left, as scores out of a maximum do.
    skewness = (residual**3).mean() / residual.var() ** 1.5
    leans_left = skewness < special.ndtri(SETTINGS.level / 2) * np.sqrt(6 / len(y))
    return bool(len(y) >= SETTINGS.count_units and low <= dispersion <= high and not leans_left)


def _leaves(result: OutlierResult) -> Iterator[tuple[Array, OutlierResult]]:
    """The results that have an error model of their own, each with the positions of its responses."""
    if not result.parts:
        yield np.arange(result.rule.problem.shape[2]), result
    for part, inner in result.parts:
        for responses, leaf in _leaves(inner):
            yield part.responses[responses], leaf


def _of_populations(result: OutlierResult) -> Iterator[Finding]:
    n = len(result.outlier)
    apart = int(result.apart.sum())
    outliers = int(result.outlier.sum())
    if apart:
        sign = f"A group of {apart:,} of the {n:,} units lies apart, and the fit is to the rest"
    elif result.exact:
        return
    elif outliers > max(SETTINGS.large_share * n, SETTINGS.large_units):
        sign = f"As many as {outliers:,} of the {n:,} units lie apart from the rest"
    elif any(_has_two_peaks(leaf) for _, leaf in _leaves(result) if _is_diagnosed(leaf)):
        sign = "The residuals have more than one peak"
    else:
        return
    remedy = "look for a variable that tells them apart, and add it or analyse each part alone"
    if result.model.is_linear and result.rule.problem.groups is None:
        remedy = f"try ds.fs.clusters(), or {remedy}"
    yield Finding("several populations", f"{sign}, so there may be several populations: {remedy}.")


def _is_diagnosed(result: OutlierResult) -> bool:
    return result.initial.review.usual and not result.exact


def _of_error_models(state: State, result: OutlierResult, advise: bool) -> Iterator[Finding]:
    for _, leaf in _leaves(result):
        if not _is_diagnosed(leaf):
            continue
        fit = leaf.fit
        rows = leaf.initial.tested
        if advise and leaf is result and fit.model.has_terms and result.rule.is_large:
            thinned = result.rule.thinned(rows)
            fit = on_units(fit, thinned)
            rows = rows[thinned]
        names = leaf.model.regressors()[0] or state.setup.terms
        if fit.model.curvature:
            remedy = advice.for_curvature(state, fit, rows) if advise and leaf is result else None
            yield _on_curvature(state, result, _named(fit.model.curvature, names), remedy)
        if fit.model.variance:
            yield _on_variance(state, result, fit, names, advise and leaf is result)
        # A second peak also makes one side longer.
        if (fit.model.heavy_tails and not fit.model.skew) or (fit.model.skew and not _has_two_peaks(leaf)):
            what = f"have heavier tails than normal ones, like t on {fit.dof:g} degrees of freedom"
            if fit.model.skew:
                what = f"have a long {'upper' if fit.skew > 0 else 'lower'} tail"
            if not result.model.can("power"):
                what = what.replace("normal ones", "the model's")
            effect = "and outliers are judged by that: prefer robust standard errors and limits"
            yield Finding("heavy tails", f"The errors {what}, {effect}.")


def _named(terms: Iterable[Term], names: tuple[str, ...]) -> list[str]:
    """Each variable once, without its levels, and interactions last. The fit is named only if it is alone."""
    known = [names[term.regressor] for term in terms if FITTED_VALUE < term.regressor < len(names)]
    variables = dict.fromkeys(re.sub(r"\[[^\[\]]*\](?=:|$)", "", name) for name in known)
    return sorted(variables, key=lambda name: ":" in name) or ["the fitted value"]


def _on_curvature(
    state: State, result: OutlierResult, names: list[str], remedy: advice.CurveRemedy | None
) -> Finding:
    what = f"The fit misses a curve in {listed(names, 4)}"
    if remedy is None:
        return Finding("curvature", f"{what}: the mean needs another shape, or a term that is missing.")
    if not remedy.removes_curve:
        return Finding("curvature", f"{what}: {remedy.words} would remove most of it, but not all.")
    return _advised("curvature", what, remedy.words, formula=remedy.formula, lam=as_lam(state, result.power))


def _on_variance(
    state: State, result: OutlierResult, fit: BulkFit, names: tuple[str, ...], advise: bool
) -> Finding:
    model = result.model.alternatives.get("unequal variance") if len(result.power) == 1 else None
    remedy = advice.for_variance(state, fit) if model and advise else None
    # Correlated regressors stand in for each other, so the sentence names those that the advice has.
    formula, terms = remedy or (None, fit.model.variance)
    low, high = np.quantile(fit.scale[fit.bulk], [0.025, 0.975])
    factor = to_digits(high / low, 2)
    variables = listed(_named(terms, names), 3)
    what = f"The spread of the errors varies with {variables}, by a factor of about {factor}"
    if model is None:
        return Finding("unequal variance", f"{what}: allow for that in the model, or try weights.")
    if formula is None:
        return Finding("unequal variance", f'{what}: model="{model}" can allow for that, given its terms.')
    arguments = {"model": model, "variance": formula, "lam": as_lam(state, result.power)}
    if state.n > SETTINGS.refitted_units:
        arguments["step"] = "auto"
    return _advised("unequal variance", what, f'model="{model}" with variance="{formula}"', **arguments)


def _has_two_peaks(result: OutlierResult) -> bool:
    """Whether the bulk's residuals have, for a response or in the direction of least kurtosis."""
    fit = result.fit
    # What stands in for a missing cell has a shape of its own.
    rows = fit.bulk & ~np.isnan(result.rule.problem.y[result.initial.tested]).any(axis=1)
    if rows.sum() < 2:
        return False
    residual = fit.residual[rows] / fit.scale[rows, None]
    v = residual.shape[1]
    if fit.data.is_rounded:  # tied values are spread over their interval, or the gaps would be valleys
        rank = np.argsort(np.lexsort(np.round(residual / np.diagonal(fit.root), 6).T))[:, None]
        spread = (rank * np.sqrt(2 + np.arange(v) * np.pi)) % 1 - 0.5
        residual = residual + fit.data.rounding[rows] / fit.scale[rows, None] * spread
    residual = residual - residual.mean(axis=0)
    projections = list(residual.T)
    if v > 1 and (white := residual @ orthonormalising(residual)[0]).shape[1]:
        projections.append(white @ np.linalg.eigh((white.T * (white**2).sum(axis=1)) @ white)[1][:, 0])
    return any(_has_valley(np.sort(values)) for values in projections if values.std() > 1e-90)


def _has_valley(values: Array) -> bool:
    """Whether a narrow window holds far fewer of the sorted values than one on each side of it."""
    width = values.std() / 2
    centres = np.linspace(values[0], values[-1], min(int(4 * np.ptp(values) / width) + 2, 400))
    counts = np.searchsorted(values, centres + width / 2) - np.searchsorted(values, centres - width / 2)
    lower_peak = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    standard_errors = np.sqrt(2 * lower_peak) - np.sqrt(2 * counts + 1)
    is_deep = (counts < SETTINGS.valley_depth * lower_peak) & (standard_errors > SETTINGS.valley_errors)
    below = np.searchsorted(values, centres) / len(values)
    return bool((is_deep & (np.minimum(below, 1 - below) > SETTINGS.smallest_peak)).any())


def _covariances_differ(result: OutlierResult) -> bool:
    """Box's (1949) test of equal covariances, on the complete rows of the bulk."""
    problem = result.rule.problem
    assert problem.groups is not None
    rows = result.member & ~np.isnan(problem.y).any(axis=1)
    z = problem.transformed(problem.logs(problem.y[None]), result.power)[0].T[rows]
    codes = problem.groups.codes[rows]
    v = z.shape[1]
    groups = [z[codes == code] for code in np.unique(codes)]
    # Separate covariances are no remedy unless every group can have one.
    if len(groups) < 2 or min(map(len, groups)) <= v + 1:
        return False
    dof = np.array([len(group) - 1 for group in groups])
    scatters = np.array([np.atleast_2d(np.cov(group.T)) for group in groups])
    separate = np.linalg.slogdet(scatters)[1]
    pooled = np.linalg.slogdet(np.average(scatters, axis=0, weights=dof))[1]
    excess = ((1 / dof).sum() - 1 / dof.sum()) * (2 * v**2 + 3 * v - 1) / (6 * (v + 1) * (len(groups) - 1))
    critical = special.chdtri((len(groups) - 1) * v * (v + 1) / 2, SETTINGS.level)
    statistic = (1 - excess) * (dof @ (pooled - separate))
    return bool(np.isfinite(statistic) and statistic > max(critical, SETTINGS.negligible * v * len(z)))
