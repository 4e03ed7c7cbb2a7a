"""The fit at each wanted step of a block of searches, and the statistics that follow from it."""

import math
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Scatter, StepFit, record
from fstensor_models import gaussian
from fstensor_models.dependent.errors import DependentRegression
from fstensor_models.dependent.likelihood import EXACT
from fstensor_models.dependent.search import replay, subset
from fstensor_models.dependent.sweep import Sweep, standardised


class Path(NamedTuple):
    """Leading axes are (replicate, m), and values are in the units of z and of `problem.design`."""

    limits: Array  # the greatest squared error inside the subset, and the least outside
    units: Array  # (2, unit): `State.residual` and `State.diagonal`; no units unless asked for
    coef: Array
    covariance: Array  # of `coef`, over s²
    products: Array  # of the residuals of z and of any further responses
    theta: Array
    dof: Array

    @classmethod
    def of(
        cls, model: DependentRegression, block: fs.Block, units: bool = False, more: Array | None = None
    ) -> "Path":
        """Replay the block, with every unit's error if `units`, and any `more` responses (search, c, n)."""
        values = block.working if more is None else np.concatenate([block.working, more], axis=1)
        count, v, n = values.shape
        terms = model.terms
        p = len(terms)
        shapes = [(2,), (2, n if units else 0), (p,), (p, p), (v, v), (len(model.covariance.names),), ()]
        path = cls(*(np.empty((count, len(block.m), *shape)) for shape in shapes))
        for search, responses in enumerate(values):
            for steps, theta, design in model.runs_of_steps(block, search):
                m = block.m[steps]
                k = len(design)
                # The last step has a θ of its own, so it is swept afresh on all units.
                first = n if m[0] == n else int(block.steps[0])
                events = np.arange(1, n + 1) if m[0] == n else block.events[search]
                columns = np.vstack([design, responses])
                sweep = Sweep(model.covariance, theta, subset(events, first, n), columns, v - 1)
                limits, corners, per_unit = replay(sweep, events, block.searches.steps, m, units)
                path.limits[search, steps] = limits
                path.units[search, steps] = per_unit
                path.coef[search, steps] = -corners[:, terms, k]
                path.covariance[search, steps] = corners[:, terms[:, None], terms]
                path.products[search, steps] = -corners[:, k:, k:]
                path.theta[search, steps] = theta
                path.dof[search, steps] = m - k
        return path

    @property
    def s(self) -> Array:
        """The root of the residual mean square; 0 where the fit is exact."""
        variance = self.products[..., 0, 0] / np.where(self.dof > 0, self.dof, np.nan)
        return np.sqrt(np.where(variance <= EXACT, 0.0, variance))

    @property
    def errors(self) -> Array:
        """The standardised errors of prediction (replicate, m, unit), not yet divided by s."""
        return standardised(self.units[..., 0, :], self.units[..., 1, :])

    def over_s(self, sizes: Array) -> Array:
        """The `sizes` (replicate, m, ...) over s. If the fit is exact, they are 0 on it and inf off it."""
        s = self.s[..., None]
        with np.errstate(all="ignore"):
            return np.where(s == 0, np.where(sizes > 1e-9, math.inf, 0.0), sizes / s)


def step_fit(model: DependentRegression, block: fs.Block) -> StepFit:
    """The coefficients, t statistics, s, R² and Cook's distance of each step.

    R² is the share of the subset's variance that predicting each unit from others in turn removes.
    """
    steps = block.searches.steps
    before = steps[np.maximum(np.searchsorted(steps, block.m) - 1, 0)]
    both = np.union1d(before, block.m)
    design = model.problem.design
    z = block.working
    path = Path.of(model, block.at(both))
    at = np.searchsorted(both, block.m)
    coef = path.coef[:, at]
    covariance = path.covariance[:, at]
    s = path.s[:, at]
    change = coef - path.coef[:, np.searchsorted(both, before)]
    shift = (change * np.linalg.solve(covariance, change[..., None])[..., 0]).sum(axis=-1)
    mean_log = subset_mean(block, block.logs)[..., None]
    gain, offset = model.problem.transform(block.power).normalisation(mean_log)
    if design.has_constant:
        coef[..., 0] += offset
    coef = np.einsum("ta,...a->...t", design.to_terms, coef)
    variance = np.einsum("ta,...ab,tb->...t", design.to_terms, covariance, design.to_terms)
    total = subset_mean(block, z * z)
    if design.has_constant:
        total -= subset_mean(block, z) ** 2
    with np.errstate(all="ignore"):
        r2 = np.maximum(1 - s**2 * path.dof[:, at] / block.m / total, 0.0)
    shift = np.where(before < block.m, shift, np.nan)
    rank = np.full(s.shape, len(model.terms))
    return gaussian.step_fit(
        rank, coef[..., None], variance, s[..., None], r2[..., None], shift[..., None], gain[..., None], gain
    )


def scatter(model: DependentRegression, block: fs.Block) -> Scatter:
    """The residual cross-products of z and its constructed variable w, in V⁻¹."""
    w = model.problem.transformed(block.logs, block.power, constructed=True)[:, 1:]
    path = Path.of(model, block, more=w)
    z_size, w_size = model.problem.sizes(block.power)[:, 0]
    root = np.zeros(path.products.shape)
    products = path.products
    with np.errstate(all="ignore"):
        root[..., 0, 0] = np.where(path.s > 0, np.sqrt(products[..., 0, 0]), 0.0)
        root[..., 0, 1] = products[..., 0, 1] / root[..., 0, 0]
        root[..., 1, 1] = np.sqrt(np.maximum(products[..., 1, 1] - root[..., 0, 1] ** 2, 0.0))
    root[..., 1] *= w_size / z_size
    # w depends on the subset through its geometric mean.
    root[..., 0, 1] -= root[..., 0, 0] * subset_mean(block, block.logs)
    return Scatter(path.dof, root)


def subset_mean(block: fs.Block, values: Array) -> Array:
    """The subset's mean (replicate, m) of values (replicate, 1, unit)."""
    pairs = zip(block.events, values[:, 0], strict=True)
    return np.array([record.running_sum(events, row, block.m) for events, row in pairs]) / block.m
