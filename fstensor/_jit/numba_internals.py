"""All that is asked of Numba beyond its documented interface. Without any of it, kernels are only slower.

- Options for inlining, reference counting, and entries from Python and C. One that is gone is dropped.
- The dispatcher's `_cache`, and the pickled form of a compilation. Numba's own cache goes by the time or text
  of one source file, so it misses a change to a callee elsewhere or to a global, and has no public way to be
  given a key. If these are gone, every process compiles for itself.
- A kernel is known to Numba by `typeof_impl`, which is public, and before this file is imported by the
  attribute `_numba_type_`.
"""

import contextlib
import pickle
import sys
import types
from typing import Any, cast

import numba
import numpy as np
from numba.extending import typeof_impl

from fstensor._jit import events, vector_code  # noqa: F401
from fstensor._jit.keys import Keyed, digest
from fstensor._jit.store import CacheFiles

# Numba's settings that change the machine code.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "ENABLE_AVX")


@typeof_impl.register(Keyed)
def _type_of_kernel(kernel: Any, context: Any) -> Any:
    return numba.typeof(kernel.dispatcher)


def new_dispatcher(kernel: Keyed) -> Any:
    source = kernel.py_func
    options = kernel.options
    function = types.FunctionType(
        source.__code__, source.__globals__, source.__name__, source.__defaults__, source.__closure__
    )
    function.__kwdefaults__ = source.__kwdefaults__
    function.__module__ = source.__module__
    # The linker joins functions of one name, even if they were compiled from different code.
    function.__qualname__ = f"{source.__qualname__}_{kernel.key}"
    savings = {
        "_nrt": options.allocates,
        "no_cpython_wrapper": not options.from_python,
        "no_cfunc_wrapper": True,
        "forceinline": options.inlined,
    }
    # Without fused multiply-adds, compiled and interpreted code round alike.
    fastmath: set[str] | bool = False if kernel.is_shipped else {"contract"}
    if options.reorders:
        fastmath = {"contract", "reassoc"}
    dispatcher: Any = cast(Any, numba).njit(
        nogil=True,
        error_model="numpy",
        fastmath=fastmath,
        **{name: value for name, value in savings.items() if has_option(name)},
    )(function)
    if dispatcher is not function:  # not under NUMBA_DISABLE_JIT
        dispatcher._cache = _Cache(kernel)
        events.watch(dispatcher, kernel)
    return dispatcher


def has_option(name: str) -> bool:
    return hasattr(getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None), name)


class _Cache:
    """What a dispatcher asks before and after it compiles."""

    def __init__(self, kernel: Keyed) -> None:
        self._kernel = kernel

    @property
    def cache_path(self) -> str:
        return str(CacheFiles(self._kernel).folders[0])

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            if stored := CacheFiles(self._kernel).read(self._variant(signature, context)):
                context.refresh()
                result = numba.core.compiler.CompileResult._rebuild(context, *pickle.loads(stored))
                return result if result.signature.args == tuple(signature) else None
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            if not (result.library.has_dynamic_globals or result.lifted):
                variant = self._variant(signature, result.target_context)
                if not CacheFiles(self._kernel).write(variant, numba.core.serialize.dumps(result._reduce())):
                    events.not_saved()

    def flush(self) -> None:
        """`recompile` calls this. A key names one machine code, so there is nothing to forget."""

    def _variant(self, signature: Any, context: Any) -> str:
        if not self._kernel.matches_key():
            raise LookupError("a value that the kernel reads has changed, or cannot be told")
        settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
        versions = sys.implementation.cache_tag, numba.__version__, np.__version__
        return digest(
            repr((list(map(_described, signature)), context.codegen().magic_tuple(), versions, settings))
        )


def _described(kind: Any) -> Any:
    """An argument's type, with the names of a named tuple's fields, which its text leaves out."""
    if isinstance(kind, numba.types.Callable | numba.types.ClassInstanceType):
        raise LookupError("code that comes as an argument is not in the key")
    if isinstance(kind, numba.types.BaseTuple):
        home = getattr(kind, "instance_class", tuple)
        return (
            home.__module__,
            home.__qualname__,
            getattr(kind, "fields", ()),
            [*map(_described, cast(Any, kind))],
        )
    return str(kind)
