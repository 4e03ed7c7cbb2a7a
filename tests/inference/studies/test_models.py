"""Studies go through the contract, so each installed model has them."""

import pytest
import xarray as xr

import fstensor as fs
from fstensor.cli.compile import trial_table

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")
MODELS = {name: model for name, model in fs.list_models().items() if model.trials and model.can("null")}


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("name", MODELS)
def test_a_study_grows_and_is_queried(name, tmp_path):
    model = MODELS[name]
    lam = list(model.named_lam)[:2] or [0, 0.5]
    arguments = {"data": trial_table(28), "model": name, **model.trials[0]}
    if (v := fs.search(**arguments).sizes["response"]) > 1:
        lam = [[one] * v for one in lam]
    few, many = (
        fs.search(**arguments | {"lam": some}).fs.monitor("distance_limits") for some in (lam[:1], lam)
    )
    saved = fs.open_archive(few.fs.simulate(2, true_lam=lam[1]).fs.save(tmp_path / "study.nc"))
    grown = saved.fs.extend(2, lam=lam[1:]).compute()
    xr.testing.assert_identical(grown, many.fs.simulate(4, true_lam=lam[1]).compute())
    rate = grown.fs.rejection_rate("min_distance", many.fs.simulate(9, seed=1), level=0.5)
    assert rate.overall.notnull().all()
    found = grown.fs.outliers(replicate=[0, 3])
    for replicate in (0, 3):
        assert (
            found.outlier.sel(replicate=replicate) == grown.fs.outliers(replicate=replicate).outlier
        ).all()
