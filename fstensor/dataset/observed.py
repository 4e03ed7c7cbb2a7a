"""Moved to `fstensor.dataset.records`."""

from fstensor.dataset.records import run_searches

__all__ = ["run_searches"]
