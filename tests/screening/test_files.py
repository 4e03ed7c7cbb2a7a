"""A screening's input in pieces, its archive, its page, its command, and its schedulers."""

import json
import subprocess
import sys
import time

import dask
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fstensor as fs
from fstensor.cli import main
from tests.datasets import shared
from tests.screening.trade import PRICE, trade

ASKED = {"by": "product", "lam": 1, "carry": ["declarant"]}


@pytest.fixture(scope="module")
def table():
    rows = trade(6, rows=40)
    return rows.set_axis(pd.RangeIndex(1, len(rows) + 1))


@pytest.fixture(scope="module")
def expected(table):
    screening = fs.screen(table, PRICE, **ASKED)
    assert screening.groups.skipped.isna().all() and screening.units.outlier[table.cheap].all()
    return screening


@pytest.fixture
def archive(expected, tmp_path):
    return expected.save(tmp_path / "trade.nc")


def assert_same(screening, expected):
    pd.testing.assert_frame_equal(screening.units, expected.units)
    pd.testing.assert_frame_equal(screening.groups, expected.groups)


WRITERS = {
    "trade.csv": lambda table, path: table.to_csv(path, index=False),
    "trade.parquet": lambda table, path: table.to_parquet(path, index=False, row_group_size=50),
    "labelled.parquet": lambda table, path: table.to_parquet(path),
    "trade.csv.gz": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "notes.csv": lambda table, path: table.assign(note='two\nlines, "quoted"').to_csv(path, index=False),
}


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("memory", ["2kB", "16MiB"])
@pytest.mark.parametrize("name", WRITERS)
def test_a_file_gives_the_same_whole_or_in_pieces(table, expected, tmp_path, name, memory):
    WRITERS[name](table, tmp_path / name)
    with dask.config.set({"array.chunk-size": memory}):
        screening = fs.screen(tmp_path / name, PRICE, **ASKED)
    (tmp_path / name).unlink()
    assert_same(screening, expected)
    assert screening.groups.index[0] == "03010000"


@pytest.mark.slow
def test_a_stray_word_costs_only_its_own_group_and_codes_keep_their_zeros(table, tmp_path):
    written = table.assign(value=table.value.astype(str), product=table["product"].str[-1])
    written["declarant"] = written.declarant.astype(str)
    written.loc[200, ["value", "declarant"]] = "unknown", "007"
    written.to_csv(tmp_path / "trade.csv", index=False)
    with dask.config.set({"array.chunk-size": "2kB"}), pytest.warns(fs.FstensorWarning, match="line 201"):
        screening = fs.screen(tmp_path / "trade.csv", PRICE, **ASKED)
    assert screening.groups.skipped.dropna().index.tolist() == [int(written["product"][200])]
    assert screening.units.declarant.tolist() == written.declarant.tolist()
    assert screening.groups.n.tolist() == [40] * 6


def test_a_row_with_too_many_fields_late_in_a_file_is_an_error(table, tmp_path):
    (tmp_path / "trade.csv").write_text(table.to_csv(index=False) + "03010000,1,2,3,4,5\n")
    with dask.config.set({"array.chunk-size": "2kB"}), pytest.raises(fs.InputError, match="line 242"):
        fs.screen(tmp_path / "trade.csv", PRICE, **ASKED)


def test_the_archive_opens_again_and_in_plain_xarray(archive, expected):
    screening = fs.open_screening(archive)
    assert_same(screening, expected)
    assert repr(screening) == repr(expected)
    assert screening["03010004"].fs.history().equals(expected["03010004"].fs.history())
    with xr.open_dataset(archive) as plain:
        assert (plain.n.sample_dimension, plain.formula) == ("unit", PRICE)
        product = np.repeat(plain["product"].values, plain.n.values)
        assert sorted(product[plain.outlier.values]) == sorted(expected.ranked()["product"])
        assert set(plain.unit_label.values[plain.status.values == "outlier"]) == set(expected.ranked().index)


def test_each_kind_of_archive_names_the_function_that_opens_it(archive, expected, tmp_path):
    with pytest.raises(fs.ArchiveError, match=r"fs\.open_screening"):
        fs.open_archive(archive)
    with pytest.raises(fs.ArchiveError, match=r"fs\.open_archive"):
        fs.open_screening(expected["03010000"].fs.save(tmp_path / "one.nc"))


def test_a_damaged_or_replaced_archive_gives_no_numbers(archive, expected, table):
    opened = fs.open_screening(archive)
    content = archive.read_bytes()
    fs.screen(table, PRICE, by="product", lam=1).save(archive)
    with pytest.raises(fs.ArchiveError, match="replaced"):
        opened.ranked()
    archive.write_bytes(content.replace(expected.units.distance.iloc[:1].to_numpy().tobytes(), bytes(8)))
    with pytest.raises(fs.ArchiveError, match="damaged"):
        fs.open_screening(archive).ranked()
    archive.write_bytes(content[:-500])
    with pytest.raises(fs.ArchiveError, match="truncated"):
        fs.open_screening(archive)


def test_a_formula_from_an_archive_is_not_run_as_code(archive, tmp_path):
    witness = tmp_path / "ran"
    with netCDF4.Dataset(archive, "a") as file:
        question = json.loads(file.question)
        question["arguments"]["formula"] = f"I(value + open({str(witness)!r}, 'w').write('')) ~ 1"
        file.question = json.dumps(question)
    with pytest.raises(fs.InputError, match="never run as code"):
        fs.open_screening(archive)["03010000"]
    assert not witness.exists()


@pytest.mark.slow
def test_text_stays_text_in_the_list_and_the_page(table, tmp_path, capsys):
    risky = table.assign(declarant="=cmd()", product=table["product"].str.replace("0301", "<script>$_"))
    risky.to_csv(tmp_path / "trade.csv", index=False)
    command = [
        "screen",
        str(tmp_path / "trade.csv"),
        PRICE,
        "--by",
        "product",
        "--lam",
        "1",
        "--carry",
        "declarant",
    ]
    files = ["--ranked", str(tmp_path / "out.csv"), "--report", str(tmp_path / "page.html")]
    assert main([*command, *files, "--title", "<b>May</b>"]) == 0
    assert "Screened 240 rows in 6 groups by product" in capsys.readouterr().out
    listed = pd.read_csv(tmp_path / "out.csv")
    assert set(listed.declarant) == {"'=cmd()"}
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<script" not in page and "<b>" not in page
    assert "&lt;script&gt;$_0004" in page and page.count("<img") == listed["product"].nunique()


def test_one_command_puts_the_cheap_fish_first(tmp_path):
    fish = shared("fishery_2003").drop(columns="date").assign(product="03030000")
    pd.concat([trade(5), fish]).drop(columns="cheap").to_csv(tmp_path / "trade.csv", index=False)
    flags = ["--by", "product", "--side", "low", "--tolerance", "0.05", "--carry", "declarant"]
    files = ["--ranked", str(tmp_path / "out.csv"), "-o", str(tmp_path / "trade.nc")]
    assert main(["screen", str(tmp_path / "trade.csv"), PRICE, *flags, *files]) == 0
    ranked = pd.read_csv(tmp_path / "out.csv", dtype={"product": str}).query("product == '03030000'")
    assert len(ranked) >= 18 and set(ranked.declarant) == {7, 11}
    assert len(fs.open_screening(tmp_path / "trade.nc")) == 6


@pytest.mark.slow
def test_a_cluster_gives_the_same(table, expected):
    from distributed import Client

    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None, host="127.0.0.1") as client:
        assert_same(fs.screen(table, PRICE, **ASKED), expected)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1]


# With no `if __name__ == "__main__"`, as most users' scripts are.
SCRIPT = """
import os, pathlib, dask, numpy as np, fstensor as fs
from fstensor_models.regression import Regression

class Counted(Regression):
    name = "counted"

    @classmethod
    def configure(cls, problem, table):
        with open("searched", "a") as file:
            file.write(f"{os.getpid()}\\n")
        return super().configure(problem, table)

dask.config.set(num_workers=2)
fs.screen("trade.parquet", "log(value/quantity) ~ 1", by="product", model=Counted).save("trade.nc")
"""


@pytest.mark.slow
def test_a_killed_run_goes_on(tmp_path):
    table = trade(200, rows=30)
    table.to_parquet(tmp_path / "trade.parquet")
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "script.py"]
    with subprocess.Popen(command, cwd=tmp_path) as process:
        while not list(tmp_path.glob("trade.nc.partial/*/*.group")):
            assert process.poll() is None
            time.sleep(0.05)
        process.kill()
    (tmp_path / "searched").unlink()
    subprocess.run(command, cwd=tmp_path, check=True)
    assert len((tmp_path / "searched").read_text().split()) <= 151
    assert not (tmp_path / "trade.nc.partial").exists()
    screening = fs.open_screening(tmp_path / "trade.nc")
    assert screening.groups.skipped.isna().all() and screening.groups.n.tolist() == [30] * 200
    assert screening.units.outlier[table.cheap.to_numpy()].mean() > 0.9
