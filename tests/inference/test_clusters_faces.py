"""The clusters in other hands: the discriminant search, a screening, the figure and the command line."""

import json

import numpy as np
import pandas as pd
import pytest

import fstensor as fs
from fstensor import cli
from tests.inference.test_clusters import STARTS, planted, two_lines  # noqa: F401
from tests.plot.drawn import marks, panels, xy


def test_the_labels_can_be_groups(planted):  # noqa: F811
    table, _, _, found = planted
    assert fs.search(table, groups=found.labels)["group"].values.tolist() == [-1, 0, 1]


def test_the_labels_can_be_screened_by(planted):  # noqa: F811
    table, _, _, found = planted
    assert fs.screen(table, "a ~ 1", by=found.labels, lam=1).groups["n"].to_dict() == {-1: 1, 0: 59, 1: 40}
    with pytest.raises(fs.InputError, match="different row labels"):
        fs.screen(table, "a ~ 1", by=found.labels[1:], lam=1)


def test_the_figure_marks_each_peak_and_each_cluster(planted):  # noqa: F811
    table, truth, ds, _ = planted
    paths, data = panels(ds.fs.plot.clusters(STARTS))
    assert sorted(xy(peak)[0][0] for peak in marks(paths, "Peak")) == [40, 59]
    for number, points in enumerate(marks(data, "Cluster")):
        np.testing.assert_allclose(np.transpose(xy(points)), table[truth == number])
    assert number == 1 and len(xy(marks(data, "Outliers")[0])[0]) == 1


def test_the_figure_draws_each_line():
    _, data = panels(fs.search(two_lines()[0], "y ~ x", lam=1).fs.plot.clusters(STARTS))
    slopes = [np.polyfit(*xy(line), 1)[0] for line in marks(data, "Fit")]
    np.testing.assert_allclose(slopes, [2, -1], atol=0.05)


@pytest.mark.slow
def test_the_command_line_adds_them_everywhere(planted, tmp_path, monkeypatch, capsys):  # noqa: F811
    table, truth, _, _ = planted
    monkeypatch.chdir(tmp_path)
    table.assign(cluster="mine").to_csv("two.csv", index=False)
    files = ["--units", "units.csv", "--report", "two.html", "-o", "two.nc"]
    assert cli.main(["run", "two.csv", "--clusters", "--carry", "cluster", *files]) == 0
    assert capsys.readouterr().out.startswith("There are 2 clusters, of 59 and 40 units.")
    units = pd.read_csv("units.csv")
    assert units["cluster"].tolist() == truth.tolist() and (units["cluster_data"] == "mine").all()
    assert "The clusters" in (tmp_path / "two.html").read_text(encoding="utf-8")
    assert cli.main(["show", "two.nc", "--clusters", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["clusters"]
    assert [len(units) for units in found["units"]] == [59, 40] and found["outliers"] == [1]
