"""What an archive says about itself: its variables, their blocks and a checksum for each block.

HDF5 checks its own headers and, through Fletcher-32, each chunk that it finds. It does not check the index
that finds them, so damage there would read as fill values. These checksums catch that.
"""

import json
import zlib
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from fstensor.engine.compiling import Array

GROUP = "fstensor"
VARIABLE = "manifest"


@dataclass
class Manifest:
    archive_id: str
    coords: list[str]
    data_vars: list[str]
    whole: dict[str, int]  # the checksum of each variable that is read at once
    chunks: dict[str, list[list[int]]]  # the block sizes of each that is read lazily
    views: list[str]  # too large to store, and rebuilt from the record
    checksums: dict[str, list[int]] = field(default_factory=dict)  # of those blocks, in C order

    def write(self, file: Any) -> None:
        text = np.frombuffer(json.dumps(asdict(self), separators=(",", ":")).encode(), dtype="S1")
        group = file.createGroup(GROUP)
        group.createDimension("character", len(text))
        group.createVariable(VARIABLE, "S1", ("character",), fletcher32=True)[:] = text

    @classmethod
    def read(cls, file: Any) -> "Manifest":
        return cls(**json.loads(np.asarray(file[GROUP][VARIABLE][:]).tobytes()))


def checksum(values: Array) -> int:
    """CRC-32 of the values in a form that does not depend on how they are stored."""
    if values.dtype.kind in "OUS":
        texts = (text.decode() if isinstance(text, bytes) else str(text) for text in values.ravel().tolist())
        return zlib.crc32("\0".join(texts).encode())
    if values.dtype.kind in "Mm":
        values = values.astype(f"{values.dtype.kind}8[ns]").view(np.int64)
    return zlib.crc32(np.ascontiguousarray(values, dtype=values.dtype.newbyteorder("<")).data)
