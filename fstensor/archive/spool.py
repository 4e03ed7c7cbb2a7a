"""Finished blocks, kept beside the archive until all are done, so that a save can be resumed.

An HDF5 file that was being written when its process died cannot be trusted. These files can: each appears
by an atomic rename, and carries a checksum.
"""

import shutil
import zipfile
from pathlib import Path

import numpy as np

from fstensor.engine.compiling import Array


class Spool:
    """The folder `study` inside `root`. Whatever else is in `root` belongs to another study and is removed."""

    def __init__(self, root: Path, study: str) -> None:
        self._folder = root / study
        for other in root.glob("study-*"):
            if other != self._folder:
                shutil.rmtree(other)
        self._folder.mkdir(exist_ok=True)

    def holds(self, part: int) -> bool:
        return self._path(part).exists()

    def put(self, part: int, blocks: list[Array]) -> None:
        unfinished = self._folder / "unfinished.npz"
        np.savez(unfinished, *blocks)
        unfinished.replace(self._path(part))

    def get(self, part: int) -> list[Array] | None:
        """None if the file is damaged."""
        try:
            with self._path(part).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                return [stored[f"arr_{number}"] for number in range(len(stored))]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def clear(self) -> None:
        shutil.rmtree(self._folder)
        self._folder.mkdir()

    def _path(self, part: int) -> Path:
        return self._folder / f"{part}.npz"
