"""What a compressed file or an archive of files holds, within the limit on size."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from fstensor.data.readers.choice import Choice
from fstensor.data.readers.grid import check_bytes
from fstensor.errors import InputError

PACKED = ("gzip", "bzip2", "xz", "zstd", "zip", "tar")

_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_WORKBOOK_PARTS = ("xl/", "[Content_Types].xml", "mimetype")
_NO_TABLES = {".pdf", ".doc", ".docx", ".rtf", ".md", ".htm", ".html", ".xml", ".json", ".png", ".jpg"}
_NO_TABLES |= {".r", ".py", ".m", ".do", ".sps", ".sas", ".sas7bcat", ".names"}
_NOTES = ("readme", "license", "licence", "citation", "thumbs.db", ".")


def is_workbook(stream: IO[bytes]) -> bool:
    """A zip file that cannot be opened counts, since that is what it most often was."""
    try:
        return any(name.startswith(_WORKBOOK_PARTS) for name in zipfile.ZipFile(stream).namelist())
    except (*_DAMAGE, NotImplementedError):
        return True
    finally:
        stream.seek(0)


def unpack(stream: IO[bytes], kind: str, choice: Choice) -> IO[bytes]:
    try:
        if kind == "zip":
            with zipfile.ZipFile(stream) as archive:
                name = _member([entry.filename for entry in archive.infolist() if not entry.is_dir()], choice)
                return _measured(lambda: archive.open(name))
        if kind == "tar":
            with tarfile.open(fileobj=stream, mode="r:") as tape:
                name = _member([entry.name for entry in tape if entry.isfile()], choice)
                return _measured(lambda: tape.extractfile(name))
        return _measured(lambda: _decompressor(stream, kind))
    except InputError:
        raise
    except (*_DAMAGE, RuntimeError) as error:
        raise InputError(f"It is a {kind} file that is damaged, cut short or locked ({error}).") from error


def read_whole(stream: Any, state: str = "") -> IO[bytes]:
    content = io.BytesIO()
    while block := stream.read(2**24):
        check_bytes(content.tell() + len(block), state)
        content.write(block)
    content.seek(0)
    return content


def _measured(opened: Callable[[], Any]) -> IO[bytes]:
    """The content is measured first, so that a file past the limit is never held in memory."""
    size, stream = 0, opened()
    while block := stream.read(2**24):
        size += len(block)
        check_bytes(size, " when unpacked")
    return read_whole(opened())


def _decompressor(stream: IO[bytes], kind: str) -> Any:
    stream.seek(0)
    if kind == "zstd":
        import pyarrow as pa

        return pa.CompressedInputStream(pa.BufferReader(stream.read()), "zstd")
    return gzip.open(stream) if kind == "gzip" else bz2.open(stream) if kind == "bzip2" else lzma.open(stream)


def _member(members: list[str], choice: Choice) -> str:
    """A member goes by its path, or by its bare name where no other shares that."""
    paths = {member: PurePosixPath(member) for member in members if not member.startswith("__MACOSX/")}
    tables = [
        member
        for member, path in paths.items()
        if path.suffix.lower() not in _NO_TABLES and not path.name.lower().startswith(_NOTES)
    ]
    if len(tables) == 1:
        choice.only(tables[0], paths[tables[0]].name, paths[tables[0]].stem)
        return tables[0]
    spellings: dict[str, set[str]] = {}
    for member, path in paths.items():
        for spelling in member, path.name, path.stem:
            spellings.setdefault(spelling, set()).add(member)
    others = {name: min(found) for name, found in spellings.items() if len(found) == 1 and name not in tables}
    name = choice.among(tables, list(others))
    return others.get(name, name)
