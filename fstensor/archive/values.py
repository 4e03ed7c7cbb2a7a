"""Arrays to and from the few types that netCDF has.

xarray's own coding is not used: it acts on attributes such as `units` and `scale_factor`, and what it does
changes between its releases. What is written here follows the CF conventions, so other tools can read it.
"""

import zlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fstensor._jit import Array

_TIME_UNITS = {
    "D": "days",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}


class Unstorable(Exception):
    """An archive cannot hold something. The message says what."""


@dataclass(frozen=True)
class Coding:
    """How to get a variable's values back from what is stored."""

    dtype: str  # NumPy's name, such as "<f8"; "|O" is text
    time_unit: str = ""  # what the stored integers count
    missing: list[int] = field(default_factory=list)  # positions of missing text, in C order

    def conventions(self) -> dict[str, str]:
        """The attributes that tell other tools the same."""
        kind = np.dtype(self.dtype).kind
        if kind == "M":
            units = f"{_TIME_UNITS[self.time_unit]} since 1970-01-01 00:00:00"
            return {"units": units, "calendar": "proleptic_gregorian"}
        if kind == "m":
            return {"units": _TIME_UNITS[self.time_unit], "dtype": np.dtype(self.dtype).name}
        return {"dtype": "bool"} if kind == "b" else {"_Encoding": "utf-8"} if kind in "OU" else {}


def is_number(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub" and dtype.itemsize <= 8


def encode(name: str, values: Array) -> tuple[Array, Coding]:
    """The array to store. Text gains a last axis of bytes."""
    values = values.astype(object) if values.dtype.kind == "T" else values
    dtype = values.dtype.newbyteorder("<")
    if is_number(dtype):
        stored = np.dtype("i1" if dtype.kind == "b" else "<f4" if dtype == np.float16 else dtype)
        return values.astype(stored, order="C", copy=False), Coding(dtype.str)
    if dtype.kind in "Mm":
        counts = ((unit, values.astype(f"{dtype.kind}8[{unit}]")) for unit in _TIME_UNITS)
        unit, exact = next((u, c) for u, c in counts if ((c == values) | np.isnat(values)).all())
        return exact.astype("<i8", order="C"), Coding(dtype.str, time_unit=unit)
    if dtype.kind == "S":
        return _characters(values), Coding(dtype.str)
    if dtype.kind not in "OU":
        raise Unstorable(f"{name!r} holds {values.dtype} values, and netCDF has no such type")
    missing = np.flatnonzero(pd.isna(values.ravel())).tolist()
    texts = values.ravel().tolist()
    for position in missing:
        texts[position] = ""
    encoded = np.array([_utf8(name, text) for text in texts], dtype="S")
    return _characters(encoded.reshape(values.shape)), Coding(dtype.str, missing=missing)


def decode(stored: Array, coding: Coding) -> Array:
    dtype = np.dtype(coding.dtype)
    if dtype.kind in "Mm":
        return stored.astype(f"{dtype.kind}8[{coding.time_unit}]").astype(dtype)
    if dtype.kind not in "OUS":
        return stored.astype(dtype, copy=False)
    joined = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
    if dtype.kind == "S":
        return joined.astype(dtype)
    texts = np.array([text.decode() for text in joined.ravel().tolist()], dtype=dtype)
    if coding.missing:
        texts[coding.missing] = np.nan
    return texts.reshape(joined.shape)


def checksum(stored: Array) -> str:
    """CRC-32 of the little-endian bytes in C order, as eight hexadecimal digits."""
    ordered = np.ascontiguousarray(stored, dtype=stored.dtype.newbyteorder("<"))
    return f"{zlib.crc32(ordered.reshape(-1).view(np.uint8).data):08x}"


def _utf8(name: str, text: object) -> bytes:
    if not isinstance(text, str):
        raise Unstorable(
            f"{name!r} holds Python objects such as {text!r:.60}. Convert it to numbers, text or dates "
            "without a time zone, or drop it"
        )
    encoded = text.encode(errors="replace")
    if text.endswith("\0") or encoded.decode() != text:
        raise Unstorable(f"{name!r} holds {text!r:.60}, which ends in a NUL or is not valid Unicode")
    return encoded


def _characters(texts: Array) -> Array:
    width = max(texts.dtype.itemsize, 1)
    return texts.astype(f"S{width}").reshape(-1).view("S1").reshape(*texts.shape, width)
