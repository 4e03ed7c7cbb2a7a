"""Screening: against a loop of single searches, and at a million rows and ten million."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import fstensor as fs
from tests.benchmarks import peers
from tests.screening.trade import PRICE, trade

_LOOPED = 200
# These get the regression of log value on log quantity, since they need a regressor.
_PEERS = {
    "robustbase": ("a loop of `lmrob`", None),
    "fsdac": ("a loop of fsdac's `FSR`", "FSR(y, X, msg = FALSE)"),
}


def against_loops(products=4000):
    """The loops are timed on a part of the groups. The screening's time includes starting its processes."""
    table = trade(products)
    groups = [group for _, group in table.groupby("product")][:_LOOPED]
    fs.search(groups[0], PRICE, lam=1).fs.recommend()
    began = time.perf_counter()
    for group in groups:
        fs.search(group, PRICE, lam=1).fs.recommend()
    loops = {"a loop of `recommend`": (time.perf_counter() - began) * products / _LOOPED}
    logs = pd.DataFrame({"y": np.log(groups[0].value), "x": np.log(groups[0].quantity)})
    for package, (name, call) in _PEERS.items():
        if peers.installed(package):
            loops[name] = products * peers.seconds_per_search(package, logs, call=call)
    began = time.perf_counter()
    ranked = fs.screen(table, PRICE, by="product", lam=1, side="low", tolerance=0.05, carry="cheap").ranked()
    took = time.perf_counter() - began
    found = (
        f"{ranked.cheap.sum() / table.cheap.sum():.1%} found, {1 - ranked.cheap.mean():.1%} of the list false"
    )
    yield f"{products:,} groups of 100 rows: {found}", took, loops


def _command(products):
    """Seconds, the peak MiB of the command and its workers together, and the MiB of the archive."""
    with tempfile.TemporaryDirectory() as folder:
        source, archive = Path(folder, "trade.parquet"), Path(folder, "trade.nc")
        parts = (trade(5000, first=first) for first in range(0, products, 5000))
        with pq.ParquetWriter(source, pa.Table.from_pandas(trade(1)).schema.remove_metadata()) as file:
            for part in parts:
                file.write_table(pa.Table.from_pandas(part))
        flags = f"--by product --lam 1 --side low --tolerance 0.05 --ranked {folder}/out.csv -o {archive}"
        began = time.perf_counter()
        command = [sys.executable, "-m", "fstensor", "screen", source, PRICE, *flags.split()]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        peak = 0
        while process.poll() is None:
            try:
                peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(True)]))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.2)
        return time.perf_counter() - began, peak / 2**20, archive.stat().st_size / 2**20


def large():
    for products in (10_000, 100_000):
        yield f"{products:,} groups, {100 * products:,} rows", _command(products)
