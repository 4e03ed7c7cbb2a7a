"""The main figures of the models that have times or places."""

import numpy as np
import pandas as pd
import pytest

import fstensor as fs
from fstensor.cli import main
from tests.models import test_spatial as fields
from tests.models import test_time_series as series
from tests.plot.drawn import by_unit, marks, panels, xy


def test_the_series_shows_the_fit_in_order_of_time_and_rings_the_outliers(tmp_path):
    table = series.simulated(60).assign(t=pd.date_range("2001", periods=60, freq="MS"))
    table.loc[[20, 41], "y"] += [12, -12]
    ds = series.search(table.sample(frac=1, random_state=0))
    figure = ds.fs.plot.series()
    days, fitted = xy(marks(figure, "Fit")[0])
    np.testing.assert_array_equal(days, (table.t - pd.Timestamp(0)).dt.days)
    np.testing.assert_allclose(fitted, ds.fs.fit().units.fitted.sort_index())
    assert set(by_unit(*marks(figure, "Outliers"))) == {"20", "41"}
    assert "2003" in ds.fs.plot.save(figure, tmp_path / "series.svg").read_text()


def test_the_map_has_every_unit_in_its_place_on_one_scale():
    table = fields.simulated().assign(east=lambda own: 3 * own.east)
    table.loc[7, "y"] += 8
    figure = fields.search(table).fs.plot.map()
    drawn = by_unit(*marks(figure, "Units"))
    np.testing.assert_array_equal([drawn[str(unit)][0] for unit in table.index], table[fields.COORDS])
    assert set(by_unit(*marks(figure, "Outliers"))) == {"7"}
    lengths = [np.ptp(axis.range) for axis in marks(figure, "Units")[0].dimensions()[:2]]
    assert panels(figure)[0].opts.get(backend="matplotlib").kwargs["aspect"] == pytest.approx(
        lengths[0] / lengths[1]
    )


def test_a_single_coordinate_is_drawn_as_a_series():
    assert marks(fields.search(fields.simulated(30), coords="east").fs.plot.map(), "Fit")


@pytest.mark.parametrize("name", ["series", "map"])
def test_other_models_have_neither(name):
    plot = fs.search(fs.load_example("wool"), "cycles ~ load", lam=0).fs.plot
    with pytest.raises(fs.InputError, match=f"plot.{name}"):
        getattr(plot, name)()


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("data", "model", "option", "title"),
    [
        (series, "time-series", "time=t", "Fit and 95% limits"),
        (fields, "spatial", "coords=east,north", "Map"),
    ],
)
def test_the_command_line_answers_and_draws_it(data, model, option, title, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = data.simulated(40).set_axis([f"r{row}" for row in range(40)]).rename_axis("id")
    table.loc["r7", "y"] += 15
    table.to_csv("data.csv")
    flags = ["--formula", "y ~ x", "--id", "id", "--lam", "1", "--model", model, "--option", option]
    assert main(["run", "data.csv", *flags, "--plot", "main.svg"]) == 0
    assert "an outlier: r7" in capsys.readouterr().out
    assert f"{title}, 1 outlier ringed" in (tmp_path / "main.svg").read_text()
