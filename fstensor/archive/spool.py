"""Finished blocks, kept beside the archive until all are done, so that a save can be resumed.

An HDF5 file that was being written when its process died cannot be trusted. These files can: each appears
by an atomic rename, and holds the bytes of its blocks and then their checksum.
"""

import contextlib
import json
import shutil
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fstensor._jit import Array
from fstensor.archive.identity import Sources, unchanged
from fstensor.dataset.stream import Piece


def studies_in(root: Path) -> list[Path]:
    return list(root.glob("study-*"))


class Spool:
    """The blocks of `study` inside `root`. Those of any other study, or of other code, are removed."""

    def __init__(self, root: Path, study: str, sources: Sources) -> None:
        self._folder, self._sources = root / f"study-{study}", sources
        self._code = self._folder / "code.json"
        for other in studies_in(root):
            if other != self._folder or not self._has_same_code():
                shutil.rmtree(other)
        sources.update()

    def holds(self, number: int) -> bool:
        return self._path(number).exists()

    def put(self, number: int, blocks: list[Array]) -> None:
        unfinished, crc = self._folder / "unfinished", number
        self._folder.mkdir(exist_ok=True)
        try:
            if self._sources.update() or not self._code.exists():
                unfinished.write_text(json.dumps(self._sources.files))
                unfinished.replace(self._code)
            with unfinished.open("wb") as file:
                for block in blocks:
                    file.write(data := _bytes_of(np.ascontiguousarray(block)))
                    crc = zlib.crc32(data, crc)
                file.write(crc.to_bytes(4, "little"))
            unfinished.replace(self._path(number))
        finally:
            unfinished.unlink(missing_ok=True)
            if not self.holds(number) and not any(self._folder.glob("*.blocks")):
                self.clear()

    def get(self, number: int, part: Sequence[Piece]) -> list[Array] | None:
        """None if the file is missing or damaged."""
        blocks, crc = [np.empty(piece.shape, piece.dtype) for piece in part], number
        try:
            with self._path(number).open("rb") as file:
                for block in blocks:
                    file.readinto(data := _bytes_of(block))
                    crc = zlib.crc32(data, crc)
                return blocks if file.read() == crc.to_bytes(4, "little") else None
        except OSError:
            return None

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _has_same_code(self) -> bool:
        with contextlib.suppress(OSError, ValueError, AttributeError, TypeError):
            if unchanged(files := json.loads(self._code.read_text())):
                self._sources.files |= files  # among them are those that only the finished blocks loaded
                return True
        return False

    def _path(self, number: int) -> Path:
        return self._folder / f"{number}.blocks"


def _bytes_of(block: Array) -> memoryview:
    return block.reshape(-1).view(np.uint8).data
