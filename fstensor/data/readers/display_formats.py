"""Dates and durations in Stata, SPSS and SAS, which are numbers with a display format."""

import re

import numpy as np

from fstensor.data.common.times import dates_of, durations_of

_DAY = 86_400
_SAS_EPOCH = "1960-01-01"  # Stata's too
_SPSS_EPOCH = "1582-10-14"
# A column that is shown as a time of day holds whole dates if its values are past this many seconds.
_LONGEST_TIME = 366 * _DAY

# Each matches the name of a format, without its width.
_SPSS_DATE = r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS"
_SPSS_DURATION = r"[DM]?TIME"
_SAS_DATE = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|YEAR|QTRR?|WEEKDAY|(YY)?WEEK[UVW]"
    r"|(WEEK|WORD)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ[RZ]?)[BCDNPS]?|([BE]|IS|ND)8601DA|NLDATE[A-Z]*"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO|HDATE|HEBDATE"
)
_SAS_DATE_AND_TIME = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|([BE]|IS|ND)8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DURATION = r"TIME|HHMM|HOUR|MMSS"
_SAS_TIME_OF_DAY = r"TOD|TIMEAMPM|([BE]|IS|ND)8601(T[MXZ]|LZ)|NLTIM(E|AP)"

_STATA_MONTHS = {"m": 1, "q": 3, "h": 6, "y": 12}
# The months that began after a leap second, which Stata's %tC counts.
_AFTER_LEAP_SECONDS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07 1985-07 "
    "1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 "
    "2017-01"
)


def as_displayed(numbers: np.ndarray, kind: str, display: str) -> np.ndarray | None:
    """The dates or durations that the numbers stand for, or None if they are just numbers.

    `kind` is the kind of file, as `format_of` names it, and `display` is the column's format.
    """
    if kind == "dta":
        return _of_stata(numbers, display)
    name = re.sub(r"[0-9]*\.?[0-9]*$", "", display.upper())
    return _of_spss(numbers, name) if kind in ("sav", "por") else _of_sas(numbers, name)


def _of_spss(seconds: np.ndarray, name: str) -> np.ndarray | None:
    if re.fullmatch(_SPSS_DATE, name):
        return dates_of(seconds, _SPSS_EPOCH)
    return durations_of(seconds) if re.fullmatch(_SPSS_DURATION, name) else None


def _of_sas(numbers: np.ndarray, name: str) -> np.ndarray | None:
    if re.fullmatch(_SAS_DATE, name):
        return dates_of(numbers * _DAY, _SAS_EPOCH)
    if re.fullmatch(_SAS_DATE_AND_TIME, name):
        return dates_of(numbers, _SAS_EPOCH)
    if re.fullmatch(_SAS_TIME_OF_DAY, name):
        return _shown_as_time(numbers)
    return durations_of(numbers) if re.fullmatch(_SAS_DURATION, name) else None


def _of_stata(numbers: np.ndarray, display: str) -> np.ndarray | None:
    match = re.fullmatch(r"%-?(?:t([cCdwmqhy])|d)(.*)", display)
    if not match:
        return None
    unit = match[1] or "d"
    if unit == "d":
        return dates_of(numbers * _DAY, _SAS_EPOCH)
    if unit in "cC":
        seconds = numbers / 1000 if unit == "c" else _without_leap_seconds(numbers / 1000)
        shows_only_time = re.fullmatch(r"(?:[Hh][Hh]|MM|mm|SS|ss|\.s+|[AaPp]\.?[Mm]\.?|[:._+]|!.)+", match[2])
        return _shown_as_time(seconds) if shows_only_time else dates_of(seconds, _SAS_EPOCH)
    if unit == "w":
        # A year has 52 weeks, of which the last takes the days that are over.
        years, weeks = np.divmod(numbers, 52)
        return month_starts(12 * years, _SAS_EPOCH) + durations_of(weeks * 7 * _DAY)
    return month_starts(np.floor(numbers) * _STATA_MONTHS[unit], "0000-01" if unit == "y" else _SAS_EPOCH)


def month_starts(months: np.ndarray, since: str) -> np.ndarray:
    """The first day of each month, counted from the month `since`."""
    is_month = np.abs(months) < 12 * 30_000
    counts = np.where(is_month, months, 0).astype(np.int64).astype("timedelta64[M]")
    starts = (np.datetime64(since, "M") + counts).astype("datetime64[us]")
    return np.where(is_month, starts, np.datetime64("NaT", "us"))


def _shown_as_time(seconds: np.ndarray) -> np.ndarray:
    return dates_of(seconds, _SAS_EPOCH) if (np.abs(seconds) > _LONGEST_TIME).any() else durations_of(seconds)


def _without_leap_seconds(seconds: np.ndarray) -> np.ndarray:
    months = np.array(_AFTER_LEAP_SECONDS.split(), dtype="datetime64[s]")
    leaps = (months - np.datetime64(_SAS_EPOCH)) / np.timedelta64(1, "s") + np.arange(len(months))
    return seconds - np.searchsorted(leaps, seconds, side="right")
