"""What the report holds. test_browser.py checks how it behaves."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fstensor as fs
from tests.plot.drawn import report_content, report_marks, report_panels, report_table

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")


def test_the_answer_comes_first_and_the_sections_follow_in_order(poison, tmp_path):
    page = poison.fs.monitor("cook").fs.report(tmp_path / "report.html").read_text(encoding="utf-8")
    order = [
        "are outliers",
        "Fan plot",
        "Coefficients",
        "residual</h3>",
        "Untransformed",
        "join last",
        "Cook",
    ]
    places = [page.index(words) for words in order]
    assert places == sorted(places)
    last = re.search(r'<table id="last">.*?<tbody>(.*?)</tr>', page, re.DOTALL)[1]
    assert re.findall(r">(\d+)</button>", last)[-4:] == ["6", "9", "10", "11"]


def test_the_title_the_author_and_the_notes_stay_text(poison, tmp_path):
    words = {"title": "</title><b>{{ 7 }}", "author": "O'Neil & <i>Co", "notes": "<script>1</script>\n\n$x$"}
    page = poison.sel(lam=[-1.0]).fs.report(tmp_path / "report.html", **words).read_text(encoding="utf-8")
    shown = re.findall(r'<(?:title|h1|p id="author"|p id="notes")>([^<]*)</', page[: page.index("<main>")])
    assert list(map(html.unescape, shown)) == [words["title"], *words.values()]
    with pytest.raises(fs.InputError, match="author must be text, not list"):
        poison.fs.report(tmp_path / "report.html", author=["A", "B"])


def test_the_fan_has_simulated_envelopes_if_there_are_replicates(study, tmp_path):
    (fan,) = report_panels(study.fs.report(tmp_path / "report.html"))["score"]
    ends = [mark["y"][-1] for mark in fan["marks"] if mark["role"] == "Envelope"]
    assert_allclose(ends, study.fs.envelope("score", [0.005, 0.995]).sel(m=48).values.ravel(), atol=1e-4)


def test_a_multivariate_report_shows_the_data_before_and_after_transformation(soil, tmp_path):
    panels = report_panels(soil.fs.report(tmp_path / "report.html"))
    assert {"glr", "distance", "min_distance"} <= set(panels)
    after, before = (panel["y"]["label"] for panel in panels["y3"] if not panel["y"]["bare"])
    assert (before, after) == ("P", "log P")
    assert panels["distance"][0]["title"] == "λ = (1, 1, 0, −1, 0)"
    assert len(panels["log_likelihood"]) == 5


def test_a_discriminant_report_rings_the_misclassified(iris, tmp_path):
    path = iris.fs.report(tmp_path / "report.html")
    panels, names = report_panels(path), report_content(path)["names"]
    assert {"posterior", "max_distance", "min_distance"} <= set(panels)
    untransformed = next(panel for panel in panels["y4"] if panel["y"]["label"] == "petal_width")
    (rings,) = report_marks(untransformed, "Misclassified")
    assert [names[str(row)] for row in rings["rows"]] == ["71", "84", "134"]
    assert report_table(path, "confusion-searched")[1:] == [
        ["setosa", "50", "0", "0"],
        ["versicolor", "0", "48", "2"],
        ["virginica", "0", "1", "49"],
    ]


def test_a_figure_that_cannot_be_drawn_is_explained_and_the_rest_remain(tmp_path):
    table = fs.load_example("stackloss").assign(stack_loss=lambda table: table["stack_loss"] - 15)
    path = fs.search(table, "stack_loss ~ air_flow", lam=1).fs.report(tmp_path / "report.html")
    assert re.search("Not drawn.*zeros or negatives", path.read_text(encoding="utf-8"))
    assert set(report_panels(path)) == {"residual", "mdr", "y1", "diagnostic"}


def test_a_failure_leaves_an_earlier_report_whole(poison, tmp_path):
    @fs.monitor
    def broken(step):
        raise RuntimeError("broken")

    path = tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(RuntimeError, match="broken"):
        poison.sel(lam=[-1.0]).fs.monitor(broken).fs.report(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.fixture(scope="module")
def page(poison, tmp_path_factory):
    return poison.fs.report(tmp_path_factory.mktemp("report") / "report.html")


def test_outliers_come_worst_first_with_their_data_and_the_reason(poison, page):
    header, *rows = report_table(page, "outliers")
    found = pd.DataFrame(rows, columns=header)
    fit, data = poison.fs.fit(), fs.load_example("poison_modified")
    worst = fit.units["distance"].nlargest(4).index
    assert found["Unit"].astype(int).tolist() == worst.tolist()
    assert found["time"].astype(float).tolist() == data["time"][worst].tolist()
    assert found["treatment"].tolist() == data["treatment"][worst].tolist()
    medians = fit.predict(data.loc[worst])["median"]
    assert found["Reason"].tolist() == [f"time is too low: the fit gives {value:.3g}" for value in medians]


def test_the_coefficients_stand_beside_those_from_all_units(page):
    data = fs.load_example("poison_modified")
    shown = [
        [float(cell.replace("−", "-")) for cell in row[1::2]]
        for row in report_table(page, "coefficients")[1:]
    ]
    fits = [
        smf.ols("I(1 - 1/time) ~ poison + treatment", one).fit() for one in (data.drop([6, 9, 10, 11]), data)
    ]
    assert_allclose(shown, np.column_stack([fit.params for fit in fits]), atol=1e-4)


def test_the_page_says_which_standard_errors_are_classical(page):
    assert "All units are fitted on the same scale in the ordinary way" in page.read_text(encoding="utf-8")


def test_captions_speak_only_of_what_is_drawn(page, tmp_path):
    counts = pd.DataFrame({"x": np.arange(30), "y": np.random.default_rng(0).poisson(20, 30)})
    clean = fs.search(counts, "y ~ x", model="poisson").fs.report(tmp_path / "report.html")
    for words in ("above the 99% envelope", "are ringed"):
        assert words in page.read_text(encoding="utf-8")
        assert words not in clean.read_text(encoding="utf-8")


def test_the_likelihoods_peak_at_the_estimates_and_cross_the_cutoff_at_the_intervals(poison, page):
    (panel,), answer = report_panels(page)["log_likelihood"], poison.fs.recommend()
    curves, bands = report_marks(panel, "Likelihood"), report_marks(panel, "Interval")
    peaks = [curve["x"][np.argmax(curve["y"])] for curve in curves]
    assert_allclose(peaks, [answer.estimate, answer.ordinary_estimate], atol=1e-4)
    assert_allclose(bands[0]["x"], answer.interval, atol=1e-4)
    assert_allclose(np.interp(bands[1]["x"], curves[1]["x"], curves[1]["y"]), -1.92, atol=0.05)


def test_the_residuals_before_are_those_of_least_squares_on_the_data_as_given(page):
    _, _, before, after = report_panels(page)["diagnostic"]
    ordinary = smf.ols("time ~ poison + treatment", fs.load_example("poison_modified")).fit()
    (points,) = report_marks(before, "Units")
    assert_allclose(points["x"], ordinary.fittedvalues, atol=1e-4)
    assert_allclose(points["y"], ordinary.get_influence().resid_studentized_external, atol=1e-4)
    assert after["title"] == "After: the bulk, λ = −1"


def test_every_one_of_many_variables_is_drawn(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(20, 1, (60, 8)), columns=list("abcdefgh"))
    panels = report_panels(fs.search(table).fs.report(tmp_path / "report.html"))
    assert {panel["x"]["name"] for panel in panels["group"]} == {f"y{j}" for j in range(1, 9)}


def test_a_derived_variable_is_not_taken_for_a_monitor(poison, tmp_path):
    ds = poison.sel(lam=[-1.0]).fs.monitor("cook")
    ds["doubled"] = (2 * ds["cook"]).assign_attrs(ds["cook"].attrs)
    assert {"cook", "doubled"} & set(report_panels(ds.fs.report(tmp_path / "report.html"))) == {"cook"}


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("formula", "options", "first"),
    [
        ("count ~ x", {"model": "poisson", "lam": 0}, "Which link"),
        (
            "y ~ a*exp(b*x)",
            {"model": "nonlinear", "params": {"a": 1, "b": 1}, "lam": 0},
            "Which transformation",
        ),
        ("y ~ x", {"model": "time-series", "time": "t", "lam": 0}, "The series"),
        ("y ~ x", {"model": "spatial", "coords": ["t", "north"], "lam": 0}, "The map"),
    ],
)
def test_other_models_get_every_figure(formula, options, first, tmp_path):
    random = np.random.default_rng(1)
    table = pd.DataFrame({"x": random.uniform(2, 4, 40), "t": np.arange(40), "north": 40 * random.random(40)})
    table["y"], table["count"] = (
        np.exp(table["x"] + random.normal(0, 0.1, 40)),
        random.poisson(np.exp(table["x"])),
    )
    table.loc[5, ["y", "count"]] *= 6
    path = fs.search(table, formula, **options).fs.report(tmp_path / "report.html")
    text, panels = path.read_text(encoding="utf-8"), report_panels(path)
    assert re.search("<h2>(.*?)</h2>", text)[1] == first
    assert "Not drawn" not in text
    assert {"log_likelihood", "diagnostic"} <= set(panels)
    assert {panel["x"]["label"] for panel in panels["y1"]} <= set(table)
    worst = report_table(path, "outliers")[1]
    assert worst[0] == "5"
    fitted = float(re.search("too high: the fit gives (.*)", worst[-1])[1])
    assert fitted == pytest.approx(np.exp(table["x"][5]), rel=0.15)


def test_a_study_is_drawn_on_the_recommended_scale_too(soil, tmp_path):
    panels = report_panels(soil.sel(m=slice(50, None)).fs.simulate(9).fs.report(tmp_path / "report.html"))
    assert panels["distance"][0]["title"] == "λ = (1, 1, 0, −1, 0)"
    assert report_marks(panels["glr"][0], "Envelope")
