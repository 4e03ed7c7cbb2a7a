"""The power of a test against the subset size."""

from typing import Any

import numpy as np
import xarray as xr

from fstensor.dataset.simulation import true_lam_of
from fstensor.errors import InputError
from fstensor.inference.power import rejection_rate
from fstensor.plot import palette
from fstensor.plot.charts.forward import STEP_LABEL
from fstensor.plot.labels import Tag, end_of, with_end_labels
from fstensor.plot.marks import Axis, Band, Chart, Line, Mark, Panel, size_among
from fstensor.plot.monitored import Monitored
from fstensor.plot.ranges import sampled
from fstensor.plot.scene import Scene
from fstensor.plot.text import percent, plain, power_text

_MOST_STEPS = 720


def power(scene: Scene, wanted: Any, null: xr.Dataset, lam: Any = None, level: float = 0.05) -> Chart:
    """A curve for each λ, within two Monte Carlo errors."""
    found, hypotheses = Monitored(scene, wanted), scene.hypotheses(lam)
    if "unit" in found.dims:
        raise InputError(f"{found.name!r} is given per unit, and has no single curve of power.")
    facets, steps = found.facets(found.dims, 1), sampled(len(found.m), _MOST_STEPS)
    ds, m = found.at(steps), found.m[steps]
    ds = ds.isel(lam=hypotheses) if "lam" in ds.dims and lam is not None else ds
    rates = rejection_rate(ds, wanted, null, level)
    share, error = (
        rates[key].variable.set_dims(("lam", "m", *found.dims)).values
        for key in ("pointwise", "pointwise_se")
    )
    panels = []
    for index, title in facets:
        bands: list[Mark] = []
        lines: list[Mark] = [
            Line(m, np.full(len(m), level), palette.GREY, "Level", percent(level), 1.0, True)
        ]
        tags: list[Tag] = []
        for h, y, se in zip(hypotheses, share[..., *index], error[..., *index], strict=True):
            name, colour = scene.lam_text(h), scene.colour(h)
            bands.append(Band(m, np.maximum(y - 2 * se, 0), np.minimum(y + 2 * se, 1), colour, "Error", name))
            lines.append(Line(m, y, colour, "Power", name))
            tags += end_of(m, y, name, colour)
        tags += end_of(m, np.full(len(m), level), f"level {percent(level)}", palette.GREY)
        heading = ", ".join(filter(None, [found.label, title, _drawn(scene)]))
        panel = Panel(
            f"{heading}; {rates.attrs['replicates']:,} simulations",
            Axis("m", STEP_LABEL, (float(m[0]), float(m[-1]))),
            Axis("rejected", "Share of samples rejected", (-0.02, 1.03)),
            bands + lines,
            size_among(len(facets)),
        )
        panels.append(with_end_labels(panel, tags))
    return Chart.of(panels)


def _drawn(scene: Scene) -> str:
    """How the samples depart from the null."""
    attrs, parts = scene.state.ds.attrs, []
    if (true_lam := true_lam_of(attrs)) is not None:
        names = [name for name, power in scene.state.model.named_lam.items() if (power,) == true_lam]
        parts.append(f"true {names[0]}" if names else f"true λ = {power_text(np.array(true_lam))}")
    if "simulation_errors" in attrs:
        name = str(attrs.get("errors_name", ""))
        parts.append(f"errors {plain(name)}" if name.isidentifier() else "other errors")
    return ", ".join(parts)
