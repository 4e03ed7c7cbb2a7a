"""`fs.Fit`."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fstensor._jit import Array
from fstensor.answer.fit import pickles
from fstensor.answer.fit.contents import FitContents, case_columns
from fstensor.answer.fit.new_rows import filled
from fstensor.answer.fit.summary import FitSummary
from fstensor.answer.fit.transforming import transform_responses
from fstensor.answer.settings import SETTINGS
from fstensor.data.common.labels import typed_labels
from fstensor.errors import InputError, listed, warn
from fstensor.plugin.fitted import Standing


class Fit:
    """A model fitted at one λ to the bulk of the data, as `ds.fs.fit()` gives it.

    Coefficients, fitted values and residuals are on the plain scale: y at λ = 1, log y at 0, and else
    (y^λ − 1)/λ. With several responses each of those has a column for each response.

    Attributes:
        lam: The λ of the fit.
        subset: The labels of the units fitted.
        params: The coefficients, labelled by term.
        bse: Their standard errors.
        llf: The log-likelihood of the units fitted, for their responses as observed.
        details: Further numbers by name, such as s or the deviance.

    Example:
        >>> wool = fs.load_example("wool")
        >>> fit = fs.search(wool, "cycles ~ length + amplitude + load").fs.fit()
        >>> fit.lam, len(fit.subset)
        (0.0, 27)
    """

    __module__ = "fstensor"  # the name under which it is pickled

    def __init__(self, contents: FitContents) -> None:
        self._contents = contents
        self._fitted = contents.fitted
        self.lam = contents.lam
        self.subset = contents.units[contents.member]
        self.params = self._by_term(self._fitted.params)
        self.bse = self._by_term(self._fitted.standard_errors)
        self.llf = float(self._fitted.reported_likelihood)
        self.details = contents.details

    def __getstate__(self) -> dict[str, Any]:
        return pickles.to_state(self._contents)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Fit.__init__(self, pickles.from_state(state))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the coefficients, in the columns 0 and 1.

        Args:
            alpha: The chance that an interval misses.

        Example:
            >>> low, high = fit.conf_int(0.01).loc["load"]
        """
        params = self._stacked(self.params)
        bse = self._stacked(self.bse)
        half_width = special.stdtrit(self._fitted.dof, 1 - _probability("alpha", alpha) / 2) * bse
        return pd.DataFrame({0: params - half_width, 1: params + half_width})

    def summary(self) -> FitSummary:
        """The table of coefficients with its notes. It prints as text, and its `table` is a DataFrame.

        Example:
            >>> fit.summary().table.columns.tolist()
            ['coef', 'std err', 't', 'P>|t|', '[0.025', '0.975]']
        """
        params = self._stacked(self.params)
        bse = self._stacked(self.bse)
        limits = self.conf_int()
        letter = "t" if math.isfinite(self._fitted.dof) else "z"
        statistic = params / bse.where(bse > 0)
        columns = {"coef": params, "std err": bse, letter: statistic}
        columns[f"P>|{letter}|"] = 2 * special.stdtr(self._fitted.dof, -statistic.abs())
        table = pd.DataFrame(columns | {"[0.025": limits[0], "0.975]": limits[1]})
        return FitSummary(self._contents.heading(), table, self._contents.notes())

    @cached_property
    def units(self) -> pd.DataFrame:
        """By unit: `fitted`, `residual`, `distance`, `p_value`, `entry_step`, `outlier` and `status`.

        The status is "inlier", "suspect", "outlier", "apart" (a second population) or "untested".
        Where cells are missing, `cells` is the number of responses on which the unit was judged.
        """
        contents = self._contents
        labels = typed_labels(contents.units, contents.specification.stored or {})
        return self._frame(contents.unit_columns(), labels.rename("unit"))

    def predict(self, new: Any, level: float = 0.95) -> pd.DataFrame:
        """Predictions on the original scale: `median`, `mean`, and the limits `lower` and `upper`.

        A row with a missing value or an unseen level gets NaN, and a limit that has no inverse becomes the
        end of the range, 0 or ±inf. Each comes with a warning.

        Args:
            new: A table, or the path of one, with the columns that the model uses. After a search of
                arrays, an array like X.
            level: The chance that the limits hold a new response.

        Example:
            >>> fit.predict({"length": [1], "amplitude": [0], "load": [0]}).columns.tolist()
            ['median', 'mean', 'lower', 'upper']
        """
        level = _probability("level", level)
        rows, usable, labels = self._contents.specification.rows(new, "X")
        if usable.any():
            prediction = [filled(values, usable) for values in self._fitted.predict(rows, level)]
        else:
            prediction = [np.full((len(usable), len(self._contents.responses)), np.nan)] * 4
        ends = np.stack(prediction[2:])
        if self._contents.transform is not None:
            at_end = (np.isinf(ends) | (ends == 0)) & ~self._contents.transform.is_identity
            beyond = at_end.any(axis=(0, 2))
            if beyond.any():
                warn(
                    f"In rows {listed(labels[beyond])} a limit lies beyond what the transformation can "
                    "reach, so it is given as the end of the range, and the mean is unreliable."
                )
        undefined = usable & np.isnan(prediction[0]).any(axis=1)
        if undefined.any():
            warn(f"The fit does not determine a prediction for rows {listed(labels[undefined])}.")
        return self._frame(dict(zip(("median", "mean", "lower", "upper"), prediction, strict=True)), labels)

    def flag(self, new: Any, y: Any = None, *, alpha: float | None = None) -> pd.DataFrame:
        """Screen new rows: their `fitted`, `residual`, `distance`, `p_value`, `outlier` and `status`.

        A row that cannot be judged, as when a cell is missing, is "untested", and its `outlier` is missing.
        The fit to a table with missing cells judges a row on the `cells` that it has.

        Args:
            new: A table, or the path of one, with the responses and the columns that the model uses.
            y: After a search of arrays, the responses that go with the array `new`.
            alpha: A row is flagged if its p-value is below this. The default is 0.01/n for a search of n
                units: about as remote as the search's own outliers had to be.

        Example:
            >>> bool(fit.flag(wool.assign(cycles=wool.cycles * 10)).outlier.all())
            True
        """
        contents = self._contents
        alpha = SETTINGS.level / len(contents.units) if alpha is None else _probability("alpha", alpha)
        rows, usable, labels = contents.specification.rows(new, "X", "y", y=y)
        if usable.any():
            diagnostics = self._fitted.screen(rows)
        else:
            nothing = np.empty((0, len(contents.responses)))
            diagnostics = Standing(nothing, nothing, np.empty(0))
        columns = {name: filled(values, usable) for name, values in case_columns(diagnostics).items()}
        if contents.transform is not None and rows.y is not None:
            # The model cannot have produced a response that the power cannot take, unless it is censored.
            has_no_power = (np.isnan(contents.transform.forward(rows.y)) & ~np.isnan(rows.y)).any(axis=1)
            impossible = np.flatnonzero(usable)[has_no_power & ~np.isfinite(diagnostics.distance)]
            columns["distance"][impossible] = np.inf
            columns["p_value"][impossible] = 0.0
        p_value = columns["p_value"]
        untested = np.isnan(p_value)
        outlier = p_value < alpha
        # As in the search, heavy tails excuse a remote row from being an outlier, but not from a look.
        v = len(contents.responses)
        with np.errstate(over="ignore"):
            if_normal = special.fdtrc(v, min(self._fitted.dof, 1e6), columns["distance"] ** 2 / v)
        suspect = np.fmin(p_value, if_normal) < SETTINGS.suspect_level / len(contents.units)
        columns["outlier"] = pd.arrays.BooleanArray(outlier, untested) if untested.any() else outlier
        status = np.select([untested, outlier, suspect], ["untested", "outlier", "suspect"], "inlier")
        columns["status"] = status.astype(object)
        return self._frame(columns, labels)

    def transform(self, table: Any) -> Any:
        """The table with its responses moved to the scale of the fit.

        Args:
            table: A table with the responses, or an array of them.

        Example:
            >>> logs = fit.transform(wool)
        """
        return transform_responses(self._contents, table, forward=True)

    def inverse_transform(self, table: Any) -> Any:
        """The table with its responses moved back from the scale of the fit.

        Args:
            table: A table with the responses on that scale, or an array of them.

        Example:
            >>> again = fit.inverse_transform(fit.transform(wool))
        """
        return transform_responses(self._contents, table, forward=False)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _by_term(self, values: Array) -> Any:
        names = self._fitted.names or (*self._contents.terms, *self._fitted.further_names)[: len(values)]
        further = (f"parameter {k + 1}" for k in range(len(names), len(values)))
        terms = pd.Index([*names, *further], name="term")
        if values.ndim == 1 or values.shape[1] == 1:
            return pd.Series(values.ravel(), terms)
        return pd.DataFrame(values, terms, pd.Index(self._contents.responses, name="response"))

    @staticmethod
    def _stacked(values: Any) -> pd.Series:
        return values.unstack() if isinstance(values, pd.DataFrame) else values

    def _frame(self, columns: dict[str, Array], labels: pd.Index) -> pd.DataFrame:
        responses = self._contents.responses
        if len(responses) == 1:
            return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, labels)
        parts: dict[tuple[str, str], Array] = {}
        for name, values in columns.items():
            named = zip(responses, values.T, strict=True) if values.ndim == 2 else [("", values)]
            parts |= {(name, response): column for response, column in named}
        return pd.DataFrame(parts, labels)


def _probability(argument: str, value: Any) -> float:
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise InputError(f"{argument} must lie between 0 and 1, not {value!r}.")
    return float(value)
