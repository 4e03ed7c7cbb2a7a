"""What fstensor raises and warns with. Every layer may import this module."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from types import FrameType
from typing import Any

OWN_PACKAGES = ("fstensor", "fstensor_models", "fstensor_monitors")
# Their decorators stand between our own functions.
_WRAPPERS = ("contextlib", "functools", "numpy")


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message names the cause."""


class ArgumentError(InputError):
    """An argument that would be wrong whatever the rows of the table."""


class ArchiveError(OSError):
    """An archive cannot be read or written. The message names the cause."""


class FstensorWarning(UserWarning):
    """A result stands, but needs care."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """In this block `warn` adds to the list instead. Unlike `catch_warnings`, it is safe among threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside fstensor."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (*OWN_PACKAGES, *_WRAPPERS):
        frame = frame.f_back
        level += 1
    warnings.warn(message, FstensorWarning, stacklevel=level)


def listed(items: Iterable[object], most: int = 10) -> str:
    """Items for a sentence: "a, b and c", cut short after `most`."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    all_but_last = ", ".join(words[:-1])
    return " and ".join(part for part in (all_but_last, *words[-1:]) if part)


def whole_number(argument: str, value: Any, least: int, most: int) -> int:
    """The value of this argument, checked to be a whole number from `least` to `most`."""
    number: bool = isinstance(value, Real) and not isinstance(value, bool)
    if not (number and least <= value <= most and value == int(value)):
        raise InputError(f"{argument} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


def choice(argument: str, value: Any, allowed: Sequence[str]) -> str:
    """The value of this argument, checked to be one of those `allowed`."""
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{argument} cannot be {value!r} here; choose from {listed(map(repr, allowed))}.")
    return value
