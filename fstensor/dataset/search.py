"""`fs.search`, from a table to the Dataset; and further searches with a Dataset's own settings."""

import contextlib
import inspect
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor import limits
from fstensor._jit import Array
from fstensor._jit.progress import progress_bar
from fstensor._version import __version__
from fstensor.data import Prepared
from fstensor.data.common.labels import label_type
from fstensor.dataset.arguments import (
    check_hypotheses,
    checked_seed,
    first_subset,
    has_option,
    set_up_problem,
)
from fstensor.dataset.edits import checksum_attrs, checksum_variables, with_checksums
from fstensor.dataset.graph import views
from fstensor.dataset.hypotheses import Hypothesis, hypotheses, searched_on, vector
from fstensor.dataset.records import longest_record, one_search, search_observed, with_refits
from fstensor.dataset.replicates import Replicates, without_simulation_attrs
from fstensor.dataset.schema import (
    DESCRIPTION,
    DISPLAY_ATTRS,
    FORMAT_ATTR,
    FORMAT_VERSION,
    PILOT_ATTR,
    REPLICATE_COORDS,
    State,
    column_variable,
    event_dtype,
    event_room,
    hypothesis_arrays,
    schema_dims,
    variable,
)
from fstensor.dataset.table import column_coordinates, input_variables
from fstensor.dataset.time_labels import unit_coordinate
from fstensor.dataset.xarray_internals import add_variables, new_dataset
from fstensor.errors import ArgumentError, InputError, choice, whole_number
from fstensor.forward.problem import Problem
from fstensor.forward.record import schedule, widened
from fstensor.forward.starts.start import Start
from fstensor.plugin.model import Model, Request
from fstensor.plugin.models import model_of, provenance
from fstensor.transforms.power import EXTENDED, FAMILIES


def search(
    data: Any = None,
    formula: str | list[str] | None = None,
    *,
    model: Any = None,
    weights: Any = None,
    y: Any = None,
    X: Any = None,
    intercept: bool = True,
    lam: Any = None,
    family: str = "box-cox",
    search_lam: Any = None,
    start: Any = None,
    start_size: int | None = None,
    n_subsets: int = 1000,
    n_starts: int = 1,
    seed: int = 0,
    step: int | str | None = None,
    groups: Any = None,
    covariance: str = "pooled",
    balance: bool = True,
    priors: Any = None,
    missing: str = "raise",
    carry: Any = None,
    **options: Any,
) -> xr.Dataset:
    """Run a forward search for each λ, and return them as a Dataset indexed by (lam, m, unit, replicate).

    Args:
        data: A pandas or Polars DataFrame, a mapping of columns, a one-dimensional Dataset, or a path.
        formula: Such as "y ~ a + b" or "y1 + y2 ~ 1". Left out, every numeric column is a response.
        model: A name from `fs.list_models()`, or a class. Left out, it is a linear model with normal errors.
        weights: A column or array of positive weights, each inversely proportional to its unit's variance.
        y: The responses as an array, in place of `data` and `formula`.
        X: The regressors that go with `y`.
        intercept: Whether to add a constant, unless X spans one.
        lam: The hypotheses: numbers for one response; vectors, a mapping or `fs.around` for several.
        family: "box-cox", "yeo-johnson", or "extended-yeo-johnson", under which each λ is an `fs.Sides`.
        search_lam: Order the units on this scale, whatever hypothesis is tested.
        start: "lms" or "lts" (one response), "ellipse" or "hull" (several), "random", or unit labels.
        start_size: Units in the first subset.
        n_subsets: Elemental subsets tried for a robust regression.
        n_starts: Random starts, one per replicate.
        seed: Seeds the elemental subsets and random starts.
        step: Units added per step, or "auto" for long steps in the middle and 1 near the end. Left out, it
            is 1, but past 1,000 units a model that is not linear is fitted only at the steps marked in
            `refitted`. With `step=1` it is fitted at all of them, in a time of n².
        groups: A column or array of labels, for discriminant analysis.
        covariance: "pooled" (linear rule) or "separate" (quadratic).
        balance: Keep the groups' fractions in the subset equal.
        priors: One probability per group; by default their shares of the data.
        missing: "raise"; "drop" to leave out incomplete units with a warning; or, with several responses,
            "partial" to judge each unit on those that it has, taking the others to be missing at random.
        carry: Columns that the model does not use, to keep as coordinates along `unit`.
        **options: The model's own options.

    Example:
        >>> ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load")
        >>> ds.fs.recommend().power
        0.0
    """
    return _run(**locals()).ds


_SIGNATURE = inspect.signature(search)


def new_search(data: Any, **arguments: Any) -> "NewSearch":
    """`search`, for a caller that wants only the answer. Labelling a small search is half its cost."""
    given = _SIGNATURE.bind(data, **arguments)
    given.apply_defaults()
    return _run(**given.arguments)


def _run(
    data: Any,
    formula: str | list[str] | None,
    model: Any,
    weights: Any,
    y: Any,
    X: Any,
    intercept: bool,
    lam: Any,
    family: str,
    search_lam: Any,
    start: Any,
    start_size: int | None,
    n_subsets: int,
    n_starts: int,
    seed: int,
    step: int | str | None,
    groups: Any,
    covariance: str,
    balance: bool,
    priors: Any,
    missing: str,
    carry: Any,
    options: dict[str, Any],
) -> "NewSearch":
    options |= _discriminant_options(covariance, balance, priors)
    request = Request(data, formula, y, X, groups, weights, intercept, missing)
    if carry is not None and has_option(model, "carry"):  # a user's model may have had the name first
        options["carry"] = carry
    elif carry is not None:
        request = replace(request, carry=_column_names(carry))
    family = choice("family", family, (*FAMILIES, EXTENDED))
    table, problem = set_up_problem(request, model, family, options, search.__annotations__)
    bound = model_of(problem)
    n, p, v = problem.shape

    with _whatever_the_rows():
        tested = hypotheses(lam, table.responses, problem.model, family)
        search_power = _search_power(search_lam, table.responses, problem.model, family)
        n_subsets = whole_number("n_subsets", n_subsets, 1, limits.ELEMENTAL_SUBSETS)
        seed = checked_seed(seed)
        if step is not None:
            step = (
                choice("step", step, ["auto"])
                if isinstance(step, str)
                else whole_number("step", step, 1, 2**31)
            )
    tested = searched_on(tested, search_power)
    check_hypotheses(bound, tested, table.responses, table.units)

    most_starts = min(limits.RANDOM_STARTS, limits.DENSE_BYTES // (16 * n))
    n_starts = whole_number("n_starts", n_starts, 1, most_starts)
    if n_starts > 1 and start is None:
        start = "random"
    first = first_subset(bound, table, start, start_size)
    if n_starts > 1 and first.kind != "random":
        raise InputError(f'n_starts={n_starts} needs start="random": any other start is the same every time.')
    refits_less = step is None and not bound.refits_every_step
    step = 1 if step is None else step
    steps = schedule(first.size, n, step)
    start = Start(problem, first.kind, first.size, n_subsets, seed, refine=True)
    with progress_bar("Searching", 1):
        if refits_less:
            tested = with_refits(start, tested)
        events = search_observed(start, tested, steps, n_starts, first.rows)

    attrs: dict[str, Any] = {
        **DISPLAY_ATTRS,
        FORMAT_ATTR: FORMAT_VERSION,
        "fstensor_version": __version__,
        **provenance(problem.model),
        "formula": table.formula,
        "intercept": int(bool(intercept)),
        "family": family,
        "start": first.kind,
        "start_size": first.size,
        "n_subsets": n_subsets,
        "n_starts": n_starts,
        "seed": seed,
        "step": step,
        "missing": missing,
        "lam_given": int(lam is not None),
        "dropped_units": json.dumps([str(unit) for unit in table.dropped], ensure_ascii=False),
        "n_units": n,
        "n_terms": p,
        "n_responses": v,
        "n_steps": len(steps),
        "aliased_terms": json.dumps(list(table.aliased), ensure_ascii=False),
        "recipe": json.dumps(table.recipe, ensure_ascii=False),
        "plain_power": 1,
        "weighted": int(problem.weights is not None),
        "model_columns": json.dumps(list(problem.columns)),
        "model_options": json.dumps(dict(problem.options), ensure_ascii=False),
        **_pilot_attrs(bound, tested),
    }
    if search_power is not None:
        attrs["search_lam"] = json.dumps(search_power.tolist())
    if problem.groups is not None:
        attrs["groups"] = table.group_column
        attrs["covariance"] = "pooled" if problem.groups.pooled else "separate"
        attrs["balance"] = int(problem.groups.balanced)
    source = Path(data).name if isinstance(data, str | os.PathLike) else None
    return NewSearch(table, problem, tested, steps, events, attrs, source)


class NewSearch(State):
    """Searches that have just been run. Nothing needs to be read back, and `ds` is made when it is needed."""

    is_from_file = False
    origin = 0  # it is needed only to check what is read back

    def __init__(
        self,
        table: Prepared,
        problem: Problem,
        tested: Sequence[Hypothesis],
        steps: Array,
        events: Array,
        attrs: dict[str, Any],
        source: str | None,
    ) -> None:
        self._table = table
        self._events = events
        self._file_name = source
        self._coords, self._variables = _arrays(table, problem, tested, steps, events)
        self.attrs = attrs
        self.model = type(model_of(problem))
        self.n = len(table.y)
        self.problem = problem
        self.hypotheses = tuple(tested)
        self.units = table.units
        self.steps = steps
        self.power = self._powers("power")

    @property
    def refits_every_step(self) -> bool:
        return not self.has("schedule_refitted")

    def has(self, name: str) -> bool:
        return name in self._coords or name in self._variables

    def data(self, name: str, dims: tuple[str, ...] | None = None) -> Any:
        if not self.has(name):
            return super().data(name, dims)
        return self._coords[name] if name in self._coords else self._variables[name]

    @cached_property
    def ds(self) -> xr.Dataset:  # type: ignore[override]
        variables = {name: variable(name, values) for name, values in self._variables.items()}
        for role, values in self.problem.columns.items():
            name, dims = column_variable(role)
            comment = f"The columns that the model reads as its {role}, in numbers."
            variables[name] = xr.Variable(
                dims, values, {"long_name": f"The model's {role}", "comment": comment}
            )
        variables |= input_variables(self._table.inputs)
        coords = {name: variable(name, values) for name, values in self._coords.items()}
        if label_type(self.units):
            coords["unit"] = unit_coordinate(self.units, coords["unit"].attrs)
        ds = new_dataset(variables, coords, self.attrs)
        if self._file_name is not None:
            ds.encoding[DESCRIPTION] = {"source": self._file_name}
        state = State(ds, self.problem)
        ds.attrs |= checksum_attrs(ds, state.inputs)
        derived = checksum_variables(state, state.inputs) | views(state, self._events)
        return add_variables(ds, derived, column_coordinates(state, self._table.carried))


@contextlib.contextmanager
def _whatever_the_rows() -> Iterator[None]:
    """An error in this block is one of the arguments, and would be so for any group of a screening."""
    try:
        yield
    except InputError as error:
        raise ArgumentError(str(error)) from error.__cause__


def _column_names(carry: Any) -> tuple[Any, ...]:
    names = tuple(carry) if isinstance(carry, list | tuple | pd.Index) else (carry,)
    if not all(isinstance(name, str | int) for name in names):
        raise InputError(
            f"carry= takes the names of columns, not {carry!r:.60}. To add other values afterwards, use "
            'ds.assign_coords(name=("unit", values)).'
        )
    return names


def _discriminant_options(covariance: Any, balance: Any, priors: Any) -> dict[str, Any]:
    """These arguments are options of one model, so they are passed on only where they are not the default."""
    arguments = {"covariance": (covariance, "pooled"), "balance": (balance, True), "priors": (priors, None)}
    options = {}
    for name, (value, default) in arguments.items():
        is_default = value is default or (isinstance(value, str | int | np.bool_) and value == default)
        if not is_default:
            options[name] = value
    return options


def _search_power(
    search_lam: Any, responses: tuple[str, ...], model: type[Model], family: str
) -> Array | None:
    if search_lam is None:
        return None
    if model.named_lam:
        search_lam = model.named_lam[choice("search_lam", search_lam, list(model.named_lam))]
    return vector(search_lam, responses, "search_lam", family)


def _pilot_attrs(model: Model, tested: Sequence[Hypothesis]) -> dict[str, str]:
    """What the model held fixed in the searches of the observed data, by λ."""
    if not model.can("pilot_estimates"):
        return {}
    by_power = {}
    for hypothesis in tested:
        power = hypothesis.search_power
        z = model.working(model.problem.y[None], power)[0]
        by_power[json.dumps(power.tolist())] = dict(model.fixed_estimates(z, power))
    return {PILOT_ATTR: json.dumps(by_power, sort_keys=True)}


def _labels(index: pd.Index) -> Array:
    return index.to_numpy(dtype=None if index.dtype.kind in "iufM" else object)


def _arrays(
    table: Prepared, problem: Problem, tested: Sequence[Hypothesis], steps: Array, events: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The coordinates and the variables: the data, the hypotheses and the records (lam, replicate, event)."""
    n = len(table.y)
    n_starts = events.shape[1]
    lam_coords, lam_data = hypothesis_arrays(tested, problem.has_sides)
    coords = {
        "lam": lam_coords["lam"],
        "m": steps,
        "unit": _labels(table.units),
        "replicate": np.arange(n_starts),
        "response": np.array(table.responses, dtype=object),
        "term": np.array(table.terms, dtype=object),
        "simulated": np.zeros(n_starts, dtype=np.bool_),
        "row": np.arange(n, dtype=np.int32),
        # With labels, xarray can align the schedules of searches whose first subsets differ in size.
        "step": np.arange(len(steps), dtype=np.int32),
    }
    data = {
        "y": problem.y,
        "X": problem.X,
        **lam_data,
        "events": _as_stored(events, n),
        "schedule": steps.astype(np.int32),
        **_refit_arrays(tested, steps, steps),
    }
    coords |= lam_coords
    if problem.groups is not None and table.group_labels is not None:
        coords["group"] = _labels(table.group_labels)
        data |= {"unit_group": coords["group"][problem.groups.codes], "prior": problem.groups.priors}
    if problem.weights is not None:
        data["weights"] = problem.weights
    return coords, data


def _refit_arrays(tested: Sequence[Hypothesis], steps: Array, m: Array) -> dict[str, Array]:
    """None if every step is refitted. Replays read the first, which stays whole when `m` is sliced."""
    refits = [hypothesis.refits for hypothesis in tested if hypothesis.refits is not None]
    if not refits:
        return {}
    return {
        "schedule_refitted": np.array([np.isin(steps, sizes) for sizes in refits]),
        "refitted": np.array([np.isin(m, sizes) for sizes in refits]),
    }


def _as_stored(events: Array, n: int) -> Array:
    return widened(events.astype(event_dtype(n)), event_room(n, events.shape[-1]))


def searched_at(state: State, tested: Sequence[Hypothesis]) -> xr.Dataset:
    """What `fs.search` would give for these hypotheses, for the Dataset's steps and observed replicates."""
    tested = searched_on(tested, _stored_search_power(state))
    check_hypotheses(state.bound, tested, state.responses, state.units)
    observed = np.flatnonzero(~state.values("simulated"))
    if not observed.size:
        state.find_replicate()  # raises

    if not state.refits_every_step:
        tested = with_refits(state.robust_start(int(state.steps[0])), tested)
    coords, data = hypothesis_arrays(tested, state.has_sides)
    data |= _refit_arrays(tested, state.steps, state.m)
    coords |= {name: state.values(name)[observed] for name in REPLICATE_COORDS if name in state.ds.variables}
    data["events"] = _further_records(state, tested, Replicates.of(state).select(observed))
    ds = state.ds.drop_vars([name for name in state.ds.variables if _is_per_search(state.ds, name)])
    ds = ds.assign_coords({name: variable(name, values) for name, values in coords.items()})
    ds = ds.assign({name: variable(name, values) for name, values in data.items()})
    ds.attrs = without_simulation_attrs(ds.attrs) | _pilot_attrs(state.bound, tested)
    return with_checksums(ds)


def _is_per_search(ds: xr.Dataset, name: Any) -> bool:
    """Whether the variable differs between hypotheses or replicates, even if one of them was selected."""
    stored = ds.variables[name]
    return "monitor" in stored.attrs or not {"lam", "replicate"}.isdisjoint(
        (*stored.dims, *schema_dims(name))
    )


def _stored_search_power(state: State) -> Array | None:
    if "search_lam" in state.ds.attrs:
        return np.array(json.loads(state.ds.attrs["search_lam"]), dtype=np.float64)
    # Format 1 has no such attribute.
    if all(np.array_equal(hypothesis.power, hypothesis.search_power) for hypothesis in state.hypotheses):
        return None
    return state.hypotheses[0].search_power


def _further_records(state: State, tested: Sequence[Hypothesis], starts: Replicates) -> Array:
    """Records (lam, replicate, event) that begin as those of the Dataset's observed replicates did."""
    kind = state.ds.attrs["start"]
    size = int(state.steps[0])
    given = None
    if kind == "given":
        events, _ = one_search(state, 0)
        given = np.sort(events[0, :size]).astype(np.int64) - 1
    by_seed = {}
    for seed in np.unique(starts.seeds).tolist():
        start = replace(state.robust_start(size), kind=kind, seed=seed)
        n_starts = int(starts.numbers[starts.seeds == seed].max()) + 1
        by_seed[seed] = search_observed(start, tested, state.steps, n_starts, given)
    records = [by_seed[seed][:, number] for seed, number in zip(starts.seeds, starts.numbers, strict=True)]
    longest = max(map(longest_record, records))
    return _as_stored(
        np.stack([widened(record[:, :longest], longest) for record in records], axis=1), state.n
    )
