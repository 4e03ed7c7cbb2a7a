"""Moved to `fstensor.dataset.simulate`."""

from fstensor.dataset.simulate import normal_band_cautions

__all__ = ["normal_band_cautions"]
