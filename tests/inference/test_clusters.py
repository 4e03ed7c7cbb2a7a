"""`ds.fs.clusters()`: the published groups, planted ones, and awkward tables."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import fstensor as fs
from tests.datasets import shared

ODD_FORGERIES = [100 + unit for unit in (11, 16, 38, 48, 60, 61, 62, 67, 68, 71, 80, 82, 87, 92, 94)]
STARTS = 30


def clusters(*data, **options):
    return fs.search(*data, **options).fs.clusters(STARTS)


def two_groups(n=100, gap=7.0):
    """60% of the units in the first."""
    truth = (np.arange(n) % 5 > 2).astype(int)
    y = np.random.default_rng(0).normal(size=(n, 2)) + gap * truth[:, None]
    return pd.DataFrame(y, columns=["a", "b"]), truth


def two_lines(n=150):
    rng = np.random.default_rng(1)
    truth = (np.arange(n) % 3 == 0).astype(int)
    x = rng.uniform(0, 10, n)
    return pd.DataFrame({"x": x, "y": np.where(truth, 30 - x, 15 + 2 * x) + rng.normal(0, 0.4, n)}), truth


@pytest.fixture(scope="module")
def planted():
    """Two groups, and one outlier in the first row."""
    table, truth = two_groups()
    table.loc[0] = 30.0, -30.0
    truth[0] = -1
    ds = fs.search(table)
    return table, truth, ds, ds.fs.clusters(STARTS)


def test_the_banknotes_part_into_genuine_forged_and_odd():
    labels = clusters(shared("banknotes")).labels
    assert (labels.loc[:100] == 0).sum() >= 96
    assert not labels[ODD_FORGERIES].isin([0, 1]).any()
    assert (labels.loc[101:].drop(ODD_FORGERIES) == 1).all()


def test_the_geyser_has_three_clusters_without_its_short_pairs():
    geyser = shared("geyser")
    found = clusters(geyser)
    assert len(found.table) == 3 and found.table["size"].between(80, 90).all()
    assert found.labels[geyser.max(axis=1) < 2.6].tolist() == [-1] * 6


def test_sixty_and_eighty_are_found_but_for_one_remote_unit():
    assert clusters(shared("sixty_eighty")).labels.drop(57).tolist() == [0] * 79 + [1] * 60


def test_the_heads_are_one_cluster():
    assert (clusters(shared("heads")).labels == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["banknotes", "geyser", "sixty_eighty", "heads"])
def test_seeds_row_order_and_units_do_not_move_the_partition(name):
    table = shared(name)
    labels = fs.search(table).fs.clusters().labels
    for seed in range(1, 10):
        factors = 10 ** np.random.default_rng(seed).uniform(-3, 3, table.shape[1])
        again = fs.search(table.sample(frac=1, random_state=seed) * factors).fs.clusters(seed=seed)
        pd.testing.assert_series_equal(again.labels.sort_index(), labels, check_index_type=False)


def test_groups_that_overlap_are_parted():
    iris = fs.load_example("iris")
    assert adjusted_rand_score(iris.species, clusters(iris.drop(columns="species")).labels) > 0.9


def test_the_result_describes_each_cluster(planted):
    table, truth, _, found = planted
    assert found.labels.tolist() == truth.tolist()
    members = table[truth >= 0].groupby(truth[truth >= 0])
    assert found.table["size"].tolist() == [59, 40]
    np.testing.assert_allclose(found.table[["a", "b"]], members.mean(), atol=1e-6)
    np.testing.assert_allclose(found.table[["sd(a)", "sd(b)"]], members.std(), atol=1e-6)
    np.testing.assert_allclose(found.probabilities.sum(axis=1), 1)
    assert found.probabilities.idxmax(axis=1)[1:].tolist() == truth[1:].tolist()
    assert "2 clusters, of 59 and 40 units" in str(found) and "in no cluster: unit 0" in str(found)


def test_new_rows_get_their_cluster(planted):
    table, truth, _, found = planted
    found = pickle.loads(pickle.dumps(found))
    assert found.predict(table).tolist() == truth.tolist()
    new = pd.DataFrame({"b": [7.0, 0.0, 1e300, np.nan], "a": [7.0, 0.0, 0.0, 1.0]}, list("wxyz"))
    with pytest.warns(fs.FstensorWarning, match="no result for 1 of the 4 rows"):
        assert found.predict(new).to_dict() == {"w": 1, "x": 0, "y": -1, "z": None}


def test_a_slice_and_an_archive_give_the_same(planted, tmp_path):
    _, _, ds, found = planted
    with fs.open_archive(ds.fs.save(tmp_path / "two.nc", answer=False)) as reopened:
        again = reopened.isel(lam=0, m=slice(50, 60), replicate=0).fs.clusters(STARTS)
    pd.testing.assert_frame_equal(again.table, found.table)
    assert again.predict({"a": [7.0], "b": [7.0]}).tolist() == [1]


def test_lines_that_cross_are_clusters_at_the_best_power():
    table, truth = two_lines()
    found = clusters(table.assign(y=np.exp(table.y / 10)), "y ~ x", lam=[0, 1])
    assert found.lam == 0
    assert (found.labels == truth).mean() > 0.94
    known = [np.polyfit(part.x, part.y / 10, 1) for _, part in table.groupby(truth)]
    np.testing.assert_allclose(found.table[["x", "Intercept"]], known, atol=0.005)


def test_weights_scale_the_errors():
    rng = np.random.default_rng(2)
    table, truth = two_lines()
    table["w"] = 10 ** rng.uniform(-1, 2, len(table))
    table["y"] = table.x + 20 * truth + rng.normal(size=len(table)) / np.sqrt(table.w)
    found = clusters(table, "y ~ x", lam=1, weights="w")
    assert found.labels.tolist() == found.predict(table).tolist() == truth.tolist()
    np.testing.assert_allclose(found.table["sd(y)"], 1, atol=0.2)


def test_with_a_factor_the_lines_are_parted_at_each_level():
    table, truth = two_groups(gap=20)
    table["f"] = np.tile(["left", "right"], 50)
    found = clusters(table, "a ~ f", lam=1)
    for level in ("left", "right"):
        assert adjusted_rand_score(truth[table.f == level], found.labels[table.f == level]) == 1
    assert "each level of a factor" in str(found)


POPULATIONS = {
    "rounded": lambda rng: rng.normal(size=(200, 2)).round(),
    "lognormal": lambda rng: rng.lognormal(size=(200, 2)),
    "t": lambda rng: rng.normal(size=(200, 2)) / np.sqrt(rng.chisquare(5, (200, 1)) / 5),
    "uniform": lambda rng: rng.random((200, 2)),
    "with a 0/1 column": lambda rng: np.column_stack([rng.normal(size=(200, 2)), rng.random(200) < 0.2]),
    "15 responses of 40 units": lambda rng: rng.normal(size=(40, 15)),
    "with a floor": lambda rng: rng.normal(size=(200, 2)).clip(-0.5),
    "one row 40 times": lambda rng: rng.normal(size=(160, 2)).repeat([41] + [1] * 159, axis=0),
}


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize("population", POPULATIONS)
def test_one_population_is_one_cluster(population):
    found = clusters(y=POPULATIONS[population](np.random.default_rng(3)))
    assert len(found.table) == 1 and (found.labels == 0).mean() > 0.95


def test_copies_of_rows_change_nothing():
    y = np.random.default_rng(3).normal(size=(12, 2))
    assert clusters(y=y.repeat(10, axis=0)).labels.tolist() == clusters(y=y).labels.repeat(10).tolist()


AWKWARD = {
    "one is constant in a column": lambda y, truth: np.column_stack([y, truth * y[:, 0] ** 2]),
    "one is tiny": lambda y, truth: np.where(truth[:, None], 7 + y / 1e4, y),
    "far apart": lambda y, truth: y + 1e6 * truth[:, None],
    "rounded": lambda y, truth: y.round(),
}


@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize("change", AWKWARD)
def test_awkward_groups_are_found(change):
    table, truth = two_groups()
    assert (clusters(y=AWKWARD[change](table.to_numpy(), truth)).labels == truth).mean() >= 0.98


def test_noise_and_a_gross_error_are_in_no_cluster():
    table, truth = two_groups(200)
    noise = np.random.default_rng(4).uniform(-10, 17, (20, 2))
    noise[0, 0] = 1e9
    labels = clusters(y=np.vstack([table, noise])).labels.to_numpy()
    assert (labels[:200] == truth).mean() >= 0.99
    assert labels[200] == -1 and (labels[200:] == -1).sum() >= 15


@pytest.mark.slow
def test_a_large_table_is_thinned():
    table, truth = two_groups(6000)
    found = clusters(table)
    assert (found.labels == truth).mean() > 0.999 and "sample of 2,000 units" in str(found)


@pytest.mark.parametrize(
    ("search", "message"),
    [
        (lambda table: fs.search(table[:9]), "9 units are too few"),
        (
            lambda table: fs.search(pd.concat([table[:4]] * 30, ignore_index=True)),
            "4 distinct rows are too few",
        ),
        (lambda table: fs.search(table, groups=np.arange(100) % 2), "search without groups="),
        (lambda table: fs.search(table.abs().round(), "a ~ b", model="poisson"), "this search is poisson"),
        (lambda table: fs.search(table).isel(unit=slice(50)), "sliced along 'unit'"),
        (lambda table: fs.search(table).fs.simulate(2).sel(replicate=1), "the observed data"),
    ],
)
def test_what_cannot_be_clustered_says_why(search, message):
    ds = search(two_groups()[0])
    with pytest.raises(fs.InputError, match=message):
        ds.fs.clusters()


def test_several_populations_advise_it():
    table, _ = two_groups(gap=12)
    assert "try ds.fs.clusters()" in str(fs.search(table).fs.recommend())
