"""A model that a stranger builds on the toolkit's driver and start, compiled or in plain Python."""

from typing import NamedTuple

import numpy as np
import pytest

from fstensor.toolkit import Criterion, RobustStart, SearchDriver, Searches, coverage, leaf, record


class State(NamedTuple):
    y: np.ndarray  # (search, n)
    means: np.ndarray  # (search, wanted step)


def prepare(state, search):
    return 0.0


def refit(state, subset, previous):
    total = 0.0
    for row in subset.rows:
        total += state.y[subset.search, row]
    return total / subset.size


def distance(state, subset, mean, out):
    for unit in range(out.size):
        out[unit] = state.y[subset.search, unit] - mean


def store(state, subset, mean, slot):
    state.means[subset.search, slot] = mean


def last_rows(state, subset, mean, out):
    """A step that owes nothing to distances: the next subset is the last rows of the table."""
    n = subset.member.size
    count = 0
    for row in range(n - 1, -1, -1):
        is_in = row >= n - subset.next_size
        if is_in != subset.member[row]:
            out[count] = row + 1 if is_in else -row - 1
            count += 1
    return count


def try_candidate(state, search, candidate, out):
    """Each unit but the first is a candidate for the centre."""
    for unit in range(out.size):
        out[unit] = abs(state.y[search, unit] - state.y[search, candidate])
    return candidate > 0


FORMS = {"python": lambda function: function, "compiled": leaf}
DRIVERS = {name: SearchDriver(*map(form, (prepare, refit, distance, store))) for name, form in FORMS.items()}
STARTS = {name: RobustStart(form(try_candidate)) for name, form in FORMS.items()}
Y = np.random.default_rng(0).standard_t(2, (3, 25))
FIRST = np.tile([0, 1], (3, 1))


def subsets_by_sorting(y, steps):
    member = np.isin(np.arange(len(y)), FIRST[0])
    yield member
    for m in steps[1:]:
        closest = np.argsort(np.abs(y - y[member].mean()), kind="stable")[:m]
        member = np.isin(np.arange(len(y)), closest)
        yield member


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("step", [1, 4])
def test_a_search_and_its_replay_are_those_of_sorting(form, step):
    steps = record.schedule(2, 25, step)
    expected = np.array([list(subsets_by_sorting(y, steps)) for y in Y])
    means = (expected * Y[:, None]).sum(axis=-1) / steps

    searched = State(Y, np.full((3, len(steps)), np.nan))
    events = DRIVERS[form].search(searched, FIRST, steps, room=100, stored_steps=steps)
    np.testing.assert_array_equal(record.subsets(events, steps, 25), expected)
    np.testing.assert_allclose(searched.means, means)

    searches = Searches(events, steps, steps[[1, 4]])
    replayed = State(Y, searches.new_results())
    DRIVERS[form].replay(replayed, searches, 25)
    np.testing.assert_array_equal(replayed.means, searched.means[:, [1, 4]])


@pytest.mark.parametrize("form", FORMS)
def test_a_search_without_room_keeps_only_its_start(form):
    events = DRIVERS[form].search(State(Y, np.empty((3, 0))), FIRST, record.schedule(2, 25, 1), room=10)
    np.testing.assert_array_equal(events, np.tile([1, 2, *[0] * 8], (3, 1)))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_model_may_choose_its_own_steps(form):
    driver = SearchDriver(form(prepare), form(refit), store=form(store), choose=form(last_rows))
    steps = record.schedule(2, 25, 4)
    expected = np.arange(25) >= 25 - steps[:, None]
    expected[0] = np.isin(np.arange(25), FIRST[0])

    state = State(Y, np.full((3, len(steps)), np.nan))
    events = driver.search(state, FIRST, steps, room=30, stored_steps=steps)
    np.testing.assert_array_equal(record.subsets(events, steps, 25), [expected] * 3)
    np.testing.assert_allclose(state.means, Y @ expected.T / steps)
    assert record.is_sound(events, steps)
    np.testing.assert_array_equal(driver.search(state, FIRST, steps, room=12), [[1, 2, *[0] * 10]] * 3)


def test_a_driver_without_a_step_refuses_to_search():
    with pytest.raises(TypeError, match="`distance` or `choose`"):
        SearchDriver(prepare, refit, store=store).search(None, FIRST, record.schedule(2, 25, 1), room=30)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("use_lts", "squares"), [(False, False), (True, False), (True, True)])
def test_the_start_takes_the_first_of_the_best_candidates(form, use_lts, squares):
    y = Y.round(1)  # so that candidates tie
    h = coverage(25, 1)
    closest = np.sort(np.abs(y[:, :, None] - y[:, None]))[..., :h]
    criteria = (closest ** (2 if squares else 1)).sum(axis=-1) if use_lts else closest[..., -1]
    best = STARTS[form].best(State(y, np.empty((3, 0))), 3, 25, 25, Criterion(h, use_lts, squares))
    np.testing.assert_array_equal(best, 1 + criteria[:, 1:].round(9).argmin(axis=1))


def test_the_kernels_of_another_package_are_never_interpreted(monkeypatch):
    """They may rely on Numba, here for an integer that wraps."""
    monkeypatch.setenv("FSTENSOR_COMPILE", "never")

    @leaf
    def wraps(state, search, candidate, out):
        out[0] = 0.0
        return candidate << 62 < 0

    assert RobustStart(wraps).best(0, 1, 3, 1, Criterion(1, use_lts=True)).tolist() == [2]
