"""Plots along the search draw the Dataset's numbers."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial import distance

import fstensor as fs
from tests.plot.drawn import by_unit, marks, named, option, panels, texts, xy

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")


def test_fan_draws_the_published_scores_and_the_99_percent_band(poison):
    figure = poison.fs.plot.fan()
    curves = named(figure, "Trajectory")
    assert list(curves) == ["λ = −1", "λ = −0.5", "λ = 0", "λ = 0.5", "λ = 1"]
    ends = [curve["score"][-1] for curve in curves.values()]
    assert_allclose(ends, [22.0802, 10.0129, 2.8691, -2.2933, -8.4143], atol=1e-4)
    (band,) = marks(figure, "Reference")
    assert_allclose(band["score"], -2.5758, atol=1e-4)
    assert_allclose(band["score_upper"], 2.5758, atol=1e-4)
    assert set(curves) < set(texts(figure))
    assert "score" not in poison


def test_each_step_of_a_curve_says_who_joined_and_left(poison):
    curve = named(poison.fs.plot.fan(), "Trajectory")["λ = 1"]
    notes = dict(zip(curve["m"], curve["event"], strict=True))
    history = poison.fs.history(lam=1).query("m > 6")
    assert (history["event"] == "leave").any()
    for m, unit, event in history[["m", "unit", "event"]].itertuples(index=False):
        clause = notes[m].split(";")[event == "leave"]
        assert str(unit) in clause.replace(",", " ").split()
        assert event in clause


def test_a_lam_keeps_its_colour_in_every_plot_and_slice(poison):
    whole = {name: option(c, "color") for name, c in named(poison.fs.plot.fan(), "Trajectory").items()}
    assert len(set(whole.values())) == 5
    for figure in (poison.sel(lam=0.5).fs.plot.fan(), poison.fs.plot.envelope("mdr", lam=0.5)):
        (curve,) = marks(figure, "Trajectory")
        assert option(curve, "color") == option(curve, "color", "matplotlib") == whole["λ = 0.5"]


@pytest.mark.parametrize(
    "lam", [[0, 0.1, 0.2, 0.25, 0.3, 1 / 3, 0.4, 0.5], [-4, -3, -2, 2, 3], [(1, x / 10) for x in range(9)]]
)
def test_near_values_of_lam_get_colours_far_apart(lam):
    plot = fs.search(fs.load_example("soil")[["P", "K"][: np.size(lam[0])]], lam=lam).fs.plot
    colours = [option(curve, "color") for curve in marks(plot.trajectory("min_distance"), "Trajectory")]
    assert distance.pdist([to_rgb(colour) for colour in colours]).min() > 0.25
    assert (
        option(marks(plot.trajectory("min_distance", lam=[lam[1]]), "Trajectory")[0], "color") == colours[1]
    )


def test_a_stretch_of_exact_fits_is_cut_from_the_fan_and_marked():
    table = pd.DataFrame(list(itertools.product([-1, 1], repeat=3)) * 8, columns=list("abc"))
    noise = np.random.default_rng(0).normal(size=64)
    table["y"] = np.round(30 - 3 * table["a"] - 2 * table["b"] - table["c"] + noise)
    figure = fs.search(table, "y ~ a + b + c", lam=[-1, 0.5]).fs.plot.fan()
    low, high = figure.range("score")
    assert -6 < low < -2.58 and 4 < high < 6
    triangle, value = marks(figure, "Cut")
    wild = named(figure, "Trajectory")["λ = 0.5"].dframe().set_index("m")["score"]
    assert_allclose(xy(triangle), [[wild.idxmax()], [high]], rtol=0.03)
    assert list(value["text"]) == [f"λ = 0.5: {wild.max():.0f}"]


def test_one_gross_outlier_is_cut_but_the_published_jump_is_whole(poison):
    table = fs.load_example("wool")
    table.loc[4, "cycles"] = 10**6
    figure = fs.search(table, "cycles ~ length + amplitude + load", lam=1).fs.plot.fan()
    assert marks(figure, "Trajectory")[0]["score"][-1] < -200 < -30 < figure.range("score")[0]
    assert 27 in marks(figure, "Cut")[-2]["m"]
    assert poison.fs.plot.fan(lam=-1).range("score")[1] > 22.08


def test_the_least_distance_outside_names_the_unit_that_joins_next(poison, iris):
    (curve,) = marks(poison.fs.plot.envelope("mdr", lam=-1), "Trajectory")
    assert list(curve["event"][-6:]) == [*(f"unit {unit} joins next" for unit in (8, 6, 9, 10, 11)), ""]
    setosa = named(panels(iris.fs.plot.distances())[1], "Trajectory")["setosa"]
    assert {int(note.split()[1].rstrip(",")) for note in setosa["event"] if note} <= set(range(1, 51))


def test_the_bands_of_a_study_draw_the_same_envelopes(study):
    banded = study.fs.bands()
    for draw in (
        lambda plot: plot.envelope("score", 0, simultaneous=True),
        lambda plot: plot.fan(simulated=True),
    ):
        whole, small = draw(study.fs.plot), draw(banded.fs.plot)
        assert option(small, "title") == option(whole, "title")
        for one, other in zip(whole, small, strict=True):
            pd.testing.assert_frame_equal(one.dframe(), other.dframe())


def test_wild_first_steps_do_not_set_the_range(poison):
    @fs.monitor
    def wild(step):
        return 1e6 if step.m < 10 else float(step.m)

    low, high = poison.fs.plot.trajectory(wild, lam=0).range("wild")
    assert 0 < low < 16
    assert 48 < high < 80


def test_fan_around_has_a_panel_of_signed_roots_for_each_response():
    ds = fs.search(fs.load_example("soil"), lam=fs.around((1, 1, 0, -1, 0), values=(-0.5, 0.5)))
    for held in (ds, ds.fs.monitor("glr", free=["K"])):
        by_response = {option(panel, "title"): panel for panel in panels(held.fs.plot.fan())}
        assert list(by_response) == ["pH1", "pH2", "P", "K", "Mg"]
        ends = [xy(curve)[1][-1] for curve in marks(by_response["P"], "Trajectory")]
        assert_allclose(ends, [14.4724**0.5, -(12.9911**0.5)], atol=1e-4)


def test_chi_squared_lines_are_drawn_for_glr_and_never_for_sur(soil):
    lines = named(soil.fs.plot.fan(), "Reference")
    assert_allclose([lines[level]["glr"][0] for level in ("95%", "99%")], stats.chi2.ppf([0.95, 0.99], 5))
    figure = soil.fs.plot.trajectory("wald_sur")
    assert marks(figure, "Trajectory")[0]["wald_sur"][-1] == pytest.approx(514.9011, abs=1e-3)
    assert not marks(figure, "Reference")
    simulated = soil.isel(m=slice(-5, None)).fs.simulate(20).fs.plot.envelope("lr_sur")
    assert marks(simulated, "Envelope")
    assert not marks(simulated, "Reference")
    with pytest.raises(fs.InputError, match="simulate"):
        soil.fs.plot.envelope("lr_sur")


def test_envelope_draws_the_simulated_quantiles_and_the_simultaneous_band(study):
    figure = study.fs.plot.envelope("score", lam=0, simultaneous=True)
    band, at_zero = named(figure, "Envelope")["95%"], study.sel(lam=0)
    expected = at_zero.fs.envelope("score", [0.025, 0.975]).values
    assert_allclose(np.column_stack([band["score"], band["score_upper"]]), expected)
    lower, upper = marks(figure, "Simultaneous")
    test = at_zero.fs.pvalue("score")
    assert_array_equal(lower["score"], test["lower"])
    assert_array_equal(upper["score"], test["upper"])
    assert_array_equal(marks(figure, "Trajectory")[0]["score"], at_zero["score"].sel(replicate=0))


def test_fan_draws_each_lams_simulated_limits_on_request(study):
    assert not marks(study.fs.plot.fan(), "Envelope")
    limits = [line["score"] for line in marks(study.fs.plot.fan(simulated=True), "Envelope")]
    expected = study.fs.envelope("score", [0.005, 0.995]).transpose("lam", "quantile", "m")
    assert_allclose(limits, expected.values.reshape(4, -1))


def test_a_one_sided_envelope_is_named_by_its_upper_edge(poison):
    band = named(poison.fs.plot.envelope("mdr", lam=-1), "Envelope")["99%"]
    assert_allclose(band["mdr_upper"], poison.fs.envelope("mdr", 0.99).sel(lam=-1).squeeze())


def test_residuals_draw_every_unit_at_the_recommended_lam_and_name_the_outliers(poison):
    figure = poison.fs.plot.residuals()
    assert sorted(texts(figure)) == ["10", "11", "6", "9"]
    lines = by_unit(*marks(figure, "Units"), *marks(figure, "Unit"))
    expected = poison.fs.monitor("residual")["residual"].sel(lam=-1, replicate=0).values
    assert_allclose(np.column_stack([lines[str(unit)][:, 1] for unit in range(1, 49)]), expected)
    assert sorted(texts(poison.fs.plot.residuals(0, units=[20, 3]))) == ["20", "3"]


def test_a_variable_with_two_dimensions_of_its_own_gets_curves_and_panels():
    ds = fs.search(fs.load_example("soil"), "P + K ~ pH1").fs.monitor("fit")
    _, potassium = panels(ds.fs.plot.trajectory("coef"))
    expected = ds["coef"].sel(response="K", term="pH1").squeeze()
    assert_allclose(named(potassium, "Trajectory")["pH1"]["coef"], expected)


def test_entry_bars_cover_exactly_the_steps_spent_in_the_subset(poison):
    ds = poison.sel(lam=1, m=slice(6, 46))
    covered = {
        (unit, m)
        for unit, ends in by_unit(*marks(ds.fs.plot.entry(), "In subset")).items()
        for start, stop in ends[:, 0].reshape(-1, 2)
        for m in range(round(start + 0.5), round(stop + 0.5))
    }
    assert covered == {(str(unit), m) for m in range(6, 47) for unit in ds.fs.subset(m)}


def test_posterior_names_only_the_units_in_doubt(iris):
    versicolor, virginica = panels(iris.fs.plot.posterior())
    assert sorted(texts(versicolor)) == ["69", "71", "73", "84"]
    assert texts(virginica) == ["134"]
    lines = by_unit(*marks(versicolor, "Unit"), *marks(virginica, "Units"))
    assert_allclose([lines[unit][-1, 1] for unit in ("71", "84", "120")], [0.2532, 0.1434, 0.7792], atol=1e-4)


def test_posterior_is_computed_again_where_only_the_count_was_kept(iris):
    ds = iris.fs.monitor("posterior").drop_vars("posterior")
    assert texts(panels(ds.fs.plot.posterior())[1]) == ["134"]


def test_distances_with_groups_are_the_limits_of_each_group(iris):
    limits = iris.fs.monitor("distance_limits").sel(group="setosa").squeeze()
    for panel, name in zip(panels(iris.fs.plot.distances()), ("max_distance", "min_distance"), strict=True):
        assert_allclose(named(panel, "Trajectory")["setosa"][name], limits[name])


def test_distances_from_random_starts_peak_at_the_size_of_a_cluster():
    ds = fs.search(fs.load_example("iris").iloc[:, :4], start="random", n_starts=60)
    figure = ds.fs.plot.distances()
    m, least = (values.reshape(60, -1)[:, :-1] for values in xy(marks(figure, "Starts")[0]))
    late = m[0] > 25
    assert m[0, late][np.nanargmax(least[:, late]) % late.sum()] == 50
    assert figure.range("min_distance")[1] > np.nanmax(least[:, late])
