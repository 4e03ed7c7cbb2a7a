"""The table's own columns come back by name."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fstensor as fs

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")
V1 = Path(__file__).parents[1] / "archive/fixtures/v1"


def _assert_holds(found, expected):
    assert found.columns.tolist() == expected.columns.tolist()
    assert found.index.tolist() == expected.index.tolist()
    assert found.astype(object).to_numpy().tolist() == expected.astype(object).to_numpy().tolist()


def test_every_kind_of_column(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "unused": 1.0,
            "km/h": rng.uniform(1, 2, 40),
            "y": rng.uniform(1, 2, 40),
            "dose": np.arange(40) % 3 * 0.5,
            "size": pd.Categorical(["small", "large"] * 20, ["small", "large"], ordered=True),
            "when": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(40) ** 2, "D"),
            "flag": np.arange(40) % 5 == 0,
            "z": rng.uniform(1, 2, 40),
            "w": rng.uniform(1, 2, 40),
        },
        index=[f"r{i}" for i in range(40)],
    )
    data.loc["r3", "z"] = np.nan
    formula = "log(y) ~ `km/h` + I(`km/h`**2) + C(dose) + size + when + flag + log(z)"
    ds = fs.search(data, formula, lam=1, weights="w", missing="drop")
    expected = data.drop(columns="unused", index="r3")
    for one in (ds, fs.open_archive(ds.fs.save(tmp_path / "a.nc"))):
        _assert_holds(one.fs.table(), expected)
        assert one.fs.table()["size"].dtype == data["size"].dtype
    _assert_holds(ds.sel(lam=1, unit=["r7", "r2"]).fs.table(), expected.loc[["r7", "r2"]])
    _assert_holds(ds.sel(unit="r7").fs.table(), expected.loc[["r7"]])


def test_arrays():
    y, x = np.random.default_rng(0).uniform(1, 2, (2, 20))
    np.testing.assert_array_equal(fs.search(y=y, X=x).fs.table(), np.column_stack([y, x]))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("poison_modified", {"formula": "time ~ poison + treatment"}),
        ("soil", {}),
        ("iris", {"groups": "species"}),
    ],
)
def test_the_examples_also_from_format_1(name, options):
    data = fs.load_example(name)
    for ds in (fs.search(data, **options), fs.open_archive(V1 / f"{name}.nc")):
        _assert_holds(ds.fs.table().sort_index(axis=1), data.sort_index(axis=1))
