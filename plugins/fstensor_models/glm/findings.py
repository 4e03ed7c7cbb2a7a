"""What a generalised linear model alone can tell of its bulk, with what to try."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from fstensor.toolkit import Array, Review, listed
from fstensor_models.glm.distribution import ResponseDistribution
from fstensor_models.glm.families import Family
from fstensor_models.glm.fitted import OVERDISPERSION, SEPARATION, GeneralisedFit
from fstensor_models.glm.kernels import newton, replay
from fstensor_models.glm.outliers import SMALLEST_GROUP

_LEVEL = 0.01
# A smaller dispersion changes a standard error by less than a tenth.
_DISPERSION_THAT_MATTERS = 1.2
# Outlying zeros are a pile from this many, if the bulk has too many as well; or from this share of all units.
_PILE_UNITS = 25
_PILE_SHARE = 0.15
# A count that overdispersion excuses is a suspect if it is still this remote, as a normal score.
_REMOTE = 2.5
# The family whose variance is each power of the mean.
_FAMILIES = {1: "poisson", 2: "gamma", 3: "inverse-gaussian"}


class Finding(NamedTuple):
    word: str
    sentence: str
    advice: Mapping[str, Any] = {}


def review(fitted: Callable[[Array], GeneralisedFit], outlier: Array, labels: pd.Index) -> Review:
    """`fitted` takes a mask of units, and `outlier` is the result of the model's own rule."""
    bulk = fitted(~outlier)
    if _is_one_value(bulk):
        sentence = "Most responses are tied, so the rest cannot be tested as outliers."
        return Review(np.zeros_like(outlier), ("rounding",), (sentence,))
    is_binary = bulk.fitter.binary
    has_counts = bool(bulk.fitter.has_counts(bulk.y)) and not is_binary
    piled = _piled_zeros(bulk) if has_counts else np.zeros_like(outlier)
    fit = fitted(~outlier | piled) if piled.any() else bulk
    findings = [*_separation(fit), *(_extra_zeros(fit, bulk) if has_counts else ())]
    suspects = np.zeros_like(outlier)
    for test in (_overdispersion, _variance_function, _link_test):
        for finding in test(fit):
            distance = np.nan_to_num(fit.standing().distance) * fit.member
            if finding.word == OVERDISPERSION:
                suspects |= (distance > _REMOTE) & _beyond_the_family(fit)
            without_worst = fit.member & (distance < distance.max())
            if distance.max() > _REMOTE and not any(test(fitted(without_worst))):
                worst = fit.member & ~without_worst
                suspects |= worst
                finding = finding._replace(
                    sentence=f"{finding.sentence} That rests on unit {listed(labels[worst])}."
                )
            findings.append(finding)
    if is_binary and outlier.sum() >= SMALLEST_GROUP:
        findings.insert(
            0,
            Finding("", "Together they contradict the rest: they are mislabelled, or a term needs a curve."),
        )
    return Review(
        ~fit.member,
        tuple(finding.word for finding in findings),
        tuple(finding.sentence for finding in findings),
        # A dispersion that was stated is taken at its word, and no wider error model is tried.
        usual=not fit.has_stated_dispersion,
        # One 0/1 response is never very unlikely, so these were judged together.
        group=outlier if is_binary else None,
        untested=fit.y == 0 if piled.any() else None,
        suspects=suspects,
        advice={finding.word: finding.advice for finding in findings},
    )


def _members(fit: GeneralisedFit) -> tuple[Family, Array, Array, Array]:
    """The family, and the responses, means and weights of the units fitted."""
    return fit.fitter.family, fit.y[fit.member], fit.mean[fit.member], fit.fitter.weights[fit.member]


def _is_one_value(fit: GeneralisedFit) -> bool:
    """Whether a positive response's bulk is only the tied values that its terms can fit exactly."""
    tied = len(np.unique(fit.y[fit.member])) <= len(fit.params)
    return tied and not fit.fitter.family.discrete and not fit.member.all()


def _beyond_the_family(fit: GeneralisedFit) -> Array:
    """The units that a dispersion of 1 would not hold, by Bonferroni's bound."""
    score = ResponseDistribution(fit.fitter.family).score(fit.y, fit.mean, fit.fitter.weights)
    return 2 * special.ndtr(-score) < 5 * _LEVEL / len(score)


def _expected_zeros(fit: GeneralisedFit) -> tuple[float, bool]:
    """How many of the fitted units should be zero, and whether clearly more are."""
    family, y, mu, weights = _members(fit)
    distribution = fit.distribution if fit.distribution.extra else ResponseDistribution(family)
    chance = np.exp(family.log_density(0 * mu, mu, weights, distribution.factor(mu, weights)))
    expected = chance.sum()
    error = np.sqrt(chance @ (1 - chance))
    return expected, (y == 0).sum() - expected > max(0.2 * expected, 0.02 * len(mu), 2 + 3.3 * error)


def _piled_zeros(fit: GeneralisedFit) -> Array:
    """The outliers that are zero inflation."""
    zeros = ~fit.member & (fit.y == 0)
    asks_for_several = zeros.sum() > max(_PILE_SHARE * len(zeros), _PILE_UNITS / 2)
    return zeros & (asks_for_several or (zeros.sum() >= _PILE_UNITS and _expected_zeros(fit)[1]))


def _extra_zeros(fit: GeneralisedFit, without_pile: GeneralisedFit) -> Iterator[Finding]:
    expected, too_many = _expected_zeros(without_pile)
    if too_many or without_pile is not fit:
        zeros = f"There are {(fit.y[fit.member] == 0).sum():,} zeros where the fit expects {expected:,.0f}"
        yield Finding("pile-up", f"{zeros}: try a zero-inflated or a two-part model.")


def _separation(fit: GeneralisedFit) -> Iterator[Finding]:
    if fit.outcome == newton.SEPARATED:
        whose = "The data are" if fit.member.all() else "Without the outliers the data are"
        what = "outcomes" if fit.fitter.family.top == 1 else "zeros"
        yield Finding(
            SEPARATION,
            f"{whose} separated: the terms predict some {what} perfectly, so a coefficient has no "
            "finite maximum-likelihood estimate. The fitted model is Firth's penalised one.",
        )
    elif fit.outcome == newton.FAILED:
        link = fit.fitter.link.name
        yield Finding(
            "not identified", f"The likelihood has no maximum in the range of the {link} link: try another."
        )


def _overdispersion(fit: GeneralisedFit) -> Iterator[Finding]:
    """Pearson's statistic, with the variance that small counts give it, and confirmed by the likelihood."""
    if not fit.may_be_overdispersed or fit.residual_dof < 1:
        return
    family, y, mu, weights = _members(fit)
    is_binomial = family.top == 1
    variance = family.variance(mu)
    kurtosis = (1 - 6 * variance * is_binomial) / (weights * variance)
    scale = max(1 + np.minimum(kurtosis, 20).mean() / 2, 0.5)
    ratio = fit.pearson / fit.residual_dof
    is_significant = special.chdtrc(fit.residual_dof / scale, fit.pearson / scale) < _LEVEL
    nominal = ResponseDistribution(family)
    is_likelier = fit.distribution.log_likelihood(y, mu, weights) > nominal.log_likelihood(y, mu, weights)
    if ratio > _DISPERSION_THAT_MATTERS and is_significant and is_likelier:
        name = "binomial" if is_binomial else "Poisson"
        yield Finding(
            OVERDISPERSION,
            f"The counts vary {ratio:,.1f} times as much as the {name} distribution allows, and outliers are "
            'judged by that. For standard errors and tests that allow for it, give dispersion="pearson".',
            {"dispersion": "pearson"},
        )


def _variance_function(fit: GeneralisedFit) -> Iterator[Finding]:
    """The slope of the log of the squared residuals on the log of the mean (Park, 1966)."""
    family, y, mu, weights = _members(fit)
    squares = weights * (y - mu) ** 2 / family.variance(mu)
    level = np.log(mu) - np.log(mu).mean()
    if family.discrete or len(y) < 20 or np.ptp(level) < 0.5 or not squares.any():
        return
    logs = np.log(squares + 0.02 * np.median(squares) + 1e-300)
    slope = level @ logs / (level @ level)
    error = np.linalg.norm(level * (logs - logs.mean() - slope * level)) / (level @ level)
    if abs(slope) <= max(3.3 * error, 0.5):
        return
    power = family.code + slope
    what = f"The variance goes as the mean to the power {power:.1f}, not {family.code}"
    model = _FAMILIES.get(round(power))
    if model is None:
        yield Finding("unequal variance", f"{what}.")
    elif model == "poisson":
        advice = {"model": model, "dispersion": "pearson"}
        yield Finding("unequal variance", f'{what}: try model="poisson" with dispersion="pearson".', advice)
    else:
        yield Finding("unequal variance", f'{what}: try model="{model}".', {"model": model})


def _link_test(fit: GeneralisedFit) -> Iterator[Finding]:
    """Pregibon's (1980) goodness-of-link test."""
    if fit.outcome != newton.MAXIMUM or fit.residual_dof < 2:
        return
    fits = fit.fitter.fit_subsets(fit.y[None], np.flatnonzero(fit.member)[None], replay.LINK_TEST)
    dispersion = max(fit.dispersion, fit.pearson / fit.residual_dof)
    statistic = fits.values[0, 0, 0] / np.sqrt(dispersion)
    if 2 * special.stdtr(fit.distribution.dof, -abs(statistic)) < _LEVEL:
        yield Finding(
            "curvature",
            f"The link test on the bulk is {statistic:.1f}, so the mean is not linear under the "
            f"{fit.fitter.link.name} link: try another link, or a further term.",
        )
