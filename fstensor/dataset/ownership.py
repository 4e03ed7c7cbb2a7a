"""Moved to `fstensor.dataset.provenance`."""

from fstensor.dataset.provenance import outputs_among

__all__ = ["outputs_among"]
