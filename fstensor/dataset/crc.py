"""zlib's CRC-32 of many short rows at once, without the GIL."""

import functools

import numpy as np

from fstensor._jit import Array, kernel


def crc32_of_rows(words: Array, lengths: Array, seeds: Array) -> Array:
    """`zlib.crc32` of the first `lengths` little-endian words of each row, each continuing from its seed."""
    found = np.array(seeds, dtype=np.uint32)
    _continue(np.require(words, np.uint32, ["C", "W"]), np.array(lengths, dtype=np.int64), _tables(), found)
    return found


@functools.cache
def _tables() -> Array:
    """What a byte adds to the remainder when 0, 1, 2 or 3 bytes follow it."""
    remainder, tables = np.arange(256), []
    for _ in range(4):
        for _ in range(8):
            remainder = (remainder >> 1) ^ (remainder & 1) * 0xEDB88320
        tables.append(remainder)
    return np.array(tables)


@kernel(allocates=False)
def _continue(words: Array, lengths: Array, tables: Array, crcs: Array) -> None:
    for row in range(len(words)):
        crc = np.int64(crcs[row]) ^ 0xFFFFFFFF
        for i in range(lengths[row]):
            crc ^= np.int64(words[row, i])
            low = tables[3, crc & 255] ^ tables[2, (crc >> 8) & 255]
            crc = low ^ tables[1, (crc >> 16) & 255] ^ tables[0, (crc >> 24) & 255]
        crcs[row] = crc ^ 0xFFFFFFFF
