"""What must be unchanged for a study's finished blocks to be its own: its name, and the files of its code."""

import contextlib
import functools
import hashlib
import importlib.util
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from fstensor.dataset.code import Code, is_users
from fstensor.dataset.tasks import fingerprint


def study_name(variables: Mapping[str, xr.Variable]) -> str:
    """Dask's names cover the data, the options, the version, and the user's code as it was loaded."""
    return fingerprint([(name, one.dims, one.data.name, one.data.chunks) for name, one in variables.items()])


class Sources:
    """The modules that tasks may run: those of the packages that they name and, if they run any code of the
    user's, all of the user's. An import can hide behind any call, so no narrower choice is safe."""

    def __init__(self, tasks: Any) -> None:
        code = Code(tasks)
        self._packages, self._users = code.packages - sys.stdlib_module_names, code.has_users
        self._seen: set[str] = set()
        self.files: dict[str, list[str]] = {}  # module: its file and that file's digest
        for name in code.imports - set(sys.modules):  # on a cluster, only the workers come to load these
            for module, file in _unloaded(name):
                self._note(module, file)

    def update(self) -> bool:
        """Take in the modules that have been loaded since the last call, and say if there were any."""
        count, new = len(self.files), sys.modules.copy().keys() - self._seen
        self._seen |= new
        for name in new - {"__main__", "__mp_main__"}:  # a script's own functions are in the study's name
            self._note(name, _file_of(name))
        return len(self.files) > count

    def _note(self, name: str, file: str | None) -> None:
        if file and (name.partition(".")[0] in self._packages or (self._users and is_users(name, file))):
            self.files.setdefault(name, [file, _digest(file)])


def unchanged(files: Mapping[str, list[str]]) -> bool:
    return all(_digest(_file_of(name) or file) == digest for name, (file, digest) in files.items())


def _file_of(module: str) -> str | None:
    # Through its dictionary, since asking a lazy module for an attribute would load it.
    with contextlib.suppress(KeyError, AttributeError):
        file = object.__getattribute__(sys.modules[module], "__dict__")["__file__"]
        return file if isinstance(file, str) else None
    return None


def _unloaded(name: str) -> list[tuple[str, str]]:
    """The file of a module of the user's, or all those of such a package. Nothing is imported."""
    top = name.partition(".")[0]
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return []
    if spec is None or not spec.submodule_search_locations:
        return [(top, spec.origin)] if spec and spec.has_location and spec.origin else []
    folders = [Path(folder) for folder in spec.submodule_search_locations if is_users(top, folder)]
    return [(f"{top}.{file.relative_to(at)}", str(file)) for at in folders for file in at.rglob("*.py")]


def _digest(file: str) -> str:
    try:
        status = Path(file).stat()
        return _digest_of_version(file, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:  # as inside a zip file
        return ""


@functools.cache
def _digest_of_version(file: str, *version: int) -> str:
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()[:16]
