"""A function that is interpreted while its work is small, and otherwise loaded or compiled."""

import contextlib
import functools
import io
import math
import os
import pickle
import types
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from fstensor._jit.interpreting import BetterCompiled, Interpreted
from fstensor._jit.keys import Options
from fstensor._jit.store import ONLY_LOAD, CacheFiles, NotCompiled
from fstensor.errors import InputError

# Interpreted turns allowed for each byte of code that compiling would take: about half the time of that.
_TURNS_PER_BYTE = 500
# Starting the compiler costs as much as this many.
_START_BYTES = 3000

_FORCED = ContextVar("compiled kernels", default=False)


@contextlib.contextmanager
def compiled() -> Iterator[None]:
    """Run only compiled kernels in this thread, for results that are the same to the bit in every process."""
    token = _FORCED.set(True)
    try:
        yield
    finally:
        _FORCED.reset(token)


def _policy() -> str:
    """When to compile: "auto", "always" or "never"."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return "never"
    policy = os.environ.get("FSTENSOR_COMPILE") or "auto"
    if policy not in ("auto", "always", "never"):
        raise InputError(f"The environment's FSTENSOR_COMPILE must be auto, always or never, not {policy!r}.")
    return "always" if _FORCED.get() else policy


class Kernel(Interpreted):
    """Stands in for Numba's dispatcher, whose attributes it has, and which it makes on first use."""

    def __init__(self, function: Any, options: Options) -> None:
        super().__init__(function, options)
        functools.update_wrapper(self, function)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        policy = _policy() if self.is_shipped else "always"
        if policy == "never":
            return self.interpret(args, kwargs, math.inf)
        if policy == "auto":
            if "_dispatcher" in vars(self._entry) or self._was_stored:
                token = ONLY_LOAD.set(True)
                try:
                    return self._entry.dispatcher(*args, **kwargs)
                except NotCompiled:
                    pass
                finally:
                    ONLY_LOAD.reset(token)
            with contextlib.suppress(BetterCompiled):
                return self.interpret(args, kwargs, _TURNS_PER_BYTE * (self.code_bytes + _START_BYTES))
        return self._entry.dispatcher(*args, **kwargs)

    @functools.cached_property
    def _entry(self) -> "Kernel":
        """A leaf has no entry from Python, so a call from there compiles it apart."""
        if self.options.from_python:
            return self
        return Kernel(self.py_func, Options(reorders=self.options.reorders))

    def inlined(self) -> "Kernel":
        """The same kernel, to be compiled into its caller."""
        copy = Kernel(self.py_func, self.options._replace(inlined=True))
        copy.numpy_fallback = self.numpy_fallback
        return copy

    @functools.cached_property
    def _was_stored(self) -> bool:
        return not CacheFiles(self._entry).is_empty()

    @functools.cached_property
    def code_bytes(self) -> int:
        """A measure of the time that compiling takes."""
        return sum(len(kernel.py_func.__code__.co_code) for kernel in self.reached())

    @property
    def is_importable(self) -> bool:
        return self.is_shipped and "<locals>" not in self.py_func.__qualname__

    @property
    def dispatcher(self) -> Any:
        if "_dispatcher" not in vars(self):  # a lock here could cross with Numba's own
            from fstensor._jit.numba_internals import new_dispatcher

            vars(self).setdefault("_dispatcher", new_dispatcher(self))
        return self._dispatcher

    def __getattr__(self, name: str) -> Any:
        # Numba asks for `_numba_type_` when a compiled function refers to this one.
        if name.startswith("_") and name not in ("_numba_type_", "__numba__"):
            raise AttributeError(name)
        return getattr(self.dispatcher, name)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __reduce__(self) -> Any:
        """By name if every worker has it, and otherwise by value."""
        return self.py_func.__qualname__ if self.is_importable else (_unpickled, (_pickled(self),))

    def __setstate__(self, state: tuple[types.FunctionType, Options]) -> None:
        Kernel.__init__(self, *state)

    def __repr__(self) -> str:
        return f"<kernel {self.py_func.__qualname__}>"


def _pickled(kernel: Kernel) -> bytes:
    """Its function and the kernels that it reaches, which plain pickle could not find by name."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, Kernel) and not value.is_importable:
                # The function follows as state, so that a kernel may refer to itself.
                return _blank, (), (value.py_func, value.options)
            return super().reducer_override(value)

    file = io.BytesIO()
    Pickler(file).dump(kernel)
    return file.getvalue()


def _blank() -> Kernel:
    return Kernel.__new__(Kernel)


@functools.lru_cache(maxsize=128)
def _unpickled(pickled: bytes) -> Kernel:
    """One kernel for all the tasks that bring it, so that a worker compiles it once."""
    return pickle.loads(pickled)
