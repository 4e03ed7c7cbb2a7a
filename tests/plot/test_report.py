"""What the report holds. test_browser.py checks how it behaves."""

import re

import pytest
from numpy.testing import assert_allclose

import fstensor as fs
from tests.plot.drawn import report_content, report_panels

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")


def test_the_answer_comes_first_and_the_sections_follow_in_order(poison, tmp_path):
    page = poison.fs.monitor("cook").fs.report(tmp_path / "report.html").read_text(encoding="utf-8")
    order = ["outliers: 6, 9, 10 and 11", "Fan plot", "residual</h3>", "Untransformed", "join last", "Cook"]
    places = [page.index(words) for words in order]
    assert places == sorted(places)
    last = re.search(r'<table id="last">.*?<tbody>(.*?)</tr>', page, re.DOTALL)[1]
    assert re.findall(r">(\d+)</button>", last)[-4:] == ["6", "9", "10", "11"]


def test_the_fan_has_simulated_envelopes_if_there_are_replicates(study, tmp_path):
    (fan,) = report_panels(study.fs.report(tmp_path / "report.html"))["score"]
    ends = [mark["y"][-1] for mark in fan["marks"] if mark["role"] == "Envelope"]
    assert_allclose(ends, study.fs.envelope("score", [0.005, 0.995]).sel(m=48).values.ravel(), atol=1e-4)


def test_a_multivariate_report_shows_the_data_before_and_after_transformation(soil, tmp_path):
    panels = report_panels(soil.fs.report(tmp_path / "report.html"))
    assert {"glr", "distance", "min_distance"} <= set(panels)
    before, after = (panel["y"]["label"] for panel in panels["y3"] if not panel["y"]["bare"])
    assert (before, after) == ("P", "log P")


def test_a_discriminant_report_rings_the_misclassified(iris, tmp_path):
    path = iris.fs.report(tmp_path / "report.html")
    panels, names = report_panels(path), report_content(path)["names"]
    assert {"posterior", "max_distance", "min_distance"} <= set(panels)
    (rings,) = [mark for mark in panels["y4"][0]["marks"] if mark["role"] == "Misclassified"]
    assert [names[str(row)] for row in rings["rows"]] == ["71", "84", "134"]


def test_a_figure_that_cannot_be_drawn_is_explained_and_the_rest_remain(tmp_path):
    table = fs.load_example("stackloss").assign(stack_loss=lambda table: table["stack_loss"] - 15)
    path = fs.search(table, "stack_loss ~ air_flow", lam=1).fs.report(tmp_path / "report.html")
    assert re.search("Not drawn.*zeros or negatives", path.read_text(encoding="utf-8"))
    assert set(report_panels(path)) == {"residual", "mdr", "y1"}


def test_a_failure_leaves_an_earlier_report_whole(poison, tmp_path):
    @fs.monitor
    def broken(step):
        raise RuntimeError("broken")

    path = tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(RuntimeError, match="broken"):
        poison.sel(lam=[-1.0]).fs.monitor(broken).fs.report(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
