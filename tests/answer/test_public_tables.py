"""A share of the public tables. `make simulations ARGS=public_tables` runs all of them, for ten seeds."""

import pytest

from tests.answer.tables import CASES, faults, search, shared_cases

SLOW = {"diamonds", "txhousing", "Wage", "gapminder"}
OWN = {
    "faithful",
    "hills",
    "phones",
    "chem",
    "birthwt",
    "starsCYG",
    "Affairs",
    "iris",
    "anscombe",
    "bushfire",
    "forbes",
    "mariokart",
}
CHOSEN = [case for case in shared_cases() if case["name"] not in SLOW]
CHOSEN += [case for case in CASES if case["name"] in OWN]


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize("case", CHOSEN, ids=lambda case: f"{case['name']}: {case['formula'][:20]}")
def test_the_expected_answer_whatever_the_seed_and_the_order_of_the_rows(case):
    answer, again = search(case).fs.recommend(), search(case, seed=1, shuffle=True).fs.recommend()
    assert not faults(case, answer), answer
    assert again.power == answer.power
    assert len(set(again.outliers) ^ set(answer.outliers)) <= 2


def test_a_start_inside_a_group_of_outliers_does_not_decide_the_answer():
    case = next(case for case in CASES if case["name"] == "hbk")
    searches = [search(case, seed, shuffle=seed % 2) for seed in range(10)]
    assert {int(ds.fs.outliers(rule="normal").outlier.sum()) for ds in searches} == {4, 10}
    assert all(sorted(ds.fs.recommend().outliers) == list(range(1, 11)) for ds in searches)
