"""Replicates that are censored at the limits of the data."""

from dataclasses import dataclass

import numpy as np

from fstensor.toolkit import Array, Errors, Null


@dataclass(frozen=True)
class CensoredNull(Null):
    """Independent errors about `mean` (n,), on the scale of `Transform.forward`."""

    mean: Array
    spread: Array  # (n,): the standard deviations
    limits: Array  # (2, n), on the same scale

    def sample(
        self, rng: np.random.Generator, count: int, fold: bool, errors: Errors | None
    ) -> tuple[Array, Array]:
        def draw_again(replicates: Array, units: Array) -> Array:
            distinct, which = np.unique(replicates, return_inverse=True)
            return self._responses(self.noise(rng, len(distinct), errors)[which, units], units, fold)

        return self.redrawn(self._responses(self.noise(rng, count, errors), slice(None), fold), draw_again)

    def _responses(self, noise: Array, units: Array | slice, fold: bool) -> Array:
        """The y of standardised `noise` (..., units, 1). A value past a limit needs no inverse."""
        z = self.mean[units, None] + self.spread[units, None] * noise
        left, right = self.problem.columns["limits"].T[:, units, None]
        low, high = self.limits[:, units, None]
        y = self.problem.transform(self.lam).invert(z, fold).clip(left, right)
        return np.where(z <= low, left, np.where(z >= high, right, y))
