"""Explains the pause while kernels compile."""

import functools
import sys
import weakref
from typing import Any

from numba.core import event

_KERNELS: "weakref.WeakSet[Any]" = weakref.WeakSet()


def watch(dispatcher: Any, kernel: Any) -> None:
    _KERNELS.add(dispatcher)


def not_saved(folder: str) -> None:
    _say_once("the kernel cache cannot be written, so each run compiles. Set NUMBA_CACHE_DIR to a folder.")


@functools.cache
def _say_once(text: str) -> None:
    print(f"fstensor: {text}", file=sys.stderr)


class _Notice(event.Listener):
    """Numba fires this event only when the cache has missed."""

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] in _KERNELS:
            _say_once("compiling kernels on first use; later runs load them.")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())
