"""Plots of one step, and of the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fstensor as fs
from tests.plot.drawn import by_unit, marks, named, option, panels, texts, xy


def test_qq_orders_the_residuals_and_hollows_the_units_outside(poison):
    figure = poison.fs.plot.qq(44, lam=-1)
    assert set(by_unit(*marks(figure, "Outside"))) == {"6", "9", "10", "11"}
    points = by_unit(*marks(figure, "Inside"), *marks(figure, "Outside"))
    x, y = np.vstack([points[str(unit)] for unit in range(1, 49)]).T
    assert_allclose(y, poison.fs.monitor("residual")["residual"].sel(lam=-1, m=44, replicate=0))
    assert_allclose(x, stats.norm.ppf((stats.rankdata(y, "ordinal") - 0.375) / 48.25))


def test_qq_of_several_responses_sets_distances_against_chi(soil):
    x, y = xy(marks(soil.fs.plot.qq(), "Inside")[0])
    assert (y**2).sum() == pytest.approx(5 * 56)
    assert x[28] == pytest.approx(stats.chi.median(5))


@pytest.mark.parametrize(("m", "score"), [(44, 1.156), (48, 22.080)])
def test_the_slope_of_the_constructed_variable_plot_gives_the_score(poison, m, score):
    figure = poison.fs.plot.constructed_variable(m, lam=-1)
    w, z = xy(marks(figure, "Inside")[0])
    slope = w @ z / (w @ w)
    error = np.sqrt(((z - slope * w) ** 2).sum() / (m - 7) / (w @ w))
    assert -slope / error == pytest.approx(score, abs=1e-3)
    ends, fitted = xy(marks(figure, "Fit")[0])
    assert_allclose(fitted, slope * ends)


def test_profile_agrees_with_scipy_on_the_estimate_and_its_interval():
    table = fs.load_example("soil")
    figure = fs.search(table, "P ~ 1", lam=1).fs.plot.profile(57, level=0.9)
    _, estimate, interval = stats.boxcox(table["P"].to_numpy(float), alpha=0.1)
    lam, likelihood = xy(marks(figure, "Profile")[0])
    assert lam[likelihood.argmax()] == pytest.approx(estimate, abs=1e-5)
    assert_allclose(marks(figure, "Interval")[0]["power"], interval, atol=1e-5)


@pytest.mark.parametrize("kind", ["hull", "ellipse"])
def test_scatter_matrix_draws_the_boxplots_on_any_scale(soil, kind):
    table = fs.load_example("soil")
    figure = soil.fs.plot.scatter_matrix((1, 1, 0, -1, 0), kind=kind, columns=["P", "K"])
    diagonal, pair, _ = panels(figure)
    x, y = np.log(table["P"]), -1 / table["K"]
    assert_allclose(xy(marks(pair, "Units")[0]), [x, y])
    outer = fs.bivariate_boxplot(x, y, kind=kind).outer
    assert_allclose(np.column_stack(xy(marks(pair, "Outer contour")[0])), outer, atol=1e-9)
    assert (option(pair, "xlabel"), option(pair, "ylabel")) == ("log P", "−1/K")
    assert_allclose(xy(marks(diagonal, "Boxplot")[0])[0][[0, 3, 6]], x.quantile([0.25, 0.5, 0.75]))


def test_scatter_matrix_colours_groups_and_rings_the_misclassified(iris):
    diagonal, pair, _ = panels(iris.fs.plot.scatter_matrix(columns=["petal_length", "petal_width"]))
    groups = named(pair, "Units")
    assert list(groups["versicolor"]["unit"]) == [str(unit) for unit in range(51, 101)]
    assert len({option(points, "color") for points in groups.values()}) == 3
    assert list(marks(pair, "Misclassified")[0]["unit"]) == ["71", "84", "134"]
    assert texts(diagonal) == list(groups) == ["setosa", "versicolor", "virginica"]


def test_regression_sets_the_transformed_response_against_each_column_of_the_table(poison):
    table = fs.load_example("poison_modified")
    by_poison, by_treatment = panels(poison.fs.plot.scatter_matrix())
    assert (option(by_poison, "xlabel"), option(by_treatment, "xlabel")) == ("poison", "treatment")
    levels = ["ABCD".index(level) for level in table["treatment"]]
    assert_allclose(xy(marks(by_treatment, "Units")[0]), [levels, -1 / table["time"]])
    before = panels(poison.fs.plot.scatter_matrix(lam=1))[0]
    assert_allclose(xy(marks(before, "Units")[0])[1], table["time"])


def test_hovering_gives_levels_and_dates_under_their_own_names():
    table = fs.load_example("poison").assign(day=pd.date_range("2024-03-01", periods=48))
    by_poison = panels(fs.search(table, "time ~ poison + treatment", lam=-1).fs.plot.scatter_matrix())[0]
    by_day = fs.search(table, "time ~ 1", model="time-series", time="day", lam=0).fs.plot.series()
    for figure, name, expected in [(by_poison, "poison", "III"), (by_day, "day", "2024-04-17")]:
        (points,) = marks(figure, "Units")
        column = dict(option(points, "hover_tooltips"))[name].strip("@{}")
        assert points[column][-1] == expected


def test_yeo_johnson_axes_follow_its_formula():
    table = fs.load_example("stackloss").assign(stack_loss=lambda table: table["stack_loss"] - 15)
    ds = fs.search(table, "stack_loss ~ air_flow", family="yeo-johnson", lam=0.5)
    expected = [table["air_flow"], stats.yeojohnson(table["stack_loss"].to_numpy(float), 0.5)]
    assert_allclose(xy(marks(ds.fs.plot.scatter_matrix(), "Units")[0]), expected, atol=1e-12)
