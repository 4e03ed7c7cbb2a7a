"""The forward search with dependent errors, for any family of covariances."""

import hashlib
import json
import threading
from collections import OrderedDict
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Fitted,
    Null,
    Problem,
    Review,
    Rows,
    Scatter,
    Start,
    StepFit,
    are_refits,
    likelihood,
    plain,
)
from fstensor_models.dependent import search as dependent_search
from fstensor_models.dependent.errors import Covariance
from fstensor_models.dependent.fit import DependentFit
from fstensor_models.dependent.likelihood import EXACT, Mean, estimate, spanning
from fstensor_models.dependent.null import DependentNull
from fstensor_models.dependent.path import Path, scatter, step_fit
from fstensor_models.dependent.pilot import Pilot, pilot
from fstensor_models.dependent.power import estimate_power
from fstensor_models.dependent.review import reviewed
from fstensor_models.dependent.sweep import Sweep
from fstensor_models.gaussian import null_mean

# The start, the search and each monitor need the same pilot, so the latest are kept, up to this many units.
_REMEMBERED_UNITS = 2**21
# A series of up to this many units is as quick to search a unit at a time.
_UPDATED_UNITS = 5000
_pilots: OrderedDict[bytes, Pilot] = OrderedDict()
_pilots_lock = threading.Lock()


class DependentModel(fs.Model):
    """A regression whose errors have the covariance V(θ), for a series or a map to subclass.

    Before the last step, θ and any level shifts are held at a robust estimate from all units: the pilot.
    At m = n, θ is the ordinary maximum-likelihood estimate, with no shifts.
    """

    traits = frozenset({"power", "deletion"})
    starts = ("robust", "random")
    default_lam = (-1, -0.5, 0, 0.5, 1)
    monitors = ("score", "mdr", "fit")

    # Lasting shifts that `fitted` allows for, each by its first unit.
    shifts: tuple[int, ...] = ()

    def __reduce__(self) -> Any:
        """Pickle it without what it has cached, which can be large."""
        return type(self), (self.problem,), {"shifts": self.shifts}

    @property
    def covariance(self) -> Covariance:
        raise NotImplementedError

    @property
    def terms(self) -> Array:
        """Where the columns of `problem.design` are in the `mean`."""
        return np.arange(self.problem.shape[1])

    @property
    def refits_every_step(self) -> bool:
        """Updating the fit is cheap, so long steps save time only in a long series, and never on a map."""
        return len(self.problem.y) <= _UPDATED_UNITS or type(self.covariance).absorb is not None

    def mean(self, shifts: tuple[int, ...] = ()) -> Mean:
        """The design of the mean, with a column for each of these level shifts."""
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
        """For runs of new rows: the covariance of the units and then them, and their part of the mean."""
        raise NotImplementedError

    @classmethod
    def smallest_start(cls, problem: Problem) -> int:
        return len(cls(problem).mean().columns) + 1

    @classmethod
    def usual_start(cls, problem: Problem) -> int:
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
        """The robust θ, suspects and shifts of z (n,)."""
        key = hashlib.blake2b(self._digest + z.tobytes()).digest()
        with _pilots_lock:
            result = _pilots.get(key)
        if result is None:
            result = pilot(self, z)
            with _pilots_lock:
                _pilots[key] = result
                while len(_pilots) * max(len(z), 256) > _REMEMBERED_UNITS:
                    _pilots.popitem(last=False)
        return result

    def pilot_estimates(self, z: Array) -> dict[str, Any]:
        robust = self.pilot(z[0])
        return {"theta": robust.estimate.theta.tolist(), "shifts": list(robust.shifts)}

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        """The units that it takes to determine the mean, and then the least remote from the pilot's fit."""
        pilots = [self.pilot(values[0]) for values in z]
        if start.kind == "random":
            orders = np.argsort(start.random_order(replicates))
        else:
            orders = np.array([np.lexsort((robust.remoteness.round(10), ~robust.kept)) for robust in pilots])
        chosen = []
        for robust, order in zip(pilots, orders, strict=True):
            needed = spanning(self.mean(robust.shifts).columns, order)
            if len(needed) > start.size:
                needed = spanning(self.mean().columns, order)
            chosen.append(np.sort(np.append(needed, order[~np.isin(order, needed)])[: start.size]))
        return np.array(chosen)

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        events = plain.new_records(starts, room)
        first = starts.shape[1]
        if not self.refits_every_step and are_refits(steps):
            steps = dependent_search.tapered(steps)
        for values, rows, record in zip(z, starts, events, strict=True):
            theta, columns = self._theta_and_design(values, lam, rows)
            member = np.isin(np.arange(len(values[0])), rows)
            sweep = Sweep(self.covariance, theta, member, np.vstack([columns, values]))
            moves = dependent_search.search(sweep, steps)
            if first + len(moves) <= room:
                record[first : first + len(moves)] = moves
        return events

    def runs_of_steps(self, block: fs.Block, search: int) -> Iterator[tuple[slice, Array, Array]]:
        """The block's steps before m = n, and then that one: each run with its θ and its design."""
        z = block.working[search, 0]
        early = int(np.searchsorted(block.m, len(z)))
        if early:
            start = block.events[search, : block.steps[0]] - 1
            yield slice(early), *self._theta_and_design(z[None], block.power, start)
        if early < len(block.m):
            mean = self.mean()
            everyone = np.ones(len(z), dtype=np.bool_)
            theta = estimate(self.covariance, mean, z, everyone, rough=False).theta
            yield slice(early, None), theta, mean.columns

    def distance(self, block: fs.Block) -> Array:
        path = Path.of(self, block, units=True)
        return path.over_s(np.abs(path.errors))

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        path = Path.of(self, block)
        inside, outside = np.moveaxis(path.over_s(np.sqrt(path.limits)), -1, 0)
        return inside, np.where(block.m < len(block.X), outside, np.nan)

    def residual(self, block: fs.Block) -> Array:
        """The errors of prediction, each over the root of its variance in V."""
        gain = self.problem.transform(block.power).normalisation(block.logs.mean(axis=-1))[0]
        return (Path.of(self, block, units=True).errors * gain[:, None])[..., None]

    def leverage(self, block: fs.Block) -> Array:
        """The variance of the smoothed value over that of the noise: in the subset, a unit's own weight."""
        path = Path.of(self, block, units=True)
        diagonal = path.units[..., 1, :]
        noise = path.theta[..., :1]
        return np.where(block.in_subset(), 1 + noise * diagonal, diagonal / noise - 1)

    def params(self, block: fs.Block) -> Array:
        """The coefficients and then θ, on the reported scale."""
        design = self.problem.design
        transform = self.problem.transform(block.power)
        path = Path.of(self, block)
        coef = path.coef * transform.gain
        if design.has_constant:
            coef[..., 0] += transform.offset
        theta = path.theta.copy()
        theta[..., : self.covariance.variances] *= (path.s[..., None] * transform.gain) ** 2
        return np.concatenate([np.einsum("ta,...a->...t", design.to_terms, coef), theta], axis=-1)

    def fit(self, block: fs.Block) -> StepFit:
        return step_fit(self, block)

    def scatter(self, block: fs.Block) -> Scatter:
        return scatter(self, block)

    def estimate(self, block: fs.Block, parameter: Array) -> likelihood.Estimate:
        return estimate_power(self, block)

    def null(self, block: fs.Block, slope_scale: float) -> Null:
        z = block.working[0, 0]
        member = block.in_subset()[0, 0]
        _, theta, columns = next(self.runs_of_steps(block, 0))
        k = len(columns)
        sweep = Sweep(self.covariance, theta, member, np.vstack([columns, z]))
        variance = sweep.squares / max(member.sum() - k, 1)
        if variance <= EXACT:
            raise fs.InputError(
                "Cannot simulate: the fit is exact at that step, so there is no error to draw."
            )
        fitted = -sweep.state.corner[:k, k] @ columns
        mean = null_mean(fitted, slope_scale)
        return DependentNull(self.problem, block.power, self, mean, self.covariance.scaled(theta, variance))

    def fitted(self, lam: Array, member: Array, inflation: float = 1.0) -> Fitted:
        return DependentFit(self, lam, member, inflation)

    def review(self, lam: Array, outlier: Array, units: pd.Index) -> Review:
        return reviewed(self, self.working(self.problem.y[None], lam)[0, 0], outlier)

    def may_have_outliers(self, block: fs.Block) -> Array:
        """Beside the normal rule's suspects, the review takes up only the pilot's."""
        return np.array([not self.pilot(z).kept.all() for z in block.working[:, 0]])

    def _theta_and_design(self, z: Array, lam: Array, start: Array) -> tuple[Array, Array]:
        """θ and the design of a search. A shift that its first subset cannot estimate is not allowed for."""
        fixed = self.fixed_estimates(z, lam)
        columns = self.mean(tuple(fixed["shifts"])).columns
        if fixed["shifts"] and len(spanning(columns, start)) < len(columns):
            columns = self.mean().columns
        return np.array(fixed["theta"], dtype=np.float64), columns

    @cached_property
    def _digest(self) -> bytes:
        problem = self.problem
        parts = [problem.X, *problem.columns.values()]
        text = json.dumps([self.name, problem.X.shape, dict(problem.options)], sort_keys=True)
        return hashlib.blake2b(b"".join([text.encode(), *(part.tobytes() for part in parts)])).digest()
