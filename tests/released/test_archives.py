"""An archive of every model, written by release 0.2, opens whole and gives the values that it gave then."""

import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from tests.released import programs
from tests.released.programs import FIXTURES, SEARCHES, assert_as_released

# The digest of a script's model is of its bytecode, which differs between versions of Python.
pytestmark = pytest.mark.filterwarnings("ignore:The code of the model")


def opened(name):
    return fs.open_archive(FIXTURES / f"{name}.nc")


def results(ds):
    """The responses, the records and the monitors' values of all replicates, in the later steps."""
    monitored = [name for name, variable in ds.data_vars.items() if "monitor" in variable.attrs]
    late = ds.sel(m=slice(24, None))
    return {name: late[name].values for name in [*monitored, "y_replicate", "in_subset"]}


@pytest.mark.partly_slow(quick=5)
@pytest.mark.parametrize("name", SEARCHES)
def test_it_opens_whole(name):
    ds = opened(name)
    with xr.open_dataset(FIXTURES / f"{name}.nc") as plain:
        for key, stored in plain.variables.items():
            np.testing.assert_array_equal(ds[key], stored, err_msg=key)
        assert set(ds.attrs) >= set(plain.attrs)


@pytest.mark.partly_slow(quick=4)
@pytest.mark.parametrize("name", SEARCHES)
def test_it_gives_the_same_subsets_fit_and_predictions(name):
    assert_as_released(programs.answers(opened(name)), programs.expected(name))


@pytest.mark.partly_slow(quick=4)
@pytest.mark.parametrize("name", SEARCHES)
def test_its_statistics_are_computed_again_from_its_records(name):
    ds = opened(name)
    bare = ds.drop_vars([key for key, variable in ds.data_vars.items() if "monitor" in variable.attrs])
    again, stored = results(bare.fs.monitor(*SEARCHES[name][1])), results(ds)
    assert_as_released({key: again[key] for key in stored}, stored)


@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize("name", SEARCHES)
def test_the_program_that_wrote_it_gives_the_same_study(name):
    again, stored = results(programs.study_as_released(name)), results(opened(name))
    assert_as_released({key: again[key] for key in stored}, stored)


def test_a_plugins_review_has_the_last_word():
    ds = opened("fast-form")
    answer = ds.fs.recommend()
    assert 23 in answer.outliers and 7 not in answer.outliers
    assert "pardoned" in answer.findings
    assert "Remote, but vouched for: 7." in " ".join(str(answer).split())
    assert "never outliers" in " ".join(str(ds.fs.fit().summary()).split())
