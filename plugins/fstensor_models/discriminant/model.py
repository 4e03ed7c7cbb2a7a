"""The model "discriminant": its options, and what it gives to the search and the monitors."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Figures,
    Groups,
    GroupScatter,
    NormalNull,
    Prepared,
    Problem,
    Start,
    choice,
    listed,
    warn,
)
from fstensor_models.discriminant import allocation, search
from fstensor_models.discriminant.group_fit import groups_of
from fstensor_models.linear import LinearModel


class Discriminant(LinearModel):
    name = "discriminant"
    long_name = "Discriminant analysis of known groups"
    traits = frozenset({"power", "linear", "mahalanobis", "several", "groups"})
    starts = ("ellipse", "hull", "random")
    monitors = ("posterior", "covariance_test", "distance_limits")
    figures = Figures("glr", "distance", "min_distance", "posterior")
    trials = ({"formula": "y + y2 ~ 1", "groups": "group"},)

    @classmethod
    def suits(cls, responses: int, grouped: bool) -> bool:
        return grouped

    @classmethod
    def configure(
        cls,
        problem: Problem,
        table: Prepared,
        covariance: str = "pooled",
        balance: bool = True,
        priors: Any = None,
    ) -> Problem:
        return replace(problem, groups=_checked_groups(table, covariance, balance, priors))

    @classmethod
    def smallest_start(cls, problem: Problem) -> int:
        _, g, v = problem.shape
        return max(g + v, g * search.least_per_group(problem))

    @classmethod
    def usual_start(cls, problem: Problem) -> int:
        n, g, v = problem.shape
        return max(cls.smallest_start(problem), min(g * (1 + 3 * v), (n + g + v) // 2))

    def check_start(self, rows: Array, terms: tuple[str, ...]) -> None:
        least = search.least_per_group(self.problem)
        counts = np.bincount(groups_of(self.problem).codes[rows], minlength=len(terms))
        if short := [f"{count} of {terms[g]!r}" for g, count in enumerate(counts) if count < least]:
            raise fs.InputError(f"start needs at least {least} units of each group, but has {listed(short)}.")

    def describe(self) -> str:
        return f"{'linear' if groups_of(self.problem).pooled else 'quadratic'} rule"

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        return search.first_subsets(start, z, replicates)

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        return search.search(self.problem, z, starts, steps, room)

    def null(self, block: fs.Block, slope_scale: float) -> NormalNull:
        null = super().null(block, slope_scale)
        groups = groups_of(self.problem)
        if groups.pooled:
            return null
        fitted = self.replayed(block, "coef").coef[0, 0] @ self.problem.design.columns
        residual = (block.working[0] - fitted).T
        member = block.in_subset()[0, 0]
        parts = [residual[member & (groups.codes == g)] for g in range(len(groups.sizes))]
        roots = np.array([np.linalg.qr(part / math.sqrt(len(part) - 1), mode="r") for part in parts])
        roots *= np.where(np.diagonal(roots, axis1=1, axis2=2) < 0, -1, 1)[:, :, None]
        return replace(null, roots=roots, covariance_of=groups.codes)

    def distance(self, block: fs.Block) -> Array:
        return allocation.rules(self.problem, block.working, block.searches, "distance").distance

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        rules = allocation.rules(self.problem, block.working, block.searches, "limits")
        return rules.largest, rules.smallest

    def posterior(self, block: fs.Block, y: Array | None = None) -> Array:
        targets = None if y is None else self._new_values(y, block.power)
        return allocation.rules(
            self.problem, block.working, block.searches, "posterior", targets=targets
        ).posterior

    def group_scatter(self, block: fs.Block) -> GroupScatter:
        rules = allocation.rules(self.problem, block.working, block.searches)
        return GroupScatter(rules.size, rules.log_det[..., :-1], rules.log_det[..., -1])

    def _new_values(self, y: Array, lam: Array) -> Array:
        """The working values (1, v, k) of new responses y (k, v)."""
        with np.errstate(invalid="ignore", divide="ignore"):
            z = self.working(y[None], lam)
        for j in np.flatnonzero(lam == 1):
            # Untransformed, zeros and negatives are fine, though they have no logarithm.
            scale = self.problem.scales[j]
            if np.isinf(scale.kink):
                z[0, j] = (y[:, j] / scale.centre - 1) / self.problem.sizes(lam)[0, j]
        return z


def _checked_groups(table: Prepared, covariance: str, balance: bool, priors: Any) -> Groups:
    """The options of a discriminant search, checked against the table."""
    pooled = choice("covariance", covariance, ("pooled", "separate")) == "pooled"
    assert table.groups is not None and table.group_labels is not None
    sizes = np.bincount(table.groups)
    v = table.y.shape[1]
    least = 2 if pooled else v + 2
    # A lone label is mostly a slip. But −1 is how clusters label their outliers, of which there may be one.
    small = [
        f"{name!r} has {size}"
        for name, size in zip(table.group_labels, sizes, strict=True)
        if size < least and not (pooled and name == -1)
    ]
    if small:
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
    """The option `priors` as positive numbers, in the order of the groups' labels."""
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
