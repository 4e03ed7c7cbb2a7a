"""Keeping a band small when many of its units are tied.

Copies of one row have the same distance from every fit, and so have all the units that a fit passes through
for as long as it does not move. Among such a class the earlier row wins. A band therefore needs only the
class's last few members and its first few outsiders. The outermost of those are its sentinels: while they
stay on their sides, so do the units behind them.
"""

import numpy as np

from fstensor._jit import Array, leaf
from fstensor.forward.selection import TIE, tie_width

# A unit this close is on the fit, which may then drift by as much again.
EXACT = TIE / 8
# Rounding in the fit would soon carry a unit of greater reach off it.
_MOST_REACH = 1000.0
_MOST_PROBES = 8


@leaf
def classify(columns: Array, distance: Array, kept: Array, exact: bool, classes: Array) -> float:
    """Put in classes[0] the first of `kept` in each one's class. Returns the reach of those on the fit."""
    first, slots, bits = classes[0], classes[1, : 2 * kept.size], columns.view(np.int64)
    for slot in range(slots.size):
        slots[slot] = -1
    on_fit, reach = -1, 0.0
    for c in range(kept.size):
        i, first[c] = kept[c], c
        if exact and distance[i] <= EXACT and columns[-1, i] < _MOST_REACH:
            on_fit = first[c] = c if on_fit < 0 else on_fit
            reach = max(reach, 1.0 + columns[-1, i])
            continue
        mixed = 0
        for j in range(len(bits) - 1):
            mixed = (mixed ^ bits[j, i] ^ (bits[j, i] >> 32)) * 0x2545F4914F6CDD1D
        for probe in range(_MOST_PROBES):
            slot = (((mixed >> 32) & 0x7FFFFFFF) + probe) % slots.size
            if slots[slot] < 0:
                slots[slot] = c
            same = True
            for j in range(len(bits) - 1):
                same &= bits[j, i] == bits[j, kept[slots[slot]]]
            if same:
                first[c] = slots[slot]
                break
    return reach


@leaf
def thin(units: Array, member: Array, kept: Array, most: int, classes: Array, sentinel: Array) -> int:
    """Keep at `most` this many of each class on each side, and mark the sentinels. Returns the count."""
    first, inside, outside = classes[0], classes[1], classes[2]
    for c in range(kept.size):
        inside[c] = outside[c] = 0
        inside[first[c]] += member[units[kept[c]]]
    count = 0
    for c in range(kept.size):
        unit = units[kept[c]]
        if member[unit]:
            place = inside[first[c]]
            inside[first[c]] -= 1
        else:
            outside[first[c]] += 1
            place = outside[first[c]]
        kept[count], sentinel[unit] = kept[c], place == most
        count += place <= most
    return count


@leaf
def is_clear(distance: Array, cut: float) -> bool:
    """Whether each unit is plainly tied with the cut or plainly not, as its class must then be too."""
    width, doubtful = tie_width(cut), 0
    for i in range(distance.size):
        doubtful += (abs(distance[i] - cut) > 0.2 * width) & (abs(distance[i] - cut) < 2.0 * width)
    return doubtful == 0
