"""Estimators for scikit-learn. They need the extra `sklearn`, and `import fstensor` does not load them."""

from dataclasses import astuple
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from fstensor import limits
from fstensor._jit import Array
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.fit.contents import fit_contents
from fstensor.answer.fit.fit import Fit
from fstensor.data.common.messages import quoted
from fstensor.data.common.rank import aliased_columns
from fstensor.dataset.schema import State
from fstensor.dataset.search import search
from fstensor.errors import InputError, choice, listed, warn, whole_number
from fstensor.transforms.power import EXTENDED, FAMILIES, Scale

try:
    from sklearn.base import (
        BaseEstimator,
        OneToOneFeatureMixin,
        OutlierMixin,
        RegressorMixin,
        TransformerMixin,
    )
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "fstensor.estimators needs scikit-learn 1.6 or later: install the extra 'sklearn'."
    ) from error

__all__ = ["ForwardSearchOutlierDetector", "ForwardSearchRegressor", "RobustPowerTransformer"]

_FEWEST_UNITS = 4
# Wider than the search's own, since features often come in single precision.
_COLLINEARITY_TOLERANCE = 1e-7


class RobustPowerTransformer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Like `PowerTransformer`, but each column's λ comes from the bulk of its values, whatever its outliers.

    Args:
        method: "yeo-johnson", or "box-cox" for positive values.
        standardize: Give the bulk of each transformed column mean 0 and variance 1.
        plain: Take the simplest power that the data allow, such as 0 or 1/3, and not the estimate itself.
        random_state: Seeds the searches' starts.

    Attributes:
        lambdas_: Each column's λ. It is 1 for a column with under three different values.
        inlier_mask_: (sample, feature): the values from which each λ was estimated. Missing values are not.

    Example:
        >>> from fstensor.estimators import RobustPowerTransformer
        >>> RobustPowerTransformer(method="box-cox").fit(fs.load_example("wool")[["cycles"]]).lambdas_
        array([0.])
    """

    def __init__(
        self,
        method: str = "yeo-johnson",
        *,
        standardize: bool = True,
        plain: bool = True,
        random_state: int = 0,
    ) -> None:
        self.method = method
        self.standardize = standardize
        self.plain = plain
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate each column's λ. `y` is ignored."""
        choice("method", self.method, FAMILIES)
        _check_flags(standardize=self.standardize, plain=self.plain)
        seed = _seed(self.random_state)
        X = self._checked(X, reset=True, ensure_min_samples=_FEWEST_UNITS)
        self.lambdas_ = np.ones(X.shape[1])
        self.inlier_mask_ = ~np.isnan(X)
        # For each column: the fields of its `Scale`, and the gain and offset that follow the power.
        self._scalings: list[tuple[Any, float, float]] = []
        for j, values in enumerate(X.T):
            rows = np.flatnonzero(self.inlier_mask_[:, j])
            known = values[rows] if rows.size else np.ones(1)
            if len(np.unique(known)) > 2 and len(known) >= _FEWEST_UNITS:
                conclusion = _conclusion(seed, y=known, family=self.method)
                bulk = conclusion.bulk()
                best = conclusion.choice.best
                self.lambdas_[j] = bulk.power[0]
                if not self.plain and best is not None and not conclusion.unidentified:
                    self.lambdas_[j] = best.profile.estimate[0]
                self.inlier_mask_[rows, j] = bulk.member
                known = known[bulk.member]
            scale = Scale.of(known, self.method, centred=True)
            lam = self.lambdas_[j]
            z = scale.terms(scale.logs(known), lam)[0]
            gain, offset = scale.reported(lam)
            if self.standardize:
                gain = 1 / (z.std() or 1.0)
                offset = -z.mean() * gain
            self._scalings.append((astuple(scale), gain, offset))
        return self

    def transform(self, X: Any) -> Array:
        """Apply each column's power."""
        check_is_fitted(self)
        X = self._checked(X, reset=False, copy=True)
        for values, lam, (fields, gain, offset) in zip(X.T, self.lambdas_, self._scalings, strict=True):
            scale = Scale(*fields)
            known = ~np.isnan(values)
            values[known] = gain * scale.terms(scale.logs(values[known]), lam)[0] + offset
        return X

    def inverse_transform(self, X: Any) -> Array:
        """Undo `transform`. A value beyond what the power can reach becomes NaN, with a warning."""
        check_is_fitted(self)
        if hasattr(X, "columns") and hasattr(self, "feature_names_in_"):
            X = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", reset=False)
        X = np.array(X, dtype=np.float64)
        given = ~np.isnan(X)
        if X.shape[1:] != self.lambdas_.shape:
            raise InputError(f"X has shape {X.shape}, but the transformer has {len(self.lambdas_)} features.")
        for values, lam, (fields, gain, offset) in zip(X.T, self.lambdas_, self._scalings, strict=True):
            scale = Scale(*fields)
            values[:] = scale.invert((values - offset) / gain, lam)
        beyond = given & np.isnan(X)
        if beyond.any():
            warn(
                f"In rows {listed(np.flatnonzero(beyond.any(axis=1)))}, counted from 0, "
                f"{_features(self, beyond.any(axis=0))} lies beyond what the power can reach, and became NaN."
            )
        return X

    def _checked(self, X: Any, **how: Any) -> Array:
        X = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", **how)
        if self.method == "box-cox" and (X <= 0).any():
            raise InputError(
                f"Box–Cox needs strictly positive values, but {_features(self, (X <= 0).any(axis=0))} "
                'has others. Use method="yeo-johnson".'
            )
        return X

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_columns" in state:  # release 0.2 held each `Scale` itself
            columns = state.pop("_columns")
            state["_scalings"] = [(astuple(scale), gain, offset) for scale, gain, offset in columns]
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class ForwardSearchRegressor(RegressorMixin, BaseEstimator):
    """Least squares on the bulk of the data, without the outliers that a forward search finds.

    Args:
        lam: The power of the response, or "auto" for the recommended one.
        family: "box-cox" or "yeo-johnson".
        fit_intercept: Whether the model has a constant.
        n_subsets: Elemental subsets tried for the start.
        random_state: Seeds them.

    Attributes:
        coef_, intercept_: On the scale of `lambda_`. A feature that the others determine has 0,
            with a warning.
        lambda_: The power used.
        inlier_mask_: The samples fitted.
        fit_: The `fs.Fit`, with standard errors; None if the features determine y exactly.

    Example:
        >>> from fstensor.estimators import ForwardSearchRegressor
        >>> wool = fs.load_example("wool")
        >>> ForwardSearchRegressor(lam="auto").fit(wool.drop(columns="cycles"), wool.cycles).lambda_
        0.0
    """

    _relations: Array | None = None  # an older pickle has none

    def __init__(
        self,
        lam: float | str = 1.0,
        *,
        family: str = "box-cox",
        fit_intercept: bool = True,
        n_subsets: int = 1000,
        random_state: int = 0,
    ) -> None:
        self.lam = lam
        self.family = family
        self.fit_intercept = fit_intercept
        self.n_subsets = n_subsets
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Search, and fit the bulk."""
        choice("family", self.family, (*FAMILIES, EXTENDED))
        _check_flags(fit_intercept=self.fit_intercept)
        whole_number("n_subsets", self.n_subsets, 1, limits.ELEMENTAL_SUBSETS)
        seed = _seed(self.random_state)
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=_FEWEST_UNITS)
        y = y.astype(np.float64)
        self._used = _independent_columns(X, self.fit_intercept)
        self._relations = _relations(X, self._used, self.fit_intercept)
        design = self._design(X)
        self.fit_: Fit | None = None
        is_auto = _is_auto(self.lam)
        if (is_auto or np.all(np.equal(self.lam, 1))) and _is_exact_fit(design, y):
            self.lambda_ = 1.0
            self.inlier_mask_ = np.ones(len(y), dtype=np.bool_)
            coef = _exact_coefficients(design, y)
        else:
            lam: Any = None if is_auto else self.lam
            if is_auto and self.family == "box-cox" and y.min() <= 0:
                _warn_of_no_power("y")
                lam = 1
            arguments = {"lam": lam, "family": self.family, "n_subsets": self.n_subsets, "intercept": False}
            contents = fit_contents(_conclusion(seed, y=y, X=design, **arguments))
            self.fit_ = Fit(contents)
            self.lambda_ = contents.lam
            self.inlier_mask_ = contents.member
            coef = self.fit_.params.to_numpy()
        self.intercept_ = float(np.nan_to_num(coef[0])) if self.fit_intercept else 0.0
        slopes = np.full(X.shape[1], np.nan)
        slopes[self._used] = coef[1:] if self.fit_intercept else coef
        if np.isnan(slopes).any():
            warn(
                f"The coefficient of {_features(self, np.isnan(slopes))} is set to 0. In the rows that were "
                "fitted, such a feature is constant or the others determine it."
            )
        self.coef_ = np.nan_to_num(slopes)
        return self

    def predict(self, X: Any) -> Array:
        """The mean of the response, on its original scale."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        broken = _breaches(X, self._relations) > 1
        if broken.any():
            warn(
                f"In rows {listed(np.flatnonzero(broken))}, counted from 0, the features break a relation "
                "that held in every training row, so the data do not determine those predictions."
            )
        if self.fit_ is None or self.lambda_ == 1:
            return X @ self.coef_ + self.intercept_
        return self.fit_.predict(self._design(X))["mean"].to_numpy()

    def _design(self, X: Array) -> Array:
        return _with_constant(X[:, self._used], self.fit_intercept)


class ForwardSearchOutlierDetector(OutlierMixin, BaseEstimator):
    """Flags the rows that the bulk of a multivariate sample cannot hold. It needs no share of outliers.

    A feature that is constant, or that the others determine, as parts do their total, is not searched.
    A new row that breaks such a relation is an outlier.

    Args:
        lam: The power of every feature, a power for each, or "auto" for the recommended ones.
        family: "box-cox" or "yeo-johnson".
        random_state: Seeds the search.

    Attributes:
        lambdas_: The powers used.
        inlier_mask_: The training rows that are not outliers.
        offset_: The `score_samples` below which a row is an outlier.
        expected_failed_checks: For `check_estimator`: the checks that do not apply, and why.

    Example:
        >>> from fstensor.estimators import ForwardSearchOutlierDetector
        >>> labels = ForwardSearchOutlierDetector(lam="auto").fit_predict(fs.load_example("soil"))
    """

    expected_failed_checks: ClassVar[dict[str, str]] = dict.fromkeys(
        ("check_outliers_train", "check_outliers_fit_predict"),
        "It wants outliers among clean normal clusters, where this detector rightly finds none.",
    )

    _relations: Array | None = None  # an older pickle has none

    def __init__(self, lam: Any = 1.0, *, family: str = "box-cox", random_state: int = 0) -> None:
        self.lam = lam
        self.family = family
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the bulk and its outliers. `y` is ignored."""
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=_FEWEST_UNITS)
        self._used = _independent_columns(X, constant=True)
        if not self._used.size:
            raise InputError("Every feature is constant, so no row can stand out.")
        self._relations = _relations(X, self._used, constant=True)
        is_auto = _is_auto(self.lam)
        self.lambdas_ = _powers(1 if is_auto else self.lam, X.shape[1])
        given = self.lambdas_[self._used]
        responses = X[:, self._used]
        lam = None if is_auto else given
        if is_auto and self.family == "box-cox" and responses.min() <= 0:
            _warn_of_no_power(_features(self, self._used[responses.min(axis=0) <= 0]))
            lam = given
        conclusion = _conclusion(_seed(self.random_state), y=responses, lam=lam, family=self.family)
        contents = fit_contents(conclusion, None if is_auto else given)
        self._fit = Fit(contents)
        self.inlier_mask_ = ~contents.outlier
        self.lambdas_[self._used] = contents.lam

        # The Bonferroni cut-off, moved as little as will classify the training rows as the search did.
        distance = self._distance(X)
        cut = np.sqrt(special.chdtri(len(given), 0.01 / len(X)))
        farthest_inlier = distance[self.inlier_mask_].max()
        nearest_outlier = distance[contents.outlier].min(initial=np.inf)
        self.offset_ = -float(max(min(cut, nearest_outlier * (1 - 1e-9)), farthest_inlier * (1 + 1e-9)))
        return self

    def score_samples(self, X: Any) -> Array:
        """Minus each row's Mahalanobis distance from the bulk: the lower, the more outlying."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        distance = self._distance(X)
        breach = _breaches(X, self._relations)
        return -np.where(breach > 1, np.hypot(distance, self.offset_ * breach), distance)

    def decision_function(self, X: Any) -> Array:
        """Negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Array:
        """−1 for an outlier, and 1 for the rest."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _distance(self, X: Array) -> Array:
        return self._fit.flag(None, y=X[:, self._used])["distance"].to_numpy()


def _is_auto(lam: Any) -> bool:
    return lam is None or (isinstance(lam, str) and bool(choice("lam", lam, ["auto"])))


def _powers(lam: Any, count: int) -> Array:
    """A power for each of `count` features."""
    try:
        return np.ones(count) * np.broadcast_to(np.asarray(lam, dtype=np.float64), count)
    except (TypeError, ValueError):
        raise InputError(f'lam must be "auto", one power or {count} of them, not {lam!r}.') from None


def _check_flags(**flags: Any) -> None:
    for name, value in flags.items():
        if value not in (True, False):
            raise InputError(f"{name} must be True or False, not {value!r}.")


def _seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return whole_number("random_state", random_state or 0, 0, 2**63 - 1)


def _conclusion(seed: int, **arguments: Any) -> Conclusion:
    return Conclusion(State(search(seed=seed, **arguments)))


def _features(estimator: BaseEstimator, which: Array) -> str:
    """The features at these positions or in this mask, by scikit-learn's names for them."""
    numbered = [f"x{j}" for j in range(estimator.n_features_in_)]
    return quoted(np.array(getattr(estimator, "feature_names_in_", numbered))[which])


def _warn_of_no_power(subject: str) -> None:
    warn(
        f'Box–Cox takes no zero or negative values, as {subject} has, so lam="auto" transforms nothing. '
        'Use family="yeo-johnson".'
    )


def _with_constant(X: Array, constant: bool) -> Array:
    return np.column_stack([np.ones(len(X)), X]) if constant else X


def _independent_columns(X: Array, constant: bool) -> Array:
    """The columns that those before them, and the constant, do not determine. No remote row sways that."""
    design = _with_constant(X, constant)
    aliased = [relation.column for relation in aliased_columns(design, _COLLINEARITY_TOLERANCE)]
    independent = np.setdiff1d(np.arange(design.shape[1]), aliased)[: len(X)]
    return independent[1:] - 1 if constant else independent


def _relations(X: Array, used: Array, constant: bool) -> Array:
    """The relations that determine the features that are not `used`, for `_breaches`.

    The result is (2, 1 + feature, relation), with the constant first: the weights of a sum that is 0 in every
    row of X, and the weights of the absolute values in the error that rounding leaves in that sum.
    """
    design = _with_constant(X, True)
    kept = np.append([0] if constant else [], used + 1).astype(np.int64)
    aliased = np.setdiff1d(np.arange(X.shape[1]), used) + 1
    weights = np.zeros((design.shape[1], len(aliased)))
    spread = np.zeros(len(aliased))
    units = _usual_size(np.abs(design[:, kept]))
    for k, j in enumerate(aliased):
        weights[kept, k] = _exact_coefficients(design[:, kept] / units, design[:, j]) / units
        weights[j, k] = -1
        spread[k] = np.ptp(np.quantile(design[:, j], [0.1, 0.9])) or np.inf
    # A row of zeros is allowed the error of a usual row.
    sizes = np.abs(weights)
    usual = _usual_size(np.abs(design) @ sizes)
    sizes[0] += usual
    greatest = (np.abs(design @ weights) / (np.abs(design) @ sizes)).max(axis=0)
    # New rows may come in single precision, unless that would blur the feature itself.
    least = np.minimum(_COLLINEARITY_TOLERANCE, 1e-3 * spread / usual)
    return np.stack([weights, sizes * np.maximum(10 * greatest, least)])


def _usual_size(sizes: Array) -> Array:
    """Of each column, whatever its few largest values. It is 1 for a column that is nearly all zeros."""
    usual = np.quantile(sizes, 0.9, axis=0, method="lower")
    return np.where(usual > 0, usual, 1.0)


def _breaches(X: Array, relations: Array | None) -> Array:
    """How far each row is from obeying the relations, as a multiple of what rounding could do."""
    if relations is None:
        return np.zeros(len(X))
    weights, errors = relations
    design = _with_constant(X, True)
    return (np.abs(design @ weights) / (np.abs(design) @ errors)).max(axis=1, initial=0.0)


def _is_exact_fit(design: Array, y: Array) -> bool:
    """Whether the columns determine y, with rows to spare. The search would refuse such a response."""
    n, p = design.shape
    relations = aliased_columns(np.column_stack([design, y]))
    return n > p and any(relation.column == p for relation in relations)


def _exact_coefficients(design: Array, y: Array) -> Array:
    """Weights do not change an exact fit. These keep an enormous row from taking its digits."""
    sizes = np.abs(design).max(axis=1, initial=0.0)
    weights = 1 / np.maximum(sizes, np.median(sizes) or 1.0)
    return np.linalg.lstsq(design * weights[:, None], y * weights)[0]
