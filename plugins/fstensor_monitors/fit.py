"""The fit to the subset: its coefficients, t statistics, s² and R²."""

import numpy as np

import fstensor as fs

NORMALISED = (
    "for the normalised response: the transformed y over its Jacobian, which under Box–Cox is the subset's "
    "geometric mean to the power λ − 1. That factor changes at every step."
)


def _outputs(setup: fs.Setup) -> dict[str, fs.Output]:
    if setup.kind.can("power"):
        coef = f"Unless the model is nonlinear, {NORMALISED} The monitor 'params' has those of the fit."
        s2 = f"Estimated from the subset, {NORMALISED}"
    else:
        coef = "On the scale of the link. Nothing is normalised."
        s2 = "The dispersion of the subset."
    return {
        "coef": fs.Output("Coefficient", ("term", "response"), comment=coef),
        "t_stat": fs.Output(
            "t statistic", ("term", "response"), comment="A coefficient over its standard error. No unit."
        ),
        "s2": fs.Output("Residual mean square", ("response",), comment=s2),
        "r2": fs.Output(
            "R²", ("response",), comment="The share of the subset's variation that the fit explains, at λ."
        ),
    }


@fs.monitor(long_name="Coefficients, t statistics, s² and R²", outputs=_outputs, needs="fit", block=True)
def fit(block: fs.Block) -> dict[str, np.ndarray]:
    subset_fit = block.fit()
    return {"coef": subset_fit.coef, "t_stat": subset_fit.t_stat, "s2": subset_fit.s**2, "r2": subset_fit.r2}
