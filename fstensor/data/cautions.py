"""Warnings about the data, each given once however many steps meet its cause."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fstensor import errors

_said: ContextVar[tuple[set[str], bool] | None] = ContextVar("said", default=None)


@contextmanager
def each_once(silent: bool = False) -> Iterator[None]:
    token = _said.set((set(), silent))
    try:
        yield
    finally:
        _said.reset(token)


def warn(message: str) -> None:
    said, silent = _said.get() or (set(), False)
    if not silent and message not in said:
        said.add(message)
        errors.warn(message)
