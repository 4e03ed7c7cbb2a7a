"""The least-squares fit to the subset."""

import numpy as np

import fstensor as fs

OUTPUTS = {
    "coef": fs.Output("Coefficient", dims=("term", "response")),
    "t_stat": fs.Output("t statistic", dims=("term", "response")),
    "s2": fs.Output("Residual mean square", dims=("response",)),
    "r2": fs.Output("R²", dims=("response",)),
}


@fs.monitor(long_name="Coefficients, t statistics, s² and R²", outputs=OUTPUTS, needs="fit", block=True)
def fit(block: fs.Block) -> dict[str, np.ndarray]:
    subset_fit = block.fit()
    return {"coef": subset_fit.coef, "t_stat": subset_fit.t_stat, "s2": subset_fit.s**2, "r2": subset_fit.r2}
