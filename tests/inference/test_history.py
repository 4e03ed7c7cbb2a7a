import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from tests.datasets import search


@pytest.fixture(scope="module")
def ds():
    return search("poison_modified").fs.monitor("score")


def test_the_history_replays_to_the_subsets(ds):
    history, held = ds.fs.history(lam=1), set()
    assert history.columns.tolist() == ["lam", "m", "unit", "event"]
    assert (history.event == "leave").any()
    member = ds.in_subset.sel(lam=1, replicate=0).compute()
    for m, moves in history.groupby("m"):
        held = (held - set(moves.unit[moves.event == "leave"])) | set(moves.unit[moves.event == "join"])
        assert held == set(ds.unit.values[member.sel(m=m)]) == set(ds.fs.subset(m, lam=1))
    last_joins = history[history.event == "join"].groupby("unit").m.max()
    assert last_joins.tolist() == ds.entry_step.sel(lam=1, replicate=0).values.tolist()


def test_last_counts_steps_for_every_lam(ds):
    history = ds.fs.history(last=2)
    assert history.lam.tolist() == np.repeat(ds.lam.values, 2).tolist()
    assert set(history.m) == {47, 48}


def test_a_subset_restarts_the_search(ds):
    again = search("poison_modified", lam=0, start=ds.fs.subset(20, lam=0)).fs.monitor("score")
    xr.testing.assert_allclose(again.score, ds.score.sel(lam=[0], m=slice(20, None)))


def test_jumps_name_the_units_that_caused_them(ds):
    jumps = ds.fs.jumps("score", top=4, lam=-1)
    assert sorted(unit for units in jumps.units for unit in units) == [6, 9, 10, 11]
    assert jumps.change.abs().is_monotonic_decreasing
    assert jumps.change.sum() == pytest.approx(22.0802 - 1.156, abs=1e-3)


def test_jumps_of_a_monitor_with_its_own_dimension(ds):
    jump = ds.fs.jumps("coef", top=1, lam=1).iloc[0]
    before, after = (
        ds.fs.monitor("fit").coef.sel(lam=1, term=jump.term, m=[jump.m - 1, jump.m], replicate=0).values
    )
    assert jump.change == pytest.approx(after - before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: ds.fs.subset(20), "Choose one of"),
        (lambda ds: ds.fs.subset(3, lam=0), "runs from 6 to 48"),
        (lambda ds: ds.fs.history(lam=0.25), "has no λ = 0.25"),
        (lambda ds: ds.fs.history(replicate=1), "replicate 1"),
        (lambda ds: ds.fs.jumps("scroe"), "Did you mean 'score'"),
        (lambda ds: ds.fs.jumps("X"), "not a number monitored"),
    ],
)
def test_bad_questions(ds, call, message):
    with pytest.raises(fs.InputError, match=message):
        call(ds)
