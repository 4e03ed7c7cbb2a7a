"""The numbers that tie a record to what it was searched on. docs/archive.md defines them.

Archives hold them, so a change to any of them is a change of format.
"""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from fstensor._jit import Array, compiled
from fstensor.dataset.crc import crc32_of_rows
from fstensor.errors import InputError, listed

INPUTS_ATTR = "input_checksums"
# The labels of the terms, responses and groups, in the order in which the checksums take them.
LABELS_ATTR = "input_labels"
# The attributes that a model reads.
SETTINGS = ("model", "model_code", "model_options", "family", "plain_power", "covariance", "balance")
# A simulated replicate's origin is the observed data's plus a number from 1 to this.
NULLS = 2**16 - 1
# Blocks of this many records have short ones, for which calling zlib costs more than the checksum.
_MANY = 512


class Edited(InputError):
    """The Dataset has something that its records were not searched on."""


def of_inputs(arrays: Mapping[str, Array], attrs: Mapping[Any, Any]) -> dict[str, str]:
    found = {name: zlib.crc32(_bytes(values, "<f8")) for name, values in arrays.items()}
    found |= {name: zlib.crc32(str(attrs[name]).encode()) for name in SETTINGS if name in attrs}
    return {name: f"{crc:08x}" for name, crc in sorted(found.items())}


def require_inputs(found: Mapping[str, str], attrs: Mapping[Any, Any]) -> None:
    searched = json.loads(attrs[INPUTS_ATTR]) if INPUTS_ATTR in attrs else found
    if changed := [name for name in {**found, **searched} if found.get(name) != searched.get(name)]:
        named = listed(f"the attribute {name!r}" if name in SETTINGS else repr(name) for name in changed)
        raise Edited(
            f"The record no longer belongs to this Dataset: {named} {'have' if changed[1:] else 'has'} been "
            "changed or reordered since the search. Run fs.search again, or keep your version under "
            "another name."
        )


def require_origins(inputs: Mapping[str, str], labels: list[Any], origins: Array, simulated: Array) -> None:
    """`xr.concat` keeps the data and the attributes of its first Dataset, and the records of all."""
    search = of_search(inputs)
    least, most = search + simulated, search + NULLS * simulated
    for label, origin in zip(labels, origins, strict=True):
        if not ((least <= origin) & (origin <= most)).all():
            raise InputError(
                f"A record at λ = {label!r} is missing, as after reindex, or was not searched on this "
                "Dataset's data, family, model and options. Only searches that share them can be joined."
            )


def of_search(inputs: Mapping[str, str]) -> int:
    """The origin of the observed data's records."""
    return zlib.crc32(json.dumps(inputs).encode()) % 2**30


def of_null(attrs: Mapping[Any, Any]) -> int:
    """Replicates of another seed are draws from the same null."""
    names = sorted(key for key in attrs if str(key).startswith("simulation_") and key != "simulation_seed")
    settings = {name: np.ravel(attrs[name]).tolist() for name in names}
    return 1 + zlib.crc32(json.dumps(settings, default=str).encode()) % NULLS


def of_records(search: int, powers: Array, events: Array, y: Array) -> Array:
    """One for each search, from its record (search, event) and responses (search, n, v)."""
    first = zlib.crc32(_bytes(powers, "<f8"), search)
    records, lengths = np.ascontiguousarray(events, "<i4"), np.count_nonzero(events, axis=1).tolist()
    if len(y) >= _MANY and y.strides[0]:
        words = np.ascontiguousarray(y, "<f8").reshape(len(y), -1).view("<u4")
        with compiled():
            seeds = crc32_of_rows(words, np.full(len(y), words.shape[1]), np.full(len(y), first))
            return crc32_of_rows(records.view("<u4"), np.array(lengths), seeds).view(np.int32)
    # The observed responses are one array, however many random starts there are.
    shared = zlib.crc32(_bytes(y[0], "<f8"), first) if len(y) and not y.strides[0] else None
    starts = (
        [shared] * len(y) if shared else [zlib.crc32(one, first) for one in np.ascontiguousarray(y, "<f8")]
    )
    crcs = [zlib.crc32(one[:length], at) for one, length, at in zip(records, lengths, starts, strict=True)]
    return np.array(crcs, dtype=np.uint32).view(np.int32)


def _bytes(values: Array, dtype: str) -> Any:
    return np.ascontiguousarray(values, dtype).reshape(-1)
