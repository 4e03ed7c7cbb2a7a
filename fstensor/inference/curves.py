"""A monitored variable as curves along the search, and its values across replicates in bounded memory.

Blocks arrive by replicate, but ranks and quantiles are taken by step. So the values are transposed through
a temporary file, and read back a few steps at a time.
"""

import io
import math
import shutil
import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from typing import IO, Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor._jit import Array
from fstensor._jit.progress import progress_bar
from fstensor.dataset.graph import block_bytes
from fstensor.dataset.monitor import with_variable
from fstensor.dataset.provenance import is_along_search, outputs_among
from fstensor.dataset.replicates import BAND_OF
from fstensor.dataset.schema import SLICEABLE, State
from fstensor.dataset.simulate import band_variables
from fstensor.dataset.stream import Stream, parts_of
from fstensor.errors import InputError
from fstensor.inference.blocks import as_slice


def curves(ds: xr.Dataset, wanted: Any) -> tuple[State, str, xr.Variable]:
    """The Dataset's state, the variable's name, and the variable as (lam, m, further dimensions, replicate).

    Its monitor is added if need be, and a dimension that slicing took has length 1.
    """
    ds, name = with_variable(ds, wanted)
    variable = ds.variables[name]
    if not is_along_search(ds, variable) or variable.dtype.kind not in "fiub":
        raise InputError(
            f"{name!r} is not a number monitored along the search: its dimensions are {variable.dims}."
        )
    whole = variable.set_dims(
        ("lam", "m", *(dim for dim in variable.dims if dim not in SLICEABLE), "replicate")
    )
    whole.attrs = dict(variable.attrs)
    return State(ds), name, whole


def band_subject(state: State, name: str) -> str:
    """What ties the variables of `ds.fs.bands` to this one: its monitor's output, with these options."""
    attrs = state.ds.variables[name].attrs
    output = outputs_among(state, [name], quickly=True).get(name, "")
    options = attrs.get("monitor_options", attrs.get("monitor_options_text", ""))
    return f"{output}, from the monitor {attrs.get('monitor')} with the options {options}"


def stored_bands(state: State, name: str) -> dict[str, xr.DataArray]:
    """What `ds.fs.bands` has kept of a variable, by part, such as "envelope"; nothing if it is changed."""
    candidates = [state.ds[key] for key in band_variables(state.ds)]
    subject = band_subject(state, name) if candidates else ""
    return {band.attrs["band_part"]: band for band in candidates if band.attrs[BAND_OF] == subject}


def select_replicates(variable: xr.Variable, kept: Array) -> xr.Variable:
    """The replicates in the mask `kept`."""
    return variable[..., as_slice(np.flatnonzero(kept))]


def settled_step(state: State) -> int:
    """The step from which statistics have enough degrees of freedom to be read: p + 2v + 8, or half of n."""
    attrs = state.ds.attrs
    return int(min(attrs["n_terms"] + 2 * attrs["n_responses"] + 8, state.n // 2 + 1))


class Samples:
    """The matrix (cell, replicate) of one λ, where a cell is a step and a label of any other dimension."""

    def __init__(self, file: IO[bytes], cells: int, replicates: int) -> None:
        self._file = file
        self.cells = cells
        self.replicates = replicates

    def write(self, cells: Array, first_replicate: int, values: Array) -> None:
        """Store the values (cell, replicate) of these cells and of a run of replicates."""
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


def samples_by_lam(variable: xr.Variable, description: str) -> Generator[Samples, None, None]:
    """The samples of each λ of a variable (lam, ..., replicate). Each is valid until the next comes."""
    shape = variable.shape[1:-1]
    replicates = variable.shape[-1]
    cells = np.arange(math.prod(shape)).reshape(shape)
    variables = {"values": variable.chunk({"lam": 1})}
    parts = parts_of(variables)
    stream = Stream(variables)
    with progress_bar(description, len(parts)) as bar:
        for hypothesis in range(variable.shape[0]):
            of_lam = [part for part in parts if part[0].region[0].start == hypothesis]
            with _scratch(8 * cells.size * replicates) as file, closing(stream.compute(of_lam)) as results:
                samples = Samples(file, cells.size, replicates)
                for part, blocks in zip(of_lam, results, strict=True):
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
    free = shutil.disk_usage(tempfile.gettempdir()).free
    if free < nbytes:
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
