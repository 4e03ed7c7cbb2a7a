"""Functions that learn from the searched rows: centring, scaling, polynomials and splines."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fstensor import limits

_HIGHEST_SPLINE_DEGREE = 30
_EXTRAPOLATIONS = ("raise", "na", "clip", "zero", "extend")


class Memory:
    """The numbers that an expression learns, in the order in which it asks for them."""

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


class Basis(np.ndarray):
    """Columns with labels. If they span a constant, the first goes where the model has one."""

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


def poly(memory: Memory, x: Any, degree: int = 1, raw: bool = False) -> Basis:
    """Polynomials that are orthonormal on the searched rows, by the three-term recurrence."""
    x, degree = _vector(x), _count("degree", degree, 1, limits.TERMS)
    columns = _room(len(x), degree)
    if raw:
        return _basis(np.power(x[:, None], np.arange(1, degree + 1), out=columns), 0)
    if degree >= memory.keep(lambda: len(np.unique(x))):
        raise ValueError("the degree must be less than the number of distinct values")
    before, last, length = np.zeros(len(x)), np.ones(len(x)) / memory.keep(lambda: len(x) ** 0.5), 0.0
    for j in range(degree):
        raised = (x - memory.keep(lambda last=last: x @ last**2)) * last - length * before  # type: ignore[misc]
        length = float(memory.keep(lambda raised=raised: np.linalg.norm(raised)))  # type: ignore[misc]
        before, last = last, raised / length
        columns[:, j] = last
    return _basis(columns, 1)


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
) -> Basis:
    from scipy.interpolate import BSpline

    x, degree = _vector(x), _count("degree", degree, 0, _HIGHEST_SPLINE_DEGREE)
    least = degree + bool(include_intercept)
    inner = 0 if df is None else _count("df", df, least, limits.TERMS) - least

    def place(inside: np.ndarray) -> np.ndarray:
        return _quantiles(x if extrapolation == "extend" else inside, inner)

    breaks = memory.keep(lambda: _breaks(x, df, knots, lower_bound, upper_bound, place))
    _room(len(x), len(breaks) + degree)
    spline = BSpline(np.pad(breaks, degree, mode="edge"), np.eye(len(breaks) + degree - 1), degree)
    first = int(not include_intercept)
    basis = _basis(_beyond(spline, x, breaks, extrapolation)[:, first:], first)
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
) -> Basis:
    """Natural or cyclic splines, each 1 at its own knot and 0 at the others (Wood, 2006)."""
    x = _vector(x)
    if df is None and knots is None:
        raise ValueError("give df or knots")
    centred = isinstance(constraints, str) and constraints == "center"
    spent = 0 if constraints is None else 1 if centred else len(np.atleast_2d(constraints))
    fewest = 2 - spent - cyclic
    inner = 0 if df is None else _count("df", df, max(fewest, 1), limits.TERMS) - fewest
    breaks = memory.keep(
        lambda: _breaks(x, df, knots, lower_bound, upper_bound, lambda at: _quantiles(np.unique(at), inner))
    )
    columns = _beyond(lambda at: _cardinal(at, breaks, cyclic), x, breaks, extrapolation)
    if spent:
        rows = np.atleast_2d(memory.keep(lambda: columns.mean(axis=0) if centred else constraints))
        columns = columns @ np.linalg.qr(rows.T, mode="complete").Q[:, spent:]
    return _basis(columns, 1)


def natural_spline(memory: Memory, x: Any, df: int | None = None, knots: Any = None) -> Basis:
    """The curves that R's ns() spans."""
    x, inner = _vector(x), 0 if df is None else _count("df", df, 1, limits.TERMS) - 1
    breaks = memory.keep(lambda: _breaks(x, df, knots, None, None, lambda at: _quantiles(at, inner)))
    return _basis(_cardinal(x, breaks, cyclic=False)[:, 1:], 1)


def _cardinal(x: np.ndarray, breaks: np.ndarray, cyclic: bool) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    if not (np.diff(breaks) > 0).all():
        raise ValueError("there are too few distinct values for so many knots")
    _room(len(x), len(breaks))
    heights = np.eye(len(breaks) - cyclic)
    if cyclic:
        return CubicSpline(breaks, np.vstack([heights, heights[:1]]), bc_type="periodic")(x)
    spline, nearest = CubicSpline(breaks, heights, bc_type="natural"), np.clip(x, breaks[0], breaks[-1])
    return spline(nearest) + (x - nearest)[:, None] * spline(nearest, 1)


def _breaks(x: np.ndarray, df: Any, knots: Any, lower: Any, upper: Any, place: Callable) -> np.ndarray:
    """The bounds, with the inner knots between them."""
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both")
    lower, upper = x.min() if lower is None else lower, x.max() if upper is None else upper
    inner = place(x[(lower <= x) & (x <= upper)]) if knots is None else np.sort(np.atleast_1d(knots))
    breaks = np.array([lower, *inner, upper], dtype=np.float64)
    if not (np.diff(breaks) >= 0).all() or lower == upper:
        raise ValueError(f"the knots must lie between {lower:g} and {upper:g}")
    _count("the number of knots", len(inner), 0, limits.TERMS)
    return breaks


def _quantiles(x: np.ndarray, count: int) -> np.ndarray:
    return np.quantile(x, np.linspace(0, 1, count + 2)[1:-1])


def _beyond(spline: Callable, x: np.ndarray, breaks: np.ndarray, extrapolation: str) -> np.ndarray:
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


def _count(name: str, value: Any, least: int, most: int) -> int:
    if np.ndim(value) or not least <= value <= most or value != int(value):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}")
    return int(value)


def _room(n: int, k: int) -> np.ndarray:
    if 8 * n * k > limits.DENSE_BYTES:
        raise ValueError(f"its columns would take over {limits.DENSE_BYTES / 2**30:g} GiB")
    return np.empty((n, k))


def _basis(columns: np.ndarray, first: int) -> Basis:
    basis = columns.view(Basis)
    basis.labels = [str(first + j) for j in range(columns.shape[1])]
    return basis
