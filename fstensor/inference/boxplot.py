"""`fs.bivariate_boxplot`: the robust contours of two variables (Atkinson and Riani, 1997)."""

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
    factor = boxplot.outer_factor(kind, level, len(points))
    radii = half * (np.vstack([contour, contour[:1]]) - centre)
    return BivariateBoxplot(centre, centre + radii, centre + factor * radii, labels[ratios > factor * half])


def _reweighted_hull(points: Array) -> tuple[Array, Array] | None:
    """The centre and the smoothed hull of the points that the peeled hull finds to be no outliers.

    The peeled hull of a small sample is a triangle or little more, whose shape is largely chance.
    """
    peeled = boxplot.hull(points)
    if peeled is None:
        return None
    ratios = boxplot.radial_ratio(points, *peeled)
    cutoff = _mid_median(ratios) * boxplot.outer_factor("ellipse", _REWEIGHTING_LEVEL, len(points))
    return boxplot.hull(points[ratios <= cutoff], peeled=False) or peeled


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
