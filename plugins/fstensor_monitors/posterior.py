"""The posterior probability of each group for each unit (Atkinson and Riani, 1997)."""

import numpy as np

import fstensor as fs

OUTPUTS = {
    "posterior": fs.Output(
        "Posterior probability",
        dims=("unit", "group"),
        comment="From 0 to 1, by the rule fitted to the subset.",
    ),
    "misclassified": fs.Output(
        "Units misclassified",
        tail="upper",
        comment="A count among all n units, by the rule fitted to the subset.",
    ),
}


@fs.monitor(long_name="Posterior probabilities", outputs=OUTPUTS, needs="posterior", block=True)
def posterior(block: fs.Block) -> dict[str, np.ndarray]:
    probability = block.posterior()
    count = np.empty(probability.shape[:2])
    _count_misclassified(probability, np.array(block.groups), count)
    return {"posterior": probability, "misclassified": count}


@fs.kernel
def _count_misclassified(probability: np.ndarray, own_group: np.ndarray, count: np.ndarray) -> None:
    replicates, steps, units, groups = probability.shape
    for replicate in range(replicates):
        for step in range(steps):
            at_step = probability[replicate, step]
            wrong = 0
            for unit in range(units):
                beaten = False
                for group in range(groups):
                    beaten |= at_step[unit, group] > at_step[unit, own_group[unit]]
                wrong += beaten
            count[replicate, step] = np.nan if np.isnan(at_step[0, 0]) else wrong
