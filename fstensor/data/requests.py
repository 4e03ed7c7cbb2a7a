"""A table and a formula, or arrays, as one frame and the equations on its columns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from fstensor.data.columns import Column
from fstensor.data.formula.algebra import Terms
from fstensor.data.formula.selection import Equation, right_side, select
from fstensor.data.formula.text import positions_in, symbol
from fstensor.data.frames import array_frame, as_frame, has_row_labels, is_bare_array
from fstensor.data.groups import names_a_column, read_groups
from fstensor.data.labels import unit_labels
from fstensor.data.sides import Sides
from fstensor.errors import InputError

_NO_REGRESSORS = "With groups, the model is one mean for each group, so it can have no regressors."


@dataclass(frozen=True)
class Request:
    """`array_columns` are the positions of X's columns in the frame, if arrays were passed."""

    frame: pd.DataFrame
    units: pd.Index
    equations: list[Equation]
    sides: Sides
    designs: dict[str, Terms]
    groups: Column | None
    group_column: str = ""
    array_columns: list[int] = field(default_factory=list)
    unnamed: bool = False


def from_table(
    data: Any, formula: Any, groups: Any, intercept: bool, columns: dict, designs: dict
) -> Request:
    frame = as_frame(data)
    units, names = unit_labels(frame.index), frame.columns.tolist()
    labelled = has_row_labels(data) or not frame.index.equals(pd.RangeIndex(len(frame)))
    grouping = None if groups is None else read_groups(groups, frame, labelled)
    group_column = grouping.name if grouping and names_a_column(groups) else ""
    source = group_column or _source_column(groups, frame)
    sides = Sides(columns, frame, labelled)
    taken = {
        *positions_in(" ".join(sides.expressions)),
        *(at for at, name in enumerate(names) if name == source),
    }
    dotless = [right_side(terms, frame, range(len(names)), role) for role, terms in designs.items()]
    explaining = positions_in(" ".join(code for terms in dotless for code in terms.expressions))
    equations = select(frame, formula, intercept or grouping is not None, taken, explaining)
    responses = positions_in(" ".join(code for equation in equations for code in equation.responses))
    if grouping and any(equation.terms.terms for equation in equations):
        raise InputError(f"{_NO_REGRESSORS} Name only responses, as in 'a + b ~ 1'.")
    if any(names[at] == source for at in responses):
        raise InputError(f"{source!r} gives the groups, so it cannot also be a response.")
    if len(equations) > 1 and any(equation.terms.offsets for equation in equations):
        raise InputError("A list of formulas cannot have an offset. Subtract it from the response: I(y - z).")
    sides.add_offsets(equations[0].terms.offsets)
    terms = {role: right_side(terms, frame, {*taken, *responses}, role) for role, terms in designs.items()}
    return Request(frame, units, equations, sides, terms, grouping, group_column)


def from_arrays(y: Any, X: Any, groups: Any, intercept: bool, columns: dict, designs: dict) -> Request:
    if groups is not None and X is not None:
        raise InputError(f"{_NO_REGRESSORS} Leave out X.")
    if names_a_column(groups):
        raise InputError(f"groups={groups!r} names a column, which needs a table. With y=, pass the labels.")
    left = array_frame(y, "y")
    right = pd.DataFrame(index=left.index) if X is None else array_frame(X, "X")
    if len(left) != len(right):
        raise InputError(f"y has {len(left):,} rows, but X has {len(right):,}. Units belong in rows.")
    if has_row_labels(y) and has_row_labels(X) and not left.index.equals(right.index):
        raise InputError(
            "y and X have different row labels (indexes). Align them, or pass X.to_numpy() "
            "to pair them by position."
        )
    index = right.index if has_row_labels(X) else left.index
    units, v = unit_labels(index), left.shape[1]
    frame = pd.concat([left.set_axis(index), right.set_axis(index)], axis="columns")
    labelled = has_row_labels(y) or has_row_labels(X)
    grouping = None if groups is None else read_groups(groups, frame, labelled)
    sides = Sides(columns, frame, labelled)
    sides.add_offsets([])
    regressors = list(range(v, frame.shape[1]))
    equation = Equation(list(map(symbol, range(v))), Terms(intercept, [(symbol(at),) for at in regressors]))
    terms = {role: right_side(terms, frame, range(v), role) for role, terms in designs.items()}
    return Request(frame, units, [equation], sides, terms, grouping, "", regressors, is_bare_array(X))


def _source_column(groups: Any, frame: pd.DataFrame) -> str | None:
    """The column that a Series of groups was taken from, which must not become a response."""
    if isinstance(groups, pd.Series) and groups.name in frame.columns and groups.equals(frame[groups.name]):
        return str(groups.name)
    return None
