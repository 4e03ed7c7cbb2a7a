"""The coefficients along the latest searches, so that each monitor need not fit every step again.

They depend on the key alone, so finding them here changes the time of a monitor and never its result.
"""

import hashlib
import threading

import numpy as np

from fstensor.toolkit import Array

_MOST_BYTES = 2**25
_MOST_ENTRIES = 64


class PathCache:
    """A bounded cache, which drops its oldest entries first."""

    def __init__(self) -> None:
        self._kept: dict[bytes, Array] = {}
        self._lock = threading.Lock()

    def find(self, key: bytes) -> Array | None:
        return self._kept.get(key)

    def keep(self, key: bytes, values: Array) -> None:
        with self._lock:
            self._kept[key] = values
            while (
                len(self._kept) > _MOST_ENTRIES
                or sum(kept.nbytes for kept in self._kept.values()) > _MOST_BYTES
            ):
                del self._kept[next(iter(self._kept))]


def key_of(*arrays: Array) -> bytes:
    """A checksum of these arrays' types, shapes and values."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


RECENT = PathCache()
