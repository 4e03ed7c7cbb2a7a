"""Sixteen floats that a kernel treats as one value, which the processor then holds in its registers.

The compiler's own vectors need long loops, and keep every intermediate result in memory. These take the usual
operators, among themselves or with a float, but none in place. Comparisons give masks, which take &, | and ~.
Each lane rounds as a lone float would. Interpreted, they are the NumPy arrays below; `vector_code.py`
compiles them.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

WIDTH = 16
Array = NDArray[Any]
Index = int | tuple[int, ...]


def fetch(array: Array, index: Index) -> Array:
    """Of a contiguous array: array[index] if that leaves an axis of `WIDTH`, else as many from there on."""
    return _at(array, index).copy()


def put(array: Array, index: Index, vector: Array) -> None:
    _at(array, index)[:] = vector


def _at(array: Array, index: Index) -> Array:
    place = index if isinstance(index, tuple) else (index,)
    return (
        array[place]
        if array.ndim > len(place)
        else array.ravel()[np.ravel_multi_index(place, array.shape) :][:WIDTH]
    )


def prefetch(array: Array, index: Index) -> None:
    """Start to bring this float into the processor's cache, without waiting for it."""


def gather(array: Array, places: Array) -> Array:
    """The floats at these places of a contiguous array, counted through all its axes."""
    return array.ravel()[places.astype(np.int64)]


def filled(value: float) -> Array:
    return np.full(WIDTH, value, dtype=np.float64)


def where(mask: Array, chosen: Any, other: Any) -> Array:
    return np.where(mask, chosen, other)


def root(vector: Array) -> Array:
    return np.sqrt(vector)


def count(mask: Array) -> int:
    return int(np.count_nonzero(mask))


def largest(vector: Array) -> Any:
    """Of values that are not NaN."""
    return vector.max()


def total(vector: Array) -> Any:
    while vector.size > 1:
        vector = vector[: vector.size // 2] + vector[vector.size // 2 :]
    return vector[0]


def new_vectors(*shape: int) -> Array:
    """Zeros (*shape, WIDTH) in which no vector straddles a line of the processor's cache. Not for kernels."""
    room = np.zeros(math.prod(shape) * WIDTH + 8)
    first = -room.__array_interface__["data"][0] % 64 // 8
    return room[first : first - 8].reshape(*shape, WIDTH)


def packed(values: Array) -> Array:
    """`values` (..., n) as (vector, ..., WIDTH), padded with zeros. Not for kernels."""
    *leading, n = values.shape
    whole, rest = divmod(n, WIDTH)
    vectors = new_vectors(whole + bool(rest), *leading)
    by_lane = vectors.transpose(*range(1, values.ndim), 0, -1)
    by_lane[..., :whole, :] = values[..., : n - rest].reshape(*leading, whole, WIDTH)
    by_lane[..., whole:, :rest] = values[..., None, n - rest :]
    return vectors
