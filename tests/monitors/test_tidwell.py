"""The Box–Tidwell statistic, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import fstensor as fs
from tests.forward.checks import computed


@pytest.mark.parametrize(("lam", "weighted", "constant"), [(1, False, 1), (0, True, 1), (1, False, 0)])
def test_it_is_the_t_statistic_of_x_log_x(lam, weighted, constant):
    rng, positive = np.random.default_rng(0), list("abcde")
    table = pd.DataFrame(rng.uniform(1, 9, (60, 5)), columns=positive).assign(
        signed=rng.normal(size=60), two=np.tile([1.0, 2.0], 30), w=rng.uniform(1, 5, 60) if weighted else 1.0
    )
    table["y"] = 20 + table.a**2 + table.b + rng.normal(size=60)
    formula = f"y ~ {constant} + a + b + signed + c + two + d + e"
    ds = fs.search(table, formula, lam=lam, weights="w" if weighted else None)
    found, X = computed(ds, "tidwell"), ds["X"].to_pandas()
    z = special.boxcox(table.y, lam) if constant else table.y
    for subset, statistics in list(zip(found["in_subset"], found["tidwell"], strict=True))[4::7]:
        for term, value in zip(X, statistics, strict=True):
            if term not in positive:
                assert np.isnan(value)
                continue
            wider = X.assign(added=X[term] * np.log(X[term]))[subset]
            assert value == pytest.approx(sm.WLS(z[subset], wider, table.w[subset]).fit().tvalues["added"])
    assert np.isnan(found["tidwell"][:2]).all()


def test_it_is_undefined_where_the_model_spans_x_log_x():
    x = np.tile([1.0, 2.0, 5.0], 10)
    ds = fs.search({"x": x, "y": np.random.default_rng(0).normal(size=30)}, "y ~ x + I(x**2)", lam=1)
    assert np.isnan(computed(ds, "tidwell")["tidwell"]).all()


def test_it_needs_a_linear_regression():
    with pytest.raises(fs.InputError, match="applies to regression"):
        fs.search(fs.load_example("soil")).fs.monitor("tidwell")
