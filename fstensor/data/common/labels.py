"""The names of columns and the labels of rows: matching what a person typed, and what an archive can hold."""

import contextlib
import datetime
import difflib
import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.common.messages import quoted
from fstensor.data.common.times import WEEK, TimeType, as_times, instants
from fstensor.errors import InputError, listed

_RENUMBER = "Give each row its own label, or number the rows with data.reset_index()."

# The names of numeric columns that label the rows and measure nothing.
_COUNTER_NAME = re.compile(
    r"(?i)(.*[ _.])?id|(row|obs|case|unit|record|sample)[ _.]?(no\.?|nr|num|number|id|names?)?"
    r"|observation|index|idx|no\.?|nr\.?|#|unnamed.*"
)
_YEAR_NAME = re.compile(r"(?i)(.*[ _.])?(year|yr|jahr|anno|année|annee|año|ano)")
_CODE_NAME = re.compile(
    r"(?i)subject|subj|patient|plot|block|batch|rep|replicate|run|site|group|month|(.*[ _.])?(code|zip)"
    r"|(?-i:.*[a-z]I[Dd])"
)


def folded(name: str) -> str:
    """The name without its case and spacing. An underscore counts as a space."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _words(name: str) -> list[str]:
    """The runs of letters and digits, without their case."""
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()) or [name]


def match_name(wanted: object, names: Sequence[str], noun: str = "column") -> str:
    """The name that is `wanted`, or else the only one that differs from it just in case or spacing.

    Anything else is an InputError, which suggests the nearest name.
    """
    text = str(wanted)
    matches = [name for name in names if name == text]
    if len(matches) > 1:
        raise InputError(f"{len(matches)} {noun}s are called {text!r}. Rename all but one.")
    key = folded(text)
    matches = matches or [name for name in names if folded(name) == key]
    # R writes a dot for each character that its names cannot hold.
    matches = matches or [name for name in names if "." in text + name and _words(name) == _words(text)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{text!r} could mean the {noun}s {quoted(matches)}. Spell it exactly.")
    by_key = {folded(name): name for name in names}
    nearest = difflib.get_close_matches(key, by_key, n=1, cutoff=0.5)
    hint = f" Did you mean {by_key[nearest[0]]!r}?" if nearest else ""
    raise InputError(f"There is no {noun} {text!r}.{hint} The {noun}s are {quoted(names, 20)}.")


def unit_labels(index: pd.Index) -> pd.Index:
    """The index as unique int64, float64 or text labels, or as times in their own zone and type."""
    if isinstance(index, pd.RangeIndex):
        return index
    if isinstance(index, pd.MultiIndex):
        if index.nlevels > 1:
            raise InputError(
                "The rows have a MultiIndex, and a unit needs a single label. "
                "Move the levels into columns with data.reset_index()."
            )
        index = index.get_level_values(0)
    if index.hasnans:
        positions = listed(np.flatnonzero(index.isna()) + 1)
        raise InputError(f"Row labels are missing at positions {positions}, counting from 1. {_RENUMBER}")
    labels = _time_labels(index)
    if labels is None:
        labels = plain_labels(index)
    if not labels.is_unique:
        repeated = listed(labels[labels.duplicated()].unique())
        raise InputError(f"Duplicate unit labels: more than one row is labelled {repeated}. {_RENUMBER}")
    return labels


def _time_labels(index: pd.Index) -> pd.Index | None:
    """Times with a zone, periods or durations as pandas' own, or None for any other labels."""
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    with contextlib.suppress(OverflowError, ValueError, TypeError):
        times = as_times(index)
        if times is not None and label_type(times):
            return times.rename(index.name)
    return None


def plain_labels(index: pd.Index) -> pd.Index:
    """Labels, none of them missing, as int64, float64, naive datetime64 or, failing those, text."""
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    kind = index.inferred_type
    try:
        if kind == "integer" and (index.empty or int(index.max()) < 2**63):
            return index.astype(np.int64)
        if kind in ("floating", "mixed-integer-float"):
            return index.astype(np.float64)
        times = as_times(index)
        if isinstance(times, pd.DatetimeIndex) and times.tz is None:
            return pd.DatetimeIndex(instants(times), name=index.name)
    except (OverflowError, ValueError, TypeError):
        pass
    return text_labels(index)


def label_type(index: pd.Index) -> TimeType | None:
    """The type of unit labels that are times with a zone, periods or durations. A file holds their text."""
    has_type = isinstance(index, pd.PeriodIndex) or index.dtype.kind in "Mm"
    time = TimeType.of(as_times(index)) if has_type else None
    return None if time == TimeType() else time


def typed_labels(units: pd.Index, recipe: Mapping[str, Any]) -> pd.Index:
    """The labels of units in the user's own type, which the design specification `recipe` records."""
    time = TimeType.from_entry(recipe.get("labels", {}))
    if time is None or units.inferred_type != "string":
        return units
    # The user may have relabelled the units since.
    with contextlib.suppress(ValueError):
        return time.restore(units).rename(units.name)
    return units


def positions_of(labels: Any, units: pd.Index) -> np.ndarray:
    """The position of each label among the units, or −1. A time may be given as its text."""
    if units.dtype.kind not in "Mm" and not isinstance(units, pd.PeriodIndex):
        return units.get_indexer(labels)
    labels = list(labels)
    is_time = np.array([not isinstance(label, str) for label in labels], dtype=bool)
    positions = np.full(len(labels), -1)
    positions[is_time] = units.get_indexer(pd.Index(list(itertools.compress(labels, is_time))))
    for place in np.flatnonzero(positions < 0):
        positions[place] = _position_of_time(labels[place], units)
    return positions


def _position_of_time(label: Any, units: pd.Index) -> int:
    """Text with no zone is read on the units' clock. A date stands for the period that it falls in."""
    with contextlib.suppress(KeyError, ValueError, TypeError, OverflowError):
        label = as_label_of(units, label)
        if isinstance(units, pd.DatetimeIndex) and isinstance(label, str | datetime.date):
            time = pd.Timestamp(label)
            if isinstance(label, str) and time.tz is None:
                time = time.tz_localize(units.tz, ambiguous="NaT", nonexistent="NaT")
            label = time
        position = units.get_loc(label)
        if isinstance(position, int | np.integer):
            return int(position)
    return -1


def as_label_of(units: pd.Index, label: Any) -> Any:
    """The label in a form that pandas can look up among these times."""
    if isinstance(label, np.str_):
        label = str(label)
    # xarray gives a single zoned label as NumPy's datetime64, which is in UTC.
    if isinstance(label, np.datetime64) and getattr(units, "tz", None):
        return pd.Timestamp(label, tz="UTC").tz_convert(units.tz)
    if isinstance(label, str) and isinstance(units, pd.PeriodIndex) and re.fullmatch(WEEK, label):
        week = TimeType.of(units).restore([label])[0]
        return week if str(week) == label else label
    return label


def text_labels(index: pd.Index) -> pd.Index:
    return pd.Index([str(label) for label in index.tolist()], dtype=object, name=index.name)


def counts_rows(series: pd.Series) -> bool:
    """Whether the column is 0, 1, 2, ... or 1, 2, 3, ..., or distinct whole numbers named like an id."""
    if series.dtype.kind not in "iuf" or len(series) < 3:
        return False
    values = series.to_numpy(np.float64, na_value=np.nan)
    if values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values))):
        return True
    named = _COUNTER_NAME.fullmatch(str(series.name).strip())
    return bool(named and (values == np.floor(values)).all() and series.is_unique)


def looks_like_label(series: pd.Series) -> str:
    """What a numeric column seems to be if it is no measurement, such as "a year", or else ""."""
    if series.dtype.kind not in "iuf":
        return ""
    name = str(series.name).strip()
    values = series.dropna().to_numpy(np.float64)
    if len(values) < 3 or not np.isfinite(values).all():
        return ""
    distinct = np.unique(values)
    steps = np.diff(distinct)
    is_whole = (values == np.floor(values)).all()
    is_evenly_spaced = is_whole and len(distinct) > 2 and (steps == steps[0]).all()
    could_be_years = distinct[0] >= 1800 and distinct[-1] <= 2100
    if could_be_years and (is_evenly_spaced or name.lower() in ("time", "date")):
        return "a year"
    if is_whole and _YEAR_NAME.fullmatch(name):
        return "a year"
    if is_whole and (_COUNTER_NAME.fullmatch(name) or _CODE_NAME.fullmatch(name)):
        return "an id or a code"
    if is_evenly_spaced and steps[0] == 1 and len(distinct) == len(values) > 9:
        return "a row number"
    return ""
