"""The responses of a problem, ready to be put on any scale with NumPy alone."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.answer.bulk.recording import Recording
from fstensor.answer.bulk.sample import Regressors, Sample, rows_of
from fstensor.forward.problem import Problem

# Transformed values are held below this, so that their squares can be summed.
_LARGEST = 1e120
# A pile of this share would shape the fit, and is set aside from the start.
_LARGE_PILE = 0.1


@dataclass(frozen=True)
class Responses:
    """In the terms of `engine.transform`. Arrays are by unit, and then by response."""

    X: Array
    regressors: Regressors
    root_weight: Array
    u: Array
    kinks: Array  # (v,)
    origins: Array  # (v,): taken from u where the power is plain, which only rescales it
    recordings: tuple[Recording, ...]
    width: Array  # of the interval in u that each value stands for
    at_limit: Array  # in a pile, for one response
    piled: Array  # and set aside for that

    @classmethod
    def of(cls, problem: Problem, regressors: Regressors | None = None) -> "Responses":
        y, scales = problem.y, problem.scales
        recordings = tuple(Recording.of(column) for column in y.T)
        piled = np.column_stack([np.isin(y[:, j], one.piles) for j, one in enumerate(recordings)])
        width = np.tile([one.unit for one in recordings], (len(y), 1))
        if y.shape[1] > 1:
            # The unit's other responses still count, so a value at a limit stands for a range beyond it.
            width, piled = np.where(piled, 2 * y.std(axis=0), width), np.zeros_like(piled)
        for j, scale in enumerate(scales):
            if scale.has_logs:
                width[:, j] /= np.abs(y[:, j]) + np.isfinite(scale.kink)
        u, kinks = problem.logs(y[None])[0].T, np.array([scale.kink for scale in scales])
        origins = np.array([np.median(u[:, j]) if kink == np.inf else 0.0 for j, kink in enumerate(kinks)])
        at_limit, weighted = np.asarray(piled.any(axis=1)), problem.root_weights
        return cls(
            X=problem.design.columns.T,
            regressors=regressors or Regressors(problem.X),
            root_weight=np.ones(len(y)) if weighted is None else weighted,
            u=np.asfortranarray(u - origins),
            kinks=kinks,
            origins=origins,
            recordings=recordings,
            width=width,
            at_limit=at_limit,
            piled=at_limit & (at_limit.mean() >= _LARGE_PILE),
        )

    @cached_property
    def free(self) -> list[int]:
        """The responses that a power can change."""
        fixed = np.isnan(self.kinks) | [one.binary or one.lumped for one in self.recordings]
        return np.flatnonzero(~fixed).tolist()

    def take(self, rows: Array) -> "Responses":
        arrays: dict[str, Any] = {
            name: rows_of(getattr(self, name), rows)
            for name in ("X", "root_weight", "u", "width", "at_limit", "piled")
        }
        return replace(self, regressors=self.regressors.take(rows), **arrays)

    def transformed(self, lam: Array) -> Array:
        """z, multiplied by the root of the weight."""
        z = np.empty(self.u.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            for j, kink in enumerate(self.kinks):
                z[:, j] = _power(self.u[:, j], lam[j], kink, self.origins[j])
        return z.clip(-_LARGEST, _LARGEST, out=z) * self.root_weight[:, None]

    def log_slope(self, lam: Array) -> Array:
        """log(∂z/∂u), without weights."""
        found = self.u * np.where(np.isnan(self.kinks), 0.0, lam)
        for j in np.flatnonzero(np.isfinite(self.kinks)):
            found[:, j] -= 2 * (np.minimum(self.u[:, j], self.kinks[j]) - min(self.kinks[j], 0.0))
        return found

    def sample(self, lam: Array) -> Sample:
        blur = self.width
        if blur.any():
            blur = blur * np.exp(np.minimum(self.log_slope(lam), 200)) * self.root_weight[:, None]
        return Sample(self.X, self.transformed(lam), self.regressors, blur, ~self.piled, self.root_weight)


def _power(u: Array, lam: float, kink: float, origin: float) -> Array:
    if math.isnan(kink):
        return u
    if kink == math.inf:
        return np.exp(lam * u) / lam if lam else u + origin
    near, far = (lam - 2, lam) if kink > 0 else (lam, lam - 2)
    z = _grown(u, near)
    if np.isfinite(kink):
        past = u > kink if kink > 0 else u < kink
        z[past] = _grown(np.array(kink), near) + np.exp(near * kink) * _grown(u[past] - kink, far)
    return z


def _grown(u: Array, power: float) -> Array:
    return np.expm1(power * u) / power if abs(power) > 1e-100 else u.copy()
