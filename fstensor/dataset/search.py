"""`fs.search`: from a table to the Dataset."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor import limits
from fstensor._jit import Array
from fstensor._version import __version__
from fstensor.data import Prepared
from fstensor.dataset import arguments
from fstensor.dataset.hypotheses import Hypotheses, hypotheses, vector
from fstensor.dataset.observed import run_searches
from fstensor.dataset.posing import pose
from fstensor.dataset.schema import (
    FORMAT_ATTR,
    FORMAT_VERSION,
    State,
    column_variable,
    event_dtype,
    event_room,
    variable,
)
from fstensor.dataset.stamps import stamp_attrs, stamps
from fstensor.dataset.views import views
from fstensor.dataset.xarray_internals import add_variables, new_dataset
from fstensor.errors import InputError, choice, whole_number
from fstensor.forward.problem import Problem
from fstensor.forward.record import schedule, widened
from fstensor.forward.starts.start import Start
from fstensor.plugin.model import Model, Request
from fstensor.plugin.models import model_of, provenance
from fstensor.transforms.power import FAMILIES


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
    step: int | str = 1,
    groups: Any = None,
    covariance: str = "pooled",
    balance: bool = True,
    priors: Any = None,
    missing: str = "raise",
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
        family: "box-cox" or "yeo-johnson".
        search_lam: Order the units on this scale, whatever hypothesis is tested.
        start: "lms" or "lts" (one response), "ellipse" or "hull" (several), "random", or unit labels.
        start_size: Units in the first subset.
        n_subsets: Elemental subsets tried for a robust regression.
        n_starts: Random starts, one per replicate.
        seed: Seeds the elemental subsets and random starts.
        step: Units added per step, or "auto" for long steps in the middle and 1 near the end.
        groups: A column or array of labels, for discriminant analysis.
        covariance: "pooled" (linear rule) or "separate" (quadratic).
        balance: Keep the groups' fractions in the subset equal.
        priors: One probability per group; by default their shares of the data.
        missing: "raise", or "drop" to leave out incomplete units with a warning.
        **options: The model's own options.

    Example:
        >>> ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load")
        >>> ds.fs.recommend().power
        0.0
    """
    released = {"covariance": (covariance, "pooled"), "balance": (balance, True), "priors": (priors, None)}
    options |= {name: value for name, (value, usual) in released.items() if not _same(value, usual)}
    request = Request(data, formula, y, X, groups, weights, intercept, missing)
    table, problem = pose(request, model, choice("family", family, FAMILIES), options, search.__annotations__)
    bound, (n, p, v) = model_of(problem), problem.shape
    tested = hypotheses(lam, table.responses, problem.model)
    search_power = tested.power.copy()
    if search_lam is not None:
        named = problem.model.named_lam
        order = named[choice("search_lam", search_lam, list(named))] if named else search_lam
        search_power[:] = vector(order, table.responses, "search_lam")
    arguments.check_powers(bound, np.vstack([tested.power, search_power]), table.responses, table.units)

    n_subsets = whole_number("n_subsets", n_subsets, 1, limits.ELEMENTAL_SUBSETS)
    n_starts = whole_number(
        "n_starts", n_starts, 1, min(limits.RANDOM_STARTS, limits.DENSE_BYTES // (16 * n))
    )
    if n_starts > 1 and start is None:
        start = "random"
    kind, size, given = _starting(bound, table, start, start_size)
    if n_starts > 1 and kind != "random":
        raise InputError(f'n_starts={n_starts} needs start="random": any other start is the same every time.')
    begin = Start(problem, kind, size, n_subsets, arguments.seed_of(seed), refine=True)
    step = choice("step", step, ["auto"]) if isinstance(step, str) else whole_number("step", step, 1, 2**31)
    steps = schedule(size, n, step)
    events = run_searches(begin, search_power, steps, n_starts, given)

    attrs: dict[str, Any] = {
        FORMAT_ATTR: FORMAT_VERSION,
        "fstensor_version": __version__,
        **provenance(problem.model),
        "formula": table.formula,
        "intercept": int(bool(intercept)),
        "family": family,
        "start": kind,
        "start_size": size,
        "n_subsets": n_subsets,
        "n_starts": n_starts,
        "seed": begin.seed,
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
    }
    if search_lam is not None:
        attrs["search_lam"] = json.dumps(search_power[0].tolist())
    if (grouping := problem.groups) is not None:
        attrs |= {
            "groups": table.group_column,
            "covariance": "pooled" if grouping.pooled else "separate",
            "balance": int(grouping.balanced),
        }
    ds = _dataset(table, problem, tested, search_power, steps, events, attrs)
    state = State(ds, problem)
    ds.attrs |= stamp_attrs(ds, state.inputs)
    add_variables(ds, stamps(state, state.inputs))
    return add_variables(ds, views(state))


def _same(value: Any, usual: Any) -> bool:
    return value is usual or (isinstance(value, str | int | np.bool_) and value == usual)


def _starting(model: Model, table: Prepared, start: Any, size: int | None) -> tuple[str, int, Array | None]:
    """The kind of start, its size, and its rows if the user gave them."""
    problem = model.problem
    least = model.smallest_start(problem)
    if start is None or isinstance(start, str):
        kind = choice("start", model.starts[0] if start is None else start, model.starts)
        if size is None:  # a random start must be small, to have a chance of lying within one cluster
            return kind, least if kind == "random" else model.usual_start(problem), None
        return kind, whole_number("start_size", size, least, len(table.y)), None
    rows = arguments.given_start(start, table.units, least)
    if size is not None and size != len(rows):
        raise InputError(f"start names {len(rows)} units, but start_size is {size!r}. Leave start_size out.")
    model.check_start(rows, table.terms)
    return "given", len(rows), rows


def _labels(index: pd.Index) -> Array:
    return index.to_numpy(dtype=None if index.dtype.kind in "iufM" else object)


def _dataset(
    table: Prepared,
    problem: Problem,
    tested: Hypotheses,
    search_power: Array,
    steps: Array,
    events: Array,
    attrs: dict[str, Any],
) -> xr.Dataset:
    n, starts = len(table.y), events.shape[1]
    coords = {
        "lam": tested.labels,
        "m": steps,
        "unit": _labels(table.units),
        "replicate": np.arange(starts),
        "response": np.array(table.responses, dtype=object),
        "term": np.array(table.terms, dtype=object),
        "simulated": np.zeros(starts, dtype=np.bool_),
        "row": np.arange(n, dtype=np.int32),
    }
    data = {
        "y": problem.y,
        "X": problem.X,
        "power": tested.power,
        "search_power": search_power,
        "events": widened(events.astype(event_dtype(n)), event_room(n, events.shape[-1])),
        "schedule": steps.astype(np.int32),
    }
    if tested.varied:
        coords["varied"] = np.array(tested.varied, dtype=object)
    if problem.groups is not None and table.group_labels is not None:
        coords["group"] = _labels(table.group_labels)
        data |= {"unit_group": coords["group"][problem.groups.codes], "prior": problem.groups.priors}
    if problem.weights is not None:
        data["weights"] = problem.weights
    variables = {name: variable(name, values) for name, values in data.items()}
    for role, values in problem.columns.items():
        name, dims = column_variable(role)
        variables[name] = xr.Variable(dims, values, {"long_name": f"The model's {role}"})
    # Column names can hold anything, and netCDF's variable names cannot.
    for number, (column, values) in enumerate(table.inputs.items(), start=1):
        variables[f"input_{number}"] = xr.Variable("unit", values, {"long_name": column})
    return new_dataset(variables, {name: variable(name, values) for name, values in coords.items()}, attrs)
