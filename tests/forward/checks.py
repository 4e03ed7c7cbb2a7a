"""Reading a Dataset's first search, and comparing it with the reference."""

import numpy as np

REGRESSION = ("score", "fit", "residual", "leverage", "cook", "mdr")
DISTANCES = ("distance", "distance_limits")
DISCRIMINANT = (*DISTANCES, "posterior", "covariance_test")


def computed(ds, *monitors, replicate=0, **options):
    """`in_subset` and the monitors' outputs for the first λ, as arrays with the steps first."""
    monitored = ds.fs.monitor(*monitors, **options) if monitors else ds
    names = ["in_subset", *(name for name in monitored.data_vars if name not in ds)]
    one = monitored[names].isel(lam=0).sel(replicate=replicate).compute(scheduler="synchronous")
    return {name: one[name].transpose("m", ...).values for name in names}


def as_subsets(in_subset):
    return {int(subset.sum()): subset for subset in in_subset}


def assert_same_subsets(in_subset, expected):
    assert in_subset.sum(axis=1).tolist() == list(expected)
    for found, (m, subset) in zip(in_subset, expected.items(), strict=True):
        assert np.array_equal(found, subset), f"at m = {m}, units {np.flatnonzero(found != subset)} differ"


def assert_close(found, expected, name="", tolerance=1e-7, floor=1.0):
    """Equal within `tolerance` × (floor + |expected|), NaN in the same places, and not NaN throughout."""
    assert np.isfinite(expected).any(), f"{name} is nowhere defined"
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * floor, err_msg=name)


def assert_all_close(found, expected, steps=slice(None), tolerance=1e-7):
    for name, values in expected.items():
        assert_close(found[name][steps], values[steps], name, tolerance, floor=1e-12 if name == "s2" else 1.0)


def departures(in_subset):
    """How many units leave at each step."""
    return (in_subset[:-1] & ~in_subset[1:]).sum(axis=1)
