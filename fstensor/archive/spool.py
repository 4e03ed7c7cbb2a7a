"""Finished blocks, kept beside the archive until all are done, so that a save can be resumed.

An HDF5 file that was being written when its process died cannot be trusted. These files can: each appears
by an atomic rename, and holds the bytes of its blocks and then their checksum.
"""

import shutil
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fstensor.engine.compiling import Array
from fstensor.tensor.stream import Piece


def folder_beside(archive: Path) -> Path:
    return archive.with_name(f"{archive.name}.partial")


class Spool:
    """The blocks of `study` inside `root`. Those of any other study there are removed."""

    def __init__(self, root: Path, study: str) -> None:
        self._folder = root / f"study-{study}"
        for other in root.glob("study-*"):
            if other != self._folder:
                shutil.rmtree(other)
        self._folder.mkdir(exist_ok=True)

    def holds(self, number: int) -> bool:
        return self._path(number).exists()

    def put(self, number: int, blocks: list[Array]) -> None:
        unfinished, crc = self._folder / "unfinished", number
        try:
            with unfinished.open("wb") as file:
                for block in blocks:
                    file.write(data := _bytes_of(np.ascontiguousarray(block)))
                    crc = zlib.crc32(data, crc)
                file.write(crc.to_bytes(4, "little"))
            unfinished.replace(self._path(number))
        finally:
            unfinished.unlink(missing_ok=True)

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
        shutil.rmtree(self._folder)
        self._folder.mkdir()

    def _path(self, number: int) -> Path:
        return self._folder / f"{number}.blocks"


def _bytes_of(block: Array) -> memoryview:
    return block.reshape(-1).view(np.uint8).data
