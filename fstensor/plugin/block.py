"""The fast form of the contract: a block of searches under one hypothesis, as arrays."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fstensor.engine import allocation
from fstensor.engine.compiling import Array
from fstensor.engine.linear import likelihood
from fstensor.engine.linear.replay import Fits, Searches, replay
from fstensor.engine.linear.shear import shear_constructed
from fstensor.engine.models import model_of
from fstensor.engine.problem import Problem
from fstensor.engine.stepping import record
from fstensor.errors import InputError


class Fit(NamedTuple):
    """Least squares on the subset, with z normalised by the subset. Leading axes are (replicate, m)."""

    rank: Array
    coef: Array  # (term, response)
    t_stat: Array  # (term, response)
    s: Array  # (response,): the root of the residual mean square
    r2: Array  # (response,)
    shift: Array  # (response,): the subset's squared changes in fit since the last step, summed, over s²


class Scatter(NamedTuple):
    """Leading axes are (replicate, m)."""

    dof: Array  # m less the rank of X in the subset
    root: Array  # (2v, 2v), upper triangular: root′root holds the cross-products of the residuals of (z, w)


class GroupScatter(NamedTuple):
    """Leading axes are (replicate, m). Determinants are of cross-products about the group means."""

    size: Array  # (group,)
    log_det: Array  # (group,)
    pooled_log_det: Array


class Block:
    """Searches that share X and λ. Results have leading axes (replicate, m) and are computed on request.

    Attributes: `m` (the steps wanted, increasing), `lam` (response,), `y` (replicate, unit, response),
    `X` (unit, term), `responses` (their names), `varied` (under fs.around, the response being varied),
    `groups` (each unit's group number, or None), and the record as `events` and `steps`.
    """

    def __init__(
        self,
        problem: Problem,
        searches: Searches,
        y: Array,
        lam: Array,
        responses: tuple[str, ...],
        varied: str | None = None,
    ) -> None:
        self._problem, self._searches, self._lam = problem, searches, lam
        self.events, self.steps, self.m = map(read_only, searches)
        self.y, self.X, self.lam = read_only(y), read_only(problem.X), read_only(lam)
        self.responses, self.varied = responses, varied
        self.groups = None if problem.groups is None else read_only(problem.groups.codes)

    def at(self, m: Sequence[int] | Array) -> "Block":
        """The same searches at other steps."""
        sizes = np.array(m, dtype=np.int64)
        if not (np.isin(sizes, self.steps).all() and (np.diff(sizes) > 0).all()):
            raise InputError(f"The steps {sizes.tolist()} must increase and be among those of the search.")
        searches = self._searches._replace(m=sizes)
        return Block(self._problem, searches, self.y, self._lam, self.responses, self.varied)

    def in_subset(self) -> Array:
        """Membership (replicate, m, unit)."""
        return record.subsets(self._searches.events, self._searches.m, len(self.X))

    def scatter(self) -> Scatter:
        """The residual cross-products of the responses z and their constructed variables w.

        Each response and its constructed variable are in one arbitrary unit, which tests do not depend on.
        """
        problem, v = self._problem, len(self.lam)
        values = problem.transformed(self._logs, self._lam, constructed=True)
        taken = shear_constructed(values[:, :v], values[:, v:])
        fits = replay(problem.design, values, self._logs, self._searches)
        z_size, w_size = problem.sizes(self._lam)
        fits.root[..., v:] *= w_size / z_size
        # w depends on the subset through its geometric mean.
        share = fits.mean_log - (taken * w_size / z_size)[:, None]
        fits.root[..., :v, v:] -= fits.root[..., :v, :v] * share[..., None, :]
        return Scatter(self.m - fits.rank, fits.root)

    def fit(self) -> Fit:
        fits = self._replay("coef", "variance", "explained", "shift")
        dof = (self.m - fits.rank)[..., None]
        gain, offset = self._problem.normalisation(self._lam, fits.mean_log)
        design = self._problem.design
        with np.errstate(all="ignore"):
            if design.has_constant:
                fits.coef[..., 0] += offset
            coef = np.einsum("tc,...jc->...tj", design.to_terms, fits.coef)
            unexplained = np.einsum("...ij,...ij->...j", fits.root, fits.root)
            s2 = np.where(dof > 0, unexplained / dof, np.nan)
            positive = np.where(s2 > 0, s2, np.nan)
            t_stat = coef / np.sqrt(fits.variance[..., None] * positive[..., None, :])
            r2 = fits.explained / (fits.explained + unexplained)
            return Fit(
                fits.rank, coef * gain[..., None, :], t_stat, np.sqrt(s2) * gain, r2, fits.shift / positive
            )

    def residual(self) -> Array:
        """Residuals (replicate, m, unit, response) in one unit throughout: that of z normalised at m = n."""
        fitted = self._replay("coef").coef @ self._problem.design.columns
        residual = np.subtract(self._z[:, None], fitted, out=fitted)
        residual *= self._problem.normalisation(self._lam, self._logs.mean(axis=-1))[0][:, None, :, None]
        return residual.swapaxes(-1, -2)

    def leverage(self) -> Array:
        """x′(X′X)⁻¹x (replicate, m, unit) with the subset's X; NaN if it leaves the unit's fit open."""
        return self._replay("leverage").leverage

    def distance(self) -> Array:
        """Mahalanobis distances (replicate, m, unit), not squared; with groups, from the unit's own."""
        return model_of(self._problem).distances(self._problem, self._z, self._searches)

    def limits(self) -> tuple[Array, Array]:
        """The largest distance inside the subset and the smallest outside: (replicate, m), or per group.

        In regression with one response, the second is the smallest deletion residual.
        """
        largest, smallest = model_of(self._problem).limits(self._problem, self._z, self._searches)
        return largest, np.where(np.isinf(smallest), np.nan, smallest)

    def estimate(self, free: Sequence[str], common: bool = False) -> likelihood.Estimate:
        """Maximum likelihood for the λ of the `free` responses, or for one `common` to them."""
        chosen = np.isin(self.responses, free)
        parameter = np.where(chosen, 0 if common else np.cumsum(chosen) - 1, -1)
        return likelihood.maximise(self._problem, self._logs, self._lam, self._searches, parameter)

    def posterior(self) -> Array:
        """Posterior probabilities (replicate, m, unit, group)."""
        return allocation.rules(self._problem, self._z, self._searches, "posterior").posterior

    def group_scatter(self) -> GroupScatter:
        rules = allocation.rules(self._problem, self._z, self._searches)
        return GroupScatter(rules.size, rules.log_det[..., :-1], rules.log_det[..., -1])

    @cached_property
    def _logs(self) -> Array:
        return self._problem.logs(self.y)

    @cached_property
    def _z(self) -> Array:
        return self._problem.transformed(self._logs, self._lam)

    def _replay(self, *wanted: str) -> Fits:
        return replay(self._problem.design, self._z, self._logs, self._searches, *wanted)


def read_only(array: Array) -> Array:
    """A view through which a monitor cannot change what other monitors see."""
    view = array.view()
    view.flags.writeable = False
    return view
