"""From the arguments of `fs.search` to a checked problem, checked powers and a start."""

import difflib
import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.data import Prepared
from fstensor.data.common.labels import positions_of
from fstensor.dataset.hypotheses import Hypothesis, label
from fstensor.errors import ArgumentError, InputError, choice, listed, warn, whole_number
from fstensor.forward.problem import Problem
from fstensor.plugin import models
from fstensor.plugin.model import Model, Request
from fstensor.transforms.power import EXTENDED, of_each_response

# A transformed value this many times the typical one would overflow when it is squared and summed.
_LARGEST_RATIO = 1e100
# A regressor is not transformed, so it can come nearer to that.
_LARGEST_REGRESSOR = 1e140


def set_up_problem(
    request: Request, model: Any, family: str, options: Mapping[str, Any], keywords: Iterable[str]
) -> tuple[Prepared, Problem]:
    """Choose the model, read the table, and let the model check both and take its `options`.

    `model` is a name, a class, or None for the usual model of such data. `keywords` are the caller's other
    arguments, which a mistyped option may have been meant for.
    """
    if model is None:
        model = models.owner_of(request.formula)
    if model is None:
        table = request.table()
        kind = models.usual(len(table.responses), table.groups is not None, not table.uses.all())
        _check_options(kind, options, keywords)
    else:
        kind = models.resolve(model)
        _check_options(kind, options, keywords)
        table = kind.read(request, options)
    shape = len(table.responses), table.groups is not None
    if np.isnan(table.y).any() and kind is models.usual(*shape):
        kind = models.usual(*shape, incomplete=True)
    columns = dict(table.columns) | {role: matrix for role, (matrix, _) in table.designs.items()}
    weights = columns.pop("weights", None)
    _check_model_takes(kind, table, weights is not None, list(columns))
    if family == EXTENDED:
        _check_has_sides(kind, table)
    if weights is not None:
        weights = _checked_weights(weights, table.units)
    problem = Problem(table.y, table.X, family, weights=weights, columns=columns, model=kind)
    problem = kind.configure(problem, table, **options)
    _check_regressors(problem, table)
    return table, problem


def _check_regressors(problem: Problem, table: Prepared) -> None:
    if np.abs(problem.X).max(initial=0.0) < _LARGEST_REGRESSOR:
        return
    with np.errstate(over="ignore"):
        rows = (np.abs(problem.design.columns) > _LARGEST_REGRESSOR).any(axis=0)
    if rows.any():
        raise InputError(
            f"A regressor is too extreme to compute with in rows {listed(table.units[rows])}, at "
            f"{np.abs(problem.X[rows]).max():.3g}. If that is a code for a missing value, make it missing."
        )


def option_names(kind: type[Model]) -> list[str] | None:
    """The options of a model; None if it takes any."""
    definition = getattr(kind, "definition", None)
    if definition:  # the simple form
        parameters = list(inspect.signature(definition).parameters.values())
    else:
        parameters = list(inspect.signature(kind.configure).parameters.values())[2:]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return [*(parameter.name for parameter in parameters), *(kind.roles if definition else ())]


def has_option(model: Any, name: str) -> bool:
    """Whether the model that the user named takes this option."""
    if model is None:
        return False
    known = option_names(models.resolve(model))
    return known is None or name in known


def _check_options(kind: type[Model], options: Mapping[str, Any], keywords: Iterable[str]) -> None:
    known = option_names(kind)
    if known is None or set(options) <= set(known):
        return
    name = next(name for name in options if name not in known)
    others = {
        key: model for key, model in models.list_models().items() if name in (option_names(model) or ())
    }
    if others and all(model.can("groups") for model in others.values()):
        raise ArgumentError(f"{name} belongs to {listed(others)} analysis: give groups= too.")
    if others:
        raise ArgumentError(f"{name} is not an option of the model {kind.name!r}, but of {_any_of(others)}.")
    message = f"{name!r} is neither an argument of the search nor an option of the model {kind.name!r}."
    close = difflib.get_close_matches(name, [*known, *keywords], n=1)
    if close:
        message += f" Did you mean {close[0]!r}?"
    if known:
        message += f" Its options are {listed(known)}."
    raise ArgumentError(message)


def _check_model_takes(kind: type[Model], table: Prepared, weighted: bool, roles: list[str]) -> None:
    """Raise if the data have something that the model cannot take, and name the models that can."""
    subject = f"The model {kind.name!r}"
    features = {
        "several": (len(table.responses) > 1, "more than one response"),
        "groups": (table.groups is not None, "groups"),
        "weights": (weighted, "weights"),
        "formulas": (not table.uses.all(), "a different formula for each response"),
        "missing cells": (np.isnan(table.y).any(), 'missing cells, as missing="partial" leaves them'),
    }
    for trait, (present, feature) in features.items():
        if present and not kind.can(trait):
            able = [name for name, model in models.list_models().items() if model.can(trait)]
            raise ArgumentError(f"{subject} does not take {feature}. That needs {_any_of(able)}.")
    if kind.can("groups") and table.groups is None:
        raise ArgumentError(f"{subject} needs the group of each unit: give groups= too.")
    for role in roles:
        if role not in kind.roles:
            able = [name for name, model in models.list_models().items() if role in model.roles]
            raise ArgumentError(f"{subject} takes no {role}. That needs {_any_of(able)}.")


def _check_has_sides(kind: type[Model], table: Prepared) -> None:
    """Raise unless the model and the response can have a power for each sign."""
    if not kind.can("sides") or len(table.responses) > 1:
        able = [name for name, model in models.list_models().items() if model.can("sides")]
        instead = ' Use family="yeo-johnson".' if kind.can("power") else ""
        raise ArgumentError(
            f"The model {kind.name!r} does not take a power for each sign. "
            f"That needs one response and {_any_of(able)}.{instead}"
        )
    if not table.y.min() < 0 < table.y.max():
        lacking = "negative" if table.y.min() >= 0 else "positive"
        raise InputError(
            f"The extended Yeo–Johnson family has a power for each sign, but {table.responses[0]!r} has no "
            f'{lacking} values. Use family="yeo-johnson", which is the same for a response of one sign.'
        )


def _any_of(names: Iterable[str]) -> str:
    return " or ".join(f'model="{name}"' for name in names) or "another model"


def _checked_weights(columns: Array, units: pd.Index) -> Array:
    if columns.shape[1] != 1:
        raise InputError(f"weights must hold one number for each row, not {columns.shape[1]} columns.")
    weights = columns[:, 0].copy()
    if (weights < 0).any():
        raise InputError(f"Weights must be positive, but are negative in rows {listed(units[weights < 0])}.")
    if (weights == 0).any():
        raise InputError(
            f"Weights must be positive, but are zero in rows {listed(units[weights == 0])}. "
            "Such a unit has no part in any fit, so leave its row out."
        )
    return weights


def check_hypotheses(
    model: Model, tested: Sequence[Hypothesis], responses: Sequence[str], units: pd.Index
) -> None:
    """Raise unless the model can be searched and tested under each hypothesis."""
    powers = [hypothesis.power for hypothesis in tested] + [hypothesis.search_power for hypothesis in tested]
    check_powers(model, np.array(powers), responses, units)


def check_powers(model: Model, powers: Array, responses: Sequence[str], units: pd.Index) -> None:
    """Raise unless the model can be searched at each of `powers` (hypothesis, response)."""
    problem = model.problem
    if model.can("power"):
        _check_limits_transformable(model, powers, units)
        check_transformable(problem, problem.y, powers, responses, units)
    if model.can("linear") and ((powers == 0) & [scale.plain for scale in problem.scales]).any():
        warn(
            "The model has no constant, so at λ = 0 its fit to log y depends on the unit of y. "
            "Leave that λ out, or add a constant."
        )
    model.check_lam(powers, units)


def _check_limits_transformable(model: Model, powers: Array, units: pd.Index) -> None:
    """The value of a censored unit is its limit, which is transformed like any other."""
    y = model.problem.y
    barred = (model.censoring(y) != 0) & (y[:, 0] <= 0)
    if barred.any() and model.problem.family == "box-cox" and (powers != 1).any():
        raise InputError(
            f"Box–Cox needs positive values, and the limits are transformed with the response, but rows "
            f"{listed(units[barred])} are censored at a limit of {y[barred, 0].min():g}. Give lam=1 to leave "
            'the response as it is, or use family="yeo-johnson", which takes any limit.'
        )


def check_transformable(
    problem: Problem, y: Array, powers: Array, responses: Sequence[str], units: pd.Index
) -> None:
    """Raise unless each of `powers` (hypothesis, response) can be applied to y (unit, response)."""
    powers = np.array([of_each_response(power, len(responses)) for power in powers])
    for j, (name, scale) in enumerate(zip(responses, problem.scales, strict=True)):
        barred = (y[:, j] <= 0) & (problem.family == "box-cox")
        if barred.any() and (powers[:, j] != 1).any():
            raise InputError(
                f"Box–Cox needs positive values, but {name!r} is zero or negative in rows "
                f'{listed(units[barred])}. Use family="yeo-johnson" (Yeo–Johnson takes any values), '
                f"add a constant, or keep its λ at 1.{_advice_for_counts(problem)}"
            )
        present = np.flatnonzero(~np.isnan(y[:, j]))
        if not present.size:  # as in a few new rows
            continue
        extremes = present[[y[present, j].argmin(), y[present, j].argmax()]]
        if scale.has_logs:
            extremes = extremes[~barred[extremes]]
        spread = 1.0 if scale.has_logs else np.nanmedian(np.abs(problem.y[:, j] - scale.centre))
        logs = scale.logs(np.append(y[extremes, j], np.nanmedian(problem.y[:, j])))
        for power in powers[:, j]:
            sizes = np.abs(scale.terms(logs, power)[0])  # of the extremes, and last of the median
            moderate = sizes[:-1] < _LARGEST_RATIO * max(spread, sizes[-1], 1.0)
            if not moderate.all():
                raise InputError(
                    f"At λ = {label(power.ravel())}, {name!r} is too extreme to compute with in rows "
                    f"{listed(units[extremes[~moderate]])}. Check those values, or use a λ nearer 0."
                )


def _advice_for_counts(problem: Problem) -> str:
    """Zeros among whole numbers mostly mean that the response is no measurement."""
    y = problem.y
    if y.shape[1] > 1 or problem.groups is not None or y.min() < 0 or (y % 1).any():
        return ""
    if models.model_of(problem).can("censoring"):  # these are times or amounts
        return ""
    if y.max() == 1:
        return ' Since it is only 0 or 1, better still is model="binomial".'
    return ' If it holds counts, better still is model="poisson".'


class FirstSubset(NamedTuple):
    """How the first subset is chosen."""

    kind: str  # one of the model's `starts`, or "given"
    size: int
    rows: Array | None = None  # if the user gave them


def first_subset(model: Model, table: Prepared, start: Any, size: int | None) -> FirstSubset:
    """What the arguments `start` and `start_size` ask for."""
    least = model.smallest_start(model.problem)
    if start is None or isinstance(start, str):
        kind = choice("start", model.starts[0] if start is None else start, model.starts)
        if size is not None:
            return FirstSubset(kind, whole_number("start_size", size, least, len(table.y)))
        # A random start must be small, to have a chance of lying within one cluster.
        return FirstSubset(kind, least if kind == "random" else model.usual_start(model.problem))
    rows = _rows_of_start(start, table.units, least)
    if size is not None and size != len(rows):
        raise InputError(f"start names {len(rows)} units, but start_size is {size!r}. Leave start_size out.")
    model.check_start(rows, table.terms)
    return FirstSubset("given", len(rows), rows)


def _rows_of_start(labels: Any, units: pd.Index, least: int) -> Array:
    try:
        wanted = pd.Index(list(np.asarray(labels) if hasattr(labels, "dims") else labels))
    except (TypeError, ValueError):
        raise InputError(f"start is the name of a method or a list of unit labels, not {labels!r}.") from None
    rows = positions_of(wanted, units)
    if (rows < 0).any():
        raise InputError(f"start names {listed(map(repr, wanted[rows < 0]))}, but no unit has such a label.")
    named = units[rows]
    if named.has_duplicates:
        raise InputError(f"start names {listed(named[named.duplicated()].unique())} more than once.")
    if len(rows) < least:
        raise InputError(f"start has {len(rows)} units, but this model needs at least {least}.")
    return np.sort(rows)


def checked_seed(value: Any) -> int:
    return whole_number("seed", value, 0, 2**63 - 1)
