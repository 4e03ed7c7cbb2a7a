"""Large studies of small regressions step many replicates together. That must change no bit."""

import numpy as np
import pytest

import fstensor as fs
from fstensor.forward import simd
from fstensor.linalg import lanes
from tests import datasets


def rounded(rng, shape):
    return rng.normal(size=shape).round()


def cauchy(rng, shape):
    return rng.standard_cauchy(shape).clip(-300, 300)


def rare_level():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=20), np.arange(20) < 2])
    return fs.search(y=np.exp(rng.normal(size=20)), X=X, lam=0, start="random", start_size=8)


STUDIES = {
    "wool": lambda: datasets.search("wool", lam=0).fs.simulate(700),
    "poison": lambda: datasets.search("poison", lam=-1).fs.simulate(600),
    "long steps": lambda: datasets.search("wool", lam=0, step=4, start_size=6).fs.simulate(600),
    "ties": lambda: datasets.search("wool", "cycles ~ 1", lam=0).fs.simulate(600, errors=rounded),
    "heavy tails": lambda: datasets.search("wool", lam=0).fs.simulate(600, errors=cauchy),
    "rare level": lambda: rare_level().fs.simulate(600),
}


@pytest.mark.partly_slow(quick=4)
@pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")
@pytest.mark.parametrize("name", STUDIES)
def test_replicates_in_simd_batches_are_those_one_by_one(monkeypatch, name):
    def found():
        return STUDIES[name]().fs.monitor("score")[["events", "score"]].compute(scheduler="synchronous")

    finished, search = [], simd.search

    def counted(design, z, *rest):
        left = search(design, z, *rest)
        finished.append(len(z) - len(left))
        return left

    monkeypatch.setattr(simd, "search", counted)
    together = found()
    assert sum(finished) > 256
    monkeypatch.setattr(lanes, "_LEAST_SEARCHES", np.inf)
    alone = found()
    np.testing.assert_array_equal(together.events, alone.events)
    np.testing.assert_array_equal(together.score, alone.score)
