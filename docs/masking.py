"""Redraws docs/images/masking.png, from made-up data: python docs/masking.py."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fstensor as fs

STEPS = {10: "A clean start", 40: "The bulk: 8 units stand apart", 48: "All units: the 8 are masked"}


def main():
    rng = np.random.default_rng(3)
    x = np.concatenate([rng.uniform(0, 6, 40), rng.normal(10, 0.4, 8)])
    y = np.concatenate([2 + x[:40], np.full(8, 3.5)]) + rng.normal(0, 0.6, 48)
    ds = fs.search(y=y, X=x, lam=1)

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    panels = figure.subplots(1, len(STEPS), sharey=True)
    for panel, (m, title) in zip(panels, STEPS.items(), strict=True):
        inside = np.isin(ds.unit, ds.fs.subset(m))
        slope, intercept = np.polyfit(x[inside], y[inside], 1)
        panel.axline((0, intercept), slope=slope, color="#d55e00", label="Fit to the subset")
        panel.plot(x[inside], y[inside], "o", ms=5, color="#0072b2", label="In the subset")
        panel.plot(x[~inside], y[~inside], "o", ms=5, color="#666666", fillstyle="none", label="Outside it")
        panel.set(xlabel="x", ylim=(0, 12))
        panel.set_title(f"m = {m}. {title}", fontsize=10)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("y")
    panels[0].legend(frameon=False, fontsize=9, loc="upper left")
    figure.savefig(Path(__file__).parent / "images/masking.png", dpi=110)


if __name__ == "__main__":
    main()
