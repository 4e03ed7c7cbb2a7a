"""The Dataset's variables, and the reading of a Dataset, sliced or not, back into the engine's terms."""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset import checksums
from fstensor.errors import InputError, listed
from fstensor.forward.problem import Groups, Problem
from fstensor.forward.starts.start import Start
from fstensor.plugin import models
from fstensor.plugin.contract import Setup
from fstensor.plugin.model import Model

FORMAT_VERSION = 2
FORMAT_ATTR = "fstensor_format_version"
SWEEP_ATTR = "fstensor_sweep"

# The dimensions along which a Dataset may be sliced without losing anything that methods need.
SLICEABLE = ("lam", "m", "replicate")

# name: (dimensions, long name)
SCHEMA: dict[str, tuple[tuple[str, ...], str]] = {
    "lam": (("lam",), "λ"),
    "m": (("m",), "Subset size m"),
    "unit": (("unit",), "Unit"),
    "replicate": (("replicate",), "Replicate"),
    "response": (("response",), "Response"),
    "term": (("term",), "Term"),
    "group": (("group",), "Group"),
    "simulated": (("replicate",), "Simulated under the null"),
    "own_seed": (("replicate",), "Seed with which the replicate was made"),
    "own_number": (("replicate",), "Its number under that seed"),
    "row": (("unit",), "Position among the units searched, from 0"),
    "in_subset": (("lam", "m", "unit", "replicate"), "In the subset"),
    "entry_step": (("lam", "unit", "replicate"), "Step at which the unit last joined"),
    "y": (("unit", "response"), "Observed response"),
    "X": (("unit", "term"), "Design matrix"),
    "weights": (("unit",), "Weight"),
    "power": (("lam", "response"), "λ under test"),
    "search_power": (("lam", "response"), "λ on whose scale the units are ordered"),
    "varied": (("lam",), "The response whose λ is varied"),
    "events": (("lam", "replicate", "event"), "Record: row + 1 joins, −(row + 1) leaves, 0 pads"),
    "schedule": (("step",), "Subset sizes that the search visits"),
    "unit_group": (("unit",), "The unit's group"),
    "prior": (("group",), "Prior probability"),
    "y_replicate": (("lam", "replicate", "unit", "response"), "Response of each replicate"),
    "redraws": (("lam", "replicate"), "Simulated values that had no inverse and were drawn again"),
    "record_origin": (("lam", "replicate"), "Checksum of the data and settings of the search"),
    "record_checksum": (("lam", "replicate"), "Checksum of the record, its responses and its λ"),
}

# The problems that lazy variables hold. Another of the same data need not scale and factor them again.
_IN_USE: WeakValueDictionary[tuple[Any, ...], Problem] = WeakValueDictionary()

_GAPS = "The Dataset has labels of {!r} that were never searched, as after reindex. Select the others."

_OF_REPLICATES = ("replicate", "simulated", "own_seed", "own_number")


def variable(name: str, data: Any) -> xr.Variable:
    dims, long_name = SCHEMA[name]
    # xarray would look through these names for dates, which takes long.
    return xr.Variable(dims, data, {"long_name": long_name}, fastpath=name in ("response", "term"))


def column_variable(role: str) -> tuple[str, tuple[str, str]]:
    """The name and the dimensions of one of a model's further inputs."""
    return f"model_{role}", ("unit", f"{role}_column")


def event_dtype(n: int) -> type[np.signedinteger]:
    return np.int16 if n < 32_000 else np.int32


def event_room(n: int, longest: int) -> int:
    """Searches of the same data mostly get the same room, which lets xarray join them."""
    room = 2 * n + 16
    while room < longest:
        room *= 2
    return room


def search_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """A sweep's cell has its values as attributes, and these may have taken the place of the search's."""
    cell = json.loads(attrs[SWEEP_ATTR])
    return {key: attrs[key] for key in attrs if key not in (*cell["keys"], SWEEP_ATTR)} | cell["displaced"]


class State:
    """A Dataset as the engine sees it. Asking for what was sliced away raises an error that names it."""

    def __init__(self, ds: xr.Dataset, posed: Problem | None = None) -> None:
        """`posed` is the problem from which the Dataset has just been made."""
        if SWEEP_ATTR in ds.attrs:
            ds = ds.copy()
            ds.attrs = search_attrs(ds.attrs)
        if "model" not in ds.attrs or "n_units" not in ds.attrs:
            raise InputError(
                "This Dataset does not come from fs.search, or an operation has dropped its attributes "
                "(xr.set_options(keep_attrs=True) keeps them)."
            )
        self.ds, self._posed = ds, posed
        self.model: type[Model] = models.stored(ds.attrs)
        self.n = int(ds.attrs["n_units"])

    def data(self, name: str, dims: tuple[str, ...] | None = None) -> Any:
        """A variable's array, lazy or not, with the schema's dimensions even where a label was selected."""
        dims = dims or SCHEMA[name][0]
        if name not in self.ds.variables:
            raise InputError(f"This needs {name!r}, which has been dropped from the Dataset.")
        found = self.ds.variables[name]
        if extra := set(found.dims) - set(dims):
            raise InputError(
                f"This needs {name!r} as the search made it, but it has gained {listed(extra)}. To join "
                'searches, use fs.concat, or give xr.concat data_vars="minimal".'
            )
        if lost := [dim for dim in dims if dim not in found.dims and self.ds.sizes.get(dim, 1) != 1]:
            raise InputError(f"This needs {name!r} as the search made it, but it has lost {listed(lost)}.")
        return (found if found.dims == dims else found.set_dims(dims)).data

    def values(self, name: str, dims: tuple[str, ...] | None = None) -> Array:
        values = np.asarray(self.data(name, dims))
        if name == "simulated" and values.dtype != np.bool_:
            if not np.isin(values, (0, 1)).all():
                raise InputError(_GAPS.format("replicate"))
            return values.astype(np.bool_)
        return values

    def _numbers(self, name: str, dims: tuple[str, ...] | None = None) -> Array:
        if (values := self.values(name, dims)).dtype.kind not in "fiub":
            raise checksums.Edited(f"{name!r} has been changed since the search, and holds no numbers.")
        return values.astype(np.float64, order="C", copy=False)

    def as_sliced(self, found: xr.Variable) -> xr.Variable:
        """Without the dimensions of which the Dataset has selected a single label."""
        selected = {dim: 0 for dim in found.dims if dim not in self.ds.dims}
        return found.isel(selected) if selected else found

    def require_whole(self, *dims: str) -> None:
        for dim in dims:
            whole = int(self.ds.attrs[f"n_{'terms' if dim == 'group' else dim + 's'}"])
            if (held := self.ds.sizes.get(dim, 1)) != whole:
                raise InputError(
                    f"This needs all {whole:,} {dim}s, but the Dataset has been sliced along {dim!r} "
                    f"to {held:,}. Call the method first and select {dim}s afterwards."
                )
        if "unit" in dims and (self.values("row") != np.arange(self.n)).any():
            raise InputError('This needs the units in their first order: restore it with ds.sortby("row").')

    @cached_property
    def problem(self) -> Problem:
        """The data and the settings, which are checked to be those that the records were searched on."""
        arrays, attrs, groups = self._arrays, self.ds.attrs, None
        checksums.require_inputs(self.inputs, attrs)
        if "record_origin" in self.ds.variables:
            origins, simulated = self.values("record_origin"), self.values("simulated")
            checksums.require_origins(self.inputs, self._labels, origins, simulated)
        if self.group_labels:
            pooled, balanced = attrs["covariance"] == "pooled", bool(attrs["balance"])
            groups = Groups(arrays["unit_group"], pooled, balanced, arrays["prior"])
        problem = Problem(
            arrays["y"],
            arrays["X"],
            attrs["family"],
            groups,
            weights=arrays.get("weights"),
            columns={role: arrays[column_variable(role)[0]] for role in self._roles},
            options=json.loads(attrs.get("model_options", "{}")),
            plain=bool(attrs.get("plain_power")),
            model=self.model,
        )
        # The identity of the arrays says whose they are, and their checksums that they are as they were.
        key = id(problem.y), id(problem.X), id(problem.weights), *self.inputs.values()
        earlier = _IN_USE.setdefault(key, problem)
        problem.learn_from(self._posed or earlier)
        return problem

    @cached_property
    def inputs(self) -> dict[str, str]:
        """A checksum of each variable and attribute that the model reads."""
        return checksums.of_inputs(self._arrays | {"schedule": self.steps}, self.ds.attrs)

    @cached_property
    def _roles(self) -> list[str]:
        return list(json.loads(self.ds.attrs.get("model_columns", "[]")))

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        self.require_whole("unit", "response", "term")
        arrays = {"y": self._numbers("y"), "X": self._numbers("X")}
        if self.group_labels:
            self.require_whole("group")
            arrays["unit_group"] = pd.Index(self.group_labels).get_indexer(self.values("unit_group"))
            arrays["prior"] = self._numbers("prior")
        if self.ds.attrs.get("weighted"):
            arrays["weights"] = self._numbers("weights")
        return arrays | {name: self._numbers(name, dims) for name, dims in map(column_variable, self._roles)}

    @cached_property
    def bound(self) -> Model:
        """The model with its data."""
        return self.model(self.problem)

    def require(self, what: str, *abilities: str, instead: str = "") -> None:
        """Raise unless the model has one of these abilities."""
        if self.model.missing:
            raise InputError(self.model.missing)
        if not any(map(self.model.can, abilities)):
            able = [name for name, kind in models.list_models().items() if any(map(kind.can, abilities))]
            message = f"{what} applies to {listed(able)} searches, and this one is {self.model.name}."
            raise InputError(f"{message} {instead}".strip())

    @cached_property
    def steps(self) -> Array:
        steps = self.values("schedule").astype(np.int64)
        whole = len(steps) == self.ds.attrs["n_steps"] and steps[-1] == self.n and (np.diff(steps) > 0).all()
        if not whole:
            raise InputError(
                "This needs the whole 'schedule', but it has been sliced along 'step'. Slice along 'm'."
            )
        return steps

    @cached_property
    def m(self) -> Array:
        if not (np.array_equal(m := self.values("m"), self.steps) or np.isin(m, self.steps).all()):
            raise InputError("The labels of 'm' are no longer the steps of the search.")
        return m.astype(np.int64)

    @cached_property
    def power(self) -> Array:
        power = np.array(self._numbers("power"), order="C")
        if np.isnan(power).any():
            raise InputError(_GAPS.format("lam"))
        if power.shape[1] == self.ds.attrs["n_responses"]:
            for label, row in zip(self._labels, power, strict=True):
                _require_true_label(self.model.named_lam.get(label, label), row, self.responses)
        return power

    @property
    def _labels(self) -> list[Any]:
        """Those of `lam`, which a selection with drop=True has removed."""
        return (
            list(self.values("lam").tolist())
            if "lam" in self.ds.variables
            else ["?"] * len(self.data("power"))
        )

    @cached_property
    def search_power(self) -> Array:
        return np.array(self._numbers("search_power"), order="C")

    @cached_property
    def units(self) -> pd.Index:
        self.require_whole("unit")
        return self.ds.indexes["unit"]

    @cached_property
    def responses(self) -> tuple[str, ...]:
        return tuple(self.values("response").tolist())

    @cached_property
    def group_labels(self) -> tuple[Any, ...]:
        return tuple(self.values("group").tolist()) if "covariance" in self.ds.attrs else ()

    @cached_property
    def varied(self) -> tuple[str, ...]:
        return tuple(self.values("varied").tolist()) if "varied" in self.ds.variables else ()

    @cached_property
    def setup(self) -> Setup:
        takes_all = self.problem.family == "yeo-johnson"
        positive = self.problem.y.min(axis=0) > 0
        transformable = tuple(name for j, name in enumerate(self.responses) if takes_all or positive[j])
        terms = tuple(self.values("term").tolist())
        return Setup(
            self.model.name,
            self.responses,
            terms,
            self.group_labels,
            self.power.copy(),
            self.varied,
            transformable if self.model.can("power") else (),
            self.model,
        )

    def robust_start(self, size: int | None = None) -> Start:
        """The search's own robust start, or the model's default where it had none."""
        attrs = self.ds.attrs
        kind = attrs["start"] if attrs["start"] not in ("given", "random") else self.model.starts[0]
        size = self.model.usual_start(self.problem) if size is None else size
        return Start(self.problem, kind, size, int(attrs["n_subsets"]), int(attrs["seed"]), refine=True)

    def find_lam(self, lam: Any = None) -> list[int]:
        """Positions of a label, a vector, a mapping by response or a list of them; all if None."""
        if lam is None:
            return list(range(len(self.power)))
        if isinstance(lam, xr.DataArray | np.ndarray):
            lam = np.asarray(lam).tolist()
        labels, v = self.values("lam").tolist(), self.power.shape[1]
        if isinstance(lam, Mapping) and set(lam) == set(self.responses):
            lam = [lam[name] for name in self.responses]
        if isinstance(lam, list | tuple) and (v == 1 or not all(map(_is_number, lam))):
            return [position for one in lam for position in self.find_lam(one)]
        if isinstance(lam, str) and lam in labels:
            return [labels.index(lam)]
        if _is_number(lam) or (isinstance(lam, list | tuple) and len(lam) == v):
            gaps = np.abs(self.power - np.asarray(lam)).max(axis=1)
            if gaps.size and gaps.min() < 1e-9:
                return [int(gaps.argmin())]
        raise InputError(f"The Dataset has no λ = {lam!r}; it has {listed(map(repr, labels))}.")

    def nearest_lam(self, lam: Any) -> int:
        power = self.model.named_lam[lam] if isinstance(lam, str) else np.asarray(lam)
        return int(np.abs(self.power - power).sum(axis=1).argmin())

    def one_lam(self, lam: Any = None) -> int:
        if len(found := self.find_lam(lam)) != 1:
            raise InputError(f"Choose one of {listed(map(repr, self.values('lam').tolist()))} with lam=.")
        return found[0]

    def find_replicate(self, replicate: int = 0) -> int:
        if not (found := np.flatnonzero(self.values("replicate") == replicate)).size:
            what = "replicate 0, the observed data" if replicate == 0 else f"replicate {replicate!r}"
            raise InputError(f"This needs {what}, which the Dataset does not have or has had sliced away.")
        return int(found[0])

    def find_step(self, m: Any = None) -> int:
        """The step `m`, checked; the last of the search if None."""
        if m is None:
            return self.n
        if isinstance(m, xr.DataArray | np.ndarray) and m.ndim == 0:
            m = m.item()
        if not _is_number(m) or m not in self.steps:
            near = (
                listed(np.sort(self.steps[np.argsort(np.abs(self.steps - m))[:2]])) if _is_number(m) else ""
            )
            raise InputError(
                f"The search has no step m = {m!r}. It runs from {self.steps[0]} to {self.n}"
                + (f", and the nearest are {near}." if near else ".")
            )
        return int(m)


def labelled(state: State, found: xr.Variable, name: str, **coords: Any) -> xr.DataArray:
    """With the Dataset's labels, and without the dimensions of which it has selected one label."""
    found = found.isel({dim: 0 for dim in found.dims if dim in SLICEABLE and dim not in state.ds.dims})
    kept = {
        key: coordinate.variable
        for key, coordinate in state.ds.coords.items()
        if set(coordinate.dims) <= set(found.dims) - set(coords) and key not in _OF_REPLICATES
    }
    return xr.DataArray(found, coords=kept | coords, name=name, attrs=found.attrs)


def _require_true_label(label: Any, power: Array, responses: tuple[str, ...]) -> None:
    """A label such as 0.5, "1,0" or "K=0" says what the power is. One that the user made up says nothing."""
    name, _, text = str(label).rpartition("=")
    try:
        said = np.array(text.split(","), dtype=np.float64)
    except ValueError:
        return
    meant = power[[one == name for one in responses]] if name else power
    said, meant = np.sort(said), np.sort(meant)  # the responses may have been reordered since
    if said.shape == meant.shape and not (abs(said - meant) <= 1e-9 + 1e-5 * abs(meant)).all():
        raise checksums.Edited(
            f"The label {label!r} of 'lam' no longer matches 'power', which is {listed(power)} there."
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating)
