"""The searches from random starts with their peaks, beside the data coloured by cluster."""

import itertools

import numpy as np

from fstensor._jit import Array
from fstensor.inference.clustering.clusters import Clusters, cluster_fits, partition_of, reported_responses
from fstensor.inference.clustering.partition import OUTLIER, Partition
from fstensor.plot.charts.cloud import even_sample, rings, sample_note
from fstensor.plot.common import palette
from fstensor.plot.common.labels import with_point_labels
from fstensor.plot.common.marks import Axis, Chart, Line, Mark, Panel, Paths, Points, Tag
from fstensor.plot.common.ranges import sampled, span
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain, power_text

_SIZE = (420, 340)
_MOST_STEPS = 500
_MOST_PATHS = 300


def clusters(scene: Scene, found: Clusters) -> Chart:
    partition = partition_of(found)
    return Chart.of([_paths_panel(scene, partition), _data_panel(scene, partition)])


def _paths_panel(scene: Scene, partition: Partition) -> Panel:
    starts = partition.starts
    sizes = starts.subsets.sum(axis=1)
    steps = np.union1d(sampled(len(starts.m), _MOST_STEPS), np.searchsorted(starts.m, sizes))
    m = starts.m[steps]
    paths = np.where(np.isfinite(starts.distance), starts.distance, np.nan)[:_MOST_PATHS, steps]
    marks: list[Mark] = [
        Paths(m, paths, palette.GREY, "Starts", width=0.8, alpha=0.4),
        Line(m, starts.envelope[steps], palette.INK, "Envelope", "99%", width=1.0, dashed=True),
    ]
    # The first steps swing wildly, and would flatten the rest.
    settled = paths[:, m >= m[-1] / 4]
    shown = list(partition.peaks.values())
    limits = span([settled, starts.peak_distance[shown]], 0.08)
    heights = starts.peak_distance.clip(max=limits[1])
    tags = []
    for number, peak in partition.peaks.items():
        colour = palette.series(number)
        name = f"cluster {number}"
        marks.append(Points(sizes[[peak]], heights[[peak]], colour, "Peak", None, name, _marker(number), 10))
        tags.append(Tag(sizes[peak], heights[peak], f"{name}, m = {sizes[peak]:,}", colour))
    several = len(scene.state.responses) > 1
    title = f"{len(starts.distance):,} random starts"
    if len(partition.searched) < scene.state.n - partition.copies:
        title += f", on {len(partition.searched):,} of the units"
    panel = Panel(
        title,
        Axis("m", "Subset size m", span([m], 0.02)),
        Axis("nearest", "Minimum Mahalanobis distance" if several else "Minimum deletion residual", limits),
        marks,
        _SIZE,
    )
    return with_point_labels(panel, tags)


def _data_panel(scene: Scene, partition: Partition) -> Panel:
    """Two responses that part the clusters well; or one, against its strongest term or in row order."""
    state = scene.state
    labels = partition.labels
    X = state.problem.X
    z = reported_responses(state, partition)
    coefficients, deviations = cluster_fits(state, partition)
    names = [
        plain(name) if np.all(power == 1) else f"{plain(name)}, λ = {power_text(np.atleast_1d(power))}"
        for name, power in zip(state.responses, partition.scale.transform.powers, strict=True)
    ]
    terms = np.flatnonzero(np.ptp(X, axis=0))
    if len(terms):
        effects = np.nan_to_num(coefficients[:, terms]) * X[:, terms].std(axis=0)[:, None]
        strength = (np.abs(effects) / deviations.mean(axis=0).clip(1e-300)).sum(axis=0)
        place, up = np.unravel_index(strength.argmax(), strength.shape)
        x, x_name = X[:, terms[place]], plain(state.setup.terms[terms[place]])
    elif z.shape[1] > 1:
        across, up = _best_pair(z, labels)
        x, x_name = z[:, across], names[across]
    else:
        up = 0
        x, x_name = np.arange(1.0, state.n + 1), "Row"
    y = z[:, up]

    drawn = even_sample(np.arange(state.n))
    marks: list[Mark] = []
    tags = []
    for number, coef in enumerate(coefficients):
        colour = palette.series(number)
        name = f"cluster {number}"
        members = np.flatnonzero(labels == number)
        rows = np.intersect1d(drawn, members)
        marks.append(Points(x[rows], y[rows], colour, "Cluster", rows, name, _marker(number), 5))
        edge = _outer_edge(x, y, members)
        tag = Tag(x[edge], y[edge], name, colour)
        if len(terms) == 1:
            ends = members[[x[members].argmin(), x[members].argmax()]]
            fitted = X[ends] @ coef[:, up]
            marks.append(Line(x[ends], fitted, colour, "Fit", name, width=1.2))
            tag = Tag(x[ends[1]], np.nan_to_num(fitted[1], nan=y[ends[1]]), name, colour)  # lines may cross
        tags.append(tag)
    marks += rings(x, y, even_sample(np.flatnonzero(labels == OUTLIER)), size=7)
    k = len(coefficients)
    title = ", ".join(filter(None, ["One cluster" if k == 1 else f"{k} clusters", sample_note(scene)]))
    axes = Axis("across", x_name, span([x], 0.08)), Axis("up", names[up], span([y], 0.08))
    return with_point_labels(Panel(title, *axes, marks, _SIZE), tags)


def _outer_edge(x: Array, y: Array, members: Array) -> int:
    """The member that lies farthest towards the side on which its cluster is, where a label finds room."""
    points = np.column_stack([x, y])
    points = (points - points.mean(axis=0)) / points.std(axis=0)
    return int(members[(points[members] @ points[members].mean(axis=0)).argmax()])


def _best_pair(z: Array, labels: Array) -> tuple[int, int]:
    """The two responses with the least Wilks's lambda: the scatter within clusters over the total."""
    kept = labels != OUTLIER
    means = np.array([z[labels == number].mean(axis=0) for number in range(labels.max() + 1)])
    within = np.cov((z[kept] - means[labels[kept]]).T)
    total = np.cov(z[kept].T)

    def log_lambda(pair: tuple[int, int]) -> float:
        part = np.ix_(pair, pair)
        return round(np.linalg.slogdet(within[part])[1] - np.linalg.slogdet(total[part])[1], 9)

    with np.errstate(invalid="ignore"):
        return min(itertools.combinations(range(z.shape[1]), 2), key=log_lambda)


def _marker(number: int) -> str:
    return palette.MARKERS[number % len(palette.MARKERS)]
