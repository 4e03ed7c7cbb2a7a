"""Which columns of a table a formula uses, and for what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from fstensor.data import formula as formulas
from fstensor.data.columns import Role, counts_rows, holds_numbers
from fstensor.data.formula import Terms
from fstensor.data.names import match_name, quoted
from fstensor.errors import InputError, warn


@dataclass(frozen=True)
class Selection:
    responses: list[str]
    terms: Terms
    roles: dict[int, Role]
    formula: str


def select(frame: pd.DataFrame, formula: str | None, intercept: bool, group_column: str | None) -> Selection:
    """Resolve the formula against the table. No formula means every numeric column and a constant."""
    if formula is not None and not isinstance(formula, str):
        raise InputError(
            f"The formula must be text such as 'y ~ a + b', not {type(formula).__name__}. "
            "Pass arrays by name, as y= and X=."
        )
    names = tuple(frame.columns.tolist())
    left, right = formulas.split_formula(". ~ 1" if formula is None else formula, names)
    free = [at for at, name in enumerate(names) if name != group_column]
    if formulas.has_dot(left):
        named = formulas.positions_in(left + right)
        numeric = [at for at in free if at not in named and holds_numbers(frame.iloc[:, at])]
        rest = _sweep(frame, numeric, "the responses")
        if not rest:
            raise InputError(f"There is no numeric column to analyse among {quoted(names) or 'no columns'}.")
        left = formulas.fill_dot(left, rest)
    if formulas.has_dot(right):
        unused = [at for at in free if at not in formulas.positions_in(left)]
        right = formulas.fill_dot(right, _sweep(frame, unused, "'.'", formulas.positions_in(right)))
    if not intercept:
        right += " - 1"
    responses, terms = formulas.parse_responses(left, names), formulas.parse_terms(right, names)
    text = formulas.retyped(f"{left} ~ {right}", names)
    return Selection(responses, terms, _roles(responses, terms), text)


def _sweep(frame: pd.DataFrame, positions: list[int], target: str, named: Sequence[int] = ()) -> list[int]:
    """The columns that a dot stands for: all of these but row numbers and empty ones."""
    names, kept = frame.columns.tolist(), []
    for at in positions:
        if names.count(names[at]) > 1:
            match_name(names[at], names)
        series = frame.iloc[:, at]
        if len(series) and series.isna().all() and at not in named:
            warn(f"Column {names[at]!r} is empty and is left out of {target}.")
        elif at in named or not counts_rows(series):
            kept.append(at)
        else:
            warn(
                f"Column {names[at]!r} looks like row numbers and is left out of {target}. Name it in the "
                "formula to analyse it, or label the rows with it: id= (--id) for a file, or set_index."
            )
    return kept


def _roles(responses: list[str], terms: Terms) -> dict[int, Role]:
    roles: dict[int, Role] = {}
    for expression in [*responses, *terms.expressions]:
        wrapped = re.match(r"C\(\s*(\w+)\s*[,)]", expression)
        for at in formulas.positions_in(expression):
            if expression in responses and formulas.position_of(expression) == at:
                roles[at] = "response"
            elif wrapped and formulas.position_of(wrapped[1]) == at:
                roles.setdefault(at, "factor")
            elif roles.get(at) != "response":
                roles[at] = "regressor"
    return roles
