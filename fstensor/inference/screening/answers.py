"""The answer for each group of a batch, as rows of the screening's two tables."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fstensor._jit import Array
from fstensor.answer.conclusion import Conclusion
from fstensor.answer.fit.contents import FitContents, fit_contents
from fstensor.answer.wording import as_lam
from fstensor.data.common.labels import unit_labels
from fstensor.dataset.schema import State
from fstensor.dataset.search import new_search
from fstensor.errors import ArgumentError, InputError, collected_warnings, listed
from fstensor.forward.problem import Problem
from fstensor.inference.screening.batches import Batch, Columns
from fstensor.plugin.fitted import Rows

SIDES = ("both", "low", "high")
# What each of the screening's own columns holds.
GROUP_COLUMNS = {
    "n": "Rows in the group",
    "power": "The group's λ",
    "outliers": "Outliers that are reported",
    "findings": "What else the group's data show",
    "skipped": "Why the group was not searched",
    "warnings": "What the group's search warned of",
}
UNIT_COLUMNS = {
    "fitted": "Fitted value, on the scale of the group's λ",
    "residual": "Residual, on the scale of the group's λ",
    "distance": "Standardised distance from the group's fit without this row",
    "p_value": "Chance of such a distance for one good row",
    "entry_step": "Step at which the row last joins the subset",
    "outlier": "Whether the row is a reported outlier",
    "status": "inlier, suspect, outlier, apart (a second population) or untested",
    "excess": "The response, as the formula writes it, less its predicted median",
}


@dataclass(frozen=True)
class Question:
    """What is asked of every group. `arguments` are keywords of `fs.search`."""

    columns: Columns
    arguments: dict[str, Any]
    rule: str
    side: str
    tolerance: float


class _Answer(NamedTuple):
    group: dict[str, Any]
    units: dict[str, Array]  # for the rows that were searched
    searched: Array  # their positions in the group


def answer_batch(batch: Batch, question: Question) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The batch's columns of `GROUP_COLUMNS` and of `UNIT_COLUMNS`."""
    keys = batch.table[question.columns.by].iloc[batch.edges[:-1]]
    lacking = [keys.columns[row] for row in (keys.isna() | (keys == "")).to_numpy(bool, na_value=True)]
    searched = replace(batch, table=batch.table[question.columns.searched])
    answers = [
        _skipped(f"These rows have no {listed(names)}.") if len(names) else _tried(table, question)
        for table, names in zip(searched.groups(), lacking, strict=True)
    ]
    n = len(batch.table)
    names = dict.fromkeys(name for answer in answers for name in answer.units)
    units = {name: np.full(n, np.nan) for name in names}
    units |= {"outlier": np.zeros(n, dtype=np.bool_), "status": np.full(n, "untested", dtype=object)}
    for first, answer in zip(batch.edges[:-1], answers, strict=True):
        for name, values in answer.units.items():
            units[name][first + answer.searched] = values
    if "entry_step" in units:
        units["entry_step"] = pd.array(units["entry_step"], dtype="Int64")
    groups = pd.DataFrame([answer.group for answer in answers], columns=list(GROUP_COLUMNS), dtype=object)
    return groups.assign(n=np.diff(batch.edges)), pd.DataFrame(units)


def check_question(batch: Batch, question: Question) -> None:
    """Raise at once if it is the arguments that are wrong, and not a group's data.

    An error of the formula or of an option is the same for a table of no rows. Any other is an
    `ArgumentError`, which shows in the first group that can be read.
    """
    searched = replace(batch, table=batch.table[question.columns.searched])
    without_rows = _tried(searched.table.iloc[:0], question).group["skipped"]
    for table in searched.groups():
        reason = _tried(table, question).group.get("skipped")
        if reason is None:
            return
        if reason == without_rows:
            raise InputError(reason)


def _skipped(reason: str) -> _Answer:
    return _Answer({"skipped": reason}, {}, np.empty(0, dtype=np.int64))


def _tried(table: pd.DataFrame, question: Question) -> _Answer:
    """Whatever goes wrong in one group, even in a plugin, the others must still be screened."""
    try:
        with collected_warnings() as warnings:
            answer = _answer(table, question)
    except ArgumentError:
        raise
    except InputError as error:
        return _skipped(str(error))
    except Exception as error:
        return _skipped(f"The search failed with {type(error).__name__}: {error}")
    answer.group["warnings"] = " ".join(dict.fromkeys(warnings)) or None
    return answer


def _answer(table: pd.DataFrame, question: Question) -> _Answer:
    state = new_search(table, **question.arguments)
    conclusion = Conclusion(state, question.rule)
    words: list[str] = []
    if state.model.can("fitted"):
        contents = fit_contents(conclusion)
        units = _unit_columns(contents, state.problem)
        assert contents.arguments is not None
        words = [*contents.arguments.findings, *(finding.word for finding in conclusion.findings_on_power)]
    else:
        units = {"status": np.where(conclusion.result.outlier, "outlier", "inlier").astype(object)}
    units["status"] = _reported(units, question)
    units["outlier"] = units["status"] == "outlier"
    power = as_lam(state, conclusion.power)
    separator = "; " if state.has_sides else ", "
    group = {
        "power": separator.join(map(repr, power)) if isinstance(power, tuple) else power,
        "outliers": int(units["outlier"].sum()),
        "findings": ", ".join(filter(None, words)),
    }
    return _Answer(group, units, _searched_rows(table, state))


def _unit_columns(contents: FitContents, problem: Problem) -> dict[str, Array]:
    """Those of `Fit.units`, and the excess. With several responses they are named like fitted_P."""
    by_unit = contents.unit_columns()
    transform = contents.transform
    if transform is None:
        median = contents.fitted.predict(Rows(problem.X, None, problem.weights, problem.columns), 0.5).median
    else:
        median = transform.back((by_unit["fitted"] - transform.offset) / transform.gain)
    columns = {}
    for name, values in (by_unit | {"excess": problem.y - median}).items():
        if values.ndim == 1 or len(contents.responses) == 1:
            columns[name] = values.ravel()
        else:
            columns |= {f"{name}_{each}": one for each, one in zip(contents.responses, values.T, strict=True)}
    return columns


def _reported(units: dict[str, Array], question: Question) -> Array:
    """The status, once `side` and `tolerance` have been applied.

    A deviation within the tolerance is no deviation. An outlier on the other side is not reported, but it is
    not clean either, so it becomes a suspect.
    """
    status = units["status"].copy()
    if question.side == "both" and not question.tolerance:
        return status
    excess = np.array([values for name, values in units.items() if name.startswith("excess")])
    if not len(excess):
        raise ArgumentError("side and tolerance need predictions, so the model needs logpdf and cdf.")
    if question.side != "both":
        if len(excess) > 1:
            raise ArgumentError('With several responses an outlier has no side: leave side at "both".')
        is_other_side = excess[0] > 0 if question.side == "low" else excess[0] < 0
        status[is_other_side & (status == "outlier")] = "suspect"
    is_within = (np.abs(excess) < question.tolerance).all(axis=0)
    status[is_within & (status != "untested")] = "inlier"
    return status


def _searched_rows(table: pd.DataFrame, state: State) -> Array:
    """The positions of the search's units, which are fewer than the rows if some were dropped."""
    if state.n == len(table):
        return np.arange(state.n)
    return unit_labels(table.index).get_indexer(state.units)
