"""Figures for a journal's column, judged by measuring what is drawn."""

import re

import holoviews as hv
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import fstensor as fs
from tests.models import test_spatial as fields
from tests.models import test_time_series as series
from tests.plot.drawn import illegible, printed, saved

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")

LONG = "Survival time of the animal after the dose, in units of ten hours"


def long_names():
    table = fs.load_example("poison_modified").rename(columns={"time": LONG})
    table["treatment"] = "Treatment with antidote " + table["treatment"].astype(str)
    table.index = [f"Animal number {row} of the first series" for row in table.index]
    return fs.search(table, f"`{LONG}` ~ poison * treatment", lam=-1).fs.plot


FIGURES = {
    "envelope": lambda get: get("study").fs.plot.envelope("score", -1, simultaneous=True),
    "power": lambda get: get("study").fs.plot.power("score", get("poison").fs.simulate(40, seed=1)),
    "residuals": lambda get: get("poison").fs.plot.residuals(-1),
    "entry": lambda get: get("poison").fs.plot.entry(-1),
    "qq": lambda get: get("poison").fs.plot.qq([20, 44, 48], -1),
    "constructed variable": lambda get: get("poison").fs.plot.constructed_variable(lam=-1),
    "profile": lambda get: get("poison").fs.plot.profile(lam=-1),
    "distances": lambda get: get("soil").fs.plot.distances(),
    "matrix": lambda get: get("soil").fs.plot.scatter_matrix(1, columns=["pH1", "P", "K", "Mg"]),
    "groups": lambda get: get("iris").fs.plot.scatter_matrix(columns=["sepal_width", "petal_length"]),
    "posterior": lambda get: get("iris").fs.plot.posterior(),
    "series": lambda get: series.search(series.simulated(40)).fs.plot.series(),
    "map": lambda get: fields.search(fields.simulated(30)).fs.plot.map(),
    "long levels": lambda get: long_names().scatter_matrix(),
    "long terms": lambda get: long_names().trajectory("t_stat"),
}


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("name", FIGURES)
def test_at_85_mm_every_text_is_legible_and_nothing_has_colour(name, request, tmp_path):
    path = tmp_path / "figure.png"
    figure = saved(FIGURES[name](request.getfixturevalue), path, style="print", width_mm=85, dpi=200)
    assert not illegible(figure)
    pixels = pyplot.imread(path)
    assert pixels.shape[1] == int(85 / 25.4 * 200)
    assert np.ptp(pixels[..., :3], axis=-1).max() <= 1.001 / 255


def test_each_curve_has_its_own_dashes_and_a_label_at_its_end(poison, tmp_path):
    path = tmp_path / "fan.svg"
    with matplotlib.rc_context({"savefig.bbox": "tight"}):
        figure = saved(poison.fs.plot.fan() * hv.VLine(44), path, style="print", width_mm=85)
    svg = path.read_text()
    assert float(re.search(r'width="([\d.]+)pt"', svg)[1]) == pytest.approx(85 / 25.4 * 72)
    assert len(set(re.findall(r"stroke-dasharray: ([\d.,]+)", svg))) == 4  # and one is solid
    assert all(colour[:2] * 3 == colour for colour in re.findall(r"(?:stroke|fill): #(\w{6})", svg))
    assert not illegible(figure)
    heights = {text.get_text(): text.get_position()[1] for text, _ in printed(figure)}
    for line in figure.axes[0].lines[:5]:
        assert heights[line.get_label()] == pytest.approx(line.get_ydata()[-1], abs=1.5)


def test_a_pdf_embeds_fonts_that_journals_take(poison, tmp_path):
    plot = poison.fs.plot
    content = plot.save(plot.fan(lam=0), tmp_path / "fan.pdf", style="print").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content
