"""New rows, prepared by the design that the search stored as data."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.data import NewRows, apply_recipe, recipe_from_released
from fstensor.data.new_rows import read_new
from fstensor.data.readers import Options
from fstensor.dataset.schema import State
from fstensor.dataset.table import input_columns
from fstensor.errors import InputError, warn
from fstensor.plugin.fitted import Rows


class _AbsentRole(InputError, KeyError):
    __str__ = InputError.__str__


class _RoleColumns(dict[str, Array]):
    """The roles that new rows give. To ask for one that they lack is an error that names its column."""

    def __init__(self, given: dict[str, Array], absent: dict[str, str]) -> None:
        super().__init__(given)
        self.absent = absent

    def __missing__(self, role: str) -> Array:
        raise _AbsentRole(
            f"{self.absent.get(role, 'The new rows lack a column.')} The model needs it for its {role}."
        )


@dataclass(frozen=True)
class DesignSpecification:
    """How the model's matrices are computed from a table."""

    stored: Any  # as JSON values; None if an old archive does not determine it
    reason_absent: str = ""
    typed_here: bool = False  # the formula was typed in this process, and not read from a file
    partial: bool = False  # the model judges a row on the responses that it has

    @classmethod
    def of(cls, state: State) -> "DesignSpecification":
        attrs = state.attrs
        problem = state.problem
        if "recipe" in attrs:
            partial = state.model.can("missing cells")
            return cls(json.loads(attrs["recipe"]), typed_here=not state.is_from_file, partial=partial)
        inputs = input_columns(state)
        given = attrs["formula"], state.setup.terms, state.responses, inputs, problem.X, problem.y
        try:
            return cls(recipe_from_released(*given, group_column=attrs.get("groups")))
        except InputError as error:
            return cls(None, str(error))

    def apply(self, table: Any, *need: str, y: Any = None) -> NewRows:
        if self.stored is None:
            raise InputError(self.reason_absent)
        return apply_recipe(
            self.stored, table, y=y, need=need, typed_here=self.typed_here, partial=self.partial
        )

    def read(self, path: Path, options: Options | None = None) -> pd.DataFrame:
        if self.stored is None:
            raise InputError(self.reason_absent)
        return read_new(self.stored, path, options)

    def remarks(self) -> list[str]:
        """Which label of a response with two levels counts as a success."""
        columns = self.stored["columns"].values() if self.stored else []
        return [
            f"A success is {column['name']} = {column['levels'][1]!r}, as against {column['levels'][0]!r}."
            for column in columns
            if column["kind"] == "outcome"
        ]

    def rows(self, table: Any, *need: str, y: Any = None) -> tuple[Rows, Array, pd.Index]:
        """The rows that can be used, which those are, and the labels of all. It warns of the others."""
        new = self.apply(table, *need, y=y)
        columns = new.columns | new.designs
        keys = [*need, *columns]
        usable = ~new.unusable(*keys)
        if not usable.all():
            warn(
                f"There is no result for {(~usable).sum():,} of the {len(usable):,} rows: "
                f"{new.explanation(*keys)}."
            )
        columns = _RoleColumns({role: values[usable] for role, values in columns.items()}, new.absent)
        if "weights" in new.absent:
            warn(f"Each new row is given the median weight of the search. {new.absent['weights']}")
        weights = columns.pop("weights", None)
        if weights is not None and (weights <= 0).any():
            invalid = weights[:, 0] <= 0
            raise InputError(
                f"Weights must be positive, but that of row {new.units[usable][invalid][0]!r} is not."
            )
        assert new.X is not None
        responses = new.y[usable] if "y" in need and new.y is not None else None
        rows = Rows(new.X[usable], responses, None if weights is None else weights[:, 0], columns)
        return rows, usable, new.units


def filled(values: Array, usable: Array) -> Array:
    """The values of the usable rows in their places among all, with NaN for the rest."""
    whole = np.full((len(usable), *values.shape[1:]), np.nan)
    whole[usable] = values
    return whole
