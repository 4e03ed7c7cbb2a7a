"""A monitor's values across replicates, one step at a time, in bounded memory.

Blocks arrive by replicate, but ranks and quantiles are taken by step. So the values are transposed
through a temporary file, and read back a few steps at a time.
"""

import io
import math
import shutil
import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from typing import IO

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor._jit import Array
from fstensor.dataset.graph import block_bytes
from fstensor.dataset.stream import Stream, parts_of, progress_bar
from fstensor.errors import InputError


class Samples:
    """The matrix (cell, replicate) of one λ, where a cell is a step and a label of any other dimension."""

    def __init__(self, file: IO[bytes], cells: int, replicates: int) -> None:
        self._file, self.cells, self.replicates = file, cells, replicates

    def write(self, cells: Array, first_replicate: int, values: Array) -> None:
        rows = np.ascontiguousarray(values, dtype=np.float64)
        try:
            for cell, row in zip(cells.tolist(), rows, strict=True):
                self._file.seek(8 * (cell * self.replicates + first_replicate))
                self._file.write(row.data)
            self._file.flush()
        except OSError as error:
            raise _no_room(8 * self.cells * self.replicates, f"is full ({error.strerror})") from error

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        """Runs of cells, each with its values."""
        at_once = max(1, block_bytes() // (32 * self.replicates))
        for first in range(0, self.cells, at_once):
            values = np.empty((min(at_once, self.cells - first), self.replicates))
            self._file.seek(8 * first * self.replicates)
            self._file.readinto(values.data)  # type: ignore[attr-defined]
            yield slice(first, first + len(values)), values


def samples_by_lam(found: xr.Variable, description: str) -> Generator[Samples, None, None]:
    """For a variable (lam, ..., replicate). Each result is valid until the next is asked for."""
    shape, replicates = found.shape[1:-1], found.shape[-1]
    cells = np.arange(math.prod(shape)).reshape(shape)
    variables = {"values": found.chunk({"lam": 1})}
    parts, stream = parts_of(variables), Stream(variables)
    with progress_bar(description, len(parts)) as bar:
        for hypothesis in range(found.shape[0]):
            own = [part for part in parts if part[0].region[0].start == hypothesis]
            with _scratch(8 * cells.size * replicates) as file, closing(stream.compute(own)) as results:
                samples = Samples(file, cells.size, replicates)
                for part, blocks in zip(own, results, strict=True):
                    for piece, block in zip(part, blocks, strict=True):
                        rows = cells[piece.region[1:-1]].ravel()
                        samples.write(rows, piece.region[-1].start, block.reshape(len(rows), block.shape[-1]))
                    bar.update()
                yield samples


@contextmanager
def _scratch(nbytes: int) -> Iterator[IO[bytes]]:
    if nbytes <= 2 * block_bytes():
        yield io.BytesIO()
        return
    if (free := shutil.disk_usage(tempfile.gettempdir()).free) < nbytes:
        raise _no_room(nbytes, f"has {format_bytes(free)} free")
    file = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        yield file
    finally:
        with suppress(OSError):  # on a full disk, closing fails again as the write did
            file.close()


def _no_room(nbytes: int, problem: str) -> InputError:
    return InputError(
        f"Exact quantiles of this study need {format_bytes(nbytes)} of scratch space, but "
        f"{tempfile.gettempdir()} {problem}. Set TMPDIR to a larger disk, or select fewer steps."
    )
