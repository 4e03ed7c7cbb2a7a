"""Seemingly unrelated regressions (Zellner, 1962): several responses, each with a formula of its own."""

from fstensor_models.sur.model import Sur

__all__ = ["Sur"]
