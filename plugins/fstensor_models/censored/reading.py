"""From `left=`, `right=` and `Surv(time, event)` to a lower and an upper limit for every unit.

A response at its limit is censored there, so a replicate's own values say which of its units are censored.
"""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fstensor as fs
from fstensor.toolkit import Array, Prepared, Problem, Request, as_frame, listed, typical_size, with_options
from fstensor_models.places import evenly_spread

SIDES = {"left": -1, "right": 1}
SURV = re.compile(r"\s*Surv\s*\(")
# A table holds finite numbers, so this stands for a limit that nothing reaches.
_NO_LIMIT = float(np.finfo(np.float64).max)
_TOKEN = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|.", re.DOTALL)
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)(.*)", re.DOTALL)
_SURV_FORM = 'Write "Surv(time, event) ~ x", with type="left" inside it for censoring on the left.'


class Survival(NamedTuple):
    """A formula that begins with R's Surv()."""

    call: str  # as it was typed
    time: str
    event: str | None
    side: str
    terms: str  # with the tilde

    @classmethod
    def of(cls, formula: Any) -> "Survival | None":
        opening = SURV.match(formula) if isinstance(formula, str) else None
        if opening is None:
            return None
        arguments, end = _arguments(formula, opening.end())
        named = {match[1]: match[2].strip() for match in map(_KEYWORD.fullmatch, arguments) if match}
        unnamed = [argument for argument in arguments if not _KEYWORD.fullmatch(argument)]
        side = named.pop("type", "right").strip("'\"")
        free = [name for name in ("time", "event") if name not in named]
        if len(unnamed) > len(free) or side not in SIDES or not set(named) <= {"time", "event"}:
            raise fs.InputError(f"Surv() takes no intervals, entry times or other arguments. {_SURV_FORM}")
        named |= dict(zip(free, unnamed, strict=False))
        if not named.get("time") or not formula[end:].lstrip().startswith("~"):
            raise fs.InputError(f"Surv() needs a time, and must be all that stands before '~'. {_SURV_FORM}")
        return cls(formula[:end].strip(), named["time"], named.get("event"), side, formula[end:])


def _arguments(formula: str, start: int) -> tuple[list[str], int]:
    """The arguments of the call whose bracket opens before `start`, and the position after that call."""
    arguments = [""]
    depth = 0
    for token in _TOKEN.finditer(formula, start):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if depth < 0:
            return [argument.strip() for argument in arguments], token.end()
        if depth == 0 and token[0] == ",":
            arguments.append("")
        else:
            arguments[-1] += token[0]
    raise fs.InputError("The brackets in the formula do not pair up.")


def read(request: Request, options: Mapping[str, Any]) -> Prepared:
    """The table, with any columns of limits and of events. A response past its limit is moved to it."""
    survival = Survival.of(request.formula)
    if survival is None and all(options.get(side) is None for side in SIDES):
        raise fs.InputError(
            "A censored model needs its limits: left= or right=, each a number or a column, "
            'or else a formula such as "Surv(time, event) ~ x".'
        )
    if isinstance(request.data, str | os.PathLike):
        request = replace(request, data=as_frame(request.data))
    columns = {}
    for side in SIDES:
        if options.get(side) is not None and _number(side, options[side]) is None:
            request, columns[side] = _without_infinities(request, options[side])
    if survival is None:
        table = request.table(columns, exact_fit=True)
    else:
        # Within Surv(), as within any call, + and / are arithmetic.
        is_arithmetic = re.search(r"[-+*/^]", re.sub(r"`[^`]*`|\(.*\)", "", survival.time))
        time = f"I({survival.time})" if is_arithmetic else survival.time
        request = replace(request, formula=time + survival.terms)
        table = request.table(columns | {"event": survival.event}, exact_fit=True)
        table = replace(table, formula=survival.call + table.formula[table.formula.index(" ~ ") :])
    for role in (*SIDES, "event"):
        if role in table.dated or (role in table.columns and table.columns[role].shape[1] != 1):
            raise fs.InputError(f"{role}= must hold one number for each row.")
    left, right = given_limits(table.columns, options, len(table.y))
    if (left >= right).any():
        raise fs.InputError(
            f"left must be below right, but is not in rows {listed(table.units[left >= right])}."
        )
    return replace(table, y=table.y.clip(left[:, None], right[:, None]))


def _number(side: str, limit: Any) -> float | None:
    """The limit, if it is one number for all rows."""
    if isinstance(limit, str) or np.ndim(limit):
        return None
    if np.asarray(limit).dtype.kind not in "iuf" or math.isnan(limit):
        raise fs.InputError(f"{side}= takes a number or a column of limits, not {limit!r}.")
    return float(limit)


def _without_infinities(request: Request, limits: Any) -> tuple[Request, Any]:
    """The request and a column of limits, in which ±inf says that a row has none."""
    if not isinstance(limits, str):
        is_infinite = np.asarray(limits).dtype.kind == "f" and np.isinf(limits).any()
        return request, np.clip(limits, -_NO_LIMIT, _NO_LIMIT) if is_infinite else limits
    frame = None if request.data is None else as_frame(request.data)
    column = None if frame is None else frame.get(limits)
    if frame is None or not isinstance(column, pd.Series) or not column.isin([-np.inf, np.inf]).any():
        return request, limits
    return replace(request, data=frame.assign(**{limits: column.clip(-_NO_LIMIT, _NO_LIMIT)})), limits


def configured(problem: Problem, table: Prepared, limits: Mapping[str, Any]) -> Problem:
    """The problem with its options, and with the columns "limits" (n, 2) unless nothing is censored."""
    y = problem.y[:, 0]
    options: dict[str, Any] = {}
    for side, limit in limits.items():
        if side in table.columns:
            options[side] = table.column_names[side][0]
        elif limit is not None and math.isfinite(limit):
            options[side] = float(limit)
    left, right = given_limits(table.columns, limits, len(y))
    survival = Survival.of(table.formula)
    if survival is not None and survival.event is not None:
        events = table.columns["event"][:, 0]
        # As R reads them: 1 and 2 if the largest is 2, and else 0 and 1.
        options |= {"event_code": 2 if events.max() == 2 else 1, "censored_on": survival.side}
        occurred = has_occurred(events, options["event_code"], repr(survival.event))
        if survival.side == "right":
            right = np.minimum(right, _censoring_times(y, occurred))
        else:
            left = np.maximum(left, -_censoring_times(-y, occurred))
    problem = with_options(problem, **options)
    exact = (left < y) & (y < right)
    if exact.all():
        return problem
    _check_exact_values(y[exact], problem.shape, table.responses[0])
    return replace(problem, columns={**problem.columns, "limits": np.column_stack([left, right])})


def _check_exact_values(values: Array, shape: tuple[int, int, int], name: str) -> None:
    n, p, _ = shape
    remedy = "Check the limits, or which code marks an event."
    if not values.size:
        raise fs.InputError(f"All {n:,} values of {name!r} are censored, so nothing can be fitted. {remedy}")
    if len(values) < p + 3:
        raise fs.InputError(
            f"All but {len(values):,} of the {n:,} values of {name!r} are censored, and {p} terms need at "
            f"least {p + 3} exact values. {remedy}"
        )
    if not np.ptp(values):
        raise fs.InputError(
            f"Every value of {name!r} that is not censored is {values[0]:g}, so the errors have no scale. "
            'For a response of two kinds use model="binomial".'
        )


def given_limits(columns: Mapping[str, Array], options: Mapping[str, Any], n: int) -> tuple[Array, Array]:
    """The lower and the upper limits (n,) that `left=` and `right=` set; ±inf where there is none."""
    limits = []
    for side, sign in SIDES.items():
        limit = options.get(side)
        if limit is None:
            values = np.full(n, sign * np.inf)
        elif (number := _number(side, limit)) is not None:
            values = np.full(n, number)
        else:
            values = columns[side][:, 0]
        limits.append(np.where(np.abs(values) >= _NO_LIMIT, np.copysign(np.inf, values), values))
    return limits[0], limits[1]


def side_at(values: Array, left: Array, right: Array) -> Array:
    """−1 where a value is at or below its left limit, 1 where it is at or above its right one, and else 0."""
    return (values >= right).astype(np.int8) - (values <= left)


def has_occurred(events: Array, code: int, name: str = "The event") -> Array:
    """Whether each event was seen, if `code` marks that and `code` − 1 marks censoring."""
    if not np.isin(events, (code - 1, code)).all():
        raise fs.InputError(
            f"{name} holds {listed(f'{value:g}' for value in np.unique(events))}, but an event column is 0 "
            "(censored) and 1 (event), false and true, or as in R 1 (censored) and 2 (event), alike in all "
            "rows. For other codes write a comparison, as in Surv(time, status == 2)."
        )
    return events == code


def _censoring_times(time: Array, occurred: Array) -> Array:
    """When each unit was censored, or would have been: inf if after the last time that is known.

    Where the event came first, that time is taken from the Kaplan–Meier estimate of the censoring times,
    given that it is later than the event, as in the conditional bootstrap. Only replicates reach such a time.
    """
    times, counts = np.unique(time[~occurred], return_counts=True)
    # An event comes before a censoring at the same time.
    at_risk = counts + len(time) - np.searchsorted(np.sort(time), times, side="right")
    beyond = np.cumprod(1 - counts / at_risk)
    passed = np.searchsorted(times, time, side="left")
    level = np.append(1.0, beyond)[passed] * evenly_spread(time)
    later = np.append(times, np.inf)[np.searchsorted(-beyond, -level)]
    just_after = time + 1e-9 * (np.abs(time) + typical_size(time))
    return np.where(occurred, np.maximum(later, just_after), time)
