"""Checksums of the file's own structure, to be checked before HDF5 sees it.

HDF5 trusts its heaps and chunk indexes, and can crash or hang where they are damaged. The seal follows the
end of the HDF5 file, where readers do not look. A program that edits the file through HDF5 cuts it off.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from fstensor.errors import ArchiveError

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MAGIC = b"fstensor seal 1\n"
_RANGE = struct.Struct("<QQI")  # start, stop, CRC-32
_FOOTER = struct.Struct(f"<QI{len(_MAGIC)}s")  # the seal's length less this footer, its CRC-32, the magic
_INDEX_NODE = b"TREE\x01"
_READ_BYTES = 2**20


def seal(path: Path, head: int, most_dims: int) -> None:
    """Cover the first `head` bytes, and the nodes of the chunk indexes that lie among the later blocks."""
    node_bytes = 24 + 64 * 8 + 65 * (16 + 8 * most_dims)  # HDF5's version 1 B-tree, with 64 children
    with path.open("rb+") as file:
        end = file.seek(0, os.SEEK_END)
        # Data that happen to look like a node are covered too, which does no harm.
        ranges = [
            (0, head),
            *((at, min(at + node_bytes, end)) for at in _places(_INDEX_NODE, file, head, end)),
        ]
        body = _MAGIC + b"".join(_RANGE.pack(start, stop, _crc(file, start, stop)) for start, stop in ranges)
        file.seek(end)
        file.write(body + _FOOTER.pack(len(body), zlib.crc32(body), _MAGIC))


def check(path: Path) -> bool:
    """Refuse a file that is empty, foreign, truncated or damaged. Return whether it is sealed."""
    with path.open("rb") as file:
        start, size = file.read(64), file.seek(0, os.SEEK_END)
        file.seek(max(size - _FOOTER.size, 0))
        footer = file.read()
        if len(footer) == _FOOTER.size and footer.endswith(_MAGIC):
            if not _holds(file, size - _FOOTER.size, footer):
                raise ArchiveError(f"{path} is damaged: its header or index does not match its checksum.")
            return True
        if not size:
            raise ArchiveError(f"{path} is empty: it was truncated to 0 bytes, or nothing was written to it.")
        if not _HDF5_SIGNATURE.startswith(start[:8]):
            kind = "a classic netCDF file" if start.startswith(b"CDF") else "not a netCDF-4 file"
            raise ArchiveError(f"{path} is not an fstensor archive: it is {kind}.")
        if size < 64:
            raise ArchiveError(f"{path} is truncated: it has {size} bytes. Copy or save it again.")
        at = {0: 40, 1: 44}.get(start[8], 28)  # where each version of HDF5's superblock has the file's length
        if size < (length := int.from_bytes(start[at : at + 8], "little")):
            raise ArchiveError(
                f"{path} is truncated: it has {size:,} of its {length:,} bytes. Copy or save it again."
            )
        file.seek(length)
        if size > length and _MAGIC.startswith(file.read(len(_MAGIC))):
            raise ArchiveError(f"{path} is truncated or damaged in its last bytes. Copy or save it again.")
        return False


def covers(path: Path, text: bytes) -> bool:
    """Whether the head of a sealed file holds the text, as the disk has it and not as HDF5 remembers it."""
    with path.open("rb") as file:
        file.seek(-_FOOTER.size, os.SEEK_END)
        length, _, magic = _FOOTER.unpack(file.read())
        if magic != _MAGIC:
            return False
        file.seek(len(_MAGIC) - length - _FOOTER.size, os.SEEK_END)
        start, stop, _ = _RANGE.unpack(file.read(_RANGE.size))
        return any(True for _ in _places(text, file, start, stop))


def _holds(file: IO[bytes], end: int, footer: bytes) -> bool:
    length, expected, _ = _FOOTER.unpack(footer)
    if not len(_MAGIC) < length <= end or _crc(file, end - length, end) != expected:
        return False
    file.seek(end - length + len(_MAGIC))
    ranges = _RANGE.iter_unpack(file.read((length - len(_MAGIC)) // _RANGE.size * _RANGE.size))
    return all(start <= stop <= end and _crc(file, start, stop) == crc for start, stop, crc in ranges)


def _crc(file: IO[bytes], start: int, stop: int) -> int:
    crc = 0
    file.seek(start)
    for at in range(start, stop, _READ_BYTES):
        crc = zlib.crc32(file.read(min(_READ_BYTES, stop - at)), crc)
    return crc


def _places(text: bytes, file: IO[bytes], start: int, stop: int) -> Iterator[int]:
    for at in range(start, stop, _READ_BYTES):
        file.seek(at)
        page, found = file.read(_READ_BYTES + len(text) - 1), -1
        while (found := page.find(text, found + 1)) >= 0:
            yield at + found
