"""The `lam` argument, as a labelled matrix of powers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.errors import InputError, choice, listed
from fstensor.plugin.model import Model


@dataclass(frozen=True)
class Around:
    base: Any
    values: tuple[float, ...]


def around(base: Any, values: Iterable[float] = (-1, -0.5, 0, 0.5, 1)) -> Around:
    """A value for `lam`: each response in turn takes each of `values`, while the others stay at `base`.

    Args:
        base: A λ for each response, as a vector or a mapping by name.
        values: The powers to try for each response.

    Example:
        >>> ds = fs.search(fs.load_example("soil"), "P + K ~ 1", lam=fs.around([0, -1], values=[-1, 0]))
        >>> ds.lam.values.tolist()
        ['P=-1', 'P=0', 'K=-1', 'K=0']
    """
    numbers = np.atleast_1d(_numbers(values, "values"))
    if numbers.ndim != 1:
        raise InputError("The values of fs.around must be a flat list of numbers.")
    return Around(base, tuple(numbers.tolist()))


@dataclass(frozen=True)
class Hypotheses:
    labels: Array
    power: Array  # (hypothesis, response)
    varied: tuple[str, ...] = ()


def hypotheses(lam: Any, responses: tuple[str, ...], model: type[Model]) -> Hypotheses:
    found = _named(lam, model) if model.named_lam else _numeric(lam, responses, model.default_lam)
    if (repeated := pd.Index(found.labels).duplicated()).any():
        raise InputError(f"lam gives {listed(found.labels[repeated])} more than once.")
    return found


def _named(lam: Any, model: type[Model]) -> Hypotheses:
    names = list(model.default_lam if lam is None else lam if _is_list(lam) else [lam])
    if not names:
        raise InputError("lam is empty: give at least one value.")
    power = [[model.named_lam[choice("lam", name, list(model.named_lam))]] for name in names]
    return Hypotheses(np.array(list(map(str, names)), dtype=object), np.array(power, dtype=np.float64))


def _numeric(lam: Any, responses: tuple[str, ...], default: tuple[float, ...]) -> Hypotheses:
    v, varied = len(responses), []
    if lam is None:
        vectors = [vector(value, responses) for value in default]
    elif isinstance(lam, Around):
        base = vector(lam.base, responses)
        vectors = [np.where(np.arange(v) == j, value, base) for j in range(v) for value in lam.values]
        varied = [name for name in responses for _ in lam.values]
    elif _is_list(lam) and (v == 1 or any(_is_list(one) or _is_mapping(one) for one in lam)):
        vectors = [vector(one, responses) for one in lam]
    else:
        vectors = [vector(lam, responses)]
    if not vectors:
        raise InputError("lam is empty: give at least one value.")
    power = np.array(vectors)
    if v == 1:
        labels, varied = power[:, 0], []
    else:
        texts = [
            f"{name}={number(row[responses.index(name)])}" for name, row in zip(varied, power, strict=False)
        ]
        labels = np.array(texts or [label(row) for row in power], dtype=object)
    return Hypotheses(labels, power, tuple(varied))


def vector(lam: Any, responses: tuple[str, ...], argument: str = "lam") -> Array:
    """One power per response, from a number, a sequence, or a mapping in which the rest are 1."""
    if _is_mapping(lam):
        if unknown := [repr(name) for name in dict(lam) if name not in responses]:
            raise InputError(
                f"{argument} names {listed(unknown)}, but the responses are {listed(responses, 30)}."
            )
        lam = [dict(lam).get(name, 1) for name in responses]
    numbers = _numbers(lam, argument)
    if numbers.shape not in ((), (len(responses),)):
        raise InputError(
            f"{argument} has {numbers.size} values, but there are {len(responses)} responses "
            f"({listed(responses, 30)}). Give one for each, or a list of such vectors."
        )
    return np.full(len(responses), numbers)


def number(value: float) -> str:
    return f"{value:.12g}" if abs(value - round(value, 6)) < 1e-12 or abs(value) < 1e-3 else f"{value:.6g}"


def label(power: Iterable[float]) -> str:
    return ",".join(map(number, power))


def _is_mapping(value: Any) -> bool:
    return isinstance(value, Mapping) or (isinstance(value, pd.Series) and value.index.dtype.kind == "O")


def _is_list(value: Any) -> bool:
    listlike = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
    return listlike and not _is_mapping(value)


def _numbers(value: Any, argument: str) -> Array:
    try:
        numbers = np.asarray(value, dtype=np.float64) + 0.0  # adding 0 turns −0 into 0
    except (TypeError, ValueError):
        raise InputError(f"{argument} must hold numbers, not {value!r}.") from None
    if not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"{argument} must hold finite numbers, not {value!r}.")
    return numbers
