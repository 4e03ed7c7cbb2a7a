"""Writing a figure or a page so that a failure leaves any earlier file whole."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fstensor.errors import InputError

_IMAGE_FORMATS = ("png", "svg", "pdf")


def target_of(path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder, or its folder does not exist.")
    return target


def image_format(path: Path) -> str:
    suffix = path.suffix.lower().lstrip(".")
    if suffix not in _IMAGE_FORMATS:
        raise InputError(f"Cannot write a figure to {path}: its name must end in .png, .svg or .pdf.")
    return suffix


@contextmanager
def replacing(given: Path) -> Iterator[Path]:
    """A file to write, which then takes the place of the one `given`."""
    target = given.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield draft
        draft.replace(target)
    except OSError as error:  # which names the draft, or no file at all
        raise OSError(f"Cannot write {given}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()
