"""The papers' formulas, literally, in NumPy: slow, refitting at every step, and independent of fstensor.

A subset is a boolean mask over the n units, and a search is a dict from m to its subset.
"""

from tests.reference.replicates import discriminant_replicate, multivariate_replicate, regression_replicate

__all__ = ["discriminant_replicate", "multivariate_replicate", "regression_replicate"]
