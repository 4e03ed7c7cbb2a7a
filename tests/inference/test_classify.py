import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from tests.datasets import search


@pytest.mark.parametrize("options", [{}, {"covariance": "separate"}, {"lam": [0, 0.5, 1, 0.5]}])
def test_known_units_get_the_monitored_posteriors(options):
    ds = search("iris", **options).fs.monitor("posterior")
    new = fs.load_example("iris").loc[[134, 3, 71]].iloc[:, ::-1]
    expected = ds.posterior.sel(unit=[134, 3, 71], replicate=0)
    np.testing.assert_allclose(ds.fs.classify(new), expected, atol=1e-12)


def test_from_a_reopened_archive(tmp_path):
    ds = search("iris")
    new = {"sepal_length": [6.0], "sepal_width": [2.8], "petal_length": [4.9], "petal_width": [1.6]}
    found = fs.open_archive(ds.fs.save(tmp_path / "iris.nc")).fs.classify(new)
    xr.testing.assert_allclose(found, ds.fs.classify(new))
    assert 0.2 < found.sel(m=150, group="versicolor").item() < 0.8


def test_a_zero_needs_no_logarithm_unless_the_response_is_transformed():
    new = fs.load_example("iris").head(1).assign(petal_width=0.0)
    assert search("iris").fs.classify(new).sel(m=150, group="setosa").item() == pytest.approx(1)
    with pytest.raises(fs.InputError, match="petal_width"):
        search("iris", lam=0).fs.classify(new)


def test_it_needs_groups():
    with pytest.raises(fs.InputError, match="groups="):
        search("soil").fs.classify(fs.load_example("soil"))
