"""The checksums that tie a record to what it was searched on. docs/archive.md defines them.

Archives hold them, so a change to any of them is a change of format. All are built on CRC-32.

- Each input of the model has a checksum.
- A record's *origin* is one number for all the inputs, plus an offset for the settings of a simulation.
- A record's *checksum* also covers its hypothesis, its responses and its events.
"""

import functools
import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from fstensor._jit import Array, compiled, kernel
from fstensor.errors import InputError, listed

INPUTS_ATTR = "input_checksums"
# The labels of the terms, responses and groups, in the order in which the checksums take them.
LABELS_ATTR = "input_labels"
# The attributes that a model reads.
SETTINGS = ("model", "model_code", "model_options", "family", "plain_power", "covariance", "balance")
LARGEST_NULL_OFFSET = 2**16 - 1
# Blocks of this many records have short ones, for which calling zlib costs more than the checksum.
_MANY_RECORDS = 512


class EditedDataset(InputError):
    """The Dataset has something that its records were not searched on."""


def of_inputs(arrays: Mapping[str, Array], attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The checksum of each array and of each attribute that a model reads, in hexadecimal, by name."""
    crcs = {name: zlib.crc32(_doubles(values)) for name, values in arrays.items()}
    crcs |= {name: zlib.crc32(str(attrs[name]).encode()) for name in SETTINGS if name in attrs}
    return {name: f"{crc:08x}" for name, crc in sorted(crcs.items())}


def observed_origin(inputs: Mapping[str, str]) -> int:
    """The origin of the observed data's records, from the checksums of the inputs."""
    return zlib.crc32(json.dumps(inputs).encode()) % 2**30


def null_offset(attrs: Mapping[Any, Any]) -> int:
    """What a simulated replicate adds to that origin. Replicates of another seed have the same null."""
    names = sorted(key for key in attrs if str(key).startswith("simulation_") and key != "simulation_seed")
    settings = {name: np.ravel(attrs[name]).tolist() for name in names}
    return 1 + zlib.crc32(json.dumps(settings, default=str).encode()) % LARGEST_NULL_OFFSET


def of_records(origin: int, parameters: Array, events: Array, y: Array) -> Array:
    """The checksums (search,) of records (search, event) with responses y (search, unit, response).

    `origin` is the observed data's, and `parameters` are those of the records' hypothesis.
    """
    first = zlib.crc32(_doubles(parameters), origin)
    records = np.ascontiguousarray(events, "<i4")
    lengths = np.count_nonzero(events, axis=1)
    count = len(y)
    if count and not y.strides[0]:  # the observed responses are one array, however many random starts
        after_y = [zlib.crc32(_doubles(y[0]), first)] * count
    elif count < _MANY_RECORDS:
        after_y = [zlib.crc32(responses, first) for responses in np.ascontiguousarray(y, "<f8")]
    else:
        words = np.ascontiguousarray(y, "<f8").reshape(count, -1).view("<u4")
        with compiled():
            seeds = crc32_of_rows(words, np.full(count, words.shape[1]), np.full(count, first))
            return crc32_of_rows(records.view("<u4"), lengths, seeds).view(np.int32)
    rows = zip(records, lengths.tolist(), after_y, strict=True)
    crcs = [zlib.crc32(record[:length], seed) for record, length, seed in rows]
    return np.array(crcs, dtype=np.uint32).view(np.int32)


def require_inputs(inputs: Mapping[str, str], attrs: Mapping[Any, Any]) -> None:
    """Raise unless the inputs have the checksums that the attributes recorded at the search."""
    searched = json.loads(attrs[INPUTS_ATTR]) if INPUTS_ATTR in attrs else inputs
    changed = [name for name in {**inputs, **searched} if inputs.get(name) != searched.get(name)]
    if changed:
        names = listed(f"the attribute {name!r}" if name in SETTINGS else repr(name) for name in changed)
        verb = "has" if len(changed) == 1 else "have"
        raise EditedDataset(
            f"The record no longer belongs to this Dataset: {names} {verb} been changed or reordered since "
            "the search. Run fs.search again, or keep your version under another name."
        )


def require_origins(inputs: Mapping[str, str], labels: list[Any], origins: Array, simulated: Array) -> None:
    """Raise unless all the origins (lam, replicate) are of these inputs.

    They may not be, since `xr.concat` keeps the data of its first Dataset and the records of all.
    """
    observed = observed_origin(inputs)
    least = observed + np.where(simulated, 1, 0)
    most = observed + np.where(simulated, LARGEST_NULL_OFFSET, 0)
    for label, origin in zip(labels, origins, strict=True):
        if not ((least <= origin) & (origin <= most)).all():
            raise InputError(
                f"A record at λ = {label!r} is missing, as after reindex, or was not searched on this "
                "Dataset's data, family, model and options. Only searches that share them can be joined."
            )


def crc32_of_rows(words: Array, lengths: Array, seeds: Array) -> Array:
    """`zlib.crc32` of the first `lengths` little-endian words of each row, each continuing from its seed.

    It takes many short rows in one call, without the GIL.
    """
    crcs = np.array(seeds, dtype=np.uint32)
    words = np.require(words, np.uint32, ["C", "W"])
    _update_crcs(words, np.array(lengths, dtype=np.int64), _crc_tables(), crcs)
    return crcs


def _doubles(values: Array) -> Any:
    return np.ascontiguousarray(values, "<f8").reshape(-1)


@functools.cache
def _crc_tables() -> Array:
    """(4, 256): what a byte adds to the remainder when 0, 1, 2 or 3 bytes follow it."""
    remainder = np.arange(256)
    tables = []
    for _ in range(4):
        for _ in range(8):
            remainder = (remainder >> 1) ^ (remainder & 1) * 0xEDB88320
        tables.append(remainder)
    return np.array(tables)


@kernel(allocates=False)
def _update_crcs(words: Array, lengths: Array, tables: Array, crcs: Array) -> None:
    for row in range(len(words)):
        crc = np.int64(crcs[row]) ^ 0xFFFFFFFF
        for i in range(lengths[row]):
            crc ^= np.int64(words[row, i])
            low = tables[3, crc & 255] ^ tables[2, (crc >> 8) & 255]
            crc = low ^ tables[1, (crc >> 16) & 255] ^ tables[0, (crc >> 24) & 255]
        crcs[row] = crc ^ 0xFFFFFFFF
