"""`ds.fs.save`: atomic, streamed and resumable."""

import contextlib
import errno
import os
import shutil
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor.archive.identity import study_name
from fstensor.archive.layout import Layout, layout_of
from fstensor.archive.open import open_archive
from fstensor.archive.spool import Spool, folder_beside
from fstensor.archive.values import Unstorable
from fstensor.archive.writer import write_netcdf
from fstensor.engine.compiling import Array
from fstensor.errors import ArchiveError
from fstensor.tensor.stream import Piece, Stream, parts_of, progress_bar

_UNFINISHED = "archive.nc"
_SPARE_BYTES = 2**20


class _FromMonitor(Exception):
    """Carries an error of the computation past the handler for errors of the disk."""


def save(ds: xr.Dataset, path: str | os.PathLike[str]) -> Path:
    given = Path(path).expanduser()
    try:
        layout = layout_of(ds)
    except Unstorable as error:
        raise ArchiveError(f"Cannot save to {given}: {error}.") from None
    try:
        target = _target(given)
        with _workshop(target) as folder:
            _write(layout, folder, given)
            _read_back(folder / _UNFINISHED)
            _publish(folder / _UNFINISHED, target)
            for study in folder.glob("study-*"):
                shutil.rmtree(study, ignore_errors=True)
        return given
    except _FromMonitor as carried:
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
        return f"writing failed, most likely because the disk is full ({error})"
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return f"the disk is full or a quota is used up ({error.strerror})" if full else str(error)


def _target(given: Path) -> Path:
    target = given.resolve()
    if not target.parent.is_dir():
        raise ArchiveError(f"Cannot save to {given}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise ArchiveError(
            f"Cannot save to {given}: it is a {'folder' if target.is_dir() else 'device or pipe'}."
        )
    if target.exists() and not os.access(target, os.W_OK):  # a rename would replace it all the same
        raise ArchiveError(f"Cannot save to {given}: the file there is write-protected.")
    return target


@contextlib.contextmanager
def _workshop(target: Path) -> Iterator[Path]:
    """A locked folder beside the target. It outlives the call only while it holds finished blocks."""
    import filelock

    folder = folder_beside(target)
    folder.mkdir(exist_ok=True)
    lock = filelock.FileLock(folder / "lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ArchiveError(f"Cannot save to {target}: another save to it is under way.") from None
    try:
        (folder / _UNFINISHED).unlink(missing_ok=True)
        yield folder
    finally:
        with contextlib.suppress(OSError):
            os.truncate(folder / _UNFINISHED, 0)  # after a failed write HDF5 keeps the file, and its space
            (folder / _UNFINISHED).unlink()
        for study in folder.glob("study-*"):
            with contextlib.suppress(OSError):
                study.rmdir()
        lock.release()
        if not any(folder.glob("study-*")):
            with contextlib.suppress(OSError):
                (folder / "lock").unlink(missing_ok=True)
                folder.rmdir()


def _write(layout: Layout, folder: Path, shown: Path) -> None:
    stream, parts = Stream(layout.streamed), parts_of(layout.streamed)
    spool = Spool(folder, study_name(layout.streamed))
    hypotheses = max((found.sizes.get("lam", 1) for found in layout.streamed.values()), default=1)
    # One part per λ is an analysis without replicates, which is not worth keeping twice.
    resumable = stream.computes and len(parts) > hypotheses
    finished = _finished(stream, parts, spool) if resumable else set()
    waiting = [part for number, part in enumerate(parts) if number not in finished]
    spooled = sum(piece.nbytes for part in waiting for piece in part) if resumable else 0
    _check_room(folder, layout.nbytes, spooled, shown)

    def in_order(fresh: Iterator[list[Array]]) -> Iterator[tuple[list[Piece], list[Array]]]:
        for number, part in enumerate(parts):
            if number in finished:
                yield part, spool.get(number, part) or _again(stream, part)
                continue
            blocks = next(fresh)
            if resumable:
                spool.put(number, blocks)
            yield part, blocks
            bar.update()

    with (
        progress_bar(f"Saving {shown.name}", len(parts), len(finished)) as bar,
        contextlib.closing(_computed(stream, waiting)) as results,
    ):
        write_netcdf(folder / _UNFINISHED, layout, in_order(results))


def _finished(stream: Stream, parts: list[list[Piece]], spool: Spool) -> set[int]:
    """The parts that an earlier call left. No name covers all that a monitor reads, so one is tried again."""
    held = [number for number in range(len(parts)) if spool.holds(number)]
    for number in reversed(held):
        if stored := spool.get(number, parts[number]):
            if all(map(_same, stored, _again(stream, parts[number]))):
                return set(held)
            break
    spool.clear()
    return set()


def _computed(stream: Stream, parts: Sequence[Sequence[Piece]]) -> Generator[list[Array], None, None]:
    try:
        yield from stream.compute(parts)
    except Exception as error:
        raise _FromMonitor(error) from None


def _again(stream: Stream, part: Sequence[Piece]) -> list[Array]:
    (blocks,) = _computed(stream, [part])
    return blocks


def _same(stored: Array, fresh: Array) -> bool:
    """Another machine may round differently."""
    if stored.dtype.kind != "f":
        return np.array_equal(stored, fresh)
    return np.allclose(stored, fresh, rtol=1e-9, atol=0, equal_nan=True)


def _check_room(folder: Path, archive: int, spooled: int, shown: Path) -> None:
    needed, free = archive + spooled + _SPARE_BYTES, shutil.disk_usage(folder).free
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


def _publish(written: Path, target: Path) -> None:
    with written.open("rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, written)
    written.replace(target)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
