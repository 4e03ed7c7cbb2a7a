"""The outlier rule of Riani, Atkinson and Cerioli (2009), on the smallest distances outside the subset.

First a signal is sought among exceedances of the envelopes for all n units. Then the envelopes are drawn
for growing samples, and the first that the curve no longer fits marks the end of the bulk.
"""

import bisect
import functools
import math

import numpy as np

from fstensor._jit import Array
from fstensor.forward.order_statistics import BoundaryLaw

# A peak that is followed within this many steps by a dip betrays a cluster of outliers.
_DIP_STEPS = 31


def end_of_bulk(distance: Array, law: BoundaryLaw, n: int) -> tuple[int | None, int]:
    """The step of the signal, if any, and the number of good units. `distance` ends at m = n − 1."""
    m = np.arange(n - len(distance), n)
    signal = _first_signal(distance / overfit(m, law, n), m, law, n)
    if signal is None:
        return None, n
    since = max(signal - 1, 0)
    return int(m[signal]), _good_units(distance[since:], m[since:], int(m[signal]), law, n)


def overfit(m: Array, law: BoundaryLaw, n: int) -> Array:
    """How far above the envelopes clean data lie, because the subset is chosen to suit its own fit.

    The form and its two constants are fitted to simulations. Without it, false signals come at 4% for
    100 units of 10 responses, and at 14% for 100 units and 20 terms.
    """
    parameters = law.p + 2 * (math.sqrt(law.v) - 1)
    return 1 + 1.3 * parameters / np.maximum(m - parameters, 1) * (1 - m / n)


@functools.lru_cache(maxsize=64)
def last_envelope(law: BoundaryLaw, n: int) -> float:
    """The 99% envelope of the last step."""
    return float(law.quantile(0.99, np.array([n - 1]), n)[0])


def _first_signal(distance: Array, m: Array, law: BoundaryLaw, n: int) -> int | None:
    tail = law.tail(distance, m, n)
    before, after = np.append(np.nan, tail[:-1]), np.append(tail[1:], np.nan)
    above_all = distance > last_envelope(law, n)
    final = m >= n - math.floor(13 * math.sqrt(n / 200))
    triple = np.maximum(np.maximum(before, after), tail)
    couple = (tail < 1e-3) & (np.minimum(before, after) < 1e-3) & (np.maximum(before, after) < 1e-2)
    signals = above_all | (tail < 1e-5) | np.where(final, couple, triple < 1e-4)
    signals[-2:] |= tail[-2:] < np.array([1e-3, 1e-2])[-len(tail) :]
    if len(tail) > 4:
        signals[:2] = False
    beyond_doubt = final | above_all | (triple < 1e-5) | ((tail < 1e-4).sum() >= 10)
    for i in np.flatnonzero(signals):
        dips = (tail[i + 1 : i + 1 + _DIP_STEPS] > 0.99).sum()
        if beyond_doubt[i] or dips >= 2 or law.tail(distance[i], m[i], m[i] + 1) < 0.99:
            return int(i)
    return None


def _good_units(distance: Array, m: Array, signal: int, law: BoundaryLaw, n: int) -> int:
    """A size is refused if one of its last three steps passes the 99% envelope, or another the 99.9%."""
    sizes = m + np.array([[1], [2], [3]])
    refused = int(sizes.min(where=law.tail(distance, m, sizes) < 1e-2, initial=n))
    # Envelopes fall as the sample grows, so once an earlier step passes one it passes them all.
    sizes = np.arange(m[0] + 4, refused)
    first = bisect.bisect(
        sizes,
        False,
        key=lambda size: bool((law.tail(distance[m < size - 3], m[m < size - 3], size) < 1e-3).any()),
    )
    refused = int(sizes[first]) if first < len(sizes) else refused
    distance, m = distance[m < refused], m[m < refused]
    tail = law.tail(distance, m, refused)
    passed = np.flatnonzero(tail < np.where(m < refused - 3, 1e-3, 1e-2))
    dips = m[(tail > 0.99) & (m > m[passed[0]])] if passed.size else m[:0]
    if not dips.size:
        return refused - 1
    # Outliers have already entered and mask each other: the bulk ends at the peak before the dip.
    peak = (m >= signal) & (m < dips[0])
    return int(m[peak][np.nanargmax(distance[peak])]) if peak.any() else signal
