"""Bringing a Dataset of an earlier format up to date, in memory and one version at a time.

To change the format, as is needed when methods come to require a new variable or attribute:

1. Raise `FORMAT_VERSION` in dataset/schema.py.
2. Keep the code that reads each older version, and add a step here. Saving again writes the new format.
3. Add archives of the new version under tests/archive/fixtures/. Those already there are never rewritten.
"""

import contextlib
from collections.abc import Callable

import xarray as xr

from fstensor.dataset.edits import with_checksums
from fstensor.dataset.schema import FORMAT_ATTR, FORMAT_VERSION, SCHEMA, State
from fstensor.dataset.table import with_labels
from fstensor.errors import InputError


def migrated(ds: xr.Dataset) -> xr.Dataset:
    for version in range(int(ds.attrs[FORMAT_ATTR]), FORMAT_VERSION):
        ds = _FROM[version](ds).assign_attrs({FORMAT_ATTR: version + 1})
    return ds


def _from_1(ds: xr.Dataset) -> xr.Dataset:
    """It was searched on the printed formula, y**λ − 1, which matters only where there is no constant."""
    implied = {"weighted": 0, "model_columns": "[]", "model_options": "{}", "aliased_terms": "[]"}
    ds = ds.assign_attrs(implied | {"model_package": "fstensor", "plain_power": 0} | ds.attrs)
    with contextlib.suppress(InputError):  # a slice that lacks what would be checked goes unchecked
        if State(ds).problem.design.has_constant:
            ds = ds.assign_attrs(plain_power=1)
        ds = with_checksums(ds)
    return ds


def _from_2(ds: xr.Dataset) -> xr.Dataset:
    """It said of every replicate, a power study's too, that it was simulated under the null."""
    if "simulated" in ds.variables and ds.attrs.keys() & {"simulation_true_lam", "simulation_errors"}:
        ds["simulated"].attrs["long_name"] = SCHEMA["simulated"][1]
    return with_labels(ds)


_FROM: dict[int, Callable[[xr.Dataset], xr.Dataset]] = {1: _from_1, 2: _from_2}
