"""`fs.sweep`: one study for each cell of a grid, and one archive for each study."""

import inspect
import json
import os
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from fstensor.archive.open import open_lazily
from fstensor.archive.paths import as_path
from fstensor.archive.save import save
from fstensor.dataset.code import Code, is_users
from fstensor.dataset.schema import SWEEP_ATTR
from fstensor.dataset.stream import progress_bar
from fstensor.errors import ArchiveError, InputError, listed, warn
from fstensor.inference.studies.ahead import room_ahead, started
from fstensor.inference.studies.archives import tree_of
from fstensor.inference.studies.cells import Cell, cells_of

Build = Callable[..., xr.Dataset]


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
    cells, code = cells_of(grid), _code_of(build, grid)
    place = _folder(folder)
    opened = _finished(cells, place, code)
    failed: dict[str, str] = {}
    first_error = None
    with progress_bar(f"Sweep of {len(cells):,} cells", len(cells), len(opened)) as bar:
        for cell, study in _built(build, [cell for cell in cells if cell.name not in opened], code):
            try:
                if isinstance(study, Exception):
                    raise study
                opened[cell.name] = open_lazily(save(study, place / f"{cell.name}.nc"))
            except Exception as error:
                failed[cell.name], first_error = f"{cell}: {_described(error)}", first_error or error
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


def _code_of(build: Build, grid: dict[str, Any]) -> str:
    """A digest of the function's own lines: what it reads may well change from one call to the next."""
    if not callable(build):
        raise InputError(f"build must be a function that returns a study, not {build!r:.60}.")
    try:
        inspect.signature(build).bind(**grid)
    except TypeError as error:
        raise InputError(f"build cannot be called with {listed(grid)}: {error}.") from None
    except ValueError:  # it has no signature to look at
        pass
    return Code(getattr(getattr(build, "func", build), "__code__", None)).digest


def _folder(given: Any) -> Path:
    folder = as_path(given, "save to")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ArchiveError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    return folder


def _finished(cells: list[Cell], folder: Path, code: str) -> dict[str, xr.Dataset]:
    opened, by_other_code = {}, 0
    for cell in cells:
        if not (path := folder / f"{cell.name}.nc").exists():
            continue
        try:
            ds = open_lazily(path)
        except ArchiveError as error:
            aside = path.replace(path.with_suffix(".unreadable"))
            warn(f"{error} It has been renamed {aside.name}, and its cell is run again.")
            continue
        note = json.loads(ds.attrs.get(SWEEP_ATTR, "{}"))
        if note.get("cell") != cell.identity:
            raise ArchiveError(f"{path} was not written by a sweep for {cell}. Move it, or use a new folder.")
        opened[cell.name] = ds
        by_other_code += note.get("build") != code
    if by_other_code:
        warn(
            f"{by_other_code:,} cells in {folder} were made by another version of build, and are kept. "
            "If the change alters their results, delete their files, or use a new folder."
        )
    return opened


def _built(build: Build, cells: list[Cell], code: str) -> Iterator[tuple[Cell, xr.Dataset | Exception]]:
    """Each cell's study, or its error. On a cluster the next few are under way while one is saved."""
    waiting: deque[tuple[Cell, xr.Dataset | Exception]] = deque()
    for cell in cells:
        try:
            study = build(**cell.arguments)
            if not isinstance(study, xr.Dataset):
                raise InputError(f"build must return the Dataset of a study, not {study!r:.60}.")
            waiting.append((cell, started(cell.labelled(study, code))))
        except Exception as error:
            waiting.append((cell, error))
        while len(waiting) > room_ahead():
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()


def _described(error: Exception) -> str:
    """With the last line of the user's own that it passed through."""
    frames = traceback.walk_tb(error.__traceback__)
    own = [(f.f_code.co_filename, line) for f, line in frames if _is_users(f.f_globals)]
    where = f" ({Path(own[-1][0]).name}, line {own[-1][1]})" if own else ""
    return f"{type(error).__name__}: {error}{where}"


def _is_users(scope: dict[str, Any]) -> bool:
    return is_users(str(scope.get("__name__")), scope.get("__file__"))
