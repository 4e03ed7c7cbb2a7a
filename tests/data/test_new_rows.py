"""New rows are read by the rules of the searched ones, and nothing in them is replaced in silence."""

import io
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import fstensor as fs
from fstensor.cli import main

pytestmark = pytest.mark.filterwarnings("error::fstensor.FstensorWarning")

N = 40


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(1, 5, N), "w": rng.uniform(1, 9, N), "k": [1, 2] * 20})
    table["y"] = 10 + table.x + table.k + rng.normal(size=N)
    return table.assign(count=rng.poisson(5, N), t=range(N), code=["1.1", "1.1", "1.10", "1.10"] * 10)


@pytest.fixture(scope="module")
def weighted(table):
    return fs.search(table, "y ~ x + C(k)", weights="w", lam=1).fs.fit()


@pytest.mark.parametrize(
    "form",
    [
        lambda rows: rows.astype("category"),
        lambda rows: rows.astype(object),
        lambda rows: rows.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas,
        pa.Table.from_pandas,
    ],
)
def test_the_type_of_a_column_changes_no_result(table, weighted, form):
    rows = table.head(3)
    np.testing.assert_array_equal(weighted.predict(form(rows)), weighted.predict(rows))
    np.testing.assert_array_equal(weighted.flag(form(rows)).p_value, weighted.flag(rows).p_value)
    np.testing.assert_array_equal(weighted.transform(form(rows)).y, rows.y)


def test_a_stray_word_is_an_error_wherever_it_is_used(table, weighted):
    rows = table.head(3)
    for method, name in (weighted.predict, "w"), (weighted.predict, "x"), (weighted.flag, "y"):
        with pytest.raises(fs.InputError, match=f"'{name}' is numeric but for 'tbd' in row 1"):
            method(rows.assign(**{name: [1, "tbd", 2]}))
    assert weighted.predict(rows.assign(y="tbd")).equals(weighted.predict(rows))


def test_a_lone_word_for_missing_is_missing(table, weighted):
    with pytest.warns(fs.FstensorWarning, match="row 0: 'w' is missing"):
        assert weighted.flag(table.head(1).assign(w="NA")).status.tolist() == ["untested"]


def test_absent_weights_are_the_median_with_a_word(table, weighted):
    with pytest.warns(fs.FstensorWarning, match="median weight.*no column 'w'"):
        predicted = weighted.predict(table.drop(columns="w"))
    np.testing.assert_allclose(predicted, weighted.predict(table.assign(w=table.w.median())))


def test_weights_that_were_an_array_go_by_the_name_of_their_role(table, weighted):
    fit = fs.search(table, "y ~ x + C(k)", weights=table.w.to_numpy(), lam=1).fs.fit()
    np.testing.assert_allclose(fit.predict(table.assign(weights=table.w)), weighted.predict(table))


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("formula", "options", "absent"),
    [
        ("y ~ x", {"model": "time-series", "time": "t"}, "t"),
        ("count ~ x + offset(log(w))", {"model": "poisson"}, "w"),
        ("y ~ x", {"model": "heteroskedastic", "variance": "~ w"}, "w"),
        ("y ~ x", {"model": "spatial", "coords": ["t", "w"]}, "w"),
        ("y ~ a + b*x + c*w", {"model": "nonlinear", "params": {"a": 1, "b": 1, "c": 1}}, "w"),
    ],
)
def test_the_column_of_an_absent_role_is_named(table, formula, options, absent):
    fit = fs.search(table, formula, lam=1, **options).fs.fit(lam=1, m=N)
    with pytest.raises(fs.InputError, match=f"no column '{absent}'"):
        fit.predict(table.drop(columns=absent))


def test_so_it_is_for_a_model_of_the_simple_form(table):
    @fs.model(name="shifted-mean")
    class ShiftedMean:
        roles = ("shift",)

        def fit(self, y, X, previous, shift):
            return np.array([np.mean(y - shift)])

        def distance(self, params, y, X, shift):
            return np.abs(y - shift - params[0])

        def logpdf(self, params, y, X, shift):
            return stats.norm.logpdf(y - shift - params[0])

        def cdf(self, params, y, X, shift):
            return stats.norm.cdf(y - shift - params[0])

    fit = fs.search(table, "y ~ 1", model=ShiftedMean, shift="x", lam=1).fs.fit(lam=1, m=N)
    with pytest.raises(fs.InputError, match=r"no column 'x'.*for its shift"):
        fit.predict(table.drop(columns="x"))


def test_the_command_keeps_labels_and_levels_and_says_why_nothing_is_flagged(
    table, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    ds = fs.search(table, "y ~ C(code)", lam=1)
    ds.fs.save("a.nc")
    (tmp_path / "new.csv").write_text("town,code,y\nŁódź,1.10,tbd\nμ,1.1,12\nOslo,1.1,13\n", encoding="utf-8")
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    monkeypatch.setattr(sys, "stdout", pipe)
    with warnings.catch_warnings(action="always"):
        assert main(["predict", "a.nc", "new.csv", "--id", "town"]) == 0
    pipe.seek(0)
    written = pd.read_csv(pipe.buffer)
    assert written.unit.tolist() == ["Łódź", "μ", "Oslo"] and "No row is flagged" in capsys.readouterr().err
    np.testing.assert_allclose(
        written["median"], ds.fs.fit().predict({"code": ["1.10", "1.1", "1.1"]})["median"]
    )
