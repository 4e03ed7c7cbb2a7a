"""Whether the data are more than one population, which is a finding and not a crowd of outliers."""

import numpy as np

from fstensor._jit import Array
from fstensor.answer.bulk.account import remote
from fstensor.answer.bulk.law import Law, Shape, fit_law
from fstensor.answer.bulk.sample import orthonormalising

# A second population holds about a third of the units or more, and enough of them to be fitted.
_SHARE, _UNITS = 0.32, 30
# Its errors are at most this many times those of the first. Strays that scatter widely are no population.
_WIDEST = 4.0
_REACH = 0.5
# A valley has this share of the lower peak's units or fewer, by this many standard errors.
_VALLEY, _VALLEY_ERRORS, _SMALLEST_SIDE = 0.6, 3.3, 0.1


def two_populations(law: Law) -> tuple[Array, Array] | None:
    """The units of a second population and those that neither holds, if the strays amount to one."""
    sample, plain = law.sample, Shape.plain(len(law.bulk))
    strays, n = sample.usable & ~law.bulk, int(sample.usable.sum())
    fewest = max(_UNITS, 2 * (sample.X.shape[1] + len(law.root)))
    second, neither = strays, np.zeros_like(strays)
    for _ in range(20):
        if not max(fewest, _SHARE * n / 2) <= second.sum() <= n - fewest:
            return None
        laws = [fit_law(sample, plain, member & ~neither) for member in (sample.usable & ~second, second)]
        first, other = (np.log(one.bulk.sum()) - one.log_size - one.squares / 2 for one in laws)
        before, neither = second, remote(laws[0], strays) & remote(laws[1], strays)
        # A unit far from the second population's regressors is not one of it, wherever its fit leads.
        second = sample.usable & (other > first) & ~neither & (strays | (laws[1].leverage < _REACH))
        if np.array_equal(second, before):
            break
    wider = (laws[1].log_size[0] - laws[0].log_size[0]) / len(law.root)
    return (second, neither) if second.sum() >= _SHARE * n and wider <= np.log(_WIDEST) else None


def has_valley(law: Law) -> bool:
    """Whether the bulk's residuals have two peaks, for a response or in the direction of least kurtosis."""
    residual, blur = law.residual[law.bulk] / law.size[law.bulk, None], law.sample.blur[law.bulk]
    # Tied values are spread over their interval, or the gaps between them would be valleys.
    v = residual.shape[1]
    turn = np.argsort(np.lexsort(np.round(residual / np.diagonal(law.root), 6).T))[:, None]
    residual = residual + blur * ((turn * np.sqrt(2 + np.arange(v) * np.pi)) % 1 - 0.5)
    residual -= residual.mean(axis=0)
    views = list(residual.T)
    if v > 1 and (white := residual @ orthonormalising(residual)[0]).shape[1]:
        views.append(white @ np.linalg.eigh((white.T * (white**2).sum(axis=1)) @ white)[1][:, 0])
    return any(_has_valley(np.sort(view)) for view in views if view.std() > 1e-90)


def _has_valley(values: Array) -> bool:
    m, width = len(values), values.std() / 2
    centres = np.linspace(values[0], values[-1], min(int(4 * np.ptp(values) / width) + 2, 400))
    counts = np.searchsorted(values, centres + width / 2) - np.searchsorted(values, centres - width / 2)
    peak = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    deep = (counts < _VALLEY * peak) & (np.sqrt(2 * peak) - np.sqrt(2 * counts + 1) > _VALLEY_ERRORS)
    return bool((deep & (np.abs(np.searchsorted(values, centres) / m - 0.5) < 0.5 - _SMALLEST_SIDE)).any())
