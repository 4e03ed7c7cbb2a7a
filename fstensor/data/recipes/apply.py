"""A recipe and new rows to the matrices of the model."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.data.cautions import each_once
from fstensor.data.columns import Column, as_factor
from fstensor.data.formula import expressions
from fstensor.data.formula.bases import Memory
from fstensor.data.formula.design import check_size
from fstensor.data.formula.factors import Factor
from fstensor.data.formula.parts import (
    TYPED_HERE,
    Part,
    as_part,
    failure,
    multiply,
    refusal,
    series_of,
    value_of,
)
from fstensor.data.formula.text import positions_in, readable
from fstensor.data.labels import rows_named
from fstensor.data.recipes.check import checked, damaged
from fstensor.data.recipes.table import Faults, find, matched, new_column, new_frame, with_responses
from fstensor.errors import InputError


@dataclass(eq=False)
class NewRows:
    """The matrices of a model for k new rows. Each is known by a key: "X", "y" or a role.

    Attributes:
        units: The labels of the rows, as they came.
        X, y: None if absent. With groups, X indicates the group.
        columns, designs: By role, those that are not absent.
        absent: Why each matrix that could not be built is absent.
        faults: For each matrix, what is wrong and a mask of the rows. Those rows are NaN.
    """

    units: pd.Index
    X: np.ndarray | None = None
    y: np.ndarray | None = None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    designs: dict[str, np.ndarray] = field(default_factory=dict)
    absent: dict[str, str] = field(default_factory=dict)
    faults: dict[str, Faults] = field(default_factory=dict)

    def unusable(self, *keys: str) -> np.ndarray:
        """The rows that are NaN in any of these matrices."""
        return _any(self._faults(keys).values(), len(self.units))

    def reasons(self, *keys: str) -> np.ndarray:
        """For each row, what is wrong with it in these matrices, or ""."""
        reasons = np.full(len(self.units), "", dtype=object)
        for reason, rows in self._faults(keys).items():
            reasons[rows] = [f"{before}; {reason}" if before else reason for before in reasons[rows]]
        return reasons

    def explanation(self, *keys: str) -> str:
        """The same for a message: "row 3: 'x' is missing; rows 4 and 7: ...", or ""."""
        found = [f"{rows_named(self.units, rows)}: {reason}" for reason, rows in self._faults(keys).items()]
        return "; ".join(found[:5]) + (f"; and {len(found) - 5:,} more such causes" if found[5:] else "")

    def _faults(self, keys: Iterable[str]) -> Faults:
        return {reason: rows for key in keys for reason, rows in self.faults.get(key, {}).items()}


def apply_recipe(
    recipe: Any, data: Any = None, *, y: Any = None, need: Collection[str] = ("X",), typed_here: bool = False
) -> NewRows:
    """Build the model's matrices for new rows. Nothing in the recipe is run as code.

    Args:
        recipe: `Prepared.recipe`, or its JSON.
        data: A table or a path; one row as a mapping or Series; or an array like the X that was searched.
        y: The responses, if they are not in `data`.
        need: The matrices whose absence is an error.
        typed_here: The recipe is from a search in this process, not from a file. An expression that is off
            the list is then run, provided that this process has run that very text as a formula.
    """
    recipe = checked(recipe)
    with each_once():
        builder = _Builder(recipe, data, y, typed_here)
        rows = NewRows(builder.frame.index)
        matrices = {"X": recipe["X"], "y": recipe["y"], **recipe["sides"], **recipe["designs"]}
        for key, stored in matrices.items():
            try:
                matrix, faults = (
                    builder.groups() if key == "X" and recipe["groups"] else builder.matrix(stored)
                )
            except InputError as error:
                if key in need:
                    raise
                rows.absent[key] = str(error)
                continue
            rows.faults[key] = {reason: where for reason, where in faults.items() if where.any()}
            matrix[rows.unusable(key)] = np.nan
            if key in ("X", "y"):
                setattr(rows, key, matrix)
            else:
                (rows.columns if key in recipe["sides"] else rows.designs)[key] = matrix
    return rows


def read_new(recipe: Any, path: Any) -> pd.DataFrame:
    """The file as `apply_recipe` would read it, for a caller that needs it twice."""
    return _Builder(checked(recipe), path, None, False).frame


def recipe_columns(recipe: Any, key: str) -> list[str]:
    """The columns of a table from which the matrix "X", "y" or that of a role is computed."""
    recipe = checked(recipe)
    return _sources(recipe, {"X": recipe["X"], "y": recipe["y"], **recipe["sides"], **recipe["designs"]}[key])


def _sources(recipe: dict[str, Any], matrix: dict[str, Any]) -> list[str]:
    if recipe["groups"] and matrix is recipe["X"]:
        return []
    codes = [recipe["parts"][number]["code"] for number in _numbers(matrix["products"])]
    return [recipe["columns"][str(at)]["name"] for at in positions_in(" ".join(codes))]


def _numbers(products: Iterable[list[list[int]]]) -> list[int]:
    return list(dict.fromkeys(number for product in products for number, _ in product))


def _any(masks: Iterable[np.ndarray], n: int) -> np.ndarray:
    found = np.zeros(n, dtype=bool)
    for mask in masks:
        found |= mask
    return found


class _Builder:
    def __init__(self, recipe: dict[str, Any], data: Any, y: Any, typed_here: bool) -> None:
        self.recipe, self.typed_here = recipe, typed_here
        self.stored = {int(at): column for at, column in recipe["columns"].items()}
        self.names = {at: column["name"] for at, column in self.stored.items()}
        regressors, responses = _sources(recipe, recipe["X"]), _sources(recipe, recipe["y"])
        text = [column["name"] for column in self.stored.values() if "levels" in column]
        text += [recipe["groups"]["column"]] if recipe["groups"] else []
        array = [self.names[at] for at in recipe["positional"]]
        frame = (
            None if data is None and y is not None else new_frame(data, regressors, responses, array, text)
        )
        self.frame = with_responses(frame, y, responses) if frame is None or y is not None else frame
        self.n, self.cells = len(self.frame), 0
        if not self.n:
            raise InputError("The new data have no rows.")
        self.columns: dict[int, tuple[Column, Faults]] = {}
        self.parts: dict[int, tuple[Part, Faults]] = {}

    def groups(self) -> tuple[np.ndarray, Faults]:
        name, levels = self.recipe["groups"]["column"], self.recipe["groups"]["levels"]
        if not name:
            raise InputError("The groups were passed to the search as an array, so no column holds them.")
        check_size(self.n, len(levels))
        codes, faults = matched(name, as_factor(find(self.frame, name, list(self.names.values()))), levels)
        return (codes[:, None] == np.arange(len(levels))).astype(np.float64), faults

    def matrix(self, stored: dict[str, Any]) -> tuple[np.ndarray, Faults]:
        faults: Faults = {}
        matrix = self.multiplied(stored["products"], faults)
        for name, values in zip(stored["names"], matrix.T, strict=True):
            if not np.isfinite(values).all():
                faults[f"{name!r} is infinite"] = ~np.isfinite(values) & ~_any(faults.values(), self.n)
        undetermined = np.zeros(self.n, dtype=bool)
        for column in stored.get("aliased", []):
            weights = np.array([-1.0, *(weight for weight, _ in column["equals"])])
            terms = self.multiplied(
                [column["product"], *(product for _, product in column["equals"])], faults
            )
            with np.errstate(all="ignore"):
                undetermined |= np.abs(terms @ weights) > 1e-7 * (np.abs(terms) @ np.abs(weights) + 1e-6)
        reason = "the search had no such combination of values, so the model does not determine it"
        return matrix, faults | {reason: undetermined & ~_any(faults.values(), self.n)}

    def multiplied(self, products: list[list[list[int]]], faults: Faults) -> np.ndarray:
        check_size(self.n, len(products) - 1)
        parts = {}
        for number in _numbers(products):
            if number not in self.parts:
                self.parts[number] = self.part(self.recipe["parts"][number])
            parts[number], found = self.parts[number]
            faults |= found
        try:
            return multiply(parts, products, self.n)
        except IndexError as error:
            raise damaged("a wrong term") from error

    def part(self, stored: dict[str, Any]) -> tuple[Part, Faults]:
        code, levels = stored["code"], stored.get("levels")
        name, columns = readable(code, self.names), {}
        faults: Faults = {}
        for at in positions_in(code):
            if at not in self.columns:
                self.columns[at] = new_column(self.frame, self.stored[at], list(self.names.values()))
            columns[at], found = self.columns[at]
            faults |= found
        result = self.evaluate(stored, columns)
        try:
            part = as_part(
                code, name, Factor(result.values) if isinstance(result, Factor) else result, self.n
            )
        except (ValueError, TypeError) as error:
            raise failure(code, error, self.names) from error
        self.cells += part.values.size
        if (part.levels is None) != (not levels) or 8 * self.cells > 2 * limits.DENSE_BYTES:
            raise damaged(f"{name[:200]!r} does not give what it gave")
        if part.levels is None:
            cause = "undefined or infinite" + (", or beyond the spline's bounds" if "bs(" in code else "")
            found = {f"{name!r} is {cause}": ~np.isfinite(part.values).all(axis=1)}
        else:
            codes, found = matched(name, pd.Categorical.from_codes(part.values, part.levels), levels or [])
            part = Part(code, codes, levels, stored.get("contrasts", []))
        explained = _any(faults.values(), self.n)
        return part, {reason: rows & ~explained for reason, rows in found.items()} | faults

    def evaluate(self, stored: dict[str, Any], columns: dict[int, Column]) -> Any:
        code, memory = stored["code"], Memory(stored.get("learned", []))
        try:
            if not stored.get("unlisted"):
                return value_of(code, columns, memory)
            if self.typed_here and code in TYPED_HERE:
                return expressions.run(code, series_of(code, columns), memory)
            raise expressions.Unlisted(stored["unlisted"])
        except expressions.Unlisted as error:
            raise refusal(readable(code, self.names), readable(str(error), self.names)) from None
        except Exception as error:
            raise failure(code, error, self.names) from error
