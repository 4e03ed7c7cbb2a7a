"""What the searches with dependent errors are both held to."""

import numpy as np
from scipy import optimize

from fstensor.dataset.records import one_block
from fstensor.dataset.schema import State
from tests.reference import dependent as dense


def steps_of(ds, m=None):
    """The model, and the block of the observed search at these steps."""
    state = State(ds)
    return state.bound, one_block(state, 0, state.steps if m is None else m)


def assert_literal(ds, covariance, design):
    """For a search of `y ~ x` at λ = 1, whose `design` begins with the constant and x."""
    block, y, (n, k) = steps_of(ds)[1], ds.y.values[:, 0], design.shape
    members, params = block.in_subset()[0], block.params()[0]
    names = "distance", "mdr", "score", "fit", "leverage", "glr"
    found = ds.fs.monitor(*names).isel(lam=0, replicate=0, response=0).compute()
    for step in [0, 1, 7, len(members) // 2, len(members) - 3, len(members) - 1]:
        member, V, own = members[step], covariance(params[step, 2:]), found.isel(m=step)
        m, distance = member.sum(), np.abs(dense.distances(V, design, y, member))
        np.testing.assert_allclose(own.distance, distance, atol=1e-6)
        coef, spread, squares = dense.generalised_least_squares(V, design, y, member)
        np.testing.assert_allclose(squares, m - k, rtol=1e-6)
        np.testing.assert_allclose(
            [own.coef[1], own.t_stat[1]], coef[1] / np.sqrt([1, spread[1, 1]]), rtol=1e-6
        )
        centre = np.exp(np.log(y[member]).mean())
        added = np.column_stack([design, y * (np.log(y / centre) - 1)])
        coef, spread, squares = dense.generalised_least_squares(V, added, y, member)
        np.testing.assert_allclose(
            own.score, -coef[-1] / np.sqrt(spread[-1, -1] * squares / (m - k - 1)), atol=1e-4
        )

        def profile(lam, V=V, member=member, centre=centre):
            return np.log(dense.generalised_least_squares(V, design, (y / centre) ** lam / lam, member)[2])

        best = optimize.minimize_scalar(profile, bounds=(-9.7, 9.7), options={"xatol": 1e-7})
        if abs(best.x) < 9.5:
            np.testing.assert_allclose(
                [own.lam_hat, own.glr], [best.x, m * (profile(1) - best.fun)], atol=1e-3
            )
        unit = np.flatnonzero(member)[3]
        weight = 1 - params[step, 2] * dense.generalised_least_squares(V, design, np.eye(n)[unit], member)[2]
        np.testing.assert_allclose(own.leverage[unit], weight, atol=1e-6)
        if m < n:
            np.testing.assert_allclose(own.mdr, distance[~member].min(), atol=1e-6)
            np.testing.assert_array_equal(dense.next_subset(V, design, y, member), members[step + 1])
