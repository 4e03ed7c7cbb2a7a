"""Attributes as JSON that keeps their types, and as the nearest thing that netCDF has."""

import json
import math
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from fstensor.archive.values import Unstorable

# Other tools would change the values or their labels on seeing these.
_ACTED_ON = {"scale_factor", "add_offset", "missing_value", "coordinates", "dtype", "least_significant_digit"}
_RESERVED_BY_HDF5 = {"CLASS", "DIMENSION_LIST", "NAME", "REFERENCE_LIST"}
_SEQUENCES = {"list": list, "tuple": tuple}


def to_json(attrs: Mapping[Any, Any], owner: str) -> dict[str, Any]:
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


def from_json(coded: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _untagged(value) for key, value in coded.items()}


def for_netcdf(coded: Mapping[str, Any]) -> dict[str, Any]:
    """A copy for other tools. What netCDF has no type for is shown as JSON."""
    return {
        key: _nearest(value)
        for key, value in coded.items()
        if is_netcdf_name(key) and not key.startswith("_") and key not in _ACTED_ON | _RESERVED_BY_HDF5
    }


def is_netcdf_name(name: object) -> bool:
    """Whether netCDF takes the name, and gives it back unchanged."""
    return (
        isinstance(name, str)
        and name.isprintable()
        and 0 < len(name.encode()) < 240
        and (name[0].isalnum() or name[0] == "_" or not name[0].isascii())
        and "/" not in name
        and not name.endswith(" ")
        and unicodedata.is_normalized("NFC", name)
    )


def _tagged(value: Any) -> Any:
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


def _nearest(coded: Any) -> Any:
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
