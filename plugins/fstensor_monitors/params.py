"""The coefficients of each subset as a fit reports them: for y, log y or (y^λ − 1)/λ, and not normalised."""

import contextlib
from dataclasses import replace

import numpy as np

import fstensor as fs
from fstensor.toolkit import replay

TITLE = "Coefficient of the fit"
COMMENT = (
    "As in ds.fs.fit(lam, m).params: for y at λ = 1, log y at 0 and otherwise the transformed y, or on the "
    "scale of the link. Its unit is the same at every step."
)
OUTPUTS = {"params": fs.Output(TITLE, dims=("term", "response"), comment=COMMENT)}


@fs.monitor(long_name="Coefficients on the scale of the fit", outputs=OUTPUTS, needs="fitted", block=True)
def params(block: fs.Block) -> np.ndarray:
    """(replicate, m, term, response); NaN where the subset does not determine a coefficient."""
    return _by_least_squares(block) if block.model.is_linear else _by_refitting(block)


def _by_least_squares(block: fs.Block) -> np.ndarray:
    problem = block.model.problem
    transform = problem.transform(block.power)
    fits = replay.replay(problem.design, block.working, block.logs, block.searches, "coef", "variance")
    coef = fits.coef.mT * transform.gain
    if problem.design.has_constant:
        coef[..., 0, :] += transform.offset
    return np.where(np.isfinite(fits.variance)[..., None], problem.design.to_terms @ coef, np.nan)


def _by_refitting(block: fs.Block) -> np.ndarray:
    """A search may hold some estimates fixed, or follow one of several maxima, where a fit does not."""
    problem = block.model.problem
    _, p, v = problem.shape
    coefficients = np.full((len(block.y), len(block.m), p, v), np.nan)
    for replicate, y in enumerate(block.y):
        is_observed = np.array_equal(y, problem.y, equal_nan=True)
        model = block.model if is_observed else type(block.model)(replace(problem, y=np.array(y)))
        runs = block.at(block.m, slice(replicate, replicate + 1)).in_runs()
        for step, member in enumerate(member for run in runs for member in run.in_subset()[0]):
            with contextlib.suppress(fs.InputError):  # the subset is too small for a fit
                coefficients[replicate, step] = model.fitted(block.power, member).by_term(p)
    return coefficients
