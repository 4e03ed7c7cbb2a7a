"""A kernel's own code, run by Python with the arithmetic of compiled code, for as long as that is cheap.

Every float is made NumPy's, so that overflow, division by zero and the logarithm of a negative number give
inf or NaN. Work is counted in turns of `range` loops and not by the clock, so a run does not depend on load.
"""

import math
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fstensor._jit.keys import Keyed, names_read

# Turns charged for starting a loop, for a call of a NumPy fallback, and for a call from outside.
_LOOP = 3
_TWIN = 20
_CALL = 500
# With more bytes than this in its arguments, work is large without a trial.
_MOST_BYTES = 3_200_000
_SCALARS = (bool, int, float, complex, str, type(None), np.generic, Keyed)


class BetterCompiled(Exception):
    """The work is better compiled. The arguments are as they were."""


class _Meter:
    """The turns left to the call in progress. Threads gain nothing in the interpreter, so they queue."""

    lock = threading.Lock()
    left = math.inf
    total = 0.0  # of all calls in this process


_meter = _Meter()


def spend(turns: int) -> None:
    """For a NumPy fallback that costs much more than a few calls of NumPy."""
    _meter.left -= turns


def turns_so_far() -> float:
    """The interpreted work of this process."""
    return _meter.total


class Interpreted(Keyed):
    """A kernel's Python side. `spent` counts the turns that it has been interpreted for."""

    numpy_fallback: Callable[..., Any] | None = None
    spent = 0.0

    def interpret(self, args: tuple[Any, ...], kwargs: dict[str, Any], allowance: float) -> Any:
        """The result, unless this kernel's turns so far would pass the allowance."""
        parts = list(_parts((*args, *kwargs.values())))
        arrays = [part for part in parts if isinstance(part, np.ndarray)]
        streams = [part.bit_generator for part in parts if isinstance(part, np.random.Generator)]
        known = all(isinstance(part, (np.ndarray, np.random.Generator, *_SCALARS)) for part in parts)
        if allowance < math.inf and (not known or sum(array.nbytes for array in arrays) > _MOST_BYTES):
            raise BetterCompiled
        with _meter.lock, np.errstate(all="ignore"):
            if self.spent > allowance:
                raise BetterCompiled
            saved = [(array, array.copy()) for array in arrays if array.flags.writeable]
            states = [(stream, stream.state) for stream in streams]
            _meter.left = granted = min(allowance - self.spent, 2.0**52)
            try:
                result = self.in_python(*_adapted(args), **{k: _adapted(it) for k, it in kwargs.items()})
            except Exception as error:
                # Whatever else Python objects to, compiled code has an answer; but it does not check bounds.
                if isinstance(error, IndexError) or allowance == math.inf:
                    raise
                for array, before in saved:
                    array[...] = before
                for stream, state in states:
                    stream.state = state
                raise BetterCompiled from error
            finally:
                turns = _CALL + granted - _meter.left
                self.spent = self.spent + turns
                _meter.total = _meter.total + turns
        return _boxed(result)

    @property
    def in_python(self) -> Callable[..., Any]:
        """Only for use within `interpret`."""
        if "_in_python" not in vars(self):
            source = self.py_func
            scope: dict[str, Any] = {"range": _range, "float": np.float64}
            cells = tuple(types.CellType() for _ in source.__closure__ or ())
            code = _adapted(source.__code__)
            defaults = _adapted(source.__defaults__)
            function = types.FunctionType(code, scope, source.__name__, defaults, cells)
            # Known before its callees are, since it may be among them.
            self._in_python = _metered(self.numpy_fallback, function) if self.numpy_fallback else function
            names = names_read(source.__code__) & source.__globals__.keys()
            scope |= {name: _adapted(source.__globals__[name]) for name in names}
            for cell, original in zip(cells, source.__closure__ or (), strict=True):
                cell.cell_contents = _adapted(original.cell_contents)
        return self._in_python


def _range(*bounds: int) -> range:
    """`range`, which charges its turns to the call in progress."""
    turns = range(*bounds)
    _meter.left = left = _meter.left - _LOOP - len(turns)
    if left < 0:
        raise BetterCompiled
    return turns


def _metered(numpy_fallback: Callable[..., Any], original: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel's NumPy fallback, with its own code for the calls that the fallback declines."""

    def call(*args: Any, **kwargs: Any) -> Any:
        _meter.left -= _TWIN
        result = numpy_fallback(*args, **kwargs)
        return original(*args, **kwargs) if result is NotImplemented else result

    return call


def _without_errors(function: Callable[..., float], otherwise: Callable[..., Any]) -> Callable[..., Any]:
    """The C library's value, as in compiled code, and NumPy's inf or NaN where `math` would raise."""

    def call(*args: Any) -> Any:
        try:
            return np.float64(function(*args))
        except (ValueError, OverflowError):
            return np.float64(otherwise(*map(float, args)))

    return call


_IN_NUMPY = (
    "sqrt exp expm1 log log1p log2 log10 pow hypot copysign fabs sin cos tan asin acos atan tanh atanh"
)
_ON_ERROR = {name: getattr(np, name) for name in _IN_NUMPY.split()}
_ON_ERROR |= dict.fromkeys(("erf", "erfc", "lgamma", "cosh"), lambda x: math.inf)
_WITHOUT_ERRORS = {
    getattr(math, name): _without_errors(getattr(math, name), it) for name, it in _ON_ERROR.items()
}


def _adapted(value: Any) -> Any:
    """A value as interpreted code sees it: floats are NumPy's, and kernels are interpreted too."""
    if isinstance(value, float):
        return np.float64(value)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_adapted, value))
    if isinstance(value, Interpreted):
        return value.in_python
    if isinstance(value, types.CodeType):
        return value.replace(co_consts=_adapted(value.co_consts))
    if isinstance(value, types.BuiltinFunctionType):
        return _WITHOUT_ERRORS.get(value, value)
    if isinstance(value, types.ModuleType) and value is not np:
        return _Module(value)
    return value


class _Module:
    """A module whose attributes are adapted when they are first asked for."""

    def __init__(self, module: types.ModuleType) -> None:
        self.__module = module

    def __getattr__(self, name: str) -> Any:
        return vars(self).setdefault(name, _adapted(getattr(self.__module, name)))


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        for item in value:
            yield from _parts(item)
    else:
        yield value


def _boxed(value: Any) -> Any:
    """Python's own numbers, as compiled code returns them."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_boxed, value))
    return value.item() if isinstance(value, np.generic) else value
