"""A curve with its data: a workspace for each λ, and the values from which fits start."""

from functools import cached_property
from typing import Any

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Problem, Scale
from fstensor_models.nonlinear.evaluate import Program
from fstensor_models.nonlinear.solver import Workspace, linearise, new_workspace
from fstensor_models.nonlinear.tape import Curve, curve_of


class BothSides(Problem):
    """Whatever is subtracted from the transformed y is subtracted from its mean, so it is always centred."""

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
        is_table = (
            isinstance(stored, list) and len(stored) > 0 and all(isinstance(row, list) for row in stored)
        )
        row_types = [float] * self.shape[1]
        if not is_table or any(list(map(type, row)) != row_types for row in stored):
            raise fs.InputError(
                "The stored starting values of the nonlinear model are damaged. Search again."
            )
        return np.array(stored)

    def workspace(self, lam: Array) -> Workspace:
        """A workspace for one thread, which holds the observed z."""
        workspace = new_workspace(self.program, self, lam, self.root_weights, self.curve.has_kinks)
        workspace.z[:] = self.transformed(self.logs(self.y[None]), lam)[0, 0]
        return workspace

    def prepared(self, lam: Array) -> tuple[Workspace, Array]:
        """A workspace, and those guesses (guess, k) at which every unit's transformed mean is defined."""
        workspace = self.workspace(lam)
        usable = [row for row in self.guesses if not undefined(workspace, row).any()] or [self.guesses[0]]
        set_units(workspace, usable[0])
        if len(usable) == 1:  # `refit` takes several guesses as the sign of a final fit
            usable *= 2
        return workspace, np.array(usable)


def linearised(workspace: Workspace, params: Array) -> tuple[Array, Array]:
    """The gradient (n, k), in the workspace's `units`, and the residuals (n,)."""
    linearise(workspace, params, np.arange(len(workspace.z)))
    return workspace.columns[:-2].T.copy(), workspace.columns[-2].copy()


def undefined(workspace: Workspace, params: Array) -> Array:
    """Whether each unit's (n,) residual or gradient is NaN or enormous at `params`."""
    gradient, residual = linearised(workspace, params)
    return ~(np.abs(gradient).max(axis=1) < 1e140) | ~(np.abs(residual) < 1e140)


def set_units(workspace: Workspace, params: Array) -> None:
    """Scale each parameter by its effect on the curve, in powers of two so that rounding changes nothing."""
    workspace.units[:] = 1.0
    with np.errstate(all="ignore"):
        size = np.sqrt((linearised(workspace, params)[0] ** 2).mean(axis=0))
        units = np.where((size > 1e-150) & (size < np.inf), 1 / size, np.abs(params) + (params == 0))
    workspace.units[:] = np.ldexp(1.0, np.frexp(units)[1])
