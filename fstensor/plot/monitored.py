"""One monitored variable, known only by what it declares, and read only where it is drawn."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.monitor import LIVE, add_monitors
from fstensor.dataset.schema import State
from fstensor.errors import InputError, listed
from fstensor.inference.curves import curves
from fstensor.inference.envelopes import closed_form
from fstensor.plot.ranges import sampled
from fstensor.plot.scene import Scene
from fstensor.plot.text import plain

_MOST_PANELS = 36
# These monitors update their last result. Any other may pass over all units at each step, and so take time
# quadratic in n: on a long search it is run at a sample of the steps.
_INCREMENTAL = ("score", "mdr", "fit", "cook", "distance_limits", "wald_sur", "covariance_test")
_MOST_UNIT_STEPS, _FEWEST_STEPS = 2 * 10**7, 60


class Monitored:
    def __init__(self, scene: Scene, wanted: Any) -> None:
        self.scene, self.wanted = scene, wanted
        most = len(scene.m)
        # On one step, since a result per unit may be too large to add for all of them.
        _, self.name, found = curves(scene.ds.isel(m=slice(-1, None)), wanted)
        self.attrs = found.attrs
        self.dims = tuple(str(dim) for dim in found.dims[2:-1])
        self.label = plain(self.attrs.get("long_name", self.name))
        if self._is_computed() and self.attrs.get("monitor") not in _INCREMENTAL and "unit" not in self.dims:
            most = max(_FEWEST_STEPS, _MOST_UNIT_STEPS // scene.state.n)
        self._steps = sampled(len(scene.m), most)
        self.m = scene.m[self._steps]

    def read(self, hypotheses: list[int], steps: Array | None = None, replicates: Any = None) -> Array:
        """Values (lam, m, own dimensions) of the scene's replicate, or with a last axis for `replicates`.

        All three are positions.
        """
        state = self.scene.state
        replicates = state.find_replicate(self.scene.replicate) if replicates is None else replicates
        found = curves(self.at(steps), self.wanted)[2][..., replicates]
        return np.asarray(found[hypotheses].values, dtype=np.float64)

    def at(self, steps: Array | None) -> xr.Dataset:
        """The Dataset at these positions along `self.m`."""
        ds, steps = self.scene.ds, self._steps if steps is None else self._steps[steps]
        if len(steps) == len(self.scene.m):
            return ds
        ds = ds.isel(m=steps)
        if self.name in ds and self._is_computed():
            # A slice of the lazy variable would still compute every step of each block that it touches.
            monitor, options = ds[self.name].encoding[LIVE]
            return add_monitors(ds, [monitor], options)
        return ds

    def _is_computed(self) -> bool:
        """Whether reading it runs its monitor."""
        found = self.scene.ds.get(self.name)
        return found is None or (bool(found.chunks) and LIVE in found.encoding)

    def reference(self, levels: list[float], steps: Array) -> Array | None:
        """Quantiles (level, m) of the declared null distribution, if there is one."""
        if not self.attrs.get("reference"):
            return None
        return closed_form(
            State(self.scene.ds.isel(m=self._steps[steps])), self.name, self.attrs, np.array(levels)
        ).T

    def labels(self, dim: str) -> list[str]:
        return [plain(label) for label in self.scene.ds.indexes[dim]]

    def facets(self, dims: tuple[str, ...], copies: int) -> list[tuple[tuple[int, ...], str]]:
        """The index and title of a panel for each label of `dims`, of which `copies` will be drawn."""
        labels = [list(enumerate(self.labels(dim))) for dim in dims]
        if dims and (count := copies * int(np.prod([len(one) for one in labels]))) > _MOST_PANELS:
            raise InputError(
                f"{self.name!r} would need {count:,} panels, past the limit of {_MOST_PANELS}. "
                f"Add its monitor, and then select along {listed(map(repr, dims))}."
            )
        return [
            (tuple(i for i, _ in cell), ", ".join(text for _, text in cell))
            for cell in itertools.product(*labels)
        ]
