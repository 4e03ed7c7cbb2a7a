"""Units that are labelled by times with a zone, periods or durations: in the Dataset, and in a file.

In pandas' own index of zoned times, xarray gives `ds.unit.values` in UTC or as integers, which name no row
of the user's table. So the Dataset holds those as objects, and periods too. An archive holds the text of all
three kinds, and the design specification says what they were.
"""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor.data.common.labels import as_label_of, label_type, positions_of, text_labels, typed_labels
from fstensor.data.common.times import TimeType

# The longest is a time to the nanosecond whose offset has seconds, of 38 characters.
_TEXT = np.dtype("U40")


class TimeLabels(pd.Index):
    """An index of objects that finds a time, a text or a range as pandas' own index of those times does."""

    def __new__(cls, data: Any = None, dtype: Any = object, **options: Any) -> Any:
        index = pd.Index(data, dtype=object if dtype is None else dtype, **options)
        if type(index) is pd.Index and index.dtype == object:
            index.__class__ = cls
        return index

    @cached_property
    def typed(self) -> pd.Index:
        """pandas' own index. Arithmetic or a join may have left labels that are not times of one type."""
        objects = pd.Index(self.to_numpy(), dtype=object, name=self.name)
        kinds = set(map(_kind, objects))
        return pd.Index(objects.tolist(), name=self.name) if len(kinds) == 1 else objects

    def get_loc(self, key: Any) -> Any:
        return self.typed.get_loc(as_label_of(self.typed, key))

    def get_indexer(self, target: Any, method: Any = None, limit: Any = None, tolerance: Any = None) -> Any:
        if method is None:
            return positions_of(pd.Index(list(target)), self.typed)
        return self.typed.get_indexer(target, method, limit, tolerance)

    def slice_indexer(self, start: Any = None, end: Any = None, step: Any = None) -> Any:
        return self.typed.slice_indexer(as_label_of(self.typed, start), as_label_of(self.typed, end), step)


def _kind(label: Any) -> tuple[Any, ...]:
    """A zone goes by its name, since pytz has an object for each of its offsets."""
    return type(label), str(getattr(label, "tz", "")), getattr(label, "freq", None)


def unit_coordinate(units: pd.Index, attrs: Mapping[str, Any]) -> xr.Variable:
    """The coordinate for labels that have a `label_type`. Its encoding has xarray write objects as text."""
    if units.dtype.kind == "m":
        return xr.IndexVariable("unit", units.rename("unit"), attrs)
    return xr.IndexVariable("unit", TimeLabels(units, name="unit"), attrs, {"dtype": _TEXT})


def units_of(ds: xr.Dataset, attrs: Mapping[Any, Any]) -> pd.Index:
    """The labels of the units in pandas' own index, and in the user's type even if a copy has their text.

    Here and below, `attrs` are those of the search.
    """
    is_single = "unit" not in ds.indexes
    units = pd.Index(np.atleast_1d(ds["unit"].values)) if is_single else ds.indexes["unit"]
    if isinstance(units, TimeLabels):
        return units.typed.rename(units.name)
    recipe = _recipe(attrs) if units.dtype.kind in "OM" else {}
    time = TimeType.from_entry(recipe.get("labels", {}))
    if time is None:
        return units
    if units.dtype.kind == "M":  # xarray gives a single zoned label in UTC
        return time.restore(units) if is_single and time.zone and units.tz is None else units
    return typed_labels(units, recipe) if units.inferred_type == "string" else TimeLabels(units).typed


def with_units_as_text(ds: xr.Dataset, attrs: Mapping[Any, Any]) -> xr.Dataset:
    """The Dataset for a file, if its labels are still times of the type that was searched."""
    time = TimeType.from_entry(_recipe(attrs).get("labels", {}))
    if time is None or "unit" not in ds.coords or ds["unit"].dims not in ((), ("unit",)):
        return ds
    units = units_of(ds, attrs)
    if label_type(units) != time:
        return ds
    text = text_labels(units).to_numpy().reshape(ds["unit"].shape)
    return ds.assign_coords(unit=xr.Variable(ds["unit"].dims, text, ds["unit"].attrs))


def with_units_as_times(ds: xr.Dataset, attrs: Mapping[Any, Any]) -> xr.Dataset:
    """The inverse of `with_units_as_text`."""
    recipe = _recipe(attrs)
    if "labels" not in recipe or "unit" not in ds.coords or ds["unit"].dims != ("unit",):
        return ds
    stored = ds.variables["unit"]
    if "units" in stored.attrs and TimeType.from_entry(recipe["labels"]) == TimeType(duration=True):
        # xarray has written the durations as numbers.
        stored = xr.decode_cf(xr.Dataset(coords={"unit": stored}), decode_timedelta=True).variables["unit"]
    units = typed_labels(pd.Index(stored.values), recipe)
    return ds.assign_coords(unit=unit_coordinate(units, stored.attrs)) if label_type(units) else ds


def _recipe(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The design specification. One that is damaged is reported where it is needed."""
    try:
        recipe = json.loads(attrs.get("recipe", "{}"))
        TimeType.from_entry(recipe.get("labels", {}))
    except (ValueError, TypeError, AttributeError, RecursionError):
        return {}
    return recipe
