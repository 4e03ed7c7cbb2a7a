"""The answer as the user gets it: which power, which outliers, and what else the data show."""

import html
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fstensor._jit import Array
from fstensor._jit.progress import progress_bar
from fstensor.answer import text
from fstensor.answer.advice import Advice
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.normal_rule import UntestableError
from fstensor.answer.outliers import OutlierResult
from fstensor.answer.power import free_responses, support
from fstensor.answer.profile import Profile
from fstensor.answer.settings import SETTINGS
from fstensor.answer.wording import as_lam, lam_named
from fstensor.dataset.hypotheses import label
from fstensor.dataset.records import one_search
from fstensor.errors import InputError
from fstensor.forward import record

Lam = float | tuple[float, ...]
Interval = tuple[float, float] | tuple[tuple[float, float], ...]


class _OnDemand:
    """A field that may be given a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return None  # the field's default
        if callable(vars(instance)[self._name]):
            vars(instance)[self._name] = vars(instance)[self._name]()
        return vars(instance)[self._name]

    def __set__(self, instance: Any, value: pd.DataFrame | Callable[[], pd.DataFrame]) -> None:
        vars(instance)[self._name] = value


@dataclass(frozen=True, eq=False, repr=False)
class Recommendation:
    """Prints as a few plain sentences. A λ is a number, a tuple for several responses, or an `fs.Sides`.

    Attributes:
        lam: For one response, the Dataset's λ that is nearest to `power`. For a tuple, `power`.
        outliers: The labels of the outliers on the scale of `power`, in the order of the table.
        evidence: A DataFrame with one row for each λ tried. It is computed when it is first read.
        acceptable: Every λ tried that the bulk does not reject at 1%, or that fits as well in practice.
        estimate: The maximum-likelihood estimate from the bulk.
        ordinary_estimate: The same from all units.
        power: The power to use, whether or not it was searched. A search of one response at one λ keeps it.
        interval: A 95% interval for λ, or one for each response or sign; NaN where λ cannot be estimated.
        findings: What else the data show, as fixed words such as "heavy tails".
        suspects: The labels, worst first, of units that stay in the fit but deserve a look.
        advice: What to try next, each an `fs.Advice`.

    Example:
        >>> answer = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load").fs.recommend()
        >>> answer.power, answer.outliers, answer.findings
        (0.0, [], ())
    """

    lam: Lam
    outliers: list[Any]
    evidence: _OnDemand = _OnDemand()
    acceptable: tuple[Lam, ...] = ()
    estimate: Lam = math.nan
    ordinary_estimate: Lam = math.nan
    _sentences: tuple[str, ...] = ()
    power: Lam = math.nan
    interval: Interval = (math.nan, math.nan)
    findings: tuple[str, ...] = ()
    suspects: list[Any] = field(default_factory=list)
    advice: tuple[Advice, ...] = ()

    def __repr__(self) -> str:
        return "\n".join(self._sentences)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"evidence": self.evidence}

    def _repr_html_(self) -> str:
        sentences = "".join(f"<p>{html.escape(sentence)}</p>" for sentence in self._sentences)
        table = self.evidence.to_html(float_format="{:.3g}".format, na_rep="", escape=True)
        return f"<div>{sentences}<details><summary>Evidence</summary>{table}</details></div>"


@progress_bar("Finding the answer")
@np.errstate(all="ignore")
def recommendation(conclusion: Conclusion) -> Recommendation:
    state = conclusion.state
    if not state.model.can("fitted"):
        return _without_likelihood(conclusion)
    choice = conclusion.choice
    power = conclusion.power
    tried = _tried(conclusion)
    acceptable = [value for value in tried if _is_acceptable(conclusion, value)]
    # A response that no power can change keeps its λ, which is no estimate.
    is_fixed = [not scale.has_logs and state.model.can("power") for scale in state.problem.scales]
    unknown = np.where(is_fixed, power, np.nan)
    has_ordinary = bool(free_responses(conclusion.rule)) and choice.ordinary.has_maximum
    intervals = tuple((low, high) for low, high in choice.intervals.tolist())
    return Recommendation(
        lam=as_lam(state, state.power[state.nearest_lam(power)] if len(power) == 1 else power),
        outliers=state.units[conclusion.result.outlier].tolist(),
        evidence=partial(_evidence, conclusion, tried),
        acceptable=tuple(as_lam(state, value) for value in acceptable),
        estimate=as_lam(state, unknown if choice.best is None else choice.best.profile.estimate),
        ordinary_estimate=as_lam(state, choice.ordinary.estimate if has_ordinary else unknown),
        _sentences=tuple(text.sentences(conclusion, acceptable)),
        power=as_lam(state, power),
        interval=intervals[0] if len(intervals) == 1 else intervals,
        findings=tuple(finding.word for finding in conclusion.findings if finding.word),
        suspects=state.units[conclusion.suspects].tolist(),
        advice=tuple(_advice(conclusion)),
    )


def _advice(conclusion: Conclusion) -> Iterator[Advice]:
    state = conclusion.state
    better = conclusion.choice.power
    is_rejected = conclusion.choice.best is not None and not conclusion.allows(conclusion.power)
    if is_rejected and not np.array_equal(better, conclusion.power) and not conclusion.unidentified:
        yield Advice(f"Try {lam_named(state, better)}.", {"lam": as_lam(state, better)})
    if conclusion.barred:
        yield Advice('Try family="yeo-johnson".', {"family": "yeo-johnson", "lam": None})
    yield from (finding.advice for finding in conclusion.findings if finding.advice is not None)


def _tried(conclusion: Conclusion) -> list[Array]:
    """The Dataset's values for one response; for several, the vectors that the choice examined."""
    powers = list(conclusion.state.power)
    if conclusion.state.has_sides:
        powers.append(conclusion.power)
    elif len(conclusion.power) > 1:
        powers = [*conclusion.rule.examined, conclusion.power]
    return [np.array(power) for power in dict.fromkeys(map(tuple, powers))]


def _loss(profile: Profile | None, power: Array) -> float:
    """The plain likelihood ratio."""
    if profile is None or not profile.has_maximum:
        return math.nan
    return float(np.maximum(profile.loss(power), 0.0)) / profile.correction


def _p_value(conclusion: Conclusion, power: Array) -> float:
    best = conclusion.choice.best
    if best is None:
        return math.nan
    return float(special.chdtrc(len(best.profile.free), _loss(best.profile, power)))


def _is_acceptable(conclusion: Conclusion, power: Array) -> bool:
    is_chosen = conclusion.choice.best is not None and np.array_equal(power, conclusion.choice.power)
    return is_chosen or _p_value(conclusion, power) > SETTINGS.level or conclusion.allows(power)


@np.errstate(all="ignore")
def _evidence(conclusion: Conclusion, tried: list[Array]) -> pd.DataFrame:
    choice = conclusion.choice
    results = [conclusion.rule.at(power) for power in tried]
    bulk = None if choice.best is None else choice.best.profile
    ordinary = choice.ordinary if free_responses(conclusion.rule) else None
    supports = np.array([_support(result) for result in results])
    columns = {
        "acceptable": [_is_acceptable(conclusion, power) for power in tried],
        "p_value": [_p_value(conclusion, power) for power in tried],
        "glr_bulk": [_loss(bulk, power) for power in tried],
        "glr_all": [_loss(ordinary, power) for power in tried],
        "outliers": [int(result.outlier.sum()) for result in results],
        "signal": [result.signal_step for result in results],
        "support": supports - np.max(supports, where=np.isfinite(supports), initial=-1e300),
    }
    return pd.DataFrame(columns, _labels(conclusion, tried))


def _support(result: OutlierResult) -> float:
    try:
        return support(result)
    except InputError:  # the model has no fit at this λ
        return -math.inf


def _labels(conclusion: Conclusion, powers: list[Array]) -> pd.Index:
    labels = [label(power) if len(power) > 1 else as_lam(conclusion.state, power) for power in powers]
    return pd.Index(labels, name="lam")


def _without_likelihood(conclusion: Conclusion) -> Recommendation:
    """For a model that has only distances. It gets the λ nearest to 1, with the normal rule's outliers."""
    state = conclusion.state
    power = conclusion.power
    sentences = [f"This is for {lam_named(state, power)}: the model does not compare values of λ."]
    columns = dict.fromkeys(("p_value", "glr_bulk", "glr_all", "outliers", "signal", "support"), math.nan)
    outlier = np.zeros(state.n, dtype=np.bool_)
    try:
        results = [conclusion.rule.at(value) for value in state.power]
    except UntestableError as error:
        sentences.append(str(error))
    else:
        outlier = conclusion.result.outlier
        entry = record.entry_steps(one_search(state, state.nearest_lam(power))[0], state.steps)[0]
        last_first = np.flatnonzero(outlier)[np.argsort(-entry[outlier], kind="stable")]
        sentences.append(text.on_worst_first(conclusion, last_first))
        sentences.append("That test takes the model's errors to be normal.")
        columns["outliers"] = [int(result.outlier.sum()) for result in results]  # type: ignore[assignment]
        columns["signal"] = [result.signal_step for result in results]  # type: ignore[assignment]
    unknown = as_lam(state, np.full(len(power), np.nan))
    return Recommendation(
        lam=as_lam(state, power),
        outliers=state.units[outlier].tolist(),
        evidence=pd.DataFrame({"acceptable": False, **columns}, _labels(conclusion, list(state.power))),
        acceptable=(),
        estimate=unknown,
        ordinary_estimate=unknown,
        _sentences=tuple(sentences),
        power=as_lam(state, power),
    )
