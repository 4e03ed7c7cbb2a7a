"""`fs.bivariate_boxplot`: the robust contours of two variables (Atkinson and Riani, 1997)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.errors import InputError, choice, listed
from fstensor.forward.starts import boxplot

# The points within this contour of the peeled hull give the final one. The ellipse's factor, from the F
# distribution, allows for a small sample.
_REWEIGHTING_LEVEL = 0.95
# Any run of the multiples of these, modulo 1, covers the unit square evenly. They are the reciprocals of the
# real root of x³ = x + 1 and of its square.
_EVEN_STRIDES = (0.7548776662, 0.5698402910)
# By sample size, the quantiles at these levels of a normal point's distance from the centre, over that of the
# hull's inner contour. The published factor, from χ², is their limit: it takes the hull's shape as known.
# A change to the hull needs new ones, from `make simulations ARGS=hull_factors`.
_LEVELS = (0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99, 0.999)
_HULL_FACTORS = {
    4: (1.063, 1.100, 1.128, 1.140, 1.163, 1.251, 1.595, 2.247, 3.994),
    5: (1.003, 1.090, 1.201, 1.277, 1.419, 1.803, 2.166, 2.628, 3.244),
    6: (1.045, 1.111, 1.233, 1.335, 1.504, 1.859, 2.321, 4.400, 34.482),
    7: (1.025, 1.130, 1.290, 1.438, 1.753, 4.129, 8.845, 19.215, 103.983),
    8: (1.055, 1.157, 1.351, 1.557, 2.413, 4.991, 8.361, 15.495, 89.686),
    10: (1.061, 1.175, 1.408, 1.732, 2.694, 4.283, 6.375, 10.623, 49.467),
    12: (1.060, 1.170, 1.379, 1.656, 2.378, 3.508, 4.805, 7.333, 29.103),
    14: (1.063, 1.173, 1.366, 1.587, 2.152, 3.100, 4.115, 5.749, 14.688),
    17: (1.062, 1.180, 1.381, 1.594, 2.062, 2.838, 3.620, 4.784, 9.295),
    20: (1.074, 1.192, 1.393, 1.605, 2.026, 2.687, 3.306, 4.140, 6.768),
    25: (1.091, 1.217, 1.394, 1.544, 1.850, 2.449, 2.936, 3.574, 5.361),
    30: (1.110, 1.244, 1.410, 1.544, 1.805, 2.351, 2.807, 3.399, 5.090),
    40: (1.142, 1.291, 1.442, 1.545, 1.732, 2.231, 2.635, 3.097, 4.206),
    60: (1.149, 1.329, 1.496, 1.589, 1.733, 2.144, 2.500, 2.888, 3.766),
    100: (1.150, 1.331, 1.536, 1.632, 1.753, 2.106, 2.433, 2.770, 3.500),
    200: (1.149, 1.323, 1.537, 1.671, 1.794, 2.092, 2.385, 2.683, 3.328),
    400: (1.152, 1.325, 1.538, 1.673, 1.833, 2.084, 2.346, 2.645, 3.288),
    1000: (1.150, 1.321, 1.532, 1.663, 1.833, 2.071, 2.326, 2.604, 3.215),
}


@dataclass(frozen=True, eq=False)
class BivariateBoxplot:
    """The contours are closed curves (point, 2). `outside` holds a Series' labels, or else positions."""

    centre: Array
    inner: Array
    outer: Array
    outside: pd.Index


def bivariate_boxplot(x: Any, y: Any, *, kind: str = "hull", level: float = 0.9) -> BivariateBoxplot:
    """A robust centre, a contour around half the data, and one that holds `level` of normal data.

    Args:
        x: The values of one variable.
        y: Those of the other.
        kind: "hull" (peeled convex hull, smoothed by a B-spline) or "ellipse" (about the medians).
        level: The share of normal data that the outer contour holds.

    Example:
        >>> soil = fs.load_example("soil")
        >>> 20 in fs.bivariate_boxplot(soil.P, soil.K, level=0.99).outside
        True
    """
    choice("kind", kind, ("hull", "ellipse"))
    if not isinstance(level, int | float) or not 0.5 <= level < 1:
        raise InputError(f"level must be at least 0.5 and below 1, not {level!r}.")
    points, labels = _checked_points(x, y)
    shape = _reweighted_hull(points) if kind == "hull" else boxplot.ellipse(points)
    if shape is None:
        raise InputError(
            "The points lie on one line (x and y are constant or collinear), so they have no contour."
        )
    centre, contour = shape
    ratios = boxplot.radial_ratio(points, centre, contour)
    half = _mid_median(ratios)
    n = len(points)
    factor = _hull_factor(level, n) if kind == "hull" else boxplot.outer_factor(kind, level, n)
    radii = half * (np.vstack([contour, contour[:1]]) - centre)
    return BivariateBoxplot(centre, centre + radii, centre + factor * radii, labels[ratios > factor * half])


def _hull_factor(level: float, n: int) -> float:
    """How many times as far as the inner contour the outer must lie, to hold `level` of n normal points.

    The logarithm of the simulated factors is interpolated in 1/√n, and then in that of the published factor.
    """
    published = np.log([boxplot.outer_factor("hull", each, n) for each in (0.5, *_LEVELS)])
    wanted = math.log(boxplot.outer_factor("hull", level, n))
    simulated = np.log([(1.0, *factors) for factors in _HULL_FACTORS.values()])
    by_size = np.vstack([simulated, published])
    positions = -1 / np.sqrt([*_HULL_FACTORS, math.inf])
    at_n = [np.interp(-1 / math.sqrt(n), positions, column) for column in by_size.T]
    if wanted <= published[-1]:
        return math.exp(np.interp(wanted, published, at_n))
    # Past the last level, the tail goes on as it was going.
    slope = (at_n[-1] - at_n[-2]) / (published[-1] - published[-2])
    return math.exp(at_n[-1] + slope * (wanted - published[-1]))


def _reweighted_hull(points: Array) -> tuple[Array, Array] | None:
    """The centre and the smoothed hull of the points that the peeled hull finds to be no outliers.

    The peeled hull of a small sample is a triangle or little more, whose shape is largely chance.
    """
    if boxplot.hull(points, peeled=False) is None:
        return None
    points = _unrounded(points)
    peeled = boxplot.hull(points)
    if peeled is None:
        return None
    ratios = boxplot.radial_ratio(points, *peeled)
    cutoff = _mid_median(ratios) * boxplot.outer_factor("ellipse", _REWEIGHTING_LEVEL, len(points))
    return boxplot.hull(points[ratios <= cutoff], peeled=False) or peeled


def _unrounded(points: Array) -> Array:
    """The points, sorted, with each variable that has ties spread evenly over the least step between values.

    On a lattice many points lie just on a hull, and factors for unrounded data would not hold.
    """
    distinct = [np.unique(column) for column in points.T]
    steps = [np.diff(values).min() if len(values) < len(points) else 0.0 for values in distinct]
    offsets = np.outer(np.arange(1, len(points) + 1), _EVEN_STRIDES) % 1 - 0.5
    return points[np.lexsort(points.T)] + offsets * steps


def _mid_median(values: Array) -> float:
    """The median of the mid-distribution, in which half of a tie lies below its value, as if unrounded."""
    distinct, counts = np.unique(values.round(9), return_counts=True)
    return float(np.interp(len(values) / 2, np.cumsum(counts) - counts / 2, distinct))


def _checked_points(x: Any, y: Any) -> tuple[Array, pd.Index]:
    """The points (unit, 2) and their labels."""
    try:
        columns = [np.asarray(values, dtype=np.float64) for values in (x, y)]
    except (TypeError, ValueError):
        raise InputError("x and y must hold numbers.") from None
    if columns[0].ndim != 1 or columns[0].shape != columns[1].shape or len(columns[0]) < 4:
        raise InputError(
            f"x and y need one length of 4 or more, not shapes {columns[0].shape} and {columns[1].shape}."
        )
    points = np.column_stack(columns)
    indexes = [values.index for values in (x, y) if isinstance(values, pd.Series)]
    labels = indexes[0] if indexes else pd.RangeIndex(len(points))
    if not all(labels.equals(index) for index in indexes):
        raise InputError("x and y have different row labels. Align them first.")
    missing = ~np.isfinite(points).all(axis=1)
    if missing.any():
        raise InputError(f"x or y is missing or infinite in rows {listed(labels[missing])}. Drop those rows.")
    return points, labels
