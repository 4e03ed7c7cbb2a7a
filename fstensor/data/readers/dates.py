"""Text to dates, where the order of day and month is beyond doubt."""

import pandas as pd

from fstensor.data import spelling


def read_dates(text: pd.Series) -> pd.Series | None:
    """The dates, or None unless every cell is a date that can be read in only one way."""
    if text.str.fullmatch(spelling.YEAR_FIRST_DATE).all():
        return _from_iso(text.str.replace("/", "-", regex=False))
    if text.str.fullmatch(spelling.WORDED_DATE).all():
        # A year of two digits does not give its century.
        if not text.str.contains("[- ][0-9]{4}(?:$|[T ])").all():
            return None
        dates = pd.to_datetime(text, format="mixed", errors="coerce", utc=True)
        return None if dates.hasnans else dates.dt.tz_localize(None)
    if not text.str.fullmatch(spelling.YEAR_LAST_DATE).all():
        return None
    parts = r"^([0-9]+)[-/.]([0-9]+)[-/.]([0-9]{4})"
    if not text.str.match(r"[0-9]+[-/.][0-9]+[-/.][0-9]{4}").all():
        return None
    # Nobody who writes dates with points puts the month first.
    orders = [r"\3-\2-\1"] if "." in text.iloc[0][:3] else [r"\3-\2-\1", r"\3-\1-\2"]
    readings = [_from_iso(text.str.replace(parts, order, regex=True)) for order in orders]
    valid = [dates for dates in readings if dates is not None]
    return valid[0] if valid and valid[0].equals(valid[-1]) else None


def _from_iso(text: pd.Series) -> pd.Series | None:
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    return None if dates.hasnans else dates.dt.tz_localize(None)
