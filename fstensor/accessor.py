"""`ds.fs`. Each method forwards to the layer that does the work, and none changes the Dataset."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from fstensor.analysis import classify, envelopes, history, significance
from fstensor.answer import conclusion
from fstensor.answer.fit.basis import basis_of
from fstensor.answer.fit.fit import Fit
from fstensor.answer.recommendation import Recommendation
from fstensor.archive import save
from fstensor.tensor import monitor, simulate
from fstensor.tensor.schema import State

if TYPE_CHECKING:
    from fstensor.plot import Plots


@xr.register_dataset_accessor("fs")
class Accessor:
    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def monitor(self, *monitors: Any, **options: Any) -> xr.Dataset:
        """Add the variables of these monitors, lazily. Each option goes to the monitors that take it."""
        return monitor.add_monitors(self._ds, monitors, options)

    def simulate(
        self,
        n: int,
        *,
        seed: int = 0,
        fit_at: int | None = None,
        slope_scale: float = 1,
        n_subsets: int = 100,
        invalid: str = "redraw",
    ) -> xr.Dataset:
        """Add `n` lazy null replicates per λ, in place of any earlier ones.

        Each λ is simulated from its own fit at step `fit_at`, with the fitted values shrunk towards their
        mean by `slope_scale`. A value with no inverse is drawn again, or with `invalid="fold"` kept where
        1/λ is an even integer.
        """
        return simulate.simulate(self._ds, n, seed, fit_at, slope_scale, n_subsets, invalid)

    def envelope(self, name: Any, q: float | Sequence[float] = envelopes.QUANTILES) -> xr.DataArray:
        """Exact quantiles (lam, m, quantile) over the simulated replicates; without any, the closed form."""
        return envelopes.envelope(self._ds, name, q)

    def pvalue(self, name: Any, *, level: float = 0.95) -> xr.Dataset:
        """Monte Carlo p-values: `pointwise`, and `overall` for the whole curve.

        `lower` and `upper` bound the simultaneous band, which the curve leaves when overall ≤ 1 − level.
        """
        return significance.pvalue(self._ds, name, level)

    def history(self, lam: Any = None, replicate: int = 0, last: int | None = None) -> pd.DataFrame:
        """Who joined and left at each step, or in the `last` steps: columns lam, m, unit, event."""
        return history.history(self._ds, lam, replicate, last)

    def subset(self, m: int, lam: Any = None, replicate: int = 0) -> pd.Index:
        """The units fitted at step `m`. Pass them as `start=` to restart from there."""
        return history.subset(self._ds, m, lam, replicate)

    def jumps(
        self, name: Any, top: int = 5, *, lam: Any = None, replicate: int = 0, since: int | None = None
    ) -> pd.DataFrame:
        """The largest changes in a monitor after step `since`, with the units that joined and left.

        By default the first steps, where statistics on few degrees of freedom swing wildly, are left out.
        """
        return history.jumps(self._ds, name, top, lam, replicate, since)

    def outliers(self, *, replicate: int = 0, rule: str = "auto") -> xr.Dataset:
        """The outlier test at 1%: `outlier` (lam, unit), and the step of the `signal` (lam)."""
        return conclusion.outliers(self._ds, replicate, rule)

    def recommend(self) -> Recommendation:
        """The λ that the bulk of the data supports, the outliers on that scale, and the evidence."""
        return conclusion.recommend(self._ds)

    def fit(self, lam: Any = None, m: int | None = None) -> Fit:
        """The fitted model: by default at the recommended power, without the outliers.

        Args:
            lam: Fit at this λ, without its outliers. It need not have been searched.
            m: Fit the subset of this step in place of the bulk.

        Example:
            >>> ds = fs.search(fs.load_example("poison_modified"), "time ~ poison + treatment")
            >>> len(ds.fs.fit().subset), len(ds.fs.fit(lam=0, m=40).subset)
            (44, 40)
        """
        return Fit(basis_of(conclusion.Conclusion(State(self._ds)), lam, m))

    def classify(self, new_data: Any) -> xr.DataArray:
        """Posterior probabilities (lam, m, unit, group) of new units under the rule of each step."""
        return classify.classify(self._ds, new_data)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a netCDF archive: atomically, block by block, and going on from an interrupted call."""
        return save.save(self._ds, path)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML page: the answer, then linked plots."""
        from fstensor.plot.report import write_report

        return write_report(self._ds, path)

    @property
    def plot(self) -> "Plots":
        """HoloViews figures."""
        from fstensor.plot import Plots

        return Plots(self._ds)
