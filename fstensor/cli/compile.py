"""`fstensor compile`: fill the kernel cache by running small analyses of every installed model."""

import contextlib
import itertools
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import dask.config
import numpy as np
import pandas as pd
import xarray as xr

import fstensor as fs
from fstensor._jit import compiled, store
from fstensor.plugin.models import resolve


def compile_models(names: Sequence[str] = ()) -> None:
    """Compile what these models need, or what every installed one does."""
    models = [resolve(name) for name in names] or list(fs.list_models().values())
    store.unwritable.clear()
    with compiled(), dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for model in models:
            try:
                for trial, (n, replicates) in itertools.product(model.trials, _sizes(model)):
                    _analyse(fs.search(trial_table(n), model=model, **trial), replicates)
            except fs.InputError as error:
                print(f"warning: {model.name} was left to compile on first use. {error}", file=sys.stderr)
            else:
                if store.unwritable:
                    raise fs.InputError(
                        f"The kernels cannot be saved in {min(store.unwritable)}. "
                        "Set NUMBA_CACHE_DIR to a folder that can be written."
                    )
                print(f"{model.name} is ready.", flush=True)


def _sizes(model: Any) -> list[tuple[int, int]]:
    """Units and replicates. Least squares has further kernels for many of either."""
    return [(48, 600), (720, 1)] if model.can("linear") else [(48, 2)]


def trial_table(n: int) -> pd.DataFrame:
    """The columns that a model's `trials` may name."""
    rng = np.random.default_rng(0)
    x, x2, east, north = rng.uniform(1, 2, (4, n))
    y, y2 = np.exp(x + rng.normal(0, 0.2, (2, n)))
    counts = {"count": rng.poisson(np.exp(x)), "binary": rng.binomial(1, x / 3), "group": np.arange(n) % 2}
    places = {"t": np.arange(n), "east": east, "north": north}
    return pd.DataFrame({"y": y, "y2": y2, "x": x, "x2": x2} | counts | places)


def _analyse(ds: xr.Dataset, replicates: int) -> None:
    """All that can be asked of a search. What its model does not give is refused, and needs no kernel."""
    searches = [ds.isel(lam=[0])]
    with contextlib.suppress(fs.InputError):
        searches.append(searches[0].fs.simulate(replicates).compute())
        searches[-1].fs.outliers(replicate="all")
    for searched in searches:
        for name in fs.list_monitors():
            with contextlib.suppress(fs.InputError):
                searched.fs.monitor(name).compute()
    for question in ("outliers", "recommend", "fit"):
        with contextlib.suppress(fs.InputError):
            getattr(ds.fs, question, lambda: None)()
