"""The model is the one that was typed, on the table that its owner sees."""

import csv
import warnings

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fstensor as fs
from fstensor.data import prepare

pytestmark = pytest.mark.filterwarnings("error::fstensor.errors.FstensorWarning")
N = 60


@pytest.fixture
def table():
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (N, 3)), columns=["y", "x", "z"])
    return frame.assign(g=list("abc") * 20, dose=np.repeat([1, 2, 10], 20))


@pytest.mark.parametrize(
    "terms",
    [
        "x + (x-5)**2",
        "(x - 1)^2",
        "log(x)^2",
        "(x)^2",
        "x*x",
        "x:x",
        "x^0.5",
        "x^-1",
        "x**z",
        "2^x",
        "I(x)**3",
        "(x:z)^2",
        "(x/2)^2",
        "2*x",
        "x + 5",
        "1/x",
        "g:x^2",
    ],
)
def test_arithmetic_outside_i_is_refused(table, terms):
    with pytest.raises(fs.InputError, match=r"I\("):
        prepare(table, f"y ~ {terms}")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x * z * x", "just x"),
        ("x * (x + z)", "just x"),
        ("x - z", "does nothing"),
        ("x / z", "For the ratio"),
    ],
)
def test_algebra_that_may_not_be_meant_is_questioned_once(table, terms, message):
    with pytest.warns(UserWarning, match=message) as caught:
        prepare(table, [f"y ~ {terms}", f"log(y) ~ {terms}"])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("y ~ factor(dose) + as.factor(g)", "y ~ C(dose) + g"),
        ("cbind(y, log(z), x - 1) ~ g", "y + log(z) + I(x - 1) ~ g"),
        ("y ~ log(x, 2) + log(z, base = 10)", "y ~ log2(x) + log10(z)"),
        ("I(y^2) ~ I(2 * x^2 + 1) + exp10(z / 9)", "I(y * y) ~ I(2 * x * x + 1) + I(10 ** (z / 9))"),
        ("y ~ poly(x, 2, raw = T)", "y ~ x + I(x * x)"),
        ("y ~ factor(g, levels = c('c', 'a', 'b'))", "y ~ I(g == 'a') + I(g == 'b')"),
        ("y ~ as.numeric(g)", "y ~ I(1 + (g == 'b') + 2 * (g == 'c'))"),
        ("y ~ (x + z - 1)", "y ~ 0 + x + z"),
        ("y ~ -1 + x", "y ~ x + 0"),
        ("y ~ (x + z + dose)^999999", "y ~ x + z + dose + x:z + x:dose + z:dose + x:z:dose"),
    ],
)
def test_spellings_of_r(table, typed, plain):
    ours, theirs = prepare(table, typed), prepare(table, plain)
    np.testing.assert_allclose(np.c_[ours.y, ours.X], np.c_[theirs.y, theirs.X])


@pytest.mark.parametrize(
    ("name", "typed"),
    [
        ("Air Flow", "Air.Flow"),
        ("air.flow", "air_flow"),
        ("time (s)", "time..s."),
        ("x.1", "x.1"),
        ("log.x", "log.x"),
        ("np.x", "np.x"),
        (".x", ".x"),
        ("x.", "x."),
        ("z.mean", "z.mean"),
    ],
)
def test_dotted_names(table, name, typed):
    made = prepare(table.rename(columns={"x": name}), f"y ~ {typed}*z + log({typed})")
    assert made.terms == ("Intercept", name, "z", f"log({name})", f"{name}:z")


@pytest.mark.parametrize(
    "terms",
    [
        "(.)^4",
        ".^40",
        "(.)*(.)*(.)*(.)",
        "*".join(f"x{j}" for j in range(40)),
        ":".join(f"C(x{j} > 0)" for j in range(40)),
    ],
)
def test_terms_are_counted_before_they_are_built(terms):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 40))).add_prefix("x").assign(y=range(50))
    with pytest.raises(fs.InputError, match="limit"):
        prepare(wide, f"y ~ {terms}")


def test_levels_keep_their_names(table):
    made = prepare(table.assign(g=["old", "v1.0", "[2.0]"] * 20), "y ~ x:g + C(dose)")
    assert made.terms[1:] == ("C(dose)[T.2]", "C(dose)[T.10]", "x:g[[2.0]]", "x:g[old]", "x:g[v1.0]")
    long = table.assign(k=2**60 + np.arange(N) % 3)
    assert len(prepare(long, "y ~ C(k)").terms) == 3


@pytest.mark.parametrize(
    "terms", ["g * C(dose)", "g:C(dose)", "0 + g:C(dose)", "g / C(dose)", "C(g, Sum) * C(dose, Poly)"]
)
@pytest.mark.parametrize("cell", [("a", 1), ("c", 10), ("a", 2)])
def test_an_empty_cell_leaves_a_mean_for_each_other_cell(table, terms, cell):
    table = table[(table.g != cell[0]) | (table.dose != cell[1])]
    with pytest.warns(UserWarning, match=r"Left out of the model: '.*aliased"):
        made = prepare(table, f"y ~ {terms}")
    assert len(made.terms) == 8 and len(made.aliased) == 1
    fitted = made.X @ np.linalg.lstsq(made.X, table.y)[0]
    np.testing.assert_allclose(fitted, table.groupby(["g", "dose"]).y.transform("mean"))


def test_nested_factors(table):
    table = table.assign(site=table.g + table.dose.astype(str), twin=table.g.str.upper())
    for terms in "g + site", "g / site":
        with pytest.warns(UserWarning, match="aliased"):
            assert len(prepare(table, f"y ~ {terms}").terms) == 9
    with pytest.raises(fs.InputError, match="collinear"):
        prepare(table, "y ~ g + twin")


@pytest.mark.parametrize(
    ("column", "kind"),
    [
        ({"year": np.arange(N) % 7 + 91}, "a year"),
        ({"t": 1950 + np.arange(N)}, "a year"),
        ({"k": 101 + np.arange(N)[::-1]}, "a row number"),
        ({"patient_id": np.arange(N) // 2}, "an id"),
    ],
)
def test_a_default_response_that_measures_nothing_is_questioned(table, column, kind):
    table = table[["y", "x"]].assign(**column)
    with pytest.warns(UserWarning, match=f"'y', 'x' and .* looks like {kind}.*formula=\"y \\+ x ~ 1\""):
        assert len(prepare(table).responses) == 3
    prepare(table, f"y + {next(iter(column))} ~ 1")


def write_codes(path, codes):
    path.write_text("plot,y\n" + "".join(f"{code},{k}.5\n" for k, code in enumerate(codes * 8)))
    return path


@pytest.mark.parametrize("codes", ["1.1 1.2 1.10", "1E2 10E1 2E1", "7 007 8", f"{10**20} {10**20 + 1} 5"])
def test_codes_that_would_be_one_number_stay_apart(tmp_path, codes):
    with pytest.warns(UserWarning, match="kept as text"):
        table = fs.read_table(write_codes(tmp_path / "t.csv", codes.split()))
    assert len(prepare(table, "y ~ C(plot)").terms) == len(prepare(table, groups="plot").terms) == 3


def test_unevenly_typed_numbers_are_numbers_until_they_are_levels(tmp_path):
    table = fs.read_table(write_codes(tmp_path / "t.csv", ["1.0", "1", "1.1", "1.10", "1.05"]))
    assert prepare(table, "y ~ plot").terms == ("Intercept", "plot")
    for options in {"formula": "y ~ C(plot)"}, {"groups": "plot"}:
        with pytest.warns(UserWarning, match=r"'1.1' and '1.10'.*text=.plot"):
            prepare(table, **options)


def test_na_as_a_level(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text('"region","y"\n"NA",1\nNA,"NA"\n"EU",3\n"EU",4\n')
    with pytest.warns(UserWarning, match="'NA' is in quotes"):
        read = fs.read_table(path)
    assert read.region.fillna("").tolist() == ["NA", "", "EU", "EU"] and read.y.isna().sum() == 1
    for quoting in csv.QUOTE_MINIMAL, csv.QUOTE_ALL:
        pd.DataFrame({"region": ["NA", "EU", "AS"] * 5, "y": range(15)}).to_csv(
            path, index=False, quoting=quoting
        )
        with pytest.raises(fs.InputError, match=r"'NA' there.*text=.region"):
            prepare(path, "y ~ region")
        with pytest.warns(UserWarning, match=r'Dropped 5.*text="region"'):
            prepare(path, "y ~ region", missing="drop")


def test_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Trial"], [], ["site", "Measured"], [None, "len", "wid"]]
    for row in rows + [[None if k % 3 else "ab"[k // 3], k + 0.5, k * k] for k in range(6)]:
        book.active.append(row)
    book.save(tmp_path / "blank.xlsx")
    for cells in "A1:C2", "A3:A4", "B3:C3", "A5:A7", "A8:A10":
        book.active.merge_cells(cells)
    book.save(tmp_path / "t.xlsx")
    read = fs.read_table(tmp_path / "t.xlsx")
    assert read.columns.tolist() == ["site", "len", "wid"] and "".join(read.site) == "aaabbb"
    with warnings.catch_warnings(action="ignore"), pytest.raises(fs.InputError, match="merged, or blank"):
        prepare(fs.read_table(tmp_path / "blank.xlsx", header=4), "len ~ column1")


def test_hidden_rows_are_read_aloud(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        for name in "soil", "wool":
            fs.load_example(name).to_excel(book, sheet_name=name, index=False)
        book.sheets["wool"].row_dimensions[4].hidden = book.sheets["wool"].row_dimensions[9].hidden = True
    fs.read_table(tmp_path / "t.xlsx", sheet="soil")
    with pytest.warns(UserWarning, match="hidden or filtered sheet rows 4 and 9"):
        assert len(fs.read_table(tmp_path / "t.xlsx", sheet="wool")) == 27


def test_a_lone_unit_is_warned_of_once(table):
    with pytest.warns(UserWarning, match="only one unit") as caught:
        prepare(table.assign(g=["d", *table.g[1:]]), "y ~ g", designs={"variance": "~ C(g, Sum)"})
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1|g)", "random effects.*not offered"),
        ("y ~ (1 + x || g)", "random effects.*not offered"),
        ("y ~ x + Error(g)", "random effects.*not offered"),
        ("y ~ x | g", "several parts.*not offered"),
        ("y | trials(x) ~ 1", "several parts.*not offered"),
        ("y ~ x + strata(g)", "strata or frailty are not offered"),
        ("y ~ Surv(x, x)", "censored survival times write"),
        ("y ~ s(x)", "smooths are not offered"),
        ("y ~ cut(x, 3)", "'cut' is not offered"),
        ("y ~ x.dt.month", "Parts of a date"),
    ],
)
def test_a_form_that_is_not_offered_says_so(formula, message):
    table = {"y": np.sin(np.arange(12)), "x": np.arange(12) ** 2, "g": list("abc") * 4}
    with pytest.raises(fs.InputError, match=message):
        fs.search(table, formula, lam=1)


def test_a_comparison_with_no_level_is_questioned():
    table = {"y": np.sin(np.arange(12)), "x": np.arange(12) ** 2, "g": list("abc") * 4}
    with pytest.warns(fs.FstensorWarning, match="with 'A', but its levels are 'a', 'b' and 'c'"):
        fs.search(table, "y ~ I(x * (g != 'A'))", lam=1)


def test_the_success_is_named_and_owes_nothing_to_the_order_of_rows(tmp_path):
    x = np.linspace(-2, 2, 40)
    state = np.where(x + np.random.default_rng(1).logistic(size=40) > 0, "dead", "alive")
    state[-1] = "dead"
    table = pl.DataFrame({"x": x[::-1], "state": state[::-1].tolist()})
    categorical = table.cast({"state": pl.Categorical})
    categorical.write_parquet(tmp_path / "t.parquet")
    arrow = pa.table({"x": table["x"].to_arrow(), "state": table["state"].to_arrow().dictionary_encode()})
    ordered = table.cast({"state": pl.Enum(["dead", "alive"])})
    for data in table, categorical, categorical.reverse(), tmp_path / "t.parquet", arrow, ordered:
        fit = fs.search(data, "state ~ x", model="binomial").fs.fit(lam="logit", m=40)
        success, sign = ("alive", -1) if data is ordered else ("dead", 1)
        assert f"A success is state = '{success}'" in str(fit.summary()) and sign * fit.params["x"] > 0


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("names", "corner", "warns"),
    [
        (["decimalLongitude", "site_lat"], [0, 0], True),
        (["a", "b"], [-75, 40], True),
        (["lon", "lat"], [500_000, 4_000_000], False),
        (["along", "lateral"], [0, 0], False),
    ],
)
def test_coordinates_that_look_like_degrees_are_questioned(names, corner, warns, recwarn):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(corner + rng.uniform(0, 5, (20, 2)), columns=names).assign(y=rng.normal(size=20))
    fs.search(table, "y ~ 1", model="spatial", coords=names, lam=1)
    assert any("project them" in str(each.message) for each in recwarn) == warns
