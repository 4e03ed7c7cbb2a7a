"""Putting a new file in the place of an old one in one step, or else leaving the old one as it was.

The file is built in a locked staging folder beside its target. Every error names the user's own path.
"""

import contextlib
import errno
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fstensor.archive.checkpoints import studies_in
from fstensor.archive.files import close_handles_of, contents_of, staging_folder
from fstensor.dataset.xarray_internals import NETCDF_LOCK
from fstensor.errors import ArchiveError

UNFINISHED = "archive.nc"
# Seconds between tries at replacing a file that is in use, as it briefly is by a virus scanner.
_PAUSES = (0, 0.05, 0.2, 0.75)


class ComputationError(Exception):
    """Carries an error of the computation through `staged`, which would take it for one of the disk."""


@contextlib.contextmanager
def staged(path: Path, known: set[Any] | None = None) -> Iterator[Path]:
    """A folder in which to write the file `UNFINISHED`, which takes the place of `path` if all goes well.

    Its folders named `study-*` hold finished work. They outlive a failure, and are removed on success.

    Args:
        known: If what is written was read from `path`, the `contents_of` it that may be replaced. Those of
            the new file are added.
    """
    try:
        target = _checked_target(path)
        with _staging(target, path) as folder:
            _require_unchanged(target, known, path)
            yield folder
            _require_unchanged(target, known, path)  # other programs do not heed the lock
            if known is not None:
                known.add(contents_of(folder / UNFINISHED))
            _put_in_place(folder, target)
        return
    except ComputationError as carried:
        failure = carried.args[0]
    except ArchiveError:
        raise
    except (OSError, RuntimeError) as error:
        raise ArchiveError(
            f"Cannot save to {path}: {_reason(error)}. Any earlier file there is untouched."
        ) from error
    raise failure


def tidy_after(path: Path) -> None:
    """Remove the staging folder of a save that was killed just after it had put this archive in place."""
    target = Path(os.path.realpath(path))
    if not staging_folder(target).is_dir():
        return
    with contextlib.suppress(OSError), _staging(target, path) as folder:
        for study in studies_in(folder):
            if study.stat().st_mtime_ns <= target.stat().st_mtime_ns:  # later blocks are a later save's
                shutil.rmtree(study)


def _require_unchanged(target: Path, known: set[Any] | None, shown: Path) -> None:
    if known is not None and contents_of(target) not in {*known, None}:
        raise ArchiveError(
            f"Cannot save to {shown}: it has been replaced or changed since this Dataset was opened from it, "
            "and what was written there would be lost. Open it again and repeat the change, or save to "
            "another path."
        )


def _reason(error: Exception) -> str:
    if not isinstance(error, OSError):  # netCDF does not say why a write failed
        guess = ", most likely because the disk is full" if str(error).startswith("NetCDF") else ""
        return f"writing failed{guess} ({error})"
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    if full:
        return f"the disk is full or a quota is used up ({error.strerror})"
    return error.strerror or str(error)  # the whole message would name a file in the staging folder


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


@contextlib.contextmanager
def _staging(target: Path, shown: Path) -> Iterator[Path]:
    """A locked folder beside the target. It outlives the call only while it holds finished blocks."""
    folder = staging_folder(target)
    lock = _locked(folder, shown)
    try:
        (folder / UNFINISHED).unlink(missing_ok=True)
        yield folder
    finally:
        with contextlib.suppress(OSError):
            os.truncate(folder / UNFINISHED, 0)  # after a failed write HDF5 keeps the file, and its space
            (folder / UNFINISHED).unlink()
        # Only its holder may remove the lock. Windows refuses, and there the release does it.
        with contextlib.suppress(OSError):
            (folder / "lock").unlink()
        lock.release()
        with contextlib.suppress(OSError):  # it is not empty if blocks remain, or the next save has begun
            folder.rmdir()


def _locked(folder: Path, shown: Path) -> Any:
    import filelock

    lock = filelock.FileLock(folder / "lock")
    if folder.is_file():
        raise ArchiveError(f"Cannot save to {shown}: the file {folder.name} is in the way.")
    for _ in range(3):
        # The last save may remove the folder at any moment, even between the two steps of `mkdir`.
        with contextlib.suppress(FileNotFoundError, FileExistsError, filelock.Timeout):
            folder.mkdir(exist_ok=True)
            lock.acquire(blocking=False)
            return lock
    raise ArchiveError(f"Cannot save to {shown}: another save to it is under way.")


def _put_in_place(folder: Path, target: Path) -> None:
    """Put the finished archive in the target's place, in one step."""
    written = folder / UNFINISHED
    with written.open("rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, written)
    try:
        written.replace(target)
    except PermissionError:
        _replace_file_in_use(written, target)
    finally:
        if not written.exists():  # it is in place, whatever interrupts from here on
            for study in studies_in(folder):
                shutil.rmtree(study, ignore_errors=True)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        parent = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(parent)
        finally:
            os.close(parent)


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
