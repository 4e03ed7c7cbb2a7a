"""Times of the R packages, where they are installed. Each call does one search of the table `d`."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

_TIMER = """
suppressMessages(library({package}))
d <- read.csv(commandArgs(TRUE)[1]); y <- d[[1]]; X <- as.matrix(d[-1])
set.seed(1); best <- Inf; spent <- 0; calls <- 1
while (spent < {budget} || best == Inf) {{
  took <- system.time(for (i in seq_len(calls)) {call})[["elapsed"]]
  if (took > 0.2) best <- min(best, took / calls) else calls <- 4 * calls
  spent <- spent + took
}}
cat("\\n", best)
"""
_CALLS = {
    "fsdac": "FSRfan(y, X, la = 0, nsamp = {n_subsets}, msg = FALSE)",
    "forward": "fwdsco(x = X, y = y, lambda = 0, nsamp = {n_subsets}, trace = FALSE)",
    "robustbase": "suppressWarnings(lmrob(y ~ X))",
    # Only the fits, each from the last, to subsets that are given: no start, and no ordering.
    "survival": """{{ b <- NULL; for (m in 20:length(y)) {{
      fit <- survreg(Surv(log(y[1:m]), y[1:m] > min(y), type = "left") ~ X[1:m, ],
                     dist = "gaussian", init = b)
      b <- c(coef(fit), log(fit$scale)) }} }}""",
    "Rfwdmv": "fwdtr(d, n.bsb = 50)",
}


@functools.cache
def installed(package):
    command = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def seconds_per_search(package, table, n_subsets=1000, budget=2, call=None):
    """The response comes first in `table`. R's start-up and the reading of the table are not counted."""
    call = call or _CALLS[package].format(n_subsets=n_subsets)
    script = _TIMER.format(package=package, budget=budget, call=call)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "d.csv"), index=False)
        Path(folder, "time.R").write_text(script)
        done = subprocess.run(["Rscript", "time.R", "d.csv"], cwd=folder, capture_output=True, check=True)
    return float(done.stdout.split()[-1])
