"""The integrity footer: checksums of the file's own structure, to be checked before HDF5 sees it.

HDF5 trusts its heaps and chunk indexes, and can crash or hang where they are damaged. The footer follows the
end of the HDF5 file, where readers do not look. A program that edits the file through HDF5 cuts it off.
It is the magic bytes, a `_RANGE` for each part of the file that it covers, and a `_TRAILER`.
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
_TRAILER = struct.Struct(f"<QI{len(_MAGIC)}s")  # the length and CRC-32 of the footer so far, the magic
_INDEX_NODE = b"TREE\x01"
_READ_BYTES = 2**20


def append(path: Path, head: int, most_dims: int) -> None:
    """Cover the first `head` bytes, and the nodes of the chunk indexes that lie among the later blocks."""
    node_bytes = 24 + 64 * 8 + 65 * (16 + 8 * most_dims)  # HDF5's version 1 B-tree, with 64 children
    with path.open("rb+") as file:
        end = file.seek(0, os.SEEK_END)
        # Data that happen to look like a node are covered too, which does no harm.
        nodes = _positions_of(_INDEX_NODE, file, head, end)
        ranges = [(0, head), *((start, min(start + node_bytes, end)) for start in nodes)]
        body = _MAGIC + b"".join(_RANGE.pack(start, stop, _crc(file, start, stop)) for start, stop in ranges)
        file.seek(end)
        file.write(body + _TRAILER.pack(len(body), zlib.crc32(body), _MAGIC))


def check(path: Path) -> bool:
    """Refuse a file that is empty, foreign, truncated or damaged. Return whether it has a footer."""
    with path.open("rb") as file:
        superblock = file.read(64)
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _TRAILER.size, 0))
        trailer = file.read()
        if ends_with_footer(trailer):
            if not _checksums_match(file, size - _TRAILER.size, trailer):
                raise ArchiveError(f"{path} is damaged: its header or index does not match its checksum.")
            return True
        if not size:
            raise ArchiveError(f"{path} is empty: it was truncated to 0 bytes, or nothing was written to it.")
        if not _HDF5_SIGNATURE.startswith(superblock[:8]):
            kind = "a classic netCDF file" if superblock.startswith(b"CDF") else "not a netCDF-4 file"
            raise ArchiveError(f"{path} is not an fstensor archive: it is {kind}.")
        if size < 64:
            raise ArchiveError(f"{path} is truncated: it has {size} bytes. Copy or save it again.")
        offset = {0: 40, 1: 44}.get(superblock[8], 28)  # of the file's length, by the superblock's version
        length = int.from_bytes(superblock[offset : offset + 8], "little")
        if size < length:
            raise ArchiveError(
                f"{path} is truncated: it has {size:,} of its {length:,} bytes. Copy or save it again."
            )
        file.seek(length)
        if size > length and _MAGIC.startswith(file.read(len(_MAGIC))):
            raise ArchiveError(f"{path} is truncated or damaged in its last bytes. Copy or save it again.")
        return False


def ends_with_footer(tail: bytes) -> bool:
    return len(tail) >= _TRAILER.size and tail.endswith(_MAGIC)


def covers(path: Path, text: bytes) -> bool:
    """Whether the head that the footer covers holds the text: on the disk, not as HDF5 remembers it."""
    with path.open("rb") as file:
        file.seek(-_TRAILER.size, os.SEEK_END)
        length, _, magic = _TRAILER.unpack(file.read())
        if magic != _MAGIC:
            return False
        file.seek(len(_MAGIC) - length - _TRAILER.size, os.SEEK_END)
        start, stop, _ = _RANGE.unpack(file.read(_RANGE.size))
        return any(True for _ in _positions_of(text, file, start, stop))


def _checksums_match(file: IO[bytes], end: int, trailer: bytes) -> bool:
    """Whether the footer, whose trailer begins at `end`, and all that it covers are as written."""
    length, expected, _ = _TRAILER.unpack(trailer)
    if not len(_MAGIC) < length <= end or _crc(file, end - length, end) != expected:
        return False
    file.seek(end - length + len(_MAGIC))
    ranges = _RANGE.iter_unpack(file.read((length - len(_MAGIC)) // _RANGE.size * _RANGE.size))
    return all(start <= stop <= end and _crc(file, start, stop) == crc for start, stop, crc in ranges)


def _crc(file: IO[bytes], start: int, stop: int) -> int:
    crc = 0
    file.seek(start)
    for page_start in range(start, stop, _READ_BYTES):
        crc = zlib.crc32(file.read(min(_READ_BYTES, stop - page_start)), crc)
    return crc


def _positions_of(text: bytes, file: IO[bytes], start: int, stop: int) -> Iterator[int]:
    for page_start in range(start, stop, _READ_BYTES):
        file.seek(page_start)
        page = file.read(_READ_BYTES + len(text) - 1)
        position = page.find(text)
        while position >= 0:
            yield page_start + position
            position = page.find(text, position + 1)
