"""Exact quantiles of the rows of a matrix, and their Monte Carlo errors."""

import numpy as np

from fstensor._jit import Array

# Longer rows are not sorted whole.
_SHORT = 2**14
# The top 16 bits of a float name its bin. This lists the bins from the most negative to the most positive.
_BINS = np.append(np.arange(2**16 - 1, 2**15 - 1, -1), np.arange(2**15))


def quantiles_and_errors(values: Array, levels: Array) -> tuple[Array, Array, Array]:
    """Each (row, level), and how many values of each row are not NaN. The rows may be reordered.

    An error is the binomial error of the level, times the slope of the quantiles within two such errors.
    """
    count = values.shape[1] - np.count_nonzero(np.isnan(values), axis=1)[:, None]
    error = np.sqrt(levels * (1 - levels) / np.maximum(count, 1))
    low, high = np.maximum(levels - 2 * error, 0), np.minimum(levels + 2 * error, 1)
    position = np.maximum(count - 1, 0) * np.stack(np.broadcast_arrays(levels, low, high))
    ranks = np.stack([np.floor(position), np.ceil(position)]).astype(np.int64)
    below, above = _at_ranks(values, ranks)
    with np.errstate(all="ignore"):
        quantiles, lower, upper = np.where(below == above, below, below + (above - below) * (position % 1))
        errors = error * ((upper - lower) / (high - low))
    # With no replicate beyond it, nothing says how far off a quantile is.
    errors = np.where(count * np.minimum(levels, 1 - levels) < 1 - 1e-9, np.inf, errors)
    return quantiles, np.where(count > 0, errors, np.nan), count[:, 0]


def _at_ranks(values: Array, ranks: Array) -> Array:
    """The values of these ranks (..., row, level), counted from 0, with NaN last."""
    if values.shape[1] <= _SHORT:
        values.sort()
        return values[np.arange(len(values))[:, None], ranks]
    return np.stack([_select(row, ranks[..., i, :]) for i, row in enumerate(values)], axis=-2)


def _select(values: Array, ranks: Array) -> Array:
    """Sorts only the bins that hold these ranks. Bins widen with the distance from a central value."""
    if (undefined := np.isnan(values)).all():
        return np.full(ranks.shape, np.nan)
    values = values[~undefined] if undefined.any() else values
    some = np.sort(values[:: 1 + len(values) // 100])
    with np.errstate(over="ignore"):
        bins = ((values - np.nan_to_num(some[len(some) // 2])).view(np.uint64) >> 48).view(np.int64)
    counts = np.bincount(bins, minlength=len(_BINS))[_BINS]
    filled = np.flatnonzero(counts)
    counts, wanted = counts[filled], np.zeros(len(_BINS), np.bool_)
    holding = np.searchsorted(np.cumsum(counts), ranks, side="right")
    wanted[_BINS[filled[holding]]] = True
    passed_over = np.cumsum(counts * ~wanted[_BINS[filled]])
    return np.sort(values[wanted.take(bins)])[ranks - passed_over[holding]]
