"""`fs.concat`: which searches belong together, and what their replicates are called."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.dimensions import with_dimension
from fstensor.dataset.outputs import LIVE, MARK
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import State
from fstensor.dataset.simulation import is_setting, origins, replicate_coords
from fstensor.dataset.stamps import require_one_null, require_recorded_settings
from fstensor.errors import InputError, choice, listed
from fstensor.forward import record
from fstensor.inference.blocks import as_slice
from fstensor.inference.studies.joining import joined

# The arguments of `fs.search` that a record depends on, beside its data and its model.
_SETTINGS = ("start", "start_size", "n_subsets", "step", "search_lam")


def concat(datasets: Iterable[xr.Dataset], dim: str) -> xr.Dataset:
    """Join searches of the same data, or raise an `InputError` that says why they cannot be joined.

    Nothing is computed. Along `replicate` the observed data are kept once. Runs with different seeds are
    numbered afresh, and the coordinates `own_seed` and `own_number` say where each replicate came from.

    Args:
        datasets: Searches or studies, lazy, computed or reopened, with the same settings and variables.
        dim: "lam" or "replicate".

    Example:
        >>> ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=0)
        >>> fs.concat([ds.fs.simulate(50, seed=seed) for seed in (1, 2)], "replicate").sizes["replicate"]
        101
    """
    choice("dim", dim, ("lam", "replicate"))
    given = list(datasets) if isinstance(datasets, Iterable) and not isinstance(datasets, xr.Dataset) else []
    if not given or not all(isinstance(ds, xr.Dataset) for ds in given):
        raise InputError("fs.concat takes a list of one or more Datasets from fs.search.")
    # The cell of a sweep is not that of the others, so its values are left behind.
    states = [State(with_dimension(State(ds).ds, dim)) for ds in given]
    _require_same_search(states)
    _require_same_monitors(states)
    ds = _along_lam(states) if dim == "lam" else _along_replicates(states)
    require_one_null(State(ds))
    return ds


def _require_same_search(states: list[State]) -> None:
    for state in states:
        state.problem  # noqa: B018  (raises if it has been edited)
    _require_same(states, ("n_units", "model", "family", *_SETTINGS), "searched")
    names = dict.fromkeys(name for state in states for name in state.inputs)
    if differing := [repr(name) for name in names if len({one.inputs.get(name) for one in states}) > 1]:
        raise InputError(f"These are searches of different data or models: {listed(differing)} differ.")


def _require_same(states: list[State], keys: Iterable[str], made: str) -> None:
    for key in keys:
        values = dict.fromkeys(repr(np.asarray(state.ds.attrs.get(key)).tolist()) for state in states)
        if len(values) > 1:
            name = key.removeprefix("simulation_")
            shown = "" if name == "errors" else f": {listed(values)}"
            raise InputError(f"These cannot be joined: they were {made} with different {name}{shown}.")


def _require_same_null(states: list[State], but: str = "") -> None:
    keys = {key for state in states for key in state.ds.attrs if is_setting(key)} - {"errors_name", but}
    _require_same(states, sorted(keys), "simulated")
    for state in states:
        require_recorded_settings(state)


def _require_same_monitors(states: list[State]) -> None:
    """Two of the user's functions can have one name."""
    for name in states[0].ds.data_vars:
        held = [state.ds.variables[name].encoding for state in states if name in state.ds]
        codes = {one[MARK].code for one in held if MARK in one and one[MARK].code}
        if len(codes) > 1 and len({id(one.get(LIVE, [one])[0]) for one in held}) > 1:
            raise InputError(
                f"{name!r} was made by different monitors of one name. Add the same one to each."
            )


def _along_lam(states: list[State]) -> xr.Dataset:
    labels = pd.Index(np.concatenate([state.values("lam") for state in states]))
    if labels.has_duplicates:
        raise InputError(f"λ = {listed(labels[labels.duplicated()].unique())} is in more than one Dataset.")
    if len(counts := dict.fromkeys(f"{state.values('simulated').sum():,}" for state in states)) > 1:
        raise InputError(
            f"These Datasets have {listed(counts)} simulated replicates, and every λ needs the same. "
            "ds.fs.extend adds replicates, or another λ with its own."
        )
    if len({bool(state.varied) for state in states}) > 1:
        raise InputError("Hypotheses from fs.around can be joined only with others from fs.around.")
    _require_same(states, ["seed", "n_starts"], "searched")
    if states[0].values("simulated").any():
        _require_same_null(states)
    return joined([state.ds for state in states], "lam")


def _along_replicates(states: list[State]) -> xr.Dataset:
    studies = [state for state in states if state.values("simulated").any()]
    if len(held := dict.fromkeys(listed(state.values("lam")) for state in states)) > 1:
        raise InputError(f"Along 'replicate' every Dataset needs the same λ, not {'; '.join(held)}.")
    _require_same_null(studies, but="simulation_seed")
    # Random starts from another seed are further starts. Any other search of the data is one search.
    more_starts = states[0].ds.attrs["start"] == "random" and not studies
    pieces, seen = [], set[tuple[int, int]]()
    for state in sorted(states, key=lambda state: state not in studies):
        simulated, (seeds, numbers) = state.values("simulated"), origins(state)
        keys = list(zip(seeds[~simulated] * more_starts, numbers[~simulated], strict=True))
        new = np.flatnonzero(~simulated)[[key not in seen for key in keys]]
        if not new.size and not simulated.any():
            raise InputError("These Datasets hold the same replicates. Give each run a seed of its own.")
        seen |= set(keys)
        pieces += [(False, state, new), (True, state, np.flatnonzero(simulated))]
    pieces = sorted((piece for piece in pieces if piece[2].size), key=lambda piece: piece[0])
    attrs = {key: value for key, value in pieces[0][1].ds.attrs.items() if not is_setting(key)}
    attrs |= {key: value for state in studies[:1] for key, value in state.ds.attrs.items() if is_setting(key)}
    coords = _labels(attrs, [(state, rows) for _, state, rows in pieces])
    parts = [state.ds.isel(replicate=as_slice(rows)) for _, state, rows in pieces]
    parts[0].attrs = attrs | ({"n_starts": _starts(attrs, coords)})
    ds = joined(parts, "replicate", coords)
    if studies:
        _require_same_fit(states, int(attrs["simulation_fit_at"]))
    return ds


def _starts(attrs: dict[Any, Any], coords: dict[str, xr.Variable]) -> int:
    observed = coords["replicate"].values[~coords["simulated"].values]
    return max(int(attrs["n_starts"]), int(observed.max(initial=0)) + 1)


def _labels(attrs: dict[Any, Any], pieces: list[tuple[State, Array]]) -> dict[str, xr.Variable]:
    columns = [(state.values("replicate"), state.values("simulated"), *origins(state)) for state, _ in pieces]
    labels, simulated, seeds, numbers = (
        np.concatenate([values[rows] for values, (_, rows) in zip(column, pieces, strict=True)])
        for column in zip(*columns, strict=True)
    )
    if (twice := pd.MultiIndex.from_arrays([simulated, seeds, numbers]).duplicated()).any():
        raise InputError(
            f"Replicates {listed(numbers[twice], 3)} of seed {seeds[twice][0]} are in more than one Dataset, "
            "and would count twice. Give each run a seed of its own, or grow one with ds.fs.extend."
        )
    if pd.Index(labels).has_duplicates:
        observed = int((~simulated).sum())
        labels = np.arange(len(labels)) + simulated * max(0, int(attrs["n_starts"]) - observed)
    return replicate_coords(attrs, labels, simulated, seeds, numbers)


def _require_same_fit(states: list[State], fit_at: int) -> None:
    """Searches from different seeds have one null if they pass through one subset at `fit_at`."""
    if len({int(state.ds.attrs["seed"]) for state in states}) == 1 or fit_at == states[0].n:
        return
    for hypothesis, label in enumerate(states[0].values("lam").tolist()):
        events = [one_search(state, hypothesis)[0] for state in states]
        if len({record.subsets(one, np.array([fit_at]), states[0].n).tobytes() for one in events}) > 1:
            raise InputError(
                f"At λ = {label!r} the searches of the data, from different seeds, hold different units "
                f"at fit_at = {fit_at}, so the replicates come from different fits."
            )
