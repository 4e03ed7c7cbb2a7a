"""The model frame: the columns that a model uses, typed, in the rows that are searched.

`from_table` and `from_arrays` turn what the user passed into one table and the equations on its columns.
`read_model_frame` then reads the columns that those name.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.common.columns import (
    Column,
    as_factor,
    check_level_count,
    check_no_infinity,
    complete_rows,
    read_column,
    warn_of_lookalike_levels,
)
from fstensor.data.common.labels import folded, match_name, plain_labels, text_labels, unit_labels
from fstensor.data.common.messages import note_on, quoted, warn
from fstensor.data.formula.algebra import Terms
from fstensor.data.formula.design import Design, check_size
from fstensor.data.formula.selection import Equation, right_side, roles_of, select
from fstensor.data.formula.text import encode, positions_in, python_powers, symbol
from fstensor.data.frames import array_frame, as_frame, has_row_labels, is_bare_array
from fstensor.errors import InputError

_NO_REGRESSORS = "With groups, the model is one mean for each group, so it can have no regressors."

_DROP_REMEDY = 'Fill them in, or leave those rows out with missing="drop".'

_PARTIAL_HINT = 'With missing="partial", each row is judged on the responses that it has.'
# The hint goes with a warning that more than this share of the rows were dropped.
_MANY_DROPPED = 0.1


class Auxiliary:
    """The columns that a model needs beside y and X, such as weights, times and coordinates.

    Args:
        columns: For each role a name, an expression, a list of those, an array or a number.
        has_labels: Whether the frame's row labels are the user's, so that a Series must have the same.

    Attributes:
        codes: The expressions of each role.
        given: The columns that came as arrays. Their positions follow those of the frame.
    """

    def __init__(self, columns: Mapping[str, Any], frame: pd.DataFrame, has_labels: bool) -> None:
        self._frame = frame
        self._has_labels = has_labels
        self.given: list[pd.Series] = []
        self.codes = {role: self._codes(role, value) for role, value in columns.items() if value is not None}

    @property
    def expressions(self) -> list[str]:
        return [code for codes in self.codes.values() for code in codes]

    def add_offsets(self, codes: list[str]) -> None:
        """Sum the formula's offsets and the argument offset= into one expression."""
        codes = [*codes, *self.codes.get("offset", [])]
        if len(codes) > 1:
            codes = [" + ".join(f"({code})" for code in codes)]
        if codes:
            self.codes["offset"] = codes

    def _codes(self, role: str, value: Any) -> list[str]:
        if isinstance(value, str):
            return [self._expression(role, value)]
        is_text = isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value)
        # Text for every row is a column of dates.
        if is_text and (len(value) != len(self._frame) or set(value) <= set(self._frame.columns)):
            return [self._expression(role, item) for item in value]
        if isinstance(value, int | float | np.number):
            value = np.full(len(self._frame), value)
        table = array_frame(value, role)
        if len(table) != len(self._frame):
            raise InputError(f"{role}= has {len(table):,} rows, but the data have {len(self._frame):,}.")
        if self._has_labels and has_row_labels(value) and not table.index.equals(self._frame.index):
            raise InputError(
                f"{role}= and the data have different row labels. Align them, or pass .to_numpy() "
                "to pair them by position."
            )
        if table.shape[1] == 1 and getattr(value, "name", None) in (None, "") and np.ndim(value) == 1:
            table = table.set_axis([role], axis="columns")
        return [self._column(series.set_axis(self._frame.index)) for _, series in table.items()]

    def _expression(self, role: str, typed: str) -> str:
        names = tuple(self._frame.columns.tolist())
        try:
            code = encode(f"`{typed}`" if typed in names and "`" not in typed else typed, names).strip()
        except InputError as error:
            raise InputError(f"{role}={typed!r}: {error}") from None
        if not positions_in(code):
            raise InputError(f"{role}={typed!r} names no column.")
        return python_powers(code)

    def _column(self, series: pd.Series) -> str:
        """The symbol of a column that came as an array. A Series from the table stands for that column."""
        names = self._frame.columns.tolist()
        if names.count(series.name) == 1 and series.equals(self._frame[series.name]):
            return symbol(names.index(series.name))
        self.given.append(series)
        return symbol(len(names) + len(self.given) - 1)


def _names_a_column(groups: Any) -> bool:
    return isinstance(groups, str | int)


def _read_groups(groups: Any, frame: pd.DataFrame, has_labels: bool) -> Column:
    """The group of each row of `frame`, from one of its columns or from an array."""
    if _names_a_column(groups):
        name = match_name(groups, frame.columns.tolist())
        return Column(name, as_factor(frame[name]))
    if isinstance(groups, pd.Categorical | pd.Index):
        series = pd.Series(groups)
    else:
        table = array_frame(groups, "groups")
        if table.shape[1] != 1:
            raise InputError(f"groups must hold one label for each row, not {table.shape[1]} columns.")
        series = table.iloc[:, 0]
    if len(series) != len(frame):
        raise InputError(f"groups has {len(series):,} labels, but the data have {len(frame):,} rows.")
    if has_labels and isinstance(groups, pd.Series) and not groups.index.equals(frame.index):
        raise InputError(
            "groups and the data have different row labels. Align them, or pass groups.to_numpy() "
            "to pair them by position."
        )
    return Column("groups", as_factor(series))


def group_labels(column: Column) -> pd.Index:
    """The labels of the groups, of a type that an archive can hold."""
    labels = plain_labels(column.values.categories)
    if len(labels) < 2:
        raise InputError(
            f"{column.name!r} has only one group, {column.level_names()[0]!r}. "
            "Discriminant analysis needs at least two."
        )
    check_level_count(column.name, len(labels))
    labels = text_labels(labels) if labels.dtype.kind == "M" else labels
    if not labels.is_unique:
        raise InputError(f"{column.name!r} mixes numbers and text that read alike. Make them all one type.")
    return labels.rename(None)


def indicator_design(column: Column, labels: pd.Index) -> Design:
    """The design of a discriminant analysis, with an indicator column for each group."""
    check_size(len(column.values), len(labels))
    X = (column.values.codes[:, None] == np.arange(len(labels))).astype(np.float64)
    return Design(X, [str(label) for label in labels.tolist()], [])


@dataclass(frozen=True)
class ModelInput:
    """What the user passed, as one table and the formulas on its columns.

    Attributes:
        designs: The terms of each further formula, by role.
        group_column: The name of the column of groups, or "" if they were an array.
        array_columns: The positions of X's columns in the frame, if arrays were passed.
        unnamed: Whether those columns came with no names.
        label_column: The position of the row labels, if they were added to the frame as a column.
        carried: The names of the columns that are only kept.
    """

    frame: pd.DataFrame
    units: pd.Index
    equations: list[Equation]
    auxiliary: Auxiliary
    designs: dict[str, Terms]
    groups: Column | None
    group_column: str = ""
    array_columns: list[int] = field(default_factory=list)
    unnamed: bool = False
    label_column: int | None = None
    carried: list[str] = field(default_factory=list)


def from_table(
    data: Any, formula: Any, groups: Any, intercept: bool, columns: dict, designs: dict, carry: Sequence[Any]
) -> ModelInput:
    """The input of a search of a table and a formula. The arguments are those of `prepare`."""
    frame = as_frame(data)
    units = unit_labels(frame.index)
    frame, label_column = _with_label_column(frame)
    names = frame.columns.tolist()
    has_labels = has_row_labels(data) or not frame.index.equals(pd.RangeIndex(len(frame)))
    grouping = None if groups is None else _read_groups(groups, frame, has_labels)
    group_column = grouping.name if grouping and _names_a_column(groups) else ""
    source = group_column or _source_column(groups, frame)
    auxiliary = Auxiliary(columns, frame, has_labels)
    carried = [match_name(name, names) for name in carry]
    # A dot must pass over the columns that have another use.
    taken = {
        *positions_in(" ".join(auxiliary.expressions)),
        *(at for at, name in enumerate(names) if name == source or name in carried or at == label_column),
    }
    dotless = [right_side(terms, frame, range(len(names)), role) for role, terms in designs.items()]
    regressors = positions_in(" ".join(code for terms in dotless for code in terms.expressions))
    equations = select(frame, formula, intercept or grouping is not None, taken, regressors)
    responses = positions_in(" ".join(code for equation in equations for code in equation.responses))
    if grouping and any(equation.terms.terms for equation in equations):
        raise InputError(f"{_NO_REGRESSORS} Name only responses, as in 'a + b ~ 1'.")
    if any(names[at] == source for at in responses):
        raise InputError(f"{source!r} gives the groups, so it cannot also be a response.")
    if len(equations) > 1 and any(equation.terms.offsets for equation in equations):
        raise InputError("A list of formulas cannot have an offset. Subtract it from the response: I(y - z).")
    auxiliary.add_offsets(equations[0].terms.offsets)
    terms = {role: right_side(terms, frame, {*taken, *responses}, role) for role, terms in designs.items()}
    return ModelInput(
        frame,
        units,
        equations,
        auxiliary,
        terms,
        grouping,
        group_column,
        label_column=label_column,
        carried=carried,
    )


def _with_label_column(frame: pd.DataFrame) -> tuple[pd.DataFrame, int | None]:
    """Row labels that have a name, as an xarray coordinate does, serve as a last column of that name."""
    name = frame.index.name
    if not isinstance(name, str) or folded(name) in map(folded, frame.columns):
        return frame, None
    labelled = frame.copy(deep=False)
    # pandas warns of a frame of many separate columns, which does no harm here.
    with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
        labelled[name] = frame.index
    return labelled, frame.shape[1]


def from_arrays(y: Any, X: Any, groups: Any, intercept: bool, columns: dict, designs: dict) -> ModelInput:
    """The input of a search of y and X. The arguments are those of `prepare`."""
    if groups is not None and X is not None:
        raise InputError(f"{_NO_REGRESSORS} Leave out X.")
    if _names_a_column(groups):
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
    units = unit_labels(index)
    v = left.shape[1]
    frame = pd.concat([left.set_axis(index), right.set_axis(index)], axis="columns")
    has_labels = has_row_labels(y) or has_row_labels(X)
    grouping = None if groups is None else _read_groups(groups, frame, has_labels)
    auxiliary = Auxiliary(columns, frame, has_labels)
    auxiliary.add_offsets([])
    regressors = list(range(v, frame.shape[1]))
    equation = Equation(list(map(symbol, range(v))), Terms(intercept, [(symbol(at),) for at in regressors]))
    terms = {role: right_side(terms, frame, range(v), role) for role, terms in designs.items()}
    return ModelInput(
        frame,
        units,
        [equation],
        auxiliary,
        terms,
        grouping,
        array_columns=regressors,
        unnamed=is_bare_array(X),
    )


def _source_column(groups: Any, frame: pd.DataFrame) -> str | None:
    """The column that a Series of groups was taken from, which must not become a response."""
    if isinstance(groups, pd.Series) and groups.name in frame.columns and groups.equals(frame[groups.name]):
        return str(groups.name)
    return None


@dataclass
class ModelFrame:
    """The columns in use, in the rows that are searched.

    Attributes:
        columns: By their position in `names`.
        dropped: The labels of the rows that were left out for missing values.
        outcomes: By position, the two levels of each response that became 0 and 1.
    """

    columns: dict[int, Column]
    names: list[str]
    groups: Column | None
    units: pd.Index
    dropped: tuple[Any, ...] = ()
    outcomes: dict[int, list[str]] = field(default_factory=dict)


def read_model_frame(model_input: ModelInput, missing: str, binary: bool) -> ModelFrame:
    """Read each column for its role. `missing` and `binary` are as in `prepare`."""
    equations = model_input.equations
    frame = model_input.frame
    given = model_input.auxiliary.given
    all_terms = [*(equation.terms for equation in equations), *model_input.designs.values()]
    responses = [code for equation in equations for code in equation.responses]
    regressors = [code for terms in all_terms for code in terms.expressions]
    roles = roles_of(responses, regressors, binary)
    for at in roles_of([], model_input.auxiliary.expressions):
        if roles.get(at, "factor") == "factor":
            roles[at] = "auxiliary"
    width = frame.shape[1]
    columns = {
        at: read_column(frame.iloc[:, at] if at < width else given[at - width], role)
        for at, role in roles.items()
    }
    factors = [columns[at] for at, role in roles.items() if role == "factor"]
    for column in filter(None, [*factors, model_input.groups]):
        if note := note_on(frame, "levels", column.name):
            warn(note)
    names = [*frame.columns.tolist(), *(str(series.name) for series in given)]
    model_frame = ModelFrame(columns, names, model_input.groups, model_input.units)
    # Only a column that is in nothing but the responses can have missing cells, and only among several.
    optional = set(roles) - set(positions_in(" ".join([*regressors, *model_input.auxiliary.expressions])))
    if len(responses) == 1 or binary:
        optional = set()
    if missing == "partial":
        _check_partial(model_frame, optional, frame)
    else:
        would_help = len(equations) == 1 and any(pd.isna(columns[at].values).any() for at in optional)
        model_frame = _complete_cases(model_frame, missing == "drop", would_help, frame)
    for at, column in model_frame.columns.items():
        if column.is_factor and roles[at] == "outcome":
            model_frame.outcomes[at] = _two_levels(column)
            model_frame.columns[at] = Column(column.name, column.values.codes.astype(np.float64))
    for column in [*model_frame.columns.values(), *filter(None, [model_frame.groups])]:
        if column.is_factor:
            warn_of_lookalike_levels(column)
    return model_frame


def _check_partial(model_frame: ModelFrame, optional: set[int], frame: pd.DataFrame) -> None:
    """Raise unless all the missing values are in the `optional` columns."""
    columns = model_frame.columns
    check_no_infinity(list(columns.values()), model_frame.units)
    needed = [column for at, column in columns.items() if at not in optional]
    reason = "allows for them only in the responses" if optional else "needs several measured responses"
    remedy = f'missing="partial" {reason}. {_DROP_REMEDY}'
    complete_rows([*needed, *filter(None, [model_frame.groups])], model_frame.units, False, remedy, frame)
    for at in sorted(optional):
        if pd.isna(columns[at].values).all():
            raise InputError(f"Every value of {columns[at].name!r} is missing. Leave that column out.")
        if pd.isna(columns[at].values).any() and (note := note_on(frame, "missing", columns[at].name)):
            warn(note)


def _complete_cases(model_frame: ModelFrame, drop: bool, hints: bool, frame: pd.DataFrame) -> ModelFrame:
    """If it `hints`, the error and the warning of many dropped rows mention missing="partial"."""
    groups = model_frame.groups
    units = model_frame.units
    columns = [*model_frame.columns.values(), *filter(None, [groups])]
    hint = f" {_PARTIAL_HINT}" if hints else ""
    drops_many = hints and np.mean(np.any([pd.isna(each.values) for each in columns], axis=0)) > _MANY_DROPPED
    keep = complete_rows(columns, units, drop, _DROP_REMEDY + hint, frame, hint if drops_many else "")
    if keep.sum() < 2:
        raise InputError(f"Too few rows: the data have {keep.sum()} with every value present.{hint}")
    if keep.all():
        return model_frame
    kept = {at: column.keeping(keep) for at, column in model_frame.columns.items()}
    dropped = tuple(units[~keep].tolist())
    return ModelFrame(kept, model_frame.names, groups.keeping(keep) if groups else None, units[keep], dropped)


def _two_levels(column: Column) -> list[str]:
    levels = column.level_names()
    if len(levels) != 2:
        raise InputError(
            f"The response {column.name!r} must have two levels, but has {len(levels):,}: "
            f"{quoted(levels, 5)}. To set one against the rest, write I({column.name} == {levels[0]!r})."
        )
    return levels
