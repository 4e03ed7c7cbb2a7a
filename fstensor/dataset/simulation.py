"""Moved to `fstensor.dataset.replicates`."""

from fstensor.dataset.replicates import true_lam_of

__all__ = ["true_lam_of"]
