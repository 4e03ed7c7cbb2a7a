"""Text to numbers, whichever of the point and the comma is the decimal mark."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fstensor.data import spelling
from fstensor.errors import InputError

_OTHER_MARK = {".": ",", ",": "."}
_SYMBOL = "[%$€£¥]"
_EITHER = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"


def _grammar(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape(_OTHER_MARK[decimal])
    # The second form is the Indian grouping, 12,34,567.
    whole = rf"[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+|[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    plain = spelling.NUMBER.replace(r"\.", point)
    return rf"(?:{plain}|[-+]?(?:{whole})(?:{point}[0-9]*)?)"


@dataclass(frozen=True)
class Numerals:
    """The cells of a column that are present, with what each reading makes of them."""

    text: pd.Series
    valid: dict[str, np.ndarray]
    symbol: str

    @classmethod
    def scan(cls, text: pd.Series) -> "Numerals":
        symbol = ""
        with_point = _matches(text, _grammar("."))
        if not with_point.all():
            text, symbol = _without_symbol(_with_plain_signs(text))
            with_point = _matches(text, _grammar("."))
        is_settled = with_point.all() and not _matches(text.iloc[:100], _grammar(",")).all()
        if is_settled and not text.str.contains(",", regex=False).any():
            return cls(text, {".": with_point, ",": ~with_point}, symbol)
        return cls(text, {".": with_point, ",": _matches(text, _grammar(","))}, symbol)

    @property
    def shown_mark(self) -> str | None:
        """The decimal mark that the cells themselves prove."""
        point, comma = (int(self.valid[mark].sum()) for mark in ".,")
        return None if point == comma else "." if point > comma else ","

    @property
    def is_numeric(self) -> bool:
        return 2 * (self.valid["."] | self.valid[","]).sum() >= len(self.text)

    def numbers(self, decimal: str) -> pd.Series:
        """The values, given that every cell is valid with this decimal mark."""
        text = self.text
        if text.str.contains(f"[{_OTHER_MARK[decimal]} '+]").any():
            text = text.str.replace(f"[{_OTHER_MARK[decimal]} '+]", "", regex=True)
        if decimal == ",":
            text = text.str.replace(",", ".", regex=False)
        whole = all(_matches(part, r"-?[0-9]{1,18}").all() for part in (text.iloc[:20], text))
        return (
            text.astype("int64[pyarrow]").astype(np.int64)
            if whole
            else text.astype("float64[pyarrow]").astype(np.float64)
        )


def stated_mark(decimal: str | None, thousands: str | None) -> str | None:
    """The decimal mark that the options give or imply."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if thousands not in (None, ".", ",", " ", "'"):
        raise InputError(f'thousands must be ",", ".", " " or "\'", not {thousands!r}.')
    if decimal and decimal == thousands:
        raise InputError(f"decimal and thousands cannot both be {decimal!r}.")
    return decimal or _OTHER_MARK.get(thousands or "")


def decimal_mark(name: str, column: Numerals, shown_in_file: set[str], separator: str | None) -> str:
    """The column's decimal mark, from its own cells or else from the other columns."""
    both = column.valid["."] & column.valid[","]
    unclear = column.text[both]
    unclear = unclear[_matches(unclear, _EITHER)]
    mark = column.shown_mark
    if unclear.empty:
        return mark or "."
    if mark:
        unclear = unclear[unclear.str.contains(_OTHER_MARK[mark], regex=False).to_numpy(bool)]
        # Among numbers like 0.125, a lone 1,234 may as well be a slip of the finger.
        if unclear.empty or 2 * _matches(column.text, rf"[-+]?[0-9]+[{mark}][0-9]{{3}}").sum() < len(
            column.text
        ):
            return mark
    elif len(shown_in_file) == 1:
        return next(iter(shown_in_file))
    elif not unclear.str.contains(",").any() and not _points_may_group(column, unclear, separator):
        return "."
    cell = unclear.iloc[0]
    sign = "," if "," in cell else "."
    place = "sheet row" if separator is None else "line"
    raise InputError(
        f"{cell!r} in column {name!r}, {place} {unclear.index[0]}, is ambiguous. Give "
        f'decimal="{sign}" if it is {cell.replace(",", ".")}, or '
        f'thousands="{sign}" if it is {cell.replace(sign, "")}.'
    )


def _points_may_group(column: Numerals, unclear: pd.Series, separator: str | None) -> bool:
    """Semicolons, or 674 beside 1.140, suggest a country where the point groups thousands."""
    if separator == ";":
        return True
    return bool(_matches(column.text, r"-?[1-9][0-9]{1,2}").any()) and (
        len(unclear) > 3 or bool(unclear.str.endswith("0").any())
    )


def _matches(text: pd.Series, pattern: str) -> np.ndarray:
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(bool)


def _with_plain_signs(text: pd.Series) -> pd.Series:
    if not text.str.contains("[^ -~]").any():
        return text
    text = text.str.replace("[−–]", "-", regex=True).str.replace("’", "'", regex=False)
    return text.str.normalize("NFKC") if text.str.contains("[０-９]").any() else text


def _without_symbol(text: pd.Series) -> tuple[pd.Series, str]:
    """A currency or percent sign is dropped only if every cell has the same one."""
    found = re.search(_SYMBOL, text.iloc[0])
    if not found or not text.str.contains(found[0], regex=False).all():
        return text, ""
    symbol = f"[{found[0]}]"
    return text.str.replace(rf"^([-+]?){symbol} ?| ?{symbol}$", r"\1", regex=True), found[0]
