"""The figures of `fs.compare`."""

import pytest
from numpy.testing import assert_allclose

import fstensor as fs
from tests.plot.drawn import marks, named, option, panels, texts


@pytest.fixture(scope="module")
def searches(poison):
    fewer = fs.search(fs.load_example("poison").iloc[:46], "time ~ poison * treatment", lam=[-1, -0.7])
    both = {"additive": poison.sel(lam=[-1.0, 0.0]), "full": fewer}
    return {name: ds.fs.monitor("score", "mdr", "residual") for name, ds in both.items()}


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("name", ["score", "mdr"])
def test_each_panel_has_the_curves_and_the_limits_of_its_own_search(searches, name):
    plot = fs.compare(searches).fs.plot
    drawn = panels(plot.fan() if name == "score" else plot.trajectory(name))
    assert [option(panel, "title") for panel in drawn] == list(searches)
    assert drawn[0].range(name) == drawn[1].range(name)
    for panel, ds in zip(drawn, searches.values(), strict=True):
        alone = ds.fs.plot.trajectory(name)
        for role in ("Trajectory", "Reference"):
            assert list(named(panel, role)) == list(named(alone, role))
            for one, other in zip(marks(panel, role), marks(alone, role), strict=True):
                assert_allclose(one.select(m=(20, None))[name], other.select(m=(20, None))[name])


def test_a_variable_per_unit_names_each_searchs_own_units(searches):
    additive, full = panels(fs.compare(searches).fs.plot.residuals(-1))
    assert sorted(texts(additive)) == ["10", "11", "6", "9"]
    assert sorted(texts(full)) == sorted(texts(searches["full"].fs.plot.residuals(-1)))


def test_slices_and_links_are_drawn(searches):
    figure = fs.compare(searches).sel(search="full", lam=-0.7, replicate=0).fs.plot.fan()
    assert (option(figure, "title"), *named(figure, "Trajectory")) == ("full", "λ = −0.7")
    table = fs.load_example("poison").assign(died=lambda own: own["time"] < 0.4)
    links = fs.search(table, "died ~ poison", model="binomial", lam=["logit", "probit"])
    assert list(named(fs.compare({"links": links}).fs.plot.fan(), "Trajectory")) == ["logit", "probit"]


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda plot: plot.trajectory("cook"), "no 'cook'.*before fs.compare"),
        (lambda plot: plot.qq(), "one of its searches"),
        (lambda plot: plot.fan(lam=7), "no λ = 7"),
    ],
)
def test_what_a_comparison_cannot_draw_is_refused(searches, draw, cause):
    with pytest.raises(fs.InputError, match=cause):
        draw(fs.compare(searches).fs.plot)
