"""The generalised likelihood ratio test for a transformation (Riani and Atkinson, 2000)."""

from collections.abc import Sequence

import numpy as np

import fstensor as fs

TITLE = "Generalised likelihood ratio"
Names = Sequence[str] | str | None


def _free_responses(responses: tuple[str, ...], varied: str | None, free: Names) -> tuple[str, ...]:
    """The responses whose λ is estimated: `free`, or else the one that is varied, or else all."""
    if free is None:
        return (varied,) if varied else responses
    names = tuple(dict.fromkeys([free] if isinstance(free, str) else free))
    if not names or not set(names) <= set(responses):
        raise fs.InputError(f"free= takes some of the responses {list(responses)}, not {list(names)}.")
    return names


def _outputs(setup: fs.Setup, free: Names = None, common: bool = False) -> dict[str, fs.Output]:
    if setup.family == "extended-yeo-johnson":
        raise fs.InputError("Monitor 'glr' estimates one power for a response. For two, use 'score_sides'.")
    for power, varied in zip(setup.power, setup.varied or [None] * len(setup.power), strict=True):
        names = _free_responses(setup.responses, varied, free)
        setup.require_transformable("glr", names)
        if common and np.ptp(power[np.isin(setup.responses, names)]):
            raise fs.InputError(
                f"common=True tests one λ for {list(names)}, but the hypothesis {power.tolist()} gives them "
                "different values."
            )
    df = 1 if common else len(names)
    outputs = {
        "glr": fs.Output(
            TITLE,
            reference="chi2",
            df=df,
            comment="Twice the log-likelihood ratio of λ̂ to the λ under test, on a χ² scale.",
        ),
        "lam_hat": fs.Output(
            "Estimate of λ", dims=("response",), comment="The power that maximises the subset's likelihood."
        ),
        "glr_unconverged": fs.Output(
            "No maximum of the likelihood was found",
            dtype="bool",
            comment="True or false, for the estimate of λ.",
        ),
    }
    if df == 1:
        outputs["glr_signed_root"] = fs.Output(
            "Signed root of the likelihood ratio",
            reference="normal",
            comment="In standard deviations; positive where the subset wants a larger λ.",
        )
    return outputs


@fs.monitor(long_name=TITLE, outputs=_outputs, needs="estimate", block=True)
def glr(block: fs.Block, free: Names = None, common: bool = False) -> dict[str, np.ndarray]:
    """m·log(|Σ̂(λ₀)| / |Σ̂(λ̂)|), with λ̂ over the `free` responses, or one value `common` to them."""
    names = _free_responses(block.responses, block.varied, free)
    estimate = block.estimate(names, common)
    outputs = {"glr": estimate.ratio, "lam_hat": estimate.lam, "glr_unconverged": estimate.unconverged}
    if common or len(names) == 1:
        j = block.responses.index(names[0])
        outputs["glr_signed_root"] = np.sign(estimate.lam[..., j] - block.lam[j]) * np.sqrt(estimate.ratio)
    return outputs
