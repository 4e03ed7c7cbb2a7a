"""The outliers at one λ, for any model: from the normal rule's signal to each unit's status."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.classification import (
    Candidates,
    candidates,
    central_units,
    classify,
    in_dimensions,
    likeliest_outliers,
    second_population,
    sides,
    too_far,
)
from fstensor.answer.error_model import LEAST_RESIDUAL_SHARE, NORMAL, BulkFit, fit_bulk
from fstensor.answer.normal_rule import NormalResult, Replicate, normal_rule, size_of_bulk
from fstensor.answer.parts import Part, parts_of
from fstensor.answer.recording import Description
from fstensor.answer.regression import Regressors, WorkingRegression, orthonormalising, rounding_widths
from fstensor.answer.settings import SETTINGS
from fstensor.answer.terms import best_error_model, extended
from fstensor.errors import choice
from fstensor.forward import record
from fstensor.forward.problem import Problem
from fstensor.plugin.fitted import Review
from fstensor.plugin.model import Model
from fstensor.transforms.power import of_each_response

RULES = ("auto", "normal")


@dataclass(frozen=True)
class InitialResult:
    """What the search says at one λ, before any error model is fitted."""

    normal: NormalResult | None  # None in a large table, until the bulk proves to be normal
    review: Review  # with the model to go on with, and the units named, among all n
    tested: Array  # the positions of the units that are tested


@dataclass(frozen=True)
class OutlierResult:
    """What one λ makes of the units. The masks are (n,)."""

    rule: "OutlierRule"
    power: Array
    outlier: Array
    apart: Array  # a second population
    initial: InitialResult
    exact: bool = False  # the bulk lies exactly on the fit
    classified: BulkFit | None = None  # of the tested units, where outliers were in question
    offered: Candidates | None = None  # among the thinned units, likewise
    parts: tuple[tuple[Part, "OutlierResult"], ...] = ()

    @property
    def model(self) -> Model:
        """The search's own, or one amended by its review."""
        return self.initial.review.model

    @property
    def member(self) -> Array:
        """The units that are fitted."""
        return ~self.outlier & ~self.apart

    @cached_property
    def untested(self) -> Array:
        """The piles, and the units that alone determine their own fitted values."""
        untested = np.ones(len(self.outlier), dtype=np.bool_)
        for part, result in self.parts:
            untested[part.units] = result.untested[part.rows]
        if not self.parts:
            is_alone = self.fit.bulk & (self.fit.leverage > 1 - LEAST_RESIDUAL_SHARE)
            untested[self.initial.tested] = is_alone | self.fit.undetermined
            untested |= self.fit.residual_dof < self.rule.problem.shape[2]
        return untested & self.member

    @cached_property
    def at_extreme_leverage(self) -> Array:
        """The tested members that draw the fit to themselves, as with a wrong regressor."""
        extreme = np.zeros_like(self.outlier)
        for part, result in self.parts:
            extreme[part.units] = result.at_extreme_leverage[part.rows]
        if not self.parts:
            fit = self.fit
            with np.errstate(all="ignore"):
                as_written = fit_bulk(fit.data, NORMAL, fit.bulk) if fit.model.curvature else fit
                extreme[self.initial.tested] = fit.bulk & (as_written.leverage > SETTINGS.highest_leverage)
        return extreme & self.member & ~self.untested

    @cached_property
    def gross(self) -> Array:
        """The outliers beyond doubt: a separated group, or one or two too far for any error model."""
        gross = np.zeros_like(self.outlier)
        for part, result in self.parts:
            gross[part.units] = result.gross[part.rows]
        if self.classified is not None and self.offered is not None:
            far = too_far(self.classified)
            gross[self.initial.tested] = self.offered.group | (far & (far.sum() <= SETTINGS.few))
        return gross & self.outlier

    @property
    def signal_step(self) -> float:
        """The normal rule's if its outliers stand, and else the number of units that are not outliers."""
        normal = self.initial.normal
        stands = normal is not None and np.array_equal(normal.outlier, self.outlier)
        return normal.signal if normal is not None and stands else size_of_bulk(self.outlier)

    @cached_property
    def fit(self) -> BulkFit:
        """The error model of the tested units. With no outlier in question, it is found on demand."""
        if self.classified is not None and not self.apart.any():
            return self.classified
        with np.errstate(all="ignore"):
            data = self.rule.regression(self.initial, self.power, self.member)
            bulk = self.member[self.initial.tested]
            if self.exact:
                return fit_bulk(data, NORMAL, bulk)
            rows = self.rule.thinned(self.initial.tested)
            part = best_error_model(data.take(rows), bulk[rows])
            return part if len(rows) == len(bulk) else fit_bulk(data, extended(part, rows, data), bulk)

    @cached_property
    def distance(self) -> Array:
        """(n,): each unit's standardised distance from the bulk, by the error model; 0 if untested."""
        distance = np.zeros(len(self.outlier))
        for part, result in self.parts:
            distance[part.units] = result.distance[part.rows]
        if not self.parts:
            with np.errstate(all="ignore"):
                distance[self.initial.tested] = np.nan_to_num(
                    _distances(self.fit, self.offered), posinf=np.inf
                )
        return distance

    @cached_property
    def p_value(self) -> Array:
        """(n,): of each `distance`, by an F distribution that allows for t errors, or for few units."""
        p_value = np.ones(len(self.outlier))
        for part, result in self.parts:
            p_value[part.units] = result.p_value[part.rows]
        if not self.parts:
            v = len(self.fit.root)
            dof = min(self.fit.dof, max(self.fit.residual_dof - v + 1, 1))
            p_value = special.fdtrc(v, dof, self.distance**2 / v)
        return p_value

    @property
    def worst_first(self) -> Array:
        """The positions of the outliers."""
        rows = np.flatnonzero(self.outlier)
        if len(rows) < 2 or not self.model.can("fitted"):
            return rows
        return rows[np.argsort(-self.distance[rows].round(6), kind="stable")]


class OutlierRule:
    """The rule for one replicate. Each λ is examined once."""

    def __init__(self, replicate: Replicate, rule: str = "auto", share: float = 1.0) -> None:
        """`share` is the part of the table that the replicate is, if it is one of its groups."""
        self._share = share
        self.name = rule
        self.replicate = replicate
        self.model = replicate.model
        self.problem = replicate.model.problem
        # Without a fitted form there are no residuals to go further with.
        self.stops_at_normal = choice("rule", rule, RULES) == "normal" or not self.model.can("fitted")
        self._initial: dict[tuple[float, ...], InitialResult] = {}
        self._candidates: dict[tuple[float, ...], tuple[WorkingRegression, Candidates]] = {}
        self._results: dict[tuple[float, ...], OutlierResult] = {}
        self._thinned: dict[int, Array] = {}

    @cached_property
    def censored(self) -> Array:
        """A mask (n,) of the units whose response is only a bound."""
        return self.model.censoring(self.problem.y) != 0

    @cached_property
    def description(self) -> Description:
        if not self.model.can("power"):
            return Description.as_given(self.problem)
        return Description.of(self.problem, ~self.censored)

    @cached_property
    def regressors(self) -> Regressors:
        return Regressors(self.model.regressors()[1])

    @cached_property
    def is_large(self) -> bool:
        n, p, _ = self.problem.shape
        return n > max(SETTINGS.large_table, 40 * p)

    def thinned(self, tested: Array) -> Array:
        """Positions among the `tested` units: all of them, or in a large table a sample of them.

        The sample is spread evenly over the first response, whatever the order of the table.
        """
        size = max(SETTINGS.thinned_table, 30 * self.problem.shape[1])
        if not self.is_large or len(tested) <= size:
            return np.arange(len(tested))
        if len(tested) not in self._thinned:
            columns = self.problem.design.columns
            tie_break = np.sqrt(np.arange(2.0, len(columns) + 2)) @ columns
            order = np.lexsort([tie_break[tested], *self.problem.y[tested].T[::-1]])
            self._thinned[len(tested)] = order[((np.arange(size) + 0.5) * len(tested) / size).astype(int)]
        return self._thinned[len(tested)]

    def regression(self, initial: InitialResult, power: Array, member: Array) -> WorkingRegression:
        """The tested units at this λ. A model that is not linear is linearised about its fit to `member`."""
        model = initial.review.model
        resolution = self.description.resolution
        if model.is_linear:
            data = WorkingRegression.of_linear(self.problem, power, resolution, self.regressors)
        else:
            member = member & self.among_all(initial, True)
            slopes = np.zeros_like(resolution)
            widths = resolution
            if model.can("power"):  # its residuals are on the reported scale
                transform = self.problem.transform(power)
                slopes = transform.log_slopes() + np.log(np.abs(transform.gain))
                widths = rounding_widths(transform, resolution) * np.abs(transform.gain)
            slopes[self.censored] = 0.0  # these have a probability and no density, so no Jacobian
            fitted = model.fitted(power, member)
            data = WorkingRegression.of_fitted(fitted, member, slopes, widths, self.regressors)
        return data.take(initial.tested)

    def among_all(self, initial: InitialResult, mask: Array | bool) -> Array:
        """A mask of the tested units, as one of all units."""
        whole = np.zeros(len(self.problem.y), dtype=np.bool_)
        whole[initial.tested] = mask
        return whole

    def at(self, power: Array) -> OutlierResult:
        key = tuple(power.tolist())
        if key not in self._results:
            with np.errstate(all="ignore"):
                self._results[key] = self._examine(np.array(key))
        return self._results[key]

    @property
    def examined(self) -> list[Array]:
        """The values of λ that `at` has been asked for."""
        return [result.power for result in self._results.values()]

    def initial(self, power: Array) -> InitialResult:
        """Step 2 of the rule, as far as it rests on the search."""
        key = tuple(power.tolist())
        if key not in self._initial:
            self._initial[key] = self._read_search(power)
        return self._initial[key]

    def candidates(self, power: Array) -> tuple[WorkingRegression, Candidates]:
        """The regression of the tested units, and the candidate sets among its thinned units."""
        key = tuple(power.tolist())
        if key not in self._candidates:
            initial = self.initial(power)
            data = self.regression(initial, power, ~initial.review.outlier)
            self._candidates[key] = data, self._offer(initial, data, initial.review.outlier)
        return self._candidates[key]

    def fits_exactly(self, power: Array) -> bool:
        """Whether the units not named lie on one fit, and not merely because the responses are rounded."""
        initial = self.initial(power)
        data, offered = self.candidates(power)
        rows = self.thinned(initial.tested)
        data = data.take(rows)
        bulk = ~offered.named
        residual, is_on_fit = self._against_round_off(data, self.problem.y[initial.tested][rows], bulk)
        is_exact = is_on_fit[bulk].all(axis=0)
        if not bulk.all():
            is_exact &= (residual[~bulk] > 2.01 * data.rounding[~bulk]).mean(axis=0) > 0.5
        return bool(is_exact.any())

    def _against_round_off(self, data: WorkingRegression, y: Array, bulk: Array) -> tuple[Array, Array]:
        """The sizes (n, v) of the residuals, and whether each is no more than the computer's own rounding."""
        # A linearised model has been fitted to these units already.
        residual = np.abs(fit_bulk(data, NORMAL, bulk).residual if self.model.is_linear else data.z)
        low = np.fmin.reduce(y[bulk])
        high = np.fmax.reduce(y[bulk])
        round_off = 1e-10 * (high - low) + 1e-14 * np.maximum(high, -low)
        return residual, residual / np.exp(data.log_slope) <= round_off

    def _read_search(self, power: Array) -> InitialResult:
        n = len(self.problem.y)
        if self.stops_at_normal:
            normal = normal_rule(self.replicate, power)
            return InitialResult(normal, Review(normal.outlier, usual=True, model=self.model), np.arange(n))
        untested = self.description.untested
        if self.is_large and self.model.is_linear and (core := self._first_half(power)) is not None:
            # The normal rule is costly here, and has a say only if the bulk proves to be normal.
            initial = InitialResult(
                None, Review(~core, usual=True, model=self.model), np.flatnonzero(~untested)
            )
            data = self.regression(initial, power, core)
            named = self.among_all(initial, likeliest_outliers(fit_bulk(data, NORMAL, core[initial.tested])))
            return replace(initial, review=initial.review._replace(outlier=named))
        normal = normal_rule(self.replicate, power)
        review = Review(normal.outlier, usual=True)
        if self.model.can("review"):
            review = self.model.review(power, normal.outlier, self.replicate.state.units)
        if review.untested is not None:
            untested = untested | review.untested
        named = review.outlier & ~untested
        if named.sum() > (1 - SETTINGS.least_bulk) * (~untested).sum() and review.usual:
            named = np.zeros(n, dtype=np.bool_)  # the search settled on a pile
        review = review._replace(outlier=named, model=review.model or self.model)
        return InitialResult(normal, review, np.flatnonzero(~untested))

    def _first_half(self, power: Array) -> Array | None:
        """The units that the stored search nearest to this λ took first, if most of them are tested."""
        state = self.replicate.state
        n = len(self.problem.y)
        half = state.steps[(state.steps >= n / 2) & (state.steps <= 0.6 * n)][:1]
        if not half.size or state.search_power.shape[1] != len(power):
            return None
        events = self.replicate.stored(state.search_power[np.abs(state.search_power - power).sum(1).argmin()])
        if events is None:
            return None
        core = record.subsets(events, half, n)[0, 0]
        return core if (core & ~self.description.piled).sum() > n / 10 else ~self.description.piled

    def _has_signal(self, initial: InitialResult, power: Array) -> bool:
        """Whether anything calls for outliers to be sought. A study's screen has the same test."""
        if initial.review.outlier.any() or initial.normal is None:
            return True
        z = self.model.working(self.problem.y[None], power) if self.model.is_linear else None
        return z is not None and bool(leverage_signal(self.problem, z)[0])

    def _offer(self, initial: InitialResult, data: WorkingRegression, named: Array) -> Candidates:
        rows = self.thinned(initial.tested)
        has_last_word = self.stops_at_normal or not initial.review.usual
        offered = candidates(data.take(rows), named[initial.tested][rows], seek_groups=not has_last_word)
        if initial.review.group is not None:
            offered = replace(offered, group=offered.group | initial.review.group[initial.tested][rows])
        return offered

    def _examine(self, power: Array) -> OutlierResult:
        if not self.stops_at_normal and self._parts:
            return self._joined(power)
        initial = self.initial(power)
        named = initial.review.outlier
        result = OutlierResult(self, power, named, np.zeros_like(named), initial)
        if self.stops_at_normal:
            return replace(result, exact=initial.normal is not None and initial.normal.exact)
        if not initial.review.usual or not self._has_signal(initial, power):
            return result
        data, offered = self.candidates(power)
        if self.fits_exactly(power):
            if self.model.is_linear:  # its search takes round-off for the errors' scale
                y = self.problem.y[initial.tested]
                _, is_on_fit = self._against_round_off(data, y, ~named[initial.tested])
                named = named & ~self.among_all(initial, np.asarray(is_on_fit.all(axis=1)))
            fit = fit_bulk(data, NORMAL, ~named[initial.tested])
            group = offered.group if len(offered.group) == len(fit.bulk) else np.zeros_like(fit.bulk)
            apart = self.among_all(initial, second_population(fit, group))
            return replace(result, outlier=named & ~apart, apart=apart, exact=True)
        result = self._classified(result, data, offered)
        if not self.model.is_linear and not np.array_equal(result.member, ~named):
            # The fit about which the model was linearised has changed.
            data = self.regression(initial, power, result.member)
            result = self._classified(result, data, self._offer(initial, data, named))
        return result

    def _classified(
        self, result: OutlierResult, data: WorkingRegression, offered: Candidates
    ) -> OutlierResult:
        initial = result.initial
        rows = self.thinned(initial.tested)
        fit = classify(data.take(rows), offered, self._share)
        if len(rows) < len(initial.tested):
            initial, fit, offered = self._on_all_units(initial, result.power, data, fit, offered)
        apart = second_population(fit, offered.group)
        gross = (offered.group | too_far(fit)) & ~apart
        outlier = (gross | ~fit.bulk) & ~apart
        if outlier.any():
            # The sides are those of the model's own residuals, which have no curve taken out.
            residual = (fit_bulk(data, NORMAL, fit.bulk) if fit.model.curvature else fit).residual
            distance = _distances(fit, offered)
            outlier = np.any(
                [_farthest(outlier, gross, distance, side & ~apart) for side in sides(residual)], axis=0
            )
        if (outlier | apart).mean() > 1 - SETTINGS.least_bulk:  # the scale has collapsed onto a few units
            outlier = ~fit.bulk & ~apart
        masks = self.among_all(initial, outlier), self.among_all(initial, apart)
        return OutlierResult(self, result.power, *masks, initial, classified=fit, offered=offered)

    def _on_all_units(
        self,
        initial: InitialResult,
        power: Array,
        data: WorkingRegression,
        part: BulkFit,
        offered: Candidates,
    ) -> tuple[InitialResult, BulkFit, Candidates]:
        """In a large table, the error model that was chosen on the thinned units is fitted to all."""
        rows = self.thinned(initial.tested)

        def beyond(fit: BulkFit) -> tuple[BulkFit, Array]:
            """The same fit for all units, and those beyond the middle of the gap before its outliers."""
            bulk = np.zeros(len(data.z), dtype=np.bool_)
            bulk[rows] = fit.bulk
            whole = fit_bulk(data, extended(fit, rows, data), bulk)
            nearest = fit.distance[~fit.bulk].min(initial=np.inf)
            return whole, whole.distance > math.sqrt(nearest * fit.distance[fit.bulk].max())

        group_fit = None
        group = np.zeros(len(data.z), dtype=np.bool_)
        if offered.group_fit is not None:
            group_fit, group = beyond(offered.group_fit)
        if initial.review.group is not None:
            group = group | initial.review.group[initial.tested]
        whole, outlier = beyond(part)
        if part.model.is_normal and (part.coarseness < SETTINGS.coarse_rounding).all():
            normal = initial.normal or normal_rule(self.replicate, power)
            named = (normal.outlier if initial.normal is None else initial.review.outlier)[initial.tested]
            initial = replace(initial, normal=normal)
            if named.mean() <= SETTINGS.large_share:
                outlier = named | (outlier & (outlier.mean() > SETTINGS.large_share))
        else:
            outlier |= likeliest_outliers(whole, group)
        fit = fit_bulk(data, whole.model, ~(outlier | group), whole)
        return initial, fit, replace(offered, group=group, group_fit=group_fit)

    @cached_property
    def _parts(self) -> list[tuple[Part, "OutlierRule"]]:
        """Those that are tested apart, each with a rule of its own."""
        return [
            (part, OutlierRule(self.replicate.with_problem(part.problem), share=part.share * self._share))
            for part in parts_of(self.model, self.description)
        ]

    @property
    def has_parts(self) -> bool:
        return not self.stops_at_normal and bool(self._parts)

    def _joined(self, power: Array) -> OutlierResult:
        by_response = of_each_response(power, self.problem.shape[2])
        parts = tuple((part, rule.at(by_response[part.responses].ravel())) for part, rule in self._parts)
        outlier, apart = np.zeros((2, len(self.problem.y)), dtype=np.bool_)
        for part, result in parts:
            # A value that most of a group shares says nothing about its other units.
            if not result.exact or len(parts) == 1:
                outlier[part.units] = result.outlier[part.rows]
                apart[part.units] = result.apart[part.rows]
        review = parts[0][1].initial.review
        review = Review(outlier, review.findings, review.sentences, self.model, review.usual)
        tested = np.flatnonzero(~self.description.untested)
        exact = len(parts) == 1 and parts[0][1].exact
        result = OutlierResult(
            self, power, outlier, apart, InitialResult(None, review, tested), exact, parts=parts
        )
        if len(parts) == 1 or not outlier.any():
            return result
        return replace(result, outlier=_farthest(outlier, outlier, result.distance, ~apart))


def leverage_signal(problem: Problem, z: Array) -> Array:
    """For each z (search, v, n) of a linear model: whether a fit to the central units leaves two far out.

    A tight group at high leverage can capture a search, whose curve then shows nothing.
    """
    columns = problem.design.columns.T
    central = central_units(
        columns if problem.root_weights is None else columns / problem.root_weights[:, None]
    )
    if central is None:
        return np.zeros(len(z), dtype=np.bool_)
    basis = columns @ orthonormalising(columns[central])[0]
    residual = z - z[..., central] @ basis[central] @ basis.T
    variance = (residual[..., central] ** 2).sum(axis=-1, keepdims=True) / (central.sum() - basis.shape[1])
    with np.errstate(all="ignore"):
        squares = residual[..., ~central] ** 2 / variance / (1 + (basis[~central] ** 2).sum(axis=1))
    is_far = squares.sum(axis=1) > in_dimensions(SETTINGS.edge * SETTINGS.gap, z.shape[1]) ** 2
    return is_far.sum(axis=1) > 1


def _distances(fit: BulkFit, offered: Candidates | None) -> Array:
    """Units that were judged together are at least as far as that judgement made them.

    For a separated group that is its distance with errors of one scale, and for a group that the model's
    review has named, such as a run in time, that of its farthest unit.
    """
    if offered is None or len(offered.group) != len(fit.bulk) or not offered.group.any():
        return fit.distance
    least = (
        np.zeros(len(fit.bulk))
        if offered.group_fit is None
        else np.where(offered.group_fit.bulk, 0.0, offered.group_fit.distance)
    )
    together = offered.group & (least == 0)
    # A trace of each unit's own distance keeps their order.
    least[together] = 0.99 * fit.distance[together].max(initial=0.0) + 0.01 * fit.distance[together]
    return np.where(offered.group, np.maximum(fit.distance, least), fit.distance)


def _farthest(outlier: Array, certain: Array, distance: Array, among: Array) -> Array:
    """The farthest of the units `among` that differ least from `outlier`, and hold those that are `certain`.

    The two sets can differ, because one is chosen before the fit without it gives the distances.
    """
    outlier = outlier & among
    rows = np.flatnonzero(among & (distance >= distance[outlier].min(initial=np.inf)))
    if len(rows) == outlier.sum():
        return outlier
    rows = rows[np.argsort(-distance[rows], kind="stable")]
    agreement = np.cumsum(np.where(outlier[rows], 1.0, -1.0))
    agreement[: np.flatnonzero(certain[rows]).max(initial=0)] = -np.inf
    if not certain[rows].any() and agreement.max() <= 0:
        return np.zeros_like(outlier)
    return among & (distance >= distance[rows[np.argmax(agreement)]])
