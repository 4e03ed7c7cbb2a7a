"""What a file holds: its format, told from its first bytes, its packed members, and the choice of a table."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import PurePosixPath
from typing import IO, Any

from fstensor.data.common.labels import match_name
from fstensor.data.common.messages import quoted
from fstensor.data.readers.grid import check_bytes
from fstensor.errors import InputError

# Each is strict enough that no text table matches, whatever its first column is called.
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
    "tar": rb".{257}ustar(?:\x0000|  \x00)",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1.{0,255}\x00",
    "feather": rb"ARROW1\x00\x00|FEA1.{0,255}\x00",
    "arrow stream": rb"\xff\xff\xff\xff..\x00\x00",
    "sav": rb"\$FL[23](?:@\(#\)|.{0,80}\x00)",
    "por": rb".{40}ASCII SPSS PORT FILE|.{200,480}SPSSPORT",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB(?:RARY|V8)",
    "r": rb"(?:RD[XB][23]\n)?[XB]\n(?:\x00{3}[\x02\x03]|[\x02\x03]\x00{3})",
    "r text": rb"(?:RDA[23]\r?\n)?A\r?\n(?:2\r?\n[0-9]{6}\r?\n13[0-9]{4}|3\r?\n[0-9]{6}\r?\n197888)\r?\n",
    "matlab": rb".{124}(?:\x00[\x01\x02]IM|[\x01\x02]\x00MI)",
    "matlab 4": rb"(?:[\x00-\x34]\x00{3}.{8}[\x00\x01]\x00{3}[\x02-\x40]\x00{3}"
    rb"|\x00\x00[\x03\x04].{9}\x00{3}[\x00\x01]\x00{3}[\x02-\x40])[A-Za-z]\w*\x00",
}
# Formats that are known and not read, each with what to do instead.
_REFUSED = {
    rb"\x89HDF|CDF[\x01\x02]": "It is a netCDF file. Open a saved search with open_archive (fstensor show).",
    rb"\x00{12}\xc2\xea\x81\x63": "It is a catalog of SAS formats. Name the .sas7bdat file beside it.",
    rb"\*\*COMPRESSED\*\* \*\*COMP": "It was written by SAS's PROC CPORT. Write it with the XPORT engine.",
    rb"\x1c\x00{7}ENCRYPTED": "It is an SPSS file with a password. Save it without one.",
    rb"7z\xbc\xaf|Rar!\x1a": "It is a 7z or RAR archive. Unpack it first.",
    rb"\x80[\x02-\x05]": "It is a Python pickle, and reading one runs code. Save the table as Parquet.",
}

PACKED = ("gzip", "bzip2", "xz", "zstd", "zip", "tar")

_DAMAGE_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
)
_WORKBOOK_PARTS = ("xl/", "[Content_Types].xml", "mimetype")
# Members that are not offered as tables.
_OTHER_SUFFIXES = {".pdf", ".doc", ".docx", ".rtf", ".md", ".htm", ".html", ".xml", ".json", ".png", ".jpg"}
_OTHER_SUFFIXES |= {".r", ".py", ".m", ".do", ".sps", ".sas", ".sas7bcat", ".names"}
_OTHER_NAMES = ("readme", "license", "licence", "citation", "thumbs.db", ".")


def format_of(stream: IO[bytes]) -> str:
    """A key of `_SIGNATURES`, or "text". A format that is known and cannot be read is an InputError."""
    head = stream.read(512)
    stream.seek(0)
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return name
    for signature, message in _REFUSED.items():
        if re.match(signature, head):
            raise InputError(message)
    return "text"


class TableChoice:
    """The user's table= and sheet=.

    Containers nest, as a workbook does in a zip file. Each one that holds several tables takes the next
    value, so either keyword serves for any container.
    """

    def __init__(self, table: str | int | None, sheet: str | int | None) -> None:
        self._wanted = [
            (name, value) for name, value in (("table", table), ("sheet", sheet)) if value is not None
        ]

    def take(self) -> str | int | None:
        """The next value, which is then used up, or None."""
        return self._wanted.pop(0)[1] if self._wanted else None

    def among(self, names: Sequence[str], others: Sequence[str] = ()) -> str:
        """The name that was asked for, or the only one. `others` can be asked for, but are not offered."""
        if (wanted := self.take()) is not None:
            return pick_by_name_or_number(wanted, [*names, *others], "table")
        if len(names) > 1:
            raise InputError(
                f'It holds the tables {quoted(names, 20)}. Choose one, as in table="{names[0]}".'
            )
        if not names:
            raise InputError("It holds no table.")
        return names[0]

    def only(self, *spellings: str) -> None:
        """For a container with one table: use up the next value if it is one of that table's `spellings`."""
        if self._wanted and str(self._wanted[0][1]) in spellings:
            self.take()

    def check_used(self) -> None:
        """Refuse a value that no container took."""
        for name, _ in self._wanted:
            raise InputError(f"It holds one table and has no sheets. Leave out {name}=.")


def pick_by_name_or_number(wanted: str | int, names: Sequence[str], noun: str) -> str:
    """The name that `wanted` spells, or the one at that place, counting from 1."""
    if (isinstance(wanted, int) or wanted not in names) and str(wanted).isdecimal():
        if not 1 <= int(wanted) <= len(names):
            raise InputError(f"There is no {noun} {wanted}. Counting from 1, they are {quoted(names)}.")
        return names[int(wanted) - 1]
    return match_name(wanted, names, noun)


def is_workbook(stream: IO[bytes]) -> bool:
    """Whether a zip file is a workbook. One that cannot be opened counts, since most such files were."""
    try:
        return any(name.startswith(_WORKBOOK_PARTS) for name in zipfile.ZipFile(stream).namelist())
    except (*_DAMAGE_ERRORS, NotImplementedError):
        return True
    finally:
        stream.seek(0)


def unpack(stream: IO[bytes], kind: str, choice: TableChoice) -> IO[bytes]:
    """The content of a compressed file, or the chosen member of a zip or tar file. `kind` is among PACKED."""
    try:
        if kind == "zip":
            with zipfile.ZipFile(stream) as archive:
                name = _member([entry.filename for entry in archive.infolist() if not entry.is_dir()], choice)
                return _read_within_limit(lambda: archive.open(name))
        if kind == "tar":
            with tarfile.open(fileobj=stream, mode="r:") as tar:
                name = _member([entry.name for entry in tar if entry.isfile()], choice)
                return _read_within_limit(lambda: tar.extractfile(name))
        return _read_within_limit(lambda: _decompressor(stream, kind))
    except InputError:
        raise
    except (*_DAMAGE_ERRORS, RuntimeError) as error:
        raise InputError(f"It is a {kind} file that is damaged, cut short or locked ({error}).") from error


def read_whole(stream: Any) -> IO[bytes]:
    """A copy of the stream in memory, within the limit on size."""
    content = io.BytesIO()
    while block := stream.read(2**24):
        check_bytes(content.tell() + len(block))
        content.write(block)
    content.seek(0)
    return content


def _read_within_limit(open_member: Callable[[], Any]) -> IO[bytes]:
    """The content is measured first, so that a file past the limit is never held in memory."""
    size = 0
    stream = open_member()
    while block := stream.read(2**24):
        size += len(block)
        check_bytes(size, " when unpacked")
    return read_whole(open_member())


def _decompressor(stream: IO[bytes], kind: str) -> Any:
    stream.seek(0)
    if kind == "gzip":
        return gzip.open(stream)
    if kind == "bzip2":
        return bz2.open(stream)
    if kind == "xz":
        return lzma.open(stream)

    import pyarrow as pa

    return pa.CompressedInputStream(pa.BufferReader(stream.read()), "zstd")


def _member(members: list[str], choice: TableChoice) -> str:
    """The path of the member to read. The user may give its bare name, where no other shares that."""
    paths = {member: PurePosixPath(member) for member in members if not member.startswith("__MACOSX/")}
    tables = [
        member
        for member, path in paths.items()
        if path.suffix.lower() not in _OTHER_SUFFIXES and not path.name.lower().startswith(_OTHER_NAMES)
    ]
    if len(tables) == 1:
        choice.only(tables[0], paths[tables[0]].name, paths[tables[0]].stem)
        return tables[0]
    spellings: dict[str, set[str]] = {}
    for member, path in paths.items():
        for spelling in member, path.name, path.stem:
            spellings.setdefault(spelling, set()).add(member)
    others = {name: min(meant) for name, meant in spellings.items() if len(meant) == 1 and name not in tables}
    name = choice.among(tables, list(others))
    return others.get(name, name)
