import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fstensor as fs
from tests.datasets import search

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")


def test_adding_computes_nothing_and_one_lam_computes_only_itself():
    seen = []

    @fs.monitor
    def spy(step):
        seen.append(step.lam)
        return step.m

    ds = search("wool").fs.monitor(spy)
    assert not seen
    assert ds.spy.sel(lam=0.5, replicate=0).values.tolist() == ds.m.values.tolist()
    assert set(seen) == {0.5}


def test_the_two_forms_agree_on_observed_and_simulated_data():
    @fs.monitor(dims="unit")
    def simple(step):
        return step.y * step.in_subset * step.lam

    @fs.monitor(dims="unit", block=True)
    def fast(block):
        return block.y[:, None, :, 0] * block.in_subset() * block.lam[0]

    ds = search("wool", lam=[0.5, 1]).fs.monitor(simple).fs.simulate(4).fs.monitor(fast).compute()
    xr.testing.assert_equal(ds.simple, ds.fast)
    xr.testing.assert_equal(ds.simple, ds.in_subset * ds.y_replicate.squeeze(drop=True) * ds.lam)


def test_a_step_has_what_the_score_needs():
    @fs.monitor(reference="normal")
    def by_hand(step):
        X, z = np.column_stack([step.X, step.w])[step.in_subset], step.z[step.in_subset]
        assert_allclose(step.residual, step.z - step.X @ step.coef, atol=1e-8)
        coef, rss = np.linalg.lstsq(X, z)[:2]
        return -coef[-1] / np.sqrt(rss[0] / (step.m - X.shape[1]) * np.linalg.inv(X.T @ X)[-1, -1])

    study = search("wool", lam=0).sel(m=slice(12, None)).fs.simulate(30)
    assert_allclose(study.fs.envelope(by_hand), study.fs.envelope("score"), rtol=1e-7)
    assert_allclose(study.fs.pvalue(by_hand).overall, study.fs.pvalue("score").overall)
    assert_allclose(search("wool").fs.envelope(by_hand, q=0.975), 1.959964)


def test_several_outputs_with_options():
    outputs = {"largest": fs.Output("Largest", dims="response"), "many": fs.Output("Many", dtype="bool")}

    @fs.monitor(outputs=outputs)
    def tops(step, above=0):
        return {"largest": step.y[step.in_subset].max(axis=0), "many": step.m > above}

    ds = search("soil").fs.monitor(tops, "glr", above=50, free=["K"])
    assert ds.largest.dims == ("lam", "m", "response", "replicate")
    assert ds.largest.sel(m=57).values.ravel().tolist() == fs.load_example("soil").max().tolist()
    assert ds.many.sum() == 7 and ds.glr.attrs["df"] == 1


def test_two_functions_of_one_name_are_not_confused():
    def constant(value):
        return fs.monitor(name="constant")(lambda step: value)

    ds = search("wool", lam=0)
    assert (ds.fs.monitor(constant(5.0)).constant - ds.fs.monitor(constant(3.0)).constant == 2).all()


def test_a_monitor_cannot_change_what_others_see():
    @fs.monitor
    def vandal(step):
        step.y[0] = 1

    with pytest.raises(ValueError, match="read-only") as raised:
        search("wool", lam=0).fs.monitor(vandal).vandal.compute()
    assert "monitor 'vandal' at λ = 0.0, m = 4" in raised.value.__notes__[0]


@pytest.mark.parametrize(
    ("declared", "function", "message"),
    [
        ({}, lambda step: step.residual, r"shape \(27,\).*dims="),
        ({"dims": "term"}, lambda step: step.residual, r"need shape \(4,\)"),
        ({"block": True}, lambda block: block.m, r"need shape \(1, 24\)"),
        ({}, lambda step: None, "returned None"),
        ({}, lambda step: {"other": 1}, r"declares \['mine'\]"),
    ],
)
def test_a_wrong_output_is_named(declared, function, message):
    with pytest.raises(fs.InputError, match=message):
        search("wool", lam=0).fs.monitor(fs.monitor(name="mine", **declared)(function)).mine.compute()


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"name": "score"}, "clashes with the installed monitor"),
        ({"name": "in_subset"}, "clashes with a name that the Dataset uses"),
        ({"name": "coef"}, "clashes with that of monitor 'fit'"),
        ({"name": "a b"}, "identifier"),
        ({"name": "mine", "dims": "row"}, "dims cannot be 'row'"),
        ({"name": "mine", "dims": "group"}, "no groups"),
        ({"name": "mine", "reference": "chi2"}, "df"),
        ({"name": "mine", "models": "discriminant"}, "this one is regression"),
    ],
)
def test_a_wrong_declaration_is_named(declared, message):
    with pytest.raises(fs.InputError, match=message):
        search("wool").fs.monitor("fit", fs.monitor(**declared)(lambda step: 0.0))


def test_an_option_that_no_monitor_takes():
    with pytest.raises(fs.InputError, match="'free' is not an option of 'score'"):
        search("wool").fs.monitor("score", free=["cycles"])
