"""The files of statistical programs, and packed files, give the table that their owner sees."""

import bz2
import datetime
import gzip
import io
import lzma
import struct
import sys
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from scipy.io import savemat

import fstensor as fs
from fstensor import limits

pytestmark = pytest.mark.filterwarnings("error::fstensor.errors.FstensorWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def for_r(table):
    return table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))


def as_csv(table):
    return table.to_csv(index=False).encode()


def write_zip(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def write_tar(table, path):
    with tarfile.open(path, "w:gz") as archive:
        entry = tarfile.TarInfo("data/t.csv")
        entry.size = len(as_csv(table))
        archive.addfile(entry, io.BytesIO(as_csv(table)))


def write_zipped_stata(table, path):
    table.to_stata(path, write_index=False)
    write_zip(path, {"README.txt": "Notes", "__MACOSX/._t.dta": "x", "data/t.dta": path.read_bytes()})


def columns_of(table):
    return {
        name: values.to_numpy(None if values.dtype.kind == "f" else object)[:, None]
        for name, values in table.items()
    }


WRITERS = {
    "sav": lambda t, path: pyreadstat.write_sav(t, path),
    "zsav": lambda t, path: pyreadstat.write_sav(t, path, compress=True),
    "dta 114": lambda t, path: t.to_stata(path, write_index=False, version=114),
    "dta 118": lambda t, path: t.to_stata(path, write_index=False, version=118),
    "xpt": lambda t, path: pyreadstat.write_xport(t, path),
    "rds": lambda t, path: rdata.write_rds(path, for_r(t)),
    "ascii rds": lambda t, path: rdata.write_rds(path, for_r(t), file_format="ascii", compression=None),
    "RData": lambda t, path: rdata.write_rda(path, {"t": for_r(t), "k": 3}, compression="xz"),
    "mat variables": lambda t, path: savemat(path, columns_of(t), appendmat=False),
    "mat struct": lambda t, path: savemat(path, {"s": columns_of(t)}, appendmat=False, do_compression=True),
    "feather": lambda t, path: t.reset_index(drop=True).to_feather(path),
    "bz2": lambda t, path: path.write_bytes(bz2.compress(as_csv(t))),
    "xz": lambda t, path: path.write_bytes(lzma.compress(as_csv(t))),
    "zip": lambda t, path: write_zip(path, {"t.csv": as_csv(t)}),
    "zipped dta": write_zipped_stata,
    "tar.gz": write_tar,
}
formats = pytest.mark.parametrize("form", WRITERS)


def assert_same(read, clean):
    assert read.to_dict("split") == clean.to_dict("split")


@pytest.mark.partly_slow(quick=14)
@formats
def test_formats_are_told_from_their_content(path, monkeypatch, form):
    poison = fs.load_example("poison")
    WRITERS[form](poison, path)
    assert_same(fs.read_table(path), poison)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    assert_same(fs.read_table("-"), poison)


@formats
def test_a_file_that_was_cut_short_is_refused(path, form):
    WRITERS[form](fs.load_example("poison"), path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 4 // 5 | 1])
    with pytest.raises(fs.InputError, match="table"):
        fs.read_table(path)


@formats
def test_the_limits_hold(path, monkeypatch, form):
    WRITERS[form](fs.load_example("poison"), path)
    monkeypatch.setattr(limits, "COLUMNS", 2)
    with pytest.raises(fs.InputError, match="over the limit"):
        fs.read_table(path)


@pytest.mark.parametrize("form", ["rds", "mat struct", "feather", "bz2", "xz", "zip", "tar.gz"])
def test_the_size_limit_is_on_what_is_unpacked(path, monkeypatch, form):
    WRITERS[form](pd.DataFrame({"y": np.zeros(20_000)}), path)
    monkeypatch.setattr(limits, "FILE_BYTES", 50_000)
    with pytest.raises(fs.InputError, match="when unpacked"):
        fs.read_table(path)


def test_a_huge_sequence_of_r_is_not_built(path):
    def symbol(name):
        return struct.pack(">iiii", 2, 1, 0x40009, len(name)) + name

    head = b"X\n" + struct.pack(">iiii", 3, 0x40000, 197_888, 5) + b"UTF-8" + struct.pack(">i", 238)
    kind = symbol(b"compact_intseq") + symbol(b"base") + struct.pack(">iiiii", 2, 13, 1, 13, 254)
    path.write_bytes(head + kind + struct.pack(">iidddi", 14, 3, 5, 1, 1, 254))
    assert fs.read_table(path).y.tolist() == [1, 2, 3, 4, 5]
    path.write_bytes(head + kind + struct.pack(">iidddi", 14, 3, 2e9, 1, 1, 254))
    with pytest.raises(fs.InputError, match="than the limit"):
        fs.read_table(path)


def test_labels_become_levels_and_declared_codes_missing(path):
    day = datetime.date(2024, 1, 31)
    table = pd.DataFrame(
        {"id": [7.0, 8, 9, 10], "dose": [2.0, 1, 9, 3], "age": [30.0, 99, 41, 52], "day": day}
    )
    labels = {"dose": {1: "low", 2: "high", 3: "high", 9: "refused"}, "age": {99: "unknown"}}
    pyreadstat.write_sav(table, path, variable_value_labels=labels, missing_ranges={"dose": [9], "age": [99]})
    read = fs.read_table(path, id="id")
    assert read.dose.cat.categories.tolist() == ["low", "high (2)", "high (3)"]
    assert read.dose.cat.codes.tolist() == [1, 0, -1, 2] and read.index.dtype == np.int64
    assert read.age.isna().tolist() == [False, True, False, False] and (read.day == pd.Timestamp(day)).all()
    pyreadstat.write_dta(table, path, variable_value_labels=labels)
    with pytest.warns(UserWarning, match=r"'age' \(99 is 'unknown'\)"):
        assert fs.read_table(path).age.tolist() == [30, 99, 41, 52]


def test_r_keeps_row_names_and_the_order_of_levels(path):
    table = pd.DataFrame({"y": [1.5, np.nan], "g": pd.Categorical(["NA", "é"], ["é", "NA"])}, index=[5, 3])
    rdata.write_rds(path, table)
    pd.testing.assert_frame_equal(fs.read_table(path), table)


def write_xport_library(path, tables):
    files = []
    for name, table in tables.items():
        pyreadstat.write_xport(table, path, table_name=name)
        files.append(path.read_bytes())
    path.write_bytes(files[0] + files[1][240:])


@pytest.mark.parametrize(
    "write",
    [
        lambda path, tables: rdata.write_rda(path, tables),
        lambda path, tables: rdata.write_rds(path, tables),
        lambda path, tables: savemat(
            path, {name: t.to_numpy() for name, t in tables.items()}, appendmat=False
        ),
        lambda path, tables: write_zip(path, {f"in/{name}.csv": as_csv(t) for name, t in tables.items()}),
        write_xport_library,
    ],
    ids=["RData", "list in rds", "mat", "zip", "xpt"],
)
def test_a_file_with_several_tables_asks_which(path, write):
    tables = {name: fs.load_example(name).astype(float) for name in ("wool", "stackloss")}
    write(path, tables)
    with pytest.raises(fs.InputError, match=r"wool.*stackloss.*table="):
        fs.read_table(path)
    for options in {"table": "wool"}, {"sheet": "Wool"}, {"table": 1}:
        np.testing.assert_array_equal(fs.read_table(path, **options), tables["wool"])
    with pytest.raises(fs.InputError, match=r"Did you mean '.*stackloss"):
        fs.read_table(path, table="stakloss")


def test_matlab_variables(path):
    X, y = np.arange(12.0).reshape(4, 3), np.arange(4.0)
    for version in "45":
        savemat(path, {"y": y, "X": X, "alpha": 0.05}, format=version, appendmat=False)
        assert fs.read_table(path).to_dict("list") == {
            "y": [*y],
            **{f"X{j + 1}": [*X[:, j]] for j in range(3)},
        }
    names = {"colnames": np.array(list("abc"), object), "rownames": np.array(list("wxyz"), object)}
    savemat(path, {"wool": {"data": X, **names}}, appendmat=False)
    assert_same(fs.read_table(path), pd.DataFrame(X, list("wxyz"), list("abc")))


@pytest.mark.filterwarnings("ignore:.*infer_string")
@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_tables(tmp_path, monkeypatch, version):
    matio = pytest.importorskip("matio")
    poison, path = fs.load_example("poison"), tmp_path / "t.mat"
    matio.save_to_mat(str(path), {"T": for_r(poison).reset_index(drop=True)}, version=version)
    assert_same(fs.read_table(path), poison)
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(fs.InputError, match=r"fstensor\[matlab\]"):
        fs.read_table(path)


@pytest.mark.partly_slow(quick=19)
@pytest.mark.parametrize(
    ("encoding", "words", "is_told"),
    [
        ("gbk", "男 女", False),
        ("gbk", "对照组 品种", True),
        ("cp1250", "příští výška", True),
        ("gbk", "北京 广东", False),
        ("cp949", "남 여", False),
        ("cp932", "東京 大阪", True),
        ("cp950", "男 女", True),
        ("cp1253", "ύψος βάρος", True),
        ("cp1250", "Łódź Białystok", True),
        ("cp866", "рост вес", False),
    ],
)
@pytest.mark.parametrize("form", ["csv", "dta 114"])
def test_an_encoding_is_read_rightly_or_asked_for(path, form, encoding, words, is_told):
    table = pd.DataFrame({"g": [word.encode(encoding).decode("latin-1") for word in words.split()], "y": 1.5})
    if form == "csv":
        table.to_csv(path, index=False, encoding="latin-1")
    else:
        WRITERS[form](table, path)
    assert fs.read_table(path, encoding=encoding).g.tolist() == words.split()
    if is_told:
        with pytest.warns(UserWarning, match="encoding="):
            assert fs.read_table(path).g.tolist() == words.split()
    else:
        with pytest.raises(fs.InputError, match="encoding="):
            fs.read_table(path)


def test_what_is_refused_by_name(path):
    fs.load_example("wool").to_pickle(path)
    with pytest.raises(fs.InputError, match="pickle"):
        fs.read_table(path)
    content = b"y\n1\n"
    for _ in range(5):
        content = gzip.compress(content)
    path.write_bytes(content)
    with pytest.raises(fs.InputError, match="packed too many times"):
        fs.read_table(path)


@pytest.mark.parametrize("name", ["A", "X", "BZh1", "FEA1", "$FL2", "RDX3", "MATLAB 5.0"])
def test_text_that_begins_like_another_format(path, name):
    path.write_text(f"{name}\n2\n3\n5\n")
    assert fs.read_table(path, sep=",").to_dict("list") == {name: [2, 3, 5]}
