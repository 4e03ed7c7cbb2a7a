"""Each response's own design, as combinations of the columns that all of them use."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Problem, Scale


class Layout(NamedTuple):
    """There are K coefficients, response by response, of columns that are orthonormal within a response."""

    response_of: Array  # (K,): the response
    columns: Array  # (K, p): as combinations of the columns of the common design
    to_terms: Array  # (K, K): takes the coefficients to those of the user's terms
    constant: Array  # (K,): the coefficients that add 1 to a response; zeros if it has no constant


class Equations(Problem):
    """A response is centred only if its own formula has a constant."""

    @cached_property
    def uses(self) -> Array:
        """Whether each term is in each response's formula, (response, term)."""
        stored = self.options.get("uses")
        _, p, v = self.shape
        rows = stored if isinstance(stored, list) and len(stored) == v else [None]
        for row in rows:
            if not (isinstance(row, list) and list(map(type, row)) == [bool] * p and any(row)):
                raise fs.InputError("The stored terms of each response are damaged. Search again.")
        return np.array(rows)

    @cached_property
    def parts(self) -> list[Problem]:
        """The separate regression of each response."""
        plain = Problem(self.y, self.X, self.family, plain=self.plain)
        return [replace(plain, y=self.y[:, [j]], X=self.X[:, used]) for j, used in enumerate(self.uses)]

    @cached_property
    def scales(self) -> list[Scale]:
        return [part.scales[0] for part in self.parts]

    @cached_property
    def layout(self) -> Layout:
        response_of = np.nonzero(self.uses)[0]
        common = self.design
        columns = np.empty((len(response_of), len(common.columns)))
        to_terms = np.zeros((len(response_of), len(response_of)))
        constant = np.zeros(len(response_of))
        for j, design in enumerate(part.design for part in self.parts):
            rows = response_of == j
            whitening = np.linalg.inv(design.metric)
            columns[rows] = np.linalg.lstsq(common.columns.T, design.columns.T, rcond=1e-15)[0].T
            columns[rows] = whitening.T @ columns[rows]
            to_terms[np.ix_(rows, rows)] = design.to_terms @ whitening
            constant[rows] = design.metric[:, 0] * design.has_constant
        return Layout(np.ascontiguousarray(response_of), columns, to_terms, constant)
