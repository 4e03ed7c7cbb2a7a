"""An archive keeps its answer, for any reader, and never passes it off as that of another Dataset."""

import pickle
from datetime import datetime

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fstensor as fs
from fstensor.cli.compile import trial_table
from fstensor.inference import saved
from tests.archive.studies import assert_same, line, searched, simulated
from tests.inference.studies.parts import PlainSquares

pytestmark = pytest.mark.filterwarnings("error:.*answer:fstensor.FstensorWarning")
TITLE = "<b>Survival</b> & λ"
NOTES = "First line\n=second, 'line'"
FIELDS = ("lam", "power", "outliers", "suspects", "acceptable", "estimate", "interval", "findings", "advice")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("answer")
    fs.load_example("poison_modified").to_csv(folder / "poison.csv", index=False)
    ds = fs.search(folder / "poison.csv", "time ~ poison + treatment", lam=[-1, 0])
    return ds.fs.save(folder / "poison.nc", title=TITLE, notes=NOTES)


def assert_same_answer(stored, answer):
    assert str(stored) == str(answer)
    for name in FIELDS:
        assert repr(getattr(stored, name)) == repr(getattr(answer, name)), name
    pd.testing.assert_frame_equal(stored.evidence, answer.evidence)


def test_netcdf_alone_reads_it_whole(path):
    ds = fs.open_archive(path)
    with netCDF4.Dataset(path) as file:
        group = file["answer"]
        assert (group.title, group.notes, group.source) == (TITLE, NOTES, "poison.csv")
        assert group.release == fs.__version__ and datetime.fromisoformat(group.date).tzinfo
        assert group.sentences == str(ds.fs.recommend())
        assert group["power"][...] == -1
        assert group["unit"][:][group["status"][:] == "outlier"].tolist() == [6, 9, 10, 11]
        params = dict(zip(group["coefficient"][:], group["params"][:], strict=True))
        assert params == ds.fs.fit().params.to_dict()
        assert "(y^λ − 1)/λ" in group["params"].comment
        assert all(stored.long_name and stored.comment for stored in group.variables.values())


@pytest.mark.partly_slow(quick=1)
@pytest.mark.filterwarnings("ignore:^(?!.*answer)")
@pytest.mark.parametrize("name", [name for name, model in fs.list_models().items() if model.trials])
def test_every_model_keeps_its_answer(name, tmp_path):
    ds = fs.search(trial_table(28), model=name, **fs.list_models()[name].trials[0])
    reopened = fs.open_archive(ds.fs.save(tmp_path / "a.nc"))
    assert_same(reopened, ds)
    assert_same_answer(reopened.fs.recommend(saved=True), ds.fs.recommend())
    with xr.open_dataset(tmp_path / "a.nc", group="answer") as group:
        np.testing.assert_array_equal(group.params, ds.fs.fit().params)
        np.testing.assert_array_equal(group.status, ds.fs.fit().units["status"])


def test_advice_dates_and_a_model_without_a_fit(tmp_path):
    table = line(40).set_axis(pd.date_range("2020-01-01", periods=40))
    table.iloc[3, 0] *= 50
    for ds in (fs.search(table, "y ~ x", lam=1), fs.search(table, "y ~ x", lam=0, model=PlainSquares)):
        stored = fs.open_archive(ds.fs.save(tmp_path / "a.nc")).fs.recommend(saved=True)
        assert_same_answer(stored, ds.fs.recommend())
        assert stored.advice or stored.outliers == [table.index[3]]


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.sel(lam=[0]),
        lambda ds: ds.fs.extend(lam=1),
        lambda ds: ds.isel(unit=slice(40)),
        lambda ds: ds.assign(y=2 * ds.y),
        lambda ds: ds.assign_coords(unit=ds.unit + 1),
        lambda ds: simulated(ds, 2).sel(replicate=[1]),
    ],
)
def test_it_is_not_the_answer_of_a_changed_dataset(path, change):
    with pytest.raises(fs.InputError, match="sliced, extended or edited"):
        change(fs.open_archive(path)).fs.recommend(saved=True)


def test_it_holds_while_the_observed_searches_do(path):
    ds = fs.open_archive(path)
    for same in (ds.sel(m=slice(30, None)), simulated(ds, 2).fs.extend(1), pickle.loads(pickle.dumps(ds))):
        assert same.fs.recommend(saved=True).outliers == [6, 9, 10, 11]
    assert fs.open_archives(path)["poison"].fs.recommend(saved=True).power == -1


def test_saving_a_slice_stores_its_own_answer_under_the_same_title(path, tmp_path):
    part = fs.open_archive(fs.open_archive(path).sel(lam=[0]).fs.save(tmp_path / "a.nc", notes=""))
    assert part.fs.recommend(saved=True).power == 0
    with xr.open_dataset(tmp_path / "a.nc", group="answer") as group:
        assert group.title == TITLE and "notes" not in group.attrs


@pytest.mark.slow
def test_the_user_is_told_where_todays_answer_differs(tmp_path, monkeypatch):
    earlier = searched("poison").fs.recommend()
    vars(earlier).update(power=-0.5, findings=("heavy tails",))
    with monkeypatch.context() as patch:
        patch.setattr(saved, "recommendation", lambda _: earlier)
        patch.setattr(saved, "__version__", "0.1.9")
        ds = fs.open_archive(searched("poison").fs.save(tmp_path / "a.nc"))
    assert ds.fs.recommend(saved=True).power == -0.5
    for use in (ds.fs.recommend, ds.fs.fit, lambda: ds.fs.save(tmp_path / "b.nc")):
        with pytest.warns(fs.FstensorWarning, match=r"0.1.9 stored .* was -0.5, and is now -1; the findings"):
            use()
    ds.fs.recommend(rule="normal")  # another question
    assert "differs from the one" in ds.fs.report(tmp_path / "a.html").read_text(encoding="utf-8")


def test_an_answer_that_fails_never_fails_the_save(tmp_path, monkeypatch):
    sliced = searched("wool").isel(unit=slice(5))
    with pytest.raises(fs.InputError, match=r"None could be given .* sliced along 'unit'"):
        fs.open_archive(sliced.fs.save(tmp_path / "a.nc")).fs.recommend(saved=True)
    monkeypatch.setattr(fs.list_models()["regression"], "fitted", lambda *_: 1 / 0)
    with pytest.warns(fs.FstensorWarning, match="saved without an answer, which failed: ZeroDivisionError"):
        searched("wool").fs.save(tmp_path / "a.nc", title="Wool")
    assert_same(fs.open_archive(tmp_path / "a.nc"), searched("wool"))


def test_none_is_stored_if_not_wanted_or_in_a_sweep(tmp_path):
    fs.sweep(lambda k: searched("wool"), tmp_path, k=[1])
    for file in (tmp_path / "k=1.nc", searched("wool").fs.save(tmp_path / "a.nc", answer=False)):
        with netCDF4.Dataset(file) as plain:
            assert "answer" not in plain.groups
        with pytest.raises(fs.InputError, match="no stored answer"):
            fs.open_archive(file).fs.recommend(saved=True)
    with pytest.raises(fs.InputError, match="title must be text"):
        searched("wool").fs.save(tmp_path / "a.nc", title=3)


def test_the_group_yields_its_name_to_a_column(tmp_path):
    ds = fs.search(line(30).rename(columns={"x": "answer"}), "y ~ answer", lam=0)
    reopened = fs.open_archive(ds.fs.save(tmp_path / "a.nc"))
    assert_same(reopened, ds)
    assert "answer" in reopened.variables and reopened.fs.recommend(saved=True).power == 0


def test_copies_by_plain_xarray_keep_it(path, tmp_path, recwarn):
    with xr.open_datatree(path) as tree:
        tree.to_netcdf(tmp_path / "tree.nc")
        tree.drop_nodes("fstensor").to_netcdf(tmp_path / "bare.nc")
    assert fs.open_archive(tmp_path / "tree.nc").fs.recommend(saved=True).outliers == [6, 9, 10, 11]
    assert not recwarn.list
    bare = fs.open_archive(tmp_path / "bare.nc")
    assert_same_answer(bare.fs.recommend(saved=True), bare.fs.recommend())


def test_an_edit_by_another_program_is_noticed(path, tmp_path):
    (tmp_path / "a.nc").write_bytes(path.read_bytes())
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file["answer"].sentences = "All is well."
    with pytest.warns(fs.FstensorWarning, match="'sentences' of the answer"):
        assert "outliers" in str(fs.open_archive(tmp_path / "a.nc").fs.recommend(saved=True))


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("origin", [{"model_package": "another"}, {"model_code": "0123456789abcdef"}])
def test_only_the_package_that_wrote_it_refits_it(origin, tmp_path, monkeypatch):
    monkeypatch.setattr("fstensor.plugin.models._defined", {})  # other tests define models of this name
    with monkeypatch.context() as patch:
        patch.setattr("fstensor.dataset.search.provenance", lambda model: {"model": model.name} | origin)
        patch.setattr("fstensor.plugin.models.stored", lambda _: fs.list_models()["regression"])
        fs.search(line(30), "y ~ x", lam=0).fs.save(tmp_path / "a.nc")
    ds = fs.open_archive(tmp_path / "a.nc")
    with pytest.raises(fs.InputError, match="the one of that name from fstensor is another"):
        ds.fs.fit()
    assert len(ds.fs.history()) >= 30
    assert fs.open_archive(ds.fs.save(tmp_path / "b.nc")).fs.recommend(saved=True).power == 0


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("name", ["time-series", "spatial"])
def test_theta_is_stored_and_not_estimated_again(name, tmp_path, monkeypatch):
    model = fs.list_models()[name]
    ds = fs.search(trial_table(28), model=name, **model.trials[0] | {"lam": 1}).fs.extend(lam=0.5)
    expected = ds.fs.monitor("mdr", "score").compute()
    reopened = fs.open_archive(ds.fs.save(tmp_path / "a.nc", answer=False))
    monkeypatch.setattr(model, "pilot", lambda *_: 1 / 0)
    monkeypatch.setattr("fstensor.dataset.records._reproduced", {})
    xr.testing.assert_identical(reopened.fs.monitor("mdr", "score").compute(), expected)
