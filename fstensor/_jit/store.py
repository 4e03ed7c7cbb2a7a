"""Compiled kernels on disk, under their keys. A file that cannot be read or written costs a compilation."""

import contextlib
import hashlib
import os
import re
import sys
import types
import uuid
from contextvars import ContextVar
from pathlib import Path

from fstensor._jit.keys import Keyed

# Files kept for each function, over all its keys and argument types. The least recently used go first.
_KEPT = 48
_CHECKSUM = hashlib.sha256().digest_size

# Where this process has failed to save a kernel.
unwritable: set[Path] = set()
# While this is set, Numba may load a kernel but not compile it.
ONLY_LOAD = ContextVar("only load kernels", default=False)


class NotCompiled(Exception):
    """Neither this process nor the cache has the kernel for these types of argument."""


class CacheFiles:
    """The files of one kernel: one for each `variant`, which names the argument types and the platform."""

    def __init__(self, kernel: Keyed) -> None:
        function = kernel.py_func
        name = re.sub(r"[^\w.]", "", f"{function.__module__}.{function.__name__}", flags=re.ASCII)[-60:]
        self.folders = [root / name for root in _roots(function)]
        self._key = kernel.key

    def is_empty(self) -> bool:
        for folder in self.folders:
            with contextlib.suppress(OSError):
                if any(file.name.startswith(self._key) for file in folder.iterdir()):
                    return False
        return True

    def read(self, variant: str) -> bytes | None:
        for file in self._files(variant):
            with contextlib.suppress(OSError):
                stored = file.read_bytes()
                if hashlib.sha256(stored[_CHECKSUM:]).digest() == stored[:_CHECKSUM]:
                    with contextlib.suppress(OSError):
                        os.utime(file)
                    return stored[_CHECKSUM:]
        return None

    def write(self, variant: str, content: bytes) -> bool:
        """Whether some folder took it."""
        for file in self._files(variant):
            draft = file.with_name(f"{uuid.uuid4().hex[:12]}.draft")
            try:
                file.parent.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(file)
            except OSError:
                with contextlib.suppress(OSError):
                    draft.unlink()
                continue
            with contextlib.suppress(OSError):
                for old in sorted(file.parent.iterdir(), key=lambda it: it.stat().st_mtime)[:-_KEPT]:
                    old.unlink()
            return True
        unwritable.update(folder.parent for folder in self.folders)
        return False

    def _files(self, variant: str) -> list[Path]:
        return [folder / f"{self._key}-{variant}.nbc" for folder in self.folders]


def _roots(function: types.FunctionType) -> list[Path]:
    """`NUMBA_CACHE_DIR` alone if it is set; otherwise beside the source, then in the user's cache folder."""
    numba = sys.modules.get("numba")
    config = getattr(numba, "config", None)
    chosen = os.environ.get("NUMBA_CACHE_DIR") or getattr(config, "CACHE_DIR", "")
    if chosen:
        return [Path(chosen) / "fstensor"]
    source = Path(function.__code__.co_filename)
    roots = [source.parent / "__pycache__" / "kernels"] if os.path.isfile(source) else []  # noqa: PTH113
    with contextlib.suppress(RuntimeError):  # no home folder
        roots.append(_user_cache() / "fstensor")
    return roots


def _user_cache() -> Path:
    if chosen := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
