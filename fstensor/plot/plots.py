"""`ds.fs.plot`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import xarray as xr

from fstensor.plot.charts import distances, entry, envelope, one_step, power, scatter, trajectory, units
from fstensor.plot.charts.map import map_of
from fstensor.plot.charts.series import series
from fstensor.plot.files import image_format, target_of
from fstensor.plot.marks import Chart
from fstensor.plot.scene import Scene

if TYPE_CHECKING:
    import holoviews as hv

    Figure: TypeAlias = hv.Overlay | hv.Layout


class Plots:
    """Each method returns a HoloViews Overlay, or a Layout of them, and adds any monitor that it needs.

    Where a plot shows one λ and `lam` is left out, it takes the Dataset's λ nearest to the recommended one.
    Where it shows one step, `m` defaults to the Dataset's last, and a list gives a panel for each.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._scene = Scene(ds)

    def fan(self, *, lam: Any = None, simulated: bool = False) -> "Figure":
        """The test of each λ along its search: `score`, or for several responses `glr`.

        Under `fs.around` there is a panel per response, of the signed root of `glr`. With `simulated`,
        each λ's simulated 99% limits join those of the reference distribution.
        """
        return self._figure(trajectory.fan(self._scene, lam, simulated))

    def trajectory(self, name: Any, *, lam: Any = None, units: Any = None) -> "Figure":
        """Any monitored variable: a curve for each λ, or at one λ for each unit, term, response or group.

        `units` are the labels of the units to pick out, in place of the notable ones.
        """
        return self._figure(trajectory.trajectory(self._scene, name, lam, units))

    def envelope(
        self,
        name: Any,
        lam: Any = None,
        *,
        levels: float | Sequence[float] = envelope.LEVELS,
        simultaneous: bool = False,
    ) -> "Figure":
        """A curve in its pointwise envelopes: simulated, or without replicates in closed form.

        `simultaneous` adds the 95% band of `pvalue` for the whole curve. A list of λ gives a panel for each.
        """
        return self._figure(envelope.envelope(self._scene, name, lam, levels, simultaneous))

    def residuals(self, lam: Any = None, *, units: Any = None) -> "Figure":
        """Every unit's scaled residual along the search."""
        return self.trajectory("residual", lam=lam, units=units)

    def qq(self, m: Any = None, lam: Any = None) -> "Figure":
        """Residuals against normal quantiles, or distances against χ. Units outside the subset are hollow."""
        return self._figure(one_step.qq(self._scene, m, lam))

    def constructed_variable(self, m: Any = None, lam: Any = None) -> "Figure":
        """The added-variable plot behind the score test. Units outside the subset are hollow."""
        return self._figure(one_step.constructed_variable(self._scene, m, lam))

    def profile(self, m: Any = None, lam: Any = None, *, level: float = 0.95) -> "Figure":
        """The profile log-likelihood of each response's λ on a subset, with its confidence interval."""
        return self._figure(one_step.profile(self._scene, m, lam, level))

    def entry(self, lam: Any = None, *, last: int = 60) -> "Figure":
        """The steps at which each of the `last` units to join is in the subset."""
        return self._figure(entry.entry(self._scene, lam, last))

    def scatter_matrix(
        self, lam: Any = None, *, kind: str = "hull", level: float = 0.9, columns: Sequence[str] | None = None
    ) -> "Figure":
        """Bivariate boxplots of the responses; in regression, the response against each explanatory variable.

        `lam` is any scale, searched or not: 1 gives the data before transformation. `kind` and `level` are
        those of `fs.bivariate_boxplot`. Groups are coloured, and misclassified units ringed.
        """
        return self._figure(scatter.scatter_matrix(self._scene, lam, kind, level, columns))

    def distances(self, lam: Any = None) -> "Figure":
        """Every unit's Mahalanobis distance, and the least outside the subset.

        With several starts, that least distance from each. With groups, each group's distances on either
        side of the subset's boundary.
        """
        return self._figure(distances.distances(self._scene, lam))

    def posterior(self, lam: Any = None, *, since: int | None = None) -> "Figure":
        """Each unit's posterior for its own group from step `since`, by default over the last third.

        Units ever below 0.6 are named. A group that never falls below 0.99 gets no panel.
        """
        return self._figure(units.posterior(self._scene, lam, since))

    def series(self, lam: Any = None) -> "Figure":
        """The response along time, with its fit, 95% limits and outliers."""
        return self._figure(series(self._scene, lam))

    def map(self, lam: Any = None) -> "Figure":
        """The units at their places, shaded by the response, with the outliers ringed."""
        return self._figure(map_of(self._scene, lam))

    def power(self, name: Any, null: xr.Dataset, lam: Any = None, *, level: float = 0.05) -> "Figure":
        """The share of this study's replicates that `null` rejects at each step, within two standard errors.

        Args:
            name: A variable, a monitor's name or a decorated function.
            null: The study to test against, as in `rejection_rate`.
            lam: The hypotheses to draw; by default all.
            level: The size of the test.

        Example:
            >>> ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load")
            >>> figure = ds.fs.simulate(500, true_lam=0).fs.plot.power("score", ds.fs.simulate(500))
        """
        return self._figure(power.power(self._scene, name, null, lam, level))

    @staticmethod
    def save(figure: "Figure", path: str | os.PathLike[str], *, dpi: float = 144) -> Path:
        """Write any figure as PNG, SVG or PDF, by the suffix of `path`. It needs no browser."""
        target = target_of(path)
        image_format(target)
        from fstensor.plot.backends import elements

        return elements.save(figure, target, dpi)

    def _figure(self, chart: Chart) -> "Figure":
        from fstensor.plot.backends import elements

        return elements.figure_of(chart, self._scene.names)
