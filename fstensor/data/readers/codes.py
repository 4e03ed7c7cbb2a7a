"""Codes that look like numbers, such as the plots 1.1 and 1.10."""

import re

import pandas as pd

from fstensor import limits

_SAMPLE_ROWS = 2_000


def merged_spellings(text: pd.Series, numbers: pd.Series) -> list[str]:
    """Different spellings of one number, in a column with few enough values to be a factor."""
    if text.iloc[:_SAMPLE_ROWS].nunique() > limits.FACTOR_LEVELS:
        return []
    distinct = text.drop_duplicates()
    values = numbers[distinct.index]
    shared = values[values.duplicated(keep=False)]
    # Nobody tells 5 from 5.0.
    stems = distinct[shared.index].str.replace(r"[.,]0*$", "", regex=True)
    clashes = shared[stems.groupby(shared).transform("nunique").to_numpy() > 1]
    return distinct[clashes.index[clashes == clashes.iloc[0]]].tolist() if len(clashes) else []


def are_codes(text: pd.Series, merged: list[str]) -> bool:
    """Measurements that were typed unevenly have forms that codes lack, such as 1.05."""
    counts = text.value_counts()
    form = re.compile(r"[0-9]+(?:\.[1-9][0-9]*|[eE][0-9]+)?")
    return (
        2 * len(counts) <= len(text) and counts[merged].min() > 1 and all(map(form.fullmatch, counts.index))
    )
