"""`Transform` against SciPy's transformations, and the general optimiser over λ against a known maximum."""

import numpy as np
import pytest
from scipy import stats

from fstensor.toolkit import Problem, maximise_profile


@pytest.mark.parametrize("lam", [-1.0, 0.0, 0.5, 2.0])
@pytest.mark.parametrize(
    ("family", "reference"), [("box-cox", stats.boxcox), ("yeo-johnson", stats.yeojohnson)]
)
def test_there_and_back(family, reference, lam):
    y = np.random.default_rng(0).lognormal(size=(30, 1)) - (0.0 if family == "box-cox" else 0.7)
    problem = Problem(y, np.ones((30, 1)), family)
    transform = problem.transform(np.array([lam]))
    z = transform.forward(y)
    np.testing.assert_allclose((transform.gain * z + transform.offset)[:, 0], reference(y[:, 0], lam))
    np.testing.assert_allclose(transform.from_logs(problem.logs(y[None]))[0].T, z)
    np.testing.assert_allclose(transform.back(z), y)
    slope = (transform.forward(y + 1e-7) - transform.forward(y - 1e-7)) / 2e-7
    np.testing.assert_allclose(transform.log_jacobian(), np.log(slope[:, 0]), atol=1e-6)


def test_responses_may_share_a_power_or_keep_theirs():
    best = np.array([0.2, 0.6, 5.0])

    def profile(lam):
        hessian = np.broadcast_to(np.eye(3), (*lam.shape, 3))  # half the true one
        return ((lam - best) ** 2).sum(axis=-1), 2 * (lam - best), hessian

    defined = np.array([[True, False]])
    estimate = maximise_profile(profile, np.ones(3), np.array([0, 0, -1]), np.array([10, 20]), defined)
    np.testing.assert_allclose(estimate.lam[0], [[0.4, 0.4, 1.0], [np.nan] * 3], atol=1e-6)
    np.testing.assert_allclose(estimate.ratio[0], [10 * (0.8 - 0.08), np.nan])
    assert not estimate.unconverged.any()
