"""A line of progress for long work, and the stopping of that work on Ctrl-C.

Work is done within `progress_bar` blocks, which nest. Only the outermost is shown, by a thread of its own, so
that its clock runs while a kernel does. A kernel counts its turns in `Progress.counts`, and reads there
whether to stop.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

# The places in `Progress.counts`.
DONE = 0
STOP = 1

# Seconds before a line appears, and between its updates.
_DELAY = 1.5
_INTERVAL = 0.2

# Held by the one block, in any thread, whose line is shown.
_terminal = threading.Lock()
# Set while the compiler writes lines of its own.
compiling = threading.Event()


class Progress:
    """How much of some work is done. A `total` of 0 means that its length is not known."""

    def __init__(self, total: int, done: int) -> None:
        self.total = total
        self.counts = np.array([done, 0])
        self.parts: list[Progress] = []  # the blocks under way within this one

    def update(self, pieces: int = 1) -> None:
        """Count more pieces as done, unless the work is to stop."""
        self.raise_if_stopped()
        self.counts[DONE] += pieces

    @property
    def share(self) -> float:
        """Each of the parts counts as a piece that is partly done."""
        if not self.total:
            return 0.0
        pieces = int(self.counts[DONE]) + sum(part.share for part in list(self.parts))
        return min(pieces / self.total, 1.0)

    def stop(self) -> None:
        """Tell the work in other threads to end."""
        self.counts[STOP] = 1
        for part in list(self.parts):
            part.stop()

    def raise_if_stopped(self) -> None:
        if self.counts[STOP]:
            raise KeyboardInterrupt


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextlib.contextmanager
def progress_bar(description: str, total: int = 0, done: int = 0) -> Iterator[Progress]:
    """Its line appears once the work has lasted a while, and only in a terminal or a notebook."""
    outer = _current.get()
    progress = Progress(total, done)
    with contextlib.ExitStack() as stack:
        if outer is not None:
            outer.parts.append(progress)
            stack.callback(outer.parts.remove, progress)
            outer.raise_if_stopped()
        elif _is_watched() and _terminal.acquire(blocking=False):
            stack.callback(_terminal.release)
            ended = threading.Event()
            clock = threading.Thread(target=_show, args=(description, progress, ended), daemon=True)
            clock.start()
            stack.callback(clock.join)
            stack.callback(ended.set)
        _current.set(progress)
        stack.callback(_current.set, outer)
        try:
            yield progress
        except BaseException:
            progress.stop()
            raise
        progress.raise_if_stopped()  # a kernel that was stopped has left its results unfinished


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _show(description: str, progress: Progress, ended: threading.Event) -> None:
    """Keep the line up to date until the work has ended, and then clear it."""
    began = time.monotonic()
    at_first = share = progress.share
    if ended.wait(_DELAY):
        return
    from tqdm import tqdm

    width = 0
    while not ended.is_set():
        if not compiling.is_set():
            share = max(share, progress.share)
            layout = "{desc}: {elapsed} so far"
            if share > at_first:
                layout = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed} so far, {remaining} remaining"
            elapsed = time.monotonic() - began
            line = tqdm.format_meter(
                share, 1, elapsed, prefix=description, bar_format=layout, initial=at_first
            )
            width = max(width, len(line))
            _write(line.ljust(width))
        ended.wait(_INTERVAL)
    _write(" " * width)


def _write(line: str) -> None:
    """The cursor goes back to the start, so that the next line replaces this one."""
    with contextlib.suppress(OSError, ValueError):  # the terminal has gone, or lacks these characters
        print(f"\r{line}\r", end="", file=sys.stderr, flush=True)
