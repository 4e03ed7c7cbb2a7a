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

from fstensor.archive.encoding import Unstorable, attrs_to_json
from fstensor.dataset.digests import CodeDigest, digest_of
from fstensor.dataset.replicates import is_simulation_attr
from fstensor.dataset.schema import SWEEP_ATTR, State
from fstensor.errors import OWN_PACKAGES, InputError

_MOST_CELLS = 1_000_000
_LONGEST_NAME = 100
# A cell's note has this key if the digests of its values do not depend on the paths of our modules.
# Release 0.2's do.
LASTING_DIGESTS = "lasting"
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
            return json.dumps(attrs_to_json({"": value}, ""))
        if isinstance(value, pd.DataFrame | pd.Series):  # whose pickle depends on how it was built
            return digest_of(repr(value.dtypes), pd.util.hash_pandas_object(value).to_numpy())
        return digest_of(value)

    @cached_property
    def holds_our_code(self) -> bool:
        """Whether it is, or uses, something of fstensor's, such as a model, a monitor or `fs.around`."""
        if _is_storable(_plain(self.given)) or isinstance(self.given, pd.DataFrame | pd.Series):
            return False
        return not CodeDigest(self.given).packages.isdisjoint(OWN_PACKAGES)

    @property
    def is_plain(self) -> bool:
        """Whether its text, on any file system, tells it from every other value."""
        value = _plain(self.given)
        word = isinstance(value, str) and _PLAIN_WORD.fullmatch(value)
        return bool(word) or value is None or type(value) in (bool, int, float)


@dataclass(frozen=True)
class Cell:
    """One combination of the grid's values, by name."""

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

    @property
    def holds_our_code(self) -> bool:
        return any(value.holds_our_code for value in self.values.values())

    @cached_property
    def _text(self) -> str:
        items = sorted(self.values.items())
        return ",".join(f"{_safe(key)}={_safe(str(value.shown))}" for key, value in items)

    @cached_property
    def name(self) -> str:
        """Such as "n=50,r2=0.3". Where that would be unsafe or ambiguous, what is safe of it and a digest."""
        plain = all(_PLAIN_WORD.fullmatch(key) and value.is_plain for key, value in self.values.items())
        return self._text if plain and len(self._text) <= _LONGEST_NAME else self.name_with(self.identity)

    def name_with(self, digest: str) -> str:
        return f"{self._text[:_LONGEST_NAME]}-{digest}"

    def labelled(self, ds: xr.Dataset, build_digest: str) -> xr.Dataset:
        """With its values as attributes. Those of the search that have the same names are kept aside."""
        ds = State(ds).ds
        displaced = {key: np.asarray(ds.attrs[key]).tolist() for key in self.values if key in ds.attrs}
        note = {
            "keys": list(self.values),
            "displaced": displaced,
            "cell": self.identity,
            "build": build_digest,
            LASTING_DIGESTS: True,
        }
        shown = {key: value.shown for key, value in self.values.items()}
        return ds.assign_attrs(shown | {SWEEP_ATTR: json.dumps(note, ensure_ascii=False)})


def cells_of(grid: Mapping[str, Any]) -> list[Cell]:
    """Every combination, with the last argument varying fastest."""
    if not grid:
        raise InputError("A sweep needs a grid, as in fs.sweep(build, folder, n=[50, 100], r2=[0.3, 0.9]).")
    axes = [_axis(key, given) for key, given in grid.items()]
    count = math.prod(map(len, axes))
    if count > _MOST_CELLS:
        raise InputError(f"This grid has {count:,} cells, past the limit of {_MOST_CELLS:,}.")
    return [Cell(dict(zip(grid, values, strict=True))) for values in itertools.product(*axes)]


def _axis(key: str, given: Any) -> list[Value]:
    if is_simulation_attr(key) or key.startswith("fstensor_"):
        raise InputError(f"The grid cannot have the name {key!r}, which archives use. Choose another.")
    if isinstance(given, xr.DataArray):
        given = given.values.tolist()
    single = isinstance(given, Mapping | pd.DataFrame | xr.Dataset) or not pd.api.types.is_list_like(given)
    values = [Value(item) for item in ([given] if single else given)]
    if isinstance(given, Set):
        values.sort(key=lambda value: value.identity)
    if not values:
        raise InputError(f"The grid has no values for {key}.")
    twice = pd.Index([value.identity for value in values]).duplicated()
    if twice.any():
        raise InputError(f"The grid gives {key}={values[twice.argmax()].shown!r:.60} more than once.")
    return values


def _plain(value: Any) -> Any:
    """NumPy's scalars name the same cell as Python's."""
    if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
        return value.item()
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else value


def _is_storable(value: Any) -> bool:
    try:
        json.dumps(attrs_to_json({"": value}, ""), ensure_ascii=False).encode()
    except (Unstorable, TypeError, UnicodeError):
        return False
    return True


def _safe(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.+-]+", "_", text)[:40].lower()
