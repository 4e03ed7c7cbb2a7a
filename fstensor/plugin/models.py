"""Models: those of the entry-point group `fstensor.models`, and those defined in this process."""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from types import CodeType
from typing import Any, TypeVar

from fstensor.errors import InputError, listed, warn
from fstensor.forward.problem import Problem
from fstensor.plugin.discovery import Group
from fstensor.plugin.model import Model, absent
from fstensor.plugin.simple_model import adapted

Definition = TypeVar("Definition", bound=type)
_ADAPTED = "__fstensor_model__"

# By name and code, so that a search keeps its own model when a notebook defines that name again.
_defined: dict[tuple[str, str], type[Model]] = {}


def model(*, name: str, long_name: str | None = None) -> Callable[[Definition], Definition]:
    """Make a class with `fit`, `distance` and optionally `draw` into a model.

    Args:
        name: What `model=` and archives call it: letters, digits and hyphens.
        long_name: A few words for `fstensor models`. The default is the first line of its docstring.

    Example:
        >>> @fs.model(name="median")
        ... class Median:
        ...     def fit(self, y, X, previous):
        ...         return np.array([np.median(y)])
        ...
        ...     def distance(self, params, y, X):
        ...         return np.abs(y - params[0])
        >>> fs.search(fs.load_example("wool"), "cycles ~ 1", model=Median).model
        'median'
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"{name!r} cannot name a model. Use letters, digits and hyphens.")

    def decorate(definition: Definition) -> Definition:
        title = long_name or (definition.__doc__ or name).strip().splitlines()[0].rstrip(".")
        setattr(definition, _ADAPTED, adapted(definition, name, title))
        _remember(_accept(definition))
        return definition

    return decorate


def _accept(candidate: Any) -> type[Model]:
    """The fast form of a class, or `TypeError` if it is no model."""
    candidate = vars(candidate).get(_ADAPTED, candidate) if isinstance(candidate, type) else candidate
    if not (isinstance(candidate, type) and issubclass(candidate, Model) and hasattr(candidate, "name")):
        raise TypeError("it is neither a class decorated with fs.model nor a named subclass of fs.Model")
    return candidate


MODELS = Group("fstensor.models", "model", _accept)


def list_models() -> dict[str, type[Model]]:
    """The installed models by name. Each has a `long_name`.

    Example:
        >>> fs.list_models()["regression"].long_name
        'Linear regression with one response'
    """
    return MODELS.by_name()


def resolve(wanted: Any) -> type[Model]:
    """The model that a name or a class stands for."""
    if isinstance(wanted, str):
        defined_here = None if _is_reserved(wanted) else _latest(wanted)
        return defined_here or MODELS.named(wanted, f"No model is called {wanted!r}.")
    if not isinstance(wanted, type) and hasattr(wanted, _ADAPTED) and not getattr(wanted, "__dict__", None):
        wanted = type(wanted)
    try:
        given = _accept(wanted)
    except TypeError:
        raise InputError(
            f"model is a name, or a class decorated with fs.model, not {wanted!r}. "
            "Pass the class itself, and its options as further arguments."
        ) from None
    rivals = [installed for name, _, installed in MODELS.loaded() if name == given.name]
    if rivals and _is_reserved(given.name) and code_of(given) not in map(code_of, rivals):
        raise InputError(f"The name {given.name!r} is that of an installed model. Give yours another.")
    return given if given in rivals else _remember(given)


def _is_reserved(name: str) -> bool:
    """Whether an installed model has this name, and keeps it."""
    return MODELS.has(name) and not MODELS.yields(name)


def owner_of(formula: Any) -> type[Model] | None:
    """The built-in model in whose own notation the formula is, if any."""
    built_in = (installed for _, distribution, installed in MODELS.loaded() if distribution == "fstensor")
    return next((installed for installed in built_in if installed.owns_formula(formula)), None)


def usual(responses: int, grouped: bool, own_terms: bool = False, incomplete: bool = False) -> type[Model]:
    """The model for data of this shape when none is named. Installing a plugin does not change it."""
    for _, distribution, installed in MODELS.loaded():
        if distribution != "fstensor":
            continue
        if own_terms:
            suits = installed.can("formulas")
        else:
            suits = installed.suits(responses, grouped) and installed.can("missing cells") == incomplete
        if suits:
            return installed
    raise InputError("The built-in models were not found among the entry points. Install fstensor again.")


def model_of(problem: Problem) -> Model:
    """The problem's model, bound to it."""
    grouped = problem.groups is not None
    return (problem.model or usual(problem.shape[2], grouped, incomplete=problem.is_incomplete))(problem)


def provenance(model_class: type[Model]) -> dict[str, str]:
    """The attributes by which `stored` finds a model again."""
    for _, distribution, plugin in MODELS.loaded():
        if plugin is model_class:
            return {"model": model_class.name, "model_package": distribution}
    return {"model": model_class.name, "model_code": code_of(model_class)}


def stored(attrs: Mapping[Any, Any]) -> type[Model]:
    """The model of a Dataset, or a stand-in that says how to get it. Nothing in `attrs` is imported.

    Another author's model of the same name will not do: it would read the record by other rules.
    """
    name = str(attrs["model"])
    code = attrs.get("model_code")
    if model_class := _defined.get((name, str(code))):
        return model_class
    is_claimed = MODELS.has(name)
    installed = {package: plugin for key, package, plugin in MODELS.loaded() if key == name}
    # Format 1 names no package.
    package = attrs.get("model_package", "fstensor")
    for distribution, plugin in installed.items():
        is_same = code_of(plugin) == code if code else _canonical(distribution) == _canonical(package)
        if is_same:
            return plugin
    if code and (redefined := _latest(name)) and redefined not in installed.values():
        warn(f"The code of the model {name!r} has changed since this search. Search again to be sure.")
        return redefined
    if is_claimed and not installed:
        try:
            MODELS.named(name, "")
        except InputError as error:  # which says why it failed to load
            return absent(name, str(error))
    remedy = "Upgrade fstensor" if package == "fstensor" else f"Install the package {package!r}"
    return absent(
        name,
        f"This needs the model {name!r}, which is not installed"
        + (f": the one of that name from {listed(installed)} is another. " if installed else ". ")
        + ("Run the code that defines it, and try again." if code else f"{remedy}.")
        + " Without it the Dataset still gives its history, its subsets and all that was saved.",
    )


def _canonical(package: Any) -> str:
    """Installers treat these spellings of a package's name alike."""
    return re.sub(r"[-_.]+", "-", str(package)).lower()


def code_of(model_class: type[Model]) -> str:
    """A digest of the methods that the author wrote."""
    written = getattr(model_class, "definition", model_class)
    classes = [kind for kind in written.__mro__ if kind not in Model.__mro__]
    functions = [getattr(value, "__func__", value) for kind in classes for value in vars(kind).values()]
    parts = [
        part for function in functions if hasattr(function, "__code__") for part in _parts(function.__code__)
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _parts(code: CodeType) -> Iterator[Any]:
    """What a function's code does, without its file and line numbers."""
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _parts(constant)
        else:
            yield sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant


def _remember(model_class: type[Model]) -> type[Model]:
    """Note a model as the latest of its name in this process."""
    key = model_class.name, code_of(model_class)
    _defined.pop(key, None)
    _defined[key] = model_class
    return model_class


def _latest(name: str) -> type[Model] | None:
    return next((defined for defined in reversed(_defined.values()) if defined.name == name), None)
