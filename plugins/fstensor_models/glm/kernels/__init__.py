"""The compiled fitting loop, and the start, search and replay that call it."""

from fstensor_models.glm.kernels import at_once  # noqa: F401  (it registers the twins)
