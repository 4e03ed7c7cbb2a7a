"""The report's tables."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.answer.fit.summary import as_text
from fstensor.dataset.records import one_block
from fstensor.dataset.table import table
from fstensor.forward.power_scale import PowerScale
from fstensor.inference.clustering.clusters import Clusters, table_as_text
from fstensor.inference.summary import Summary
from fstensor.plot.charts.diagnostics import Stage
from fstensor.plot.common.scene import Scene
from fstensor.plot.common.text import plain

_LAST_STEPS = 10
_MOST_BUTTONS = 40
_EVIDENCE = {
    "acceptable": ("Acceptable", "The bulk does not reject it at 1%, or it does as well in practice."),
    "p_value": ("p-value", "Of the likelihood ratio on the bulk. A small one rejects this λ."),
    "glr_bulk": ("Ratio, bulk", "Twice the log-likelihood lost against the best λ, without the outliers."),
    "glr_all": ("Ratio, all", "The same on all units, as an ordinary analysis has it."),
    "outliers": ("Outliers", "How many units would be outliers if this λ were used."),
}

_MOST_OUTLIERS = 50
_MOST_COLUMNS = 40
# Of several responses, one is blamed if it is this many standard deviations from its fit.
_EXTREME = 2.5
_MOST_BLAMED = 3


class Table(NamedTuple):
    """A cell is text, or a list of rows of the data, which the page makes into buttons."""

    name: str
    header: list[str]
    rows: list[list[Any]]  # the first cell heads its row
    legend: tuple[tuple[str, str], ...] = ()  # what the columns mean
    notes: tuple[str, ...] = ()


def lam_word(scene: Scene) -> str:
    """What the labels of `lam` stand for: "λ", or such as "link"."""
    model = scene.state.model
    return model.lam_meaning if model.named_lam else "λ"


def evidence(summary: Summary, lam: str) -> Table:
    """The evidence on each λ, without the columns that the model has no likelihood to fill."""
    frame = summary.recommendation.evidence
    shown = _EVIDENCE if frame["p_value"].notna().any() else {"outliers": _EVIDENCE["outliers"]}
    named = frame[list(shown)].set_axis([title for title, _ in shown.values()], axis=1)
    legend = tuple((title, meaning.replace("λ", lam)) for title, meaning in shown.values())
    return by_lam("evidence", named, lam)._replace(legend=legend)


def coefficients(summary: Summary) -> Table:
    assert summary.fit is not None
    fit_summary = summary.fit.summary()
    header = ["Term", "Bulk", "Std. error", "All units", "Std. error"]
    notes = [*fit_summary.heading, *fit_summary.notes]
    if len(summary.fit.subset) == summary.conclusion.state.n:
        header = ["Term", "Estimate", "Std. error"]
    else:
        notes.append(
            "These notes are on the bulk. All units are fitted on the same scale in the ordinary way, "
            "with classical standard errors."
        )
    rows = [
        [": ".join(map(plain, term if isinstance(term, tuple) else [term]))]
        + [value.replace("-", "−") for value in values[: len(header) - 1]]
        for term, *values in as_text(summary.coefficients).itertuples()
    ]
    return Table("coefficients", header, rows, notes=tuple(map(plain, notes)))


def clusters(found: Clusters) -> Table:
    text = table_as_text(found)
    rows = [[plain(name), *(cell.replace("-", "−") for cell in cells)] for name, *cells in text.itertuples()]
    return Table("clusters", ["Cluster", *map(str, text.columns)], rows)


def confusion(scene: Scene, hypothesis: int, name: str) -> Table:
    """The confusion matrix of the rule that is fitted to all units."""
    state = scene.state
    assert state.problem.groups is not None
    posterior = one_block(state, hypothesis, [state.n], scene.replicate).posterior()[0, 0]
    labels = [plain(label) for label in state.group_labels]
    known = ~np.isnan(posterior).any(axis=1)
    counts = np.zeros((len(labels), len(labels)), dtype=np.int64)
    np.add.at(counts, (state.problem.groups.codes[known], posterior[known].argmax(axis=1)), 1)
    rows = [[label, *(f"{count:,}" for count in row)] for label, row in zip(labels, counts, strict=True)]
    note = f"{counts.sum() - counts.trace():,} of {counts.sum():,} units are misclassified."
    return Table(name, ["Own group", *labels], rows, notes=(note,))


def last_to_join(scene: Scene) -> Table:
    """For each λ, the units that join at each of the Dataset's last steps."""
    m = scene.state.values("m")[-_LAST_STEPS:]
    rows = []
    for hypothesis, label in enumerate(scene.state.values("lam").tolist()):
        joins = scene.joins(hypothesis, m)
        if joins:
            rows.append([_lam(label), *joins.rows])
    return Table("last", [lam_word(scene), *(f"m\u00a0=\u00a0{step:,}" for step in m)], rows)


def named_units(scene: Scene, summary: Summary) -> list[tuple[str, list[int]]]:
    """The rows of the units that the answer speaks of, under a heading for each kind."""
    kinds = {}
    if summary.allocation:
        kinds["Misclassified"] = scene.rows_of(summary.allocation.finally_wrong)
        kinds["Near the boundary"] = scene.rows_of(summary.allocation.near_boundary)
    kinds["Outliers, worst first"] = scene.flagged
    named = []
    for kind, rows in kinds.items():
        heading = f"{kind} (the first {_MOST_BUTTONS})" if len(rows) > _MOST_BUTTONS else kind
        if len(rows):
            named.append((heading, rows[:_MOST_BUTTONS].tolist()))
    return named


def by_lam(name: str, frame: pd.DataFrame, lam: str) -> Table:
    rows = [[_lam(label), *map(_cell, values)] for label, *values in frame.itertuples()]
    return Table(name, [lam, *map(plain, frame.columns)], rows)


def _lam(label: Any) -> str:
    return (plain(label).replace(",", ", ") if isinstance(label, str) else f"{label:g}").replace("-", "−")


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if pd.isna(value):
        return "–"
    return f"{value:,.3f}" if isinstance(value, float) else f"{value:,}"


def outliers(scene: Scene, fit: Stage | None) -> Table:
    """The outliers, worst first, with their data and what is wrong with each."""
    rows = scene.flagged[:_MOST_OUTLIERS]
    data = table(scene.ds)
    notes = []
    if len(scene.flagged) > len(rows):
        notes.append(f"These are the worst {len(rows)} of {len(scene.flagged):,}.")
    if data.shape[1] > _MOST_COLUMNS:
        notes.append(f"The first {_MOST_COLUMNS} columns are shown.")
    data = data.iloc[rows, :_MOST_COLUMNS]
    legend = []
    if fit is None:
        added = {"Reason": ["It joins after the signal."] * len(rows)}
    else:
        distances = [f"{value:,.1f}".replace("inf", "∞") for value in scene.conclusion.bulk().distance[rows]]
        added = {"Distance": distances, "Reason": _reasons(scene, fit, rows)}
        legend.append(("Distance", "From the fit to the bulk, in standard deviations."))
    cells = [
        [[row], *map(_value, values), *texts]
        for row, values, *texts in zip(rows.tolist(), data.itertuples(False), *added.values(), strict=True)
    ]
    return Table("outliers", ["Unit", *map(plain, data.columns), *added], cells, tuple(legend), tuple(notes))


def _reasons(scene: Scene, fit: Stage, rows: Array) -> list[str]:
    """For each row, which responses are too high or too low."""
    state = scene.state
    bulk = scene.conclusion.bulk()
    expected = fit.standing.fitted[rows]
    if state.model.can("power"):
        scale = PowerScale(bulk.model.problem, bulk.power)
        expected = scale.back((expected - scale.offset) / scale.gain)
    scaled = np.column_stack([fit.scaled(j)[rows] for j in range(len(state.responses))])
    reasons = []
    for errors, fitted in zip(scaled, expected, strict=True):
        order = np.argsort(-np.abs(errors), kind="stable")[:_MOST_BLAMED]
        blamed = [j for j in order if len(errors) == 1 or abs(errors[j]) > _EXTREME]
        parts = [_reason(state.responses[j], errors[j], fitted[j]) for j in blamed]
        reasons.append("; ".join(parts) or "No one value is extreme, but they do not go together")
    return reasons


def _reason(response: str, residual: float, fitted: float) -> str:
    reason = f"{plain(response)} is too {'low' if np.signbit(residual) else 'high'}"
    return f"{reason}: the fit gives {_value(fitted, 3)}" if np.isfinite(fitted) else reason


def _value(value: Any, digits: int = 7) -> str:
    if pd.isna(value):
        return "–"
    if isinstance(value, float | np.floating):
        whole = 10**digits <= abs(float(value)) < 1e15
        return (f"{value:.0f}" if whole else f"{value:.{digits}g}").replace("-", "−")
    return plain(value)
