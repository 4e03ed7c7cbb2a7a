"""One way to the answer for every model: the full reading of a linear one, or else the general one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.answer import outliers as linear_outliers
from fstensor.answer import recommendation as linear
from fstensor.answer.general import recommendation as general
from fstensor.answer.general.views import View, Views
from fstensor.answer.reading import Reading, read
from fstensor.answer.recommendation import Recommendation
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import State
from fstensor.errors import InputError, choice
from fstensor.plugin.model import Model
from fstensor.plugin.models import model_of


class Bulk(NamedTuple):
    """What an answer says of the units at one λ."""

    model: Model  # to fit: the search's own, or one amended to allow for the findings
    power: Array
    outlier: Array
    member: Array  # the units to fit
    distance: Array  # the larger, the worse
    findings: tuple[str, ...]


@dataclass(frozen=True)
class Conclusion:
    """The recommendation and its bulk, found once for all that follows from them."""

    state: State

    def __post_init__(self) -> None:
        if self.state.model.missing:
            raise InputError(self.state.model.missing)
        self.state.find_replicate()
        if not len(self.state.power):
            raise InputError("This needs at least one λ, but all have been sliced away.")

    @cached_property
    def recommendation(self) -> Recommendation:
        return linear.recommendation(self.reading) if self._is_linear else self._general[0]

    @cached_property
    def reading(self) -> Reading:
        """Of a linear model."""
        return read(self.state)

    def bulk(self, power: Array | None = None) -> Bulk:
        """At this λ, or else at the recommended one."""
        if self._is_linear:
            found = self.reading if power is None else read(self.state, power)
            return Bulk(
                self.state.bound, found.power, found.outlier, found.fitted, found.distance, found.words
            )
        view = self._general[1] if power is None else self._views.at(power)
        words = tuple(finding.word for finding in view.findings if finding.word)
        return Bulk(view.model, view.power, view.outlier, ~view.outlier, view.distance, words)

    @property
    def _is_linear(self) -> bool:
        return self.state.model.can("linear")

    @cached_property
    def _views(self) -> Views:
        return Views(self.state, self.state.bound)

    @cached_property
    def _general(self) -> tuple[Recommendation, View]:
        return general.recommendation(self._views)


def recommend(ds: xr.Dataset) -> Recommendation:
    return Conclusion(State(ds)).recommendation


def outliers(ds: xr.Dataset, replicate: int = 0, rule: str = "auto") -> xr.Dataset:
    state = State(ds)
    if state.model.missing:
        raise InputError(state.model.missing)
    if state.model.can("linear"):
        return linear_outliers.outliers(ds, replicate, rule)
    automatic, found = choice("rule", rule, linear_outliers.RULES) == "auto", []
    for hypothesis, power in enumerate(state.power):
        y = np.array(one_search(state, hypothesis, replicate)[1][0])
        views = Views(state, model_of(replace(state.problem, y=y)), replicate)
        found.append(views.at(power) if automatic else views.normal(power))
    return linear_outliers.as_dataset(state, [one.outlier for one in found], [one.signal for one in found])
