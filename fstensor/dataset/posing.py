"""Moved to `fstensor.dataset.arguments`."""

from fstensor.dataset.arguments import option_names
from fstensor.dataset.arguments import set_up_problem as pose

__all__ = ["option_names", "pose"]
