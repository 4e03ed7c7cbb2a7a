"""Bands give what their study gave, and say so where they cannot."""

import pytest
from xarray.testing import assert_identical

import fstensor as fs
from tests.datasets import search
from tests.inference.studies.parts import counting

pytestmark = pytest.mark.filterwarnings("error::fstensor.FstensorWarning")


@pytest.fixture(scope="module")
def study():
    return search("wool", lam=[0, 0.5]).fs.monitor("score", "mdr").fs.simulate(199).compute()


@pytest.fixture(scope="module")
def bands(study, tmp_path_factory):
    return fs.open_archive(study.fs.bands().fs.save(tmp_path_factory.mktemp("bands") / "bands.nc"))


@pytest.mark.parametrize("where", [{}, {"lam": 0.5}])
def test_they_give_the_envelopes_and_p_values_of_the_study(study, bands, where):
    assert bands.replicate.values.tolist() == [0] and "y_replicate" not in bands
    ours, theirs = bands.sel(where), study.sel(where)
    assert_identical(ours.fs.envelope("score", se=True), theirs.fs.envelope("score", se=True))
    assert_identical(
        ours.sel(m=20).fs.envelope("mdr", [0.99, 0.5]), theirs.sel(m=20).fs.envelope("mdr", [0.99, 0.5])
    )
    assert_identical(ours.fs.pvalue("mdr"), theirs.fs.pvalue("mdr"))


@pytest.mark.slow
def test_those_of_10000_replicates_take_under_2_percent_and_draw_the_same_figure(tmp_path):
    study = search("wool", lam=0).fs.monitor("score").fs.simulate(10_000).fs.save(tmp_path / "study.nc")
    bands = fs.open_archive(study).fs.bands().fs.save(tmp_path / "bands.nc")
    assert bands.stat().st_size < 0.02 * study.stat().st_size
    for path in (study, bands):
        plot = fs.open_archive(path).fs.plot
        plot.save(plot.envelope("score", simultaneous=True), path.with_suffix(".png"))
    assert bands.with_suffix(".png").read_bytes() == study.with_suffix(".png").read_bytes()


def test_they_refuse_what_needs_the_replicates(bands):
    refusals = {
        "hold the quantiles .* and not 0.3": lambda: bands.fs.envelope("score", 0.3),
        "sliced since": lambda: bands.sel(m=slice(15, None)).fs.pvalue("score"),
        "level=0.95": lambda: bands.fs.pvalue("score", level=0.9),
        "Extend the study": lambda: bands.fs.extend(10),
        "need simulated replicates": lambda: bands.assign(score=2 * bands.score).fs.pvalue("score"),
        "Bands need simulated": bands.fs.bands,
    }
    for message, call in refusals.items():
        with pytest.raises(fs.InputError, match=message):
            call()
    with pytest.warns(fs.FstensorWarning, match="no envelope of 'glr'"):
        assert bands.fs.envelope("glr").replicates == 0
    assert "score_envelope" not in bands.fs.simulate(2)


@pytest.mark.slow
def test_they_have_a_report(bands, tmp_path):
    page = bands.fs.monitor("glr").fs.report(tmp_path / "a.html").read_text(encoding="utf-8")
    assert "against 199 replicates" in page
    page = bands.sel(m=slice(10, None)).fs.report(tmp_path / "a.html").read_text(encoding="utf-8")
    assert "There are no p-values" in page


def test_a_lazy_study_is_searched_once_and_gets_the_usual_monitors(monkeypatch):
    study = search("wool", lam=0).fs.simulate(19)
    searched = counting(monkeypatch)
    bands = study.fs.bands(q=[0.05, 0.95])
    assert sum(searched) == 19
    assert bands.score_envelope.sizes["quantile"] == bands.mdr_envelope.sizes["quantile"] == 2


def test_own_dimensions_and_a_monitor_of_the_users():
    @fs.monitor
    def spread(step):
        return step.y[step.in_subset].std()

    study = search("wool", lam=0).sel(m=[20, 27]).fs.monitor(spread, "residual").fs.simulate(19)
    bands = study.assign(spread_lower=1).fs.bands(0.5)
    assert bands.spread_lower == 1
    assert_identical(bands.fs.pvalue(spread), study.fs.pvalue(spread))
    assert_identical(
        bands.sel(unit=3).fs.envelope("residual", 0.5), study.sel(unit=3).fs.envelope("residual", 0.5)
    )


def test_a_band_beyond_the_replicates_says_so(study):
    few = study.sel(replicate=slice(18))
    with pytest.warns(
        fs.FstensorWarning, match="18 replicates cannot support .* 0.005 and 0.95, .* least 199"
    ):
        few.fs.envelope("score", [0.005, 0.5, 0.95])
    with pytest.warns(fs.FstensorWarning, match="no p-value is below 0.053"):
        few.fs.pvalue("score")
    study.sel(replicate=slice(19)).fs.envelope("score", [0, 0.05, 0.95, 1])
