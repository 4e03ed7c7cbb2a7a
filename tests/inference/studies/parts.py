"""What the tests of studies share."""

import numpy as np

import fstensor as fs
from fstensor_models.regression import Regression


def counting(monkeypatch):
    """A list that gets the size of each block of regression searches that is run from here on."""
    sizes, search = [], Regression.search

    def counted(self, z, *rest):
        sizes.append(len(z))
        return search(self, z, *rest)

    monkeypatch.setattr(Regression, "search", counted)
    return sizes


def heavy(rng, shape):
    return rng.standard_t(4, shape) / 2**0.5


@fs.model(name="plain-squares")
class PlainSquares:
    def fit(self, y, X, previous):
        coef = np.linalg.lstsq(X, y)[0]
        return np.append(coef, np.std(y - X @ coef))

    def distance(self, params, y, X):
        return abs(y - X @ params[:-1])

    def draw(self, params, X, rng):
        return X @ params[:-1] + rng.normal(0, params[-1], len(X))
