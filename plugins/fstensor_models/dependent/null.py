"""Responses drawn with dependent errors."""

from dataclasses import dataclass, replace

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Errors, Null
from fstensor_models.dependent.errors import DependentRegression

_MOST_REDRAWS = 500


@dataclass(frozen=True)
class DependentNull(Null):
    """The user's `errors` take the place of the independent noise.

    No unit can be drawn again alone, so a replicate with any value that has no inverse is drawn again whole.
    """

    model: DependentRegression
    mean: Array
    theta: Array

    def inflated(self, factor: float) -> "DependentNull":
        return replace(self, theta=self.model.covariance.scaled(self.theta, factor))

    def sample(
        self, rng: np.random.Generator, count: int, fold: bool, errors: Errors | None
    ) -> tuple[Array, Array]:
        def responses(count: int) -> Array:
            without_noise = self.mean + self.model.covariance.draw(self.theta, rng, count)
            z = without_noise[..., None] + np.sqrt(self.theta[0]) * self.noise(rng, count, errors)
            return self.problem.transform(self.lam).invert(z, fold)

        y = responses(count)
        redraws = np.zeros(count, dtype=np.int64)
        for _ in range(_MOST_REDRAWS):
            invalid = np.isnan(y).sum(axis=(1, 2))
            if not invalid.any():
                return y, redraws
            redraws += invalid
            y[invalid > 0] = responses(int(np.count_nonzero(invalid)))
        raise fs.InputError(
            f"Cannot simulate at λ = {self.lam[0]:g}: nearly every draw wanders beyond what that "
            "transformation can reach. Leave this λ out."
        )
