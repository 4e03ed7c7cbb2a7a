"""The columns that a request uses, in the rows that have no gaps."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.cautions import warn
from fstensor.data.columns import Column, read_column, warn_of_lookalike_levels
from fstensor.data.formula.selection import roles_of
from fstensor.data.gaps import complete_rows
from fstensor.data.names import quoted
from fstensor.data.notes import note_on
from fstensor.data.requests import Request
from fstensor.errors import InputError

_DROP_REMEDY = 'Fill them in, or leave those rows out with missing="drop".'


@dataclass
class Sample:
    """`columns` are keyed by their position in `names`. `outcomes` has the levels that became 0 and 1."""

    columns: dict[int, Column]
    names: list[str]
    groups: Column | None
    units: pd.Index
    dropped: tuple[Any, ...] = ()
    outcomes: dict[int, list[str]] = field(default_factory=dict)


def read_sample(request: Request, drop: bool, binary: bool) -> Sample:
    equations, frame, given = request.equations, request.frame, request.sides.given
    all_terms = [*(equation.terms for equation in equations), *request.designs.values()]
    responses = [code for equation in equations for code in equation.responses]
    roles = roles_of(responses, [code for terms in all_terms for code in terms.expressions], binary)
    for at in roles_of([], request.sides.expressions):
        if roles.get(at, "factor") == "factor":
            roles[at] = "measure"
    width = frame.shape[1]
    columns = {
        at: read_column(frame.iloc[:, at] if at < width else given[at - width], role)
        for at, role in roles.items()
    }
    factors = [columns[at] for at, role in roles.items() if role == "factor"]
    for column in filter(None, [*factors, request.groups]):
        if note := note_on(frame, "levels", column.name):
            warn(note)
    names = [*frame.columns.tolist(), *(str(series.name) for series in given)]
    sample = _complete(Sample(columns, names, request.groups, request.units), drop, frame)
    for at, column in sample.columns.items():
        if column.is_factor and roles[at] == "outcome":
            sample.outcomes[at] = _two_levels(column)
            sample.columns[at] = Column(column.name, column.values.codes.astype(np.float64))
    for column in [*sample.columns.values(), *filter(None, [sample.groups])]:
        if column.is_factor:
            warn_of_lookalike_levels(column)
    return sample


def _complete(sample: Sample, drop: bool, frame: pd.DataFrame) -> Sample:
    groups, units = sample.groups, sample.units
    keep = complete_rows(
        [*sample.columns.values(), *filter(None, [groups])], units, drop, _DROP_REMEDY, frame
    )
    if keep.sum() < 2:
        raise InputError(f"Too few rows: the data have {keep.sum()} with every value present.")
    if keep.all():
        return sample
    kept = {at: column.keeping(keep) for at, column in sample.columns.items()}
    dropped = tuple(units[~keep].tolist())
    return Sample(kept, sample.names, groups.keeping(keep) if groups else None, units[keep], dropped)


def _two_levels(column: Column) -> list[str]:
    levels = column.level_names()
    if len(levels) != 2:
        raise InputError(
            f"The response {column.name!r} must have two levels, but has {len(levels):,}: "
            f"{quoted(levels, 5)}. To set one against the rest, write I({column.name} == {levels[0]!r})."
        )
    return levels
