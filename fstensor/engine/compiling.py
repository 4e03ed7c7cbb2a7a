"""The one way in which functions are compiled and cached."""

import functools
import hashlib
import inspect
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Numba compiles a callee a second time for a literal 0, but not for this.
ZERO = cast(int, np.int64(0))
_LEAF = {"_nrt": False, "no_cpython_wrapper": True}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, allocates: bool) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, allocates: bool = True) -> Any:
    """Compile with Numba on first use: free of the GIL, cached on disk, NaN kept.

    A function that makes no arrays can say `allocates=False`, and so skip the reference counting
    that dominates small calls.
    """
    decorate = functools.partial(_compile, fastmath={"contract"}, _nrt=allocates)
    return decorate if function is None else decorate(function)


def leaf(function: Function) -> Function:
    """A kernel that makes no arrays and is only for other kernels to call: it has no entry from Python."""
    return _compile(function, {"contract"}, **_LEAF)


def reduction(function: Function) -> Function:
    """A leaf whose sums may be reordered, so that they vectorise."""
    return _compile(function, {"contract", "reassoc"}, **_LEAF)


def _compile(function: Function, fastmath: set[str], **options: Any) -> Function:
    # Numba's cache misses edits to a callee in another file, but it is keyed on this name.
    function.__qualname__ += f"_{_engine_digest()}"
    compile_with = functools.partial(
        numba.njit, nogil=True, error_model="numpy", fastmath=fastmath, no_cfunc_wrapper=True, **options
    )
    try:
        compiled = compile_with(cache=True)(function)
    except RuntimeError:  # no folder for the cache is writable
        compiled = compile_with(cache=False)(function)
    return cast(Function, compiled)


@functools.cache
def _engine_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


class _FirstUseNotice(event.Listener):
    """Explains the pause. Numba fires this event only when its cache has missed."""

    def __init__(self) -> None:
        self._once = threading.Lock()

    def on_start(self, compilation: Any) -> None:
        function = inspect.unwrap(compilation.data["dispatcher"].py_func)
        if function.__qualname__.endswith(_engine_digest()) and self._once.acquire(blocking=False):
            print("fstensor: compiling kernels on first use; later runs load them.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _FirstUseNotice())
