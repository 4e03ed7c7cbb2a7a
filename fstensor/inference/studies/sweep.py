"""`fs.sweep`: one study for each cell of a grid, and one archive for each study."""

import contextlib
import inspect
import json
import os
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from fstensor._jit.progress import progress_bar
from fstensor._version import __version__
from fstensor.archive.checkpoints import digests_of_modules
from fstensor.archive.files import as_path
from fstensor.archive.open import open_lazily
from fstensor.archive.save import save
from fstensor.archive.staging import tidy_after
from fstensor.dataset.dask_internals import cluster, finest, is_selection_of, layers_below
from fstensor.dataset.digests import CodeDigest, digest_of, is_users
from fstensor.dataset.graph import block_bytes, views
from fstensor.dataset.provenance import agree
from fstensor.dataset.schema import SWEEP_ATTR, VIEWS, State
from fstensor.dataset.stream import computed
from fstensor.dataset.tasks import STORED
from fstensor.errors import ArchiveError, InputError, listed, warn
from fstensor.inference.studies.archives import tree_of
from fstensor.inference.studies.cells import LASTING_DIGESTS, Cell, cells_of

# On a cluster, so many studies may be under way before their turn, each of at most so many blocks.
_MOST_AHEAD = 32
_MOST_BLOCKS_AHEAD = 2

Build = Callable[..., xr.Dataset]

# A build may change what it reads, as when it counts its calls, and be the same function for all that.
# So its digest after each sweep of this process leads back to its digest before.
_digests_before: dict[str, str] = {}


def sweep(build: Build, folder: str | os.PathLike[str], **grid: Any) -> xr.DataTree:
    """Call `build(**cell)` for each cell of a grid, and save each study that it returns as an archive.

    A cell whose archive is in the folder is not built again, so the same call goes on after a kill, and a
    wider grid adds only its new cells. A cell that fails is named in a warning and in
    `tree.attrs["failed"]`, and the others are kept. An active Dask cluster does the searches.

    Args:
        build: A function that takes the names of the grid, and returns a Dataset. Leave that lazy.
        folder: Where the archives go. It is made if need be.
        **grid: A list of values for each name. Every combination is a cell.

    Returns:
        The grid's archives as `fs.open_archives` gives them, each with its cell's values as attributes.

    Example:
        >>> ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=0)
        >>> def build(slope):
        ...     return ds.fs.monitor("score").fs.simulate(1000, slope_scale=slope)
        >>> [child.attrs["slope"] for child in fs.sweep(build, "slopes", slope=[0.5, 1]).children.values()]
        [0.5, 1]
    """
    cells = cells_of(grid)
    _check_build(build, grid)
    build_digest = _build_digest(build)
    folder = _made_folder(folder)
    _rename_released_files(cells, folder, build)
    opened = _finished(cells, folder, build_digest)
    waiting = [cell for cell in cells if cell.name not in opened]
    failed: dict[str, str] = {}
    first_error = None
    with (
        progress_bar(f"Sweep of {len(cells):,} cells", len(cells), len(opened)) as bar,
        contextlib.ExitStack() as afterwards,
    ):
        afterwards.callback(lambda: _digests_before.setdefault(_build_digest(build), build_digest))
        for cell, study in _built(build, waiting, build_digest):
            try:
                if isinstance(study, Exception):
                    raise study
                opened[cell.name] = open_lazily(save(study, folder / f"{cell.name}.nc"))
            except Exception as error:
                failed[cell.name] = f"{cell}: {_described(error)}"
                first_error = first_error or error
            bar.update()
    if first_error and not opened:
        first_error.add_note(f"No cell of the sweep succeeded. This is the error of {cells[0]}.")
        raise first_error
    if failed:
        shown = "\n".join(f"  {message}" for message in list(failed.values())[:10])
        warn(
            f"{len(failed):,} of the {len(cells):,} cells failed, and the others are saved. The same call "
            f"tries these again, and tree.attrs['failed'] lists them.\n{shown}"
        )
    return tree_of({cell.name: opened[cell.name] for cell in cells if cell.name in opened}, failed)


def _check_build(build: Build, grid: dict[str, Any]) -> None:
    if not callable(build):
        raise InputError(f"build must be a function that returns a study, not {build!r:.60}.")
    try:
        inspect.signature(build).bind(**grid)
    except TypeError as error:
        raise InputError(f"build cannot be called with {listed(grid)}: {error}.") from None
    except ValueError:  # it has no signature to look at
        pass


def _build_digest(build: Build) -> str:
    """A digest of the function, of all that it uses or imports, and of our release."""
    own_lines = getattr(getattr(build, "func", build), "__code__", None)  # which count even if installed
    code = CodeDigest(build, own_lines)
    digest = digest_of(code.digest, digests_of_modules(code.imports), __version__)
    return _digests_before.get(digest, digest)


def _made_folder(given: Any) -> Path:
    folder = as_path(given, "save to")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ArchiveError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    return folder


def _note_of(ds: xr.Dataset) -> dict[str, Any]:
    """What a sweep wrote about the cell."""
    return json.loads(ds.attrs.get(SWEEP_ATTR, "{}"))


def _finished(cells: list[Cell], folder: Path, build_digest: str) -> dict[str, xr.Dataset]:
    """The archives that the cells already have, by name."""
    opened = {}
    by_other_build = 0
    for cell in cells:
        path = folder / f"{cell.name}.nc"
        if not path.exists():
            continue
        try:
            ds = open_lazily(path)
        except ArchiveError as error:
            aside = path.replace(path.with_suffix(".unreadable"))
            warn(f"{error} It has been renamed {aside.name}, and its cell is run again.")
            continue
        note = _note_of(ds)
        was_renamed = bool(note) and LASTING_DIGESTS not in note and cell.holds_our_code
        if note.get("cell") != cell.identity and not was_renamed:
            raise ArchiveError(f"{path} was not written by a sweep for {cell}. Move it, or use a new folder.")
        opened[cell.name] = ds
        State(ds)  # which warns if a model that build names has been defined otherwise since
        tidy_after(path)
        if note.get("build") != build_digest:
            by_other_build += 1
    if by_other_build:
        warn(
            f"{by_other_build:,} cells in {folder} were made by another version of build, of a function or "
            "value that it uses, or of fstensor. They are kept: if the change alters their results, delete "
            "their files, or use a new folder."
        )
    return opened


def _rename_released_files(cells: list[Cell], folder: Path, build: Build) -> None:
    """Give the files of release 0.2 the names that their cells have now.

    Its digest of a value such as a model held the paths of our modules, and cannot be made again. So a file
    whose name differs only in the digest is taken to be the cell's if `build` gives its first replicates.
    """
    names = {cell.name for cell in cells}
    for cell in cells:
        target = folder / f"{cell.name}.nc"
        if not cell.holds_our_code or target.exists():
            continue
        candidates = sorted(folder.glob(f"{cell.name_with('?' * len(cell.identity))}.nc"))
        study = None
        for path in (path for path in candidates if path.stem not in names):
            with contextlib.suppress(Exception):  # a cell that fails is reported when it is run
                with open_lazily(path) as stored:
                    note = _note_of(stored)
                    if LASTING_DIGESTS in note or path.stem != cell.name_with(note["cell"]):
                        continue
                    study = build(**cell.arguments) if study is None else study
                    if not _begin_alike(stored, study):
                        continue
                path.replace(target)
                break


def _begin_alike(stored: xr.Dataset, study: xr.Dataset) -> bool:
    """Whether two studies have the same variables and sizes, and agree in their first two replicates.

    The early steps are left out, since rounding can decide them.
    """
    if set(stored.data_vars) != set(study.data_vars) or dict(stored.sizes) != dict(study.sizes):
        return False
    first = {"replicate": slice(2), "m": slice(stored.sizes.get("m", 0) // 2, None)}
    for name in set(stored.data_vars) - {"events", "record_checksum"}:  # which depend on every bit
        old = stored.variables[name].isel(first, missing_dims="ignore")
        new = study.variables[name].isel(first, missing_dims="ignore")
        same = agree(computed(new), computed(old)) if old.dtype.kind == "f" else old.equals(new)
        if not same:
            return False
    return True


def _built(
    build: Build, cells: list[Cell], build_digest: str
) -> Iterator[tuple[Cell, xr.Dataset | Exception]]:
    """Each cell's study, or its error. On a cluster the next few are under way while one is saved."""
    waiting: deque[tuple[Cell, xr.Dataset | Exception]] = deque()
    for cell in cells:
        try:
            study = build(**cell.arguments)
            if not isinstance(study, xr.Dataset):
                raise InputError(f"build must return the Dataset of a study, not {study!r:.60}.")
            waiting.append((cell, _started(cell.labelled(study, build_digest))))
        except Exception as error:
            waiting.append((cell, error))
        while len(waiting) > _room_ahead():
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()


def _room_ahead() -> int:
    client = cluster()
    return min(sum(client.nthreads().values()), _MOST_AHEAD) if client else 0


def _started(ds: xr.Dataset) -> xr.Dataset:
    """The same Dataset, with its blocks on their way if it is small and there is a cluster.

    One small study has too few blocks to keep a cluster busy.
    """
    if cluster() is None:
        return ds
    lazy = {name: finest(stored.data) for name, stored in ds.data_vars.items() if stored.chunks is not None}
    view_names = [name for name in VIEWS if is_selection_of(name, lazy.get(name))]
    arrays = {name: array for name, array in lazy.items() if name not in view_names}
    # Workers may not see the files that it reads.
    reads_files = any(layer.startswith(STORED) for array in lazy.values() for layer in layers_below(array))
    nbytes = sum(array.nbytes for array in arrays.values())
    if reads_files or not 0 < nbytes <= _MOST_BLOCKS_AHEAD * block_bytes():
        return ds
    persisted = zip(arrays, dask.persist(*arrays.values()), strict=True)
    ds = ds.assign({name: ds.variables[name].copy(deep=False, data=array) for name, array in persisted})
    rebuilt = views(State(ds)) if view_names else {}
    return ds.assign({name: rebuilt[name] for name in view_names})


def _described(error: Exception) -> str:
    """The error, with the last line of the user's own that it passed through."""
    where = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if is_users(str(frame.f_globals.get("__name__")), frame.f_globals.get("__file__")):
            where = f" ({Path(frame.f_code.co_filename).name}, line {line})"
    return f"{type(error).__name__}: {error}{where}"
