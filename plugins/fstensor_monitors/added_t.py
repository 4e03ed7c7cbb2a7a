"""The added-variable t test along the search (Atkinson and Riani, 2002).

A search orders the units by their residuals, so along it the ordinary t statistics are far too large. A
search that has never seen a column is independent of it, and the t of adding that column keeps Student's law.
"""

import numpy as np

import fstensor as fs

TITLE = "Added-variable t"
COMMENT = (
    "The t statistic of each column of X, along a search that leaves that column out. "
    "The constant is not tested."
)


def _outputs(setup: fs.Setup) -> dict[str, fs.Output]:
    if len(setup.terms) < 2:
        raise fs.InputError(
            f"Monitor 'added_t' searches without each term in turn, but the model has only {setup.terms[0]}. "
            "Put the candidate terms in the formula, with the intercept."
        )
    return {"added_t": fs.Output(TITLE, ("term",), reference="t", comment=COMMENT)}


@fs.monitor(long_name=TITLE, outputs=_outputs, needs="added_t", block=True)
def added_t(block: fs.Block) -> np.ndarray:
    """(replicate, m, term). NaN for the constant, and where the subset does not determine the coefficient."""
    columns = np.arange(block.X.shape[1])
    statistics = np.full((len(block.y), len(block.m), len(columns)), np.nan)
    for column in columns[~block.model.problem.design.in_constant].tolist():
        without = block.searched_with(np.delete(columns, column).tolist())
        statistics[..., column] = block.model.added_t(without, column)
    return statistics
