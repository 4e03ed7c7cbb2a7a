"""The cells of a grid: the name of each one's file, and its values as attributes."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor.archive import attributes
from fstensor.archive.values import Unstorable
from fstensor.dataset.code import Code
from fstensor.dataset.schema import SWEEP_ATTR, State
from fstensor.dataset.simulation import is_setting
from fstensor.errors import InputError

_MOST_CELLS, _LONGEST_NAME = 1_000_000, 100
# No word may be read as another kind of value, or differ from another by case alone.
_PLAIN_WORD = re.compile(r"(?!(true|false|none|inf|nan)\Z)[a-z][a-z0-9_]*")


@dataclass(frozen=True)
class Value:
    """One value of the grid."""

    given: Any

    @cached_property
    def shown(self) -> Any:
        """As an attribute: itself if an archive can hold it, or else its name."""
        value = _plain(self.given)
        if _is_storable(value):
            return value
        if isinstance(value, pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray):
            return type(value).__name__
        name = getattr(value, "name", None) or getattr(value, "__name__", None)
        return name if isinstance(name, str) else re.sub(r" at 0x\w+", "", str(value))[:200]

    @cached_property
    def identity(self) -> str:
        """The same in every process, and for no other value."""
        value = _plain(self.given)
        if _is_storable(value):
            return json.dumps(attributes.to_json({"": value}, ""))
        if isinstance(value, pd.DataFrame | pd.Series):  # whose pickle depends on how it was built
            return Code(repr(value.dtypes), pd.util.hash_pandas_object(value).to_numpy()).digest
        return Code(value).digest

    @property
    def is_plain(self) -> bool:
        """Whether its text, on any file system, tells it from every other value."""
        value = _plain(self.given)
        word = isinstance(value, str) and _PLAIN_WORD.fullmatch(value)
        return bool(word) or value is None or type(value) in (bool, int, float)


@dataclass(frozen=True)
class Cell:
    values: Mapping[str, Value]

    def __str__(self) -> str:
        return ", ".join(f"{key}={value.shown!r:.60}" for key, value in self.values.items())

    @property
    def arguments(self) -> dict[str, Any]:
        return {key: value.given for key, value in self.values.items()}

    @cached_property
    def identity(self) -> str:
        text = json.dumps({key: value.identity for key, value in self.values.items()}, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @cached_property
    def name(self) -> str:
        """Such as "n=50,r2=0.3". Where that would be unsafe or ambiguous, what is safe of it and a digest."""
        items = sorted(self.values.items())
        name = ",".join(f"{_safe(key)}={_safe(str(value.shown))}" for key, value in items)
        plain = all(_PLAIN_WORD.fullmatch(key) and value.is_plain for key, value in items)
        return name if plain and len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}-{self.identity}"

    def labelled(self, ds: xr.Dataset, code: str) -> xr.Dataset:
        """With its values as attributes. Those of the search that have the same names are kept aside."""
        ds = State(ds).ds
        displaced = {key: np.asarray(ds.attrs[key]).tolist() for key in self.values if key in ds.attrs}
        note = {"keys": list(self.values), "displaced": displaced, "cell": self.identity, "build": code}
        shown = {key: value.shown for key, value in self.values.items()}
        return ds.assign_attrs(shown | {SWEEP_ATTR: json.dumps(note, ensure_ascii=False)})


def cells_of(grid: Mapping[str, Any]) -> list[Cell]:
    """Every combination, with the last argument varying fastest."""
    if not grid:
        raise InputError("A sweep needs a grid, as in fs.sweep(build, folder, n=[50, 100], r2=[0.3, 0.9]).")
    axes = [_axis(key, given) for key, given in grid.items()]
    if (count := math.prod(map(len, axes))) > _MOST_CELLS:
        raise InputError(f"This grid has {count:,} cells, past the limit of {_MOST_CELLS:,}.")
    return [Cell(dict(zip(grid, values, strict=True))) for values in itertools.product(*axes)]


def _axis(key: str, given: Any) -> list[Value]:
    if is_setting(key) or key.startswith("fstensor_"):
        raise InputError(f"The grid cannot have the name {key!r}, which archives use. Choose another.")
    if isinstance(given, xr.DataArray):
        given = given.values.tolist()
    single = isinstance(given, Mapping | pd.DataFrame | xr.Dataset) or not pd.api.types.is_list_like(given)
    values = [Value(one) for one in ([given] if single else given)]
    if isinstance(given, Set):
        values.sort(key=lambda value: value.identity)
    if not values:
        raise InputError(f"The grid has no values for {key}.")
    if (twice := pd.Index([value.identity for value in values]).duplicated()).any():
        raise InputError(f"The grid gives {key}={values[twice.argmax()].shown!r:.60} more than once.")
    return values


def _plain(value: Any) -> Any:
    """NumPy's scalars name the same cell as Python's."""
    if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
        return value.item()
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else value


def _is_storable(value: Any) -> bool:
    try:
        json.dumps(attributes.to_json({"": value}, ""), ensure_ascii=False).encode()
    except (Unstorable, TypeError, UnicodeError):
        return False
    return True


def _safe(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.+-]+", "_", text)[:40].lower()
