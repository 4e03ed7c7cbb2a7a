"""A screening's file as pandas tables, and what the file says of the question that was asked."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import special

from fstensor._jit import Array
from fstensor.archive.open import check_file, check_version
from fstensor.archive.ragged import GROUP, UNIT, RaggedFile
from fstensor.data.common.labels import match_name
from fstensor.dataset.schema import FORMAT_ATTR
from fstensor.errors import ArchiveError
from fstensor.inference.screening.answers import GROUP_COLUMNS, UNIT_COLUMNS
from fstensor.transforms.power import Sides

KIND_ATTR = "fstensor_kind"
LABEL = "unit_label"
POSITION = "unit_position"
_OWN_NAMES = (*GROUP_COLUMNS, *UNIT_COLUMNS, "unit", LABEL, POSITION)
_ROWS_AT_A_TIME = 200_000
# Past this many degrees of freedom, chance gives much the same distances whatever the size of the group.
_COMPARABLE_DOF = 30


@dataclass(frozen=True)
class Description:
    """What was asked, as plain data.

    Attributes:
        arguments: The keywords of `fs.search`; None if they are not all plain data.
        model: The attributes by which the model is found again, if one was named.
        dtypes: By column, the categories of a categorical one, or the name of a period's type.
        names: For each of the user's columns, its name in the screening's tables.
    """

    by: list[str]
    searched: list[str]
    carried: list[str]
    formula: str
    arguments: dict[str, Any] | None
    model: dict[str, str]
    rule: str
    side: str
    tolerance: float
    source: str
    label_name: str | None
    dtypes: dict[str, Any]
    names: dict[str, str] = field(default_factory=dict)

    def with_names(self, results: list[str]) -> "Description":
        """A user's column that has one of our names, or of these further `results`, gets the suffix _data."""
        names: dict[str, str] = {}
        columns = [*self.by, *self.carried, *self.searched]
        for column in dict.fromkeys(columns):
            name = column
            while name in (*_OWN_NAMES, *results, *names.values()) or (name != column and name in columns):
                name += "_data"
            names[column] = name
        return replace(self, names=names)

    def as_attrs(self) -> dict[str, Any]:
        """All of it as JSON, and the main things also by name, for a reader without fstensor."""
        shown = {name: getattr(self, name) for name in ("formula", "rule", "side", "tolerance", "source")}
        return {**shown, "by": ", ".join(self.by), "question": json.dumps(asdict(self), ensure_ascii=False)}


class ScreeningTables:
    """Reads no more of the file than each question needs."""

    def __init__(self, path: Path) -> None:
        check_file(path)
        self.file = RaggedFile(path)
        check_version(path, self.file.attrs.get(FORMAT_ATTR))
        if self.file.attrs.get(KIND_ATTR) != "screening":
            raise ArchiveError(f"{path} is not a screening. If it is one search, use fs.open_archive.")
        try:
            self.description = Description(**json.loads(self.file.attrs["question"]))
        except (KeyError, TypeError, ValueError) as error:
            raise ArchiveError(f"{path} is damaged: its question cannot be read.") from error
        names = self.description.names
        self._by = [names[name] for name in self.description.by]
        data = {LABEL, POSITION, *names.values()}
        results = [name for name in self.file.columns(UNIT) if name not in data]
        self._shown = [*(names[name] for name in self.description.carried), *results]

    @cached_property
    def _stored_groups(self) -> pd.DataFrame:
        """In the order of the file."""
        return self._frame(self.file.read(GROUP))

    @cached_property
    def _edges(self) -> Array:
        return np.append(0, np.cumsum(self._stored_groups["n"].to_numpy()))

    @cached_property
    def _keys(self) -> pd.Index:
        return self._stored_groups.set_index(self._by).index

    def groups(self) -> pd.DataFrame:
        groups = self._stored_groups.set_index(self._by)
        groups["outliers"] = groups["outliers"].astype("Int64")
        groups["findings"] = [
            tuple(words.split(", ")) if pd.notna(words) else () for words in groups["findings"]
        ]
        if groups["power"].dtype.kind != "f":
            groups["power"] = groups["power"].astype(object).map(_power_of, na_action="ignore")
        return groups.sort_index()

    def units(self, rows: slice = slice(None), only_outliers: bool = False) -> pd.DataFrame:
        """These rows of the file, in the order of the user's table."""
        parts = []
        for first, part in self._parts(rows, [LABEL, POSITION, *self._shown]):
            places = np.flatnonzero(part["outlier"].to_numpy()) if only_outliers else np.arange(len(part))
            group = np.searchsorted(self._edges, first + places, "right") - 1
            parts.append(part.take(places).append_column("unit", pa.array(group)))
        table = pa.concat_tables(parts).sort_by(POSITION)
        keys = self._stored_groups[self._by].iloc[table["unit"].to_numpy()]
        units = pd.concat([keys.reset_index(drop=True), self._frame(table.select(self._shown))], axis=1)
        return units.set_axis(self._labels(table).rename(self.description.label_name or "unit"))

    def ranked(self, sort: str) -> pd.DataFrame:
        outliers = self.units(only_outliers=True)
        if sort != "distance" or "distance" in outliers:  # a model without a likelihood has none
            sort = match_name(sort, outliers.columns.tolist())
        excess = outliers.filter(regex="^excess").drop(
            columns=self.description.names.values(), errors="ignore"
        )
        # Off an exact fit every distance is infinite, so ties go by the excess.
        keys = pd.DataFrame({"first": outliers.get(sort, 0), "second": excess.abs().max(axis=1)})
        if sort in excess:
            keys["first"] = keys["first"].abs()
        elif sort == "distance" and sort in outliers:
            keys["first"] = _comparable(outliers["distance"], outliers["p_value"], excess.shape[1])
        order = keys.reset_index(drop=True).sort_values(
            ["first", "second"], ascending=[sort == "p_value", False]
        )
        return outliers.iloc[order.index]

    def find(self, key: Any) -> int:
        """The group's position in the file. A code may be given as a number or as its text."""
        wanted = key if isinstance(key, tuple) else (key,)
        if len(wanted) == len(self._by):
            matches = np.ones(len(self._keys), dtype=np.bool_)
            for level, value in enumerate(wanted):
                keys = self._keys.get_level_values(level)
                is_equal = np.asarray(keys == value, dtype=object) == True  # noqa: E712  (some may be missing)
                matches &= is_equal if is_equal.any() else np.asarray(keys.astype(str) == str(value))
            if matches.any():
                return int(matches.argmax())
        raise KeyError(
            f"There is no group {key!r}. A group is named by its {', '.join(self.description.by)}."
        )

    def reason_skipped(self, position: int) -> str | None:
        reason = self._stored_groups["skipped"].iloc[position]
        return None if pd.isna(reason) else str(reason)

    def span(self, position: int) -> slice:
        return slice(*self._edges[position : position + 2].tolist())

    def rows_of(self, position: int) -> pd.DataFrame:
        """A group's rows as they were in the user's table."""
        names = self.description.names
        stored = [name for column, name in names.items() if column not in self.description.by]
        table = self.file.read(UNIT, self.span(position), [LABEL, *stored])
        rows = self._frame(table.select(stored)).set_axis(self._labels(table))
        rows = rows.assign(**{name: self._stored_groups[name].iloc[position] for name in self._by})
        return rows.rename(columns={name: column for column, name in names.items()})

    def _parts(self, rows: slice, columns: list[str]) -> Iterator[tuple[int, pa.Table]]:
        first, end, _ = rows.indices(self._edges[-1])
        for start in range(first, end, _ROWS_AT_A_TIME):
            yield start, self.file.read(UNIT, slice(start, min(start + _ROWS_AT_A_TIME, end)), columns)

    def _labels(self, table: pa.Table) -> pd.Index:
        return pd.Index(self._frame(table.select([LABEL]))[LABEL]).rename(self.description.label_name)

    def _frame(self, table: pa.Table) -> pd.DataFrame:
        """With each column in its own type. Whole numbers and truth values stay so where some are missing."""
        nullable = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}
        dtypes = {
            self.description.names.get(name, name): kind for name, kind in self.description.dtypes.items()
        }
        columns = {}
        for name, stored in zip(table.column_names, table.columns, strict=True):
            column = stored.to_pandas(types_mapper=nullable.get if stored.null_count else None)
            dtype = dtypes.get(name)
            if isinstance(dtype, dict):
                dtype = pd.CategoricalDtype(**dtype)
            columns[name] = column if dtype is None else column.astype(dtype)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)


def _power_of(text: str) -> Any:
    """The name of a link, the powers of several responses, or those of the two signs."""
    if "; " in text:
        return Sides(*map(float, text.split("; ")))
    return tuple(map(float, text.split(", "))) if ", " in text else text


def _comparable(distance: pd.Series, p_value: pd.Series, v: int) -> pd.Series:
    """In a small group the scale is uncertain, and chance alone gives large distances.

    Such a distance is shrunk to the one that is as improbable on `_COMPARABLE_DOF` degrees of freedom.
    """
    share = special.betaincinv(_COMPARABLE_DOF / 2, v / 2, p_value)
    with np.errstate(divide="ignore"):
        return np.fmin(distance, np.sqrt(_COMPARABLE_DOF * (1 / share - 1)))
