"""The figures of `fs.compare`: those of each search, side by side."""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.comparison import facts
from fstensor.dataset.schema import SLICEABLE, State
from fstensor.errors import InputError, listed
from fstensor.plot.charts.forward import ForwardPanel
from fstensor.plot.charts.trajectory import chart_of, trajectory_plots
from fstensor.plot.common import palette
from fstensor.plot.common.marks import Chart
from fstensor.plot.common.ranges import span
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain
from fstensor.plugin.model import Model
from fstensor.plugin.models import list_models


class _Results(State):
    """As much of a State as the labels of one search in a comparison give. It has no data and no record."""

    def __init__(self, ds: xr.Dataset) -> None:
        self.ds = ds
        self.attrs = ds.attrs
        self.model = list_models().get(ds.attrs["model"], Model)
        self.n = int(ds.attrs["n_units"])
        self.responses = ()

    @cached_property
    def power(self) -> Array:
        """From labels such as 0.5, "1,0", "K=0" and "logit"; NaN for those that the user made up."""
        labels = self.values("lam").tolist()
        with contextlib.suppress(ValueError):
            texts = [str(self.model.named_lam.get(label, label)).rpartition("=")[2] for label in labels]
            return np.array([text.split(",") for text in texts], dtype=np.float64)
        return np.full((len(labels), 1), np.nan)

    def require_whole(self, *dims: str) -> None:
        """Any slice of results can be drawn."""


class ComparedScene(Scene):
    """One search of a comparison, with its own steps and λ, and the units of them all."""

    reader = _Results

    def __init__(self, ds: xr.Dataset, name: Any, attrs: dict[str, Any]) -> None:
        ds = ds.isel(m=ds["m"].values <= attrs["n_units"]) if "m" in ds.dims else ds
        if "entry_step" in ds and "lam" in ds.dims:
            ds = ds.isel(lam=ds["entry_step"].notnull().any(set(ds["entry_step"].dims) - {"lam"}).values)
        ds = ds.copy()
        ds.attrs = attrs
        self.name = plain(name)
        super().__init__(ds)

    @cached_property
    def focus(self) -> int:
        """With no answer to go by, the λ that is nearest to 1."""
        return self.state.nearest_lam(1.0)

    def variable(self, ds: xr.Dataset, wanted: Any) -> tuple[str, xr.Variable]:
        held = [str(name) for name in ds.data_vars if "monitor" in ds[name].attrs]
        name = getattr(wanted, "name", wanted)
        if name not in held:
            raise InputError(
                f"The comparison has no {name!r}; it has {listed(map(repr, held)) or 'no monitor'}. "
                "Add the monitor to every search before fs.compare."
            )
        stored = ds.variables[name]
        whole = stored.set_dims(
            ("lam", "m", *(dim for dim in stored.dims if dim not in SLICEABLE), "replicate")
        )
        whole.attrs = dict(stored.attrs)
        return name, whole

    def colour(self, hypothesis: int) -> str:
        is_made_up = np.isnan(self.state.power[hypothesis]).any()
        return palette.series(hypothesis) if is_made_up else super().colour(hypothesis)

    def title(self, hypothesis: int | None, *parts: str) -> str:
        return super().title(hypothesis, self.name, *parts)

    def record(self, hypothesis: int) -> tuple[Array, Array]:
        raise InputError("A comparison holds no record of who joined and left.")

    def last_to_join(self, hypothesis: int, count: int) -> Array:
        entry = self.state.values("entry_step")[hypothesis, :, self.state.find_replicate(self.replicate)]
        return np.argsort(-entry, kind="stable")[:count]


def scenes(ds: xr.Dataset) -> list[ComparedScene]:
    """One for each search. A λ has the same colour in all."""
    searches = facts(ds)
    if searches.empty:
        raise InputError("There is nothing to draw: all of 'search' has been sliced away.")
    each = [
        ComparedScene(ds.isel(search=number, missing_dims="ignore"), name, row.to_dict())
        for number, (name, row) in enumerate(searches.iterrows())
    ]
    powers = [power for scene in each for power in scene.powers if not np.isnan(power).any()]
    for scene in each:
        scene.powers = powers
    return each


def fan(compared: list[ComparedScene], lam: Any = None) -> Chart:
    tests = [scene.ds.attrs["lam_test"] for scene in compared]
    if untested := [repr(scene.name) for scene, test in zip(compared, tests, strict=True) if not test]:
        raise InputError(f"The model of {listed(untested)} has no test of λ, and so no fan plot.")
    pairs = zip(compared, tests, strict=True)
    return _on_one_scale([plot for scene, test in pairs for plot in trajectory_plots(scene, test, lam)])


def trajectory(compared: list[ComparedScene], wanted: Any, lam: Any = None, units: Any = None) -> Chart:
    return _on_one_scale([plot for scene in compared for plot in trajectory_plots(scene, wanted, lam, units)])


def _on_one_scale(plots: list[ForwardPanel]) -> Chart:
    return chart_of(plots, span([np.array(plot.limits()) for plot in plots], 0.0))
