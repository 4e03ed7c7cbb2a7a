"""What else the bulk shows, with what to try."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from fstensor.toolkit import Array, Review, listed
from fstensor_models.glm import crowds
from fstensor_models.glm.families import Family
from fstensor_models.glm.fitted import OVERDISPERSION, SEPARATION, GeneralisedFit
from fstensor_models.glm.kernels import newton, replay
from fstensor_models.glm.mislabelled import FEWEST
from fstensor_models.glm.spread import Spread

_LEVEL = 0.01
# A smaller dispersion changes a standard error by less than a tenth.
_DISPERSION_THAT_MATTERS = 1.2
# More outliers than this share, and this many, say as much about the model as about the units.
_MANY_SHARE, _MANY_UNITS = 0.25, 5

Found = Iterator[tuple[str, str]]


def review(fitted: Callable[[Array], GeneralisedFit], outlier: Array) -> Review:
    """`fitted` takes a mask of units."""
    first = fitted(~outlier)
    counts, tied = first.fitter.has_counts(first.y) and not first.fitter.binary, crowds.is_one_value(first)
    piled = outlier if tied else crowds.piled_zeros(first) & counts
    fit = fitted(~outlier | piled) if piled.any() else first
    tails = {} if fit.member.all() or fit.fitter.binary else crowds.long_tails(fit)
    if tails:
        fit = fitted(np.any([fit.member, *tails.values()], axis=0))
    found = [*_separation(fit), *_populations(fit)]
    if tied:
        found.append(("rounding", "Most responses are tied, so the rest cannot be tested as outliers."))
    if fit.open_spread and fit.residual_dof > 0:
        found += _overdispersion(fit)
    if counts:
        found += _extra_zeros(fit, first if piled.any() else None)
    found += _curvature(fit)
    if not fit.fitter.family.discrete:
        found += _variance_function(fit)
    if tails:
        sentence = f"The {listed(tails)} tail is longer than the family's, and outliers are judged by that."
        found.append(("heavy tails", sentence))
    sentences = [sentence for _, sentence in found]
    if fit.fitter.binary and (~fit.member).sum() >= FEWEST:
        sentences.insert(
            0, "Together they contradict the rest: they are mislabelled, or a term needs a curve."
        )
    return Review(~fit.member, tuple(word for word, _ in found), tuple(sentences))


def _bulk(fit: GeneralisedFit) -> tuple[Family, Array, Array, Array]:
    return fit.fitter.family, fit.y[fit.member], fit.mean[fit.member], fit.fitter.weights[fit.member]


def _separation(fit: GeneralisedFit) -> Found:
    whose = "The data are" if fit.member.all() else "Without the outliers the data are"
    if fit.outcome == newton.SEPARATED:
        what = "outcomes" if fit.fitter.family.top == 1 else "zeros"
        yield (
            SEPARATION,
            f"{whose} separated: the terms predict some {what} perfectly, so a coefficient has no "
            "finite maximum-likelihood estimate. The fitted model is Firth's penalised one.",
        )
    elif fit.outcome == newton.FAILED:
        yield (
            "not identified",
            f"The likelihood has no maximum in the range of the {fit.fitter.link.name} link: try another.",
        )


def _populations(fit: GeneralisedFit) -> Found:
    if (strays := (~fit.member).sum()) > max(_MANY_SHARE * len(fit.y), _MANY_UNITS):
        yield (
            "several populations",
            f"{strays:,} of the {len(fit.y):,} units lie apart from the rest, so there may be several "
            "populations, or the link or the family is wrong.",
        )


def _overdispersion(fit: GeneralisedFit) -> Found:
    """Pearson's statistic, with the variance that small counts give it, and confirmed by the likelihood."""
    family, y, mu, weights = _bulk(fit)
    dof, variance = fit.residual_dof, family.variance(mu)
    kurtosis = (1 - 6 * variance * (family.top == 1)) / (weights * variance)
    scale = max(1 + np.minimum(kurtosis, 20).mean() / 2, 0.5)
    gain = fit.spread.log_likelihood(y, mu, weights) - Spread(family).log_likelihood(y, mu, weights)
    ratio, name = fit.pearson / dof, "binomial" if family.top == 1 else "Poisson"
    if (
        ratio > _DISPERSION_THAT_MATTERS
        and special.chdtrc(dof / scale, fit.pearson / scale) < _LEVEL
        and gain > 0
    ):
        if family.top == 1 and np.isin(y, (0, 1)).all():
            yield (
                OVERDISPERSION,
                "Each row's trials are all successes or all failures. If the weights count identical rows, "
                "the coefficients and their errors stand, but the rows are not binomial samples.",
            )
            return
        yield (
            OVERDISPERSION,
            f"The counts vary {ratio:,.1f} times as much as the {name} law allows, and outliers are judged "
            'by that. For standard errors and tests that allow for it, give dispersion="pearson".',
        )


def _extra_zeros(fit: GeneralisedFit, without_pile: GeneralisedFit | None) -> Found:
    expected, too_many = crowds.expected_zeros(without_pile or fit)
    if too_many or without_pile:
        yield (
            "pile-up",
            f"There are {(fit.y[fit.member] == 0).sum():,} zeros where the fit expects {expected:,.0f}: "
            "try a zero-inflated or a two-part model.",
        )


def _variance_function(fit: GeneralisedFit) -> Found:
    """The slope of the log of the squared residuals on the log of the mean."""
    family, y, mu, weights = _bulk(fit)
    squares, level = weights * (y - mu) ** 2 / family.variance(mu), np.log(mu) - np.log(mu).mean()
    if len(y) < 20 or np.ptp(level) < 0.5 or not squares.any():
        return
    logs = np.log(squares + 0.02 * np.median(squares) + 1e-300)
    slope = level @ logs / (level @ level)
    error = np.linalg.norm(level * (logs - logs.mean() - slope * level)) / (level @ level)
    if abs(slope) > max(3.3 * error, 0.5):
        power = family.code + slope
        advice = {
            0: 'model="regression"',
            1: 'model="poisson" with dispersion="pearson"',
            2: 'model="gamma"',
            3: 'model="inverse-gaussian"',
        }[int(np.clip(round(power), 0, 3))]
        yield (
            "unequal variance",
            f"The variance goes as the mean to the power {power:.1f}, not {family.code}"
            + (f": try {advice}." if power < 3.5 or family.code < 3 else "."),
        )


def _curvature(fit: GeneralisedFit) -> Found:
    if fit.outcome != newton.MAXIMUM or fit.residual_dof < 2:
        return
    fits = fit.fitter.fit_subsets(fit.y[None], np.flatnonzero(fit.member)[None], replay.LINK_TEST)
    dispersion = max(fit.dispersion, fit.pearson / fit.residual_dof)
    statistic = fits.values[0, 0, 0] / np.sqrt(dispersion)
    if 2 * special.stdtr(fit.spread.dof, -abs(statistic)) < _LEVEL:
        yield (
            "curvature",
            f"The link test on the bulk is {statistic:.1f}, so the mean is not linear under the "
            f"{fit.fitter.link.name} link: try another link, or a further term.",
        )
