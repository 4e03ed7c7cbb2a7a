"""Dates and durations: from text and from every type that holds them, to days, and back to the user's type.

Models count both in days, dates since 1970 in UTC. A `TimeType` remembers what the user had.
"""

import datetime
import re
import zoneinfo
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fstensor.data.common.messages import warn
from fstensor.errors import InputError

_OFFSET = r"Z|UTC|GMT|[-+][0-9]{2}(?::?[0-9]{2})?"
_CLOCK = r"[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?: ?[AaPp][Mm])?"
_TIME = rf"(?:[T ]{_CLOCK}(?: ?(?:{_OFFSET}))?)?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*\.?"
YEAR_FIRST_DATE = rf"[0-9]{{4}}[-/][0-9]{{1,2}}[-/][0-9]{{1,2}}{_TIME}"
YEAR_LAST_DATE = rf"[0-9]{{1,2}}[-/.][0-9]{{1,2}}[-/.](?:[0-9]{{4}}|[0-9]{{2}}){_TIME}"
WORDED_DATE = (
    rf"(?:(?:[0-9]{{1,2}}[- ]{_MONTH}[- ]|{_MONTH} [0-9]{{1,2}},? )[0-9]{{2,4}}"
    rf"|[0-9]{{2}}{_MONTH}[0-9]{{4}}){_TIME}"
)
DATE_LIKE = f"{YEAR_FIRST_DATE}|{YEAR_LAST_DATE}|{WORDED_DATE}"
# A date, a month or a quarter that can be read in only one way.
ISO_DATE = rf"{YEAR_FIRST_DATE}|[0-9]{{4}}(?:-[0-9]{{2}}|[- ]?Q[1-4])"
# A week as pandas writes it, by its first and last days. It cannot read all of those back.
WEEK = r"([0-9]{4}-[0-9]{2}-[0-9]{2})/[0-9]{4}-[0-9]{2}-[0-9]{2}"

# As pandas, Python and ISO 8601 write them, and as hours, minutes and seconds.
_HOURS = r"[0-9]+:[0-5][0-9]:[0-5][0-9](?:\.[0-9]+)?"
DURATION = (
    rf"-?[0-9]+ days?(?:,? \+?{_HOURS})?|-?{_HOURS}|-?P(?:-?[0-9]+D)?T(?:[0-9]+H)?(?:[0-9]+M)?[0-9.]+[HMS]"
)
TIME_OF_DAY = r"(?:[01]?[0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](?:\.[0-9]+)?"

# Many zones change their clocks together. Of those, these are tried first.
_USUAL_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
)
_DAY = np.timedelta64(1, "D")
# Beyond this, some 30,000 years, a number is a code and no time.
MOST_SECONDS = 1e12


class TimeType(NamedTuple):
    """What a column of times was, beyond its values. The default stands for dates with no zone."""

    zone: str = ""  # such as "Europe/Rome" or "UTC+05:30"
    period: str = ""  # pandas' name for the length of a period, such as "M"
    duration: bool = False

    @classmethod
    def of(cls, times: pd.Index) -> "TimeType":
        """The type of what `as_times` gave."""
        if isinstance(times, pd.PeriodIndex):
            return cls(period=times.freqstr)
        if isinstance(times, pd.TimedeltaIndex):
            return cls(duration=True)
        return cls(zone=_zone_name(times))

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> "TimeType | None":
        """The type that a design specification records for a column, or None."""
        return cls(**entry["time"]) if "time" in entry else None

    def restore(self, stored: Any) -> pd.Index:
        """Times in this type, from what an archive holds: their text, dates in UTC, or durations in days."""
        values = pd.Index(stored)
        if self.duration:
            if values.dtype.kind == "f":
                return pd.Index(durations_of(values.to_numpy() * 86_400))
            return pd.to_timedelta(values)
        if self.period:
            if values.inferred_type == "string":
                values = values.str.replace(WEEK, r"\1", regex=True)
            return pd.PeriodIndex(values, freq=self.period)
        if values.dtype.kind != "M":
            local, offsets = _split_offsets(pd.Series(values, dtype="string"))
            values = _parse_local(local) - offsets.fillna(pd.Timedelta(0))
        return values.tz_localize("UTC").tz_convert(time_zone(self.zone)) if self.zone else values


def as_times(values: pd.Series | pd.Index) -> pd.Index | None:
    """Dates, periods or durations of any type as pandas' own, or None if the values are something else."""
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind in "Mm":
        values = values.array.__arrow_array__().to_pandas(date_as_object=False)
    if values.dtype.kind in "Mm" or isinstance(values.dtype, pd.PeriodDtype):
        return pd.Index(values)
    if values.dtype != object:
        return None
    kind = pd.api.types.infer_dtype(values)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(pd.Index(values))
    present = pd.Series(values.dropna())
    first = present.iloc[0] if len(present) else None
    if isinstance(first, pd.Period) and all(getattr(each, "freq", 0) == first.freq for each in present):
        return pd.PeriodIndex(values, freq=first.freq)
    # The dates of xarray's other calendars have no type in pandas.
    if kind not in ("datetime64", "datetime", "date") and not hasattr(first, "calendar"):
        return None
    dates = parse_dates(pd.Series(values).map(str, na_action="ignore").astype("string"))
    if dates is None:
        raise InputError(
            f"Column {values.name!r} holds dates that cannot be used: some are not of the usual calendar, "
            "or only some have a time zone. Convert them to numbers, or give all a zone."
        )
    zones = {getattr(each, "tzinfo", None) for each in present}
    return dates.tz_convert(zones.pop()) if len(zones) == 1 and dates.tz else dates


def instants(dates: pd.Index) -> np.ndarray:
    """Dates in UTC, and periods as their starts. The unit is the nanosecond if that can hold them."""
    if isinstance(dates, pd.PeriodIndex):
        seconds = dates.asfreq("s", how="start").asi8.view("datetime64[s]")
        dates = dates.to_timestamp() if dates.freqstr.endswith(("ms", "us", "ns")) else pd.Index(seconds)
    if dates.tz is not None:
        dates = dates.tz_convert(None)
    try:
        return dates.as_unit("ns").to_numpy()
    except pd.errors.OutOfBoundsDatetime:
        return dates.as_unit("us").to_numpy()


def days_of(times: np.ndarray) -> np.ndarray:
    """Durations in days, and dates in days since 1970."""
    return (times - np.datetime64(0, "D") if times.dtype.kind == "M" else times) / _DAY


def local_dates(days: np.ndarray, zone: str = "") -> np.ndarray:
    """Days since 1970 in UTC, as the dates and times that the clocks of this zone show."""
    dates = dates_of(days * 86_400)
    return TimeType(zone).restore(dates).tz_localize(None).to_numpy() if zone else dates


def durations_of(seconds: np.ndarray) -> np.ndarray:
    """Seconds as durations, to the last digit that a float holds. An infinite one is missing."""
    seconds = np.asarray(seconds, dtype=np.float64)
    is_time = np.abs(seconds) < MOST_SECONDS
    seconds = np.where(is_time, seconds, 0.0)
    whole = np.floor(seconds)
    fraction = seconds - whole
    is_milliseconds = np.abs(fraction - fraction.round(3)) <= 2 * np.abs(np.spacing(seconds))
    microseconds = np.round(1e6 * np.where(is_milliseconds, fraction.round(3), fraction))
    counts = whole.astype(np.int64) * 10**6 + microseconds.astype(np.int64)
    return np.where(is_time, counts.astype("timedelta64[us]"), np.timedelta64("NaT", "us"))


def dates_of(seconds: np.ndarray, since: str = "1970-01-01") -> np.ndarray:
    return np.datetime64(since, "us") + durations_of(seconds)


def in_zone(dates: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Dates with no zone are read on its clock. Of a time that occurs twice, the first is meant."""
    if dates.tz is not None:
        return dates.tz_convert(time_zone(zone))
    return dates.tz_localize(time_zone(zone), np.ones(len(dates), dtype=bool), "shift_forward")


def without_utc(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """In a file, UTC is how many programs write that there is no zone."""
    return dates.tz_localize(None) if _zone_name(dates) in ("UTC", "GMT") else dates


def time_zone(name: str) -> datetime.tzinfo:
    try:
        if re.fullmatch(r"UTC(?:[-+][0-9:]+)?", name):
            return datetime.timezone(_offset(name.removeprefix("UTC")))
        return zoneinfo.ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        raise InputError(f"There is no time zone {name[:60]!r} in this computer's list.") from None


def _zone_name(dates: pd.DatetimeIndex) -> str:
    """The zone's name, whichever library made it."""
    if dates.tz is None:
        return ""
    if name := getattr(dates.tz, "key", None) or getattr(dates.tz, "zone", None):
        return name
    if file := re.search(r"zoneinfo/([\w/+-]+)", repr(dates.tz)):
        return file[1]
    return _zone_with(dates.tz_convert(None), dates.tz_localize(None) - dates.tz_convert(None))


def _zone_with(utc: pd.DatetimeIndex, offsets: pd.TimedeltaIndex) -> str:
    """A zone whose clocks had these offsets at these times, or else "UTC"."""
    known = pd.Series(offsets, utc).dropna().sort_index()
    if known.nunique() < 2:
        return str(datetime.timezone(known.iloc[0].to_pytimedelta())) if len(known) else "UTC"
    # Offsets change seldom, so the times on each side of a change rule out most zones.
    telling = known[(known != known.shift()) | (known != known.shift(-1))]
    pairs = [(time.tz_localize("UTC").to_pydatetime(warn=False), offset) for time, offset in telling.items()]
    others = sorted(name for name in zoneinfo.available_timezones() if "/" in name)
    for name in sorted(others, key=lambda name: name not in _USUAL_ZONES):
        zone = zoneinfo.ZoneInfo(name)
        if all(time.astimezone(zone).utcoffset() == offset for time, offset in pairs):
            local = TimeType(name).restore(known.index).tz_localize(None)
            if (local - known.index == known.to_numpy()).all():
                return name
    warn("Some times have offsets from UTC that no one zone has had, so they are all taken in UTC.")
    return "UTC"


def parse_dates(text: pd.Series) -> pd.DatetimeIndex | None:
    """Dates whose year comes first or whose month is a word; None unless all that are present can be read.

    Offsets from UTC give the dates a zone that has those offsets.
    """
    local, offsets = _split_offsets(text)
    try:
        dates = _parse_local(local)
    except ValueError:
        return None
    if offsets.isna().all():
        return dates
    if (offsets.isna() != dates.isna()).any():
        return None
    utc = dates - offsets
    return TimeType(_zone_with(utc, offsets)).restore(utc)


def _split_offsets(text: pd.Series) -> tuple[pd.Series, pd.TimedeltaIndex]:
    """Each time without its offset from UTC, and those offsets, NaT where there is none."""
    zoned = rf"^(.*[T ]{_CLOCK}) ?({_OFFSET})$"
    has_offset = text.str.match(zoned).to_numpy(bool, na_value=False)
    offsets = np.full(len(text), "NaT", dtype="timedelta64[s]")
    if has_offset.any():
        codes, written = pd.factorize(text[has_offset].str.replace(zoned, r"\2", regex=True))
        offsets[has_offset] = np.array([_offset(each) for each in written], dtype="timedelta64[s]")[codes]
        text = text.str.replace(zoned, r"\1", regex=True)
    return text, pd.TimedeltaIndex(offsets)


def _offset(text: str) -> datetime.timedelta:
    """Such as "+05:30", "-0800" or "+01". "Z" and "UTC" are 0."""
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    size = datetime.timedelta(hours=int(digits[:2]), minutes=int(digits[2:4]))
    return -size if text.startswith("-") else size


def _parse_local(text: pd.Series) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601", errors="coerce"))
    if dates.isna().sum() == text.isna().sum():
        return dates
    # One at a time, pandas reads more forms, and before its version 3 more years.
    codes, distinct = pd.factorize(text)
    each = [_parse_one(cell) for cell in distinct]
    return pd.DatetimeIndex(np.array([*each, "NaT"], dtype="datetime64[us]")[codes])


def _parse_one(text: str) -> np.datetime64:
    date = pd.Timestamp(re.sub(r"[- ]?Q([1-4])$", lambda match: f"-{3 * int(match[1]) - 2:02}", text))
    # pandas would take 2024-31-01 for the last of January.
    month = re.match(r"[0-9]{4}[-/]([0-9]+)", text)
    if month and int(month[1]) != date.month:
        raise ValueError(f"{text!r} has no such month")
    return date.asm8


def parse_durations(text: pd.Series) -> pd.TimedeltaIndex | None:
    """Text that matches DURATION, or None if some of it is too long a time."""
    try:
        return pd.TimedeltaIndex(pd.to_timedelta(text.astype(object).where(text.notna(), None)))
    except (ValueError, OverflowError):
        return None


def days_named(text: str, time: TimeType) -> float:
    """The date or duration that a formula gives as text, in the days of a column of this type."""
    if time.duration:
        if not re.search("[A-Za-z:]", text):
            raise ValueError(f"the duration {text!r} needs a unit, as in '36 hours'")
        return float(days_of(pd.Timedelta(text).asm8))
    is_plain = re.fullmatch(rf"{ISO_DATE}|{WORDED_DATE}|[0-9]{{4}}", text.strip())
    dates = parse_dates(pd.Series([text.strip()], dtype="string")) if is_plain else None
    if dates is None:
        raise ValueError(f"{text!r} is not a date written as '2024-01-31' or '2024-01-31 18:30'")
    if time.zone:
        dates = in_zone(dates, time.zone)
    elif dates.tz is not None:
        raise ValueError(f"the date {text!r} has a time zone, and the column has none")
    return float(days_of(instants(dates.to_period(time.period) if time.period else dates))[0])
