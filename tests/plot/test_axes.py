"""Figures in the user's own axes, with the user's own settings and options."""

import holoviews as hv
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import same_color
from numpy.testing import assert_allclose

import fstensor as fs
from tests.plot.drawn import illegible, marks, printed, saved


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def plot(poison):
    return poison.sel(lam=[-1.0, 0.0]).fs.plot


def curve(axes, name):
    return next(line for line in axes.lines if line.get_label() == name)


def test_given_axes_get_the_curves_and_keep_their_settings(plot):
    settings = {"font.family": "serif", "font.size": 13, "axes.grid": True, "xtick.top": True}
    with matplotlib.rc_context(settings | {"lines.linewidth": 3}), pyplot.ion():
        before = dict(matplotlib.rcParams)
        figure, (axes, other) = pyplot.subplots(1, 2, figsize=(9, 3), layout="constrained")
        other.set_visible(False)
        axes.set(title="Mine", ylim=(-8, 8))
        assert plot.draw(plot.fan(), axes) is axes
        assert dict(matplotlib.rcParams) == before
        assert not illegible(figure)
    assert pyplot.get_fignums() == [figure.number]
    assert curve(axes, "λ = −1").get_ydata()[-1] == pytest.approx(22.0802, abs=1e-4)
    assert curve(axes, "λ = −1").get_linewidth() == 3
    assert (axes.get_title(), axes.get_ylim(), axes.get_aspect()) == ("Mine", (-8, 8), "auto")
    assert {(text.get_size(), *text.get_family()) for text in axes.texts} == {(13, "serif")}
    tick = axes.xaxis.get_major_ticks()[0]
    assert tick.gridline.get_visible() and tick.tick2line.get_visible() and axes.spines["top"].get_visible()
    assert not other.lines


def test_labels_follow_the_axes_when_the_user_changes_them_afterwards(plot):
    axes = plot.draw(plot.fan())
    axes.set(xlim=(20, 40), ylim=(-4, 4))
    printed(axes.figure)
    label = next(text for text in axes.texts if text.get_text() == "λ = 0")
    at_40 = marks(plot.fan(lam=0), "Trajectory")[0].select(m=40)["score"]
    assert_allclose(label.get_position(), [40.4, at_40[0]], atol=0.2)


@pytest.mark.slow
def test_several_panels_take_an_array_of_axes_or_divide_one(plot):
    figure, axes = pyplot.subplots(1, 3, figsize=(14, 5))
    two = plot.qq([44, 48], lam=-1)
    plot.draw(two, axes[:2])
    assert [one.get_title() for one in axes[:2]] == ["m = 44, λ = −1", "m = 48, λ = −1"]
    parts = plot.draw(two, axes[2])
    assert not illegible(figure)
    assert [len(part.collections) > 1 and axes[2].bbox.contains(*part.bbox.p1) for part in parts] == [
        True
    ] * 2
    with pytest.raises(fs.InputError, match=r"2 panels.*1 axes"):
        plot.draw(two, axes[:1])


def test_a_second_figure_in_the_same_axes_gets_other_dashes(plot):
    axes = plot.draw(plot.fan(lam=-1), style="print")
    plot.draw(plot.fan(lam=0), axes, style="print")
    assert [line.get_linestyle() for line in axes.lines] == ["-", "--"]
    assert not illegible(axes.figure)


def test_a_saved_figure_keeps_the_users_settings(plot, tmp_path):
    with matplotlib.rc_context(
        {"font.size": 12, "axes.edgecolor": "red", "savefig.dpi": 50, "figure.figsize": (4, 3)}
    ):
        figure = saved(plot.fan(), tmp_path / "fan.png")
    assert {text.get_size() for text, _ in printed(figure)} == {12}
    assert same_color(figure.axes[0].spines["left"].get_edgecolor(), "red")
    assert pyplot.imread(tmp_path / "fan.png").shape[:2] == (150, 200)


@pytest.mark.parametrize("backend", ["matplotlib", None])
def test_options_reach_matplotlib_with_or_without_a_backend(plot, backend):
    figure = (plot.fan() * hv.VLine(44).opts(color="red", backend=backend)).opts(
        ylabel=r"$T_p(\lambda)$", fontsize={"labels": 20}, show_legend=True, xticks=[9, 44], backend=backend
    )
    axes = plot.draw(figure)
    assert axes.get_ylabel() == r"$T_p(\lambda)$" and axes.yaxis.label.get_parse_math()
    assert axes.xaxis.label.get_size() == 20
    assert list(axes.get_xticks()) == [9, 44]
    assert [text.get_text() for text in axes.get_legend().texts] == ["99%", "λ = −1", "λ = 0"]
    assert same_color(axes.lines[-1].get_color(), "red")


@pytest.mark.slow
def test_a_legend_is_there_on_request_in_both_of_holoviews_own_renderings(plot):
    on_paper = hv.render(plot.fan().opts(show_legend=True, backend="matplotlib"), backend="matplotlib")
    assert len(on_paper.axes[0].get_legend().texts) == 3
    on_screen = hv.render(plot.fan().opts(show_legend=True, backend="bokeh"), backend="bokeh")
    assert [item.label.value for item in on_screen.legend[0].items] == ["99%", "λ = −1", "λ = 0"]


def test_an_option_that_matplotlib_lacks_is_reported(plot):
    with pytest.warns(fs.FstensorWarning, match="no option legend_muted"):
        plot.draw(plot.fan().opts(legend_muted=True, backend="bokeh"))


@pytest.mark.slow
def test_what_is_no_grid_of_panels_is_still_saved(plot, tmp_path):
    image = hv.Image(np.eye(3)).opts(colorbar=True, backend="matplotlib")
    assert len(saved(image, tmp_path / "image.png").axes) == 2
    with pytest.raises(fs.InputError, match="colour bar"):
        plot.save(image, tmp_path / "image.png", style="print")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda plot, path: plot.draw(plot.fan(), style="grey"), "'screen' and 'print'"),
        (lambda plot, path: plot.draw(plot.fan(), pyplot.figure()), "axes.*not Figure"),
        (lambda plot, path: plot.draw(plot.fan), "HoloViews figure first, not method"),
        (lambda plot, path: plot.save(plot.fan(), path, width_mm=3.3), "width_mm must be a number from 40"),
        (lambda plot, path: plot.save(plot.fan(), path, dpi="high"), "dpi must be a number"),
    ],
)
def test_bad_arguments_are_refused(plot, tmp_path, call, cause):
    with pytest.raises(fs.InputError, match=cause):
        call(plot, tmp_path / "fan.png")
