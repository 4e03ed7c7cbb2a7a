"""A name for a study that changes whenever its numbers could, so that only its own blocks are resumed."""

import contextlib
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import xarray as xr

from fstensor.tensor.graph import fingerprint
from fstensor.tensor.monitor import LIVE

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def study_name(variables: Mapping[str, xr.Variable]) -> str:
    """Dask's names cover the data, the options and the version, but not code that is imported by name."""
    recipe = [(name, found.dims, found.data.name, found.data.chunks) for name, found in variables.items()]
    monitors = [found.encoding[LIVE][0] for found in variables.values() if LIVE in found.encoding]
    files = {file for monitor in monitors for file in _source_files(monitor.function)}
    return fingerprint(recipe, sorted(fingerprint(_contents(file)) for file in files))


def _source_files(function: Any) -> set[str]:
    """The function's module and, in turn, what that uses of its own package and of the user's modules."""
    home = _module_of(function)
    package = home.__name__.partition(".")[0] if home else ""
    files: set[str] = set()
    # A script's own functions travel by value, so Dask's names cover them.
    waiting: list[Iterable[Any]] = [[function, *getattr(function, "__globals__", {}).values()]]
    while waiting:
        for module in filter(None, map(_module_of, waiting.pop())):
            top, file = module.__name__.partition(".")[0], vars(module).get("__file__")
            if not isinstance(file, str) or file in files or top in ("fstensor", "__main__"):
                continue
            if top == package or not file.startswith(_LIBRARIES):
                files.add(file)
                waiting.append(list(vars(module).values()))
    return files


def _module_of(value: Any) -> ModuleType | None:
    if isinstance(value, ModuleType):
        return value
    name = getattr(value, "__module__", None) if callable(value) else None
    return sys.modules.get(name) if isinstance(name, str) else None


def _contents(file: str) -> bytes:
    with contextlib.suppress(OSError):  # as inside a zip file
        return Path(file).read_bytes()
    return b""
