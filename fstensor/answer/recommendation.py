"""The answer as the user gets it: which power, which outliers, and what else the data show."""

import html
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor.answer.evidence import evidence, tried
from fstensor.answer.reading import Reading, read
from fstensor.answer.telling import tell
from fstensor.dataset.schema import State

Lam = float | tuple[float, ...]
Interval = tuple[float, float] | tuple[tuple[float, float], ...]


@dataclass(frozen=True, eq=False, repr=False)
class Recommendation:
    """Prints as a few plain sentences. A λ is a number for one response, and a tuple for several.

    Attributes:
        lam: For one response, the Dataset's λ that is nearest to `power`. For several, `power`.
        outliers: The labels of the outliers on the scale of `power`, in the order of the table.
        evidence: One row for each λ tried.
        acceptable: Every λ tried that the bulk does not reject at 1%, or that fits as well in practice.
        estimate: The maximum-likelihood estimate from the bulk.
        ordinary_estimate: The same from all units.
        power: The power to use, whether or not it was searched. A search of one response at one λ keeps it.
        interval: A 95% interval for λ, or one for each response; NaN where λ cannot be estimated.
        findings: What else the data show, as fixed words such as "heavy tails".

    Example:
        >>> answer = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load").fs.recommend()
        >>> answer.power, answer.outliers, answer.findings
        (0.0, [], ())
    """

    lam: Lam
    outliers: list[Any]
    evidence: pd.DataFrame
    acceptable: tuple[Lam, ...]
    estimate: Lam
    ordinary_estimate: Lam
    _sentences: tuple[str, ...] = field(default=())
    power: Lam = math.nan
    interval: Interval = (math.nan, math.nan)
    findings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join(self._sentences)

    def _repr_html_(self) -> str:
        sentences = "".join(f"<p>{html.escape(sentence)}</p>" for sentence in self._sentences)
        table = self.evidence.to_html(float_format="{:.3g}".format, na_rep="", escape=True)
        return f"<div>{sentences}<details><summary>Evidence</summary>{table}</details></div>"


def recommend(ds: xr.Dataset) -> Recommendation:
    return recommendation(read(State(ds)))


def recommendation(reading: Reading) -> Recommendation:
    state, choice, table, power = reading.looks.state, reading.choice, evidence(reading), reading.power
    nearest = state.power[state.nearest_lam(power)] if len(power) == 1 else power
    accepted = [look.power for look, fits in zip(tried(reading), table["acceptable"], strict=True) if fits]
    untested = np.where(np.isnan(reading.looks.responses.kinks), power, np.nan)
    pairs = tuple((low, high) for low, high in reading.interval.tolist())
    return Recommendation(
        lam=_as_lam(nearest),
        outliers=state.units[reading.outlier].tolist(),
        evidence=table,
        acceptable=tuple(map(_as_lam, accepted)),
        estimate=_as_lam(choice.best.lam if choice.best else untested),
        ordinary_estimate=_as_lam(choice.ordinary.lam if choice.ordinary else untested),
        _sentences=tuple(tell(reading, accepted)),
        power=_as_lam(power),
        interval=pairs[0] if len(pairs) == 1 else pairs,
        findings=reading.words,
    )


def _as_lam(power: Array) -> Lam:
    return float(power[0]) if len(power) == 1 else tuple(power.tolist())
