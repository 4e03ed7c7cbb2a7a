"""`ds.fs.save`: atomic, streamed and resumable.

The archive is built in a locked staging folder beside its target, read back, and renamed into place.
"""

import contextlib
import os
import shutil
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor._jit import Array
from fstensor._jit.progress import progress_bar
from fstensor.archive.checkpoints import Checkpoints, SourceFiles, study_name
from fstensor.archive.encoding import Unstorable
from fstensor.archive.files import OPENED, as_path
from fstensor.archive.manifest import Layout, layout_of
from fstensor.archive.open import open_archive
from fstensor.archive.staging import UNFINISHED, ComputationError, staged
from fstensor.archive.writer import write_netcdf
from fstensor.dataset.provenance import agree
from fstensor.dataset.stream import Piece, Stream, parts_of
from fstensor.errors import ArchiveError

_SPARE_BYTES = 2**20


def save(ds: xr.Dataset, path: str | os.PathLike[str], answer: xr.Dataset | None = None) -> Path:
    """`answer` is stored as it is, in a group of its own."""
    given = as_path(path, "save to")
    try:
        layout = layout_of(ds, answer)
    except Unstorable as error:
        raise ArchiveError(f"Cannot save to {given}: {error}.") from None
    with staged(given, ds.encoding.get(OPENED, {}).get(os.path.realpath(given))) as folder:
        _write(layout, folder, given)
        _read_back(folder / UNFINISHED, given)
    return given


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
        write_netcdf(folder / UNFINISHED, layout, in_order(results))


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
        raise ComputationError(error) from None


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


def _read_back(written: Path, shown: Path) -> None:
    """A file that does not open must not replace one that does."""
    try:
        open_archive(written).close()
    except ArchiveError as error:
        reason = str(error).replace(str(written), f"the new {shown.name}").rstrip(".")
        raise OSError(f"what was written cannot be read back: {reason}") from error
