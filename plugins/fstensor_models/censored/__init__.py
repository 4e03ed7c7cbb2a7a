"""Regression whose response is censored at known limits (Tobin, 1958), or is a survival time."""

from fstensor_models.censored.model import Censored

__all__ = ["Censored"]
