"""The design specification: a model's formula as plain data, which JSON can hold.

New rows get their columns from it, so no stored text is ever run. `Prepared` and the Dataset call it
`recipe`. Its keys are part of the archive's format:

    columns     by position: name, kind ("number", "date", "factor", "outcome" or "given") and levels;
                for times, their type; and whether the column was the row labels, or an array
    labels      the type of row labels that were times, if a file holds their text
    parts       expressions in the columns, with what each learned, its levels and its contrasts
    y, X        matrices: the names of their columns, and each as a product of (part, column of the part)
    sides       the matrices of auxiliary columns, such as weights, by role
    designs     the matrices of further formulas, such as that of the variance, by role
    groups      the column and the levels that X indicates, in place of products
    positional  the columns that a bare array of new rows holds

This file writes one, checks one that was read, and rebuilds one for an archive of format 1, which has none.
"""

import json
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.data.common.columns import Column, level_name
from fstensor.data.common.labels import folded
from fstensor.data.common.messages import warn_once
from fstensor.data.common.times import TimeType
from fstensor.data.formula import text
from fstensor.data.formula.algebra import Terms, parse_terms
from fstensor.data.formula.design import INTERCEPT, Design, formula_design, numbers_design
from fstensor.data.formula.parts import Part, Parts, Product
from fstensor.data.formula.text import positions_in
from fstensor.errors import InputError

VERSION = 1

_KINDS = ("number", "date", "factor", "outcome", "given")
_MOST_ROLES = 20

_LONGEST_FORMULA = 100_000


def write_specification(
    parts: Parts,
    y: Design,
    X: Design,
    *,
    auxiliary: Mapping[str, Design] | None = None,
    designs: Mapping[str, Design] | None = None,
    outcomes: Mapping[int, list[str]] | None = None,
    given: Collection[int] = (),
    groups: tuple[str, list[str]] | None = None,
    array_columns: Sequence[int] = (),
    label_column: int | None = None,
    labels: TimeType | None = None,
) -> dict[str, Any]:
    """The specification of a model.

    Args:
        outcomes: By position, the two levels of each response that became 0 and 1.
        given: The positions of auxiliary columns that were passed as arrays.
        groups: The column of the groups, or "" if they were an array, and their levels.
        array_columns: The positions of the columns of X, if that was passed as an array.
        label_column: The position of the column that is the row labels.
        labels: The type of the row labels, if they are times of which a file holds the text.
    """
    columns = {at: _column_entry(column) for at, column in parts.columns.items()}
    for at, levels in (outcomes or {}).items():
        columns[at] |= {"kind": "outcome", "levels": levels}
    table_names = [folded(name) for at, name in enumerate(parts.names) if at not in given]
    for at in given:
        # New rows can give an array's values under its name, unless that is the name of another column.
        columns[at] |= {"kind": "given"} if folded(parts.names[at]) in table_names else {"is_array": True}
    if label_column in columns:
        columns[label_column]["is_label"] = True
    return {
        **({"labels": {"time": labels._asdict()}} if labels else {}),
        "version": VERSION,
        "columns": {str(at): column for at, column in columns.items()},
        "parts": [_part_entry(part) for part in parts.by_number.values()],
        "y": _matrix_entry(y),
        "X": _matrix_entry(X),
        "sides": {role: _matrix_entry(design) for role, design in (auxiliary or {}).items()},
        "designs": {role: _matrix_entry(design) for role, design in (designs or {}).items()},
        "groups": groups and {"column": groups[0], "levels": groups[1]},
        "positional": list(array_columns),
    }


def _column_entry(column: Column) -> dict[str, Any]:
    time = {"time": column.time._asdict()} if column.time else {}
    if not column.is_factor:
        return {"name": column.name, "kind": "date" if column.is_date else "number", **time}
    # Whole numbers keep their type, since an expression may compare with them.
    levels = [
        level if isinstance(level, int | float) and abs(level) < 2**63 else level_name(level)
        for level in column.values.categories.tolist()
    ]
    ordered = bool(column.values.ordered)
    return {"name": column.name, "kind": "factor", "levels": levels, "ordered": ordered, **time}


def _part_entry(part: Part) -> dict[str, Any]:
    fields = {name: getattr(part, name) for name in ("code", "levels", "contrasts", "learned", "unlisted")}
    return {name: value for name, value in fields.items() if value}


def _matrix_entry(design: Design) -> dict[str, Any]:
    matrix: dict[str, Any] = {"names": list(design.names), "products": list(map(_pairs, design.products))}
    if design.aliased:
        matrix["aliased"] = [
            {
                "name": column.name,
                "product": _pairs(column.product),
                "equals": [[weight, _pairs(product)] for weight, product in column.equals],
            }
            for column in design.aliased
        ]
    return matrix


def _pairs(product: Product) -> list[list[int]]:
    return [list(pair) for pair in product]


def checked(recipe: Any) -> dict[str, Any]:
    """The specification as a dict, from itself or its JSON.

    It may come from anywhere, so one without the shape and the sizes of ours is an InputError.
    """
    try:
        recipe = json.loads(recipe) if isinstance(recipe, str | bytes) else recipe
        if recipe["version"] > VERSION:
            raise InputError("The stored design was written by a later release. Upgrade fstensor.")
        _check(recipe)
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        raise damage_error(f"{type(error).__name__}: {str(error)[:200]}") from error
    return recipe


def damage_error(reason: str) -> InputError:
    return InputError(f"The stored design is damaged ({reason}). Search again from the table.")


def _check(recipe: dict[str, Any]) -> None:
    columns = recipe["columns"]
    parts = recipe["parts"]
    for key, column in columns.items():
        _require(
            key == str(int(key)) and isinstance(column["name"], str) and column["kind"] in _KINDS,
            "a wrong column",
        )
        if column["kind"] in ("factor", "outcome"):
            levels = column["levels"]
            _require(
                _is_list_of(levels, str | int | float) and len(set(levels)) == len(levels) > 0, "wrong levels"
            )
    for time in filter(None, map(TimeType.from_entry, [*columns.values(), recipe.get("labels", {})])):
        _require(_is_list_of([time.zone, time.period], str), "a wrong type of time")
    _require(isinstance(parts, list) and len(parts) <= 4 * limits.TERMS, "a wrong number of parts")
    for part in parts:
        _require(all(str(at) in columns for at in positions_in(part["code"])), "a wrong expression")
        _require(isinstance(part.get("learned", []), list), "a wrong state")
        _require(isinstance(part.get("unlisted", ""), str), "a wrong expression")
        levels = part.get("levels", [])
        _require(
            _is_list_of(levels, str) and len(set(levels)) == len(levels) <= limits.FACTOR_LEVELS,
            "wrong levels",
        )
        for weights in part.get("contrasts", []):
            _require(len(weights) == len(levels) and all(map(math.isfinite, weights)), "a wrong contrast")
    roles = [*recipe["sides"].values(), *recipe["designs"].values()]
    _require(len(roles) <= _MOST_ROLES, "a wrong number of roles")
    groups = recipe["groups"]
    if groups:
        _require(isinstance(groups["column"], str) and _is_list_of(groups["levels"], str), "wrong groups")
        _require(
            len(set(groups["levels"])) == len(recipe["X"]["names"]) <= limits.FACTOR_LEVELS, "wrong groups"
        )
    for matrix in [recipe["y"], *roles, *([] if groups else [recipe["X"]])]:
        _check_matrix(matrix, parts)
    _require(
        _is_list_of(recipe["positional"], int) and all(str(at) in columns for at in recipe["positional"]),
        "a wrong array",
    )


def _check_matrix(matrix: dict[str, Any], parts: list[dict[str, Any]]) -> None:
    names = matrix["names"]
    products = list(matrix["products"])
    aliased = matrix.get("aliased", [])
    _require(
        _is_list_of(names, str) and len(names) == len(products) <= limits.TERMS, "a wrong number of terms"
    )
    _require(len(aliased) <= limits.TERMS, "a wrong number of terms")
    for column in aliased:
        _require(
            isinstance(column["name"], str) and len(column["equals"]) <= len(names), "a wrong aliased term"
        )
        _require(all(math.isfinite(weight) for weight, _ in column["equals"]), "a wrong aliased term")
        products += [column["product"], *(product for _, product in column["equals"])]
    for product in products:
        _require(
            isinstance(product, list) and len({number for number, _ in product}) == len(product),
            "a wrong term",
        )
        for number, j in product:
            _require(type(number) is type(j) is int and 0 <= number < len(parts) and j >= 0, "a wrong term")
            width = len(parts[number].get("levels", [])) + len(parts[number].get("contrasts", []))
            _require(j < (width or limits.TERMS), "a wrong term")


def _is_list_of(items: Any, kind: Any) -> bool:
    return isinstance(items, list) and all(isinstance(item, kind) for item in items)


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise damage_error(fault)


def recipe_from_released(
    formula: str,
    terms: Sequence[str],
    responses: Sequence[str],
    inputs: Mapping[str, np.ndarray],
    X: np.ndarray,
    y: np.ndarray,
    group_column: str | None = None,
) -> dict[str, Any]:
    """The specification for an archive of format 1, which holds only the formula, X, y and the inputs.

    It must give this X and y again, or that is an InputError. No text is run as code.

    Args:
        formula: As stored. It is empty for a search of arrays.
        inputs: The columns `input_k`, by their own names.
        group_column: For a search with groups, their column, or "" if they were an array.
    """
    terms = [str(name) for name in terms]
    responses = [str(name) for name in responses]
    if len(formula) > _LONGEST_FORMULA:
        raise InputError(f"The stored formula has over {_LONGEST_FORMULA:,} characters.")
    kept = dict(zip(responses, y.T, strict=True))
    if group_column is None:
        kept |= dict(zip(terms, X.T, strict=True))
    kept = {name: values for name, values in kept.items() if _is_column(name, formula, inputs)} | dict(inputs)
    # A column that the formula only subtracts, as in ". - a", was not stored.
    names = tuple(dict.fromkeys([*kept, *_named_in(formula)]))
    if formula:
        left, right = text.split_formula(formula, names)
        codes = text.parse_responses(left, names)
        parsed = parse_terms(right, names)
    else:
        codes = [text.symbol(names.index(name)) for name in responses]
        parsed = _array_terms(terms, names)
    array = [] if formula else positions_in(" ".join(parsed.expressions))

    # An archive has the levels of a factor, but not their order. Try that of the terms, then sorted.
    for ordering_terms in terms, []:
        columns = {
            at: _stored_column(name, np.asarray(kept[name]), ordering_terms, X)
            for at, name in enumerate(kept)
        }
        parts = Parts(columns, names, pd.RangeIndex(len(y)), may_run=False)
        with warn_once(silent=True):
            new_y = numbers_design(codes, parts, "The response")
            new_X = Design(X, terms, []) if group_column is not None else formula_design(parsed, parts, False)
        if _agree(new_y.matrix, y) and _agree(new_X.matrix, X):
            groups = None if group_column is None else (group_column, terms)
            new_y = replace(new_y, names=responses)
            new_X = replace(new_X, names=terms)
            return write_specification(parts, new_y, new_X, groups=groups, array_columns=array)
    raise InputError(
        "This archive does not hold its design as data, and its formula and columns do not give the stored "
        "X and y again. Search again from the table."
    )


def _named_in(formula: str) -> list[str]:
    """The names outside any call. A stored formula has backticks around those that are not plain."""
    names = []
    # For each bracket that is open, whether it lies within a call.
    in_call = [False]
    for in_backticks, word, bracket in re.findall(r"`([^`]+)`|([^\W\d][\w.]*)?([()]?)", formula):
        is_name = in_backticks or (word not in ("", "in") and "." not in word)
        if bracket == "(":
            in_call.append(bool(word) or in_call[-1])
        elif is_name and not in_call[-1]:
            names.append(in_backticks or word)
        if bracket == ")" and len(in_call) > 1:
            in_call.pop()
    return names


def _is_column(name: str, formula: str, inputs: Mapping[str, np.ndarray]) -> bool:
    """Whether a term or response is a column of the table as it stood."""
    if not formula:
        return name != INTERCEPT and not any(name.startswith(f"{factor}[") for factor in inputs)
    return name in formula if name.isidentifier() else f"`{name}`" in formula


def _array_terms(terms: list[str], names: tuple[str, ...]) -> Terms:
    """The terms of a search of arrays: one for each column of X, or for the factor that it codes."""
    sources = [
        term if term in names else next((n for n in names if term.startswith(f"{n}[")), "") for term in terms
    ]
    return Terms(
        INTERCEPT in terms, [(text.symbol(names.index(name)),) for name in dict.fromkeys(sources) if name]
    )


def _stored_column(name: str, values: np.ndarray, terms: list[str], X: np.ndarray) -> Column:
    if values.dtype.kind not in "OUT":
        return Column(name, values if values.dtype.kind == "M" else values.astype(np.float64))
    factor = pd.Categorical(values.astype(str))
    return Column(name, factor.reorder_categories(_level_order(name, factor, terms, X)))


def _level_order(name: str, factor: pd.Categorical, terms: list[str], X: np.ndarray) -> list[str]:
    """The levels of a factor in the order that the names of the terms show."""
    levels = factor.categories.tolist()
    pattern = re.compile(
        rf"(?:^|:)(?:{re.escape(name)}|[\w.]+\({re.escape(name)}[,)][^:]*?)\[([THSD]\.)?(.*?)\](?=:|$)"
    )
    # In "a[T.b]" the mark "T." names the contrast, and the label "b" a level.
    marks = [(j, match[1], match[2]) for j, term in enumerate(terms) for match in pattern.finditer(term)]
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


def _agree(rebuilt: np.ndarray, stored: np.ndarray) -> bool:
    return rebuilt.shape == stored.shape and bool(
        (abs(rebuilt - stored) <= 1e-8 * abs(stored).max(axis=0)).all()
    )
