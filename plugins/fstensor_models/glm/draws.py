"""Responses drawn from a fitted model."""

from dataclasses import dataclass

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Errors, Null
from fstensor_models.glm.families import Family


@dataclass(frozen=True)
class FamilyNull(Null):
    """Each array is (n,)."""

    family: Family
    mean: Array
    weights: Array
    dispersion: Array

    def sample(
        self, rng: np.random.Generator, count: int, fold: bool, errors: Errors | None
    ) -> tuple[Array, Array]:
        if errors is not None:
            raise fs.InputError(
                "errors= replaces normal errors, and a generalised linear model has none: its responses "
                "are drawn from its family."
            )

        def draw(_: Array | None, units: Array) -> Array:
            y = self.family.draw(rng, self.mean[units], self.weights[units], self.dispersion[units])
            # A very skew law can round a positive response to zero.
            return (y if self.family.discrete else np.where(y > 1e-100, y, np.nan))[..., None]

        return self.redrawn(draw(None, np.tile(np.arange(len(self.mean)), (count, 1))), draw)
