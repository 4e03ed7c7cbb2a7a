"""A formula resolved against a table: which columns its dot stands for, and what each column is for."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fstensor.data.common.columns import Role, holds_numbers
from fstensor.data.common.labels import counts_rows, looks_like_label, match_name
from fstensor.data.common.messages import quoted, warn
from fstensor.data.formula import text
from fstensor.data.formula.algebra import Terms, parse_terms
from fstensor.errors import InputError, listed

_AS_FACTOR = re.compile(r"\b(?:C|factor|as_factor|relevel)\(\s*(\w+)\s*(?=[,)])")


@dataclass(frozen=True)
class Equation:
    """One formula: the code of each response, its terms, and its text with the dot spelled out."""

    responses: list[str]
    terms: Terms
    formula: str = ""


def select(
    frame: pd.DataFrame,
    formula: Any,
    intercept: bool,
    taken: Collection[int],
    regressors: Collection[int] = (),
) -> list[Equation]:
    """The equations of one formula or a list of them. None means every numeric column, with a constant.

    A dot passes over the columns at `taken`. A dot on the left also passes over those at `regressors`.
    """
    formulas = formula if isinstance(formula, list | tuple) else [". ~ 1" if formula is None else formula]
    if not formulas or not all(isinstance(each, str) for each in formulas):
        raise InputError(
            f"The formula must be text such as 'y ~ a + b', not {type(formula).__name__}. "
            "Pass arrays by name, as y= and X=."
        )
    names = tuple(frame.columns.tolist())
    sides = [text.split_formula(each, names) for each in formulas]
    named = text.positions_in(" ".join(left + right for left, right in sides))
    lefts = [_fill_responses(left, frame, {*taken, *regressors, *named}) for left, _ in sides]
    taken = {*taken, *text.positions_in(" ".join(lefts))}
    return [
        _equation(left, right if intercept else f"{right} - 1", frame, taken)
        for left, (_, right) in zip(lefts, sides, strict=True)
    ]


def right_side(formula: Any, frame: pd.DataFrame, taken: Collection[int], argument: str) -> Terms:
    """The terms of a formula with no response, such as "~ log(x)"."""
    if not isinstance(formula, str) or "~" in formula.strip()[1:]:
        raise InputError(f'{argument}= takes terms with no response, such as "~ log(x)", not {formula!r}.')
    code = text.encode(formula.strip().removeprefix("~"), tuple(frame.columns.tolist())).strip()
    terms, _ = _resolved_terms(code, frame, taken)
    if terms.offsets:
        raise InputError(f"{argument}= cannot have an offset.")
    return terms


def roles_of(responses: Iterable[str], others: Iterable[str], binary: bool = False) -> dict[int, Role]:
    """How each column that these expressions name is to be read."""
    roles: dict[int, Role] = {}
    responses = list(responses)
    for expression in [*responses, *others]:
        # The columns that occur outside C() and its like.
        bare = text.positions_in(_AS_FACTOR.sub("", expression))
        for at in text.positions_in(expression):
            if expression in responses and text.position_of(expression) == at:
                roles[at] = "outcome" if binary else "response"
            elif at not in bare:
                roles.setdefault(at, "factor")
            elif roles.get(at) not in ("response", "outcome"):
                roles[at] = "regressor"
    return roles


def _fill_responses(left: str, frame: pd.DataFrame, taken: Collection[int]) -> str:
    """The left-hand side, with the numeric columns that are not `taken` in place of a dot."""
    if not text.has_dot(left):
        return left
    numeric = [at for at in range(frame.shape[1]) if at not in taken and holds_numbers(frame.iloc[:, at])]
    rest = _dot_columns(frame, numeric, "the responses")
    if not rest:
        raise InputError(
            f"There is no numeric column to analyse among {quoted(frame.columns) or 'no columns'}."
        )
    _warn_of_label_responses(frame, rest)
    return text.fill_dot(left, rest)


def _warn_of_label_responses(frame: pd.DataFrame, positions: list[int]) -> None:
    """Warn if a dot has made a response of what looks like a year or an id."""
    names = frame.columns.tolist()
    kinds = {at: looks_like_label(frame.iloc[:, at]) for at in positions}
    doubts = {at: kind for at, kind in kinds.items() if kind}
    if not doubts:
        return
    others = [text.retyped(text.symbol(at), names) for at in positions if at not in doubts]
    example = " + ".join(others if len(others) < 7 else [*others[:5], "..."]) or "y"
    warn(
        f"Every numeric column was taken as a response: {quoted(names[at] for at in positions)}. But "
        f"{listed(f'{names[at]!r} looks like {kind}' for at, kind in doubts.items())}. "
        f'Name the responses, as in formula="{example} ~ 1".'
    )


def _equation(left: str, right: str, frame: pd.DataFrame, taken: Collection[int]) -> Equation:
    names = frame.columns.tolist()
    terms, right = _resolved_terms(right, frame, taken)
    return Equation(text.parse_responses(left, names), terms, text.retyped(f"{left} ~ {right}", names))


def _resolved_terms(code: str, frame: pd.DataFrame, taken: Collection[int]) -> tuple[Terms, str]:
    """The terms, and their code with the dot spelled out."""
    names = frame.columns.tolist()
    terms = parse_terms(code, names)
    if text.has_dot(code):
        taken = {*taken, *text.positions_in(" ".join(terms.offsets))}
        unused = [at for at in range(len(names)) if at not in taken]
        rest = _dot_columns(frame, unused, "'.'", text.positions_in(code))
        terms = parse_terms(code, names, rest)
        code = text.fill_dot(code, rest)
    if terms.errors:
        raise InputError(terms.errors[0])
    for message in terms.warnings:
        warn(message)
    return terms, code


def _dot_columns(
    frame: pd.DataFrame, positions: list[int], target: str, named: Sequence[int] = ()
) -> list[int]:
    """The positions without row numbers and empty columns, unless those are `named` in the formula.

    `target` is what the warnings call the dot.
    """
    names = frame.columns.tolist()
    kept = []
    for at in positions:
        if names.count(names[at]) > 1:
            # This raises the error for a repeated name.
            match_name(names[at], names)
        series = frame.iloc[:, at]
        if len(series) and series.isna().all() and at not in named:
            warn(f"Column {names[at]!r} is empty and is left out of {target}.")
        elif at in named or not counts_rows(series):
            kept.append(at)
        else:
            warn(
                f"Column {names[at]!r} looks like row numbers and is left out of {target}. Name it in the "
                "formula to analyse it, or label the rows with it: id= for a file, or set_index."
            )
    return kept
