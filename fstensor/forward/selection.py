"""Measuring units against a fit, and choosing the closest."""

import math
from typing import Any

import numpy as np

from fstensor._jit import Array, leaf, numpy_fallback
from fstensor._jit.vectors import WIDTH, fetch, filled, put, root

# Distances this close, relative to 1 + distance, differ by rounding alone, and the earlier row wins.
TIE = 1e-11
# From this many units, the time of a NumPy fallback is in its passes over them.
_MANY = 500


@leaf
def tie_width(distance: float) -> float:
    """How far another distance may be from this one and still tie with it."""
    return TIE * (1.0 + distance)


@leaf
def measure(ruler: Array, columns: Array, size: int, distance: Array) -> None:
    """distance[i] = ‖ruler · columns[:, i]‖ for the first `size` units.

    `ruler` (v, k) is the whitening matrix of `factor.set_whitening`. Its last v columns are lower triangular.
    """
    v, k = ruler.shape
    for first in range(0, size if size >= WIDTH else 0, WIDTH):
        at = min(first, size - WIDTH)  # the last vector overlaps the one before
        total = part = filled(0.0)
        for j in range(v):
            response = k - v + j
            part = ruler[j, response] * fetch(columns, (response, at))
            for c in range(response):
                part = part + ruler[j, c] * fetch(columns, (c, at))
            total = part * part + total
        put(distance, at, abs(part) if v == 1 else root(total))
    for i in range(size if size < WIDTH else 0):
        squares = value = 0.0
        for j in range(v):
            value = ruler[j, k - v + j] * columns[k - v + j, i]
            for c in range(k - v + j):
                value += ruler[j, c] * columns[c, i]
            squares += value * value
        distance[i] = abs(value) if v == 1 else math.sqrt(squares)


@numpy_fallback(measure)
def measure_in_numpy(ruler: Array, columns: Array, size: int, distance: Array) -> None:
    v, k = ruler.shape
    if size > _MANY:  # a product rounds otherwise than the loop, but by far less than a tie
        parts = ruler @ columns[:k, :size]
        distance[:size] = np.abs(parts[0]) if v == 1 else np.sqrt(np.einsum("ji,ji->i", parts, parts))
        return
    total = 0.0
    for j, weights in enumerate(ruler):
        response = k - v + j
        terms = weights[: response + 1, None] * columns[: response + 1, :size]
        part = terms[response]
        for term in terms[:response]:
            part += term
        total = abs(part) if v == 1 else part * part + total
    distance[:size] = total if v == 1 else np.sqrt(total)


@leaf
def kth_smallest(values: Array, k: int) -> float:
    """The value of rank k, counted from 0. Leaves the k smaller ones before it."""
    low = 0
    high = values.size - 1
    while low < high:
        first = values[low]
        middle = values[(low + high) // 2]
        last = values[high]
        pivot = max(min(first, middle), min(max(first, middle), last))
        # Two branch-free partitions: on random data, mispredicted branches cost more than the swaps.
        below = low
        for i in range(low, high + 1):
            value = values[i]
            values[i] = values[below]
            values[below] = value
            below += value < pivot
        if k < below:
            high = below - 1
            continue
        equal = below
        for i in range(below, high + 1):
            value = values[i]
            values[i] = values[equal]
            values[equal] = value
            equal += not value > pivot
        if k < equal:
            break
        low = equal
    return values[k]


@numpy_fallback(kth_smallest)
def _kth_smallest(values: Array, k: int) -> Any:
    if values.size < 4 or not 0 <= k < values.size or math.isnan(values.max()):
        return NotImplemented
    values.partition(k)
    return values[k]


@leaf
def extremes(distance: Array, units: Array, member: Array) -> tuple[float, float, int]:
    """The largest distance inside the subset, the smallest outside, and how many are inside."""
    # Non-negative floats order as their bits do, and integer maxima need no branch.
    bits = distance.view(np.int64)
    infinity = np.float64(np.inf).view(np.int64)
    largest = 0
    smallest = infinity
    inside = 0
    for i in range(units.size):
        mask: Any = -np.int64(member[np.uint32(units[i])])
        largest = max(largest, bits[i] & mask)
        smallest = min(smallest, bits[i] | (mask & infinity))
        inside -= mask
    return np.int64(largest).view(np.float64), np.int64(smallest).view(np.float64), inside


@numpy_fallback(extremes)
def _extremes(distance: Array, units: Array, member: Array) -> Any:
    inside = member.take(units)
    distance = distance[: units.size]
    count = np.count_nonzero(inside)
    if not count:
        return NotImplemented
    # Arithmetic is quicker than masks, which mispredict.
    largest = (distance * inside).max()
    if not largest < 1e300:
        return NotImplemented
    smallest = (distance + inside * 1e308).min()
    return largest, smallest if count < units.size else np.float64(np.inf), count


@leaf
def _between(distance: Array, low: float, high: float, positions: Array) -> tuple[int, int]:
    """Put the positions from `low` to `high` in `positions`. Returns their count, and that of those below."""
    count = below = 0
    for i in range(distance.size):
        positions[count] = i
        count += (distance[i] >= low) & (distance[i] <= high)
        below += distance[i] < low
    return count, below


@numpy_fallback(_between)
def _between_in_numpy(distance: Array, low: float, high: float, out: Array) -> tuple[int, int]:
    (positions,) = ((distance >= low) & (distance <= high)).nonzero()
    out[: positions.size] = positions
    return positions.size, int(np.count_nonzero(distance < low))


@leaf
def contest(
    distance: Array, units: Array, member: Array, grow: int, contested: Array, spare: Array
) -> tuple[float, int, int]:
    """Find the cut: the distance up to which units are taken, for the subset to grow by `grow`.

    `distance[i]` is that of the row `units[i]`. Only units near the cut can change sides, so no sort is
    needed: their positions are put in `contested`. Returns the cut (inf if there are too few units), the
    count of those positions, and how many of them belong in the next subset.
    """
    largest, smallest, inside = extremes(distance, units, member)
    if not 0 < inside + grow <= units.size:
        return math.inf, 0, 0
    low = smallest if grow else min(smallest, largest)
    if grow == 0:
        high = largest
    elif grow == 1:
        high = max(smallest, largest)
    else:
        high = math.inf
    low = low - tie_width(low)
    high = high + tie_width(high)
    count, below = _between(distance[: units.size], low, high, contested)
    places = inside + grow - below
    for c in range(count):
        spare[c] = distance[contested[c]]
    return kth_smallest(spare[:count], places - 1), count, places


@leaf
def settle(
    distance: Array, units: Array, member: Array, contested: Array, places: int, cut: float, changes: Array
) -> int:
    """Give the `places` to the closest contested units; of those tied at the cut, to the earlier rows.

    Updates `member`, puts the events in `changes`, and returns their count.
    """
    width = tie_width(cut)
    for i in contested:
        places -= distance[i] < cut - width
    count = 0
    for i in contested:
        chosen = distance[i] < cut - width
        if not chosen and places > 0 and distance[i] <= cut + width:
            chosen = True
            places -= 1
        unit = units[i]
        if chosen != member[unit]:
            member[unit] = chosen
            changes[count] = unit + 1 if chosen else -unit - 1
            count += 1
    return count


@numpy_fallback(settle)
def _settle_in_numpy(
    distance: Array, units: Array, member: Array, contested: Array, places: int, cut: float, changes: Array
) -> Any:
    if contested.size < 16:
        return NotImplemented
    chosen = _up_to(distance[contested], cut, places)
    unit = units[contested].astype(np.int64)
    moves = np.where(chosen, unit + 1, -unit - 1)[chosen != member[unit]]
    member[unit] = chosen
    changes[: moves.size] = moves
    return moves.size


@leaf
def append_step(events: Array, position: int, changes: Array) -> int:
    """Write one step, leaves first. Returns the next position, or −1 when the record is full."""
    if position + changes.size > events.size:
        return -1
    for sign in (-1, 1):
        for change in changes:
            if sign * change > 0:
                events[position] = change
                position += 1
    return position


def closest(remoteness: Array, count: int) -> Array:
    """The rows (search, count), in order, of the least remote units. Ties go to the earlier row."""
    cut = np.partition(remoteness, count - 1, axis=-1)[:, count - 1 : count]
    return np.nonzero(_up_to(remoteness, cut, count))[1].reshape(-1, count)


def _up_to(values: Array, cut: Array | float, places: int) -> Array:
    """Along the last axis: those below the cut, and the earliest of those tied at it, to fill the places."""
    width = TIE * (1 + cut)
    below = values < cut - width
    tied = ~below & (values <= cut + width)
    return below | (tied & (np.cumsum(tied, axis=-1) <= places - below.sum(axis=-1, keepdims=True)))
