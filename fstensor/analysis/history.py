"""Who joined and left when, and what that did."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor.analysis.curves import curves, settled_step
from fstensor.engine.stepping import record
from fstensor.tensor.arguments import whole_number
from fstensor.tensor.records import one_search
from fstensor.tensor.schema import State


def history(ds: xr.Dataset, lam: Any = None, replicate: int = 0, last: int | None = None) -> pd.DataFrame:
    state = State(ds)
    m = np.unique(state.m)
    if last is not None:
        m = m[max(0, len(m) - whole_number("last", last, 0, 2**31)) :]
    tables = []
    for hypothesis in state.find_lam(lam):
        events = one_search(state, hypothesis, replicate)[0][0]
        steps = record.event_steps(events, state.steps)
        kept = (events != 0) & np.isin(steps, m)
        columns = {
            "lam": state.values("lam")[hypothesis],
            "m": steps[kept],
            "unit": state.units[np.abs(events[kept]) - 1],
            "event": np.array(["leave", "join"], dtype=object)[(events[kept] > 0).astype(int)],
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def subset(ds: xr.Dataset, m: int, lam: Any = None, replicate: int = 0) -> pd.Index:
    state = State(ds)
    events, _ = one_search(state, state.one_lam(lam), replicate)
    return state.units[record.subsets(events, np.array([state.find_step(m)]), state.n)[0, 0]]


def jumps(
    ds: xr.Dataset, wanted: Any, top: int = 5, lam: Any = None, replicate: int = 0, since: int | None = None
) -> pd.DataFrame:
    state, _, found = curves(ds, wanted)
    top, hypotheses = whole_number("top", top, 1, 2**31), state.find_lam(lam)
    m, order = np.unique(state.m, return_index=True)
    if since is None:
        since = settled_step(state) if (m >= settled_step(state)).sum() > 1 else 0
    m, order = m[m >= since], order[m >= since]
    values = found[..., state.find_replicate(replicate)][hypotheses].values[:, order].astype(np.float64)
    change = np.diff(values, axis=1)
    size = np.nan_to_num(np.abs(change), nan=-1).ravel()
    largest = np.argsort(-size, kind="stable")[:top]
    own_dims = [str(dim) for dim in found.dims[2:-1]]
    records = {h: one_search(state, h, replicate)[0] for h in hypotheses}
    rows = []
    for position, step, *own in zip(
        *np.unravel_index(largest[size[largest] >= 0], change.shape), strict=True
    ):
        before, after = record.subsets(records[hypotheses[position]], m[step : step + 2], state.n)[0]
        rows.append(
            [
                state.values("lam")[hypotheses[position]],
                m[step + 1],
                *(state.ds[dim].values[i] for dim, i in zip(own_dims, own, strict=True)),
                change[position, step, *own],
                values[position, step + 1, *own],
                state.units[after & ~before].tolist(),
                state.units[before & ~after].tolist(),
            ]
        )
    return pd.DataFrame(rows, columns=["lam", "m", *own_dims, "change", "value", "units", "left"])
