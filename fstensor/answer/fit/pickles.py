"""What a pickled `fs.Fit` holds, and how the pickles of release 0.2 are read.

A pickle holds the data, λ and the units, and the model is fitted again when it loads. So no private class
is named in it, and any of them may change. Only a fast-form plugin's fit is pickled as it is.

Release 0.2 pickled the objects themselves. They load as bags of attributes, from which the same arguments
are read. The tables below are the one place that knows their old paths.
"""

import importlib
import sys
from collections.abc import Mapping
from dataclasses import asdict, fields
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from fstensor.answer.fit.contents import FitArguments, FitContents
from fstensor.answer.fit.new_rows import DesignSpecification
from fstensor.forward.power_scale import PowerScale
from fstensor.forward.problem import Groups, Problem
from fstensor.linalg.design import Design
from fstensor.plugin import models
from fstensor.plugin.model import Model
from fstensor.transforms.power import Scale

# The toolkit's classes by their old modules. A plugin's pickled fit goes on using them.
_MOVED: dict[str, list[type]] = {
    "fstensor.engine.linear.design": [Design],
    "fstensor.engine.power_scale": [PowerScale],
    "fstensor.engine.problem": [Groups, Problem],
    "fstensor.engine.transform": [Scale],
}
# Every old fit names this class before any of the next table.
_OLD_CONTENTS = ("fstensor.answer.fit.basis", "Basis")
# Private classes that are no longer there.
_RETIRED = {
    "fstensor.answer.fit.new_rows": ["Recipe"],
    "fstensor_models.error_law": ["Spread", "Tails"],
    "fstensor_models.glm.fitting": ["Basis"],
    "fstensor_models.glm.spread": ["Spread"],
    "fstensor_models.heteroskedastic.variance": ["Basis"],
    "fstensor_models.nonlinear.fitter": ["BothSides"],
    "fstensor_models.nonlinear.solver": ["Work"],
}

# The fields of `FitContents` that are pickled as they are, and were in release 0.2.
_DESCRIPTION = ("lam", "units", "responses", "terms", "member", "entry_step", "title", "remarks")
# Likewise, but new since then.
_STATUS_FIELDS = ("status", "distance", "p_value")
_PROBLEM_FIELDS = [field.name for field in fields(Problem) if field.init and field.name != "model"]


def to_state(contents: FitContents) -> dict[str, Any]:
    """The contents as arrays, labels and plain values."""
    state = {name: getattr(contents, name) for name in (*_DESCRIPTION, *_STATUS_FIELDS)}
    state["specification"] = asdict(contents.specification)
    arguments = contents.arguments
    reference = None if arguments is None else _model_reference(type(arguments.model))
    if arguments is None or reference is None:
        return state | {"fitted": contents.fitted, "transform": contents.transform}
    model = arguments.model
    return state | {
        "model": reference,
        "problem": _problem_values(model.problem),
        "amendments": _amendments(model),
        "power": arguments.power,
        "inflation": arguments.inflation,
        "findings": arguments.findings,
    }


def from_state(state: Mapping[str, Any]) -> FitContents:
    """Undo `to_state`, or read the attributes of a fit that release 0.2 pickled."""
    if "_basis" in state:
        state = _released_state(state["_basis"])
    if "fitted" in state:
        arguments = None
        fitted = state["fitted"]
        transform = state["transform"]
    else:
        model = _bound_model(state["model"], state["problem"], state["amendments"])
        arguments = FitArguments(
            model, state["power"], state["member"], state["inflation"], state["findings"]
        )
        fitted = arguments.refit()
        transform = arguments.transform()
    specification = DesignSpecification(**state["specification"])
    description = {name: state[name] for name in (*_DESCRIPTION, *_STATUS_FIELDS)}
    return FitContents(fitted, transform, arguments, specification, **description)


def _model_reference(kind: type[Model]) -> Any:
    """A built-in model's name, or the user's class of the simple form. None for a plugin with its own fit."""
    return kind.name if _is_built_in(kind) else getattr(kind, "definition", None)


def _is_built_in(kind: type[Model]) -> bool:
    return models.provenance(kind).get("model_package") == "fstensor"


def _problem_values(problem: Any) -> dict[str, Any]:
    values = {name: getattr(problem, name) for name in _PROBLEM_FIELDS}
    if problem.groups is not None:
        values["groups"] = asdict(problem.groups)
    return values


def _amendments(model: Model) -> dict[str, Any]:
    """What `review` has set on the model, such as its level shifts."""
    return {
        name: value
        for name, value in vars(model).items()
        if name != "problem" and not isinstance(getattr(type(model), name, None), cached_property)
    }


def _bound_model(wanted: Any, values: dict[str, Any], amendments: Mapping[str, Any]) -> Model:
    kind = models.resolve(wanted)
    if values.get("groups") is not None:
        values = values | {"groups": Groups(**values["groups"])}
    model = kind(Problem(**values, model=kind))
    vars(model).update(amendments)
    return model


# Release 0.2. The attributes read below are those that its classes had.


def _released_state(old: Any) -> dict[str, Any]:
    state = {name: getattr(old, name) for name in _DESCRIPTION}
    state["status"] = np.where(old.outlier, "outlier", "inlier").astype(object)
    state["distance"] = state["p_value"] = None
    state["specification"] = {
        "stored": old.recipe.stored,
        "reason_absent": old.recipe.why_not,
        "typed_here": old.recipe.typed_here,
    }
    if not type(old.fitted).__module__.startswith("fstensor_models."):
        return state | {"fitted": old.fitted, "transform": old.scale}
    if "fitter" in vars(old.fitted):
        return state | _released_glm(old.fitted)
    return state | _released_gaussian(old.fitted, old.scale)


def _released_gaussian(fitted: Any, scale: Any) -> dict[str, Any]:
    attributes = vars(fitted)
    if "_slopes" in attributes:  # heteroskedastic: these are held by the weighted fit of its mean
        attributes = vars(fitted._mean)
    findings = []
    if attributes.get("_tails") is not None:
        findings.append("heavy tails")
    if attributes.get("_spreads") or (attributes.get("_sandwich") and not findings):
        findings.append("unequal variance")
    return {
        "model": scale.problem.model,
        "problem": _problem_values(scale.problem),
        "amendments": _amendments(fitted._model) if "_model" in attributes else {},
        "power": scale.lam,
        "inflation": attributes["_inflation"],
        "findings": tuple(findings),
    }


def _released_glm(fitted: Any) -> dict[str, Any]:
    """It held no problem, and its design only as the orthonormal X·`to_terms`."""
    fitter = fitted.fitter
    X = np.linalg.solve(fitter.basis.to_terms.T, fitter.basis.rows.T).T.copy()
    X[:, np.abs(X - 1).max(axis=0) < 1e-9] = 1.0  # the constant, without its rounding error
    dispersion = None if fitted.open_spread else fitted._known or "pearson"
    problem = {
        "y": fitted.y[:, None],
        "X": X,
        "family": "box-cox",
        "weights": fitter.weights,
        "columns": {"offset": fitter.offset[:, None]} if fitter.offset_name else {},
        "options": {"dispersion": dispersion, "offset": fitter.offset_name},
    }
    built_in = filter(_is_built_in, models.list_models().values())
    by_family = {type(getattr(kind, "family", None)): kind for kind in built_in}
    return {
        "model": by_family[type(fitter.family)],
        "problem": problem,
        "amendments": {},
        "power": np.array([float(fitter.link.code)]),
        "inflation": fitted._inflation,
        "findings": ("overdispersion",) if fitted._wide else (),
    }


class _Retired:
    """Takes the attributes of an old object. The items of an old tuple are not needed."""

    def __new__(cls, *items: Any) -> "_Retired":
        return super().__new__(cls)


def _stand_in(path: str) -> ModuleType:
    """An empty module, which `pickle` will find at this path."""
    return sys.modules.setdefault(path, ModuleType(path))


def _old_contents_class(name: str) -> type:
    """Put the retired names in place. That imports the models, so it waits until an old fit is loaded."""
    if name != _OLD_CONTENTS[1]:
        raise AttributeError(name)
    for path, names in _RETIRED.items():
        try:
            module = importlib.import_module(path)
        except ModuleNotFoundError:
            module = _stand_in(path)
        vars(module).update(dict.fromkeys(names, _Retired))
    return _Retired


def _register_old_paths() -> None:
    for path, classes in _MOVED.items():
        vars(_stand_in(path)).update({kind.__name__: kind for kind in classes})
    vars(_stand_in(_OLD_CONTENTS[0]))["__getattr__"] = _old_contents_class


_register_old_paths()
