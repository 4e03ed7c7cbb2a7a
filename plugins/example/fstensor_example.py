"""A monitor in each form, and a model.

Install fstensor first, and then this folder: pip install plugins/example.
"""

import numpy as np
from scipy.stats import laplace

import fstensor as fs


@fs.monitor(long_name="Median absolute residual in the subset", tail="upper", models="regression")
def median_residual(step: fs.Step) -> float:
    """The simple form: called at each step of each search."""
    return float(np.median(np.abs(step.residual[step.in_subset])))


@fs.monitor(long_name="Skewness of the subset's residuals", models="regression", block=True)
def skewness(block: fs.Block) -> np.ndarray:
    """The fast form: called with many searches, and returns (replicate, m)."""
    residual = np.where(block.in_subset(), block.residual()[..., 0], 0.0)
    second = (residual**2).sum(axis=-1) / block.m
    third = (residual**3).sum(axis=-1) / block.m
    with np.errstate(invalid="ignore"):
        return np.where(block.m > block.X.shape[1], third / second**1.5, np.nan)


@fs.model(name="least-absolute")
class LeastAbsolute:
    """Least absolute deviations, with Laplace errors."""

    def fit(self, y: np.ndarray, X: np.ndarray, previous: np.ndarray | None) -> np.ndarray:
        """The coefficients, by reweighted least squares, and then the mean absolute residual."""
        coef = np.linalg.lstsq(X, y)[0] if previous is None else previous[:-1]
        for _ in range(10):
            root = (np.abs(y - X @ coef) + 1e-6) ** -0.5
            coef = np.linalg.lstsq(X * root[:, None], y * root)[0]
        return np.append(coef, np.abs(y - X @ coef).mean())

    def distance(self, params: np.ndarray, y: np.ndarray, X: np.ndarray) -> np.ndarray:
        return np.abs(y - X @ params[:-1])

    def draw(self, params: np.ndarray, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return X @ params[:-1] + rng.laplace(0, params[-1], len(X))

    def logpdf(self, params: np.ndarray, y: np.ndarray, X: np.ndarray) -> np.ndarray:
        """With `cdf`, this brings the choice of λ, `fit()` and its predictions."""
        return laplace.logpdf(y, X @ params[:-1], params[-1])

    def cdf(self, params: np.ndarray, y: np.ndarray, X: np.ndarray) -> np.ndarray:
        return laplace.cdf(y, X @ params[:-1], params[-1])
