"""The choice of terms: BIC against the size of the model, and Cp along the best models' own searches."""

from typing import Any

import numpy as np

from fstensor._jit import Array
from fstensor.answer.selection.candidates import Terms
from fstensor.answer.selection.choice import Choice
from fstensor.answer.selection.result import change_from_chosen, choice_of_terms, listed_models
from fstensor.answer.selection.submodels import Submodels
from fstensor.answer.wording import lam_named
from fstensor.plot.charts.forward import STEP_LABEL
from fstensor.plot.common import palette
from fstensor.plot.common.labels import end_of, with_end_labels
from fstensor.plot.common.marks import HALF, Axis, Chart, Line, Mark, Panel, Points, Tag
from fstensor.plot.common.ranges import sampled, span
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain

_MOST_CURVES = 5
# Each costs two fits.
_MOST_STEPS = 48
# Models that trail by more in BIC are out of the question, and would flatten the others.
_WIDEST_LOSS = 30.0
_MOST_TICKS = 12


@np.errstate(all="ignore")
def selection(scene: Scene, force: Any = (), lam: Any = None) -> Chart:
    choice = choice_of_terms(scene.conclusion, force, lam)
    best = list(choice.bulk.bic)
    least = choice.bulk.bic[best[0]]
    rivals = [terms for terms in best[:_MOST_CURVES] if choice.bulk.bic[terms] < least + _WIDEST_LOSS]
    if choice.ordinary.best not in rivals:
        rivals.append(choice.ordinary.best)
    title = plain(lam_named(scene.state, choice.submodels.power))
    return Chart.of([_by_size(choice, rivals, title), _along_searches(choice, rivals)])


def _name(choice: Choice, terms: Terms) -> str:
    return plain(change_from_chosen(choice, terms)) or "chosen"


def _by_size(choice: Choice, rivals: list[Terms], title: str) -> Panel:
    """The rivals are in colour, and named by how they differ from the chosen model."""
    submodels = choice.submodels
    member = choice.bulk.member
    models = list(dict.fromkeys([*rivals, *listed_models(choice)]))
    size = np.array([submodels.size(terms) for terms in models], dtype=np.float64)
    loss = np.array([submodels.bic(terms, member) for terms in models]) - choice.bulk.bic[rivals[0]]
    shown = loss <= max(_WIDEST_LOSS, *loss[: len(rivals)])
    sizes = np.unique(size[shown])
    marks: list[Mark] = [
        Line(sizes, np.array([loss[size == each].min() for each in sizes]), palette.PALE, "Best", width=1.0),
        Points(size[shown], loss[shown], palette.GREY, "Models", None, hollow=True),
    ]
    tags: list[Tag] = []
    for k, terms in enumerate(rivals):
        name = _name(choice, terms)
        marks.append(Points(size[[k]], loss[[k]], palette.series(k), "Rival", None, name, size=8.0))
        tags += end_of(size[[k]], loss[[k]], name, palette.series(k))
    ticks = {each: f"{each:g}" for each in sizes[:: 1 + len(sizes) // _MOST_TICKS].tolist()}
    x = Axis("size", "Number of coefficients", (sizes[0] - 0.7, sizes[-1] + 0.7), ticks)
    y = Axis("bic", "BIC above the least", span([loss[shown]], 0.1))
    return with_end_labels(Panel(f"{member.sum():,} units, {title}", x, y, marks, HALF), tags)


def _along_searches(choice: Choice, rivals: list[Terms]) -> Panel:
    marks: list[Mark] = []
    tags: list[Tag] = []
    curves = [_cp_along_search(choice.submodels, terms) for terms in rivals]
    for k, (terms, (m, cp)) in enumerate(zip(rivals, curves, strict=True)):
        marks.append(Line(m, cp, palette.series(k), "Trajectory", _name(choice, terms)))
        tags += end_of(m, cp, _name(choice, terms), palette.series(k))
    x = Axis("m", STEP_LABEL, span([m for m, _ in curves], 0.0))
    y = Axis("cp", "Cp", span([cp for _, cp in curves]))
    return with_end_labels(Panel("Cp along each model's own search", x, y, marks, HALF), tags)


def _cp_along_search(submodels: Submodels, terms: Terms) -> tuple[Array, Array]:
    """The steps of the second half of the search, and Cp there (Riani and Atkinson, 2010)."""
    block = submodels.outliers(terms).rule.replicate.search(submodels.power)
    first = (len(block.X) + submodels.size(submodels.candidates.everything)) / 2
    m = block.steps[block.steps >= first]
    m = m[sampled(len(m), _MOST_STEPS)]
    cp = np.array([submodels.cp(terms, member) for member in block.at(m).in_subset()[0]])
    return m, np.where(np.isfinite(cp), cp, np.nan)
