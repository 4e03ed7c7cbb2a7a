"""Tables of any size for each model that is not linear, with outliers planted in them."""

import numpy as np
import pandas as pd

import fstensor as fs


@fs.model(name="counted-least-squares")
class LeastSquares:
    """A stranger's model, which counts its fits."""

    fits = 0

    def fit(self, y, X, previous):
        type(self).fits += 1
        return np.linalg.lstsq(X, y)[0]

    def distance(self, params, y, X):
        return np.abs(y - X @ params)


def planted_search(model, n, planted, seed=0):
    """The arguments of a search of n units, of which so many are outliers. "plugin" is `LeastSquares`."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(1, 5, n), rng.normal(size=n)
    is_planted = rng.permutation(n) < planted
    error = rng.normal(size=n) + 12 * is_planted
    table = pd.DataFrame({"x": x, "z": z, "t": np.arange(n), "planted": is_planted})
    options = {"formula": "y ~ x + z"}
    y = 20 + 2 * x + z + error
    if model == "poisson":
        y = rng.poisson(np.exp(1 + 0.3 * x)) + 40 * is_planted
    elif model == "binomial":
        y = 1 * (rng.random(n) < 1 / (1 + np.exp(4 - x - z)))
    elif model == "heteroskedastic":
        y, options["variance"] = 20 + 2 * x + z + 0.3 * x * error, "~ log(x)"
    elif model == "nonlinear":
        y = 10 * np.exp(0.3 * x) + error
        options |= {"formula": "y ~ a*exp(b*x)", "params": {"a": 8, "b": 0.2}}
    elif model == "sur":
        table["y2"] = 30 + z + 0.5 * error + rng.normal(size=n)
        y, options["formula"] = 20 + 2 * x + error, ["y ~ x", "y2 ~ z"]
    elif model == "time-series":
        y, options["time"] = y + 3 * n**0.5 + 0.3 * rng.normal(size=n).cumsum(), "t"
    return {"data": table.assign(y=y), "model": LeastSquares if model == "plugin" else model, **options}
