"""A kernel's key: a digest of all that its machine code is made from.

That is its bytecode, the values of the globals, closure cells and module attributes that it reads, and the
same for every kernel that it reaches. Paths, line numbers and comments are no part of it.
"""

import builtins
import dis
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_SHIPPED = ("fstensor", "fstensor_models", "fstensor_monitors")
# Raised whenever the same function and options come to be compiled differently.
_VERSION = 2
# Numba has its own versions of what these define, so a name says it all.
_KNOWN_TO_NUMBA = sys.stdlib_module_names | {"numpy", "numba"}
_PLAIN = (bool, int, float, complex, str, bytes, type(None), type(...), range, slice, np.dtype)


class Options(NamedTuple):
    """How a function is compiled."""

    allocates: bool = True  # whether it makes arrays, and so needs reference counting
    from_python: bool = True  # whether Python calls it, and not only other kernels
    reorders: bool = False  # whether its sums may be taken in another order
    inlined: bool = False  # whether its code is put in the place of each call


class KeyPart(NamedTuple):
    """One function's own part of a key."""

    digest: str
    callees: tuple["Keyed", ...]
    complete: bool  # False if it reads something whose value cannot be told


class Keyed:
    """A function and how it is compiled. Numba freezes what it reads at its first use, and so does this."""

    def __init__(self, function: types.FunctionType, options: Options) -> None:
        self.py_func = function
        self.options = options

    @functools.cached_property
    def is_shipped(self) -> bool:
        """Only our own kernels are interpreted: others may rely on Numba, as for integers that wrap."""
        return str(self.py_func.__module__).partition(".")[0] in _SHIPPED

    @property
    def key_part(self) -> KeyPart:
        if "_reading" not in vars(self):
            self._reading = _key_part_of(self)
        return self._reading

    def reached(self) -> list["Keyed"]:
        """This kernel, then those that it calls, directly or not."""
        kernels = [self]
        for caller in kernels:
            kernels.extend(
                callee for callee in dict.fromkeys(caller.key_part.callees) if callee not in kernels
            )
        return kernels

    @property
    def key(self) -> str:
        places = {kernel: place for place, kernel in enumerate(self.reached())}
        calls = [(kernel.key_part.digest, [places[k] for k in kernel.key_part.callees]) for kernel in places]
        return digest(repr((_VERSION, calls)))

    def matches_key(self) -> bool:
        """Whether compiling at this moment would give the code that the key names."""
        return all(
            kernel.key_part.complete and kernel.key_part == _key_part_of(kernel) for kernel in self.reached()
        )


def digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()[:20]


def names_read(code: types.CodeType) -> set[str]:
    return {dotted[0] for dotted in _parsed(code)[1]}


def _key_part_of(kernel: Keyed) -> KeyPart:
    reader = _Reader()
    text = repr((reader.function(kernel.py_func), tuple(kernel.options)))
    return KeyPart(digest(text), tuple(reader.callees), reader.complete)


class _Reader:
    def __init__(self) -> None:
        self.callees: list[Keyed] = []
        self.complete = True
        self._functions: list[types.FunctionType] = []

    def function(self, function: types.FunctionType) -> Any:
        if function in self._functions:
            return self._functions.index(function)
        self._functions.append(function)
        code, names = _parsed(function.__code__)
        scope = vars(builtins) | function.__globals__ | _cells(function)
        values = [self.value(_resolved(scope, name)) for name in names]
        defaults = self.value((function.__defaults__, tuple((function.__kwdefaults__ or {}).items())))
        return function.__module__, function.__qualname__, code, values, defaults

    def value(self, value: Any) -> Any:
        if isinstance(value, Keyed):
            self.callees.append(value)
            return "kernel"
        if isinstance(value, enum.Enum):
            return self.value(type(value)), value.name
        if isinstance(value, np.ndarray | np.generic):
            return repr(value.dtype), value.shape, value.strides, digest(value.tobytes())
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple):
            return self.value(type(value)), [self.value(item) for item in value]
        if isinstance(value, type) and issubclass(value, enum.Enum):
            return value.__module__, value.__qualname__, [(it.name, self.value(it.value)) for it in value]
        if isinstance(value, type) and hasattr(value, "_fields"):
            defaults = self.value(tuple(getattr(value, "_field_defaults", {}).items()))
            return value.__module__, value.__qualname__, value._fields, defaults
        return self._callable(value)

    def _callable(self, value: Any) -> Any:
        if isinstance(getattr(value, "py_func", None), types.FunctionType):  # compiled by `numba.njit`
            options = {
                name: sorted(it) if isinstance(it, set) else it for name, it in value.targetoptions.items()
            }
            return self.function(value.py_func), repr(options), repr(value.locals)
        if isinstance(value, types.ModuleType):
            home = value.__name__
            name = ""
        elif isinstance(value, np.ufunc) or isinstance(
            getattr(value, "__self__", None), np.random.RandomState
        ):
            home = "numpy"
            name = value.__name__
        elif type(value).__module__.startswith("numba.core.types"):
            home = "numba"
            name = str(value)
        else:
            home = str(getattr(value, "__module__", ""))
            name = getattr(value, "__qualname__", "?")
        if home.partition(".")[0] in _KNOWN_TO_NUMBA and name != "?":
            return home, name
        if isinstance(value, types.FunctionType) and Path(value.__code__.co_filename).is_file():
            file = Path(value.__code__.co_filename)
            # `numba.extending.overload` gives it a body of its own, which usually stands in the same file.
            file = file.with_name("vector_code.py") if home == f"{__package__}.vectors" else file
            return self.function(value), digest(file.read_bytes())
        self.complete = False
        return None


def _cells(function: types.FunctionType) -> dict[str, Any]:
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            cells[name] = cell.cell_contents
        except ValueError:  # not yet assigned
            cells[name] = None
    return cells


def _resolved(scope: dict[str, Any], dotted: tuple[str, ...]) -> Any:
    value = scope.get(dotted[0])
    for attribute in dotted[1:]:
        if isinstance(value, types.ModuleType):
            value = getattr(value, attribute, None)
    return value


@functools.lru_cache(maxsize=4096)
def _parsed(code: types.CodeType) -> tuple[str, tuple[tuple[str, ...], ...]]:
    """A digest of the instructions, and the dotted names that they load from outside."""
    names: list[list[str]] = []
    listing = list(_listing(code, set(code.co_freevars), names))
    return digest(repr(listing)), tuple(dict.fromkeys(map(tuple, names)))


def _listing(code: types.CodeType, cells: set[str], names: list[list[str]]) -> Iterator[Any]:
    yield code.co_argcount, code.co_kwonlyargcount, code.co_flags, code.co_varnames, code.co_exceptiontable
    dotted: list[str] = []
    for instruction in dis.get_instructions(code):
        operation = instruction.opname
        argument = instruction.argval
        if instruction.opcode in dis.hasconst:  # Python 3.11 does not look up the names of keywords
            argument = code.co_consts[instruction.arg or 0]
        if operation == "LOAD_GLOBAL" or (operation == "LOAD_DEREF" and argument in cells):
            dotted = [argument]
            names.append(dotted)
        elif operation in ("LOAD_ATTR", "LOAD_METHOD"):
            dotted.append(argument)
        elif operation != "EXTENDED_ARG":
            dotted = []
        if isinstance(argument, types.CodeType):
            yield from _listing(argument, cells, names)
        else:
            yield operation, sorted(map(repr, argument)) if isinstance(argument, frozenset) else argument
