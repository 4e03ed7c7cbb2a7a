"""Checkpoints: finished blocks, kept beside the archive until all are done, so that a save can be resumed.

An HDF5 file that was being written when its process died cannot be trusted. These files can: each appears
by an atomic rename, and holds the blocks of one part and then their checksum. They are used again only if
the study has the same name, its code's files are unchanged, and a few are computed again alike.
"""

import contextlib
import functools
import hashlib
import importlib.util
import json
import shutil
import sys
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.digests import CodeDigest, is_users
from fstensor.dataset.stream import Piece
from fstensor.dataset.tasks import fingerprint


def studies_in(root: Path) -> list[Path]:
    """The folders of checkpoints in a staging folder."""
    return list(root.glob("study-*"))


def study_name(variables: Mapping[str, xr.Variable]) -> str:
    """Dask's names cover the data, the options, the version, and the user's code as it was loaded."""
    return fingerprint([(name, v.dims, v.data.name, v.data.chunks) for name, v in variables.items()])


class Checkpoints:
    """The finished parts of `study`, by number. Those in `root` of any other study or code are removed."""

    def __init__(self, root: Path, study: str, sources: "SourceFiles") -> None:
        self._folder = root / f"study-{study}"
        self._sources = sources
        self._listing = self._folder / "code.json"
        for other in studies_in(root):
            if other != self._folder or not self._has_same_code():
                shutil.rmtree(other)
        sources.update()

    def holds(self, number: int) -> bool:
        return self._path(number).exists()

    def put(self, number: int, blocks: list[Array]) -> None:
        unfinished = self._folder / "unfinished"
        crc = number
        self._folder.mkdir(exist_ok=True)
        try:
            if self._sources.update() or not self._listing.exists():
                unfinished.write_text(json.dumps(self._sources.files))
                unfinished.replace(self._listing)
            with unfinished.open("wb") as file:
                for block in blocks:
                    data = _bytes_of(np.ascontiguousarray(block))
                    file.write(data)
                    crc = zlib.crc32(data, crc)
                file.write(crc.to_bytes(4, "little"))
            unfinished.replace(self._path(number))
        finally:
            unfinished.unlink(missing_ok=True)
            if not self.holds(number) and not any(self._folder.glob("*.blocks")):
                self.clear()

    def get(self, number: int, part: Sequence[Piece]) -> list[Array] | None:
        """None if the file is missing or damaged."""
        blocks = [np.empty(piece.shape, piece.dtype) for piece in part]
        crc = number
        try:
            with self._path(number).open("rb") as file:
                for block in blocks:
                    data = _bytes_of(block)
                    file.readinto(data)
                    crc = zlib.crc32(data, crc)
                return blocks if file.read() == crc.to_bytes(4, "little") else None
        except OSError:
            return None

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _has_same_code(self) -> bool:
        with contextlib.suppress(OSError, ValueError, AttributeError, TypeError):
            files = json.loads(self._listing.read_text())
            if _are_unchanged(files):
                self._sources.files |= files  # among them are those that only the finished blocks loaded
                return True
        return False

    def _path(self, number: int) -> Path:
        return self._folder / f"{number}.blocks"


def _bytes_of(block: Array) -> memoryview:
    return block.reshape(-1).view(np.uint8).data


class SourceFiles:
    """The files of the modules that tasks may run, each with its digest.

    They are those of the packages that the tasks name and, if the tasks run any code of the user's, all of
    the user's. An import can hide behind any call, so no narrower choice is safe.
    """

    def __init__(self, tasks: Any) -> None:
        code = CodeDigest(tasks)
        self._packages = code.packages - sys.stdlib_module_names
        self._users = code.has_users
        self._seen: set[str] = set()
        self.files: dict[str, list[str]] = {}  # module: its file and that file's digest
        for name in code.imports - set(sys.modules):  # on a cluster, only the workers come to load these
            for module, file in _source_files(name):
                self._note(module, file)

    def update(self) -> bool:
        """Take in the modules that have been loaded since the last call, and say if there were any."""
        count = len(self.files)
        new = sys.modules.copy().keys() - self._seen
        self._seen |= new
        for name in new - {"__main__", "__mp_main__"}:  # a script's own functions are in the study's name
            self._note(name, _file_of(name))
        return len(self.files) > count

    def _note(self, name: str, file: str | None) -> None:
        if file and (name.partition(".")[0] in self._packages or (self._users and is_users(name, file))):
            self.files.setdefault(name, [file, _file_digest(file)])


def digests_of_modules(names: Iterable[str]) -> list[str]:
    """The digests of the files of those of these modules that are the user's, loaded or not."""
    files = {file for name in names for module, file in _source_files(name) if is_users(module, file)}
    return sorted(map(_file_digest, files))


def _are_unchanged(files: Mapping[str, list[str]]) -> bool:
    return all(_file_digest(_file_of(name) or file) == digest for name, (file, digest) in files.items())


def _file_of(module: str) -> str | None:
    # Through its dictionary, since asking a lazy module for an attribute would load it.
    with contextlib.suppress(KeyError, AttributeError):
        file = object.__getattribute__(sys.modules[module], "__dict__")["__file__"]
        return file if isinstance(file, str) else None
    return None


def _source_files(name: str) -> list[tuple[str, str]]:
    """The file of a module of the user's, or all those of such a package. Nothing is imported."""
    top = name.partition(".")[0]
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return []
    if spec is None or not spec.submodule_search_locations:
        return [(top, spec.origin)] if spec and spec.has_location and spec.origin else []
    folders = [Path(folder) for folder in spec.submodule_search_locations if is_users(top, folder)]
    return [(f"{top}.{file.relative_to(root)}", str(file)) for root in folders for file in root.rglob("*.py")]


def _file_digest(file: str) -> str:
    try:
        status = Path(file).stat()
        return _digest_of_version(file, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:  # as inside a zip file
        return ""


@functools.cache
def _digest_of_version(file: str, *version: int) -> str:
    """`version` is only for the cache."""
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()[:16]
