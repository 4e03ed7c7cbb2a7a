"""What happens when Numba is about to compile a kernel: a refusal if it may only load, else progress."""

import functools
import sys
import time
import weakref
from typing import Any

from numba.core import event

from fstensor._jit.keys import Keyed
from fstensor._jit.progress import compiling
from fstensor._jit.store import ONLY_LOAD, NotCompiled

_KERNELS: "weakref.WeakKeyDictionary[Any, weakref.ref[Keyed]]" = weakref.WeakKeyDictionary()


def watch(dispatcher: Any, kernel: Keyed) -> None:
    _KERNELS[dispatcher] = weakref.ref(kernel)


def not_saved() -> None:
    _say_once("the kernel cache cannot be written, so each run compiles. Set NUMBA_CACHE_DIR to a folder.")


@functools.cache
def _say_once(text: str) -> None:
    _say(f"fstensor: {text}\n")


def _say(text: str) -> None:
    if sys.stderr is not None:
        print(text, end="", file=sys.stderr, flush=True)


def _kernel_of(compilation: Any) -> Keyed | None:
    known = _KERNELS.get(compilation.data["dispatcher"])
    return None if known is None else known()


class _Listener(event.Listener):
    """Numba fires this event only when the cache has missed, and for one thread at a time.

    Each kernel that Python calls gets a line, with a dot for each of its parts.
    """

    def __init__(self) -> None:
        self._outermost: Keyed | None = None
        self._depth = 0
        self._began = 0.0

    def on_start(self, compilation: Any) -> None:
        kernel = _kernel_of(compilation)
        if kernel is None:
            return
        if ONLY_LOAD.get():
            raise NotCompiled
        if not self._depth:
            compiling.set()
            _say_once("compiling kernels on first use; later runs load them.")
            self._outermost = kernel
            self._began = time.perf_counter()
            module = str(kernel.py_func.__module__).removeprefix("fstensor.")
            if kernel.is_shipped:
                _say(f"  {module}.{kernel.py_func.__name__.lstrip('_')} ")
        self._depth += 1

    def on_end(self, compilation: Any) -> None:
        if _kernel_of(compilation) is None or ONLY_LOAD.get():
            return
        self._depth -= 1
        if self._outermost is not None and self._outermost.is_shipped:
            _say("." if self._depth else f". {time.perf_counter() - self._began:.1f} s\n")
        if not self._depth:
            compiling.clear()


event.register("numba:compile", _Listener())
