"""The data at one λ after another: the rule's suspects, and what becomes of them on review."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.bulk.account import account
from fstensor.answer.bulk.findings import Finding, in_order, of_account
from fstensor.answer.bulk.sample import Sample, orthonormalising
from fstensor.answer.general.rule import judge
from fstensor.answer.trimming import corrected_fit
from fstensor.dataset.schema import State
from fstensor.errors import InputError
from fstensor.plugin.fitted import Review
from fstensor.plugin.model import Model


@dataclass(frozen=True)
class View:
    model: Model  # the search's own, or one amended to allow for the findings
    power: Array
    outlier: Array
    signal: float
    distance: Array  # for the order of the outliers
    findings: tuple[Finding, ...] = ()
    price: float = 0.0


class Views:
    """Each λ is examined once."""

    def __init__(self, state: State, model: Model, replicate: int = 0, record: Array | None = None) -> None:
        """`record` is the stored search of a simulated replicate, which has one λ, if that is at hand."""
        self.state, self.model, self._replicate, self._record = state, model, replicate, record
        self._seen: dict[tuple[float, ...], View] = {}
        self._likelihoods: dict[tuple[Model, bytes, bytes], float] = {}

    def normal(self, power: Array) -> View:
        outlier, signal = judge(self.state, self.model, power, self._replicate, self._record)
        return View(self.model, power, outlier, signal, np.zeros(len(outlier)))

    def at(self, power: Array) -> View:
        if (key := tuple(power)) not in self._seen:
            found = self.normal(power)
            with np.errstate(all="ignore"):
                self._seen[key] = self._reviewed(found) if self.model.can("fitted") else found
        return self._seen[key]

    def log_likelihood(self, model: Model, power: Array, member: Array) -> float:
        """Of the members at this λ; −inf where the model cannot be fitted there."""
        if (key := (model, power.tobytes(), member.tobytes())) not in self._likelihoods:
            try:
                with np.errstate(all="ignore"):
                    model.check_lam(power[None], self.state.units)
                    found = float(model.fitted(power, member).log_likelihood)
            except (InputError, np.linalg.LinAlgError):
                found = math.nan
            self._likelihoods[key] = found if math.isfinite(found) else -math.inf
        return self._likelihoods[key]

    def support(self, view: View) -> float:
        """The log-likelihood of all units, so that views with different outliers can be compared.

        Under a power an outlier is uniform in log y. Under a link it costs as much as a unit at the cut.
        """
        problem, member = self.model.problem, ~view.outlier
        n, strays, bulk = (
            len(member),
            int(view.outlier.sum()),
            self.log_likelihood(view.model, view.power, member),
        )
        bulk -= view.price
        if not strays:
            return bulk
        if not self.model.can("power"):
            return bulk * n / (n - strays) - strays * (special.ndtri(0.005 / n) ** 2 - 1) / 2
        ones = np.ones(len(view.power))
        u = problem.logs(problem.y[None])[0]
        slopes = problem.log_jacobian(ones) + np.log(problem.sizes(ones)[0]).sum()
        for scale, values in zip(problem.scales, u, strict=True):  # to ∂u/∂y
            slopes = slopes - (values + scale.log_slope(values)) * scale.has_logs
        uniform = slopes[view.outlier].sum() - strays * np.log(np.ptp(u, axis=1)).sum()
        membership = special.xlogy(strays, strays / n) + special.xlogy(n - strays, 1 - strays / n)
        return bulk + uniform + membership - 0.5 * math.log(n)

    def _reviewed(self, found: View) -> View:
        power, review = found.power, Review(found.outlier, usual=True)
        if self.model.can("review"):
            review = self.model.review(power, found.outlier, self.state.units)
        model, outlier, said = review.model or self.model, review.outlier.copy(), " ".join(review.sentences)
        findings = [
            Finding(word, said * (not i)) for i, word in enumerate(review.findings or [""] * bool(said))
        ]
        standing = corrected_fit(model, power, ~outlier).standing()
        if review.usual and (known := np.isfinite(standing.distance + standing.residual.sum(axis=1))).any():
            errors = _errors(standing.residual[known], standing.distance[known], ~outlier[known])
            fitted = standing.fitted if standing.deleted is None else standing.deleted
            told = account(Sample.of_residuals(errors, fitted[known]), outlier[known])
            outlier[known] = told.outlier
            findings += in_order(of_account(told, ["the fitted value"] * len(power)))
        if np.array_equal(outlier, found.outlier):
            signal = found.signal
        else:
            signal = float((~outlier).sum()) if outlier.any() else math.nan
        return View(model, power, outlier, signal, np.abs(standing.distance), tuple(findings), review.price)


def _errors(residual: Array, distance: Array, bulk: Array) -> Array:
    """The residuals, each stretched to its unit's distance, which allows for leverage and the like."""
    if residual.shape[1] == 1:
        return np.copysign(distance, residual[:, 0])
    lengths = np.linalg.norm(residual @ orthonormalising(residual[bulk])[0], axis=1)
    return np.nan_to_num(residual * (distance / lengths)[:, None])
