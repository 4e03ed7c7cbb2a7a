"""A test against its null distribution: the observed curve in its envelopes, and the test's power."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.replicates import true_lam_of
from fstensor.errors import InputError
from fstensor.inference import envelopes
from fstensor.inference.power import rejection_rate
from fstensor.inference.significance import pvalue
from fstensor.plot.charts.forward import SMOOTH_STEPS, STEP_LABEL, ForwardPanel, Monitored
from fstensor.plot.common import palette
from fstensor.plot.common.labels import end_of, with_end_labels
from fstensor.plot.common.marks import Axis, Band, Chart, Line, Mark, Panel, Tag, size_among
from fstensor.plot.common.ranges import sampled
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import joined, percent, plain, power_text

LEVELS = (0.9, 0.95, 0.99)

_POWER_STEPS = 720


def envelope(
    scene: Scene,
    wanted: Any,
    lam: Any = None,
    levels: float | Sequence[float] = LEVELS,
    simultaneous: bool = False,
) -> Chart:
    monitored = Monitored(scene, wanted)
    shares = _checked_levels(levels)
    if "unit" in monitored.dims:
        raise InputError(
            f"{monitored.name!r} is given per unit, and has no single envelope. Draw it with plot.trajectory."
        )
    hypotheses = scene.chosen(lam)
    facets = monitored.facets(monitored.dims, len(hypotheses))
    replicates = envelopes.replicate_count(scene.state, monitored.name)
    source = f"{replicates:,} simulations" if replicates else "closed form"
    edges = [_edges(share, monitored.tail) for share in shares]
    probabilities = [0.5, *np.ravel(edges)]
    steps = sampled(len(monitored.m), SMOOTH_STEPS)
    theory = monitored.reference(probabilities, steps) if replicates else None
    panels = []
    for h, values in zip(hypotheses, monitored.read(hypotheses), strict=True):
        test = pvalue(_at_lam(monitored.at(None), h), wanted) if simultaneous else None
        m, quantiles = simulated_quantiles(monitored, h, probabilities)
        quantiles = np.moveaxis(quantiles, (0, 1), (-2, -1))
        for index, title in facets:
            plot = ForwardPanel(monitored, f"{scene.title(h, title)}; {source}")
            _add_bands(plot, m, quantiles[index], shares, monitored.tail)
            if theory is not None:
                _add_theory(plot, m, theory[1:3], shares[0], monitored.tail)
            if test is not None:
                _add_simultaneous(plot, test, monitored.m, steps, index)
            group = index[0] if monitored.dims == ("group",) else None
            plot.curve(h, values[:, *index], scene.colour(h), "observed", labelled=False, group=group)
            panels.append(plot.panel(size_among(len(facets) * len(hypotheses))))
    return Chart.of(panels)


def simulated_quantiles(monitored: Monitored, hypothesis: int, levels: list[float]) -> tuple[Array, Array]:
    """Steps, and quantiles (level, m, own dimensions). Without replicates they are the closed form's."""
    steps = sampled(len(monitored.m), SMOOTH_STEPS)
    quantiles = envelopes.envelope(_at_lam(monitored.at(steps), hypothesis), monitored.wanted, levels)
    return monitored.m[steps], quantiles.transpose("quantile", "m", *monitored.dims).values


def _at_lam(ds: xr.Dataset, hypothesis: int) -> xr.Dataset:
    return ds.isel(lam=hypothesis) if "lam" in ds.dims else ds


def _checked_levels(levels: Any) -> list[float]:
    """The share that each envelope holds, widest first."""
    shares = list(levels) if isinstance(levels, list | tuple | np.ndarray) else [levels]
    if not shares or not all(isinstance(share, float) and 0.5 < share < 1 for share in shares):
        raise InputError(f"levels takes numbers between 0.5 and 1, such as 0.95, not {levels!r}.")
    return sorted(set(shares), reverse=True)


def _edges(share: float, tail: str) -> tuple[float, float]:
    """The probabilities at an envelope's edges. In a one-sided test each edge leaves out 1 − share."""
    return ((1 - share) / 2, (1 + share) / 2) if tail == "both" else (1 - share, share)


def _add_bands(plot: ForwardPanel, m: Array, quantiles: Array, shares: list[float], tail: str) -> None:
    """Add the envelopes. `quantiles` has the median, then the low and high edge of each share."""
    for share, low, high in zip(shares, quantiles[1::2], quantiles[2::2], strict=True):
        plot.band(m, low, high, "Envelope", percent(share), labelled=tail != "lower")
        if tail == "lower":
            plot.guide(m, low, "Edge", percent(1 - share))
    plot.guide(m, quantiles[0], "Median", "median")


def _add_theory(plot: ForwardPanel, m: Array, limits: Array, share: float, tail: str) -> None:
    """Add the limits of the reference distribution, to set beside the simulated ones."""
    low, high = limits
    for number, limit in enumerate({"both": [high, low], "upper": [high], "lower": [low]}[tail]):
        plot.guide(m, limit, "Reference", f"theory {percent(share)}", palette.INK, labelled=number == 0)


def _add_simultaneous(
    plot: ForwardPanel, test: xr.Dataset, m: Array, steps: Array, index: tuple[int, ...]
) -> None:
    """Add the band for the whole curve, and its p-value to the title."""
    for edge in ("lower", "upper"):
        limit = test[edge].values[steps, *index]
        if np.isfinite(limit).any():
            name = f"overall {percent(test.attrs['level'])}"
            plot.guide(m[steps], limit, "Simultaneous", name, palette.SERIES[4])
    plot.title += f"; overall p = {float(test['overall']):.2g}"


def power(scene: Scene, wanted: Any, null: xr.Dataset, lam: Any = None, level: float = 0.05) -> Chart:
    """The rejection rate of each λ against the subset size, within two Monte Carlo errors."""
    monitored = Monitored(scene, wanted)
    hypotheses = scene.hypotheses(lam)
    if "unit" in monitored.dims:
        raise InputError(f"{monitored.name!r} is given per unit, and has no single curve of power.")
    facets = monitored.facets(monitored.dims, 1)
    steps = sampled(len(monitored.m), _POWER_STEPS)
    m = monitored.m[steps]
    ds = monitored.at(steps)
    if "lam" in ds.dims and lam is not None:
        ds = ds.isel(lam=hypotheses)
    rates = rejection_rate(ds, wanted, null, level)
    dims = ("lam", "m", *monitored.dims)
    share = rates["pointwise"].variable.set_dims(dims).values
    error = rates["pointwise_se"].variable.set_dims(dims).values
    nominal = np.full(len(m), level)
    panels = []
    for index, title in facets:
        bands: list[Mark] = []
        lines: list[Mark] = [Line(m, nominal, palette.GREY, "Level", percent(level), width=1.0, dashed=True)]
        tags: list[Tag] = []
        for h, y, se in zip(hypotheses, share[..., *index], error[..., *index], strict=True):
            name = scene.lam_text(h)
            colour = scene.colour(h)
            bands.append(Band(m, np.maximum(y - 2 * se, 0), np.minimum(y + 2 * se, 1), colour, "Error", name))
            lines.append(Line(m, y, colour, "Power", name))
            tags += end_of(m, y, name, colour)
        tags += end_of(m, nominal, f"level {percent(level)}", palette.GREY)
        heading = joined(monitored.label, title, _departure_from_null(scene))
        panel = Panel(
            f"{heading}; {rates.attrs['replicates']:,} simulations",
            Axis("m", STEP_LABEL, (float(m[0]), float(m[-1]))),
            Axis("rejected", "Share of samples rejected", (-0.02, 1.03)),
            bands + lines,
            size_among(len(facets)),
        )
        panels.append(with_end_labels(panel, tags))
    return Chart.of(panels)


def _departure_from_null(scene: Scene) -> str:
    """How the samples depart from the null."""
    attrs = scene.state.ds.attrs
    true_lam = true_lam_of(attrs)
    parts = []
    if true_lam is not None:
        names = [name for name, power in scene.state.model.named_lam.items() if (power,) == true_lam]
        parts.append(f"true {names[0]}" if names else f"true λ = {power_text(np.array(true_lam))}")
    if "simulation_errors" in attrs:
        name = str(attrs.get("errors_name", ""))
        parts.append(f"errors {plain(name)}" if name.isidentifier() else "other errors")
    return ", ".join(parts)
