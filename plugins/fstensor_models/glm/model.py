"""The forward search of a generalised linear model (Atkinson and Riani, 2000, chapter 6)."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Figures,
    Prepared,
    Problem,
    Request,
    Review,
    Start,
    StepFit,
    listed,
    with_options,
)
from fstensor_models.glm import findings, responses
from fstensor_models.glm.draws import FamilyNull
from fstensor_models.glm.families import Family
from fstensor_models.glm.fitted import GeneralisedFit
from fstensor_models.glm.fitting import Fits, Fitter, OrthonormalDesign
from fstensor_models.glm.kernels import replay
from fstensor_models.glm.outliers import OutlierRule, SetCounts, mislabelled, signals
from fstensor_models.glm.start import first_subsets

# Beyond this a power of a mean overflows, or has no digits left.
_LARGEST_LOG_ETA = 150.0
_LEAST_POWER = 1e-3


class GeneralisedLinear(fs.Model):
    family: ClassVar[Family]
    traits = frozenset({"weights"})
    roles = ("offset",)
    default_lam: ClassVar[tuple[Any, ...]] = (0,)
    lam_meaning = "link"
    monitors = ("link_test", "deviance", "mdr", "fit", "unconverged")
    figures = Figures("link_test", "residual", "mdr")

    @classmethod
    def read(cls, request: Request, options: Mapping[str, Any]) -> Prepared:
        return request.table({"offset": options.get("offset")}, exact_fit=True)

    @classmethod
    def configure(
        cls, problem: Problem, table: Prepared, offset: Any = None, dispersion: Any = None
    ) -> Problem:
        if problem.family != "box-cox":
            raise fs.InputError(
                f"family= names a transformation of the response, and the model {cls.name!r} has none. "
                "Its lam= chooses the link."
            )
        dispersion = responses.checked_dispersion(dispersion)
        cls.check_response(table, _weights(problem), dispersion is not None)
        name = "".join(table.column_names.get("offset", ()))
        return with_options(problem, dispersion=dispersion, offset=name)

    @classmethod
    def check_response(cls, table: Prepared, weights: Array, quasi: bool) -> None:
        responses.check_positive(table, cls.name)

    def check_lam(self, powers: Array, units: pd.Index) -> None:
        if self.named_lam:
            return
        largest = np.abs(np.log(self.family.interior(self.problem.y[:, 0], _weights(self.problem)))).max()
        for lam in np.unique(powers):
            if 0 < abs(lam) < _LEAST_POWER:
                raise fs.InputError(
                    f"The link μ^{lam:g} is all but constant. Use lam=0, which is the log link."
                )
            if abs(lam) * largest > _LARGEST_LOG_ETA:
                raise fs.InputError(
                    f"The link μ^{lam:g} overflows on these responses. Use a power nearer to 0."
                )

    def describe(self) -> str:
        dispersion = self.problem.options["dispersion"]
        words = ["an offset"] if "offset" in self.problem.columns else []
        if dispersion is not None:
            words += ["Pearson's dispersion" if isinstance(dispersion, str) else f"dispersion {dispersion:g}"]
        return f"with {listed(words)}" if words else ""

    @property
    def known_dispersion(self) -> float | None:
        """None where it is estimated."""
        given = self.problem.options["dispersion"]
        if given is None:
            return 1.0 if self.family.discrete else None
        return None if given == responses.PEARSON else given

    @property
    def compares_only_searched(self) -> bool:
        """An offset is on the scale of its link, and means something else under another power."""
        return "offset" in self.problem.columns and not self.named_lam

    @cached_property
    def basis(self) -> OrthonormalDesign:
        return OrthonormalDesign.of(self.problem)

    def fitter(self, lam: Array) -> Fitter:
        problem = self.problem
        weights = _weights(problem)
        offset = problem.columns["offset"][:, 0] if "offset" in problem.columns else np.zeros(len(weights))
        link = self.family.link(float(lam[0]))
        binary = is_binary(self.family, problem)
        return Fitter(self.family, link, self.basis, weights, offset, binary, problem.options["offset"])

    def working(self, y: Array, lam: Array) -> Array:
        return np.array(y.swapaxes(1, 2), order="C")

    def first_subsets(self, start: Start, z: Array, lam: Array, replicates: Array) -> Array:
        return first_subsets(self.fitter(lam), start, z[:, 0], replicates)

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        return self.fitter(lam).search(z[:, 0], starts, steps, room, 1 / self._typical_deviance)

    def null(self, block: fs.Block, slope_scale: float) -> FamilyNull:
        fitter = self.fitter(block.power)
        rows = np.flatnonzero(block.in_subset())
        fits = fitter.fit_subsets(block.y[..., 0], rows[None], replay.ESTIMATES)
        return FamilyNull.of(block, fitter, fits, self._positive_dispersion(fits)[0, 0], slope_scale)

    def distance(self, block: fs.Block) -> Array:
        """The size of the deviance residual; infinite for a unit to which the link gives no mean."""
        return np.nan_to_num(np.abs(self.residual(block)[..., 0]), nan=np.inf, posinf=np.inf)

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        """Deviance residuals over √φ inside the subset, and over √(φ(1 + h)) outside it."""
        fits = self._replayed(block, replay.LIMITS)
        scaled = fits.values / np.sqrt(self._positive_dispersion(fits))[..., None]
        return scaled[..., 0], scaled[..., 1]

    def residual(self, block: fs.Block) -> Array:
        fits = self._replayed(block, replay.RESIDUALS)
        return (fits.values * self.fitter(block.power).link.sign)[..., None]

    def leverage(self, block: fs.Block) -> Array:
        return self._replayed(block, replay.LEVERAGES).values

    def fit(self, block: fs.Block) -> StepFit:
        fits = self._replayed(block, replay.ESTIMATES)
        p = len(self.basis.to_terms)
        values = np.where(fits.converged[..., None], fits.values, np.nan)
        dispersion = self._positive_dispersion(fits)[..., None]
        variance = values[..., p:-1]
        coef = np.where(np.isnan(variance), np.nan, values[..., :p])
        constant = self.fitter(block.power).of_constant().replay(block.y[..., 0], block.searches)
        unexplained = fits.deviance / np.where(constant.deviance > 1e-12, constant.deviance, np.nan)
        return StepFit(
            rank=fits.rank,
            coef=coef[..., None],
            t_stat=(coef / np.sqrt(variance * dispersion))[..., None],
            s=np.sqrt(self._dispersion(fits))[..., None],
            r2=np.where(fits.converged & constant.converged, 1 - unexplained, np.nan)[..., None],
            shift=values[..., -1:] / dispersion,
        )

    def deviance(self, block: fs.Block) -> tuple[Array, Array]:
        """The subset's deviance, and Pearson's estimate of the dispersion: each (replicate, m)."""
        fits = self._replayed(block, replay.NOTHING)
        return np.where(fits.converged, fits.deviance, np.nan), np.where(
            fits.converged, fits.estimated_dispersion, np.nan
        )

    def link_test(self, block: fs.Block) -> Array:
        """The t statistic (replicate, m) of η² in the last weighted regression."""
        fits = self._replayed(block, replay.LINK_TEST)
        statistic = fits.values[..., 0] / np.sqrt(self._positive_dispersion(fits))
        return np.where(fits.converged & (fits.dof > 0), statistic, np.nan)

    def added_t(self, block: fs.Block, column: int) -> Array:
        """Wald's statistic. A trimmed subset has less than a known dispersion, so its own stands in."""
        fits = self._replayed(block, replay.ESTIMATES)
        dispersion = self._positive_dispersion(fits)
        early = block.m < block.steps[-1]
        if early.any() and not is_binary(self.family, self.problem):  # 0/1 data show no dispersion
            dispersion[:, early] = self._trimmed_dispersion(block.at(block.m[early]))
        coef = fits.values[..., column]
        variance = fits.values[..., len(self.basis.to_terms) + column]
        return coef / np.sqrt(np.where(fits.converged, variance * dispersion, np.nan))

    def _trimmed_dispersion(self, block: fs.Block) -> Array:
        """The dispersion (replicate, m) by which to judge a new column, at steps before the last.

        A search settles where the units of most weight fit best, and those units also decide the new
        coefficient. So Pearson's estimate, which counts all units alike, is too large. It gives way to the
        weighted one by the share of the variance that trimming removes.
        """
        fits = self._replayed(block, replay.WEIGHTED_DISPERSION)
        share = _trimmed_variance(block.m / block.steps[-1])
        dispersion = share * fits.values[..., 0] + (1 - share) * fits.estimated_dispersion
        known = self.known_dispersion
        if known is None:
            return np.where(dispersion > 1e-16 * self._typical_deviance, dispersion, np.nan)
        whole = self._replayed(block.at(block.steps[-1:]), replay.NOTHING).estimated_dispersion
        # Where all units show less than is known, the gap closes late and smoothly, with no last jump.
        gap = np.maximum(known - whole, 0) * (dispersion / np.maximum(whole, 1e-16)) ** 2
        return np.where(dispersion > 1e-12 * known, np.minimum(dispersion + gap, known), np.nan)

    def unconverged(self, block: fs.Block) -> Array:
        """Whether the subset (replicate, m) is separated, or has no maximum for another reason."""
        return ~self._replayed(block, replay.NOTHING).converged

    def fitted(self, lam: Array, member: Array, inflation: float = 1.0) -> GeneralisedFit:
        y = self.problem.y[:, 0]
        dispersion = self.known_dispersion
        return GeneralisedFit(self.fitter(lam), y, member, dispersion, self._may_be_overdispersed, inflation)

    def outliers(self, block: fs.Block) -> Array:
        signal, group = self._signals(block)
        if not signal[0]:
            return group[0]
        counts = bool(self.fitter(block.power).has_counts(self.problem.y[:, 0]))
        rule = OutlierRule(
            partial(self.fitted, block.power), self._set_counts, self._fixed_dispersion, counts
        )
        return rule.outliers(block, self._replayed(block, replay.NOTHING)) | group[0]

    def may_have_outliers(self, block: fs.Block) -> Array:
        signal, group = self._signals(block)
        return signal | group.any(axis=1)

    def review(self, lam: Array, outlier: Array, units: pd.Index) -> Review:
        return findings.review(partial(self.fitted, lam), outlier, units)

    def _signals(self, block: fs.Block) -> tuple[Array, Array]:
        """Whether each search has a signal, and its mislabelled units."""
        fitter = self.fitter(block.power)
        y = block.y[..., 0]
        group = np.zeros(y.shape, np.bool_)
        single_trials = self.family.top == 1 and (fitter.weights == 1).all()
        binary = ((y == 0) | (y == 1)).all(axis=1)
        if single_trials and binary.any():
            group[binary] = mislabelled(fitter, self._set_counts, y[binary])
        return signals(fitter, self._set_counts, block, self._fixed_dispersion), group

    @cached_property
    def _set_counts(self) -> SetCounts:
        return SetCounts(self.basis.rows)

    @property
    def _fixed_dispersion(self) -> float | None:
        return None if self._may_be_overdispersed else self.known_dispersion

    @cached_property
    def _typical_deviance(self) -> float:
        """Of a count; or of a positive response that is off by as much as its mean."""
        if self.family.discrete:
            return 1.0
        return float(np.median(_weights(self.problem) * self.problem.y[:, 0] ** (2 - self.family.code)))

    @property
    def _may_be_overdispersed(self) -> bool:
        """Whether counts are taken at a dispersion of 1 only because nothing was said."""
        unsaid = self.family.discrete and self.problem.options["dispersion"] is None
        # Weights on 0/1 responses count identical rows, which have no dispersion of their own.
        return unsaid and not (self.family.top == 1 and np.isin(self.problem.y, (0, 1)).all())

    def _replayed(self, block: fs.Block, wanted: int) -> Fits:
        return self.fitter(block.power).replay(block.y[..., 0], block.searches, wanted)

    def _dispersion(self, fits: Fits) -> Array:
        known = self.known_dispersion
        return fits.estimated_dispersion if known is None else np.full(fits.dof.shape, known)

    def _positive_dispersion(self, fits: Fits) -> Array:
        """NaN where the fit is exact but for rounding."""
        dispersion = self._dispersion(fits)
        return np.where(dispersion > 1e-16 * self._typical_deviance, dispersion, np.nan)


def is_binary(family: Family, problem: Problem) -> bool:
    return bool(family.top == 1 and (_weights(problem) == 1).all() and np.isin(problem.y, (0, 1)).all())


def _trimmed_variance(kept: Array) -> Array:
    """The share of a normal variance that is lost when only this central share, below 1, is kept."""
    cutoff = special.ndtri((1 + kept) / 2)
    return np.sqrt(2 / np.pi) * cutoff * np.exp(-(cutoff**2) / 2) / kept


def _weights(problem: Problem) -> Array:
    return np.ones(len(problem.y)) if problem.weights is None else problem.weights
