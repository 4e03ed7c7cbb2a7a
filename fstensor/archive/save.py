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

from fstensor._jit import Array
from fstensor.archive.identity import Sources, study_name
from fstensor.archive.layout import Layout, layout_of
from fstensor.archive.open import open_archive
from fstensor.archive.paths import as_path
from fstensor.archive.spool import Spool
from fstensor.archive.values import Unstorable
from fstensor.archive.workshop import UNFINISHED, publish, workshop
from fstensor.archive.writer import write_netcdf
from fstensor.dataset.stream import Piece, Stream, parts_of, progress_bar
from fstensor.errors import ArchiveError

_SPARE_BYTES = 2**20


class _FromMonitor(Exception):
    """Carries an error of the computation past the handler for errors of the disk."""


def save(ds: xr.Dataset, path: str | os.PathLike[str]) -> Path:
    given = as_path(path, "save to")
    try:
        layout = layout_of(ds)
    except Unstorable as error:
        raise ArchiveError(f"Cannot save to {given}: {error}.") from None
    try:
        target = _target(given)
        with workshop(target) as folder:
            _write(layout, folder, given)
            _read_back(folder / UNFINISHED)
            publish(folder, target)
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
        guess = ", most likely because the disk is full" * str(error).startswith("NetCDF")
        return f"writing failed{guess} ({error})"
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return f"the disk is full or a quota is used up ({error.strerror})" if full else str(error)


def _target(given: Path) -> Path:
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
    stream, parts = Stream(layout.streamed), parts_of(layout.streamed)
    hypotheses = max((found.sizes.get("lam", 1) for found in layout.streamed.values()), default=1)
    # One part per λ is an analysis without replicates, which is not worth keeping twice.
    spool, finished = None, set()
    if stream.computes and len(parts) > hypotheses:
        # The first part has every variable in it, and the last has the simulation.
        spool = Spool(folder, study_name(layout.streamed), Sources(stream.tasks([*parts[0], *parts[-1]])))
        finished = _finished(stream, parts, spool, layout)
    waiting = [part for number, part in enumerate(parts) if number not in finished]
    spooled = sum(piece.nbytes for part in waiting for piece in part) if spool else 0
    _check_room(folder, layout.nbytes, spooled, shown)

    def in_order(fresh: Iterator[list[Array]]) -> Iterator[tuple[list[Piece], list[Array]]]:
        for number, part in enumerate(parts):
            if spool and number in finished:
                yield part, spool.get(number, part) or _again(stream, part)
                continue
            blocks = next(fresh)
            if spool:
                spool.put(number, blocks)
            yield part, blocks
            bar.update()

    with (
        progress_bar(f"Saving {shown.name}", len(parts), len(finished)) as bar,
        contextlib.closing(_computed(stream, waiting)) as results,
    ):
        write_netcdf(folder / UNFINISHED, layout, in_order(results))


def _finished(stream: Stream, parts: list[list[Piece]], spool: Spool, layout: Layout) -> set[int]:
    """The parts that an earlier call left. No name covers all that code reads, so some are tried again."""
    kinds: dict[tuple[int, bool], list[int]] = {}
    for number, (piece, *_) in enumerate(parts):
        if spool.holds(number):
            where = dict(zip(layout.streamed[str(piece.name)].dims, piece.region, strict=True))
            kind = where["lam"].start if "lam" in where else 0, where.get("replicate") == slice(0, 1)
            kinds.setdefault(kind, []).append(number)
    # Where one part is all that there is of a kind, to try it would be to compute it.
    runs = [held for held in kinds.values() if len(held) > 1]
    if all(_last_agrees(stream, parts, spool, held) for held in runs):
        return {number for held in runs for number in held}
    spool.clear()
    return set()


def _last_agrees(stream: Stream, parts: list[list[Piece]], spool: Spool, held: list[int]) -> bool:
    for number in reversed(held):
        if stored := spool.get(number, parts[number]):
            return all(map(_same, stored, _again(stream, parts[number])))
    return True  # none can be read, so none will be used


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
    sizes = np.abs(stored[np.isfinite(stored)])
    typical = float(np.median(sizes)) if sizes.size else 0.0
    return np.allclose(stored, fresh, rtol=1e-9, atol=1e-9 * typical, equal_nan=True)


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
