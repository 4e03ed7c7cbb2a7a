"""Searches from random starts, and the subsets at their peaks (Atkinson and Riani, 2007).

A search that starts inside a cluster fills it. The next unit must then come from outside, so the least
distance outside the subset peaks, and the subset at that step is a candidate for a cluster.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fstensor._jit import Array
from fstensor.answer.normal_rule import nearest_outside, overfit
from fstensor.dataset.hypotheses import Hypothesis
from fstensor.dataset.records import search_observed
from fstensor.forward import record
from fstensor.forward.order_statistics import BoundaryDistribution
from fstensor.forward.starts.start import Start
from fstensor.inference.clustering.settings import SETTINGS
from fstensor.plugin.block import Block
from fstensor.plugin.model import Model


@dataclass(frozen=True)
class RandomStarts:
    """The searches' curves, and their distinct peaks from the highest down."""

    m: Array  # (step,)
    distance: Array  # (start, step): the least outside the subset
    envelope: Array  # (step,): which a peak must pass
    peak_distance: Array  # (peak,)
    subsets: Array  # (peak, n)


def random_starts(model: Model, power: Array, n_starts: int, seed: int, smallest: int) -> RandomStarts:
    """Search from each start. The curves begin where the subset has the `smallest` size of a cluster."""
    problem = model.problem
    n, p, v = problem.shape
    start = Start(problem, "random", model.smallest_start(problem), 1, seed, refine=False)
    steps = record.schedule(start.size, n, 1)
    events = search_observed(start, [Hypothesis.at(power)], steps, n_starts)[0]
    m = steps[(steps >= max(smallest, start.size + 1)) & (steps < n)]
    y = np.broadcast_to(problem.y, (n_starts, n, v))
    distance = nearest_outside(Block(model, record.Searches(events, steps, m), y, power, ()))

    null = BoundaryDistribution(p, v)
    median, envelope = null.quantile(np.array([[0.5], [SETTINGS.peak_level]]), m, n) * overfit(m, null, n)
    # A subset that fits exactly has no scale: that is ties, until the last such step.
    height = np.nan_to_num(np.log(distance / median) / np.log(envelope / median), nan=0.0)
    window = 2 * int(SETTINGS.peak_width * n) + 3
    is_peak = (height > 1) & (height == ndimage.maximum_filter1d(height, window, axis=1))
    is_peak[:, :-1] &= height[:, :-1] > height[:, 1:]
    starts, places = np.nonzero(is_peak)
    # Searches that have met have the same peaks from then on.
    peaks = np.column_stack([-height[is_peak].astype(np.float32), -places])
    peak_distance = []
    subsets = np.empty((0, n), dtype=np.bool_)
    for peak in np.unique(peaks, axis=0, return_index=True)[1]:
        subset = record.subsets(events[starts[peak], None], m[places[peak], None], n)[0]
        if (likeness(subsets, subset) < SETTINGS.same_subset).all():
            peak_distance.append(distance[starts[peak], places[peak]])
            subsets = np.vstack([subsets, subset])
        if len(subsets) == SETTINGS.most_peaks:
            break
    return RandomStarts(m, distance, envelope, np.array(peak_distance), subsets)


def likeness(sets: Array, others: Array) -> Array:
    """Jaccard's index (a, b) between the rows of two masks, or of probabilities, (a, n) and (b, n)."""
    common = sets.astype(np.float64) @ others.T
    return common / (sets.sum(axis=1)[:, None] + others.sum(axis=1) - common)
