"""The error model that a bulk needs: tests for curvature and unequal variance, and the errors' tails."""

from dataclasses import replace

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.error_model import FITTED_VALUE, NORMAL, BulkFit, ErrorModel, Term, fit_bulk
from fstensor.answer.regression import WorkingRegression, mid_ranks, orthonormalising
from fstensor.answer.settings import SETTINGS

# The first forms of a curve are x² and x·log x. The others are the pieces of a quadratic spline.
SMOOTH_FORMS = 2
# The forms of a covariate of the scale.
RANK, SQUARED_RANK, LOGARITHM = range(3)


def best_error_model(data: WorkingRegression, bulk: Array, with_terms: bool = True) -> BulkFit:
    """The fit to `bulk` with the terms that pass their tests, and the likeliest errors."""
    fit = fit_bulk(data, NORMAL, bulk)
    if _is_too_small(fit):
        return fit
    fit = best_distribution(fit)
    if with_terms:
        fit = with_variance_terms(with_curvature_terms(fit))
    if fit.model.has_terms and fit.model.heavy_tails:  # the terms may have been all that the tails stood for
        fit = max(fit_bulk(data, replace(fit.model, heavy_tails=False), bulk, fit), fit, key=_penalised)
    elif fit.model.has_terms:
        fit = best_distribution(fit)
    if len(fit.root) == 1 and _is_lopsided(fit):
        fit = max(fit, fit_bulk(data, replace(fit.model, skew=True), bulk, fit), key=_penalised)
    return fit


def best_distribution(normal: BulkFit) -> BulkFit:
    """The same fit with t errors if that is likelier, which it can be only if the kurtosis is high."""
    squares = normal.squares[normal.bulk]
    v = len(normal.root)
    kurtosis = (squares**2).mean() / (squares.mean() ** 2 * (v + 2) / v)  # over that of normal errors
    if _is_too_small(normal) or not kurtosis > 1 + SETTINGS.least_kurtosis / np.sqrt(len(squares) * v):
        return normal
    heavy = fit_bulk(normal.data, replace(normal.model, heavy_tails=True), normal.bulk, normal)
    return max(normal, heavy, key=_penalised)


def extended(part: BulkFit, rows: Array, data: WorkingRegression) -> ErrorModel:
    """The error model that was chosen on the units `rows` of `data`, with its terms for all units."""
    bulk = np.zeros(len(data.z), dtype=np.bool_)
    bulk[rows] = part.bulk
    fit = fit_bulk(data, NORMAL, bulk) if part.model.has_terms else part

    def curve(term: Term) -> Term:
        return term._replace(values=_curves(_regressor(fit, term.regressor), bulk)[term.form])

    def spread(term: Term) -> Term:
        return term._replace(values=_spread(_regressor(fit, term.regressor), term.form, bulk))

    curvature = tuple(map(curve, part.model.curvature))
    return replace(part.model, curvature=curvature, variance=tuple(map(spread, part.model.variance)))


def on_units(fit: BulkFit, rows: Array) -> BulkFit:
    """The same error model, fitted to the units at these positions alone."""
    curvature = tuple(term._replace(values=term.values[rows]) for term in fit.model.curvature)
    variance = tuple(term._replace(values=term.values[rows]) for term in fit.model.variance)
    model = replace(fit.model, curvature=curvature, variance=variance)
    return fit_bulk(fit.data.take(rows), model, fit.bulk[rows])


def _penalised(fit: BulkFit) -> float:
    return fit.log_likelihood - fit.penalty


def _is_too_small(fit: BulkFit) -> bool:
    return fit.residual_dof - len(fit.root) < SETTINGS.units_per_term


def _is_lopsided(fit: BulkFit) -> bool:
    """The score test of a larger scale on one side, allowing for the estimate of the centre."""
    errors = fit.errors[fit.bulk, 0]
    weights = fit.weights[fit.bulk]
    sizes = np.abs(errors)
    scores = errors * weights * (sizes - 2 * sizes.dot(weights) / weights.sum())
    return bool(scores.sum() ** 2 > special.chdtri(1, SETTINGS.level) * scores.dot(scores))


def _most_terms(fit: BulkFit) -> int:
    return min(SETTINGS.most_terms, int(fit.bulk.sum()) // SETTINGS.units_per_term)


def _regressor(fit: BulkFit, j: int) -> Array:
    return fit.fitted if j == FITTED_VALUE else fit.data.regressors.values[:, j]


def _fit_varies(fit: BulkFit) -> bool:
    """Whether the fitted values differ by more than rounding error."""
    fitted = fit.fitted[fit.bulk]
    return bool(np.ptp(fitted) > 1e-6 * np.abs(fitted).max() + 1e-9 * fit.root[0, 0])


def _in_range_of_bulk(x: Array, bulk: Array) -> tuple[Array, Array, Array]:
    """x scaled so that the bulk spans 0 to 1; the same moved off 0, for a logarithm; and a spline's knots.

    Beyond that range x is held at its ends, so that no curve can reach out to a distant group. Nothing here
    depends on the origin or the unit of x.
    """
    ordered = np.sort(x[bulk])
    width = ordered[-1] - ordered[0] or 1.0
    x = ((x - ordered[0]) / width).clip(0, 1)
    shares = np.array([0.5, *SETTINGS.knots])
    quantiles = (ordered[(shares * len(ordered)).astype(int)] - ordered[0]) / width
    return x, x + 0.05 * quantiles[0] + 1e-4, quantiles[1:]


def _curves(x: Array, bulk: Array) -> Array:
    """The forms (form, n) that a curve in x may take."""
    x, positive, knots = _in_range_of_bulk(x, bulk)
    return np.vstack([x**2, positive * np.log(positive), np.maximum(x - knots[:, None], 0) ** 2])


def with_curvature_terms(fit: BulkFit) -> BulkFit:
    terms = curvature_terms(fit)
    return fit_bulk(fit.data, replace(fit.model, curvature=terms), fit.bulk, fit) if terms else fit


def with_variance_terms(fit: BulkFit) -> BulkFit:
    terms = variance_terms(fit, variance_candidates(fit))
    return fit_bulk(fit.data, replace(fit.model, variance=terms), fit.bulk, fit) if terms else fit


def curvature_terms(fit: BulkFit, lenience: float = 1.0) -> tuple[Term, ...]:
    """Forward selection among curves in each regressor and, for one response, in the fit (Tukey, 1949).

    The critical value is multiplied by `lenience`.
    """
    regressors = list(fit.data.regressors.continuous)
    # With one regressor beside the constant, the fit adds nothing to it.
    if len(fit.root) == 1 and fit.data.regressors.values.shape[1] > 2 and _fit_varies(fit):
        regressors.append(FITTED_VALUE)
    if not regressors:
        return ()
    candidates = np.vstack([_curves(_regressor(fit, j), fit.bulk) for j in regressors])
    forms = len(candidates) // len(regressors)
    owner = np.repeat(regressors, forms)
    preference = np.where(owner == FITTED_VALUE, SETTINGS.fitted_value_preference, 1.0)
    preference[np.arange(len(candidates)) % forms >= SMOOTH_FORMS] *= SETTINGS.spline_preference
    # The forms of one regressor are so alike that they count as three tests.
    critical = lenience * _critical(3 * len(regressors), int(fit.bulk.sum()), len(fit.root))
    chosen = _forward_selection(mean_tests(fit, candidates), preference, critical, _most_terms(fit))
    return tuple(Term(int(owner[j]), j % forms, candidates[j]) for j in chosen)


def mean_tests(fit: BulkFit, candidates: Array) -> "ScoreTests":
    """Of adding each of the columns `candidates` (k, n) to the mean."""
    rows = np.flatnonzero(fit.bulk)
    root = np.sqrt(fit.weights[rows])
    precision = root / fit.scale[rows]
    return ScoreTests(
        candidates[:, rows] * (fit.data.root_weight[rows] * precision),
        fit.basis[rows] * precision[:, None],
        fit.errors[rows] * root[:, None],
    )


def variance_candidates(fit: BulkFit) -> list[Term]:
    """The covariates that are tried for the logarithm of the scale."""
    regressors = fit.data.regressors
    terms = [Term(j, RANK, ranks) for j, ranks in enumerate(regressors.ranks)]
    terms += [
        Term(j, LOGARITHM, _spread(regressors.values[:, j], LOGARITHM, fit.bulk))
        for j in regressors.continuous
    ]
    if _fit_varies(fit):
        ranks = mid_ranks(fit.fitted)
        terms += [Term(FITTED_VALUE, RANK, ranks), Term(FITTED_VALUE, SQUARED_RANK, ranks**2)]
    return terms


def _spread(x: Array, form: int, bulk: Array) -> Array:
    """Each form is bounded, since a scale that is exponential in a remote x would hold any unit there."""
    if form == LOGARITHM:
        return np.log(_in_range_of_bulk(x, bulk)[1])
    return mid_ranks(x) if form == RANK else mid_ranks(x) ** 2


def variance_terms(fit: BulkFit, candidates: list[Term], lenience: float = 1.0) -> tuple[Term, ...]:
    """Forward selection among the `candidates`, for the size of the residuals (Glejser, 1969)."""
    rows = np.flatnonzero(fit.bulk & (fit.leverage < SETTINGS.highest_leverage))
    if not candidates or len(rows) < SETTINGS.units_per_term:
        return ()
    sizes = np.sqrt((fit.weights * fit.squares)[rows] / (1 - fit.leverage[rows]))
    known = np.column_stack([np.ones(len(rows)), *(term.values[rows] for term in fit.model.variance)])
    tests = ScoreTests(np.array([term.values[rows] for term in candidates]), known, sizes[:, None])
    preference = np.array([0.999 if term.regressor == FITTED_VALUE else 1.0 for term in candidates])
    critical = lenience * _critical(len(candidates), len(rows), 1)
    return tuple(candidates[j] for j in _forward_selection(tests, preference, critical, _most_terms(fit)))


def _forward_selection(tests: "ScoreTests", preference: Array, critical: float, most: int) -> list[int]:
    chosen: list[int] = []
    while len(chosen) < most:
        statistic = tests.statistics()
        if not (statistic > critical).any():
            break
        chosen.append(int(np.argmax(np.where(statistic > critical, statistic * preference, 0.0).round(6))))
        tests.add(chosen[-1])
    return chosen


def _critical(tests: int, m: int, v: int) -> float:
    """By Bonferroni's bound. In a large sample a term must also explain a share that matters."""
    return max(float(special.chdtri(v, SETTINGS.level / tests)), SETTINGS.negligible * m)


class ScoreTests:
    """Of adding each of the `candidates` (k, m) to the regression of `values` (m, v) on `columns` (m, p)."""

    def __init__(self, candidates: Array, columns: Array, values: Array) -> None:
        basis = columns @ orthonormalising(columns)[0]
        self._least = 1e-14 * np.einsum("ij,ij->i", candidates, candidates)
        self._candidates = candidates - candidates @ basis @ basis.T
        self._values = values - basis @ (basis.T @ values)
        self._dof = len(basis) - basis.shape[1]

    def statistics(self) -> Array:
        """(k,): χ² on v degrees of freedom.

        The variance is the larger of the usual one and White's (1980), so that a few units cannot make it.
        """
        candidate_squares = self._candidates**2
        value_squares = self._values**2
        lengths = candidate_squares.sum(axis=1)
        usual = np.outer(lengths, value_squares.sum(axis=0)) / max(self._dof, 1)
        variance = np.maximum(usual, candidate_squares @ value_squares) + 1e-300
        statistic = ((self._candidates @ self._values) ** 2 / variance).sum(axis=1)
        varies = (value_squares.mean() > 1e-9) & (lengths > self._least)
        return np.where(varies, statistic, 0.0)

    def add(self, j: int) -> None:
        """Take candidate j into the regression."""
        direction = self._candidates[j] / np.linalg.norm(self._candidates[j])
        self._candidates -= np.outer(self._candidates @ direction, direction)
        self._values -= np.outer(direction, direction @ self._values)
        self._dof -= 1
