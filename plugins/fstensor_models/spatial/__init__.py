"""Kriging with regressors (Cerioli and Riani, 1999)."""

from fstensor_models.spatial.model import Spatial

__all__ = ["Spatial"]
