"""Files that need a warning, an option or a refusal."""

import datetime
import gzip
import zipfile

import openpyxl
import pandas as pd
import pytest

import fstensor as fs
from fstensor import limits

pytestmark = pytest.mark.filterwarnings("error::fstensor.errors.FstensorWarning")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fs.read_table(path, **options)

    return read


@pytest.mark.partly_slow(quick=17)
@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("g;y\na;1,234\nb;2,500\n", {"decimal": ","}, [1.234, 2.5]),
        ("g;y\na;1,234\nb;2,500\n", {"thousands": ","}, [1234, 2500]),
        ("g;y\na;1.234\nb;2.500\n", {"thousands": "."}, [1234, 2500]),
        ("x;y\n0,5;1,234\n1,5;2,500\n", {}, [1.234, 2.5]),
        ("x;y\n0,5;1.234\n1,5;674\n", {}, [1234, 674]),
        ("g,y\na,1.234\nb,2.500\n", {}, [1.234, 2.5]),
        ('g,y\na,"1,234"\nb,"1,234,567"\n', {}, [1234, 1234567]),
        ("y\n0,31\n12,5\n", {}, [0.31, 12.5]),
        ("Title\n\nx,y\n1,1\n2,2\n", {}, [1, 2]),
        ("g,y\na,−1.5\nb,+2\n", {}, [-1.5, 2]),
        ('g,y\na,"$1,200.50"\nb,-$3.00\n', {}, [1200.5, -3]),
        ("full name   y\nNew York    1.5\nLos Angeles  2\n", {}, [1.5, 2]),
        ("| g | y |\n|---|---|\n| a | 1 |\n| b | 2 |\n", {}, [1, 2]),
        ("# x y\n1 2\n3 4\n", {}, [2, 4]),
        ("g:y\na:1\nb:2\n", {"sep": ":"}, [1, 2]),
        ("a,b\nx,y\n1,2\n3,4\n", {"header": 2}, [2, 4]),
        ("PAR1,y\n1,2\n3,4\n", {}, [2, 4]),
        ("x,y\n1,TRUE\n2,FALSE\n", {}, [True, False]),
        ("x,y\n1,+\n2,-\n", {}, ["+", "-"]),
        ("x,y\n1,None\n2,Na\n3,K\n", {}, ["None", "Na", "K"]),
        ("x,y\n1,007\n2,NA\n", {"text": "y"}, ["007", "NA"]),
        ("x,y\n1,01/02/2024\n2,03/04/2024\n", {}, ["01/02/2024", "03/04/2024"]),
    ],
)
def test_values(read, content, options, expected):
    assert read(content, **options).y.tolist() == expected


@pytest.mark.parametrize(
    "dates", ["2024-02-01 2024-02-13", "1.2.2024 13.2.2024", "2/1/2024 2/13/2024", "1-Feb-2024 13-feb-2024"]
)
def test_dates_with_one_reading(read, dates):
    first, second = dates.split()
    assert read(f"day,y\n{first},1\n{second},2\n").day.dt.strftime("%m-%d").tolist() == ["02-01", "02-13"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("g;y\na;1,234\nb;2,500\n", {}, r"'1,234' in column 'y', line 2.*decimal=.,.*thousands=.,"),
        ("g;y\na;674\nb;1.140\n", {}, r"'1.140'.*line 3.*ambiguous"),
        ("g\ty\na\t674\nb\t1.140\n", {}, "ambiguous"),
        ("g,y\na,0,31\na,0,45\n", {}, "more than 2 fields on lines 2 and 3"),
        ("x,y\n1,2\n3,4,5\n6,7\n", {}, "more than 2 fields on line 3"),
        ("x y z\n1 2 3\n4 5\n6 7 8\n", {}, "fewer than 3 fields on line 3"),
        ('g,y\na,1\n"b,2\nc,3\nd,4\n', {}, "quotation mark on line 3"),
        ("a,b\nx,y\n1,2\n3,4\n5,6\n", {}, "header=1"),
        ("land,2019,2020\nA,1.5,2\nB,3,4\nC,1,2\n", {}, "header=1"),
        ("x,y\n1,2\n", {"header": 9}, "line 9"),
        ("x,y\n", {}, "no rows"),
        (" \n\n", {}, "empty"),
        ('{"y": [1, 2]}', {}, "JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not a CSV"),
        (b"\x89HDF\r\n\x1a\n\0\0", {}, "open_archive"),
        (b"PK\x03\x04\0\0", {}, "not a readable workbook"),
        (b"PAR1\x15\0\x15", {}, "truncated Parquet"),
        (gzip.compress(b"x,y\n1,2\n", mtime=0)[:-9], {}, "t.csv"),
        (b"x,y\n\xe9,1\n", {"encoding": "utf-8"}, "Line 2 is not in the encoding"),
        ("x,y\n1,2\n", {"encoding": "klingon"}, "no text encoding"),
        ("x,y\n1,2\n", {"decimal": ",", "thousands": ","}, "cannot both"),
        ("x,y\n1,2\n", {"sheet": "a"}, "no sheets"),
        ("site,y\na,1\nb,2\n", {"id": "sight"}, "Did you mean 'site'"),
        ("site,y\na,1\na,2\n", {"id": "site"}, "duplicate labels: a"),
        ("site,y\na,1\n,2\n", {"id": "site"}, "no label in data rows 2"),
        pytest.param("x," * limits.COLUMNS + "y\n", {}, "10,001 columns", id="too wide"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(fs.InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n(s),(kg)\n5,1\n6,2\n7,3\n", "line 2 under the header"),
        ("x,y\n-,-\n5,1\n6,2\n7,3\n", "line 2 under the header"),
        ("g,y\na,1\nb,2\nc,3\nTotal,6\n", "line 5 under the table"),
        ("g,y\na,1\nb,2\nc,3\n\nSource: a survey\n", "line 6 under the table"),
        ("g,y\na,1\nb,2\ng,y\nc,3\n", "repeated on line 4"),
        ("y,z\n1,5\n2\n3,7\n", "fewer than 2 fields on line 3"),
        ("x,y\n1,5,1\n2,7,2\n3,6,3\n", "taken for a row name"),
        ("Made by,Ann\n\nx,y\n5,1\n6,2\n7,3\n", "Took line 3 for the header"),
        ("g,y\na,1%\nb,2%\nc,3 %\n", "percentages"),
        ("g,y\na,1\n-,2\nb,3\n", "'-' was kept as a level"),
        ("g,y\nééé,1\nèè,2\n".encode() + b"\xe9,3\n", "first on line 4"),
    ],
)
def test_repairs_are_reported(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert read(content).y.tolist() == [1, 2, 3]


def test_a_file_with_no_header_keeps_its_first_row(read):
    with pytest.warns(UserWarning, match="no header"):
        guessed = read("1.5,2\n3,4\n")
    assert guessed.to_dict("list") == {"column1": [1.5, 3], "column2": [2, 4]}
    assert read("1.5,2\n3,4\n", header=False).equals(guessed)


@pytest.mark.parametrize("row", [1, 2, 20, 48])
def test_a_stray_word_blocks_only_an_analysis_that_uses_its_column(read, row):
    poison = fs.load_example("poison").assign(weight=lambda t: (t.index / 4).astype(object))
    poison.loc[row, "weight"] = "lost"
    with pytest.warns(UserWarning, match=f"'weight' is numeric but for 'lost' on line {row + 1}"):
        table = read(poison.to_csv(index=False))
    assert fs.search(table, "time ~ poison", lam=1).sizes["unit"] == 48
    for formula in ["time ~ weight", "weight ~ 1", None]:
        with pytest.raises(fs.InputError, match=f"'weight'.*'lost' in row {row}\\."):
            fs.search(table, formula, lam=1)


def test_labels(read):
    assert read("Site No,y\n007,1\n8,2\n", id="site no").index.tolist() == ["007", "8"]
    assert read("k,y\n7,1\n9,2\n", id="k").index.tolist() == [7, 9]
    assert read("k,y\nNA,1\nZA,2\n", id="k").index.tolist() == ["NA", "ZA"]
    assert read('"x" "y"\n"Fiat 128" 1 2\n"Volvo" 3 4\n').loc["Fiat 128"].tolist() == [1, 2]


def test_a_missing_file_and_a_folder(tmp_path):
    for path in tmp_path / "absent.csv", tmp_path:
        with pytest.raises(fs.InputError, match=path.name):
            fs.read_table(path)


def test_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["Two tables"]}).to_excel(book, sheet_name="Notes", index=False)
        for name in "soil", "wool":
            fs.load_example(name).to_excel(book, sheet_name=name, index=False)
    with pytest.warns(UserWarning, match="'soil' was read.*sheet="):
        assert fs.read_table(tmp_path / "t.xlsx").equals(fs.load_example("soil"))
    for sheet in "Wool", 3, "3":
        assert fs.read_table(tmp_path / "t.xlsx", sheet=sheet).equals(fs.load_example("wool"))
    with pytest.raises(fs.InputError, match="Did you mean 'wool'"):
        fs.read_table(tmp_path / "t.xlsx", sheet="wol")


def test_typed_cells_of_a_sheet_ignore_the_decimal_mark(tmp_path):
    days = [datetime.datetime(2024, 2, 1), datetime.datetime(2024, 2, 2, 12)]
    pd.DataFrame({"y": [1.234, "2,5"], "day": days}).to_excel(tmp_path / "t.xlsx", index=False)
    assert fs.read_table(tmp_path / "t.xlsx").to_dict("list") == {"y": [1.234, 2.5], "day": days}


def test_a_far_cell_is_refused_before_the_sheet_is_loaded(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ZZ1000000"] = "y", 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(fs.InputError, match="over the limit"):
        fs.read_table(tmp_path / "t.xlsx")


def test_the_size_limit_applies_to_unpacked_content(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 50_000)
    content = b"y\n" + b"1\n" * 50_000
    (tmp_path / "t.csv").write_bytes(content)
    (tmp_path / "t.gz").write_bytes(gzip.compress(content, mtime=0))
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", content)
    pd.DataFrame({"y": ["a" * 100_000]}).to_parquet(tmp_path / "t.parquet")
    for name in "t.csv", "t.gz", "t.xlsx", "t.parquet":
        with pytest.raises(fs.InputError, match="than the limit"):
            fs.read_table(tmp_path / name)


def test_an_unknown_example_lists_the_known_ones():
    with pytest.raises(fs.InputError, match="poison_modified"):
        fs.load_example("poisson")


@pytest.mark.parametrize(
    "notes",
    [
        [["Remarks"], [None, "weighed on the second day"], [None, None, "checked by", "the office"]],
        [["Notes"]],
        [["Caveats"], [None, None, "in metres"]],
        [[f"Note {j}: none"] for j in range(25)],
    ],
)
def test_notes_scattered_under_a_sheet_are_no_rows(notes, tmp_path):
    rows = [[f"s{j}", "ab"[j % 2], 3 + j, 1.5 * j] for j in range(60)]
    book = openpyxl.Workbook()
    for row in [["site", "kind", "depth", "mass"], *rows, *notes]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(UserWarning, match="Skipped sheet rows? 62"):
        assert fs.read_table(tmp_path / "t.xlsx").to_numpy().tolist() == rows


@pytest.mark.parametrize("sep", ",;|\t")
def test_spaces_within_cells_do_not_separate(sep, tmp_path):
    rows = [[1, "north", f"{5 * j} - {5 * j + 4}y", 5 * j, 2020, 900 + 37 * j] for j in range(9)]
    (tmp_path / "t.csv").write_text("".join(sep.join(f"{cell:<2}" for cell in row) + "\n" for row in rows))
    with pytest.warns(UserWarning, match="no header"):
        assert fs.read_table(tmp_path / "t.csv").to_numpy().tolist() == rows


def test_no_row_of_a_file_without_names_is_lost_in_silence(tmp_path):
    path = tmp_path / "t.csv"
    for rows in (
        ["1,1,-1,3.0", "1,1,0,3.0", "1,1,2,4.7", "1,1,4,6.0"],
        ["May,9.5", "May 12-15,2.5", "June 1-4,3", "July 9-12,4"],
    ):
        path.write_text("\n".join(rows))
        with pytest.warns(UserWarning, match="no header"):
            assert fs.read_table(path).shape == (4, rows[0].count(",") + 1)
    path.write_text("Italy,EU\nSpain,EU\nMalta,EU\nChile,other\nJapan,far\n")
    with pytest.warns(UserWarning, match="Took line 1 for the header"):
        assert len(fs.read_table(path)) == 4
    path.write_text("control,died\n" * 3 + "treated,lived\n")
    with pytest.raises(fs.InputError, match="unclear whether line 1"):
        fs.read_table(path)
