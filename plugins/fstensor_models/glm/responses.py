"""What each family can take as a response, and the `dispersion` option."""

from dataclasses import replace
from typing import Any

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Prepared, listed, warn

PEARSON = "pearson"
_QUASI = f'or give dispersion="{PEARSON}" for a quasi-likelihood fit'


def checked_dispersion(dispersion: Any) -> float | str | None:
    if dispersion is None:
        return None
    if dispersion is True or (isinstance(dispersion, str) and dispersion.lower() in (PEARSON, "estimate")):
        return PEARSON
    if isinstance(dispersion, int | float | np.integer | np.floating) and 0 < dispersion < np.inf:
        return float(dispersion)
    raise fs.InputError(
        f'dispersion must be a positive number, or "{PEARSON}" to estimate it, not {dispersion!r}.'
    )


def as_proportions(table: Prepared) -> Prepared:
    """R's cbind(successes, failures) ~ x, as a proportion with its trials as the weights."""
    for name, counts in zip(table.responses, table.y.T, strict=True):
        wrong = (counts < 0) | ~is_whole(counts)
        _refuse(
            table, wrong, f"Two responses are the successes and the failures, but {name!r} is not a count"
        )
    if "weights" in table.columns:
        raise fs.InputError("Successes and failures give the trials themselves, so leave weights= out.")
    trials = table.y.sum(axis=1, keepdims=True)
    _refuse(table, trials[:, 0] == 0, "There are neither successes nor failures", "Leave those rows out.")
    return replace(
        table,
        y=table.y[:, :1] / trials,
        responses=(f"share of {table.responses[0]}",),
        columns=table.columns | {"weights": trials},
        column_names=table.column_names | {"weights": ("trials",)},
        uses=table.uses[:, :1],
    )


def check_counts(table: Prepared, weights: Array, quasi: bool) -> None:
    y = table.y[:, 0]
    name = repr(table.responses[0])
    _refuse(table, y < 0, f"A Poisson response is a count, but {name} is negative")
    if not (quasi or is_whole(y * weights).all()):
        _refuse(
            table,
            ~is_whole(y),
            f"A Poisson response is a count, but {name} is not a whole number",
            "For a rate, model the count with offset(log(exposure)). "
            f'For a measurement use model="gamma", {_QUASI}.',
        )
    if not y.any():
        raise fs.InputError(f"Every count in {name} is zero, so there is nothing to fit.")


def check_proportions(table: Prepared, weights: Array, quasi: bool) -> None:
    y = table.y[:, 0]
    name = table.responses[0]
    _refuse(
        table,
        (y < 0) | (y > 1),
        f"A binomial response is 0 or 1, or a proportion, but {name!r} is outside that range",
        f'For counts of successes write "cbind({name}, trials - {name}) ~ ...", or model the proportion and '
        "give the trials as weights=.",
    )
    if not y.any() or (y == 1).all():
        raise fs.InputError(f"{name!r} is {y[0]:g} in every row, so there is nothing to fit.")
    if quasi:
        return
    if (weights == 1).all():
        remedy = f"Give each proportion's number of trials as weights=, {_QUASI}."
        _refuse(table, (y > 0) & (y < 1), f"{name!r} is neither 0 nor 1", remedy)
    cause = "The weights of a binomial model are numbers of trials, but are not whole"
    _refuse(table, ~is_whole(weights), cause, f"Correct them, {_QUASI}.")
    off = np.abs(y * weights - np.rint(y * weights)) > 0.05
    if off.any():
        warn(
            f"{name!r} times the weights is not a whole number of successes in {_rows(table, off)}. "
            "Check that the weights are the numbers of trials."
        )


def check_positive(table: Prepared, family: str) -> None:
    _refuse(
        table,
        table.y[:, 0] <= 0,
        f"The model {family!r} needs a positive response, but {table.responses[0]!r} is zero or negative",
        f'For counts, or amounts with zeros, use model="poisson" with dispersion="{PEARSON}".',
    )
    if np.ptp(table.y) == 0:
        raise fs.InputError(f"{table.responses[0]!r} is the same in every row, so there is nothing to fit.")


def is_whole(values: Array) -> Array:
    return np.abs(values - np.rint(values)) <= 1e-6 * np.maximum(np.abs(values), 1) ** 0.5


def _refuse(table: Prepared, wrong: Array, cause: str, remedy: str = "") -> None:
    if wrong.any():
        raise fs.InputError(f"{cause} in {_rows(table, wrong)}. {remedy}".strip())


def _rows(table: Prepared, which: Array) -> str:
    noun = "rows" if which.sum() > 1 else "row"
    return f"{noun} {listed(table.units[which])}"
