"""A formula with its data: working space for each λ, and the values from which fits start."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Problem, Scale
from fstensor_models.nonlinear.evaluate import Program
from fstensor_models.nonlinear.solver import Work, linearise, new_work
from fstensor_models.nonlinear.tape import Curve, curve_of


class BothSides(Problem):
    """Whatever is subtracted from the transformed y is subtracted from its mean, so it is always centred."""

    @classmethod
    def of(cls, problem: Problem) -> "BothSides":
        return cls(**{one.name: getattr(problem, one.name) for one in fields(problem) if one.init})

    @cached_property
    def scales(self) -> list[Scale]:
        return [Scale.of(self.y[:, 0], self.family, centred=True)]

    @property
    def inputs(self) -> Array:
        return self.columns.get("inputs", self.y[:, :0])

    @cached_property
    def curve(self) -> Curve:
        return curve_of(self.options.get("tape"), self.inputs.shape[1], self.shape[1])

    @cached_property
    def program(self) -> Program:
        return self.curve.program(self.inputs)

    @cached_property
    def guesses(self) -> Array:
        """Rows of parameters: a robust fit first, and last the fit to all units."""
        stored: Any = self.options.get("guesses")
        is_table = isinstance(stored, list) and all(isinstance(row, list) for row in stored) and stored
        if not is_table or any([*map(type, row)] != [float] * self.shape[1] for row in stored):
            raise fs.InputError(
                "The stored starting values of the nonlinear model are damaged. Search again."
            )
        return np.array(stored)

    def work(self, lam: Array) -> Work:
        """Space for one thread, which holds the observed z."""
        work = new_work(self.program, self, lam, self.root_weights, self.curve.has_kinks)
        work.z[:] = self.transformed(self.logs(self.y[None]), lam)[0, 0]
        return work

    def prepared(self, lam: Array) -> tuple[Work, Array]:
        """The space, and those guesses at which every unit's transformed mean is defined."""
        work = self.work(lam)
        usable = [row for row in self.guesses if not undefined(work, row).any()] or [self.guesses[0]]
        set_units(work, usable[0])
        return work, np.array(usable * (2 if len(usable) == 1 else 1))


def linearised(work: Work, params: Array) -> tuple[Array, Array]:
    """The gradient (n, k) in the space's units, and the residuals (n,)."""
    linearise(work, params, np.arange(len(work.z)))
    return work.columns[:-2].T.copy(), work.columns[-2].copy()


def undefined(work: Work, params: Array) -> Array:
    gradient, residual = linearised(work, params)
    return ~(np.abs(gradient).max(axis=1) < 1e140) | ~(np.abs(residual) < 1e140)


def set_units(work: Work, params: Array) -> None:
    """Powers of two, so that rounding cannot change them."""
    work.units[:] = 1.0
    with np.errstate(all="ignore"):
        size = np.sqrt((linearised(work, params)[0] ** 2).mean(axis=0))
        units = np.where((size > 1e-150) & (size < np.inf), 1 / size, np.abs(params) + (params == 0))
    work.units[:] = np.ldexp(1.0, np.frexp(units)[1])
