"""The winners among exact fits are those of solving and sorting for every one."""

import numpy as np
import pytest

from fstensor.forward.starts.exact_fits import ExactFits, best_elemental_fits


@pytest.mark.parametrize("trimmed", [False, True], ids=["lms", "lts"])
@pytest.mark.parametrize(
    ("n", "p", "batch_size"), [(7, 1, 3), (27, 4, 128), (64, 5, 16), (90, 32, 7), (90, 33, 50)]
)
def test_the_winner_is_the_first_of_the_best(n, p, batch_size, trimmed):
    rng = np.random.default_rng(n)
    rows, half = rng.normal(size=(n, p)), (n + p + 1) // 2
    subsets = np.array([rng.choice(n, p, replace=False) for _ in range(25)] * 2)  # each has a tie
    # Sizes that jump, so that what one search suggests is wrong for the next.
    z = rng.standard_t(2, (6, n)) * np.array([1, 100, 0.01, 1, 0, 1])[:, None]
    coef = np.linalg.solve(rows[subsets], z[:, subsets, None])[..., 0]
    closer = np.sort(np.abs(z[:, None] - coef @ rows.T))[..., :half]
    expected = np.sqrt((closer**2).mean(axis=-1)) if trimmed else closer[..., -1]
    winners, criteria = best_elemental_fits(ExactFits.of(rows, subsets), z, half, trimmed, batch_size)
    for number, first in enumerate(range(0, len(subsets), batch_size)):
        batch = expected[:, first : first + batch_size]
        np.testing.assert_array_equal(winners[:, number], first + batch.round(10).argmin(axis=1))
        np.testing.assert_allclose(criteria[:, number], batch.min(axis=1), rtol=1e-9)
