from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.forward.checks import DISCRIMINANT, DISTANCES, assert_all_close, computed
from tests.strategies import discriminants, examples, multivariates, regressions, seeds

WITH_CONSTANT = ("constant", "dummies", "factors")
PER_UNIT = ("in_subset", "residual", "leverage", "distance", "posterior")


def unitless(case):
    """The monitors that depend neither on the unit of y nor on the coding of X."""
    if case.groups is not None:
        return computed(case.search(), *DISCRIMINANT)
    return computed(
        case.search(), *(DISTANCES if case.y.ndim > 1 else ("score", "residual", "leverage", "cook", "mdr"))
    )


@pytest.mark.slow
@examples(12)
@given(
    regressions(WITH_CONSTANT) | multivariates(WITH_CONSTANT) | discriminants(),
    st.sampled_from([1e-100, 1e-7, 0.3, 1e9, 1e100]),
    st.booleans(),
)
def test_the_unit_of_y_changes_nothing(case, scale, robust_start):
    case = replace(case, y=np.abs(case.y), family="box-cox", start=None if robust_start else case.start)
    assert_all_close(unitless(replace(case, y=case.y * scale)), unitless(case))


@pytest.mark.slow
@examples(12)
@given(regressions() | multivariates(), seeds, st.booleans())
def test_recoding_x_changes_nothing(case, seed, robust_start):
    rng, p = np.random.default_rng(seed), case.X.shape[1]
    case = replace(case, start=None if robust_start else case.start)
    recoding = np.linalg.qr(rng.normal(size=(p, p)))[0] * 10.0 ** rng.integers(-6, 7, p)
    assert_all_close(unitless(replace(case, X=case.X @ recoding)), unitless(case))


@pytest.mark.slow
@examples(12)
@given(regressions(("constant", "no constant")) | multivariates(("constant",)) | discriminants(), seeds)
def test_row_order_changes_nothing(case, seed):
    assume(len(case.start) > case.X.shape[1] + 1)
    order = np.random.default_rng(seed).permutation(len(case.y))
    back = np.argsort(order)
    groups = None if case.groups is None else case.groups[order]
    found = unitless(replace(case, y=case.y[order], X=case.X[order], groups=groups, start=back[case.start]))
    found |= {name: found[name][:, back] for name in PER_UNIT if name in found}
    assert_all_close(found, unitless(case))
