"""The model "sur": its options, and what it gives to the search and the monitors."""

import numpy as np
import pandas as pd

import fstensor as fs
from fstensor.toolkit import (
    Array,
    Fitted,
    NormalNull,
    Prepared,
    Problem,
    Scatter,
    StepFit,
    likelihood,
    listed,
    replay,
    warn,
    with_options,
)
from fstensor_models.gaussian import null_mean, step_fit
from fstensor_models.multivariate import Multivariate
from fstensor_models.sur import numpy_fallbacks, powers, search  # noqa: F401  (the first registers itself)
from fstensor_models.sur.equations import Equations
from fstensor_models.sur.fitted import SurFit
from fstensor_models.sur.search import Steps

# The equations of one GLS step grow with the cube of this.
_MOST_COEFFICIENTS = 500


class Sur(Multivariate):
    """With equal designs GLS is least squares, so the multivariate search does the work, with its bands."""

    name = "sur"
    long_name = "Several responses, each with its own formula (seemingly unrelated regressions)"
    traits = frozenset({"power", "mahalanobis", "several", "formulas"})
    monitors = ("glr", "distance_limits", "unconverged")  # type: ignore[assignment]
    trials = ({"formula": ["y ~ x", "y2 ~ x2"]},)  # type: ignore[assignment]

    problem: Equations

    def __init__(self, problem: Problem) -> None:
        super().__init__(Equations.of(problem))

    @classmethod
    def suits(cls, responses: int, grouped: bool) -> bool:
        return False

    @classmethod
    def configure(cls, problem: Problem, table: Prepared) -> Problem:
        uses = table.uses.T
        if len(uses) < 2:
            raise fs.InputError(
                'The model "sur" needs several responses: give a list of formulas, such as '
                '["y1 ~ a + b", "y2 ~ c"].'
            )
        if empty := [repr(name) for name, used in zip(table.responses, uses, strict=True) if not used.any()]:
            raise fs.InputError(f"The formula of {listed(empty)} has no terms. Keep its intercept.")
        if uses.sum() > _MOST_COEFFICIENTS and not uses.all():
            raise fs.InputError(
                f"The formulas have {uses.sum():,} coefficients, over the limit of {_MOST_COEFFICIENTS}."
            )
        names = [f"{table.responses[j]}: {table.terms[term]}" for j, term in np.argwhere(uses)]
        return with_options(problem, uses=uses.tolist(), parameters=names)

    @property
    def has_one_design(self) -> bool:
        return bool(self.problem.uses.all())

    @property
    def is_linear(self) -> bool:
        return self.has_one_design

    def check_lam(self, powers: Array, units: pd.Index) -> None:
        if (powers[:, [scale.plain for scale in self.problem.scales]] == 0).any():
            warn(
                "A formula has no constant, so at λ = 0 its fit to log y depends on the unit of y. "
                "Leave that λ out, or add a constant."
            )

    def search(self, z: Array, lam: Array, starts: Array, steps: Array, room: int) -> Array:
        if self.has_one_design:
            return super().search(z, lam, starts, steps, room)
        return search.search(self.problem, z, starts, steps, room)

    def null(self, block: fs.Block, slope_scale: float) -> NormalNull:
        if self.has_one_design:
            return super().null(block, slope_scale)
        fits = self._fits(block)
        if np.isnan(fits.scatter).any():
            raise fs.InputError(
                f"Cannot simulate: the fit at m = {block.m[0]} is exact or did not converge. Raise fit_at."
            )
        dof = fits.dof[0, 0]
        mean = null_mean(self._fitted_values(fits)[0, 0], slope_scale)
        roots = np.linalg.cholesky(fits.scatter[0] / np.sqrt(np.outer(dof, dof)), upper=True)
        return NormalNull(self.problem, block.power, mean, roots, np.zeros(len(mean), dtype=np.int64))

    def distance(self, block: fs.Block) -> Array:
        return super().distance(block) if self.has_one_design else self._fits(block, "distance").distance

    def limits(self, block: fs.Block) -> tuple[Array, Array]:
        if self.has_one_design:
            return super().limits(block)
        limits = self._fits(block, "limits").limits
        return limits[..., 0], limits[..., 1]

    def unconverged(self, block: fs.Block) -> Array:
        if self.has_one_design:
            return np.zeros((len(block.y), len(block.m)), dtype=np.bool_)
        return self._fits(block).converged == 0

    def fit(self, block: fs.Block) -> StepFit:
        """A term that is not in a response's formula has the coefficient 0, and no t statistic."""
        if self.has_one_design:
            return super().fit(block)
        problem = self.problem
        layout = self.problem.layout
        fits = self._fits(block, "variance")
        gain, offset = problem.transform(block.power).normalisation(fits.mean_log)
        used_coef = np.einsum(
            "tc,...c->...t", layout.to_terms, fits.coef + layout.constant * offset[layout.response_of]
        )
        squares = np.diagonal(fits.scatter, axis1=-2, axis2=-1)
        s = np.sqrt(squares / fits.dof)
        coef = np.zeros((*used_coef.shape[:2], *problem.uses.shape))
        coef[..., problem.uses] = used_coef
        variance = np.full(coef.shape, np.nan)
        variance[..., problem.uses] = fits.variance / s[..., layout.response_of] ** 2
        centred = [part.design.has_constant for part in problem.parts]
        r2 = 1 - squares / np.where(centred, fits.total[..., 1, :], fits.total[..., 0, :])
        rank = block.m - fits.dof.min(axis=-1)
        no_shift = np.full(s.shape, np.nan)
        return step_fit(rank, coef.mT, variance.mT, s, r2, no_shift, gain[..., None, :], gain)

    def residual(self, block: fs.Block) -> Array:
        if self.has_one_design:
            return super().residual(block)
        gain = self.problem.transform(block.power).normalisation(block.logs.mean(axis=-1))[0]
        return (block.working.mT[:, None] - self._fitted_values(self._fits(block))) * gain[:, None, None]

    def leverage(self, block: fs.Block) -> Array:
        """The mean of a unit's leverages in the separate regressions."""
        if self.has_one_design:
            return super().leverage(block)
        z = np.ascontiguousarray(block.working[:, :1])
        parts = self.problem.parts
        total = sum(replay.replay(part.design, z, z, block.searches, "leverage").leverage for part in parts)
        return np.divide(total, len(parts))

    def scatter(self, block: fs.Block) -> Scatter:
        if not self.has_one_design:
            raise fs.InputError("This needs one design for all the responses, and these formulas differ.")
        return super().scatter(block)

    def constructed_tests(self, block: fs.Block) -> tuple[Array, Array] | None:
        """The four tests of `wald_sur` and where they are defined; None if `scatter` gives them."""
        if self.has_one_design:
            return None
        tests = powers.tests(self.problem, block)
        return tests[:4], ~np.isnan(tests[4])

    def estimate(self, block: fs.Block, parameter: Array) -> likelihood.Estimate:
        if self.has_one_design:
            return super().estimate(block, parameter)
        return powers.estimate(self.problem, block, parameter)

    def fitted(self, lam: Array, member: Array, inflation: float = 1.0) -> Fitted:  # type: ignore[override]
        return SurFit(self.problem, lam, member, inflation)

    def _fits(self, block: fs.Block, *wanted: str) -> Steps:
        fits = search.replay(self.problem, block.working, block.logs, block.searches, *wanted)
        fits.coef[fits.converged == 0] = fits.scatter[fits.converged == 0] = np.nan
        return fits

    def _fitted_values(self, fits: Steps) -> Array:
        """The fitted values (search, step, unit, response) on the working scale."""
        layout = self.problem.layout
        v = self.problem.shape[2]
        belongs = np.equal.outer(layout.response_of, np.arange(v))
        coef = np.einsum("...a,ajc->...jc", fits.coef, belongs[:, :, None] * layout.columns[:, None])
        return np.einsum("...jc,ci->...ij", coef, self.problem.design.columns)
