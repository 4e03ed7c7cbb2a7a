"""Groups of units with their own means (Atkinson and Riani, 1997)."""

from fstensor_models.discriminant.model import Discriminant

__all__ = ["Discriminant"]
