"""The report's tables."""

from typing import Any

import numpy as np
import pandas as pd

from fstensor.answer.fit.summary import as_text
from fstensor.dataset.records import one_block
from fstensor.inference.summary import Summary
from fstensor.plot.report.content import Table
from fstensor.plot.scene import Scene
from fstensor.plot.text import plain

_LAST_STEPS, _MOST_BUTTONS = 10, 40
_EVIDENCE = {
    "acceptable": ("Acceptable", "The bulk does not reject it at 1%, or it does as well in practice."),
    "p_value": ("p-value", "Of the likelihood ratio on the bulk. A small one rejects this λ."),
    "glr_bulk": ("Ratio, bulk", "Twice the log-likelihood lost against the best λ, without the outliers."),
    "glr_all": ("Ratio, all", "The same on all units, as an ordinary analysis has it."),
    "outliers": ("Outliers", "How many units would be outliers if this λ were used."),
}


def evidence(summary: Summary) -> Table:
    """Without the columns that the model has no likelihood to fill."""
    frame = summary.recommendation.evidence
    shown = _EVIDENCE if frame["p_value"].notna().any() else {"outliers": _EVIDENCE["outliers"]}
    named = frame[list(shown)].set_axis([title for title, _ in shown.values()], axis=1)
    return _by_lam("evidence", named)._replace(legend=tuple(shown.values()))


def p_values(summary: Summary) -> Table:
    return _by_lam("p-values", summary.p_values)


def coefficients(summary: Summary) -> Table:
    assert summary.fit is not None
    told = summary.fit.summary()
    header = ["Term", "Bulk", "Std. error", "All units", "Std. error"]
    if len(summary.fit.subset) == summary.conclusion.state.n:
        header = ["Term", "Estimate", "Std. error"]
    rows = [
        [": ".join(map(plain, term if isinstance(term, tuple) else [term]))]
        + [value.replace("-", "−") for value in values[: len(header) - 1]]
        for term, *values in as_text(summary.coefficients).itertuples()
    ]
    return Table("coefficients", header, rows, notes=tuple(map(plain, (*told.heading, *told.notes))))


def confusion(scene: Scene, hypothesis: int, name: str) -> Table:
    """Of the rule that is fitted to all units."""
    state = scene.state
    assert state.problem.groups is not None
    posterior = one_block(state, hypothesis, [state.n], scene.replicate).posterior()[0, 0]
    labels, known = [plain(label) for label in state.group_labels], ~np.isnan(posterior).any(axis=1)
    counts = np.zeros((len(labels), len(labels)), dtype=np.int64)
    np.add.at(counts, (state.problem.groups.codes[known], posterior[known].argmax(axis=1)), 1)
    rows = [[label, *(f"{count:,}" for count in row)] for label, row in zip(labels, counts, strict=True)]
    note = f"{counts.sum() - counts.trace():,} of {counts.sum():,} units are misclassified."
    return Table(name, ["Own group", *labels], rows, notes=(note,))


def last_to_join(scene: Scene) -> Table:
    """For each λ, the units that join at each of the Dataset's last steps."""
    m = scene.state.values("m")[-_LAST_STEPS:]
    rows = [
        [_lam(label), *joins.rows]
        for hypothesis, label in enumerate(scene.state.values("lam").tolist())
        if (joins := scene.joins(hypothesis, m))
    ]
    return Table("last", ["λ", *(f"m\u00a0=\u00a0{step:,}" for step in m)], rows)


def named_units(scene: Scene, summary: Summary) -> list[tuple[str, list[int]]]:
    """The rows of the units that the answer speaks of, under a heading for each kind."""
    kinds = {"Outliers, worst first": scene.flagged}
    if found := summary.allocation:
        doubted = {"Misclassified": found.finally_wrong, "Near the boundary": found.near_boundary}
        kinds = {kind: scene.rows_of(units) for kind, units in doubted.items()} | kinds
    return [
        (kind + f" (the first {_MOST_BUTTONS})" * (len(rows) > _MOST_BUTTONS), rows[:_MOST_BUTTONS].tolist())
        for kind, rows in kinds.items()
        if len(rows)
    ]


def _by_lam(name: str, frame: pd.DataFrame) -> Table:
    rows = [[_lam(label), *map(_cell, values)] for label, *values in frame.itertuples()]
    return Table(name, ["λ", *map(plain, frame.columns)], rows)


def _lam(label: Any) -> str:
    return (plain(label).replace(",", ", ") if isinstance(label, str) else f"{label:g}").replace("-", "−")


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "–" if pd.isna(value) else f"{value:,.3f}" if isinstance(value, float) else f"{value:,}"
