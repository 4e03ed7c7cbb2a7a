"""`glr` and `wald_sur`, late in the search, where the likelihood has one maximum."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fstensor as fs
from tests.forward.checks import assert_close, computed
from tests.reference.likelihood import glr
from tests.reference.sur import sur
from tests.strategies import discriminants, examples, multivariates, regressions

FULL_RANK = ("constant", "no constant", "dummies")
LATE_STEPS = (-8, -1)
several = multivariates(FULL_RANK, units=(50, 70), widths=(2, 3)) | discriminants((25, 35), widths=(2, 3))


def assert_literal_glr(case, found, free=None, common=False):
    for step in LATE_STEPS:
        rows = found["in_subset"][step]
        Y = case.y[rows].reshape(rows.sum(), -1)
        ratio, lam_hat = glr(case.X[rows], Y, case.lam, case.scale, free, common, precise=True)
        assert not found["glr_unconverged"][step]
        assert_close(found["glr"][step], ratio, "glr")
        # An optimiser finds a minimum's place to the square root of its value's precision.
        assert_close(found["lam_hat"][step], lam_hat, "lam_hat", tolerance=1e-4)
        if "glr_signed_root" in found:
            direction = np.sign(np.sum(lam_hat - case.lam))
            assert_close(found["glr_signed_root"][step], direction * np.sqrt(ratio), tolerance=1e-6)


@pytest.mark.slow
@examples(10)
@given(several)
def test_glr_with_every_power_free(case):
    assert_literal_glr(case, computed(case.search(), "glr"))


@examples(8)
@given(regressions(units=(40, 60)))
def test_glr_of_one_response(case):
    assert_literal_glr(case, computed(case.search(), "glr"))


@examples(8)
@given(several, st.sets(st.integers(0, 1), min_size=1))
def test_glr_with_some_powers_free(case, free):
    ds = case.search()
    found = computed(ds, "glr", free=ds.response.values[sorted(free)].tolist())
    assert_literal_glr(case, found, sorted(free))


@examples(8)
@given(several)
def test_glr_of_a_common_power(case):
    case = replace(case, lam=case.lam[:1] * len(case.lam))
    assert_literal_glr(case, computed(case.search(), "glr", common=True), common=True)


@examples(3)
@given(multivariates(FULL_RANK, units=(50, 70), widths=(2, 3)))
def test_around_frees_only_the_varied_power(case):
    ds = case.search(lam=fs.around(case.lam, values=(0.25,)))
    for j in range(len(case.lam)):
        varied = replace(case, lam=[*case.lam[:j], 0.25, *case.lam[j + 1 :]])
        assert_literal_glr(varied, computed(ds.isel(lam=[j]), "glr"), [j])


@examples(12)
@given(several, st.booleans())
def test_sur_is_the_kronecker_gls(case, separate):
    options = {"covariance": "separate"} if separate and case.groups is not None else {}
    found = computed(case.search(**options), "wald_sur")
    for step in LATE_STEPS:
        rows = found["in_subset"][step]
        assert not found["sur_unconverged"][step]
        for name, value in sur(case.X[rows], case.y[rows], case.lam, case.scale).items():
            assert_close(found[name][step], value, name)
