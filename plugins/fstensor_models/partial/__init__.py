"""Several normal responses with missing cells: what `missing="partial"` searches."""

from fstensor_models.partial.model import PartialDiscriminant, PartialMultivariate

__all__ = ["PartialDiscriminant", "PartialMultivariate"]
