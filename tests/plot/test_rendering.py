"""Figures reach both backends and all three formats, with legible labels and the user's words unchanged."""

import itertools
import subprocess
import sys
from xml.etree import ElementTree

import holoviews as hv
import matplotlib
import numpy as np
import pytest
from bokeh.models import GlyphRenderer, HoverTool
from matplotlib.backends.backend_agg import FigureCanvasAgg

import fstensor as fs
from fstensor.plot import write_main_figure
from tests.plot.drawn import marks, panels, texts, xy

SIGNATURES = {"png": b"\x89PNG", "svg": b"<?xml", "PDF": b"%PDF"}


def svg_texts(write, path):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        write(path)
    return {"".join(node.itertext()) for node in ElementTree.parse(path).iterfind(".//{*}text")}


@pytest.mark.slow
def test_a_composed_figure_carries_its_numbers_to_both_backends(poison, iris):
    plot = poison.sel(lam=-1).fs.plot
    matrix = iris.fs.plot.scatter_matrix(columns=["petal_length", "petal_width"])
    figure = plot.fan() * hv.VLine(44) + plot.entry() + plot.qq(44) + plot.profile(44) + matrix
    score = xy(marks(figure, "Trajectory")[0])[1]
    on_paper = hv.render(figure, backend="matplotlib").axes
    assert sum(bool(axes.lines) for axes in on_paper) == len(panels(figure)) == 7
    assert any(np.array_equal(line.get_ydata(), score, equal_nan=True) for line in on_paper[0].lines)
    sources = [
        one.data_source.data for one in hv.render(figure, backend="bokeh").select({"type": GlyphRenderer})
    ]
    (curve,) = [data for data in sources if "event" in data]
    assert np.array_equal(curve["score"], score, equal_nan=True)
    assert curve["event"][-1] == "unit 11 joins"


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("suffix", SIGNATURES)
def test_export_follows_the_suffix(poison, tmp_path, suffix):
    ds = poison.sel(lam=-1)
    saved = ds.fs.plot.save(ds.fs.plot.fan(), tmp_path / f"saved.{suffix}")
    main = write_main_figure(ds, tmp_path / f"main.{suffix}")
    assert saved.read_bytes().startswith(SIGNATURES[suffix])
    assert main.read_bytes().startswith(SIGNATURES[suffix])
    assert set(tmp_path.iterdir()) == {saved, main}


@pytest.mark.parametrize(("name", "cause"), [("fan.jpg", "must end in .png"), ("no/fan.png", "folder")])
def test_a_bad_path_is_refused(poison, tmp_path, name, cause):
    with pytest.raises(fs.InputError, match=cause):
        write_main_figure(poison, tmp_path / name)
    with pytest.raises(fs.InputError, match=cause):
        poison.fs.plot.save(hv.Curve([1, 2]), tmp_path / name)


def test_the_main_figure_suits_the_model(poison, soil, iris, tmp_path):
    with_zeros = fs.load_example("stackloss").assign(stack_loss=lambda table: table["stack_loss"] - 7)
    untestable = fs.search(with_zeros, "stack_loss ~ air_flow", lam=1)
    for ds, expected in [
        (poison, {"Score statistic", "λ = −0.5"}),
        (untestable, {"Minimum deletion residual"}),
        (soil, {"Generalised likelihood ratio", "Minimum distance outside the subset"}),
        (iris, {"Posterior of the unit's own group", "134"}),
    ]:
        assert expected <= svg_texts(lambda path, ds=ds: write_main_figure(ds, path), tmp_path / "main.svg")


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("composed", [False, True])
def test_labels_of_curves_that_end_together_do_not_collide(poison, composed):
    figure = poison.fs.plot.trajectory("t_stat", lam=-1)
    drawn = hv.render(figure * hv.VLine(44) if composed else figure, backend="matplotlib")
    FigureCanvasAgg(drawn).draw()
    boxes = [text.get_window_extent() for text in drawn.axes[0].texts]
    assert len(boxes) == 6
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


@pytest.mark.slow
def test_matplotlib_takes_awkward_words_literally(awkward, tmp_path):
    ds, units = awkward
    plot = ds.sel(lam=-1).fs.plot
    figure = plot.residuals() + plot.scatter_matrix() + plot.profile()
    with matplotlib.rc_context({"axes.titlelocation": "left"}):
        shown = svg_texts(lambda path: plot.save(figure, path), tmp_path / "awkward.svg")
    assert {*units[1:], "$$a$$", "$\\b$", "$y_$ @{x}", "−1/$$\\bad{$$ <i>"} <= shown
    assert any(text.startswith("$$\\bad{$$ <i>, m = 48") for text in shown)


def test_bokeh_gets_awkward_words_only_where_it_will_not_interpret_them(awkward):
    ds, units = awkward
    figure = panels(ds.fs.plot.scatter_matrix(-1))[0]
    drawn = hv.render(figure, backend="bokeh")
    for words, expected in [
        (drawn.yaxis.axis_label, "−1/$$\\bad{$$ <i>"),
        (drawn.xaxis.major_label_overrides[0], "$$a$$"),
    ]:
        assert "$$" not in words
        assert words.replace("\u200b", "") == expected
    (hover,) = drawn.select(HoverTool)
    assert [name for name, _ in hover.tooltips] == ["$y_$ @{x}", "−1/$$\\bad{$$ <i>", "unit"]
    assert units[2] in texts(figure)


@pytest.mark.slow
def test_each_output_imports_only_the_library_that_it_needs(tmp_path):
    script = """
import sys, fstensor as fs
from fstensor.plot import write_main_figure
loaded = lambda: print(sorted({"bokeh", "holoviews", "matplotlib"} & set(sys.modules)))
ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=0)
ds.fs.report("report.html"), loaded()
write_main_figure(ds, "fan.png"), loaded()
"""
    ran = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert ran.stdout.splitlines() == ["[]", "['matplotlib']"], ran.stderr
