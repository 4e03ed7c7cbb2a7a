"""The model contract in its fast form: a class whose methods work on blocks of searches."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.data import Prepared, prepare
from fstensor.errors import InputError
from fstensor.forward.likelihood import Estimate
from fstensor.forward.null import Null
from fstensor.forward.problem import Problem
from fstensor.forward.refits import EXACT_UNITS
from fstensor.forward.starts.start import Start
from fstensor.plugin.block import Block, GroupScatter, Scatter, StepFit
from fstensor.plugin.fitted import Fitted, Review


@dataclass(frozen=True)
class Request:
    """The data as the user gave them to `fs.search`."""

    data: Any
    formula: Any
    y: Any
    X: Any
    groups: Any
    weights: Any
    intercept: bool
    missing: str
    carry: tuple[Any, ...] = ()

    def table(self, columns: Mapping[str, Any] | None = None, **reading: Any) -> Prepared:
        """The checked arrays. `columns` names further inputs by role; the weights have the role "weights"."""
        roles = {**(columns or {}), "weights": self.weights}
        given = {role: value for role, value in roles.items() if value is not None}
        return prepare(
            self.data,
            self.formula,
            y=self.y,
            X=self.X,
            groups=self.groups,
            intercept=self.intercept,
            missing=self.missing,
            columns=given,
            carry=self.carry,
            **reading,
        )


class Figures(NamedTuple):
    """The variables that the default figures draw, and which figure is the main one."""

    test: str | None  # of λ, for the fan plot
    per_unit: str
    boundary: str  # how far off the nearest unit outside the subset is
    main: str = "test"  # or "boundary", "posterior", "series" or "map"


class Model:
    """How a subset is fitted, and how far each unit lies from that fit. An instance has one `problem`.

    A model must give `smallest_start`, `first_subsets`, `search` and `distance`. Each other method that
    it defines is something that it `can` do, and with that come the monitors and methods that need it.
    docs/models.md explains each.
    """

    name: ClassVar[str]
    long_name: ClassVar[str]
    # What it is like, such as "power", "linear" or "weights".
    traits: ClassVar[frozenset[str]] = frozenset({"power"})
    roles: ClassVar[tuple[str, ...]] = ()  # of the further inputs that it takes, such as "offset"
    starts: ClassVar[tuple[str, ...]] = ("lms", "lts", "random")  # the first is the default
    default_lam: ClassVar[tuple[Any, ...]] = (1,)  # each value is a hypothesis for all responses
    named_lam: ClassVar[Mapping[str, float]] = {}  # if `lam` holds names: the number that stands for each
    lam_meaning: ClassVar[str] = "transformation"  # or "link"
    monitors: ClassVar[tuple[str, ...]] = (
        "distance_limits",
    )  # those that the summary and the default figures need
    figures: ClassVar[Figures] = Figures(None, "distance", "min_distance", "boundary")
    # Arguments of small searches that between them use all its kernels, for `fstensor compile`.
    trials: ClassVar[tuple[Mapping[str, Any], ...]] = ({"formula": "y ~ x"},)
    # The model to advise for each of the findings "binary", "counts", "pile-up" and "unequal variance".
    alternatives: ClassVar[Mapping[str, str]] = {}
    # Of a built-in model that is newer than release 0.2: a user's model of its name comes first.
    yields_name: ClassVar[bool] = False
    missing: ClassVar[str] = ""  # of a stand-in: why the real model is not here

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @classmethod
    def can(cls, ability: str) -> bool:
        """Whether it has this trait, or defines this method."""
        method = getattr(cls, ability, None)
        return ability in cls.traits or (callable(method) and method is not getattr(Model, ability, None))

    @classmethod
    def suits(cls, responses: int, grouped: bool) -> bool:
        """Whether a built-in model is the one to use when none is named."""
        return False

    @classmethod
    def owns_formula(cls, formula: Any) -> bool:
        """Whether the formula is in a notation of its own, and so chooses a built-in model by itself."""
        return False

    @classmethod
    def read(cls, request: Request, options: Mapping[str, Any]) -> Prepared:
        """The table, with any further inputs that the options name."""
        return request.table()

    @classmethod
    def configure(cls, problem: Problem, table: Prepared) -> Problem:
        """Check the data, and return the problem with its `options`. Further parameters are the options."""
        return problem

    @classmethod
    def smallest_start(cls, problem: Problem) -> int:
        return problem.shape[1]

    @classmethod
    def usual_start(cls, problem: Problem) -> int:
        return cls.smallest_start(problem)

    @property
    def compares_only_searched(self) -> bool:
        """Whether λ is chosen among the values searched, with no estimate or interval."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether, with these options, it is least squares on `problem.design`."""
        return self.can("linear")

    @property
    def is_normal_linear(self) -> bool:
        """Whether it is the linear model with normal errors: least squares, but for any missing cells."""
        return self.is_linear

    @property
    def refits_every_step(self) -> bool:
        """Whether a search does so by default, as it can if it is small or if its fit is updated."""
        return self.is_linear or len(self.problem.y) <= EXACT_UNITS

    def regressors(self) -> tuple[tuple[str, ...], Array]:
        """The names and values (n, k) of the variables in which curvature or unequal variance is sought.

        With no names they are the columns of X, under the names of the terms.
        """
        return (), self.problem.X

    def censoring(self, y: Array) -> Array:
        """For responses y (unit, response), each unit's side: −1 or 1 if its value only bounds the true one.

        That then lies below or above it. An exact value has 0.
        """
        return np.zeros(len(y), dtype=np.int8)

    def check_lam(self, powers: Array, units: pd.Index) -> None:
        """Raise `InputError` if one of the hypotheses (hypothesis, response) cannot be searched."""

    def check_start(self, rows: Array, terms: tuple[str, ...]) -> None:
        """Raise or warn if the rows that the user gave make a poor first subset."""

    def describe(self) -> str:
        """A few words on its options, for the line that says what was analysed."""
        return ""

    def working(self, y: Array, lam: Array) -> Array:
        """The values (search, v, n) that it works on, from y (search, n, v): by default, transformed."""
        return self.problem.transformed(self.problem.logs(y), lam)

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        """The rows (search, start.size), in order, from which to search the working values z."""
        self._refuse("a search")

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        """Records (search, room). One that needs more room holds only its start, and is run again.

        Where a step adds several units, the nearest should be written first.
        """
        self._refuse("a search")

    def pilot_estimates(self, z: Array) -> Mapping[str, Any]:
        """What a search of the working values z (v, n) holds fixed, such as θ, as plain JSON values.

        A Dataset stores those of the observed data. Read them through `fixed_estimates`.
        """
        return {}

    def fixed_estimates(self, z: Array, lam: Array) -> Mapping[str, Any]:
        """`pilot_estimates`, which are not estimated again if z are the observed values at a stored λ."""
        stored = self.problem.pilots.get(tuple(lam.tolist()))
        if stored and np.allclose(z, self.working(self.problem.y[None], lam)[0], rtol=1e-12, atol=1e-12):
            return stored
        return self.pilot_estimates(z)

    def null(self, block: Block, slope_scale: float) -> Null:
        """The model to draw from, fitted to the observed data at the block's one step."""
        self._refuse("simulated replicates")

    def distance(self, block: Block) -> Array:
        """(replicate, m, unit): the smaller, the sooner a unit joins."""
        self._refuse("distances")

    def limits(self, block: Block) -> tuple[Array, Array]:
        """The greatest distance inside the subset and the least outside, each (replicate, m).

        With the trait "deletion" the second is a deletion residual, standard normal for a single unit.
        """
        parts = []
        for part, distance in self._distances_in_runs(block):
            member = part.in_subset()
            inside = np.max(distance, axis=-1, where=member, initial=0.0)
            outside = np.min(distance, axis=-1, where=~member, initial=np.inf)
            parts.append([inside, np.where(member.all(axis=-1), np.nan, outside)])
        largest, smallest = np.concatenate(parts, axis=-1)
        return largest, smallest

    def standardised(self, block: Block) -> Array | None:
        """Without the trait "deletion": the least distance outside as such a residual, if possible."""
        return None

    def params(self, block: Block) -> Array:
        """The estimates (replicate, m, k): by default the coefficients of `fit`."""
        coef = self.fit(block).coef
        return coef.reshape(*coef.shape[:2], -1)

    def fit(self, block: Block) -> StepFit:
        self._refuse("coefficients")

    def residual(self, block: Block) -> Array:
        """(replicate, m, unit, response), in the unit of `fit().s` at the last step."""
        self._refuse("residuals")

    def leverage(self, block: Block) -> Array:
        self._refuse("leverages")

    def added_t(self, block: Block, column: int) -> Array:
        """The t statistic (replicate, m) of a column of X, on the subsets of searches that left it out.

        A model that gives it can be searched and fitted with any of the columns, as `select` also needs.
        """
        self._refuse("searches without a term")

    def scatter(self, block: Block) -> Scatter:
        self._refuse("constructed variables")

    def constructed_tests(self, block: Block) -> tuple[Array, Array] | None:
        """The tests (4, replicate, m) of `wald_sur` and where they are defined, if `scatter` will not do."""
        return None

    def estimate(self, block: Block, parameter: Array) -> Estimate:
        """λ by maximum likelihood. Responses with one `parameter` number share a λ, and −1 keeps it."""
        self._refuse("estimates of λ along the search")

    def posterior(self, block: Block, y: Array | None = None) -> Array:
        """Probabilities (replicate, m, unit, group), of the search's units or of new responses y."""
        self._refuse("posterior probabilities")

    def group_scatter(self, block: Block) -> GroupScatter:
        self._refuse("covariances by group")

    def unconverged(self, block: Block) -> Array:
        """(replicate, m): the steps whose fit has no optimum or missed it. Their statistics are NaN."""
        self._refuse("an iterated fit")

    def series(self) -> tuple[str, Array]:
        """The name of the time, and each unit's (n,): numbers or dates."""
        self._refuse("the times of the units")

    def places(self) -> tuple[tuple[str, ...], Array]:
        """The names of the coordinates, and each unit's (n, k)."""
        self._refuse("the places of the units")

    def outliers(self, block: Block) -> Array:
        """Its own rule in place of the normal one: a mask (n,), from all the steps of one search."""
        self._refuse("a rule of its own")

    def may_have_outliers(self, block: Block) -> Array:
        """(replicate,): False only where its own rule finds none, and its review adds none.

        With this, a study's other replicates are cleared a block at a time.
        """
        return np.ones(len(block.y), dtype=np.bool_)

    def fitted(self, lam: Array, member: Array, inflation: float = 1.0) -> Fitted:
        """The fit to the `member` units. `inflation` is the consistency factor for their trimmed variance."""
        self._refuse("a fitted model")

    def review(self, lam: Array, outlier: Array, units: pd.Index) -> Review:
        """What it makes of the outliers of the normal rule. Left out, the usual findings are sought."""
        return Review(outlier)

    def _distances_in_runs(self, block: Block) -> Iterator[tuple[Block, Array]]:
        for part in block.in_runs():
            yield part, self.distance(part)

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(f"This needs {what}, which the model {self.name!r} does not give.")


def with_options(problem: Problem, **options: Any) -> Problem:
    """The problem with these settings, which must be plain JSON values."""
    return replace(problem, options={**problem.options, **options})


def absent(name: str, reason: str) -> type[Model]:
    """Stands in for a model that is not installed. Its record can be read, and all else says why not."""

    def refuse(self: Model, what: str) -> NoReturn:
        raise InputError(reason)

    members = {"name": name, "long_name": name, "traits": frozenset(), "monitors": (), "missing": reason}
    return type("Absent", (Model,), members | {"_refuse": refuse})
