"""Sliced, reopened and large Datasets, strangers' monitors, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fstensor as fs
from tests.plot.drawn import marks, named, option, report_panels, texts, xy

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")


@fs.monitor(long_name="A stranger's statistic", reference="chi2", df=3)
def stranger(step):
    return step.m / 10


@pytest.fixture(scope="module")
def large():
    """100,000 units, of which the first three are far out."""
    random = np.random.default_rng(0)
    x = random.normal(size=100_000)
    error = 0.1 * random.normal(size=len(x))
    error[:3] = 2, 3, -4
    return fs.search(y=np.exp(x / 2 + error), X=x[:, None], lam=0).fs.monitor("score")


def test_slices_draw_just_what_is_left_in_order(poison):
    (curve,) = marks(poison.sel(lam=-1, m=[48, 44], replicate=0).fs.plot.fan(), "Trajectory")
    assert_allclose(xy(curve), [[44, 48], [1.156, 22.080]], atol=1e-3)
    assert list(curve["event"]) == ["unit 8 joins", "unit 11 joins"]
    assert len(marks(poison.sel(lam=-1, m=44).fs.plot.qq(), "Inside")[0]) == 44


def test_a_single_simulated_replicate_is_drawn_and_said_to_be_one(study):
    figure = study.sel(lam=0, replicate=7).fs.plot.fan()
    assert_array_equal(marks(figure, "Trajectory")[0]["score"], study["score"].sel(lam=0, replicate=7))
    assert option(figure, "title") == "replicate 7"


def test_an_archive_plots_a_monitor_that_is_not_installed_from_its_attributes(poison, tmp_path):
    path = poison.sel(lam=[-1.0]).fs.monitor(stranger).fs.save(tmp_path / "old.nc")
    with fs.open_archive(path) as ds:
        figure, fan = ds.fs.plot.envelope("stranger"), ds.fs.plot.fan()
        (panel,) = report_panels(ds.fs.report(tmp_path / "old.html"))["stranger"]
    assert_allclose(marks(figure, "Trajectory")[0]["stranger"], np.arange(6, 49) / 10)
    assert_allclose(named(figure, "Envelope")["95%"]["stranger_upper"], stats.chi2.ppf(0.95, 3))
    assert option(figure, "ylabel") == panel["y"]["label"] == "A stranger's statistic"
    ends = {mark["name"]: mark["y"][-1] for mark in panel["marks"] if mark["kind"] == "Line"}
    assert ends == pytest.approx({"λ = −1": 4.8, "95%": 7.8147, "99%": 11.3449}, abs=1e-4)
    assert marks(fan, "Trajectory")[0]["score"][-1] == pytest.approx(22.0802, abs=1e-4)


def test_a_lower_tailed_monitor_gets_its_limits_below(poison):
    low = fs.monitor(name="low", reference="normal", tail="lower")(lambda step: 0.0)
    lines = named(poison.fs.plot.trajectory(low, lam=1), "Reference")
    assert_allclose([lines["1%"]["low"][0], lines["5%"]["low"][0]], stats.norm.ppf([0.01, 0.05]))


def test_dates_label_units():
    table = fs.load_example("poison_modified").set_axis(pd.date_range("2024-03-01", periods=48))
    plot = fs.search(table, "time ~ poison + treatment", lam=-1).fs.plot
    assert marks(plot.fan(), "Trajectory")[0]["event"][-1] == "unit 2024-03-11 joins"
    assert texts(plot.residuals(units=["2024-03-06"])) == ["2024-03-06"]


def test_a_long_curve_is_thinned_but_keeps_its_extremes_and_last_steps(large):
    score = large["score"].squeeze().to_series()
    m, drawn = xy(marks(large.fs.plot.fan(), "Trajectory")[0])
    assert len(m) < 1000
    assert_array_equal(drawn, score[m])
    assert_array_equal(m[-100:], score.index[-100:])
    middle = score.loc[20_000:80_000]
    assert {middle.idxmin(), middle.idxmax(), score.idxmin(), score.idxmax()} <= set(m)


def test_a_monitor_that_visits_every_unit_is_run_at_a_sample_of_the_steps(large):
    @fs.monitor(block=True)
    def half(block):
        assert len(block.m) <= 200
        return np.broadcast_to(block.m / 2, (len(block.y), len(block.m)))

    m, drawn = xy(marks(large.fs.monitor(half).fs.plot.trajectory("half"), "Trajectory")[0])
    assert_array_equal(drawn, m / 2)
    assert_array_equal(m[-20:], np.arange(99_981, 100_001))


@pytest.mark.slow
def test_many_units_become_bands_and_a_report_stays_small(large, tmp_path):
    path = large.fs.report(tmp_path / "large.html")
    assert path.stat().st_size < 3e6
    (panel,) = report_panels(path)["residual"]
    bands = {mark["name"]: mark for mark in panel["marks"] if mark["kind"] == "Band"}
    assert bands["90% of units"]["high"][-1] == pytest.approx(1.645, abs=0.05)
    assert {0, 1, 2} <= {mark.get("row") for mark in panel["marks"]}
    assert sum(len(mark["y"]) for mark in panel["marks"] if mark.get("role") == "Units") < 200
    (points, *_) = report_panels(path)["y1"][0]["marks"]
    assert len(points["rows"]) < 2000
    assert {0, 1, 2} <= set(points["rows"])


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda ds: ds.fs.plot.posterior(), "discriminant-partial searches, and this one is regression"),
        (lambda ds: ds.fs.plot.distances(), "this one is regression.*mdr"),
        (lambda ds: ds.fs.plot.trajectory("scroe"), "scroe"),
        (lambda ds: ds.fs.plot.trajectory("y"), "not a number monitored"),
        (lambda ds: ds.fs.plot.trajectory("score", units=[1]), "not given per unit"),
        (lambda ds: ds.fs.plot.envelope("residual"), "per unit"),
        (lambda ds: ds.fs.plot.envelope("score", lam=7), "no λ = 7"),
        (lambda ds: ds.fs.plot.envelope("score", levels=95), "levels"),
        (lambda ds: ds.fs.plot.envelope("score", lam=0, simultaneous=True), "simulate"),
        (lambda ds: ds.fs.plot.fan(simulated=True), "simulate"),
        (lambda ds: ds.fs.plot.qq(49, lam=0), "no step m = 49"),
        (lambda ds: ds.fs.plot.residuals(0, units=[99]), "No unit is labelled 99"),
        (lambda ds: ds.fs.plot.scatter_matrix(0, columns=["dose"]), "'poison' and 'treatment'.*dose"),
        (lambda ds: ds.fs.plot.scatter_matrix(0, kind="bag"), "kind"),
        (lambda ds: ds.sel(m=40).fs.plot.fan(), "sliced along 'm'"),
        (lambda ds: ds.isel(lam=[]).fs.plot.fan(), "'lam' has been sliced away"),
        (lambda ds: ds.isel(unit=slice(9)).fs.plot.residuals(), "sliced along 'unit'"),
        (lambda ds: ds.fs.simulate(3).sel(replicate=[1, 2]).fs.plot.fan(), "replicate 0"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_the_cause(poison, draw, cause):
    with pytest.raises(fs.InputError, match=cause):
        draw(poison)
