"""Terms and columns to a design matrix."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.data.columns import Column, check_level_count, level_name
from fstensor.data.formula import Terms, position_of, readable, symbol
from fstensor.data.labels import rows_named
from fstensor.data.names import quoted
from fstensor.errors import InputError, warn

INTERCEPT = "Intercept"

Design = tuple[np.ndarray, list[str]]


def additive_design(columns: Sequence[Column], units: pd.Index, intercept: bool) -> Design:
    """Main effects. Each factor loses its first level, unless it stands in for the constant."""
    names = [INTERCEPT] if intercept else []
    spanned, first_levels = intercept, []
    for column in columns:
        first_levels.append(int(spanned))
        if column.is_factor:
            _check_factor(column.name, column.values, units)
            names += [f"{column.name}[{'T.' * spanned}{level}]" for level in column.level_names()[spanned:]]
            spanned = True
        else:
            names.append(column.name)
    check_size(len(units), len(names))
    X = np.empty((len(units), len(names)))
    at = int(intercept)
    X[:, :at] = 1
    for column, first in zip(columns, first_levels, strict=True):
        if column.is_factor:
            levels = np.arange(first, len(column.values.categories))
            X[:, at : at + len(levels)] = column.values.codes[:, None] == levels
            at += len(levels)
        else:
            X[:, at] = column.numbers()
            at += 1
    return X, names


def formula_design(
    terms: Terms, columns: Mapping[int, Column], names: Sequence[str], units: pd.Index
) -> Design:
    """The design for any right-hand side. `columns` are keyed by their position in `names`."""
    positions = [position_of(term[0]) if len(term) == 1 else None for term in terms.terms]
    if None not in positions:
        return additive_design([columns[at] for at in positions if at is not None], units, terms.intercept)

    from formulaic import model_matrix

    frame = _symbol_frame(columns)
    widths = {
        expression: _width(readable(expression, names), _evaluate(expression, frame, names), units)
        for expression in terms.expressions
    }
    check_size(len(units), _count_columns(terms, widths))
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # A level left out of levels= would otherwise be fitted as the baseline.
            warnings.filterwarnings("error", message=".*categories outside")
            matrix = model_matrix(terms.code, frame, context=_functions(), output="numpy", na_action="ignore")
        X = np.array(matrix.__wrapped__, dtype=np.float64, order="C")
    except Exception as error:
        raise _failure(terms.code, error, names) from error
    labels = [readable(re.sub(r"\.0\]", "]", label), names) for label in matrix.model_spec.column_names]
    for j in np.flatnonzero(~np.isfinite(X).all(axis=0)):
        _check_finite(labels[j], X[:, j], units)
    return X, labels


def computed_response(
    expression: str, columns: Mapping[int, Column], names: Sequence[str], units: pd.Index
) -> Column:
    """A response such as log(y)."""
    name = readable(expression, names)
    result = _evaluate(expression, _symbol_frame(columns), names)
    values = np.asarray(getattr(result, "__wrapped__", result))
    if _is_categorical(result) or values.shape != (len(units),) or values.dtype.kind not in "biuf":
        raise InputError(f"The response {name!r} must give one number for each row.")
    _check_finite(name, values, units)
    return Column(name, values.astype(np.float64))


def check_size(n: int, p: int) -> None:
    if p > limits.TERMS:
        raise InputError(
            f"The model has {p:,} terms, over the limit of {limits.TERMS:,}. "
            "Leave out interactions, or merge levels."
        )
    if 8 * n * p > limits.DENSE_BYTES:
        raise InputError(
            f"A design of {n:,} rows and {p:,} terms takes {8 * n * p / 2**30:.1f} GiB, "
            f"over the limit of {limits.DENSE_BYTES / 2**30:g} GiB. Use fewer rows or terms."
        )


def _functions() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    return {**TRANSFORMS, "sqrt": np.sqrt, "log1p": np.log1p, "sin": np.sin, "cos": np.cos}


def _symbol_frame(columns: Mapping[int, Column]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            symbol(at): column.values if column.is_factor else column.numbers()
            for at, column in columns.items()
        }
    )


def _evaluate(expression: str, frame: pd.DataFrame, names: Sequence[str]) -> Any:
    try:
        with np.errstate(all="ignore"):
            return eval(expression, _functions() | dict(frame.items()))
    except Exception as error:
        raise _failure(expression, error, names) from error


def _failure(code: str, error: Exception, names: Sequence[str]) -> InputError:
    reason = readable(str(error).partition("\n")[0], names).rstrip(".")
    hint = " A power is written **, not ^." if "^" in code else ""
    return InputError(f"{readable(code, names)!r} cannot be computed: {reason}.{hint}")


def _is_categorical(result: Any) -> bool:
    kind = getattr(getattr(result, "__formulaic_metadata__", None), "kind", None)
    return (
        getattr(kind, "value", "") == "categorical" or getattr(result, "dtype", np.dtype(float)).kind in "OU"
    )


def _width(name: str, result: Any, units: pd.Index) -> tuple[int, bool]:
    """The columns that an expression adds beside a constant, and whether it is a factor."""
    values = getattr(result, "__wrapped__", result)
    if isinstance(values, dict):
        return len(values), False
    if np.shape(values)[:1] != (len(units),):
        raise InputError(f"The term {name!r} must give a value for each row. Put arithmetic in I().")
    if not _is_categorical(result):
        return math.prod(np.shape(values)[1:]), False
    factor = pd.Categorical(values)
    _check_finite(name, np.where(factor.codes < 0, np.nan, 0), units)
    _check_factor(name, factor, units)
    return len(factor.categories) - 1, True


def _count_columns(terms: Terms, widths: Mapping[str, tuple[int, bool]]) -> int:
    """A factor keeps all its levels in a term whose margin without it is not in the model."""
    present: set[frozenset[str]] = {frozenset(term) for term in terms.terms} | (
        {frozenset()} if terms.intercept else set()
    )
    return terms.intercept + sum(
        math.prod(
            widths[part][0] + (widths[part][1] and frozenset(term) - {part} not in present) for part in term
        )
        for term in terms.terms
    )


def _check_finite(name: str, values: np.ndarray, units: pd.Index) -> None:
    undefined = ~np.isfinite(values)
    if undefined.any():
        raise InputError(
            f"{name!r} is undefined or infinite in {rows_named(units, undefined)}. "
            "Change the formula, or leave those rows out."
        )


def _check_factor(name: str, factor: pd.Categorical, units: pd.Index) -> None:
    levels = factor.categories
    check_level_count(name, len(levels))
    if len(levels) == 1:
        raise InputError(f"The factor {name!r} has only the level {level_name(levels[0])!r}. Leave it out.")
    if len(levels) == len(units):
        raise InputError(
            f"The factor {name!r} has a different level in every row. Leave it out of the formula. "
            "If it labels the units, make it the index, or read the file with id= (--id)."
        )
    alone = (np.bincount(factor.codes) == 1)[factor.codes]
    if alone.any():
        warn(
            f"A level of {name!r} with only one unit is always fitted exactly, so that unit can never show "
            f"as an outlier: {quoted(map(level_name, factor[alone]))} in {rows_named(units, alone)}."
        )
