"""Each response's own design, as combinations of the columns that all of them use."""

from dataclasses import fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Problem, Scale


class Layout(NamedTuple):
    """There are K coefficients, response by response, of columns that are orthonormal within a response."""

    owner: Array  # (K,): the response
    columns: Array  # (K, p): as combinations of the columns of the common design
    to_terms: Array  # (K, K): takes the coefficients to those of the user's terms
    constant: Array  # (K,): the coefficients that add 1 to a response; zeros if it has no constant


class Equations(Problem):
    """A response is centred only if its own formula has a constant."""

    @classmethod
    def of(cls, problem: Problem) -> "Equations":
        return cls(**{one.name: getattr(problem, one.name) for one in fields(problem) if one.init})

    @cached_property
    def uses(self) -> Array:
        """Whether each term is in each response's formula, (response, term)."""
        stored, (_, p, v) = self.options.get("uses"), self.shape
        rows = stored if isinstance(stored, list) and len(stored) == v else [None]
        if not all(isinstance(row, list) and [*map(type, row)] == [bool] * p and any(row) for row in rows):
            raise fs.InputError("The stored terms of each response are damaged. Search again.")
        return np.array(rows)

    @cached_property
    def parts(self) -> list[Problem]:
        plain = Problem(self.y, self.X, self.family, plain=self.plain)
        return [replace(plain, y=self.y[:, [j]], X=self.X[:, own]) for j, own in enumerate(self.uses)]

    @cached_property
    def scales(self) -> list[Scale]:
        return [part.scales[0] for part in self.parts]

    @cached_property
    def layout(self) -> Layout:
        owner, common = np.nonzero(self.uses)[0], self.design
        columns, to_terms = np.empty((len(owner), len(common.columns))), np.zeros((len(owner), len(owner)))
        constant = np.zeros(len(owner))
        for j, design in enumerate(part.design for part in self.parts):
            own, whitening = owner == j, np.linalg.inv(design.metric)
            columns[own] = np.linalg.lstsq(common.columns.T, design.columns.T, rcond=1e-15)[0].T
            columns[own] = whitening.T @ columns[own]
            to_terms[np.ix_(own, own)] = design.to_terms @ whitening
            constant[own] = design.metric[:, 0] * design.has_constant
        return Layout(np.ascontiguousarray(owner), columns, to_terms, constant)
