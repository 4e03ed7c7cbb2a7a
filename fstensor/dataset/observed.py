"""Searches of the observed data, run at once."""

import numpy as np

from fstensor._jit import Array
from fstensor._jit.threads import in_threads
from fstensor.dataset.records import search_in_full
from fstensor.forward.record import widened
from fstensor.forward.starts.start import Start
from fstensor.plugin.models import model_of

# Values of z that one batch of random starts may hold.
_BATCH_VALUES = 2**18


def run_searches(
    start: Start, powers: Array, steps: Array, n_starts: int = 1, given: Array | None = None
) -> Array:
    """Complete records (hypothesis, start, event) of searches of the observed data."""
    y, model = start.problem.y, model_of(start.problem)
    rows = list(map(tuple, powers.tolist()))
    distinct = {row: place for place, row in enumerate(dict.fromkeys(rows))}
    batches = np.array_split(np.arange(n_starts), min(n_starts, 1 + n_starts * y.size // _BATCH_VALUES))

    def run(task: tuple[Array, Array]) -> Array:
        power, replicates = task
        z = np.repeat(model.working(y[None], power), len(replicates), axis=0)
        first = model.first_subsets(start, z, power, replicates) if given is None else given[None]
        return search_in_full(model, z, power, first, steps)

    records = in_threads(run, [(np.array(power), batch) for power in distinct for batch in batches])
    room = max(record.shape[1] for record in records)
    events = np.vstack([widened(record, room) for record in records]).reshape(len(distinct), n_starts, room)
    return events[[distinct[row] for row in rows]]
