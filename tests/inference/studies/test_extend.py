import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_equal, assert_identical

import fstensor as fs
from fstensor.inference.studies.extend import CHECKED_REPLICATES
from fstensor_models.regression import Regression
from tests.datasets import search
from tests.inference.studies.parts import PlainSquares, counting, heavy

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")
SETTINGS = {"seed": 5, "fit_at": 24, "slope_scale": 0.9, "n_subsets": 30}
RELEASED = Path(__file__).parents[2] / "archive" / "fixtures" / "v1"


def wool(lam=(0, 0.5), **options):
    return search("wool", lam=list(lam), **options).fs.monitor("score", "mdr")


def reopened(ds, path):
    return fs.open_archive(ds.fs.save(path, answer=False))


@pytest.mark.slow
def test_70_and_130_are_200_through_an_archive_and_in_another_process(tmp_path):
    path = wool().fs.simulate(70, **SETTINGS).fs.save(tmp_path / "study.nc")
    grow = "import sys, fstensor as fs; fs.open_archive(sys.argv[1]).fs.extend(130).fs.save(sys.argv[1])"
    subprocess.run([sys.executable, "-c", grow, path], check=True)
    assert_identical(fs.open_archive(path).compute(), wool().fs.simulate(200, **SETTINGS).compute())


@pytest.mark.slow
@pytest.mark.parametrize("held", ["lazy", "computed", "archive", "zarr"])
def test_what_exists_is_not_searched_again(held, tmp_path, monkeypatch):
    with dask.config.set({"array.chunk-size": "200kB"}):
        study = wool([0]).fs.simulate(70, **SETTINGS)
        if held == "zarr":
            study.to_zarr(tmp_path / "study.zarr")
        study = {
            "lazy": lambda: study,
            "computed": study.compute,
            "archive": lambda: reopened(study, tmp_path / "study.nc"),
            "zarr": lambda: xr.open_zarr(tmp_path / "study.zarr"),
        }[held]()
        searched = counting(monkeypatch)
        grown = reopened(study.fs.extend(50).fs.extend(replicates=80), tmp_path / "study.nc")
    assert sum(searched) == (200 if held == "lazy" else 130 + 2 * CHECKED_REPLICATES)
    assert_equal(grown.compute(), wool([0]).fs.simulate(200, **SETTINGS).compute())


@pytest.mark.slow
def test_a_broken_save_over_its_source_leaves_the_study_and_goes_on(tmp_path, monkeypatch):
    path = wool([0]).fs.simulate(70).fs.save(tmp_path / "study.nc")
    before, searched, search_block = path.read_bytes(), counting(monkeypatch), Regression.search

    def failing(*arguments):
        if sum(searched) > 400:
            raise KeyboardInterrupt
        return search_block(*arguments)

    with dask.config.set({"array.chunk-size": "200kB", "scheduler": "synchronous"}):
        with monkeypatch.context() as broken, pytest.raises(KeyboardInterrupt):
            broken.setattr(Regression, "search", failing)
            fs.open_archive(path).fs.extend(600).fs.save(path)
        assert path.read_bytes() == before
        searched.clear()
        fs.open_archive(path).fs.extend(600).fs.save(path)
    assert sum(searched) < 400
    assert_identical(fs.open_archive(path).compute(), wool([0]).fs.simulate(670).compute())


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("name", "more", "options"),
    [
        ("wool", [0, 1], {}),
        ("wool", [0, 0.5], {"search_lam": 0}),
        ("wool", [0, 1], {"start": [1, 5, 9, 13, 21, 27], "step": 3}),
        ("wool", [0, 1], {"n_starts": 3, "seed": 4}),
        ("soil", [(1, 1, 0, 0, 0), (1, 1, 0, -1, 0)], {}),
        ("iris", [(1, 1, 1, 1), (0, 0, 0, 0)], {}),
    ],
)
def test_further_hypotheses_are_those_of_one_search(name, more, options):
    few, many = (search(name, lam=lam, **options).fs.monitor("distance_limits") for lam in (more[:1], more))
    assert_identical(few.fs.extend(lam=more).compute(), many.compute())
    grown = few.fs.simulate(4, seed=2).fs.extend(3, lam=more[1:])
    assert_identical(grown.compute(), many.fs.simulate(7, seed=2).compute())


def test_hypotheses_around_a_base_take_further_values():
    base = (1, 1, 0, -1, 0)
    few, many = (search("soil", lam=fs.around(base, values)) for values in ([0], [0, 1]))
    assert_identical(few.fs.extend(lam=fs.around(base, [0, 1])).sel(lam=many.lam).compute(), many.compute())
    with pytest.raises(fs.InputError, match="another base"):
        few.fs.extend(lam=fs.around(1, [0]))
    with pytest.raises(fs.InputError, match=r"fs\.around"):
        few.fs.extend(lam=1)


@pytest.mark.slow
def test_a_slice_grows_as_the_whole_does():
    study, whole = wool().fs.simulate(9, **SETTINGS), wool((0, 0.5, 1)).fs.simulate(12, **SETTINGS).compute()
    for where in ({"lam": 0}, {"lam": [0.5], "m": slice(20, None)}, {"lam": [0], "m": 27}):
        assert_identical(study.sel(where).fs.extend(3).compute(), whole.sel(where))
    assert_identical(study.sel(lam=0).fs.extend(3, lam=1).compute(), whole.sel(lam=[0, 1]))
    assert_identical(study.sel(replicate=0).fs.extend(12).compute(), whole.sel(lam=[0, 0.5]))
    assert_identical(
        study.sel(replicate=[4, 0, 2]).fs.extend(lam=1).compute(), whole.sel(replicate=[4, 0, 2])
    )
    lean = ["mdr", "y_replicate", "in_subset", "entry_step"]
    assert_identical(study.drop_vars(lean).fs.extend(3).compute(), whole.drop_vars(lean).sel(lam=[0, 0.5]))


def test_a_search_with_no_replicates_gets_the_usual_ones():
    assert_identical(wool().fs.extend(5).compute(), wool().fs.simulate(5).compute())
    assert_identical(wool().fs.extend(lam=0), wool())


def test_a_strangers_model_extends():
    few, many = (search("wool", model=PlainSquares, lam=lam, n_subsets=5) for lam in ([0], [0, 0.5]))
    grown = few.fs.simulate(1, true_lam=0.1, n_subsets=2).fs.extend(1, lam=0.5)
    assert_identical(grown.compute(), many.fs.simulate(2, true_lam=0.1, n_subsets=2).compute())


@pytest.mark.slow
def test_other_errors_must_be_given_again_after_an_archive(tmp_path):
    study, whole = (wool().fs.simulate(n, true_lam=0.25, errors=heavy) for n in (7, 20))
    assert_identical(study.compute().fs.extend(6).fs.extend(7).compute(), whole.compute())
    saved = reopened(study, tmp_path / "heavy.nc")
    assert_identical(saved.fs.extend(6, errors=heavy).fs.extend(7).compute(), whole.compute())
    with pytest.raises(fs.InputError, match=r"errors=heavy.*Give that function again"):
        saved.fs.extend(13)
    with pytest.raises(fs.InputError, match="does not draw what heavy drew"):
        saved.fs.extend(13, errors=lambda rng, shape: rng.standard_t(5, shape) / 2**0.5)
    with pytest.raises(fs.InputError, match="not drawn with errors="):
        wool().fs.simulate(5).fs.extend(5, errors=heavy)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poison_modified", "soil", "iris"])
def test_an_archive_of_format_1_extends(name, tmp_path, recwarn):
    with fs.open_archive(RELEASED / f"{name}.nc") as old:
        held = old.sizes["replicate"]
        grown = reopened(old.fs.extend(4), tmp_path / "grown.nc")
        kept = list(old.drop_dims("event"))
        assert_equal(grown.isel(replicate=slice(held))[kept], old[kept])
        assert not [one for one in recwarn if "unbroken" in str(one.message)]
        observed = old.sel(replicate=[0]).drop_vars(["y_replicate", "redraws"], errors="ignore")
        whole = observed.fs.extend(int(old.simulated.sum()) + 4)
        xr.testing.assert_allclose(
            grown.drop_dims("event").drop_vars("record_checksum"),
            whole.drop_dims("event").drop_vars("record_checksum"),
            rtol=1e-5,
        )


def test_simulate_warns_only_when_it_discards_what_is_stored(tmp_path, recwarn):
    study = wool([0]).fs.simulate(5).fs.extend(5)
    study.fs.simulate(3), study.sel(replicate=[0]).compute().fs.simulate(3)
    assert not recwarn
    for stored in (study.compute(), reopened(study, tmp_path / "a.nc").fs.extend(2)):
        with pytest.warns(fs.FstensorWarning, match=r"discarded .* ds\.fs\.extend"):
            stored.fs.simulate(3)


def test_the_users_own_variables_are_kept_or_named():
    study = wool().fs.simulate(5).assign(note=("unit", np.arange(27)), last=lambda ds: ds.score.isel(m=-1))
    with pytest.raises(fs.InputError, match="no values of 'last' for new replicates"):
        study.fs.extend(5)
    with pytest.raises(fs.InputError, match="no values of 'last' for new λ"):
        study.fs.extend(lam=1)
    assert_identical(study.drop_vars("last").fs.extend(5, lam=1).note, study.note)
    with pytest.raises(fs.InputError, match="no values of 'score'"):
        study.drop_vars("last").assign(score=abs(study.score)).fs.extend(5)


def test_edited_settings_and_bad_arguments_are_refused():
    study = wool().fs.simulate(5)
    with pytest.raises(fs.InputError, match="settings"):
        study.assign_attrs(simulation_fit_at=20).fs.extend(5)
    with pytest.raises(fs.InputError, match="observed data"):
        study.sel(replicate=[1, 2]).fs.extend(5)
    for count in (-1, 2.5, 10**7, "many"):
        with pytest.raises(fs.InputError, match="whole number"):
            study.fs.extend(count)


def test_the_observed_data_of_a_study_take_more_hypotheses():
    wool = fs.load_example("wool"), "cycles ~ length + amplitude + load"
    grown = fs.search(*wool, lam=0).fs.simulate(3).sel(replicate=[0]).fs.extend(lam=1).fs.monitor("score")
    np.testing.assert_array_equal(grown.score, fs.search(*wool, lam=[0, 1]).fs.monitor("score").score)
