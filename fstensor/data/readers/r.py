"""R's .rds and .RData files. They are only parsed: functions and other code in them are passed over."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from fstensor.data.common.messages import quoted, warn
from fstensor.data.common.times import TimeType, dates_of, durations_of, without_utc
from fstensor.data.readers.containers import TableChoice
from fstensor.data.readers.display_formats import month_starts
from fstensor.data.readers.encoding import piece_decoder
from fstensor.data.readers.grid import check_bytes, check_extent
from fstensor.data.readers.variables import Variables, matrix_columns, warn_of_lost_times, with_labels
from fstensor.errors import InputError

_ATOMIC = ("LGL", "INT", "REAL", "CPLX", "STR")
# The bits with which R marks the encoding of a string.
_LATIN1 = 4
_UTF8 = 8
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
# The slots of lubridate's Period, in seconds.
_PERIOD = {"minute": 60, "hour": 3600, "day": 86_400, "month": 2_629_800, "year": 31_557_600}
# Classes that count days since 1970: R's own, chron's and tsibble's.
_DATES = {"Date", "dates", "yearmonth", "yearquarter", "yearweek"}
_DEEPEST_LIST = 3


def read_r(stream: IO[bytes], is_text: bool, choice: TableChoice, encoding: str | None) -> pd.DataFrame:
    from rdata.parser import parse_data

    content = stream.read().replace(b"\r\n", b"\n") if is_text else stream.read()
    is_workspace = content.startswith(b"RD")
    parsed = parse_data(
        content, altrep_constructor_dict=_bounded_constructors(), extension=None if is_workspace else ".rds"
    )
    stated = parsed.extra.encoding if parsed.extra.encoding not in ("ANSI_X3.4-1968", "unknown") else None
    variables = Variables()
    reader = _Reader(encoding or stated)
    for name, node in _pairs(parsed.object) if is_workspace else [("", parsed.object)]:
        if not name.startswith("."):
            reader.gather(variables, name, node, 0)
    return variables.read(choice)


def _bounded_constructors() -> dict[bytes, Callable]:
    """The parser's constructors, with a check of size: R stores 1:n as three numbers, however large n is."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    lengths = []

    def expand(construct: Callable, state: Any) -> Any:
        lengths.append(abs(float(state.value[0])))
        check_bytes(int(40 * lengths[-1] + 8 * sum(lengths)), " when unpacked")
        return construct(state)

    return {
        name: partial(expand, construct) if name.startswith(b"compact") else construct
        for name, construct in DEFAULT_ALTREP_MAP.items()
    }


def _kind(node: Any) -> str:
    return node.info.type.name


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The names and values of an R pairlist."""
    while node is not None and _kind(node) == "LIST":
        tag = node.tag and (node.tag.referenced_object or node.tag)
        yield tag.value.value.decode(errors="backslashreplace") if tag else "", node.value[0]
        node = node.value[1]


def _attributes(node: Any) -> dict[str, Any]:
    return dict(_pairs(node.attributes))


def _in_own_zone(name: str, dates: np.ndarray, zone: str | None) -> pd.Index:
    """Dates in UTC, moved to the zone that R shows them in."""
    if zone:
        with contextlib.suppress(InputError):
            return without_utc(TimeType(zone).restore(dates))
    warn(
        f"Column {name!r} names no known time zone, so its times are in UTC. For another clock, "
        'give it one in R, or use .dt.tz_localize("UTC").dt.tz_convert(zone).'
    )
    return pd.Index(dates)


class _Reader:
    """Turns the nodes of rdata's parser into tables."""

    def __init__(self, encoding: str | None) -> None:
        self.encoding = encoding

    def gather(self, variables: Variables, name: str, node: Any, depth: int) -> None:
        """Add a data frame, matrix or vector to the variables, or those within a plain list."""
        attributes = _attributes(node)
        shape = attributes["dim"].value.tolist() if "dim" in attributes else [0]
        if _kind(node) == "VEC" and "data.frame" in self.classes(node):
            variables.tables[name or "data"] = partial(self.frame, node)
        elif _kind(node) == "VEC" and not self.classes(node) and depth < _DEEPEST_LIST:
            keys = self.text(attributes.get("names")) or [None] * len(node.value)
            for j, (key, item) in enumerate(zip(keys, node.value, strict=True), start=1):
                key = key or f"V{j}"
                self.gather(variables, f"{name}${key}" if name else key, item, depth + 1)
        elif _kind(node) in _ATOMIC and len(shape) == 2:
            variables.matrices[name or "V"] = (
                shape[0],
                partial(self.matrix, name.rpartition("$")[2] or "V", node),
            )
        elif _kind(node) in _ATOMIC and len(shape) == 1 and len(node.value) > 1:
            column = [(name.rpartition("$")[2] or "y", node)]
            variables.vectors[name or "y"] = (
                len(node.value),
                partial(self.table, column, len(node.value), None),
            )

    def frame(self, node: Any) -> pd.DataFrame:
        attributes = _attributes(node)
        rows = attributes["row.names"]
        labels = self.text(rows) if _kind(rows) == "STR" else rows.value
        if len(labels) == 2 and np.ma.is_masked(labels):
            # R stores the row names 1 to n as c(NA, -n).
            count = abs(int(labels[1]))
            labels = None
        else:
            count = len(labels)
        return self.table(
            list(zip(self.text(attributes.get("names")), node.value, strict=True)), count, labels
        )

    def matrix(self, name: str, node: Any) -> pd.DataFrame:
        attributes = _attributes(node)
        labels = self.text(attributes["dimnames"].value[0]) if "dimnames" in attributes else []
        return self.table([(name, node)], int(attributes["dim"].value[0]), labels or None, in_frame=False)

    def table(
        self, nodes: list[tuple[Any, Any]], rows: int, index: Any, in_frame: bool = True
    ) -> pd.DataFrame:
        """A table of named vectors and matrices. `in_frame` prefixes a matrix's name to its columns'."""
        check_extent(rows, len(nodes))
        columns = []
        labels = {}
        skipped = []
        for name, node in nodes:
            attributes = _attributes(node)
            if _kind(node) not in _ATOMIC or (len(node.value) != rows and "dim" not in attributes):
                skipped.append(name)
            elif len(node.value) == rows and in_frame:
                columns.append(pd.Series(self.column(name, node, attributes), name=name))
                if known := attributes.get("labels"):
                    names = self.text(_attributes(known).get("names"))
                    labels[name] = dict(zip(self.values(known).tolist(), names, strict=False))
            else:
                names = self.text(attributes["dimnames"].value[1]) if "dimnames" in attributes else []
                names = [f"{name}.{each}" for each in names] if in_frame else names
                parts = matrix_columns(name, self.values(node).reshape((rows, -1), order="F"), names)
                columns += [pd.Series(values, name=part) for part, values in parts.items()]
        if skipped:
            warn(f"The columns {quoted(skipped)} do not hold one value for each row, and were left out.")
        if not columns:
            raise InputError("Its table has no columns.")
        table = with_labels(pd.concat(columns, axis="columns"), labels)
        if index is None or [str(label) for label in index] == [str(j + 1) for j in range(rows)]:
            return table
        return table.set_axis(pd.Index(index if isinstance(index, list) else np.asarray(index, np.int64)))

    def column(self, name: str, node: Any, attributes: dict[str, Any]) -> Any:
        """A vector in the pandas type for its R class, with haven's declared missing values as missing."""
        classes = self.classes(node)
        values = self.values(node)
        if "factor" in classes:
            # R lets a level be missing, or be there twice.
            places, levels = pd.factorize(pd.Series(self.text(attributes["levels"])))
            codes = np.append(-1, places)[np.ma.filled(node.value, 0)]
            return pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes)
        if "integer64" in classes:
            whole = np.asarray(node.value).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        if "nanotime" in classes:
            return np.asarray(node.value).view("datetime64[ns]")
        column = pd.Series(values, dtype="boolean" if _kind(node) == "LGL" and values.dtype != bool else None)
        if "na_values" in attributes:
            column = column.mask(column.isin(self.values(attributes["na_values"])))
        if "na_range" in attributes:
            column = column.mask(column.between(*attributes["na_range"].value))
        times = (
            self.times(name, column.to_numpy(), classes, attributes) if column.dtype.kind in "if" else None
        )
        if times is None:
            return column
        warn_of_lost_times(name, column, times)
        return times

    def times(self, name: str, numbers: np.ndarray, classes: list[Any], attributes: dict[str, Any]) -> Any:
        """The dates or durations that numbers of these classes stand for, or None."""
        if "POSIXct" in classes:
            return _in_own_zone(name, dates_of(numbers), next(iter(self.text(attributes.get("tzone"))), None))
        if _DATES.intersection(classes):
            return dates_of(numbers * _SECONDS["days"])
        if "yearmon" in classes or "yearqtr" in classes:
            return month_starts(np.round(12 * numbers), "0000-01")
        if "difftime" in classes:
            return durations_of(numbers * _SECONDS[self.text(attributes["units"])[0]])
        if "times" in classes:
            return durations_of(numbers * _SECONDS["days"])
        if {"Duration", "Interval", "Period", "ITime"}.intersection(classes):
            slots = [
                self.values(attributes[slot]) * size for slot, size in _PERIOD.items() if slot in attributes
            ]
            return durations_of(numbers + sum(slots))
        return None

    def values(self, node: Any) -> np.ndarray:
        if _kind(node) == "STR":
            return np.array(self.text(node), dtype=object)
        if np.ma.is_masked(node.value):
            return np.ma.filled(node.value.astype(np.float64), np.nan)
        values = np.asarray(node.value)
        if _kind(node) == "INT":
            return values.astype(np.int64)
        if _kind(node) == "REAL":
            # R's NA is a signalling NaN, of which NumPy warns.
            return np.where(values == values, values, np.nan)
        return values

    def text(self, node: Any) -> list[Any]:
        """The strings of a character vector, with None for NA. Any other node has none."""
        if node is None or _kind(node) != "STR":
            return []
        marked = [(item.value, item.info.gp & (_LATIN1 | _UTF8)) for item in node.value]
        # A string with no mark is in the encoding of the R session that wrote it.
        decode_unmarked = piece_decoder(
            (piece for piece, mark in marked if piece and not mark), self.encoding
        )

        def decoded(piece: bytes, mark: int) -> str:
            if not mark:
                return decode_unmarked(piece)
            return piece.decode("utf-8" if mark == _UTF8 else "cp1252", "replace")

        return [None if piece is None else decoded(piece, mark) for piece, mark in marked]

    def classes(self, node: Any) -> list[Any]:
        return self.text(_attributes(node).get("class"))
