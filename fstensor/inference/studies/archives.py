"""`fs.open_archives`: many archives as one lazy tree."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from fstensor._jit.progress import progress_bar
from fstensor.archive.files import STAGING_SUFFIX, as_path
from fstensor.archive.open import open_lazily
from fstensor.errors import ArchiveError, InputError, listed, warn

FAILED = "failed"


def open_archives(pattern: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> xr.DataTree:
    """Open many archives lazily, as an `xarray.DataTree` with one child for each.

    A child is named after its file, and `child.fs` has the methods of `ds.fs`. No record or result is read
    until it is needed, and only a few files are open at a time. A file that cannot be opened is left out
    with a warning, and `tree.attrs["failed"]` says why.

    Args:
        pattern: A folder, for its `*.nc` files; a pattern such as "runs/**/*.nc"; or a list of paths.

    Example:
        >>> poison = fs.load_example("poison_modified")
        >>> for name, lam in {"reciprocal": -1, "log": 0}.items():
        ...     path = fs.search(poison, "time ~ poison + treatment", lam=lam).fs.save(f"poison-{name}.nc")
        >>> tree = fs.open_archives("poison-*.nc")
        >>> [name for name, child in tree.children.items() if child.fs.outliers().outlier.any()]
        ['poison-reciprocal']
    """
    if isinstance(pattern, str | bytes | os.PathLike) or not isinstance(pattern, Iterable):
        paths = _matching(as_path(pattern, "open"))
    else:
        paths = list(dict.fromkeys(as_path(item, "open") for item in pattern))
    if not paths:
        raise ArchiveError(f"No archive matches {pattern}.")
    opened = {}
    failed = {}
    with progress_bar("Opening archives", len(paths)) as bar:
        for name, path in zip(_names(paths), paths, strict=True):
            try:
                opened[name] = open_lazily(path)
            except (ArchiveError, InputError) as error:
                failed[name] = str(error)
            bar.update()
    if not opened:
        raise ArchiveError(f"None of the {len(paths):,} files can be opened. {next(iter(failed.values()))}")
    if failed:
        warn(f"Left out {listed(failed)}, which cannot be opened. {next(iter(failed.values()))}")
    return tree_of(opened, failed)


def tree_of(opened: Mapping[str, xr.Dataset], failed: dict[str, str]) -> xr.DataTree:
    """A child for each Dataset. `failed` holds the reason for each that is missing."""
    tree = xr.DataTree(
        xr.Dataset(attrs={FAILED: failed} if failed else {}),
        {name: xr.DataTree(ds) for name, ds in opened.items()},
    )
    for name, ds in opened.items():
        tree.children[name].set_close(ds.close)
    return tree


def _matching(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    text = os.path.join(glob.escape(str(path)), "*.nc") if path.is_dir() else str(path)  # noqa: PTH118
    files = (Path(name) for name in glob.iglob(text, recursive=True))  # noqa: PTH207
    return sorted((file for file in files if file.is_file() and not _is_staged(file)), key=_in_natural_order)


def _is_staged(file: Path) -> bool:
    """Whether it is in the folder in which an unfinished save keeps its work."""
    return any(folder.suffix == STAGING_SUFFIX for folder in file.parents)


def _in_natural_order(path: Path) -> list[Any]:
    """So that n=50 comes before n=100."""
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", str(path))
    return [[float(part) if number % 2 else part for number, part in enumerate(parts)], str(path)]


def _names(paths: list[Path]) -> list[str]:
    """The files' stems, with their folders and then their suffixes if those alone tell them apart."""
    parts = [path.absolute().parts for path in paths]
    levels = enumerate(zip(*parts, strict=False))
    shared = next((depth for depth, names in levels if len(set(names)) > 1), len(parts[0]) - 1)
    choices = (
        [path.stem for path in paths],
        [":".join([*names[shared:-1], path.stem]) for names, path in zip(parts, paths, strict=True)],
        [":".join(names[shared:]) for names in parts],
    )
    for names in choices:
        if len(set(names) - {".", ".."}) == len(paths):
            return names
    return [f"{number}:{name}" for number, name in enumerate(choices[-1])]
