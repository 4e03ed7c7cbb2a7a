"""What an archive says about itself: all that is needed to rebuild the Dataset from the stored numbers."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.archive.values import Coding

GROUP = "fstensor"
VARIABLE = "manifest"


@dataclass
class Entry:
    """One variable. It is stored whole, stored in blocks, or a view that is rebuilt from the record."""

    name: str
    is_coordinate: bool
    dims: list[str]
    shape: list[int]
    coding: Coding
    attrs: dict[str, Any]
    storage: str  # "whole", "blocks" or "view"
    chunks: list[list[int]]  # the sizes of the blocks along each dimension
    checksums: list[str]  # one per block, in C order
    made_by: dict[str, Any] | None = None  # of a monitor's output, what is known of its making

    def blocks(self) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...], str]]:
        """The index, region and checksum of each block."""
        edges = [itertools.pairwise([0, *itertools.accumulate(sizes)]) for sizes in self.chunks]
        regions = itertools.product(*([slice(*ends) for ends in axis] for axis in edges))
        return zip(np.ndindex(*map(len, self.chunks)), regions, self.checksums, strict=True)


@dataclass
class Manifest:
    archive_id: str
    written_by: str
    attrs: dict[str, Any]
    variables: list[Entry]

    def characters(self) -> Array:
        """Their number does not depend on the checksums, so room can be made before those are known."""
        text = json.dumps(self, default=vars, separators=(",", ":"), allow_nan=False)
        return np.frombuffer(text.encode(), dtype="S1")

    @classmethod
    def read(cls, file: Any) -> "Manifest":
        source = file[GROUP][VARIABLE]
        source.set_auto_maskandscale(False)
        fields = json.loads(source[:].tobytes())
        entries = [Entry(**one | {"coding": Coding(**one["coding"])}) for one in fields.pop("variables")]
        return cls(**fields, variables=entries)
