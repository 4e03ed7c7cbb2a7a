"""Columns that a model needs beside y and X, such as weights, times and coordinates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.formula import text
from fstensor.data.frames import array_frame, has_row_labels
from fstensor.errors import InputError


class Sides:
    """The expressions of each role. Arrays become the columns `given`, numbered after those of the table."""

    def __init__(self, columns: Mapping[str, Any], frame: pd.DataFrame, labelled: bool) -> None:
        self._frame, self._labelled = frame, labelled
        self.given: list[pd.Series] = []
        self.codes = {role: self._codes(role, value) for role, value in columns.items() if value is not None}

    @property
    def expressions(self) -> list[str]:
        return [code for codes in self.codes.values() for code in codes]

    def add_offsets(self, codes: list[str]) -> None:
        codes = [*codes, *self.codes.get("offset", [])]
        if codes:
            self.codes["offset"] = [" + ".join(f"({code})" for code in codes)] if codes[1:] else codes

    def _codes(self, role: str, value: Any) -> list[str]:
        if isinstance(value, str):
            return [self._expression(role, value)]
        is_text = isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value)
        # Text for every row is a column of dates.
        if is_text and (len(value) != len(self._frame) or set(value) <= set(self._frame.columns)):
            return [self._expression(role, item) for item in value]
        if isinstance(value, int | float | np.number):
            value = np.full(len(self._frame), value)
        table = array_frame(value, role)
        if len(table) != len(self._frame):
            raise InputError(f"{role}= has {len(table):,} rows, but the data have {len(self._frame):,}.")
        if self._labelled and has_row_labels(value) and not table.index.equals(self._frame.index):
            raise InputError(
                f"{role}= and the data have different row labels. Align them, or pass .to_numpy() "
                "to pair them by position."
            )
        if table.shape[1] == 1 and getattr(value, "name", None) is None and np.ndim(value) == 1:
            table = table.set_axis([role], axis="columns")
        return [self._column(series.set_axis(self._frame.index)) for _, series in table.items()]

    def _expression(self, role: str, typed: str) -> str:
        names = tuple(self._frame.columns.tolist())
        try:
            code = text.encode(f"`{typed}`" if typed in names and "`" not in typed else typed, names).strip()
        except InputError as error:
            raise InputError(f"{role}={typed!r}: {error}") from None
        if not text.positions_in(code):
            raise InputError(f"{role}={typed!r} names no column.")
        return text.python_powers(code)

    def _column(self, series: pd.Series) -> str:
        """A Series that was taken from the table stands for that column."""
        names = self._frame.columns.tolist()
        if names.count(series.name) == 1 and series.equals(self._frame[series.name]):
            return text.symbol(names.index(series.name))
        self.given.append(series)
        return text.symbol(len(names) + len(self.given) - 1)
