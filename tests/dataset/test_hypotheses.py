"""A hypothesis is one record, which the code that runs and replays searches passes whole."""

from dataclasses import replace

import numpy as np
import pytest

import fstensor as fs
from fstensor.dataset.records import RecordReader, one_block, search_observed
from fstensor.dataset.schema import State
from fstensor.dataset.search import searched_at


def test_a_dataset_gives_back_its_hypotheses():
    lam = fs.around([0, -1], values=[0.5])
    ds = fs.search(fs.load_example("soil"), "P + K ~ 1", lam=lam, search_lam=0)
    first, second = State(ds).hypotheses
    assert (first.label, first.varied, first.power.tolist()) == ("P=0.5", "P", [0.5, -1])
    assert (second.label, second.varied, second.power.tolist()) == ("K=0.5", "K", [0, 0.5])
    assert first.search_power.tolist() == [0, 0]
    assert first.ordering == second.ordering and not first.tests_same(second)


@pytest.mark.parametrize("model", ["regression", "poisson"])
def test_a_hypothesis_without_a_term_is_the_search_of_the_smaller_formula(model):
    table, arguments = fs.load_example("stackloss"), {"model": model, "start_size": 5}
    full = State(fs.search(table, "stack_loss ~ air_flow + water_temp", **arguments).isel(lam=[0]))
    smaller = State(fs.search(table, "stack_loss ~ water_temp", **arguments).isel(lam=[0]))
    (whole,) = full.hypotheses
    dropped = replace(whole, terms=(0, 2))
    events = search_observed(full.robust_start(5), [whole, dropped], full.steps)
    for hypothesis, record, expected in zip([whole, dropped], events, [full, smaller], strict=True):
        block = RecordReader.of(full).block(record, full.problem.y[None], hypothesis, full.steps)
        np.testing.assert_array_equal(block.in_subset(), one_block(expected, 0, full.steps).in_subset())
        np.testing.assert_allclose(block.fit().coef, one_block(expected, 0, full.steps).fit().coef)
    with pytest.raises(fs.InputError, match="one design"):
        searched_at(full, [dropped])
