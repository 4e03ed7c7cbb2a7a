"""The parts of a model: its evaluated expressions, such as x, log(x), C(group) or bs(x, df=4).

Each column of a design is a product of columns of parts.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.common.columns import Column, check_level_count, level_name
from fstensor.data.common.messages import quoted, rows_named, warn
from fstensor.data.formula import expressions, factors
from fstensor.data.formula.bases import Memory
from fstensor.data.formula.dates import with_days
from fstensor.data.formula.factors import Factor
from fstensor.data.formula.text import position_of, positions_in, readable, symbol
from fstensor.errors import InputError

# A column of a design: for each of its factors, the number of a part and one of that part's columns.
Product = tuple[tuple[int, int], ...]

# Expressions that cannot be interpreted but may be run on new rows: they were typed in this process,
# and were seen to treat each row by itself.
TRUSTED_CODE: set[str] = set()


@dataclass
class Part:
    """One evaluated expression.

    Attributes:
        values: Numbers (n, k), or for a factor the code of each unit's level (n,).
        levels: Those of a factor, or None. Its columns are an indicator for each level, then the `contrasts`.
        contrasts: For each contrast that a design uses, the weight of each level.
        learned: The estimates that it took from the searched rows, as `Memory` keeps them.
        unlisted: What it uses that `expressions.interpret` does not know, or "".
        suffixes: What each column of numbers adds to the name.
        spans_constant: Whether its columns together span a constant.
        contrast: How a factor is to be coded.
    """

    code: str
    values: np.ndarray
    levels: list[str] | None = None
    contrasts: list[list[float]] = field(default_factory=list)
    learned: list[Any] = field(default_factory=list)
    unlisted: str = ""
    suffixes: Sequence[str] = ("",)
    spans_constant: bool = False
    contrast: Any = None

    def column(self, j: int) -> np.ndarray:
        if self.levels is None:
            return self.values[:, j]
        if j < len(self.levels):
            return self.values == j
        return np.asarray(self.contrasts[j - len(self.levels)], dtype=np.float64)[self.values]

    def coded(self, reduced: bool) -> list[tuple[int, str]]:
        """The columns that stand for the part in a term, each with what it adds to the name.

        A `reduced` coding has one column fewer.
        """
        if self.levels is None:
            columns = list(enumerate(self.suffixes))
            return columns[1:] if reduced else columns
        matrix, suffixes = factors.coding(self.contrast, self.levels, reduced)
        return [
            (self._column_for(weights), suffix) for weights, suffix in zip(matrix.T, suffixes, strict=True)
        ]

    def _column_for(self, weights: np.ndarray) -> int:
        """The column with these weights of the levels. A new contrast is added to `contrasts`."""
        if np.count_nonzero(weights) == 1 and weights.sum() == 1:
            return int(weights.argmax())
        if weights.tolist() not in self.contrasts:
            self.contrasts.append(weights.tolist())
        return len(weights) + self.contrasts.index(weights.tolist())


class Parts:
    """The parts of a model, evaluated on the searched rows and numbered as they are added.

    Args:
        columns: By their position in `names`.
        may_run: Whether an expression that cannot be interpreted may be run as Python.
            That is so only for a formula that was typed in this process.
    """

    def __init__(
        self, columns: Mapping[int, Column], names: Sequence[str], units: pd.Index, may_run: bool = True
    ) -> None:
        self.columns = columns
        self.names = names
        self.units = units
        self.may_run = may_run
        self.by_number: dict[int, Part] = {}
        self._numbers: dict[str, int] = {}

    def add(self, code: str) -> int:
        """The number of the part that the code gives."""
        if code not in self._numbers:
            try:
                part = self._evaluate_where_observed(code)
            except InputError:
                raise
            except Exception as error:
                raise evaluation_error(code, error, self.names) from error
            self._numbers[code] = len(self.by_number)
            self.by_number[len(self.by_number)] = part
        return self._numbers[code]

    def _evaluate_where_observed(self, code: str) -> Part:
        """A response is missing where any of its columns is, and is computed from the other rows alone."""
        sources = {at: self.columns[at] for at in positions_in(code)}
        absent = np.any([pd.isna(column.values) for column in sources.values()], axis=0)
        if not absent.any():
            return self._evaluate(code)
        observed = {at: column.keeping(~absent) for at, column in sources.items()}
        part = Parts(observed, self.names, self.units[~absent], self.may_run)._evaluate(code)
        values = np.full((len(absent), *part.values.shape[1:]), np.nan)
        values[~absent] = part.values
        return replace(part, values=values)

    def _evaluate(self, code: str) -> Part:
        name = readable(code, self.names)
        memory = Memory()
        unlisted = ""
        try:
            result = value_of(code, self.columns, memory)
        except expressions.Unlisted as error:
            unlisted = readable(str(error), self.names)
            if not self.may_run:
                raise unlisted_error(name, unlisted) from None
            memory = Memory()
            result = value_by_running(code, self.columns, memory)
        part = as_part(code, name, result, len(self.units))
        part.learned = memory.learned
        part.unlisted = unlisted
        if part.levels is not None:
            check_finite(name, np.where(part.values < 0, np.nan, 0), self.units)
            # A column is the same factor under any contrast, and is warned of once.
            sources = [self.columns[at] for at in positions_in(code)]
            is_plain = (
                len(sources) == 1 and sources[0].is_factor and {*part.levels} == {*sources[0].level_names()}
            )
            _check_factor(sources[0].name if is_plain else name, part.values, part.levels, self.units)
        elif position_of(code) is None:
            check_finite(name, part.values, self.units)
        if unlisted and self._is_row_by_row(part):
            TRUSTED_CODE.add(code)
        return part

    def _is_row_by_row(self, part: Part) -> bool:
        """Whether the code gives a few rows by themselves the values that it gave them among all rows."""
        n = len(self.units)
        for rows in np.arange(n)[::-3], np.array([n // 2]), np.array([0]), np.array([n - 1]):
            few = {at: replace(column, values=column.values[rows]) for at, column in self.columns.items()}
            try:
                with warnings.catch_warnings(action="ignore"):
                    result = value_by_running(part.code, few, Memory(part.learned))
                again = as_part(part.code, "", result, len(rows))
                if part.levels is None:
                    same = np.allclose(again.values, part.values[rows], rtol=1e-12, atol=0)
                else:
                    levels = np.array(again.levels)[again.values]
                    same = np.array_equal(levels, np.array(part.levels)[part.values[rows]])
            except Exception:
                return False
            if not same:
                return False
        return True


def value_of(code: str, columns: Mapping[int, Column], memory: Memory) -> Any:
    """The value of an expression, by interpreting it. It may raise `expressions.Unlisted`."""
    at = position_of(code)
    if at is not None:
        return _formula_values(columns[at])
    return expressions.interpret(_in_days(code, columns), _series_of(code, columns), memory)


def value_by_running(code: str, columns: Mapping[int, Column], memory: Memory) -> Any:
    """The value of an expression as Python. Only for what the user typed in this process."""
    return expressions.run(_in_days(code, columns), _series_of(code, columns), memory)


def _in_days(code: str, columns: Mapping[int, Column]) -> str:
    times = {symbol(at): columns[at].time for at in positions_in(code) if not columns[at].is_factor}
    return with_days(code, {name: time for name, time in times.items() if time})


def _series_of(code: str, columns: Mapping[int, Column]) -> dict[str, pd.Series]:
    """A copy of each column that the code names, under its symbol."""
    return {symbol(at): pd.Series(_formula_values(columns[at]), copy=True) for at in positions_in(code)}


def _formula_values(column: Column) -> Any:
    return column.values if column.is_factor else column.numbers()


def as_part(code: str, name: str, result: Any, n: int) -> Part:
    """Whatever an expression gave, as numbers or as a factor."""
    if isinstance(result, dict):
        result = pd.DataFrame(result)
    if isinstance(result, list):
        result = np.asarray(result)
    if getattr(result, "dtype", np.dtype(float)).kind in "OU":
        result = Factor(result)
    shape = np.shape(result.values if isinstance(result, Factor) else result)
    if shape[:1] != (n,) or len(shape) > 2:
        raise InputError(f"{name!r} must give a value for each row. Put arithmetic in I().")
    if isinstance(result, Factor):
        values = factors.with_levels(result)
        levels = [level_name(level) for level in values.categories.tolist()]
        return Part(
            code, values.codes, levels, spans_constant=result.spans_constant, contrast=result.contrast
        )
    if np.iscomplexobj(result):
        raise InputError(f"{name!r} is complex. Take its real part or its modulus.")
    numbers = np.asarray(result, dtype=np.float64)
    if numbers.ndim == 1:
        return Part(code, numbers[:, None])
    labels = result.columns if isinstance(result, pd.DataFrame) else getattr(result, "labels", None)
    suffixes = [f"[{label}]" for label in (range(shape[1]) if labels is None else labels)]
    return Part(code, numbers, suffixes=suffixes, spans_constant=getattr(result, "spans_constant", False))


def multiply(parts: Mapping[int, Part], products: Sequence[Iterable[Sequence[int]]], n: int) -> np.ndarray:
    """The matrix (n, len(products)) with a column for each product of the parts' columns."""
    matrix = np.empty((n, len(products)))
    with np.errstate(all="ignore"):
        for j, product in enumerate(products):
            columns = [parts[number].column(k) for number, k in product]
            total = columns[0] if columns else 1.0
            for column in columns[1:]:
                total = total * column
            matrix[:, j] = total
    return matrix


def evaluation_error(code: str, error: Exception, names: Sequence[str] | Mapping[int, str]) -> InputError:
    reason = readable(str(error).partition("\n")[0], names).rstrip(".")
    if isinstance(error, NameError):
        reason = f"the function {error.name!r} is not offered in a formula. Make this a column of the table"
    return InputError(f"{readable(code, names)!r} cannot be computed: {reason}.")


def unlisted_error(name: str, unlisted: str) -> InputError:
    return InputError(
        f"{name[:200]!r} cannot be computed for new rows: it uses {unlisted[:200]}, which is not among the "
        "operators and functions that are kept as data, and stored text is never run as code. "
        "Compute it as a column of the table, and search again with that column."
    )


def check_finite(name: str, values: np.ndarray, units: pd.Index) -> None:
    undefined = ~np.isfinite(values).reshape(len(units), -1).all(axis=1)
    if undefined.any():
        raise InputError(
            f"{name!r} is undefined or infinite in {rows_named(units, undefined)}. "
            "Change the formula, or leave those rows out."
        )


def _check_factor(name: str, codes: np.ndarray, levels: list[str], units: pd.Index) -> None:
    check_level_count(name, len(levels))
    if len(set(levels)) < len(levels):
        raise InputError(f"{name!r} mixes numbers and text that read alike. Make them all one type.")
    if len(levels) == 1:
        raise InputError(f"The factor {name!r} has only the level {levels[0]!r}. Leave it out.")
    if len(levels) == len(units):
        raise InputError(
            f"The factor {name!r} has a different level in every row. Leave it out of the formula. "
            "If it labels the units, make it the index, or read the file with id=."
        )
    alone = (np.bincount(codes) == 1)[codes]
    if alone.any():
        warn(
            f"A level of {name!r} with only one unit is always fitted exactly, so that unit can never show "
            f"as an outlier: {quoted(levels[code] for code in codes[alone])} in {rows_named(units, alone)}."
        )
