"""The examples, saved again as people and programs save them, give the clean table."""

import csv
import gzip
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fstensor as fs

pytestmark = pytest.mark.filterwarnings("error::fstensor.errors.FstensorWarning")
examples = pytest.mark.parametrize("name", ["poison", "soil", "iris"])


def as_csv(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def r_table(table, sep):
    return table.rename(index=str).to_csv(sep=sep, index_label=False, quoting=csv.QUOTE_NONNUMERIC)


def assert_same(read, clean):
    pd.testing.assert_frame_equal(read, clean, check_exact=True)


TEXT_FORMS = {
    "plain": as_csv,
    "tabs": lambda t: as_csv(t, sep="\t"),
    "semicolons": lambda t: as_csv(t, sep=";"),
    "bars": lambda t: as_csv(t, sep="|"),
    "spaces": lambda t: as_csv(t, sep=" "),
    "aligned": lambda t: t.to_string(index=False),
    "aligned with row names": lambda t: t.to_string(),
    "aligned with tabs": lambda t: as_csv(t, sep="\t").replace("\t", "\t\t", 1),
    "decimal commas": lambda t: as_csv(t, sep=";", decimal=","),
    "decimal commas and tabs": lambda t: as_csv(t, sep="\t", decimal=","),
    "decimal commas and spaces": lambda t: as_csv(t, sep=" ", decimal=","),
    "decimal commas in quotes": lambda t: as_csv(t, decimal=","),
    "CRLF": lambda t: as_csv(t, lineterminator="\r\n"),
    "CR": lambda t: as_csv(t, lineterminator="\r"),
    "doubled CR": lambda t: as_csv(t, lineterminator="\r\r\n"),
    "no last line end": lambda t: as_csv(t).rstrip(),
    "all quoted": lambda t: as_csv(t, quoting=csv.QUOTE_ALL),
    "exponents": lambda t: as_csv(t, float_format="%.5E"),
    "title": lambda t: "Table 1\n" + as_csv(t),
    "titles with commas": lambda t: "Trial of 1964, second run\nRows:,48\n\n" + as_csv(t),
    "padded title": lambda t: "Table 1" + "," * (t.shape[1] - 1) + "\n" + as_csv(t),
    "title over spaces": lambda t: "Data of the trial\n\n" + as_csv(t, sep=" "),
    "comments": lambda t: "# one, two, three, four, five\n" + as_csv(t) + "# end\n",
    "declared separator": lambda t: "sep=;\n" + as_csv(t, sep=";"),
    "empty rows": lambda t: "\n" + as_csv(t).replace("\n", "\n,,\n  \n", 5) + "\n\n",
    "empty columns": lambda t: each_line(as_csv(t), lambda line: f",{line.replace(',', ',,', 1)},"),
    "trailing separators": lambda t: as_csv(t).replace("\n", ",\n").replace(",\n", "\n", 1),
    "stray spaces": lambda t: each_line(as_csv(t), lambda line: f" {line.replace(',', ' , ')}\u00a0"),
    "write.csv": lambda t: t.rename(index=str).to_csv(quoting=csv.QUOTE_NONNUMERIC),
    "write.table": lambda t: r_table(t, " "),
    "write.table with commas": lambda t: r_table(t, ","),
    "write.table with tabs": lambda t: r_table(t, "\t"),
}


@pytest.mark.partly_slow(quick=8)
@examples
@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_forms(tmp_path, name, form):
    clean = fs.load_example(name)
    (tmp_path / "t.csv").write_bytes(TEXT_FORMS[form](clean).encode())
    assert_same(fs.read_table(tmp_path / "t.csv"), clean)


@pytest.mark.partly_slow(quick=8)
@examples
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(tmp_path, name, encoding):
    clean = fs.load_example(name).add_suffix(" é µg/l")
    (tmp_path / "t.csv").write_bytes(as_csv(clean).encode(encoding))
    assert_same(fs.read_table(tmp_path / "t.csv"), clean)


@pytest.mark.partly_slow(quick=4)
@examples
@pytest.mark.parametrize(("encoding", "word"), [("cp1252", " durée €"), ("cp1251", " значение")])
def test_code_pages_are_guessed_aloud_or_named(tmp_path, name, encoding, word):
    clean = fs.load_example(name).add_suffix(word)
    (tmp_path / "t.csv").write_bytes(as_csv(clean).encode(encoding))
    with pytest.warns(UserWarning, match=f"read as {encoding}.*encoding="):
        assert_same(fs.read_table(tmp_path / "t.csv"), clean)
    assert_same(fs.read_table(tmp_path / "t.csv", encoding=encoding), clean)


@pytest.mark.partly_slow(quick=9)
@examples
@pytest.mark.parametrize(("group", "mark"), [(",", "."), (".", ","), (" ", ","), ("'", "."), ("\u202f", ",")])
def test_thousands_separators(tmp_path, name, group, mark):
    clean = fs.load_example(name)
    column = clean.select_dtypes(float).columns[0]
    clean[column] = (clean[column] * 10_000).round()
    written = clean[column].map(lambda value: f"{value:,.2f}".translate({44: group, 46: mark}))
    (tmp_path / "t.csv").write_bytes(
        as_csv(clean.assign(**{column: written}), sep=";", decimal=mark).encode()
    )
    assert_same(fs.read_table(tmp_path / "t.csv"), clean)


@pytest.mark.partly_slow(quick=9)
@examples
@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "#N/A", "NaN", "NULL", "None", ".", "-", "?"])
def test_spellings_of_missing(tmp_path, name, spelling):
    clean = fs.load_example(name)
    clean.loc[[1, 9], clean.select_dtypes(float).columns[0]] = np.nan
    (tmp_path / "t.csv").write_text(as_csv(clean, na_rep=spelling))
    assert_same(fs.read_table(tmp_path / "t.csv"), clean)


def titled_workbook(table, path):
    book = openpyxl.Workbook()
    for row in [["Table 1"], [], *([None, *row] for row in [table.columns, *table.to_numpy(object)])]:
        book.active.append(row)
    book.save(path)


BINARY_FORMS = {
    "xlsx": lambda t, path: t.to_excel(path, index=False),
    "xlsx with row names": lambda t, path: t.to_excel(path),
    "xlsx with numbers as text": lambda t, path: t.astype(str).to_excel(path, index=False),
    "xlsx with a title": titled_workbook,
    "parquet": lambda t, path: t.to_parquet(path, index=False),
    "parquet with an index": lambda t, path: t.to_parquet(path, index=True),
    "gzip": lambda t, path: path.write_bytes(gzip.compress(as_csv(t).encode())),
}


@pytest.mark.partly_slow(quick=8)
@examples
@pytest.mark.parametrize("form", BINARY_FORMS)
def test_binary_forms_whatever_the_file_is_called(tmp_path, name, form):
    clean = fs.load_example(name)
    BINARY_FORMS[form](clean, tmp_path / "t.xlsx")
    assert_same(fs.read_table((tmp_path / "t.xlsx").rename(tmp_path / "t.csv")), clean)


@pytest.mark.parametrize("late", ["", "\n", '"two\nlines",1,1.5\n'])
def test_long_files_with_and_without_a_late_irregularity(tmp_path, late):
    clean = pd.DataFrame({"g": ["a", "b,c"] * 10_000, "k": range(20_000), "y": np.arange(20_000) / 7})
    (tmp_path / "t.csv").write_text("Title\n" + as_csv(clean) + late + "a,2,2.5\n")
    read = fs.read_table(tmp_path / "t.csv").reset_index(drop=True)
    assert_same(read.iloc[:20_000], clean)
    assert read.y.iloc[20_000:].tolist() == ([1.5, 2.5] if late.strip() else [2.5])


@st.composite
def tables(draw):
    rows = draw(st.integers(1, 12))
    kinds = [
        st.floats(allow_nan=False, allow_infinity=False),
        st.integers(-(10**15), 10**15),
        st.sampled_from(["low", "très haut", "a,b", "c;d", 'say "x"', "B2"]),
    ]
    names = st.sampled_from(["x", "dose mg/l", "Größe", "a.b", "time (s)", "w, kg"])
    columns = {
        name: draw(st.lists(draw(st.sampled_from(kinds)), min_size=rows, max_size=rows))
        for name in draw(st.lists(names, min_size=1, max_size=4, unique=True))
    }
    # Halves show which mark is the decimal one.
    return pd.DataFrame(columns | {"y": np.arange(rows) + 0.5}, index=pd.RangeIndex(1, rows + 1))


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    tables(),
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_round_trips(tmp_path_factory, table, sep, decimal, end, encoding):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes(as_csv(table, sep=sep, decimal=decimal, lineterminator=end).encode(encoding))
    assert_same(fs.read_table(path), table)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.binary(max_size=40) | st.text('ab12.,;\t "\n\n-#%é', max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_an_error_that_names_the_file(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            table = fs.read_table(path)
    except fs.InputError as error:
        assert "noise.csv" in str(error)
    else:
        assert len(table) and table.index.is_unique
