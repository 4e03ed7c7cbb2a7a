"""Formula functions that estimate from the searched rows: centring, scaling, polynomials and splines.

Each asks a `Memory` for its estimates, so that new rows get the same columns as the searched ones. Their
arguments have the names that they have in R and formulaic.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from fstensor import limits

_HIGHEST_SPLINE_DEGREE = 30
_EXTRAPOLATIONS = ("raise", "na", "clip", "zero", "extend")


class Memory:
    """The estimates that an expression takes from the searched rows, in the order in which it asks for them.

    A new Memory computes each and keeps it in `learned`. Given `learned`, it replays them instead.
    """

    def __init__(self, learned: list[Any] | None = None) -> None:
        self.learned = [] if learned is None else learned
        self._replay = None if learned is None else iter(learned)

    def keep(self, learn: Callable[[], Any]) -> np.ndarray:
        if self._replay is None:
            values = np.asarray(learn(), dtype=np.float64)
            self.learned.append(values.tolist())
            return values
        values = np.asarray(next(self._replay, None), dtype=np.float64)
        if not np.isfinite(values).all() or max(values.shape, default=0) > 2 * limits.TERMS:
            raise ValueError("what it learned from the data is lost")
        return values


class BasisColumns(np.ndarray):
    """A matrix (n, k) with a label for each column.

    If the columns span a constant, the first is left out of a model that has one.
    """

    labels: list[str] | None = None
    spans_constant = False


def scale(memory: Memory, data: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> np.ndarray:
    x = np.asarray(data, dtype=np.float64)
    centred = x - (memory.keep(lambda: x.mean(axis=0)) if center is True else center)
    if scale is True:
        scale = memory.keep(lambda: np.sqrt((centred**2).sum(axis=0) / (len(x) - ddof)))
    return centred if scale is False else centred / scale


def center(memory: Memory, data: Any) -> np.ndarray:
    return scale(memory, data, scale=False)


def standardize(memory: Memory, x: Any, center: Any = True, rescale: Any = True, ddof: int = 0) -> np.ndarray:
    return scale(memory, x, center, rescale, ddof)


def poly(memory: Memory, x: Any, degree: int = 1, raw: bool = False) -> BasisColumns:
    """Polynomials that are orthonormal on the searched rows, by the three-term recurrence."""
    x = _vector(x)
    degree = _whole_number("degree", degree, 1, limits.TERMS)
    columns = _checked_empty(len(x), degree)
    if raw:
        return _labelled(np.power(x[:, None], np.arange(1, degree + 1), out=columns), 0)
    if degree >= memory.keep(lambda: len(np.unique(x))):
        raise ValueError("the degree must be less than the number of distinct values")
    before = np.zeros(len(x))
    last = np.ones(len(x)) / memory.keep(lambda: len(x) ** 0.5)
    length = 0.0
    for j in range(degree):
        centre = memory.keep(partial(np.matmul, x, last**2))
        raised = (x - centre) * last - length * before
        length = float(memory.keep(partial(np.linalg.norm, raised)))
        before, last = last, raised / length
        columns[:, j] = last
    return _labelled(columns, 1)


def b_spline(
    memory: Memory,
    x: Any,
    df: int | None = None,
    knots: Iterable[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
) -> BasisColumns:
    """The B-spline basis, bs(). Given `df`, the inner knots are at quantiles of x."""
    from scipy.interpolate import BSpline

    x = _vector(x)
    degree = _whole_number("degree", degree, 0, _HIGHEST_SPLINE_DEGREE)
    least = degree + 1 if include_intercept else degree
    inner = 0 if df is None else _whole_number("df", df, least, limits.TERMS) - least

    def place(inside: np.ndarray) -> np.ndarray:
        return _quantiles(x if extrapolation == "extend" else inside, inner)

    breaks = memory.keep(lambda: _breaks(x, df, knots, lower_bound, upper_bound, place))
    _checked_empty(len(x), len(breaks) + degree)
    spline = BSpline(np.pad(breaks, degree, mode="edge"), np.eye(len(breaks) + degree - 1), degree)
    first = 0 if include_intercept else 1
    basis = _labelled(_extrapolated(spline, x, breaks, extrapolation)[:, first:], first)
    basis.spans_constant = bool(include_intercept)
    return basis


def cubic_spline(
    memory: Memory,
    x: Any,
    df: int | None = None,
    knots: Iterable[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
    cyclic: bool = False,
    extrapolation: str = "extend",
) -> BasisColumns:
    """Natural or cyclic splines, each 1 at its own knot and 0 at the others (Wood, 2006)."""
    x = _vector(x)
    if df is None and knots is None:
        raise ValueError("give df or knots")
    centred = isinstance(constraints, str) and constraints == "center"
    n_constraints = 0
    if constraints is not None:
        n_constraints = 1 if centred else len(np.atleast_2d(constraints))
    # The columns that the two bounds alone give. A cyclic spline has the same height at both.
    fewest = (1 if cyclic else 2) - n_constraints
    inner = 0 if df is None else _whole_number("df", df, max(fewest, 1), limits.TERMS) - fewest
    breaks = memory.keep(
        lambda: _breaks(x, df, knots, lower_bound, upper_bound, lambda at: _quantiles(np.unique(at), inner))
    )
    columns = _extrapolated(lambda at: _cardinal_splines(at, breaks, cyclic), x, breaks, extrapolation)
    if n_constraints:
        rows = np.atleast_2d(memory.keep(lambda: columns.mean(axis=0) if centred else constraints))
        columns = columns @ np.linalg.qr(rows.T, mode="complete").Q[:, n_constraints:]
    return _labelled(columns, 1)


def natural_spline(memory: Memory, x: Any, df: int | None = None, knots: Any = None) -> BasisColumns:
    """A basis of the natural cubic splines that R's ns() spans."""
    x = _vector(x)
    inner = 0 if df is None else _whole_number("df", df, 1, limits.TERMS) - 1
    breaks = memory.keep(lambda: _breaks(x, df, knots, None, None, lambda at: _quantiles(at, inner)))
    return _labelled(_cardinal_splines(x, breaks, cyclic=False)[:, 1:], 1)


def _cardinal_splines(x: np.ndarray, breaks: np.ndarray, cyclic: bool) -> np.ndarray:
    """The cubic splines that are 1 at one knot and 0 at the others, (n, knots).

    They are periodic if `cyclic`, and otherwise linear beyond the bounds.
    """
    from scipy.interpolate import CubicSpline

    if not (np.diff(breaks) > 0).all():
        raise ValueError("there are too few distinct values for so many knots")
    _checked_empty(len(x), len(breaks))
    if cyclic:
        heights = np.eye(len(breaks) - 1)
        return CubicSpline(breaks, np.vstack([heights, heights[:1]]), bc_type="periodic")(x)
    spline = CubicSpline(breaks, np.eye(len(breaks)), bc_type="natural")
    nearest = np.clip(x, breaks[0], breaks[-1])
    return spline(nearest) + (x - nearest)[:, None] * spline(nearest, 1)


def _breaks(x: np.ndarray, df: Any, knots: Any, lower: Any, upper: Any, place: Callable) -> np.ndarray:
    """The bounds, with the inner knots between. With no `knots`, `place` finds them from the x in bounds."""
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both")
    lower = x.min() if lower is None else lower
    upper = x.max() if upper is None else upper
    inner = place(x[(lower <= x) & (x <= upper)]) if knots is None else np.sort(np.atleast_1d(knots))
    breaks = np.array([lower, *inner, upper], dtype=np.float64)
    if not (np.diff(breaks) >= 0).all() or lower == upper:
        raise ValueError(f"the knots must lie between {lower:g} and {upper:g}")
    _whole_number("the number of knots", len(inner), 0, limits.TERMS)
    return breaks


def _quantiles(x: np.ndarray, count: int) -> np.ndarray:
    return np.quantile(x, np.linspace(0, 1, count + 2)[1:-1])


def _extrapolated(spline: Callable, x: np.ndarray, breaks: np.ndarray, extrapolation: str) -> np.ndarray:
    """The spline at x, with the chosen rule beyond its bounds."""
    if extrapolation not in _EXTRAPOLATIONS:
        raise ValueError(f"extrapolation must be one of {', '.join(_EXTRAPOLATIONS)}")
    nearest = np.clip(x, breaks[0], breaks[-1])
    columns = spline(x if extrapolation == "extend" else nearest)
    if extrapolation not in ("extend", "clip"):
        columns[x != nearest] = 0 if extrapolation == "zero" else np.nan
    return columns


def _vector(x: Any) -> np.ndarray:
    values = np.asarray(x, dtype=np.float64)
    if values.ndim != 1:
        raise ValueError("it takes one column")
    return values


def _whole_number(name: str, value: Any, least: int, most: int) -> int:
    if np.ndim(value) or not least <= value <= most or value != int(value):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}")
    return int(value)


def _checked_empty(n: int, k: int) -> np.ndarray:
    """An empty matrix (n, k), unless that is over the limit on memory."""
    if 8 * n * k > limits.DENSE_BYTES:
        raise ValueError(f"its columns would take over {limits.DENSE_BYTES / 2**30:g} GiB")
    return np.empty((n, k))


def _labelled(columns: np.ndarray, first: int) -> BasisColumns:
    basis = columns.view(BasisColumns)
    basis.labels = [str(first + j) for j in range(columns.shape[1])]
    return basis
