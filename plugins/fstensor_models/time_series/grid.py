"""From numbers or dates to whole-numbered times, on the regular grid that they lie on."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

import fstensor as fs
from fstensor.toolkit import Array, listed, local_dates, warn

# A time may lie this share of a step off the grid, as 1960.08 does for February.
_SLACK = 0.1
# The grid may have at most this many times for each unit.
_SPARSEST = 50
_LENGTHS: dict[str, dict[float, str]] = {
    "month": {1: "month", 3: "quarter", 12: "year"},
    "day": {7: "week", 1: "day", 1 / 24: "hour", 1 / 1440: "minute", 1 / 86400: "second"}
    | {1e-3 / 86400: "millisecond", 1e-6 / 86400: "microsecond"},
    "weekday": {1: "working day"},
    "week": {1: "week"},
}
_LENGTHS["elapsed"] = _LENGTHS["day"]
# Clocks are put forward and back by this many days.
_CLOCK_CHANGE = 1 / 24


class Grid(NamedTuple):
    """Time k is `origin` + k·`step`. Dates come as days since 1970 in UTC, and are counted in the `unit`.

    Calendar units follow the clock of the `zone`. "elapsed" counts days of 24 hours, whatever the clock does.
    """

    unit: str  # "number", "day", "weekday", "week" (of 52 in a year), "month" or "elapsed"
    origin: float
    step: float
    week: str = ""  # for weekdays: a 1 for each day that counts, from Monday
    hour: float = 0.0  # and the usual time of day, in days
    zone: str = ""

    def ticks(self, times: Array, name: str) -> Array:
        """The whole number k of each time in the column `name`."""
        position = (self.counted(times) - self.origin) / self.step
        off = ~(np.abs(position - np.round(position)) <= _SLACK) | (np.abs(position) > 1e9)
        if off.any():
            raise fs.InputError(
                f"The series has a value {self.spacing()}, so {name!r} cannot be "
                f"{listed(self.shown(times[off]), 3)}."
            )
        return np.round(position).astype(np.int64)

    def clock_ticks(self, ticks: Array, period: int) -> Array:
        """The ticks as the clock counts them, so that 08:00 keeps its place in a daily seasonal."""
        days = period * self.step
        if self.unit != "elapsed" or not period or not (_is_multiple(days, 1) or _is_multiple(1, days)):
            return ticks
        times = self.origin + self.step * np.append(0, ticks)
        offsets = (self._on_clock(times) - times) / self.step
        return ticks + np.trunc(np.round(offsets[1:] - offsets[0], 2)).astype(np.int64)

    def counted(self, times: Array) -> Array:
        """The times in the grid's `unit`; NaN for a day of the week that does not count."""
        if self.unit == "month":
            return self.dates(times).astype("datetime64[M]").astype(np.float64)
        if self.unit == "week":
            years, days = _year_and_day(self.dates(times))
            return 52 * years + np.minimum(days // 7, 51)
        if self.unit == "weekday":
            days = np.round(self._on_clock(times) - self.hour).astype("datetime64[D]")
            counts = np.busday_count(np.datetime64(0, "D"), days, self.week)
            return np.where(np.is_busday(days, self.week), counts, np.nan)
        return self._on_clock(times) if self.unit == "day" else times

    def dates(self, times: Array) -> Array:
        return local_dates(times, self.zone)

    def shown(self, times: Array) -> list[str]:
        """The times as text, with all their digits."""
        return list(map(_number, times)) if self.unit == "number" else as_text(self.dates(times))

    def _on_clock(self, times: Array) -> Array:
        return _days(self.dates(times) - np.datetime64(0, "D")) if self.zone else times

    def spacing(self) -> str:
        """The step in words, such as "every month"."""
        if self.unit == "number":
            return f"at steps of {_number(self.step if self.step % 1 == 0 else float(f'{self.step:.4g}'))}"
        names = _LENGTHS[self.unit]
        size = next(
            (length for length in sorted(names, reverse=True) if _is_multiple(self.step, length)), min(names)
        )
        count = round(self.step / size, 2)
        return f"every {names[size]}" if count == 1 else f"every {count:g} {names[size]}s"


def as_text(dates: Array) -> list[str]:
    return [text.replace("T", " ") for text in np.datetime_as_string(dates, "auto").tolist()]


def _number(time: float) -> str:
    """Arithmetic spoils the 16th digit, as in 0.1 × 7, but a count of seconds since 1970 may need it."""
    return np.format_float_positional(time if abs(time) > 1e9 else float(f"{time:.15g}"), trim="-")


def _days(durations: Array) -> Array:
    return durations / np.timedelta64(1, "D")


def _year_and_day(dates: Array) -> tuple[Array, Array]:
    years = dates.astype("datetime64[Y]")
    return years.astype(np.float64), _days(dates - years)


def grid_of(times: Array, zone: str | None, period: int, name: str, units: pd.Index) -> Grid:
    """The coarsest regular grid that the times (n,) lie on, or `InputError`. Numbers have the `zone` None."""
    plain = Grid("number", 0.0, 1.0) if zone is None else Grid("elapsed", 0.0, 1.0, zone=zone)
    distinct, counts = np.unique(times, return_counts=True)
    if (counts > 1).any():
        first = distinct[counts > 1][:1]
        raise fs.InputError(
            f"A series has one row for each time, but {name!r} is {plain.shown(first)[0]} in rows "
            f"{listed(units[times == first[0]])}. Analyse one series at a time, or average the repeats."
        )
    gaps = np.diff(distinct)
    if zone is None:
        _refuse_packed_dates(distinct, name)
        candidates = [plain]
    elif not zone:
        candidates = [_calendar(distinct, period, zone)]
    elif gaps.min() < 1.5 * _CLOCK_CHANGE:
        candidates = [plain]
    else:
        # Times that were regular in UTC may be shown in any zone.
        candidates = [_calendar(distinct, period, zone), plain]
    fitted = [fit for grid in candidates if (fit := _fitted(grid, distinct))]
    if not fitted:
        raise fs.InputError(
            f"The times in {name!r} do not lie on a regular grid: they are from {gaps.min():.4g} to "
            f"{gaps.max():.4g}{'' if zone is None else ' days'} apart. Round them to a grid, in which gaps "
            f'are allowed, or take them as they are with model="spatial" and coords=[{name!r}].'
        )
    grid, steps = min(fitted, key=lambda fit: fit[1])
    if len(times) < steps / 2:
        warn(
            f"{name!r} is read as a series with a value {grid.spacing()}, of which "
            f"{1 - len(times) / (steps + 1):.0%} are missing. `seasonal` counts those steps."
        )
    return grid


def _fitted(grid: Grid, times: Array) -> tuple[Grid, float] | None:
    """The grid with the origin and step of these sorted times, and how many steps they span; or None."""
    counted = grid.counted(times)
    for step in _steps(np.diff(counted), grid.unit != "number"):
        ticks = np.append(0, np.cumsum(np.round(np.diff(counted) / step)))
        if ticks[-1] > _SPARSEST * len(times) or not np.diff(ticks).all():
            continue
        offset = 0.0
        if not np.array_equal(counted - counted[0], step * ticks):
            step, offset = np.polyfit(ticks, counted - counted[0], 1)
        if np.abs(counted[0] + offset + step * ticks - counted).max() <= _SLACK * step:
            return grid._replace(origin=float(counted[0] + offset), step=float(step)), ticks[-1]
    return None


def _steps(gaps: Array, dated: bool) -> list[float]:
    """The shortest gap, averaged over its like; then the greatest common divisor, in days or parts of one."""
    shortest = gaps[gaps < 1.5 * gaps.min()]
    scales = (1, 86_400, 86_400_000) if dated else (1,)
    whole = [
        (gaps * scale, scale)
        for scale in scales
        if np.abs(gaps * scale - np.round(gaps * scale)).max() < 1e-3
    ]
    divisors = [math.gcd(*map(int, np.unique(np.round(values)))) / scale for values, scale in whole]
    return [step for step in (float(shortest.mean()), *divisors) if step > 0]


def _calendar(times: Array, period: int, zone: str) -> Grid:
    """What dates are counted in. Days of the week that never occur are gaps only in a period of weeks."""
    grid = Grid("day", 0.0, 1.0, zone=zone)
    days = grid.counted(times)
    dates = grid.dates(times)
    months = dates.astype("datetime64[M]")
    since = _days(dates - months)
    until = _days(dates - (months + np.timedelta64(1, "M")))
    # Four days allow for the first or last working day of a month.
    if np.diff(days).min() > 24 and min(np.ptp(since), np.ptp(until)) <= 4:
        return grid._replace(unit="month")
    hour = float(days[0] % 1)
    gaps = np.diff(days)
    # Stata's weeks start afresh on each 1 January.
    if (gaps % 7).any() and not (_year_and_day(dates)[1] % 7).any():
        return grid._replace(unit="week")
    seen = np.bincount((np.round(days - hour).astype(np.int64) + 3) % 7, minlength=7)
    daily = np.median(gaps) < 1.5 and gaps.min() > 0.9 and np.median(seen[seen > 0]) > 3
    if daily and not seen.all() and (period % 7 or not period):
        return grid._replace(unit="weekday", week="".join(str(int(count > 0)) for count in seen), hour=hour)
    return grid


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
