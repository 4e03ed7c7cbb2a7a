"""New units to classify are accepted in every form, and matched to the responses by name."""

import numpy as np
import polars as pl
import pytest

import fstensor as fs

IRIS = fs.load_example("iris")
UNIT = IRIS.loc[[71]].drop(columns="species")


@pytest.fixture(scope="module")
def ds():
    return fs.search(IRIS, groups="species")


@pytest.mark.parametrize(
    "form",
    [
        IRIS.loc[[71]].iloc[:, ::-1],
        IRIS.loc[71],
        UNIT.rename(columns=str.upper),
        UNIT.to_numpy(),
        UNIT.to_numpy()[0],
        UNIT.iloc[0].to_dict(),
        pl.from_pandas(UNIT),
    ],
    ids=["reversed", "Series", "upper case", "matrix", "vector", "scalars", "Polars"],
)
def test_forms_of_one_unit(ds, form):
    np.testing.assert_array_equal(ds.fs.classify(form).values, ds.fs.classify(UNIT).values)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (UNIT.drop(columns="petal_width"), "no column 'petal_width'"),
        (UNIT.assign(petal_width=np.nan), "'petal_width' in row 71"),
        (np.ones(3), "3 values for each unit"),
        (UNIT.iloc[:0], "no rows"),
    ],
)
def test_refusals(ds, form, message):
    with pytest.raises(fs.InputError, match=message):
        ds.fs.classify(form)
