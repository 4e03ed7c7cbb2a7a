"""Regression whose log variance is linear in terms of its own (Atkinson, Riani and Torti, 2016)."""

from fstensor_models.heteroskedastic.model import Heteroskedastic

__all__ = ["Heteroskedastic"]
