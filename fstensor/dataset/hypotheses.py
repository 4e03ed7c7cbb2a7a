"""What one search tests, and the reading of the argument `lam` as a list of such hypotheses."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.errors import InputError, choice, listed
from fstensor.forward.problem import Problem
from fstensor.plugin.model import Model
from fstensor.transforms.power import EXTENDED, Sides

# Powers that differ by less than this are the same.
POWER_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A transformation of the responses and a set of terms. It is one label of the dimension `lam`.

    The code that runs, replays, simulates and joins searches passes this record whole, and only the
    model looks into the powers.

    Attributes:
        label: A number for one response; otherwise text, such as "1,0", "K=0" or "logit".
        power: The powers under test: one for each response, or under the extended family λ₊ and λ₋.
        search_power: Those on whose scale the units are ordered. They differ only under `search_lam`.
        varied: Under `fs.around`, the response whose power is varied.
        terms: The columns of X that are in the model; None for all. A model whose options refer to
            columns by position needs them all.
        refits: The steps at which its searches fit the model, if that is not every step.
    """

    label: float | str
    power: Array
    search_power: Array
    varied: str | None = None
    terms: tuple[int, ...] | None = None
    refits: Array | None = None

    @classmethod
    def at(cls, power: Array) -> "Hypothesis":
        """The hypothesis of these powers and all terms, searched on its own scale."""
        return cls(label(power.ravel()), power, power)

    @property
    def parameters(self) -> Array:
        """All its numbers in one vector, for checksums and digests."""
        refits = () if self.refits is None else self.refits
        return np.concatenate([self.power.ravel(), self.search_power.ravel(), self.terms or (), refits])

    @property
    def ordering(self) -> tuple[bytes, tuple[int, ...] | None]:
        """What the order of the units depends on. Hypotheses that share it share one search."""
        return self.search_power.tobytes(), self.terms

    def refits_among(self, steps: Array) -> Array:
        """The sizes at which a search through these steps fits the model."""
        return steps if self.refits is None else self.refits

    def tests_same(self, other: "Hypothesis") -> bool:
        """Whether the two have the same powers and terms, however they are labelled or searched."""
        return self.terms == other.terms and bool(np.abs(self.power - other.power).max() < POWER_TOLERANCE)

    def restrict(self, problem: Problem) -> Problem:
        """The problem with only this hypothesis's terms."""
        if self.terms is None:
            return problem
        return replace(problem, X=np.ascontiguousarray(problem.X[:, self.terms]))


def searched_on(tested: Sequence[Hypothesis], search_power: Array | None) -> list[Hypothesis]:
    """The hypotheses, all with their units ordered on one scale; or each on its own, if that is None."""
    if search_power is None:
        return list(tested)
    return [replace(hypothesis, search_power=search_power) for hypothesis in tested]


@dataclass(frozen=True)
class Around:
    base: Any
    values: tuple[float, ...]


def around(base: Any, values: Iterable[float] = (-1, -0.5, 0, 0.5, 1)) -> Around:
    """A value for `lam`: each response in turn takes each of `values`, while the others stay at `base`.

    Args:
        base: A λ for each response, as a vector or a mapping by name. Of an `fs.Sides`, each sign is varied.
        values: The powers to try for each response.

    Example:
        >>> ds = fs.search(fs.load_example("soil"), "P + K ~ 1", lam=fs.around([0, -1], values=[-1, 0]))
        >>> ds.lam.values.tolist()
        ['P=-1', 'P=0', 'K=-1', 'K=0']
    """
    numbers = np.atleast_1d(_finite_numbers(values, "values"))
    if numbers.ndim != 1:
        raise InputError("The values of fs.around must be a flat list of numbers.")
    return Around(base, tuple(numbers.tolist()))


def hypotheses(
    lam: Any, responses: tuple[str, ...], model: type[Model], family: str = ""
) -> list[Hypothesis]:
    """Those that a user's `lam` stands for, or the model's usual ones if it is None."""
    if lam is None:
        lam = list(model.default_lam)
        several = True
    elif model.named_lam or len(responses) == 1:
        several = _is_list(lam)
    else:  # a flat list is one power for each response
        several = _is_list(lam) and any(_is_list(item) or _is_mapping(item) for item in lam)
    values = lam if several else [lam]

    if model.named_lam:
        tested = [_named(name, model) for name in values]
    elif isinstance(lam, Around):
        tested = _varied_in_turn(lam, responses, family)
    else:
        tested = [_numeric(vector(value, responses, family=family)) for value in values]
    if not tested:
        raise InputError("lam is empty: give at least one value.")
    labels = pd.Index([hypothesis.label for hypothesis in tested])
    if labels.has_duplicates:
        raise InputError(f"lam gives {listed(labels[labels.duplicated()])} more than once.")
    return tested


def _named(name: Any, model: type[Model]) -> Hypothesis:
    power = np.array([model.named_lam[choice("lam", name, list(model.named_lam))]], dtype=np.float64)
    return Hypothesis(str(name), power, power)


def _numeric(power: Array) -> Hypothesis:
    return Hypothesis(float(power[0]) if len(power) == 1 else label(power), power, power)


def _varied_in_turn(lam: Around, responses: tuple[str, ...], family: str) -> list[Hypothesis]:
    base = vector(lam.base, responses, family=family)
    if family == EXTENDED:  # each sign in turn; both turns may pass through the base
        pairs = [(value, base[1]) for value in lam.values] + [(base[0], value) for value in lam.values]
        return [_numeric(np.array(pair)) for pair in dict.fromkeys(pairs)]
    if len(responses) == 1:
        return [_numeric(np.array([value])) for value in lam.values]
    tested = []
    for j, name in enumerate(responses):
        for value in lam.values:
            power = base.copy()
            power[j] = value
            tested.append(Hypothesis(f"{name}={number(value)}", power, power, varied=name))
    return tested


def vector(lam: Any, responses: tuple[str, ...], argument: str = "lam", family: str = "") -> Array:
    """One power per response, from a number, a sequence, or a mapping in which the rest are 1.

    Under the extended family it is λ₊ and λ₋, from an `fs.Sides` or from a number that stands for both.
    """
    if _is_mapping(lam):
        by_name = dict(lam)
        unknown = [repr(name) for name in by_name if name not in responses]
        if unknown:
            raise InputError(
                f"{argument} names {listed(unknown)}, but the responses are {listed(responses, 30)}."
            )
        lam = [by_name.get(name, 1) for name in responses]
        lam = lam[0] if len(lam) == 1 else lam
    if isinstance(lam, Sides) and family != EXTENDED:
        raise InputError(f'{argument} has a power for each sign, which needs family="{EXTENDED}".')
    numbers = _finite_numbers(lam, argument)
    if family == EXTENDED:
        if numbers.shape not in (((2,),) if isinstance(lam, Sides) else ((), (1,))):
            raise InputError(
                f"{argument} takes fs.Sides(positive, negative), or a number for equal powers, not {lam!r}."
            )
        return np.full(2, numbers)
    if numbers.shape not in ((), (len(responses),)):
        raise InputError(
            f"{argument} has {numbers.size} values, but there are {len(responses)} responses "
            f"({listed(responses, 30)}). Give one for each, or a list of such vectors."
        )
    return np.full(len(responses), numbers)


def number(value: float) -> str:
    """A power as text: in full if it is a short decimal or tiny, and otherwise to six digits."""
    in_full = abs(value - round(value, 6)) < 1e-12 or abs(value) < 1e-3
    return f"{value:.12g}" if in_full else f"{value:.6g}"


def label(power: Iterable[float]) -> str:
    """A power for each response as text, such as "1,0"."""
    return ",".join(map(number, power))


def _is_mapping(value: Any) -> bool:
    return isinstance(value, Mapping) or (isinstance(value, pd.Series) and value.index.dtype.kind == "O")


def _is_list(value: Any) -> bool:
    listlike = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
    return listlike and not _is_mapping(value) and not isinstance(value, Sides)


def _finite_numbers(value: Any, argument: str) -> Array:
    try:
        numbers = np.asarray(value, dtype=np.float64) + 0.0  # adding 0 turns −0 into 0
    except (TypeError, ValueError):
        raise InputError(f"{argument} must hold numbers, not {value!r}.") from None
    if not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"{argument} must hold finite numbers, not {value!r}.")
    return numbers
