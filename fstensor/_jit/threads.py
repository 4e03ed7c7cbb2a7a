"""Calls that release the GIL, on a few threads."""

import contextvars
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_MOST_CORES = 8


def in_threads(function: Callable[[Any], Any], tasks: list[Any], may_be_long: bool = False) -> list[Any]:
    """The function's result for each task.

    A single task is run in this thread unless it `may_be_long`, since a thread in a kernel is deaf to Ctrl-C.
    """
    if len(tasks) == 1 and not may_be_long:
        return [function(tasks[0])]
    # Five tasks on two cores get three threads, so that the last does not run alone.
    rounds = max(len(tasks) // min(os.cpu_count() or 1, _MOST_CORES), 1)
    pool = ThreadPoolExecutor(math.ceil(len(tasks) / rounds))
    try:
        contexts = [contextvars.copy_context() for _ in tasks]  # so that `compiled()` holds there too
        return list(pool.map(lambda context, task: context.run(function, task), contexts, tasks))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
