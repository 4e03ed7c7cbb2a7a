"""The evaluated expressions of a model. Each column of a design is a product of their columns."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.cautions import warn
from fstensor.data.columns import Column, check_level_count, level_name
from fstensor.data.formula import expressions, factors
from fstensor.data.formula.bases import Memory
from fstensor.data.formula.factors import Factor
from fstensor.data.formula.text import position_of, positions_in, readable, symbol
from fstensor.data.labels import rows_named
from fstensor.data.names import quoted
from fstensor.errors import InputError

# Pairs of a part's number and one of its columns.
Product = tuple[tuple[int, int], ...]

# Code off the list that was typed in this process, and that was seen to treat each row by itself.
TYPED_HERE: set[str] = set()


@dataclass
class Part:
    """Numbers (n, k), or a factor's codes (n). Its columns are then indicators, and `contrasts`."""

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
        """The columns that stand for it in a term, each with what it adds to the name."""
        if self.levels is None:
            return list(enumerate(self.suffixes))[reduced:]
        matrix, suffixes = factors.coding(self.contrast, self.levels, reduced)
        return [(self._place(weights), suffix) for weights, suffix in zip(matrix.T, suffixes, strict=True)]

    def _place(self, weights: np.ndarray) -> int:
        if np.count_nonzero(weights) == 1 and weights.sum() == 1:
            return int(weights.argmax())
        if weights.tolist() not in self.contrasts:
            self.contrasts.append(weights.tolist())
        return len(weights) + self.contrasts.index(weights.tolist())


class Parts:
    """The parts that the searched rows give. `columns` are keyed by their position in `names`."""

    def __init__(
        self, columns: Mapping[int, Column], names: Sequence[str], units: pd.Index, typed: bool = True
    ) -> None:
        self.columns, self.names, self.units, self.typed = columns, names, units, typed
        self.found: dict[int, Part] = {}
        self._numbers: dict[str, int] = {}

    def add(self, code: str) -> int:
        """The number of the part that the code gives."""
        if code not in self._numbers:
            try:
                part = self._evaluate(code)
            except InputError:
                raise
            except Exception as error:
                raise failure(code, error, self.names) from error
            self._numbers[code] = len(self.found)
            self.found[len(self.found)] = part
        return self._numbers[code]

    def _evaluate(self, code: str) -> Part:
        name, memory, unlisted = readable(code, self.names), Memory(), ""
        try:
            result = value_of(code, self.columns, memory)
        except expressions.Unlisted as error:
            unlisted = readable(str(error), self.names)
            if not self.typed:
                raise refusal(name, unlisted) from None
            memory = Memory()
            result = expressions.run(code, series_of(code, self.columns), memory)
        part = as_part(code, name, result, len(self.units))
        part.learned, part.unlisted = memory.learned, unlisted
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
            TYPED_HERE.add(code)
        return part

    def _is_row_by_row(self, part: Part) -> bool:
        """Whether a few rows by themselves give what they gave among all."""
        n = len(self.units)
        for rows in np.arange(n)[::-3], np.array([n // 2]), np.array([0]), np.array([n - 1]):
            few = {at: Column(column.name, column.values[rows]) for at, column in self.columns.items()}
            try:
                with warnings.catch_warnings(action="ignore"):
                    result = expressions.run(part.code, series_of(part.code, few), Memory(part.learned))
                again = as_part(part.code, "", result, len(rows))
                if part.levels is None:
                    same = np.allclose(again.values, part.values[rows], rtol=1e-12, atol=0)
                else:
                    found = np.array(again.levels)[again.values]
                    same = np.array_equal(found, np.array(part.levels)[part.values[rows]])
            except Exception:
                return False
            if not same:
                return False
        return True


def value_of(code: str, columns: Mapping[int, Column], memory: Memory) -> Any:
    if (at := position_of(code)) is not None:
        return columns[at].values if columns[at].is_factor else columns[at].numbers()
    return expressions.interpret(code, series_of(code, columns), memory)


def series_of(code: str, columns: Mapping[int, Column]) -> dict[str, pd.Series]:
    used = {at: columns[at] for at in positions_in(code)}
    return {
        symbol(at): pd.Series(c.values if c.is_factor else c.numbers(), copy=True) for at, c in used.items()
    }


def as_part(code: str, name: str, result: Any, n: int) -> Part:
    """Whatever an expression gave, as numbers or as a factor."""
    if isinstance(result, dict):
        result = pd.DataFrame(result)
    if isinstance(result, list) or getattr(result, "dtype", np.dtype(float)).kind in "OU":
        result = np.asarray(result) if isinstance(result, list) else result
        result = Factor(result) if result.dtype.kind in "OU" else result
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
    """The matrix with a column for each product."""
    matrix = np.empty((n, len(products)))
    with np.errstate(all="ignore"):
        for j, product in enumerate(products):
            columns = [parts[number].column(k) for number, k in product]
            total = columns[0] if columns else 1.0
            for column in columns[1:]:
                total = total * column
            matrix[:, j] = total
    return matrix


def failure(code: str, error: Exception, names: Sequence[str] | Mapping[int, str]) -> InputError:
    reason = readable(str(error).partition("\n")[0], names).rstrip(".")
    return InputError(f"{readable(code, names)!r} cannot be computed: {reason}.")


def refusal(name: str, unlisted: str) -> InputError:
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
