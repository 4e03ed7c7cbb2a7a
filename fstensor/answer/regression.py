"""Any model as a weighted linear regression with normal errors, on which the rest of the answer works.

For a linear model that is the model itself. Any other is linearised about its fit to the bulk, as in a step
of Gauss–Newton or of iteratively reweighted least squares, with its quantile residuals as the response
(Dunn and Smyth, 1996).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fstensor._jit import Array
from fstensor.forward.problem import Problem
from fstensor.plugin.fitted import Fitted, WorkingResiduals
from fstensor.transforms.transform import Transform

# Transformed values are held below this, so that their squares can be summed.
_LARGEST = 1e120
# The widths of rounding are held lower, since weights multiply them before they are squared.
_WIDEST = 1e80


class Regressors:
    """The variables (n, k) in which a curve or a varying spread is sought. They serve every λ."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self._parts: dict[bytes, Regressors] = {}

    def take(self, rows: Array) -> "Regressors":
        key = rows.tobytes()
        if key not in self._parts:
            self._parts[key] = Regressors(self.values[rows])
        return self._parts[key]

    @cached_property
    def ranks(self) -> Array:
        """(k, n), from −1 to 1."""
        n, k = self.values.shape
        return np.array([mid_ranks(column) for column in self.values.T]).reshape(k, n)

    @cached_property
    def continuous(self) -> list[int]:
        """Those with enough distinct values to show a curve."""
        return [j for j, ranks in enumerate(self.ranks) if len(np.unique(ranks)) > 3]


@dataclass(frozen=True)
class WorkingRegression:
    """`z` on `X`, both already multiplied by `root_weight`."""

    X: Array  # (n, p)
    z: Array  # (n, v)
    root_weight: Array  # (n,)
    log_slope: Array  # (n, v): log|∂z/∂y|
    rounding: Array  # (n, v): the width of the interval of z that each recorded value stands for
    regressors: Regressors
    offset: Array | None = None  # (n,): the model's fitted values, where `z` holds only its residuals

    @classmethod
    def of_linear(
        cls, problem: Problem, power: Array, resolution: Array, regressors: Regressors
    ) -> "WorkingRegression":
        """`resolution` (n, v) is the width of the interval of y that each recorded value stands for."""
        root_weight = np.ones(len(problem.y)) if problem.root_weights is None else problem.root_weights
        z = problem.transformed(problem.logs(problem.y[None]), power)[0].T.clip(-_LARGEST, _LARGEST)
        transform = problem.transform(power)
        log_slope = transform.log_slopes() + np.log(root_weight)[:, None]
        rounding = rounding_widths(transform, resolution) * root_weight[:, None]
        return cls(problem.design.columns.T, z, root_weight, log_slope, rounding, regressors)

    @classmethod
    def of_fitted(
        cls, fitted: Fitted, member: Array, log_slope: Array, widths: Array, regressors: Regressors
    ) -> "WorkingRegression":
        """About the fit to `member`.

        `log_slope` (n, v) takes y to the scale of the fit's residuals, on which rounding has the `widths`.
        """
        working = fitted.working_residuals() or _from_distances(fitted, member)
        root_weight = np.nan_to_num(working.root_weight, nan=1.0).clip(1 / _LARGEST, _LARGEST)
        log_slope = log_slope + np.log(root_weight)[:, None]
        # A unit whose fit the members leave open has no residual, and says nothing.
        values = np.nan_to_num(working.values).clip(-_LARGEST, _LARGEST)
        if np.isnan(log_slope).any():
            # A missing cell has no density. Its slope cancels the mean log-density of what stands in for it.
            precision = member.sum() * (orthonormalising(values[member])[0] ** 2).sum(axis=1)
            log_slope = np.where(np.isnan(log_slope), (1 + np.log(2 * np.pi / precision)) / 2, log_slope)
        rounding = widths * root_weight[:, None]
        gradient = np.nan_to_num(working.gradient, posinf=0.0, neginf=0.0)
        offset = np.nan_to_num(working.predictor, nan=np.nanmedian(working.predictor))
        if working.slope is not None:
            root_weight = np.abs(np.nan_to_num(working.slope, nan=1.0)).clip(1 / _LARGEST, _LARGEST)
        return cls(gradient, values, root_weight, log_slope, rounding, regressors, offset)

    @cached_property
    def is_rounded(self) -> bool:
        return bool(self.rounding.any())

    def take(self, rows: Array) -> "WorkingRegression":
        """The units at these positions."""
        if len(rows) == len(self.z):
            return self
        return WorkingRegression(
            rows_of(self.X, rows),
            rows_of(self.z, rows),
            self.root_weight[rows],
            self.log_slope[rows],
            self.rounding[rows],
            self.regressors.take(rows),
            None if self.offset is None else self.offset[rows],
        )


@np.errstate(all="ignore")
def rounding_widths(transform: Transform, resolution: Array) -> Array:
    """The widths (n, v) in z of the intervals, of width `resolution` in y, about the observed values.

    Each is twice its shorter half. Near zero a power stretches the other half without limit, and the
    interval would reach across the whole sample.
    """
    if not resolution.any():
        return resolution
    low, z, high = (transform.forward(transform.y + side * resolution / 2) for side in (-1, 0, 1))
    return np.nan_to_num(2 * np.fmin(np.abs(z - low), np.abs(high - z))).clip(0, _WIDEST)


def _from_distances(fitted: Fitted, member: Array) -> WorkingResiduals:
    """Each residual is stretched to its unit's distance, and the regression has only a constant."""
    cases = fitted.standing()
    known = member & np.isfinite(cases.residual).all(axis=1)
    whitening = orthonormalising(cases.residual[known])[0] * np.sqrt(known.sum())
    lengths = np.linalg.norm(cases.residual @ whitening, axis=1)
    stretch = np.abs(cases.distance) / lengths
    stretch[~np.isfinite(stretch)] = 1.0  # as off an exact fit
    predictor = cases.fitted if cases.deleted is None else cases.deleted
    ones = np.ones(len(member))
    return WorkingResiduals(cases.residual * stretch[:, None], ones, ones[:, None], predictor[:, 0])


def rows_of(values: Array, rows: Array) -> Array:
    """`values[rows]` for positions `rows`, with each column kept together, as products run fastest so."""
    return values.T.take(rows, axis=-1).T


def mid_ranks(values: Array) -> Array:
    """From −1 to 1. Values that differ only by rounding error are tied."""
    n = len(values)
    order = np.argsort(values)
    ordered = values[order]
    width = ordered[-1 - n // 50] - ordered[n // 50]
    if width < 1e-13 * np.ptp(ordered):  # all but a few are tied
        width = np.ptp(ordered)
    starts = np.flatnonzero(np.append(True, np.diff(ordered) > 1e-9 * width))
    sizes = np.diff(starts, append=n)
    ranks = np.empty(n)
    ranks[order] = np.repeat(2 * starts + sizes, sizes) / n - 1
    return ranks


def orthonormalising(X: Array) -> tuple[Array, Array]:
    """T such that X·T has orthonormal columns, and the directions that X does not determine."""
    gram = X.T @ X
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1.0
    if len(gram) == 1 and gram[0, 0] > 0:
        return 1 / lengths[:, None], np.empty((1, 0))
    squares, directions = np.linalg.eigh(gram / lengths / lengths[:, None])
    if len(squares) and squares[0] < 1e-6:  # the cross-products have lost too many digits
        _, roots, rows = np.linalg.svd(np.linalg.qr(X / lengths, mode="r"))
        squares = np.pad(roots, (0, len(rows) - len(roots))) ** 2
        directions = rows.T
    directions = directions / lengths[:, None]
    known = squares > 1e-22
    return directions[:, known] / np.sqrt(squares[known]), directions[:, ~known]


def squared_lengths(rows: Array) -> Array:
    return rows[:, 0] ** 2 if rows.shape[1] == 1 else np.einsum("ij,ij->i", rows, rows)
