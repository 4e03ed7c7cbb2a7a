"""The models that have some of a search's terms: their fits, their outliers, and their comparison by BIC."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fstensor._jit import Array
from fstensor.answer.outliers import OutlierResult, OutlierRule
from fstensor.answer.selection.candidates import Candidates, Terms
from fstensor.answer.selection.subsets import Shortlist, best_subsets
from fstensor.dataset.hypotheses import Hypothesis
from fstensor.dataset.records import model_under
from fstensor.errors import InputError
from fstensor.plugin.fitted import Fitted
from fstensor.plugin.model import Model

# The models of each size that are fitted and listed.
OF_EACH_SIZE = 3


class Comparison(NamedTuple):
    """Models that were all fitted to the same units."""

    member: Array  # (n,)
    bic: dict[Terms, float]  # the best first
    is_exhaustive: bool

    @property
    def best(self) -> Terms:
        return next(iter(self.bic))


class Submodels:
    """At one λ. Each is searched at most once, and fitted once to any set of units."""

    def __init__(self, rule: OutlierRule, power: Array, candidates: Candidates) -> None:
        self.rule = rule
        self.power = power
        self.candidates = candidates
        self._results = {candidates.everything: rule.at(power)}
        self._log_likelihoods: dict[tuple[Terms, bytes], float] = {}
        self._comparisons: dict[bytes, Comparison] = {}

    def size(self, terms: Terms) -> int:
        """The number of coefficients."""
        return len(self.candidates.columns(terms))

    def model(self, terms: Terms) -> Model:
        hypothesis = replace(Hypothesis.at(self.power), terms=self.candidates.columns(terms))
        return model_under(hypothesis, self.rule.model)

    def fitted(self, terms: Terms, member: Array) -> Fitted:
        return self.model(terms).fitted(self.power, member)

    def distance(self, terms: Terms, member: Array) -> Array:
        """(n,): the size of each unit's deletion residual from the fit to `member`; 0 if it has none."""
        return np.nan_to_num(np.abs(self.fitted(terms, member).standing().distance), posinf=np.inf)

    def outliers(self, terms: Terms) -> OutlierResult:
        """By the usual rule, from the model's own search."""
        if terms not in self._results:
            replicate = self.rule.replicate.with_problem(self.model(terms).problem)
            self._results[terms] = OutlierRule(replicate, self.rule.name).at(self.power)
        return self._results[terms]

    def log_likelihood(self, terms: Terms, member: Array) -> float:
        """Minus infinity if the model has no fit."""
        key = terms, np.packbits(member).tobytes()
        if key not in self._log_likelihoods:
            try:
                value = self.fitted(terms, member).log_likelihood if self.size(terms) else math.nan
            except InputError:
                value = math.nan
            self._log_likelihoods[key] = -math.inf if math.isnan(value) else value
        return self._log_likelihoods[key]

    def bic(self, terms: Terms, member: Array) -> float:
        return self.size(terms) * math.log(member.sum()) - 2 * self.log_likelihood(terms, member)

    def cp(self, terms: Terms, member: Array) -> float:
        """Mallows' Cp. Where the model is not linear, the likelihood ratio stands for the scaled RSS."""
        everything = self.candidates.everything
        m = int(member.sum())
        extra = 2 * (self.log_likelihood(everything, member) - self.log_likelihood(terms, member))
        if self.rule.model.is_linear:
            extra = (m - self.size(everything)) * float(np.expm1(extra / m))
        return extra + 2 * self.size(terms) - self.size(everything)

    def compare(self, member: Array) -> Comparison:
        """Fit the shortlist to these units, and then step from the best for as long as BIC falls."""
        key = np.packbits(member).tobytes()
        if key in self._comparisons:
            return self._comparisons[key]
        shortlist = self._shortlist(member)
        bic: dict[Terms, float] = {}
        untried = shortlist.models
        while untried:
            bic |= {terms: self.bic(terms, member) for terms in untried}
            best = min(bic, key=bic.__getitem__)
            untried = [terms for terms in self.candidates.neighbours(best) if terms not in bic]
        ranked = {terms: bic[terms] for terms in sorted(bic, key=bic.__getitem__) if bic[terms] < math.inf}
        if not ranked:
            raise InputError("None of the models has a maximum of its likelihood. Try another link.")
        self._comparisons[key] = Comparison(member, ranked, shortlist.is_exhaustive)
        return self._comparisons[key]

    def _shortlist(self, member: Array) -> Shortlist:
        """By the weighted regression in which the fit of all terms ends (Lawless and Singhal, 1978).

        That ranks linear models exactly, and others by Wald's statistic for the terms that they lack.
        """
        problem = self.rule.problem
        working = self.rule.model.fitted(self.power, member).working_residuals()
        if working is None:
            raise InputError(f"select() needs working residuals, which {self.rule.model.name!r} lacks.")
        root_weight = (working.root_weight if working.slope is None else working.slope)[member]
        predictor = working.predictor
        if "offset" in problem.columns:
            predictor = predictor - problem.columns["offset"][:, 0]
        X = problem.X[member] * root_weight[:, None]
        return best_subsets(self.candidates, X, predictor[member] * root_weight, OF_EACH_SIZE)
