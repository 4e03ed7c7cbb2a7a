"""Columns of numbers that label the rows, and measure nothing."""

import re

import numpy as np
import pandas as pd

_COUNTER_NAME = re.compile(
    r"(?i)(.*[ _.])?id|(row|obs|case|unit|record|sample)[ _.]?(no\.?|nr|num|number|id|names?)?"
    r"|observation|index|idx|no\.?|nr\.?|#|unnamed.*"
)
_YEAR_NAME = re.compile(r"(?i)(.*[ _.])?(year|yr|jahr|anno|année|annee|año|ano)")
_CODE_NAME = re.compile(
    r"(?i)subject|subj|patient|plot|block|batch|rep|replicate|run|site|group|month|(.*[ _.])?(code|zip)"
    r"|(?-i:.*[a-z]I[Dd])"
)


def counts_rows(series: pd.Series) -> bool:
    """Whether the column is 0, 1, 2, ... or 1, 2, 3, ..., or distinct whole numbers named like an id."""
    if series.dtype.kind not in "iuf" or len(series) < 3:
        return False
    values = series.to_numpy(np.float64, na_value=np.nan)
    if values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values))):
        return True
    named = _COUNTER_NAME.fullmatch(str(series.name).strip())
    return bool(named and (values == np.floor(values)).all() and series.is_unique)


def looks_like_label(series: pd.Series) -> str:
    """What the column seems to be if it is no measurement, such as "a year", or else ""."""
    if series.dtype.kind not in "iuf":
        return ""
    name, values = str(series.name).strip(), series.dropna().to_numpy(np.float64)
    if len(values) < 3 or not np.isfinite(values).all():
        return ""
    distinct = np.unique(values)
    gaps, is_whole = np.diff(distinct), (values == np.floor(values)).all()
    is_run = is_whole and len(distinct) > 2 and (gaps == gaps[0]).all()
    if distinct[0] >= 1800 and distinct[-1] <= 2100 and (is_run or name.lower() in ("time", "date")):
        return "a year"
    if _YEAR_NAME.fullmatch(name) and is_whole:
        return "a year"
    if is_whole and (_COUNTER_NAME.fullmatch(name) or _CODE_NAME.fullmatch(name)):
        return "an id or a code"
    if is_run and gaps[0] == 1 and len(distinct) == len(values) > 9:
        return "a row number"
    return ""
