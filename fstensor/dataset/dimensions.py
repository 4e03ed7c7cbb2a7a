"""Moved to `fstensor.dataset.schema`."""

from fstensor.dataset.schema import with_dimension

__all__ = ["with_dimension"]
