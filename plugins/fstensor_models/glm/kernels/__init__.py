"""The compiled fitting loop, and the search and replay that call it."""

from fstensor_models.glm.kernels import numpy_fallbacks  # noqa: F401  (it registers itself)
