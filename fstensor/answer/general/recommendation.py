"""The answer of any model, in the words of the linear ones."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from fstensor._jit import Array
from fstensor.answer.evidence import LEVEL
from fstensor.answer.general.choice import Profile, choose, free_responses, is_discrete
from fstensor.answer.general.naming import as_lam, lam_named
from fstensor.answer.general.rule import UntestableError
from fstensor.answer.general.views import View, Views
from fstensor.answer.recommendation import Recommendation
from fstensor.answer.sentences import estimated, on_estimate, on_outliers, shown, why_not_in_interval
from fstensor.dataset.hypotheses import label
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import State
from fstensor.errors import listed
from fstensor.forward import record

_MOST_SHOWN = 8


def recommendation(views: Views) -> tuple[Recommendation, View]:
    state = views.state
    if not views.model.can("fitted"):
        return _without_likelihood(views)
    power, profile = choose(views)
    better = power
    if state.power.shape == (1, 1) and not np.array_equal(power, state.power[0]):
        power = state.power[0]  # the user's one value stands
    view, intervals = views.at(power), profile.intervals()
    everyone = profile if profile.member.all() else Profile.of(views, view, np.ones(state.n, np.bool_))
    rows = [views.at(np.array(one)) for one in dict.fromkeys(map(tuple, state.power))]
    rows += [view] * (len(power) > 1 and not any(one is view for one in rows))
    evidence = _evidence(views, rows, profile, everyone, better)
    sentences = [
        *_on_lam(views, power, better, profile, intervals),
        _on_units(views, view),
        *(finding.sentence for finding in view.findings if finding.sentence),
        *_on_ordinary(views, profile, everyone),
    ]
    pairs = tuple((low, high) for low, high in intervals.tolist())
    accepted = [one.power for one, fits in zip(rows, evidence["acceptable"], strict=True) if fits]
    answer = replace(
        _bare(state, view, evidence, sentences),
        acceptable=tuple(as_lam(state, one) for one in accepted),
        estimate=as_lam(state, profile.estimate),
        ordinary_estimate=as_lam(state, everyone.estimate),
        interval=pairs[0] if len(pairs) == 1 else pairs,
    )
    return answer, view


def _without_likelihood(views: Views) -> tuple[Recommendation, View]:
    """With no likelihood to compare them by, the λ nearest to 1 is reported."""
    state = views.state
    hypothesis = state.nearest_lam(1.0)
    power = state.power[hypothesis]
    sentences = [f"This is for {lam_named(state, power)}: the model does not compare values of λ."]
    try:
        rows = [views.at(one) for one in state.power]
    except UntestableError as error:
        rows = [
            View(views.model, one, np.zeros(state.n, np.bool_), math.nan, np.zeros(state.n))
            for one in state.power
        ]
        view, counts = rows[hypothesis], [math.nan] * len(rows)
        sentences.append(str(error))
    else:
        entry = record.entry_steps(one_search(state, hypothesis)[0], state.steps)[0]
        view, counts = replace(rows[hypothesis], distance=entry), [int(one.outlier.sum()) for one in rows]
        sentences += [_on_units(views, view), "That test takes the model's errors to be normal."]
    untested = dict.fromkeys(("p_value", "glr_bulk", "glr_all"), math.nan)
    columns = {"acceptable": False, **untested, "outliers": counts, "signal": [one.signal for one in rows]}
    evidence = pd.DataFrame(columns | {"support": math.nan}, _labels(state, rows))
    return _bare(state, view, evidence, sentences), view


def _bare(state: State, view: View, evidence: pd.DataFrame, sentences: list[str]) -> Recommendation:
    power, unknown = view.power, as_lam(state, np.full(len(view.power), np.nan))
    nearest = state.power[state.nearest_lam(power)] if len(power) == 1 else power
    return Recommendation(
        lam=as_lam(state, nearest),
        outliers=state.units[view.outlier].tolist(),
        evidence=evidence,
        acceptable=(),
        estimate=unknown,
        ordinary_estimate=unknown,
        _sentences=tuple(sentences),
        power=as_lam(state, power),
        findings=tuple(finding.word for finding in view.findings if finding.word),
    )


def _evidence(
    views: Views, rows: list[View], bulk: Profile, everyone: Profile, chosen: Array
) -> pd.DataFrame:
    on_bulk, free = np.maximum([bulk.loss(one.power) for one in rows], 0), len(free_responses(views))
    p_value, supports = special.chdtrc(free, on_bulk), np.array([views.support(one) for one in rows])
    recommended = np.array([np.array_equal(one.power, chosen) for one in rows]) & np.isfinite(on_bulk)
    columns = {
        "acceptable": (p_value > LEVEL) | np.array([bulk.allows(one.power) for one in rows]) | recommended,
        "p_value": p_value,
        "glr_bulk": on_bulk,
        "glr_all": np.maximum([everyone.loss(one.power) for one in rows], 0),
        "outliers": [int(one.outlier.sum()) for one in rows],
        "signal": [one.signal for one in rows],
        "support": supports - np.max(supports, where=np.isfinite(supports), initial=-1e300),
    }
    return pd.DataFrame(columns, _labels(views.state, rows))


def _labels(state: State, rows: list[View]) -> pd.Index:
    return pd.Index(
        [label(one.power) if len(one.power) > 1 else as_lam(state, one.power) for one in rows], name="lam"
    )


def _on_lam(views: Views, power: Array, better: Array, profile: Profile, intervals: Array) -> list[str]:
    state, named = views.state, lam_named(views.state, power)
    if math.isnan(profile.best):
        return [f"The bulk of the data gives no estimate of λ, so this is for {named}, untested."]
    sentences = [f"The bulk of the data supports {named}."]
    if not np.array_equal(power, better) and not profile.allows(power):
        sentences = [
            f"This answer is for {named}, the one value searched, but {lam_named(state, better)} fits better."
        ]
    if views.model.compares_only_searched and not state.model.named_lam:
        return [f"This answer is for {named}" + ", the best of those searched" * (len(state.power) > 1) + "."]
    if state.model.named_lam:
        alike = [
            name
            for name, value in state.model.named_lam.items()
            if value != power[0] and profile.allows(np.array([value]))
        ]
        supported = alike and profile.allows(power)
        return sentences + [f"It cannot tell that from {listed(alike)}."] * bool(supported)
    if len(power) > 1:
        return sentences
    low, high = intervals[0]
    figures = on_estimate(profile.estimate[0], low, high)
    if not state.model.can("power") and np.array_equal(power, better) and not profile.allows(power):
        fits = profile.loss(power) <= special.chdtri(1, LEVEL)
        return [
            f"No usual link fits fully; the nearest is {named}" + ", which passes at 1%" * bool(fits) + ".",
            f"{figures}.",
        ]
    if low < -2 and high > 3:
        return [f"This answer is for {named}. The data hardly tell one λ from another."]
    if not low <= power[0] <= high and sentences[0].startswith("The bulk"):
        figures += f"; {why_not_in_interval(power[0], profile.estimate[0], profile.tolerance(0))}"
    return [*sentences, f"{figures}."]


def _on_units(views: Views, view: View) -> str:
    state, rows = views.state, np.flatnonzero(view.outlier)
    worst = state.units[rows[np.argsort(-view.distance[rows].round(6), kind="stable")]].tolist()
    named = lam_named(state, view.power)
    scale = f"At λ = {shown(view.power)}," if state.model.can("power") else f"With {named.partition(' (')[0]}"
    return on_outliers(worst, state.n, scale)


def _on_ordinary(views: Views, bulk: Profile, everyone: Profile) -> list[str]:
    if is_discrete(views) or math.isnan(bulk.best + everyone.best) or len(bulk.estimate) > _MOST_SHOWN:
        return []
    ordinary, own = estimated(everyone.estimate), estimated(bulk.estimate)
    sentence = f"With all units the ordinary estimate of λ is {ordinary}; from the bulk alone it is {own}."
    return [sentence] * (ordinary != own)
