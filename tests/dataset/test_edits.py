"""After any xarray operation a method gives what a fresh search of that Dataset gives, or an InputError."""

import contextlib
import functools
import os
import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fstensor as fs
from tests.archive.studies import searched

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning", "ignore::FutureWarning")
N = 20


def fresh(y, x, weights, lam, family="box-cox", **simulation):
    ds = fs.search(y=y, X=x, weights=weights, lam=lam, family=family)
    return ds.fs.simulate(3, **simulation).fs.monitor("score")


@functools.cache
def study(seed=0, lam=(0, 0.5, 1), family="box-cox", fit_at=None):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=N)
    y = np.exp(2 + x + 0.1 * rng.normal(size=N))
    return fresh(y, x, rng.uniform(1, 2, N), lam, family, fit_at=fit_at)


def joined(dim, *parts):
    return xr.concat(parts, dim, data_vars="minimal", coords="minimal", compat="override", join="outer")


HARMLESS = {
    "chunk": lambda ds: ds.chunk(),
    "rechunk": lambda ds: ds.chunk(replicate=2, unit=7),
    "compute": lambda ds: ds.compute(),
    "persist": lambda ds: ds.persist(),
    "pickle": lambda ds: pickle.loads(pickle.dumps(ds)),
    "copy": lambda ds: ds.copy(deep=True),
    "transpose": lambda ds: ds.transpose(),
    "no encoding": lambda ds: ds.drop_encoding(),
    "late steps": lambda ds: ds.isel(m=slice(ds.sizes["m"] // 3, None)),
    "reversed steps": lambda ds: ds.isel(m=slice(None, None, -1)),
    "reversed lam": lambda ds: ds.reindex(lam=ds.lam.values[::-1]),
    "one lam": lambda ds: ds.isel(lam=0),
    "reversed replicates": lambda ds: ds.sortby("replicate", ascending=False),
    "split lam": lambda ds: joined("lam", ds.isel(lam=slice(1, None)), ds.isel(lam=[0])),
    "split replicates": lambda ds: joined("replicate", ds.isel(replicate=[2, 3]), ds.isel(replicate=[0, 1])),
    "units and back": lambda ds: ds.isel(unit=slice(None, None, -1)).sortby("row"),
    "rename response": lambda ds: ds.assign_coords(response=["mine"]),
    "own variable": lambda ds: ds.assign(origin=ds.y * 2).assign_attrs(note="mine"),
    "drop score": lambda ds: ds.drop_vars("score"),
    "times one": lambda ds: ds.assign(y=ds.y * 1),
}
RISKY = {
    **{
        f"other {name}": lambda ds, name=name: ds.assign({name: study(1)[name]})
        for name in ("y", "X", "weights", "events", "y_replicate")
    },
    "other data and record": lambda ds: ds.assign(study(1)[["y", "X", "weights", "events"]]),
    "other attributes": lambda ds: ds.assign(y=study(1).y).assign_attrs(study(1).attrs),
    "one cell": lambda ds: ds.assign(y=ds.y.where(ds.row != 3, 99)),
    "squared draws": lambda ds: ds.assign(y_replicate=ds.y_replicate.where(~ds.simulated, ds.y_replicate**2)),
    "family": lambda ds: ds.assign_attrs(family="yeo-johnson"),
    "unweighted": lambda ds: ds.assign_attrs(weighted=0),
    "power": lambda ds: ds.assign(power=ds.power + 0.25),
    "labels": lambda ds: ds.assign_coords(lam=ds.lam + 0.25),
    "power and labels": lambda ds: ds.assign(power=ds.power + 0.25).assign_coords(lam=ds.lam + 0.25),
    "join other data": lambda ds: joined("lam", ds, study(1, (2,))),
    "join other family": lambda ds: joined("lam", ds, study(0, (2,), "yeo-johnson")),
    "join same data": lambda ds: joined("lam", ds, study(0, (2,))),
    "join other draws": lambda ds: joined("replicate", ds.sel(replicate=[0]), study(1).sel(replicate=[1, 2])),
    "join everything": lambda ds: xr.concat([ds, study(0, (2,))], "lam", data_vars="all", join="outer"),
    "double": lambda ds: ds * 2,
    "round": lambda ds: ds.round(1),
    "single": lambda ds: ds.astype(np.float32),
    "where": lambda ds: ds.where(ds.lam < 1),
    "mean": lambda ds: ds.mean("replicate"),
    "largest": lambda ds: ds.assign(events=ds.events.max("lam")),
    "reindex lam": lambda ds: ds.reindex(lam=[0, 0.25]),
    "reindex replicate": lambda ds: ds.reindex(replicate=range(6)),
    "reindex m": lambda ds: ds.reindex(m=range(N + 2)),
    "nearest lam": lambda ds: ds.reindex(lam=[0.1], method="nearest"),
    **{f"roll {dim}": lambda ds, dim=dim: ds.roll({dim: 1}) for dim in ("lam", "replicate", "unit", "term")},
    "shift": lambda ds: ds.shift(replicate=1),
    "sort units": lambda ds: ds.sortby(ds.y.squeeze("response", drop=True)),
    "renumber rows": lambda ds: ds.isel(unit=slice(None, None, -1)).assign_coords(row=("unit", range(N))),
    "fewer units": lambda ds: ds.isel(unit=slice(1, None)),
    **{f"rename {name}": lambda ds, name=name: ds.rename({name: "k"}) for name in ("y", "m", "unit", "lam")},
    "expand": lambda ds: ds.expand_dims(case=2),
}


def _by_label(found, expected):
    expected = expected.sel({dim: found[dim].values for dim in ("lam", "m", "replicate")})
    np.testing.assert_allclose(found.transpose(*expected.dims), expected, rtol=1e-7, atol=1e-9)


def _same_monitor(ds, again):
    found = ds.fs.monitor("mdr").mdr.compute()
    _by_label(found, again().fs.monitor("mdr").mdr)


def _same_subsets(ds, again):
    for lam in np.ravel(ds.get("lam", 0)):
        found = ds.fs.subset(N // 2, lam=lam)
        assert set(ds.row.sel(unit=found).values) == set(again().fs.subset(N // 2, lam=lam))


def _same_refresh(ds, again):
    _by_label(ds.fs.simulate(2).fs.monitor("score").score.compute(), again().score)


@pytest.mark.slow
@settings(
    max_examples=int(os.environ.get("FSTENSOR_EFFORT", 1)) * 12,
    derandomize=True,
    deadline=None,
    database=None,
)
@given(st.lists(st.sampled_from([*HARMLESS, *HARMLESS, *RISKY]), min_size=2, max_size=4))
@example(["compute", "no encoding", "late steps"])
def test_random_operations(names):
    _check(names, [_same_monitor, _same_subsets, _same_refresh])


@pytest.mark.partly_slow(quick=8)
@pytest.mark.parametrize("name", [*HARMLESS, *RISKY])
def test_each_operation(name):
    _check([name], [_same_monitor, _same_subsets])


def _check(names, questions):
    ds = study()
    with dask.config.set(scheduler="synchronous"):
        for name in names:
            with contextlib.suppress(ValueError, KeyError, IndexError, AttributeError, TypeError):
                ds = (HARMLESS | RISKY)[name](ds)  # xarray itself refuses some sequences
        assert len(names) > 1 or ds is not study()

        @functools.cache
        def again():
            x = ds.X.transpose("unit", "term").values
            weights = ds.weights.values if ds.attrs["weighted"] else None
            return fresh(ds.y.values.ravel(), x, weights, np.unique(ds.lam), ds.attrs["family"])

        valid = set(names) <= {*HARMLESS} or names == ["join same data"]
        for ask in questions:
            with contextlib.nullcontext() if valid else contextlib.suppress(fs.InputError):
                ask(ds, again)


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize(
    ("name", "change", "named"),
    [
        ("poison", lambda ds: ds.assign(y=ds.y + 1, X=ds.X * 2), "'X' and 'y' have been changed"),
        ("poison", lambda ds: ds.assign_attrs(plain_power=0), "attribute 'plain_power'"),
        ("poison", lambda ds: ds.assign_attrs(model_options='{"a": 1}'), "attribute 'model_options'"),
        ("poison", lambda ds: ds.assign(search_power=ds.power * 0 + 1), "'search_power' has been changed"),
        ("poison", lambda ds: ds.assign_coords(lam=[1, 2]), "label 1 of 'lam'"),
        ("soil", lambda ds: ds.roll(lam=1), "label '1,1,0,-1,0' of 'lam'"),
        ("soil", lambda ds: ds.assign(y=ds.y.roll(response=1)), "'y' has been changed or reordered"),
        ("iris", lambda ds: ds.assign(unit_group=ds.unit_group.roll(unit=1)), "'unit_group'"),
        ("iris", lambda ds: ds.fs.monitor("posterior").assign(prior=ds.prior * [2, 0.5, 0.5]), "'prior'"),
        ("iris", lambda ds: ds.assign_attrs(covariance="separate"), "attribute 'covariance'"),
        ("iris", lambda ds: ds.assign_attrs(model="multivariate"), "attribute 'model'"),
    ],
)
def test_what_has_changed_is_named_also_after_saving(name, change, named, tmp_path):
    edited = change(searched(name))
    for ds in (edited, fs.open_archive(edited.fs.save(tmp_path / "a.nc"))):
        with pytest.raises(fs.InputError, match=named):
            ds.fs.history()


def test_an_edit_in_place_is_seen():
    ds = searched("wool")
    ds.fs.history()
    ds.y.values[3] = 5
    with pytest.raises(fs.InputError, match="'y' has been changed"):
        ds.fs.history()


def test_labels_are_the_users_to_change():
    ds = searched("poison")
    renamed = ds.assign_coords(lam=["reciprocal", "log"], unit=[f"u{i}" for i in ds.unit.values])
    pd.testing.assert_series_equal(renamed.fs.history(lam="log").m, ds.fs.history(lam=0).m)


def test_a_label_may_be_dropped_but_the_steps_keep_their_name():
    bare = study().sel(lam=0, drop=True)
    xr.testing.assert_equal(bare.fs.envelope("mdr"), study().fs.envelope("mdr").sel(lam=0, drop=True))
    with pytest.raises(fs.InputError, match="renamed 'size'"):
        study().rename(m="size").fs.pvalue("score")


def test_replicates_of_one_null_can_be_joined_and_no_others():
    ds, draws = study(), {"replicate": slice(1, None)}
    more = ds.fs.simulate(4, seed=1).isel(draws)
    highest = np.fmax(ds.fs.envelope("score", q=1), more.fs.envelope("score", q=1))
    xr.testing.assert_equal(joined("replicate", ds, more).fs.envelope("score", q=1), highest)
    for other in (study(fit_at=15), study(1), study(family="yeo-johnson")):
        for method in ("envelope", "pvalue"):
            with pytest.raises(fs.InputError, match="do not belong together"):
                getattr(joined("replicate", ds, other.isel(draws)).fs, method)("score")
    each_its_own = joined("lam", ds, study(0, (2,), fit_at=15)).fs.envelope("mdr")
    xr.testing.assert_equal(each_its_own.sel(lam=[2]), study(0, (2,), fit_at=15).fs.envelope("mdr"))


def test_results_of_other_data_get_no_envelope():
    with pytest.raises(fs.InputError, match="'y' has been changed"):
        study().assign(y=study(1).y).fs.envelope("score")
