"""Moved to `fstensor.dataset.search`."""

from fstensor.dataset.search import searched_at

__all__ = ["searched_at"]
