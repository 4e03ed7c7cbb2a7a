"""The options of a discriminant search, checked against the table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import fstensor as fs
from fstensor.toolkit import Array, Groups, Prepared, choice, listed, warn


def grouping(table: Prepared, covariance: str, balance: bool, priors: Any) -> Groups:
    pooled = choice("covariance", covariance, ("pooled", "separate")) == "pooled"
    assert table.groups is not None and table.group_labels is not None
    sizes, v = np.bincount(table.groups), table.y.shape[1]
    least = 2 if pooled else v + 2
    if small := [
        f"{name!r} has {size}" for name, size in zip(table.group_labels, sizes, strict=True) if size < least
    ]:
        raise fs.InputError(
            f"With covariance={covariance!r} and {v} responses, each group needs at least {least} units, but "
            f"{listed(small)}. Merge or drop small groups"
            + ("." if pooled else ', or use covariance="pooled".')
        )
    if not pooled:
        _check_spread_within(table, table.groups, table.group_labels)
    shares = sizes if priors is None else _priors(priors, table.group_labels)
    return Groups(table.groups, pooled, bool(balance), shares / shares.sum())


def _check_spread_within(table: Prepared, codes: Array, labels: pd.Index) -> None:
    for code, name in enumerate(labels):
        y = table.y[codes == code]
        if flat := [repr(table.responses[j]) for j in np.flatnonzero(np.ptp(y, axis=0) == 0)]:
            raise fs.InputError(
                f"Within group {name!r} there is no variation in {listed(flat)}, so the group has no "
                'covariance of its own. Drop that response, or use covariance="pooled".'
            )


def _priors(priors: Any, labels: pd.Index) -> Array:
    if isinstance(priors, Mapping | pd.Series):
        if set(dict(priors)) != set(labels):
            raise fs.InputError(f"priors names {list(dict(priors))}, but the groups are {labels.tolist()}.")
        priors = [priors[name] for name in labels]
    try:
        shares = np.array(priors, dtype=np.float64)
    except (TypeError, ValueError):
        shares = np.empty(0)
    if shares.shape != (len(labels),) or not (np.isfinite(shares) & (shares > 0)).all():
        raise fs.InputError(
            f"priors needs a positive number for each of the {len(labels)} groups {labels.tolist()}."
        )
    if abs(shares.sum() - 1) > 0.02:
        warn(f"The priors add up to {shares.sum():g}; they have been scaled to add up to 1.")
    return shares
