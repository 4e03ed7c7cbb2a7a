"""`ds.fs.save`: atomic, streamed and resumable.

The archive is built in a locked staging folder beside its target, read back, and renamed into place.
"""

import contextlib
import errno
import os
import shutil
import time
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor._jit import Array
from fstensor.archive.checkpoints import Checkpoints, SourceFiles, studies_in, study_name
from fstensor.archive.encoding import Unstorable
from fstensor.archive.files import as_path, close_handles_of, staging_folder
from fstensor.archive.manifest import Layout, layout_of
from fstensor.archive.open import open_archive
from fstensor.archive.writer import write_netcdf
from fstensor.dataset.provenance import agree
from fstensor.dataset.stream import Piece, Stream, parts_of, progress_bar
from fstensor.dataset.xarray_internals import NETCDF_LOCK
from fstensor.errors import ArchiveError

_UNFINISHED = "archive.nc"
_SPARE_BYTES = 2**20
# Seconds between tries at replacing a file that is in use, as it briefly is by a virus scanner.
_PAUSES = (0, 0.05, 0.2, 0.75)


class _ComputationError(Exception):
    """Carries an error of the computation past the handler for errors of the disk."""


def save(ds: xr.Dataset, path: str | os.PathLike[str]) -> Path:
    given = as_path(path, "save to")
    try:
        layout = layout_of(ds)
    except Unstorable as error:
        raise ArchiveError(f"Cannot save to {given}: {error}.") from None
    try:
        target = _checked_target(given)
        with _staging(target) as folder:
            _write(layout, folder, given)
            _read_back(folder / _UNFINISHED)
            _put_in_place(folder, target)
        return given
    except _ComputationError as carried:
        failure = carried.args[0]
    except ArchiveError:
        raise
    except (OSError, RuntimeError) as error:
        raise ArchiveError(
            f"Cannot save to {given}: {_reason(error)}. Any earlier file there is untouched."
        ) from error
    raise failure


def _reason(error: Exception) -> str:
    if not isinstance(error, OSError):  # netCDF does not say why a write failed
        guess = ", most likely because the disk is full" if str(error).startswith("NetCDF") else ""
        return f"writing failed{guess} ({error})"
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return f"the disk is full or a quota is used up ({error.strerror})" if full else str(error)


def _checked_target(given: Path) -> Path:
    target = Path(os.path.realpath(given))
    if not target.parent.is_dir():
        raise ArchiveError(f"Cannot save to {given}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise ArchiveError(
            f"Cannot save to {given}: it is a {'folder' if target.is_dir() else 'device or pipe'}."
        )
    if target.exists() and not os.access(target, os.W_OK):  # a rename would replace it all the same
        raise ArchiveError(f"Cannot save to {given}: the file there is write-protected.")
    return target


def _write(layout: Layout, folder: Path, shown: Path) -> None:
    """Compute the parts that have no checkpoint, and write them all. `shown` is the user's path."""
    stream = Stream(layout.streamed)
    parts = parts_of(layout.streamed)
    n_hypotheses = max((variable.sizes.get("lam", 1) for variable in layout.streamed.values()), default=1)
    checkpoints = None
    finished = set()
    # One part per λ is an analysis without replicates, which is not worth keeping twice.
    if stream.computes and len(parts) > n_hypotheses:
        # The first part has every variable in it, and the last has the simulation.
        sources = SourceFiles(stream.tasks([*parts[0], *parts[-1]]))
        checkpoints = Checkpoints(folder, study_name(layout.streamed), sources)
        finished = _finished_parts(stream, parts, checkpoints, layout)
    waiting = [part for number, part in enumerate(parts) if number not in finished]
    checkpoint_bytes = sum(piece.nbytes for part in waiting for piece in part) if checkpoints else 0
    _check_room(folder, layout.nbytes, checkpoint_bytes, shown)

    def in_order(fresh: Iterator[list[Array]]) -> Iterator[tuple[list[Piece], list[Array]]]:
        for number, part in enumerate(parts):
            if checkpoints and number in finished:
                yield part, checkpoints.get(number, part) or _recomputed(stream, part)
                continue
            blocks = next(fresh)
            if checkpoints:
                checkpoints.put(number, blocks)
            yield part, blocks
            bar.update()

    with (
        progress_bar(f"Saving {shown.name}", len(parts), len(finished)) as bar,
        contextlib.closing(_computed(stream, waiting)) as results,
    ):
        write_netcdf(folder / _UNFINISHED, layout, in_order(results))


def _finished_parts(
    stream: Stream, parts: list[list[Piece]], checkpoints: Checkpoints, layout: Layout
) -> set[int]:
    """The numbers of the parts that an earlier call left, and that may be used.

    No name covers all that code reads, so the last of each kind is computed again as a test. A kind is a λ
    with its observed data, or with its simulated replicates.
    """
    by_kind: dict[tuple[int, bool], list[int]] = {}
    for number, (piece, *_) in enumerate(parts):
        if checkpoints.holds(number):
            region = dict(zip(layout.streamed[str(piece.name)].dims, piece.region, strict=True))
            hypothesis = region["lam"].start if "lam" in region else 0
            is_observed = region.get("replicate") == slice(0, 1)
            by_kind.setdefault((hypothesis, is_observed), []).append(number)
    # Where one part is all that there is of a kind, to test it would be to compute it.
    runs = [numbers for numbers in by_kind.values() if len(numbers) > 1]
    if all(_last_agrees(stream, parts, checkpoints, numbers) for numbers in runs):
        return {number for numbers in runs for number in numbers}
    checkpoints.clear()
    return set()


def _last_agrees(
    stream: Stream, parts: list[list[Piece]], checkpoints: Checkpoints, numbers: list[int]
) -> bool:
    for number in reversed(numbers):
        stored = checkpoints.get(number, parts[number])
        if stored:
            return all(map(_same, stored, _recomputed(stream, parts[number])))
    return True  # none can be read, so none will be used


def _computed(stream: Stream, parts: Sequence[Sequence[Piece]]) -> Generator[list[Array], None, None]:
    try:
        yield from stream.compute(parts)
    except Exception as error:
        raise _ComputationError(error) from None


def _recomputed(stream: Stream, part: Sequence[Piece]) -> list[Array]:
    (blocks,) = _computed(stream, [part])
    return blocks


def _same(stored: Array, fresh: Array) -> bool:
    """Another machine may round differently."""
    return agree(fresh, stored, 1e-9) if stored.dtype.kind == "f" else np.array_equal(stored, fresh)


def _check_room(folder: Path, archive: int, checkpoints: int, shown: Path) -> None:
    """`archive` and `checkpoints` are sizes in bytes."""
    needed = archive + checkpoints + _SPARE_BYTES
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise ArchiveError(
            f"Not enough disk space to save {shown}: it needs {format_bytes(needed)} while it is written "
            f"(at most {format_bytes(archive)} at the end), and {format_bytes(free)} is free."
        )


def _read_back(written: Path) -> None:
    """A file that does not open must not replace one that does."""
    try:
        open_archive(written).close()
    except ArchiveError as error:
        raise OSError(f"what was written cannot be read back: {str(error).rstrip('.')}") from error


@contextlib.contextmanager
def _staging(target: Path) -> Iterator[Path]:
    """A locked folder beside the target. It outlives the call only while it holds finished blocks."""
    folder = staging_folder(target)
    lock = _locked(folder, target)
    try:
        (folder / _UNFINISHED).unlink(missing_ok=True)
        yield folder
    finally:
        with contextlib.suppress(OSError):
            os.truncate(folder / _UNFINISHED, 0)  # after a failed write HDF5 keeps the file, and its space
            (folder / _UNFINISHED).unlink()
        # Only its holder may remove the lock. Windows refuses, and there the release does it.
        with contextlib.suppress(OSError):
            (folder / "lock").unlink()
        lock.release()
        with contextlib.suppress(OSError):  # it is not empty if blocks remain, or the next save has begun
            folder.rmdir()


def _locked(folder: Path, target: Path) -> Any:
    import filelock

    lock = filelock.FileLock(folder / "lock")
    if folder.is_file():
        raise ArchiveError(f"Cannot save to {target}: the file {folder.name} is in the way.")
    for _ in range(3):
        # The last save may remove the folder at any moment, even between the two steps of `mkdir`.
        with contextlib.suppress(FileNotFoundError, FileExistsError, filelock.Timeout):
            folder.mkdir(exist_ok=True)
            lock.acquire(blocking=False)
            return lock
    raise ArchiveError(f"Cannot save to {target}: another save to it is under way.")


def _put_in_place(folder: Path, target: Path) -> None:
    """Put the finished archive in the target's place, in one step."""
    written = folder / _UNFINISHED
    with written.open("rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, written)
    try:
        written.replace(target)
    except PermissionError:
        _replace_file_in_use(written, target)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        parent = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(parent)
        finally:
            os.close(parent)
    for study in studies_in(folder):
        shutil.rmtree(study, ignore_errors=True)


def _replace_file_in_use(written: Path, target: Path) -> None:
    """Windows replaces no file that is open, so this process closes it first."""
    for pause in _PAUSES:
        time.sleep(pause)
        with NETCDF_LOCK, contextlib.suppress(PermissionError):
            close_handles_of(target)
            written.replace(target)
            return
    raise OSError(
        "the file there is open in another program or through xarray.open_dataset, or is not yours to "
        "replace. Close it and make the same call, which keeps a study's finished blocks"
    )
