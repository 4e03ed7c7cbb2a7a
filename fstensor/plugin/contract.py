"""What a monitor declares about itself."""

import inspect
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, overload

from fstensor._jit import Array
from fstensor.errors import InputError, listed
from fstensor.plugin import models as model_registry
from fstensor.plugin.model import Model

OWN_DIMS = ("unit", "term", "response", "group")
REFERENCES = ("normal", "t", "chi2", "boundary")
TAILS = ("both", "upper", "lower")
DTYPES = ("float64", "int32", "bool")


@dataclass(frozen=True)
class Output:
    """One variable that a monitor adds.

    `dims` are its own dimensions, beside lam, m and replicate. `reference` is its null distribution:
    "normal", "t" on m − p degrees of freedom, "chi2" on `df`, "boundary" (that of the closest unit outside
    the subset), or None where only simulation can tell. `tail` is the side on which a value is evidence.
    `comment` says what the values are, and on what scale.
    """

    long_name: str
    dims: Sequence[str] = ()
    reference: str | None = None
    df: float | None = None
    tail: str | None = None
    dtype: str = "float64"
    comment: str | None = None

    def __post_init__(self) -> None:
        dims = (self.dims,) if isinstance(self.dims, str) else tuple(self.dims)
        object.__setattr__(self, "dims", dims)
        if self.tail is None:
            object.__setattr__(self, "tail", "upper" if self.reference in ("chi2", "boundary") else "both")
        _check_choices("dims", dims, OWN_DIMS)
        _check_choices("reference", [self.reference], (*REFERENCES, None))
        _check_choices("tail", [self.tail], TAILS)
        _check_choices("dtype", [self.dtype], DTYPES)
        if len(set(dims)) < len(dims):
            raise InputError(f"An output's dims must differ, not be {dims}.")
        if (self.reference == "chi2") != (self.df is not None and self.df > 0):
            raise InputError('reference="chi2" needs a positive df, and no other reference takes one.')


@dataclass(frozen=True)
class Setup:
    """What a monitor may know of an analysis before anything is computed."""

    model: str
    responses: tuple[str, ...]
    terms: tuple[str, ...]
    groups: tuple[Any, ...]
    power: Array  # (hypothesis, response)
    varied: tuple[str, ...]  # under fs.around, the response that each hypothesis varies; otherwise empty
    transformable: tuple[str, ...]  # the responses that the family can take
    kind: type[Model] = Model  # the model's class, whose `can` says what it gives
    family: str = "box-cox"

    def require_transformable(self, monitor: str, responses: Sequence[str] | None = None) -> None:
        """Raise the usual error if Box–Cox cannot take one of these responses (default: all)."""
        barred = [repr(name) for name in responses or self.responses if name not in self.transformable]
        if barred:
            raise InputError(
                f"Monitor {monitor!r} tests a Box–Cox transformation, which needs positive values, but there "
                f'are zeros or negatives in {listed(barred)}. Use family="yeo-johnson".'
            )


Outputs = Mapping[str, Output] | Callable[..., Mapping[str, Output]]


@dataclass(frozen=True, eq=False)
class Monitor:
    """A function with what `fs.monitor` declared of it. Calling it calls the function.

    Archives hold a digest of its fields and those of `Output`, in their order, to tell which monitor made
    a variable.
    """

    function: Callable[..., Any] = field(repr=False)
    name: str
    long_name: str
    outputs: Outputs = field(repr=False)
    named_models: tuple[str, ...] | None
    block: bool
    needs: tuple[str, ...] = ()

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.function(*args, **options)

    @property
    def source(self) -> str:
        """The function's module and name."""
        return f"{getattr(self.function, '__module__', '?')}.{getattr(self.function, '__name__', self.name)}"

    @property
    def models(self) -> tuple[str, ...]:
        """The models that it names, or else the installed ones that can do what it needs."""
        if self.named_models is not None:
            return self.named_models
        return tuple(name for name, kind in model_registry.list_models().items() if self.suits(kind))

    def suits(self, kind: type[Model]) -> bool:
        """Whether it applies to this class of model. A need may give alternatives: "a or b"."""
        named = self.named_models is None or kind.name in self.named_models
        return named and all(any(map(kind.can, need.split(" or "))) for need in self.needs)

    def accepts(self, option: str) -> bool:
        """Whether the function takes this keyword."""
        parameters = list(inspect.signature(self.function).parameters.values())[1:]
        return any(each.name == option or each.kind is each.VAR_KEYWORD for each in parameters)

    def declare(self, setup: Setup, options: Mapping[str, Any]) -> dict[str, Output]:
        """The outputs for this analysis, or the error that says why there can be none."""
        if setup.kind.missing:
            raise InputError(setup.kind.missing)
        if not self.suits(setup.kind):
            raise InputError(
                f"Monitor {self.name!r} applies to {listed(self.models)} searches, "
                f"and this one is {setup.model}."
            )
        try:
            inspect.signature(self.function).bind(None, **options)
        except TypeError as error:
            raise InputError(f"Monitor {self.name!r}: {error}.") from None
        outputs = dict(self.outputs(setup, **options) if callable(self.outputs) else self.outputs)
        for name, output in outputs.items():
            _check_name(name)
            if "group" in output.dims and not setup.groups:
                raise InputError(f"Monitor {self.name!r} gives {name!r} per group, but there are no groups.")
        return outputs

    def __deepcopy__(self, memo: Any) -> "Monitor":
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        # An installed monitor travels by name, so that workers load its cached kernels.
        module, _, name = self.source.rpartition(".")
        loaded = sys.modules.get(module)
        if getattr(loaded, name, None) is self and self.__dict__.get("_installed"):
            return _installed_monitor, (module, name)
        return super().__reduce_ex__(protocol)

    def mark_installed(self) -> None:
        object.__setattr__(self, "_installed", True)


def _installed_monitor(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


@overload
def monitor(function: Callable[..., Any], /) -> Monitor: ...
@overload
def monitor(
    *,
    name: str | None = ...,
    long_name: str | None = ...,
    dims: Sequence[str] = ...,
    reference: str | None = ...,
    df: float | None = ...,
    tail: str | None = ...,
    comment: str | None = ...,
    outputs: Outputs | None = ...,
    models: Sequence[str] | None = ...,
    needs: Sequence[str] = ...,
    block: bool = ...,
) -> Callable[[Callable[..., Any]], Monitor]: ...
def monitor(
    function: Callable[..., Any] | None = None,
    /,
    *,
    name: str | None = None,
    long_name: str | None = None,
    dims: Sequence[str] = (),
    reference: str | None = None,
    df: float | None = None,
    tail: str | None = None,
    comment: str | None = None,
    outputs: Outputs | None = None,
    models: Sequence[str] | None = None,
    needs: Sequence[str] = (),
    block: bool = False,
) -> Monitor | Callable[[Callable[..., Any]], Monitor]:
    """Make a function of one `Step`, or with `block=True` of one `Block`, into a monitor.

    `dims`, `reference`, `df`, `tail` and `comment` describe a single output, as in `Output`. For several,
    pass `outputs`: a mapping from name to `Output`, or a function of the `Setup` and options that gives one.

    Args:
        function: The function, when this decorates it with no arguments.
        name: The variable's name; by default the function's.
        long_name: Its label in plots.
        dims: Its own dimensions, from "unit", "term", "response" and "group".
        reference: Its null distribution: "normal", "t", "chi2" or "boundary".
        df: The degrees of freedom of "chi2".
        tail: The side that is evidence: "both", "upper" or "lower".
        comment: What its values are, and on what scale, for the reader of an archive.
        outputs: For several variables, as above.
        models: The names of the only models that it suits.
        needs: What a model must be able to do, such as "residual" or "deletion".
        block: Whether it takes a `Block`.

    Example:
        >>> @fs.monitor(long_name="Largest residual", tail="upper", needs="residual")
        ... def largest(step):
        ...     return float(abs(step.residual[step.in_subset]).max())
    """
    if outputs is not None and (dims or reference or df or tail or comment):
        raise InputError("With outputs=, give dims, reference, df, tail and comment to each Output.")
    suited = None if models is None else _as_tuple(models)

    def decorate(function: Callable[..., Any]) -> Monitor:
        monitor_name = name or getattr(function, "__name__", "")
        _check_name(monitor_name)
        title = long_name or monitor_name.replace("_", " ")
        single = Output(title, dims, reference, df, tail, comment=comment)
        declared = {monitor_name: single} if outputs is None else outputs
        return Monitor(function, monitor_name, title, declared, suited, block, _as_tuple(needs))

    return decorate if function is None else decorate(function)


def _as_tuple(given: Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _check_name(name: str) -> None:
    if not re.fullmatch(r"[^\W\d]\w*", name):
        raise InputError(f"{name!r} cannot name a monitor or its output. Give an identifier as name=.")


def _check_choices(argument: str, given: Sequence[Any], allowed: Sequence[Any]) -> None:
    unknown = [repr(value) for value in given if value not in allowed]
    if unknown:
        raise InputError(f"A monitor's {argument} cannot be {listed(unknown)}; choose from {list(allowed)}.")
