"""Responses drawn from a fitted model."""

from dataclasses import dataclass, replace

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Errors, Null, listed, warn
from fstensor_models.glm.families import Family
from fstensor_models.glm.fitting import Fits, Fitter
from fstensor_models.glm.responses import is_whole

_LARGEST_COUNT = 1e15


@dataclass(frozen=True)
class FamilyNull(Null):
    """Each array is (n,)."""

    family: Family
    mean: Array
    weights: Array
    dispersion: Array
    estimates_dispersion: bool

    @classmethod
    def of(
        cls, block: fs.Block, fitter: Fitter, fits: Fits, dispersion: float, slope_scale: float
    ) -> "FamilyNull":
        """`fits` has the estimates at the block's one step."""
        family = fitter.family
        weights = fitter.weights
        m = block.m[0]
        linear = block.X @ fits.values[0, 0, : block.X.shape[1]]
        mean = fitter.link.mean(fitter.offset + linear.mean() + slope_scale * (linear - linear.mean()))
        where = f"Cannot simulate under the {fitter.link.name} link from the fit at m = {m}"
        usable = mean * weights < (_LARGEST_COUNT if family.discrete else np.inf)
        if not usable.all():
            rows = listed(np.flatnonzero(~usable) + 1)
            raise fs.InputError(f"{where}: it gives no usable mean in rows {rows}. Raise fit_at.")
        if not dispersion > 0:
            raise fs.InputError(f"{where}: the fit is exact, so it has no dispersion. Raise fit_at.")
        if family.top == 1 and not is_whole(weights).all():
            raise fs.InputError(f"{where}: the weights are not whole numbers of trials.")
        if not fits.converged.all():
            warn(
                f"The likelihood has no maximum at m = {m}: replicates follow the fit that orders the units."
            )
        if family.discrete and not _can_draw(family, weights, dispersion):
            warn(f"Counts cannot be drawn at the dispersion {dispersion:.3g}, so replicates lack it.")
        dispersions = np.full_like(mean, dispersion)
        is_estimated = block.model.known_dispersion is None
        return cls(block.model.problem, block.power, family, mean, weights, dispersions, is_estimated)

    def inflated(self, factor: float) -> "FamilyNull":
        return replace(self, dispersion=self.dispersion * factor) if self.estimates_dispersion else self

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
            # A very skew distribution can round a positive response to zero.
            return (y if self.family.discrete else np.where(y > 1e-100, y, np.nan))[..., None]

        return self.redrawn(draw(None, np.tile(np.arange(len(self.mean)), (count, 1))), draw)


def _can_draw(family: Family, weights: Array, dispersion: float) -> bool:
    """Roughly: counts vary at least as their family does, and successes at most as one trial."""
    return dispersion > 0.5 and (family.top > 1 or dispersion < 1.5 * np.median(weights))
