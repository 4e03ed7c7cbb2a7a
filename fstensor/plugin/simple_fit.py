"""The fitted form of a simple model, from its `logpdf` and `cdf`."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.forward.problem import Problem
from fstensor.plugin.fitted import Fitted, Prediction, Rows, Standing, WorkingResiduals
from fstensor.transforms.power import typical_size

# Beyond this normal score a probability near 1 has too few digits left.
_LAST_SCORE = 7.0
# The mean of a prediction is the average of this many evenly spaced quantiles.
_QUANTILES = 50


class Units(NamedTuple):
    """What the author's methods are given, beside the responses."""

    X: Array
    inputs: Mapping[str, Array]  # the weights and the further inputs, by role


# One of the author's methods, from the parameters, y on the reported scale, and the units, to (unit,).
Method = Callable[[Array, Array, Units], Array]


class SimpleFit(Fitted):
    """For one response. `z` (n,) is on the reported scale, and `params` are fitted to the `member` units."""

    def __init__(
        self,
        problem: Problem,
        lam: Array,
        z: Array,
        member: Array,
        params: Array,
        logpdf: Method,
        cdf: Method,
        given_names: tuple[str, ...],
    ) -> None:
        self._problem = problem
        self._transform = problem.transform(lam)
        self._z = z
        self._member = member
        self._logpdf = logpdf
        self._cdf = cdf
        self._units = Units(problem.X, inputs_of(problem.weights, problem.columns))
        self._spread = typical_size(z[member] - np.median(z[member]))
        self.params = params
        self.names = ()
        self._given_names = given_names
        self.dof = math.inf
        jacobian = self._transform.log_jacobian() + np.log(np.abs(self._transform.gain[0]))
        self.log_likelihood = float((logpdf(params, z, self._units) + jacobian)[member].sum())
        self.notes = ("The standard errors are from the outer product of the units' scores.",)

    @cached_property
    def covariance(self) -> Array:  # type: ignore[override]
        """From the scores (Berndt et al., 1974), since a second derivative may not exist."""
        scores = self._derivatives(lambda params: self._logpdf(params, self._z, self._units))[self._member]
        lengths = np.linalg.norm(scores, axis=0)
        if not (np.isfinite(lengths) & (lengths > 0)).all():
            return np.full((len(lengths), len(lengths)), np.nan)
        return np.linalg.pinv((scores / lengths).T @ (scores / lengths)) / np.outer(lengths, lengths)

    @cached_property
    def further_names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The author's; or "scale" for a lone further parameter whose doubling doubles the errors."""
        if self._given_names or len(self.params) != self._problem.shape[1] + 1:
            return self._given_names
        doubled = np.append(self.params[:-1], 2 * self.params[-1])
        centre = self._problem.X @ self.params[:-1]
        with np.errstate(all="ignore"):
            stretched = self._cdf(doubled, 2 * self._z - centre, self._units)
        return ("scale",) if np.allclose(stretched, self._cdf(self.params, self._z, self._units)) else ()

    def standing(self) -> Standing:
        return self._standing(self._z, self._units, self._median)

    def working_residuals(self) -> WorkingResiduals:
        """The quantile residuals. The mean is taken to depend on the terms through X·β."""
        residual = self._quantile_residuals(self._z, self._units, self._median)
        lower, upper = (self._quantile(special.ndtr(side), self._units) for side in (-1.0, 1.0))
        width = upper - lower
        root_weight = 2 / np.where(width > 0, width, width.max() or 1.0)
        return WorkingResiduals(
            residual[:, None], root_weight, self._problem.X * root_weight[:, None], self._median
        )

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        units = self._new_units(rows)
        transform = self._transform
        z = (transform.gain * transform.forward(rows.y) + transform.offset)[:, 0]
        median = self._quantile(0.5, units)
        cases = self._standing(
            np.where(np.isnan(z), median, rows.y[:, 0] if transform.lam[0] == 1 else z), units, median
        )
        return cases._replace(residual=(z - median)[:, None])

    def predict(self, rows: Rows, level: float) -> Prediction:
        units = self._new_units(rows)

        def on_original_scale(probability: float) -> Array:
            z = self._quantile(probability, units)[:, None]
            return self._transform.back((z - self._transform.offset) / self._transform.gain)

        mean = np.mean([on_original_scale((k + 0.5) / _QUANTILES) for k in range(_QUANTILES)], axis=0)
        lower = on_original_scale((1 - level) / 2)
        upper = on_original_scale((1 + level) / 2)
        return Prediction(on_original_scale(0.5), mean, lower, upper)

    @cached_property
    def _median(self) -> Array:
        return self._quantile(0.5, self._units)

    def _standing(self, z: Array, units: Units, median: Array) -> Standing:
        distance = np.abs(self._quantile_residuals(z, units, median))
        return Standing(median[:, None], (z - median)[:, None], distance)

    def _quantile_residuals(self, z: Array, units: Units, median: Array) -> Array:
        """The normal score of each z; where the distribution has a step there, of the middle of the step."""
        just_below = self._cdf(self.params, z - 1e-9 * self._spread, units)
        score = special.ndtri((just_below + self._cdf(self.params, z, units)) / 2)
        with np.errstate(all="ignore"):
            drop = self._logpdf(self.params, median, units) - self._logpdf(self.params, z, units)
            # Far out, the score is that of a normal error whose density has fallen as much.
            far = np.fmax(np.sqrt(2 * drop), _LAST_SCORE)
        return np.where(np.abs(score) < _LAST_SCORE, score, np.sign(z - median) * far)

    def _quantile(self, probability: float, units: Units) -> Array:
        """The least z (unit,) whose `cdf` reaches the probability, by bisection."""

        def reaches(z: Array) -> Array:
            with np.errstate(all="ignore"):
                return self._cdf(self.params, z, units) >= probability

        centre = np.full(len(units.X), np.median(self._z[self._member]))
        low = centre - self._spread
        high = centre + self._spread
        for _ in range(60):
            too_high = reaches(low)
            too_low = ~reaches(high)
            if not (too_high | too_low).any():
                break
            low = np.where(too_high, centre - 4 * (centre - low), low)
            high = np.where(too_low, centre + 4 * (high - centre), high)
        for _ in range(44):
            middle = (low + high) / 2
            reached = reaches(middle)
            low = np.where(reached, low, middle)
            high = np.where(reached, middle, high)
        return np.where(too_high | too_low, np.nan, high)

    def _derivatives(self, function: Callable[[Array], Array]) -> Array:
        """(unit, parameter), by central differences with a step that moves the function by about 1e-4."""
        columns = []
        for axis, value in zip(np.eye(len(self.params)), self.params, strict=True):
            step = 1e-6 * (abs(value) or 1.0)
            for _ in range(2):
                with np.errstate(all="ignore"):
                    change = function(self.params + step * axis) - function(self.params - step * axis)
                derivative = change / (2 * step)
                size = np.abs(change[self._member]).mean()
                step *= min(1e-4 / size, 1e3) if size > 0 else 1.0
            columns.append(derivative)
        return np.column_stack(columns)

    def _new_units(self, rows: Rows) -> Units:
        weights = rows.weights
        if weights is None and self._problem.weights is not None:
            weights = np.full(len(rows.X), np.median(self._problem.weights))
        return Units(rows.X, inputs_of(weights, rows.columns))


def inputs_of(weights: Array | None, columns: Mapping[str, Array]) -> dict[str, Array]:
    """By role. An input of one column is a 1-D array."""
    # Those of new rows are a dict that names the column of a role that it lacks, and so is this copy.
    inputs = copy.copy(columns) if isinstance(columns, dict) else dict(columns)
    inputs.update({role: values[:, 0] for role, values in columns.items() if values.shape[1] == 1})
    if weights is not None:
        inputs["weights"] = weights
    return inputs
