import pytest

import fstensor as fs

AWKWARD_UNITS = {
    6: "</script><script>window.ran = 1</script>",
    9: "$x$ and $$\\frac{$$",
    10: "@{x} \\(a\\) {b}",
    11: "<b>&amp;</b><!--",
}
AWKWARD_RESPONSE, AWKWARD_FACTOR = "$$\\bad{$$ <i>", "$y_$ @{x}"


@pytest.fixture(scope="session")
def poison():
    return fs.search(fs.load_example("poison_modified"), "time ~ poison + treatment")


@pytest.fixture(scope="session")
def study(poison):
    return poison.sel(lam=[-1.0, 0.0]).fs.simulate(99, fit_at=44).fs.monitor("score")


@pytest.fixture(scope="session")
def soil():
    return fs.search(fs.load_example("soil"))


@pytest.fixture(scope="session")
def iris():
    return fs.search(fs.load_example("iris"), groups="species")


@pytest.fixture(scope="session")
def awkward():
    """The modified poison data with markup for names, and the labels of its four outliers."""
    table = fs.load_example("poison_modified").rename(index=lambda row: AWKWARD_UNITS.get(row, f"u{row}"))
    table["poison"] = table["poison"].astype(str).replace({"I": "$$a$$", "II": "$\\b$"})
    table = table.rename(columns={"time": AWKWARD_RESPONSE, "poison": AWKWARD_FACTOR})
    ds = fs.search(table, f"`{AWKWARD_RESPONSE}` ~ `{AWKWARD_FACTOR}` + treatment", lam=[-1, 1])
    return ds, list(AWKWARD_UNITS.values())
