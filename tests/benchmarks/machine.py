"""Timing, and what the machine can do."""

import functools
import os
import platform
import time
from pathlib import Path

import numba
import numpy as np

import fstensor as fs


def seconds(function, budget=2.0):
    """The best of up to 50 calls: as many as fit in the budget, and at least one."""
    times = []
    while len(times) < 50 and sum(times) < budget:
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def ratios(numerator, denominator, pairs=5):
    """Of the seconds that the two functions return, called by turns so that a drift in speed meets both."""
    return [numerator() / denominator() for _ in range(pairs)]


@functools.cache
def arithmetic_limit():
    """Multiply–adds per second of a large matrix product on every core."""
    matrix = np.ones((2000, 2000))
    return len(matrix) ** 3 / seconds(lambda: matrix @ matrix)


def description():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}; fstensor {fs.__version__}, "
        f"Python {platform.python_version()}, NumPy {np.__version__}, Numba {numba.__version__}"
    )
