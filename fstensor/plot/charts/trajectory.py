"""Any monitored variable along the search, and the fan plot."""

from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.errors import InputError
from fstensor.plot import palette
from fstensor.plot.charts.envelope import simulated_quantiles
from fstensor.plot.charts.forward import Forward
from fstensor.plot.charts.units import unit_panels
from fstensor.plot.marks import Chart, Panel, size_among
from fstensor.plot.monitored import Monitored
from fstensor.plot.ranges import sampled
from fstensor.plot.scene import Scene
from fstensor.plot.text import plain, power_text

_MOST_NAMED, _BUNDLE_STEPS = 12, 200
_LIMITS = {"both": [0.005, 0.995], "upper": [0.99], "lower": [0.01]}


def trajectory(scene: Scene, wanted: Any, lam: Any = None, units: Any = None) -> Chart:
    found = Monitored(scene, wanted)
    if "unit" in found.dims:
        return Chart.of(unit_panels(found, scene.chosen(lam), units))
    if units is not None:
        raise InputError(f"units= picks out units, but {found.name!r} is not given per unit.")
    if found.dims:
        return Chart.of(own_panels(found, scene.chosen(lam)))
    return Chart.of(lam_panels(found, scene.hypotheses(lam)))


def fan(scene: Scene, lam: Any = None, simulated: bool = False) -> Chart:
    state = scene.state
    if simulated and not state.values("simulated").any():
        raise InputError("simulated=True needs simulated replicates. Call ds.fs.simulate(1000) first.")
    if (name := state.model.figures.test) is None:
        raise InputError(
            state.model.missing or f"The model {state.model.name!r} has no test of λ, and so no fan plot."
        )
    name = "glr_signed_root" if state.varied else name
    if state.varied and name in scene.ds and scene.ds[name].attrs.get("monitor_options") != "{}":
        scene = Scene(scene.ds.fs.monitor("glr"))  # with free= or common=, it tested other responses
    return Chart.of(lam_panels(Monitored(scene, name), scene.hypotheses(lam), simulated))


def lam_panels(found: Monitored, hypotheses: list[int], simulated: bool = False) -> list[Panel]:
    """A curve for each λ; under fs.around, a panel for each response that is varied."""
    scene = found.scene
    values = dict(zip(hypotheses, found.read(hypotheses), strict=True))
    together: dict[str, list[int]] = {}
    for h in values:
        together.setdefault(plain(scene.state.varied[h]) if scene.state.varied else "", []).append(h)
    panels = []
    for response, members in together.items():
        plot = Forward(found)
        plot.reference()
        for h in members if simulated else ():
            m, limits = simulated_quantiles(found, h, _LIMITS[found.attrs.get("tail", "both")])
            for limit in limits:
                plot.guide(m, limit, "Envelope", _name(scene, h), scene.colour(h), labelled=False)
        for h in members:
            plot.curve(h, values[h], scene.colour(h), _name(scene, h))
        title = scene.title(None, response, "dashed: simulated 99% limits" * simulated)
        panels.append(plot.panel(title, size_among(len(together))))
    return panels


def own_panels(found: Monitored, hypotheses: list[int], size: tuple[int, int] | None = None) -> list[Panel]:
    """A curve for each term, response or group, and a panel for each λ and each label of what remains."""
    scene, facets = found.scene, found.facets(found.dims[1:], len(hypotheses))
    panels = []
    for h, values in zip(hypotheses, found.read(hypotheses), strict=True):
        for index, title in facets:
            plot = Forward(found)
            plot.reference()
            _add_own_curves(plot, found, h, values[:, :, *index].T)
            panels.append(
                plot.panel(scene.title(h, title), size or size_among(len(facets) * len(hypotheses)))
            )
    return panels


def _add_own_curves(plot: Forward, found: Monitored, hypothesis: int, curves: Array) -> None:
    """Of very many, as a factor gives, those that end farthest from 0 are named."""
    names, order = found.labels(found.dims[0]), np.argsort(-np.abs(curves[:, -1]), kind="stable")
    if len(order) > _MOST_NAMED:
        steps = sampled(len(found.m), _BUNDLE_STEPS)
        plot.bundle(found.m[steps], curves[order[_MOST_NAMED:]][:, steps], "Others")
    for number, j in enumerate(np.sort(order[:_MOST_NAMED])):
        plot.curve(hypothesis, curves[j], palette.series(number), names[j])


def _name(scene: Scene, hypothesis: int) -> str:
    if scene.state.model.named_lam:
        return scene.lam_text(hypothesis)
    power = scene.varied_power(hypothesis)
    return "λ = " * (len(power) == 1) + power_text(power)
