"""The two bivariate boxplots of Atkinson and Riani (1997), and how remote each unit is in them."""

import itertools
import math

import numpy as np

from fstensor._jit import Array, kernel, leaf
from fstensor.forward.selection import kth_smallest
from fstensor.transforms.power import typical_size

_POINTS_PER_PIECE = 16
# Standardised coordinates are snapped to this grid, so that rounded data tie exactly.
_GRID = 2.0**-32


def ellipse(points: Array) -> tuple[Array, Array] | None:
    """Centre and 50% contour of the ellipse about the medians; None if the points lie on a line."""
    centre = np.median(points, axis=0)
    sizes = np.abs(points - centre).max(axis=0)
    if not sizes.all():
        return None
    _, lengths, axes = np.linalg.svd((points - centre) / sizes, full_matrices=False)
    if lengths[1] < 1e-12 * lengths[0]:
        return None
    distances = np.hypot(*(((points - centre) / sizes) @ axes.T / lengths).T)
    radius = np.median(distances) or distances.mean()
    angle = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    return centre, centre + radius * (circle * lengths) @ axes * sizes


def hull(points: Array, peeled: bool = True) -> tuple[Array, Array] | None:
    """Centre and smoothed contour of the peeled hull, or the outermost; None if the points lie on a line."""
    origin = np.median(points, axis=0)
    sizes = np.array([typical_size(column) for column in (points - origin).T])
    snapped = np.round((points - origin) / sizes / _GRID) * _GRID
    distinct, copies = np.unique(snapped[:, 0] + 1j * snapped[:, 1], return_counts=True)
    limit = 0.5 * len(points) if peeled else math.inf
    corners = distinct[_peel(distinct.real.copy(), distinct.imag.copy(), copies, limit)]
    if len(corners) < 3:
        return None
    contour = origin + sizes * _closed_spline(np.column_stack([corners.real, corners.imag]))
    inside = radial_ratio(points, contour.mean(axis=0), contour) < 1 - 1e-9
    return (points[inside] if inside.any() else contour).mean(axis=0), contour


def outer_factor(kind: str, level: float, n: int) -> float:
    """How many times as far from the centre the contour of `level` is as the 50% one."""
    ratio = math.log1p(-level), math.log(0.5)  # ∝ quantiles of χ² on 2 degrees of freedom
    if kind == "ellipse":  # and these of F on 2 and n − 2
        ratio = math.expm1(-2 * ratio[0] / (n - 2)), math.expm1(-2 * ratio[1] / (n - 2))
    return math.sqrt(ratio[0] / ratio[1])


def radial_ratio(points: Array, centre: Array, contour: Array) -> Array:
    """Each point's distance from the centre over that of the convex contour in the same direction."""
    sizes = np.ptp(contour, axis=0)
    edge, ray = ((values - centre) / sizes @ np.array([1, 1j]) for values in (contour, points))
    edge = edge[np.argsort(np.angle(edge))]
    after = np.searchsorted(np.angle(edge), np.angle(ray)) % len(edge)
    side = (edge[after] - edge[after - 1]).conjugate()
    return (ray * side).imag / (edge[after] * side).imag


def remoteness(kind: str, values: Array) -> Array:
    """The worst ratio (search, n) to the 50% contour, over the pairs of responses in (search, v, n)."""
    centred = values - np.median(values, axis=-1, keepdims=True)
    if values.shape[1] == 1:
        return np.abs(centred[:, 0])
    worst = np.zeros((len(values), values.shape[2]))
    if kind == "ellipse":
        _worst_ellipse(centred, worst)
        return worst
    for search, responses in enumerate(centred):
        for pair in itertools.combinations(responses, 2):
            points = np.column_stack(pair)
            boxplot = hull(points)
            if boxplot is not None:
                np.maximum(worst[search], radial_ratio(points, *boxplot), out=worst[search])
    return worst


@kernel
def _worst_ellipse(centred: Array, worst: Array) -> None:
    """`remoteness` for the ellipse, of values (search, v, n) that are centred on their medians."""
    count, v, n = centred.shape
    distance = np.empty(n)
    ordered = np.empty(n)
    for search in range(count):
        for a in range(v):
            for b in range(a):
                _ellipse_panel(centred[search, a], centred[search, b], distance, ordered, worst[search])


@leaf
def _ellipse_panel(x: Array, y: Array, distance: Array, ordered: Array, worst: Array) -> None:
    """Raise `worst` (n,) to each point's Mahalanobis distance from 0 in (x, y), over the median of those."""
    n = x.size
    xx = xy = 0.0
    for i in range(n):
        xx += x[i] * x[i]
        xy += x[i] * y[i]
    slope = xy / xx if xx > 0.0 else 0.0
    rest = 0.0
    for i in range(n):
        rest += (y[i] - slope * x[i]) * (y[i] - slope * x[i])
    # A direction without spread does not count.
    along = 1.0 / xx if xx > 1e-20 else 0.0
    across = 1.0 / rest if rest > 1e-20 else 0.0
    for i in range(n):
        off = y[i] - slope * x[i]
        distance[i] = ordered[i] = math.sqrt(along * x[i] * x[i] + across * (off * off))
    median = lower = kth_smallest(ordered, n // 2)
    if n % 2 == 0:
        lower = 0.0
        for i in range(n // 2):
            lower = max(lower, ordered[i])
    median = max(0.5 * (median + lower), 1e-100)
    for i in range(n):
        worst[i] = max(worst[i], distance[i] / median)


def _closed_spline(corners: Array) -> Array:
    """Points on the uniform cubic B-spline that has the corners as its control polygon."""
    t = np.linspace(0, 1, _POINTS_PER_PIECE, endpoint=False)
    basis = np.array([(1 - t) ** 3, 3 * t**3 - 6 * t**2 + 4, -3 * t**3 + 3 * t**2 + 3 * t + 1, t**3]) / 6
    controls = np.stack([np.roll(corners, -shift, axis=0) for shift in range(4)])
    return np.einsum("kt,kpd->ptd", basis, controls).reshape(-1, 2)


@kernel
def _peel(x: Array, y: Array, copies: Array, limit: float) -> Array:
    """Corners of the first hull that holds under `limit` of the units, or of the last one that has an area.

    The points are distinct and sorted. A layer takes the points on its edges with it.
    """
    remaining = np.empty(x.size, np.int64)
    chain = np.empty(2 * x.size, np.int64)
    corners = np.empty(0, np.int64)
    on_layer = np.zeros(x.size, np.bool_)
    enclosed = 0
    for i in range(x.size):
        remaining[i] = i
        enclosed += copies[i]
    count = x.size
    while count >= 3:
        corner_count = _wrap(x, y, remaining[:count], 1.0, chain)
        if corner_count < 3:
            break
        corners = chain[:corner_count].copy()
        if enclosed < limit:
            break
        for i in range(_wrap(x, y, remaining[:count], -1.0, chain)):
            on_layer[chain[i]] = True
        before = count
        count = 0
        for i in range(before):
            remaining[count] = remaining[i]
            enclosed -= copies[remaining[i]] if on_layer[remaining[i]] else 0
            count += not on_layer[remaining[i]]
    return corners


@leaf
def _wrap(x: Array, y: Array, points: Array, strict: float, chain: Array) -> int:
    """Andrew's monotone chain, anticlockwise. `strict` is 1 for the corners, −1 to keep edge points too."""
    size = 0
    for backwards in range(2):
        base = size
        for i in range(points.size):
            point = points[points.size - 1 - i if backwards else i]
            while size - base >= 2:
                a = chain[size - 2]
                b = chain[size - 1]
                bx = x[b] - x[a]
                by = y[b] - y[a]
                px = x[point] - x[a]
                py = y[point] - y[a]
                rounding = 4.0 * _GRID * (abs(bx) + abs(by) + abs(px) + abs(py))
                if bx * py - by * px > strict * rounding:
                    break
                size -= 1
            chain[size] = point
            size += 1
        size -= 1
    return size
