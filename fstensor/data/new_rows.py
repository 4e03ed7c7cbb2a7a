"""Rows that were not in the search, as the matrices of its model.

The design specification says how each matrix is computed. A row that cannot be used, as for a missing value
or a new level, becomes NaN, and the reason is kept.
"""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.data.common.columns import (
    MISSING,
    Column,
    as_factor,
    check_no_infinity,
    complete_rows,
    level_name,
    read_new_values,
)
from fstensor.data.common.labels import folded, match_name, unit_labels
from fstensor.data.common.messages import first_few, quoted, rows_named, warn, warn_once
from fstensor.data.common.times import TimeType, as_times, in_zone
from fstensor.data.formula import expressions
from fstensor.data.formula.bases import Memory
from fstensor.data.formula.design import check_size
from fstensor.data.formula.factors import Factor
from fstensor.data.formula.parts import (
    TRUSTED_CODE,
    Part,
    as_part,
    evaluation_error,
    multiply,
    unlisted_error,
    value_by_running,
    value_of,
)
from fstensor.data.formula.specification import checked, damage_error
from fstensor.data.formula.text import positions_in, readable
from fstensor.data.frames import array_frame, as_frame, is_bare_array
from fstensor.data.readers import Options, read_file
from fstensor.errors import InputError

# Each thing that is wrong, in words, and a mask of the rows that it affects.
Faults = dict[str, np.ndarray]

_MOST_NAMED_LEVELS = 20
# Where the search's type is not at hand, durations are days with no further word.
ANY_NUMBERS = TimeType(duration=True)


class AbsentColumn(InputError):
    """The new rows lack a column, as they may for the response or the weights."""


@dataclass(eq=False)
class NewRows:
    """The matrices of a model for k new rows. Each is known by a key: "X", "y" or a role.

    Attributes:
        units: The labels of the rows, as they came.
        X, y: None if absent. With groups, X indicates the group.
        columns, designs: By role, those that are not absent.
        absent: Why each matrix that could not be built is absent.
        unreadable: The same for X or y, if their columns are there but cannot be used.
        faults: For each matrix, what is wrong and a mask of the rows. Those rows are NaN.
    """

    units: pd.Index
    X: np.ndarray | None = None
    y: np.ndarray | None = None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    designs: dict[str, np.ndarray] = field(default_factory=dict)
    absent: dict[str, str] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    faults: dict[str, Faults] = field(default_factory=dict)

    def unusable(self, *keys: str) -> np.ndarray:
        """The rows that are NaN in any of these matrices."""
        return _union(self._faults(keys).values(), len(self.units))

    def reasons(self, *keys: str) -> np.ndarray:
        """For each row, what is wrong with it in these matrices, or ""."""
        reasons = np.full(len(self.units), "", dtype=object)
        for reason, rows in self._faults(keys).items():
            reasons[rows] = [f"{before}; {reason}" if before else reason for before in reasons[rows]]
        return reasons

    def explanation(self, *keys: str) -> str:
        """The same for a message: "row 3: 'x' is missing; rows 4 and 7: ...", or ""."""
        causes = [f"{rows_named(self.units, rows)}: {reason}" for reason, rows in self._faults(keys).items()]
        return first_few(causes, "such causes")

    def _faults(self, keys: Iterable[str]) -> Faults:
        return {reason: rows for key in keys for reason, rows in self.faults.get(key, {}).items()}


def apply_recipe(
    recipe: Any,
    data: Any = None,
    *,
    y: Any = None,
    need: Collection[str] = ("X",),
    typed_here: bool = False,
    partial: bool = False,
) -> NewRows:
    """Build the model's matrices for new rows. Nothing in the recipe is run as code.

    Args:
        recipe: The design specification, `Prepared.recipe`, or its JSON.
        data: A table or a path; one row as a mapping or Series; or an array like the X that was searched.
        y: The responses, if they are not in `data`.
        need: The matrices whose absence is an error. A role that is there must always be readable.
        typed_here: The recipe is from a search in this process, not from a file. An expression that cannot
            be interpreted is then run, provided that this process has run that very text as a formula.
        partial: A missing response is NaN in y, and no fault if the row has another.
    """
    recipe = checked(recipe)
    with warn_once():
        builder = _MatrixBuilder(recipe, data, y, typed_here)
        rows = NewRows(builder.frame.index)
        for key, stored in _matrices(recipe).items():
            try:
                if key == "X" and recipe["groups"]:
                    matrix, faults = builder.groups()
                elif key == "y" and partial:
                    matrix, faults = builder.observed_cells(stored)
                else:
                    matrix, faults = builder.matrix(stored)
            except InputError as error:
                is_there = not isinstance(error, AbsentColumn)
                if key in need or (is_there and key not in ("X", "y")):
                    raise
                if is_there:
                    rows.unreadable[key] = str(error)
                rows.absent[key] = str(error)
                continue
            rows.faults[key] = {reason: where for reason, where in faults.items() if where.any()}
            matrix[rows.unusable(key)] = np.nan
            if key in ("X", "y"):
                setattr(rows, key, matrix)
            elif key in recipe["sides"]:
                rows.columns[key] = matrix
            else:
                rows.designs[key] = matrix
    return rows


def read_new(recipe: Any, path: Any, options: Options | None = None) -> pd.DataFrame:
    """A file of new rows. The search's factors are kept as written: a few rows cannot show that they are."""
    recipe = checked(recipe)
    factors = [column["name"] for column in recipe["columns"].values() if "levels" in column]
    if recipe["groups"]:
        factors.append(recipe["groups"]["column"])
    return read_file(path, replace(options or Options(), factors=factors))


def recipe_columns(recipe: Any, key: str) -> list[str]:
    """The columns of a table from which the matrix "X", "y" or that of a role is computed."""
    recipe = checked(recipe)
    return _source_columns(recipe, _matrices(recipe)[key])


def _source_columns(recipe: dict[str, Any], matrix: dict[str, Any]) -> list[str]:
    """The names of the table's columns from which a matrix is computed."""
    if recipe["groups"] and matrix is recipe["X"]:
        return []
    codes = [recipe["parts"][number]["code"] for number in _part_numbers(matrix["products"])]
    return [recipe["columns"][str(at)]["name"] for at in positions_in(" ".join(codes))]


def _matrices(recipe: dict[str, Any]) -> dict[str, Any]:
    """The entry of each matrix in the specification, by its key."""
    return {"X": recipe["X"], "y": recipe["y"], **recipe["sides"], **recipe["designs"]}


def _part_numbers(products: Iterable[list[list[int]]]) -> list[int]:
    return list(dict.fromkeys(number for product in products for number, _ in product))


def _union(masks: Iterable[np.ndarray], n: int) -> np.ndarray:
    union = np.zeros(n, dtype=bool)
    for mask in masks:
        union |= mask
    return union


class _MatrixBuilder:
    """Computes the matrices of a specification on new rows. Each method also returns the faults it met."""

    def __init__(self, recipe: dict[str, Any], data: Any, y: Any, typed_here: bool) -> None:
        self.recipe = recipe
        self.typed_here = typed_here
        self.stored = {int(at): column for at, column in recipe["columns"].items()}
        self.names = {at: column["name"] for at, column in self.stored.items()}
        regressors = _source_columns(recipe, recipe["X"])
        responses = _source_columns(recipe, recipe["y"])
        if isinstance(data, str | os.PathLike):
            data = read_new(recipe, data)
        array = [self.names[at] for at in recipe["positional"]]
        frame = None
        if data is not None or y is None:
            frame = _new_frame(data, regressors, responses, array)
        self.frame = _with_responses(frame, y, responses) if frame is None or y is not None else frame
        self.n = len(self.frame)
        self.cells = 0
        if not self.n:
            raise InputError("The new data have no rows.")
        self.columns: dict[int, tuple[Column, Faults]] = {}
        self.parts: dict[int, tuple[Part, Faults]] = {}

    def groups(self) -> tuple[np.ndarray, Faults]:
        name = self.recipe["groups"]["column"]
        levels = self.recipe["groups"]["levels"]
        if not name:
            raise AbsentColumn("The groups were passed to the search as an array, so no column holds them.")
        check_size(self.n, len(levels))
        codes, faults = _match_levels(
            name, as_factor(_find_column(self.frame, name, list(self.names.values()))), levels
        )
        return (codes[:, None] == np.arange(len(levels))).astype(np.float64), faults

    def matrix(self, stored: dict[str, Any]) -> tuple[np.ndarray, Faults]:
        faults: Faults = {}
        matrix = self.multiplied(stored["products"], faults)
        for name, values in zip(stored["names"], matrix.T, strict=True):
            if not np.isfinite(values).all():
                faults[f"{name!r} is infinite"] = ~np.isfinite(values) & ~_union(faults.values(), self.n)
        # A row has a prediction only if it obeys the relations for which aliased columns were left out.
        undetermined = np.zeros(self.n, dtype=bool)
        for column in stored.get("aliased", []):
            weights = np.array([-1.0, *(weight for weight, _ in column["equals"])])
            terms = self.multiplied(
                [column["product"], *(product for _, product in column["equals"])], faults
            )
            with np.errstate(all="ignore"):
                undetermined |= np.abs(terms @ weights) > 1e-7 * (np.abs(terms) @ np.abs(weights) + 1e-6)
        reason = "the search had no such combination of values, so the model does not determine it"
        return matrix, faults | {reason: undetermined & ~_union(faults.values(), self.n)}

    def observed_cells(self, stored: dict[str, Any]) -> tuple[np.ndarray, Faults]:
        """`matrix`, with NaN in place of a fault where a column's value is missing."""
        matrix, faults = self.matrix(stored)
        absent = np.zeros(matrix.shape, dtype=bool)
        for j, product in enumerate(stored["products"]):
            for name in _source_columns(self.recipe, {"products": [product]}):
                absent[:, j] |= faults.get(_is_missing(name), False)
        gaps = set(map(_is_missing, self.names.values()))
        faults = {reason: rows for reason, rows in faults.items() if reason not in gaps}
        faults["every response is missing"] = np.asarray(absent.all(axis=1))
        return np.where(absent, np.nan, matrix), faults

    def multiplied(self, products: list[list[list[int]]], faults: Faults) -> np.ndarray:
        check_size(self.n, len(products) - 1)
        parts = {}
        for number in _part_numbers(products):
            if number not in self.parts:
                self.parts[number] = self.part(self.recipe["parts"][number])
            parts[number], more_faults = self.parts[number]
            faults |= more_faults
        try:
            return multiply(parts, products, self.n)
        except IndexError as error:
            raise damage_error("a wrong term") from error

    def part(self, stored: dict[str, Any]) -> tuple[Part, Faults]:
        code = stored["code"]
        levels = stored.get("levels")
        name = readable(code, self.names)
        columns = {}
        faults: Faults = {}
        for at in positions_in(code):
            if at not in self.columns:
                self.columns[at] = _new_column(self.frame, self.stored[at], list(self.names.values()))
            columns[at], more_faults = self.columns[at]
            faults |= more_faults
        result = self.evaluate(stored, columns)
        try:
            part = as_part(
                code, name, Factor(result.values) if isinstance(result, Factor) else result, self.n
            )
        except (ValueError, TypeError) as error:
            raise evaluation_error(code, error, self.names) from error
        self.cells += part.values.size
        if (part.levels is None) != (not levels) or 8 * self.cells > 2 * limits.DENSE_BYTES:
            raise damage_error(f"{name[:200]!r} does not give what it gave")
        if part.levels is None:
            cause = "undefined or infinite" + (", or beyond the spline's bounds" if "bs(" in code else "")
            more_faults = {f"{name!r} is {cause}": ~np.isfinite(part.values).all(axis=1)}
        else:
            codes, more_faults = _match_levels(
                name, pd.Categorical.from_codes(part.values, part.levels), levels or []
            )
            part = Part(code, codes, levels, stored.get("contrasts", []))
        explained = _union(faults.values(), self.n)
        return part, {reason: rows & ~explained for reason, rows in more_faults.items()} | faults

    def evaluate(self, stored: dict[str, Any], columns: dict[int, Column]) -> Any:
        code = stored["code"]
        memory = Memory(stored.get("learned", []))
        try:
            if not stored.get("unlisted"):
                return value_of(code, columns, memory)
            if self.typed_here and code in TRUSTED_CODE:
                return value_by_running(code, columns, memory)
            raise expressions.Unlisted(stored["unlisted"])
        except expressions.Unlisted as error:
            raise unlisted_error(readable(code, self.names), readable(str(error), self.names)) from None
        except Exception as error:
            raise evaluation_error(code, error, self.names) from error


def _new_frame(data: Any, regressors: list[str], responses: list[str], array: list[str]) -> pd.DataFrame:
    """New rows as a frame. `array` names the columns of the X that was searched, if that was an array."""
    if isinstance(data, int | float) or is_bare_array(data):
        if len(regressors) > 1 and not array:
            raise InputError(f"The new rows need named columns, {quoted(regressors)}. Pass a table.")
        width = np.shape(np.asarray(data, dtype=object))[-1:]
        return _as_rows(data, array if width == (len(array),) and array else regressors or responses)
    if isinstance(data, pd.Series | Mapping):
        return _as_rows(data, regressors or responses)
    frame = as_frame(data)
    numbered = frame.columns.tolist() == [str(j) for j in range(frame.shape[1])]
    if numbered and frame.shape[1] == len(array) and not set(regressors) & set(frame.columns):
        return frame.set_axis(array, axis="columns")
    return frame


def _with_responses(frame: pd.DataFrame | None, y: Any, responses: list[str]) -> pd.DataFrame:
    """The frame with the columns of `y` as its responses, or those alone if there is no frame."""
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


def _new_column(
    frame: pd.DataFrame, stored: Mapping[str, Any], others: Sequence[str]
) -> tuple[Column, Faults]:
    """A column of the new rows, typed as it was in the search, and its faults.

    `stored` is its entry in the specification, and `others` are the names of all the model's columns.
    """
    name = stored["name"]
    kind = stored["kind"]
    if kind == "given":
        raise AbsentColumn(
            f"{name!r} was passed to the search as an array, so no column of the new rows stands for it."
        )
    time = TimeType.from_entry(stored)
    if time and stored.get("is_label") and name not in frame and as_times(frame.index) is not None:
        frame = frame.rename_axis(name)
    try:
        series = _find_column(frame, name, others)
    except AbsentColumn as error:
        if stored.get("is_array"):
            raise AbsentColumn(f"{error} It stands for the array that was passed to the search.") from None
        raise
    if kind in ("factor", "outcome"):
        if time:
            series = pd.Series(_like_searched(name, read_new_values(series), time))
        factor = as_factor(series)
        levels = [level_name(level) for level in stored["levels"]]
        codes, faults = _match_levels(name, factor, levels)
        if kind == "outcome":
            return Column(name, np.where(codes < 0, np.nan, codes)), faults
        ordered = bool(stored.get("ordered"))
        categories = time.restore(levels) if time else stored["levels"]
        return Column(name, pd.Categorical.from_codes(codes, categories, ordered=ordered)), faults
    values = new_numbers(series, kind, time)
    faults = {_is_missing(name): np.isnan(values), f"{name!r} is infinite": np.isinf(values)}
    return Column(name, values, time), faults


def _is_missing(name: str) -> str:
    return f"{name!r} is missing"


def new_numbers(series: pd.Series, kind: str = "number", time: TimeType | None = None) -> np.ndarray:
    """A new column as floats, where the search had this `kind`: "number" or "date"."""
    name = str(series.name)
    read = _like_searched(name, read_new_values(series), time)
    column = Column.of_times(name, read) if isinstance(read, pd.Index) else Column(name, read)
    if column.is_factor:
        raise InputError(
            f"{name!r} holds {quoted(column.level_names(), 3)}, but the search had {kind}s there."
        )
    values = column.numbers()
    if column.is_date != (kind == "date") and not np.isnan(values).all():
        raise InputError(
            f"{name!r} holds {'dates' if column.is_date else 'numbers'}, but the search had {kind}s there."
        )
    return values


def _like_searched(name: str, values: Any, time: TimeType | None) -> Any:
    """New times in the zone or the periods of the searched ones. `time` is None in older archives too."""
    if isinstance(values, pd.TimedeltaIndex) and time is None:
        warn(f"{name!r} holds durations, which are read as days, but the search had plain numbers there.")
    if time is None or time.duration or not isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
        return values
    dates = values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values
    if time.zone:
        zoned = in_zone(dates, time.zone)
        moved = (zoned.tz_localize(None) - dates.tz_localize(None)).dropna()
        if re.match("UTC[-+]", time.zone) and (abs(moved) == pd.Timedelta(hours=1)).any():
            warn(
                f"The searched times in {name!r} were all at {time.zone}, so the new ones are read on that "
                "clock. If it is put forward in summer, search with the zone's name, as by .dt.tz_convert()."
            )
        return zoned
    if dates.tz is not None:
        warn(f"{name!r} has a time zone, but the searched times had none. It is read on its local clock.")
        dates = dates.tz_localize(None)
    return dates.to_period(time.period) if time.period else dates


def _find_column(frame: pd.DataFrame, name: str, others: Sequence[str]) -> pd.Series:
    """The column of that name, give or take case and spacing. None of `others` stands in for it."""
    names = [each for each in frame.columns.tolist() if each == name or each not in others]
    if folded(str(frame.index.name or "")) == folded(name) and folded(name) not in map(folded, names):
        return frame.index.to_series()
    try:
        return frame[match_name(name, names)]
    except InputError as error:
        if any(folded(each) == folded(name) for each in names):
            raise
        raise AbsentColumn(
            f"The new rows have no column {name!r}. Theirs are {quoted(frame.columns, 20) or 'none'}."
        ) from error


def _match_levels(name: str, factor: pd.Categorical, levels: list[str]) -> tuple[np.ndarray, Faults]:
    """The place of each value among the levels, or -1. A number may be spelled another way: 2.50 for 2.5."""
    exact = {level: code for code, level in enumerate(levels)}
    loose: dict[Any, int] = {}
    for code, level in enumerate(levels):
        loose[_level_key(level)] = -1 if _level_key(level) in loose else code
    new_levels = [level_name(level) for level in factor.categories.tolist()]
    places = np.array([*(exact.get(level, loose.get(_level_key(level), -1)) for level in new_levels), -1])
    codes = places[factor.codes]
    blank = [k for k, level in enumerate(new_levels) if places[k] < 0 and level in MISSING]
    faults = {f"{name!r} is missing": np.isin(factor.codes, [-1, *blank])}
    unseen = np.setdiff1d(np.flatnonzero(places[:-1] < 0), blank).astype(int)
    if len(unseen) > _MOST_NAMED_LEVELS:
        return codes, faults | {
            f"{name!r} has a level that the search did not see": np.isin(factor.codes, unseen)
        }
    for k in unseen:
        faults[f"{name!r} has the level {new_levels[k][:60]!r}, which the search did not see"] = (
            factor.codes == k
        )
    return codes, faults


def _level_key(level: str) -> Any:
    """What is the same in different spellings of a level, such as 2.5, 2.50 and 2,5."""
    with_decimal_point = re.sub(r"^(-?\d+),(?!\d{3}$)", r"\1.", level)
    try:
        number = Decimal({"true": "1", "false": "0"}.get(level.lower(), with_decimal_point))
    except InvalidOperation:
        return level.strip().removesuffix(" 00:00:00")
    return number if number.is_finite() else level


def new_responses(data: Any, responses: Sequence[str], partial: bool = False) -> tuple[np.ndarray, pd.Index]:
    """The named columns as a (k, v) array, and the k labels. Names are looked up, never evaluated.

    Its values are finite. If `partial`, all but one of a row's may be NaN.
    """
    wanted = [str(name) for name in responses]
    frame = _as_rows(data, wanted)
    if not len(frame):
        raise InputError("The new data have no rows.")
    units = unit_labels(frame.index)
    names = frame.columns.tolist()
    matched = [match_name(name, names) for name in wanted]
    if len(set(matched)) < len(matched):
        raise InputError(f"The new data need a column for each of {quoted(wanted)}.")
    columns = [Column(name, new_numbers(frame[name], time=ANY_NUMBERS)) for name in matched]
    y = np.stack([column.values for column in columns], axis=1)
    check_no_infinity(columns, units)
    checked_rows = np.isnan(y).all(axis=1) if partial else np.ones(len(y), dtype=bool)
    if checked_rows.any():
        columns = [column.keeping(checked_rows) for column in columns]
        complete_rows(columns, units[checked_rows], False, "Fill them in, or remove those rows.", frame)
    return y, units


def _as_rows(data: Any, responses: list[str]) -> pd.DataFrame:
    """New data as a table with these columns. A mapping of numbers, a Series or a vector may be one row."""
    if isinstance(data, Mapping) and all(pd.api.types.is_scalar(value) for value in data.values()):
        return as_frame({name: [value] for name, value in data.items()})
    if isinstance(data, pd.Series):
        keys = {folded(str(label)) for label in data.index}
        if len(responses) > 1 or folded(responses[0]) in keys:
            row = pd.DataFrame(
                [data.tolist()], columns=data.index, index=[0 if data.name is None else data.name]
            )
            return as_frame(row)
        return data.to_frame(responses[0])
    if isinstance(data, int | float):
        data = [data]
    if not is_bare_array(data):
        return as_frame(data)
    frame = array_frame(data, "new_data")
    if np.ndim(data) == 1 and len(responses) > 1:
        frame = frame.T.reset_index(drop=True)
    if frame.shape[1] != len(responses):
        raise InputError(
            f"The new data have {frame.shape[1]} values for each unit, "
            f"but there are {len(responses)} responses: {quoted(responses)}."
        )
    return frame.set_axis(responses, axis="columns")
