"""From numbers or dates to whole-numbered times, on the regular grid that they lie on."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

import fstensor as fs
from fstensor.toolkit import Array, listed, warn

# A time may lie this share of a step off the grid, as 1960.08 does for February.
_SLACK = 0.1
# The grid may have at most this many times for each unit.
_SPARSEST = 50
_LENGTHS: dict[str, dict[float, str]] = {
    "month": {1: "month", 3: "quarter", 12: "year"},
    "day": {7: "week", 1: "day", 1 / 24: "hour", 1 / 1440: "minute", 1 / 86400: "second"},
    "weekday": {1: "working day"},
}


class Grid(NamedTuple):
    """Time k is `origin` + k·`step`. Dates come as days since 1970, and are counted in the `unit`."""

    unit: str  # "number", "day", "weekday" or "month"
    origin: float
    step: float
    week: str = ""  # for weekdays: a 1 for each day that counts, from Monday
    hour: float = 0.0  # and the usual time of day, in days

    def ticks(self, times: Array, name: str) -> Array:
        """The whole number k of each time in the column `name`."""
        position = (self.counted(times) - self.origin) / self.step
        off = ~(np.abs(position - np.round(position)) <= _SLACK) | (np.abs(position) > 1e9)
        if off.any():
            raise fs.InputError(
                f"The series has a value {self.spacing()}, so {name!r} cannot be "
                f"{listed(shown(times[off], self.unit != 'number'), 3)}."
            )
        return np.round(position).astype(np.int64)

    def counted(self, times: Array) -> Array:
        """The times in the grid's `unit`; NaN for a day of the week that does not count."""
        if self.unit == "month":
            return dates(times).astype("datetime64[M]").astype(np.float64)
        if self.unit == "weekday":
            days = np.round(times - self.hour).astype("datetime64[D]")
            counts = np.busday_count(np.datetime64(0, "D"), days, self.week)
            return np.where(np.is_busday(days, self.week), counts, np.nan)
        return times

    def spacing(self) -> str:
        """The step in words, such as "every month"."""
        if self.unit == "number":
            return f"at steps of {self.step:.4g}"
        names = _LENGTHS[self.unit]
        size = next(
            (length for length in sorted(names, reverse=True) if _is_multiple(self.step, length)), min(names)
        )
        count = round(self.step / size, 2)
        return f"every {names[size]}" if count == 1 else f"every {count:g} {names[size]}s"


def dates(days: Array) -> Array:
    return np.round(days * 86_400_000).astype("datetime64[ms]")


def shown(times: Array, dated: bool) -> list[str]:
    """The times as text."""
    if not dated:
        return [
            f"{time:.10g}" if time == round(time) else f"{round(time, 4):.10g}" for time in times.tolist()
        ]
    return [text.replace("T", " ") for text in np.datetime_as_string(dates(times), "auto").tolist()]


def grid_of(times: Array, dated: bool, period: int, name: str, units: pd.Index) -> Grid:
    """The coarsest regular grid that the times (n,) lie on, or `InputError`."""
    distinct, counts = np.unique(times, return_counts=True)
    if (counts > 1).any():
        first = distinct[counts > 1][:1]
        raise fs.InputError(
            f"A series has one row for each time, but {name!r} is {shown(first, dated)[0]} in rows "
            f"{listed(units[times == first[0]])}. Analyse one series at a time, or average the repeats."
        )
    if not dated:
        _refuse_packed_dates(distinct, name)
    grid = _calendar(distinct, period) if dated else Grid("number", 0.0, 1.0)
    counted = grid.counted(distinct)
    for step in _steps(np.diff(counted), dated):
        ticks = np.append(0, np.cumsum(np.round(np.diff(counted) / step)))
        if ticks[-1] > _SPARSEST * len(times) or not np.diff(ticks).all():
            continue
        offset = 0.0
        if not np.array_equal(counted - counted[0], step * ticks):
            step, offset = np.polyfit(ticks, counted - counted[0], 1)
        if np.abs(counted[0] + offset + step * ticks - counted).max() <= _SLACK * step:
            grid = grid._replace(origin=float(counted[0] + offset), step=float(step))
            if len(times) < ticks[-1] / 2:
                warn(
                    f"{name!r} is read as a series with a value {grid.spacing()}, of which "
                    f"{1 - len(times) / (ticks[-1] + 1):.0%} are missing. `seasonal` counts those steps."
                )
            return grid
    gaps = np.diff(distinct)
    raise fs.InputError(
        f"The times in {name!r} do not lie on a regular grid: they are from {gaps.min():.4g} to "
        f"{gaps.max():.4g}{' days' if dated else ''} apart. Round them to a grid, in which gaps are allowed, "
        f'or take them as they are with model="spatial" and coords=[{name!r}].'
    )


def _steps(gaps: Array, dated: bool) -> list[float]:
    """The shortest gap, averaged over its like; then the greatest common divisor, in days or seconds."""
    shortest = gaps[gaps < 1.5 * gaps.min()]
    scales = (1, 86_400) if dated else (1,)
    whole = [
        (gaps * scale, scale)
        for scale in scales
        if np.abs(gaps * scale - np.round(gaps * scale)).max() < 1e-3
    ]
    divisors = [math.gcd(*map(int, np.unique(np.round(values)))) / scale for values, scale in whole]
    return [step for step in (float(shortest.mean()), *divisors) if step > 0]


def _calendar(days: Array, period: int) -> Grid:
    """What dates are counted in. Days of the week that never occur are gaps only in a period of weeks."""
    stamps = dates(days)
    months = stamps.astype("datetime64[M]")
    since, until = ((stamps - edge) / np.timedelta64(1, "D") for edge in (months, months + 1))
    # Four days allow for the first or last working day of a month.
    if np.diff(days).min() > 24 and min(np.ptp(since), np.ptp(until)) <= 4:
        return Grid("month", 0.0, 1.0)
    hour = float(days[0] % 1)
    gaps = np.diff(days)
    seen = np.bincount((np.round(days - hour).astype(np.int64) + 3) % 7, minlength=7)
    daily = np.median(gaps) < 1.5 and gaps.min() > 0.9 and np.median(seen[seen > 0]) > 3
    if daily and not seen.all() and (period % 7 or not period):
        return Grid("weekday", 0.0, 1.0, "".join(str(int(count > 0)) for count in seen), hour)
    return Grid("day", 0.0, 1.0)


def _is_multiple(step: float, size: float) -> bool:
    return round(step / size) > 0 and abs(step / size - round(step / size)) < 0.01


def _refuse_packed_dates(times: Array, name: str) -> None:
    """From 199912 to 200001 is one month, not 89."""
    if (times != np.round(times)).any() or np.diff(times).max() < 60:
        return
    for size, form in ((1, "%Y%m"), (100, "%Y%m%d")):
        year, month = np.divmod(times // size, 100)
        plausible = (year >= 1000) & (year < 3000) & (month >= 1) & (month <= 12) & (times % size <= 31)
        if plausible.all() and np.ptp(month):
            raise fs.InputError(
                f"{name!r} holds dates written as numbers, such as {times[0]:.0f}. "
                f"Make them dates first, with pd.to_datetime(..., format={form!r})."
            )
