"""Thirty questions, each answered by ordinary xarray or pandas, of a fresh search and of its archive.

The answers are published values, or come from the table, from NumPy, or from the record by another method.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import fstensor as fs

POISON = fs.load_example("poison_modified").assign(cage=lambda table: [f"c{i % 3}" for i in range(48)])
ADDITIVE = "time ~ poison + treatment"
CHANGED = [6, 9, 10, 11]


@pytest.fixture(scope="module", params=["fresh", "reopened"])
def given(request, tmp_path_factory):
    ds = fs.search(POISON, ADDITIVE, carry="cage").fs.monitor("score", "mdr", "params", "residual", "fit")
    plain = fs.search(POISON, ADDITIVE, lam=-1).fs.monitor("score")
    datasets = {
        "ds": ds,
        "full": fs.search(POISON, "time ~ poison * treatment").fs.monitor("score"),
        "study": plain.fs.simulate(40, fit_at=44),
        "iris": fs.search(fs.load_example("iris"), groups="species").fs.monitor("posterior"),
    }
    if request.param == "reopened":
        folder = tmp_path_factory.mktemp("questions")
        datasets = {name: fs.open_archive(one.fs.save(folder / name)) for name, one in datasets.items()}
    return SimpleNamespace(**datasets)


@pytest.fixture
def ds(given):
    return given.ds


@pytest.fixture
def one(given):
    """The search of the reciprocal."""
    return given.ds.sel(lam=-1, replicate=0)


def last_joins(ds, lam=-1):
    """Each unit's entry step, from the history."""
    return ds.fs.history(lam=lam).query("event == 'join'").groupby("unit").m.max()


def least_squares(units):
    """The coefficients and residuals of the reciprocal, on the scale (y^λ − 1)/λ."""
    X = pd.get_dummies(POISON[["poison", "treatment"]], drop_first=True, dtype=float)
    X.insert(0, "constant", 1.0)
    z = 1 - 1 / POISON.time
    coef = np.linalg.lstsq(X.loc[units], z.loc[units])[0]
    return coef, z - X @ coef


# The units


def test_which_units_are_outside_at_a_step(one):
    assert one.unit[~one.in_subset.sel(m=44)].values.tolist() == CHANGED


def test_which_units_join_after_a_step(one):
    assert one.unit.where(one.entry_step > 44, drop=True).values.tolist() == CHANGED
    assert one.query(unit="entry_step > 44").unit.values.tolist() == CHANGED


def test_in_what_order_do_the_last_units_join(one):
    assert one.unit.sortby(one.entry_step)[-4:].values.tolist() == [6, 9, 10, 11]


def test_which_units_start_the_search(ds, one):
    assert one.unit[one.in_subset.isel(m=0)].values.tolist() == ds.fs.subset(6, lam=-1).tolist()


def test_which_units_ever_left(ds):
    left = (ds.in_subset.astype(int).diff("m") < 0).any(["lam", "m", "replicate"])
    expected = sorted(set(ds.fs.history().query("event == 'leave'").unit))
    assert expected and ds.unit[left].values.tolist() == expected


def test_when_does_a_unit_join_under_each_power(ds):
    expected = [last_joins(ds, lam)[11] for lam in ds.lam.values]
    assert ds.entry_step.sel(unit=11, replicate=0).values.tolist() == expected


def test_which_unit_is_last_under_each_power(ds):
    last = ds.entry_step.sel(replicate=0).idxmax("unit")
    assert last.values.tolist() == ds.fs.history(last=1).unit.tolist()


def test_which_units_are_late_under_both_negative_powers(ds):
    late = (ds.entry_step.sel(lam=slice(-1, -0.5), replicate=0) > 44).all("lam")
    assert ds.unit[late].values.tolist() == CHANGED


def test_for_how_many_steps_is_each_unit_fitted(one):
    assert one.in_subset.sum("m").sel(unit=CHANGED).values.tolist() == [4, 3, 2, 1]


def test_how_alike_are_the_orders_under_two_powers(ds):
    by_lam = ds.fs.by_unit().pivot(index="unit", columns="lam", values="entry_step")
    expected = stats.spearmanr(last_joins(ds, -1), last_joins(ds, 1)).statistic
    assert by_lam.corr("spearman").loc[-1, 1] == pytest.approx(expected)


# The table's columns


def test_the_mean_entry_step_of_each_treatment(ds, one):
    expected = last_joins(ds).groupby(POISON.treatment).mean()
    assert one.entry_step.groupby("treatment").mean().to_series().to_dict() == expected.to_dict()


def test_how_many_of_each_poison_are_in_the_subset(one):
    assert one.in_subset.sel(m=44).groupby("poison").sum().values.tolist() == [16, 15, 13]


def test_the_rows_of_the_last_units(ds):
    rows = ds.fs.by_unit().query("lam == -1 and entry_step > 44").set_index("unit")
    assert rows[list(POISON)].to_numpy().tolist() == POISON.loc[CHANGED].to_numpy().tolist()


def test_which_cages_hold_the_outliers(ds):
    counts = ds.fs.outliers().outlier.sel(lam=-1).groupby("cage").sum()
    assert counts.to_series().to_dict() == POISON.cage[CHANGED].value_counts().to_dict()


def test_when_is_each_cell_of_the_design_complete(ds, one):
    expected = last_joins(ds).groupby([POISON.poison, POISON.treatment]).max().unstack()
    assert_allclose(one.entry_step.groupby(["poison", "treatment"]).max(), expected)


def test_when_do_the_shortest_times_join(ds, one):
    shortest = one.entry_step.where(one.time < 0.2, drop=True)
    assert shortest.to_series().to_dict() == last_joins(ds)[POISON.time < 0.2].to_dict() != {}


# The monitors


def test_the_score_of_each_power_on_all_the_data(ds):
    assert_allclose(ds.score.sel(m=48, replicate=0), [22.08, 10.01, 2.87, -2.29, -8.41], atol=0.005)


def test_when_does_the_score_leave_its_band_for_good(one):
    assert one.m.where(abs(one.score) < 2.58).max() + 1 == 45


def test_which_powers_are_accepted_at_a_step(ds):
    assert ds.fs.by_step().query("m == 44 and abs(score) < 2.58").lam.tolist() == [-1, -0.5, 0.5]


def test_which_unit_moves_the_score_most(ds):
    steps = ds.fs.by_step().query("lam == -1 and m > 20")
    assert steps.unit[steps.score.diff().abs().idxmax()] == 9


def test_where_does_the_deletion_residual_first_pass_its_envelope(one):
    above = one.mdr > one.fs.envelope("mdr", 0.9999).squeeze("quantile")
    assert above.sel(m=slice(24, None)).idxmax("m") == 44


def test_how_far_do_the_outliers_move_each_coefficient(one):
    expected = least_squares(POISON.index)[0] - least_squares(POISON.index.drop(CHANGED))[0]
    assert_allclose(one.params.sel(m=48) - one.params.sel(m=44), expected)


def test_which_residuals_are_largest_before_the_outliers_join(one):
    expected = least_squares(POISON.index.drop(CHANGED))[1].abs().nlargest(5).index
    assert abs(one.residual.sel(m=44)).to_series().nlargest(5).index.tolist() == expected.tolist()


def test_how_well_does_the_bulk_fit(ds):
    bulk = POISON.index.drop(CHANGED)
    expected = 1 - least_squares(bulk)[1][bulk].var() / (1 / POISON.time[bulk]).var()
    assert ds.fs.by_step().set_index(["lam", "m"]).r2[-1, 44] == pytest.approx(expected)


def test_which_flowers_are_misclassified(given):
    best = given.iris.posterior.sel(m=150).squeeze().idxmax("group").compute()
    assert best.unit[best != best.species].values.tolist() == [71, 84, 134]  # as by Fisher's rule


# Several searches


def test_does_the_interaction_change_the_test_of_the_power(given):
    both = fs.compare({"additive": given.ds, "full": given.full})
    expected = [one.score.sel(lam=-1, m=44).values.item() for one in (given.ds, given.full)]
    assert both.score.sel(lam=-1, m=44, replicate=0).values.tolist() == expected


def test_which_units_are_late_under_both_formulas(given):
    both = fs.compare({"additive": given.ds, "full": given.full}).sel(lam=-1, replicate=0)
    expected = [unit for unit in CHANGED if last_joins(given.full)[unit] > 44]
    assert expected and both.unit[(both.entry_step > 44).all("search")].values.tolist() == expected


def test_what_is_the_score_between_two_powers(ds):
    scores = ds.fs.extend(lam=-0.75).score.sel(lam=slice(-1, -0.5), m=48, replicate=0)
    expected = fs.search(POISON, ADDITIVE, lam=[-1, -0.75, -0.5]).fs.monitor("score").score
    xr.testing.assert_allclose(scores, expected.sel(m=48, replicate=0))


# A study


def test_what_share_of_replicates_is_as_extreme_as_the_data(given):
    size = abs(given.study.score.sel(lam=-1, m=[44, 48]))
    share = (size.sel(replicate=size.simulated) >= size.sel(replicate=0)).mean("replicate").values
    assert share[0] > 0.1 and share[1] == 0


def test_how_often_does_each_unit_come_last(given):
    counts = given.study.fs.by_step(replicate=slice(1, None)).query("m == 48").unit.value_counts()
    last = (given.study.entry_step.sel(lam=-1, replicate=slice(1, None)) == 48).sum("replicate").to_series()
    assert counts.sum() == 40 and counts.to_dict() == last[last > 0].to_dict()
