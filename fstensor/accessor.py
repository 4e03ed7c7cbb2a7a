"""`ds.fs`. Each method forwards to the layer that does the work, and none changes the Dataset."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from fstensor.answer.conclusion import Conclusion
from fstensor.answer.fit.contents import fit_contents
from fstensor.answer.fit.fit import Fit
from fstensor.answer.recommendation import Recommendation, recommendation
from fstensor.answer.selection.result import Selection, selection
from fstensor.dataset import edits, monitor, simulate, table
from fstensor.dataset.schema import State
from fstensor.errors import InputError
from fstensor.forward.null import Errors
from fstensor.inference import bands, bulk, classify, envelopes, history, outliers, power, significance, tidy
from fstensor.inference import saved as saved_answer
from fstensor.inference.clustering.clusters import N_STARTS, Clusters, find_clusters
from fstensor.inference.studies import extend
from fstensor.inference.summary import summarise

if TYPE_CHECKING:
    from fstensor.plot import Plots


@xr.register_dataset_accessor("fs")
class Accessor:
    """The methods of a Dataset from `fs.search` or `fs.open_archive`. None changes the Dataset.

    Example:
        >>> ds = fs.search(fs.load_example("poison_modified"), "time ~ poison + treatment")
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._given = ds

    @property
    def _ds(self) -> xr.Dataset:
        return edits.accepted(self._given)

    def monitor(self, *monitors: Any, **options: Any) -> xr.Dataset:
        """Add the variables of these monitors, lazily.

        Args:
            *monitors: Names from `fs.list_monitors()`, or functions decorated with `fs.monitor`.
            **options: Each goes to the monitors that take it, as `free=["P"]` does to "glr".

        Example:
            >>> score = ds.fs.monitor("score", "fit").score
            >>> score.sel(lam=-1, m=[44, 48], replicate=0).values.round(2).tolist()
            [1.16, 22.08]
        """
        return monitor.add_monitors(self._ds, monitors, options)

    def simulate(
        self,
        n: int,
        *,
        seed: int = 0,
        fit_at: int | str | None = None,
        slope_scale: float = 1,
        n_subsets: int = 100,
        invalid: str = "redraw",
        true_lam: Any = None,
        errors: Errors | None = None,
    ) -> xr.Dataset:
        """Add `n` lazy replicates per λ, in place of any earlier ones. Each λ is drawn from its own fit.

        Args:
            n: The number of replicates. `extend` adds more later.
            seed: A replicate depends on the seed, its number and the λ under which it is drawn.
            fit_at: The step whose fit is simulated; by default the last. Its variance is corrected for the
                units left out that are not outliers. "bulk" fits each λ without its outliers.
            slope_scale: Shrinks the fitted values towards their mean.
            n_subsets: Elemental subsets tried in each replicate.
            invalid: "redraw" a value that has no inverse, or "fold" to keep it where 1/λ is an even integer.
            true_lam: Test every λ on the same samples, drawn under this one. It need not have been searched.
            errors: `errors(rng, shape)` gives one replicate's standardised errors, in place of normal ones.

        Example:
            >>> ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load")
            >>> ds.fs.simulate(1000, true_lam=0).sizes["replicate"]
            1001
        """
        return simulate.simulate(
            self._ds, n, seed, fit_at, slope_scale, n_subsets, invalid, true_lam, errors, bulk.outside_bulk
        )

    def extend(self, replicates: int = 0, lam: Any = None, *, errors: Errors | None = None) -> xr.Dataset:
        """Add replicates or hypotheses with the same settings. What exists is kept, and not searched again.

        Args:
            replicates: How many more to simulate, lazily. They are those of one larger `simulate`.
            lam: Further hypotheses, as in `fs.search`. Each gets the replicates and monitors of the others.
            errors: For a reopened study that was drawn with `errors=`, that function again.

        Example:
            >>> ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=0)
            >>> grown = ds.fs.simulate(70).fs.extend(130, lam=0.5)
            >>> grown.sizes["lam"], grown.sizes["replicate"]
            (2, 201)
        """
        return extend.extend(self._ds, replicates, lam, errors)

    def envelope(
        self, name: Any, q: float | Sequence[float] = envelopes.QUANTILES, *, se: bool = False
    ) -> xr.DataArray:
        """Exact quantiles (lam, m, quantile) over the simulated replicates; without any, the closed form.

        Args:
            name: A variable, a monitor's name or a decorated function.
            q: The probabilities.
            se: Add the coordinate `se`: each quantile's Monte Carlo standard error.

        Example:
            >>> ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=0)
            >>> bool(ds.fs.simulate(1000).fs.envelope("score", 0.975, se=True).se.sel(m=27) < 0.2)
            True
        """
        return envelopes.envelope(self._ds, name, q, se)

    def pvalue(self, name: Any, *, level: float = 0.95) -> xr.Dataset:
        """Monte Carlo p-values of the observed curve among the simulated ones.

        Args:
            name: A variable, a monitor's name or a decorated function.
            level: The coverage of the simultaneous band.

        Returns:
            `pointwise` for each step, `overall` for the whole curve, and the band's `lower` and `upper`.

        Example:
            >>> study = ds.sel(lam=-1, m=slice(15, None)).fs.simulate(999, fit_at=44)
            >>> study.fs.pvalue("score").overall.item() < 0.01
            True
        """
        return significance.pvalue(self._ds, name, level)

    def bands(self, q: float | Sequence[float] | None = None) -> xr.Dataset:
        """The observed search with its monitors' envelopes and p-values, and no replicates.

        It saves small, and `envelope`, `pvalue` and `plot.envelope` work from it as from the study.

        Args:
            q: The probabilities to keep; by default all that `envelope` and the figures use by default.

        Example:
            >>> bands = ds.sel(lam=-1).fs.monitor("score").fs.simulate(999, fit_at="bulk").fs.bands()
            >>> bands.sizes["replicate"], bands.fs.envelope("score").replicates
            (1, 999)
        """
        return bands.bands(self._ds, q)

    def rejection_rate(self, name: Any, null: xr.Dataset, level: float = 0.05) -> xr.Dataset:
        """The share of this study's replicates that the study `null` rejects: a test's power, or its size.

        Args:
            name: A variable, a monitor's name or a decorated function.
            null: A study with the same λ and steps, against which each replicate is tested as by `pvalue`.
            level: The size of the test.

        Returns:
            `pointwise` (lam, m) and `overall` (lam), and their errors `pointwise_se` and `overall_se`.

        Example:
            >>> ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=1)
            >>> rate = ds.fs.simulate(200, true_lam=0).fs.rejection_rate("score", ds.fs.simulate(999))
            >>> rate.overall.item() > 0.9
            True
        """
        return power.rejection_rate(self._ds, name, null, level)

    def history(
        self, lam: Any = None, replicate: Any = 0, last: int | None = None, unit: Any = None
    ) -> pd.DataFrame:
        """Who joined and left at each step: columns lam, m, unit and event.

        Args:
            lam: The hypotheses; by default all.
            replicate: A number. A list, a slice (with both ends) or "all" adds a column `replicate`.
            last: Only this many steps, at the end.
            unit: Only this unit, or these.

        Example:
            >>> ds = fs.search(fs.load_example("poison_modified"), "time ~ poison + treatment", lam=-1)
            >>> len(ds.fs.simulate(99).fs.history(replicate="all", last=1))
            100
        """
        return history.history(self._ds, lam, replicate, last, unit)

    def table(self) -> pd.DataFrame:
        """The columns of the table that the search used or carries, by their own names: a row per unit.

        Factors come back as categoricals. Rows that were dropped or sliced away are left out.

        Example:
            >>> ds = fs.search(fs.load_example("poison"), "time ~ poison + treatment")
            >>> ds.fs.table().columns.tolist()
            ['poison', 'treatment', 'time']
        """
        return table.table(self._ds)

    def by_step(self, replicate: Any = 0) -> pd.DataFrame:
        """A tidy table with a row for each (lam, m): the `unit` that joined, and the monitors' values.

        `n_joined` and `n_left` count the units that moved. Where several joined, `unit` is one of them, and
        `history` lists all. A variable by term has a column for each, such as "coef[load]".

        Args:
            replicate: A number. A list, a slice (with both ends) or "all" adds a column `replicate`.

        Example:
            >>> ds = fs.search(fs.load_example("poison_modified"), "time ~ poison + treatment")
            >>> ds.fs.monitor("score").fs.by_step().query("lam == -1 and m > 44").unit.tolist()
            [6, 9, 10, 11]
        """
        return tidy.by_step(self._ds, replicate)

    def by_unit(self, replicate: Any = 0) -> pd.DataFrame:
        """A tidy table with a row for each (lam, unit): its `entry_step`, and the table's columns.

        Args:
            replicate: A number. A list, a slice (with both ends) or "all" adds a column `replicate`.

        Example:
            >>> ds.fs.by_unit().query("lam == -1 and entry_step > 44").poison.tolist()
            ['II', 'III', 'III', 'III']
        """
        return tidy.by_unit(self._ds, replicate)

    def subset(self, m: int, lam: Any = None, replicate: int = 0) -> pd.Index:
        """The labels of the units fitted at one step. Pass them as `start=` to restart from there.

        Args:
            m: The step.
            lam: The hypothesis. It may be left out if there is only one.
            replicate: The search's number; 0 is the observed data.

        Example:
            >>> sorted(set(range(1, 49)) - set(ds.fs.subset(44, lam=-1)))
            [6, 9, 10, 11]
        """
        return history.subset(self._ds, m, lam, replicate)

    def jumps(
        self, name: Any, top: int = 5, *, lam: Any = None, replicate: int = 0, since: int | None = None
    ) -> pd.DataFrame:
        """The largest changes in a monitor from one step to the next, with the units that joined and left.

        Args:
            name: A variable, a monitor's name or a decorated function.
            top: How many changes to list.
            lam: The hypotheses; by default all.
            replicate: The search's number; 0 is the observed data.
            since: The first step to count. By default the first steps, which swing wildly, are left out.

        Example:
            >>> ds.fs.jumps("score", top=3, lam=-1).m.tolist()
            [46, 45, 47]
        """
        return history.jumps(self._ds, name, top, lam, replicate, since)

    def outliers(self, *, replicate: Any = 0, rule: str = "auto") -> xr.Dataset:
        """The outlier test at 1%: `outlier` (lam, unit), and the step of the `signal` (lam).

        Args:
            replicate: A number. A list, a slice (with both ends) or "all" adds the dimension `replicate`.
            rule: "normal" takes the bulk to be normal. "auto" allows it wider errors where they fit better.

        Example:
            >>> ds = fs.search(fs.load_example("poison_modified"), "time ~ poison + treatment", lam=-1)
            >>> ds.fs.outliers().outlier.sum().item()
            4
        """
        return outliers.outliers(self._ds, replicate, rule)

    def recommend(self, *, rule: str = "auto", saved: bool = False) -> Recommendation:
        """The λ that the bulk of the data supports, the outliers on that scale, and the evidence.

        Args:
            rule: As in `outliers`.
            saved: Give the answer that is stored in the archive, whichever release wrote it.

        Example:
            >>> answer = ds.fs.recommend()
            >>> answer.power, answer.outliers
            (-1.0, [6, 9, 10, 11])
        """
        if saved:
            return saved_answer.stored_recommendation(State(self._ds), rule)
        return recommendation(saved_answer.todays_conclusion(State(self._ds), rule))

    def fit(self, lam: Any = None, m: int | None = None, *, rule: str = "auto") -> Fit:
        """The fitted model: by default at the recommended power, without the outliers.

        Args:
            lam: Fit at this λ, without its outliers. It need not have been searched.
            m: Fit the subset of this step in place of the bulk.
            rule: As in `outliers`.

        Example:
            >>> ds = fs.search(fs.load_example("poison_modified"), "time ~ poison + treatment")
            >>> len(ds.fs.fit().subset), len(ds.fs.fit(lam=0, m=40).subset)
            (44, 40)
        """
        conclude = saved_answer.todays_conclusion if lam is None else Conclusion
        return Fit(fit_contents(conclude(State(self._ds), rule), lam, m))

    def clusters(self, n_starts: int = N_STARTS, seed: int = 0) -> Clusters:
        """The groups in the data, and their number, from random starts. In regression they are lines.

        Of several values of λ it takes the one at which the clusters fit best. To fix it, give `lam`.

        Args:
            n_starts: Searches from random starts. A small cluster, or many responses, may need more.
            seed: Seeds those starts.

        Example:
            >>> iris = fs.load_example("iris").drop(columns="species")
            >>> fs.search(iris).fs.clusters().labels.nunique()
            3
        """
        return find_clusters(State(self._ds), n_starts, seed)

    def select(self, force: str | Sequence[str] = (), lam: Any = None, *, rule: str = "auto") -> Selection:
        """The terms that the bulk of the data needs, by BIC, as a formula to search.

        Args:
            force: Terms that must stay, as the formula writes them. Their margins stay too.
            lam: Compare the models at this λ; by default at the one that is recommended with all the terms.
            rule: As in `outliers`.

        Example:
            >>> ds = fs.search(fs.load_example("poison_modified"), "time ~ poison * treatment", lam=-1)
            >>> ds.fs.select().formula
            'time ~ poison + treatment'
        """
        return selection(Conclusion(State(self._ds), rule), force, lam)

    def classify(self, new_data: Any) -> xr.DataArray:
        """Posterior probabilities (lam, m, unit, group) of new units under the rule of each step.

        Args:
            new_data: A table with the responses of a search that had `groups=`.

        Example:
            >>> iris = fs.load_example("iris")
            >>> posterior = fs.search(iris, groups="species").fs.classify(iris.head(1))
            >>> posterior.sel(m=150).idxmax("group").item()
            'setosa'
        """
        return classify.classify(self._ds, new_data)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        notes: str | None = None,
        answer: bool = True,
    ) -> Path:
        """Write a netCDF archive: atomically, block by block, and going on from an interrupted call.

        Args:
            path: The file. One that is there is replaced only when the new one is complete.
            title: A name for the analysis. Left out, a reopened archive keeps its own.
            notes: Any text for the reader, likewise.
            answer: Also store the answer, in the netCDF group `answer`. If it fails, the rest is saved.

        Example:
            >>> ds.fs.save("poison.nc", title="Survival times").name
            'poison.nc'
        """
        return saved_answer.save(self._ds, path, title, notes, answer)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        author: str | None = None,
        notes: str | None = None,
        clusters: bool = False,
    ) -> Path:
        """Write one self-contained HTML page: the answer, then linked plots.

        Args:
            path: The file to write.
            title: The page's heading, in place of "Forward search".
            author: A name to show under the title.
            notes: Text to show before the answer. Line breaks are kept, and HTML is shown as it is typed.
            clusters: Also find the clusters, and lead with them.

        Example:
            >>> ds.fs.report("poison.html", title="Survival times").name
            'poison.html'
        """
        from fstensor.plot.report import write_report

        summary = summarise(self._ds, clusters=self.clusters()) if clusters else None
        return write_report(self._ds, path, summary, title=title, author=author, notes=notes)

    @property
    def plot(self) -> "Plots":
        """HoloViews figures.

        Example:
            >>> figure = ds.fs.plot.fan()
        """
        from fstensor.plot import Plots

        return Plots(self._ds)


@xr.register_datatree_accessor("fs")
class NodeAccessor(Accessor):
    """`child.fs`, for a child of `fs.open_archives` or `fs.sweep`."""

    def __init__(self, node: xr.DataTree) -> None:
        self._node = node

    @property
    def _given(self) -> xr.Dataset:  # type: ignore[override]
        if self._node.children and not self._node.has_data:
            raise InputError("This tree holds many analyses. Ask each child, as in tree.children[name].fs.")
        return self._node.to_dataset()
