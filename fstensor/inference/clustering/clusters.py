"""`fs.Clusters`: the partition with the user's labels, its table and its sentences."""

import html
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor._jit import Array
from fstensor.answer.fit.new_rows import DesignSpecification, filled
from fstensor.answer.fit.summary import as_text
from fstensor.answer.regression import orthonormalising
from fstensor.answer.wording import as_lam, lam_named, units_named
from fstensor.data.common.labels import typed_labels
from fstensor.dataset.arguments import checked_seed
from fstensor.dataset.schema import State
from fstensor.errors import InputError, listed, whole_number
from fstensor.inference.clustering.partition import OUTLIER, Partition, find_partition
from fstensor.inference.clustering.settings import SETTINGS

N_STARTS = 200


class Clusters:
    """The groups in the data, as `ds.fs.clusters()` gives them. Prints as a few plain sentences.

    Attributes:
        labels: A Series by unit: 0, 1, … from the largest cluster, and −1 for outliers.
        probabilities: A DataFrame by unit with a column for each cluster, given that the unit is in one.
        table: A DataFrame by cluster: `size`, the means or coefficients, and the standard deviations.
        lam: The λ on whose scale the clusters were found, and `table` is given.
        sentences: What it prints.

    Example:
        >>> iris = fs.load_example("iris").drop(columns="species")
        >>> clusters = fs.search(iris).fs.clusters()
        >>> len(clusters.table)
        3
    """

    __module__ = "fstensor"

    def __init__(self, state: State, partition: Partition) -> None:
        self._partition = partition
        self._specification = DesignSpecification.of(state)
        units = typed_labels(state.units, self._specification.stored or {}).rename("unit")
        self.lam = as_lam(state, partition.scale.transform.lam)
        self.labels = pd.Series(partition.labels, units, name="cluster")
        self.table = _table(state, partition)
        self.probabilities = pd.DataFrame(partition.probabilities.T, units, self.table.index)
        self.sentences = tuple(_sentences(state, partition))

    def predict(self, new: Any, y: Any = None) -> pd.Series:
        """The cluster of each new row, or −1 if it is in none. A row with a missing value gets a missing one.

        Args:
            new: A table, or the path of one, with the responses and the columns that the model uses.
                After a search of arrays, an array like X, or like y if there was no X.
            y: After a search of arrays, the responses that go with the array `new`.

        Example:
            >>> clusters.predict(iris.head(1) * 10).tolist()
            [-1]
        """
        rows, usable, index = self._specification.rows(new, "X", "y", y=y)
        assert rows.y is not None
        sample = self._partition.scale.sample(rows.X, rows.y, rows.weights)
        labels = self._partition.allocation.apply(sample)[0]
        return pd.Series(filled(labels, usable), index, name="cluster").astype(
            "int64" if usable.all() else "Int64"
        )

    def __repr__(self) -> str:
        return "\n".join(self.sentences)

    def _repr_html_(self) -> str:
        sentences = "".join(f"<p>{html.escape(sentence)}</p>" for sentence in self.sentences)
        return f"<div>{sentences}{self.table.to_html(float_format='{:.4g}'.format, escape=True)}</div>"


def find_clusters(state: State, n_starts: int = N_STARTS, seed: int = 0) -> Clusters:
    """The clusters of the observed data."""
    n_starts = whole_number("n_starts", n_starts, 1, limits.RANDOM_STARTS)
    seed = checked_seed(seed)
    _require_clusterable(state)
    return Clusters(state, find_partition(state, n_starts, seed))


def _require_clusterable(state: State) -> None:
    if state.model.missing:
        raise InputError(state.model.missing)
    if state.problem.groups is not None:
        raise InputError("This search was given its groups. To find clusters, search without groups=.")
    if state.problem.is_incomplete:
        raise InputError('Clusters are found among complete rows. Search with missing="drop" to find them.')
    if not state.bound.is_linear:
        raise InputError(
            "Clusters need a linear model with normal errors, complete rows and the same terms for every "
            f"response, and this search is {state.model.name}. Search with the default model to find them."
        )
    if state.values("simulated").all():
        state.find_replicate()  # raises
    if not len(state.power):
        raise InputError("This needs at least one λ, but all have been sliced away.")


def partition_of(clusters: Clusters) -> Partition:
    """For the figure."""
    return clusters._partition


def table_as_text(clusters: Clusters) -> pd.DataFrame:
    """The table with a column for each cluster, as there are usually more parameters than clusters."""
    sizes = clusters.table[["size"]].map("{:,}".format).T
    return pd.concat([sizes, as_text(clusters.table.drop(columns="size").T)]).rename_axis(columns="cluster")


def reported_responses(state: State, partition: Partition) -> Array:
    """(n, v): y at λ = 1, log y at 0, and else (y^λ − 1)/λ."""
    transform = partition.scale.transform
    return transform.gain * transform.forward(state.problem.y) + transform.offset


def cluster_fits(state: State, partition: Partition) -> tuple[Array, Array]:
    """The coefficients (cluster, term, response) and standard deviations (cluster, response), as reported.

    They are of least squares on the units that are not outliers, each weighted by its probability.
    """
    problem = state.problem
    kept = partition.labels != OUTLIER
    z = reported_responses(state, partition)[kept]
    weights = 1.0 if problem.weights is None else problem.weights[kept]
    coefficients = []
    deviations = []
    for probability in partition.probabilities[:, kept]:
        # A level of a factor that only other clusters have is left undetermined.
        probability = np.where(probability > 1e-3, probability, 0.0)
        root = np.sqrt(probability * weights)[:, None]
        X = problem.X[kept] * root
        to_basis, unknown = orthonormalising(X)
        coef = to_basis @ ((X @ to_basis).T @ (z * root))
        residual_dof = max(probability.sum() - to_basis.shape[1], 1.0)
        deviations.append(np.sqrt(((z * root - X @ coef) ** 2).sum(axis=0) / residual_dof))
        lengths = np.linalg.norm(X, axis=0)[:, None]
        coef[((np.abs(unknown) * lengths > 1e-6) | (lengths == 0)).any(axis=1)] = np.nan
        coefficients.append(coef)
    return np.array(coefficients), np.array(deviations)


def _has_only_means(state: State) -> bool:
    return state.problem.shape[1] == 1 and state.problem.design.has_constant


def _table(state: State, partition: Partition) -> pd.DataFrame:
    coefficients, deviations = cluster_fits(state, partition)
    k = len(coefficients)
    terms = state.setup.terms
    if _has_only_means(state):
        names = list(state.responses)
    elif len(state.responses) == 1:
        names = list(terms)
    else:
        names = [f"{response} ~ {term}" for response in state.responses for term in terms]
    names = [f"{name}_data" if name == "size" else name for name in names]
    names += [f"sd({response})" for response in state.responses]
    values = np.hstack([coefficients.swapaxes(1, 2).reshape(k, -1), deviations])
    table = pd.DataFrame(values, pd.RangeIndex(k, name="cluster"), names)
    table.insert(0, "size", np.bincount(partition.labels + 1, minlength=k + 1)[1:])
    return table


def _sentences(state: State, partition: Partition) -> Iterator[str]:
    labels = partition.labels
    k = len(partition.probabilities)
    sizes = [f"{(labels == number).sum():,}" for number in range(k)]
    if k == 1:
        yield f"There is one cluster, of {sizes[0]} units."
    else:
        each = "" if _has_only_means(state) else ", each with its own regression"
        yield f"There are {k} clusters, of {listed(sizes, k)} units{each}."
    outliers = state.units[labels == OUTLIER]
    if len(outliers):
        verb = "is an outlier" if len(outliers) == 1 else "are outliers"
        count = f"{len(outliers):,} of the {len(labels):,} units"
        yield f"{count} {verb}, in no cluster: {units_named(outliers, 10)}."
    if len(outliers) > SETTINGS.most_noise * len(labels):
        yield "So many may be a diffuse population of their own, or the data may need a transformation."
    power = partition.scale.transform.lam
    if (state.power != power).any():
        yield f"Of the powers tried, the clusters fit best at {lam_named(state, power)}."
    elif (power != 1).any():
        yield f"The clusters are sought at {lam_named(state, power)}."
    if k > 1:
        yield _on_peaks(partition)
        unsure = int((partition.probabilities.max(axis=0) < SETTINGS.sure)[labels != OUTLIER].sum())
        if unsure:
            which = "1 unit is" if unsure == 1 else f"{unsure:,} units are"
            yield f"{which} in doubt between clusters, with no probability above {SETTINGS.sure:g}."
        if any(len(np.unique(column)) == 2 for column in state.problem.X.T):
            yield (
                "Each cluster has its own effect for each level of a factor, so the data say little about "
                "which line at one level goes with which at another."
            )
    yield from _cautions(partition)


def _on_peaks(partition: Partition) -> str:
    k = len(partition.probabilities)
    peaks = partition.peaks
    starts = partition.starts
    if not peaks:
        return (
            "No random start peaks at a whole cluster, as happens where they overlap: the mixture parts them."
        )
    steps = [f"{starts.subsets[peak].sum():,}" for peak in peaks.values()]
    shown = f"Searches from {len(starts.distance):,} random starts peak at m = {listed(steps, k)}"
    if len(peaks) == k:
        return f"{shown}, where they have filled each cluster."
    others = [number for number in range(k) if number not in peaks]
    return f"{shown}, where they have filled {_named(list(peaks))}. Only the mixture shows {_named(others)}."


def _cautions(partition: Partition) -> Iterator[str]:
    cluster = partition.allocation.cluster
    joined = np.flatnonzero(np.bincount(cluster + 1)[1:] > 1).tolist()
    if joined:
        yield (
            f"It takes several components to describe {_named(joined)}, with no valley between them: "
            "that may be skewness, or groups that overlap too much to be parted."
        )
    if (cluster == OUTLIER).any():
        yield f"Some of the outliers lie together, but a cluster must have {partition.smallest} units."
    if len(cluster) >= SETTINGS.most_components:
        yield f"The mixture is at its limit of {len(cluster)} components, so there may be more clusters."
    if partition.copies >= partition.smallest:
        yield f"{partition.copies:,} of the rows repeat others, and count once in finding the clusters."
    if len(partition.searched) < len(partition.labels) - partition.copies:
        yield (
            f"The clusters were found in an even sample of {len(partition.searched):,} units, so the units "
            "of a very small one may count as outliers."
        )


def _named(numbers: list[int]) -> str:
    return f"{'cluster' if len(numbers) == 1 else 'clusters'} {listed(numbers, len(numbers))}"
