"""A digest of functions and all that they reach, which is the same in every process.

It names Dask's tasks, a monitor's outputs and a sweep's files. A pickle will not do. It holds random names
for classes, the order of a set, and the line numbers of a notebook's cell, and it names a function of the
user's modules without saying what that does.

Archives hold these digests, so none depends on where in fstensor a function or class is defined.
"""

import contextlib
import copyreg
import dataclasses
import dis
import functools
import hashlib
import io
import os
import site
import sys
import sysconfig
import threading
import uuid
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from fstensor.errors import OWN_PACKAGES
from fstensor.plugin.contract import Monitor
from fstensor.plugin.model import Model

_PLAIN = {type(None), bool, int, float, complex, str, bytes, type(...), range}
# These have a state, but not one that a result depends on.
_PLUMBING = (type(threading.Lock()), type(threading.RLock()), io.TextIOWrapper, type(os.environ))
# Each distribution of SciPy holds this generator, whose state differs in every process.
_UNSEEDED = np.random.rand.__self__  # type: ignore[attr-defined]
_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl"}
_PROCESS = uuid.uuid4().hex


def digest_of(*values: Any) -> str:
    return CodeDigest(*values).digest


def is_users(module: str, file: str | None) -> bool:
    """Whether a module is a script, a notebook or a file that was not installed."""
    if _is_ours(module):
        return False
    if not file:
        return module.partition(".")[0] not in sys.stdlib_module_names
    return module == "__main__" or not os.path.normcase(file).startswith(_library_folders())


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] in OWN_PACKAGES


def _lasting_name(module: str) -> str:
    """A module's name, but only "fstensor" for any of ours, since those are private and may move."""
    return "fstensor" if _is_ours(module) else module


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    folders += [path for path in sys.path if path.endswith(("site-packages", "dist-packages"))]
    return tuple(os.path.normcase(folder + os.sep) for folder in folders)


class CodeDigest:
    """The user's functions and classes count by what they do and hold, and installed ones by their names.

    Attributes:
        digest: Of the values, in hexadecimal.
        packages: The installed packages that they reach.
        imports: The modules that the user's functions import as they run.
        has_users: Whether they reach any code of the user's.
    """

    def __init__(self, *values: Any) -> None:
        self.packages: set[str] = set()
        self.imports: set[str] = set()
        self.has_users = False
        self._done: dict[int, tuple[Any, str]] = {}  # holding each object keeps its id from being reused
        self.digest = self._of(values)

    def _of(self, value: Any) -> str:
        kind = type(value)
        if kind in _PLAIN:
            return repr(value)
        if id(value) not in self._done:
            kind_name = "fstensor" if _is_ours(kind.__module__) else kind.__name__
            self._done[id(value)] = value, f"cycle through {kind_name}"
            try:
                text = repr((kind_name, *self._parts(value)))
            except Exception:  # what cannot be looked into is never taken for another object
                text = f"{_PROCESS} {id(value)}"
            self._done[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()[:32]
        return self._done[id(value)][1]

    def _each(self, values: Iterable[Any]) -> list[str]:
        return [self._of(value) for value in values]

    def _parts(self, value: Any) -> list[Any]:
        """What tells the value from others of its type."""
        kind = type(value)
        if kind in (tuple, list):
            return self._each(value)
        if kind in (set, frozenset):
            return sorted(self._each(value))
        if kind in (dict, MappingProxyType):
            return self._each(value) + self._each(value.values())
        if kind is np.ndarray and not value.dtype.hasobject:
            return [value.dtype, value.shape, hashlib.sha256(value.ravel().view(np.uint8)).hexdigest()]
        if kind is CodeType:
            shape = value.co_argcount, value.co_kwonlyargcount, value.co_varnames, value.co_names
            return [value.co_code, value.co_exceptiontable, shape, *self._each(value.co_consts)]
        if kind is FunctionType:
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, ModuleType):
            return [_lasting_name(value.__name__), self._visit(value.__name__)]
        if isinstance(value, _PLUMBING) or value is _UNSEEDED:
            return []
        if isinstance(value, xr.Dataset | xr.DataArray):
            return [tokenize(value)]
        return self._object(value)

    def _visit(self, module: str) -> bool:
        """Note that the module is reached, and return whether it is the user's."""
        if is_users(module, getattr(sys.modules.get(module), "__file__", None)):
            self.has_users = True
            return True
        self.packages.add(module.partition(".")[0])
        return False

    def _function(self, function: FunctionType) -> list[Any]:
        code = function.__code__
        scope = function.__globals__
        module = str(scope.get("__name__"))
        users = self._visit(module)
        if not users and "<" not in code.co_qualname:  # neither a lambda nor a closure
            return [_lasting_name(module), code.co_qualname]
        reached = [function.__defaults__, function.__kwdefaults__, *_closed_over(function)]
        if not users:
            return self._each([code, *reached])

        instructions = [step for inner in _nested(code) for step in dis.get_instructions(inner)]
        self.imports |= {step.argval for step in instructions if step.opname == "IMPORT_NAME"} - {""}
        read = {step.argval for step in instructions if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        reached += [scope[name] for name in sorted(read & scope.keys())]
        names = sorted({name for inner in _nested(code) for name in inner.co_names})
        for value in reached:  # which grows, to follow `package.module.name`
            if isinstance(value, ModuleType) and self._visit(value.__name__):
                members = [vars(value)[name] for name in names if name in vars(value)]
                modules = {id(earlier) for earlier in reached if type(earlier) is ModuleType}
                reached += [member for member in members if id(member) not in modules]
        return self._each([code, vars(function), *reached])

    def _class(self, kind: type) -> list[Any]:
        users = self._visit(kind.__module__)
        ours = _is_ours(kind.__module__)
        if ours and issubclass(kind, Model) and "name" in vars(kind):
            # A built-in model, or the adapter around the user's `definition` of one in the simple form.
            return ["model", kind.name, self._of(getattr(kind, "definition", None))]
        made_at_run_time = getattr(sys.modules.get(kind.__module__), kind.__name__, None) is not kind
        if not users and not (ours and made_at_run_time):
            return [_lasting_name(kind.__module__), kind.__qualname__]
        members = {name: member for name, member in sorted(vars(kind).items()) if name not in _BOOKKEEPING}
        return [kind.__name__, *self._each([kind.__bases__, members])]

    def _object(self, value: Any) -> list[Any]:
        kind = type(value)
        package = kind.__module__.partition(".")[0]
        if isinstance(value, Monitor) and _is_ours(value.source):
            self._visit(value.source)
            return ["monitor", value.name]
        if package in OWN_PACKAGES and dataclasses.is_dataclass(value):
            return [self._of(kind), *self._fields(value)]
        if isinstance(value, property):
            return self._each([value.fget, value.fset])
        if isinstance(value, functools.cached_property):
            return [self._of(value.func)]
        if package in (*OWN_PACKAGES, "numba", "functools", "builtins") and hasattr(value, "__wrapped__"):
            # A compiled or cached function, or a static or class method.
            return self._each([value.__wrapped__, getattr(value, "__dict__", {}).get("targetoptions")])
        reduce = copyreg.dispatch_table.get(kind)
        reduced = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [getattr(value, "__module__", None), reduced]
        return self._each(list(part) if isinstance(part, Iterator) else part for part in reduced)

    def _fields(self, value: Any) -> Iterator[tuple[str, str]]:
        """A field that has its default is left out, so that a later release can add one."""
        for field in dataclasses.fields(value):
            digest = self._of(getattr(value, field.name))
            if field.default is dataclasses.MISSING or digest != self._of(field.default):
                yield field.name, digest


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _closed_over(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            yield cell.cell_contents
