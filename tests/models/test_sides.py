"""A power for each sign: the extended Yeo–Johnson family, and what leads to it."""

import json
import pickle
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fstensor as fs
from fstensor.cli import main
from tests.datasets import shared
from tests.reference import sides as reference
from tests.simulations.sides import PLANTED, sample

EXTENDED = "extended-yeo-johnson"
FORMULA = "y ~ a + b"
FUNDS = "medium ~ short + volatility"
SCORES = ["score_positive", "score_negative", "score_joint"]


def table(power=(1, 0), errors="normal", n=200, shift=0.0):
    drawn = pd.DataFrame(sample(1, power, errors, n=n))
    return drawn.assign(y=drawn.y + shift)


def columns(data):
    return data.y.to_numpy(), np.column_stack([np.ones(len(data)), data.a, data.b])


def search(data, formula=FORMULA, **arguments):
    return fs.search(data, formula, **({"family": EXTENDED} | arguments))


def test_the_published_values_for_the_funds():
    ds = search(shared("funds"), FUNDS, lam=[1, 0.75, fs.Sides(1, 0)]).fs.monitor("score_sides")
    assert ds.lam.values.tolist() == ["1,1", "0.75,0.75", "1,0"]
    last = ds.isel(m=-1, replicate=0)
    assert_allclose(last.score_positive, [-14.3681, -0.9627, -0.3082], atol=5.1e-5, rtol=0)
    assert_allclose(last.score_negative, [-27.8316, -6.0806, 0.2058], atol=5.1e-5, rtol=0)
    assert_allclose(last.score_joint, [447.095, 48.2261, 0.6345], atol=5.1e-5, rtol=0)
    assert_allclose(ds.fs.recommend().estimate, [0.9601, 0.0835], atol=5.1e-5, rtol=0)


@pytest.mark.slow
def test_the_funds_go_from_the_advice_to_the_published_conclusion(tmp_path, capsys):
    path = tmp_path / "funds.csv"
    shared("funds").to_csv(path, index=False)
    assert main(["run", str(path), FUNDS, "--family", "yeo-johnson"]) == 0
    (advised,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("  fstensor run"))
    assert main([*shlex.split(advised)[1:], "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["family"], answer["power"], answer["outliers"]) == (EXTENDED, [1, 0], [])
    assert "search again with --lam=1,0" in " ".join(answer["answer"])


@pytest.mark.parametrize(
    ("shift", "formula", "weighted"),
    [(0, FORMULA, False), (-0.7, FORMULA, True), (0, "y ~ 0 + a + b", False)],
)
def test_the_scores_agree_with_their_definition_along_the_search(shift, formula, weighted):
    data = table(n=60, shift=shift)
    weights = np.linspace(1, 3, 60) if weighted else np.ones(60)
    power = fs.Sides(0.5, 1.7)
    ds = search(data, formula, lam=power, weights=weights if weighted else None)
    ds = ds.fs.monitor("score_sides", "score", "fit").isel(lam=0, replicate=0).compute()
    for m in (35, 48, 60):
        step = ds.sel(m=m)
        inside = step.in_subset.values
        y, X, root = data.y.values[inside], ds.X.values[inside], np.sqrt(weights[inside])
        expected = reference.scores(y, X, np.array(power), root)
        assert_allclose([step[name] for name in (*SCORES, "score")], expected, rtol=1e-6)
        coef = np.linalg.lstsq(X * root[:, None], reference.normalised(y, power) * root)[0]
        assert_allclose(step.coef.values.ravel(), coef, rtol=1e-9)


def test_a_simple_monitor_sees_the_response_normalised_by_its_subset():
    power = np.array([0.5, 1.7])

    @fs.monitor
    def error(step):
        y = step.y[step.in_subset]
        w = (reference.normalised(y, power + 1e-5) - reference.normalised(y, power - 1e-5)) / 2e-5
        z = reference.normalised(y, power)
        return np.abs(step.z[step.in_subset] - z).max() + np.ptp(step.w[step.in_subset] - w)

    assert search(table(n=30), lam=fs.Sides(*power)).fs.monitor(error).error.max() < 1e-7


def test_equal_powers_are_yeo_johnson():
    extended, plain = (
        search(table(n=60), family=family, lam=(0, 1.5)).fs.monitor("score_sides", "score")
        for family in (EXTENDED, "yeo-johnson")
    )
    assert extended.lam.values.tolist() == ["0,0", "1.5,1.5"]
    assert_array_equal(extended.entry_step, plain.entry_step)
    for name in (*SCORES, "score"):
        assert_allclose(extended[name][:, 10:], plain[name][:, 10:], rtol=1e-8)


def test_a_subset_of_one_sign_has_no_test_of_the_other():
    data = table(n=60, shift=10)
    data.loc[0, "y"] = -5
    ds = search(data, lam=1).fs.monitor("score_sides", "score").sel(m=slice(10, None)).squeeze().compute()
    before = ds.isel(m=slice(-1))
    assert before.score_negative.isnull().all()
    assert before.score_joint.isnull().all()
    assert_allclose(before.score_positive, before.score, rtol=1e-9)
    assert np.isfinite([ds[name][-1] for name in SCORES]).all()
    answer = search(data).fs.recommend()
    assert (answer.power.negative, answer.outliers) == (1, [0])
    assert "too few values with y < 0" in str(answer)


def test_the_answer_finds_both_powers_despite_outliers_and_mirrors_a_change_of_sign():
    data = table((0.5, 2), "5% outliers")
    answer = search(data).fs.recommend()
    assert (answer.power, answer.outliers) == (fs.Sides(0.5, 2), list(range(PLANTED)))
    assert all(isinstance(value, fs.Sides) for value in (answer.lam, answer.power, answer.estimate))
    estimate, intervals = reference.estimate_and_intervals(*columns(data[PLANTED:]))
    assert_allclose(answer.estimate, estimate, atol=1e-4)
    assert_allclose(np.ptp(answer.interval, axis=1), np.ptp(intervals, axis=1), rtol=1e-3)

    mirrored = search(data.assign(y=-data.y)).fs.recommend()
    assert (mirrored.power, mirrored.outliers) == (fs.Sides(0, 1.5), answer.outliers)


@pytest.mark.slow
def test_where_two_powers_imitate_heavy_tails_the_intervals_allow_for_those():
    data = pd.DataFrame(sample(1, (1, 1), "t on 4", slope=0.1))
    answer = search(data).fs.recommend()
    assert (answer.power, answer.outliers) == (fs.Sides(0, 2), [])
    assert all(low < 1 < high for low, high in answer.interval)
    assert_allclose(answer.interval, reference.estimate_and_intervals(*columns(data))[1], atol=0.01)


@pytest.mark.slow
def test_the_intervals_cover_in_a_weak_regression_with_heavy_tails():
    samples = [sample(seed, (1, 1), "t on 4", slope=0.1) for seed in range(200, 220)]
    low, high = np.array([search(data).fs.recommend().interval for data in samples]).T
    assert np.mean((low < 1) & (high > 1)) >= 0.85


def test_a_fit_is_least_squares_on_the_transformed_response():
    data = table()
    power = fs.Sides(0.7, 0.2)
    fit = pickle.loads(pickle.dumps(search(data, lam=1).fs.fit(lam=power, m=200)))
    z = reference.transformed(data.y.values, power)
    X = np.column_stack([np.ones(200), data.a, data.b])
    coef = np.linalg.lstsq(X, z)[0]
    assert fit.lam == power
    assert_allclose(fit.params, coef)
    assert_allclose(fit.transform(data).y, z)
    assert_allclose(fit.inverse_transform(z), data.y)
    assert_allclose(fit.predict(data)["median"], reference.inverse(X @ coef, power))


def test_replicates_are_normal_on_the_scale_of_their_hypothesis():
    power = fs.Sides(0.5, 0)
    ds = search(table(power, n=100), lam=power).fs.simulate(40)
    z = reference.transformed(ds.y_replicate.values[0, 1:, :, 0], power)
    residual = z - z.mean(axis=0)
    is_negative = z.mean(axis=0) < 0
    assert_allclose(residual[:, is_negative].std(), residual[:, ~is_negative].std(), rtol=0.08)


@pytest.mark.slow
def test_an_archive_keeps_the_powers_and_the_answer_and_can_be_extended(tmp_path, capsys):
    ds = search(table(), lam=[fs.Sides(1, 0), 1])
    path = ds.fs.save(tmp_path / "sides.nc")
    with fs.open_archive(path) as opened:
        stored = opened.fs.recommend(saved=True)
        assert isinstance(stored.power, fs.Sides)
        assert (stored.power, stored.estimate) == ((1, 0), ds.fs.recommend().estimate)
        assert opened.sel(lam="1,0").fs.fit().lam == (1, 0)
    assert main(["extend", str(path), "--lam", "0.5,0;2"]) == 0
    with fs.open_archive(path) as grown:
        assert grown.lam.values.tolist() == ["1,0", "1,1", "0.5,0", "2,2"]
        assert grown.power_negative.values.ravel().tolist() == [0, 1, 0, 2]
    with pytest.raises(fs.InputError, match="no longer matches"):
        ds.assign(power_negative=ds.power_negative + 1).fs.recommend()


@pytest.mark.slow
def test_the_report_and_the_fan_plot_show_both_signs(tmp_path):
    ds = search(table(), lam=fs.around(fs.Sides(1, 1), [0.5, 1]))
    assert ds.lam.values.tolist() == ["0.5,1", "1,1", "1,0.5"]
    assert len(ds.fs.plot.fan()) == 2
    page = ds.fs.report(tmp_path / "sides.html").read_text()
    for words in ("positive values", "negative values", "Transformed with λ = (1, 0)"):
        assert words in page


def test_a_screening_keeps_the_powers_of_each_group(tmp_path):
    data = pd.concat([table().assign(g=0), table(shift=20).assign(g=1)], ignore_index=True)
    fs.screen(data, FORMULA, by="g", family=EXTENDED, lam=fs.Sides(1, 0)).save(tmp_path / "screening.nc")
    screening = fs.open_screening(tmp_path / "screening.nc")
    assert screening.groups.power[0].negative == 0
    assert "no negative values" in screening.groups.skipped[1]
    assert screening[0].lam.values.tolist() == ["1,0"]


@pytest.mark.parametrize(
    ("power", "errors", "is_found"),
    [((1, 0), "5% outliers", True), ((0.5, 0.5), "5% outliers", False), ((1, 1), "t on 4", False)],
)
def test_yeo_johnson_says_when_the_signs_differ(power, errors, is_found):
    data = table(power, errors)
    answer = search(data, family="yeo-johnson", lam=[0.5, 1]).fs.recommend()
    assert ("unequal sides" in answer.findings) == is_found
    if is_found:
        followed = search(data, **answer.advice[-1].arguments).fs.recommend()
        assert (followed.power, followed.findings) == (power, ())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "I(y**2) ~ a"}, "has no negative values"),
        ({"formula": "I(-y**2) ~ a"}, "has no positive values"),
        ({"formula": "y + a ~ b"}, "needs one response"),
        ({"model": "heteroskedastic"}, "'heteroskedastic' does not take a power for each sign"),
        ({"family": "yeo-johnson", "lam": fs.Sides(1, 0)}, f'needs family="{EXTENDED}"'),
        ({"search_lam": (1, 0)}, r"takes fs\.Sides"),
        ({"lam": fs.Sides(1, np.nan)}, "finite numbers"),
        ({"lam": fs.Sides(1, -900)}, "too extreme"),
    ],
)
def test_what_cannot_have_a_power_for_each_sign_is_refused(arguments, message):
    with pytest.raises(fs.InputError, match=message):
        search(table(n=60), **arguments)


def test_the_monitors_of_the_other_kind_of_family_are_refused():
    with pytest.raises(fs.InputError, match="use 'score_sides'"):
        search(table(n=60), lam=1).fs.monitor("glr")
    with pytest.raises(fs.InputError, match='family="yeo-johnson"'):
        search(table(n=60), lam=1, family="box-cox").fs.monitor("score_sides")
