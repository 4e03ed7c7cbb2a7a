"""Several responses with missing cells, fitted to a fixed set of units."""

import math
from functools import cached_property

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import Array, Prediction, Problem, Rows, Standing, WorkingResiduals
from fstensor_models.gaussian import DesignInverse, GaussianFit, t_multiplier
from fstensor_models.partial import em
from fstensor_models.partial.search import Data
from fstensor_models.partial.tails import all_as_if_complete, deletion_squares

# The information about Σ has v⁴ entries, so past this many responses it is left out of the standard errors.
_MOST_RESPONSES = 40
# Normal scores, over which a mean on the original scale is taken.
_SCORES = special.ndtri((np.arange(400) + 0.5) / 400)[:, None]


class PartialFit(GaussianFit):
    """By maximum likelihood. `z` (v, n) and `start` replace the observed values and EM's usual start."""

    def __init__(
        self,
        problem: Problem,
        data: Data,
        lam: Array,
        member: Array,
        inflation: float = 1.0,
        z: Array | None = None,
        start: Array | None = None,
    ) -> None:
        super().__init__(problem, lam, member, inflation)
        _, p, v = problem.shape
        self._data = data
        self._observed = data.has[:v].T
        self._z = np.ascontiguousarray(self._transform.forward(problem.y).T if z is None else z)
        self._estimate = em.first_estimate(data.patterns, p) if start is None else start.copy()
        workspace = em.new_workspace(data.patterns, p)
        converged = em.fit(data.patterns, workspace, data.columns, self._z, np.array(member), self._estimate)
        self._size = workspace.size
        self._rank = workspace.rank
        self._prior = workspace.prior
        cells = self._observed[member].sum(axis=0)
        if (self._size - self._rank < v).any() or cells.min() <= self._rank.sum():
            raise fs.InputError(
                f"{member.sum():,} units have too few cells to estimate {p} coefficients and the errors of "
                "every response. Choose a later step."
            )
        self.rank = int(self._rank.sum())
        self.coef = self._estimate[:, :p].sum(axis=0)  # a group's own fit leaves the others' means at 0
        self.variances = np.diagonal(self._estimate[:, p:], axis1=1, axis2=2)  # (covariance, response)
        self.names = ()
        self.dof = float(cells.min() - self.rank)
        constant = self._transform.log_jacobian()[member].sum() - cells.sum() * math.log(2 * math.pi) / 2
        self._constant = float(constant) if converged else math.nan
        self.log_likelihood = self._constant - float(workspace.deviance.sum()) / 2
        if len(self._estimate) == 1:
            self.details = {"σ": np.sqrt(self.variances[0] * inflation) * np.abs(self._transform.gain)}
        self.notes = self._notes(converged)

    @cached_property
    def params(self) -> Array:  # type: ignore[override]
        design = self._problem.design
        coef = self._to_terms @ self.coef * self._transform.gain
        if design.has_constant:
            coef += np.outer(design.to_terms[:, 0], self._transform.offset)
        undetermined = np.column_stack([each.is_undetermined(self._to_terms) for each in self._inverses])
        return np.where(undetermined, np.nan, coef)

    @property
    def reported_likelihood(self) -> float:
        """Without any penalty."""
        return (
            self._constant
            - float((self._distances.squares + self._distances.log_det)[self._member].sum()) / 2
        )

    @property
    def standard_errors(self) -> Array:
        """From the observed information, which unlike the expected holds when cells are missing at random."""
        variance = sum(self._coefficient_variance(which) for which in range(len(self._estimate)))
        errors = np.sqrt(np.where(np.isnan(self.params) | (variance < 0), np.nan, variance))
        return errors * self.inflation * np.abs(self._transform.gain)

    def standing(self) -> Standing:
        data = self._data
        squares = self._distances.squares
        return self._case_diagnostics(
            data.columns, self._z.T, self._observed, squares, data.covariance_of, self._member
        )

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        z = self._transform.forward(rows.y)
        columns, covariance_of = self._new_rows(rows)
        observed = ~np.isnan(rows.y)  # a value that the power cannot take is no missing cell
        patterns = em.find_patterns(observed, covariance_of, len(self._estimate))
        squares = em.distances(patterns, columns, z.T, self._estimate).squares
        squares[(np.isnan(z) & observed).any(axis=1)] = np.inf
        return self._case_diagnostics(
            columns, z, observed, squares, covariance_of, np.zeros(len(z), dtype=np.bool_)
        )

    def predict(self, rows: Rows, level: float) -> Prediction:
        """The mean takes the errors to be normal: the residuals that were observed may be a biased sample."""
        columns, covariance_of = self._new_rows(rows)
        leverage = self._leverage(columns)
        centre = np.where(np.isnan(leverage), np.nan, columns @ self.coef)
        cells = np.diagonal(self._pairs, axis1=1, axis2=2)
        dof = np.maximum(cells - self._rank[:, None], 1)
        deviations = np.sqrt(self.variances * self.inflation * cells / dof)[covariance_of]
        multiplier = t_multiplier(dof, level)[covariance_of]
        half_width = multiplier * deviations * np.sqrt(1 + leverage * self.inflation)
        return self._prediction(centre, half_width, np.tile(_SCORES, centre.shape[1]), deviations)

    def working_residuals(self) -> WorkingResiduals:
        """Residuals that a complete sample might have had, with each unit as far out as its own cells say.

        A missing cell gets its conditional mean and an error. That has a random direction, and the length
        that gives the whole row the tail probability of its observed cells. So the covariance is still Σ.
        """
        data = self._data
        n, _, v = self._problem.shape
        squares = self._distances.squares
        complete = np.empty(n)
        all_as_if_complete(squares, data.cells, v, complete)
        errors, lengths = self._conditional_errors()
        with np.errstate(all="ignore"):
            stretch = np.where(data.cells < v, np.sqrt(np.maximum(complete - squares, 0) / lengths), 0.0)
            values = self._distances.residual + errors * stretch[:, None]
            # Σ rests on fewer units than a complete sample's, which brings those outside the fit nearer.
            out = ~self._member
            if out.any():
                leverage = DesignInverse(data.columns[self._member]).leverage(data.columns[out])
                unbiased = (self._size / (self._size - self._rank))[data.covariance_of[out]]
                calibrated = self.standing().distance[out] ** 2 * (1 + leverage) * unbiased
                values[out] *= np.sqrt(np.minimum(calibrated / complete[out], 1.0))[:, None]
        predictor = data.columns @ self.coef[:, 0]
        return WorkingResiduals(self._transform.gain * values, np.ones(n), data.columns, predictor)

    def _conditional_errors(self) -> tuple[Array, Array]:
        """Draws (n, v) from each unit's missing cells given its others, and their squared distances."""
        data = self._data
        n, p, v = self._problem.shape
        normal = np.random.default_rng(0).standard_normal((n, v))
        errors = np.empty((n, v))
        for which, covariance in enumerate(self._estimate[:, p:]):
            deviations = np.sqrt(self.variances[which])
            variances, axes = np.linalg.eigh(covariance / np.outer(deviations, deviations))
            root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T * deviations
            errors[data.covariance_of == which] = normal[data.covariance_of == which] @ root
        seen = em.distances(data.patterns, np.zeros((n, p)), errors.T, self._estimate)
        return errors - seen.residual, np.maximum((normal**2).sum(axis=1) - seen.squares, 1e-12)

    def _case_diagnostics(
        self, columns: Array, z: Array, observed: Array, squares: Array, covariance_of: Array, inside: Array
    ) -> Standing:
        cells = observed.sum(axis=1)
        leverages = self._leverage(columns)
        fitted = np.where(np.isnan(leverages), np.nan, columns @ self.coef)
        complete, p_value = np.empty((2, len(z)))
        with np.errstate(invalid="ignore"):
            leverage = np.where(observed, leverages, 0.0).sum(axis=1) / cells
            for which, pairs in enumerate(self._pairs):
                rows = covariance_of == which
                units = squares[rows], observed[rows], leverage[rows], inside[rows]
                sizes = self._rank[which], self._size[which]
                complete[rows], p_value[rows] = deletion_squares(*units, pairs, *sizes, self.inflation)
        gain = self._transform.gain
        reported = gain * fitted + self._transform.offset
        return Standing(reported, gain * (z - fitted), np.sqrt(complete), p_value, cells=cells)

    def _coefficient_variance(self, which: int) -> Array:
        """(term, response), from the members that have this covariance."""
        data = self._data
        _, p, v = self._problem.shape
        deviations = np.sqrt(self.variances[which])
        correlation = self._estimate[which, p:] / np.outer(deviations, deviations)
        patterns = range(*data.patterns.first[which : which + 2])
        observed = data.patterns.observed[patterns]
        both = observed[:, :, None] & observed[:, None]
        precision = np.linalg.pinv(np.where(both, correlation, 0.0), hermitian=True)
        # For each pattern, the cross-products of X and Σ⁻¹e. The last pattern is the penalty's.
        products = np.zeros((len(patterns) + 1, p + v, p + v))
        counts = np.full(len(products), self._prior[which])
        for i, pattern in enumerate(patterns):
            units = data.patterns.order[data.patterns.bounds[pattern] : data.patterns.bounds[pattern + 1]]
            units = units[self._member[units]]
            scores = self._distances.residual[units] / deviations @ precision[i]
            values = np.column_stack([data.columns[units], scores])
            products[i] = values.T @ values
            counts[i] = len(units)
        whole = np.linalg.pinv(correlation, hermitian=True)
        products[-1, p:, p:] = counts[-1] * whole / np.diagonal(whole) @ whole
        precision = np.concatenate([precision, whole[None]])

        information = np.einsum("gts,gab->tasb", products[:, :p, :p], precision, optimize=True)
        information = information.reshape(p * v, p * v)
        if v <= _MOST_RESPONSES:
            mixed = _by_covariance(np.einsum("gac,gtd->tacd", precision, products[:, :p, p:], optimize=True))
            mixed = mixed.reshape(p * v, -1)
            excess = products[:, p:, p:] - counts[:, None, None] * precision / 2
            of_sigma = _by_covariance(np.einsum("gbc,gda->abcd", precision, excess, optimize=True))
            of_sigma = _by_covariance(of_sigma.transpose(2, 0, 1))
            information = information - mixed @ np.linalg.pinv(of_sigma, hermitian=True) @ mixed.T
        lengths = np.sqrt(np.abs(np.diagonal(information))) + 1e-150
        lengths = np.outer(lengths, lengths)
        inverse = (np.linalg.pinv(information / lengths, rtol=1e-12, hermitian=True) / lengths).reshape(
            p, v, p, v
        )
        variance = np.einsum("it,tasa,is->ia", self._to_terms, inverse, self._to_terms)
        cells = np.diagonal(self._pairs[which])
        return variance * self.variances[which] * cells / np.maximum(cells - self._rank[which], 1)

    def _notes(self, converged: bool) -> tuple[str, ...]:
        notes = ["The fit takes the cells to be missing at random, and σ is its maximum-likelihood estimate."]
        if self._prior.any():
            notes.append(
                "Too few units have all the responses for the likelihood to have a maximum, so the partial "
                "correlations are shrunk a little towards 0."
            )
        if self._z.shape[0] > _MOST_RESPONSES:
            notes.append("With so many responses, the standard errors take their covariance as known.")
        if not converged:
            notes.append(
                "EM did not converge: the covariance is singular, or nearly so. Do not rely on this fit."
            )
        return tuple(notes)

    @cached_property
    def _distances(self) -> em.Distances:
        return em.distances(self._data.patterns, self._data.columns, self._z, self._estimate)

    @cached_property
    def _pairs(self) -> Array:
        """(covariance, v, v): the number of members that have both responses."""
        observed = self._observed[self._member].astype(np.float64)
        covariance_of = self._data.covariance_of[self._member]
        parts = (observed[covariance_of == which] for which in range(len(self._estimate)))
        return np.array([part.T @ part for part in parts])

    @cached_property
    def _inverses(self) -> list[DesignInverse]:
        """For each response, of the members that have it."""
        return [DesignInverse(self._data.columns[self._member & has]) for has in self._observed.T]

    @property
    def _to_terms(self) -> Array:
        problem = self._problem
        return problem.design.to_terms if problem.groups is None else np.eye(problem.shape[1])

    def _leverage(self, columns: Array) -> Array:
        return np.column_stack([inverse.leverage(columns) for inverse in self._inverses])

    def _new_rows(self, rows: Rows) -> tuple[Array, Array]:
        """Their columns of the design, and the number of each one's covariance."""
        is_separate = len(self._estimate) > 1
        return rows.X @ self._to_terms, rows.X.argmax(axis=1) * is_separate


def _by_covariance(derivatives: Array) -> Array:
    """From the entries (..., v, v) of Σ to its distinct ones, each of which moves with its mirror image."""
    rows, columns = np.triu_indices(derivatives.shape[-1])
    return derivatives[..., rows, columns] + derivatives[..., columns, rows]
