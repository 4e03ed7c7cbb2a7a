"""`ds.fs.plot`."""

import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import xarray as xr

from fstensor.dataset.comparison import is_comparison
from fstensor.errors import InputError, choice
from fstensor.inference.clustering.clusters import N_STARTS, find_clusters
from fstensor.plot.charts import (
    clusters,
    comparison,
    entry,
    envelope,
    one_step,
    scatter,
    selection,
    trajectory,
)
from fstensor.plot.charts.map import map_of
from fstensor.plot.charts.series import series
from fstensor.plot.common.files import image_format, target_of
from fstensor.plot.common.marks import Chart
from fstensor.plot.common.scene import Scene

if TYPE_CHECKING:
    import holoviews as hv

    Figure: TypeAlias = hv.Overlay | hv.Layout

_STYLES = ("screen", "print")


class Plots:
    """Each method returns a HoloViews Overlay, or a Layout of them, and adds any monitor that it needs.

    In a notebook a figure displays as it is. After `hv.extension("bokeh")` it is interactive.

    Example:
        >>> ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load")
        >>> figure = ds.fs.plot.fan() + ds.fs.plot.residuals()
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._compared = comparison.scenes(ds) if is_comparison(ds) else []
        self._single = None if self._compared else Scene(ds)

    @property
    def _scene(self) -> Scene:
        if self._single is None:
            raise InputError(
                "A comparison draws only fan(), trajectory() and residuals(). "
                "For anything else, use one of its searches."
            )
        return self._single

    def fan(self, *, lam: Any = None, simulated: bool = False) -> "Figure":
        """The test of each λ along its search: `score`, for several responses `glr`, for links `link_test`.

        Under `fs.around` there is a panel per response, of the signed root of `glr`. A comparison from
        `fs.compare` has a panel for each search, here and in `trajectory`.

        Args:
            lam: The values to draw; by default all.
            simulated: Add each λ's simulated 99% limits. The Dataset must have replicates.

        Example:
            >>> figure = ds.fs.plot.fan(lam=[-1, 0, 1])
        """
        if self._compared and not simulated:
            return self._figure(comparison.fan(self._compared, lam))
        return self._figure(trajectory.fan(self._scene, lam, simulated))

    def trajectory(self, name: Any, *, lam: Any = None, units: Any = None) -> "Figure":
        """Any monitored variable: a curve for each λ, or at one λ for each unit, term, response or group.

        Args:
            name: A variable, a monitor's name or a decorated function.
            lam: One λ or a list. By default all, or with many curves to a λ the nearest to the recommended.
            units: The labels of the units to pick out, in place of the notable ones.

        Example:
            >>> figure = ds.fs.plot.trajectory("leverage", lam=0, units=[1, 27])
        """
        if self._compared:
            return self._figure(comparison.trajectory(self._compared, name, lam, units))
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

        Args:
            name: A variable, a monitor's name or a decorated function.
            lam: The λ to draw, or a list for a panel each; by default the nearest to the recommended one.
            levels: The share of the null distribution that each envelope holds.
            simultaneous: Add the 95% band of `pvalue` for the whole curve.

        Example:
            >>> figure = ds.fs.plot.envelope("mdr", lam=0, levels=0.99)
        """
        return self._figure(envelope.envelope(self._scene, name, lam, levels, simultaneous))

    def residuals(self, lam: Any = None, *, units: Any = None) -> "Figure":
        """Every unit's scaled residual along the search.

        Args:
            lam: The λ to draw, or a list for a panel each; by default the nearest to the recommended one.
            units: The labels of the units to pick out, in place of the notable ones.

        Example:
            >>> figure = ds.fs.plot.residuals(1)
        """
        return self.trajectory("residual", lam=lam, units=units)

    def added_t(self, lam: Any = None) -> "Figure":
        """Each term's added-variable t along a search without it, with the 95% and 99% bands of Student's t.

        Args:
            lam: The λ to draw, or a list for a panel each; by default the nearest to the recommended one.

        Example:
            >>> figure = ds.fs.plot.added_t(1)
        """
        return self.trajectory("added_t", lam=lam)

    def selection(self, force: str | Sequence[str] = (), lam: Any = None) -> "Figure":
        """The best models' BIC against their size, and their Cp along their own searches.

        Args:
            force: As in `ds.fs.select`.
            lam: Likewise.

        Example:
            >>> figure = ds.fs.plot.selection()
        """
        return self._figure(selection.selection(self._scene, force, lam))

    def qq(self, m: Any = None, lam: Any = None) -> "Figure":
        """Residuals against normal quantiles, or distances against χ. Units outside the subset are hollow.

        Args:
            m: The step, or a list for a panel each; by default the Dataset's last.
            lam: The λ to draw; by default the Dataset's nearest to the recommended one.

        Example:
            >>> figure = ds.fs.plot.qq([24, 27], lam=1)
        """
        return self._figure(one_step.qq(self._scene, m, lam))

    def constructed_variable(self, m: Any = None, lam: Any = None) -> "Figure":
        """The added-variable plot behind the score test. Units outside the subset are hollow.

        Args:
            m: The step, or a list for a panel each; by default the Dataset's last.
            lam: The λ to draw; by default the Dataset's nearest to the recommended one.

        Example:
            >>> figure = ds.fs.plot.constructed_variable(lam=1)
        """
        return self._figure(one_step.constructed_variable(self._scene, m, lam))

    def profile(self, m: Any = None, lam: Any = None, *, level: float = 0.95) -> "Figure":
        """The profile log-likelihood of each response's λ on a subset, with its confidence interval.

        Args:
            m: The step, or a list for a panel each; by default the Dataset's last.
            lam: The search whose subset is used; by default the nearest to the recommended λ.
            level: The confidence of the interval.

        Example:
            >>> figure = ds.fs.plot.profile(level=0.99)
        """
        return self._figure(one_step.profile(self._scene, m, lam, level))

    def entry(self, lam: Any = None, *, last: int = 60) -> "Figure":
        """The steps at which each of the last units to join is in the subset.

        Args:
            lam: The λ to draw; by default the Dataset's nearest to the recommended one.
            last: How many units to show.

        Example:
            >>> figure = ds.fs.plot.entry(last=10)
        """
        return self._figure(entry.entry(self._scene, lam, last))

    def scatter_matrix(
        self, lam: Any = None, *, kind: str = "hull", level: float = 0.9, columns: Sequence[str] | None = None
    ) -> "Figure":
        """Bivariate boxplots of the responses; in regression, the response against each other variable.

        Groups are coloured, and misclassified units ringed.

        Args:
            lam: Any scale, searched or not: 1 gives the data before transformation.
            kind: "hull" or "ellipse", as in `fs.bivariate_boxplot`.
            level: The share of normal data inside the outer contour.
            columns: The variables to draw; by default the first six.

        Example:
            >>> figure = ds.fs.plot.scatter_matrix(0, columns=["length", "load"])
        """
        return self._figure(scatter.scatter_matrix(self._scene, lam, kind, level, columns))

    def distances(self, lam: Any = None) -> "Figure":
        """Every unit's Mahalanobis distance, and the least outside the subset.

        With several starts, that least distance from each. With groups, each group's distances on either
        side of the subset's boundary.

        Args:
            lam: The λ to draw; by default the Dataset's nearest to the recommended one.

        Example:
            >>> figure = fs.search(fs.load_example("soil")).fs.plot.distances()
        """
        return self._figure(trajectory.distances(self._scene, lam))

    def clusters(self, n_starts: int = N_STARTS, seed: int = 0) -> "Figure":
        """The searches from random starts with each cluster's peak, beside the data coloured by cluster.

        Args:
            n_starts: As in `ds.fs.clusters`, whose result this draws.
            seed: Likewise.

        Example:
            >>> figure = fs.search(fs.load_example("iris").drop(columns="species")).fs.plot.clusters()
        """
        return self._figure(clusters.clusters(self._scene, find_clusters(self._scene.state, n_starts, seed)))

    def posterior(self, lam: Any = None, *, since: int | None = None) -> "Figure":
        """Each unit's posterior probability for its own group.

        Units ever below 0.6 are named. A group that never falls below 0.99 gets no panel.

        Args:
            lam: The λ to draw; by default the Dataset's nearest to the recommended one.
            since: The first step to draw; by default the last third of the search is shown.

        Example:
            >>> iris = fs.search(fs.load_example("iris"), groups="species")
            >>> figure = iris.fs.plot.posterior(since=120)
        """
        return self._figure(trajectory.posterior(self._scene, lam, since))

    def series(self, lam: Any = None) -> "Figure":
        """The response along time, with its fit, 95% limits and outliers.

        Args:
            lam: One of the Dataset's λ; by default the recommended power.

        Example:
            >>> table = {"t": np.arange(40), "y": np.random.default_rng(0).normal(20, 1, 40)}
            >>> figure = fs.search(table, "y ~ 1", model="time-series", time="t", lam=1).fs.plot.series()
        """
        return self._figure(series(self._scene, lam))

    def map(self, lam: Any = None) -> "Figure":
        """The units at their places, shaded by the response, with the outliers ringed.

        Args:
            lam: One of the Dataset's λ; by default the recommended power.

        Example:
            >>> table = dict(zip("xyz", np.random.default_rng(0).uniform(1, 2, (3, 30))))
            >>> figure = fs.search(table, "z ~ 1", model="spatial", coords=["x", "y"], lam=1).fs.plot.map()
        """
        return self._figure(map_of(self._scene, lam))

    def power(self, name: Any, null: xr.Dataset, lam: Any = None, *, level: float = 0.05) -> "Figure":
        """The share of this study's replicates that `null` rejects at each step, within two standard errors.

        Args:
            name: A variable, a monitor's name or a decorated function.
            null: The study to test against, as in `rejection_rate`.
            lam: The hypotheses to draw; by default all.
            level: The size of the test.

        Example:
            >>> figure = ds.fs.simulate(500, true_lam=0).fs.plot.power("score", ds.fs.simulate(500))
        """
        return self._figure(envelope.power(self._scene, name, null, lam, level))

    @staticmethod
    def draw(figure: "Figure", ax: Any = None, style: str = "screen") -> Any:
        """Draw any figure into Matplotlib axes, and return them.

        Args:
            figure: A HoloViews figure, such as those of the other methods or a composition of them.
            ax: The axes, which keep their settings; by default those of a new figure. For several panels,
                an array with one for each, or a single one to be divided.
            style: "screen", or "print" for greyscale, in which curves differ by their dashes.

        Example:
            >>> from matplotlib.figure import Figure
            >>> ax = ds.fs.plot.draw(ds.fs.plot.fan(), Figure().subplots(), style="print")
        """
        choice("style", style, _STYLES)
        from fstensor.plot.backends import drawing

        return drawing.draw(figure, ax, style)

    @staticmethod
    def save(
        figure: "Figure",
        path: str | os.PathLike[str],
        *,
        dpi: float | None = None,
        style: str = "screen",
        width_mm: float | None = None,
    ) -> Path:
        """Write any figure as PNG, SVG or PDF. It needs no browser.

        Args:
            figure: A HoloViews figure, such as those of the other methods or a composition of them.
            path: The file, whose suffix gives the format.
            dpi: Dots per inch, for PNG; by default 144, or in print style 600.
            style: "screen", or "print" for greyscale, in which curves differ by their dashes.
            width_mm: The exact width of the whole figure, such as a journal's column. Texts keep their size.

        Example:
            >>> path = ds.fs.plot.save(ds.fs.plot.fan(), "fan.pdf", style="print", width_mm=85)
        """
        choice("style", style, _STYLES)
        _check_range("width_mm", width_mm, 40, 1200)
        _check_range("dpi", dpi, 10, 4800)
        target = target_of(path)
        image_format(target)
        from fstensor.plot.backends import drawing

        return drawing.save(figure, target, style, width_mm, dpi)

    def _figure(self, chart: Chart) -> "Figure":
        from fstensor.plot.backends import drawing, elements

        drawing.display_as_images()
        scene = self._compared[0] if self._compared else self._scene  # compared searches share their units
        return elements.figure_of(chart, scene.names)


def _check_range(argument: str, value: Any, least: int, most: int) -> None:
    if value is not None and not (isinstance(value, Real) and least <= float(value) <= most):
        raise InputError(f"{argument} must be a number from {least} to {most:,}, not {value!r}.")
