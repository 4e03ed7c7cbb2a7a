"""From what the user passed to the checked arrays of a search."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.data.columns import Column, read_column, warn_of_lookalike_levels
from fstensor.data.design import INTERCEPT, Design, additive_design, computed_response, formula_design
from fstensor.data.formula import position_of
from fstensor.data.frames import array_frame, as_frame, default_names, has_row_labels, is_bare_array
from fstensor.data.gaps import complete_rows
from fstensor.data.groups import group_labels, indicator_design, names_a_column, read_groups
from fstensor.data.labels import unit_labels
from fstensor.data.names import quoted
from fstensor.data.rank import check_rank, spans_constant
from fstensor.data.selection import select
from fstensor.errors import InputError

_DROP_REMEDY = 'Fill them in, or leave those rows out with missing="drop" (--missing drop).'
_NO_REGRESSORS = "With groups, the model is one mean for each group, so it can have no regressors."


@dataclass(frozen=True, eq=False)
class Prepared:
    """Finite responses `y` (n, v), a design `X` (n, p) of full rank, and what they came from."""

    y: np.ndarray
    X: np.ndarray
    units: pd.Index
    responses: tuple[str, ...]
    terms: tuple[str, ...]
    formula: str
    dropped: tuple[Any, ...]
    inputs: dict[str, np.ndarray]
    groups: np.ndarray | None
    group_labels: pd.Index | None
    group_column: str


@dataclass(frozen=True)
class _Sample:
    """The used columns, in the rows that have no gaps."""

    columns: list[Column]
    groups: Column | None
    units: pd.Index
    dropped: tuple[Any, ...]


def prepare(
    data: Any = None,
    formula: str | None = None,
    *,
    y: Any = None,
    X: Any = None,
    groups: Any = None,
    intercept: bool = True,
    missing: str = "raise",
) -> Prepared:
    """Check a table and formula, or arrays, and return the arrays of the model. See docs/data.md."""
    if missing not in ("raise", "drop"):
        raise InputError(f'missing must be "raise" or "drop", not {missing!r}.')
    if y is None and is_bare_array(data):
        if formula is None:
            data, y = None, data
        else:
            data = array_frame(data, "y")
    if data is None and y is None:
        raise InputError("There is nothing to analyse. Pass a table and a formula, or y= and X=.")
    if (data is not None or formula is not None) and (y is not None or X is not None):
        raise InputError("Pass either a table and a formula, or y= and X=, not both.")
    if data is None:
        return _from_arrays(y, X, groups, intercept, missing == "drop")
    return _from_table(data, formula, groups, intercept, missing == "drop")


def _from_table(data: Any, formula: str | None, groups: Any, intercept: bool, drop: bool) -> Prepared:
    frame = as_frame(data)
    units, names = unit_labels(frame.index), frame.columns.tolist()
    labelled = has_row_labels(data) or not frame.index.equals(pd.RangeIndex(len(frame)))
    grouping = None if groups is None else read_groups(groups, frame, labelled)
    group_column = grouping.name if grouping and names_a_column(groups) else None
    source = group_column or _source_column(groups, frame)
    chosen = select(frame, formula, intercept or grouping is not None, source)
    _check_response_count(len(chosen.responses))
    if grouping and chosen.terms.terms:
        raise InputError(f"{_NO_REGRESSORS} Name only responses, as in 'a + b ~ 1'.")
    if any(names[at] == source for at in chosen.roles):
        raise InputError(f"{source!r} gives the groups, so it cannot also be a response.")

    read = [read_column(frame[names[at]], role) for at, role in chosen.roles.items()]
    sample = _complete_sample(read, grouping, units, drop)
    columns = dict(zip(chosen.roles, sample.columns, strict=True))
    responses = [
        computed_response(code, columns, names, sample.units)
        if (at := position_of(code)) is None
        else columns[at]
        for code in chosen.responses
    ]
    design = None if grouping else formula_design(chosen.terms, columns, names, sample.units)
    return _assemble(sample, responses, design, chosen.formula, group_column or "")


def _source_column(groups: Any, frame: pd.DataFrame) -> str | None:
    """The column that a Series of groups was taken from, which must not become a response."""
    if isinstance(groups, pd.Series) and groups.name in frame.columns and groups.equals(frame[groups.name]):
        return str(groups.name)
    return None


def _from_arrays(y: Any, X: Any, groups: Any, intercept: bool, drop: bool) -> Prepared:
    if groups is not None and X is not None:
        raise InputError(f"{_NO_REGRESSORS} Leave out X.")
    if names_a_column(groups):
        raise InputError(f"groups={groups!r} names a column, which needs a table. With y=, pass the labels.")
    left = array_frame(y, "y")
    right = pd.DataFrame(index=left.index) if X is None else array_frame(X, "X")
    _check_response_count(left.shape[1])
    if len(left) != len(right):
        raise InputError(f"y has {len(left):,} rows, but X has {len(right):,}. Units belong in rows.")
    if has_row_labels(y) and has_row_labels(X) and not left.index.equals(right.index):
        raise InputError(
            "y and X have different row labels (indexes). Align them, or pass X.to_numpy() "
            "to pair them by position."
        )
    index = right.index if has_row_labels(X) else left.index
    units = unit_labels(index)
    left, right = left.set_axis(index), right.set_axis(index)
    grouping = None if groups is None else read_groups(groups, left, has_row_labels(y))

    read = [read_column(series, "response") for _, series in left.items()]
    read += [read_column(series, "regressor") for _, series in right.items()]
    sample = _complete_sample(read, grouping, units, drop)
    responses, regressors = sample.columns[: left.shape[1]], sample.columns[left.shape[1] :]
    design = None if grouping else _array_design(regressors, sample.units, intercept, is_bare_array(X))
    return _assemble(sample, responses, design, "", "")


def _array_design(columns: list[Column], units: pd.Index, intercept: bool, unnamed: bool) -> Design:
    numbers = {j: column.numbers() for j, column in enumerate(columns) if not column.is_factor}
    ones = next((j for j, values in numbers.items() if (values == 1).all()), None)
    if ones is None:
        spanned = intercept and spans_constant(list(numbers.values()))
        return additive_design(columns, units, intercept and not spanned)
    others = columns[:ones] + columns[ones + 1 :]
    if unnamed:
        renamed = zip(default_names("x", len(others)), others, strict=True)
        others = [Column(name, column.values) for name, column in renamed]
    return additive_design(others, units, True)


def _complete_sample(columns: list[Column], groups: Column | None, units: pd.Index, drop: bool) -> _Sample:
    keep = complete_rows([*columns, groups] if groups else columns, units, drop, _DROP_REMEDY)
    if keep.sum() < 2:
        raise InputError(f"Too few rows: the data have {keep.sum()} with every value present.")
    if keep.all():
        return _Sample(columns, groups, units, ())
    kept = [column.keeping(keep) for column in columns]
    return _Sample(kept, groups.keeping(keep) if groups else None, units[keep], tuple(units[~keep].tolist()))


def _assemble(
    sample: _Sample, responses: Sequence[Column], design: Design | None, formula: str, group_column: str
) -> Prepared:
    codes = labels = None
    if sample.groups:
        codes, labels = sample.groups.values.codes.astype(np.int64), group_labels(sample.groups)
        design = indicator_design(sample.groups, labels)
    assert design is not None
    X, terms = design
    y = np.stack([column.values for column in responses], axis=1)
    names = [column.name for column in responses]
    for column in [*sample.columns, sample.groups]:
        if column and column.is_factor:
            warn_of_lookalike_levels(column)
    _check_shape(len(y), terms, names)
    check_rank(X, y, terms, names)
    verbatim = {*names, *terms}
    return Prepared(
        y=y,
        X=X,
        units=sample.units if isinstance(sample.units, pd.RangeIndex) else sample.units.copy(deep=True),
        responses=tuple(names),
        terms=tuple(terms),
        formula=formula,
        dropped=sample.dropped,
        inputs={c.name: c.stored() for c in sample.columns if c.is_date or c.name not in verbatim},
        groups=codes,
        group_labels=labels,
        group_column=group_column,
    )


def _check_response_count(count: int) -> None:
    if not count:
        raise InputError("y has no columns.")
    if count > limits.RESPONSES:
        raise InputError(
            f"There are {count:,} responses, over the limit of {limits.RESPONSES:,}. "
            "Name the ones to analyse in a formula. Units belong in rows."
        )


def _check_shape(n: int, terms: list[str], responses: list[str]) -> None:
    p, v = len(terms), len(responses)
    if not p:
        raise InputError(f"The model has no terms. Keep the {INTERCEPT.lower()}, as in 'y ~ 1'.")
    if n < p + v + 2:
        raise InputError(
            f"Too few rows: n = {n:,}, but a search with p = {p:,} term{'s' * (p > 1)} and {v:,} "
            f"response{'s' * (v > 1)} needs at least {p + v + 2:,}. Use more rows or a smaller model."
        )
    for noun, names in ("response", responses), ("term", terms):
        repeated = {name for name in names if names.count(name) > 1}
        if repeated:
            raise InputError(
                f"More than one {noun} is called {quoted(sorted(repeated))}. Rename or drop one."
            )
