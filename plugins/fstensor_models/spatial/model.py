"""The model "spatial": its options, and what it gives to the search and the monitors."""

import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Figures,
    Prepared,
    Problem,
    Request,
    Rows,
    choice,
    listed,
    warn,
    with_options,
)
from fstensor_models.dependent.model import DependentModel
from fstensor_models.spatial.field import CORRELATIONS, Field

# A search holds a few matrices of n² numbers, and takes n³ operations.
_MOST_UNITS = 4000
_FEWEST_PLACES = 5
_ANGLE_NAME = re.compile(r"(?i)(?<![a-z])(?:lon|long|lng|lat|deg|degrees?)(?![a-z])|longitud|latitud")


class Spatial(DependentModel):
    name = "spatial"
    long_name = "Kriging: a regression whose errors are correlated in space"
    roles = ("coords",)
    figures = Figures("score", "residual", "mdr", "map")
    trials = ({"formula": "y ~ x", "coords": ["east", "north"], "lam": 0},)

    @classmethod
    def read(cls, request: Request, options: Mapping[str, Any]) -> Prepared:
        if options.get("coords") is None:
            raise fs.InputError(
                'Kriging needs the place of each row: name its columns, as in coords=["x", "y"].'
            )
        return request.table(columns={"coords": options["coords"]})

    @classmethod
    def configure(
        cls, problem: Problem, table: Prepared, coords: Any = None, correlation: Any = "exponential"
    ) -> Problem:
        places = problem.columns["coords"]
        names = table.column_names["coords"]
        n, p, _ = problem.shape
        if isinstance(correlation, str):
            correlation = correlation.lower().replace("é", "e")
        correlation = choice("correlation", correlation, CORRELATIONS)
        if n > _MOST_UNITS:
            raise fs.InputError(
                f"Kriging takes at most {_MOST_UNITS:,} rows, not {n:,}, since its time grows as n³. "
                "Search one region at a time, or a sample."
            )
        if n < p + 7:
            raise fs.InputError(
                f"Too few rows: n = {n:,}, but kriging with these terms needs at least {p + 7:,}."
            )
        if len(names) > 3:
            raise fs.InputError(f"coords must be one, two or three columns, not {len(names)}.")
        count = len(np.unique(places, axis=0))
        if count < _FEWEST_PLACES:
            raise fs.InputError(
                f"Kriging needs at least {_FEWEST_PLACES} distinct places, but coords gives {count}."
            )
        if count < n and len(np.unique(np.hstack([places, problem.y]), axis=0)) == count:
            warn(
                f"{n - count:,} of the rows repeat both the place and the response of another, and no "
                "place has two different responses. That rules out a nugget. Drop any that are copies."
            )
        if _look_like_degrees(names, places):
            warn(
                f"{listed(map(repr, names))} look like degrees of longitude and latitude, but distances are "
                "measured as on a plane. Away from the equator a degree of longitude is shorter than one of "
                "latitude, and 180° does not meet −180°. If they are degrees, project them first, as to UTM."
            )
        return with_options(problem, coords=list(names), correlation=correlation, terms=list(table.terms))

    def describe(self) -> str:
        options = self.problem.options
        return (
            f"{options['correlation'].replace('matern', 'Matérn')} correlation in {listed(options['coords'])}"
        )

    def places(self) -> tuple[tuple[str, ...], Array]:
        return tuple(self.problem.options["coords"]), self.problem.columns["coords"]

    @cached_property
    def covariance(self) -> Field:
        return Field(self.problem.columns["coords"], self.problem.options["correlation"])

    def extended(self, rows: Rows) -> Iterator[tuple[Field, Array]]:
        field = self.covariance
        design = (rows.X @ self.problem.design.to_terms).T
        length = max(field.size // 2, 200)
        for first in range(0, len(rows.X), length):
            part = slice(first, first + length)
            yield (
                Field(np.vstack([field.places, rows.columns["coords"][part]]), field.correlation),
                design[:, part],
            )


def _look_like_degrees(names: tuple[str, ...], places: Array) -> bool:
    """Whether two coordinates are in the range of degrees, and are named so or lie far from their origin."""
    sizes = np.abs(places[:, :2]).max(axis=0)
    if len(names) < 2 or sizes.min() > 90 or sizes.max() > 360:
        return False
    if any(_ANGLE_NAME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)) for name in names):
        return True
    # Plots and grids are measured from a corner, or in whole steps.
    distances = np.abs(places[:, :2])
    return bool((distances.min(axis=0) > 2 * np.ptp(distances, axis=0)).all() and (distances % 1).any())
