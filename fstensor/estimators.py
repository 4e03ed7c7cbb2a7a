"""Estimators for scikit-learn. They need the extra `sklearn`, and `import fstensor` does not load them."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy import linalg, special

from fstensor._jit import Array
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.fit.basis import basis_of
from fstensor.answer.fit.fit import Fit
from fstensor.dataset.schema import State
from fstensor.dataset.search import search
from fstensor.errors import InputError, choice
from fstensor.transforms.power import FAMILIES, Scale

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


class RobustPowerTransformer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Like `PowerTransformer`, but each column's λ comes from the bulk of its values, whatever its outliers.

    Args:
        method: "yeo-johnson", or "box-cox" for positive values.
        standardize: Give the bulk of each transformed column mean 0 and variance 1.
        plain: Take the plainest power that the data allow, such as 0 or 1/3, and not the estimate itself.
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
        self.method, self.standardize, self.plain, self.random_state = (
            method,
            standardize,
            plain,
            random_state,
        )

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate each column's λ. `y` is ignored."""
        choice("method", self.method, FAMILIES)
        X = self._checked(X, reset=True, ensure_min_samples=_FEWEST_UNITS)
        self.lambdas_, self.inlier_mask_ = np.ones(X.shape[1]), ~np.isnan(X)
        self._columns = []
        for j, values in enumerate(X.T):
            rows = np.flatnonzero(self.inlier_mask_[:, j])
            known = values[rows] if rows.size else np.ones(1)
            if len(np.unique(known)) > 2 and len(known) >= _FEWEST_UNITS:
                conclusion = _concluded(self.random_state, y=known, family=self.method)
                bulk, best = conclusion.bulk(), conclusion.choice.best
                self.lambdas_[j] = bulk.power[0]
                if not self.plain and best is not None and not conclusion.unidentified:
                    self.lambdas_[j] = best.profile.estimate[0]
                self.inlier_mask_[rows, j] = bulk.member
                known = known[bulk.member]
            scale, lam = Scale.of(known, self.method, centred=True), self.lambdas_[j]
            z = scale.terms(scale.logs(known), lam)[0]
            gain, offset = scale.reported(lam)
            if self.standardize:
                gain = 1 / (z.std() or 1.0)
                offset = -z.mean() * gain
            self._columns.append((scale, gain, offset))
        return self

    def transform(self, X: Any) -> Array:
        """Apply each column's power."""
        check_is_fitted(self)
        X = self._checked(X, reset=False, copy=True)
        for values, lam, (scale, gain, offset) in zip(X.T, self.lambdas_, self._columns, strict=True):
            known = ~np.isnan(values)
            values[known] = gain * scale.terms(scale.logs(values[known]), lam)[0] + offset
        return X

    def inverse_transform(self, X: Any) -> Array:
        """Undo `transform`. A value beyond what the power can reach becomes NaN."""
        check_is_fitted(self)
        X = np.array(X, dtype=np.float64)
        if X.shape[1:] != self.lambdas_.shape:
            raise InputError(f"X has shape {X.shape}, but the transformer has {len(self.lambdas_)} features.")
        for values, lam, (scale, gain, offset) in zip(X.T, self.lambdas_, self._columns, strict=True):
            values[:] = scale.invert((values - offset) / gain, lam)
        return X

    def _checked(self, X: Any, **how: Any) -> Array:
        X = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", **how)
        if self.method == "box-cox" and (X <= 0).any():
            raise InputError('Box–Cox needs strictly positive values. Use method="yeo-johnson".')
        return X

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
        coef_, intercept_: On the scale of `lambda_`. A feature that the others determine has 0.
        lambda_: The power used.
        inlier_mask_: The samples fitted.
        fit_: The `fs.Fit`, with standard errors; None if the features determine y exactly.

    Example:
        >>> from fstensor.estimators import ForwardSearchRegressor
        >>> wool = fs.load_example("wool")
        >>> ForwardSearchRegressor(lam="auto").fit(wool.drop(columns="cycles"), wool.cycles).lambda_
        0.0
    """

    def __init__(
        self,
        lam: float | str = 1.0,
        *,
        family: str = "box-cox",
        fit_intercept: bool = True,
        n_subsets: int = 1000,
        random_state: int = 0,
    ) -> None:
        self.lam, self.family, self.fit_intercept = lam, family, fit_intercept
        self.n_subsets, self.random_state = n_subsets, random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Search, and fit the bulk."""
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=_FEWEST_UNITS)
        y, constant = y.astype(np.float64), np.ones((len(y), int(self.fit_intercept)))
        self._used = _independent(X, self.fit_intercept)
        design = np.hstack([constant, X[:, self._used]])
        coef = np.linalg.lstsq(design, y)[0]
        self.fit_: Fit | None = None
        self.lambda_, self.inlier_mask_ = 1.0, np.ones(len(y), dtype=np.bool_)
        if np.abs(y - design @ coef).max() > 1e-10 * np.abs(y).max() or len(y) <= design.shape[1]:
            takes_powers = self.family != "box-cox" or y.min() > 0
            lam = (None if takes_powers else 1) if _is_auto(self.lam) else self.lam
            arguments = {"lam": lam, "family": self.family, "n_subsets": self.n_subsets, "intercept": False}
            basis = basis_of(_concluded(self.random_state, y=y, X=design, **arguments))
            self.fit_, self.lambda_, self.inlier_mask_ = Fit(basis), basis.lam, basis.member
            coef = np.nan_to_num(self.fit_.params.to_numpy())
        self.coef_, self.intercept_ = np.zeros(X.shape[1]), float(coef[: constant.shape[1]].sum())
        self.coef_[self._used] = coef[constant.shape[1] :]
        return self

    def predict(self, X: Any) -> Array:
        """The mean of the response, on its original scale."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        if self.fit_ is None or self.lambda_ == 1:
            return X @ self.coef_ + self.intercept_
        design = np.hstack([np.ones((len(X), int(self.fit_intercept))), X[:, self._used]])
        return self.fit_.predict(design)["mean"].to_numpy()


class ForwardSearchOutlierDetector(OutlierMixin, BaseEstimator):
    """Flags the rows that the bulk of a multivariate sample cannot hold. It needs no share of outliers.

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

    def __init__(self, lam: Any = 1.0, *, family: str = "box-cox", random_state: int = 0) -> None:
        self.lam, self.family, self.random_state = lam, family, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the bulk and its outliers. `y` is ignored."""
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=_FEWEST_UNITS)
        self._used = _independent(X, constant=True)
        if not self._used.size:
            raise InputError("Every feature is constant, so no row can stand out.")
        self.lambdas_ = np.ones(X.shape[1]) * (
            1 if _is_auto(self.lam) else np.asarray(self.lam, dtype=np.float64)
        )
        given = self.lambdas_[self._used]
        lam = (
            None if _is_auto(self.lam) and (self.family != "box-cox" or X[:, self._used].min() > 0) else given
        )
        conclusion = _concluded(self.random_state, y=X[:, self._used], lam=lam, family=self.family)
        basis = basis_of(conclusion, None if _is_auto(self.lam) else given)
        self._fit, self.inlier_mask_, self.lambdas_[self._used] = Fit(basis), ~basis.outlier, basis.lam
        # The usual cut, moved as little as will give the training rows their own verdicts.
        distance, usual = self._distance(X), np.sqrt(special.chdtri(len(given), 0.01 / len(X)))
        farthest, nearest = distance[self.inlier_mask_].max(), distance[basis.outlier].min(initial=np.inf)
        self.offset_ = -float(max(min(usual, nearest * (1 - 1e-9)), farthest * (1 + 1e-9)))
        return self

    def score_samples(self, X: Any) -> Array:
        """Minus each row's Mahalanobis distance from the bulk: the lower, the more outlying."""
        check_is_fitted(self)
        return -self._distance(validate_data(self, X, dtype=np.float64, reset=False))

    def decision_function(self, X: Any) -> Array:
        """Negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Array:
        """−1 for an outlier, and 1 for the rest."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _distance(self, X: Array) -> Array:
        return self._fit.flag(None, y=X[:, self._used])["distance"].to_numpy()


def _is_auto(lam: Any) -> bool:
    return isinstance(lam, str) and bool(choice("lam", lam, ["auto"]))


def _concluded(random_state: Any, **arguments: Any) -> Conclusion:
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31))
    return Conclusion(State(search(seed=random_state or 0, **arguments)))


def _independent(X: Array, constant: bool) -> Array:
    """The columns that the others, and the constant, do not determine."""
    centred = X - X.mean(axis=0) * constant
    lengths = np.linalg.norm(centred, axis=0)
    varies = np.flatnonzero(lengths > 1e-13 * np.linalg.norm(X, axis=0))
    if not varies.size:
        return varies
    triangle, order = linalg.qr(centred[:, varies] / lengths[varies], mode="r", pivoting=True)
    return np.sort(varies[order[: np.count_nonzero(np.abs(np.diagonal(triangle)) > 1e-7)]])
