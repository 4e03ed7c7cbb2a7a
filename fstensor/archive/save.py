"""`ds.fs.save`: atomic, streamed and resumable."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from dask.utils import format_bytes

from fstensor.archive.spool import Spool
from fstensor.archive.writer import write_netcdf
from fstensor.engine.compiling import Array
from fstensor.errors import ArchiveError, InputError
from fstensor.tensor.graph import block_bytes, fingerprint, lazy
from fstensor.tensor.schema import FORMAT_ATTR, FORMAT_VERSION, State
from fstensor.tensor.stream import Piece, Stream, parts_of, progress_bar
from fstensor.tensor.views import views

# A view of the record with more cells than this is rebuilt on opening instead of stored.
_LARGEST_VIEW = 2**24
_OVERHEAD_BYTES = 2**20


class _FromMonitor(Exception):
    """Carries an error of the computation past the handler for errors of the disk."""


def save(ds: xr.Dataset, path: str | os.PathLike[str]) -> Path:
    state, given = State(ds), Path(path).expanduser()
    target = given.resolve()
    if target.is_dir() or not target.parent.is_dir():
        problem = "it is a folder" if target.is_dir() else f"there is no folder {given.parent}"
        raise ArchiveError(f"Cannot save to {given}: {problem}.")
    ds = ds.assign_attrs({FORMAT_ATTR: FORMAT_VERSION})
    left_out = _rebuildable(state)
    streamed = {
        str(name): _in_blocks(found)
        for name, found in ds.data_vars.variables.items()
        if name not in left_out and _is_streamed(found)
    }
    try:
        with _workshop(target) as folder:
            _write(ds, streamed, left_out, folder, given)
            _publish(folder / "archive.nc", target)
            for study in folder.glob("study-*"):
                shutil.rmtree(study)
    except _FromMonitor as carried:
        raise carried.args[0] from carried.args[0].__cause__
    except ArchiveError:
        raise
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise ArchiveError(
            f"Cannot save to {given}: {error}. "
            + ("Is the disk full? " if isinstance(error, RuntimeError) else "")
            + "Any earlier file there is untouched."
        ) from error
    return given


def _is_streamed(found: xr.Variable) -> bool:
    large = isinstance(found.data, da.Array) or "replicate" in found.dims
    return large and found.dtype.kind in "fiub" and found.size > 0


def _in_blocks(found: xr.Variable) -> xr.Variable:
    if isinstance(found.data, da.Array):
        return found
    per_replicate = found.nbytes // (found.sizes["replicate"] * found.sizes.get("lam", 1))
    sizes = {"lam": 1, "replicate": max(1, block_bytes() // per_replicate)}
    return found.copy(data=lazy(found.data, tuple(sizes.get(str(dim), -1) for dim in found.dims)))


def _rebuildable(state: State) -> list[str]:
    large = [
        name
        for name in ("in_subset", "entry_step")
        if name in state.ds and state.ds[name].size > _LARGEST_VIEW
    ]
    try:
        rebuilt = views(state) if large else {}
    except InputError:  # sliced or dropped: what there is must be stored
        return []
    return [
        name
        for name in large
        if (state.ds[name].dims, state.ds[name].dtype) == (rebuilt[name].dims, rebuilt[name].dtype)
    ]


@contextlib.contextmanager
def _workshop(target: Path) -> Iterator[Path]:
    """A locked folder beside the target. It outlives the call only while it holds finished blocks."""
    import filelock

    folder = target.with_name(f"{target.name}.partial")
    folder.mkdir(exist_ok=True)
    try:
        lock = filelock.FileLock(folder / "lock").acquire(blocking=False)
    except filelock.Timeout:
        raise ArchiveError(f"Cannot save to {target}: another save to it is under way.") from None
    try:
        with lock:
            try:
                yield folder
            finally:
                (folder / "archive.nc").unlink(missing_ok=True)
    finally:
        if not any(folder.glob("study-*/*")):
            with contextlib.suppress(OSError):
                (folder / "lock").unlink(missing_ok=True)
                for empty in [*folder.glob("study-*"), folder]:
                    empty.rmdir()


def _write(
    ds: xr.Dataset, streamed: Mapping[str, xr.Variable], left_out: list[str], folder: Path, shown: Path
) -> None:
    recipe = [(name, found.dims, found.data.name, found.data.chunks) for name, found in streamed.items()]
    spool = Spool(folder, f"study-{fingerprint(recipe)}")
    parts = parts_of(streamed)
    # One part per λ is an analysis without replicates: quick, and not worth keeping twice.
    resumable = len(parts) > 2 * ds.sizes.get("lam", 1)
    waiting = [number for number in range(len(parts)) if not spool.holds(number)] if resumable else []
    spooled = sum(piece.nbytes for number in waiting for piece in parts[number])
    _check_room(folder, ds.drop_vars(left_out).nbytes, spooled, shown)
    stream = Stream(streamed)

    def computed(numbers: list[int]) -> Iterator[list[Array]]:
        try:
            yield from stream.compute([parts[number] for number in numbers])
        except Exception as error:
            raise _FromMonitor(error) from error

    if not resumable:
        blocks = zip(parts, computed(list(range(len(parts)))), strict=True)
        write_netcdf(folder / "archive.nc", ds, streamed, left_out, blocks)
        return
    # Names cannot show that a monitor's code has been edited, so one finished part is computed again.
    if finished := sorted(set(range(len(parts))) - set(waiting))[-1:]:
        stored = spool.get(finished[0])
        if stored is not None and not all(map(_same, stored, next(computed(finished)))):
            spool.clear()
            waiting = list(range(len(parts)))
    with progress_bar("Computing", len(parts), len(parts) - len(waiting)) as bar:
        for number, values in zip(waiting, computed(waiting), strict=True):
            spool.put(number, values)
            bar.update()

    def from_spool() -> Iterator[tuple[list[Piece], list[Array]]]:
        with progress_bar(f"Writing {shown.name}", len(parts)) as bar:
            for number, part in enumerate(parts):
                yield part, spool.get(number) or next(computed([number]))
                bar.update()

    write_netcdf(folder / "archive.nc", ds, streamed, left_out, from_spool())


def _same(stored: Array, fresh: Array) -> bool:
    return stored.shape == fresh.shape and np.allclose(stored, fresh, rtol=1e-9, atol=0, equal_nan=True)


def _check_room(folder: Path, archive: int, spooled: int, shown: Path) -> None:
    (folder / "archive.nc").unlink(missing_ok=True)
    needed, free = archive + spooled + _OVERHEAD_BYTES, shutil.disk_usage(folder).free
    if needed > free:
        raise ArchiveError(
            f"Not enough disk space to save {shown}: it needs {format_bytes(needed)} while it is written "
            f"({format_bytes(archive)} at the end), and {format_bytes(free)} is free."
        )


def _publish(written: Path, target: Path) -> None:
    with written.open("rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, written)
    written.replace(target)
