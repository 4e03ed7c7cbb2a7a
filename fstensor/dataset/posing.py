"""From the user's data and choice of model to a problem that the model has accepted."""

import difflib
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from fstensor._jit import Array
from fstensor.data import Prepared
from fstensor.errors import InputError, listed
from fstensor.forward.problem import Problem
from fstensor.plugin import models
from fstensor.plugin.model import Model, Request


def pose(
    request: Request, wanted: Any, family: str, options: Mapping[str, Any], arguments: Iterable[str]
) -> tuple[Prepared, Problem]:
    """`arguments` are the caller's other keywords, which a mistyped option may have been meant for."""
    if wanted is None:
        table = request.table()
        kind = models.usual(len(table.responses), table.groups is not None, not table.uses.all())
        _check_options(kind, options, arguments)
    else:
        kind = models.resolve(wanted)
        _check_options(kind, options, arguments)
        table = kind.read(request, options)
    columns = dict(table.columns) | {role: matrix for role, (matrix, _) in table.designs.items()}
    weights = columns.pop("weights", None)
    _check_shape(kind, table, weights is not None, list(columns))
    if weights is not None:
        weights = _positive(weights, table)
    problem = Problem(table.y, table.X, family, weights=weights, columns=columns, model=kind)
    return table, kind.configure(problem, table, **options)


def option_names(kind: type[Model]) -> list[str] | None:
    """None if it takes any."""
    if definition := getattr(kind, "definition", None):  # the simple form
        parameters = list(inspect.signature(definition).parameters.values())
    else:
        parameters = list(inspect.signature(kind.configure).parameters.values())[2:]
    return (
        None if any(one.kind is one.VAR_KEYWORD for one in parameters) else [one.name for one in parameters]
    )


def _check_options(kind: type[Model], options: Mapping[str, Any], arguments: Iterable[str]) -> None:
    known = option_names(kind)
    for name in (name for name in options if known is not None and name not in known):
        takers = {key: one for key, one in models.list_models().items() if name in (option_names(one) or ())}
        if takers and all(one.can("groups") for one in takers.values()):
            raise InputError(f"{name} belongs to {listed(takers)} analysis: give groups= too.")
        if takers:
            raise InputError(f"{name} is not an option of the model {kind.name!r}, but of {_or(takers)}.")
        close = difflib.get_close_matches(name, [*(known or ()), *arguments], n=1)
        raise InputError(
            f"{name!r} is neither an argument of the search nor an option of the model {kind.name!r}."
            + (f" Did you mean {close[0]!r}?" if close else "")
            + (f" Its options are {listed(known)}." if known else "")
        )


def _check_shape(kind: type[Model], table: Prepared, weighted: bool, roles: list[str]) -> None:
    installed, model = models.list_models, f"The model {kind.name!r}"
    given = {
        "several": (len(table.responses) > 1, "more than one response"),
        "groups": (table.groups is not None, "groups"),
        "weights": (weighted, "weights"),
        "formulas": (not table.uses.all(), "a different formula for each response"),
    }
    for trait, (present, what) in given.items():
        if present and not kind.can(trait):
            able = [name for name, one in installed().items() if one.can(trait)]
            raise InputError(f"{model} does not take {what}. That needs {_or(able)}.")
    if kind.can("groups") and table.groups is None:
        raise InputError(f"{model} needs the group of each unit: give groups= too.")
    for role in (role for role in roles if role not in kind.roles):
        able = [name for name, one in installed().items() if role in one.roles]
        raise InputError(f"{model} takes no {role}. That needs {_or(able)}.")


def _or(names: Any) -> str:
    return " or ".join(f'model="{name}"' for name in names) or "another model"


def _positive(weights: Array, table: Prepared) -> Array:
    if weights.shape[1] != 1:
        raise InputError(f"weights must hold one number for each row, not {weights.shape[1]} columns.")
    weights = weights[:, 0].copy()
    if (negative := weights < 0).any():
        raise InputError(
            f"Weights must be positive, but are negative in rows {listed(table.units[negative])}."
        )
    if (zero := weights == 0).any():
        raise InputError(
            f"Weights must be positive, but are zero in rows {listed(table.units[zero])}. "
            "Such a unit has no part in any fit, so leave its row out."
        )
    return weights
