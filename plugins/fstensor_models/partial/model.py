"""The models "multivariate-partial" and "discriminant-partial", and what they give to the monitors."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Errors,
    NormalNull,
    Prepared,
    Problem,
    Start,
    StepFit,
    likelihood,
)
from fstensor_models.discriminant import Discriminant
from fstensor_models.discriminant.group_fit import groups_of
from fstensor_models.gaussian import DesignInverse, null_mean
from fstensor_models.multivariate import Multivariate
from fstensor_models.partial import em, search
from fstensor_models.partial.fitted import PartialFit
from fstensor_models.partial.powers import estimate_powers
from fstensor_models.partial.search import Data, Steps
from fstensor_models.partial.tails import deletion_squares

# The least deletion distance outside the subset is sought among this many of the nearest units.
_NEAREST = 50


@dataclass(frozen=True)
class PartialNull(NormalNull):
    """Every replicate lacks the cells that the data lack."""

    def sample(
        self, rng: np.random.Generator, count: int, fold: bool, errors: Errors | None
    ) -> tuple[Array, Array]:
        y, redraws = super().sample(rng, count, fold, errors)
        y[:, np.isnan(self.problem.y)] = np.nan
        return y, redraws


class PartialModel(fs.Model):
    """The model `complete`, with each unit measured on the cells that it has."""

    complete: type[fs.Model]
    yields_name = True
    starts = Multivariate.starts

    @classmethod
    def suits(cls, responses: int, grouped: bool) -> bool:
        return cls.complete.suits(responses, grouped)

    @classmethod
    def smallest_start(cls, problem: Problem) -> int:
        return cls.complete.smallest_start(problem)

    @classmethod
    def usual_start(cls, problem: Problem) -> int:
        """Large enough to have a pair of responses as often as the usual start of complete data."""
        n, p, v = problem.shape
        usual = cls.complete.usual_start(problem)
        share = 1 - np.isnan(problem.y).mean()
        return max(usual, min(round(usual / share**2), (n + p + v) // 2))

    @property
    def is_normal_linear(self) -> bool:
        return True

    def describe(self) -> str:
        y = self.problem.y
        return f"{np.isnan(y).sum():,} of {y.size:,} cells missing"

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        return search.first_subsets(start, z, replicates)

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        return search.search(self._data, z, starts, steps, room)

    def null(self, block: fs.Block, slope_scale: float) -> PartialNull:
        steps = self._replay(block)
        if not steps.converged[0, 0]:
            raise fs.InputError(
                f"Cannot simulate at λ = {block.lam.tolist()}: the subset of {block.m[0]} units gives no "
                "estimate of the covariance. Choose another fit_at."
            )
        p = self.problem.shape[1]
        roots = np.linalg.cholesky(self._covariances(steps, p)[0, 0], upper=True)
        mean = null_mean(self._fitted_values(steps)[0, 0], slope_scale)
        return PartialNull(self.problem, block.power, mean, roots, self._data.covariance_of)

    def distance(self, block: fs.Block) -> Array:
        """That of a complete unit with the same tail probability."""
        return self._replay(block, "distance").distance

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        limits = self._replay(block, "limits").limits
        if self.problem.groups is None:
            limits = limits[:, :, 0]
        return limits[..., 0], limits[..., 1]

    def unconverged(self, block: fs.Block) -> Array:
        return ~self._replay(block).converged

    def estimate(self, block: fs.Block, parameter: Array) -> likelihood.Estimate:
        return estimate_powers(self._data, block, self._replay(block), parameter)

    def fit(self, block: fs.Block) -> StepFit:
        """R² is the share of the fitted values in the variance that the fit implies."""
        problem = self.problem
        _, p, v = problem.shape
        steps = self._replay(block)
        transform = problem.transform(block.power)
        constant = problem.design.to_terms[:, :1] * problem.design.has_constant
        shape = steps.converged.shape
        rank = np.zeros(shape, dtype=np.int64)
        coef, t_stat = np.full((2, *shape, p, v), np.nan)
        s, r2, shift = np.full((3, *shape, v), np.nan)
        for at, member in _converged_subsets(block, steps):
            with contextlib.suppress(fs.InputError):  # the subset is too small for a fit
                z = block.working[at[0]]
                fit = PartialFit(problem, self._data, block.power, member, z=z, start=steps.estimate[at])
                gain, offset = transform.normalisation(np.nanmean(block.logs[at[0]][:, member], axis=1))
                rank[at] = fit.rank
                working = (fit.params - constant * transform.offset) / transform.gain
                coef[at] = gain * (working + constant * offset)
                t_stat[at] = coef[at] / (fit.standard_errors * np.abs(gain / transform.gain))
                variance = fit.variances[self._data.covariance_of[member]].mean(axis=0)
                s[at] = gain * np.sqrt(variance * member.sum() / (member.sum() - fit.rank))
                fitted = self._data.columns[member] @ fit.coef
                explained = fitted.var(axis=0) if problem.design.has_constant else (fitted**2).mean(axis=0)
                r2[at] = explained / (explained + variance)
        return StepFit(rank, coef, t_stat, s, r2, shift)

    def residual(self, block: fs.Block) -> Array:
        """NaN in the missing cells."""
        gain = self.problem.transform(block.power).normalisation(np.nanmean(block.logs, axis=-1))[0]
        residual = block.working.mT[:, None] - self._fitted_values(self._replay(block))
        return residual * gain[:, None, None]

    def fitted(self, lam: Array, member: Array, inflation: float = 1.0) -> PartialFit:
        return PartialFit(self.problem, self._data, lam, member, inflation)

    @cached_property
    def _data(self) -> Data:
        return search.data_of(self.problem)

    def _replay(self, block: fs.Block, *wanted: str) -> Steps:
        return search.replay(self._data, block.working, block.searches, *wanted)

    def _fitted_values(self, steps: Steps) -> Array:
        """(search, step, unit, response)."""
        coef = steps.estimate[..., : self.problem.shape[1], :].sum(axis=2)
        return self._data.columns @ np.where(steps.converged[..., None, None], coef, np.nan)

    @staticmethod
    def _covariances(steps: Steps, p: int) -> Array:
        """(search, step, covariance, v, v), with the divisor m − rank."""
        return steps.estimate[..., p:, :] / steps.dof_share[..., None, None]


class PartialMultivariate(PartialModel):
    name = "multivariate-partial"
    long_name = "Several responses with missing cells, with or without regressors"
    complete = Multivariate
    traits = frozenset({"power", "mahalanobis", "several", "missing cells"})
    monitors = Multivariate.monitors
    figures = Multivariate.figures
    trials = ({"formula": "y + y2 ~ x"},)

    def standardised(self, block: fs.Block) -> Array:
        """The least deletion distance outside, as if complete. It is infinite from a singular covariance."""
        data = self._data
        n, p, v = self.problem.shape
        steps = self._replay(block)
        curve = np.full(steps.converged.shape, np.inf)
        for at, member in _converged_subsets(block, steps):
            curve[at] = self._least_deletion_square(block.working[at[0]], steps.estimate[at], member)
        # The envelopes are for complete units, whose variance is shrunk less by trimming (Tallis, 1963),
        # and for distances with the mean leverage left in.
        half_cells = np.arange(1, v + 1) / 2
        cut = special.gammaincinv(half_cells, block.m[:, None] / n)
        shrunk = special.gammainc(half_cells + 1, cut)
        weights = np.bincount(data.cells, data.cells, minlength=v + 1)[1:]
        return np.sqrt(
            curve * np.average(shrunk, axis=1, weights=weights) / shrunk[:, -1] * (1 + p / block.m)
        )

    def _least_deletion_square(self, z: Array, estimate: Array, member: Array) -> float:
        """The least squared deletion distance outside one subset, as if its unit were complete."""
        data = self._data
        observed = data.has[: len(z)].T
        squares = em.distances(data.patterns, data.columns, z, estimate).squares
        outside = np.flatnonzero(~member)
        if len(outside) > _NEAREST:
            k = data.cells[outside]
            # Wilson and Hilferty's approximation puts the χ² of any number of cells on one scale.
            normal_scores = (np.cbrt(squares[outside] / k) - 1 + 2 / (9 * k)) * np.sqrt(k)
            outside = outside[np.argpartition(normal_scores, _NEAREST)[:_NEAREST]]
        inverse = DesignInverse(data.columns[member])
        leverage = inverse.leverage(data.columns[outside])
        cells = observed[member].astype(np.float64)
        deleted, _ = deletion_squares(
            squares[outside],
            observed[outside],
            leverage,
            member[outside],
            cells.T @ cells,
            inverse.rank,
            len(cells),
        )
        return np.fmin.reduce(deleted, initial=np.nan)


class PartialDiscriminant(PartialModel):
    name = "discriminant-partial"
    long_name = "Discriminant analysis of known groups, with missing cells"
    complete = Discriminant
    traits = PartialMultivariate.traits | {"groups"}
    monitors = ("posterior", "distance_limits")
    figures = Discriminant.figures
    trials = ({"formula": "y + y2 ~ 1", "groups": "group"},)

    @classmethod
    def configure(
        cls,
        problem: Problem,
        table: Prepared,
        covariance: str = "pooled",
        balance: bool = True,
        priors: Any = None,
    ) -> Problem:
        problem = Discriminant.configure(problem, table, covariance, balance, priors)
        if not groups_of(problem).pooled:
            _check_pairs_within(table)
        return problem

    def check_start(self, rows: Array, terms: tuple[str, ...]) -> None:
        Discriminant(self.problem).check_start(rows, terms)

    def describe(self) -> str:
        return f"{Discriminant(self.problem).describe()}, {super().describe()}"

    def posterior(self, block: fs.Block, y: Array | None = None) -> Array:
        """From the density of each unit's observed cells."""
        problem = self.problem
        g = problem.shape[1]
        z = block.working if y is None else problem.transform(block.power).forward(y).T[None]
        n = z.shape[2]
        patterns = em.find_patterns(~np.isnan(z[0].T), np.zeros(n, dtype=np.int64))
        steps = self._replay(block)
        steps.estimate[..., g:, :] = self._covariances(steps, g)
        log_odds = np.full((*steps.converged.shape, n, g), np.nan)
        for group, indicator in enumerate(np.eye(g)):
            columns = np.tile(indicator, (n, 1))
            which = 0 if groups_of(problem).pooled else group
            for replicate, step in np.argwhere(steps.converged):
                estimate = steps.estimate[replicate, step, which : which + 1]
                distances = em.distances(patterns, columns, z[replicate], estimate)
                log_odds[replicate, step, :, group] = -(distances.squares + distances.log_det) / 2
        return special.softmax(log_odds + np.log(groups_of(problem).priors), axis=-1)


def _converged_subsets(block: fs.Block, steps: Steps) -> Iterator[tuple[tuple[int, int], Array]]:
    """The position (search, step) of each step that has a fit, and its subset as a mask."""
    subsets = (members for run in block.in_runs() for members in run.in_subset().swapaxes(0, 1))
    for step, members in enumerate(subsets):
        for replicate in np.flatnonzero(steps.converged[:, step]).tolist():
            yield (replicate, step), members[replicate]


def _check_pairs_within(table: Prepared) -> None:
    assert table.group_labels is not None
    for code, label in enumerate(table.group_labels):
        observed = (~np.isnan(table.y[table.groups == code])).astype(np.int64)
        pairs = observed.T @ observed
        if pairs.min() < 3:
            scarcest = np.unravel_index(pairs.argmin(), pairs.shape)
            names = " together with ".join(dict.fromkeys(repr(table.responses[j]) for j in scarcest))
            raise fs.InputError(
                f"Group {label!r} has {names} in only {pairs.min()} of its rows, which is too few for a "
                'covariance of its own. Leave that group or response out, or use covariance="pooled".'
            )
