"""Nonlinear least squares, with both sides transformed (Carroll and Ruppert, 1984)."""

from fstensor_models.nonlinear.model import Nonlinear

__all__ = ["Nonlinear"]
