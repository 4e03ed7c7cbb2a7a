"""The Dataset's variables, and `State`, which reads a Dataset, sliced or not, back into arrays."""

import json
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset import checksums
from fstensor.dataset.dask_internals import finest, guarded
from fstensor.dataset.hypotheses import POWER_TOLERANCE, Hypothesis
from fstensor.dataset.time_labels import units_of
from fstensor.errors import InputError, listed
from fstensor.forward.problem import Groups, Problem
from fstensor.forward.starts.start import Start
from fstensor.plugin import models
from fstensor.plugin.contract import Setup
from fstensor.plugin.model import Model
from fstensor.transforms.power import EXTENDED, Sides

FORMAT_VERSION = 3
FORMAT_ATTR = "fstensor_format_version"
SWEEP_ATTR = "fstensor_sweep"
COMPARISON_ATTR = "fstensor_comparison"
PILOT_ATTR = "pilot_estimates"
# The key of `ds.encoding` for what an archive says of itself: its title, notes, source and command.
DESCRIPTION = "fstensor_description"

# The dimensions along which a Dataset may be sliced without losing anything that methods need.
SLICEABLE = ("lam", "m", "replicate")

_CRC = "Built on CRC-32. It shows whether the Dataset has been edited."

# name: (dimensions, long name, comment). The comment says what the values are, and on what scale.
SCHEMA: dict[str, tuple[tuple[str, ...], str, str]] = {
    "lam": (("lam",), "λ", "Labels the searches: by the power of each response, or by the link."),
    "m": (("m",), "Subset size m", "The number of units that are fitted at a step of the search."),
    "unit": (("unit",), "Unit", "The label of the row in the table."),
    "replicate": (("replicate",), "Replicate", "0 is the observed data. Random starts and draws follow."),
    "response": (("response",), "Response", "As the formula writes it."),
    "term": (("term",), "Term", "A column of the design, or a parameter of a nonlinear model."),
    "group": (("group",), "Group", "The label of a group in the table."),
    "step": (("step",), "Position in the schedule", "From 0. It belongs to the record: select along m."),
    "simulated": (("replicate",), "Simulated, and not observed", "False for the observed data's searches."),
    "own_seed": (("replicate",), "Seed with which the replicate was made", "Before studies were joined."),
    "own_number": (("replicate",), "Its number under that seed", "Before studies were joined."),
    "row": (("unit",), "Position among the units searched, from 0", "The record names units by this."),
    "in_subset": (("lam", "m", "unit", "replicate"), "In the subset", "True if the step fits the unit."),
    "entry_step": (
        ("lam", "unit", "replicate"),
        "Step at which the unit last joined",
        "A subset size m. The unit is in every subset from there on, so the most remote have the largest.",
    ),
    "y": (("unit", "response"), "Observed response", "As the formula writes it, before any power λ."),
    "X": (
        ("unit", "term"),
        "Design matrix",
        "Each term as the formula writes it, neither centred nor scaled. Of a nonlinear model, the gradient.",
    ),
    "weights": (("unit",), "Weight", "Inversely proportional to the unit's variance, or a number of trials."),
    "power": (("lam", "response"), "λ under test", "A power of the response, or the number of a link."),
    "search_power": (
        ("lam", "response"),
        "λ on whose scale the units are ordered",
        "It differs from 'power' only under search_lam.",
    ),
    "power_negative": (
        ("lam", "response"),
        "λ under test for the negative values",
        "Under the extended Yeo–Johnson family, where 'power' is that of the positive values.",
    ),
    "search_power_negative": (
        ("lam", "response"),
        "λ of the negative values on whose scale the units are ordered",
        "It differs from 'power_negative' only under search_lam.",
    ),
    "varied": (("lam",), "The response whose λ is varied", "The others keep the base of fs.around."),
    "events": (
        ("lam", "replicate", "event"),
        "Record: row + 1 joins, −(row + 1) leaves, 0 pads",
        "The subset of step m is the state at which the running size first reaches m.",
    ),
    "schedule": (("step",), "Subset sizes that the search visits", "In units. 'm' may hold only some."),
    "schedule_refitted": (
        ("lam", "step"),
        "The model was fitted at this size of the schedule",
        "True or false. Replays read this, which stays whole when m is sliced.",
    ),
    "refitted": (("lam", "m"), "The model was fitted at this step", "False where a large search skipped it."),
    "unit_group": (("unit",), "The unit's group", "A label of 'group'."),
    "prior": (("group",), "Prior probability", "From 0 to 1."),
    "y_replicate": (("lam", "replicate", "unit", "response"), "Response of each replicate", "Scaled as 'y'."),
    "redraws": (
        ("lam", "replicate"),
        "Simulated values that had no inverse and were drawn again",
        "A count for each replicate.",
    ),
    "simulation_outlier": (
        ("lam", "unit"),
        "Left out, as an outlier, of the fit that is simulated",
        "True or false.",
    ),
    "record_origin": (("lam", "replicate"), "Checksum of the data and settings of the search", _CRC),
    "record_checksum": (("lam", "replicate"), "Checksum of the record, its responses and its λ", _CRC),
}
# Names that a Dataset has, or that its methods may give it.
RESERVED_NAMES = frozenset({*SCHEMA, "event", "quantile", "fs", "fstensor"})
# `ds.to_dataframe()` would cross every dimension with those of the record, so the display points elsewhere.
DISPLAY_ATTRS = {"dataframes": "use ds.fs.by_step() and ds.fs.by_unit()"}
# The methods' results that are Datasets have these variables, so no coordinate of theirs can be so named.
_RESULT_NAMES = ("outlier", "signal", "pointwise", "overall", "lower", "upper", "pointwise_se", "overall_se")

# The problems that lazy variables hold. Another of the same data need not scale and factor them again.
_PROBLEMS_IN_USE: WeakValueDictionary[tuple[Any, ...], Problem] = WeakValueDictionary()

_NEVER_SEARCHED = (
    "The Dataset has labels of {!r} that were never searched, as after reindex. Select the others."
)

REPLICATE_COORDS = ("replicate", "simulated", "own_seed", "own_number")
# The variables that are worked out from the record.
VIEWS = ("in_subset", "entry_step")


def variable(name: str, data: Any) -> xr.Variable:
    """The data with the dimensions and the attributes that the schema gives them."""
    # xarray would look through these names for dates, which takes long.
    return xr.Variable(SCHEMA[name][0], data, schema_attrs(name), fastpath=name in ("response", "term"))


def schema_attrs(name: str) -> dict[str, str]:
    _, long_name, comment = SCHEMA[name]
    return {"long_name": long_name, "comment": comment}


def is_netcdf_name(name: object) -> bool:
    """Whether netCDF takes the name, and gives it back unchanged."""
    return (
        isinstance(name, str)
        and name.isprintable()
        and 0 < len(name.encode()) < 240
        and (name[0].isalnum() or name[0] == "_" or not name[0].isascii())
        and "/" not in name
        and not name.endswith(" ")
        and unicodedata.is_normalized("NFC", name)
    )


def hypothesis_arrays(
    tested: Sequence[Hypothesis], has_sides: bool
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The coordinates and the data that store hypotheses along `lam`. `State.hypotheses` reads them back."""
    if any(hypothesis.terms is not None for hypothesis in tested):
        raise InputError("A Dataset has one design, so it cannot store a hypothesis that drops terms.")
    labels = [hypothesis.label for hypothesis in tested]
    coords = {"lam": np.array(labels, dtype=object if isinstance(labels[0], str) else np.float64)}
    if tested[0].varied is not None:
        coords["varied"] = np.array([hypothesis.varied for hypothesis in tested], dtype=object)
    data = {
        "power": np.array([hypothesis.power for hypothesis in tested]),
        "search_power": np.array([hypothesis.search_power for hypothesis in tested]),
    }
    if has_sides:
        for name in list(data):
            data[name], data[f"{name}_negative"] = np.hsplit(data[name], 2)
    return coords, data


def column_variable(role: str) -> tuple[str, tuple[str, str]]:
    """The name and the dimensions of one of a model's further inputs."""
    return f"model_{role}", ("unit", f"{role}_column")


def event_dtype(n: int) -> type[np.signedinteger]:
    return np.int16 if n < 32_000 else np.int32


def event_room(n: int, longest: int) -> int:
    """The length of `event`. Searches of the same data mostly get the same, which lets xarray join them."""
    room = 2 * n + 16
    while room < longest:
        room *= 2
    return room


def search_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attributes of the search in a sweep's cell, whose own values may have taken their place."""
    cell = json.loads(attrs[SWEEP_ATTR])
    kept = {key: attrs[key] for key in attrs if key not in (*cell["keys"], SWEEP_ATTR)}
    return kept | cell["displaced"]


class State:
    """A Dataset read back into the arrays, the problem and the hypotheses from which it was made.

    Each property is read on first use. One that was sliced away or edited raises an error that names it.
    A `hypothesis` that is an integer is a position along `lam`.
    """

    def __init__(self, ds: xr.Dataset, source: Problem | None = None) -> None:
        """`source` is the problem from which the Dataset has just been made."""
        if SWEEP_ATTR in ds.attrs:
            ds = ds.copy()
            ds.attrs = search_attrs(ds.attrs)
        if COMPARISON_ATTR in ds.attrs:
            raise InputError("A comparison holds results, but no record. Ask one of the searches themselves.")
        if "model" not in ds.attrs or "n_units" not in ds.attrs:
            raise InputError(
                "This Dataset does not come from fs.search, or an operation has dropped its attributes "
                "(xr.set_options(keep_attrs=True) keeps them)."
            )
        self.ds = ds
        self.attrs = ds.attrs
        self._source = source
        self.model: type[Model] = models.stored(ds.attrs)
        self.n = int(ds.attrs["n_units"])

    @property
    def is_from_file(self) -> bool:
        return "source" in self.ds.encoding

    def has(self, name: str) -> bool:
        return name in self.ds.variables

    def data(self, name: str, dims: tuple[str, ...] | None = None) -> Any:
        """A variable's array, lazy or not, with the schema's dimensions even where a label was selected."""
        dims = dims or SCHEMA[name][0]
        if name not in self.ds.variables:
            raise InputError(f"This needs {name!r}, which has been dropped from the Dataset.")
        stored = self.ds.variables[name]
        gained = set(stored.dims) - set(dims)
        if gained:
            raise InputError(
                f"This needs {name!r} as the search made it, but it has gained {listed(gained)}. To join "
                'searches, use fs.compare or fs.concat, or give xr.concat data_vars="minimal". To pick some '
                "out, use ds.sel and not ds.where."
            )
        lost = [dim for dim in dims if dim not in stored.dims and self.ds.sizes.get(dim, 1) != 1]
        if lost:
            raise InputError(f"This needs {name!r} as the search made it, but it has lost {listed(lost)}.")
        return (stored if stored.dims == dims else stored.set_dims(dims)).data

    def values(self, name: str, dims: tuple[str, ...] | None = None) -> Array:
        """`data`, computed."""
        values = np.asarray(self.data(name, dims))
        if name == "simulated" and values.dtype != np.bool_:
            if not np.isin(values, (0, 1)).all():
                raise InputError(_NEVER_SEARCHED.format("replicate"))
            return values.astype(np.bool_)
        return values

    def _numbers(self, name: str, dims: tuple[str, ...] | None = None) -> Array:
        values = self.values(name, dims)
        if values.dtype.kind not in "fiub":
            raise checksums.EditedDataset(
                f"{name!r} has been changed since the search, and holds no numbers."
            )
        return values.astype(np.float64, order="C", copy=False)

    def as_sliced(self, result: xr.Variable) -> xr.Variable:
        """The result without the dimensions of which the Dataset has selected a single label."""
        selected = {dim: 0 for dim in result.dims if dim not in self.ds.dims}
        return result.isel(selected) if selected else result

    def require_whole(self, *dims: str) -> None:
        """Raise if the Dataset has been sliced along any of these dimensions."""
        for dim in dims:
            whole = int(self.attrs["n_terms" if dim == "group" else f"n_{dim}s"])
            size = self.ds.sizes.get(dim, 1)
            if size != whole:
                raise InputError(
                    f"This needs all {whole:,} {dim}s, but the Dataset has been sliced along {dim!r} "
                    f"to {size:,}. Call the method first and select {dim}s afterwards."
                )
        if "unit" in dims and (self.values("row") != np.arange(self.n)).any():
            raise InputError('This needs the units in their first order: restore it with ds.sortby("row").')

    @cached_property
    def problem(self) -> Problem:
        """The data and the settings, which are checked to be those that the records were searched on."""
        arrays = self._arrays
        attrs = self.attrs
        checksums.require_inputs(self.inputs, attrs)
        if self.has("record_origin"):
            origins = self.values("record_origin")
            checksums.require_origins(self.inputs, self._labels, origins, self.values("simulated"))
        groups = None
        if self.group_labels:
            pooled = attrs["covariance"] == "pooled"
            groups = Groups(arrays["unit_group"], pooled, bool(attrs["balance"]), arrays["prior"])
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
        earlier = _PROBLEMS_IN_USE.setdefault(key, problem)
        problem.learn_from(self._source or earlier)
        for power, estimates in json.loads(attrs.get(PILOT_ATTR, "{}")).items():
            problem.pilots[tuple(json.loads(power))] = estimates
        return problem

    @cached_property
    def inputs(self) -> dict[str, str]:
        """A checksum of each variable and attribute that the model reads."""
        return checksums.of_inputs(self._arrays | {"schedule": self.steps}, self.attrs)

    @cached_property
    def origin(self) -> int:
        """One checksum of all the `inputs`, which the observed data's records bear."""
        return checksums.observed_origin(self.inputs)

    @cached_property
    def _roles(self) -> list[str]:
        return list(json.loads(self.attrs.get("model_columns", "[]")))

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        """The variables that the model reads."""
        self.require_whole("unit", "response", "term")
        arrays = {"y": self._numbers("y"), "X": self._numbers("X")}
        if self.group_labels:
            self.require_whole("group")
            arrays["unit_group"] = pd.Index(self.group_labels).get_indexer(self.values("unit_group"))
            arrays["prior"] = self._numbers("prior")
        if self.attrs.get("weighted"):
            arrays["weights"] = self._numbers("weights")
        for name, dims in map(column_variable, self._roles):
            arrays[name] = self._numbers(name, dims)
        return arrays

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
        """Every subset size that the search visits."""
        steps = self.values("schedule").astype(np.int64)
        whole = len(steps) == self.attrs["n_steps"] and steps[-1] == self.n and (np.diff(steps) > 0).all()
        if not whole:
            raise InputError(
                "This needs the whole 'schedule', but it has been sliced along 'step'. Slice along 'm'."
            )
        return steps

    @cached_property
    def m(self) -> Array:
        """The steps that the Dataset has selected."""
        m = self.values("m")
        if not (np.array_equal(m, self.steps) or np.isin(m, self.steps).all()):
            raise InputError("The labels of 'm' are no longer the steps of the search.")
        return m.astype(np.int64)

    @cached_property
    def hypotheses(self) -> tuple[Hypothesis, ...]:
        """One for each label of `lam`."""
        varied = self.varied or [None] * len(self.power)
        tested = tuple(map(Hypothesis, self._labels, self.power, self.search_power, varied))
        if self.refits_every_step:
            return tested
        refits = [self.steps[refitted == 1] for refitted in self.values("schedule_refitted")]
        return tuple(replace(one, refits=sizes) for one, sizes in zip(tested, refits, strict=True))

    @property
    def refits_every_step(self) -> bool:
        """False for a large search, which records the steps at which its model was fitted."""
        stored = self.ds.variables.get("schedule_refitted")
        return stored is None or "step" not in stored.dims

    @cached_property
    def power(self) -> Array:
        """The powers under test (lam, response), or (lam, 2) for two signs. Their labels are checked."""
        power = self._powers("power")
        if np.isnan(power).any():
            raise InputError(_NEVER_SEARCHED.format("lam"))
        if power.shape[1] == self.attrs["n_responses"] or self.has_sides:
            for label, row in zip(self._labels, power, strict=True):
                _require_true_label(self.model.named_lam.get(label, label), row, self.responses)
        return power

    @cached_property
    def search_power(self) -> Array:
        """The powers (lam, response) on whose scale the units are ordered."""
        return self._powers("search_power")

    @property
    def has_sides(self) -> bool:
        """Whether the response has a power for each sign."""
        return self.attrs.get("family") == EXTENDED

    def _powers(self, name: str) -> Array:
        names = [name, f"{name}_negative"] if self.has_sides else [name]
        return np.hstack([self._numbers(each) for each in names])

    @property
    def _labels(self) -> list[Any]:
        if not self.has("lam"):  # as after a selection with drop=True
            return ["?"] * len(self.data("power"))
        return list(self.values("lam").tolist())

    @cached_property
    def units(self) -> pd.Index:
        self.require_whole("unit")
        return units_of(self.ds, self.attrs)

    @cached_property
    def responses(self) -> tuple[str, ...]:
        return tuple(self.values("response").tolist())

    @cached_property
    def group_labels(self) -> tuple[Any, ...]:
        return tuple(self.values("group").tolist()) if "covariance" in self.attrs else ()

    @cached_property
    def varied(self) -> tuple[str, ...]:
        """Under `fs.around`, the response that each hypothesis varies; otherwise empty."""
        return tuple(self.values("varied").tolist()) if self.has("varied") else ()

    @cached_property
    def setup(self) -> Setup:
        """What a monitor may know before anything is computed."""
        takes_all = self.problem.family != "box-cox"
        positive = np.nanmin(self.problem.y, axis=0) > 0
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
            self.problem.family,
        )

    def robust_start(self, size: int | None = None) -> Start:
        """The search's own robust start, or the model's default where it had none."""
        attrs = self.attrs
        kind = attrs["start"] if attrs["start"] not in ("given", "random") else self.model.starts[0]
        size = self.model.usual_start(self.problem) if size is None else size
        return Start(self.problem, kind, size, int(attrs["n_subsets"]), int(attrs["seed"]), refine=True)

    def find_lam(self, lam: Any = None) -> list[int]:
        """Positions of a label, a vector, a mapping by response or a list of them; all if None."""
        if lam is None:
            return list(range(len(self.power)))
        if isinstance(lam, xr.DataArray | np.ndarray):
            lam = np.asarray(lam).tolist()
        labels = self.values("lam").tolist()
        n_responses = 1 if self.has_sides else self.power.shape[1]
        if isinstance(lam, Mapping) and set(lam) == set(self.responses):
            lam = [lam[name] for name in self.responses]
        is_pair = isinstance(lam, Sides)
        is_list = isinstance(lam, list | tuple) and not is_pair
        if is_list and (n_responses == 1 or not all(map(_is_number, lam))):
            return [position for item in lam for position in self.find_lam(item)]
        if isinstance(lam, str) and lam in labels:
            return [labels.index(lam)]
        if _is_number(lam) or (is_pair and self.has_sides) or (is_list and len(lam) == n_responses):
            distances = np.abs(self.power - np.asarray(lam)).max(axis=1)
            if distances.size and distances.min() < POWER_TOLERANCE:
                return [int(distances.argmin())]
        raise InputError(f"The Dataset has no λ = {lam!r}; it has {listed(map(repr, labels))}.")

    def nearest_lam(self, lam: Any) -> int:
        """The position of the hypothesis whose powers are closest to these."""
        power = self.model.named_lam[lam] if isinstance(lam, str) else np.asarray(lam)
        return int(np.abs(self.power - power).sum(axis=1).argmin())

    def one_lam(self, lam: Any = None) -> int:
        """`find_lam`, where there must be exactly one."""
        positions = self.find_lam(lam)
        if len(positions) != 1:
            raise InputError(f"Choose one of {listed(map(repr, self.values('lam').tolist()))} with lam=.")
        return positions[0]

    def find_replicate(self, replicate: int = 0) -> int:
        """The position of the replicate with this label."""
        positions = np.flatnonzero(self.values("replicate") == replicate)
        if not positions.size:
            what = "replicate 0, the observed data" if replicate == 0 else f"replicate {replicate!r}"
            raise InputError(f"This needs {what}, which the Dataset does not have or has had sliced away.")
        return int(positions[0])

    def find_step(self, m: Any = None) -> int:
        """The step `m`, checked; the last of the search if None."""
        if m is None:
            return self.n
        if isinstance(m, xr.DataArray | np.ndarray) and m.ndim == 0:
            m = m.item()
        if _is_number(m) and m in self.steps:
            return int(m)
        message = f"The search has no step m = {m!r}. It runs from {self.steps[0]} to {self.n}"
        if _is_number(m):
            nearest = self.steps[np.argsort(np.abs(self.steps - m))[:2]]
            message += f", and the nearest are {listed(np.sort(nearest))}"
        raise InputError(f"{message}.")


def labelled(state: State, result: xr.Variable, name: str, **coords: Any) -> xr.DataArray:
    """The result with the Dataset's labels, and without the dimensions of which it has selected one label."""
    result = result.isel({dim: 0 for dim in result.dims if dim in SLICEABLE and dim not in state.ds.dims})
    kept = {
        key: coordinate.variable
        for key, coordinate in state.ds.coords.items()
        if set(coordinate.dims) <= set(result.dims) - set(coords)
        and key not in (name, *REPLICATE_COORDS, *_RESULT_NAMES)
    }
    return xr.DataArray(result, coords=kept | coords, name=name, attrs=result.attrs)


def schema_dims(name: Any) -> tuple[str, ...]:
    """The dimensions that the schema gives a variable; none if it is not there."""
    return SCHEMA[name][0] if name in SCHEMA else ()


def with_dimension(ds: xr.Dataset, dim: str) -> xr.Dataset:
    """The Dataset as `ds.sel(dim=[label])` would have left it, if it came from `ds.sel(dim=label)`."""
    if dim in ds.dims:
        return ds
    State(ds).values(dim)  # raises if the label was dropped too
    variables = {}
    for name, sliced in ds.variables.items():
        if dim in schema_dims(name) or "monitor" in sliced.attrs:
            order: tuple[Any, ...] = schema_dims(name)
            if "monitor" in sliced.attrs:
                order = "lam", *sliced.dims, "replicate"
            dims = [other for other in dict.fromkeys(order) if other in (dim, *sliced.dims)]
            data = sliced.transpose(*(other for other in dims if other != dim)).data
            new_axis = (slice(None),) * dims.index(dim) + (None,)
            data = guarded(finest(data)[new_axis])
            variables[name] = xr.Variable(dims, data, sliced.attrs, fstensor_encoding(sliced))
    coords = {name: variables.pop(name) for name in list(variables) if name in ds.coords}
    return ds.drop_vars([*coords, *variables]).assign_coords(coords).assign(variables)


def fstensor_encoding(stored: xr.Variable) -> dict[str, Any]:
    """A variable's encoding, without what xarray has noted of a file, such as its chunks."""
    return {key: value for key, value in stored.encoding.items() if key.startswith("fstensor_")}


def _require_true_label(label: Any, power: Array, responses: tuple[str, ...]) -> None:
    """A label such as 0.5, "1,0" or "K=0" says what the power is. One that the user made up says nothing."""
    name, _, text = str(label).rpartition("=")
    try:
        stated = np.array(text.split(","), dtype=np.float64)
    except ValueError:
        return
    actual = power[[response == name for response in responses]] if name else power
    if stated.shape != actual.shape:
        return
    actual = np.sort(actual)  # the responses may have been reordered since
    if not (abs(np.sort(stated) - actual) <= POWER_TOLERANCE + 1e-5 * abs(actual)).all():
        raise checksums.EditedDataset(
            f"The label {label!r} of 'lam' no longer matches 'power', which is {listed(power)} there."
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating)
