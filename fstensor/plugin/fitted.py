"""What a model gives once its units are fixed: estimates, case diagnostics, and predictions."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from fstensor._jit import Array


class Rows(NamedTuple):
    """New units, prepared as the search's own were. Only a model that takes missing cells gets any, in y."""

    X: Array
    y: Array | None  # (unit, response), if the table has the responses
    weights: Array | None
    # Those roles of `Problem.columns` that the table has. Any other raises an error that names its column.
    columns: Mapping[str, Array]


class Standing(NamedTuple):
    """Case diagnostics. `fitted` and `residual` are (unit, response), on the reported scale."""

    fitted: Array
    residual: Array
    # (unit,): the error of predicting each unit without it, as a standard normal score. With several
    # responses, as the root of a χ² on that many degrees of freedom.
    distance: Array
    p_value: Array | None = None  # of each distance, where its distribution is other than that
    deleted: Array | None = None  # each unit's fit without it, where its own response weighs much in `fitted`
    cells: Array | None = None  # (unit,): on how many responses each was judged, where some can be missing


class WorkingResiduals(NamedTuple):
    """A fit as a linear regression with normal errors of one scale, at least near its estimates."""

    values: Array  # (unit, response): the residuals times `root_weight`, or else quantile residuals
    root_weight: Array  # (unit,): the rate at which `values` change with the response, on the reported scale
    gradient: Array  # (unit, k): columns that span the changes in `values` as the parameters change
    predictor: Array  # (unit,): the first response's fitted values, or its linear predictor
    # (unit,): the rate at which `values` fall with `predictor`, if it is not `root_weight`
    slope: Array | None = None


class Prediction(NamedTuple):
    """Arrays (unit, response) on the original scale."""

    median: Array
    mean: Array
    lower: Array
    upper: Array


class Fitted:
    """A model fitted to a fixed set of units at one λ.

    Attributes:
        names: The parameters' names; empty if the first are the terms, and any others are to be numbered.
        further_names: Where `names` is empty, any names for the parameters after the terms.
        params: Their estimates (k,) or (term, response), on the reported scale.
        covariance: Their covariance (k, k).
        dof: The degrees of freedom of their t statistics, or inf for z statistics.
        log_likelihood: Of the fitted units' responses as observed, so that it compares values of λ.
            NaN if there is no maximum.
        details: Further numbers for the summary, by name, such as the dispersion. Each may be an array (v,).
        notes: Sentences for the summary.
        transformed: False if `params` mean the same at every λ, as when both sides are transformed.
        inflation: The consistency factor with which a built-in model was fitted.
    """

    names: tuple[str, ...]
    further_names: tuple[str, ...] = ()
    params: Array
    covariance: Array
    dof: float
    log_likelihood: float
    details: Mapping[str, Any] = {}
    notes: tuple[str, ...] = ()
    transformed: bool = True
    inflation: float = 1.0

    @property
    def standard_errors(self) -> Array:
        """In the shape of `params`."""
        return np.sqrt(np.diagonal(self.covariance)).reshape(self.params.shape)

    @property
    def reported_likelihood(self) -> float:
        """`log_likelihood`, unless that is adjusted for the comparison of λ."""
        return self.log_likelihood

    def by_term(self, terms: int) -> Array:
        """The coefficients (term, response) of the columns of X, without any further parameters."""
        coefficients = self.params.reshape(len(self.params), -1)[:terms]
        return np.pad(coefficients, [(0, terms - len(coefficients)), (0, 0)], constant_values=np.nan)

    def allowing(self, findings: Collection[str]) -> "Fitted":
        """The same fit, with errors and limits that allow for these findings as far as it can."""
        return self

    def standing(self) -> Standing:
        """The fitted value, residual, deletion distance and p-value of all n units, fitted or left out."""
        raise NotImplementedError

    def working_residuals(self) -> WorkingResiduals | None:
        """Of all n units. Left out, the answer takes them from the distances, and does not refit the mean."""
        return None

    def screen(self, rows: Rows) -> Standing:
        """The same case diagnostics for new units, which have responses."""
        raise NotImplementedError

    def predict(self, rows: Rows, level: float) -> Prediction:
        """The median and mean of new units, with limits that hold a new response with probability `level`."""
        raise NotImplementedError


class Review(NamedTuple):
    """A model's own check of the outliers that the rule has named."""

    outlier: Array  # (unit,): those that it confirms
    findings: tuple[str, ...] = ()  # a word or two for each, such as "overdispersion"
    sentences: tuple[str, ...] = ()  # what each is, and what to try
    model: Any = None  # an amended model that allows for them, with which the answer goes on
    usual: bool = False  # go on with the usual rule and findings; otherwise this review has the last word
    price: float = 0.0  # the amendment's penalty, in log-likelihood
    group: Array | None = None  # (unit,): outliers that were judged together, which no error model may hold
    untested: Array | None = None  # (unit,): units to leave out of the test, such as a point mass at zero
    suspects: Array | None = None  # (unit,): units that stay in the fit only because of a finding
    advice: Mapping[str, Mapping[str, Any]] = {}  # by finding, the arguments of `fs.search` that allow for it
