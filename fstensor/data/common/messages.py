"""Warnings about the data, and the phrases that they share with error messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import numpy as np
import pandas as pd

from fstensor import errors
from fstensor.errors import listed

# What a note explains: why a column has missing values, or what is lost if its numbers are taken as levels.
Topic = Literal["missing", "levels"]

_NOTES_KEY = "fstensor_notes"

# Within `warn_once`: the messages given so far, and whether to give none at all.
_WARNED: ContextVar[tuple[set[str], bool] | None] = ContextVar("warned", default=None)


@contextmanager
def warn_once(silent: bool = False) -> Iterator[None]:
    """Within this block `warn` gives each message once, however many steps meet its cause."""
    token = _WARNED.set((set(), silent))
    try:
        yield
    finally:
        _WARNED.reset(token)


def warn(message: str) -> None:
    given, silent = _WARNED.get() or (set(), False)
    if not silent and message not in given:
        given.add(message)
        errors.warn(message)


def add_note(attrs: dict, topic: Topic, column: str, note: str) -> None:
    """Keep a remark of the file's reader that matters only if a model uses the column.

    Notes travel in the DataFrame's `attrs`, so they outlast a selection of rows or columns.
    """
    attrs.setdefault(_NOTES_KEY, {}).setdefault(topic, {})[column] = note


def note_on(table: pd.DataFrame | pd.Series, topic: Topic, column: str) -> str:
    """What `add_note` kept, or ""."""
    return str(table.attrs.get(_NOTES_KEY, {}).get(topic, {}).get(column, ""))


def plural(noun: str, count: int) -> str:
    return noun if count <= 1 else f"{noun}s"


def quoted(names: Iterable[object], most: int = 10) -> str:
    """Names in quotes, for a sentence."""
    return listed((repr(str(name)[:60]) for name in names), most)


def rows_named(units: pd.Index, chosen: np.ndarray) -> str:
    """The rows where the mask `chosen` is true, for a sentence: "row 3", "rows 3 and 7"."""
    labels = units[chosen]
    return f"{plural('row', len(labels))} {listed(labels)}"


def first_few(phrases: list[str], noun: str) -> str:
    """Five phrases at most, with a count of the other `noun`."""
    shown = "; ".join(phrases[:5])
    return shown if len(phrases) <= 5 else f"{shown}; and {len(phrases) - 5:,} more {noun}"
