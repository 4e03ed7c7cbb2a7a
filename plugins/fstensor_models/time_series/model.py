"""The model "time-series": its options, and what it gives to the search and the monitors."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Figures,
    Prepared,
    Problem,
    Request,
    Review,
    Rows,
    as_frame,
    as_times,
    listed,
    whole_number,
    with_options,
)
from fstensor_models.dependent.likelihood import Mean, spanning
from fstensor_models.dependent.model import DependentModel
from fstensor_models.time_series.grid import Grid, as_text, grid_of
from fstensor_models.time_series.structure import Structure

# The time of a search grows as n and as the square of the period.
_MOST_UNITS = 250_000
_LONGEST_PERIOD = 168
# The data that can have row labels.
_LABELLED = (pd.DataFrame, pd.Series, xr.Dataset, xr.DataArray, Mapping, str, os.PathLike)


class TimeSeries(DependentModel):
    """The mean's columns are the start of the level, slope and seasonal, the regressors, and any shifts."""

    name = "time-series"
    long_name = "Structural time series: a level, a slope and a seasonal, with regressors"
    roles = ("time",)
    figures = Figures("score", "residual", "mdr", "series")
    trials = ({"formula": "y ~ x", "time": "t", "slope": True, "seasonal": 4, "lam": 0},)

    @classmethod
    def read(cls, request: Request, options: Mapping[str, Any]) -> Prepared:
        time = options.get("time")
        if time is None:
            request, time = _dated_by_labels(request)
        if time is None:
            raise fs.InputError(
                "The model 'time-series' needs the time of each row: name its column, as in time=\"year\"."
            )
        return request.table(columns={"time": time})

    @classmethod
    def configure(
        cls, problem: Problem, table: Prepared, time: Any = None, slope: Any = False, seasonal: Any = None
    ) -> Problem:
        times = problem.columns["time"]
        name = table.column_names["time"][0]
        n = len(problem.y)
        if times.shape[1] != 1:
            raise fs.InputError(f"time must be one column, not {times.shape[1]}.")
        if not isinstance(slope, bool | np.bool_):
            raise fs.InputError(f"slope must be True or False, not {slope!r}.")
        period = 0 if seasonal is None else _period(seasonal)
        if n > _MOST_UNITS:
            raise fs.InputError(
                f"A time series may have {_MOST_UNITS:,} rows, not {n:,}. Take a part, or totals."
            )
        if not problem.design.has_constant:
            raise fs.InputError(
                "The level of a time series is its constant, so the formula must keep the intercept."
            )
        given = table.times(name)
        labels = _exact_text(table.inputs.get(name) if given is None else given)
        too_close = np.diff(np.sort(times[:, 0])).min() < 8 * np.spacing(np.abs(times).max())
        if too_close and len(set(labels)) == n:
            raise fs.InputError(
                f"The times in {name!r} differ only past their 15th digit. Subtract the first from them all."
            )
        zone = table.zone(name) if "time" in table.dated else None
        grid = grid_of(times[:, 0], zone, period, name, table.units)
        options = {"time": name, "slope": bool(slope), "seasonal": period or None, "grid": list(grid[:-1])}
        if zone:
            options["zone"] = zone
        if labels and labels != grid.shown(times[:, 0]):
            options["periods" if isinstance(given, pd.PeriodIndex) else "labels"] = labels
        model = cls(with_options(problem, **options, terms=list(table.terms)))
        model.check_mean()
        return model.problem

    def check_mean(self) -> None:
        """Raise `InputError` unless the data determine every coefficient of the mean."""
        columns = self.mean().columns
        n = len(self.ticks)
        least = len(columns) + len(self.covariance.names) + 4
        if n < least:
            raise fs.InputError(
                f"Too few rows: n = {n:,}, but this time series needs at least {least:,}. "
                "Use more rows or a smaller model."
            )
        if len(spanning(columns, np.arange(n))) < len(columns):
            raise fs.InputError(
                f"The terms {listed(map(repr, self.problem.options['terms'][1:]))} repeat what the slope or "
                "the seasonal already holds. Leave time and season out of the formula, or drop that option."
            )

    def describe(self) -> str:
        parts = ["level"]
        if self.problem.options["slope"]:
            parts.append("slope")
        if self.period:
            parts.append(f"seasonal of period {self.period}")
        return f"{listed(parts)}, with a value {self.grid.spacing()}"

    def series(self) -> tuple[str, Array]:
        times = self.problem.columns["time"][:, 0]
        return self.problem.options["time"], times if self.grid.unit == "number" else self.grid.dates(times)

    @property
    def grid(self) -> Grid:
        return Grid(*self.problem.options["grid"])._replace(zone=self.problem.options.get("zone", ""))

    @property
    def period(self) -> int:
        return self.problem.options["seasonal"] or 0

    @cached_property
    def ticks(self) -> Array:
        return self.grid.ticks(self.problem.columns["time"][:, 0], self.problem.options["time"])

    @cached_property
    def covariance(self) -> Structure:
        return self._structure(self.ticks)

    @property
    def terms(self) -> Array:
        return np.append(0, len(self._start(self.ticks[:1])) + np.arange(self.problem.shape[1] - 1))

    def mean(self, shifts: tuple[int, ...] = ()) -> Mean:
        columns = self._columns(self.ticks, self.problem.design.columns, shifts)
        return Mean(columns, len(columns) - len(shifts) - self.problem.shape[1] + 1)

    def may_shift(self, member: Array, shifts: tuple[int, ...], near: int | None) -> Array:
        """A shift lasts longer than any run of outliers, and so does what came before it."""
        order = self.covariance.order
        place = self.covariance.place
        width = self.covariance.width
        before = (np.cumsum(member[order]) - member[order])[place]
        edges = np.array([0, *before[list(shifts)], member.sum()])
        allowed = member & (np.abs(before[:, None] - edges).min(axis=1) > width)
        return allowed if near is None else allowed & (np.abs(place - place[near]) <= width)

    def in_order(self, member: Array) -> Array:
        return self.covariance.order[member[self.covariance.order]]

    def coefficients(self) -> tuple[list[str], Array]:
        picks = np.eye(len(self.mean(self.shifts).columns))
        slope = self.problem.options["slope"]
        names = ["initial slope"] if slope else []
        names += [f"level shift at {time}" for time in self._times(self.shifts)]
        rows = [picks[1 : 1 + slope] / self._span, picks[len(picks) - len(self.shifts) :]]
        return names, np.vstack([self.problem.design.to_terms @ picks[self.terms], *rows])

    def extended(self, rows: Rows) -> Iterator[tuple[Structure, Array]]:
        name = self.problem.options["time"]
        times = rows.columns["time"][:, 0]
        ticks = self.grid.ticks(times, name)
        unseen = ~np.isin(self._season_of(ticks), self._seasons)
        if unseen.any():
            wanted = listed(self.grid.shown(times[unseen]), 3)
            raise fs.InputError(f"The series has no value in the season of {wanted}.")
        covariance = self._structure(np.append(self.ticks, ticks))
        yield covariance, self._columns(ticks, (rows.X @ self.problem.design.to_terms).T, self.shifts)

    def review(self, lam: Array, outlier: Array, units: pd.Index) -> Review:
        review = super().review(lam, outlier, units)
        order = self.covariance.order
        sentences = []
        if review.model is not None:
            fit = review.model.fitted(lam, ~review.outlier)
            shifts = review.model.shifts
            sizes = fit.params[: -len(self.covariance.names)][-len(shifts) :]
            changes = (_change(size, lam[0], self.problem.family) for size in sizes)
            each = [f"{change} at {time}" for change, time in zip(changes, self._spoken(shifts), strict=True)]
            what, them = ("are level shifts", "them") if shifts[1:] else ("is a level shift", "it")
            sentences.append(
                f"There {what}: {listed(each, len(each))}. The fit and its forecasts allow for {them}."
            )
        if review.outlier[order[-2:]].all():
            first = order[np.flatnonzero(~review.outlier[order])[-1] + 1]
            sentences.append(
                f"Every value from {self._spoken((first,))[0]} on is an outlier. It is too early to tell "
                "whether the level has moved for good, and forecasts take it that it has not."
            )
        return review._replace(sentences=(*sentences, *review.sentences))

    def _times(self, units: tuple[int, ...]) -> list[str]:
        """The times of these units, for the names of coefficients. A period goes by its first day."""
        if labels := self.problem.options.get("labels"):
            return [labels[unit] for unit in units]
        return self.grid.shown(self.problem.columns["time"][list(units), 0])

    def _spoken(self, units: tuple[int, ...]) -> list[str]:
        """The same for a sentence, where a period goes by its own name."""
        periods = self.problem.options.get("periods")
        return [periods[unit] for unit in units] if periods else self._times(units)

    def _structure(self, ticks: Array) -> Structure:
        clock = self.grid.clock_ticks(ticks, self.period)
        return Structure(ticks, self.problem.options["slope"], self.period, clock)

    def _season_of(self, ticks: Array) -> Array:
        return self.grid.clock_ticks(ticks, self.period) % max(self.period, 1)

    @cached_property
    def _seasons(self) -> Array:
        """The seasons that the data have."""
        return np.unique(self._season_of(self.ticks))

    @cached_property
    def _span(self) -> float:
        return float(self.ticks.max() + 1)

    def _start(self, ticks: Array) -> Array:
        """The columns (column, unit) of the unknown first level, slope and seasonal effects."""
        seasons = (self._season_of(ticks) == self._seasons[:, None]).astype(np.float64)
        trend = [(ticks + 1) / self._span] if self.problem.options["slope"] else []
        return np.vstack([np.ones(len(ticks)), *trend, seasons[:-1] - seasons[-1]])

    def _columns(self, ticks: Array, design: Array, shifts: tuple[int, ...]) -> Array:
        return np.vstack([self._start(ticks), design[1:], ticks >= self.ticks[list(shifts), None]])


def _dated_by_labels(request: Request) -> tuple[Request, Any]:
    """The request, and for `time` its row labels if they are times, or else None."""
    source = request.y if request.data is None else request.data
    if not isinstance(source, _LABELLED):
        return request, None
    frame = as_frame(source)
    if as_times(frame.index) is None:
        return request, None
    name = str(frame.index.name or "time")
    if request.data is None or name in frame.columns:
        return request, frame.index.to_series(name=name)
    return replace(request, data=frame.rename_axis(name)), name


def _exact_text(times: Any) -> list[str]:
    """The user's times as text, if they are of a type that a float does not hold in full."""
    if isinstance(times, pd.DatetimeIndex):
        return as_text(times.tz_localize(None).to_numpy())
    return [] if times is None or times.dtype.kind == "f" else [str(time) for time in times.tolist()]


def _period(seasonal: Any) -> int:
    try:
        return whole_number("seasonal", seasonal, 2, _LONGEST_PERIOD)
    except fs.InputError as error:
        raise fs.InputError(
            f"{error} It is the number of times in one period, such as 12 for months in a year. "
            "For a longer or fractional period, put sines and cosines of the time in the formula."
        ) from None


def _change(size: float, lam: float, family: str) -> str:
    """A shift of level in words, such as "down by 18.2%"."""
    way = "up" if size > 0 else "down"
    if lam == 0 and family == "box-cox":
        return f"{way} by {abs(np.expm1(size)):.1%}"
    return f"{way} by {float(f'{abs(size):.3g}'):,.10g}" if lam == 1 else way
