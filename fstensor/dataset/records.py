"""Records: running the searches of the observed data, and reading stored records back for the kernels.

A record is the list of a search's events: row + 1 where a unit joins, −(row + 1) where it leaves, and zeros
to fill its room. An array of them is (search, event).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import dask
import dask.array as da
import numpy as np

from fstensor._jit import Array
from fstensor._jit.progress import progress_bar
from fstensor._jit.threads import in_threads
from fstensor.dataset import checksums
from fstensor.dataset.dask_internals import finest, selected_from
from fstensor.dataset.hypotheses import Hypothesis
from fstensor.dataset.schema import State
from fstensor.dataset.tasks import COMPUTED, OBSERVED, fingerprint
from fstensor.errors import InputError, listed, warn
from fstensor.forward.plain import new_records
from fstensor.forward.problem import Problem
from fstensor.forward.record import event_steps, is_complete, is_sound, widened
from fstensor.forward.refits import EXACT_UNITS, refits_given
from fstensor.forward.replay import Searches
from fstensor.forward.starts.robust import coverage
from fstensor.forward.starts.start import Start
from fstensor.plugin.block import Block
from fstensor.plugin.model import Model
from fstensor.plugin.models import model_of

# Working values that one batch of random starts may hold.
_BATCH_VALUES = 2**18
# For records of models with a pilot estimate, by digest: whether this process's estimate gives that record.
_reproduced: dict[str, bool] = {}
_MOST_REMEMBERED = 10_000
# Candidates for the quick robust fit that shows where outliers will join.
_QUICK_SUBSETS = 50


def with_refits(start: Start, tested: Sequence[Hypothesis]) -> list[Hypothesis]:
    """The hypotheses, each with the steps at which a large search from this start is to be refitted."""
    n, p, _ = start.problem.shape
    full_model = model_of(start.problem)
    y = start.problem.y[None]

    def refits_under(hypothesis: Hypothesis) -> Array:
        model = model_under(hypothesis, full_model)
        power = hypothesis.search_power
        half = min(max(coverage(n, p), model.usual_start(model.problem)), n - 1)
        quick = Start(model.problem, model.starts[0], half, _QUICK_SUBSETS, start.seed, refine=False)
        rows = model.first_subsets(quick, model.working(y, power), power, np.zeros(1, np.int64))[0]
        events = new_records(np.append(rows, np.setdiff1d(np.arange(n), rows))[None], n)
        block = Block(model, Searches(events, np.array([half, n]), np.array([half])), y, power, ())
        return refits_given(start.size, block.distance()[0, 0])

    distinct = {hypothesis.ordering: hypothesis for hypothesis in tested}
    with progress_bar("Searching"):
        found = in_threads(refits_under, list(distinct.values()), may_be_long=True)
    refits = dict(zip(distinct, found, strict=True))
    return [replace(hypothesis, refits=refits[hypothesis.ordering]) for hypothesis in tested]


def search_observed(
    start: Start, tested: Sequence[Hypothesis], steps: Array, n_starts: int = 1, given: Array | None = None
) -> Array:
    """Search the observed data under each hypothesis, and return complete records (hypothesis, start, event).

    `given` holds the rows of the first subset, if the user chose them.
    """
    y = start.problem.y
    full_model = model_of(start.problem)
    distinct = {hypothesis.ordering: hypothesis for hypothesis in tested}
    batches = np.array_split(np.arange(n_starts), min(n_starts, 1 + n_starts * y.size // _BATCH_VALUES))

    def run(task: tuple[Hypothesis, Array]) -> Array:
        hypothesis, replicates = task
        model = model_under(hypothesis, full_model)
        power = hypothesis.search_power
        z = np.repeat(model.working(y[None], power), len(replicates), axis=0)
        if given is None:
            first = model.first_subsets(start_under(model, start), z, power, replicates)
        else:
            first = given[None]
        events = search_in_full(model, z, power, first, hypothesis.refits_among(steps))
        progress.update()
        if model.can("pilot"):
            _remember(_record_digest(model, hypothesis, events[0]), True)
        return events

    tasks = [(hypothesis, batch) for hypothesis in distinct.values() for batch in batches]
    with progress_bar("Searching", len(tasks)) as progress:
        records = in_threads(run, tasks, may_be_long=len(y) > EXACT_UNITS)
    room = max(record.shape[1] for record in records)
    events = np.vstack([widened(record, room) for record in records]).reshape(len(distinct), n_starts, room)
    positions = {ordering: position for position, ordering in enumerate(distinct)}
    return events[[positions[hypothesis.ordering] for hypothesis in tested]]


def model_under(hypothesis: Hypothesis, model: Model) -> Model:
    """The model with only the hypothesis's terms."""
    problem = hypothesis.restrict(model.problem)
    return model if problem is model.problem else type(model)(problem)


def start_under(model: Model, start: Start) -> Start:
    """The start for the model's problem. If that is its own, it keeps the subsets that it has drawn."""
    return start if model.problem is start.problem else replace(start, problem=model.problem)


def search_in_full(model: Model, z: Array, lam: Array, starts: Array, steps: Array) -> Array:
    """Complete records, as wide as the longest needs, of working values z (search, response, unit).

    `starts` (search, size) holds the rows of the first subsets.
    """
    n = model.problem.shape[0]
    events = model.search(z, lam, starts, steps, 4 * n)
    while True:
        cut_short = np.flatnonzero(~is_complete(events, n))
        if not cut_short.size:
            return np.ascontiguousarray(events[:, : longest_record(events)])
        if events.shape[1] > n * len(steps):
            raise InputError(
                f"The search of the model {model.name!r} does not reach m = n, whatever its room."
            )
        events = widened(events, 4 * events.shape[1])
        events[cut_short] = model.search(z[cut_short], lam, starts[cut_short], steps, events.shape[1])


def longest_record(events: Array) -> int:
    return int(np.count_nonzero(events, axis=-1).max())


def have_same_subsets(events: Array, others: Array, steps: Array) -> bool:
    """Whether two arrays of complete records pass through the same subsets, search by search."""

    def moves(records: Array) -> Array:
        """Each event with its step, in an order that does not depend on the order within a step."""
        search, place = np.nonzero(records)
        table = np.stack([search, event_steps(records, steps)[search, place], records[search, place]])
        return table[:, np.lexsort(table)]

    return np.array_equal(moves(events), moves(others))


@dataclass(frozen=True)
class RecordReader:
    """All that a task needs, beside its share of the records and responses, to replay searches.

    Its methods take records (search, event) of one hypothesis, and responses y (search, unit, response).
    """

    model: Model
    steps: Array
    responses: tuple[str, ...]
    origin: int
    start: Start  # for new searches of the observed data
    simulated_subsets: int  # how many candidates a new search of a simulated replicate tries

    @classmethod
    def of(cls, state: State) -> "RecordReader":
        start = state.robust_start(int(state.steps[0]))
        simulated_subsets = int(state.attrs.get("simulation_n_subsets", start.n_subsets))
        return cls(state.bound, state.steps, state.responses, state.origin, start, simulated_subsets)

    @property
    def problem(self) -> Problem:
        return self.model.problem

    def check(self, events: Array, y: Array, hypothesis: Hypothesis, expected: Array) -> None:
        """Raise unless these records and responses are the ones that got the `expected` checksums."""
        if events.dtype.kind == "i":
            actual = checksums.of_records(self.origin, hypothesis.parameters, events, y)
            if (actual == expected).all():
                return
        self._require_sound(events)
        raise checksums.EditedDataset(
            f"A record at λ = {listed(hypothesis.power)} no longer belongs to this Dataset: 'events', "
            "'y_replicate', 'power' or 'search_power' has been changed, or taken from another search."
        )

    def _require_sound(self, events: Array) -> None:
        """The kernels index by these numbers without checking them."""
        if events.dtype.kind != "i" or not is_sound(np.ascontiguousarray(events, np.int32), self.steps):
            raise InputError(
                "The record 'events' has been altered or sliced, and no longer describes a search."
            )

    def complete(self, events: Array, y: Array, hypothesis: Hypothesis) -> Array:
        """The records in full: one that outgrew its room is searched again."""
        self._require_sound(events)
        records = np.array(events, dtype=np.int32, order="C")
        cut_short = np.flatnonzero(~is_complete(records, self.problem.shape[0]))
        if cut_short.size:
            again = self.search_again(records[cut_short], y[cut_short], hypothesis)
            records = widened(records, again.shape[1])
            records[cut_short] = widened(again, records.shape[1])
        return records

    def search_again(self, events: Array, y: Array, hypothesis: Hypothesis) -> Array:
        """Complete records of new searches from these records' first subsets."""
        model = model_under(hypothesis, self.model)
        starts = events[:, : self.steps[0]].astype(np.int64) - 1
        z = model.working(y, hypothesis.search_power)
        return search_in_full(model, z, hypothesis.search_power, starts, hypothesis.refits_among(self.steps))

    def search_with(self, hypothesis: Hypothesis, y: Array, terms: tuple[int, ...]) -> Array:
        """Complete records of new searches that have only these terms, each from its own robust start."""
        model = model_under(replace(hypothesis, terms=terms), self.model)
        power = hypothesis.search_power
        z = model.working(y, power)
        first = np.empty((len(y), self.start.size), dtype=np.int64)
        is_observed = (y == self.problem.y).all(axis=(1, 2))
        observed = np.flatnonzero(is_observed)
        simulated = np.flatnonzero(~is_observed)
        start = start_under(model, self.start)
        if observed.size:  # random starts share their responses, and so their robust start
            first[observed] = model.first_subsets(start, z[observed[:1]], power, observed[:1])
        if simulated.size:
            quick = replace(start, n_subsets=self.simulated_subsets, refine=False)
            first[simulated] = model.first_subsets(quick, z[simulated], power, simulated)
        return search_in_full(model, z, power, first, hypothesis.refits_among(self.steps))

    def block(self, events: Array, y: Array, hypothesis: Hypothesis, m: Array) -> Block:
        """The searches as a monitor or a model takes them, at the increasing steps m."""
        searches = Searches(self.complete(events, y, hypothesis), self.steps, np.array(m, dtype=np.int64))
        model = model_under(hypothesis, self.model)
        power = hypothesis.power
        search_with = partial(self.search_with, hypothesis)
        return Block(
            model, searches, y, power, self.responses, hypothesis.varied, hypothesis.refits, search_with
        )


def read_searches(state: State, hypothesis: int, replicates: slice) -> tuple[Array, Array]:
    """The checked, complete records (search, event) and the responses (search, unit, response).

    `hypothesis` and `replicates` are positions.
    """
    reader = RecordReader.of(state)
    simulated = state.values("simulated")[replicates]
    events = state.data("events")[hypothesis, replicates]
    if simulated.any():
        y = state.data("y_replicate")[hypothesis, replicates]
    else:
        y = np.repeat(state.problem.y[None], len(simulated), axis=0)
    expected = None
    if state.has("record_checksum"):
        expected = state.data("record_checksum")[hypothesis, replicates]
    if not all(isinstance(array, np.ndarray | None) for array in (events, y, expected)):
        events, y, expected = dask.compute(events, y, expected)  # together, so that a block is simulated once
    if expected is not None:
        reader.check(events, y, state.hypotheses[hypothesis], expected)
    return reader.complete(events, y, state.hypotheses[hypothesis]), y


def one_search(state: State, hypothesis: int, replicate: int = 0) -> tuple[Array, Array]:
    """The complete record (1, event) and the responses (1, unit, response) of the replicate so labelled."""
    position = state.find_replicate(replicate)
    return read_searches(state, hypothesis, slice(position, position + 1))


def one_block(state: State, hypothesis: int, m: Array | list[int], replicate: int = 0) -> Block:
    """One search, ready to be replayed at the steps m."""
    warn_unless_reproduced(state, [hypothesis])
    events, y = one_search(state, hypothesis, replicate)
    return RecordReader.of(state).block(events, y, state.hypotheses[hypothesis], np.asarray(m))


def warn_unless_reproduced(state: State, hypotheses: Sequence[int] | None = None) -> None:
    """Warn if the model's pilot estimate no longer gives the stored searches at these positions of `lam`.

    A model with a `pilot`, such as the θ of dependent errors, estimates it from all the data whenever a
    record is replayed. Other code or libraries may give another estimate, and so other statistics. The
    test is to search the first replicate again from its first subset, once in each process.
    """
    if not state.model.can("pilot") or not len(state.values("simulated")):
        return
    first_is_observed = not state.values("simulated")[0]
    if not first_is_observed and not has_stored_replicates(state):
        return  # these searches are yet to be run
    differing = []
    for position in state.find_lam() if hypotheses is None else hypotheses:
        hypothesis = state.hypotheses[position]
        events, y = read_searches(state, position, slice(1))
        digest = _record_digest(state.bound, hypothesis, events[0])
        reproduced = _reproduced.get(digest)
        if reproduced is None:
            again = RecordReader.of(state).search_again(events, y, hypothesis)
            reproduced = have_same_subsets(events, again, state.steps)
            _remember(digest, reproduced)
        if not reproduced:
            differing.append(hypothesis.label)
    if differing:
        warn(
            f"At λ = {listed(differing)} the model's pilot estimate no longer gives the stored search, so "
            "its code or a library has changed. What is computed now may differ from what was computed "
            "then. Stored results are as they were; search again for new ones."
        )


def has_stored_replicates(state: State) -> bool:
    """Whether simulated replicates have been searched, and are held in memory or in a file."""
    if not state.has("events") or not state.values("simulated").any():
        return False
    events = finest(state.data("events"))
    if not isinstance(events, da.Array):
        return True
    return not all(layer.startswith((COMPUTED, OBSERVED)) for layer in selected_from(events, joins=True))


def _record_digest(model: Model, hypothesis: Hypothesis, record: Array) -> str:
    events = record[record != 0].astype(np.int32)
    return fingerprint(model.name, model.problem.digest, hypothesis.ordering, events)


def _remember(digest: str, reproduced: bool) -> None:
    if len(_reproduced) >= _MOST_REMEMBERED:
        _reproduced.clear()
    _reproduced[digest] = reproduced
