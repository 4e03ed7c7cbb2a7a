"""Constructed-variable tests for a transformation, by seemingly unrelated regression (Riani, 2004).

With X removed, the model is zⱼ = γⱼwⱼ + eⱼ. Iterated GLS converges to a minimum of log|E′E|, but slowly,
so after the first step Newton's method takes over, and GLS is the fall-back.
"""

import math
from typing import NamedTuple

import numpy as np

import fstensor as fs

COMMENT = "A test of the λ of all responses. It lies far above χ², so judge it by simulated envelopes."
# None has a reference distribution: under the null they lie far above χ².
OUTPUTS = {
    "wald_sur": fs.Output("Wald statistic (SUR)", tail="upper", comment=COMMENT),
    "lr_sur": fs.Output("Likelihood ratio (SUR)", tail="upper", comment=COMMENT),
    "wald_sur_first": fs.Output("Wald statistic (SUR, first step)", tail="upper", comment=COMMENT),
    "lr_sur_first": fs.Output("Likelihood ratio (SUR, first step)", tail="upper", comment=COMMENT),
}
_MOST_STEPS = 200


class _Workspace(NamedTuple):
    """The arrays of one test. All are (v,) or (v, v), but `e` and `w`, which are (2v, v).

    e holds the residuals of the separate regressions, and ee, ew and ww are its cross-products with w.
    """

    ee: np.ndarray
    ew: np.ndarray
    ww: np.ndarray
    separate: np.ndarray  # γ of the separate regressions
    change: np.ndarray  # γ less that
    trial: np.ndarray
    step: np.ndarray
    precision: np.ndarray  # (E′E)⁻¹
    cross: np.ndarray  # E′W
    slopes: np.ndarray  # (E′E)⁻¹E′W
    matrix: np.ndarray
    inverse: np.ndarray
    e: np.ndarray
    w: np.ndarray


def _outputs(setup: fs.Setup) -> dict[str, fs.Output]:
    setup.require_transformable("wald_sur")
    return OUTPUTS | {
        "sur_unconverged": fs.Output(
            "The SUR iteration did not converge",
            dtype="bool",
            comment="True where the tests at convergence are NaN for that reason.",
        )
    }


@fs.monitor(long_name="Wald and likelihood ratio tests by SUR", outputs=_outputs, needs="scatter", block=True)
def wald_sur(block: fs.Block) -> dict[str, np.ndarray]:
    """Wald and likelihood ratio tests of γ = 0, at convergence and after the first GLS step."""
    from_model = block.model.constructed_tests(block) if block.model.can("constructed_tests") else None
    tests, defined = _tests_from_scatter(block) if from_model is None else from_model
    return {**dict(zip(OUTPUTS, tests, strict=True)), "sur_unconverged": defined & np.isnan(tests[0])}


def _tests_from_scatter(block: fs.Block) -> tuple[np.ndarray, np.ndarray]:
    """The tests (output, replicate, m) of responses that share one design, and where they are defined."""
    dof, root = block.scatter()
    v = len(block.responses)
    squares = np.empty((8, v, v))
    work = _Workspace(*squares[:3], *np.empty((4, v)), *squares[3:], *np.empty((2, 2 * v, v)))
    tests = np.full((len(OUTPUTS), *dof.shape), np.nan)
    defined = (dof > v) & (np.diagonal(root, axis1=-2, axis2=-1)[..., :v] > 0).all(axis=-1)
    _test_all(root, dof, np.array(block.m), defined, work, tests)
    return tests, defined


@fs.kernel(allocates=False)
def _test_all(
    root: np.ndarray, dof: np.ndarray, m: np.ndarray, defined: np.ndarray, work: _Workspace, tests: np.ndarray
) -> None:
    """Fill `tests` (output, replicate, m), in the order of OUTPUTS, wherever `defined`.

    `root` (replicate, m, 2v, 2v) is the triangular root of the residual cross-products of (Z, W).
    """
    for replicate in range(dof.shape[0]):
        for i in range(m.size):
            if not defined[replicate, i]:
                continue
            without_w = _separate_regressions(root[replicate, i], work)
            if math.isnan(_log_det_at(work.change, work) + _solve_step(0.0, work)):
                continue
            for j in range(work.change.size):
                work.change[j] = work.step[j]
            tests[2, replicate, i] = (dof[replicate, i] - 1) * _wald(work)
            first = _log_det_at(work.change, work)
            tests[3, replicate, i] = m[i] * (without_w - first)
            last = _converge(first, work)
            if not math.isnan(last):
                tests[0, replicate, i] = (dof[replicate, i] - 1) * _wald(work)
                tests[1, replicate, i] = m[i] * (without_w - last)


@fs.kernel(allocates=False)
def _add_product(a: np.ndarray, b: np.ndarray, keep: float, weight: float, out: np.ndarray) -> None:
    """out = keep·out + weight·a′b."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = out[i, j] * keep if keep else 0.0
        # Two rows at a time for speed, and then the last if their number is odd.
        for k in range(0, a.shape[0] - 1, 2):
            first = weight * a[k, i]
            second = weight * a[k + 1, i]
            for j in range(out.shape[1]):
                out[i, j] += first * b[k, j] + second * b[k + 1, j]
        for k in range(a.shape[0] & ~1, a.shape[0]):
            first = weight * a[k, i]
            for j in range(out.shape[1]):
                out[i, j] += first * b[k, j]


@fs.kernel(allocates=False)
def _invert(matrix: np.ndarray, inverse: np.ndarray) -> float:
    """Gauss–Jordan for a positive definite matrix. Returns log|matrix|, or NaN if it is not safely so."""
    v = matrix.shape[0]
    log_det = 0.0
    product = 1.0
    for i in range(v):
        for j in range(v):
            inverse[i, j] = matrix[i, j]
    for k in range(v):
        pivot = inverse[k, k]
        if not pivot > 1e-10 * abs(matrix[k, k]):
            return math.nan
        product *= pivot
        if not 1e-100 < product < 1e100:
            log_det += math.log(product)
            product = 1.0
        inverse[k, k] = 1.0
        for j in range(v):
            inverse[k, j] *= 1.0 / pivot
        for i in range(v):
            if i != k:
                share = inverse[i, k]
                inverse[i, k] = 0.0
                for j in range(v):
                    inverse[i, j] -= share * inverse[k, j]
    return log_det + math.log(product)


@fs.kernel(allocates=False)
def _separate_regressions(root: np.ndarray, work: _Workspace) -> float:
    """Fill the cross-products, and return log|Z′Z|."""
    v = work.change.size
    log_det = 0.0
    for j in range(v):
        zw = 0.0
        ww = 0.0
        for k in range(v + j + 1):
            zw += root[k, j] * root[k, v + j]
            ww += root[k, v + j] * root[k, v + j]
        for k in range(2 * v):
            work.w[k, j] = root[k, v + j] / math.sqrt(ww)
            work.e[k, j] = root[k, j] - zw / ww * root[k, v + j]
        # One huge unit leaves rounding in e that dwarfs the rest, but along w: take it out again.
        for _ in range(8):
            left = 0.0
            size = 0.0
            for k in range(2 * v):
                left += work.e[k, j] * work.w[k, j]
                size += work.e[k, j] * work.e[k, j]
            if not left * left > 1e-20 * size:
                break
            for k in range(2 * v):
                work.e[k, j] -= left * work.w[k, j]
        work.separate[j] = zw / math.sqrt(ww)
        work.change[j] = 0.0
        log_det += 2.0 * math.log(root[j, j])
    _add_product(work.e, work.e, 0.0, 1.0, work.ee)
    _add_product(work.e, work.w, 0.0, 1.0, work.ew)
    _add_product(work.w, work.w, 0.0, 1.0, work.ww)
    return log_det


@fs.kernel(allocates=False)
def _log_det_at(change: np.ndarray, work: _Workspace) -> float:
    """log|E′E| at γ = separate + change. Leaves the precision and E′W in `work`."""
    for i in range(change.size):
        for j in range(change.size):
            work.cross[i, j] = work.ew[i, j] - change[i] * work.ww[i, j]
            work.matrix[i, j] = work.ee[i, j] - work.cross[i, j] * change[j] - change[i] * work.ew[j, i]
    return _invert(work.matrix, work.precision)


@fs.kernel(allocates=False)
def _wald(work: _Workspace) -> float:
    """γ′((E′E)⁻¹ ∘ W′W)γ."""
    total = 0.0
    for i in range(work.change.size):
        for j in range(work.change.size):
            gammas = (work.separate[i] + work.change[i]) * (work.separate[j] + work.change[j])
            total += gammas * work.precision[i, j] * work.ww[i, j]
    return total


@fs.kernel(allocates=False)
def _solve_step(newton: float, work: _Workspace) -> float:
    """A GLS step (`newton` = 0), a Newton step (1) or a blend. Returns the fall that it promises, or NaN."""
    v = work.step.size
    if newton:
        _add_product(work.precision, work.cross, 0.0, 1.0, work.slopes)
        _add_product(work.cross, work.slopes, 0.0, 1.0, work.inverse)
    for i in range(v):
        work.trial[i] = 0.0
        for j in range(v):
            work.trial[i] += work.precision[i, j] * work.cross[j, i]
            work.matrix[i, j] = work.precision[i, j] * work.ww[i, j]
            if newton:
                curvature = work.precision[i, j] * work.inverse[i, j] + work.slopes[i, j] * work.slopes[j, i]
                work.matrix[i, j] -= newton * curvature
    if math.isnan(_invert(work.matrix, work.inverse)):
        return math.nan
    promised = 0.0
    for i in range(v):
        work.step[i] = 0.0
        for j in range(v):
            work.step[i] += work.inverse[i, j] * work.trial[j]
        promised += work.step[i] * work.trial[i]
    return promised


@fs.kernel(allocates=False)
def _converge(value: float, work: _Workspace) -> float:
    """Move γ to the minimum of log|E′E| and return it, or NaN."""
    for _ in range(_MOST_STEPS):
        moved = math.nan
        promised = math.nan
        for newton in (1.0, 0.9, 0.6, 0.0):
            promised = _solve_step(newton, work)
            # A long Newton step could leave for another local minimum than the one GLS is heading to.
            if math.isnan(promised) or (newton and promised > 0.1):
                continue
            for j in range(work.step.size):
                work.trial[j] = work.change[j] + work.step[j]
            moved = _log_det_at(work.trial, work)
            if moved <= value + 1e-11 or not newton:
                break
            _log_det_at(work.change, work)
        if math.isnan(moved + promised):
            return math.nan
        for j in range(work.step.size):
            work.change[j] = work.trial[j]
        value = moved
        if promised < (1e-11 if newton == 1.0 else 1e-22):
            return value
    return math.nan
