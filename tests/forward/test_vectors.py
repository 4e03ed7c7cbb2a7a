"""Compiled vectors do what the NumPy arrays that stand for them do."""

import numpy as np
import pytest

import fstensor as fs
from fstensor._jit import vectors
from fstensor._jit.vectors import WIDTH, count, fetch, filled, gather, largest, put, total, where


def every_operation(values, places, out):
    a, b, run = fetch(values, 0), fetch(values, 1), fetch(values, (1, 5))
    vectors.prefetch(values, (2, 3))
    put(out, 0, (a + b) * 2 - 0.5 / (b - a))
    put(out, 1, where(((a < b) | (a == 0.0)) & ~(b >= 1.0), vectors.root(abs(a)), -1.0))
    put(out, 2, where((a <= b) | (0.25 > a), filled(2.0), gather(values, fetch(places, 0))))  # noqa: SIM300
    put(out, (3, 0), run)
    return count(a > b), largest(fetch(values, 2)), total(fetch(values, 2))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_every_operation_gives_the_same_bits():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3, WIDTH))
    values[:2, :5] = [[np.nan, 1, np.inf, 0, 2], [1, np.nan, np.inf, -0.0, 2]]
    places, found = rng.integers(0, values.size, WIDTH).astype(float), np.zeros((2, 4, WIDTH))
    results = fs.kernel(every_operation)(values, places, found[0])
    flat = values.ravel()
    np.testing.assert_array_equal(found[0, 3], flat[WIDTH + 5 : 2 * WIDTH + 5])
    assert results[:2] == ((values[0] > values[1]).sum(), values[2].max())
    assert results == every_operation(values, places, found[1])
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("n", [1, WIDTH - 1, WIDTH, 2 * WIDTH + 3])
def test_packed_values_are_padded_with_zeros(n):
    values = 1.0 + np.arange(6 * n).reshape(2, 3, n)
    unpacked = np.moveaxis(vectors.packed(values), 0, 2).reshape(2, 3, -1)
    np.testing.assert_array_equal(unpacked, np.pad(values, [(0, 0), (0, 0), (0, -n % WIDTH)]))
