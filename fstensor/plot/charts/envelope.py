"""One curve against its null distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.errors import InputError
from fstensor.inference import envelopes
from fstensor.inference.significance import pvalue
from fstensor.plot import palette
from fstensor.plot.charts.forward import SMOOTH_STEPS, Forward
from fstensor.plot.marks import Chart, size_among
from fstensor.plot.monitored import Monitored
from fstensor.plot.ranges import sampled
from fstensor.plot.scene import Scene
from fstensor.plot.text import percent

LEVELS = (0.9, 0.95, 0.99)


def envelope(
    scene: Scene,
    wanted: Any,
    lam: Any = None,
    levels: float | Sequence[float] = LEVELS,
    simultaneous: bool = False,
) -> Chart:
    found, shares = Monitored(scene, wanted), _checked(levels)
    if "unit" in found.dims:
        raise InputError(
            f"{found.name!r} is given per unit, and has no single envelope. Draw it with plot.trajectory."
        )
    hypotheses = scene.chosen(lam)
    facets = found.facets(found.dims, len(hypotheses))
    replicates = int(scene.state.values("simulated").sum())
    source = f"{replicates:,} simulations" if replicates else "closed form"
    edges = [_edges(share, found.attrs.get("tail", "both")) for share in shares]
    probabilities = [0.5, *np.ravel(edges)]
    steps = sampled(len(found.m), SMOOTH_STEPS)
    theory = found.reference(probabilities, steps) if replicates else None
    panels = []
    for h, values in zip(hypotheses, found.read(hypotheses), strict=True):
        test = pvalue(_at_lam(found.at(None), h), wanted) if simultaneous else None
        m, quantiles = simulated_quantiles(found, h, probabilities)
        for index, title in facets:
            plot = Forward(found)
            _add_bands(
                plot,
                m,
                np.moveaxis(quantiles, (0, 1), (-2, -1))[index],
                shares,
                found.attrs.get("tail", "both"),
            )
            if theory is not None:
                _add_theory(plot, m, theory[1:3], shares[0], found.attrs.get("tail", "both"))
            verdict = "" if test is None else _add_simultaneous(plot, test, found.m, steps, index)
            plot.curve(h, values[:, *index], scene.colour(h), "observed", labelled=False)
            heading = f"{scene.title(h, title)}; {source}{verdict}"
            panels.append(plot.panel(heading, size_among(len(facets) * len(hypotheses))))
    return Chart.of(panels)


def simulated_quantiles(found: Monitored, hypothesis: int, levels: list[float]) -> tuple[Array, Array]:
    """Steps, and quantiles (level, m, own dimensions). Without replicates they are the closed form's."""
    steps = sampled(len(found.m), SMOOTH_STEPS)
    quantiles = envelopes.envelope(_at_lam(found.at(steps), hypothesis), found.wanted, levels)
    return found.m[steps], quantiles.transpose("quantile", "m", *found.dims).values


def _at_lam(ds: xr.Dataset, hypothesis: int) -> xr.Dataset:
    return ds.isel(lam=hypothesis) if "lam" in ds.dims else ds


def _checked(levels: Any) -> list[float]:
    """Widest first."""
    shares = list(levels) if isinstance(levels, list | tuple | np.ndarray) else [levels]
    if not shares or not all(isinstance(share, float) and 0.5 < share < 1 for share in shares):
        raise InputError(f"levels takes numbers between 0.5 and 1, such as 0.95, not {levels!r}.")
    return sorted(set(shares), reverse=True)


def _edges(share: float, tail: str) -> tuple[float, float]:
    """A one-sided test reads one edge, so that edge alone leaves out 1 − share."""
    return ((1 - share) / 2, (1 + share) / 2) if tail == "both" else (1 - share, share)


def _add_bands(plot: Forward, m: Array, quantiles: Array, shares: list[float], tail: str) -> None:
    for share, low, high in zip(shares, quantiles[1::2], quantiles[2::2], strict=True):
        plot.band(m, low, high, "Envelope", percent(share), labelled=tail != "lower")
        if tail == "lower":
            plot.guide(m, low, "Edge", percent(1 - share))
    plot.guide(m, quantiles[0], "Median", "median")


def _add_theory(plot: Forward, m: Array, limits: Array, share: float, tail: str) -> None:
    for number, limit in enumerate({"both": limits[::-1], "upper": limits[1:], "lower": limits[:1]}[tail]):
        plot.guide(m, limit, "Reference", f"theory {percent(share)}", palette.INK, labelled=number == 0)


def _add_simultaneous(plot: Forward, test: xr.Dataset, m: Array, steps: Array, index: tuple[int, ...]) -> str:
    for edge in ("lower", "upper"):
        limit = test[edge].values[steps, *index]
        if np.isfinite(limit).any():
            name = f"overall {percent(test.attrs['level'])}"
            plot.guide(m[steps], limit, "Simultaneous", name, palette.SERIES[4])
    return f"; overall p = {float(test['overall']):.2g}"
