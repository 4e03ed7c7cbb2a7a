"""`fs.check_model`: the checks that every model should pass, ours and others'."""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr

from fstensor.archive.open import open_archive
from fstensor.dataset.records import one_block
from fstensor.dataset.schema import State
from fstensor.dataset.search import search
from fstensor.errors import FstensorWarning, InputError
from fstensor.plugin.registry import installed

# Searches the model again, with some arguments changed.
Searcher = Callable[..., xr.Dataset]


def check_model(model: Any, data: Any = None, formula: Any = None, **arguments: Any) -> list[str]:
    """Run a model through the checks that the built-in ones pass.

    Args:
        model: A model's name or class.
        data: As for `fs.search`. A table of a few dozen rows is best.
        formula: As for `fs.search`.
        **arguments: Further arguments of `fs.search`, and the model's options.

    Returns:
        The names of the checks that applied.

    Raises:
        AssertionError: It lists every check that failed, and why.

    Example:
        >>> "archive" in fs.check_model("regression", fs.load_example("wool"), "cycles ~ load", lam=0)
        True
    """

    def search_again(**changed: Any) -> xr.Dataset:
        return search(data, formula, model=model, **(arguments | changed))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FstensorWarning)
        ds = search_again()
        passed = []
        failures = []
        for check, ability in _CHECKS.items():
            name = check.__name__.lstrip("_").replace("_", " ")
            if ability and not State(ds).model.can(ability):
                continue
            try:
                check(ds, search_again)
                passed.append(name)
            except Exception as error:
                failures.append(f"- {name}: {check.__doc__} {type(error).__name__}: {str(error).strip()}")
    if failures:
        raise AssertionError("\n".join([f"The model {ds.attrs['model']!r} fails:", *failures]))
    return passed


def _with_monitors(ds: xr.Dataset) -> xr.Dataset:
    """The Dataset with every built-in monitor that suits it."""
    setup = State(ds).setup
    for monitor in installed():
        try:
            monitor.declare(setup, {})
        except InputError:
            if monitor.name in setup.kind.monitors and setup.transformable:
                raise
        else:
            if monitor.source.startswith("fstensor_monitors."):
                ds = ds.fs.monitor(monitor)
    return ds


def _assert_same(actual: xr.Dataset, wanted: xr.Dataset) -> None:
    for name, values in wanted.compute().data_vars.items():
        if "monitor" in values.attrs or name in ("in_subset", "y_replicate"):
            np.testing.assert_allclose(
                actual[name].values, values.values, rtol=1e-6, atol=1e-8, err_msg=str(name)
            )


def _record(ds: xr.Dataset, search_again: Searcher) -> None:
    """The subset of step m has m units, and the last has all."""
    sizes = ds["in_subset"].sum("unit").compute()
    np.testing.assert_array_equal((sizes - ds["m"]).values, 0)
    np.testing.assert_equal(int(ds["m"][-1]), ds.sizes["unit"])


def _repeatable(ds: xr.Dataset, search_again: Searcher) -> None:
    """The same arguments give the same search, which leaves the data as they were."""
    xr.testing.assert_identical(search_again()[["events", "y", "X"]], ds[["events", "y", "X"]])


def _other_starts(ds: xr.Dataset, search_again: Searcher) -> None:
    """Long steps, a given start and every kind of start reach the end."""
    label = ds["lam"].values[0]
    middle = int(ds["m"][ds.sizes["m"] // 2])
    given = ds.fs.subset(middle, lam=label)
    np.testing.assert_array_equal(search_again(start=given).fs.subset(middle, lam=label), given)
    for kind in State(ds).model.starts:
        _record(search_again(start=kind, step=3), search_again)


def _order(ds: xr.Dataset, search_again: Searcher) -> None:
    """Late in the search, the unit that joins next is among the closest outside by `distance`."""
    state = State(ds)
    block = one_block(state, 0, state.steps[-max(3, len(state.steps) // 4) :])
    distance = block.distance()[0, :-1]
    member = block.in_subset()[0]
    joins = member[1:] & ~member[:-1]
    stays_out = ~member[1:] & ~member[:-1]
    nearest_joining = np.min(distance, axis=1, where=joins, initial=np.inf)
    farthest_outside = np.max(distance, axis=1, where=stays_out, initial=-np.inf)
    beaten = nearest_joining > np.nan_to_num(farthest_outside, neginf=np.inf)
    # A balanced search may pass over a unit now and then.
    np.testing.assert_array_less(beaten.mean(), 0.5)


def _slices(ds: xr.Dataset, search_again: Searcher) -> None:
    """A monitor's value at a step does not depend on which other steps are asked for."""
    steps = {"m": [ds.sizes["m"] // 2, -2, -1]}
    _assert_same(_with_monitors(ds.isel(steps)), _with_monitors(ds).isel(steps))


def _replicates(ds: xr.Dataset, search_again: Searcher) -> None:
    """A replicate depends on the seed and its own number, and not on how many there are."""
    first = ds.isel(lam=[0]).fs.monitor("distance_limits")
    few = first.fs.simulate(2)
    more = first.fs.simulate(4)
    _assert_same(more.isel(replicate=slice(3)), few)
    drawn = [study["y_replicate"].isel(replicate=1).values for study in (few, first.fs.simulate(2, seed=1))]
    observed = ~np.isnan(State(ds).problem.y)
    np.testing.assert_((np.isfinite(drawn) == observed).all(), "A replicate has other cells than the data.")
    np.testing.assert_(not np.array_equal(drawn[0], drawn[1], equal_nan=True), "The seed changes nothing.")


def _archive(ds: xr.Dataset, search_again: Searcher) -> None:
    """An archive gives the same monitors when they are computed from it."""
    with tempfile.TemporaryDirectory() as folder, open_archive(ds.fs.save(Path(folder, "a.nc"))) as reopened:
        _assert_same(_with_monitors(reopened.isel(m=[-2, -1])), _with_monitors(ds.isel(m=[-2, -1])))


def _cluster(ds: xr.Dataset, search_again: Searcher) -> None:
    """The model can be sent to a worker."""
    lazy = ds.isel(m=[-1]).fs.monitor("distance")
    _assert_same(cloudpickle.loads(cloudpickle.dumps(lazy)), lazy)


def _answer(ds: xr.Dataset, search_again: Searcher) -> None:
    """There is an answer in words, whose outliers are units of the search."""
    answer = ds.fs.recommend()
    np.testing.assert_(str(answer) and set(answer.outliers) <= set(ds.indexes["unit"]))


def _fitted_model(ds: xr.Dataset, search_again: Searcher) -> None:
    """The fit to all units has a likelihood, standard errors, and a p-value for each unit."""
    state = State(ds)
    fit = ds.fs.fit(lam=ds["lam"].values[0], m=state.n)
    likelihood = state.bound.fitted(state.power[0], np.ones(state.n, dtype=np.bool_)).log_likelihood
    np.testing.assert_(np.isfinite(likelihood), "The log-likelihood is not finite.")
    np.testing.assert_((np.asarray(fit.bse) > 0).all(), "A standard error is not positive.")
    np.testing.assert_(fit.units["p_value"].between(0, 1).mean() > 0.5, "Most units have no p-value.")


# Each check, and what a model must be able to do for it to apply. A failure quotes the check's docstring.
_CHECKS: dict[Callable[[xr.Dataset, Searcher], None], str] = {
    _record: "",
    _repeatable: "",
    _other_starts: "",
    _order: "",
    _slices: "",
    _replicates: "null",
    _archive: "",
    _cluster: "",
    _answer: "",
    _fitted_model: "fitted",
}
