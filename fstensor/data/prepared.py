"""From what the user passed to the checked arrays of a search."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.data.common.columns import Column, as_given
from fstensor.data.common.labels import label_type
from fstensor.data.common.messages import first_few, plural, quoted, rows_named, warn, warn_once
from fstensor.data.common.rank import check_rank, spans_constant
from fstensor.data.common.times import TimeType
from fstensor.data.formula.algebra import Terms
from fstensor.data.formula.design import INTERCEPT, Design, formula_design, numbers_design, union
from fstensor.data.formula.parts import Parts
from fstensor.data.formula.specification import write_specification
from fstensor.data.formula.text import position_of, symbol
from fstensor.data.frames import array_frame, default_names, is_bare_array
from fstensor.data.model_frame import (
    ModelFrame,
    ModelInput,
    from_arrays,
    from_table,
    group_labels,
    indicator_design,
    read_model_frame,
)
from fstensor.errors import InputError


@dataclass(frozen=True, eq=False)
class Prepared:
    """Finite responses `y` (n, v), a design `X` (n, p) of full rank, and what they came from.

    With `missing="partial"`, the missing cells of y are NaN.

    Attributes:
        dropped: The labels of the rows that were left out for missing values.
        inputs: The columns used that neither y nor X holds as they are.
        columns: For each role, such as "weights", finite numbers (n, k).
        column_names: For each role, the k names.
        dated: The roles that were dates. They are days since 1970.
        designs: For each role, such as "variance", a matrix and its terms.
        uses: Whether each term is in the formula of each response, (p, v).
        outcomes: For each response that had two levels, the ones that became 0 and 1.
        aliased: The terms that were left out because the others determine them.
        recipe: The design specification, from which `apply_recipe` builds the same matrices for new rows.
        carried: The columns that go with the units, and that the model does not use.
    """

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
    columns: dict[str, np.ndarray]
    column_names: dict[str, tuple[str, ...]]
    dated: frozenset[str]
    designs: dict[str, tuple[np.ndarray, tuple[str, ...]]]
    uses: np.ndarray
    outcomes: dict[str, tuple[str, ...]]
    aliased: tuple[str, ...]
    recipe: dict[str, Any]
    carried: dict[str, np.ndarray] = field(default_factory=dict)

    def times(self, name: str) -> pd.Index | None:
        """The column of this name in the user's zone and type, if it holds dates, periods or durations."""
        time = self._time_type(name)
        return time.restore(self.inputs[name]) if time and name in self.inputs else None

    def zone(self, name: str) -> str:
        """The name of that column's time zone, or ""."""
        return (self._time_type(name) or TimeType()).zone

    def _time_type(self, name: str) -> TimeType | None:
        entries = (entry for entry in self.recipe["columns"].values() if entry["name"] == name)
        return TimeType.from_entry(next(entries, {}))


def prepare(
    data: Any = None,
    formula: str | Sequence[str] | None = None,
    *,
    y: Any = None,
    X: Any = None,
    groups: Any = None,
    intercept: bool = True,
    missing: str = "raise",
    columns: Mapping[str, Any] | None = None,
    designs: Mapping[str, str | None] | None = None,
    linear: bool = True,
    exact_fit: bool = False,
    binary: bool = False,
    carry: Sequence[Any] = (),
) -> Prepared:
    """Check a table and formula, or arrays, and return the arrays of the model. See docs/data.md.

    Args:
        formula: One, or a list with one for each response.
        missing: "raise"; "drop" to leave out incomplete rows; or "partial" to keep missing responses as NaN.
        columns: For each role a name, an expression, a list of those, an array or a number.
        designs: For each role a formula with no response.
        linear: False leaves the rank of X, the fit of y and the number of rows to the model.
        exact_fit: Allow a response that the terms determine, while the terms must still be of full rank.
        binary: Read a response with two levels as 0 and 1.
        carry: Names of columns to keep beside the model's. A dot in the formula passes over them.
    """
    if missing not in ("raise", "drop", "partial"):
        raise InputError(f'missing must be "raise", "drop" or "partial", not {missing!r}.')
    if y is None and is_bare_array(data):
        if formula is None:
            y = data
            data = None
        else:
            data = array_frame(data, "y")
    if data is None and y is None:
        raise InputError("There is nothing to analyse. Pass a table and a formula, or y= and X=.")
    if (data is not None or formula is not None) and (y is not None or X is not None):
        raise InputError("Pass either a table and a formula, or y= and X=, not both.")
    if carry and data is None:
        raise InputError("carry= names columns, which needs a table in place of y= and X=.")
    columns = dict(columns or {})
    designs = {role: terms for role, terms in (designs or {}).items() if terms is not None}
    with warn_once():
        if data is None:
            model_input = from_arrays(y, X, groups, intercept, columns, designs)
        else:
            model_input = from_table(data, formula, groups, intercept, columns, designs, carry)
        _check_response_count(sum(len(equation.responses) for equation in model_input.equations))
        model_frame = read_model_frame(model_input, missing, binary)
        return _assemble(model_input, model_frame, linear, exact_fit)


def _assemble(model_input: ModelInput, model_frame: ModelFrame, linear: bool, exact_fit: bool) -> Prepared:
    """Build and check the matrices."""
    equations = model_input.equations
    units = model_frame.units
    parts = Parts(model_frame.columns, model_frame.names, units)
    all_terms = [equation.terms for equation in equations]
    if model_input.array_columns:
        all_terms = [_array_terms(model_input, model_frame, linear)]
    y = numbers_design([code for equation in equations for code in equation.responses], parts, "The response")
    codes = None
    labels = None
    if model_frame.groups:
        codes = model_frame.groups.values.codes.astype(np.int64)
        labels = group_labels(model_frame.groups)
        X = indicator_design(model_frame.groups, labels)
        uses = np.ones((len(X.names), len(y.names)), dtype=bool)
    else:
        each = [formula_design(terms, parts, drop_aliased=linear) for terms in all_terms]
        X = union(each, parts)
        uses = _uses(X, each, [len(equation.responses) for equation in equations])
    auxiliary_codes = model_input.auxiliary.codes
    auxiliary = {role: numbers_design(each, parts, f"For {role}=,") for role, each in auxiliary_codes.items()}
    designs = {role: formula_design(terms, parts) for role, terms in model_input.designs.items()}
    _check_names(X.names, y.names)
    is_complete = not np.isnan(y.matrix).any()
    if linear:
        _check_shape(len(units), len(X.names), len(y.names))
        _check_rank(X, y if is_complete and not exact_fit else None)
    if not is_complete:
        _check_cells(X, y, units)
    for role, design in designs.items():
        try:
            _check_rank(design, None)
        except InputError as error:
            raise InputError(f"In {role}=: {error}") from None
    for design in [X, *designs.values()]:
        _warn_of_aliased([column.name for column in design.aliased])

    verbatim = {*y.names, *X.names}
    inputs = [column for column in model_frame.columns.values() if column.time or column.name not in verbatim]
    dates = {symbol(at) for at, column in model_frame.columns.items() if column.is_date}
    return Prepared(
        y=y.matrix,
        X=X.matrix,
        units=units if isinstance(units, pd.RangeIndex) else units.copy(deep=True),
        responses=tuple(y.names),
        terms=tuple(X.names),
        formula="; ".join(equation.formula for equation in equations),
        dropped=model_frame.dropped,
        inputs={column.name: column.stored() for column in inputs},
        groups=codes,
        group_labels=labels,
        group_column=model_input.group_column,
        columns={role: design.matrix for role, design in auxiliary.items()},
        column_names={role: tuple(design.names) for role, design in auxiliary.items()},
        dated=frozenset(role for role, each in auxiliary_codes.items() if dates.intersection(each)),
        designs={role: (design.matrix, tuple(design.names)) for role, design in designs.items()},
        uses=uses,
        outcomes={model_frame.names[at]: tuple(levels) for at, levels in model_frame.outcomes.items()},
        aliased=tuple(column.name for column in X.aliased),
        recipe=write_specification(
            parts,
            y,
            X,
            auxiliary=auxiliary,
            designs=designs,
            outcomes=model_frame.outcomes,
            given=range(model_input.frame.shape[1], len(model_frame.names)),
            groups=(model_input.group_column, model_frame.groups.level_names())
            if model_frame.groups
            else None,
            array_columns=model_input.array_columns,
            label_column=model_input.label_column,
            labels=label_type(model_input.units),
        ),
        carried={
            name: as_given(model_input.frame[name])[model_input.units.get_indexer(units)]
            for name in model_input.carried
        },
    )


def _array_terms(model_input: ModelInput, model_frame: ModelFrame, linear: bool) -> Terms:
    """The columns of X, with a constant unless they span one. A column of ones is that constant."""
    terms = model_input.equations[0].terms
    positions = model_input.array_columns
    columns = model_frame.columns
    numbers = {at: columns[at].numbers() for at in positions if not columns[at].is_factor}
    ones = next((at for at, values in numbers.items() if linear and (values == 1).all()), None)
    if ones is None:
        return replace(terms, intercept=terms.intercept and not spans_constant(list(numbers.values())))
    others = [at for at in positions if at != ones]
    if model_input.unnamed:
        # The other columns are x1, x2 and so on, wherever the ones stood.
        new_names = dict(zip(others, default_names("x", len(others)), strict=True)) | {ones: INTERCEPT}
        for at, name in new_names.items():
            model_frame.names[at] = name
            columns[at] = Column(name, numbers[at]) if at == ones else replace(columns[at], name=name)
    return Terms(True, [term for term in terms.terms if position_of(term[0]) != ones])


def _uses(X: Design, each: list[Design], counts: list[int]) -> np.ndarray:
    """Whether each column of X is in each response's design, (p, v). Each design has `counts` responses."""
    products_of_each = [set(map(frozenset, design.products)) for design in each]
    uses = np.array(
        [[frozenset(product) in products for products in products_of_each] for product in X.products],
        dtype=bool,
    )
    return np.repeat(uses.reshape(len(X.names), len(each)), counts, axis=1)


def _warn_of_aliased(names: list[str]) -> None:
    if names:
        warn(
            f"Left out of the model: {quoted(names)}. Such a term is aliased: the others determine it, "
            "as when no unit has some combination of levels."
        )


def _check_rank(X: Design, y: Design | None) -> None:
    if y is None:
        check_rank(X.matrix, X.matrix[:, :0], X.names, [])
    else:
        check_rank(X.matrix, y.matrix, X.names, y.names)


def _check_cells(X: Design, y: Design, units: pd.Index) -> None:
    """Raise unless the observed cells of y can be judged, and determine the means and covariances."""
    observed = ~np.isnan(y.matrix)
    p = len(X.names)
    if (empty := ~observed.any(axis=1)).any():
        raise InputError(
            f"Every response is missing in {rows_named(units, empty)}, so there is nothing to judge. "
            "Leave such rows out."
        )
    for j, (name, rows) in enumerate(zip(y.names, observed.T, strict=True)):
        if rows.sum() < p + 3:
            raise InputError(
                f"{name!r} has a value in only {rows.sum():,} of the rows, but with {p:,} "
                f"{plural('term', p)} it needs {p + 3:,}. Leave that response out."
            )
        if unseen := [
            term for term, column in zip(X.names, X.matrix[rows].T, strict=True) if not column.any()
        ]:
            raise InputError(
                f"{name!r} is missing in every row of {quoted(unseen)}, so its mean there is unknown. "
                "Leave out those rows, or that response."
            )
        try:
            check_rank(X.matrix[rows], y.matrix[rows, j : j + 1], X.names, [name])
        except InputError as error:
            raise InputError(f"In the rows that have {name!r}: {error}") from None
    together = observed.T.astype(np.float64) @ observed
    if apart := [f"{y.names[j]!r} and {y.names[k]!r}" for j, k in np.argwhere(np.triu(together == 0))]:
        raise InputError(
            f"These responses are never seen together in a row: {first_few(apart, 'pairs')}. "
            "So nothing says how they are correlated. Leave out one of each pair, or search them apart."
        )
    # Enough complete rows show any exact relation among the responses.
    complete = observed.all(axis=1)
    if complete.sum() >= p + len(y.names) + 2 and np.ptp(y.matrix[complete], axis=0).all():
        check_rank(np.ones((complete.sum(), 1)), y.matrix[complete], [INTERCEPT], y.names)


def _check_response_count(count: int) -> None:
    if not count:
        raise InputError("y has no columns.")
    if count > limits.RESPONSES:
        raise InputError(
            f"There are {count:,} responses, over the limit of {limits.RESPONSES:,}. "
            "Name the ones to analyse in a formula. Units belong in rows."
        )


def _check_shape(n: int, p: int, v: int) -> None:
    if not p:
        raise InputError(f"The model has no terms. Keep the {INTERCEPT.lower()}, as in 'y ~ 1'.")
    if n < p + v + 2:
        raise InputError(
            f"Too few rows: n = {n:,}, but a search with p = {p:,} {plural('term', p)} and {v:,} "
            f"{plural('response', v)} needs at least {p + v + 2:,}. Use more rows or a smaller model."
        )


def _check_names(terms: list[str], responses: list[str]) -> None:
    for noun, names in ("response", responses), ("term", terms):
        repeated = {name for name in names if names.count(name) > 1}
        if repeated:
            raise InputError(
                f"More than one {noun} is called {quoted(sorted(repeated))}. Rename or drop one."
            )
