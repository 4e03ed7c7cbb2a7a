"""The recipe of an archive of format 1, which holds only the formula, X, y and the other columns used."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.cautions import each_once
from fstensor.data.columns import Column
from fstensor.data.formula import text
from fstensor.data.formula.algebra import Terms, parse_terms
from fstensor.data.formula.design import INTERCEPT, Design, formula_design, numbers_design
from fstensor.data.formula.parts import Parts
from fstensor.data.recipes.write import write_recipe
from fstensor.errors import InputError

_LONGEST_FORMULA = 100_000


def recipe_from_released(
    formula: str,
    terms: Sequence[str],
    responses: Sequence[str],
    inputs: Mapping[str, np.ndarray],
    X: np.ndarray,
    y: np.ndarray,
    group_column: str | None = None,
) -> dict[str, Any]:
    """The recipe that gives this X and y from these inputs, or an InputError. No text is run as code.

    Args:
        formula: As stored. It is empty for a search of arrays.
        inputs: The columns `input_k`, by their own names.
        group_column: For a search with groups, their column, or "" if they were an array.
    """
    terms, responses = [str(name) for name in terms], [str(name) for name in responses]
    if len(formula) > _LONGEST_FORMULA:
        raise InputError(f"The stored formula has over {_LONGEST_FORMULA:,} characters.")
    kept = dict(zip(responses, y.T, strict=True))
    kept |= {} if group_column is not None else dict(zip(terms, X.T, strict=True))
    kept = {name: values for name, values in kept.items() if _is_column(name, formula, inputs)} | dict(inputs)
    # A column that the formula only subtracts, as in ". - a", was not stored.
    names = tuple(dict.fromkeys([*kept, *_named_in(formula)]))
    if formula:
        left, right = text.split_formula(formula, names)
        codes, parsed = text.parse_responses(left, names), parse_terms(right, names)
    else:
        codes, parsed = [text.symbol(names.index(name)) for name in responses], _array_terms(terms, names)
    array = [] if formula else text.positions_in(" ".join(parsed.expressions))

    # An archive has the levels of a factor, but not their order.
    for guess in True, False:
        columns = {
            at: _column(name, np.asarray(kept[name]), terms if guess else [], X)
            for at, name in enumerate(kept)
        }
        parts = Parts(columns, names, pd.RangeIndex(len(y)), typed=False)
        with each_once(silent=True):
            new_y = numbers_design(codes, parts, "The response")
            new_X = Design(X, terms, []) if group_column is not None else formula_design(parsed, parts, False)
        if _agree(new_y.matrix, y) and _agree(new_X.matrix, X):
            groups = None if group_column is None else (group_column, terms)
            named = replace(new_y, names=responses), replace(new_X, names=terms)
            return write_recipe(parts, *named, groups=groups, array_columns=array)
    raise InputError(
        "This archive does not hold its design as data, and its formula and columns do not give the stored "
        "X and y again. Search again from the table."
    )


def _named_in(formula: str) -> list[str]:
    """The names outside any call. A stored formula has backticks around those that are not plain."""
    names, calls = [], [False]
    for quoted, word, bracket in re.findall(r"`([^`]+)`|([^\W\d][\w.]*)?([()]?)", formula):
        if bracket == "(":
            calls.append(bool(word) or calls[-1])
        elif (quoted or (word not in ("", "in") and "." not in word)) and not calls[-1]:
            names.append(quoted or word)
        if bracket == ")" and calls[1:]:
            calls.pop()
    return names


def _is_column(name: str, formula: str, inputs: Mapping[str, np.ndarray]) -> bool:
    """Whether a term or response is a column of the table as it stood."""
    if not formula:
        return name != INTERCEPT and not any(name.startswith(f"{factor}[") for factor in inputs)
    return name in formula if name.isidentifier() else f"`{name}`" in formula


def _array_terms(terms: list[str], names: tuple[str, ...]) -> Terms:
    sources = [
        term if term in names else next((n for n in names if term.startswith(f"{n}[")), "") for term in terms
    ]
    return Terms(
        INTERCEPT in terms, [(text.symbol(names.index(name)),) for name in dict.fromkeys(sources) if name]
    )


def _column(name: str, values: np.ndarray, terms: list[str], X: np.ndarray) -> Column:
    if values.dtype.kind not in "OUT":
        return Column(name, values if values.dtype.kind == "M" else values.astype(np.float64))
    factor = pd.Categorical(values.astype(str))
    return Column(name, factor.reorder_categories(_level_order(name, factor, terms, X)))


def _level_order(name: str, factor: pd.Categorical, terms: list[str], X: np.ndarray) -> list[str]:
    """The order that the names of the terms show."""
    levels = factor.categories.tolist()
    own = re.compile(
        rf"(?:^|:)(?:{re.escape(name)}|[\w.]+\({re.escape(name)}[,)][^:]*?)\[([THSD]\.)?(.*?)\](?=:|$)"
    )
    marks = [(j, match[1], match[2]) for j, term in enumerate(terms) for match in own.finditer(term)]
    for j, _, label in marks:
        if label == ".L" and ":" not in terms[j]:
            return sorted(levels, key=lambda level: X[factor == level, j][0])
    spelled = {level.removesuffix(".0"): level for level in levels} | {level: level for level in levels}
    named = list(dict.fromkeys(spelled[label] for _, _, label in marks if label in spelled))
    whole = list(dict.fromkeys(spelled[label] for _, mark, label in marks if label in spelled and not mark))
    if len(whole) == len(levels):
        return whole
    others = [level for level in levels if level not in named]
    is_last = any(
        mark == "S." or re.search("SAS|reverse=False|backward=False", terms[j]) for j, mark, _ in marks
    )
    return named + others if is_last else others + named


def _agree(found: np.ndarray, stored: np.ndarray) -> bool:
    return found.shape == stored.shape and bool((abs(found - stored) <= 1e-8 * abs(stored).max(axis=0)).all())
