"""New rows as the columns that a recipe names."""

import os
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data import spelling
from fstensor.data.columns import Column, as_factor, level_name, read_column
from fstensor.data.frames import array_frame, as_frame, is_bare_array
from fstensor.data.names import folded, match_name, quoted
from fstensor.data.readers import Options, read_file
from fstensor.data.unseen import as_rows
from fstensor.errors import InputError

# What is wrong, and with which rows.
Faults = dict[str, np.ndarray]

_MOST_NAMED_LEVELS = 20


def new_frame(
    data: Any, regressors: list[str], responses: list[str], array: list[str], text: list[str]
) -> pd.DataFrame:
    """New rows as a frame. `array` names the columns of the X that was searched, if that was an array."""
    if isinstance(data, str | os.PathLike):
        # A few rows cannot show that a column holds codes.
        return read_file(data, Options(factors=text))
    if isinstance(data, int | float) or is_bare_array(data):
        if len(regressors) > 1 and not array:
            raise InputError(f"The new rows need named columns, {quoted(regressors)}. Pass a table.")
        width = np.shape(np.asarray(data, dtype=object))[-1:]
        return as_rows(data, array if width == (len(array),) and array else regressors or responses)
    if isinstance(data, pd.Series | Mapping):
        return as_rows(data, regressors or responses)
    frame = as_frame(data)
    numbered = frame.columns.tolist() == [str(j) for j in range(frame.shape[1])]
    if numbered and frame.shape[1] == len(array) and not set(regressors) & set(frame.columns):
        return frame.set_axis(array, axis="columns")
    return frame


def with_responses(frame: pd.DataFrame | None, y: Any, responses: list[str]) -> pd.DataFrame:
    given = array_frame(y, "y")
    if given.shape[1] != len(responses) or (frame is not None and len(given) != len(frame)):
        rows = len(given) if frame is None else len(frame)
        raise InputError(
            f"y must have {rows:,} rows and the columns {quoted(responses)}, not the shape {given.shape}."
        )
    if set(given.columns) != set(responses):
        given = given.set_axis(responses, axis="columns")
    if frame is None:
        return given
    return pd.concat(
        [frame.drop(columns=responses, errors="ignore"), given.set_axis(frame.index)], axis="columns"
    )


def new_column(
    frame: pd.DataFrame, stored: Mapping[str, Any], others: Sequence[str]
) -> tuple[Column, Faults]:
    """The column as it was in the search, and the rows where it cannot be. `others` are the model's."""
    name, kind = stored["name"], stored["kind"]
    if kind == "given":
        raise InputError(f"{name!r} was passed to the search as an array, so the new rows need theirs.")
    series = find(frame, name, others)
    if kind in ("factor", "outcome"):
        factor = as_factor(series)
        levels = [level_name(level) for level in stored["levels"]]
        codes, faults = matched(name, factor, levels)
        if kind == "outcome":
            return Column(name, np.where(codes < 0, np.nan, codes)), faults
        ordered = bool(stored.get("ordered"))
        return Column(name, pd.Categorical.from_codes(codes, stored["levels"], ordered=ordered)), faults
    column = read_column(series, "measure")
    if column.is_factor:
        raise InputError(
            f"{name!r} holds {quoted(column.level_names(), 3)}, but the search had {kind}s there."
        )
    values = column.numbers()
    if column.is_date != (kind == "date") and not np.isnan(values).all():
        raise InputError(
            f"{name!r} holds {'dates' if column.is_date else 'numbers'}, but the search had {kind}s there."
        )
    return Column(name, values), {
        f"{name!r} is missing": np.isnan(values),
        f"{name!r} is infinite": np.isinf(values),
    }


def find(frame: pd.DataFrame, name: str, others: Sequence[str]) -> pd.Series:
    """The column of that name. One that is another of the model's columns never stands in for it."""
    names = [each for each in frame.columns.tolist() if each == name or each not in others]
    if frame.index.name == name and name not in names:
        return frame.index.to_series()
    try:
        return frame[match_name(name, names)]
    except InputError as error:
        if any(folded(each) == folded(name) for each in names):
            raise
        raise InputError(
            f"The new rows have no column {name!r}. Theirs are {quoted(frame.columns, 20) or 'none'}."
        ) from error


def matched(name: str, factor: pd.Categorical, levels: list[str]) -> tuple[np.ndarray, Faults]:
    """The place of each value among the levels, or -1. A number may be spelled another way: 2.50 for 2.5."""
    exact = {level: code for code, level in enumerate(levels)}
    loose: dict[Any, int] = {}
    for code, level in enumerate(levels):
        loose[_meaning(level)] = -1 if _meaning(level) in loose else code
    found = [level_name(level) for level in factor.categories.tolist()]
    places = np.array([*(exact.get(level, loose.get(_meaning(level), -1)) for level in found), -1])
    codes = places[factor.codes]
    blank = [k for k, level in enumerate(found) if places[k] < 0 and level in spelling.MISSING]
    faults = {f"{name!r} is missing": np.isin(factor.codes, [-1, *blank])}
    unseen = np.setdiff1d(np.flatnonzero(places[:-1] < 0), blank).astype(int)
    if len(unseen) > _MOST_NAMED_LEVELS:
        return codes, faults | {
            f"{name!r} has a level that the search did not see": np.isin(factor.codes, unseen)
        }
    for k in unseen:
        faults[f"{name!r} has the level {found[k][:60]!r}, which the search did not see"] = factor.codes == k
    return codes, faults


def _meaning(level: str) -> Any:
    try:
        number = Decimal(
            {"true": "1", "false": "0"}.get(level.lower(), re.sub(r"^(-?\d+),(?!\d{3}$)", r"\1.", level))
        )
    except InvalidOperation:
        return level.strip().removesuffix(" 00:00:00")
    return number if number.is_finite() else level
