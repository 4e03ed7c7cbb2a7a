"""The report's tables. A cell of units holds their rows, which the page makes into buttons."""

from typing import Any, NamedTuple

import pandas as pd

from fstensor.answer.summary import Summary
from fstensor.plot.scene import Scene
from fstensor.plot.text import plain

_LAST_STEPS, _MOST_BUTTONS = 10, 40
_EVIDENCE = {
    "acceptable": "Acceptable",
    "p_value": "p-value on the bulk",
    "glr_bulk": "Likelihood ratio, bulk",
    "glr_all": "Likelihood ratio, all units",
    "outliers": "Outliers",
}


class Table(NamedTuple):
    header: list[str]
    rows: list[tuple[str, list[Any]]]


def evidence(summary: Summary) -> Table:
    return _by_lam(summary.recommendation.evidence[list(_EVIDENCE)].rename(columns=_EVIDENCE))


def p_values(summary: Summary) -> Table:
    return _by_lam(summary.p_values)


def last_to_join(scene: Scene) -> Table:
    """For each λ, the units that join at each of the Dataset's last steps."""
    m = scene.state.values("m")[-_LAST_STEPS:]
    rows = [
        (_lam(label), joins.rows)
        for hypothesis, label in enumerate(scene.state.values("lam").tolist())
        if (joins := scene.joins(hypothesis, m))
    ]
    return Table(["λ", *(f"m\u00a0=\u00a0{step:,}" for step in m)], rows)


def named_units(scene: Scene, summary: Summary) -> list[tuple[str, list[Any]]]:
    """The units that the answer speaks of, under a heading for each kind."""
    kinds: dict[str, Any] = {"Outliers": summary.recommendation.outliers}
    if found := summary.allocation:
        kinds = {"Misclassified": found.finally_wrong, "Near the boundary": found.near_boundary} | kinds
    return [
        (
            kind + f" (the first {_MOST_BUTTONS})" * (len(units) > _MOST_BUTTONS),
            [scene.rows_of(units[:_MOST_BUTTONS]).tolist()],
        )
        for kind, units in kinds.items()
        if len(units)
    ]


def _by_lam(frame: pd.DataFrame) -> Table:
    rows = [(_lam(label), [_cell(value) for value in values]) for label, *values in frame.itertuples()]
    return Table(["λ", *map(plain, frame.columns)], rows)


def _lam(label: Any) -> str:
    return plain(label).replace(",", ", ") if isinstance(label, str) else f"{label:g}".replace("-", "−")


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "–" if pd.isna(value) else f"{value:,.3f}" if isinstance(value, float) else f"{value:,}"
