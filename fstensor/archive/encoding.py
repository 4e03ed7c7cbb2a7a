"""Arrays and attributes, to and from the few types that netCDF has.

xarray's own coding is not used: it acts on attributes such as `units` and `scale_factor`, and what it does
changes between its releases. What is written here follows the CF conventions, so other tools can read it.
Attributes are kept as JSON that is tagged with their types, and shown as the nearest thing that netCDF has.
"""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.dataset.schema import is_netcdf_name
from fstensor.transforms.power import Sides

_TIME_UNITS = {
    "D": "days",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}
# Other tools would change the values or their labels on seeing these.
_ACTED_ON = {"scale_factor", "add_offset", "missing_value", "coordinates", "dtype", "least_significant_digit"}
_RESERVED_BY_HDF5 = {"CLASS", "DIMENSION_LIST", "NAME", "REFERENCE_LIST"}
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "sides": Sides._make}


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
        if kind == "b":
            return {"dtype": "bool"}
        return {"_Encoding": "utf-8"} if kind in "OU" else {}


def is_number(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub" and dtype.itemsize <= 8


def stored_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type in which numbers are stored: netCDF has no booleans and no half-precision floats."""
    dtype = dtype.newbyteorder("<")
    if dtype.kind == "b":
        return np.dtype("i1")
    return np.dtype("<f4") if dtype == np.float16 else dtype


def encode(name: str, values: Array) -> tuple[Array, Coding]:
    """The array to store, and how to decode it. Text gains a last axis of bytes. `name` is for errors."""
    values = values.astype(object) if values.dtype.kind == "T" else values
    dtype = values.dtype.newbyteorder("<")
    if is_number(dtype):
        return values.astype(stored_dtype(dtype), order="C", copy=False), Coding(dtype.str)
    if dtype.kind in "Mm":
        for unit in _TIME_UNITS:  # the coarsest that loses nothing
            counts = values.astype(f"{dtype.kind}8[{unit}]")
            if ((counts == values) | np.isnat(values)).all():
                return counts.astype("<i8", order="C"), Coding(dtype.str, time_unit=unit)
        raise Unstorable(f"{name!r} holds times that are finer than a nanosecond")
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


def attrs_to_json(attrs: Mapping[Any, Any], owner: str) -> dict[str, Any]:
    """The attributes as plain JSON values. `owner` says whose they are, for errors."""
    coded = {}
    for key, value in attrs.items():
        if not isinstance(key, str):
            raise Unstorable(f"the attribute {key!r} of {owner} needs text for its name")
        try:
            coded[key] = _tagged(value)
        except TypeError as error:
            raise Unstorable(
                f"the attribute {key!r} of {owner} holds a {error}. Convert it to text or numbers, or drop it"
            ) from None
    return coded


def attrs_from_json(coded: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _untagged(value) for key, value in coded.items()}


def attrs_for_netcdf(coded: Mapping[str, Any]) -> dict[str, Any]:
    """A copy for other tools. What netCDF has no type for is shown as JSON."""
    return {
        key: _nearest_netcdf_value(value)
        for key, value in coded.items()
        if is_netcdf_name(key) and not key.startswith("_") and key not in _ACTED_ON | _RESERVED_BY_HDF5
    }


def _tagged(value: Any) -> Any:
    """A value that JSON has as it is, and any other as {its type: its content}."""
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, str | bytes):
        array = np.asarray(value)
        if array.dtype.kind not in "fiubUMm":
            raise TypeError(f"NumPy {array.dtype}")
        items = (array.astype(np.int64) if array.dtype.kind in "Mm" else array).ravel().tolist()
        shape = list(array.shape) if isinstance(value, np.ndarray) else None
        return {"numpy": [array.dtype.str, shape, [_tagged(item) for item in items]]}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, Sides):
        return {"sides": [_tagged(item) for item in value]}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_tagged(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[_tagged(key), _tagged(item)] for key, item in value.items()]}
    raise TypeError(type(value).__name__)


def _untagged(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "numpy":
        dtype, shape, items = content
        array = np.array([_untagged(item) for item in items], dtype=dtype)
        return array[0] if shape is None else array.reshape(shape)
    if tag == "float":
        return float(content)
    if tag == "bytes":
        return bytes.fromhex(content)
    if tag == "dict":
        return {_untagged(key): _untagged(item) for key, item in content}
    return _SEQUENCES[tag](map(_untagged, content))


def _nearest_netcdf_value(coded: Any) -> Any:
    value = _untagged(coded)
    # Bytes become a character attribute, which every tool reads; non-ASCII str would not.
    if isinstance(value, str):
        return value.encode(errors="replace").replace(b"\0", b"")
    items = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    flat = items if isinstance(items, list | tuple) else [items]
    if flat and all(isinstance(item, int | float) for item in flat):
        numbers = np.asarray(value)
        if numbers.dtype.kind in "iub":
            return numbers.astype(np.uint64 if numbers.dtype.kind == "u" else np.int64)
        if numbers.dtype.kind == "f":
            return numbers.astype(np.float64)
    try:
        return json.dumps(items, ensure_ascii=False, default=str).encode(errors="replace")
    except TypeError:  # a key that JSON cannot have
        return json.dumps(coded).encode()
