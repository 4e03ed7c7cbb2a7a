"""The forward search with dependent errors, for any family of covariances."""

import copy
import hashlib
import json
import threading
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Errors,
    Figures,
    Fitted,
    Null,
    Review,
    Rows,
    Scatter,
    Start,
    StepFit,
    plain,
    record,
)
from fstensor_models.dependent import walk
from fstensor_models.dependent.errors import Covariance
from fstensor_models.dependent.fit import DependentFit
from fstensor_models.dependent.likelihood import EXACT, Mean, estimate, spanning
from fstensor_models.dependent.pilot import Pilot, pilot
from fstensor_models.dependent.review import confirmed
from fstensor_models.dependent.sweep import Sweep

# The start, the search and each monitor need the same pilot, so the latest are kept, up to this many units.
_REMEMBERED_UNITS = 2**19
_pilots: OrderedDict[bytes, Pilot] = OrderedDict()
_pilots_lock = threading.Lock()


class DependentModel(fs.Model):
    """Until the last step θ is the pilot's, and its shifts are allowed for. At m = n it is the plain fit."""

    traits = frozenset({"power", "deletion"})
    starts = ("robust", "random")
    default_lam = (-1, -0.5, 0, 0.5, 1)
    monitors = ("score", "mdr", "fit")
    figures = Figures("score", "residual", "mdr")

    # Lasting shifts that `fitted` allows for, each by its first unit.
    shifts: tuple[int, ...] = ()

    def __reduce__(self) -> Any:
        """Without what it has cached, which can be large."""
        return type(self), (self.problem,), {"shifts": self.shifts}

    @property
    def covariance(self) -> Covariance:
        raise NotImplementedError

    @property
    def terms(self) -> Array:
        """Where the columns of `problem.design` are in the `mean`."""
        return np.arange(self.problem.shape[1])

    def mean(self, shifts: tuple[int, ...] = ()) -> Mean:
        return Mean(self.problem.design.columns, 0)

    def may_shift(self, member: Array, shifts: tuple[int, ...], near: int | None) -> Array:
        """The units at which a further lasting shift could begin; if `near` is given, only about there."""
        raise NotImplementedError

    def in_order(self, member: Array) -> Array:
        """The members' rows, in the order in which the likelihood takes them."""
        return np.flatnonzero(member)

    def coefficients(self) -> tuple[list[str], Array]:
        """The names of those reported beside the terms, and the matrix that gives all from the mean's."""
        return [], self.problem.design.to_terms

    def extended(self, rows: Rows) -> Iterator[tuple[Covariance, Array]]:
        """For runs of new rows: the covariance of the units followed by them, and their columns of the mean."""
        raise NotImplementedError

    @classmethod
    def smallest_start(cls, problem: Any) -> int:
        return len(cls(problem).mean().columns) + 1

    @classmethod
    def usual_start(cls, problem: Any) -> int:
        """A sparse subset predicts so vaguely that outliers could pass for good units."""
        return cls.smallest_start(problem) + (problem.shape[0] - cls.smallest_start(problem)) // 4

    def check_start(self, rows: Array, terms: tuple[str, ...]) -> None:
        columns = self.mean().columns
        if (rank := len(spanning(columns, rows))) < len(columns):
            raise fs.InputError(
                f"The start determines only {rank} of the {len(columns)} coefficients of the mean. "
                "It needs a unit of each level of a factor, and of each season."
            )

    def pilot(self, z: Array) -> Pilot:
        key = hashlib.blake2b(self._digest + z.tobytes()).digest()
        with _pilots_lock:
            found = _pilots.get(key)
        if found is None:
            found = pilot(self, z)
            with _pilots_lock:
                _pilots[key] = found
                while len(_pilots) * max(len(z), 256) > _REMEMBERED_UNITS:
                    _pilots.popitem(last=False)
        return found

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        found = [self.pilot(values[0]) for values in z]
        if start.kind == "random":
            orders = np.argsort(start.random_order(replicates))
        else:
            orders = np.array([np.lexsort((one.remoteness.round(10), ~one.kept)) for one in found])
        chosen = []
        for one, order in zip(found, orders, strict=True):
            needed = spanning(self.mean(one.shifts).columns, order)
            if len(needed) > start.size:
                needed = spanning(self.mean().columns, order)
            chosen.append(np.sort(np.append(needed, order[~np.isin(order, needed)])[: start.size]))
        return np.array(chosen)

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        events, first = plain.new_records(starts, room), starts.shape[1]
        for values, rows, own in zip(z, starts, events, strict=True):
            theta, columns = self._setting(values[0], rows)
            member = np.isin(np.arange(len(values[0])), rows)
            sweep = Sweep(self.covariance, theta, member, np.vstack([columns, values]))
            if first + len(moves := walk.search(sweep, steps)) <= room:
                own[first : first + len(moves)] = moves
        return events

    def distance(self, block: fs.Block) -> Array:
        path = self._replayed(block, units=True)
        return _ratio(np.abs(path.errors), path.s[..., None])

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        path = self._replayed(block)
        inside, outside = np.moveaxis(_ratio(np.sqrt(path.limits), path.s[..., None]), -1, 0)
        return inside, np.where(block.m < len(block.X), outside, np.nan)

    def residual(self, block: fs.Block) -> Array:
        """The errors of prediction, each over the root of its variance in V."""
        gain = self.problem.normalisation(block.power, block.logs.mean(axis=-1))[0]
        return (self._replayed(block, units=True).errors * gain[:, None])[..., None]

    def params(self, block: fs.Block) -> Array:
        """The coefficients and then θ, on the reported scale."""
        path, (gain, offset) = self._replayed(block), self.problem.reported(block.power)
        coef, theta = path.coef * gain, path.theta.copy()
        coef[..., 0] += offset * self.problem.design.has_constant
        theta[..., : self.covariance.variances] *= (path.s[..., None] * gain) ** 2
        return np.concatenate([coef @ self.problem.design.to_terms.T, theta], axis=-1)

    def fit(self, block: fs.Block) -> StepFit:
        """R² is the share of the subset's variance that predicting each unit from those before removes."""
        before = block.steps[np.maximum(np.searchsorted(block.steps, block.m) - 1, 0)]
        both, design = np.union1d(before, block.m), self.problem.design
        path, at = self._replayed(block.at(both)), np.searchsorted(both, block.m)
        coef, spread, s = path.coef[:, at], path.spread[:, at], path.s[:, at]
        change = coef - path.coef[:, np.searchsorted(both, before)]
        shift = (change * np.linalg.solve(spread, change[..., None])[..., 0]).sum(axis=-1)
        gain, offset = self.problem.normalisation(block.power, _subset_mean(block, block.logs)[..., None])
        coef[..., 0] += offset * design.has_constant
        coef, z = coef @ design.to_terms.T, block.working
        variance = np.einsum("ta,...ab,tb->...t", design.to_terms, spread, design.to_terms)
        total = _subset_mean(block, z * z) - design.has_constant * _subset_mean(block, z) ** 2
        with np.errstate(all="ignore"):
            positive = np.where(s > 0, s, np.nan)
            t_stat = coef / np.sqrt(variance) / positive[..., None]
            r2 = np.maximum(1 - s**2 * path.dof[:, at] / block.m / total, 0.0)
            shift = np.where(before < block.m, shift / positive**2, np.nan)
        rank, per_term = np.full(s.shape, len(self.terms)), ((coef * gain)[..., None], t_stat[..., None])
        return StepFit(rank, *per_term, s[..., None] * gain, r2[..., None], shift[..., None])

    def scatter(self, block: fs.Block) -> Scatter:
        w = self.problem.transformed(block.logs, block.power, constructed=True)[:, 1:]
        path, (z_size, w_size) = self._replayed(block, more=w), self.problem.sizes(block.power)[:, 0]
        root, products = np.zeros(path.products.shape), path.products
        with np.errstate(all="ignore"):
            root[..., 0, 0] = np.where(path.s > 0, np.sqrt(products[..., 0, 0]), 0.0)
            root[..., 0, 1] = products[..., 0, 1] / root[..., 0, 0]
            root[..., 1, 1] = np.sqrt(np.maximum(products[..., 1, 1] - root[..., 0, 1] ** 2, 0.0))
        root[..., 1] *= w_size / z_size
        # w depends on the subset through its geometric mean.
        root[..., 0, 1] -= root[..., 0, 0] * _subset_mean(block, block.logs)
        return Scatter(path.dof, root)

    def null(self, block: fs.Block, slope_scale: float) -> Null:
        z, member = block.working[0, 0], block.in_subset()[0, 0]
        if member.all():
            theta, columns = self._last_setting(z)
        else:
            theta, columns = self._setting(z, np.abs(block.events[0, : block.steps[0]]) - 1)
        sweep, k = Sweep(self.covariance, theta, member, np.vstack([columns, z])), len(columns)
        if (variance := sweep.squares / max(member.sum() - k, 1)) <= EXACT:
            raise fs.InputError(
                "Cannot simulate: the fit is exact at that step, so there is no error to draw."
            )
        fitted = -sweep.state.corner[:k, k] @ columns
        mean = fitted.mean() + slope_scale * (fitted - fitted.mean())
        return DependentNull(self.problem, block.power, self, mean, self.covariance.scaled(theta, variance))

    def fitted(self, lam: Array, member: Array, inflation: float = 1.0) -> Fitted:
        return DependentFit(self, lam, member, inflation)

    def review(self, lam: Array, outlier: Array, units: pd.Index) -> Review:
        z = self.working(self.problem.y[None], lam)[0, 0]
        outlier, shifts = confirmed(self, z, outlier)
        if not shifts:
            return Review(outlier, usual=True)
        amended = copy.copy(self)
        amended.shifts = shifts
        return Review(outlier, ("level shift",), model=amended, usual=True)

    def _setting(self, z: Array, start: Array) -> tuple[Array, Array]:
        """θ and the design of a search. A shift that its first subset cannot estimate is not allowed for."""
        found = self.pilot(z)
        columns = self.mean(found.shifts).columns
        if found.shifts and len(spanning(columns, start)) < len(columns):
            columns = self.mean().columns
        return found.estimate.theta, columns

    def _last_setting(self, z: Array) -> tuple[Array, Array]:
        everyone, mean = np.ones(len(z), dtype=np.bool_), self.mean()
        return estimate(self.covariance, mean, z, everyone, rough=False).theta, mean.columns

    def _replayed(self, block: fs.Block, *, units: bool = False, more: Array | None = None) -> "_Path":
        values = block.working if more is None else np.concatenate([block.working, more], axis=1)
        (count, responses, n), steps, p = values.shape, len(block.m), len(self.terms)
        sizes = [(2,), (n * units,), (p,), (p, p), (responses, responses), (len(self.covariance.names),), ()]
        path = _Path(*(np.empty((count, steps, *size)) for size in sizes))
        first, early = int(block.steps[0]), int(np.searchsorted(block.m, n))
        for search, (own, events) in enumerate(zip(values, block.events, strict=True)):
            if early:
                setting = self._setting(own[0], np.abs(events[:first]) - 1)
                self._follow(path, (search, slice(early)), *setting, own, events, first, block.m[:early])
            if early < steps:
                last = (np.arange(1, n + 1), n, block.m[early:])
                self._follow(path, (search, slice(early, None)), *self._last_setting(own[0]), own, *last)
        return path

    def _follow(
        self, path: "_Path", at: Any, theta: Array, design: Array, values: Array, *steps: Any
    ) -> None:
        columns, k, m, terms = np.vstack([design, values]), len(design), steps[-1], self.terms
        found = walk.empty_replay(len(m), len(columns), path.errors.shape[-1])
        walk.replay(
            lambda member: Sweep(self.covariance, theta, member, columns, len(values) - 1), *steps, found
        )
        path.limits[at], path.errors[at], path.theta[at], path.dof[at] = (
            found.limits,
            found.errors,
            theta,
            m - k,
        )
        path.coef[at], path.products[at] = -found.corners[:, terms, k], -found.corners[:, k:, k:]
        path.spread[at] = found.corners[:, terms[:, None], terms]

    @cached_property
    def _digest(self) -> bytes:
        problem = self.problem
        parts = [problem.X, *problem.columns.values()]
        text = json.dumps([self.name, problem.X.shape, dict(problem.options)], sort_keys=True)
        return hashlib.blake2b(b"".join([text.encode(), *(part.tobytes() for part in parts)])).digest()


@dataclass(frozen=True)
class _Path:
    """Leading axes are (replicate, m), and values are in the units of z and of `problem.design`."""

    limits: Array
    errors: Array
    coef: Array
    spread: Array  # the covariance of `coef`, over s²
    products: Array
    theta: Array
    dof: Array

    @cached_property
    def s(self) -> Array:
        variance = self.products[..., 0, 0] / np.where(self.dof > 0, self.dof, np.nan)
        return np.sqrt(np.where(variance <= EXACT, 0.0, variance))


def _ratio(size: Array, s: Array) -> Array:
    """Off an exact fit a unit is infinitely far, and on it not far at all."""
    with np.errstate(all="ignore"):
        return np.where(s == 0, np.where(size > 1e-9, np.inf, 0.0), size / s)


def _subset_mean(block: fs.Block, values: Array) -> Array:
    """(replicate, m), of values (replicate, 1, unit)."""
    pairs = zip(block.events, values[:, 0], strict=True)
    return np.array([record.running_sum(events, own, block.m) for events, own in pairs]) / block.m


@dataclass(frozen=True)
class DependentNull(Null):
    """The user's `errors` take the place of the independent noise."""

    model: DependentModel
    mean: Array
    theta: Array

    def sample(
        self, rng: np.random.Generator, count: int, fold: bool, errors: Errors | None
    ) -> tuple[Array, Array]:
        def responses(count: int) -> Array:
            signal = self.mean + self.model.covariance.draw(self.theta, rng, count)
            z = signal[..., None] + np.sqrt(self.theta[0]) * self.noise(rng, count, errors)
            return self.problem.invert(z, self.lam, fold)

        y, redraws = responses(count), np.zeros(count, dtype=np.int64)
        for _ in range(500):
            if not (again := np.flatnonzero(np.isnan(y).any(axis=(1, 2)))).size:
                return y, redraws
            y[again] = responses(len(again))
            redraws[again] += 1
        raise fs.InputError(
            f"Cannot simulate at λ = {self.lam[0]:g}: nearly every draw wanders beyond what that "
            "transformation can reach. Leave this λ out."
        )
